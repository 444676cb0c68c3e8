"""Exact derivatives, each set of them from one sweep over the graph.

The backward sweep differentiates one output by all inputs. For a circuit it is the adjoint network
method, and costs about two more analyses however many parameters there are. The forward sweep
differentiates many outputs by one input. The derivatives are nodes of the same graph, so they can
be differentiated again, as group delay needs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from design.symbolic.functions import cos, sin, value_if_positive_else_zero
from design.symbolic.graph import Node, Op, Real

Rule = Callable[[Node, Real], Real]

# For each operation: `w` times the derivative of node `n` by its operand a, and by its operand b.
_RULES: dict[Op, tuple[Rule, ...]] = {
    Op.ADD: (lambda n, w: w, lambda n, w: w),
    Op.SUB: (lambda n, w: w, lambda n, w: -w),
    Op.MUL: (lambda n, w: w * n.b, lambda n, w: w * n.a),
    Op.DIV: (lambda n, w: w / n.b, lambda n, w: -(w / n.b * n)),
    Op.NEG: (lambda n, w: -w,),
    Op.SIN: (lambda n, w: w * cos(n.a),),
    Op.COS: (lambda n, w: -(w * sin(n.a)),),
    Op.EXP: (lambda n, w: w * n,),
    Op.LOG: (lambda n, w: w / n.a,),
    Op.SQRT: (lambda n, w: value_if_positive_else_zero(n, 0.5 * w / n),),
    Op.ATAN2: (
        lambda n, w: w * n.b / (n.a * n.a + n.b * n.b),
        lambda n, w: -(w * n.a / (n.a * n.a + n.b * n.b)),
    ),
    Op.ABS: (
        lambda n, w: value_if_positive_else_zero(n.a, w) - value_if_positive_else_zero(-n.a, w),
    ),
    Op.MAX: (
        lambda n, w: value_if_positive_else_zero(n.a - n.b, w),
        lambda n, w: w - value_if_positive_else_zero(n.a - n.b, w),
    ),
    Op.GATE: (lambda n, w: 0.0, lambda n, w: value_if_positive_else_zero(n.a, w)),
    Op.NONZERO: (lambda n, w: w,),
    Op.INPUT: (),
    Op.FROZEN: (),
    Op.FLOOR: (),
    Op.LOOKUP: (),
}


def gradient(output: Real, inputs: Sequence[Node]) -> list[Real]:
    """Return the derivative of `output` by each of `inputs`."""
    if not isinstance(output, Node):
        return [0.0] * len(inputs)
    adjoints: dict[Node, Real] = {output: 1.0}
    for node in reversed(output.graph.needed_nodes_in_evaluation_order([output])):
        weight = adjoints.get(node, 0.0)
        if weight == 0:
            continue
        for operand, rule in zip((node.a, node.b), _RULES[node.op], strict=False):
            if isinstance(operand, Node):
                adjoints[operand] = adjoints.get(operand, 0.0) + rule(node, weight)
    return [adjoints.get(node, 0.0) for node in inputs]


def forward_mode_derivatives(outputs: list[Real], variable: Node) -> list[Real]:
    """Return the derivative of each of `outputs` by one input."""
    changes: dict[Real, Real] = {variable: 1.0}
    for node in variable.graph.needed_nodes_in_evaluation_order(outputs):
        for operand, rule in zip((node.a, node.b), _RULES[node.op], strict=False):
            change = rule(node, changes[operand]) if operand in changes else 0.0
            if change != 0:
                changes[node] = changes[node] + change if node in changes else change
    return [changes.get(output, 0.0) for output in outputs]
