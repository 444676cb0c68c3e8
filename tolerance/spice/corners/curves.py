"""The commands that print a small-signal response at one frequency, or all through a band."""

from __future__ import annotations

import numpy as np

from design.specs.masks import PiecewiseLinearLimit
from design.specs.measurements import Measurement, PhaseAround, UnwrappedPhase
from design.specs.measurements.gain import LoopGainInDecibels, RelativeGain
from design.specs.measurements.phase import unwrapping_start_frequency
from design.specs.measurements.script import CONTINUOUS_PHASE, ngspice_number_text
from tolerance.spice.corners.commands import GAIN, ControlScriptBuilder

_PHASE = "ph(ratio) * 180 / pi"
_BY_SCALE = {
    "decibels": GAIN,
    "magnitude": "mag(ratio)",
    "standing_wave": "(1 + mag(ratio)) / (1 - mag(ratio))",
    "phase": _PHASE,
}
_TABLE_POINTS = 200  # of a response that is printed over its whole band
_DELAY_STEP = 1e-6  # of the frequency, to each side, for the slope of the phase


def add_ac_response_printout(
    script: ControlScriptBuilder,
    measurement: Measurement,
    band: tuple[float, float],
    frequency: float | None,
) -> None:
    """Add the commands that print a response at one `frequency`, or else over the band."""
    if frequency is None and band[0] == band[1]:
        frequency = band[0]
    is_named = isinstance(measurement, UnwrappedPhase | LoopGainInDecibels)
    name = measurement.name if is_named else measurement.response.name
    reference = ""
    if isinstance(measurement, RelativeGain):
        reference = f" - {script.add_reference_gain_commands(measurement.relative_to)}"
    if frequency is None:
        formula = _add_band_sweep(script, measurement, band)
    else:
        formula = _add_single_frequency_analysis(script, measurement, band, frequency)
    if isinstance(measurement, PhaseAround):
        centre = measurement.centre
        if isinstance(centre, PiecewiseLinearLimit):
            centre = centre.level_and_slope_at(
                np.array([band[0] if frequency is None else frequency])
            )[0][0]
        formula = _unwrapped_phase_expression(formula, ngspice_number_text(centre))
    script.define_vectors(**{name: formula + reference}, decibels=GAIN, radians="ph(ratio)")
    script.add_commands(f"print col decibels radians {name}")
    if frequency is not None:
        script.add_commands(f"print {name}")


def _add_band_sweep(
    script: ControlScriptBuilder, measurement: Measurement, band: tuple[float, float]
) -> str:
    """Add an AC sweep of the band, and return the ngspice expression of the measurement."""
    low, high = band
    if isinstance(measurement, UnwrappedPhase):
        script.add_ac_sweep(unwrapping_start_frequency(low, high), high, _TABLE_POINTS)
        return CONTINUOUS_PHASE
    script.add_ac_sweep(low, high, _TABLE_POINTS)
    if measurement.response.type.is_delay:
        return "-real(deriv(cph(ratio))) / (2 * pi)"
    return _gain_or_phase_expression(measurement)


def _add_single_frequency_analysis(
    script: ControlScriptBuilder,
    measurement: Measurement,
    band: tuple[float, float],
    frequency: float,
) -> str:
    """Add the AC analyses for one `frequency`, and return the measurement's expression."""
    if measurement.response.type.is_delay:
        step = _DELAY_STEP * (frequency or band[1] or 1.0)
        script.add_ac_sweep(max(frequency - step, 0.0), frequency + step, 3)
        return "-ph(ratio[2] / ratio[0]) / (2 * pi * (x[2] - x[0]))"
    if isinstance(measurement, UnwrappedPhase) and frequency > unwrapping_start_frequency(*band):
        script.add_comment("Follow the phase up from a low frequency, to count its turns")
        script.add_ac_sweep(unwrapping_start_frequency(*band), frequency)
        script.define_vectors(phase=CONTINUOUS_PHASE)
        rough = script.store_in_persistent_variable("rough", "phase", "phase[length(phase)-1]")
        script.add_ac_sweep(frequency, frequency)
        return _unwrapped_phase_expression(_PHASE, rough)
    script.add_ac_sweep(frequency, frequency)
    return _gain_or_phase_expression(measurement)


def _gain_or_phase_expression(measurement: Measurement) -> str:
    kind = measurement.response.type
    return f"-{_BY_SCALE[kind.scale]}" if kind.is_loss_in_db else _BY_SCALE[kind.scale]


def _unwrapped_phase_expression(phase: str, target: str) -> str:
    """Return ngspice text for `phase` plus the multiple of 360° that is closest to `target`."""
    return f"{phase} + 360 * floor(({target} - {phase}) / 360 + 0.5)"
