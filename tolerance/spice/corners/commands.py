"""The .control block of a corner netlist, with the commands that run its analyses."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from design.model import ModelError
from design.responses import SourceSweep
from design.specs.measurements.script import (
    NgspiceMeasurementScript,
    masked_max_expression,
    masked_min_expression,
    ngspice_number_text,
    value_at_crossing_expression,
)
from tolerance.spice.analyses.ac import DENSE_POINTS, ac_command_text
from tolerance.spice.analyses.probes import DeckWithSavedResponses
from tolerance.spice.analyses.threshold import ThresholdSweep
from tolerance.spice.analyses.transient import TransientAnalysis

GAIN = "db(mag(ratio) + 1e-15)"  # with the same floor as ours, 300 dB down


class ControlScriptBuilder(NgspiceMeasurementScript):
    """Builds the .control script of a netlist that is exported for one set of part values.

    For safety, the commands hold only keywords, numbers and names that this package generates, and
    never the user's text.
    """

    def __init__(self, probed: DeckWithSavedResponses) -> None:
        super().__init__()
        self.probed = probed
        self._declarations: list[str] = []

    def store_in_persistent_variable(self, owner_name: str, name: str, formula: str) -> str:
        """Store `formula` in an ngspice variable that survives later analyses. Return its name."""
        vector = self.probed.deck.auxiliary_node_or_model_name(owner_name, name)
        # A vector that is declared before any analysis lies among the constants.
        self._declarations.append(f"let {vector} = 0")
        self.define_vectors(**{vector: formula})
        return vector

    def add_ac_sweep(self, low: float, high: float, point_count: int = DENSE_POINTS) -> None:
        """Add commands that run an AC analysis from `low` to `high` Hz.

        They define the vectors `ratio`, the complex transfer function, and `x`, the frequencies.
        """
        self.add_commands(
            *self.probed.exported_ac_sweep_commands(ac_command_text(low, high, point_count))
        )
        self.define_vectors(x="real(frequency)")

    def add_gain_sweep(self, low: float, high: float) -> None:
        self.add_ac_sweep(low, high)
        self.define_vectors(gain=GAIN)
        self.define_adjacent_sample_vectors("x", "gain")

    def add_reference_gain_commands(self, frequency: float) -> str:
        self.add_ac_sweep(frequency, frequency)
        return self.store_in_persistent_variable("reference", "gain", GAIN)

    def add_windowed_transient(self, start: float, stop: float) -> None:
        probed = self.probed
        self.add_commands(
            TransientAnalysis(probed.bench.setup.transient).command_for_exported_netlist(probed)
        )
        self.define_vectors(y=probed.ngspice_expression_for(probed.responses[0]), x="time")
        self.add_clipping_to_window(start, stop)

    def add_dc_threshold_measurement(self, name_suffix: str, sweep: SourceSweep) -> str:
        source, start, stop, level = sweep
        analysis = ThresholdSweep(source, start, stop).dense_sweep_for_export
        [ramp] = analysis.ramps
        self.add_commands(analysis.command_for_exported_netlist(self.probed))
        self.define_vectors(y=self.probed.ngspice_expression_for(self.probed.responses[0]))
        self.define_vectors(
            x=f"{ngspice_number_text(start)} + {ngspice_number_text(ramp.step)} * vector(length(y))"
        )
        self.define_adjacent_sample_vectors("x")
        self.add_zero_crossing_search(f"y - {ngspice_number_text(level)}")
        self.add_comment("At a comparator's jump, the sweep may fail to converge, and so end there")
        self.define_vectors(
            jumps=f"(length(y) lt {ramp.length}) * (x1 eq x[length(x)-1]) * (1 - crosses)"
        )
        self.define_vectors(
            place=f"{value_at_crossing_expression('x')} + jumps * 1.5 * (x1 - x0)",
            crosses="crosses + jumps",
        )
        self.add_quit_if_mask_is_empty("crosses", "The level is not crossed within the span")
        first = masked_min_expression if stop > start else masked_max_expression
        return self.store_in_persistent_variable(
            name_suffix, "threshold", first("place", "crosses")
        )

    def full_netlist_text(self, parameter_values: Mapping[str, float], options: str) -> str:
        """Return the whole netlist with this script, for the given parameter values.

        `options` holds extra netlist lines.
        """
        [body] = self.probed.deck.netlist_text_per_parameter_vector(
            np.array([list(parameter_values.values())], float)
        )
        if body is None:
            raise ModelError("a part has no finite value in this outcome")
        lines = [
            "One outcome, with its subcircuits written out",
            *(
                f"* {re.sub(r'[^A-Za-z0-9_.]', '_', name)} = {x:.12g}"
                for name, x in parameter_values.items()
            ),
            f"{body}{self.probed.extra_lines_for_exported_netlist}{options}.save all",
            ".control",
            "unset units",
            "set width=120",
            *self._declarations,
            *self.commands,
            "if $?batchmode\n  quit\nend",
            ".endc",
            ".end\n",
        ]
        return "\n".join(lines)
