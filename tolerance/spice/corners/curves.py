"""The commands that print a small-signal response at one frequency, or all through a band."""

from __future__ import annotations

import numpy as np

from design.specs.masks import Mask
from design.specs.measurements import Measurement, PhaseAround, UnwrappedPhase
from design.specs.measurements.gain import LoopGain, RelativeGain
from design.specs.measurements.phase import phase_origin
from design.specs.measurements.script import CONTINUOUS_PHASE, number
from tolerance.spice.corners.commands import GAIN, ControlBlock

_PHASE = "ph(ratio) * 180 / pi"
_BY_SCALE = {
    "decibels": GAIN,
    "magnitude": "mag(ratio)",
    "standing_wave": "(1 + mag(ratio)) / (1 - mag(ratio))",
    "phase": _PHASE,
}
_TABLE_POINTS = 200  # of a response that is printed over its whole band
_DELAY_STEP = 1e-6  # of the frequency, to each side, for the slope of the phase


def print_curve(
    block: ControlBlock, measurement: Measurement, band: tuple[float, float], at: float | None
) -> None:
    """Add the commands that print a response at the frequency `at`, or else over the band."""
    if at is None and band[0] == band[1]:
        at = band[0]
    is_named = isinstance(measurement, UnwrappedPhase | LoopGain)
    name = measurement.name if is_named else measurement.response.name
    reference = ""
    if isinstance(measurement, RelativeGain):
        reference = f" - {block.store_gain_at(measurement.relative_to)}"
    if at is None:
        formula = _add_band_sweep(block, measurement, band)
    else:
        formula = _add_sweep_at(block, measurement, band, at)
    if isinstance(measurement, PhaseAround):
        centre = measurement.centre
        if isinstance(centre, Mask):
            centre = centre.at(np.array([band[0] if at is None else at]))[0][0]
        formula = _unwrap_near(formula, number(centre))
    block.let(**{name: formula + reference}, decibels=GAIN, radians="ph(ratio)")
    block.add(f"print col decibels radians {name}")
    if at is not None:
        block.add(f"print {name}")


def _add_band_sweep(
    block: ControlBlock, measurement: Measurement, band: tuple[float, float]
) -> str:
    """Add an AC sweep of the band, and return the ngspice expression of the measurement."""
    low, high = band
    if isinstance(measurement, UnwrappedPhase):
        block.run_sweep(phase_origin(low, high), high, _TABLE_POINTS)
        return CONTINUOUS_PHASE
    block.run_sweep(low, high, _TABLE_POINTS)
    if measurement.response.type.is_delay:
        return "-real(deriv(cph(ratio))) / (2 * pi)"
    return _plain_formula(measurement)


def _add_sweep_at(
    block: ControlBlock, measurement: Measurement, band: tuple[float, float], at: float
) -> str:
    """Add the AC analyses for the frequency `at`, and return the measurement's expression."""
    if measurement.response.type.is_delay:
        step = _DELAY_STEP * (at or band[1] or 1.0)
        block.run_sweep(max(at - step, 0.0), at + step, 3)
        return "-ph(ratio[2] / ratio[0]) / (2 * pi * (x[2] - x[0]))"
    if isinstance(measurement, UnwrappedPhase) and at > phase_origin(*band):
        block.note("Follow the phase up from a low frequency, to count its turns")
        block.run_sweep(phase_origin(*band), at)
        block.let(phase=CONTINUOUS_PHASE)
        rough = block.keep("rough", "phase", "phase[length(phase)-1]")
        block.run_sweep(at, at)
        return _unwrap_near(_PHASE, rough)
    block.run_sweep(at, at)
    return _plain_formula(measurement)


def _plain_formula(measurement: Measurement) -> str:
    kind = measurement.response.type
    return f"-{_BY_SCALE[kind.scale]}" if kind.is_loss else _BY_SCALE[kind.scale]


def _unwrap_near(phase: str, target: str) -> str:
    """Return ngspice text for `phase` plus the multiple of 360° that is closest to `target`."""
    return f"{phase} + 360 * floor(({target} - {phase}) / 360 + 0.5)"
