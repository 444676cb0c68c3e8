"""The range of each formula over a box of its inputs, by interval arithmetic.

A range may be too wide, since each use of an input counts as independent. It is too narrow only by
rounding. A formula that may have no value somewhere in the box gets the range of all numbers.
"""

from __future__ import annotations

import math

import numpy as np

from design.arrays import Floats, Ints
from design.compiled import as_contiguous_floats, kernel
from design.symbolic.graph import Graph, Node, Op, Real


class IntervalProgram:
    """Formulas compiled for interval arithmetic. Calling it bounds them over input ranges."""

    def __init__(self, graph: Graph, outputs: list[Real]) -> None:
        nodes = graph.needed_nodes_in_evaluation_order(outputs)
        operands = [x for node in nodes for x in (node.a, node.b)]
        constants = [x for x in dict.fromkeys([*operands, *outputs]) if not isinstance(x, Node)]
        row = {x: index for index, x in enumerate([*constants, *nodes])}
        code = [(node.op, row[node.a], row[node.b]) for node in nodes]
        self._code = np.array(code, np.int64).reshape(-1, 3)
        self._constants = np.array(constants, float)
        self._outputs = np.array([row[output] for output in outputs], np.int64)

    def __call__(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Return each output's least and most value. The last input is the frequency."""
        ranges = _run_interval_program(
            self._code, self._constants, as_contiguous_floats(low), as_contiguous_floats(high)
        )
        return ranges[self._outputs, 0], ranges[self._outputs, 1]


@kernel
def _run_interval_program(code: Ints, constants: Floats, low: Floats, high: Floats) -> Floats:
    """Run the instructions `code` in interval arithmetic, for inputs from `low` to `high`.

    Returns a row of lower and upper bound for each constant, and then for each instruction.
    """
    ends = np.empty((len(constants) + len(code), 2))
    for k in range(len(constants)):
        ends[k, 0] = ends[k, 1] = constants[k]
    for line in range(len(code)):
        op, a, b = code[line, 0], code[line, 1], code[line, 2]
        if op == Op.INPUT:
            least, most = low[int(ends[a, 0])], high[int(ends[a, 0])]
        else:
            least, most = _interval_of_operation(op, ends[a, 0], ends[a, 1], ends[b, 0], ends[b, 1])
        if op == Op.MUL and a == b and least < 0 and most < math.inf:
            least = 0.0
        if not -math.inf < least <= most < math.inf:
            least, most = -math.inf, math.inf
        ends[len(constants) + line, 0] = least
        ends[len(constants) + line, 1] = most
    return ends


@kernel
def _interval_of_operation(
    op: int, a0: float, a1: float, b0: float, b1: float
) -> tuple[float, float]:
    """Return the range of an operation whose operands lie from a0 to a1 and from b0 to b1."""
    if op == Op.GATE and a1 <= 0:
        return 0.0, 0.0
    if not (a1 - a0) + (b1 - b0) < math.inf:
        return -math.inf, math.inf
    if op == Op.ADD:
        return a0 + b0, a1 + b1
    if op == Op.SUB:
        return a0 - b1, a1 - b0
    if op == Op.NEG:
        return -a1, -a0
    if op == Op.MUL or (op == Op.DIV and b0 * b1 > 0):
        if op == Op.DIV:
            b0, b1 = 1 / b1, 1 / b0
        p, q, r, s = a0 * b0, a0 * b1, a1 * b0, a1 * b1
        return min(min(p, q), min(r, s)), max(max(p, q), max(r, s))
    if op == Op.EXP:
        return math.exp(a0), math.exp(a1)
    if op == Op.LOG and a0 > 0:
        return math.log(a0), math.log(a1)
    if op == Op.SQRT and a0 >= 0:
        return math.sqrt(a0), math.sqrt(a1)
    if op == Op.SIN or op == Op.COS:
        middle = math.sin((a0 + a1) / 2) if op == Op.SIN else math.cos((a0 + a1) / 2)
        return max(middle - (a1 - a0) / 2, -1.0), min(middle + (a1 - a0) / 2, 1.0)
    if op == Op.ATAN2:
        return -math.pi, math.pi
    if op == Op.ABS:
        return max(max(a0, -a1), 0.0), max(-a0, a1)
    if op == Op.MAX:
        return max(a0, b0), max(a1, b1)
    if op == Op.GATE:
        return (b0, b1) if a0 > 0 else (min(b0, 0.0), max(b1, 0.0))
    if op == Op.FLOOR:
        return np.floor(a0), np.floor(a1)
    return -math.inf, math.inf
