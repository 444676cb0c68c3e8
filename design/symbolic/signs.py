"""The sign of a formula, in the cases where it follows from the signs of its parameters."""

from __future__ import annotations

from design.arrays import Bools
from design.symbolic.graph import Graph, Op, Real


def infer_formula_signs(
    graph: Graph, outputs: list[Real], positive_parameter_mask: Bools
) -> list[int]:
    """Return +1 for each output that is never negative, -1 if never positive, and 0 if unknown.

    `positive_parameter_mask` marks the parameters that stay above zero.
    """
    known: dict[Real, int] = {}

    def sign(x: Real) -> int:
        return (1 if x >= 0 else -1) if isinstance(x, int | float) else known[x]

    for node in graph.needed_nodes_in_evaluation_order(outputs):
        a, b = sign(node.a), sign(node.b)
        match node.op:
            case Op.INPUT:
                known[node] = int(node is graph.frequency or positive_parameter_mask[node.index])
            case Op.MUL | Op.DIV:
                known[node] = 1 if node.a is node.b else a * b
            case Op.ADD:
                known[node] = a if a == b else 0
            case Op.SUB:
                known[node] = a if a == -b else 0
            case Op.NEG:
                known[node] = -a
            case _:
                known[node] = int(node.op in (Op.SQRT, Op.EXP, Op.ABS))
    return [sign(output) for output in outputs]
