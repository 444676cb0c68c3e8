"""The inner problem for one limit: the outcomes and frequencies at which its error is largest.

With the nominal values φ⁰ held, problem (11) of Bandler, Kellermann and Madsen (1985) is

    maximise f(φ, ω)   over the outcomes φ = φ⁰ + ε μ with -1 <= μ <= 1, and ω in the band.

The paper finds the peaks in ω first, and then climbs in μ at each. One climb can stop at the wrong
vertex, and the peaks move with μ, so `LimitSearch.run` takes these steps:

1. Lay a grid that resolves the nominal response, and take the worst vertex at each frequency. That
   is the envelope. Its peaks do not lie at the nominal ones.
2. Climb in μ and ω together, from the envelope's peaks, from the cases of the last iteration, and
   from inside the box.
3. Refine the active cases, which are the worst of their stretch of the band: try the worst vertex
   at their own frequency, try their neighbouring vertices, and let their offsets move inwards.
   Repeat while that finds new ones.

A thorough search has a finer grid, zooms in where the envelope is high, starts more climbs, and
scans whole outcomes, each on its own grid, since a narrow resonance moves with the outcome.

The methods are generators. They yield the tasks that they need and are sent the results, so that
the searches of all limits share each round trip to the workers.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from design.arrays import Bools, Floats, Ints, first_rows
from design.model import VertexOracle
from design.peaks.cubic import mark_maxima
from design.vertices import all_vertices
from tolerance.worstcase import tasks
from tolerance.worstcase.ascent import Starts, ascend
from tolerance.worstcase.box import Box
from tolerance.worstcase.cases import NO_KEY, Cases
from tolerance.worstcase.cells import active_in_band, best_of_each, cell_widths, places_among
from tolerance.worstcase.duplicates import first_copies
from tolerance.worstcase.flips import QUICK
from tolerance.worstcase.plan import Plan
from tolerance.worstcase.tasks import Samples, Task

T = TypeVar("T")
Work = Generator[list[Task], list[Any], T]

# Estimated work in one task: well above a round trip to a worker, and short enough to balance.
_TASK_SECONDS = 0.012
_MOST_TASKS = 512  # in one round of one limit; larger tasks are made past that
_CLIMB_EVALUATIONS = 25  # plain evaluations that a typical climb costs
_SCAN_EVALUATIONS = 10  # likewise for one frequency of a scan, with its refinement
# A measurement that sweeps each outcome looks at the whole band from each start, so it needs fewer.
# It calls the model dozens of times whatever their number, so its tasks are made longer.
_SWEEPS_THINNED, _SWEEPS_BATCHED = 4, 40
_FLIPS_TRIED, _FLIPS_KEPT = 12, 4
_SPARE_ACTIVE = 12  # cases refined beyond the n + 1 that can limit a design at once
_MOST_TIES = 100  # of those n: the time of a search would otherwise grow as n squared
_FULL_BATCH = 12  # frequencies
_ZOOMS = 2
_NO_KEY = np.array(NO_KEY)  # to repeat: np.full is slow enough to show in a small search
_QUARTERS = np.arange(1, 4) / 4
# Whole outcomes scanned by a thorough search: as many as fit the time, within these counts.
_OUTCOME_SECONDS, _FEWEST_OUTCOMES, _MOST_OUTCOMES = 0.5, 12, 96
_RESCANS = 4  # times that time, for the scans in one round of refinement


class Found(NamedTuple):
    """The cases of one limit."""

    cases: Cases
    essential: Bools  # those that outline the envelope, as opposed to the nearly active ones


class LimitSearch:
    """The search of one limit at one nominal point. `followed` are the last iteration's cases."""

    def __init__(self, box: Box, plan: Plan, followed: Cases, seed: list[int]) -> None:
        self.box, self.plan, self.followed = box, plan, followed
        self.size, self.band = len(box.nominal), box.limit.spec.domain.interval
        self.cost = box.cost
        self._sweeps = box.limit.spec.measurement.sweeps
        self.most_active = min(self.size, _MOST_TIES) + _SPARE_ACTIVE
        low, high = self.band or (0.0, 0.0)
        # The solver always sees these few frequencies. They show it the band's edges, and the
        # valleys that a long step would turn into peaks.
        self._guards = np.linspace(low, high, plan.guards + 1)
        self._seed, self._draws, self._floor = seed, 0, -np.inf

    def run(self) -> Work[Found]:
        """Find the limit's worst cases."""
        nominal_peaks = yield from self._trace_envelope()

        starts = self._first_starts(nominal_peaks)
        if self.plan.thorough and len(self.box.varied):
            starts += yield from self._thorough_starts()
        cases = self._distinct(self._least_moved_first((yield from self._climb(starts))))

        refined = 0  # the cases before this row have had their turn
        for _ in range(self.plan.rounds if len(self.box.varied) else 0):
            active = self._active(cases)[: self.most_active]
            active = active[active >= refined]
            if not len(active):
                break
            refined = len(cases)
            found = yield from self._refine(cases[active])
            cases = self._distinct(Cases.join([cases, found]))
        return Found(cases, self._essential(cases))

    def _trace_envelope(self) -> Work[Floats]:
        """Set the grid and the envelope on it, and return the frequencies of the nominal peaks."""
        [(self.grid, nominal_peaks)] = yield [self._task(tasks.survey, self.plan.cells)]
        self.plan = self.plan.for_grid(len(self.grid))
        self.envelope = yield from self._worst_vertices(self.grid)
        fits = _OUTCOME_SECONDS / (_SCAN_EVALUATIONS * self.cost * len(self.grid))
        fewest = _FEWEST_OUTCOMES if fits > 1 else _FEWEST_OUTCOMES // 4
        self._scans = int(min(max(fits, fewest), _MOST_OUTCOMES))
        self._rescans = 1 + int(_RESCANS * fits)
        # If every vertex is to be scanned whole, none can hide a peak between the samples.
        self._hidden = self.plan.thorough and 2 ** len(self.box.varied) > self._scans
        if self._hidden and self.band:
            yield from self._zoom()
        return nominal_peaks

    def _first_starts(self, nominal_peaks: Floats) -> list[Starts]:
        followed, envelope = self.followed, self.envelope
        starts = [
            self._starts(followed.offsets, followed.frequency, followed.peak, key=followed.key)
        ]
        if self.band is None:
            starts.append(self._starts(envelope.offsets, self.grid, moving=False))
        else:
            top = mark_maxima(envelope.error, envelope.slope)
            guard = places_among(self._guards, self.grid) >= 0
            starts.append(self._starts(envelope.offsets[top], self.grid[top]))
            starts.append(self._starts(envelope.offsets[guard], self.grid[guard], moving=False))
        if len(self.box.varied):
            starts.append(self._starts(np.zeros((len(nominal_peaks), self.size)), nominal_peaks))
        return starts

    def _least_moved_first(self, climbed: Cases) -> Cases:
        """Order the followed cases so that of two that met, the one that moved less is kept."""
        order, count = np.arange(len(climbed)), len(self.followed)
        order[:count] = np.abs(climbed.frequency[:count] - self.followed.frequency).argsort()
        return climbed[order]

    def _essential(self, cases: Cases) -> Bools:
        essential = np.zeros(len(cases), dtype=bool)
        essential[self._active(cases)] = True
        if self.band:
            held = np.where(cases.peak, -1, places_among(self._guards, cases.frequency))
            essential[best_of_each(held, cases.error)] = True
        return essential

    def _zoom(self) -> Work[None]:
        """Sample more finely wherever another vertex could peak above the envelope's highest."""
        for _ in range(_ZOOMS):
            frequency, _, error, slope = self.envelope
            width, steep = np.diff(frequency), np.abs(np.r_[slope[0], slope, slope[-1]])
            near = np.maximum.reduce([steep[:-3], steep[1:-2], steep[2:-1], steep[3:]])
            height = np.maximum(error[:-1], error[1:])
            cells = np.flatnonzero(height + width * near > error.max())
            cells = cells[np.argsort(-height[cells])[: 2 * self.most_active]]
            if not len(cells):
                return
            between = frequency[cells, None] + width[cells, None] * _QUARTERS
            # Where every vertex is dear, the search finds the peaks, and `_refine` checks those.
            dear = self.plan.oracle is not None and self.plan.oracle.uses_floor
            find = self._searched_vertices if dear else self._worst_vertices
            added = yield from find(between.ravel(), None)
            both = _joined(Samples, [self.envelope, added])
            self.grid, order = np.unique(both.frequency, return_index=True)
            self.envelope = Samples(*(column[order] for column in both))

    def _thorough_starts(self) -> Work[list[Starts]]:
        rng, envelope = np.random.default_rng(self._next_seed()), self.envelope
        # Offsets that the gradient pulls inwards mark a maximum on a face of the box.
        some = np.arange(0, len(self.grid), 1 + len(self.grid) // self.plan.cells)
        some = some if self.band else np.arange(len(self.grid))
        inside = self.plan.cells // _SWEEPS_THINNED if self._sweeps else self.plan.cells
        at = self.grid[some].repeat(-(-inside // len(some)))
        starts = [
            self._starts(envelope.offsets[some], self.grid[some], released=True),
            self._starts(self.box.inside(rng, len(at)), at),
        ]
        if self.band is None:
            return starts
        count = self._scans
        if not self._hidden:
            corners = self.box.vertex(all_vertices(self.box.varied.tolist(), self.size))
        else:
            winners = envelope.offsets[np.argsort(-envelope.error)]
            winners = winners[first_rows(winners)]
            drawn = self.box.vertex(self.box.inside(rng, count // 3))
            corners = np.concatenate([winners[: count // 3], drawn, -drawn])
        outcomes = np.concatenate([corners, self.box.inside(rng, count // 6)])
        return [*starts, (yield from self._scan_outcomes(outcomes))]

    def _scan_outcomes(self, outcomes: Floats) -> Work[Starts]:
        """Scan whole outcomes over the band, and return starts at their highest peaks."""
        each = _SCAN_EVALUATIONS * self.cost * len(self.grid)
        parts = yield [
            self._task(tasks.outcome_peaks, outcomes[rows], self.grid)
            for rows in _chunks(len(outcomes), each)
        ]
        offsets, frequency, error, width = (np.concatenate(c) for c in zip(*parts, strict=True))
        best = best_of_each(self.grid.searchsorted(frequency), error)[: self.most_active]
        starts = self._starts(offsets[best], frequency[best])
        return starts._replace(width=width[best])

    def _refine(self, active: Cases) -> Work[Cases]:
        offsets, frequency = active.offsets, active.frequency
        parts = yield [
            self._task(
                tasks.neighbours,
                *(offsets[rows], frequency[rows], active.gradient[rows]),
                *(_FLIPS_TRIED, _FLIPS_KEPT),
            )
            for rows in _chunks(len(active), _FLIPS_TRIED * self.cost)
        ]
        flips = np.concatenate(parts)
        kept = flips.shape[1]
        inward = (offsets * active.gradient < 0).any(axis=1)
        starts = [
            self._starts(
                flips.reshape(-1, self.size), frequency.repeat(kept), active.peak.repeat(kept)
            ),
            self._starts(offsets[inward], frequency[inward], released=True),
        ]
        if active.peak.any():
            worst = yield from self._worst_vertices(frequency[active.peak], active)
            starts.append(self._starts(worst.offsets, worst.frequency))
            if self._hidden:
                # On a narrow peak, the gradient points at the vertex whose own peak is higher.
                pointed = self.box.vertex(active.gradient[active.peak])
                new = (pointed != offsets[active.peak]).any(axis=1)
                if new.any():
                    starts.append((yield from self._scan_outcomes(pointed[new][: self._rescans])))
        return (yield from self._climb(starts))

    def _worst_vertices(self, frequencies: Floats, known: Cases | None = None) -> Work[Samples]:
        oracle = self.plan.oracle
        if oracle is None:
            return (yield from self._searched_vertices(frequencies, known))
        if not oracle.uses_floor:
            return (yield from self._exact_vertices(oracle, frequencies, None))
        found = yield from self._searched_vertices(frequencies, known, quickly=True)
        # It is enough to show that no vertex is worse than the worst that has been found anywhere.
        self._floor = max(self._floor, found.error.max(initial=-np.inf))
        exact = yield from self._exact_vertices(oracle, frequencies, self._floor)
        return tasks.worst_of([found, exact])

    def _searched_vertices(
        self, frequencies: Floats, known: Cases | None, quickly: bool = False
    ) -> Work[Samples]:
        known = self.followed if known is None else known
        plan = self.plan._replace(effort=QUICK) if quickly else self.plan
        effort = plan.effort_for(self.box, len(frequencies), frequencies is self.grid)
        hints = known.frequency, known.offsets
        each = self.cost * effort.cost(len(self.box.varied))
        if effort != plan.effort:  # a large circuit, which is solved best in full batches
            each = _TASK_SECONDS / _FULL_BATCH
        parts = yield [
            self._task(tasks.searched_vertices, frequencies[rows], hints, effort, self._next_seed())
            for rows in _chunks(len(frequencies), each)
        ]
        return _joined(Samples, parts)

    def _exact_vertices(
        self, oracle: VertexOracle, frequencies: Floats, floor: float | None
    ) -> Work[Samples]:
        chunks, pieces = _chunks(len(frequencies), oracle.cost), range(oracle.slices)
        groups = _chunks(oracle.slices, oracle.cost / oracle.slices, _MOST_TASKS // len(chunks))
        parts = yield [
            self._task(tasks.exact_vertices, frequencies[rows], pieces[some], self.plan.sure, floor)
            for rows in chunks
            for some in groups
        ]
        step = len(groups)
        return _joined(
            Samples, [tasks.worst_of(parts[i : i + step]) for i in range(0, len(parts), step)]
        )

    def _climb(self, parts: list[Starts]) -> Work[Cases]:
        starts = _joined(Starts, parts)
        each = _CLIMB_EVALUATIONS * self.cost / (_SWEEPS_BATCHED if self._sweeps else 1)
        climbed = yield [
            self._task(ascend, Starts._make(column[rows] for column in starts), self.plan.steps)
            for rows in _chunks(len(starts.key), each)
        ]
        return Cases.join(climbed)

    def _starts(
        self,
        offsets: Floats,
        frequency: Floats,
        moving: Bools | bool = True,
        released: bool = False,
        key: Ints | None = None,
    ) -> Starts:
        count = len(frequency)
        return Starts(
            _NO_KEY.repeat(count) if key is None else key,
            offsets,
            frequency,
            self._widths(frequency) * moving,
            np.array(released).repeat(count),
        )

    def _widths(self, frequency: Floats) -> Floats:
        """Return the width of the grid's cell at each frequency, or 0 at fixed frequencies."""
        if self.band is None:
            return np.zeros(len(frequency))
        return cell_widths(self.grid, frequency)

    def _distinct(self, cases: Cases) -> Cases:
        return cases[first_copies(cases, self._widths(cases.frequency), self.box.limit)]

    def _active(self, cases: Cases) -> Ints:
        """Return the worst case of each cell that reaches the envelope there, worst first."""
        if self.band is None:
            return best_of_each(self.grid.searchsorted(cases.frequency), cases.error)
        return active_in_band(
            self.grid, self.envelope.error, cases.frequency, cases.error, cases.peak
        )

    def _next_seed(self) -> list[int]:
        self._draws += 1
        return [*self._seed, self._draws]

    def _task(self, function: Callable[..., Any], *arguments: Any) -> Task:
        return Task(self.box.index, self.box.nominal, self.box.tolerances, function, arguments)


def _chunks(count: int, seconds_each: float, most: int = _MOST_TASKS) -> list[slice]:
    """Cut `count` items into even runs. These do not depend on the workers, so results do not."""
    pieces = min(count, most, round(count * seconds_each / _TASK_SECONDS))
    if pieces < 2:
        return [slice(count)]
    return [slice(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]


def _joined(kind: Callable[..., T], parts: list[Any]) -> T:
    return parts[0] if len(parts) == 1 else kind(*map(np.concatenate, zip(*parts, strict=True)))
