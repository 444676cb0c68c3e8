"""The lossless transmission line."""

from __future__ import annotations

from collections.abc import Iterator, Set

from design.circuits.mna.equations import Equations, Pair
from design.symbolic.expressions import operation
from tolerance.spice.deck import Deck
from tolerance.spice.parts.base import SpicePart
from tolerance.spice.parts.reader import CardReader
from tolerance.spice.scopes import ValueKind


class TransmissionLine(SpicePart, letter="T"):
    """A lossless transmission line. Its two values are its impedance and its delay."""

    currents = 2
    has_inner_nodes = True

    @classmethod
    def read(cls, card: CardReader) -> Iterator[SpicePart]:
        nodes = card.nodes(4, "four nodes, Z0= and TD=")
        head = card.head
        words = card.split()
        settings = card.settings
        if "zo" in settings and "z0" not in settings:
            settings["z0"] = settings.pop("zo")
        if words or "z0" not in settings or ("td" in settings) == ("f" in settings):
            raise head.error(f"{head.text} needs Z0=, and either TD= or F= with NL=")
        if "td" in settings:
            delay = card.take_setting("td", ValueKind("s", True))
        else:
            waves = card.take_setting("nl", ValueKind("", True)) if "nl" in settings else 0.25
            frequency = card.take_setting("f", ValueKind("Hz", True))
            if frequency == 0:
                raise head.error("F= must be above 0")
            delay = operation("Div", waves, frequency)
        if "tol" in settings:
            raise head.error("tol= does not say what scatters; write Z0={mc(50, 0.05)}")
        impedance = card.take_setting("z0", ValueKind("ohm", True))
        card.finish()
        yield cls(card.name, nodes, (impedance, delay), word=head)

    def stamp(self, equations: Equations) -> None:
        # The wave that leaves each end is the one that entered the other, delayed.
        z0, delay = (equations.value(self.name, i) for i in (0, 1))
        ends = self.links(set())
        currents = [equations.branch(ends[i], equations.current(self.name, i)) for i in (0, 1)]
        for here, there, voltage in zip(currents, currents[::-1], ends[::-1], strict=True):
            equations.add(here, here, -z0)
            equations.add(here, voltage, -1.0, delay=delay)
            equations.add(here, there, -z0, delay=delay)

    def write(self, deck: Deck) -> None:
        z0, delay = map(deck.number, self.values)
        deck.add("t", self.name, *deck.pins(self), f"z0={z0}", f"td={delay}")

    @property
    def terminals(self) -> int:
        return 4

    def links(self, sensed: Set[int]) -> list[Pair]:
        return [self.ends, (self.nodes[2], self.nodes[3])]
