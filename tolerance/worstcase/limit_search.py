"""The inner problem for one limit: the outcomes and frequencies at which its error is largest.

With the nominal values φ⁰ held, problem (11) of Bandler, Kellermann and Madsen (1985) is

    maximise f(φ, ω)   over the outcomes φ = φ⁰ + ε μ with -1 <= μ <= 1, and ω in the band.

The paper finds the peaks in ω first, and then climbs in μ at each. One climb can stop at the wrong
vertex, and the peaks move with μ, so `LimitSearch.run` takes these steps:

1. Lay a grid that resolves the nominal response, and take the worst vertex at each frequency. That
   is the envelope. Its peaks do not lie at the nominal ones.
2. Climb in μ and ω together, from the envelope's peaks, from the cases of the last iteration, and
   from inside the box.
3. In a thorough search, sweep the operating conditions of the worst board, and climb from there.
4. Refine the active cases, which are the worst of their stretch of the band: try the worst vertex
   at their own frequency, try their neighbouring vertices, and let their offsets move inwards.
   Repeat while that finds new ones.

A thorough search has a finer grid, zooms in where the envelope is high, starts more climbs, and
scans whole outcomes, each on its own grid, since a narrow resonance moves with the outcome.

The methods are generators. They yield the tasks that they need and are sent the results, so that
the searches of all limits share each round trip to the workers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from design.arrays import Bools, Floats, Ints, distinct_row_indices
from design.model import WorstCornerSearch
from design.peaks.cubic import mask_of_local_maxima
from design.vertices import all_corner_masks
from tolerance.worstcase import tasks
from tolerance.worstcase.ascent import AscentStarts, maximise_error_locally
from tolerance.worstcase.board_climb import (
    frequencies_to_search_separately,
    start_offsets_for_condition_search,
)
from tolerance.worstcase.box import LimitToleranceBox
from tolerance.worstcase.cases import NO_KEY, WorstCaseTable
from tolerance.worstcase.cells import (
    find_frequency_indices,
    grid_interval_widths_at,
    index_of_largest_error_per_label,
    locally_worst_case_indices,
)
from tolerance.worstcase.duplicates import non_duplicate_case_mask
from tolerance.worstcase.flips import QUICK
from tolerance.worstcase.plan import LimitSearchPlan
from tolerance.worstcase.tasks import (
    LazyLimitToleranceBox,
    LimitSearchTask,
    VertexErrorsByFrequency,
)

T = TypeVar("T")
# A step of a search. It yields batches of tasks, is sent their results, and returns a T.
SearchStep = Generator[list[LimitSearchTask], list[Any], T]

# Estimated work in one task: well above a round trip to a worker, and short enough to balance.
_TASK_SECONDS = 0.012
_MOST_TASKS = 512  # in one round of one limit; larger tasks are made past that
_CLIMB_EVALUATIONS = 25  # plain evaluations that a typical climb costs
_SCAN_EVALUATIONS = 10  # likewise for one frequency of a scan, with its refinement
# A measurement that sweeps each outcome looks at the whole band from each start, so it needs fewer.
# It calls the model dozens of times whatever their number, so its tasks are made longer.
_SWEEPS_THINNED = 4
_SWEEPS_BATCHED = 40
_FLIPS_TRIED = 12  # of an active case: those parameters that have the least effect on it
_FLIPS_KEPT = 4  # the worst of those, from which climbs start
_SAME_ERROR = 1e-9  # of the response: two searches that reach one maximum agree this well
_SPARE_ACTIVE = 12  # cases refined beyond the n + 1 that can limit a design at once
_MOST_TIES = 100  # of those n: the time of a search would otherwise grow as n squared
_FULL_BATCH = 12  # frequencies in one task of a large circuit, which is solved best in batches
_ZOOMS = 2  # each cuts a cell in four
_NO_KEY = np.array(NO_KEY)  # to repeat: np.full is slow enough to show in a small search
_QUARTERS = np.arange(1, 4) / 4
# Whole outcomes scanned by a thorough search: as many as fit the time, within these counts.
# The most covers every vertex of six parts, and the time keeps a check of a large circuit brisk.
_OUTCOME_SECONDS = 0.5
_FEWEST_OUTCOMES = 12
_MOST_OUTCOMES = 96
_RESCANS = 4  # times that time, for the scans in one round of refinement


class LimitSearchResult(NamedTuple):
    """The worst cases of one limit."""

    cases: WorstCaseTable
    essential: Bools  # those that outline the envelope, as opposed to the nearly active ones


class LimitSearch:
    """The search for one limit's worst outcomes and frequencies, at one nominal design.

    `followed` holds the worst cases of the previous iteration, which serve as starting points.
    """

    def __init__(
        self,
        box: LimitToleranceBox,
        plan: LimitSearchPlan,
        followed: WorstCaseTable,
        seed: list[int],
    ) -> None:
        self.box = box
        self.plan = plan
        self.followed = followed
        self.size = len(box.nominal)
        self.band = box.limit.spec.domain.continuous_range
        self.cost = box.seconds_per_evaluation
        self._sweeps = box.limit.spec.measurement.sweeps
        self.most_active = min(self.size, _MOST_TIES) + _SPARE_ACTIVE
        low, high = self.band or (0.0, 0.0)
        # The solver always sees these few frequencies. They show it the band's edges, and the
        # valleys that a long step would turn into peaks.
        self._guards = np.linspace(low, high, plan.guards + 1)
        self._recipe = LazyLimitToleranceBox(box.index, box.nominal, box.tolerances)
        self._seed = seed
        self._draws = 0
        self._floor = -np.inf  # the largest error that a search of vertices has found so far

    def run(self) -> SearchStep[LimitSearchResult]:
        """Find the limit's worst cases."""
        nominal_peaks = yield from self._choose_grid_and_search_vertices()

        starts = self._standard_ascent_starts(nominal_peaks)
        if self.plan.thorough and len(self.box.varying_parameter_indices):
            starts += yield from self._extra_starts_for_thorough_search()
        cases = self._drop_duplicate_cases(
            self._sort_by_frequency_shift((yield from self._run_local_ascents(starts)))
        )
        if self.plan.thorough and len(self.box.condition_ranges.parameters):
            cases = yield from self._add_worst_condition_cases(cases)

        refined = 0  # the cases before this row have had their turn
        for _ in range(self.plan.rounds if len(self.box.varying_parameter_indices) else 0):
            active = self._locally_worst_case_indices(cases)[: self.most_active]
            active = active[active >= refined]
            if not len(active):
                break
            refined = len(cases)
            new = yield from self._search_near_active_cases(cases[active])
            cases = self._drop_duplicate_cases(WorstCaseTable.concatenate([cases, new]))
        return LimitSearchResult(cases, self._mask_of_cases_optimiser_needs(cases))

    def _choose_grid_and_search_vertices(self) -> SearchStep[Floats]:
        """Choose the frequency grid, and find the worst vertex at each of its frequencies.

        Return the frequencies at which the nominal design's error peaks.
        """
        [(self.grid, nominal_peaks)] = yield [
            self._make_worker_task(tasks.frequency_grid_and_peaks, self.plan.cells)
        ]
        if self.plan.first_only:
            self.grid = nominal_peaks = self.grid[:1]
        self.plan = self.plan.without_exact_search_if_too_slow(len(self.grid))
        self.envelope = yield from self._worst_vertices(self.grid)
        fits = _OUTCOME_SECONDS / (_SCAN_EVALUATIONS * self.cost * len(self.grid))
        fewest = _FEWEST_OUTCOMES if fits > 1 else _FEWEST_OUTCOMES // 4
        self._scans = int(min(max(fits, fewest), _MOST_OUTCOMES))
        self._rescans = 1 + int(_RESCANS * fits)
        # If every vertex is to be scanned whole, none can hide a peak between the samples.
        self._peaks_may_hide = (
            self.plan.thorough and 2 ** len(self.box.varying_parameter_indices) > self._scans
        )
        if self._peaks_may_hide and self.band:
            yield from self._refine_frequency_grid()
        return nominal_peaks

    def _standard_ascent_starts(self, nominal_peaks: Floats) -> list[AscentStarts]:
        """Return the starting points for local ascent that quick and thorough searches both use.

        They are the previous iteration's cases, the worst vertices on the frequency grid, and the
        peaks of the nominal design.
        """
        followed = self.followed
        envelope = self.envelope
        starts = [
            self._make_ascent_starts(
                followed.offsets, followed.frequency, followed.peak, case_ids=followed.key
            )
        ]
        if self.band is None:
            starts.append(
                self._make_ascent_starts(envelope.offsets, self.grid, frequency_may_move=False)
            )
        else:
            top = mask_of_local_maxima(envelope.error, envelope.slope)
            guard = find_frequency_indices(self._guards, self.grid) >= 0
            starts.append(self._make_ascent_starts(envelope.offsets[top], self.grid[top]))
            starts.append(
                self._make_ascent_starts(
                    envelope.offsets[guard], self.grid[guard], frequency_may_move=False
                )
            )
        if len(self.box.varying_parameter_indices):
            starts.append(
                self._make_ascent_starts(np.zeros((len(nominal_peaks), self.size)), nominal_peaks)
            )
        return starts

    def _sort_by_frequency_shift(self, maximised_cases: WorstCaseTable) -> WorstCaseTable:
        """Sort the previous iteration's cases by how far their frequency has moved.

        If two cases have reached the same peak, the one that moved less then survives the removal
        of duplicates.
        """
        order = np.arange(len(maximised_cases))
        count = len(self.followed)
        order[:count] = np.abs(
            maximised_cases.frequency[:count] - self.followed.frequency
        ).argsort()
        return maximised_cases[order]

    def _mask_of_cases_optimiser_needs(self, cases: WorstCaseTable) -> Bools:
        """Return a mask of the cases that the optimiser must always be given.

        They are the local worst cases, and the worst case at each of a few fixed frequencies across
        the band.
        """
        essential = np.zeros(len(cases), dtype=bool)
        essential[self._locally_worst_case_indices(cases)] = True
        if self.band:
            held = np.where(cases.peak, -1, find_frequency_indices(self._guards, cases.frequency))
            essential[index_of_largest_error_per_label(held, cases.error)] = True
        return essential

    def _refine_frequency_grid(self) -> SearchStep[None]:
        """Refine the frequency grid wherever a peak between samples could be the worst case."""
        for _ in range(_ZOOMS):
            frequency, _, error, slope = self.envelope
            width = np.diff(frequency)
            steep = np.abs(np.r_[slope[0], slope, slope[-1]])
            steepest_nearby = np.maximum.reduce([steep[:-3], steep[1:-2], steep[2:-1], steep[3:]])
            height = np.maximum(error[:-1], error[1:])
            cells = np.flatnonzero(height + width * steepest_nearby > error.max())
            cells = cells[np.argsort(-height[cells])[: 2 * self.most_active]]
            if not len(cells):
                return
            between = frequency[cells, None] + width[cells, None] * _QUARTERS
            # If the oracle is slow, a search finds the peaks, and `_search_near_active_cases` asks
            # it about those.
            slow = self.plan.oracle is not None and self.plan.oracle.uses_floor
            find = self._worst_vertices_by_heuristic if slow else self._worst_vertices
            added = yield from find(between.ravel(), None)
            both = _concatenate_named_tuples(VertexErrorsByFrequency, [self.envelope, added])
            self.grid, order = np.unique(both.frequency, return_index=True)
            self.envelope = VertexErrorsByFrequency(*(column[order] for column in both))

    def _extra_starts_for_thorough_search(self) -> SearchStep[list[AscentStarts]]:
        """Return the extra starting points of a thorough search.

        They lie inside the tolerance box, on its faces, and at the peaks of outcomes that are swept
        over the whole band.
        """
        rng = np.random.default_rng(self._next_seed())
        envelope = self.envelope
        # Offsets that the gradient pulls inwards mark a maximum on a face of the box.
        stride = 1 + len(self.grid) // self.plan.cells if self.band else 1
        some = np.arange(0, len(self.grid), stride)
        inside = self.plan.cells // _SWEEPS_THINNED if self._sweeps else self.plan.cells
        at = self.grid[some].repeat(math.ceil(inside / len(some)))
        starts = [
            self._make_ascent_starts(
                envelope.offsets[some], self.grid[some], may_leave_bounds=True
            ),
            self._make_ascent_starts(self.box.random_offsets(rng, len(at)), at),
        ]
        if self.band is None:
            return starts
        count = self._scans
        if not self._peaks_may_hide:
            corners = self.box.corner_offsets_from_signs(
                all_corner_masks(self.box.varying_parameter_indices.tolist(), self.size)
            )
        else:
            winners = envelope.offsets[np.argsort(-envelope.error)]
            winners = winners[distinct_row_indices(winners)]
            drawn = self.box.corner_offsets_from_signs(self.box.random_offsets(rng, count // 3))
            corners = np.concatenate([winners[: count // 3], drawn, -drawn])
        outcomes = np.concatenate([corners, self.box.random_offsets(rng, count // 6)])
        return [*starts, (yield from self._ascent_starts_at_outcome_peaks(outcomes))]

    def _ascent_starts_at_outcome_peaks(self, outcomes: Floats) -> SearchStep[AscentStarts]:
        """Sweep each outcome over the whole band, and return ascent starts at the highest peaks."""
        each = _SCAN_EVALUATIONS * self.cost * len(self.grid)
        parts = yield [
            self._make_worker_task(tasks.error_peaks_of_outcomes, outcomes[rows], self.grid)
            for rows in _split_into_task_slices(len(outcomes), each)
        ]
        offsets, frequency, error, width = (np.concatenate(c) for c in zip(*parts, strict=True))
        best = index_of_largest_error_per_label(self.grid.searchsorted(frequency), error)[
            : self.most_active
        ]
        starts = self._make_ascent_starts(offsets[best], frequency[best])
        return starts._replace(width=width[best])

    def _add_worst_condition_cases(self, cases: WorstCaseTable) -> SearchStep[WorstCaseTable]:
        """Sweep the operating conditions of the worst outcomes, and add any worse cases found."""
        if cases.worst_error == np.inf:
            return cases
        boards = []
        frequencies = []
        bars = []  # the error that each climb has to exceed
        for frequency in frequencies_to_search_separately(self.box.limit):
            rivals = cases if np.isnan(frequency) else cases[cases.frequency == frequency]
            for board in start_offsets_for_condition_search(
                self.box, rivals.offsets[rivals.error.argmax()]
            ):
                boards.append(board)
                frequencies.append(frequency)
                bars.append(
                    rivals.worst_error
                    + _SAME_ERROR
                    * (abs(rivals.worst_error) + self.box.limit.largest_weighted_level)
                )
        [ends] = yield [
            self._make_worker_task(
                tasks.climb_over_parts_and_conditions,
                np.array(boards),
                np.array(frequencies),
                self.grid,
            )
        ]
        worse = ends.error > bars
        if not worse.any():
            return cases
        new = yield from self._run_local_ascents(
            [self._make_ascent_starts(ends.offsets[worse], ends.frequency[worse])]
        )
        return self._drop_duplicate_cases(WorstCaseTable.concatenate([cases, new]))

    def _search_near_active_cases(self, active: WorstCaseTable) -> SearchStep[WorstCaseTable]:
        """Look for worse cases near the `active` ones, and return the cases reached.

        Local ascents start from the vertices next to each case, and from the worst vertex at each
        case's frequency.
        """
        offsets = active.offsets
        frequency = active.frequency
        parts = yield [
            self._make_worker_task(
                tasks.worst_neighbouring_vertices,
                offsets[rows],
                frequency[rows],
                active.gradient[rows],
                _FLIPS_TRIED,
                _FLIPS_KEPT,
            )
            for rows in _split_into_task_slices(len(active), _FLIPS_TRIED * self.cost)
        ]
        flips = np.concatenate(parts)
        kept = flips.shape[1]
        inward = (offsets * active.gradient < 0).any(axis=1)
        starts = [
            self._make_ascent_starts(
                flips.reshape(-1, self.size), frequency.repeat(kept), active.peak.repeat(kept)
            ),
            self._make_ascent_starts(offsets[inward], frequency[inward], may_leave_bounds=True),
        ]
        if active.peak.any():
            worst = yield from self._worst_vertices(frequency[active.peak], active)
            starts.append(self._make_ascent_starts(worst.offsets, worst.frequency))
            if self._peaks_may_hide:
                # On a narrow peak, the gradient points at the vertex whose own peak is higher.
                vertices = self.box.corner_offsets_from_signs(active.gradient[active.peak])
                new = vertices[(vertices != offsets[active.peak]).any(axis=1)]
                if len(new):
                    starts.append(
                        (yield from self._ascent_starts_at_outcome_peaks(new[: self._rescans]))
                    )
        return (yield from self._run_local_ascents(starts))

    def _worst_vertices(
        self, frequencies: Floats, starting_cases: WorstCaseTable | None = None
    ) -> SearchStep[VertexErrorsByFrequency]:
        """Find the worst vertex at each frequency, by the plan's exact method if it has one."""
        oracle = self.plan.oracle
        if oracle is None:
            return (yield from self._worst_vertices_by_heuristic(frequencies, starting_cases))
        if not oracle.uses_floor:
            return (yield from self._worst_vertices_by_exact_method(oracle, frequencies, None))
        searched = yield from self._worst_vertices_by_heuristic(
            frequencies, starting_cases, quickly=True
        )
        # It is enough to show that no vertex is worse than the worst that has been found anywhere.
        self._floor = max(self._floor, searched.error.max(initial=-np.inf))
        exact = yield from self._worst_vertices_by_exact_method(oracle, frequencies, self._floor)
        return tasks.worst_sample_per_frequency([searched, exact])

    def _worst_vertices_by_heuristic(
        self, frequencies: Floats, starting_cases: WorstCaseTable | None, quickly: bool = False
    ) -> SearchStep[VertexErrorsByFrequency]:
        starting_cases = self.followed if starting_cases is None else starting_cases
        plan = self.plan._replace(effort=QUICK) if quickly else self.plan
        effort = plan.affordable_vertex_budget(self.box, len(frequencies), frequencies is self.grid)
        hints = starting_cases.frequency, starting_cases.offsets
        each = self.cost * effort.evaluations_per_frequency(len(self.box.varying_parameter_indices))
        if effort != plan.effort:  # the circuit is large
            each = _TASK_SECONDS / _FULL_BATCH
        parts = yield [
            self._make_worker_task(
                tasks.worst_vertices_by_heuristic,
                frequencies[rows],
                hints,
                effort,
                self._next_seed(),
            )
            for rows in _split_into_task_slices(len(frequencies), each)
        ]
        return _concatenate_named_tuples(VertexErrorsByFrequency, parts)

    def _worst_vertices_by_exact_method(
        self, corner_searcher: WorstCornerSearch, frequencies: Floats, pruning_bound: float | None
    ) -> SearchStep[VertexErrorsByFrequency]:
        chunks = _split_into_task_slices(len(frequencies), corner_searcher.cost)
        pieces = range(corner_searcher.slices)
        groups = _split_into_task_slices(
            corner_searcher.slices,
            corner_searcher.cost / corner_searcher.slices,
            _MOST_TASKS // len(chunks),
        )
        parts = yield [
            self._make_worker_task(
                tasks.worst_vertices_by_exact_method,
                frequencies[rows],
                pieces[some],
                self.plan.sure,
                pruning_bound,
            )
            for rows in chunks
            for some in groups
        ]
        step = len(groups)
        return _concatenate_named_tuples(
            VertexErrorsByFrequency,
            [
                tasks.worst_sample_per_frequency(parts[i : i + step])
                for i in range(0, len(parts), step)
            ],
        )

    def _run_local_ascents(self, start_batches: list[AscentStarts]) -> SearchStep[WorstCaseTable]:
        starts = _concatenate_named_tuples(AscentStarts, start_batches)
        each = _CLIMB_EVALUATIONS * self.cost / (_SWEEPS_BATCHED if self._sweeps else 1)
        climbed = yield [
            self._make_worker_task(
                maximise_error_locally,
                AscentStarts._make(column[rows] for column in starts),
                self.plan.steps,
            )
            for rows in _split_into_task_slices(len(starts.key), each)
        ]
        return WorstCaseTable.concatenate(climbed)

    def _make_ascent_starts(
        self,
        offsets: Floats,
        frequency: Floats,
        frequency_may_move: Bools | bool = True,
        may_leave_bounds: bool = False,
        case_ids: Ints | None = None,
    ) -> AscentStarts:
        """Build the starting points for `maximise_error_locally` from offsets and frequencies.

        `frequency_may_move` lets the frequency change. `may_leave_bounds` lets parameters leave the
        ends of their tolerances.
        """
        count = len(frequency)
        return AscentStarts(
            _NO_KEY.repeat(count) if case_ids is None else case_ids,
            offsets,
            frequency,
            self._grid_spacing_at(frequency) * frequency_may_move,
            np.array(may_leave_bounds).repeat(count),
        )

    def _grid_spacing_at(self, frequency: Floats) -> Floats:
        """Return the spacing of the frequency grid at each frequency, or 0 if there is no band."""
        if self.band is None:
            return np.zeros(len(frequency))
        return grid_interval_widths_at(self.grid, frequency)

    def _drop_duplicate_cases(self, cases: WorstCaseTable) -> WorstCaseTable:
        return cases[
            non_duplicate_case_mask(cases, self._grid_spacing_at(cases.frequency), self.box.limit)
        ]

    def _locally_worst_case_indices(self, cases: WorstCaseTable) -> Ints:
        """Return the indices of the `cases` that are the worst near their own frequency.

        The band is divided by a frequency grid, and the case with the largest error in each
        interval is chosen. It is dropped if, at both ends of the interval, some tolerance corner is
        known to have a larger error. The indices come by falling error.
        """
        if self.band is None:
            return index_of_largest_error_per_label(
                self.grid.searchsorted(cases.frequency), cases.error
            )
        return locally_worst_case_indices(
            self.grid, self.envelope.error, cases.frequency, cases.error, cases.peak
        )

    def _next_seed(self) -> list[int]:
        self._draws += 1
        return [*self._seed, self._draws]

    def _make_worker_task(self, function: Callable[..., Any], *arguments: Any) -> LimitSearchTask:
        return LimitSearchTask(self._recipe, function, arguments)


def _split_into_task_slices(
    count: int, seconds_each: float, max_tasks: int = _MOST_TASKS
) -> list[slice]:
    """Split `count` items into slices, one for each task.

    The split does not depend on the number of workers, so neither do the results.
    """
    pieces = min(count, max_tasks, round(count * seconds_each / _TASK_SECONDS))
    if pieces < 2:
        return [slice(count)]
    return [slice(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]


def _concatenate_named_tuples(tuple_class: Callable[..., T], tuples: list[Any]) -> T:
    """Join named tuples of arrays, column by column."""
    return (
        tuples[0]
        if len(tuples) == 1
        else tuple_class(*map(np.concatenate, zip(*tuples, strict=True)))
    )
