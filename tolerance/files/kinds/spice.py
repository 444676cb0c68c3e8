"""Reading a [circuit] table of kind = "spice"."""

from __future__ import annotations

import posixpath
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Annotated, Any

from pydantic import Field

from design.circuits.mna.model import MnaCircuit
from design.model import Model
from tolerance.files.kinds.external import read_timeout
from tolerance.files.netlists.binding import ParameterBinder
from tolerance.files.netlists.headroom import powered_opamps
from tolerance.files.netlists.libraries import NetlistFiles
from tolerance.files.netlists.limited_parts import NetlistParts
from tolerance.files.netlists.needs import NetlistUse
from tolerance.files.netlists.simulated import NgspiceBuilder, for_ngspice, require_ngspice
from tolerance.files.netlists.terminals import numbered_ports, with_output, with_ports
from tolerance.files.parameters import ParameterReader
from tolerance.files.schema import MOST_PARAMETERS, TableSchema
from tolerance.files.source import ProblemSource
from tolerance.spice.analyses.dc import measures_over_temperature
from tolerance.spice.cards import NeedsSimulatorError, Notices
from tolerance.spice.connections import require_connected, require_dc_solution
from tolerance.spice.expansion import ExpandedNetlist
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.formulas import names_in
from tolerance.spice.linear import LinearNetlist
from tolerance.spice.names import Names
from tolerance.spice.netlist import Netlist
from tolerance.spice.parts.reader import ReadingLevel
from tolerance.spice.rewriting import NetlistRewriter, include_edits
from tolerance.spice.scopes import NamedValue

_MOST_PORTS = 16
_ENGINES = ("auto", "builtin", "ngspice")


class SpiceTable(TableSchema):
    kind: str
    file: str
    output: Any = None
    source: str | None = None
    ports: Annotated[list[Any], Field(max_length=_MOST_PORTS)] | None = None
    z0: Any = 50
    tolerances: dict[str, Any] = Field(default_factory=dict)
    subcircuits: list[str] = Field(default_factory=list)
    libraries: list[str] = Field(default_factory=list)
    engine: str = "auto"
    timeout: Any = 60


def read(source: ProblemSource, given: dict[str, Any], parameters: ParameterReader) -> Model:
    """Return the netlist as a model: for the linear engine if it can serve, else for ngspice."""
    table = source.table("circuit", SpiceTable, given)
    if table.ports is not None and (table.output, table.source) != (None, None):
        raise source.error("circuit", "has ports, and an output or a source; give one or the other")
    path = posixpath.normpath(table.file.replace("\\", "/"))
    netlist, files = read_netlist(source, "circuit.file", path, table.libraries)
    engine = source.choice("circuit.engine", table.engine, _ENGINES, "engine")
    timeout = read_timeout(source, table.timeout)
    needs = NetlistUse.of(source.specs)
    binder, expansion, circuit = _flatten(source, table, netlist, parameters, engine, needs)
    subcircuits = [block.name.lower() for block in netlist.top.subcircuits()]
    for name in table.subcircuits:
        source.choice("circuit.subcircuits", name.lower(), subcircuits, "subcircuit")
    if not circuit.nodes.keys() - {"0"}:
        raise source.error("circuit.file", f"{path} has no parts; its first line is a title")
    has_ports = table.ports is not None or numbered_ports(circuit)
    if table.output is not None or not (has_ports or needs.output):
        bench = with_output(source, circuit, table.output, table.source, needs)
    else:
        bench = with_ports(source, circuit, table.ports, table.z0)
    builder = None
    if circuit.reading.simulated:
        builder = NgspiceBuilder(source, expansion, circuit, bench, needs)
    binder.supply_temperature(expansion.temperatures)
    if len(parameters) > MOST_PARAMETERS:
        raise source.error("circuit", f"more than the limit of {MOST_PARAMETERS} values scatter")
    binder.require_all_found(circuit)
    binder.note_constants(circuit, warn=given.get("subcircuits") != [])
    opamps = powered_opamps(source, circuit, expansion.opamps, parameters.catalog.opamps)
    source.netlist_parts[""] = NetlistParts(opamps, builder.measured if builder else [])
    ports = [port.nodes for port in bench.ports]
    output = bench.names.ends(bench.names.output or "0")
    with source.at("circuit.file"):
        expansion.finish(circuit.reading.biased)
        require_connected(circuit, ports, [*output, *_observed_nodes(source, bench.names)])
        if (needs.bias or opamps) and not builder:
            require_dc_solution(circuit, ports)
    edits = tuple(include_edits(netlist, "\r\n" if b"\r" in files[path] else "\n"))
    source.rewriter = NetlistRewriter(path, files, binder.rewritable(), edits)
    if builder:
        return builder.model(parameters, timeout)
    linear = MnaCircuit(bench.parts, bench.ports, output)
    return LinearNetlist(linear, bench, tuple(parameters.tables), circuit.reading.biased)


def _flatten(
    source: ProblemSource,
    table: SpiceTable,
    netlist: Netlist,
    parameters: ParameterReader,
    engine: str,
    needs: NetlistUse,
) -> tuple[ParameterBinder, ExpandedNetlist, FlatCircuit]:
    """Read the parts for the linear engine if that can serve, and else for ngspice."""
    ends = {port.lower() for port in table.ports or () if isinstance(port, str)}

    def read_for(simulated: bool) -> tuple[ParameterBinder, ExpandedNetlist, FlatCircuit]:
        binder = ParameterBinder(
            source, parameters, netlist.top, table.tolerances, table.subcircuits
        )

        def resolve(named: NamedValue) -> Any:
            at_port = named.name.lower() in ends and not named.scatter
            return named.value if at_port and named.name not in parameters.tables else binder(named)

        is_swept = bool(needs.measures) and measures_over_temperature(netlist.top)
        expansion = ExpandedNetlist(
            netlist,
            resolve,
            partial(binder.temperature, is_swept=is_swept),
            binder.shares_draw,
            parameters.catalog.opamp_model,
        )
        needs_bias = needs.bias or bool(expansion.opamps)
        biased = simulated or needs_bias or _names_a_source(parameters, expansion)
        circuit = FlatCircuit(expansion, ReadingLevel(biased, simulated, needs.has_waveforms))
        return binder, expansion, circuit

    why = "a window or a measure is specified" if needs.has_waveforms else 'the engine is "ngspice"'
    with source.at("circuit.file"):
        if engine != "ngspice" and not needs.has_waveforms:
            undo = parameters.snapshot()
            try:
                return read_for(simulated=False)
            except NeedsSimulatorError as error:
                why = str(error)
                undo()
        if engine == "builtin":
            raise source.error("circuit.engine", f'{why}, which needs ngspice; set it to "auto"')
        with for_ngspice():
            flattened = read_for(simulated=True)
    require_ngspice(source, why)
    return flattened


def _names_a_source(parameters: ParameterReader, expansion: ExpandedNetlist) -> bool:
    """Say whether a parameter or a condition is a source's DC value, or a .param on a source."""
    listed = {name.lower() for name in parameters.tables}
    conditions = {name.lower() for name in parameters.conditions}
    return any(
        instance.scope.prefix.lower() + card[0].key in listed
        or any(names_in(word) & conditions for word in card[3:])
        for card, instance in expansion.cards
        if card[0].key[0] in "vi"
    )


def _observed_nodes(source: ProblemSource, names: Names) -> Iterator[int]:
    """Yield the nodes that the specifications name, which may be the loose end of a part."""
    for spec in (spec for spec in source.specs if isinstance(spec, dict)):
        with suppress(ValueError):
            yield from names.ends(names.voltage(spec.get("output", spec.get("of"))))


def read_netlist(
    source: ProblemSource, key: str, path: str, libraries: Sequence[str]
) -> tuple[Netlist, dict[str, bytes]]:
    """Return the netlist at `path`, and the bytes of its files by name.

    The netlist reads a library only when a part needs it, and then adds it to that dict.
    """
    source.data(key, path)
    files = NetlistFiles(source, path, libraries)
    with source.at(key):
        return Netlist(path, files, Notices(source.warn, source.refuse)), files.data
