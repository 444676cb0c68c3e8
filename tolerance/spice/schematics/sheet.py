"""The records of one .asc file: its wires, labels, parts and directives."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from tolerance.spice.cards import NetlistError

Point = tuple[int, int]  # y grows downwards

_HEAD_BYTES = 200  # hold a schematic's first two records in any encoding
_MOST_LINES = 100_000  # A sheet of 5,000 parts, which is the limit of a circuit, has half as many.
_POINT = r"\s+(-?\d{1,9})\s+(-?\d{1,9})"
_RECORDS = {
    "WIRE": re.compile(rf"{_POINT}{_POINT}\s*"),
    "FLAG": re.compile(rf"{_POINT}\s+(\S.*?)\s*"),
    "SYMBOL": re.compile(rf"\s+(\S.*?){_POINT}\s+([RM])(0|90|180|270)\s*", re.IGNORECASE),
    "SYMATTR": re.compile(r"\s+(\S+)\s*(.*)"),
    "TEXT": re.compile(rf"{_POINT}\s+[A-Za-z]+\s+(?:\d+\s+)?([!;]?)(.*)"),
}
_DRAWING = (
    "VERSION", "SHEET", "WINDOW", "LINE", "RECTANGLE", "CIRCLE", "ARC", "DATAFLAG", "IOPIN",
)  # fmt: skip
_ONE_LINE = re.compile(r"((?:\\[^n]|\\$|[^\\])+)|\\n")  # A text's lines are parted by \n.


class TextWithPosition(NamedTuple):
    """A piece of netlist text, with its line and column in the schematic's file.

    The line is 0 for text that is generated, and so is not in that file.
    """

    text: str
    line: int = 0
    column: int = 0


class NetLabel(NamedTuple):
    """A name that is given to the net at a point. The ground is "0"."""

    point: Point
    name: str
    line: int


class SheetDirective(NamedTuple):
    """One line of SPICE that is written on the sheet."""

    point: Point
    excerpt: TextWithPosition


@dataclass(frozen=True)
class PlacedPart:
    """A part that is drawn in a schematic: its symbol, position, rotation and attributes.

    The keys of `attributes` are in lower case.
    """

    symbol: str  # with slashes between its folders
    point: Point
    quarter_turns: int
    is_mirrored: bool
    line: int
    attributes: dict[str, TextWithPosition] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The part's instance name in the schematic, such as "R1", or "" if it has none."""
        return self.attributes.get("instname", TextWithPosition("")).text

    @property
    def name_and_position_text(self) -> str:
        """The part's name and coordinates as text for messages, like "R1 at (96, 64)"."""
        return f"{(self.name or self.symbol)[:40]} at {self.point}"

    def pin_position_on_sheet(self, offset: Point) -> Point:
        """Return where on the sheet a pin lies, given its `offset` within the symbol."""
        x, y = offset
        for _ in range(self.quarter_turns):
            x, y = -y, x
        return self.point[0] + (-x if self.is_mirrored else x), self.point[1] + y


@dataclass(frozen=True)
class SchematicSheet:
    """What one .asc file holds, apart from its comments and drawings."""

    path: str
    wires: list[tuple[Point, Point]] = field(default_factory=list)
    labels: list[NetLabel] = field(default_factory=list)
    parts: list[PlacedPart] = field(default_factory=list)
    directives: list[SheetDirective] = field(default_factory=list)


def is_schematic(data: bytes) -> bool:
    """Say whether a file is an LTspice schematic."""
    head = data[:_HEAD_BYTES].replace(b"\0", b"")  # UTF-16 then reads as ASCII
    return bool(re.match(rb"\W*Version\s+\d[\d.]*\s+SHEET\s", head, re.IGNORECASE))


def read_sheet(path: str, text: str) -> SchematicSheet:
    """Parse the text of an LTspice .asc file into its wires, labels, parts and directives.

    Raise NetlistError for any line that is not understood.
    """
    lines = text.split("\n")
    if len(lines) > _MOST_LINES:
        raise NetlistError(f"{path}: the schematic passes the limit of {_MOST_LINES} lines")
    sheet = SchematicSheet(path)
    for number, line in enumerate(lines, 1):
        first = re.search(r"\S+", line)
        if not first or first[0].upper() in _DRAWING:
            continue
        keyword = first[0].upper()
        if keyword == "BUSTAP":
            raise NetlistError(f"{path}: line {number}: a bus is not read; label each of its nets")
        pattern = _RECORDS.get(keyword)
        record = pattern and pattern.fullmatch(line.rstrip(), first.end())
        if not record or (keyword == "SYMATTR" and not sheet.parts):
            raise NetlistError(
                f"{path}: line {number}: {line.strip()[:40]!r} is no record of a schematic. Open "
                "the file in LTspice, and save it again."
            )
        _add_asc_line_to_sheet(sheet, keyword, record, number)
    return sheet


def _add_asc_line_to_sheet(
    sheet: SchematicSheet, keyword: str, line_match: re.Match[str], line: int
) -> None:
    def point(group: int) -> Point:
        return int(line_match[group]), int(line_match[group + 1])

    if keyword == "WIRE":
        sheet.wires.append((point(1), point(3)))
    elif keyword == "FLAG":
        sheet.labels.append(NetLabel(point(1), line_match[3], line))
    elif keyword == "SYMBOL":
        symbol = re.sub(r"[\\/]+", "/", line_match[1])
        is_mirrored = line_match[4].upper() == "M"
        sheet.parts.append(
            PlacedPart(symbol, point(2), int(line_match[5]) // 90, is_mirrored, line)
        )
    elif keyword == "SYMATTR":
        text = "" if line_match[2] == '""' else line_match[2]
        sheet.parts[-1].attributes[line_match[1].lower()] = TextWithPosition(
            text, line, line_match.start(2)
        )
    elif line_match[3] == "!":
        for piece in _ONE_LINE.finditer(line_match.string, line_match.start(4)):
            if piece[1] and piece[1].strip():
                excerpt = TextWithPosition(piece[1], line, piece.start())
                sheet.directives.append(SheetDirective(point(1), excerpt))
