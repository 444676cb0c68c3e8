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

from design.arrays import Floats, distinct_row_indices
from design.peaks.ripple import SampledErrorCurve
from design.vertices import all_corner_masks
from tolerance.worstcase.ascent import AscentStarts, maximise_error_locally
from tolerance.worstcase.blackbox.basins import common_mode_vertices
from tolerance.worstcase.blackbox.budgets import CallBudget
from tolerance.worstcase.blackbox.local_model import InteriorErrorRiseEstimate
from tolerance.worstcase.blackbox.outcomes import OutcomeErrorCurves, SimulatedOutcomeStore
from tolerance.worstcase.blackbox.worst_conditions import (
    ConditionSearchStart,
    maximise_error_over_conditions,
)
from tolerance.worstcase.board_climb import (
    frequencies_to_search_separately,
    start_offsets_for_condition_search,
)
from tolerance.worstcase.box import LimitToleranceBox
from tolerance.worstcase.cases import NO_KEY, WorstCaseTable
from tolerance.worstcase.flips import most_promising_flip_indices, offsets_with_one_sign_flipped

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


class WorstOutcomeAtFrequency(NamedTuple):
    """A simulated outcome whose error for one limit is the largest of all at one frequency."""

    error: float
    limit: int
    frequency: float
    outcome: OutcomeErrorCurves


class BlackBoxExplorer:
    """The stages of a black-box worst-case search, each choosing more outcomes to simulate.

    Every stage adds its simulations to `outcomes`. No stage does anything once a simulation has
    failed to give a value.
    """

    def __init__(
        self, outcomes: SimulatedOutcomeStore, budget: CallBudget, rng: np.random.Generator
    ) -> None:
        self._outcomes = outcomes
        self._budget = budget
        self._rng = rng
        self._box = outcomes.box
        self.pursued = list(outcomes.places)  # the limits whose cases are refined
        self._size = len(self._box.nominal)
        self._ranges = len(self._box.varying_parameter_indices)
        self._rises: list[
            InteriorErrorRiseEstimate
        ] = []  # of each limit, once all vertices have been compared
        self._searched_boards: set[tuple[int, bytes]] = set()  # with the limit, for conditions
        # Cases without their errors.
        self._refined: set[tuple[int, float, OutcomeErrorCurves]] = set()
        # The active cases of each limit, and the curves from which they were found.
        self._active: list[list[WorstOutcomeAtFrequency]] = []
        self._compared: list[SampledErrorCurve] = []

    def all_vertex_offsets(self) -> Floats:
        """Return the offsets of all the box's vertices."""
        return self._box.corner_offsets_from_signs(
            all_corner_masks(self._box.varying_parameter_indices.tolist(), self._size)
        )

    def orthogonal_array_vertices(self) -> Floats:
        """Return 16 vertices that cover every high/low combination of any three parameters.

        They form an orthogonal array, which serves for up to eight parameters.
        """
        pair = np.array([[1, 1], [1, -1]])
        hadamard = np.kron(pair, np.kron(pair, pair))
        signs = np.zeros((len(hadamard), self._size))
        signs[:, self._box.varying_parameter_indices] = hadamard[:, : self._ranges]
        return self._box.corner_offsets_from_signs(np.vstack([signs, -signs]))

    def simulate_predicted_worst_vertices(self) -> None:
        """Simulate the vertices that the gradients at several outcomes predict to be the worst.

        One set of finite differences serves all frequencies.
        """
        outcomes = self._outcomes
        drawn = self._box.corner_offsets_from_signs(
            self._rng.random((1 + self._ranges // 3, self._size)) - 0.5
        )
        starts = outcomes.simulate_and_keep(np.vstack([np.zeros(self._size), drawn, -drawn]))
        used = set(starts)
        for turn in range(_GUESS_ROUNDS):
            if outcomes.has_infinite_error or not starts:
                return
            outcomes.compute_gradients(starts)
            slopes = [outcome.slopes for outcome in starts if outcome.slopes]
            cases = WorstCaseTable.concatenate(slopes)
            guesses = [
                self._predicted_worst_vertices(cases[cases.limit == i]) for i in outcomes.places
            ]
            if turn == 0:
                guesses.append(common_mode_vertices(outcomes, starts, slopes))
            swept = dict.fromkeys(outcomes.simulate_and_keep(np.vstack(guesses)))
            new = [outcome for outcome in swept if outcome not in used]
            starts = sorted(new, key=lambda outcome: -outcome.worst_error)[: 1 + self._ranges // 2]
            used.update(starts)

    def _predicted_worst_vertices(self, cases: WorstCaseTable) -> Floats:
        """Return the distinct vertices at which one limit's gradients predict the largest errors.

        Vertices for frequencies at which the predicted error has a peak come first.
        """
        gradient = np.nan_to_num(cases.gradient)
        pull = self._outcomes.scale_gradient_by_half_ranges(gradient)
        prediction = cases.error + (np.abs(pull) - pull * cases.offsets).sum(axis=1)
        padded = np.pad(prediction, 1, constant_values=-np.inf)
        peaks = (prediction >= padded[:-2]) & (prediction >= padded[2:])
        vertices = self._box.corner_offsets_from_signs(gradient[np.lexsort((-prediction, ~peaks))])
        return vertices[distinct_row_indices(vertices)[: _GUESSES * self._ranges]]

    def search_box_interior(self, all_vertices_simulated: bool) -> None:
        """Look for a maximum inside the box, by local ascent from the worst of a few inner points.

        If all vertices have been simulated (`all_vertices_simulated`), the first few inner points
        may already show that no interior maximum can be worse.
        """
        outcomes = self._outcomes
        if outcomes.has_infinite_error:
            return
        probes = np.vstack(
            [np.zeros(self._size), self._box.random_offsets(self._rng, 2 + self._ranges)]
        )
        # Wide conditions have a search of their own, and would dwarf what the parts do.
        probes = np.where(
            self._box.log_scale_condition_mask, self._box.corner_offsets_from_signs(probes), probes
        )
        limits = list(outcomes.places)
        if all_vertices_simulated:
            self._estimate_error_rise_inside_box(probes[:_FIRST_PROBES])
            limits = [
                i
                for i in limits
                if self._rises[i].interior_error_may_exceed(
                    outcomes.worst_outcome_for_limit(i).worst_error_of_limit(i)
                )
            ]
        if limits and all_vertices_simulated:
            self._estimate_error_rise_inside_box(probes)
        for limit in limits:
            self._run_local_ascent(
                limit, cases_on_upper_envelope(outcomes.simulate_and_keep(probes), limit)[:1]
            )

    def _estimate_error_rise_inside_box(self, interior_offsets: Floats) -> None:
        """Estimate from the points at `interior_offsets` how far each error may rise in the box."""
        vertices = self.all_vertex_offsets()
        outer = self._outcomes.simulate_and_keep(vertices)
        inner = self._outcomes.simulate_and_keep(interior_offsets)
        self._rises = []
        for limit in self._outcomes.places:
            at_vertices = [outcome.curves[limit] for outcome in outer]
            at_probes = [outcome.curves[limit] for outcome in inner]
            self._rises.append(
                InteriorErrorRiseEstimate.from_vertex_and_inner_curves(
                    vertices, at_vertices, interior_offsets, at_probes
                )
            )

    def alternate_part_and_condition_search(
        self, try_neighbouring_vertices: bool, try_other_part_values: bool = True
    ) -> None:
        """Search the part values and the operating conditions in turn, while the error rises.

        `try_neighbouring_vertices` asks for neighbouring vertices to be simulated too. If
        `try_other_part_values` is true, the conditions are also searched with the parts at the
        centre and at the opposite vertex, provided that a condition spans decades.
        """
        self.search_worst_conditions(try_other_part_values)
        for _ in range(_CONDITION_ROUNDS):
            self.climb_from_worst_cases(self._outcomes.places if try_neighbouring_vertices else ())
            if not self.search_worst_conditions(try_other_part_values=False):
                return

    def search_worst_conditions(self, try_other_part_values: bool) -> bool:
        """Find the worst operating conditions for each limit's worst set of part values.

        Sets that were searched before are skipped. Return whether any was new.
        """
        outcomes = self._outcomes
        if outcomes.has_infinite_error or not len(self._box.condition_ranges.parameters):
            return False
        starts = []
        for limit in self.pursued:
            worst = outcomes.worst_outcome_for_limit(limit).offsets
            boards = [worst]
            if try_other_part_values and self._box.log_scale_condition_mask.any():
                # The worst outcome may be the centre, which has no opposite.
                outer = [outcome for outcome in outcomes if outcome.offsets.any()]
                leader = max(outer, key=lambda outcome: outcome.worst_error_of_limit(limit))
                boards = list(start_offsets_for_condition_search(self._box, leader.offsets))
            for board in boards:
                if self._hashable_limit_and_part_offsets(limit, board) not in self._searched_boards:
                    frequencies = frequencies_to_search_separately(outcomes.limits[limit])
                    starts += [
                        ConditionSearchStart(limit, frequency, board) for frequency in frequencies
                    ]
        if not starts:
            return False
        for start, end in zip(
            starts, maximise_error_over_conditions(outcomes, starts), strict=True
        ):
            self._searched_boards.add(
                self._hashable_limit_and_part_offsets(start.limit, start.offsets)
            )
            self._searched_boards.add(self._hashable_limit_and_part_offsets(start.limit, end))
        return True

    def _hashable_limit_and_part_offsets(
        self, limit_index: int, offsets: Floats
    ) -> tuple[int, bytes]:
        return limit_index, (offsets[~self._box.tolerances.conditions] + 0.0).tobytes()

    def redo_search_of_mid_range_conditions(self) -> None:
        """Search the operating conditions again, for limits whose worst ones may have moved.

        Those are the limits whose worst case lies strictly inside a condition's range that spans
        decades.
        """
        starts = []
        for limit in self._outcomes.places:
            worst = self._outcomes.worst_outcome_for_limit(limit)
            if (worst.neither_end_nor_middle_mask & self._box.log_scale_condition_mask).any():
                starts.append(ConditionSearchStart(limit, np.nan, worst.offsets))
        if starts:
            maximise_error_over_conditions(self._outcomes, starts)

    def climb_from_worst_cases(self, limits_to_try_neighbours: Collection[int]) -> None:
        """Look for worse outcomes near the current worst cases, by local ascent.

        The neighbouring vertices are simulated too, for the cases of the
        `limits_to_try_neighbours`. That is needless if all vertices have been simulated already.
        """
        for _ in range(self._budget.rounds):
            self.compute_gradients_of_near_worst()
            if self._outcomes.has_infinite_error:
                return
            new = [case for case in self.cases_worth_refining() if case[1:] not in self._refined]
            if not new:
                return
            self._refined.update(case[1:] for case in new)
            neighbours = [
                self._neighbouring_vertices(case)
                for case in new
                if case.limit in limits_to_try_neighbours
            ]
            if neighbours:
                self._outcomes.simulate_and_keep(np.vstack(neighbours))
            if self._outcomes.has_infinite_error:
                return
            leading = {case.outcome for case in self.cases_worth_refining() if case.outcome.slopes}
            climbers = [c for c in new if c.outcome in leading and self._is_worth_local_ascent(c)]
            for limit in sorted({case.limit for case in climbers}):
                self._run_local_ascent(limit, [case for case in climbers if case.limit == limit])

    def compute_gradients_of_near_worst(self) -> None:
        """Get the gradients of each limit's worst case, and of any case that might overtake it."""
        while (
            not self._outcomes.has_infinite_error
        ):  # measuring refines the peaks, which may reorder them
            worst = self._worst_case_by_limit()
            contenders = [
                case.outcome
                for case in self.cases_worth_refining()
                if not case.error + self._possible_error_rise_inside_box(case)
                < worst[case.limit].error
            ]
            if all(outcome.slopes for outcome in contenders):
                return
            self._outcomes.compute_gradients(contenders)

    def select_nearly_worst_outcomes(
        self, outcomes: Sequence[OutcomeErrorCurves]
    ) -> list[OutcomeErrorCurves]:
        """Return the `outcomes` whose error is close to the worst error of some limit.

        A short step of the optimiser could make any of them the worst case.
        """
        levels = {}
        for limit, worst in self._worst_case_by_limit().items():
            scatter = np.abs(
                self._outcomes.scale_gradient_by_half_ranges(
                    self._case_with_gradient(worst).gradient
                )
            ).sum()
            levels[limit] = worst.error - _NEAR * scatter
        return [
            outcome
            for outcome in outcomes
            if any(outcome.worst_error_of_limit(limit) >= level for limit, level in levels.items())
        ]

    def cases_worth_refining(self) -> list[WorstOutcomeAtFrequency]:
        """Return the simulated error peaks from which to search for worse ones, worst first.

        No other simulated outcome has a larger error at the frequency of such a peak.
        """
        swept = list(self._outcomes)
        curves = [curve for outcome in swept for curve in outcome.curves]
        if curves != self._compared:  # a curve with more samples is a new object
            self._compared = curves
            self._active = [
                cases_on_upper_envelope(swept, limit) for limit in self._outcomes.places
            ]
        each = self._budget.each_limit
        leading = [case for limit in self.pursued for case in self._active[limit][:each]]
        others = _sort_by_falling_error(
            [case for i in self.pursued for case in self._active[i][each:]]
        )
        return _sort_by_falling_error(leading + others[: max(0, self._budget.active - each)])

    def _worst_case_by_limit(self) -> dict[int, WorstOutcomeAtFrequency]:
        return {case.limit: case for case in reversed(self.cases_worth_refining())}

    def _possible_error_rise_inside_box(self, case: WorstOutcomeAtFrequency) -> float:
        """Estimate how much a case's error could rise if its parts moved inside the box."""
        if not self._budget.suspects_inside:
            return 0.0
        return self._rises[case.limit].rise_at_frequency(case.frequency) if self._rises else np.inf

    def _case_with_gradient(self, case: WorstOutcomeAtFrequency) -> WorstCaseTable:
        return self._outcomes.case_nearest_frequency(case.outcome, case.limit, case.frequency)

    def _neighbouring_vertices(self, case: WorstOutcomeAtFrequency) -> Floats:
        """Return the offsets of the vertices to simulate next, near one case.

        They are the nearest vertex, that vertex with one or two parameters moved to their other
        end, and the vertex that the gradient predicts to be the worst.
        """
        box = self._box
        offsets = case.outcome.offsets
        gradient = self._case_with_gradient(case).gradient
        kept = case.outcome.neither_end_nor_middle_mask & box.tolerances.conditions
        corner = np.where(kept, offsets, box.corner_offsets_from_signs(offsets[None]))
        singles = self._budget.singles if self._outcomes.derivatives else self._ranges
        alone = offsets_with_one_sign_flipped(
            corner, most_promising_flip_indices(box, corner, gradient, singles)
        )[0]
        changed = alone[: self._budget.paired] != corner
        pairs = [np.where(one | other, -corner, corner) for one, other in combinations(changed, 2)]
        return np.vstack(
            [
                corner,
                alone,
                *pairs,
                np.where(kept, offsets, box.corner_offsets_from_signs(gradient)),
            ]
        )

    def _is_worth_local_ascent(self, case: WorstOutcomeAtFrequency) -> bool:
        """Say whether the gradient predicts a large enough rise to justify a local ascent.

        The rise must exceed the noise. A waveform that rings has many lower peaks, and such a peak
        qualifies only if it may catch up with the highest. If the search is to spare calls on well
        damped poles (`spares_damped`), a pole qualifies only if it may lose half of its damping.
        """
        if self._outcomes.reuses_fixed_part_gradients(
            case.outcome
        ):  # an old slope may point inwards by mistake
            return False
        pull = self._outcomes.scale_gradient_by_half_ranges(
            self._case_with_gradient(case).gradient[0]
        )
        gain = np.abs(pull) - pull * case.outcome.offsets  # of the best move, were the error linear
        limit = self._outcomes.limits[case.limit]
        if limit.spec.measurement.response.window:
            lead = self._outcomes.worst_outcome_for_limit(case.limit).worst_error_of_limit(
                case.limit
            )
            if case.error + _OPTIMISM * gain.sum() < lead:
                return False
        if self._budget.spares_damped and case.error + _OPTIMISM * gain.sum() < case.error / 2:
            return False
        size = abs(case.error) + limit.largest_weighted_level
        return bool(gain.sum() > np.sqrt(self._outcomes.capabilities.noise) * size / 10)

    def _run_local_ascent(self, limit_index: int, cases: list[WorstOutcomeAtFrequency]) -> None:
        outcomes = self._outcomes
        free = ~self._box.log_scale_condition_mask
        climbed = sum(
            outcome.neither_end_nor_middle_mask[free].any()
            for outcome in outcomes
            if outcome.slopes
        )
        if outcomes.has_infinite_error or not outcomes.derivatives or climbed > _MOST_CLIMBED:
            return
        count = len(cases)
        starts = AscentStarts(
            key=np.full(count, NO_KEY),
            offsets=np.array([case.outcome.offsets for case in cases]),
            frequency=np.array([case.frequency for case in cases]),
            width=np.zeros(count),
            released=np.ones(count, bool),
        )
        vertices = set(outcomes.simulate_and_keep(self.all_vertex_offsets()) if self._rises else ())
        box = _BlackBoxAscentAdapter(outcomes, limit_index, vertices)
        precision = outcomes.capabilities.noise
        if box.limit.spec.measurement.response.window:
            precision = max(precision, _WAVEFORM_NOISE)
        maximise_error_locally(box, starts, self._budget.steps, precision)


def cases_on_upper_envelope(
    outcomes: list[OutcomeErrorCurves], limit_index: int
) -> list[WorstOutcomeAtFrequency]:
    """Return the error peaks of simulated outcomes that no other outcome exceeds, worst first.

    Each of the `outcomes` is one set of part values, with a curve of this limit's error against
    frequency. A peak or a band edge of one curve is returned if no other curve is higher at that
    frequency.
    """
    outcomes = sorted(outcomes, key=lambda outcome: -outcome.worst_error_of_limit(limit_index))[
        :_COMPARED
    ]
    curves = [outcome.curves[limit_index] for outcome in outcomes]
    frequency = np.concatenate([curve.peak_candidates.frequency for curve in curves])
    error = np.concatenate([curve.peak_candidates.error for curve in curves])
    owner = np.repeat(
        np.arange(len(curves)), [len(curve.peak_candidates.error) for curve in curves]
    )
    beaten = np.zeros(len(error), dtype=bool)
    for index, curve in enumerate(curves):
        with_peaks = curve.with_added_samples(
            curve.peak_candidates.frequency, curve.peak_candidates.error
        )
        rival = np.interp(frequency, with_peaks.frequency, with_peaks.error)
        wins_tie = (rival == error) & (index < owner)
        beaten |= (owner != index) & ((rival > error) | wins_tie)
    beaten[error.argmax()] = False
    rows = np.flatnonzero(~beaten)
    return _sort_by_falling_error(
        [
            WorstOutcomeAtFrequency(error[i], limit_index, frequency[i], outcomes[owner[i]])
            for i in rows
        ]
    )


def _sort_by_falling_error(cases: list[WorstOutcomeAtFrequency]) -> list[WorstOutcomeAtFrequency]:
    return sorted(cases, key=lambda case: -case.error)


class _BlackBoxAscentAdapter(LimitToleranceBox):
    """An adapter that lets `maximise_error_locally` climb a black-box model's error.

    It does so by simulating outcomes. Conditions that span decades are held fixed. The error at a
    frequency is taken from the outcome's nearest peak or band edge. At the given `vertices` the
    gradient is only estimated, since any of them that is among the worst gets a true gradient
    later.
    """

    def __init__(
        self, outcomes: SimulatedOutcomeStore, limit: int, vertices: set[OutcomeErrorCurves]
    ) -> None:
        box = outcomes.box
        super().__init__(outcomes.problem, outcomes.indices[limit], box.nominal, box.tolerances)
        self.half_widths = np.where(box.log_scale_condition_mask, 0.0, box.half_widths)
        self._outcomes = outcomes
        self._place = limit
        self._vertices = vertices

    def errors_and_derivatives(
        self, offsets: Floats, frequencies: Floats
    ) -> tuple[Floats, Floats, Floats]:
        outcomes = self._outcomes
        swept = outcomes.simulate_and_keep(offsets, with_gradients=True)
        outcomes.compute_gradients([outcome for outcome in swept if outcome not in self._vertices])
        parts = []
        for outcome, frequency in zip(swept, frequencies, strict=True):
            nearest = outcome.curves[self._place].nearest_peak_or_band_edge(frequency)
            parts.append(outcomes.case_nearest_frequency(outcome, self._place, nearest))
        cases = WorstCaseTable.concatenate(parts)
        return (
            cases.error,
            np.zeros(len(cases)),
            self.nominal_to_value_gradient(offsets, cases.gradient),
        )
