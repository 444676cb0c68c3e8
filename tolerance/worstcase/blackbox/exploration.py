"""Choosing which outcomes to sweep, so that few calls find the worst.

1. A small box has all its vertices swept. In a large one, the gradients at the centre and at random
   vertices point at a vertex for each frequency. The most threatening are swept, and point onwards.
   `basins.py` adds the vertices that no gradient points at, and climbs from the best separate ones.
2. Each limit's worst boards have their conditions searched, by `worst_conditions.py`.
3. The active cases are those that reach the envelope of all the outcomes swept. Each is refined by
   the vertices that its own gradient points at, and by its neighbours, while that makes new ones.
4. An active case whose gradient points into the box climbs there.

A gradient costs a call for each parameter. `local_model.py` says which cases can do without one.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from design.arrays import Floats, first_rows
from design.peaks.ripple import SampledCurve
from design.vertices import all_vertices
from tolerance.worstcase.ascent import AscentStarts, ascend
from tolerance.worstcase.blackbox.basins import common_mode_vertices
from tolerance.worstcase.blackbox.budgets import CallBudget
from tolerance.worstcase.blackbox.local_model import InteriorRise
from tolerance.worstcase.blackbox.outcomes import SweptOutcome, SweptOutcomes
from tolerance.worstcase.blackbox.worst_conditions import ClimbStart, climb_conditions
from tolerance.worstcase.board_climb import separate_frequencies, starting_boards
from tolerance.worstcase.box import Box
from tolerance.worstcase.cases import NO_KEY, Cases
from tolerance.worstcase.flips import single_flips, weakest_parameters

_GUESS_ROUNDS = 2  # of following gradients, after which the neighbours take over
_GUESSES = 6  # vertices swept in one round, for each limit and toleranced parameter
_CONDITION_ROUNDS = 3  # a later one is needed only if a flip has found a worse board
_MOST_CLIMBED = 60  # inner points, after which no climb starts: one towards a null has no end
_FIRST_PROBES = 3  # the centre, and two more in case its curvatures cancel
_NEAR = 0.03  # of what the tolerances add to the worst case: closer ones need true gradients
_OPTIMISM = 2.0  # a waveform's peak or a pole may gain this many times what its gradient promises
# A waveform's samples fall beside its peak by this share of its height, and move with the values.
# A climb that went on below it would follow the samples.
_WAVEFORM_NOISE = 2e-4
_COMPARED = 64  # the highest outcomes of a limit, among which its active cases are sought


class ActiveCase(NamedTuple):
    """A simulated outcome whose error for one limit is the largest of all at one frequency."""

    error: float
    limit: int
    frequency: float
    outcome: SweptOutcome


class Explorer:
    """The stages of a black-box worst-case search, each choosing more outcomes to simulate.

    Every stage adds its simulations to `outcomes`. No stage does anything once a simulation has
    failed to give a value.
    """

    def __init__(
        self, outcomes: SweptOutcomes, budget: CallBudget, rng: np.random.Generator
    ) -> None:
        self._outcomes = outcomes
        self._budget = budget
        self._rng = rng
        self._box = outcomes.box
        self.pursued = list(outcomes.places)  # the limits whose cases are refined
        self._size = len(self._box.nominal)
        self._ranges = len(self._box.varied)
        self._rises: list[InteriorRise] = []  # of each limit, once all vertices have been compared
        self._searched_boards: set[tuple[int, bytes]] = set()  # with the limit, for conditions
        self._refined: set[tuple[int, float, SweptOutcome]] = set()  # cases without their errors
        # The active cases of each limit, and the curves from which they were found.
        self._active: list[list[ActiveCase]] = []
        self._compared: list[SampledCurve] = []

    def every_vertex(self) -> Floats:
        """Return the offsets of all the box's vertices."""
        return self._box.vertex(all_vertices(self._box.varied.tolist(), self._size))

    def covering_vertices(self) -> Floats:
        """Return 16 vertices that cover every high/low combination of any three parameters.

        They form an orthogonal array, which serves for up to eight parameters.
        """
        pair = np.array([[1, 1], [1, -1]])
        hadamard = np.kron(pair, np.kron(pair, pair))
        signs = np.zeros((len(hadamard), self._size))
        signs[:, self._box.varied] = hadamard[:, : self._ranges]
        return self._box.vertex(np.vstack([signs, -signs]))

    def guess_vertices(self) -> None:
        """Simulate the vertices that the gradients at several outcomes predict to be the worst.

        One set of finite differences serves all frequencies.
        """
        outcomes = self._outcomes
        drawn = self._box.vertex(self._rng.random((1 + self._ranges // 3, self._size)) - 0.5)
        starts = outcomes.sweep(np.vstack([np.zeros(self._size), drawn, -drawn]))
        used = set(starts)
        for turn in range(_GUESS_ROUNDS):
            if outcomes.failed or not starts:
                return
            outcomes.measure(starts)
            slopes = [outcome.slopes for outcome in starts if outcome.slopes]
            cases = Cases.join(slopes)
            guesses = [self._promising_vertices(cases[cases.limit == i]) for i in outcomes.places]
            if turn == 0:
                guesses.append(common_mode_vertices(outcomes, starts, slopes))
            swept = dict.fromkeys(outcomes.sweep(np.vstack(guesses)))
            new = [outcome for outcome in swept if outcome not in used]
            starts = sorted(new, key=lambda outcome: -outcome.worst)[: 1 + self._ranges // 2]
            used.update(starts)

    def _promising_vertices(self, cases: Cases) -> Floats:
        """Return the distinct vertices at which one limit's gradients predict the largest errors.

        Vertices for frequencies at which the predicted error has a peak come first.
        """
        gradient = np.nan_to_num(cases.gradient)
        pull = self._outcomes.pull(gradient)
        prediction = cases.error + (np.abs(pull) - pull * cases.offsets).sum(axis=1)
        padded = np.pad(prediction, 1, constant_values=-np.inf)
        peaks = (prediction >= padded[:-2]) & (prediction >= padded[2:])
        vertices = self._box.vertex(gradient[np.lexsort((-prediction, ~peaks))])
        return vertices[first_rows(vertices)[: _GUESSES * self._ranges]]

    def probe_inside(self, enumerated: bool) -> None:
        """Look for a maximum inside the box, by local ascent from the worst of a few inner points.

        If all vertices have been simulated (`enumerated`), the first few inner points may already
        show that no interior maximum can be worse.
        """
        outcomes = self._outcomes
        if outcomes.failed:
            return
        probes = np.vstack(
            [np.zeros(self._size), self._box.random_offsets(self._rng, 2 + self._ranges)]
        )
        # Wide conditions have a search of their own, and would dwarf what the parts do.
        probes = np.where(self._box.wide_conditions, self._box.vertex(probes), probes)
        limits = list(outcomes.places)
        if enumerated:
            self._compare_with_vertices(probes[:_FIRST_PROBES])
            limits = [i for i in limits if self._rises[i].may_reach(outcomes.worst_of(i).height(i))]
        if limits and enumerated:
            self._compare_with_vertices(probes)
        for limit in limits:
            self._climb(limit, envelope_cases(outcomes.sweep(probes), limit)[:1])

    def _compare_with_vertices(self, probes: Floats) -> None:
        """Estimate from the inner `probes` how far each error may rise inside the box."""
        vertices = self.every_vertex()
        outer = self._outcomes.sweep(vertices)
        inner = self._outcomes.sweep(probes)
        self._rises = []
        for limit in self._outcomes.places:
            at_vertices = [outcome.curves[limit] for outcome in outer]
            at_probes = [outcome.curves[limit] for outcome in inner]
            self._rises.append(InteriorRise.of(vertices, at_vertices, probes, at_probes))

    def refine_with_conditions(self, flipping: bool, other_boards: bool = True) -> None:
        """Search the part values and the operating conditions in turn, while the error rises.

        `flipping` asks for neighbouring vertices to be simulated too. If `other_boards` is true,
        the conditions are also searched with the parts at the centre and at the opposite vertex,
        provided that a condition spans decades.
        """
        self.search_conditions(other_boards)
        for _ in range(_CONDITION_ROUNDS):
            self.refine(self._outcomes.places if flipping else ())
            if not self.search_conditions(other_boards=False):
                return

    def search_conditions(self, other_boards: bool) -> bool:
        """Find the worst operating conditions for each limit's worst set of part values.

        Sets that were searched before are skipped. Return whether any was new.
        """
        outcomes = self._outcomes
        if outcomes.failed or not len(self._box.condition_ranges.parameters):
            return False
        starts = []
        for limit in self.pursued:
            worst = outcomes.worst_of(limit).offsets
            boards = [worst]
            if other_boards and self._box.wide_conditions.any():
                # The worst outcome may be the centre, which has no opposite.
                outer = [outcome for outcome in outcomes if outcome.offsets.any()]
                leader = max(outer, key=lambda outcome: outcome.height(limit))
                boards = list(starting_boards(self._box, leader.offsets))
            for board in boards:
                if self._limit_and_parts_key(limit, board) not in self._searched_boards:
                    frequencies = separate_frequencies(outcomes.limits[limit])
                    starts += [ClimbStart(limit, frequency, board) for frequency in frequencies]
        if not starts:
            return False
        for start, end in zip(starts, climb_conditions(outcomes, starts), strict=True):
            self._searched_boards.add(self._limit_and_parts_key(start.limit, start.offsets))
            self._searched_boards.add(self._limit_and_parts_key(start.limit, end))
        return True

    def _limit_and_parts_key(self, limit: int, offsets: Floats) -> tuple[int, bytes]:
        return limit, (offsets[~self._box.tolerances.conditions] + 0.0).tobytes()

    def follow_conditions(self) -> None:
        """Search the operating conditions again, for limits whose worst ones may have moved.

        Those are the limits whose worst case lies strictly inside a condition's range that spans
        decades.
        """
        starts = []
        for limit in self._outcomes.places:
            worst = self._outcomes.worst_of(limit)
            if (worst.inside & self._box.wide_conditions).any():
                starts.append(ClimbStart(limit, np.nan, worst.offsets))
        if starts:
            climb_conditions(self._outcomes, starts)

    def refine(self, flipped_limits: Collection[int]) -> None:
        """Look for worse outcomes near the current worst cases, by local ascent.

        The neighbouring vertices are simulated too, for the cases of the `flipped_limits`. That is
        needless if all vertices have been simulated already.
        """
        for _ in range(self._budget.rounds):
            self.measure_contenders()
            if self._outcomes.failed:
                return
            new = [case for case in self.active_cases() if case[1:] not in self._refined]
            if not new:
                return
            self._refined.update(case[1:] for case in new)
            neighbours = [self._neighbours(case) for case in new if case.limit in flipped_limits]
            if neighbours:
                self._outcomes.sweep(np.vstack(neighbours))
            if self._outcomes.failed:
                return
            leading = {case.outcome for case in self.active_cases() if case.outcome.slopes}
            climbers = [c for c in new if c.outcome in leading and self._is_worth_a_climb(c)]
            for limit in sorted({case.limit for case in climbers}):
                self._climb(limit, [case for case in climbers if case.limit == limit])

    def measure_contenders(self) -> None:
        """Get the gradients of each limit's worst case, and of any case that might overtake it."""
        while not self._outcomes.failed:  # measuring refines the peaks, which may reorder them
            worst = self._worst_cases()
            contenders = [
                case.outcome
                for case in self.active_cases()
                if not case.error + self._possible_rise(case) < worst[case.limit].error
            ]
            if all(outcome.slopes for outcome in contenders):
                return
            self._outcomes.measure(contenders)

    def nearly_worst(self, outcomes: Sequence[SweptOutcome]) -> list[SweptOutcome]:
        """Return the `outcomes` whose error is close to the worst error of some limit.

        A short step of the optimiser could make any of them the worst case.
        """
        levels = {}
        for limit, worst in self._worst_cases().items():
            scatter = np.abs(self._outcomes.pull(self._with_gradient(worst).gradient)).sum()
            levels[limit] = worst.error - _NEAR * scatter
        return [
            outcome
            for outcome in outcomes
            if any(outcome.height(limit) >= level for limit, level in levels.items())
        ]

    def active_cases(self) -> list[ActiveCase]:
        """Return the cases worth refining, worst first. Each is the worst at its frequency."""
        swept = list(self._outcomes)
        curves = [curve for outcome in swept for curve in outcome.curves]
        if curves != self._compared:  # a curve with more samples is a new object
            self._compared = curves
            self._active = [envelope_cases(swept, limit) for limit in self._outcomes.places]
        each = self._budget.each_limit
        leading = [case for limit in self.pursued for case in self._active[limit][:each]]
        others = _worst_first([case for i in self.pursued for case in self._active[i][each:]])
        return _worst_first(leading + others[: max(0, self._budget.active - each)])

    def _worst_cases(self) -> dict[int, ActiveCase]:
        return {case.limit: case for case in reversed(self.active_cases())}

    def _possible_rise(self, case: ActiveCase) -> float:
        """Estimate how much a case's error could rise if its parts moved inside the box."""
        if not self._budget.suspects_inside:
            return 0.0
        return self._rises[case.limit].at(case.frequency) if self._rises else np.inf

    def _with_gradient(self, case: ActiveCase) -> Cases:
        return self._outcomes.case_near(case.outcome, case.limit, case.frequency)

    def _neighbours(self, case: ActiveCase) -> Floats:
        """Return the offsets of the vertices to simulate next, near one case.

        They are the nearest vertex, that vertex with one or two parameters moved to their other
        end, and the vertex that the gradient predicts to be the worst.
        """
        box = self._box
        offsets = case.outcome.offsets
        gradient = self._with_gradient(case).gradient
        kept = case.outcome.inside & box.tolerances.conditions
        corner = np.where(kept, offsets, box.vertex(offsets[None]))
        singles = self._budget.singles if self._outcomes.derivatives else self._ranges
        alone = single_flips(corner, weakest_parameters(box, corner, gradient, singles))[0]
        changed = alone[: self._budget.paired] != corner
        pairs = [np.where(one | other, -corner, corner) for one, other in combinations(changed, 2)]
        return np.vstack([corner, alone, *pairs, np.where(kept, offsets, box.vertex(gradient))])

    def _is_worth_a_climb(self, case: ActiveCase) -> bool:
        """Say whether the gradient predicts a large enough rise to justify a local ascent.

        The rise must exceed the noise. A waveform that rings has many lower peaks, and such a peak
        qualifies only if it may catch up with the highest. If the budget sets `spares_damped`, a
        pole qualifies only if it may lose half of its damping.
        """
        if self._outcomes.inherits(case.outcome):  # an old slope may point inwards by mistake
            return False
        pull = self._outcomes.pull(self._with_gradient(case).gradient[0])
        gain = np.abs(pull) - pull * case.outcome.offsets  # of the best move, were the error linear
        limit = self._outcomes.limits[case.limit]
        if limit.spec.measurement.response.window:
            lead = self._outcomes.worst_of(case.limit).height(case.limit)
            if case.error + _OPTIMISM * gain.sum() < lead:
                return False
        if self._budget.spares_damped and case.error + _OPTIMISM * gain.sum() < case.error / 2:
            return False
        size = abs(case.error) + limit.size
        return bool(gain.sum() > np.sqrt(self._outcomes.capabilities.noise) * size / 10)

    def _climb(self, limit: int, cases: list[ActiveCase]) -> None:
        outcomes = self._outcomes
        free = ~self._box.wide_conditions
        climbed = sum(outcome.inside[free].any() for outcome in outcomes if outcome.slopes)
        if outcomes.failed or not outcomes.derivatives or climbed > _MOST_CLIMBED:
            return
        count = len(cases)
        starts = AscentStarts(
            key=np.full(count, NO_KEY),
            offsets=np.array([case.outcome.offsets for case in cases]),
            frequency=np.array([case.frequency for case in cases]),
            width=np.zeros(count),
            released=np.ones(count, bool),
        )
        vertices = set(outcomes.sweep(self.every_vertex()) if self._rises else ())
        box = _SimulatedBox(outcomes, limit, vertices)
        precision = outcomes.capabilities.noise
        if box.limit.spec.measurement.response.window:
            precision = max(precision, _WAVEFORM_NOISE)
        ascend(box, starts, self._budget.steps, precision)


def envelope_cases(outcomes: list[SweptOutcome], limit: int) -> list[ActiveCase]:
    """Return the cases on the upper envelope of one limit's error curves, worst first.

    Each is a peak or a band edge of one outcome, at which no other outcome has a larger error.
    """
    outcomes = sorted(outcomes, key=lambda outcome: -outcome.height(limit))[:_COMPARED]
    curves = [outcome.curves[limit] for outcome in outcomes]
    frequency = np.concatenate([curve.candidates.frequency for curve in curves])
    error = np.concatenate([curve.candidates.error for curve in curves])
    owner = np.repeat(np.arange(len(curves)), [len(curve.candidates.error) for curve in curves])
    beaten = np.zeros(len(error), dtype=bool)
    for index, curve in enumerate(curves):
        with_peaks = curve.with_samples(curve.candidates.frequency, curve.candidates.error)
        rival = np.interp(frequency, with_peaks.frequency, with_peaks.error)
        wins_tie = (rival == error) & (index < owner)
        beaten |= (owner != index) & ((rival > error) | wins_tie)
    beaten[error.argmax()] = False
    rows = np.flatnonzero(~beaten)
    return _worst_first(
        [ActiveCase(error[i], limit, frequency[i], outcomes[owner[i]]) for i in rows]
    )


def _worst_first(cases: list[ActiveCase]) -> list[ActiveCase]:
    return sorted(cases, key=lambda case: -case.error)


class _SimulatedBox(Box):
    """An adapter that lets `ascend` maximise a black-box model's error, by simulating outcomes.

    Conditions that span decades are held fixed. The error at a frequency is taken from the
    outcome's nearest peak or band edge. At the given `vertices` the gradient is only estimated,
    since any of them that is among the worst gets a true gradient later.
    """

    def __init__(self, outcomes: SweptOutcomes, limit: int, vertices: set[SweptOutcome]) -> None:
        box = outcomes.box
        super().__init__(outcomes.problem, outcomes.indices[limit], box.nominal, box.tolerances)
        self.half_widths = np.where(box.wide_conditions, 0.0, box.half_widths)
        self._outcomes = outcomes
        self._place = limit
        self._vertices = vertices

    def slopes(self, offsets: Floats, frequencies: Floats) -> tuple[Floats, Floats, Floats]:
        outcomes = self._outcomes
        swept = outcomes.sweep(offsets, to_measure=True)
        outcomes.measure([outcome for outcome in swept if outcome not in self._vertices])
        parts = []
        for outcome, frequency in zip(swept, frequencies, strict=True):
            nearest = outcome.curves[self._place].nearest_candidate(frequency)
            parts.append(outcomes.case_near(outcome, self._place, nearest))
        cases = Cases.join(parts)
        return cases.error, np.zeros(len(cases)), self.by_parameter(offsets, cases.gradient)
