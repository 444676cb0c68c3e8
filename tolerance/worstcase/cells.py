"""Sorting cases into the cells of a frequency grid, and ranking them there.

A search does this dozens of times on a few dozen cases, where NumPy's overhead would be the cost.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.compiled import kernel, plain
from design.peaks.groups import highest_rows

_ROUNDING = 1e-14  # of a frequency: two ways of computing it differ by a few last digits


@kernel
def cell_widths(grid: Floats, frequencies: Floats) -> Floats:
    """Return the width of the interval of `grid` that holds each of the `frequencies`."""
    widths = np.empty(len(frequencies))
    for k in range(len(frequencies)):
        cell = _cell(grid, frequencies[k])
        widths[k] = grid[cell + 1] - grid[cell]
    return widths


def active_in_band(
    grid: Floats, envelope: Floats, frequency: Floats, error: Floats, peak: Bools
) -> Ints:
    """Return the indices of the cases that are local worst cases over a band, worst first.

    They are the worst case at each band edge, and the worst peak in each interval of the `grid`. A
    peak counts only if it reaches the `envelope`, which is the worst vertex's error at each grid
    point.
    """
    return worst_row_per_group(_groups(grid, envelope, frequency, error, peak), error)


@kernel
def _groups(grid: Floats, envelope: Floats, frequency: Floats, error: Floats, peak: Bools) -> Ints:
    """Return a group number for each case: its band edge, or the grid interval of its peak.

    The number is -1 for a case that cannot be a local worst case.
    """
    groups = np.empty(len(error), np.int64)
    for k in range(len(error)):
        cell = _cell(grid, frequency[k])
        if frequency[k] == grid[0] or frequency[k] == grid[-1]:
            groups[k] = 0 if frequency[k] == grid[-1] else 1
        elif peak[k] and error[k] >= min(envelope[cell], envelope[cell + 1]):
            groups[k] = 2 + cell
        else:
            groups[k] = -1
    return groups


def worst_row_per_group(groups: Ints, error: Floats) -> Ints:
    """Return the row with the largest error in each group, largest first. Group -1 is left out."""
    rows = highest_rows(groups, plain(error), groups.max(initial=-1) + 1)
    rows = rows[rows >= 0]
    return rows[(-error[rows]).argsort(kind="stable")]


@kernel
def places_among(marks: Floats, frequencies: Floats) -> Ints:
    """Return each frequency's index in the sorted array `marks`, or -1 if it is not there.

    Frequencies that differ by rounding alone count as equal.
    """
    places = np.empty(len(frequencies), np.int64)
    for k, frequency in enumerate(frequencies):
        cell = _cell(marks, frequency)
        place = cell + (marks[cell + 1] - frequency < frequency - marks[cell])
        places[k] = place if abs(frequency - marks[place]) <= _ROUNDING * marks[place] else -1
    return places


@kernel
def _cell(grid: Floats, frequency: float) -> int:
    """Return the index of the grid interval that holds `frequency`.

    A grid point belongs to the interval on its left.
    """
    low, high = 0, len(grid) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if grid[middle] < frequency:
            low = middle
        else:
            high = middle
    return low
