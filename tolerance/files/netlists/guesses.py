"""What a netlist suggests about its input, its output and its frequencies."""

from __future__ import annotations

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from tolerance.files.netlists.levels import Rails
from tolerance.formats.encodings import decode
from tolerance.spice.analyses.choice import ANALYSES
from tolerance.spice.blocks import Definition
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.opamps import BUILT_IN
from tolerance.spice.parts.devices import analog_nodes
from tolerance.spice.parts.sources import VoltageSource
from tolerance.spice.setup import analyses

OUTPUT_NAMES = ("out", "vout", "output", "v_out", "out1", "vo")
_SHOWING = (".print", ".plot", ".probe", ".graph", ".meas", ".measure", ".tf", ".noise", ".control")
_VOLTAGE = re.compile(r"\bv(?:db|[mpri])?\(\[?([^\s(),\[\]]+)\]?\)")
_UNLABELLED = re.compile(r"n_.+_\d+_*|[np]\d{3}|net-.*")  # as we, LTspice and KiCad name such nets
_INPUT = re.compile(r"v?_?in(?:put)?[\d+_-]*")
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


def likely_outputs(circuit: FlatCircuit, shown: Collection[str]) -> list[str]:
    """Return the nodes that may be the output, the likeliest first.

    A node with a usual name, such as `out`, is the only one returned.
    """
    analog = set(analog_nodes(list(circuit.parts.values())))
    named = [name for name in OUTPUT_NAMES if circuit.node(name) in analog]
    return named[:1] or ranked_nodes(circuit, shown)


def ranked_nodes(circuit: FlatCircuit, shown: Collection[str]) -> list[str]:
    """Return the nodes. The `shown` ones come first, and those that sources hold come last."""
    analog = set(analog_nodes(list(circuit.parts.values())))
    sources = (part for part in circuit.parts.values() if isinstance(part, VoltageSource))
    held = {node for source in sources if 0 in source.ends for node in source.ends}
    nodes = [name for name, number in circuit.nodes.items() if number in analog and " " not in name]
    nodes.reverse()  # a netlist tends to end at its output

    def rank(node: str) -> tuple[bool, ...]:
        is_held = circuit.nodes[node] in held
        is_input = bool(_INPUT.fullmatch(node) or _SUPPLY.search(node))
        is_unlabelled = bool(_UNLABELLED.fullmatch(node))
        return is_held, "." in node, node not in shown, "out" not in node, is_input, is_unlabelled

    return sorted(nodes, key=rank)


def shown_nodes(top: Definition, path: Path) -> set[str]:
    """Return the nodes that the netlist at `path` plots, or that LTspice's plot settings show."""
    cards = (card for directive in _SHOWING for card in top.all(directive))
    texts = [word.key for card in cards for word in card]
    settings = path.with_suffix(".plt")
    with suppress(OSError, ValueError):
        if settings.is_file():
            texts.append(decode(settings.read_bytes(), settings.name).lower())
    return {name for text in texts for name in _VOLTAGE.findall(text)}


def meas_names(top: Definition) -> list[str]:
    """Return the names of the netlist's .meas lines."""
    lines = ([word.key for word in card[1:3]] for card in analyses(top, "meas", "measure"))
    names = (keys[-1] if keys[0] in ANALYSES else keys[0] for keys in lines if keys)
    return list(dict.fromkeys(names))


def supply_rails(circuit: FlatCircuit) -> Rails:
    """Return the range of the steady voltage sources that have one end at the ground."""
    levels = [0.0]
    for source in circuit.sources.values():
        [level] = source.values
        is_supply = isinstance(source, VoltageSource) and not (source.has_waveform or source.drive)
        if is_supply and 0 in source.ends and isinstance(level, float):
            levels.append(level if source.ends[0] else -level)
    has_stand_in = any(part.word.file == BUILT_IN for part in circuit.parts.values())
    return Rails(min(levels), max(levels), has_stand_in)
