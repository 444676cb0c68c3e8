"""Which points of a sheet are joined, and what their nets are called."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from tolerance.spice.cards import NetlistError
from tolerance.spice.schematics.sheet import Point, SchematicSheet

_MOST_STEPS = 2_000_000  # of the grid, along all wires together. They are walked in a second.
_NOT_IN_A_NAME = re.compile(r"""[\s=,;(){}'"]|^\$(?![Gg]_)|^//""")
BUS = re.compile(r"\[\d+:\d+\]")


def sanitise_name_for_spice(name: str) -> str:
    """Make a schematic's name valid in SPICE, by replacing separators with underscores.

    The name "gnd" becomes "0".
    """
    return "0" if name.lower() == "gnd" else _NOT_IN_A_NAME.sub("_", name)


class SheetNets:
    """The nets of one schematic: which points are connected, and the name of each net.

    `pins` has the position of every pin, and `jumpers` the pairs of positions that a jumper joins.

    A net with several labels takes one as its name. The ground is preferred, then one of the
    `ports`, and then a label that is `mentioned` in the schematic's SPICE text. `ports` and
    `mentioned` hold names in lower case.
    """

    def __init__(
        self,
        sheet: SchematicSheet,
        pins: Sequence[Point],
        jumpers: Sequence[Sequence[Point]],
        ports: Collection[str],
        mentioned: Collection[str],
    ) -> None:
        self._sheet = sheet
        ends = [end for wire in sheet.wires for end in wire]
        self._touches = Counter([*pins, *ends, *(label.point for label in sheet.labels)])
        self._parent = {point: point for point in self._touches}
        for start, point in self._points_on_wires():
            self._touches[point] += 1
            self._merge_nets(start, point)
        for one, other in jumpers:
            self._merge_nets(one, other)
        self.labels = self._join_equal_labels()
        self._names: dict[Point, str] = {}
        self._taken = set(self.labels)
        self.aliases: dict[str, str] = {}  # the net's name, for each label that is not that name

        def rank(key: str) -> tuple[bool, ...]:
            is_global = key.startswith("$g_")
            return (
                key != "0",
                key not in ports,
                not is_global,
                key not in mentioned,
                "out" not in key,
            )

        for key in sorted(self.labels, key=rank):
            point, name = self.labels[key]
            chosen = self._names.setdefault(self._representative_point_of_net(point), name)
            if chosen != name:
                self.aliases[key] = chosen
        self.has_unlabelled = any(
            self._representative_point_of_net(pin) not in self._names for pin in pins
        )

    def is_pin_unconnected(self, pin: Point) -> bool:
        """Say whether no wire, label or other pin touches the pin at this point."""
        return self._touches[pin] == 1

    def net_name_at_pin(self, pin_position: Point, part: str, pin_number: int) -> str:
        """Return the name of the net at a pin's position.

        A net without a label is named after the first pin that is asked for, like N_R1_2. LTspice's
        automatic numbers, like N001, cannot be derived from the file, so no name here looks like
        one.
        """
        root = self._representative_point_of_net(pin_position)
        if root not in self._names:
            name = f"N_{part}_{pin_number}"
            while name.lower() in self._taken:
                name += "_"
            self._taken.add(name.lower())
            self._names[root] = name
        return self._names[root]

    def _points_on_wires(self) -> Iterator[tuple[Point, Point]]:
        """Yield (start of wire, point) for each pin, label or wire end that lies on a wire."""
        grid = math.gcd(*(coordinate for point in self._parent for coordinate in point)) or 1
        walked = 0
        for (x, y), (last_x, last_y) in self._sheet.wires:
            steps = math.gcd(last_x - x, last_y - y) // grid
            walked += steps
            if walked > _MOST_STEPS:
                raise NetlistError(f"{self._sheet.path}: the wires are too long to be a drawing")
            for step in range(1, steps + 1):
                point = x + (last_x - x) * step // steps, y + (last_y - y) * step // steps
                if point in self._parent:
                    yield (x, y), point

    def _join_equal_labels(self) -> dict[str, tuple[Point, str]]:
        """Connect all labels that have the same name into one net.

        Return a dict from each name in lower case to the position and the spelling of its first
        label.
        """
        firsts: dict[str, tuple[Point, str]] = {}
        written: dict[str, str] = {}
        for label in self._sheet.labels:
            where = f"{self._sheet.path}: line {label.line}: the label {label.name[:40]!r}"
            if BUS.search(label.name):
                raise NetlistError(f"{where} at {label.point} is a bus; label each of its nets")
            name = sanitise_name_for_spice(label.name)
            key = name.lower()
            if written.setdefault(key, label.name.lower()) != label.name.lower() and key != "0":
                raise NetlistError(
                    f"{where} at {label.point} reads as {name}, as another does; rename one"
                )
            first, _ = firsts.setdefault(key, (label.point, name))
            self._merge_nets(first, label.point)
        return firsts

    def _representative_point_of_net(self, point: Point) -> Point:
        while self._parent[point] != point:
            self._parent[point] = self._parent[self._parent[point]]
            point = self._parent[point]
        return point

    def _merge_nets(self, one: Point, other: Point) -> None:
        self._parent[self._representative_point_of_net(other)] = self._representative_point_of_net(
            one
        )
