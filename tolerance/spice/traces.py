"""A simulated response along its axis."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats


class Trace(NamedTuple):
    """A response over frequency, time or a swept source. One number has an axis of one point."""

    axis: Floats
    values: Any

    @staticmethod
    def of_number(value: complex) -> Trace:
        return Trace(np.zeros(1), np.array([value]))


def cut_to_window(times: Floats, values: Floats, window: tuple[float, float]) -> Trace:
    """Return the part of a waveform that lies in a window, with a point at each of its ends."""
    start, stop = window
    times, rows = np.unique(times, return_index=True)
    kept = np.concatenate([[start], times[(times > start) & (times < stop)], [stop]])
    return Trace(kept, np.interp(kept, times, values[rows]))
