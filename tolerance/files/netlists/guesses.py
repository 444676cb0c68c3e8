"""What a netlist suggests about its input, its output and its frequencies."""

from __future__ import annotations

import re

from tolerance.spice.blocks import Definition
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.parts.devices import analog_nodes
from tolerance.spice.parts.sources import VoltageSource

OUTPUT_NAMES = ("out", "vout", "output", "v_out", "out1", "vo")
_SHOWING = (".print", ".plot", ".probe", ".graph", ".meas", ".measure", ".tf", ".noise", ".control")
_VOLTAGE = re.compile(r"\bv(?:db|[mpri])?\(\[?([^\s(),\[\]]+)\]?\)")
_SUPPLY = re.compile(r"cc|dd|ee|ss|bias|ref|sup|pos|neg")


def likely_sources(circuit: FlatCircuit) -> list[str]:
    """Return the sources that may be the input, the likeliest first.

    They are those with an AC amplitude, or else those with a waveform, or else all.
    """
    sources = list(circuit.sources.values())
    probes = {other for part in circuit.parts.values() for other in part.others}
    likely = [s for s in sources if s.drive] or [s for s in sources if s.has_waveform] or sources
    likely.sort(key=lambda s: ("." in s.name, s.name in probes, bool(_SUPPLY.search(s.name))))
    return [s.word.text if s.word.key == s.name else s.name for s in likely]


def likely_outputs(circuit: FlatCircuit, top: Definition) -> list[str]:
    """Return the nodes that may be the output, the likeliest first.

    A node with a usual name, such as `out`, is the only one returned. Failing that, the nodes that
    the netlist prints or plots come first.
    """
    analog = set(analog_nodes(list(circuit.parts.values())))
    named = [name for name in OUTPUT_NAMES if circuit.node(name) in analog]
    if named:
        return named[:1]
    cards = (card for directive in _SHOWING for card in top.all(directive))
    shown = [name for card in cards for word in card for name in _VOLTAGE.findall(word.key)]
    sources = (part for part in circuit.parts.values() if isinstance(part, VoltageSource))
    held = {node for source in sources if 0 in source.ends for node in source.ends}
    nodes = [name for name, number in circuit.nodes.items() if number in analog and " " not in name]
    nodes.reverse()  # a netlist tends to end at its output
    return sorted(
        nodes,
        key=lambda n: (circuit.nodes[n] in held, "." in n, n not in shown, "out" not in n),
    )
