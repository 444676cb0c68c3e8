"""A netlist's parts in one flat circuit with numbered nodes."""

from __future__ import annotations

from tolerance.spice.directives import SHUNTS
from tolerance.spice.expansion import GROUND, ExpandedNetlist
from tolerance.spice.parts import PARTS, SpicePart, read_parts
from tolerance.spice.parts.reader import CardReader, NetlistParsingFlags, SharedCardParsingState
from tolerance.spice.parts.sources import IndependentSource


class FlatCircuit:
    """A circuit without hierarchy. The ground is node 0, and parts are named like "x1.r2".

    The constructor raises `UnsupportedByEngineError` at the first part that the chosen engine
    cannot solve.
    """

    def __init__(
        self, expansion: ExpandedNetlist, reading: NetlistParsingFlags | None = None
    ) -> None:
        self.reading = reading = reading or NetlistParsingFlags()
        self.nodes = {"0": 0}
        self.notices = expansion.notices
        self.parts: dict[str, SpicePart] = {}
        self.shunts: set[str] = set()  # the parts that options add
        self.amplifiers: list[str] = []  # the prefix of each instance with a differential input
        shared = SharedCardParsingState(
            reading, expansion.temperatures, self.nodes, expansion.read_data_file
        )
        for card, instance in expansion.cards:
            reader = CardReader(card, instance, shared)
            with instance.scope.naming_random_variables_after(instance.scope.prefix + card[0].text):
                self.parts |= {part.name: part for part in read_parts(reader)}
            if len(reader.sensed & instance.pins.keys()) > 1:
                self.amplifiers.append(instance.scope.prefix)
        if not reading.simulated:  # ngspice adds its own
            self._add_rshunt_and_cshunt_parts(expansion)
        for part in self.parts.values():
            for other in part.others:
                self._require_referenced_part(part, other)

    @property
    def independent_sources(self) -> dict[str, IndependentSource]:
        """The independent sources by name, without those inside the built-in op-amp models."""
        parts = (part for part in self.parts.values() if not part.word.is_from_built_in_model)
        return {part.name: part for part in parts if isinstance(part, IndependentSource)}

    @property
    def voltage_nodes_by_part(self) -> dict[str, tuple[str, str]]:
        """For each part, the names of the two nodes between which its voltage is measured.

        For a transistor, they are the collector and the emitter, or the drain and the source.
        """
        names = list(self.nodes)
        far_ends: dict[str, int] = {}
        across = {}
        for name, part in self.parts.items():
            if part.current_terminal_count < 2:
                continue
            is_transistor = part.word.lowercase[0] in "qjzm"
            # A part's parasitics come before it, and the first of them ends where the whole does.
            far = far_ends.setdefault(name.partition(" ")[0], part.nodes[2 if is_transistor else 1])
            across[name] = names[part.nodes[0]], names[far]
        return across

    def node_number(self, name: str) -> int | None:
        """Return a node's number, or None. KiCad writes the net `out` as `/out`."""
        key = name.strip().lower()
        return 0 if key in GROUND else self.nodes.get(key, self.nodes.get(f"/{key}"))

    def _require_referenced_part(self, part: SpicePart, name: str) -> None:
        """Raise an error if `part` refers to a part `name` that is missing or of the wrong type.

        A K line refers to inductors, for example, and an F source to a voltage source.
        """
        other = self.parts.get(name)
        if not isinstance(other, part.needs):
            # ngspice gets an ammeter for a current that controls a part.
            if not (other and other.current_terminal_count and part.nodes):
                raise part.word.error(
                    f"{part.word.text} needs the {part.needs.noun} {name}; add it"
                )
            if not self.reading.simulated:
                raise part.word.unsupported_by_engine_error(
                    f"{part.word.text} follows the current in {name}"
                )
        elif other.copies != 1:
            self.notices.refuse(
                part.word, f"simulators disagree on {name}, which has m=; write its value"
            )

    def _add_rshunt_and_cshunt_parts(self, expanded_netlist: ExpandedNetlist) -> None:
        """Add the parts that the options rshunt and cshunt put from each node to the ground."""
        for option, (word, scope) in expanded_netlist.options.items():
            value = scope.evaluate_expression(word) if option in SHUNTS else 0
            if value == 0:
                continue
            inner = [part.word.text for part in self.parts.values() if part.has_inner_nodes]
            if inner:
                self.notices.warn(
                    word, f"ngspice also puts {option} inside {inner[0]}, which is not done here."
                )
            for name, node in self.nodes.items():
                if node and " " not in name:  # a node inside parasitics has a space in its name
                    part = PARTS[SHUNTS[option]](f"{option} {name}", (node, 0), (value,), word=word)
                    self.parts[part.name] = part
                    self.shunts.add(part.name)
