"""Which of a netlist's parts lie inside a feedback loop, as far as its structure shows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

from tolerance.spice.parts import SpicePart
from tolerance.spice.parts.controlled import ControlledSource
from tolerance.spice.parts.devices import ModelledDevice, XspiceCodeModel
from tolerance.spice.parts.nonlinear import NonlinearFormulaPart
from tolerance.spice.parts.sources import CurrentSource, VoltageSource

_AMPLIFYING_DEVICES = "qjmzsw"  # transistors and switches


def lies_in_feedback_loop(parts: Sequence[SpicePart], cut_part: SpicePart) -> bool:
    """Say whether `cut_part` lies in a feedback loop.

    It does if a signal path through the other parts, with some gain in it, leads from one of its
    ends to the other.
    """
    others = [part for part in parts if part is not cut_part]
    held = _ac_ground_nodes(others)
    by_name = {part.name: part for part in parts}
    steps: dict[int, set[tuple[int, bool]]] = defaultdict(set)
    for part in others:
        for start, end, has_gain in _signal_flow_edges(part, by_name):
            if end not in held:
                steps[start].add((end, has_gain))
    plus, minus = cut_part.first_two_nodes
    if plus in held or minus in held:
        return False
    return _has_path_with_gain(steps, plus, minus) or _has_path_with_gain(steps, minus, plus)


def _ac_ground_nodes(parts: Sequence[SpicePart]) -> set[int]:
    """Return the ground, and the nodes that independent voltage sources tie to it."""
    held = {0}
    sources = [set(part.first_two_nodes) for part in parts if isinstance(part, VoltageSource)]
    while True:
        added = {node for ends in sources if ends & held for node in ends} - held
        if not added:
            return held
        held |= added


def _signal_flow_edges(
    part: SpicePart, parts_by_name: Mapping[str, SpicePart]
) -> Iterator[tuple[int, int, bool]]:
    """Yield the signal-flow edges through one part, as (from node, to node, has gain)."""
    referred = [node for name in part.others for node in parts_by_name[name].nodes[:2]]
    if isinstance(part, ControlledSource | NonlinearFormulaPart):
        yield from product([*part.nodes[2:], *referred], part.first_two_nodes, [True])
        if part.currents or (isinstance(part, NonlinearFormulaPart) and part.quantity != "i"):
            yield from product(part.first_two_nodes, part.first_two_nodes, [False])
    elif not isinstance(part, CurrentSource):
        amplifies = isinstance(part, ModelledDevice) and part.letter in _AMPLIFYING_DEVICES
        nodes = [*part.nodes, *referred]
        yield from product(nodes, nodes, [amplifies or isinstance(part, XspiceCodeModel)])


def _has_path_with_gain(
    edges_by_node: Mapping[int, set[tuple[int, bool]]], start: int, end: int
) -> bool:
    """Say whether a signal path from node `start` to node `end` passes through an amplifier.

    `edges_by_node` maps each node to its outgoing edges, as pairs (next node, has gain).
    """
    seen = {(start, False)}
    waiting = list(seen)
    while waiting:
        node, had_gain = waiting.pop()
        if node == end:
            continue
        reached = {(after, had_gain or has_gain) for after, has_gain in edges_by_node.get(node, ())}
        waiting += reached - seen
        seen |= reached
    return (end, True) in seen
