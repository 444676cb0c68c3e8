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
from design.combined import MAIN, MultiBenchModel
from design.model import Model
from tolerance.files.kinds.external import read_timeout
from tolerance.files.netlists.bench_values import BenchValueOverrides, part_id_across_netlists
from tolerance.files.netlists.binding import ParameterBinder
from tolerance.files.netlists.bom_check import warn_of_parts_not_covered_by_bom
from tolerance.files.netlists.headroom import powered_opamps
from tolerance.files.netlists.libraries import NetlistFileFinder
from tolerance.files.netlists.limited_parts import PartsWithAutomaticSpecs
from tolerance.files.netlists.loop_doubts import (
    warn_of_closed_loop_margins,
    warn_of_loops_opened_by_huge_lc,
)
from tolerance.files.netlists.needs import NetlistRequirements
from tolerance.files.netlists.rated_parts import collect_rateable_parts
from tolerance.files.netlists.sections import (
    read_lib_section_overrides,
    require_lib_sections_in_netlist,
)
from tolerance.files.netlists.silent_opamps import warn_of_noiseless_opamp_models
from tolerance.files.netlists.simulated import (
    NgspiceModelBuilder,
    adding_advice_to_ngspice_errors,
    require_ngspice,
)
from tolerance.files.netlists.stress_limits import PartStressChecks
from tolerance.files.netlists.terminals import (
    build_gain_test_bench,
    build_s_parameter_test_bench,
    name_table_of_circuit,
    sources_with_portnum,
)
from tolerance.files.parameters import ParameterReader
from tolerance.files.schema import MOST_PARAMETERS, TableSchema
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.parameter import TEMPERATURE
from tolerance.spice.analyses.dc import has_meas_over_temperature_sweep
from tolerance.spice.bench import Bench
from tolerance.spice.cards import NetlistWarningReporter, UnsupportedByEngineError
from tolerance.spice.connections import check_dangling_and_floating_nodes, require_dc_solution
from tolerance.spice.expansion import ExpandedNetlist
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.formulas import identifiers_in_expression
from tolerance.spice.linear import LinearNetlistModel
from tolerance.spice.names import CircuitNameTable
from tolerance.spice.netlist import Netlist
from tolerance.spice.parts.reader import NetlistParsingFlags
from tolerance.spice.rewriting import (
    NetlistCopy,
    NetlistRewriter,
    edits_for_bench_overrides,
    edits_for_include_paths,
)
from tolerance.spice.scopes import PartOrParamValue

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


class _ParsedTestBench(NamedTuple):
    """One test bench's parsed netlist, held until all benches have added their parameters."""

    table: SpiceTable
    netlist: Netlist
    files: dict[str, bytes]
    needs: NetlistRequirements
    values: BenchValueOverrides
    binder: ParameterBinder
    expansion: ExpandedNetlist
    circuit: FlatCircuit
    bench: Bench
    builder: NgspiceModelBuilder | None  # None for the linear engine
    stressed: PartStressChecks | None


def read(
    problem_file: ProblemReadingContext, circuit_table: dict[str, Any], parameters: ParameterReader
) -> Model:
    """Build one model from a [circuit] table of kind "spice" and all its test benches.

    Each netlist is solved by the built-in linear solver if that supports it, and else by ngspice.
    """
    table = problem_file.validate_table(
        "circuit", SpiceTable, _store_inline_netlist_as_file(problem_file, circuit_table)
    )
    benches = {MAIN: BenchTable()} | {
        name: problem_file.validate_table(f"benches.{name}", BenchTable, entry)
        for name, entry in problem_file.benches.items()
    }
    readings = _read_benches(problem_file, table, benches, parameters)
    if len(parameters) > MOST_PARAMETERS:
        raise problem_file.error(
            "circuit", f"more than the limit of {MOST_PARAMETERS} values scatter"
        )
    subcircuits = [
        b.name.lower() for r in readings.values() for b in r.netlist.top.nested_subcircuits()
    ]
    for name in table.subcircuits:
        problem_file.validate_choice("circuit.subcircuits", name.lower(), subcircuits, "subcircuit")
    main, *others = (reading.binder for reading in readings.values())
    main.require_parameters_exist_in_netlists(
        [p for r in readings.values() for p in r.circuit.parts], others
    )

    members = {}
    copies = []
    for name, reading in readings.items():
        with problem_file.while_reading_bench(name):
            reading.binder.record_parts_without_tolerance(
                reading.circuit, warn=circuit_table.get("subcircuits") != []
            )
            members[name] = _build_model(problem_file, reading, parameters)
        differs = benches[name].set or benches[name].section
        copies.append(_plan_netlist_copy(reading, folder=name if differs else ""))
    problem_file.rewriter = NetlistRewriter(tuple(copies))
    if len(members) == 1:
        return members[MAIN]
    unchecked = (name for name in benches if problem_file.stability_setting_of(name) == "ignore")
    return MultiBenchModel(members, frozenset(unchecked))


def _store_inline_netlist_as_file(
    problem_file: ProblemReadingContext, circuit_table: dict[str, Any]
) -> dict[str, Any]:
    """Return the [circuit] table with any inline `netlist` text replaced by a stored file."""
    if "\n" in str(circuit_table.get("file")):
        raise problem_file.error(
            "circuit.file", "must be a path; give a netlist's text as `netlist`"
        )
    if "netlist" not in circuit_table:
        return circuit_table
    keys = dict(circuit_table)
    text = keys.pop("netlist")
    if "file" in keys or not isinstance(text, str) or "\n" not in text:
        raise problem_file.error(
            "circuit.netlist", "must be the lines of a netlist, in place of `file`"
        )
    problem_file.files[_TEXT_FILE] = textwrap.dedent(text).encode()
    return keys | {"file": _TEXT_FILE}


def _read_benches(
    problem_file: ProblemReadingContext,
    table: SpiceTable,
    benches: Mapping[str, BenchTable],
    parameters: ParameterReader,
) -> dict[str, _ParsedTestBench]:
    """Read the netlist of every test bench, and return them by the bench's name.

    A netlist is read again if a later bench has turned one of its constants into a parameter.
    """
    readings: dict[str, _ParsedTestBench] = {}

    def read_bench(name: str) -> None:
        before = list(takewhile(lambda other: other != name, benches))
        earlier = {
            part_id_across_netlists(v): v
            for b in reversed(before)
            for v in readings[b].binder.values
        }
        merged = _circuit_table_with_bench_overrides(table, benches[name])
        is_variant = bool(name) and _normalised_netlist_path(merged) == _normalised_netlist_path(
            table
        )
        with problem_file.while_reading_bench(name):
            values = BenchValueOverrides(problem_file, benches[name].set, earlier, is_variant)
            readings[name] = _read_bench(problem_file, merged, benches[name], values, parameters)

    for name in benches:
        read_bench(name)
    for name in list(benches)[:-1]:
        if readings[name].binder.netlist_needs_rereading:
            read_bench(name)
    return readings


def _circuit_table_with_bench_overrides(table: SpiceTable, bench: BenchTable) -> SpiceTable:
    """Return the [circuit] table, overridden by the keys that a test bench gives."""
    keys = {key: getattr(bench, key) for key in bench.model_fields_set - {"set", "stability"}}
    if "ports" in keys:
        keys = {"output": None, "source": None} | keys
    elif keys.keys() & {"output", "source"}:
        keys["ports"] = None
    return table.model_copy(update=keys | {"libraries": [*bench.libraries, *table.libraries]})


def _normalised_netlist_path(table: SpiceTable) -> str:
    return posixpath.normpath(table.file.replace("\\", "/"))


def _read_bench(
    problem_file: ProblemReadingContext,
    table: SpiceTable,
    bench_own_keys: BenchTable,
    bench_overrides: BenchValueOverrides,
    parameters: ParameterReader,
) -> _ParsedTestBench:
    """Read one test bench's netlist, and find its ports or its input and output.

    `table` has the bench's keys merged over [circuit], and `bench_own_keys` only those of the
    bench.
    """
    if table.ports is not None and (table.output, table.source) != (None, None):
        raise problem_file.error(
            "circuit", "has ports, and an output or a source; give one or the other"
        )
    path = _normalised_netlist_path(table)
    sections = read_lib_section_overrides(problem_file, table.section)
    netlist, files = read_netlist(problem_file, "circuit.file", path, table.libraries, sections)
    if bench_own_keys.section is not None or not bench_own_keys.file:
        require_lib_sections_in_netlist(problem_file, sections, netlist)
    stress_specs = (
        problem_file.stress.dummy_specs_requesting_analyses(problem_file.bench)
        if problem_file.stress
        else []
    )
    needs = NetlistRequirements.from_spec_tables([*problem_file.specs, *stress_specs])
    binder, expansion, circuit = _flatten_and_bind_parameters(
        problem_file, table, netlist, parameters, bench_overrides, needs
    )
    if not circuit.nodes.keys() - {"0"}:
        raise problem_file.error("circuit.file", f"{path} has no parts; its first line is a title")
    if bench_own_keys.file:
        table = _drop_absent_output_and_source(table, bench_own_keys, circuit)
    has_ports = table.ports is not None or sources_with_portnum(circuit)
    if table.output is not None or not (has_ports or needs.output):
        bench = build_gain_test_bench(problem_file, circuit, table.output, table.source, needs)
    else:
        bench = build_s_parameter_test_bench(problem_file, circuit, table.ports, table.z0)
    builder = None
    if circuit.reading.simulated:
        builder = NgspiceModelBuilder(problem_file, expansion, circuit, bench, needs)
    elif needs.noise:  # a corner netlist must run at the outcome's temperature
        options = (*bench.setup.options, ("temp", expansion.temperatures.simulation_temperature))
        bench = replace(bench, setup=replace(bench.setup, options=options))
    if needs.noise:
        warn_of_noiseless_opamp_models(problem_file, circuit, expansion.opamps)
    if TEMPERATURE in bench_overrides.overridden_names:
        with problem_file.raising_input_errors_for_key("circuit.file"):
            # Reading this applies the setting, even if no part follows it.
            _ = expansion.temperatures.simulation_temperature
    binder.use_netlist_temperatures_for_tempcos(expansion.temperatures)
    stressed = None
    if problem_file.stress and stress_specs:
        with problem_file.raising_input_errors_for_key("circuit.file"):
            parts = collect_rateable_parts(
                parameters.catalog, expansion, circuit, bench.names, table.subcircuits
            )
            stressed = PartStressChecks.from_rated_parts(
                parts, problem_file.stress, expansion.temperatures, circuit
            )
    return _ParsedTestBench(
        table,
        netlist,
        files,
        needs,
        bench_overrides,
        binder,
        expansion,
        circuit,
        bench,
        builder,
        stressed,
    )


def _drop_absent_output_and_source(
    table: SpiceTable, bench_own_keys: BenchTable, circuit: FlatCircuit
) -> SpiceTable:
    """Return a test bench's `table` without an `output` or `source` that its netlist lacks.

    Only a key that the bench has inherited from [circuit] is dropped.
    """
    missing: dict[str, None] = {}
    if (
        bench_own_keys.source is None
        and str(table.source).lower() not in circuit.independent_sources
    ):
        missing["source"] = None
    if bench_own_keys.output is None:
        try:
            name_table_of_circuit(circuit).normalise_voltage_name(table.output)
        except ValueError:
            missing["output"] = None
    return table.model_copy(update=missing)


def _build_model(
    problem_file: ProblemReadingContext, parsed_bench: _ParsedTestBench, parameters: ParameterReader
) -> Model:
    """Check a netlist's connections and return its model, once all parameters are known."""
    table, _, _, needs, values, binder, expansion, circuit, bench, builder, stressed = parsed_bench
    timeout = read_timeout(problem_file, table.timeout)
    binder.require_design_variables_rewritable()
    values.require_all_overrides_used(binder.values)
    warn_of_parts_not_covered_by_bom(
        parameters, parsed_bench.netlist.top, circuit, binder.values, table.subcircuits
    )
    values.warn_of_values_differing_by_bench(binder.values, binder.places)
    opamps = powered_opamps(problem_file, circuit, expansion.opamps, parameters.catalog.opamps)
    problem_file.netlist_parts[problem_file.bench] = PartsWithAutomaticSpecs(
        opamps, builder.analyses_of_meas_lines if builder else [], stressed
    )
    ports = [port.nodes for port in bench.ports]
    output = bench.names.node_numbers_of_voltage(bench.names.output or "0")
    with problem_file.raising_input_errors_for_key("circuit.file"):
        expansion.warn_of_ignored_and_replaced_items(circuit.reading.biased)
        check_dangling_and_floating_nodes(
            circuit, ports, [*output, *_nodes_measured_by_specs(problem_file, bench.names)]
        )
        if (needs.bias or opamps) and not builder:
            require_dc_solution(circuit, ports)
    warn_of_closed_loop_margins(problem_file, bench)
    if problem_file.stability_setting_of(problem_file.bench) == "check":
        warn_of_loops_opened_by_huge_lc(
            problem_file, bench, expansion.top.evaluate_at_netlist_values
        )
    if builder:
        return builder.build_model(parameters, timeout)
    linear = MnaCircuit(bench.parts, bench.ports, output)
    return LinearNetlistModel(linear, bench, tuple(parameters.tables), circuit.reading.biased)


def _plan_netlist_copy(parsed_bench: _ParsedTestBench, folder: str) -> NetlistCopy:
    """Return a NetlistCopy: the files and edits for saving a netlist with new part values.

    `folder` is the subfolder of the results folder into which the copy is written.
    """
    netlist = parsed_bench.netlist
    binder = parsed_bench.binder
    newline = "\r\n" if b"\r" in parsed_bench.files[netlist.path] else "\n"
    edits = [
        *edits_for_include_paths(netlist, newline),
        *edits_for_bench_overrides(netlist, binder.set_numbers, binder.set_temperature, newline),
    ]
    return NetlistCopy(
        netlist.path,
        parsed_bench.files,
        binder.rewritable_tokens_by_parameter(),
        tuple(edits),
        folder,
        netlist.is_schematic,
    )


def _flatten_and_bind_parameters(
    problem_file: ProblemReadingContext,
    table: SpiceTable,
    netlist: Netlist,
    parameters: ParameterReader,
    bench_overrides: BenchValueOverrides,
    requirements: NetlistRequirements,
) -> tuple[ParameterBinder, ExpandedNetlist, FlatCircuit]:
    """Expand a netlist's subcircuits and bind its values to the problem's parameters.

    The parts are read for the built-in linear engine if it supports them, and else for ngspice.
    """
    engine = problem_file.validate_choice("circuit.engine", table.engine, _ENGINES, "engine")
    ends = {port.lower() for port in table.ports or () if isinstance(port, str)}

    def read_for(simulated: bool) -> tuple[ParameterBinder, ExpandedNetlist, FlatCircuit]:
        binder = ParameterBinder(
            problem_file,
            parameters,
            netlist.top,
            table.tolerances,
            table.subcircuits,
            bench_overrides,
        )

        def resolve(named: PartOrParamValue) -> Any:
            at_port = named.name.lower() in ends and not named.scatter
            is_listed = (
                named.name in parameters.tables
                or named.name.lower() in bench_overrides.overridden_names
            )
            return named.value if at_port and not is_listed else binder(named)

        is_swept = bool(requirements.measures) and has_meas_over_temperature_sweep(netlist.top)
        expansion = ExpandedNetlist(
            netlist,
            resolve,
            partial(binder.bind_temperature, is_swept=is_swept),
            binder.do_uses_share_one_random_draw,
            parameters.catalog.opamp_model_for_subcircuit,
            is_large_signal=bool(requirements.why_ngspice_is_needed),
        )
        needs_bias = requirements.bias or bool(expansion.opamps)
        biased = (
            simulated or needs_bias or _varies_a_dc_source(parameters, bench_overrides, expansion)
        )
        circuit = FlatCircuit(
            expansion,
            NetlistParsingFlags(
                biased, simulated, requirements.may_need_transient, requirements.noise
            ),
        )
        return binder, expansion, circuit

    why = requirements.why_ngspice_is_needed or 'the engine is "ngspice"'
    with problem_file.raising_input_errors_for_key("circuit.file"):
        if engine != "ngspice" and not requirements.why_ngspice_is_needed:
            undo = parameters.make_state_restorer()
            try:
                return read_for(simulated=False)
            except UnsupportedByEngineError as error:
                why = str(error)
                undo()
        if engine == "builtin":
            raise problem_file.error(
                "circuit.engine", f'{why}, which needs ngspice; set it to "auto"'
            )
        with adding_advice_to_ngspice_errors():
            flattened = read_for(simulated=True)
    require_ngspice(problem_file, why)
    return flattened


def _varies_a_dc_source(
    parameters: ParameterReader,
    bench_overrides: BenchValueOverrides,
    expanded_netlist: ExpandedNetlist,
) -> bool:
    """Say whether the problem varies or sets a source's DC value, directly or by a .param."""
    listed = {
        n.lower() for n in (*parameters.tables, *parameters.formula_names)
    } | bench_overrides.overridden_names
    conditions = {name.lower() for name in parameters.conditions} | bench_overrides.overridden_names
    return any(
        instance.scope.prefix.lower() + card[0].lowercase in listed
        or any(identifiers_in_expression(word) & conditions for word in card[3:])
        for card, instance in expanded_netlist.cards
        if card[0].lowercase[0] in "vi"
    )


def _nodes_measured_by_specs(
    problem_file: ProblemReadingContext, name_table: CircuitNameTable
) -> Iterator[int]:
    """Yield the numbers of the nodes that the specifications measure.

    Such a node is not reported as floating if only one part is connected to it.
    """
    for spec in (spec for spec in problem_file.specs if isinstance(spec, dict)):
        with suppress(ValueError):
            yield from name_table.node_numbers_of_voltage(
                name_table.normalise_voltage_name(spec.get("output", spec.get("of")))
            )


def read_netlist(
    problem_file: ProblemReadingContext,
    toml_key: str,
    path: str,
    libraries: Sequence[str],
    sections: Mapping[str, str] | None = None,
) -> tuple[Netlist, dict[str, bytes]]:
    """Parse the netlist at `path`. Return it, and a dict of each file's bytes by path.

    A library is read only when a part needs it, and is then added to that dict.
    """
    problem_file.read_file_bytes(toml_key, path)
    files = NetlistFileFinder(problem_file, path, libraries)
    with problem_file.raising_input_errors_for_key(toml_key):
        return Netlist(
            path,
            files,
            NetlistWarningReporter(problem_file.warn, problem_file.raise_or_warn_if_stored_run),
            sections,
        ), files.data
