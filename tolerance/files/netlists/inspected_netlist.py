"""What `tolerance init` learns from reading a netlist, before it simulates anything."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from design.model import ModelError
from design.symbolic.expressions import Value
from tolerance.errors import InputError
from tolerance.files.kinds.spice import read_netlist
from tolerance.files.loading import file_reader_for
from tolerance.files.netlists.guesses import supply_rails
from tolerance.files.netlists.init_options import InitOptions
from tolerance.files.netlists.levels import SupplyRails
from tolerance.files.netlists.outputs import (
    OUTPUT_NAMES,
    likely_output_nodes,
    nodes_fixed_by_voltage_sources,
    nodes_plotted_by_netlist,
)
from tolerance.files.netlists.simulated import adding_advice_to_ngspice_errors
from tolerance.files.netlists.vendor_opamps import pins_of_opamps_without_usable_model
from tolerance.files.source import ProblemReadingContext
from tolerance.spice.cards import UnsupportedByEngineError
from tolerance.spice.datasheet_opamp import DatasheetOpAmp
from tolerance.spice.expansion import ExpandedNetlist
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.parts.base import NgspiceOnlyPart
from tolerance.spice.parts.controlled import ControlledSource
from tolerance.spice.parts.reader import NetlistParsingFlags
from tolerance.spice.scopes import PartOrParamValue

MOST_OUTPUT_NODES = 4  # that are tried, where no node is called the output


class InspectedNetlist:
    """A netlist that `tolerance init` has read, with its likely outputs and its supply voltages.

    `given_path` is the netlist's path as the user typed it. `problem_folder` is the folder in which
    the new problem file will be saved.
    """

    def __init__(self, given_path: str, problem_folder: Path, options: InitOptions) -> None:
        self.given_path = given_path
        self.problem_folder = problem_folder
        self.options = options
        self.relative_path = self.path_from_problem_folder(given_path)
        self.relative_library_paths = [self.path_from_problem_folder(p) for p in options.libraries]
        self.reading_context = ProblemReadingContext(
            given_path, file_reader_for(problem_folder), folder=problem_folder
        )
        self.part_and_param_values: list[PartOrParamValue] = []

        def record_value(named: PartOrParamValue) -> Value:
            self.part_and_param_values.append(named)
            return named.value

        self._netlist, _ = read_netlist(
            self.reading_context, "", self.relative_path, self.relative_library_paths
        )
        self.top = self._netlist.top
        self.plotted_nodes = nodes_plotted_by_netlist(self.top, Path(given_path))
        with self.reading_context.raising_input_errors_for_key(""):
            self.pins_of_stand_in_opamps = pins_of_opamps_without_usable_model(self._netlist)
            try:
                self.circuit = FlatCircuit(self._expand_subcircuits(record_value))
            except UnsupportedByEngineError:
                self.part_and_param_values.clear()
                with adding_advice_to_ngspice_errors():
                    self.circuit = FlatCircuit(
                        self._expand_subcircuits(record_value), NetlistParsingFlags(True, True)
                    )

    def path_from_problem_folder(self, path: str) -> str:
        """Return a path that the user typed as the new problem file has to spell it."""
        try:
            return Path(os.path.relpath(path, self.problem_folder)).as_posix()
        except ValueError:  # it lies on another drive
            return Path(path).absolute().as_posix()

    def candidate_output_nodes(self) -> list[str]:
        """Return the node that the user named as the output, or else the few likeliest nodes."""
        output = self.options.output
        likely = [output] if output else likely_output_nodes(self.circuit, self.plotted_nodes)
        return self.without_source_fixed_nodes(likely)[:MOST_OUTPUT_NODES] or ["out"]

    def without_source_fixed_nodes(self, nodes: list[str]) -> list[str]:
        """Return the `nodes` that voltage sources do not fix, or all if that leaves none."""
        held = nodes_fixed_by_voltage_sources(self.circuit)
        return [node for node in nodes if self.circuit.node_number(node) not in held] or nodes

    def guessed_output_warnings(self, node: str) -> list[str]:
        """Return a warning if `node` is only a guess at the output, and otherwise an empty list."""
        if self.options.output or node in OUTPUT_NAMES:
            return []
        return [f"The output {node!r} is a guess. Name another with --output."]

    @property
    def has_active_parts(self) -> bool:
        """Whether the circuit has a controlled source or a part that only ngspice simulates."""
        parts = self.circuit.parts.values()
        return any(isinstance(part, ControlledSource | NgspiceOnlyPart) for part in parts)

    @cached_property
    def supply_rails(self) -> SupplyRails:
        """The lowest and the highest supply voltage.

        Both are 0 for a passive circuit, since its sources are inputs and not supplies.
        """
        if self.has_active_parts:
            with suppress(InputError, ModelError):
                return supply_rails(self.flatten_nominal_circuit(NetlistParsingFlags(True, True)))
        return SupplyRails()

    def flatten_nominal_circuit(self, parsing_flags: NetlistParsingFlags) -> FlatCircuit:
        """Return the circuit with its subcircuits expanded and its parts at nominal values.

        The `parsing_flags` say which aspects of the netlist are parsed.
        """
        with self.reading_context.raising_input_errors_for_key(""):
            return FlatCircuit(self._expand_subcircuits(lambda named: named.value), parsing_flags)

    def _expand_subcircuits(
        self, resolve_value: Callable[[PartOrParamValue], Value]
    ) -> ExpandedNetlist:
        """Expand the subcircuits, with an ideal op-amp for each model that cannot be run."""
        models = {
            name.lower(): DatasheetOpAmp.from_datasheet_values(name, pins, ["gain"], 0.0)
            for name, pins in self.pins_of_stand_in_opamps.items()
        }
        return ExpandedNetlist(self._netlist, resolve_value, opamp_model=models.get)
