"""The search for limits that are nearly linear in the parts, at a few calls for each part.

1. Measure the gradients of the nominal board, under the conditions that are worst for it.
2. Simulate the vertices that they point at, and some unrelated boards. A limit whose errors there
   are far from the prediction gets a `GaussianProcessErrorModel`, if there are many parts. If that
   misses too, the limit is handed back, for the full search of `exploration.py`.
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
from tolerance.worstcase.blackbox.curved_model import (
    GaussianProcessErrorModel,
    gaussian_process_training_offsets,
)
from tolerance.worstcase.blackbox.exploration import cases_on_upper_envelope
from tolerance.worstcase.blackbox.outcomes import OutcomeErrorCurves, SimulatedOutcomeStore
from tolerance.worstcase.blackbox.prediction import (
    NEGLIGIBLE,
    LinearizedError,
    VertexWithRelevanceMask,
    merge_compatible_vertices,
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
class _LinearErrorModel:
    """The linear model of one limit's error under fixed conditions, and how well it fits."""

    limit: int
    centre: LinearizedError
    most_misfit: float  # as a share of the scatter's effect
    misfit: Floats = field(default_factory=lambda: np.zeros(1))  # at the centre's frequencies
    # The vertices that have been climbed from.
    summits: list[LinearizedError] = field(default_factory=list)

    def prediction_uncertainty_at(self, frequency: Floats | float) -> Floats:
        """Return how far the true error at `frequency` may exceed the linear prediction."""
        return np.asarray(_SAFETY * np.interp(frequency, self.centre.frequency, self.misfit))


def _allowed_linear_misfit(response: Response) -> float:
    return _MOST_MISFIT_OF_LEVEL if response.type.is_voltage_current_or_power else _MOST_MISFIT


class GradientSearch:
    """A worst-case search that predicts the worst vertex linearly, and checks by simulation.

    It adds each limit's worst outcome to `outcomes`, and stops if a simulation gives no value.
    Other trial simulations are not added. Otherwise a limit that is insensitive to them would count
    each as one more worst case.
    """

    def __init__(self, outcomes: SimulatedOutcomeStore, rng: np.random.Generator) -> None:
        self._outcomes = outcomes
        self._rng = rng
        self._box = outcomes.box
        self._conditions = self._box.tolerances.conditions
        self._models: list[_LinearErrorModel] = []
        self.doubted: set[int] = set()  # the limits that need the full search

    def run(self) -> None:
        """Linearise at the nominal design, test the predictions, and climb to the worst vertex."""
        self._linearize_at_worst_conditions()
        if not self._outcomes.has_infinite_error:
            self._flag_badly_predicted_limits()
        self.climb_to_worst_vertices()

    def _linearize_at_worst_conditions(self) -> None:
        """Linearise each limit's error under its worst conditions, and any nearly as bad."""
        outcomes = self._outcomes
        worst_conditions = self._nominal_at_worst_conditions()
        self._add_linear_models(list(enumerate(worst_conditions)))
        ranges = self._box.condition_ranges
        if outcomes.has_infinite_error or not len(ranges.parameters):
            return
        grid = ranges.coarse_condition_grid()
        corners = np.zeros((len(grid), len(self._conditions)))
        corners[:, ranges.parameters] = grid
        corners = corners[(np.abs(grid) == 1).all(axis=1)]
        tried = outcomes.simulate_as_cached_trials(corners)
        rivals = []
        for model in self._models:
            heights = np.array([trial.worst_error_of_limit(model.limit) for trial in tried])
            lead = model.centre.outcome.worst_error_of_limit(model.limit)
            reach = model.centre.ceiling.max() - lead
            taken = [lead]
            for row in np.argsort(-heights, kind="stable"):
                is_new = taken[-1] - heights[row] > self._smallest_significant_change(model)
                if is_new and heights[row] + _SAFETY * reach > lead + reach:
                    taken.append(heights[row])
                    rivals += (
                        [(model.limit, corners[row])] if len(taken) <= _MOST_CONDITIONS else []
                    )
        self._add_linear_models(rivals)

    def _nominal_at_worst_conditions(self) -> Floats:
        """Return a row of offsets for each limit: nominal parts, under its worst conditions."""
        outcomes = self._outcomes
        ranges = self._box.condition_ranges

        def under(conditions: Floats) -> Floats:
            offsets = np.zeros((len(conditions), len(self._conditions)))
            offsets[:, ranges.parameters] = conditions
            return offsets

        def errors(boards: Ints, conditions: Floats) -> Floats:
            tried = outcomes.simulate_as_cached_trials(under(conditions))
            return np.array([[curve.largest_error for curve in trial.curves] for trial in tried])

        if not len(ranges.parameters):
            return under(np.empty((len(outcomes.places), 0)))
        # A narrow condition stays on the coarse grid here, so that limits share their gradients.
        effort = COARSE if self._box.log_scale_condition_mask.any() else UNSWEPT
        return under(find_worst_conditions(errors, ranges, sweep_settings=effort).conditions[0])

    def _add_linear_models(self, limits_and_offsets: list[tuple[int, Floats]]) -> None:
        """Build a linear model for each pair of a limit's index and the offsets to linearise at."""
        outcomes = self._outcomes
        if not limits_and_offsets:
            return
        swept = outcomes.simulate_and_keep(np.array([offsets for _, offsets in limits_and_offsets]))
        if outcomes.has_infinite_error:
            return
        outcomes.compute_gradients(swept)
        for (limit, _), outcome in zip(limits_and_offsets, swept, strict=True):
            tangent = LinearizedError(outcomes, outcome, limit)
            if tangent.is_finite:
                most_misfit = _allowed_linear_misfit(outcomes.limits[limit].spec.response)
                self._models.append(_LinearErrorModel(limit, tangent, most_misfit))
            else:
                self.doubted.add(limit)

    def _flag_badly_predicted_limits(self) -> None:
        """Test the linear error models by simulation, and note the limits they predict badly.

        Those limits are added to the set `doubted`.
        """
        by_centre: dict[OutcomeErrorCurves, list[_LinearErrorModel]] = {}
        for model in self._models:
            by_centre.setdefault(model.centre.outcome, []).append(model)
        pointed = {
            centre: self._predicted_worst_vertices(each) for centre, each in by_centre.items()
        }
        if not pointed:
            return
        probes = {
            centre: self._offsets_for_testing_linear_models(centre, pointed[centre])
            for centre in by_centre
        }
        every_probe = np.vstack(list(probes.values()))
        valueless = [
            x.offsets
            for x in self._outcomes.simulate_as_cached_trials(every_probe)
            if x.worst_error == np.inf
        ]
        self._outcomes.simulate_and_keep(np.vstack([*pointed.values(), *valueless]))
        if self._outcomes.has_infinite_error:
            return
        curved = [m for m in self._models if self._measure_linear_misfit(m, probes) > _MOST_MISFIT]
        self._measure_part_curvatures(curved)
        misfits = [
            model
            for model in curved
            if not model.centre.is_monotonic
            or self._measure_linear_misfit(model, probes) > model.most_misfit
        ]
        self._fit_gaussian_process_models(misfits, probes)
        threats = [
            x
            for model in self._well_fitting_linear_models()
            for x in self._vertices_that_may_be_worst(model, model.centre)
        ]
        self._simulate_vertices_keep_worse(threats, extra_offsets=every_probe)

    def _predicted_worst_vertices(self, models: list[_LinearErrorModel]) -> Floats:
        everywhere = (np.ones(len(model.centre.frequency), bool) for model in models)
        return merge_compatible_vertices(
            model.centre.predicted_worst_vertices(rows, 1)[0]
            for model, rows in zip(models, everywhere, strict=True)
        )

    def _offsets_for_testing_linear_models(
        self, centre: OutcomeErrorCurves, predicted_worst_offsets: Floats
    ) -> Floats:
        """Return the offsets of the outcomes that test the linear models built at `centre`.

        They are the vertices in `predicted_worst_offsets`, random vertices, the opposites of both,
        vertices at which parts move together, and interior points.
        """
        box = self._box
        assert centre.slopes is not None
        drawn = box.corner_offsets_from_signs(
            self._rng.random((_RANDOM_PAIRS, len(centre.offsets))) - 0.5
        )
        together = common_mode_vertices(self._outcomes, [centre], [centre.slopes])
        inner = box.random_offsets(self._rng, _INNER_POINTS)
        boards = np.vstack(
            [predicted_worst_offsets, -predicted_worst_offsets, drawn, -drawn, together, inner]
        )
        return np.where(self._conditions, centre.offsets, boards)

    def _measure_linear_misfit(
        self, model: _LinearErrorModel, test_offsets_by_centre: dict[OutcomeErrorCurves, Floats]
    ) -> float:
        """Compare a linear model with the simulated test outcomes, and store its residuals.

        Return the largest residual that could affect the worst case, relative to the effect of all
        the tolerances.
        """
        centre = model.centre
        probes = test_offsets_by_centre[centre.outcome]
        curves = [
            trial.curves[model.limit] for trial in self._outcomes.simulate_as_cached_trials(probes)
        ]
        model.misfit = np.abs(
            centre.interpolate_curves_on_grid(curves) - centre.predict_errors(probes)
        ).max(axis=0)
        return self._misfit_relative_to_tolerances(
            model, max(curve.largest_error for curve in curves)
        )

    def _misfit_relative_to_tolerances(
        self, model: _LinearErrorModel, largest_simulated_error: float
    ) -> float:
        """Return a linear model's largest residual, relative to the effect of the tolerances.

        Only frequencies that could hold the worst case count. `largest_simulated_error` is the
        largest error of any test simulation.
        """
        centre = model.centre
        # A resonance that moves can stand between the gradient's frequencies.
        surprise = largest_simulated_error - centre.ceiling.max()
        matters = centre.ceiling + _SAFETY * model.misfit >= self._worst_error(model.limit)
        at_top = centre.spread[centre.ceiling.argmax()]
        excess = np.maximum(model.misfit, surprise) - self._smallest_significant_change(model)
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = excess / np.maximum(centre.spread, at_top)
        return float(shares[matters & (excess > 0)].max(initial=0.0))

    def _measure_part_curvatures(self, models: list[_LinearErrorModel]) -> None:
        """Measure the curvature due to each dominant part, by simulating it at both extremes.

        A part with a wide tolerance, such as a transistor's gain, makes the response nonlinear in
        that part alone. Such curvature hides no worse vertex. Only an interaction between parts can
        do that.
        """
        ends = [model.centre.dominant_part_extreme_offsets() for model in models]
        if not ends:
            return
        self._outcomes.simulate_as_cached_trials(np.vstack(ends))  # in one batch, for many workers
        for model, boards in zip(models, ends, strict=True):
            curves = [
                trial.curves[model.limit]
                for trial in self._outcomes.simulate_as_cached_trials(boards)
            ]
            model.centre.fit_quadratic_terms(boards, curves)

    def _fit_gaussian_process_models(
        self,
        models: list[_LinearErrorModel],
        test_offsets_by_centre: dict[OutcomeErrorCurves, Floats],
    ) -> None:
        """Replace the linear error models that fit badly by Gaussian-process models.

        If such a model fits badly too, its limit is added to `doubted`, the limits that need the
        full search.
        """
        outcomes = self._outcomes
        boards: dict[
            tuple[OutcomeErrorCurves, int], Floats
        ] = {}  # the sides of a specification share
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
                boards[key] = np.vstack(
                    [
                        test_offsets_by_centre[centre.outcome],
                        gaussian_process_training_offsets(centre, self._rng),
                    ]
                )
            trials = outcomes.simulate_as_cached_trials(boards[key])
            highest = max(trial.worst_error_of_limit(model.limit) for trial in trials)
            if highest == np.inf:
                self.doubted.add(model.limit)
                continue
            model.centre = GaussianProcessErrorModel(
                outcomes, centre, model.limit, trials, self._rng
            )
            model.misfit = model.centre.misfit
            model.most_misfit = _MOST_MISFIT
            if self._misfit_relative_to_tolerances(model, highest) > _MOST_MISFIT:
                self.doubted.add(model.limit)

    def climb_to_worst_vertices(self) -> bool:
        """Move from the worst known vertices to worse ones, while the error rises.

        Each round linearises at a vertex, and tries the other tolerance end of each part that might
        be worse there. Return whether there was any new vertex to start from.
        """
        for model in (
            self._well_fitting_linear_models()
        ):  # a trial for one limit may be the worst for another
            trial = self._outcomes.worst_outcome_including_trials(model.limit)
            if trial.worst_error_of_limit(model.limit) > self._worst_error(
                model.limit
            ) + self._smallest_significant_change(model):
                self._outcomes.simulate_and_keep(trial.offsets[None])
        for turn in range(_ROUNDS + 1):
            starts = (
                [] if self._outcomes.has_infinite_error else self._unsearched_near_worst_outcomes()
            )
            if turn == _ROUNDS:
                self.doubted.update(model.limit for model, _ in starts)
            if turn == _ROUNDS or not starts:
                break
            self._outcomes.compute_gradients([outcome for _, outcome in starts])
            summits = []
            for model, outcome in starts:
                summit = LinearizedError(self._outcomes, outcome, model.limit)
                model.summits.append(summit)
                if summit.is_finite and self._gradient_matches_centre_gradient(model, summit):
                    summits.append((model, summit))
                else:
                    self.doubted.add(model.limit)
            self._try_part_flips(summits)
        return turn > 0

    def _gradient_matches_centre_gradient(
        self, model: _LinearErrorModel, vertex_linearization: LinearizedError
    ) -> bool:
        """Say whether the gradient at a vertex is still close to the gradient at the centre.

        This detects curvature along every direction that leads to the vertex, which the test
        outcomes cannot. Curvature changes the slopes by twice as much as it does the error.
        """
        top = vertex_linearization.error.argmax()
        [at_centre] = model.centre.offset_gradient_at(vertex_linearization.frequency[[top]])
        [predicted] = model.centre.predict_gradient_at_offsets(
            vertex_linearization.outcome.offsets, vertex_linearization.frequency[[top]]
        )
        drift = np.abs(vertex_linearization.pull[top] - predicted)[~model.centre.is_bent].sum()
        spread = max(np.abs(at_centre).sum(), model.centre.spread[model.centre.ceiling.argmax()])
        return bool(
            drift <= 2 * model.most_misfit * spread + self._smallest_significant_change(model)
        )

    def _unsearched_near_worst_outcomes(self) -> list[tuple[_LinearErrorModel, OutcomeErrorCurves]]:
        """Return (model, outcome) for each worst or nearly worst outcome not yet searched from."""
        swept = list(self._outcomes)
        starts = []
        for limit in dict.fromkeys(model.limit for model in self._well_fitting_linear_models()):
            models = [model for model in self._models if model.limit == limit]
            lead = self._outcomes.worst_outcome_for_limit(limit)
            climbed = [summit.outcome for model in models for summit in model.summits]
            chosen = [] if lead in climbed else [lead]
            for case in cases_on_upper_envelope(swept, limit):
                model = self._model_with_nearest_conditions(models, case.outcome)
                is_close = case.error + model.prediction_uncertainty_at(
                    case.frequency
                ) > lead.worst_error_of_limit(limit)
                others = [lead, *climbed, *chosen]
                if is_close and self._differs_in_influential_parts(
                    model, case.outcome, case.frequency, others
                ):
                    chosen.append(case.outcome)
            if len(chosen) > _MOST_SUMMITS:
                self.doubted.add(limit)
            else:
                starts += [
                    (self._model_with_nearest_conditions(models, outcome), outcome)
                    for outcome in chosen
                ]
        return starts

    def _model_with_nearest_conditions(
        self, models: list[_LinearErrorModel], outcome: OutcomeErrorCurves
    ) -> _LinearErrorModel:
        """Return the linear model built under the operating conditions nearest to `outcome`'s."""
        apart = [(m.centre.outcome.offsets - outcome.offsets)[self._conditions] for m in models]
        return models[int(np.abs(apart).sum(axis=1).argmin())]

    def _differs_in_influential_parts(
        self,
        model: _LinearErrorModel,
        outcome: OutcomeErrorCurves,
        frequency: float,
        other_outcomes: list[OutcomeErrorCurves],
    ) -> bool:
        """Say whether `outcome` differs from all `other_outcomes` in parts that matter.

        A part matters if it affects the error at `frequency`.
        """
        sizes = np.abs(model.centre.offset_gradient_at(np.array([frequency]))[0])
        differing = np.array([other.offsets != outcome.offsets for other in other_outcomes])
        return bool(np.all(differing @ sizes > _SAME_SUMMIT * sizes.sum()))

    def _try_part_flips(
        self, models_and_vertices: list[tuple[_LinearErrorModel, LinearizedError]]
    ) -> None:
        """Simulate each vertex with single parts at their other end, and then several at once.

        The parts that are moved together are those that raised the error most on their own.
        """
        if not models_and_vertices:
            return
        singles = [
            self._flips_that_may_raise_error(model, summit) for model, summit in models_and_vertices
        ]
        # In one batch, for many workers.
        self._outcomes.simulate_as_cached_trials(np.vstack(singles))
        vertices = []
        for (model, summit), flips in zip(models_and_vertices, singles, strict=True):
            offsets = summit.outcome.offsets
            heights = [
                trial.worst_error_of_limit(model.limit)
                for trial in self._outcomes.simulate_as_cached_trials(flips)
            ]
            gains = np.array(heights) - summit.outcome.worst_error_of_limit(model.limit)
            moves = flips[np.argsort(-gains, kind="stable")] - offsets
            joint = [moves[: np.sum(gains > 0)]] if np.any(gains > 0) else []
            if len(summit.frequency) > 1:  # a peak that moves lets parts gain only together
                joint += [moves[:count] for count in _JOINT_FLIPS if count <= len(moves)]
                joint += [np.array(pair) for pair in combinations(moves[:_PAIRED], 2)]
            matters = summit.influential_parameter_mask(int(summit.error.argmax()))
            for move in (together.sum(axis=0) for together in joint):
                vertices.append(VertexWithRelevanceMask(offsets + move, matters | (move != 0)))
            vertices += self._vertices_that_may_be_worst(model, summit)
        self._simulate_vertices_keep_worse(vertices, extra_offsets=np.vstack(singles))

    def _flips_that_may_raise_error(
        self, model: _LinearErrorModel, vertex_linearization: LinearizedError
    ) -> Floats:
        """Return copies of a vertex, each with one part moved to its other tolerance end.

        Only the parts for which that might raise the error are moved.
        """
        offsets = vertex_linearization.outcome.offsets
        other_ends = np.where(
            self._conditions, offsets, self._box.corner_offsets_from_signs(-offsets)
        )
        drift = np.abs(
            vertex_linearization.pull
            - model.centre.predict_gradient_at_offsets(offsets, vertex_linearization.frequency)
        )
        moves = other_ends - offsets
        ceilings = (
            vertex_linearization.error[:, None]
            + vertex_linearization.pull * moves
            + _SAFETY * drift * np.abs(moves)
        )
        may_gain_alone = ceilings.max(
            axis=0
        ) - vertex_linearization.error.max() > self._smallest_significant_change(model)
        # A weak part may be carried across by what the others do together.
        ceilings += np.minimum(
            model.prediction_uncertainty_at(vertex_linearization.frequency)[:, None],
            4 * np.abs(vertex_linearization.pull),
        )
        gains = ceilings.max(axis=0) - vertex_linearization.error.max()
        weak = np.flatnonzero((gains > self._smallest_significant_change(model)) & ~may_gain_alone)
        losses = (
            vertex_linearization.error.max()
            - vertex_linearization.error[:, None]
            - vertex_linearization.pull * moves
        ).min(axis=0)
        weak = weak[np.argsort(losses[weak], kind="stable")[:_WEAK_FLIPS]]
        parts = np.union1d(np.flatnonzero(may_gain_alone), weak)
        flips = np.tile(offsets, (len(parts), 1))
        flips[np.arange(len(parts)), parts] = other_ends[parts]
        return flips

    def _vertices_that_may_be_worst(
        self, model: _LinearErrorModel, linearization: LinearizedError
    ) -> list[VertexWithRelevanceMask]:
        """Return the vertices whose linearly predicted error may exceed the worst found so far."""
        ceiling = linearization.ceiling + model.prediction_uncertainty_at(linearization.frequency)
        is_moved = linearization.ceiling > linearization.error + self._smallest_significant_change(
            model
        )
        return linearization.predicted_worst_vertices(
            is_moved & (ceiling > self._worst_error(model.limit)), _POINTED
        )

    def _simulate_vertices_keep_worse(
        self, vertices: Iterable[VertexWithRelevanceMask], extra_offsets: Floats
    ) -> None:
        """Simulate the `vertices` and `extra_offsets`, and keep those that raise an error."""
        rows = [*merge_compatible_vertices(vertices), *extra_offsets]
        if rows:
            self._simulate_and_keep_near_worst(np.array(rows))

    def _simulate_and_keep_near_worst(self, trial_offsets: Floats) -> None:
        """Simulate the trial offsets, and keep those that are a new worst case or close to one."""
        outcomes = self._outcomes
        tried = outcomes.simulate_as_cached_trials(trial_offsets)
        for model in self._well_fitting_linear_models():
            limit = model.limit
            heights = np.array([trial.worst_error_of_limit(limit) for trial in tried])
            if heights.max() > self._worst_error(limit) + self._smallest_significant_change(model):
                outcomes.simulate_and_keep(trial_offsets[[heights.argmax()]])
            if len(model.centre.frequency) > 1:
                for rival in self._trials_worst_at_other_peaks(model, tried):
                    outcomes.simulate_and_keep(rival.offsets[None])

    def _trials_worst_at_other_peaks(
        self, model: _LinearErrorModel, trials: list[OutcomeErrorCurves]
    ) -> list[OutcomeErrorCurves]:
        """Return the simulated `trials` that are the worst at a secondary peak of the error.

        Only peaks over frequency that are nearly as high as the highest one count.
        """
        limit = model.limit
        swept = list(self._outcomes)
        known = [outcome.error_curve_with_peaks(limit) for outcome in swept]
        lead = self._worst_error(limit)
        rivals = []
        for case in cases_on_upper_envelope(list(dict.fromkeys([*swept, *trials])), limit):
            if lead - model.prediction_uncertainty_at(case.frequency) < case.error < lead:
                highest = max(np.interp(case.frequency, c.frequency, c.error) for c in known)
                if case.error > highest + self._smallest_significant_change(model):
                    rivals.append(case.outcome)
        return rivals

    def _well_fitting_linear_models(self) -> list[_LinearErrorModel]:
        return [model for model in self._models if model.limit not in self.doubted]

    def _worst_error(self, limit_index: int) -> float:
        return self._outcomes.worst_outcome_for_limit(limit_index).worst_error_of_limit(limit_index)

    def _smallest_significant_change(self, model: _LinearErrorModel) -> float:
        """Return the smallest change in a limit's error that is above noise and worth noting."""
        centre = model.centre
        top = centre.ceiling.argmax()
        limit = self._outcomes.limits[model.limit]
        response = limit.measured_value_from_error(
            float(centre.error[top]), float(centre.frequency[top])
        )
        size = min(abs(response), _DECIBELS) if limit.spec.measurement.unit == "dB" else response
        noise = self._outcomes.capabilities.noise * abs(limit.signed_error_weight * size)
        return float(max(NEGLIGIBLE * centre.spread[top], noise))
