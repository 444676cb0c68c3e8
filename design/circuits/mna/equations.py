"""The equations of modified nodal analysis, A x = b, as a list of terms that parts stamp.

The unknowns are the nodes' voltages and then the currents that no admittance gives. Number 0 is the
ground, which has no equation. Every term has rank one, so that the adjoint method needs one product
for each.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from design.symbolic.complexes import Complex
from design.symbolic.expressions import Value, expression_to_graph_node
from design.symbolic.functions import cos, sin
from design.symbolic.graph import Graph, Real

Pair = tuple[int, int]


@dataclass(frozen=True)
class Part(ABC):
    """A circuit component, such as a resistor, that can stamp itself into MNA equations."""

    name: str
    nodes: tuple[int, ...]
    values: tuple[Value, ...] = ()
    currents: ClassVar[int] = 0  # how many unknowns it adds

    @abstractmethod
    def stamp(self, equations: Equations) -> None:
        """Add the part's matrix entries and sources to the MNA `equations`."""


@dataclass(frozen=True)
class RankOneStamp:
    """One stamp of rank one in the MNA matrix, such as a conductance between two nodes.

    With x for the unknowns, it adds factor * (x[columns[0]] - x[columns[1]]) to equation rows[0],
    and subtracts the same from equation rows[1]. The factor is (constant + s * reactive) * exp(-s *
    delay), where s is the complex frequency. `constant`, `reactive` and `delay` do not depend on s.
    """

    rows: Pair
    columns: Pair
    constant: Real
    reactive: Real
    delay: Real
    passive: bool  # false for the gain of a controlled source
    omega: Real  # the graph's angular frequency

    @property
    def complex_value_formula(self) -> Complex:
        """The stamp's complex value, such as an admittance, as a formula at s = jω."""
        angle = self.omega * self.delay
        return Complex(self.constant, self.omega * self.reactive) * Complex(cos(angle), -sin(angle))


class Equations:
    """A circuit's modified nodal (MNA) equations, collected from the stamps of its `parts`.

    `loads` are further resistances between pairs of nodes. If `at_dc` is set, the stamps have no
    reactance and no delay. There is then one extra unknown, `unit`, which always equals 1. Each DC
    source is stamped as a matrix entry that multiplies that unknown.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        loads: Sequence[tuple[Pair, float]],
        graph: Graph,
        at_dc: bool = False,
    ) -> None:
        nodes = [part.nodes for part in parts] + [pair for pair, _ in loads]
        self.size = 1 + max(node for some in nodes for node in some)
        self.terms: list[RankOneStamp] = []
        self.drives: list[tuple[Pair, complex]] = []  # b: each adds to one row, takes from another
        self._graph = graph
        self._omega = 2 * math.pi * graph.frequency
        self._parts = {part.name: part for part in parts}
        self._current: dict[str, int] = {}  # the number of each part's first current
        for part in parts:
            self._current[part.name] = self.size
            self.size += part.currents
        self.at_dc = at_dc
        self.unit = (0, 0)
        if at_dc:
            self.unit = (self.size, 0)
            self.size += 1
        self.add_stamp(self.unit, self.unit, 1.0)
        self.terms_of: dict[str, range] = {}  # the numbers of the terms that each part has added
        for part in parts:
            first = len(self.terms)
            part.stamp(self)
            self.terms_of[part.name] = range(first, len(self.terms))
        for pair, resistance in loads:
            self.add_stamp(pair, pair, 1 / resistance)

    def part_by_name(self, name: str) -> Part:
        """Return the part of this name."""
        return self._parts[name]

    def part_value_formula(self, name: str, index: int = 0) -> Real:
        """Return one of the named part's values as a formula."""
        return expression_to_graph_node(self._parts[name].values[index], self._graph)

    def branch_current_index_pair(self, name: str, index: int = 0) -> Pair:
        """Return the pair (i, 0), where unknown i is one of the named part's branch currents.

        `index` chooses among that part's currents. The 0 is the ground, which lets the pair serve
        as the rows or the columns of a `RankOneStamp`.
        """
        return self._current[name] + index, 0

    def stamp_branch_current_and_voltage(self, node_pair: Pair, current: Pair) -> Pair:
        """Stamp a branch that carries the unknown `current` between the nodes of `node_pair`.

        The branch's equation is given the voltage between those nodes as its first term, and the
        caller may add more. Returns `current` unchanged.
        """
        self.add_stamp(node_pair, current, 1.0)
        self.add_stamp(current, node_pair, 1.0)
        return current

    def stamp_dc_source(self, rows: Pair, amount: Value, factor: Real = 1.0) -> None:
        """Stamp a DC source of `amount` * `factor` into `rows`. AC equations ignore it."""
        if self.at_dc and amount != 0:
            self.add_stamp(
                rows,
                self.unit,
                factor * expression_to_graph_node(amount, self._graph),
                passive=False,
            )

    def add_stamp(
        self, rows: Pair, columns: Pair, constant: Real = 0.0, reactive: Real = 0.0,
        delay: Real = 0.0, passive: bool = True,
    ) -> None:  # fmt: skip
        """Add one rank-one stamp, with the value (constant + s * reactive) * exp(-s * delay).

        Nothing is added if the two `rows` or the two `columns` are equal, since the entries would
        cancel.
        """
        if self.at_dc:
            if constant == 0:
                return
            reactive = delay = 0.0
        if rows[0] != rows[1] and columns[0] != columns[1]:
            self.terms.append(
                RankOneStamp(rows, columns, constant, reactive, delay, passive, self._omega)
            )
