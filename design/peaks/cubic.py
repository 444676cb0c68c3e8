"""The maxima of error curves over a continuous band, located with the help of their slopes.

A cell is the interval between two neighbouring samples. A scan samples many curves at once. It
divides each cell that could hide a resonance, and each that may hold a high maximum but is not well
described by a cubic. A cell in which the slope falls through zero holds a maximum, which cubic
interpolation then locates (Bandler, Kellermann and Madsen, 1985, appendix C).
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.compiled import kernel
from design.model import ModelError, ResonanceIndicators, ValuesAndDerivatives

# The largest turn of the denominator's phase, or change of its logarithm, in one cell. A ripple
# spans half a turn, so it gets at least five samples.
_LARGEST_TURN = 0.6
# A cell is described well by a cubic if its third-order term is below this share of the curve's
# range.
_CUBIC_SHARE = 0.02
_NARROWEST_CELL = 1e-11  # of the cell's frequency: narrower than any real resonance
_NEAREST_DC = 1e-18  # of the band's top, for a cell from 0 Hz: 1 nHz in a band up to 1 GHz
_LEAST_RANGE = 1e-9  # of a curve's height: a flatter curve is not refined to follow its rounding
_PARTS = np.arange(1, 4) / 4  # a rough cell is cut in four
_MOST_SAMPLES = 200_000  # on one curve: some 30,000 ripples
_CUBIC_STEPS = 60  # with bisection as the safeguard, enough to reach rounding
_STEPS_BEFORE_BISECTION = 4  # a smooth peak is located within these
_PEAK_PRECISION = 1e-7  # of a cell: the value, being stationary, is then exact to rounding


class CurvesWithSlopes(Protocol):
    """A function of frequency that also gives its slope, for any set of parameter values."""

    def evaluate_with_slopes(self, points: Floats, frequencies: Floats) -> ValuesAndDerivatives: ...


class CurvesWithResonanceIndicators(CurvesWithSlopes, Protocol):
    """A function of frequency that gives its slope and also indicates nearby resonances.

    There is one curve for each parameter vector. `name` is used in error messages.
    """

    @property
    def name(self) -> str: ...

    def values_and_resonance_indicators(
        self, points: Floats, frequencies: Floats
    ) -> tuple[ValuesAndDerivatives, ResonanceIndicators | None]: ...


class CurveSamples(NamedTuple):
    """The samples of several curves, ordered by curve and then by frequency."""

    curve: Ints
    frequency: Floats
    error: Floats
    slope: Floats


class Peaks(NamedTuple):
    """The local maxima of several curves over frequency, not counting the band's edges."""

    curve: Ints
    frequency: Floats
    error: Floats
    width: Floats  # of the cell that held the peak


def sample_curves_adaptively(
    curves: CurvesWithResonanceIndicators, points: Floats, grid: Floats, period: float = 0.0
) -> CurveSamples:
    """Sample a curve over frequency for each row of `points`, refining `grid` where needed.

    Samples are added wherever a resonance or a high peak could hide between two others. A curve
    that wraps around by `period`, as a phase does, is sampled finely enough to be unwrapped.
    """
    curve = np.arange(len(points)).repeat(len(grid))
    samples = _tabulate_curve_samples(curves, points, grid)
    nearest_dc = _NEAREST_DC * grid[-1]
    while True:
        cells = _intervals_needing_samples(curve, samples, nearest_dc, period)
        if not len(cells):
            return CurveSamples(curve, *samples[:3])
        if len(curve) > _MOST_SAMPLES * len(points):
            raise ModelError(
                f"the response of '{curves.name}' has too many ripples to search; "
                "check the units of lengths and frequencies, or narrow the band"
            )
        left, right = samples[0, cells, None], samples[0, cells + 1, None]
        added = _tabulate_curve_samples(
            curves, points[curve[cells]], left + (right - left) * _PARTS
        )
        places = np.repeat(cells + 1, len(_PARTS))
        samples = np.insert(samples, places, added, axis=1)
        curve = np.insert(curve, places, curve[places])


def _tabulate_curve_samples(
    curves: CurvesWithResonanceIndicators, points: Floats, frequencies: Floats
) -> Floats:
    """Evaluate the curves, and return a table with a column for each point and frequency.

    Its five rows are the frequency, the error, its slope, and the two arrays of
    `ResonanceIndicators`.
    """
    samples = np.zeros((5, len(points), frequencies.shape[-1]))
    samples[0] = frequencies
    (samples[1], samples[2], _), poles = curves.values_and_resonance_indicators(points, frequencies)
    if poles is not None:
        samples[3], samples[4] = poles
    return samples.reshape(5, -1)


@kernel
def _intervals_needing_samples(
    curve_indices: Ints, samples: Floats, min_width_at_dc: float, period: float
) -> Ints:
    """Return the frequency intervals that need more samples, by their left samples' indices."""
    frequency = samples[0]
    error = samples[1]
    slope = samples[2]
    phase = samples[3]
    pace = samples[4]
    cells = np.empty(len(curve_indices), np.int64)
    count = 0
    end = 0
    while end < len(curve_indices):
        first = end
        top = -np.inf
        bottom = np.inf
        while end < len(curve_indices) and curve_indices[end] == curve_indices[first]:
            top, bottom = max(top, error[end]), min(bottom, error[end])
            end += 1
        span = max(top - bottom, _LEAST_RANGE * (1 + abs(top)))
        for i in range(first, end - 1):
            width = frequency[i + 1] - frequency[i]
            turn = phase[i + 1] - phase[i]
            turn = abs(turn - 2 * np.pi * np.floor(turn * (0.5 / np.pi) + 0.5))
            near_pole = max(turn, width * max(pace[i], pace[i + 1])) > _LARGEST_TURN
            rise = width * slope[i]
            fall = width * slope[i + 1]
            change = error[i + 1] - error[i]
            if period:
                change -= period * np.floor(change / period + 0.5)
                near_pole |= max(abs(change), abs(rise), abs(fall)) > period / 8
            cubic = abs(rise + fall - 2 * change)
            reach = max(error[i] + max(rise, 0.0), error[i + 1] - min(fall, 0.0))
            narrowest = _NARROWEST_CELL * abs(frequency[i + 1]) if frequency[i] else min_width_at_dc
            if width > narrowest and (near_pole or (cubic > _CUBIC_SHARE * span and reach >= top)):
                cells[count] = i
                count += 1
    return cells[:count]


def find_peaks(curves: CurvesWithSlopes, points: Floats, samples: CurveSamples) -> Peaks:
    """Locate every interior maximum of the scanned curves, where the slope falls through zero."""
    curve, _, _, slopes = samples
    cells = ((slopes[:-1] > 0) & (slopes[1:] <= 0) & (curve[:-1] == curve[1:])).nonzero()[0]
    curve = curve[cells]
    table = np.array(samples[1:])
    a, b = table.take(cells, 1), table.take(cells + 1, 1)
    width = b[0] - a[0]
    best = np.where(a[1] >= b[1], a[:2], b[:2])
    unfinished = np.arange(len(cells))
    trials = np.full(len(cells), np.inf)
    new = np.empty((3, 0))
    for step in range(_CUBIC_STEPS):
        # Cubics creep towards a kink or a spike, so after the usual few steps every other bisects.
        bisect = step > _STEPS_BEFORE_BISECTION and step % 2 == 1
        unfinished = _narrow_peak_brackets(unfinished, new, bisect, a, b, best, width, trials)
        if not len(unfinished):
            break
        trial = trials[unfinished]
        trial_points = points.take(curve[unfinished], 0)
        error, slope, _ = curves.evaluate_with_slopes(trial_points, trial[:, None])
        new = np.array([trial, error[:, 0], np.asarray(slope)[:, 0]])
    return Peaks(curve, best[0], best[1], width)


@kernel
def _narrow_peak_brackets(
    unfinished: Ints,
    new_samples: Floats,
    bisect: bool,
    left_ends: Floats,
    right_ends: Floats,
    best_samples: Floats,
    initial_widths: Floats,
    next_frequencies_out: Floats,
) -> Ints:
    """Take one step of the search for peaks, and return the indices of the unconverged ones.

    Each peak is bracketed by a sample in `left_ends`, where the slope is positive, and a sample in
    `right_ends`, where it is not. A sample is a column of frequency, error and slope. The peak's
    sample in `new_samples` replaces one end of the bracket. The next frequency to try is written to
    `next_frequencies_out`. It is the maximum of the cubic through both ends, or their midpoint if
    that maximum lies
    outside.
    """
    remaining = np.empty(len(unfinished), np.int64)
    kept = 0
    for at, k in enumerate(unfinished):
        if new_samples.size:
            side = left_ends if new_samples[2, at] > 0 else right_ends
            for row in range(3):
                side[row, k] = new_samples[row, at]
            if not new_samples[1, at] < best_samples[1, k]:
                best_samples[0, k] = new_samples[0, at]
                best_samples[1, k] = new_samples[1, at]
        width = right_ends[0, k] - left_ends[0, k]
        y = 3 * (right_ends[1, k] - left_ends[1, k]) / width - left_ends[2, k] - right_ends[2, k]
        x = np.sqrt(y * y - left_ends[2, k] * right_ends[2, k])
        share = (x - y - right_ends[2, k]) / (left_ends[2, k] - right_ends[2, k] + 2 * x)
        frequency = right_ends[0, k] - width * (share if 0 <= share <= 1 and not bisect else 0.5)
        if abs(frequency - next_frequencies_out[k]) > _PEAK_PRECISION * initial_widths[k]:
            next_frequencies_out[k] = frequency
            remaining[kept] = k
            kept += 1
    return remaining[:kept]


def mask_of_local_maxima(error: Floats, slope: Floats) -> Bools:
    """Return a mask of the samples that are closest in height to a curve's local maxima.

    Of the two samples on either side of each maximum, the higher is marked. The curve may have
    kinks.
    """
    rises, falls = slope[:-1] > 0, slope[1:] < 0
    upward = error[1:] > error[:-1]
    chosen = np.zeros(len(error), dtype=bool)
    chosen[:-1] = rises & ~upward
    chosen[1:] |= falls & upward
    return chosen
