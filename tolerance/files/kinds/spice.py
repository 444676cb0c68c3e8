"""Reading a [circuit] table of kind = "spice"."""

from __future__ import annotations

import posixpath
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field

from design.circuits.mna.model import MnaCircuit
from design.combined import MAIN, CombinedModel
from design.model import Model
from tolerance.files.kinds.external import read_timeout
from tolerance.files.netlists.bench_values import BenchValues, value_key
from tolerance.files.netlists.binding import ParameterBinder
from tolerance.files.netlists.bom_check import check_against_bom
from tolerance.files.netlists.headroom import powered_opamps
from tolerance.files.netlists.libraries import NetlistFiles
from tolerance.files.netlists.limited_parts import NetlistParts
from tolerance.files.netlists.loop_doubts import warn_of_broken_loops, warn_of_closed_loop_margins
from tolerance.files.netlists.needs import NetlistUse
from tolerance.files.netlists.rated_parts import rated_parts
from tolerance.files.netlists.sections import read_sections, require_sections_named
from tolerance.files.netlists.silent_opamps import warn_of_silent_opamps
from tolerance.files.netlists.simulated import NgspiceBuilder, for_ngspice, require_ngspice
from tolerance.files.netlists.stress_limits import StressedParts
from tolerance.files.netlists.terminals import (
    circuit_names,
    numbered_ports,
    with_output,
    with_ports,
)
from tolerance.files.parameters import ParameterReader
from tolerance.files.schema import MOST_PARAMETERS, TableSchema
from tolerance.files.source import ProblemSource
from tolerance.problem.parameter import TEMPERATURE
from tolerance.spice.analyses.dc import measures_over_temperature
from tolerance.spice.bench import Bench
from tolerance.spice.cards import NeedsSimulatorError, Notices
from tolerance.spice.connections import require_connected, require_dc_solution
from tolerance.spice.expansion import ExpandedNetlist
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.formulas import names_in
from tolerance.spice.linear import LinearNetlist
from tolerance.spice.names import Names
from tolerance.spice.netlist import Netlist
from tolerance.spice.parts.reader import ReadingLevel
from tolerance.spice.rewriting import NetlistCopy, NetlistRewriter, include_edits, setting_edits
from tolerance.spice.scopes import NamedValue

_TEXT_FILE = "netlist.cir"  # the name by which messages and runs know a netlist that is text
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
    section: Any = None
    engine: str = "auto"
    timeout: Any = 60


class BenchTable(TableSchema):
    """The keys of one [benches.NAME] table. A key that is left out is taken from [circuit]."""

    file: str | None = None
    set: dict[str, Any] = Field(default_factory=dict, max_length=MOST_PARAMETERS)
    output: Any = None
    source: str | None = None
    ports: Annotated[list[Any], Field(max_length=_MOST_PORTS)] | None = None
    z0: Any = None
    libraries: list[str] = Field(default_factory=list)
    section: Any = None
    engine: str | None = None
    timeout: Any = None
    stability: Literal["check", "ignore"] | None = None


class _NetlistReading(NamedTuple):
    """One test bench's parsed netlist, held until all benches have added their parameters."""

    table: SpiceTable
    netlist: Netlist
    files: dict[str, bytes]
    needs: NetlistUse
    values: BenchValues
    binder: ParameterBinder
    expansion: ExpandedNetlist
    circuit: FlatCircuit
    bench: Bench
    builder: NgspiceBuilder | None  # None for the linear engine
    stressed: StressedParts | None


def read(source: ProblemSource, given: dict[str, Any], parameters: ParameterReader) -> Model:
    """Build one model from a [circuit] table of kind "spice" and all its test benches.

    Each netlist is solved by the built-in linear solver if that supports it, and else by ngspice.
    """
    table = source.table("circuit", SpiceTable, _with_text_as_file(source, given))
    benches = {MAIN: BenchTable()} | {
        name: source.table(f"benches.{name}", BenchTable, entry)
        for name, entry in source.benches.items()
    }
    readings = _read_benches(source, table, benches, parameters)
    if len(parameters) > MOST_PARAMETERS:
        raise source.error("circuit", f"more than the limit of {MOST_PARAMETERS} values scatter")
    subcircuits = [b.name.lower() for r in readings.values() for b in r.netlist.top.subcircuits()]
    for name in table.subcircuits:
        source.choice("circuit.subcircuits", name.lower(), subcircuits, "subcircuit")
    main, *others = (reading.binder for reading in readings.values())
    main.require_all_found([p for r in readings.values() for p in r.circuit.parts], others)

    members = {}
    copies = []
    for name, reading in readings.items():
        with source.on_bench(name):
            reading.binder.note_constants(reading.circuit, warn=given.get("subcircuits") != [])
            members[name] = _build_model(source, reading, parameters)
        differs = benches[name].set or benches[name].section
        copies.append(_rewritable_copy(reading, folder=name if differs else ""))
    source.rewriter = NetlistRewriter(tuple(copies))
    if len(members) == 1:
        return members[MAIN]
    unchecked = (name for name in benches if source.stability_of(name) == "ignore")
    return CombinedModel(members, frozenset(unchecked))


def _with_text_as_file(source: ProblemSource, given: dict[str, Any]) -> dict[str, Any]:
    """Return the [circuit] table with any inline `netlist` text replaced by a stored file."""
    if "\n" in str(given.get("file")):
        raise source.error("circuit.file", "must be a path; give a netlist's text as `netlist`")
    if "netlist" not in given:
        return given
    keys = dict(given)
    text = keys.pop("netlist")
    if "file" in keys or not isinstance(text, str) or "\n" not in text:
        raise source.error("circuit.netlist", "must be the lines of a netlist, in place of `file`")
    source.files[_TEXT_FILE] = textwrap.dedent(text).encode()
    return keys | {"file": _TEXT_FILE}


def _read_benches(
    source: ProblemSource,
    table: SpiceTable,
    benches: Mapping[str, BenchTable],
    parameters: ParameterReader,
) -> dict[str, _NetlistReading]:
    """Read the netlist of every test bench, and return them by the bench's name.

    A netlist is read again if a later bench has turned one of its constants into a parameter.
    """
    readings: dict[str, _NetlistReading] = {}

    def read_bench(name: str) -> None:
        before = list(takewhile(lambda other: other != name, benches))
        earlier = {value_key(v): v for b in reversed(before) for v in readings[b].binder.values}
        merged = _with_bench_keys(table, benches[name])
        is_variant = bool(name) and _path_of(merged) == _path_of(table)
        with source.on_bench(name):
            values = BenchValues(source, benches[name].set, earlier, is_variant)
            readings[name] = _read_bench(source, merged, benches[name], values, parameters)

    for name in benches:
        read_bench(name)
    for name in list(benches)[:-1]:
        if readings[name].binder.is_outdated:
            read_bench(name)
    return readings


def _with_bench_keys(table: SpiceTable, bench: BenchTable) -> SpiceTable:
    """Return the [circuit] table, overridden by the keys that a test bench gives."""
    keys = {key: getattr(bench, key) for key in bench.model_fields_set - {"set", "stability"}}
    if "ports" in keys:
        keys = {"output": None, "source": None} | keys
    elif keys.keys() & {"output", "source"}:
        keys["ports"] = None
    return table.model_copy(update=keys | {"libraries": [*bench.libraries, *table.libraries]})


def _path_of(table: SpiceTable) -> str:
    return posixpath.normpath(table.file.replace("\\", "/"))


def _read_bench(
    source: ProblemSource,
    table: SpiceTable,
    stated: BenchTable,
    values: BenchValues,
    parameters: ParameterReader,
) -> _NetlistReading:
    """Read one test bench's netlist, and find its ports or its input and output.

    `table` has the bench's keys merged over [circuit], and `stated` only those of the bench.
    """
    if table.ports is not None and (table.output, table.source) != (None, None):
        raise source.error("circuit", "has ports, and an output or a source; give one or the other")
    path = _path_of(table)
    sections = read_sections(source, table.section)
    netlist, files = read_netlist(source, "circuit.file", path, table.libraries, sections)
    if stated.section is not None or not stated.file:
        require_sections_named(source, sections, netlist)
    stress_specs = source.stress.spec_tables(source.bench) if source.stress else []
    needs = NetlistUse.of([*source.specs, *stress_specs])
    binder, expansion, circuit = _flatten(source, table, netlist, parameters, values, needs)
    if not circuit.nodes.keys() - {"0"}:
        raise source.error("circuit.file", f"{path} has no parts; its first line is a title")
    if stated.file:
        table = _without_missing_terminals(table, stated, circuit)
    has_ports = table.ports is not None or numbered_ports(circuit)
    if table.output is not None or not (has_ports or needs.output):
        bench = with_output(source, circuit, table.output, table.source, needs)
    else:
        bench = with_ports(source, circuit, table.ports, table.z0)
    builder = None
    if circuit.reading.simulated:
        builder = NgspiceBuilder(source, expansion, circuit, bench, needs)
    elif needs.noise:  # a corner netlist must run at the outcome's temperature
        options = (*bench.setup.options, ("temp", expansion.temperatures.actual))
        bench = replace(bench, setup=replace(bench.setup, options=options))
    if needs.noise:
        warn_of_silent_opamps(source, circuit, expansion.opamps)
    if TEMPERATURE in values.names:
        with source.at("circuit.file"):
            _ = expansion.temperatures.actual  # applies the setting, even if no part follows it
    binder.supply_temperature(expansion.temperatures)
    stressed = None
    if source.stress and stress_specs:
        with source.at("circuit.file"):
            parts = rated_parts(
                parameters.catalog, expansion, circuit, bench.names, table.subcircuits
            )
            stressed = StressedParts.of(parts, source.stress, expansion.temperatures, circuit)
    return _NetlistReading(
        table, netlist, files, needs, values, binder, expansion, circuit, bench, builder, stressed
    )


def _without_missing_terminals(
    table: SpiceTable, stated: BenchTable, circuit: FlatCircuit
) -> SpiceTable:
    """Return `table` without an inherited `output` or `source` that this `circuit` lacks."""
    missing: dict[str, None] = {}
    if stated.source is None and str(table.source).lower() not in circuit.sources:
        missing["source"] = None
    if stated.output is None:
        try:
            circuit_names(circuit).voltage(table.output)
        except ValueError:
            missing["output"] = None
    return table.model_copy(update=missing)


def _build_model(
    source: ProblemSource, reading: _NetlistReading, parameters: ParameterReader
) -> Model:
    """Check a netlist's connections and return its model, once all parameters are known."""
    table, _, _, needs, values, binder, expansion, circuit, bench, builder, stressed = reading
    timeout = read_timeout(source, table.timeout)
    binder.require_rewritable()
    values.require_all_applied(binder.values)
    check_against_bom(parameters, reading.netlist.top, circuit, binder.values, table.subcircuits)
    values.warn_of_differences(binder.values, binder.places)
    opamps = powered_opamps(source, circuit, expansion.opamps, parameters.catalog.opamps)
    source.netlist_parts[source.bench] = NetlistParts(
        opamps, builder.measured if builder else [], stressed
    )
    ports = [port.nodes for port in bench.ports]
    output = bench.names.ends(bench.names.output or "0")
    with source.at("circuit.file"):
        expansion.finish(circuit.reading.biased)
        require_connected(circuit, ports, [*output, *_observed_nodes(source, bench.names)])
        if (needs.bias or opamps) and not builder:
            require_dc_solution(circuit, ports)
    warn_of_closed_loop_margins(source, bench)
    if source.stability_of(source.bench) == "check":
        warn_of_broken_loops(source, bench, expansion.top.nominal)
    if builder:
        return builder.model(parameters, timeout)
    linear = MnaCircuit(bench.parts, bench.ports, output)
    return LinearNetlist(linear, bench, tuple(parameters.tables), circuit.reading.biased)


def _rewritable_copy(reading: _NetlistReading, folder: str) -> NetlistCopy:
    """Return a NetlistCopy: the files and edits for saving a netlist with new part values.

    `folder` is the subfolder of the run into which the copy is written.
    """
    netlist = reading.netlist
    binder = reading.binder
    newline = "\r\n" if b"\r" in reading.files[netlist.path] else "\n"
    edits = [
        *include_edits(netlist, newline),
        *setting_edits(netlist, binder.set_numbers, binder.set_temperature, newline),
    ]
    return NetlistCopy(
        netlist.path, reading.files, binder.rewritable(), tuple(edits), folder, netlist.is_schematic
    )


def _flatten(
    source: ProblemSource,
    table: SpiceTable,
    netlist: Netlist,
    parameters: ParameterReader,
    values: BenchValues,
    needs: NetlistUse,
) -> tuple[ParameterBinder, ExpandedNetlist, FlatCircuit]:
    """Expand a netlist's subcircuits and bind its values to the problem's parameters.

    The parts are read for the built-in linear engine if it supports them, and else for ngspice.
    """
    engine = source.choice("circuit.engine", table.engine, _ENGINES, "engine")
    ends = {port.lower() for port in table.ports or () if isinstance(port, str)}

    def read_for(simulated: bool) -> tuple[ParameterBinder, ExpandedNetlist, FlatCircuit]:
        binder = ParameterBinder(
            source, parameters, netlist.top, table.tolerances, table.subcircuits, values
        )

        def resolve(named: NamedValue) -> Any:
            at_port = named.name.lower() in ends and not named.scatter
            is_listed = named.name in parameters.tables or named.name.lower() in values.names
            return named.value if at_port and not is_listed else binder(named)

        is_swept = bool(needs.measures) and measures_over_temperature(netlist.top)
        expansion = ExpandedNetlist(
            netlist,
            resolve,
            partial(binder.temperature, is_swept=is_swept),
            binder.shares_draw,
            parameters.catalog.opamp_model,
            is_large_signal=bool(needs.why_simulated),
        )
        needs_bias = needs.bias or bool(expansion.opamps)
        biased = simulated or needs_bias or _varies_a_dc_source(parameters, values, expansion)
        circuit = FlatCircuit(
            expansion, ReadingLevel(biased, simulated, needs.has_waveforms, needs.noise)
        )
        return binder, expansion, circuit

    why = needs.why_simulated or 'the engine is "ngspice"'
    with source.at("circuit.file"):
        if engine != "ngspice" and not needs.why_simulated:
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


def _varies_a_dc_source(
    parameters: ParameterReader, values: BenchValues, expansion: ExpandedNetlist
) -> bool:
    """Say whether the problem varies or sets a source's DC value, directly or by a .param."""
    listed = {n.lower() for n in (*parameters.tables, *parameters.formula_names)} | values.names
    conditions = {name.lower() for name in parameters.conditions} | values.names
    return any(
        instance.scope.prefix.lower() + card[0].key in listed
        or any(names_in(word) & conditions for word in card[3:])
        for card, instance in expansion.cards
        if card[0].key[0] in "vi"
    )


def _observed_nodes(source: ProblemSource, names: Names) -> Iterator[int]:
    """Yield the numbers of the nodes that the specifications measure.

    Such a node is not reported as floating if only one part is connected to it.
    """
    for spec in (spec for spec in source.specs if isinstance(spec, dict)):
        with suppress(ValueError):
            yield from names.ends(names.voltage(spec.get("output", spec.get("of"))))


def read_netlist(
    source: ProblemSource,
    key: str,
    path: str,
    libraries: Sequence[str],
    sections: Mapping[str, str] | None = None,
) -> tuple[Netlist, dict[str, bytes]]:
    """Parse the netlist at `path`. Return it, and a dict of each file's bytes by path.

    A library is read only when a part needs it, and is then added to that dict.
    """
    source.data(key, path)
    files = NetlistFiles(source, path, libraries)
    with source.at(key):
        return Netlist(path, files, Notices(source.warn, source.refuse), sections), files.data
