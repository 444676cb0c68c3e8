"""The commands that read one number off a waveform or a transfer curve.

Each does the arithmetic of its measurement's `read`, on the trace `y` over the axis `x`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from design.specs.measurements.transient import RISE
from tolerance.spice.analyses.threshold import ThresholdSweep
from tolerance.spice.analyses.transient import TransientAnalysis
from tolerance.spice.corners.commands import ControlBlock, along, largest, least, number


def _run_window(block: ControlBlock, start: float, stop: float) -> None:
    """Add commands that run the transient and clip its waveform to the times `start` to `stop`."""
    probed = block.probed
    block.add(TransientAnalysis(probed.bench.setup.transient).corner_command(probed))
    block.let(y=probed.formula(probed.responses[0]), x="time")
    cut_segments(block, start, stop)


def cut_segments(block: ControlBlock, start: float, stop: float) -> None:
    """Add commands that clip the sample intervals of the curve y(x) to `start` and `stop`.

    The vector `width` holds each interval's clipped length, which is 0 outside the range.
    """
    block.split("x", "y")
    block.note("Cut the segments between the samples off at the ends of the range")
    block.let(
        slope="(y1 - y0) / (x1 - x0 + (x1 eq x0))",
        early=f"(x0 lt {number(start)}) * ({number(start)} - x0)",
        late=f"(x1 gt {number(stop)}) * (x1 - {number(stop)})",
        inside=f"(x1 gt {number(start)}) * (x0 lt {number(stop)})",
    )
    block.let(x0="x0 + early", y0="y0 + slope * early", x1="x1 - late", y1="y1 - slope * late")
    block.let(width="inside * (x1 - x0)")


def mean_expression(formula: str) -> str:
    """Return ngspice text for the trapezoidal mean of `formula` over the sample intervals.

    Each # in `formula` is replaced by 0 for an interval's start and by 1 for its end, as in "y#".
    """
    ends = " + ".join(f"({formula.replace('#', end)})" for end in "01")
    return f"(mean(width * ({ends})) / mean(width) / 2)"


def _average(block: ControlBlock, measurement: Any) -> str:
    _run_window(block, *measurement.response.window)
    return mean_expression("y#")


def _rms(block: ControlBlock, measurement: Any) -> str:
    _run_window(block, *measurement.response.window)
    return "sqrt(mean(width * (y0 * y0 + y0 * y1 + y1 * y1)) / mean(width) / 3)"


def _peak_to_peak(block: ControlBlock, measurement: Any) -> str:
    _run_window(block, *measurement.response.window)
    block.let(higher="(y0 + y1 + abs(y1 - y0)) / 2", lower="(y0 + y1 - abs(y1 - y0)) / 2")
    return f"{largest('higher', 'inside')} - {least('lower', 'inside')}"


def _run_step_response(block: ControlBlock, measurement: Any) -> None:
    """Add commands that run a step response, and define its `first` and `last` values."""
    _run_window(block, *measurement.response.window)
    block.let(opening=f"inside * (x0 eq {least('x0', 'inside')})")
    block.let(closing=f"inside * (x1 eq {largest('x1', 'inside')})")
    block.let(first=least("y0", "opening"), last=least("y1", "closing"))


def _normalised_step_response(end: int) -> str:
    """Return ngspice text for the step response scaled to run from 0 to 1.

    `end` is 0 for the start of each sample interval, and 1 for its end.
    """
    return f"((y{end} - first) / (last - first))"


def _overshoot(block: ControlBlock, measurement: Any) -> str:
    _run_step_response(block, measurement)
    return f"{largest(_normalised_step_response(1), 'inside')} - 1"


def _rise_time(block: ControlBlock, measurement: Any) -> str:
    _run_step_response(block, measurement)
    for name, share in zip(("begun", "ended"), RISE, strict=True):
        block.let(
            excess0=f"{_normalised_step_response(0)} - {share}",
            excess1=f"{_normalised_step_response(1)} - {share}",
        )
        block.locate("inside * (excess0 lt 0) * (excess1 ge 0)")
        block.let(**{name: least("place", "crosses")})
    return "ended - begun"


def _settling_time(block: ControlBlock, measurement: Any) -> str:
    _run_step_response(block, measurement)
    size, is_share = measurement.within
    start = number(measurement.response.window[0])
    block.let(band=f"{number(size)} * abs(last - first)" if is_share else number(size))
    block.let(side="2 * (y0 gt last) - 1")
    block.let(excess0="side * (y0 - last) - band", excess1="side * (y1 - last) - band")
    block.locate("inside * (excess0 gt 0) * (excess1 le 0)")
    return f"vecmax(crosses * (place - {start}))"


def _thd(block: ControlBlock, measurement: Any) -> str:
    stop = measurement.response.window[1]
    _run_window(block, stop - 1 / measurement.fundamental, stop)
    omega = number(2 * math.pi * measurement.fundamental)

    def project(order: int) -> None:
        block.let(
            even="2 * " + mean_expression(f"y# * cos({order} * {omega} * x#)"),
            odd="2 * " + mean_expression(f"y# * sin({order} * {omega} * x#)"),
        )

    block.note("Take out the mean and the fundamental. Uneven samples leave a little, so repeat it")
    block.let(all_even="0", all_odd="0")
    for _ in range(3):
        block.let(offset=mean_expression("y#"))
        block.let(y0="y0 - offset", y1="y1 - offset")
        project(1)
        rest = f"y# - even * cos({omega} * x#) - odd * sin({omega} * x#)"
        block.let(y0=rest.replace("#", "0"), y1=rest.replace("#", "1"))
        block.let(all_even="all_even + even", all_odd="all_odd + odd")
    block.let(squares="0" if measurement.harmonics else "2 * " + mean_expression("y# * y#"))
    for order in range(2, int(measurement.harmonics) + 1):
        project(order)
        block.let(squares="squares + even * even + odd * odd")
    return "sqrt(squares / (all_even * all_even + all_odd * all_odd))"


def _keep_threshold(block: ControlBlock, measurement: Any, name: str) -> str:
    """Add a DC sweep in one direction. Return the name of the variable with its threshold."""
    source, start, stop, level = measurement.sweep
    sweep = ThresholdSweep(source, start, stop).corner_sweep
    [ramp] = sweep.ramps
    block.add(sweep.corner_command(block.probed))
    block.let(y=block.probed.formula(block.probed.responses[0]))
    block.let(x=f"{number(start)} + {number(ramp.step)} * vector(length(y))")
    block.split("x")
    block.find_crossings(f"y - {number(level)}")
    block.note("Where a comparator jumps, the sweep may fail to converge, and so end there")
    block.let(jumps=f"(length(y) lt {ramp.length}) * (x1 eq x[length(x)-1]) * (1 - crosses)")
    block.let(place=f"{along('x')} + jumps * 1.5 * (x1 - x0)", crosses="crosses + jumps")
    block.require("crosses", "The level is not crossed within the span")
    first = least if stop > start else largest
    return block.keep(name, "threshold", first("place", "crosses"))


def _threshold(block: ControlBlock, measurement: Any) -> str:
    return _keep_threshold(block, measurement, "first")


def _hysteresis(block: ControlBlock, measurement: Any) -> str:
    there, back = measurement.directions
    return f"abs({_keep_threshold(block, there, 'first')} - {_keep_threshold(block, back, 'back')})"


TRACE_READOUTS: dict[str, Callable[[ControlBlock, Any], str]] = {
    "average": _average,
    "rms": _rms,
    "peak_to_peak": _peak_to_peak,
    "overshoot": _overshoot,
    "rise_time": _rise_time,
    "settling_time": _settling_time,
    "thd": _thd,
    "threshold": _threshold,
    "hysteresis": _hysteresis,
}
