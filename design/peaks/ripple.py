"""Ripple search (Bandler and Macdonald, 1969), which finds a curve's maxima without its slopes.

A ripple is a sample that is higher than both of its neighbours. A parabola through the three
locates its maximum, and the third differences beside them tell whether it needs finer samples.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints

_MOST_RIPPLES = 60  # only the highest are kept, as a flat response has one at every rounding error
_ZOOM = np.arange(1, 32) / 32  # where finer samples go, as shares of a ripple's two cells
MOST_ZOOMS = 8  # each is 16 times finer, so together they reach the narrowest cell
_NARROWEST = 1e-10  # of the frequency: a narrower cell would show only rounding
# If the parabola may misplace a maximum by this share of a cell, the ripple is no parabola. It may
# be the foot of a resonance, so its height is doubted by a factor that always calls for samples.
_NO_PARABOLA = 0.2
_RESONANCE_FACTOR = 1e3


class PeakCandidates(NamedTuple):
    """The frequencies at which an error curve may have its maximum, with the errors there."""

    frequency: Floats
    error: Floats
    peak: Bools


@dataclass(frozen=True, eq=False)
class SampledErrorCurve:
    """A limit's error sampled over frequency, with estimates of the peaks between samples."""

    frequency: Floats  # rising
    error: Floats
    continuous: bool  # the curve counts between its samples too
    size: float  # of the level that the error is measured from
    kinks: tuple[float, ...] = ()  # samples at which the slope jumps, so that no parabola fits

    @cached_property
    def _local_maximum_indices(self) -> Ints:
        """The indices of the interior samples that are higher than their neighbours."""
        e = self.error
        return 1 + np.flatnonzero((e[1:-1] > e[:-2]) & (e[1:-1] >= e[2:]))

    @cached_property
    def _is_maximum_at_kink(self) -> Bools:
        """A mask of the locally highest samples that lie where the curve's slope jumps."""
        if not self.kinks:
            return np.zeros(len(self._local_maximum_indices), dtype=bool)
        return np.isin(self.frequency[self._local_maximum_indices], self.kinks)

    @cached_property
    @np.errstate(all="ignore")
    def _parabolic_peak_estimates(self) -> Floats:
        """A table of the curve's local maxima, found by fitting parabolas, one in each column.

        Its five rows are each maximum's frequency and error, by how much that error may fall short
        of the true one, and the frequencies of the samples to its left and to its right.
        """
        f, e = self.frequency, self.error
        if not (self.continuous and len(self._local_maximum_indices) and np.isfinite(e).all()):
            return np.empty((5, 0))
        top = self._local_maximum_indices[~self._is_maximum_at_kink]
        top = np.sort(top[np.argsort(-e[top], kind="stable")[:_MOST_RIPPLES]])
        first = np.diff(e) / np.diff(f)
        second = np.diff(first) / (f[2:] - f[:-2])
        third = np.abs(np.diff(second)) / (f[3:] - f[:-3])
        third = np.concatenate([third[:1], third, third[-1:]])
        bend = second[top - 1]
        before = f[top] - f[top - 1]
        after = f[top + 1] - f[top]
        slope = first[top - 1] + bend * before
        shift = -slope / (2 * bend)
        width = np.maximum(before, after)
        misplacement = np.maximum(third[top - 1], third[top]) * width**2 / (2 * -bend)
        no_parabola = misplacement > _NO_PARABOLA * width
        shortfall = np.where(no_parabola, _RESONANCE_FACTOR * width**2, misplacement**2) * -bend
        shortfall[width < _NARROWEST * f[top]] = 0
        return np.array(
            [f[top] + shift, e[top] + slope * shift / 2, shortfall, f[top - 1], f[top + 1]]
        )

    @cached_property
    def peak_candidates(self) -> PeakCandidates:
        """The frequencies at which the error may be largest, with the errors there.

        They are a band's edges and local maxima, or all samples if the frequencies are fixed.
        """
        ends = (
            [0, -1, *self._local_maximum_indices[self._is_maximum_at_kink]]
            if self.continuous
            else slice(None)
        )
        frequency = np.concatenate([self.frequency[ends], self._parabolic_peak_estimates[0]])
        error = np.concatenate([self.error[ends], self._parabolic_peak_estimates[1]])
        if not np.isfinite(self.error).all():
            error = np.where(np.isfinite(error).all(), self.error.max(), error)
        return PeakCandidates(frequency, error, np.arange(len(error)) >= len(self.error[ends]))

    @cached_property
    def largest_error(self) -> float:
        """The largest error on the curve, including the estimated peaks between samples."""
        return float(self.peak_candidates.error.max())

    def frequencies_to_refine_peaks(self, relative_accuracy: float) -> Floats:
        """Return further frequencies to sample around each peak whose height is still uncertain.

        A height is uncertain until it is known to within `relative_accuracy`.
        """
        _, error, shortfall, left, right = self._parabolic_peak_estimates
        rough = shortfall > relative_accuracy * (np.abs(error) + self.size)
        if not rough.any():
            return np.empty(0)
        new = (left[rough, None] + (right - left)[rough, None] * _ZOOM).ravel()
        above = np.searchsorted(self.frequency, new)
        gap = np.minimum(new - self.frequency[above - 1], self.frequency[above] - new)
        return np.unique(new[gap > ((right - left)[rough] * _ZOOM[0] / 2).repeat(len(_ZOOM))])

    def with_added_samples(self, frequency: Floats, error: Floats) -> SampledErrorCurve:
        """Return the curve with these samples added."""
        both, rows = np.unique(np.concatenate([self.frequency, frequency]), return_index=True)
        return replace(self, frequency=both, error=np.concatenate([self.error, error])[rows])

    def nearest_peak_or_band_edge(self, frequency: float) -> float:
        """Return the frequency of the peak or band edge that is nearest to `frequency`."""
        return float(
            self.peak_candidates.frequency[
                np.abs(self.peak_candidates.frequency - frequency).argmin()
            ]
        )


def sample_and_refine_peaks(
    error_function: Callable[[Floats], Floats],
    grid: Floats,
    limit_magnitude: float,
    relative_accuracy: float,
) -> SampledErrorCurve:
    """Sample `error_function` on a frequency `grid`, and add samples around its peaks.

    It stops when each peak's height is known to within `relative_accuracy`.
    `limit_magnitude` is the magnitude of the limit that the error is measured from.
    """
    curve = SampledErrorCurve(grid, error_function(grid), True, limit_magnitude)
    for _ in range(MOST_ZOOMS):
        more = curve.frequencies_to_refine_peaks(relative_accuracy)
        if not len(more):
            break
        curve = curve.with_added_samples(more, error_function(more))
    return curve
