"""Guessing which node of a netlist is its output."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from tolerance.formats.encodings import decode
from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.parts.base import SpicePart
from tolerance.spice.parts.controlled import ControlledSource
from tolerance.spice.parts.devices import ModelledDevice, analog_nodes
from tolerance.spice.parts.nonlinear import NonlinearFormulaPart
from tolerance.spice.parts.passives import Resistor
from tolerance.spice.parts.sources import IndependentSource, VoltageSource

OUTPUT_NAMES = ("out", "vout", "output", "v_out", "out1", "vo")
SUPPLY_NAME = re.compile(r"cc|dd|ee|ss|bias|ref|sup|pos|neg")
_SHOWING = (".print", ".plot", ".probe", ".graph", ".meas", ".measure", ".tf", ".noise", ".control")
_VOLTAGE = re.compile(r"\bv(?:db|[mpri])?\(\[?([^\s(),\[\]]+)\]?[),]")
_UNLABELLED = re.compile(r"n_.+_\d+_*|[np]\d{3}|nc_\d+|net-.*")  # by us, LTspice and KiCad
_INPUT = re.compile(r"/?v?_?in(?:put)?[\d+_-]*|vi\d*")
_OUTPUT = re.compile(r".*out.*|v_?o(?:\d.*|_.*)?|.*load.*")
_LOAD = re.compile(r"r_?l(?:oad)?\d*")
_BRIDGE_DIODES = 4


def likely_output_nodes(circuit: FlatCircuit, plotted_nodes: Collection[str]) -> list[str]:
    """Return the nodes that may be the output, the likeliest first.

    A node with a usual name, such as `out`, is the only one returned. The voltage across a load
    that has no end at the ground is written as "V(a,b)".
    """
    analog = set(analog_nodes(list(circuit.parts.values())))
    named = [name for name in OUTPUT_NAMES if circuit.node_number(name) in analog]
    if named:
        return named[:1]
    return [
        *_floating_rectifier_load_voltages(circuit),
        *nodes_by_output_likelihood(circuit, plotted_nodes),
    ]


def nodes_by_output_likelihood(circuit: FlatCircuit, plotted_nodes: Collection[str]) -> list[str]:
    """Return the circuit's nodes, sorted so that the likeliest output comes first.

    What counts most is whether the netlist plots a node (it is then in `plotted_nodes`), and what
    the node is called. Then the topology decides: an output lies far from the input, and is not
    just the input of an amplifier.
    """
    parts = list(circuit.parts.values())
    analog = set(analog_nodes(parts))
    held = nodes_fixed_by_voltage_sources(circuit)
    inputs = {node for source in _signal_sources(circuit) for node in source.first_two_nodes} - {0}
    distances = _node_distances_from_inputs(inputs, parts, held)
    controls = _transistor_and_amplifier_inputs(parts)
    loads = {node for part in parts if _LOAD.fullmatch(part.name) for node in part.nodes}
    # An amplifier's output or a collector is likelier than the emitter beside it.
    driven = {part.nodes[0] for part in parts if _is_transistor(part) or _is_amplifier(part)}
    shunted = {
        max(part.first_two_nodes)
        for part in parts
        if isinstance(part, Resistor) and 0 in part.first_two_nodes
    }
    nodes = [name for name, number in circuit.nodes.items() if number in analog and " " not in name]
    nodes.reverse()  # a netlist tends to end at its output

    def rank(name: str) -> tuple[int, ...]:
        node = circuit.nodes[name]
        return (
            node in held,
            "." in name,
            name not in plotted_nodes,
            not _OUTPUT.fullmatch(name),
            bool(_INPUT.fullmatch(name) or SUPPLY_NAME.search(name)),
            node not in loads,
            node in controls,
            bool(_UNLABELLED.fullmatch(name)),
            -distances.get(node, -1),
            node not in driven,
            node not in shunted,
        )

    return sorted(nodes, key=rank)


def nodes_fixed_by_voltage_sources(circuit: FlatCircuit) -> set[int]:
    """Return the nodes whose voltage is set by voltage sources alone, and the ground."""
    ends = [
        part.first_two_nodes for part in circuit.parts.values() if isinstance(part, VoltageSource)
    ]
    held = {0}
    while True:
        reached = {node for pair in ends if held.intersection(pair) for node in pair}
        if reached <= held:
            return held
        held |= reached


def nodes_plotted_by_netlist(main_circuit: CircuitDefinition, path: Path) -> set[str]:
    """Return the nodes that the netlist at `path` plots, or that LTspice's plot settings show."""
    cards = [card for directive in _SHOWING for card in main_circuit.cards_of_directive(directive)]
    texts = [",".join(word.lowercase for word in card) for card in cards]
    settings = path.with_suffix(".plt")
    with suppress(OSError, ValueError):
        if settings.is_file():
            texts.append(decode(settings.read_bytes(), None).lower())
    plots = (
        card
        for card in main_circuit.cards_of_directive(".control")
        if card[1].lowercase in ("plot", "print")
    )
    bare_names = {word.lowercase for card in plots for word in card[2:]}  # as in "plot out"
    return bare_names | {name for text in texts for name in _VOLTAGE.findall(text)}


def _floating_rectifier_load_voltages(circuit: FlatCircuit) -> list[str]:
    """Return ["V(a,b)"] across the ungrounded load of a bridge rectifier, or else [].

    The load must be the circuit's only resistor.
    """
    parts = [part for part in circuit.parts.values() if not re.search("[. ]", part.name)]
    resistors = [part for part in parts if isinstance(part, Resistor)]
    diodes = [part for part in parts if isinstance(part, ModelledDevice) and part.name[0] == "d"]
    if len(resistors) != 1 or len(diodes) < _BRIDGE_DIODES or 0 in resistors[0].first_two_nodes:
        return []
    names = list(circuit.nodes)
    return ["V({},{})".format(*(names[node] for node in resistors[0].first_two_nodes))]


def _signal_sources(circuit: FlatCircuit) -> list[IndependentSource]:
    """Return the sources that have an AC amplitude or a waveform, or else all of them."""
    sources = [source for source in circuit.independent_sources.values() if "." not in source.name]
    return [source for source in sources if source.drive or source.has_waveform] or sources


def _node_distances_from_inputs(
    input_nodes: set[int], parts: list[SpicePart], source_fixed_nodes: set[int]
) -> dict[int, int]:
    """Return the least number of parts between each node and the `input_nodes`.

    A subcircuit counts as one part. No path leads through the `source_fixed_nodes`, whose voltage
    is fixed by sources.
    """
    nodes_by_part: dict[str, set[int]] = defaultdict(set)
    for part in parts:
        nodes_by_part[re.split("[. ]", part.name)[0]].update(part.nodes)
    distances = dict.fromkeys(input_nodes, 0)
    frontier = input_nodes
    while frontier:
        distance = max(distances.values()) + 1
        touching = (nodes for nodes in nodes_by_part.values() if nodes & frontier)
        frontier = (
            {node for nodes in touching for node in nodes} - source_fixed_nodes - distances.keys()
        )
        distances |= dict.fromkeys(frontier, distance)
    return distances


def _transistor_and_amplifier_inputs(parts: list[SpicePart]) -> set[int]:
    """Return the input nodes of transistors and amplifiers, which are unlikely outputs.

    They are the bases, the gates, the unconnected bulks and the amplifiers' inputs, except those
    that an amplifier drives.
    """
    controls = {part.nodes[1] for part in parts if _is_transistor(part)}
    controls.update(node for part in parts if _is_amplifier(part) for node in part.nodes[2:])
    bulks = {node for part in parts if _is_transistor(part) for node in part.nodes[3:]}
    controls.update(bulks - {node for part in parts for node in part.nodes[:3]})
    return controls - {part.nodes[0] for part in parts if _is_amplifier(part)}


def _is_transistor(part: SpicePart) -> bool:
    return isinstance(part, ModelledDevice) and part.letter in "qjmz"


def _is_amplifier(part: SpicePart) -> bool:
    return isinstance(part, ControlledSource | NonlinearFormulaPart)
