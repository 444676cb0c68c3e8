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
from design.compiled import as_contiguous_floats
from design.differences import wrap_to_half_period
from design.model import Capabilities, Model, ResonanceIndicators, Response, ValuesAndDerivatives
from design.peaks.cubic import CurveSamples, find_peaks, sample_curves_adaptively
from design.peaks.groups import argmax_per_group
from design.specs.domains import Band

_CELLS = 16  # of the first grid of a cheap model, which the scan refines
_COSTLY_CELLS = 400  # likewise, where the model cannot show its poles
_STEP = 1e-6  # of the differences that give a costly model its slopes, as a share of the frequency
_MOST_STEPS = 60  # towards a crossing: with bisection as the safeguard, enough to reach rounding
_PRECISION = 1e-7  # of a cell: Newton's next step would be rounding


@dataclass(frozen=True)
class ResponseOverBand:
    """One response of a model within a band, with its slope by frequency."""

    model: Model = field(compare=False)
    response: Response
    band: tuple[float, float]

    @property
    def name(self) -> str:
        return self.response.label

    @property
    def wrap_period(self) -> float:
        return self.response.wrap_period

    @cached_property
    def _model_capabilities(self) -> Capabilities:
        return self.model.bench_model_for_response(self.response).capabilities

    def initial_frequency_grid(self) -> Floats:
        """Return the initial frequency grid over the band, which adaptive sampling refines."""
        capabilities = self._model_capabilities
        kinks = self.model.measured_data_frequencies().values()
        count = capabilities.samples or 1 + (_COSTLY_CELLS if capabilities.costly else _CELLS)
        return Band(*self.band).sample_frequencies(count, np.concatenate([np.empty(0), *kinks]))

    def values_and_resonance_indicators(
        self, points: Floats, frequencies: Floats
    ) -> tuple[ValuesAndDerivatives, ResonanceIndicators | None]:
        if self._model_capabilities.costly:
            return self.evaluate_with_slopes(points, frequencies), None
        return self.model.values_and_resonance_indicators(self.response, points, frequencies)

    def evaluate_with_slopes(self, points: Floats, frequencies: Floats) -> ValuesAndDerivatives:
        if not self._model_capabilities.costly:
            return self.model.evaluate(self.response, points, frequencies, "frequency")
        at = np.broadcast_to(frequencies, (len(points), frequencies.shape[-1]))
        step = _STEP * np.where(at > 0, at, self.band[1])
        below, above = (np.clip(at + side, *self.band) for side in (-step, step))
        value, before, after = np.hsplit(
            self._evaluate_merging_equal_points(points, np.hstack([at, below, above])), 3
        )
        return ValuesAndDerivatives(
            value, wrap_to_half_period(after - before, self.wrap_period) / (above - below)
        )

    def _evaluate_merging_equal_points(self, points: Floats, frequencies: Floats) -> Floats:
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

    curves: ResponseOverBand

    def evaluate_with_slopes(self, points: Floats, frequencies: Floats) -> ValuesAndDerivatives:
        value, slope, _ = self.curves.evaluate_with_slopes(points, frequencies)
        return ValuesAndDerivatives(-value, -np.asarray(slope))


@dataclass(frozen=True)
class Sweep:
    """The samples of one response over a frequency band, for several parameter vectors.

    `outcome` gives, for each sample, the index of its parameter vector. The samples are ordered by
    that index and then by frequency. A sweep made by `sample_on_fixed_grid` has no slopes. It finds
    crossings by interpolation alone, and never evaluates the model again.
    """

    curves: ResponseOverBand
    points: Floats  # (P, n)
    outcome: Ints
    frequency: Floats
    value: Floats
    slope: Floats | None = None  # None if rough

    @staticmethod
    def sample_adaptively(curves: ResponseOverBand, points: Floats) -> Sweep:
        """Sweep the response adaptively for each row of `points`. A phase is unwrapped."""
        samples = sample_curves_adaptively(
            curves, points, curves.initial_frequency_grid(), curves.wrap_period
        )
        return Sweep(curves, points, *samples)._with_phase_unwrapped()

    @staticmethod
    def sample_on_fixed_grid(curves: ResponseOverBand, points: Floats, grid: Floats) -> Sweep:
        """Sweep the response for each row of `points` on the fixed `grid`, without refining."""
        value = curves.model.evaluate(curves.response, points, grid).value.ravel()
        outcome = np.arange(len(points)).repeat(len(grid))
        frequency = np.tile(grid, len(points))
        return Sweep(curves, points, outcome, frequency, value)._with_phase_unwrapped()

    @cached_property
    def first_sample_indices(self) -> Ints:
        """For each swept curve, the index of its first sample."""
        return np.searchsorted(self.outcome, np.arange(len(self.points)))

    def with_peaks_and_dips_sampled(self) -> Sweep:
        """Return the sweep with every maximum and minimum among its samples."""
        if self.slope is None:
            return self
        raw = wrap_to_half_period(self.value, self.curves.wrap_period)  # as the model gives it
        extremes = []
        for sign, curves in ((1, self.curves), (-1, _NegatedCurves(self.curves))):
            samples = CurveSamples(self.outcome, self.frequency, sign * raw, sign * self.slope)
            outcome, frequency, value, _ = find_peaks(curves, self.points, samples)
            extremes.append((outcome, frequency, sign * value, np.zeros(len(value))))
        scanned = self.outcome, self.frequency, raw, self.slope
        columns = [np.concatenate(column) for column in zip(scanned, *extremes, strict=True)]
        order = np.lexsort((columns[1], columns[0]))
        return Sweep(
            self.curves, self.points, *(column[order] for column in columns)
        )._with_phase_unwrapped()

    def argmax_per_curve(self, score: Floats, curve_indices: Ints | None = None) -> Ints:
        """Return, for each swept curve, the index of its highest `score`, or -1 if it has none.

        By default there is one score for each sample. Otherwise `curve_indices` says which curve
        each score belongs to. A NaN counts as the highest.
        """
        curve_indices = self.outcome if curve_indices is None else curve_indices
        return argmax_per_group(
            np.ascontiguousarray(curve_indices), as_contiguous_floats(score), len(self.points)
        )

    def sign_change_intervals(self, is_above: Bools | Floats) -> Ints:
        """Return each index i at which `is_above` differs between samples i and i + 1 of one curve.

        `is_above` has one entry per sample, such as whether the response is above some level.
        """
        return np.flatnonzero(
            (is_above[:-1] != is_above[1:]) & (self.outcome[:-1] == self.outcome[1:])
        )

    @np.errstate(all="ignore")
    def locate_level_crossings(
        self, interval_indices: Ints, levels: Floats
    ) -> tuple[Floats, Floats]:
        """Locate where the response equals `levels[k]`, for each k.

        The crossing lies between sample `interval_indices[k]` and the next. Returns the
        frequencies, and the response's slopes there.
        """
        low, high = self.frequency[interval_indices], self.frequency[interval_indices + 1]
        width = high - low
        rise = self.value[interval_indices + 1] - self.value[interval_indices]
        at = low + width * (levels - self.value[interval_indices]) / rise
        slope = rise / width
        # Newton's method refines the crossings that are still moving, with bisection as safeguard.
        moving = np.flatnonzero(np.isfinite(at)) if self.slope is not None else interval_indices[:0]
        for _ in range(_MOST_STEPS):
            if not len(moving):
                break
            here = at[moving]
            points = self.points[self.outcome[interval_indices[moving]]]
            value, by_frequency, _ = self.curves.evaluate_with_slopes(points, here[:, None])
            miss = wrap_to_half_period(value[:, 0] - levels[moving], self.curves.wrap_period)
            past = miss * rise[moving] > 0
            slope[moving] = np.asarray(by_frequency)[:, 0]
            low[moving], high[moving] = np.where(past, (low[moving], here), (here, high[moving]))
            newton = here - miss / slope[moving]
            inside = (newton >= low[moving]) & (newton <= high[moving])
            at[moving] = np.where(inside, newton, (low[moving] + high[moving]) / 2)
            moving = moving[np.abs(at[moving] - here) > _PRECISION * width[moving]]
        return at, slope

    def interpolate(self, curve_indices: Ints, frequency: Floats) -> Floats:
        """Return the linearly interpolated value of curve `curve_indices[k]` at `frequency[k]`."""
        # Each outcome gets a stretch of one long axis, on which the band takes up half.
        low, high = self.frequency[0], self.frequency[-1]

        def place(which: Ints, at: Floats) -> Floats:
            return 2 * which + (at - low) / (high - low)

        return np.interp(
            place(curve_indices, frequency), place(self.outcome, self.frequency), self.value
        )

    def _with_phase_unwrapped(self) -> Sweep:
        """Return the sweep with the jumps of a wrapped phase taken out."""
        period = self.curves.wrap_period
        if not period:
            return self
        jumps = np.nan_to_num(np.diff(self.value, prepend=0))
        turns = np.cumsum(np.round(jumps / period))
        return replace(
            self,
            value=self.value - period * (turns - turns[self.first_sample_indices][self.outcome]),
        )
