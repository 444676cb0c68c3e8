"""The maxima of error functions over a continuous band.

A scan samples many curves at once, each on a grid of its own that is refined until no resonance can
hide in a cell and a cubic describes every cell that may hold a high maximum. A cell whose slope
falls through zero holds a maximum, which cubic interpolation then locates (Bandler, Kellermann and
Madsen, 1985, appendix C).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.model import Model, ModelError
from design.specifications import Limit, Mask

# The largest turn of the denominator's phase, or change of its logarithm, in one cell. A ripple
# spans half a turn, so it gets at least five samples.
_LARGEST_TURN = 0.6
# A cell is described well by a cubic if its third-order term is below this share of the curve's
# range.
_CUBIC_SHARE = 0.02
_NARROWEST_CELL = 1e-11  # of the band's top: narrower than any real resonance
_PARTS = np.arange(1, 4) / 4  # a rough cell is cut in four
_MOST_SAMPLES = 200_000  # on one curve: some 30,000 ripples
_WIDE_BAND = 10.0  # a band whose edges are further apart than this is sampled per decade as well
_APART = 1e-7  # of the frequency, or of the band if that is less
_CUBIC_STEPS = 60  # with bisection as the safeguard, enough to reach rounding
_PEAK_PRECISION = 1e-7  # of a cell: the value, being stationary, is then exact to rounding
_GOLDEN, _GOLDEN_STEPS = (5**0.5 - 1) / 2, 34  # which leave 1e-7 of a cell


class Scan(NamedTuple):
    """Samples of several curves, ordered by curve and then by frequency."""

    curve: Ints
    frequency: Floats
    error: Floats
    slope: Floats


class Peaks(NamedTuple):
    curve: Ints
    frequency: Floats
    error: Floats
    width: Floats  # of the cell that held the peak


def even_grid(low: float, high: float, cells: int) -> Floats:
    """Evenly spaced frequencies, and geometrically spaced ones too over a wide band."""
    grid = np.linspace(low, high, cells + 1)
    if 0 < low < high / _WIDE_BAND:
        return np.union1d(grid, np.geomspace(low, high, cells + 1)[1:-1])
    return grid


def spread_grid(limit: Limit, count: int, marks: Floats | None = None) -> Floats:
    """`count` samples of a limit's band, with its mask's corners and any `marks` that lie in it.

    No two are so close that rounding would decide the slope between them.
    """
    assert limit.spec.band is not None
    low, high = limit.spec.band
    corners = limit.level.frequencies if isinstance(limit.level, Mask) else ()
    inner = np.union1d(
        even_grid(low, high, count - 1), [*corners, *(() if marks is None else marks)]
    )
    apart = _APART * np.minimum(inner, high - low)
    kept = (inner > low + apart) & (inner < high - apart) & (np.diff(inner, prepend=0) > apart)
    return np.concatenate([[low], inner[kept], [high]])


def scan(model: Model, limit: Limit, points: Floats, grid: Floats) -> Scan:
    """Sample the error of each of `points` on `grid`, and between its points where needed."""
    curve = np.repeat(np.arange(len(points)), len(grid))
    samples = _sample(model, limit, points, grid)
    narrowest = _NARROWEST_CELL * grid[-1]
    while True:
        cells = np.flatnonzero(_rough(curve, samples, narrowest))
        if not len(cells):
            return Scan(curve, *samples[:3])
        if len(curve) > _MOST_SAMPLES * len(points):
            raise ModelError(
                f"the response of '{limit.spec.name}' has too many ripples to search; "
                "check the units of lengths and frequencies, or narrow the band"
            )
        left, right = samples[0, cells, None], samples[0, cells + 1, None]
        added = _sample(model, limit, points[curve[cells]], left + (right - left) * _PARTS)
        places = np.repeat(cells + 1, len(_PARTS))
        samples = np.insert(samples, places, added, axis=1)
        curve = np.insert(curve, places, curve[places])


def _sample(model: Model, limit: Limit, points: Floats, frequencies: Floats) -> Floats:
    """Rows of frequency, error, slope, and the phase and pace of the denominator."""
    samples = np.zeros((5, len(points), frequencies.shape[-1]))
    samples[0] = frequencies
    samples[1], samples[2], _ = limit.errors(model, points, frequencies, "frequency")
    poles = model.poles(points, frequencies)
    if poles is not None:
        samples[3], samples[4] = poles
    return samples.reshape(5, -1)


@np.errstate(invalid="ignore", over="ignore")
def _rough(curve: Ints, samples: Floats, narrowest: float) -> Bools:
    """Which cells need more samples."""
    frequency, error, slope, phase, pace = samples
    width = frequency[1:] - frequency[:-1]  # negative from one curve to the next
    turn = np.abs((phase[1:] - phase[:-1] + np.pi) % (2 * np.pi) - np.pi)
    near_pole = np.maximum(turn, width * np.maximum(pace[1:], pace[:-1])) > _LARGEST_TURN

    firsts = np.searchsorted(curve, np.arange(curve[-1] + 1))
    top = np.maximum.reduceat(error, firsts)
    span = np.maximum(top - np.minimum.reduceat(error, firsts), 1e-9 * (1 + np.abs(top)))
    rise, fall = width * slope[:-1], width * slope[1:]
    cubic = np.abs(rise + fall - 2 * (error[1:] - error[:-1]))
    reach = np.maximum(error[:-1] + np.maximum(rise, 0), error[1:] - np.minimum(fall, 0))
    unsettled = (cubic > _CUBIC_SHARE * span[curve[1:]]) & (reach >= top[curve[1:]])
    return (near_pole | unsettled) & (width > narrowest)


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def cubic_maximum(a: Floats, b: Floats) -> Floats:
    """Where the cubic through two samples of (frequency, error, slope) has its maximum.

    The slope is positive at `a` and not at `b`. The middle is taken if the cubic is of no use.
    """
    width = b[0] - a[0]
    y = 3 * (b[1] - a[1]) / width - a[2] - b[2]
    x = np.sqrt(y * y - a[2] * b[2])
    share = (x - y - b[2]) / (a[2] - b[2] + 2 * x)
    return b[0] - width * np.where((share >= 0) & (share <= 1), share, 0.5)


def falling_cells(samples: Scan) -> Ints:
    """The cells, by their left sample, in which the slope falls through zero."""
    curve, _, _, slope = samples
    return np.flatnonzero((slope[:-1] > 0) & (slope[1:] <= 0) & (curve[:-1] == curve[1:]))


def find_peaks(model: Model, limit: Limit, points: Floats, samples: Scan) -> Peaks:
    """Every interior maximum of the scanned curves."""
    cells = falling_cells(samples)
    curve, table = samples.curve[cells], np.array(samples[1:])
    a, b = table[:, cells], table[:, cells + 1]
    width = b[0] - a[0]
    best = np.where(a[1] >= b[1], a, b)
    last = np.full(len(cells), np.inf)
    going = np.arange(len(cells))
    for step in range(_CUBIC_STEPS):
        left, right = a[:, going], b[:, going]
        # Cubics creep towards a kink or a spike, so after the usual few steps every other bisects.
        bisect = step > 4 and step % 2
        trial = (left[0] + right[0]) / 2 if bisect else cubic_maximum(left, right)
        moved = np.abs(trial - last[going]) > _PEAK_PRECISION * width[going]
        going, trial = going[moved], trial[moved]
        if not len(going):
            break
        last[going] = trial
        error, slope, _ = limit.errors(model, points[curve[going]], trial[:, None], "frequency")
        new = np.array([trial, error[:, 0], np.asarray(slope)[:, 0]])
        rising, higher = new[2] > 0, ~(new[1] < best[1, going])
        a[:, going[rising]], b[:, going[~rising]] = new[:, rising], new[:, ~rising]
        best[:, going[higher]] = new[:, higher]
    return Peaks(curve, best[0], best[1], width)


def ripple_search(model: Model, limit: Limit, points: Floats, grid: Floats, near: Floats) -> Floats:
    """For each of `points`, the frequency of the maximum closest to `near`, without derivatives.

    Samples bracket each ripple, and golden sections close in on it (Bandler and Macdonald, 1969).
    """

    def error(frequencies: Floats) -> Floats:
        return limit.errors(model, points, frequencies).value

    sampled = np.pad(error(grid), ((0, 0), (1, 1)), constant_values=-np.inf)
    ripple = (sampled[:, 1:-1] >= sampled[:, :-2]) & (sampled[:, 1:-1] >= sampled[:, 2:])
    top = np.where(ripple, np.abs(grid - near[:, None]), np.inf).argmin(axis=1)
    # The bracket's ends swap at each cut, so that `best` is always the point nearer to `a`.
    a, b = grid[np.maximum(top - 1, 0)], grid[np.minimum(top + 1, len(grid) - 1)]
    best = b + _GOLDEN * (a - b)
    highest = error(best[:, None])[:, 0]
    for _ in range(_GOLDEN_STEPS):
        trial = a + _GOLDEN * (b - a)
        value = error(trial[:, None])[:, 0]
        higher = value > highest
        a, b = np.where(higher, best, trial), np.where(higher, b, a)
        best, highest = np.where(higher, trial, best), np.maximum(value, highest)
    return best
