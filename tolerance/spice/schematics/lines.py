"""The netlist of a schematic, which knows where in the schematic each of its words stands."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tolerance.spice.cards import Card, NetlistWord
from tolerance.spice.schematics.sheet import TextWithPosition


class SchematicNetlistLine(NamedTuple):
    """One line of the netlist made from a schematic, with its origin in the schematic's file."""

    excerpts: Sequence[TextWithPosition]  # with a space between each two
    file: str
    line: int = 1
    place: str = ""

    @property
    def text(self) -> str:
        return " ".join(excerpt.text for excerpt in self.excerpts)

    @property
    def position_token_for_messages(self) -> NetlistWord:
        """An empty token that carries this line's position in the schematic, for messages."""
        return NetlistWord("", self.file, self.line, 0, -1, place=self.place)

    def with_schematic_position(self, word: NetlistWord) -> NetlistWord:
        """Return `word` with its netlist position replaced by its position in the schematic.

        A word that is not in the schematic's file, such as a symbol's default value, is marked as
        not rewritable.
        """
        word = word._replace(file=self.file, place=self.place)
        start = 0
        for text, line, column in self.excerpts:
            if line and start <= word.start and word.end <= start + len(text):
                shift = column - start
                return word._replace(line=line, start=word.start + shift, end=word.end + shift)
            start += len(text) + 1
        return word._replace(line=self.line, end=-1)


@dataclass(frozen=True)
class SchematicNetlist:
    """The lines of a schematic's netlist, of which the first is the title."""

    lines: Sequence[SchematicNetlistLine]
    opamp_pins: Mapping[str, Sequence[str]]  # of each subcircuit that has an op-amp's symbol

    @property
    def text(self) -> str:
        return "".join(f"{line.text}\n" for line in self.lines)

    def with_schematic_positions(self, card: Card) -> Card:
        """Return the statement `card`, with its words' positions in the schematic's file."""
        return [self.lines[word.line - 1].with_schematic_position(word) for word in card]
