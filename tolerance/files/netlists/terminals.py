"""Where a netlist is driven and observed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from design.circuits.mna.model import Port
from design.symbolic.expressions import operation
from tolerance.files.netlists.needs import NetlistUse
from tolerance.files.schema import TableSchema
from tolerance.files.source import ProblemSource
from tolerance.spice.bench import Bench
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.names import Names
from tolerance.spice.parts.passives import Resistor, Short
from tolerance.spice.parts.sources import CurrentSource, IndependentSource, VoltageSource

NEEDS_OUTPUT = 'needs output = "node" for a gain, or ports = ["in", "out"]'


class PortTable(TableSchema):
    node: str | int
    reference: str | int = "0"
    z0: Any = None


def numbered_ports(circuit: FlatCircuit) -> list[tuple[tuple[float, float], str]]:
    """Return ((number, impedance), name) for each source that has a portnum, by number."""
    parts = circuit.parts.values()
    return sorted((p.port, p.name) for p in parts if isinstance(p, IndependentSource) and p.port)


def circuit_names(circuit: FlatCircuit) -> Names:
    """Return the names of a circuit's nodes, parts and sources, with no output or ports set."""
    parts = (name for name, part in circuit.parts.items() if part.terminals and " " not in name)
    return Names(tuple(circuit.nodes), tuple(parts), tuple(circuit.sources), across=circuit.across)


def input_source_name(
    source: ProblemSource, amplitudes: Mapping[str, complex], driver: str | None
) -> str:
    """Return the name of the input source: `driver`, or else the only one with an AC value.

    `amplitudes` maps each source's name to its AC amplitude.
    """
    if driver is not None:
        return source.choice("circuit.source", driver.lower(), amplitudes, "source")
    candidates = [name for name, drive in amplitudes.items() if drive] or list(amplitudes)
    if not candidates:
        raise source.error("circuit", "the netlist has no source; add one like V1 in 0 AC 1")
    if len(candidates) > 1:
        raise source.error(
            "circuit.source", f"is missing; say which source is the input: {', '.join(candidates)}"
        )
    return candidates[0]


def with_output(
    source: ProblemSource,
    circuit: FlatCircuit,
    output: object,
    driver: str | None,
    needs: NetlistUse,
) -> Bench:
    """Return a test bench that measures the gain from the source `driver` to node `output`."""
    parts = dict(circuit.parts)
    sources = circuit.sources
    names = circuit_names(circuit)
    if needs.source or driver is not None:
        reference = sources[
            input_source_name(source, {n: p.drive for n, p in sources.items()}, driver)
        ]
        for name, part in sources.items():
            drive = 1 if part is reference else part.drive / (reference.drive or 1)
            parts[name] = replace(part, drive=drive)
    if numbered_ports(circuit):
        raise source.error("circuit.output", "the netlist has ports, by portnum; leave this out")
    if output is not None:
        with source.at("circuit.output"):
            names = replace(names, output=names.voltage(output))
    return Bench(tuple(parts.values()), names)


def with_ports(
    source: ProblemSource, circuit: FlatCircuit, given: list[Any] | None, z0: Any
) -> Bench:
    """Return a test bench for S-parameters, with ports at the `given` nodes or resistors.

    If `given` is None, the ports are the sources that have ngspice's `portnum` setting.
    """
    parts = dict(circuit.parts)
    names = circuit_names(circuit)
    ports = []
    labels = []
    if given is None:
        for (_, impedance), name in numbered_ports(circuit):
            old = parts.pop(name)
            a, b = old.nodes
            labels.append(name)
            ports.append(Port((a, b), source.quantity(f"{name}: z0", impedance, "ohm", True)))
            if old.values[0] != 0:  # behind the port's resistance, its DC value is this current
                level = operation("Div", old.values[0], float(impedance))
                parts[f"{name} bias"] = CurrentSource(
                    f"bias {name}", (b, a), (level,), word=old.word
                )
    shorts = [p.nodes for p in parts.values() if isinstance(p, VoltageSource | Short)]
    grounded = {0, *(node for nodes in shorts if 0 in nodes for node in nodes)}
    for number, entry in enumerate(given or [], 1):
        key = f"circuit.ports[{number}]"
        resistor = parts.get(str(entry).lower())
        if isinstance(resistor, Resistor) and circuit.node(str(entry)) is None:
            a, b = parts.pop(resistor.name).nodes
            value = resistor.values[0]
            if not isinstance(value, float) or value < 0:
                raise source.error(
                    key, f"{entry} ends a port, so it must be a positive constant, no parameter"
                )
            ports.append(Port((b, a) if a in grounded else (a, b), value))
            labels.append(resistor.name)
            continue
        table = source.table(key, PortTable, entry if isinstance(entry, dict) else {"node": entry})
        with source.at(key):
            ends = names.ends(names.voltage([table.node, table.reference]))
        labels.append(str(table.node).lower())
        if set(ends) <= grounded:
            raise source.error(
                key,
                f"a voltage source shorts {table.node!r}. Ports bring their own source and load: "
                "remove the netlist's, or name its two resistors as the ports.",
            )
        reference = z0 if table.z0 is None else table.z0
        ports.append(Port(ends, source.quantity(f"{key}.z0", reference, "ohm", positive=True)))
    if not ports:
        raise source.error("circuit", NEEDS_OUTPUT)
    if any(other not in parts for part in parts.values() for other in part.others):
        raise source.error("circuit", "a port's source controls another part; add a 0 V source")
    kept = tuple(name for name in names.parts if name in parts)
    nodes = (names.nodes[port.nodes[0]] for port in ports)
    called = tuple((name, node, node.lstrip("/")) for name, node in zip(labels, nodes, strict=True))
    names = replace(names, parts=kept, ports=called)
    return Bench(tuple(parts.values()), names, tuple(ports))
