"""Choosing an AC analysis's frequencies, so that interpolation between them is accurate.

A complex transfer function is smooth except near a pole, and the next divided difference tells how
far a local polynomial in log f is off. A cell is the interval between two samples. Cells whose
error is too large are swept again more finely. A sharp resonance between two samples shows by its
skirts.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from design.arrays import Floats
from design.compiled import as_contiguous_floats, kernel

_STENCIL = 8  # samples for each polynomial
_PER_DECADE = 48  # which resolves a quality factor of about 1.5 at once
_FEWEST = 24  # cells of a narrow band
_NARROW = 2.0  # a band whose ends have a smaller ratio is swept evenly
_LEAST_WIDTH = 1e-4  # of its frequency, on each side of a single point
_ABOVE_DC = 1e-9  # Hz. It stands in for 0 Hz, and lies below the corner of any real integrator
_PRECISION = 1e-6  # the error allowed, as a share of the magnitude nearby; ngspice does no better
_FLOOR = 1e-10  # a further error allowed, as a share of the largest magnitude, for deep notches
_ROUNDING = 1e-14  # a ratio this small is what is left of zero
_FINER = 8  # the number of cells into which a rough one is cut
_NARROWEST = 1e-8  # of its frequency: a cell this narrow resolves any crystal, and is not cut again
_MOST_SWEEPS = 24  # in one round, each of which solves the operating point again


def coarse_ac_command_text(low: float, high: float) -> str:
    """Return ngspice's `ac` command for the first, coarse sweep from `low` to `high` Hz."""
    high = high or _ABOVE_DC
    low = low or _ABOVE_DC * min(high, 1.0)
    if high > _NARROW * low:
        step = 10 ** (1 / _PER_DECADE)
        return f"ac dec {_PER_DECADE} {low / step!r} {high * step**2!r}"
    room = max((high - low) / _FEWEST, _LEAST_WIDTH * high)
    return f"ac lin {_FEWEST + 1} {low - room!r} {high + room!r}"


def interpolation_error_ratios(frequencies: Floats, data: Any) -> Floats:
    """Estimate the interpolation error between each pair of neighbouring frequencies.

    `data` is shaped (responses, frequencies). Each error is divided by the allowed error, so a
    value above 1 calls for more samples.
    """
    x = np.log(frequencies / frequencies[0])
    size = np.abs(data)
    cells = np.arange(len(x) - 1)
    first = (cells - _STENCIL // 2 + 1).clip(0, len(x) - _STENCIL)
    reach = np.abs((x[:-1] + x[1:])[:, None] / 2 - x[first[:, None] + np.arange(_STENCIL)])
    following = np.abs(_divided_differences(x, data, _STENCIL)[-1])
    last = following.shape[1] - 1
    error = np.maximum(following[:, (first - 1).clip(0, last)], following[:, first.clip(0, last)])
    allowed = _PRECISION * np.maximum(size[:, :-1], size[:, 1:]) + _ROUNDING
    allowed += _FLOOR * np.minimum(size.max(axis=1, keepdims=True), 1.0)
    multiples = (error * reach.prod(axis=1) / allowed).max(axis=0)
    return np.asarray(multiples * (np.diff(x) > _NARROWEST))


def refining_ac_command_texts(frequencies: Floats, error_ratios: Floats) -> list[str]:
    """Return `ac` commands that resample the intervals with too much interpolation error.

    `error_ratios` is each interval's error over the allowed error. Neighbouring intervals are
    included.
    """
    wanted = np.convolve(error_ratios > 1, np.ones(3), "same") > 0
    widths = np.diff(frequencies)
    runs: list[list[int]] = []  # of cells that lie side by side and have similar widths
    for cell in np.flatnonzero(wanted).tolist():
        if runs and runs[-1][-1] == cell - 1 and 1 / 3 < widths[cell] / widths[runs[-1][0]] < 3:
            runs[-1].append(cell)
        else:
            runs.append([cell])
    runs = sorted(runs, key=lambda run: -error_ratios[run].max())[:_MOST_SWEEPS]
    ends = [(frequencies[run[0]].item(), frequencies[run[-1] + 1].item()) for run in runs]
    return [
        f"ac lin {_FINER * len(run) + 1} {low!r} {high!r}"
        for run, (low, high) in zip(runs, ends, strict=True)
    ]


def merge_sweeps(
    frequencies: Floats, data: Any, fine_frequencies: Floats, fine_data: Any
) -> tuple[Floats, Any]:
    """Merge a finer sweep into a coarse one, replacing the samples that it overlaps.

    `fine_frequencies` and `fine_data` are those of the finer sweep. Return the merged frequencies
    and data.
    """
    room = (fine_frequencies[1] - fine_frequencies[0]) / 100
    below = frequencies < fine_frequencies[0] - room
    above = frequencies > fine_frequencies[-1] + room
    return (
        np.concatenate([frequencies[below], fine_frequencies, frequencies[above]]),
        np.hstack([data[:, below], fine_data, data[:, above]]),
    )


def interpolate_frequency_response(
    frequencies: Floats, data: Any, query_frequencies: Floats, return_slope: bool = False
) -> Any:
    """Interpolate `data` from `frequencies` to `query_frequencies`, which lie in their range.

    With `return_slope`, return the derivative by log frequency instead.
    """
    if len(frequencies) < _STENCIL:
        raise ValueError("a sweep has too few frequencies to interpolate")
    out = np.empty((2, len(query_frequencies)), complex)
    _interpolate_values_and_slopes_into(
        as_contiguous_floats(frequencies),
        np.require(data, complex, ["C", "W"]),
        as_contiguous_floats(query_frequencies),
        out,
    )
    return out[int(return_slope)] if np.iscomplexobj(data) else out[int(return_slope)].real


@kernel
def _interpolate_values_and_slopes_into(
    frequencies: Floats, data: Any, query_frequencies: Floats, out: Any
) -> None:
    """Interpolate `data` at `query_frequencies`, by local polynomials in log frequency.

    Write the values into row 0 of `out`, and the derivatives by log frequency into row 1.
    """
    x = np.empty(_STENCIL)
    table = np.empty(_STENCIL, np.complex128)  # the divided differences of the present stencil
    present = -1
    for i in range(len(query_frequencies)):
        first = np.searchsorted(frequencies, query_frequencies[i]) - _STENCIL // 2
        first = max(min(first, len(frequencies) - _STENCIL), 0)
        if first != present:
            present = first
            for k in range(_STENCIL):
                x[k] = np.log(frequencies[first + k] / frequencies[first])
                table[k] = data[first + k]
            for order in range(1, _STENCIL):
                for k in range(_STENCIL - 1, order - 1, -1):
                    table[k] = (table[k] - table[k - 1]) * (1 / (x[k] - x[k - order]))
        wanted = np.log(query_frequencies[i] / frequencies[first])
        value = table[-1]
        change = 0j
        for k in range(_STENCIL - 2, -1, -1):  # Horner's rule on Newton's form
            change = value + (wanted - x[k]) * change
            value = table[k] + (wanted - x[k]) * value
        out[0, i] = value
        out[1, i] = change


def _divided_differences(x: Floats, data: Any, order: int) -> list[Any]:
    """Return Newton's table of divided differences of `data` over `x`, up to `order`."""
    table = [data]
    for k in range(1, order + 1):
        table.append((table[-1][..., 1:] - table[-1][..., :-1]) * (1 / (x[k:] - x[:-k])))
    return table
