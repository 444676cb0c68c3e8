"""The base classes of SPICE parts, and the table that finds a part's class by its letter."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Set
from dataclasses import dataclass
from typing import ClassVar

from design.circuits.mna.equations import Equations, Pair, Part
from design.symbolic.expressions import Value
from tolerance.spice.cards import NetlistWord, UnsupportedByEngineError
from tolerance.spice.deck import Deck
from tolerance.spice.parts.reader import CardReader
from tolerance.spice.scopes import PartValueKind

PARTS: dict[str, type[SpicePart]] = {}
_SIMULATED: dict[str, type[SpicePart]] = {}  # these read what the linear parts cannot

_DEVICES = {
    "Q": "a transistor", "M": "a transistor", "J": "a transistor", "Z": "a transistor",
    "D": "a diode", "S": "a switch", "W": "a switch",
    "A": "a code model", "O": "a lossy line", "U": "an RC line", "Y": "a lossy line",
    "P": "a multiconductor line", "N": "a compiled device",
}  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class SpicePart(Part):
    """The base class of a netlist's elements, such as resistors and sources.

    A subclass registers itself by giving the SPICE `letter` that starts its elements' names.
    """

    word: NetlistWord  # the name on its card
    others: tuple[str, ...] = ()  # the parts that it refers to
    copies: Value = 1.0  # its m=
    role: ClassVar[PartValueKind] = PartValueKind("")  # of its value
    has_inner_nodes: ClassVar[bool] = False  # in ngspice's model of it
    needs: ClassVar[type[SpicePart]]  # the class of its `others`
    is_ammeter: ClassVar[bool] = False  # ngspice gives its current
    noun: ClassVar[str]  # what it is called where another part needs it

    def __init_subclass__(cls, letter: str = "") -> None:
        if letter:
            PARTS[letter] = cls

    @classmethod
    @abstractmethod
    def read(cls, card: CardReader) -> Iterator[SpicePart]:
        """Parse one netlist line, and yield its part together with any parasitic parts."""

    @abstractmethod
    def write(self, deck: Deck) -> None:
        """Add the part's lines to a deck for ngspice."""

    @property
    def all_numeric_values(self) -> list[Value]:
        """All numeric values of the part, including its model's parameters and its settings."""
        return list(self.values)

    @property
    def current_terminal_count(self) -> int:
        """The number of the part's nodes that carry a current. They come first in `nodes`."""
        return min(len(self.nodes), 2)

    @property
    def first_two_nodes(self) -> Pair:
        """The part's first two nodes, between which its current flows."""
        return self.nodes[0], self.nodes[1]

    @property
    def controlling_nodes(self) -> tuple[int, ...]:
        """The nodes whose voltage controls this part."""
        return ()

    def connected_node_pairs(self, all_controlling_nodes: Set[int]) -> list[Pair]:
        """Return the node pairs that this part connects, for the check on floating nodes.

        `all_controlling_nodes` holds every node of the circuit whose voltage controls some part.
        """
        return [self.first_two_nodes]


class NgspiceOnlyPart(SpicePart):
    """The base class of elements that only ngspice can solve, such as transistors.

    A subclass registers itself by giving the SPICE `letters` that start its elements' names.
    """

    def __init_subclass__(cls, letters: str = "") -> None:
        _SIMULATED.update(dict.fromkeys(letters, cls))

    def stamp(self, equations: Equations) -> None:
        raise self.word.unsupported_by_engine_error(f"{self.word.text} is not linear")

    def connected_node_pairs(self, all_controlling_nodes: Set[int]) -> list[Pair]:
        return []


def read_parts(card: CardReader) -> list[SpicePart]:
    """Parse one netlist line into parts. The first letter of its name chooses their class."""
    head = card.head
    letter = card.head.text[0].upper()
    if letter not in PARTS | _DEVICES:
        known = ", ".join(sorted(PARTS | _SIMULATED))
        raise head.error(
            f"{head.text[:40]!r} is not read; the parts are {known} and X, and a comment starts "
            "with *"
        )
    try:
        if letter in _DEVICES:
            raise head.unsupported_by_engine_error(f"{head.text} is {_DEVICES[letter]}")
        return list(PARTS[letter].read(card))
    except UnsupportedByEngineError:
        # ngspice has no Laplace source, so what is wrong with one stays so.
        laplace = any(word.lowercase.startswith("laplace") for word in card.all_words)
        if laplace or not (card.reading.simulated and letter in _SIMULATED):
            raise
    card.rewind_for_rereading()
    return list(_SIMULATED[letter].read(card))
