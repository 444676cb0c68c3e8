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

from design.arrays import Bools, Floats, Ints, first_rows
from design.model import VertexOracle
from design.peaks.cubic import mark_maxima
from design.vertices import all_vertices
from tolerance.worstcase import tasks
from tolerance.worstcase.ascent import AscentStarts, ascend
from tolerance.worstcase.board_climb import separate_frequencies, starting_boards
from tolerance.worstcase.box import Box
from tolerance.worstcase.cases import NO_KEY, Cases
from tolerance.worstcase.cells import active_in_band, cell_widths, places_among, worst_row_per_group
from tolerance.worstcase.duplicates import mark_distinct_cases
from tolerance.worstcase.flips import QUICK
from tolerance.worstcase.plan import LimitPlan
from tolerance.worstcase.tasks import BoxRecipe, BoxTask, VertexSamples

T = TypeVar("T")
# A step of a search. It yields batches of tasks, is sent their results, and returns a T.
SearchStep = Generator[list[BoxTask], list[Any], T]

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


class LimitCases(NamedTuple):
    """The worst cases of one limit."""

    cases: Cases
    essential: Bools  # those that outline the envelope, as opposed to the nearly active ones


class LimitSearch:
    """The search for one limit's worst outcomes and frequencies, at one nominal design.

    `followed` holds the worst cases of the previous iteration, which serve as starting points.
    """

    def __init__(self, box: Box, plan: LimitPlan, followed: Cases, seed: list[int]) -> None:
        self.box = box
        self.plan = plan
        self.followed = followed
        self.size = len(box.nominal)
        self.band = box.limit.spec.domain.interval
        self.cost = box.cost
        self._sweeps = box.limit.spec.measurement.sweeps
        self.most_active = min(self.size, _MOST_TIES) + _SPARE_ACTIVE
        low, high = self.band or (0.0, 0.0)
        # The solver always sees these few frequencies. They show it the band's edges, and the
        # valleys that a long step would turn into peaks.
        self._guards = np.linspace(low, high, plan.guards + 1)
        self._recipe = BoxRecipe(box.index, box.nominal, box.tolerances)
        self._seed = seed
        self._draws = 0
        self._floor = -np.inf  # the largest error that a search of vertices has found so far

    def run(self) -> SearchStep[LimitCases]:
        """Find the limit's worst cases."""
        nominal_peaks = yield from self._trace_envelope()

        starts = self._first_starts(nominal_peaks)
        if self.plan.thorough and len(self.box.varied):
            starts += yield from self._thorough_starts()
        cases = self._without_repeats(self._least_moved_first((yield from self._climb(starts))))
        if self.plan.thorough and len(self.box.condition_ranges.parameters):
            cases = yield from self._search_conditions(cases)

        refined = 0  # the cases before this row have had their turn
        for _ in range(self.plan.rounds if len(self.box.varied) else 0):
            active = self._active_rows(cases)[: self.most_active]
            active = active[active >= refined]
            if not len(active):
                break
            refined = len(cases)
            new = yield from self._refine(cases[active])
            cases = self._without_repeats(Cases.join([cases, new]))
        return LimitCases(cases, self._mark_essential(cases))

    def _trace_envelope(self) -> SearchStep[Floats]:
        """Choose the frequency grid, and find the worst vertex at each of its frequencies.

        Return the frequencies at which the nominal design's error peaks.
        """
        [(self.grid, nominal_peaks)] = yield [self._task(tasks.resolving_grid, self.plan.cells)]
        if self.plan.first_only:
            self.grid = nominal_peaks = self.grid[:1]
        self.plan = self.plan.for_grid(len(self.grid))
        self.envelope = yield from self._worst_vertices(self.grid)
        fits = _OUTCOME_SECONDS / (_SCAN_EVALUATIONS * self.cost * len(self.grid))
        fewest = _FEWEST_OUTCOMES if fits > 1 else _FEWEST_OUTCOMES // 4
        self._scans = int(min(max(fits, fewest), _MOST_OUTCOMES))
        self._rescans = 1 + int(_RESCANS * fits)
        # If every vertex is to be scanned whole, none can hide a peak between the samples.
        self._peaks_may_hide = self.plan.thorough and 2 ** len(self.box.varied) > self._scans
        if self._peaks_may_hide and self.band:
            yield from self._refine_frequency_grid()
        return nominal_peaks

    def _first_starts(self, nominal_peaks: Floats) -> list[AscentStarts]:
        """Return the starting points for local ascent that quick and thorough searches both use.

        They are the previous iteration's cases, the worst vertices on the frequency grid, and the
        peaks of the nominal design.
        """
        followed = self.followed
        envelope = self.envelope
        starts = [
            self._make_starts(followed.offsets, followed.frequency, followed.peak, key=followed.key)
        ]
        if self.band is None:
            starts.append(self._make_starts(envelope.offsets, self.grid, moving=False))
        else:
            top = mark_maxima(envelope.error, envelope.slope)
            guard = places_among(self._guards, self.grid) >= 0
            starts.append(self._make_starts(envelope.offsets[top], self.grid[top]))
            starts.append(
                self._make_starts(envelope.offsets[guard], self.grid[guard], moving=False)
            )
        if len(self.box.varied):
            starts.append(
                self._make_starts(np.zeros((len(nominal_peaks), self.size)), nominal_peaks)
            )
        return starts

    def _least_moved_first(self, climbed: Cases) -> Cases:
        """Sort the previous iteration's cases by how far their frequency has moved.

        If two cases have reached the same peak, the one that moved less then survives the removal
        of duplicates.
        """
        order = np.arange(len(climbed))
        count = len(self.followed)
        order[:count] = np.abs(climbed.frequency[:count] - self.followed.frequency).argsort()
        return climbed[order]

    def _mark_essential(self, cases: Cases) -> Bools:
        """Return a mask of the cases that the optimiser must always be given.

        They are the local worst cases, and the worst case at each of a few fixed frequencies across
        the band.
        """
        essential = np.zeros(len(cases), dtype=bool)
        essential[self._active_rows(cases)] = True
        if self.band:
            held = np.where(cases.peak, -1, places_among(self._guards, cases.frequency))
            essential[worst_row_per_group(held, cases.error)] = True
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
            # If the oracle is slow, a search finds the peaks, and `_refine` asks it about those.
            slow = self.plan.oracle is not None and self.plan.oracle.uses_floor
            find = self._searched_vertices if slow else self._worst_vertices
            added = yield from find(between.ravel(), None)
            both = _concatenate(VertexSamples, [self.envelope, added])
            self.grid, order = np.unique(both.frequency, return_index=True)
            self.envelope = VertexSamples(*(column[order] for column in both))

    def _thorough_starts(self) -> SearchStep[list[AscentStarts]]:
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
            self._make_starts(envelope.offsets[some], self.grid[some], released=True),
            self._make_starts(self.box.random_offsets(rng, len(at)), at),
        ]
        if self.band is None:
            return starts
        count = self._scans
        if not self._peaks_may_hide:
            corners = self.box.vertex(all_vertices(self.box.varied.tolist(), self.size))
        else:
            winners = envelope.offsets[np.argsort(-envelope.error)]
            winners = winners[first_rows(winners)]
            drawn = self.box.vertex(self.box.random_offsets(rng, count // 3))
            corners = np.concatenate([winners[: count // 3], drawn, -drawn])
        outcomes = np.concatenate([corners, self.box.random_offsets(rng, count // 6)])
        return [*starts, (yield from self._scan_outcomes(outcomes))]

    def _scan_outcomes(self, outcomes: Floats) -> SearchStep[AscentStarts]:
        """Sweep each outcome over the whole band, and return ascent starts at the highest peaks."""
        each = _SCAN_EVALUATIONS * self.cost * len(self.grid)
        parts = yield [
            self._task(tasks.outcome_peaks, outcomes[rows], self.grid)
            for rows in _chunks(len(outcomes), each)
        ]
        offsets, frequency, error, width = (np.concatenate(c) for c in zip(*parts, strict=True))
        best = worst_row_per_group(self.grid.searchsorted(frequency), error)[: self.most_active]
        starts = self._make_starts(offsets[best], frequency[best])
        return starts._replace(width=width[best])

    def _search_conditions(self, cases: Cases) -> SearchStep[Cases]:
        """Sweep the operating conditions of the worst outcomes, and add any worse cases found."""
        if cases.worst == np.inf:
            return cases
        boards = []
        frequencies = []
        bars = []  # the error that each climb has to exceed
        for frequency in separate_frequencies(self.box.limit):
            rivals = cases if np.isnan(frequency) else cases[cases.frequency == frequency]
            for board in starting_boards(self.box, rivals.offsets[rivals.error.argmax()]):
                boards.append(board)
                frequencies.append(frequency)
                bars.append(rivals.worst + _SAME_ERROR * (abs(rivals.worst) + self.box.limit.size))
        [ends] = yield [
            self._task(tasks.worst_conditions, np.array(boards), np.array(frequencies), self.grid)
        ]
        worse = ends.error > bars
        if not worse.any():
            return cases
        new = yield from self._climb(
            [self._make_starts(ends.offsets[worse], ends.frequency[worse])]
        )
        return self._without_repeats(Cases.join([cases, new]))

    def _refine(self, active: Cases) -> SearchStep[Cases]:
        """Look for worse cases near the `active` ones, and return the cases reached.

        Local ascents start from the vertices next to each case, and from the worst vertex at each
        case's frequency.
        """
        offsets = active.offsets
        frequency = active.frequency
        parts = yield [
            self._task(
                tasks.worst_neighbours,
                offsets[rows],
                frequency[rows],
                active.gradient[rows],
                _FLIPS_TRIED,
                _FLIPS_KEPT,
            )
            for rows in _chunks(len(active), _FLIPS_TRIED * self.cost)
        ]
        flips = np.concatenate(parts)
        kept = flips.shape[1]
        inward = (offsets * active.gradient < 0).any(axis=1)
        starts = [
            self._make_starts(
                flips.reshape(-1, self.size), frequency.repeat(kept), active.peak.repeat(kept)
            ),
            self._make_starts(offsets[inward], frequency[inward], released=True),
        ]
        if active.peak.any():
            worst = yield from self._worst_vertices(frequency[active.peak], active)
            starts.append(self._make_starts(worst.offsets, worst.frequency))
            if self._peaks_may_hide:
                # On a narrow peak, the gradient points at the vertex whose own peak is higher.
                vertices = self.box.vertex(active.gradient[active.peak])
                new = vertices[(vertices != offsets[active.peak]).any(axis=1)]
                if len(new):
                    starts.append((yield from self._scan_outcomes(new[: self._rescans])))
        return (yield from self._climb(starts))

    def _worst_vertices(
        self, frequencies: Floats, known: Cases | None = None
    ) -> SearchStep[VertexSamples]:
        """Find the worst vertex at each frequency, by the plan's exact method if it has one."""
        oracle = self.plan.oracle
        if oracle is None:
            return (yield from self._searched_vertices(frequencies, known))
        if not oracle.uses_floor:
            return (yield from self._exact_vertices(oracle, frequencies, None))
        searched = yield from self._searched_vertices(frequencies, known, quickly=True)
        # It is enough to show that no vertex is worse than the worst that has been found anywhere.
        self._floor = max(self._floor, searched.error.max(initial=-np.inf))
        exact = yield from self._exact_vertices(oracle, frequencies, self._floor)
        return tasks.worst_of([searched, exact])

    def _searched_vertices(
        self, frequencies: Floats, known: Cases | None, quickly: bool = False
    ) -> SearchStep[VertexSamples]:
        known = self.followed if known is None else known
        plan = self.plan._replace(effort=QUICK) if quickly else self.plan
        effort = plan.effort_for(self.box, len(frequencies), frequencies is self.grid)
        hints = known.frequency, known.offsets
        each = self.cost * effort.cost(len(self.box.varied))
        if effort != plan.effort:  # the circuit is large
            each = _TASK_SECONDS / _FULL_BATCH
        parts = yield [
            self._task(tasks.searched_vertices, frequencies[rows], hints, effort, self._next_seed())
            for rows in _chunks(len(frequencies), each)
        ]
        return _concatenate(VertexSamples, parts)

    def _exact_vertices(
        self, oracle: VertexOracle, frequencies: Floats, floor: float | None
    ) -> SearchStep[VertexSamples]:
        chunks = _chunks(len(frequencies), oracle.cost)
        pieces = range(oracle.slices)
        groups = _chunks(oracle.slices, oracle.cost / oracle.slices, _MOST_TASKS // len(chunks))
        parts = yield [
            self._task(tasks.exact_vertices, frequencies[rows], pieces[some], self.plan.sure, floor)
            for rows in chunks
            for some in groups
        ]
        step = len(groups)
        return _concatenate(
            VertexSamples, [tasks.worst_of(parts[i : i + step]) for i in range(0, len(parts), step)]
        )

    def _climb(self, parts: list[AscentStarts]) -> SearchStep[Cases]:
        starts = _concatenate(AscentStarts, parts)
        each = _CLIMB_EVALUATIONS * self.cost / (_SWEEPS_BATCHED if self._sweeps else 1)
        climbed = yield [
            self._task(
                ascend, AscentStarts._make(column[rows] for column in starts), self.plan.steps
            )
            for rows in _chunks(len(starts.key), each)
        ]
        return Cases.join(climbed)

    def _make_starts(
        self,
        offsets: Floats,
        frequency: Floats,
        moving: Bools | bool = True,
        released: bool = False,
        key: Ints | None = None,
    ) -> AscentStarts:
        """Build the starting points for `ascend` from offsets and frequencies.

        `moving` lets the frequency change. `released` lets parameters leave the ends of their
        tolerances.
        """
        count = len(frequency)
        return AscentStarts(
            _NO_KEY.repeat(count) if key is None else key,
            offsets,
            frequency,
            self._grid_spacing_at(frequency) * moving,
            np.array(released).repeat(count),
        )

    def _grid_spacing_at(self, frequency: Floats) -> Floats:
        """Return the spacing of the frequency grid at each frequency, or 0 if there is no band."""
        if self.band is None:
            return np.zeros(len(frequency))
        return cell_widths(self.grid, frequency)

    def _without_repeats(self, cases: Cases) -> Cases:
        return cases[
            mark_distinct_cases(cases, self._grid_spacing_at(cases.frequency), self.box.limit)
        ]

    def _active_rows(self, cases: Cases) -> Ints:
        """Return the indices of the cases that are local worst cases in frequency, worst first.

        Each interval of the frequency grid contributes its worst case, unless that is below the
        worst vertex's error at both ends of the interval.
        """
        if self.band is None:
            return worst_row_per_group(self.grid.searchsorted(cases.frequency), cases.error)
        return active_in_band(
            self.grid, self.envelope.error, cases.frequency, cases.error, cases.peak
        )

    def _next_seed(self) -> list[int]:
        self._draws += 1
        return [*self._seed, self._draws]

    def _task(self, function: Callable[..., Any], *arguments: Any) -> BoxTask:
        return BoxTask(self._recipe, function, arguments)


def _chunks(count: int, seconds_each: float, most: int = _MOST_TASKS) -> list[slice]:
    """Split `count` items into slices, one for each task.

    The split does not depend on the number of workers, so neither do the results.
    """
    pieces = min(count, most, round(count * seconds_each / _TASK_SECONDS))
    if pieces < 2:
        return [slice(count)]
    return [slice(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]


def _concatenate(kind: Callable[..., T], parts: list[Any]) -> T:
    """Join named tuples of arrays, column by column."""
    return parts[0] if len(parts) == 1 else kind(*map(np.concatenate, zip(*parts, strict=True)))
