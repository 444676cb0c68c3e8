"""Real functions that take floats as well as the nodes of a graph."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from design.arrays import Floats
from design.symbolic.graph import Node, Op, Real

# What stands in for an exact zero divisor: below any physical value in SI units, and large enough
# that its fourth power, which second derivatives hold, is still a normal float.
TINY = 1e-60


def _add_node_or_compute_constant(
    op: Op, on_floats: Callable[..., float], a: Real, b: Real | None = None
) -> Real:
    """Apply the operation `op` to `a` and `b`, which may be numbers or graph nodes.

    If either is a node, a new node is returned. Otherwise the function `on_floats` computes the
    number at once.
    """
    for operand in (a, b):
        if isinstance(operand, Node):
            return operand.graph.get_or_add_node(op, a, 0.0 if b is None else b)
    with np.errstate(all="ignore"):
        return float(on_floats(a) if b is None else on_floats(a, b))


def divide_or_nan(a: Real, b: Real) -> Real:
    """Return a / b, or NaN if b is the constant 0."""
    return math.nan if b == 0 else a / b


def sin(x: Real) -> Real:
    return _add_node_or_compute_constant(Op.SIN, np.sin, x)


def cos(x: Real) -> Real:
    return _add_node_or_compute_constant(Op.COS, np.cos, x)


def exp(x: Real) -> Real:
    return _add_node_or_compute_constant(Op.EXP, np.exp, x)


def log(x: Real) -> Real:
    return _add_node_or_compute_constant(Op.LOG, np.log, x)


def sqrt(x: Real) -> Real:
    return _add_node_or_compute_constant(Op.SQRT, np.sqrt, x)


def atan2(y: Real, x: Real) -> Real:
    return _add_node_or_compute_constant(Op.ATAN2, math.atan2, y, x)


def floor(x: Real) -> Real:
    return _add_node_or_compute_constant(Op.FLOOR, np.floor, x)


def maximum(a: Real, b: Real) -> Real:
    return _add_node_or_compute_constant(Op.MAX, np.maximum, a, b)


def minimum(a: Real, b: Real) -> Real:
    return -maximum(-a, -b)


def is_positive(x: Real) -> Real:
    """Return 1 where `x` is above zero and 0 elsewhere, or NaN where `x` is NaN."""
    if not isinstance(x, Node):
        return x if math.isnan(x) else float(x > 0)
    return value_if_positive_else_zero(x, 1.0) + x.graph.get_or_add_node(Op.MUL, x, 0.0)


def if_else(condition: Real, if_true: Real, if_false: Real) -> Real:
    """Return `if_true` where `condition` is not 0, and `if_false` elsewhere.

    A NaN in the value that is not chosen does not affect the result.
    """
    is_true = is_positive(abs(condition))
    chosen = value_if_positive_else_zero(is_true, if_true) + value_if_positive_else_zero(
        1.0 - is_true, if_false
    )
    if not isinstance(is_true, Node):
        return math.nan if math.isnan(is_true) else chosen
    return chosen + is_true.graph.get_or_add_node(Op.MUL, is_true, 0.0)


def value_if_positive_else_zero(condition: Real, x: Real) -> Real:
    """Return `x` where `condition` is positive, and 0 elsewhere, even where `x` is not finite."""
    if not isinstance(condition, Node):
        return x if condition > 0 else 0.0
    return 0.0 if x == 0 else condition.graph.get_or_add_node(Op.GATE, condition, x)


def replace_zero_by_tiny(x: Real) -> Real:
    """Return `x`, or TINY where `x` is zero, so that dividing by it gives the limiting value."""
    return _add_node_or_compute_constant(Op.NONZERO, lambda a, b: b if abs(a) < b else a, x, TINY)


def stop_gradient(x: Real) -> Real:
    """Return `x` with a derivative of zero. This suits a scale factor that cancels later."""
    return _add_node_or_compute_constant(Op.FROZEN, float, x)


def step_table_lookup(x: Node, breaks: Floats, values: Floats) -> Real:
    """Return a piecewise-constant function of `x`: `values[i]` from `breaks[i]` upwards.

    `breaks` must be in rising order. Below the first break, the result is `values[0]`.
    """
    x.graph.tables.append((breaks, values))
    return x.graph.get_or_add_node(Op.LOOKUP, x, float(len(x.graph.tables) - 1))
