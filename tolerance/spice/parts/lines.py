"""The lossless transmission line."""

from __future__ import annotations

from collections.abc import Iterator, Set

from design.circuits.mna.equations import Equations, Pair
from design.symbolic.expressions import build_or_fold_expression
from tolerance.spice.deck import Deck
from tolerance.spice.parts.base import SpicePart
from tolerance.spice.parts.reader import CardReader
from tolerance.spice.scopes import PartValueKind


class TransmissionLine(SpicePart, letter="T"):
    """A lossless transmission line. Its two values are its impedance and its delay."""

    currents = 2
    has_inner_nodes = True

    @classmethod
    def read(cls, card: CardReader) -> Iterator[SpicePart]:
        nodes = card.take_node_numbers(4, "four nodes, Z0= and TD=")
        head = card.head
        words = card.take_settings_return_positionals()
        settings = card.settings
        if "zo" in settings and "z0" not in settings:
            settings["z0"] = settings.pop("zo")
        if words or "z0" not in settings or ("td" in settings) == ("f" in settings):
            raise head.error(f"{head.text} needs Z0=, and either TD= or F= with NL=")
        if "td" in settings:
            delay = card.consume_named_setting("td", PartValueKind("s", True))
        else:
            waves = (
                card.consume_named_setting("nl", PartValueKind("", True))
                if "nl" in settings
                else 0.25
            )
            frequency = card.consume_named_setting("f", PartValueKind("Hz", True))
            if frequency == 0:
                raise head.error("F= must be above 0")
            delay = build_or_fold_expression("Div", waves, frequency)
        if "tol" in settings:
            raise head.error("tol= does not say what scatters; write Z0={mc(50, 0.05)}")
        impedance = card.consume_named_setting("z0", PartValueKind("ohm", True))
        card.refuse_unread_settings()
        yield cls(card.name, nodes, (impedance, delay), word=head)

    def stamp(self, equations: Equations) -> None:
        # The wave that leaves each end is the one that entered the other, delayed.
        z0, delay = (equations.part_value_formula(self.name, i) for i in (0, 1))
        ends = self.connected_node_pairs(set())
        currents = [
            equations.stamp_branch_current_and_voltage(
                ends[i], equations.branch_current_index_pair(self.name, i)
            )
            for i in (0, 1)
        ]
        for here, there, voltage in zip(currents, currents[::-1], ends[::-1], strict=True):
            equations.add_stamp(here, here, -z0)
            equations.add_stamp(here, voltage, -1.0, delay=delay)
            equations.add_stamp(here, there, -z0, delay=delay)

    def write(self, deck: Deck) -> None:
        z0, delay = map(deck.number_or_placeholder_text, self.values)
        deck.add_element_line(
            "t", self.name, *deck.node_names_of_part(self), f"z0={z0}", f"td={delay}"
        )

    @property
    def current_terminal_count(self) -> int:
        return 4

    def connected_node_pairs(self, all_controlling_nodes: Set[int]) -> list[Pair]:
        return [self.first_two_nodes, (self.nodes[2], self.nodes[3])]
