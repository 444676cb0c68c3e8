"""Where a netlist is driven and observed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from design.circuits.mna.model import Port
from design.symbolic.expressions import build_or_fold_expression
from tolerance.files.netlists.needs import NetlistRequirements
from tolerance.files.schema import TableSchema
from tolerance.files.source import ProblemReadingContext
from tolerance.spice.bench import Bench
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.names import CircuitNameTable
from tolerance.spice.parts.passives import Resistor, ZeroOhmResistor
from tolerance.spice.parts.sources import CurrentSource, IndependentSource, VoltageSource

NEEDS_OUTPUT = 'needs output = "node" for a gain, or ports = ["in", "out"]'


class PortTable(TableSchema):
    node: str | int
    reference: str | int = "0"
    z0: Any = None


def sources_with_portnum(circuit: FlatCircuit) -> list[tuple[tuple[float, float], str]]:
    """Return ((number, impedance), name) for each source that has a portnum, by number."""
    parts = circuit.parts.values()
    return sorted((p.port, p.name) for p in parts if isinstance(p, IndependentSource) and p.port)


def name_table_of_circuit(circuit: FlatCircuit) -> CircuitNameTable:
    """Return the names of a circuit's nodes, parts and sources, with no output or ports set."""
    parts = (
        name
        for name, part in circuit.parts.items()
        if part.current_terminal_count and " " not in name
    )
    return CircuitNameTable(
        tuple(circuit.nodes),
        tuple(parts),
        tuple(circuit.independent_sources),
        across=circuit.voltage_nodes_by_part,
    )


def choose_input_source_name(
    problem_file: ProblemReadingContext, amplitudes: Mapping[str, complex], input_source: str | None
) -> str:
    """Return the name of the input source: `input_source`, or else the only one with an AC value.

    `amplitudes` maps each source's name to its AC amplitude.
    """
    if input_source is not None:
        return problem_file.validate_choice(
            "circuit.source", input_source.lower(), amplitudes, "source"
        )
    candidates = [name for name, drive in amplitudes.items() if drive] or list(amplitudes)
    if not candidates:
        raise problem_file.error("circuit", "the netlist has no source; add one like V1 in 0 AC 1")
    if len(candidates) > 1:
        raise problem_file.error(
            "circuit.source", f"is missing; say which source is the input: {', '.join(candidates)}"
        )
    return candidates[0]


def build_gain_test_bench(
    problem_file: ProblemReadingContext,
    circuit: FlatCircuit,
    output: object,
    input_source: str | None,
    requirements: NetlistRequirements,
) -> Bench:
    """Return a test bench that measures the gain from `input_source` to the node `output`."""
    parts = dict(circuit.parts)
    sources = circuit.independent_sources
    names = name_table_of_circuit(circuit)
    if requirements.source or input_source is not None:
        reference = sources[
            choose_input_source_name(
                problem_file, {n: p.drive for n, p in sources.items()}, input_source
            )
        ]
        for name, part in sources.items():
            drive = 1 if part is reference else part.drive / (reference.drive or 1)
            parts[name] = replace(part, drive=drive)
    if sources_with_portnum(circuit):
        raise problem_file.error(
            "circuit.output", "the netlist has ports, by portnum; leave this out"
        )
    if output is not None:
        with problem_file.raising_input_errors_for_key("circuit.output"):
            names = replace(names, output=names.normalise_voltage_name(output))
    return Bench(tuple(parts.values()), names)


def build_s_parameter_test_bench(
    problem_file: ProblemReadingContext,
    circuit: FlatCircuit,
    port_entries: list[Any] | None,
    z0: Any,
) -> Bench:
    """Return a test bench for S-parameters, with a port for each of the `port_entries`.

    Each entry names a node or a resistor. If `port_entries` is None, the ports are the sources that
    have ngspice's `portnum` setting.
    """
    parts = dict(circuit.parts)
    names = name_table_of_circuit(circuit)
    ports = []
    labels = []
    if port_entries is None:
        for (_, impedance), name in sources_with_portnum(circuit):
            old = parts.pop(name)
            a, b = old.nodes
            labels.append(name)
            ports.append(
                Port((a, b), problem_file.parse_si_value(f"{name}: z0", impedance, "ohm", True))
            )
            if old.values[0] != 0:  # behind the port's resistance, its DC value is this current
                level = build_or_fold_expression("Div", old.values[0], float(impedance))
                parts[f"{name} bias"] = CurrentSource(
                    f"bias {name}", (b, a), (level,), word=old.word
                )
    shorts = [p.nodes for p in parts.values() if isinstance(p, VoltageSource | ZeroOhmResistor)]
    grounded = {0, *(node for nodes in shorts if 0 in nodes for node in nodes)}
    for number, entry in enumerate(port_entries or [], 1):
        key = f"circuit.ports[{number}]"
        resistor = parts.get(str(entry).lower())
        if isinstance(resistor, Resistor) and circuit.node_number(str(entry)) is None:
            a, b = parts.pop(resistor.name).nodes
            value = resistor.values[0]
            if not isinstance(value, float) or value < 0:
                raise problem_file.error(
                    key, f"{entry} ends a port, so it must be a positive constant, no parameter"
                )
            ports.append(Port((b, a) if a in grounded else (a, b), value))
            labels.append(resistor.name)
            continue
        table = problem_file.validate_table(
            key, PortTable, entry if isinstance(entry, dict) else {"node": entry}
        )
        with problem_file.raising_input_errors_for_key(key):
            ends = names.node_numbers_of_voltage(
                names.normalise_voltage_name([table.node, table.reference])
            )
        labels.append(str(table.node).lower())
        if set(ends) <= grounded:
            raise problem_file.error(
                key,
                f"a voltage source shorts {table.node!r}. Ports bring their own source and load: "
                "remove the netlist's, or name its two resistors as the ports.",
            )
        reference = z0 if table.z0 is None else table.z0
        ports.append(
            Port(
                ends,
                problem_file.parse_si_value(f"{key}.z0", reference, "ohm", must_be_positive=True),
            )
        )
    if not ports:
        raise problem_file.error("circuit", NEEDS_OUTPUT)
    if any(other not in parts for part in parts.values() for other in part.others):
        raise problem_file.error(
            "circuit", "a port's source controls another part; add a 0 V source"
        )
    kept = tuple(name for name in names.parts if name in parts)
    nodes = (names.nodes[port.nodes[0]] for port in ports)
    called = tuple((name, node, node.lstrip("/")) for name, node in zip(labels, nodes, strict=True))
    names = replace(names, parts=kept, ports=called)
    return Bench(tuple(parts.values()), names, tuple(ports))
