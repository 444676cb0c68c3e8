"""Real-valued formulas, recorded as a graph by ordinary arithmetic.

A `Real` is a plain float or a `Node`. Arithmetic on floats happens at once, and zeros and ones
drop out, so the real part of a pure reactance costs nothing and can be recognised: it is `0.0`.
Equal subexpressions are one node.
"""

from __future__ import annotations

from enum import IntEnum
from operator import attrgetter
from typing import TypeAlias

from design.arrays import Floats


class Op(IntEnum):
    """The operations, such as addition or sine, that a node of an expression graph can apply."""

    INPUT = 0
    ADD = 1
    SUB = 2
    MUL = 3
    DIV = 4
    NEG = 5
    SIN = 6
    COS = 7
    EXP = 8
    LOG = 9
    SQRT = 10
    ATAN2 = 11
    ABS = 12
    MAX = 13
    GATE = 14  # b where a > 0, and 0 elsewhere
    NONZERO = 15  # a, or b where |a| < b; its derivative is that of a
    FROZEN = 16  # a, with a derivative of 0
    FLOOR = 17
    LOOKUP = 18  # the piecewise constant table number b, at a


class Graph:
    """An expression graph of formulas, whose inputs are `size` parameters and the frequency."""

    def __init__(self, size: int) -> None:
        self.nodes: list[Node] = []
        self.tables: list[tuple[Floats, Floats]] = []
        self._known: dict[tuple[Op, Real, Real], Node] = {}
        self.parameters = [self.get_or_add_node(Op.INPUT, float(index)) for index in range(size)]
        self.frequency = self.get_or_add_node(Op.INPUT, float(size))

    def get_or_add_node(self, op: Op, a: Real, b: Real = 0.0) -> Node:
        """Return the node that applies `op` to these operands, and add it if it is new."""
        key = (op, a, b)
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = Node(self, len(self.nodes), op, a, b)
            self.nodes.append(node)
        return node

    def needed_nodes_in_evaluation_order(self, outputs: list[Real]) -> list[Node]:
        """Return every node that `outputs` depend on, with operands before the nodes using them."""
        needed = {output for output in outputs if isinstance(output, Node)}
        waiting = list(needed)
        for node in waiting:
            a, b = node.a, node.b
            if a not in needed and isinstance(a, Node):
                needed.add(a)
                waiting.append(a)
            if b not in needed and isinstance(b, Node):
                needed.add(b)
                waiting.append(b)
        return sorted(waiting, key=attrgetter("index"))

    def parameter_indices_used_by(self, outputs: list[Real]) -> list[int]:
        """Return the indices of the parameters that `outputs` depend on."""
        return [
            node.index
            for node in self.needed_nodes_in_evaluation_order(outputs)
            if node.index < len(self.parameters)
        ]


class Node:
    """One operation in a graph. Nodes compare by identity."""

    __slots__ = ("a", "b", "graph", "index", "op")
    __array_ufunc__ = None  # NumPy scalars leave their arithmetic with a node to the node

    def __init__(self, graph: Graph, index: int, op: Op, a: Real, b: Real) -> None:
        self.graph = graph
        self.index = index
        self.op = op
        self.a = a
        self.b = b

    def __neg__(self) -> Real:
        return self.a if self.op is _NEG else self.graph.get_or_add_node(_NEG, self)

    def __abs__(self) -> Real:
        return self.graph.get_or_add_node(Op.ABS, self)

    def __add__(self, other: Real) -> Real:
        if isinstance(other, Node):
            if other.op is _NEG:
                return self - other.a
        elif not isinstance(other, _NUMBER):
            return NotImplemented
        elif other == 0:
            return self
        return other - self.a if self.op is _NEG else self._node_with_sorted_operands(_ADD, other)

    def __sub__(self, other: Real) -> Real:
        if isinstance(other, Node):
            if other is self:
                return 0.0
            if other.op is _NEG:
                return self + other.a
        elif not isinstance(other, _NUMBER):
            return NotImplemented
        elif other == 0:
            return self
        return self.graph.get_or_add_node(_SUB, self, other)

    def __rsub__(self, other: float) -> Real:
        return -self if other == 0 else self.graph.get_or_add_node(_SUB, other, self)

    def __mul__(self, other: Real) -> Real:
        if isinstance(other, Node):
            if other.op is _NEG:
                return -(self * other.a)
        elif not isinstance(other, _NUMBER):
            return NotImplemented
        elif other == 0:
            return 0.0
        elif abs(other) == 1:
            return self if other > 0 else -self
        return (
            -(self.a * other) if self.op is _NEG else self._node_with_sorted_operands(_MUL, other)
        )

    def __truediv__(self, other: Real) -> Real:
        if not isinstance(other, (Node, *_NUMBER)):
            return NotImplemented
        return self if other == 1 else self.graph.get_or_add_node(Op.DIV, self, other)

    def __rtruediv__(self, other: float) -> Real:
        return 0.0 if other == 0 else self.graph.get_or_add_node(Op.DIV, other, self)

    __radd__ = __add__
    __rmul__ = __mul__

    def _node_with_sorted_operands(self, op: Op, other: Real) -> Node:
        """Return the node for a commutative operation, with its operands in a fixed order.

        Then a + b and b + a are the same node.
        """
        if isinstance(other, Node) and other.index < self.index:
            return self.graph.get_or_add_node(op, other, self)
        return self.graph.get_or_add_node(op, self, other)


Real: TypeAlias = Node | float
_NUMBER = (float, int)
# Looking up a member of an enumeration takes as long as the rest of an operation.
_ADD, _SUB, _MUL, _NEG = Op.ADD, Op.SUB, Op.MUL, Op.NEG
