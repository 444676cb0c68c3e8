"""A simulated response, sampled over frequency, time or a swept source."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats


class Trace(NamedTuple):
    """A response sampled over frequency, time or a swept source. A scalar has one sample."""

    axis: Floats
    values: Any

    @staticmethod
    def from_scalar(value: complex) -> Trace:
        return Trace(np.zeros(1), np.array([value]))


def cut_to_window(times: Floats, values: Floats, window: tuple[float, float]) -> Trace:
    """Crop a waveform to a time window, interpolating a sample at each end of the window."""
    start, stop = window
    times, rows = np.unique(times, return_index=True)
    kept = np.concatenate([[start], times[(times > start) & (times < stop)], [stop]])
    return Trace(kept, np.interp(kept, times, values[rows]))
