"""The ngspice commands that compute one number from an AC sweep, such as a cutoff or a margin.

`READOUTS` has a function for each such measurement. A measurement that has none gets a table of the
response that it is read from.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from design.specs.measurements.phase import phase_origin
from tolerance.spice.corners.commands import ControlBlock, along, largest, least, number
from tolerance.spice.corners.curves import CONTINUOUS_PHASE, GAIN, run_sweep, store_gain_at
from tolerance.spice.corners.traces import TRACE_READOUTS

# It adds commands to a block, and returns the formula of the measurement's number.
Readout = Callable[[ControlBlock, Any], str]


def _sweep_gain(block: ControlBlock, low: float, high: float) -> None:
    run_sweep(block, low, high)
    block.let(gain=GAIN)
    block.split("x", "gain")


def _ripple(block: ControlBlock, measurement: Any) -> str:
    _sweep_gain(block, *measurement.band)
    return "vecmax(gain) - vecmin(gain)"


def _cutoff_readout(formula: str) -> Readout:
    """Return a function that adds the ngspice commands for a cutoff or bandwidth measurement.

    `formula` is an expression in `below` and `above`, the lower and upper cutoff frequencies.
    """

    def readout(block: ControlBlock, measurement: Any) -> str:
        frequency = measurement.relative_to
        reference = "" if frequency is None else store_gain_at(block, frequency)
        _sweep_gain(block, *measurement.band)
        block.let(top=reference or "vecmax(gain)")
        peak = least("x", "(gain eq top)")
        block.let(origin=peak if frequency is None else number(frequency))
        excess = f"gain - top + {number(measurement.drop)}"
        block.note("Find where the gain first falls to its level, going outwards")
        if "below" in formula:
            block.find_crossings(excess, "rise")
            block.let(counts="crosses * (x0 lt origin)", below=largest("place", "counts"))
            block.require("counts", "There is no lower cutoff in the band")
        if "above" in formula:
            block.find_crossings(excess, "fall")
            block.let(counts="crosses * (x1 gt origin)", above=least("place", "counts"))
            block.require("counts", "There is no upper cutoff in the band")
        return formula

    return readout


def _find_unity_gain(block: ControlBlock, low: float) -> None:
    block.note("Find where the gain is 0 dB")
    block.find_crossings("gain")
    block.let(crosses=f"crosses * (place ge {number(low)})")
    block.require("crosses", "The gain does not cross 0 dB in the band")


def _crossover(block: ControlBlock, measurement: Any) -> str:
    _sweep_gain(block, *measurement.band)
    _find_unity_gain(block, measurement.band[0])
    return largest("place", "crosses")


def _phase_margin(block: ControlBlock, measurement: Any) -> str:
    low, high = measurement.band
    _sweep_gain(block, phase_origin(low, high), high)
    block.note("The phase starts where the slope of the gain puts it, at -90 for each integrator")
    block.let(
        phase=f"{CONTINUOUS_PHASE} + {180 * measurement.invert}",
        later="mean(x lt 1.5 * x[0]) * length(x)",
        later_row="floor(later + 0.5)",
        expected="90 * (gain[later_row] - gain[0]) / db(x[later_row] / x[0]) - 45",
    )
    block.let(phase="phase + 360 * floor((expected - phase[0]) / 360 + 0.5)")
    block.split("phase")
    _find_unity_gain(block, low)
    return least(f"180 - abs({along('phase')})", "crosses")


def _gain_margin(block: ControlBlock, measurement: Any) -> str:
    _sweep_gain(block, *measurement.band)
    block.note("Find where the loop gain is real and negative")
    # Half of the phase passes through a right angle just where the phase passes through 180°.
    turn = math.pi if measurement.invert else 0.0
    block.find_crossings(f"cos((cph(ratio) + {number(turn)}) / 2)")
    block.require("crosses", "The phase does not reach 180 degrees in the band")
    return least(f"-{along('gain')}", "crosses")


READOUTS: dict[str, Readout] = {
    "ripple": _ripple,
    "lower_cutoff": _cutoff_readout("below"),
    "upper_cutoff": _cutoff_readout("above"),
    "bandwidth": _cutoff_readout("above - below"),
    "center_frequency": _cutoff_readout("sqrt(above * below)"),
    "crossover": _crossover,
    "phase_margin": _phase_margin,
    "gain_margin": _gain_margin,
    **TRACE_READOUTS,
}
