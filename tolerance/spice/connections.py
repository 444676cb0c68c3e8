"""Finding floating nodes, and loops without resistance."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from design.circuits.mna.equations import Pair
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.parts.lines import TransmissionLine
from tolerance.spice.parts.passives import Capacitor, PassivePart, ZeroOhmResistor
from tolerance.spice.parts.sources import VoltageSource


def check_dangling_and_floating_nodes(
    circuit: FlatCircuit, ports: Sequence[Pair], output: Sequence[int]
) -> None:
    """Warn of a node that only one part touches, and refuse one with no path to the ground.

    A circuit for ngspice is not refused here, since only ngspice knows which devices conduct.
    """
    group = np.arange(len(circuit.nodes))  # nodes that are connected get the same number
    parts = circuit.parts.values()
    sensed = {node for part in parts for node in part.controlling_nodes}
    for a, b in [*ports, *(link for part in parts for link in part.connected_node_pairs(sensed))]:
        group[group == group[a]] = group[b]

    names = list(circuit.nodes)
    touches = Counter(
        node for part in parts if part.name not in circuit.shunts for node in part.nodes
    )
    touches.update(node for pair in (*ports, output) for node in pair)
    for part in parts:
        is_signal = isinstance(part, VoltageSource) and (part.drive or part.has_waveform)
        if is_signal and part.first_two_nodes[0] == part.first_two_nodes[1]:
            circuit.notices.refuse(
                part.word,
                f"{part.word.text} is shorted, as both its ends are on node "
                f"{names[part.first_two_nodes[0]]!r}. Check its connections.",
            )
        for node in part.nodes:
            if group[node] != group[0] and not circuit.reading.simulated:
                raise part.word.error(
                    f"node {names[node]!r} is floating: it has no path to the ground (0 or gnd). "
                    "Check its spelling, or tie it down with a large resistor."
                )
    for part in parts:
        if not isinstance(part, PassivePart) or part.name in circuit.shunts:
            continue
        for node in part.nodes:
            if node and touches[node] == 1:
                circuit.notices.warn(
                    part.word,
                    f"node {names[node]!r} is floating: only {part.word.text} touches it. "
                    "Check its spelling.",
                )


def require_dc_solution(circuit: FlatCircuit, ports: Sequence[Pair]) -> None:
    """Refuse a node that only capacitors reach, and a loop that has no resistance."""
    parts = circuit.parts.values()
    names = list(circuit.nodes)
    sensed = {node for part in parts for node in part.controlling_nodes}
    probes = {other for part in parts if part.nodes for other in part.others}
    group = np.arange(len(names))
    for part in parts:
        resistive = isinstance(part, TransmissionLine) or (
            isinstance(part, ZeroOhmResistor) and part.values[-1] != 0
        )
        if part.currents and not resistive and part.name not in probes:
            a, b = part.first_two_nodes
            if group[a] == group[b]:
                raise part.word.error(
                    f"the circuit has no DC solution, as {part.word.text} closes a loop of voltage "
                    "sources and inductors. Give the loop a resistance, as with Rser=."
                )
            group[group == group[a]] = group[b]
    conducting = (part for part in parts if not isinstance(part, Capacitor))
    for a, b in [
        *ports,
        *(link for part in conducting for link in part.connected_node_pairs(sensed)),
    ]:
        group[group == group[a]] = group[b]
    for part in parts:
        for node in (node for node in part.nodes if group[node] != group[0]):
            raise part.word.error(
                f"the circuit has no DC solution, as node {names[node]!r} has no path for direct "
                "current to the ground. Tie it down with a large resistor."
            )
