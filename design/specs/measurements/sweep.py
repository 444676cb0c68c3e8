"""A response of several outcomes over a band, sampled so that its extremes and crossings are known.

The samples come from the scan of `design.peaks.cubic`, so no resonance hides between them. Once the
maxima and minima are among them, the curve is monotonic in each cell. A cell whose ends lie on both
sides of a level then holds exactly one crossing, and no other cell holds any.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.compiled import plain
from design.differences import wrap_around
from design.model import Capabilities, Model, PoleEvidence, Response, Values
from design.peaks.cubic import Scan, find_peaks, scan
from design.peaks.groups import highest_rows
from design.specs.domains import Band

_CELLS = 16  # of the first grid of a cheap model, which the scan refines
_COSTLY_CELLS = 400  # likewise, where the model cannot show its poles
_STEP = 1e-6  # of the differences that give a costly model its slopes, as a share of the frequency
_MOST_STEPS = 60  # towards a crossing: with bisection as the safeguard, enough to reach rounding
_PRECISION = 1e-7  # of a cell: Newton's next step would be rounding


@dataclass(frozen=True)
class ResponseCurves:
    """One response of a model within a band, with its slope by frequency."""

    model: Model = field(compare=False)
    response: Response
    band: tuple[float, float]

    @property
    def name(self) -> str:
        return self.response.label

    @property
    def period(self) -> float:
        return self.response.period

    @cached_property
    def _capabilities(self) -> Capabilities:
        return self.model.member_for(self.response).capabilities

    def grid(self) -> Floats:
        """Return the initial frequency grid over the band, which adaptive sampling refines."""
        capabilities = self._capabilities
        kinks = self.model.tables().values()
        count = capabilities.samples or 1 + (_COSTLY_CELLS if capabilities.costly else _CELLS)
        return Band(*self.band).grid(count, np.concatenate([np.empty(0), *kinks]))

    def with_poles(self, points: Floats, frequencies: Floats) -> tuple[Values, PoleEvidence | None]:
        if self._capabilities.costly:
            return self.with_slopes(points, frequencies), None
        return self.model.with_poles(self.response, points, frequencies)

    def with_slopes(self, points: Floats, frequencies: Floats) -> Values:
        if not self._capabilities.costly:
            return self.model.evaluate(self.response, points, frequencies, "frequency")
        at = np.broadcast_to(frequencies, (len(points), frequencies.shape[-1]))
        step = _STEP * np.where(at > 0, at, self.band[1])
        below, above = (np.clip(at + side, *self.band) for side in (-step, step))
        value, before, after = np.hsplit(
            self._evaluate_grouped(points, np.hstack([at, below, above])), 3
        )
        return Values(value, wrap_around(after - before, self.period) / (above - below))

    def _evaluate_grouped(self, points: Floats, frequencies: Floats) -> Floats:
        """Evaluate the response, merging rows with equal parameters into one simulator call."""
        distinct, owner = np.unique(points, axis=0, return_inverse=True)
        order = np.argsort(owner, kind="stable")
        place = np.empty(len(points), np.int64)
        place[order] = np.arange(len(points)) - np.searchsorted(owner[order], owner[order])
        at = np.full((len(distinct), place.max() + 1, frequencies.shape[1]), self.band[1])
        at[owner, place] = frequencies
        values = self.model.evaluate(self.response, distinct, at.reshape(len(distinct), -1)).value
        return values.reshape(at.shape)[owner, place]


@dataclass(frozen=True)
class _NegatedCurves:
    """A response multiplied by -1, so that a search for maxima finds the response's minima."""

    curves: ResponseCurves

    def with_slopes(self, points: Floats, frequencies: Floats) -> Values:
        value, slope, _ = self.curves.with_slopes(points, frequencies)
        return Values(-value, -np.asarray(slope))


@dataclass(frozen=True)
class Sweep:
    """The samples of one response over a frequency band, for several parameter vectors.

    `outcome` gives, for each sample, the index of its parameter vector. The samples are ordered by
    that index and then by frequency. A sweep made by `rough` has no slopes. It finds crossings by
    interpolation alone, and never evaluates the model again.
    """

    curves: ResponseCurves
    points: Floats  # (P, n)
    outcome: Ints
    frequency: Floats
    value: Floats
    slope: Floats | None = None  # None if rough

    @staticmethod
    def of(curves: ResponseCurves, points: Floats) -> Sweep:
        """Sweep the response adaptively for each row of `points`. A phase is unwrapped."""
        samples = scan(curves, points, curves.grid(), curves.period)
        return Sweep(curves, points, *samples)._unwrap()

    @staticmethod
    def rough(curves: ResponseCurves, points: Floats, grid: Floats) -> Sweep:
        """Sweep the response for each row of `points` on the fixed `grid`, without refining."""
        value = curves.model.evaluate(curves.response, points, grid).value.ravel()
        outcome = np.arange(len(points)).repeat(len(grid))
        frequency = np.tile(grid, len(points))
        return Sweep(curves, points, outcome, frequency, value)._unwrap()

    @cached_property
    def first(self) -> Ints:
        """For each swept curve, the index of its first sample."""
        return np.searchsorted(self.outcome, np.arange(len(self.points)))

    def with_extremes(self) -> Sweep:
        """Return the sweep with every maximum and minimum among its samples."""
        if self.slope is None:
            return self
        raw = wrap_around(self.value, self.curves.period)  # as the model gives it
        extremes = []
        for sign, curves in ((1, self.curves), (-1, _NegatedCurves(self.curves))):
            samples = Scan(self.outcome, self.frequency, sign * raw, sign * self.slope)
            outcome, frequency, value, _ = find_peaks(curves, self.points, samples)
            extremes.append((outcome, frequency, sign * value, np.zeros(len(value))))
        scanned = self.outcome, self.frequency, raw, self.slope
        columns = [np.concatenate(column) for column in zip(scanned, *extremes, strict=True)]
        order = np.lexsort((columns[1], columns[0]))
        return Sweep(self.curves, self.points, *(column[order] for column in columns))._unwrap()

    def best(self, score: Floats, outcome: Ints | None = None) -> Ints:
        """Return, for each swept curve, the index of its highest `score`, or -1 if it has none.

        By default there is one score for each sample. Otherwise `outcome` says which curve each
        score belongs to. A NaN counts as the highest.
        """
        outcome = self.outcome if outcome is None else outcome
        return highest_rows(np.ascontiguousarray(outcome), plain(score), len(self.points))

    def sign_change_intervals(self, side: Bools | Floats) -> Ints:
        """Return each index i at which `side` differs between samples i and i + 1 of one curve.

        `side` has one entry per sample, such as whether the response is above some level.
        """
        return np.flatnonzero((side[:-1] != side[1:]) & (self.outcome[:-1] == self.outcome[1:]))

    @np.errstate(all="ignore")
    def crossings(self, cells: Ints, levels: Floats) -> tuple[Floats, Floats]:
        """Locate where the response equals `levels[k]` between sample `cells[k]` and the next.

        Returns the frequencies, and the response's slopes there.
        """
        low, high = self.frequency[cells], self.frequency[cells + 1]
        width = high - low
        rise = self.value[cells + 1] - self.value[cells]
        at = low + width * (levels - self.value[cells]) / rise
        slope = rise / width
        # Newton's method refines the crossings that are still moving, with bisection as safeguard.
        moving = np.flatnonzero(np.isfinite(at)) if self.slope is not None else cells[:0]
        for _ in range(_MOST_STEPS):
            if not len(moving):
                break
            here = at[moving]
            points = self.points[self.outcome[cells[moving]]]
            value, by_frequency, _ = self.curves.with_slopes(points, here[:, None])
            miss = wrap_around(value[:, 0] - levels[moving], self.curves.period)
            past = miss * rise[moving] > 0
            slope[moving] = np.asarray(by_frequency)[:, 0]
            low[moving], high[moving] = np.where(past, (low[moving], here), (here, high[moving]))
            newton = here - miss / slope[moving]
            inside = (newton >= low[moving]) & (newton <= high[moving])
            at[moving] = np.where(inside, newton, (low[moving] + high[moving]) / 2)
            moving = moving[np.abs(at[moving] - here) > _PRECISION * width[moving]]
        return at, slope

    def interpolate(self, outcome: Ints, frequency: Floats) -> Floats:
        """Return the value of curve `outcome[k]` at `frequency[k]`, by linear interpolation."""
        # Each outcome gets a stretch of one long axis, on which the band takes up half.
        low, high = self.frequency[0], self.frequency[-1]

        def place(which: Ints, at: Floats) -> Floats:
            return 2 * which + (at - low) / (high - low)

        return np.interp(place(outcome, frequency), place(self.outcome, self.frequency), self.value)

    def _unwrap(self) -> Sweep:
        """Return the sweep with the jumps of a wrapped phase taken out."""
        period = self.curves.period
        if not period:
            return self
        jumps = np.nan_to_num(np.diff(self.value, prepend=0))
        turns = np.cumsum(np.round(jumps / period))
        return replace(self, value=self.value - period * (turns - turns[self.first][self.outcome]))
