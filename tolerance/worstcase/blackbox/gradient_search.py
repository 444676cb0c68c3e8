"""The search for limits that are nearly linear in the parts, at a few calls for each part.

1. Measure the gradients of the nominal board, under the conditions that are worst for it.
2. Simulate the vertices that they point at, and some unrelated boards. A limit whose errors there
   are far from the prediction gets a `CurvedModel`, if there are many parts. If that misses too,
   the limit is handed back, for the full search of `exploration.py`.
3. Measure the gradients at each limit's worst vertex. Where a part's slope has changed enough since
   the centre that its other end may be worse, try that end. Repeat while the error rises.

Gradients only choose the outcomes. Every error that is reported has been simulated.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from design.arrays import Floats, Ints
from design.responses import Response
from tolerance.worstcase.blackbox.basins import common_mode_vertices
from tolerance.worstcase.blackbox.curved_model import CurvedModel, boards_to_fit
from tolerance.worstcase.blackbox.exploration import envelope_cases
from tolerance.worstcase.blackbox.outcomes import SweptOutcome, SweptOutcomes
from tolerance.worstcase.blackbox.prediction import (
    NEGLIGIBLE,
    PartialVertex,
    Tangent,
    merge_vertices,
)
from tolerance.worstcase.conditions import COARSE, UNSWEPT, find_worst_conditions

# A prediction may miss by this share of the scatter's effect. Filters in which the gradients hide a
# worse vertex miss by more.
_MOST_MISFIT = 0.15
# A voltage, a current or a power has no ripple, but is often a product of parts. It may miss by
# this much once the bends of its strongest parts are known.
_MOST_MISFIT_OF_LEVEL = 0.3
# An outcome that was not tried may be this many times as far from its prediction as any that was.
_SAFETY = 2.0
_RANDOM_PAIRS = 2  # of opposite vertices, on which the prediction is tested
_INNER_POINTS = 2  # on which it is tested too, as vertices cannot show a hump
_POINTED = 6  # vertices that one gradient may point at, for different frequencies
_MOST_CONDITIONS = 4  # sets of them, under which one limit's gradient is measured
_MOST_SUMMITS = 3  # separate vertices that nearly tie for a limit's worst; more is not linear
_ROUNDS = 5  # of step 3. A nearly linear limit needs one or two
# Two vertices are one summit if the parts in which they differ have this share of the effect.
_SAME_SUMMIT = 0.1
_DECIBELS = 8.7  # a small share of a ratio is this many times as much in dB, whatever the ratio
_PAIRED = 4  # the best single flips are also tried in pairs
_JOINT_FLIPS = (3, 4)  # and this many of them at once
# Of the parts that can gain only together with others, the most promising are flipped. That is
# four times as many as are then tried together.
_WEAK_FLIPS = 16
# With no more parts than this, the full search takes under 2,000 calls, and is worth them.
_FEW_PARTS = 16


@dataclass(eq=False)
class _LimitModel:
    """The linear model of one limit's error under fixed conditions, and how well it fits."""

    limit: int
    centre: Tangent
    most_misfit: float  # as a share of the scatter's effect
    misfit: Floats = field(default_factory=lambda: np.zeros(1))  # at the centre's frequencies
    summits: list[Tangent] = field(default_factory=list)  # the vertices that have been climbed from

    def doubt_at(self, frequency: Floats | float) -> Floats:
        """Return how far the true error at `frequency` may exceed the linear prediction."""
        return np.asarray(_SAFETY * np.interp(frequency, self.centre.frequency, self.misfit))


def _most_misfit(response: Response) -> float:
    return _MOST_MISFIT_OF_LEVEL if response.type.is_level else _MOST_MISFIT


class GradientSearch:
    """A worst-case search that predicts the worst vertex linearly, and checks by simulation.

    It adds each limit's worst outcome to `outcomes`, and stops if a simulation gives no value.
    Other trial simulations are not added. Otherwise a limit that is insensitive to them would count
    each as one more worst case.
    """

    def __init__(self, outcomes: SweptOutcomes, rng: np.random.Generator) -> None:
        self._outcomes = outcomes
        self._rng = rng
        self._box = outcomes.box
        self._conditions = self._box.tolerances.conditions
        self._models: list[_LimitModel] = []
        self.doubted: set[int] = set()  # the limits that need the full search

    def run(self) -> None:
        """Linearise at the nominal design, test the predictions, and climb to the worst vertex."""
        self._linearize()
        if not self._outcomes.failed:
            self._test_predictions()
        self.climb()

    def _linearize(self) -> None:
        """Linearise each limit's error under its worst conditions, and any nearly as bad."""
        outcomes = self._outcomes
        worst_conditions = self._nominal_at_worst_conditions()
        self._add_models(list(enumerate(worst_conditions)))
        ranges = self._box.condition_ranges
        if outcomes.failed or not len(ranges.parameters):
            return
        grid = ranges.grid()
        corners = np.zeros((len(grid), len(self._conditions)))
        corners[:, ranges.parameters] = grid
        corners = corners[(np.abs(grid) == 1).all(axis=1)]
        tried = outcomes.try_out(corners)
        rivals = []
        for model in self._models:
            heights = np.array([trial.height(model.limit) for trial in tried])
            lead = model.centre.outcome.height(model.limit)
            reach = model.centre.ceiling.max() - lead
            taken = [lead]
            for row in np.argsort(-heights, kind="stable"):
                is_new = taken[-1] - heights[row] > self._resolution(model)
                if is_new and heights[row] + _SAFETY * reach > lead + reach:
                    taken.append(heights[row])
                    rivals += (
                        [(model.limit, corners[row])] if len(taken) <= _MOST_CONDITIONS else []
                    )
        self._add_models(rivals)

    def _nominal_at_worst_conditions(self) -> Floats:
        """Return a row of offsets for each limit: nominal parts, under its worst conditions."""
        outcomes = self._outcomes
        ranges = self._box.condition_ranges

        def under(conditions: Floats) -> Floats:
            offsets = np.zeros((len(conditions), len(self._conditions)))
            offsets[:, ranges.parameters] = conditions
            return offsets

        def errors(boards: Ints, conditions: Floats) -> Floats:
            tried = outcomes.try_out(under(conditions))
            return np.array([[curve.height for curve in trial.curves] for trial in tried])

        if not len(ranges.parameters):
            return under(np.empty((len(outcomes.places), 0)))
        # A narrow condition stays on the coarse grid here, so that limits share their gradients.
        effort = COARSE if self._box.wide_conditions.any() else UNSWEPT
        return under(find_worst_conditions(errors, ranges, effort=effort).conditions[0])

    def _add_models(self, centres: list[tuple[int, Floats]]) -> None:
        """Build a linear model for each (limit index, offsets to linearise at) in `centres`."""
        outcomes = self._outcomes
        if not centres:
            return
        swept = outcomes.sweep(np.array([offsets for _, offsets in centres]))
        if outcomes.failed:
            return
        outcomes.measure(swept)
        for (limit, _), outcome in zip(centres, swept, strict=True):
            tangent = Tangent(outcomes, outcome, limit)
            if tangent.is_finite:
                most_misfit = _most_misfit(outcomes.limits[limit].spec.response)
                self._models.append(_LimitModel(limit, tangent, most_misfit))
            else:
                self.doubted.add(limit)

    def _test_predictions(self) -> None:
        """Test the linear models by simulation, and add each badly predicted limit to `doubted`."""
        by_centre: dict[SweptOutcome, list[_LimitModel]] = {}
        for model in self._models:
            by_centre.setdefault(model.centre.outcome, []).append(model)
        pointed = {
            centre: self._predicted_worst_vertices(each) for centre, each in by_centre.items()
        }
        if not pointed:
            return
        probes = {centre: self._probes(centre, pointed[centre]) for centre in by_centre}
        every_probe = np.vstack(list(probes.values()))
        valueless = [x.offsets for x in self._outcomes.try_out(every_probe) if x.worst == np.inf]
        self._outcomes.sweep(np.vstack([*pointed.values(), *valueless]))
        if self._outcomes.failed:
            return
        curved = [m for m in self._models if self._measure_misfit(m, probes) > _MOST_MISFIT]
        self._measure_bends(curved)
        misfits = [
            model
            for model in curved
            if not model.centre.is_monotonic
            or self._measure_misfit(model, probes) > model.most_misfit
        ]
        self._fit_curved_models(misfits, probes)
        threats = [
            x
            for model in self._trusted_models()
            for x in self._vertices_that_may_be_worst(model, model.centre)
        ]
        self._try_vertices(threats, also=every_probe)

    def _predicted_worst_vertices(self, models: list[_LimitModel]) -> Floats:
        everywhere = (np.ones(len(model.centre.frequency), bool) for model in models)
        return merge_vertices(
            model.centre.worst_vertices(rows, 1)[0]
            for model, rows in zip(models, everywhere, strict=True)
        )

    def _probes(self, centre: SweptOutcome, pointed: Floats) -> Floats:
        """Return the offsets of the outcomes that test the linear models built at `centre`.

        They are the predicted worst vertices `pointed`, random vertices, the opposites of both,
        vertices at which parts move together, and interior points.
        """
        box = self._box
        assert centre.slopes is not None
        drawn = box.vertex(self._rng.random((_RANDOM_PAIRS, len(centre.offsets))) - 0.5)
        together = common_mode_vertices(self._outcomes, [centre], [centre.slopes])
        inner = box.random_offsets(self._rng, _INNER_POINTS)
        boards = np.vstack([pointed, -pointed, drawn, -drawn, together, inner])
        return np.where(self._conditions, centre.offsets, boards)

    def _measure_misfit(self, model: _LimitModel, by_centre: dict[SweptOutcome, Floats]) -> float:
        """Compare a linear model with the simulated test outcomes, and store its residuals.

        Return the largest residual that could affect the worst case, relative to the effect of all
        the tolerances.
        """
        centre = model.centre
        probes = by_centre[centre.outcome]
        curves = [trial.curves[model.limit] for trial in self._outcomes.try_out(probes)]
        model.misfit = np.abs(centre.on_grid(curves) - centre.errors(probes)).max(axis=0)
        return self._share_of_misfit(model, max(curve.height for curve in curves))

    def _share_of_misfit(self, model: _LimitModel, highest: float) -> float:
        """Return a model's misfit where it matters, given the `highest` error that a test had."""
        centre = model.centre
        # A resonance that moves can stand between the gradient's frequencies.
        surprise = highest - centre.ceiling.max()
        matters = centre.ceiling + _SAFETY * model.misfit >= self._worst_error(model.limit)
        at_top = centre.spread[centre.ceiling.argmax()]
        excess = np.maximum(model.misfit, surprise) - self._resolution(model)
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = excess / np.maximum(centre.spread, at_top)
        return float(shares[matters & (excess > 0)].max(initial=0.0))

    def _measure_bends(self, models: list[_LimitModel]) -> None:
        """Measure the curvature due to each dominant part, by simulating it at both extremes.

        A part with a wide tolerance, such as a transistor's gain, makes the response nonlinear in
        that part alone. Such curvature hides no worse vertex. Only an interaction between parts can
        do that.
        """
        ends = [model.centre.ends_of_strong_parts() for model in models]
        if not ends:
            return
        self._outcomes.try_out(np.vstack(ends))  # in one batch, for many workers
        for model, boards in zip(models, ends, strict=True):
            curves = [trial.curves[model.limit] for trial in self._outcomes.try_out(boards)]
            model.centre.learn_bends(boards, curves)

    def _fit_curved_models(
        self, models: list[_LimitModel], probes: dict[SweptOutcome, Floats]
    ) -> None:
        """Replace linear models that fit badly by curved ones. Doubt the limits if those do too."""
        outcomes = self._outcomes
        boards: dict[tuple[SweptOutcome, int], Floats] = {}  # the sides of a specification share
        for model in models:
            centre = model.centre
            if (
                centre.parts.sum() <= _FEW_PARTS
                or not centre.is_monotonic
                or not centre.spread.all()
            ):
                self.doubted.add(model.limit)
                continue
            key = centre.outcome, outcomes.limits[model.limit].index
            if key not in boards:
                boards[key] = np.vstack([probes[centre.outcome], boards_to_fit(centre, self._rng)])
            trials = outcomes.try_out(boards[key])
            highest = max(trial.height(model.limit) for trial in trials)
            if highest == np.inf:
                self.doubted.add(model.limit)
                continue
            model.centre = CurvedModel(outcomes, centre, model.limit, trials, self._rng)
            model.misfit = model.centre.misfit
            model.most_misfit = _MOST_MISFIT
            if self._share_of_misfit(model, highest) > _MOST_MISFIT:
                self.doubted.add(model.limit)

    def climb(self) -> bool:
        """Move from the worst known vertices to worse ones, while the error rises.

        Each round linearises at a vertex, and tries the other tolerance end of each part that might
        be worse there. Return whether there was any new vertex to start from.
        """
        for model in self._trusted_models():  # a trial for one limit may be the worst for another
            trial = self._outcomes.worst_tried(model.limit)
            if trial.height(model.limit) > self._worst_error(model.limit) + self._resolution(model):
                self._outcomes.sweep(trial.offsets[None])
        for turn in range(_ROUNDS + 1):
            starts = [] if self._outcomes.failed else self._new_starting_vertices()
            if turn == _ROUNDS:
                self.doubted.update(model.limit for model, _ in starts)
            if turn == _ROUNDS or not starts:
                break
            self._outcomes.measure([outcome for _, outcome in starts])
            summits = []
            for model, outcome in starts:
                summit = Tangent(self._outcomes, outcome, model.limit)
                model.summits.append(summit)
                if summit.is_finite and self._has_similar_gradient(model, summit):
                    summits.append((model, summit))
                else:
                    self.doubted.add(model.limit)
            self._flip(summits)
        return turn > 0

    def _has_similar_gradient(self, model: _LimitModel, summit: Tangent) -> bool:
        """Say whether the gradient at a vertex is still close to the gradient at the centre.

        This detects curvature along every direction that leads to the vertex, which the test
        outcomes cannot. Curvature changes the slopes by twice as much as it does the error.
        """
        top = summit.error.argmax()
        [at_centre] = model.centre.pull_at(summit.frequency[[top]])
        [predicted] = model.centre.pull_of_board(summit.outcome.offsets, summit.frequency[[top]])
        drift = np.abs(summit.pull[top] - predicted)[~model.centre.is_bent].sum()
        spread = max(np.abs(at_centre).sum(), model.centre.spread[model.centre.ceiling.argmax()])
        return bool(drift <= 2 * model.most_misfit * spread + self._resolution(model))

    def _new_starting_vertices(self) -> list[tuple[_LimitModel, SweptOutcome]]:
        """Return (model, outcome) for each worst or nearly worst outcome not yet searched from."""
        swept = list(self._outcomes)
        starts = []
        for limit in dict.fromkeys(model.limit for model in self._trusted_models()):
            models = [model for model in self._models if model.limit == limit]
            lead = self._outcomes.worst_of(limit)
            climbed = [summit.outcome for model in models for summit in model.summits]
            chosen = [] if lead in climbed else [lead]
            for case in envelope_cases(swept, limit):
                model = self._nearest_model(models, case.outcome)
                is_close = case.error + model.doubt_at(case.frequency) > lead.height(limit)
                others = [lead, *climbed, *chosen]
                if is_close and self._is_apart(model, case.outcome, case.frequency, others):
                    chosen.append(case.outcome)
            if len(chosen) > _MOST_SUMMITS:
                self.doubted.add(limit)
            else:
                starts += [(self._nearest_model(models, outcome), outcome) for outcome in chosen]
        return starts

    def _nearest_model(self, models: list[_LimitModel], outcome: SweptOutcome) -> _LimitModel:
        """Return the linear model built under the operating conditions nearest to `outcome`'s."""
        apart = [(m.centre.outcome.offsets - outcome.offsets)[self._conditions] for m in models]
        return models[int(np.abs(apart).sum(axis=1).argmin())]

    def _is_apart(
        self, model: _LimitModel, outcome: SweptOutcome, at: float, others: list[SweptOutcome]
    ) -> bool:
        """Say whether `outcome` differs from all `others` in parts that affect the error at `at`.

        `at` is a frequency.
        """
        sizes = np.abs(model.centre.pull_at(np.array([at]))[0])
        differing = np.array([other.offsets != outcome.offsets for other in others])
        return bool(np.all(differing @ sizes > _SAME_SUMMIT * sizes.sum()))

    def _flip(self, summits: list[tuple[_LimitModel, Tangent]]) -> None:
        """Simulate each vertex with single parts at their other end, and then several at once.

        The parts that are moved together are those that raised the error most on their own.
        """
        if not summits:
            return
        singles = [self._doubtful_flips(model, summit) for model, summit in summits]
        self._outcomes.try_out(np.vstack(singles))  # in one batch, for many workers
        vertices = []
        for (model, summit), flips in zip(summits, singles, strict=True):
            offsets = summit.outcome.offsets
            heights = [trial.height(model.limit) for trial in self._outcomes.try_out(flips)]
            gains = np.array(heights) - summit.outcome.height(model.limit)
            moves = flips[np.argsort(-gains, kind="stable")] - offsets
            joint = [moves[: np.sum(gains > 0)]] if np.any(gains > 0) else []
            if len(summit.frequency) > 1:  # a peak that moves lets parts gain only together
                joint += [moves[:count] for count in _JOINT_FLIPS if count <= len(moves)]
                joint += [np.array(pair) for pair in combinations(moves[:_PAIRED], 2)]
            matters = summit.matters(int(summit.error.argmax()))
            for move in (together.sum(axis=0) for together in joint):
                vertices.append(PartialVertex(offsets + move, matters | (move != 0)))
            vertices += self._vertices_that_may_be_worst(model, summit)
        self._try_vertices(vertices, also=np.vstack(singles))

    def _doubtful_flips(self, model: _LimitModel, summit: Tangent) -> Floats:
        """Return copies of a vertex, each with one part moved to its other tolerance end.

        Only the parts for which that might raise the error are moved.
        """
        offsets = summit.outcome.offsets
        other_ends = np.where(self._conditions, offsets, self._box.vertex(-offsets))
        drift = np.abs(summit.pull - model.centre.pull_of_board(offsets, summit.frequency))
        moves = other_ends - offsets
        ceilings = summit.error[:, None] + summit.pull * moves + _SAFETY * drift * np.abs(moves)
        may_gain_alone = ceilings.max(axis=0) - summit.error.max() > self._resolution(model)
        # A weak part may be carried across by what the others do together.
        ceilings += np.minimum(model.doubt_at(summit.frequency)[:, None], 4 * np.abs(summit.pull))
        gains = ceilings.max(axis=0) - summit.error.max()
        weak = np.flatnonzero((gains > self._resolution(model)) & ~may_gain_alone)
        losses = (summit.error.max() - summit.error[:, None] - summit.pull * moves).min(axis=0)
        weak = weak[np.argsort(losses[weak], kind="stable")[:_WEAK_FLIPS]]
        parts = np.union1d(np.flatnonzero(may_gain_alone), weak)
        flips = np.tile(offsets, (len(parts), 1))
        flips[np.arange(len(parts)), parts] = other_ends[parts]
        return flips

    def _vertices_that_may_be_worst(
        self, model: _LimitModel, tangent: Tangent
    ) -> list[PartialVertex]:
        """Return the vertices whose linearly predicted error may exceed the worst found so far."""
        ceiling = tangent.ceiling + model.doubt_at(tangent.frequency)
        is_moved = tangent.ceiling > tangent.error + self._resolution(model)
        return tangent.worst_vertices(
            is_moved & (ceiling > self._worst_error(model.limit)), _POINTED
        )

    def _try_vertices(self, vertices: Iterable[PartialVertex], also: Floats) -> None:
        """Simulate the `vertices` and the offsets `also`, and keep those that raise an error."""
        rows = [*merge_vertices(vertices), *also]
        if rows:
            self._keep_worse_trials(np.array(rows))

    def _keep_worse_trials(self, trials: Floats) -> None:
        """Simulate the trial offsets, and keep those that are a new worst case or close to one."""
        outcomes = self._outcomes
        tried = outcomes.try_out(trials)
        for model in self._trusted_models():
            limit = model.limit
            heights = np.array([trial.height(limit) for trial in tried])
            if heights.max() > self._worst_error(limit) + self._resolution(model):
                outcomes.sweep(trials[[heights.argmax()]])
            if len(model.centre.frequency) > 1:
                for rival in self._rivals(model, tried):
                    outcomes.sweep(rival.offsets[None])

    def _rivals(self, model: _LimitModel, trials: list[SweptOutcome]) -> list[SweptOutcome]:
        """Return the trials that are the worst at a secondary peak, close to the highest one."""
        limit = model.limit
        swept = list(self._outcomes)
        known = [outcome.curve_with_peaks(limit) for outcome in swept]
        lead = self._worst_error(limit)
        rivals = []
        for case in envelope_cases(list(dict.fromkeys([*swept, *trials])), limit):
            if lead - model.doubt_at(case.frequency) < case.error < lead:
                highest = max(np.interp(case.frequency, c.frequency, c.error) for c in known)
                if case.error > highest + self._resolution(model):
                    rivals.append(case.outcome)
        return rivals

    def _trusted_models(self) -> list[_LimitModel]:
        return [model for model in self._models if model.limit not in self.doubted]

    def _worst_error(self, limit: int) -> float:
        return self._outcomes.worst_of(limit).height(limit)

    def _resolution(self, model: _LimitModel) -> float:
        """Return the smallest change in a limit's error that is above noise and worth noting."""
        centre = model.centre
        top = centre.ceiling.argmax()
        limit = self._outcomes.limits[model.limit]
        response = limit.response_at(float(centre.error[top]), float(centre.frequency[top]))
        size = min(abs(response), _DECIBELS) if limit.spec.measurement.unit == "dB" else response
        noise = self._outcomes.capabilities.noise * abs(limit.factor * size)
        return float(max(NEGLIGIBLE * centre.spread[top], noise))
