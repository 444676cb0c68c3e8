"""Writing a flat circuit as a deck for ngspice.

No text of a netlist is copied. Each part writes its own line from numbers, keywords of ours and
names that are reduced to letters, digits and underscores. So a deck holds no command, no include
and no file's name, whatever the netlist held.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from design.arrays import Floats
from design.symbolic.expressions import Value, bind
from design.symbolic.graph import Graph, Node, Op, Real
from design.symbolic.tape import Tape

if TYPE_CHECKING:
    from tolerance.spice.parts import SpicePart

_LONGEST_NAME = 60
# ngspice takes a node or a model of such a name for a keyword or for one of its own vectors.
_KEYWORDS = (
    "gnd", "time", "frequency", "hertz", "temp", "temper", "all", "allv", "alli", "ally", "ac",
    "dc", "poly", "value", "vol", "cur", "table", "laplace", "freq", "null", "on", "off", "pi", "e",
    "t", "f", "true", "false", "thermal", "tnodeout", "noiseless", "vcvs", "vccs", "ccvs", "cccs",
    "sin", "pulse", "pwl", "exp", "and", "or", "nand", "nor", "params", "gauss", "agauss", "unif",
    "aunif", "limit", "00",
)  # fmt: skip
_LINE = re.compile(
    r"""(?:[a-z]|\.(?:model|option|ic|nodeset|save|dc) )[\w .,=()\[\]{}+\-*/<>!&|%~'"]*""", re.ASCII
)
_OPERATIONS = {
    Op.ADD: "({0}+{1})", Op.SUB: "({0}-{1})", Op.MUL: "({0}*{1})", Op.DIV: "({0}/{1})",
    Op.NEG: "(-{0})", Op.SIN: "sin({0})", Op.COS: "cos({0})", Op.EXP: "exp({0})",
    Op.LOG: "ln({0})", Op.SQRT: "sqrt({0})", Op.ABS: "abs({0})",
}  # fmt: skip
_LONGEST_FORMULA = 5000  # letters; a value that is used twice doubles its length at each level
_FOLLOW_TEMPERATURE = ".rclb"  # the first letters of the lines on which ngspice reads `temper`
_CANNOT_FOLLOW = (
    "has a value that depends on the temperature in a way that cannot follow .dc temp. Write it "
    "as a B source, or check its level with temperature under [conditions]"
)


class Meter(NamedTuple):
    """A 0 V source that measures the current in one lead of a part.

    That current times the voltage between the nodes `plus` and `minus` is the power into the lead.
    """

    source: str
    plus: str
    minus: str


class Deck:
    """The netlist that is sent to ngspice, with placeholders for the values that vary.

    `size` is the number of the problem's parameters. An ammeter goes into the leads of each part
    that is named in `metered`, or whose current controls another part. `swept_temperature` is the
    index of the temperature parameter, if ngspice's `.dc temp` sweep replaces it.
    """

    def __init__(
        self,
        parts: Sequence[SpicePart],
        nodes: Sequence[str],
        size: int,
        metered: Iterable[str],
        swept_temperature: int | None = None,
    ) -> None:
        self.graph = Graph(size)
        self._parts = parts
        self._lines: list[str] = []
        self._numbers: dict[Node, int] = {}  # that follow a parameter, each with its place
        self._names: dict[Hashable, str] = {("node", "0"): "0"}
        self._node_names = {"0", *_KEYWORDS}  # that are taken; models share them
        self._part_names: set[str] = set()
        self._swept_temperature = swept_temperature
        for name in sorted(nodes, key=lambda name: not name.isalnum()):  # plain names stay
            self._unique_name(("node", name), name)
        self._nodes = [self._names["node", name] for name in nodes]
        self._leads: dict[tuple[str, int], str] = {}
        self.meters: dict[str, list[Meter]] = {}
        controls = (other for part in parts if part.nodes for other in part.others)
        for name in dict.fromkeys([*metered, *controls]):
            self.meters[name] = self._add_meters(name)
        for part in parts:
            part.write(self)
        self._swept_temperature = None  # options and starting values cannot follow a sweep

    def node(self, number: int) -> str:
        """Return the name in the deck of the node with this number."""
        return self._nodes[number]

    def helper_name(self, owner: str, role: str) -> str:
        """Return a unique name for an extra node or a .model that the part `owner` needs.

        `role` is a label, such as "model", that distinguishes several names for one part. The same
        arguments always give the same name.
        """
        return self._unique_name(("inner", owner, role), f"{owner}_{role}")

    def is_new(self, owner: str, role: str) -> bool:
        """Say whether `helper_name` has not yet been called with this `owner` and `role`."""
        return ("inner", owner, role) not in self._names

    def name(self, letter: str, part: str) -> str:
        """Return a part's unique name in the deck, which starts with the SPICE type `letter`."""
        wanted = part if part[0] == letter else f"{letter}_{part}"
        return self._unique_name((letter, part), wanted, is_part=True)

    def pins(self, part: SpicePart) -> list[str]:
        """Return the names of the nodes to write on a part's SPICE line.

        If a lead has an ammeter, the node between the ammeter and the part is given.
        """
        return [self._leads.get((part.name, i), self.node(n)) for i, n in enumerate(part.nodes)]

    def voltage(self, plus: int, minus: int) -> str:
        """Return the voltage between two numbered nodes as SPICE text, such as "v(a,b)"."""
        if plus and minus:
            return f"v({self.node(plus)},{self.node(minus)})"
        if plus:
            return f"v({self.node(plus)})"
        return f"(-v({self.node(minus)}))" if minus else "0"

    def number(self, value: Value | Node) -> str:
        """Return a value as SPICE text, or as a placeholder like {0} if a parameter changes it."""
        real = value if isinstance(value, Node) else bind(value, self.graph)
        if not isinstance(real, Node):
            return _number_text(real)
        if self._follows_temperature(real):
            return "{{" + self._temperature_formula(real) + "}}"
        return f"{{{self._numbers.setdefault(real, len(self._numbers))}}}"

    def add(self, letter: str, part: str, *words: str) -> None:
        """Add an element line: the part's name with the SPICE type `letter`, and then `words`."""
        self.line(self.name(letter, part), *words)

    def line(self, *words: str) -> None:
        """Join the `words` into a line, and append it to the netlist.

        Raise ValueError unless it is an element line or one of a few allowed directives.
        """
        line = " ".join(filter(None, words))
        if not _LINE.fullmatch(line):
            raise ValueError(f"{line[:60]!r} cannot be written for ngspice")
        if "{{" in line and line[0] not in _FOLLOW_TEMPERATURE:
            raise ValueError(f"{words[0].upper()} {_CANNOT_FOLLOW}")
        self._lines.append(line)

    def texts(self, points: Floats) -> list[str | None]:
        """Return the netlist text for each row of parameter values in `points`.

        The text is None where a value in the netlist is not finite.
        """
        table = np.empty((0, len(points)))
        if self._numbers:
            table = self._tape(points, np.zeros(1))[:, :, 0]
        return [
            self._template.format(*map(_number_text, row.tolist()))
            if np.isfinite(row).all()
            else None
            for row in table.T
        ]

    @cached_property
    def _template(self) -> str:
        return "".join(f"{line}\n" for line in self._lines)

    @cached_property
    def _tape(self) -> Tape:
        return Tape(self.graph, list(self._numbers))

    def _follows_temperature(self, real: Real) -> bool:
        index = self._swept_temperature
        return index is not None and index in self.graph.parameters_in([real])

    def _temperature_formula(self, real: Real) -> str:
        """Return a value as a formula of `temper`, which is ngspice's name for its temperature."""
        if not isinstance(real, Node) or not self._follows_temperature(real):
            return f"({self.number(real)})"
        if real.op is Op.INPUT:
            return "temper"
        if real.op not in _OPERATIONS:
            raise ValueError(f"a part {_CANNOT_FOLLOW}")
        formula = _OPERATIONS[real.op].format(*map(self._temperature_formula, (real.a, real.b)))
        if len(formula) > _LONGEST_FORMULA:
            raise ValueError(f"a part {_CANNOT_FOLLOW}")
        return formula

    def _add_meters(self, name: str) -> list[Meter]:
        """Put an ammeter into a part's first lead, or into each lead if it has more than two."""
        # A part's parasitics come before it, and the first of them ends where the whole part does.
        family = [part for part in self._parts if part.name.partition(" ")[0] == name]
        part = family[-1]
        far = self.node(family[0].nodes[1]) if part.terminals == 2 else "0"
        if part.is_ammeter and len(family) == 1:
            return [Meter(self.name("v", name), self.node(part.nodes[0]), far)]
        meters = []
        for i in range(1 if part.terminals == 2 else part.terminals):
            outer = self.node(part.nodes[i])
            lead = self.helper_name(name, f"lead{i + 1}")
            self._leads |= {(p.name, i): lead for p in family if p.nodes[i] == part.nodes[i]}
            meters.append(Meter(self.name("v", f"{name} meter{i + 1}"), outer, far))
            self.line(meters[-1].source, outer, lead, "0")
        return meters

    def _unique_name(self, key: Hashable, wanted: str, is_part: bool = False) -> str:
        """Return the SPICE name assigned to `key`, assigning an unused one on the first call.

        A new name is `wanted`, reduced to safe characters and given a number if it is taken.
        """
        taken = self._part_names if is_part else self._node_names
        if key not in self._names:
            name = re.sub(r"[^a-z0-9]+", "_", wanted.lower()).strip("_")[:_LONGEST_NAME] or "n"
            if name[0].isdecimal() and not name.isdecimal():
                name = f"n{name}"  # it would read as a number with a unit
            stem = f"n{name}" if name.isdecimal() else name
            count = 1
            while name in taken:
                count += 1
                name = f"{stem}_{count}"
            taken.add(name)
            self._names[key] = name
        return self._names[key]


def _number_text(number: float) -> str:
    return repr(float(number)).removesuffix(".0")
