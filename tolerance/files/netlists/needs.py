"""What a problem's specifications need of its netlist, which decides how much of that is read."""

from __future__ import annotations

from typing import Any, NamedTuple

from design.responses import Response
from design.specs.measurements import MEASUREMENTS


class NetlistRequirements(NamedTuple):
    """What the specifications need from a netlist: which analyses, and an input or an output."""

    bias: bool  # the sources' DC values
    output: bool  # the circuit's usual output, because some ratio names no other
    source: bool  # the circuit's usual input, for the same reason
    small_signal: bool  # the operating point, or an AC analysis around it
    noise: bool  # the noise of the parts
    windows: bool  # a transient
    sweeps: bool  # a DC sweep of a source
    measures: tuple[tuple[int, str], ...]  # a specification's number, and the name of its .meas

    @staticmethod
    def from_spec_tables(specs: list[Any]) -> NetlistRequirements:
        """Work out what a netlist must provide for these raw, unvalidated [[specs]] tables."""
        tables = [spec if isinstance(spec, dict) else {} for spec in specs]
        reads = [
            (number, table, response)
            for number, table in enumerate(tables, 1)
            for response in _responses_read_by(table)
        ]
        ratios = [table for _, table, response in reads if response.type.is_from_transfer_function]
        # A loop gain and an impedance bring their own input and output.
        driven = [
            table
            for _, table, response in reads
            if response.type.is_from_transfer_function
            and not response.type.is_impedance
            and not _reads_loop_gain(table)
        ]
        levels = [
            table for _, table, response in reads if response.type.is_voltage_current_or_power
        ]
        noises = [table for _, table, response in reads if response.analysis == "noise"]
        referred = [table for table in noises if table.get("referred") == "input"]
        at_rest = [table for table in levels if not table.keys() & {"window", "sweep"}]
        return NetlistRequirements(
            bias=bool(levels),
            output=any(not table.keys() & {"output", "of"} for table in driven + noises),
            source=any("input" not in table for table in driven + referred),
            small_signal=bool(ratios + noises + at_rest),
            noise=bool(noises),
            windows=any("window" in table for table in levels),
            sweeps=any("sweep" in table for table in levels),
            measures=tuple(
                (number, str(table.get("of", "")).lower())
                for number, table, response in reads
                if response.analysis == "measure"
            ),
        )

    @property
    def why_ngspice_is_needed(self) -> str:
        """Why the specifications need ngspice, as a phrase for messages, or "" if they do not."""
        if self.may_need_transient:
            return "a window or a measure is specified"
        return "a source is swept" if self.sweeps else ""

    @property
    def may_need_transient(self) -> bool:
        """Whether a transient analysis may be needed, which only ngspice can run."""
        return self.windows or bool(self.measures)


def _reads_loop_gain(table: dict[str, Any]) -> bool:
    kind = MEASUREMENTS.get(str(table.get("response")))
    return "loop" in table or bool(kind and kind.needs_loop)


def _responses_read_by(table: dict[str, Any]) -> list[Response]:
    name = str(table.get("response"))
    names = MEASUREMENTS[name].reads if name in MEASUREMENTS else (name,)
    return [Response(name) for name in names]
