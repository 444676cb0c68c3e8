"""The commands that print the density of noise, or its rms value over a band."""

from __future__ import annotations

from typing import Any

from design.specs.measurements.script import mean_expression
from tolerance.spice.analyses.ac import ac_command_text
from tolerance.spice.analyses.noise import NoiseSweep
from tolerance.spice.corners.commands import ControlScriptBuilder

_POINTS = 20_000  # over which the power is integrated by straight lines
_TABLE_POINTS = 200  # of a density that is printed over its whole band
_BEYOND = 1.01  # a logarithmic sweep may stop short of its end, so it is asked to go further


def add_noise_printout(
    script: ControlScriptBuilder,
    measurement: Any,
    band: tuple[float, float],
    frequency: float | None,
) -> None:
    """Add ngspice commands that print a noise measurement.

    They print the rms value over `band`, or the density at one `frequency`. If `frequency` is None,
    they print the density all through the band.
    """
    low, high = band
    if measurement.single:
        sweep = ac_command_text(low, _BEYOND * high, _POINTS)
    else:
        sweep = (
            ac_command_text(low, high, _TABLE_POINTS)
            if frequency is None
            else ac_command_text(frequency, frequency, 1)
        )
    response = measurement.response
    source = ""
    if measurement.referred == "input":
        name, unit = script.probed.bench.source_name_and_unit(response.input)
        source = script.probed.deck.element_name("v" if unit == "V" else "i", name)
    analysis = NoiseSweep(band, 0, of=response.of)
    script.add_commands(analysis.command_text(script.probed, sweep, source), "setplot noise1")
    density = "inoise_spectrum" if source else "onoise_spectrum"
    if measurement.single:
        script.define_vectors(x="frequency", y=f"{density} * {density}")
        script.add_clipping_to_window(low, high)
        script.define_vectors(noise=f"sqrt({mean_expression('y#')} * {high - low!r})")
    else:
        script.define_vectors(noise_density=density)
    script.add_commands(f"print {measurement.name}")
