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
from design.symbolic.expressions import Value, expression_to_graph_node
from design.symbolic.graph import Graph, Node, Op, Real
from design.symbolic.tape import FormulaEvaluator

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


class LeadAmmeter(NamedTuple):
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
            self._get_or_assign_unique_name(("node", name), name)
        self._nodes = [self._names["node", name] for name in nodes]
        self._leads: dict[tuple[str, int], str] = {}
        self.meters: dict[str, list[LeadAmmeter]] = {}
        controls = (other for part in parts if part.nodes for other in part.others)
        for name in dict.fromkeys([*metered, *controls]):
            self.meters[name] = self._insert_ammeters(name)
        for part in parts:
            part.write(self)
        self._swept_temperature = None  # options and starting values cannot follow a sweep

    def node_name(self, number: int) -> str:
        """Return the name in the deck of the node with this number."""
        return self._nodes[number]

    def auxiliary_node_or_model_name(self, owner_name: str, purpose: str) -> str:
        """Return a unique name for an extra node or a .model that the part `owner_name` needs.

        `purpose` is a label, such as "model", that distinguishes several names for one part. The
        same arguments always give the same name.
        """
        return self._get_or_assign_unique_name(
            ("inner", owner_name, purpose), f"{owner_name}_{purpose}"
        )

    def is_auxiliary_name_unassigned(self, owner_name: str, purpose: str) -> bool:
        """Say whether `auxiliary_node_or_model_name` has yet to be called with these arguments."""
        return ("inner", owner_name, purpose) not in self._names

    def element_name(self, letter: str, part: str) -> str:
        """Return a part's unique name in the deck, which starts with the SPICE type `letter`."""
        wanted = part if part[0] == letter else f"{letter}_{part}"
        return self._get_or_assign_unique_name((letter, part), wanted, is_part=True)

    def node_names_of_part(self, part: SpicePart) -> list[str]:
        """Return the names of the nodes to write on a part's SPICE line.

        If a lead has an ammeter, the node between the ammeter and the part is given.
        """
        return [
            self._leads.get((part.name, i), self.node_name(n)) for i, n in enumerate(part.nodes)
        ]

    def voltage_expression(self, plus: int, minus: int) -> str:
        """Return the voltage between two numbered nodes as SPICE text, such as "v(a,b)"."""
        if plus and minus:
            return f"v({self.node_name(plus)},{self.node_name(minus)})"
        if plus:
            return f"v({self.node_name(plus)})"
        return f"(-v({self.node_name(minus)}))" if minus else "0"

    def number_or_placeholder_text(self, value: Value | Node) -> str:
        """Return a value as SPICE text, or as a placeholder like {0} if a parameter changes it."""
        real = value if isinstance(value, Node) else expression_to_graph_node(value, self.graph)
        if not isinstance(real, Node):
            return _number_text(real)
        if self._depends_on_swept_temperature(real):
            return "{{" + self._formula_in_terms_of_temper(real) + "}}"
        return f"{{{self._numbers.setdefault(real, len(self._numbers))}}}"

    def add_element_line(self, letter: str, part: str, *words: str) -> None:
        """Add an element line: the part's name with the SPICE type `letter`, and then `words`."""
        self.add_line(self.element_name(letter, part), *words)

    def add_line(self, *words: str) -> None:
        """Join the `words` into a line, and append it to the netlist.

        Raise ValueError unless it is an element line or one of a few allowed directives.
        """
        line = " ".join(filter(None, words))
        if not _LINE.fullmatch(line):
            raise ValueError(f"{line[:60]!r} cannot be written for ngspice")
        if "{{" in line and line[0] not in _FOLLOW_TEMPERATURE:
            raise ValueError(f"{words[0].upper()} {_CANNOT_FOLLOW}")
        self._lines.append(line)

    def netlist_text_per_parameter_vector(self, parameter_vectors: Floats) -> list[str | None]:
        """Return the netlist text for each row of parameter values in `parameter_vectors`.

        The text is None where a value in the netlist is not finite.
        """
        table = np.empty((0, len(parameter_vectors)))
        if self._numbers:
            table = self._placeholder_evaluator(parameter_vectors, np.zeros(1))[:, :, 0]
        return [
            self._text_with_placeholders.format(*map(_number_text, row.tolist()))
            if np.isfinite(row).all()
            else None
            for row in table.T
        ]

    @cached_property
    def _text_with_placeholders(self) -> str:
        return "".join(f"{line}\n" for line in self._lines)

    @cached_property
    def _placeholder_evaluator(self) -> FormulaEvaluator:
        return FormulaEvaluator(self.graph, list(self._numbers))

    def _depends_on_swept_temperature(self, value: Real) -> bool:
        index = self._swept_temperature
        return index is not None and index in self.graph.parameter_indices_used_by([value])

    def _formula_in_terms_of_temper(self, value: Real) -> str:
        """Return a value as a formula of `temper`, which is ngspice's name for its temperature."""
        if not isinstance(value, Node) or not self._depends_on_swept_temperature(value):
            return f"({self.number_or_placeholder_text(value)})"
        if value.op is Op.INPUT:
            return "temper"
        if value.op not in _OPERATIONS:
            raise ValueError(f"a part {_CANNOT_FOLLOW}")
        formula = _OPERATIONS[value.op].format(
            *map(self._formula_in_terms_of_temper, (value.a, value.b))
        )
        if len(formula) > _LONGEST_FORMULA:
            raise ValueError(f"a part {_CANNOT_FOLLOW}")
        return formula

    def _insert_ammeters(self, name: str) -> list[LeadAmmeter]:
        """Put an ammeter into a part's first lead, or into each lead if it has more than two."""
        # A part's parasitics come before it, and the first of them ends where the whole part does.
        family = [part for part in self._parts if part.name.partition(" ")[0] == name]
        part = family[-1]
        far = self.node_name(family[0].nodes[1]) if part.current_terminal_count == 2 else "0"
        if part.is_ammeter and len(family) == 1:
            return [LeadAmmeter(self.element_name("v", name), self.node_name(part.nodes[0]), far)]
        meters = []
        for i in range(1 if part.current_terminal_count == 2 else part.current_terminal_count):
            outer = self.node_name(part.nodes[i])
            lead = self.auxiliary_node_or_model_name(name, f"lead{i + 1}")
            self._leads |= {(p.name, i): lead for p in family if p.nodes[i] == part.nodes[i]}
            meters.append(LeadAmmeter(self.element_name("v", f"{name} meter{i + 1}"), outer, far))
            self.add_line(meters[-1].source, outer, lead, "0")
        return meters

    def _get_or_assign_unique_name(
        self, identity: Hashable, preferred_name: str, is_part: bool = False
    ) -> str:
        """Return the SPICE name assigned to `identity`, assigning an unused one on the first call.

        A new name is `preferred_name`, reduced to safe characters and given a number if it is
        taken.
        """
        taken = self._part_names if is_part else self._node_names
        if identity not in self._names:
            name = (
                re.sub(r"[^a-z0-9]+", "_", preferred_name.lower()).strip("_")[:_LONGEST_NAME] or "n"
            )
            if name[0].isdecimal() and not name.isdecimal():
                name = f"n{name}"  # it would read as a number with a unit
            stem = f"n{name}" if name.isdecimal() else name
            count = 1
            while name in taken:
                count += 1
                name = f"{stem}_{count}"
            taken.add(name)
            self._names[identity] = name
        return self._names[identity]


def _number_text(number: float) -> str:
    return repr(float(number)).removesuffix(".0")
