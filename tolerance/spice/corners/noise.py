"""The commands that print the density of noise, or its rms value over a band."""

from __future__ import annotations

from typing import Any

from design.specs.measurements.script import mean_expression
from tolerance.spice.analyses.ac import sweep_text
from tolerance.spice.analyses.noise import NoiseSweep
from tolerance.spice.corners.commands import ControlBlock

_POINTS = 20_000  # over which the power is integrated by straight lines
_TABLE_POINTS = 200  # of a density that is printed over its whole band
_BEYOND = 1.01  # a logarithmic sweep may stop short of its end, so it is asked to go further


def print_noise(
    block: ControlBlock, measurement: Any, band: tuple[float, float], at: float | None
) -> None:
    """Add ngspice commands that print a noise measurement.

    They print the rms value over `band`, or the density at the frequency `at`. If `at` is None,
    they print the density all through the band.
    """
    low, high = band
    if measurement.single:
        sweep = sweep_text(low, _BEYOND * high, _POINTS)
    else:
        sweep = sweep_text(low, high, _TABLE_POINTS) if at is None else sweep_text(at, at, 1)
    response = measurement.response
    source = ""
    if measurement.referred == "input":
        name, unit = block.probed.bench.source(response.input)
        source = block.probed.deck.name("v" if unit == "V" else "i", name)
    analysis = NoiseSweep(band, 0, of=response.of)
    block.add(analysis.command_text(block.probed, sweep, source), "setplot noise1")
    density = "inoise_spectrum" if source else "onoise_spectrum"
    if measurement.single:
        block.let(x="frequency", y=f"{density} * {density}")
        block.cut_segments(low, high)
        block.let(noise=f"sqrt({mean_expression('y#')} * {high - low!r})")
    else:
        block.let(noise_density=density)
    block.add(f"print {measurement.name}")
