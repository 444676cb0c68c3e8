"""Sorting cases into the cells of a frequency grid, and ranking them there.

A search does this dozens of times on a few dozen cases, where NumPy's overhead would be the cost.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.compiled import as_contiguous_floats, kernel
from design.peaks.groups import argmax_per_group

_ROUNDING = 1e-14  # of a frequency: two ways of computing it differ by a few last digits


@kernel
def grid_interval_widths_at(grid: Floats, frequencies: Floats) -> Floats:
    """Return the width of the interval of `grid` that holds each of the `frequencies`."""
    widths = np.empty(len(frequencies))
    for k in range(len(frequencies)):
        cell = _grid_interval_index(grid, frequencies[k])
        widths[k] = grid[cell + 1] - grid[cell]
    return widths


def locally_worst_case_indices(
    grid: Floats, worst_error_on_grid: Floats, frequency: Floats, error: Floats, is_peak: Bools
) -> Ints:
    """Of some worst-case candidates, select those that are the worst near their own frequency.

    Each candidate has an entry in `frequency`, `error` and `is_peak`. Chosen are the worst at each
    band edge, and the highest peak in each interval of the frequency `grid`. A peak counts only if
    it reaches the `worst_error_on_grid`, the worst tolerance corner's error at the grid's points.
    Return their indices, by falling error.
    """
    return index_of_largest_error_per_label(
        _edge_or_interval_label_per_case(grid, worst_error_on_grid, frequency, error, is_peak),
        error,
    )


@kernel
def _edge_or_interval_label_per_case(
    grid: Floats, worst_error_on_grid: Floats, frequency: Floats, error: Floats, is_peak: Bools
) -> Ints:
    """Return a group number for each case: its band edge, or the grid interval of its peak.

    The number is -1 for a case that cannot be a local worst case.
    """
    groups = np.empty(len(error), np.int64)
    for k in range(len(error)):
        cell = _grid_interval_index(grid, frequency[k])
        if frequency[k] == grid[0] or frequency[k] == grid[-1]:
            groups[k] = 0 if frequency[k] == grid[-1] else 1
        elif is_peak[k] and error[k] >= min(
            worst_error_on_grid[cell], worst_error_on_grid[cell + 1]
        ):
            groups[k] = 2 + cell
        else:
            groups[k] = -1
    return groups


def index_of_largest_error_per_label(labels: Ints, error: Floats) -> Ints:
    """Return the index of the largest error for each label in `labels`, largest first.

    Entries with the label -1 are left out.
    """
    rows = argmax_per_group(labels, as_contiguous_floats(error), labels.max(initial=-1) + 1)
    rows = rows[rows >= 0]
    return rows[(-error[rows]).argsort(kind="stable")]


@kernel
def find_frequency_indices(sorted_frequencies: Floats, frequencies: Floats) -> Ints:
    """Return each frequency's index in `sorted_frequencies`, or -1 if it is not there.

    Frequencies that differ by rounding alone count as equal.
    """
    places = np.empty(len(frequencies), np.int64)
    for k, frequency in enumerate(frequencies):
        cell = _grid_interval_index(sorted_frequencies, frequency)
        place = cell + (
            sorted_frequencies[cell + 1] - frequency < frequency - sorted_frequencies[cell]
        )
        places[k] = (
            place
            if abs(frequency - sorted_frequencies[place]) <= _ROUNDING * sorted_frequencies[place]
            else -1
        )
    return places


@kernel
def _grid_interval_index(grid: Floats, frequency: float) -> int:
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
