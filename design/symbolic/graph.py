"""Real-valued formulas, recorded as a graph by ordinary arithmetic.

A `Real` is a plain float or a `Node`. Arithmetic on floats happens at once, and zeros and ones
drop out, so the real part of a pure reactance costs nothing and can be recognised: it is `0.0`.
Equal subexpressions are one node.
"""

from __future__ import annotations

from enum import IntEnum
from typing import TypeAlias

from design.arrays import Floats


class Op(IntEnum):
    """What a node does with its operands a and b."""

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
    """The formulas in `size` parameters and the frequency."""

    def __init__(self, size: int) -> None:
        self.nodes: list[Node] = []
        self.tables: list[tuple[Floats, Floats]] = []
        self._known: dict[tuple[Op, Real, Real], Node] = {}
        self.parameters = [self.node(Op.INPUT, float(index)) for index in range(size)]
        self.frequency = self.node(Op.INPUT, float(size))

    def node(self, op: Op, a: Real, b: Real = 0.0) -> Node:
        found = self._known.get((op, a, b))
        if found is None:
            found = self._known[op, a, b] = Node(self, len(self.nodes), op, a, b)
            self.nodes.append(found)
        return found

    def upstream(self, outputs: list[Real]) -> list[Node]:
        """The nodes that `outputs` are computed from, operands first."""
        needed = {output for output in outputs if isinstance(output, Node)}
        waiting = list(needed)
        while waiting:
            node = waiting.pop()
            for operand in (node.a, node.b):
                if isinstance(operand, Node) and operand not in needed:
                    needed.add(operand)
                    waiting.append(operand)
        return sorted(needed, key=lambda node: node.index)

    def parameters_in(self, outputs: list[Real]) -> list[int]:
        """The indices of the parameters that `outputs` depend on."""
        return [node.index for node in self.upstream(outputs) if node.index < len(self.parameters)]


class Node:
    """One operation in a graph. Nodes compare by identity."""

    __slots__ = ("a", "b", "graph", "index", "op")
    __array_ufunc__ = None  # NumPy scalars leave their arithmetic with a node to the node

    def __init__(self, graph: Graph, index: int, op: Op, a: Real, b: Real) -> None:
        self.graph, self.index, self.op, self.a, self.b = graph, index, op, a, b

    def __neg__(self) -> Real:
        return self.a if self.op is Op.NEG else self.graph.node(Op.NEG, self)

    def __abs__(self) -> Real:
        return self.graph.node(Op.ABS, self)

    def __add__(self, other: Real) -> Real:
        if not isinstance(other, _REAL):
            return NotImplemented
        if other == 0:
            return self
        if isinstance(other, Node) and other.op is Op.NEG:
            return self - other.a
        if self.op is Op.NEG:
            return other - self.a
        return self._commuting(Op.ADD, other)

    def __sub__(self, other: Real) -> Real:
        if not isinstance(other, _REAL):
            return NotImplemented
        if other == 0:
            return self
        if other is self:
            return 0.0
        if isinstance(other, Node) and other.op is Op.NEG:
            return self + other.a
        return self.graph.node(Op.SUB, self, other)

    def __rsub__(self, other: float) -> Real:
        return -self if other == 0 else self.graph.node(Op.SUB, other, self)

    def __mul__(self, other: Real) -> Real:
        if not isinstance(other, _REAL):
            return NotImplemented
        if other == 0:
            return 0.0
        if other == 1:
            return self
        if other == -1:
            return -self
        if isinstance(other, Node) and other.op is Op.NEG:
            return -(self * other.a)
        if self.op is Op.NEG:
            return -(self.a * other)
        return self._commuting(Op.MUL, other)

    def __truediv__(self, other: Real) -> Real:
        if not isinstance(other, _REAL):
            return NotImplemented
        return self if other == 1 else self.graph.node(Op.DIV, self, other)

    def __rtruediv__(self, other: float) -> Real:
        return 0.0 if other == 0 else self.graph.node(Op.DIV, other, self)

    __radd__ = __add__
    __rmul__ = __mul__

    def _commuting(self, op: Op, other: Real) -> Node:
        if isinstance(other, Node) and other.index < self.index:
            return self.graph.node(op, other, self)
        return self.graph.node(op, self, other)


Real: TypeAlias = Node | float
_REAL = (Node, float, int)
