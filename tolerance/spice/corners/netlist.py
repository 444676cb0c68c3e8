"""Exporting a corner netlist that prints a specification's measurement, for either solver."""

from __future__ import annotations

from collections.abc import Mapping

from design.specs.measurements import Measurement
from design.specs.measurements.script import (
    masked_min_expression,
    ngspice_number_text,
    value_at_crossing_expression,
)
from tolerance.spice.analyses.choice import analysis_for_response
from tolerance.spice.bench import Bench
from tolerance.spice.corners.commands import ControlScriptBuilder
from tolerance.spice.corners.curves import add_ac_response_printout
from tolerance.spice.corners.noise import add_noise_printout


def export_netlist_for_measurement(
    bench: Bench,
    parameter_values: Mapping[str, float],
    measurement: Measurement,
    band: tuple[float, float],
    frequency_or_time: float | None,
) -> str:
    """Return a standalone netlist that prints a measurement, for the given parameter values.

    It prints the value at `frequency_or_time`. If that is None, it prints the values all through
    the band or the window.
    """
    response = measurement.response
    analysis = analysis_for_response(response, bench, band)
    probed = analysis.build_deck(bench, len(parameter_values), [response])
    block = ControlScriptBuilder(probed)
    readout = measurement.write_ngspice_measurement(block)
    if readout:
        block.define_vectors(**{measurement.name: readout})
        block.add_commands(f"print {measurement.name}")
    elif response.analysis == "noise":
        add_noise_printout(block, measurement, band, frequency_or_time)
    elif response.type.is_from_transfer_function:
        add_ac_response_printout(block, measurement, band, frequency_or_time)
    else:
        name = response.name
        block.add_commands(analysis.command_for_exported_netlist(probed))
        block.define_vectors(**{name: probed.ngspice_expression_for(response)})
        if response.window and frequency_or_time is not None:
            block.add_comment("Interpolate between the samples on both sides of the time")
            block.define_vectors(y=name, x="time")
            block.define_adjacent_sample_vectors("x", "y")
            block.define_vectors(
                share=f"({ngspice_number_text(frequency_or_time)} - x0) / (x1 - x0 + (x1 eq x0))",
                miss="abs(share - 0.5)",
            )
            block.define_vectors(
                **{
                    name: masked_min_expression(
                        value_at_crossing_expression("y"), "(miss eq vecmin(miss))"
                    )
                }
            )
        block.add_commands(f"print {name}")
    return block.full_netlist_text(
        parameter_values, bench.setup.tight_reltol_line if analysis.precise else ""
    )
