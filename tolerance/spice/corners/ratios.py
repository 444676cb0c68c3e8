"""The commands that print a measurement of a small-signal ratio.

`READOUTS` has a function for each measurement that is one number read off a band. A measurement
that has none gets a table of the response that it is read from.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from design.responses import Response
from design.specs.measurements import Measurement
from tolerance.spice.analyses.ac import DENSE_POINTS, sweep_text
from tolerance.spice.corners.commands import ControlBlock, along, largest, least, number

_TABLE_POINTS = 200  # of a response that is printed over its whole band
_PHASE_ORIGIN = 1e-6  # of the highest frequency: a phase is followed up from here
_DELAY_STEP = 1e-6  # of the frequency, to each side, for the slope of the phase
_GAIN = "db(mag(ratio) + 1e-15)"  # with the same floor as ours, 300 dB down
_PHASE = "ph(ratio) * 180 / pi"
_CONTINUOUS_PHASE = "cph(ratio) * 180 / pi"
_CURVES = {
    "gain": _GAIN,
    "insertion_loss": f"-{_GAIN}",
    "return_loss": f"-{_GAIN}",
    "reflection": "mag(ratio)",
    "vswr": "(1 + mag(ratio)) / (1 - mag(ratio))",
    "phase": _PHASE,
    "unwrapped_phase": _CONTINUOUS_PHASE,
    "group_delay": "-real(deriv(cph(ratio))) / (2 * pi)",
}

# It adds commands to a block, and returns the formula of the measurement's number.
Readout = Callable[[ControlBlock, Any], str]


def print_ratio(
    block: ControlBlock, measurement: Measurement, band: tuple[float, float], at: float | None
) -> None:
    """Add the commands that print a measurement at the frequency `at`, or else over the band."""
    name = measurement.name
    if name in READOUTS:
        block.let(**{name: READOUTS[name](block, measurement)})
        block.add(f"print {name}")
        return
    if name not in _CURVES:
        name = measurement.response.name
        at = None
    reference = _reference_gain(block, measurement)
    if at is None and band[0] == band[1]:
        at = band[0]
    formula = _over_band(block, name, band) if at is None else _at_frequency(block, name, band, at)
    block.let(**{name: f"{formula} - {reference}" if reference else formula})
    centre = getattr(measurement, "centre", None)
    if centre is not None and (at is not None or isinstance(centre, float)):
        block.let(phase=_nearest_turn("phase", number(_level(centre, at))))
    block.let(decibels=_GAIN, radians="ph(ratio)")
    block.add(f"print col decibels radians {name}")
    if at is not None:
        block.add(f"print {name}")


def _level(centre: Any, at: float | None) -> float:
    """Return a number as it is, or a mask's level at a frequency."""
    return centre if isinstance(centre, float) else float(centre.at(np.array([at]))[0][0])


def _sweep(block: ControlBlock, low: float, high: float, points: int = DENSE_POINTS) -> None:
    """Run an AC analysis, and define the complex `ratio` at the frequencies `x`."""
    block.add(sweep_text(low, high, points))
    block.let(ratio=block.probed.formula(block.probed.responses[0]), x="real(frequency)")


def _reference_gain(block: ControlBlock, measurement: Measurement) -> str:
    """Keep the gain at a measurement's `relative_to`. Return its name, or "" if there is none."""
    frequency = getattr(measurement, "relative_to", None)
    if frequency is None:
        return ""
    _sweep(block, frequency, frequency)
    return block.keep("reference", "gain", _GAIN)


def _phase_origin(band: tuple[float, float]) -> float:
    low, high = band
    return min(low or high, _PHASE_ORIGIN * high)


def _nearest_turn(phase: str, target: str) -> str:
    """Return the formula of a phase plus the whole turns that bring it closest to a target."""
    return f"{phase} + 360 * floor(({target} - {phase}) / 360 + 0.5)"


def _over_band(block: ControlBlock, name: str, band: tuple[float, float]) -> str:
    low = _phase_origin(band) if name == "unwrapped_phase" else band[0]
    _sweep(block, low, band[1], _TABLE_POINTS)
    return _CURVES[name]


def _at_frequency(block: ControlBlock, name: str, band: tuple[float, float], at: float) -> str:
    if Response(name).type.is_delay:
        step = _DELAY_STEP * (at or band[1] or 1.0)
        _sweep(block, max(at - step, 0.0), at + step, 3)
        return "-ph(ratio[2] / ratio[0]) / (2 * pi * (x[2] - x[0]))"
    if name == "unwrapped_phase" and at > _phase_origin(band):
        block.note("Follow the phase up from a low frequency, to count its turns")
        _sweep(block, _phase_origin(band), at)
        block.let(phase=_CONTINUOUS_PHASE)
        rough = block.keep("rough", "phase", "phase[length(phase)-1]")
        _sweep(block, at, at)
        return _nearest_turn(_PHASE, rough)
    _sweep(block, at, at)
    return _CURVES[name]


def _sweep_gain(block: ControlBlock, low: float, high: float) -> None:
    _sweep(block, low, high)
    block.let(gain=_GAIN)
    block.split("x", "gain")


def _ripple(block: ControlBlock, measurement: Any) -> str:
    _sweep_gain(block, *measurement.band)
    return "vecmax(gain) - vecmin(gain)"


def _cutoff_readout(formula: str) -> Readout:
    """Return the readout of a formula of the cutoffs `below` and `above`."""

    def readout(block: ControlBlock, measurement: Any) -> str:
        reference = _reference_gain(block, measurement)
        _sweep_gain(block, *measurement.band)
        block.let(top=reference or "vecmax(gain)")
        peak = least("x", "(gain eq top)")
        block.let(origin=number(measurement.relative_to) if reference else peak)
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
    _sweep_gain(block, _phase_origin(measurement.band), high)
    block.note("The phase starts where the slope of the gain puts it, at -90 for each integrator")
    block.let(
        phase=f"{_CONTINUOUS_PHASE} + {180 * measurement.invert}",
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
}
