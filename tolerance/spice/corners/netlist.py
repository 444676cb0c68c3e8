"""Exporting a corner netlist that prints a specification's measurement, for either solver."""

from __future__ import annotations

from collections.abc import Mapping

from design.specs.measurements import Measurement
from design.specs.measurements.script import along, least, number
from tolerance.spice.analyses.choice import analysis_of
from tolerance.spice.bench import Bench
from tolerance.spice.corners.commands import ControlBlock
from tolerance.spice.corners.curves import print_curve
from tolerance.spice.corners.noise import print_noise


def spec_netlist(
    bench: Bench,
    values: Mapping[str, float],
    measurement: Measurement,
    band: tuple[float, float],
    at: float | None,
) -> str:
    """Return a standalone netlist with the parameter `values`, which prints a measurement.

    It prints the value at the frequency or the time `at`. If that is None, it prints the values all
    through the band or the window.
    """
    response = measurement.response
    analysis = analysis_of(response, bench, band)
    probed = analysis.deck(bench, len(values), [response])
    block = ControlBlock(probed)
    readout = measurement.write_readout(block)
    if readout:
        block.let(**{measurement.name: readout})
        block.add(f"print {measurement.name}")
    elif response.analysis == "noise":
        print_noise(block, measurement, band, at)
    elif response.type.is_ratio:
        print_curve(block, measurement, band, at)
    else:
        name = response.name
        block.add(analysis.corner_command(probed))
        block.let(**{name: probed.formula(response)})
        if response.window and at is not None:
            block.note("Interpolate between the samples on both sides of the time")
            block.let(y=name, x="time")
            block.split("x", "y")
            block.let(
                share=f"({number(at)} - x0) / (x1 - x0 + (x1 eq x0))",
                miss="abs(share - 0.5)",
            )
            block.let(**{name: least(along("y"), "(miss eq vecmin(miss))")})
        block.add(f"print {name}")
    return block.netlist(values, bench.setup.tight if analysis.precise else "")
