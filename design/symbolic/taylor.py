"""Taylor models of formulas: a quadratic, with bounds on what it leaves out over a cell.

A cell is a box of the graph's inputs, scaled so that each variable x runs from -1 to 1. For every
node f and every x in the cell,

    |f(x) - centre - slope'x - x' bend x / 2| <= rest
    |df/dx_i - slope_i - (bend x)_i|          <= slope_rest_i

The stored numbers are taken as exact, and each operation adds its own rounding to the two bounds.
A node keeps only the variables that it depends on. (Makino and Berz, 2003, describe the method.)
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from design.compiled import as_contiguous_floats, kernel
from design.symbolic.graph import Graph, Node, Op, Real

EPSILON = 2.0**-52  # twice the relative error of one operation
# The relative error of any sum of up to 100,000 products, against the sum of their magnitudes. It
# is used wherever so generous an allowance costs nothing, and a bound is multiplied by UP.
SLACK = 2.0**-36
UP = 1 + SLACK
_LIBRARY_ERROR = 4 * EPSILON  # sin, cos, exp and log are documented to stay within one EPSILON
_EXTREME = 1e70  # a third derivative of 1/x could underflow beyond this

# The operations of a program besides those of a graph.
_CONSTANT = -1
_POSITIVE = -2  # sqrt(x) * sqrt(x), which is x but has no value below zero
_RECIPROCAL = -3


class TaylorProgram(NamedTuple):
    """Formulas flattened into arrays, from which compiled code computes their Taylor models.

    The arrays list the nodes of the expression graph, each after its operands. Node 0 is the
    constant 0. `compute_taylor_models` runs the program.
    """

    code: Ints  # (nodes, 3): the operation and its two operands
    constant: Floats  # (nodes,) a constant's value, or the number of an input or of a table
    counts: Ints  # (nodes,) how many variables each depends on
    variables: Ints  # (nodes, width) which variables those are
    places: Ints  # (nodes, 2, width): where each operand keeps that variable, or else `width`
    starts: Ints  # where each table starts in `tables`
    tables: Floats  # (2, all breaks)


class TaylorModels(NamedTuple):
    """A quadratic approximation, with remainder bounds, of each step in a set of formulas.

    The steps are the nodes of a `TaylorProgram`. Each array over variables has one spare entry at
    its end. It stays zero, and is read for any variable that an operand does not depend on.
    """

    centre: Floats  # (nodes,)
    slope: Floats  # (nodes, width + 1)
    bend: Floats  # (nodes, width + 1, width + 1)
    rest: Floats  # (nodes,) infinite where there is no model
    slope_rest: Floats  # (nodes, width + 1)
    linear: Floats  # (nodes,) the largest magnitude of the linear part
    quadratic: Floats  # (nodes,) the largest magnitude of the quadratic part
    turn: Floats  # (nodes, width + 1) the most that the bend changes each slope
    culprit: Ints  # (nodes,) the variable to narrow, where there is no model


def compile_taylor_program(graph: Graph, formula_groups: Sequence[Sequence[Real]]) -> TaylorProgram:
    """Compile the formulas in `formula_groups` into a `TaylorProgram`.

    Those formulas become the program's last nodes, in the order given. All formulas of one group
    get the same list of variables. Raises ValueError for an operation that has no Taylor model.
    """
    rows: list[tuple[int, int, int, float, list[int]]] = [(_CONSTANT, 0, 0, 0.0, [])]
    numbered: dict[Real, int] = {0.0: 0}

    def add(
        op: int, a: int = 0, b: int = 0, constant: float = 0.0, inputs: Sequence[int] = ()
    ) -> int:
        rows.append((op, a, b, constant, sorted({*rows[a][4], *rows[b][4], *inputs})))
        return len(rows) - 1

    def number(x: Real) -> int:
        if x not in numbered and not isinstance(x, Node):
            numbered[x] = add(_CONSTANT, constant=x)
        return numbered[x]

    for node in graph.needed_nodes_in_evaluation_order(
        [x for group in formula_groups for x in group]
    ):
        op, a, b = node.op, node.a, node.b
        if op is Op.INPUT:
            numbered[node] = add(op, constant=node.index, inputs=[node.index])
        elif op is Op.LOOKUP and a is graph.frequency and isinstance(b, float):
            numbered[node] = add(op, constant=b)
        elif op in (Op.LOOKUP, Op.ATAN2, Op.NONZERO, Op.FROZEN):
            raise ValueError(f"the function {op.name.lower()} has no bounds")
        elif op is Op.DIV:
            numbered[node] = add(Op.MUL, number(a), add(_RECIPROCAL, number(b)))
        elif op is Op.MUL and a is b and isinstance(a, Node) and a.op is Op.SQRT:
            numbered[node] = add(_POSITIVE, number(a.a))
        else:
            numbered[node] = add(op, number(a), number(b))
    for group in [[number(x) for x in group] for group in formula_groups]:
        for member in group:
            add(Op.ADD, member, inputs=[i for other in group for i in rows[other][4]])

    width = max(1, *(len(row[4]) for row in rows))
    variables = np.zeros((len(rows), width), int)
    places = np.full((len(rows), 2, width), width)
    for k, (_, first, second, _, inputs) in enumerate(rows):
        variables[k, : len(inputs)] = inputs
        for side, operand_inputs in enumerate((rows[first][4], rows[second][4])):
            places[k, side, : len(inputs)] = [
                operand_inputs.index(i) if i in operand_inputs else width for i in inputs
            ]
    return TaylorProgram(
        np.array([row[:3] for row in rows], np.int64),
        np.array([row[3] for row in rows], float),
        np.array([len(row[4]) for row in rows], np.int64),
        variables,
        places,
        np.array([0, *accumulate(len(breaks) for breaks, _ in graph.tables)]),
        as_contiguous_floats(np.concatenate([np.empty((2, 0)), *graph.tables], axis=1)),
    )


def allocate_taylor_models(program: TaylorProgram) -> TaylorModels:
    """Allocate zeroed arrays to hold the Taylor model of every node of `program`."""
    nodes = len(program.code)
    width = program.variables.shape[1] + 1
    centre, rest, linear, quadratic = np.zeros((4, nodes))
    slope, slope_rest, turn = np.zeros((3, nodes, width))
    bend = np.zeros((nodes, width, width))
    culprit = np.zeros(nodes, np.int64)
    return TaylorModels(centre, slope, bend, rest, slope_rest, linear, quadratic, turn, culprit)


@kernel
def interval_centre_and_radius(low: float, high: float) -> tuple[float, float]:
    """Return the centre and the radius of an interval that covers `low` to `high`."""
    centre = 0.5 * (low + high)
    return centre, max(high - centre, centre - low) * (1 + 2 * EPSILON)


@kernel
def breakpoint_interval_index(breaks: Floats, x: float) -> int:
    """Return the index of the last of the rising `breaks` that is at most `x`, or 0 if none is."""
    low, high = 0, len(breaks)
    while high - low > 1:
        middle = (low + high) // 2
        if breaks[middle] <= x:
            low = middle
        else:
            high = middle
    return low


class _OperationTaylorExpansion(NamedTuple):
    """The Taylor expansion of one operation about the central values of its operands a and b."""

    value: float
    by_a: float
    by_b: float
    by_aa: float
    by_ab: float
    third: float  # the largest third derivative by a over the cell
    rest: float
    # Where the operation has a corner or a jump in the cell, its model is a constant. These are
    # then its largest derivatives.
    steep_a: float
    steep_b: float


@kernel
def _smooth_function_expansion(
    value: float, first_derivative: float, second_derivative: float, third_derivative_bound: float
) -> _OperationTaylorExpansion:
    """Return the Taylor expansion of a smooth function of one operand, from its derivatives."""
    return _OperationTaylorExpansion(
        value,
        first_derivative,
        0.0,
        second_derivative,
        0.0,
        third_derivative_bound,
        _LIBRARY_ERROR * abs(value),
        0.0,
        0.0,
    )


@kernel
def _linear_operation_expansion(
    value: float, slope_a: float, slope_b: float
) -> _OperationTaylorExpansion:
    """Return the Taylor expansion of an operation that is linear in its operands a and b."""
    return _OperationTaylorExpansion(
        value, slope_a, slope_b, 0.0, 0.0, 0.0, EPSILON * abs(value), 0.0, 0.0
    )


@kernel
def _zeroth_order_taylor_expansion(
    low: float, high: float, max_slope_a: float, max_slope_b: float
) -> _OperationTaylorExpansion:
    """Return a Taylor expansion that is just a constant plus a remainder, for a known range.

    It serves an operation whose result is only known to lie from `low` to `high`, as at a kink.
    `max_slope_a` and `max_slope_b` bound the derivatives by the operation's two operands.
    """
    rest = 0.5 * (high - low) + 2 * EPSILON * (abs(low) + abs(high))
    return _OperationTaylorExpansion(
        0.5 * (low + high), 0.0, 0.0, 0.0, 0.0, 0.0, rest, max_slope_a, max_slope_b
    )


@kernel
def _taylor_expand_operation(
    op: int, a: float, radius_a: float, b: float, radius_b: float
) -> _OperationTaylorExpansion:
    """Return the Taylor expansion of the operation `op` about the operand values `a` and `b`.

    It holds while the operands stay within `radius_a` and `radius_b` of those values.
    """
    if op == Op.MUL:
        return _OperationTaylorExpansion(a * b, b, a, 0.0, 1.0, 0.0, EPSILON * abs(a * b), 0.0, 0.0)
    if op == Op.ADD:
        return _linear_operation_expansion(a + b, 1.0, 1.0)
    if op == Op.SUB or op == Op.NEG:
        sign = 1.0 if op == Op.SUB else -1.0
        return _linear_operation_expansion(sign * a - b, sign, -1.0)
    if op == Op.SIN:
        return _smooth_function_expansion(
            math.sin(a), math.cos(a), -math.sin(a), min(1, abs(math.cos(a)) + radius_a)
        )
    if op == Op.COS:
        return _smooth_function_expansion(
            math.cos(a), -math.sin(a), -math.cos(a), min(1, abs(math.sin(a)) + radius_a)
        )
    if op == Op.EXP:
        return _smooth_function_expansion(
            math.exp(a), math.exp(a), math.exp(a), math.exp(a + radius_a)
        )
    radius_a = radius_a + EPSILON * abs(a)
    radius_b = radius_b + EPSILON * abs(b)
    low = a - radius_a
    high = a + radius_a
    least = abs(a) - radius_a
    usual = least > 1 / _EXTREME and abs(a) < _EXTREME
    if op == _RECIPROCAL and usual:
        return _smooth_function_expansion(1 / a, -1 / (a * a), 2 / (a * a * a), 6 / least**4)
    if op == Op.LOG and usual and low > 0:
        return _smooth_function_expansion(math.log(a), 1 / a, -1 / (a * a), 2 / low**3)
    if op == Op.SQRT and usual and low > 0:
        root = math.sqrt(a)
        return _smooth_function_expansion(
            root, 0.5 / root, -0.25 / (a * root), 0.375 / (low * low * math.sqrt(low))
        )
    if op == Op.SQRT and low >= 0:
        return _zeroth_order_taylor_expansion(math.sqrt(low), math.sqrt(high), math.inf, 0.0)
    if op == _POSITIVE and low >= 0:
        return _linear_operation_expansion(a, 1.0, 0.0)
    if op == Op.ABS:
        if least > 0:
            return _linear_operation_expansion(abs(a), 1.0 if a > 0 else -1.0, 0.0)
        return _zeroth_order_taylor_expansion(0.0, abs(a) + radius_a, 1.0, 0.0)
    if op == Op.MAX:
        if low > b + radius_b:
            return _linear_operation_expansion(a, 1.0, 0.0)
        if high < b - radius_b:
            return _linear_operation_expansion(b, 0.0, 1.0)
        return _zeroth_order_taylor_expansion(
            max(low, b - radius_b), max(high, b + radius_b), 1.0, 1.0
        )
    if op == Op.GATE:
        if low > 0:
            return _linear_operation_expansion(b, 0.0, 1.0)
        return _zeroth_order_taylor_expansion(
            min(0.0, b - radius_b), max(0.0, b + radius_b), math.inf, 1.0
        )
    if op == Op.FLOOR:
        if np.floor(high) < low or low == high:
            return _linear_operation_expansion(np.floor(a), 0.0, 0.0)
        return _zeroth_order_taylor_expansion(
            np.floor(low) - (np.floor(low) == low), np.floor(high), math.inf, 0.0
        )
    # The operand may leave the function's domain.
    return _zeroth_order_taylor_expansion(0.0, math.inf, 0.0, 0.0)


@kernel
def compute_taylor_models(
    program: TaylorProgram, low: Floats, high: Floats, models: TaylorModels
) -> None:
    """Compute every node's Taylor model over the box from `low` to `high`, into `models`.

    The box's last variable is the frequency.
    """
    code, constant, counts, variables, places, starts, tables = program
    centre, slope, bend, rest, slope_rest, linear, quadratic, turn, culprit = models
    for k in range(len(code)):
        op, a, b = code[k, 0], code[k, 1], code[k, 2]
        if op == _CONSTANT:
            centre[k] = constant[k]
            rest[k] = 0.0 if abs(constant[k]) < math.inf else math.inf
            culprit[k] = -1
            continue
        if op == Op.INPUT:
            centre[k], slope[k, 0] = interval_centre_and_radius(
                low[variables[k, 0]], high[variables[k, 0]]
            )
            linear[k] = slope[k, 0]
            continue
        if op == Op.LOOKUP:
            first = starts[int(constant[k])]
            end = starts[int(constant[k]) + 1]
            piece = first + breakpoint_interval_index(tables[0, first:end], low[-1])
            within = piece + 1 == end or high[-1] <= tables[0, piece + 1]
            centre[k] = tables[1, piece]
            rest[k] = 0.0 if within else math.inf
            culprit[k] = -1
            continue

        beyond_a = quadratic[a] + rest[a]
        reach_a = (linear[a] + beyond_a) * UP
        if op == Op.GATE and (centre[a] * UP < -reach_a * UP * UP or centre[a] == reach_a == 0):
            # The gate is shut all over the cell, so the result is 0 + 0 whatever b is.
            op = Op.ADD.value
            a = b = 0
            beyond_a = reach_a = 0.0
        beyond_b = quadratic[b] + rest[b]
        reach_b = (linear[b] + beyond_b) * UP
        value, by_a, by_b, by_aa, by_ab, third, rule_rest, steep_a, steep_b = (
            _taylor_expand_operation(op, centre[a], reach_a, centre[b], reach_b)
        )
        size_a = abs(by_a)
        size_b = abs(by_b)
        size_aa = abs(by_aa)
        # How far each first derivative of the operation moves: linearly, and beyond that.
        drift_a = size_aa * linear[a] + by_ab * linear[b]
        drift_b = by_ab * linear[a]
        far_a = size_aa * beyond_a + by_ab * beyond_b + 0.5 * third * reach_a * reach_a
        far_b = by_ab * beyond_a
        rounding_a = SLACK * (size_a + drift_a)
        rounding_b = SLACK * (size_b + drift_b)
        total = rule_rest + size_a * rest[a] + size_b * rest[b] + third * reach_a**3 / 6
        total += size_aa * beyond_a * (linear[a] + 0.5 * beyond_a)
        total += by_ab * (linear[a] * beyond_b + beyond_a * reach_b)
        total += rounding_a * reach_a + rounding_b * reach_b
        centre[k] = value
        rest[k] = total * UP
        linear[k] = 0.0
        quadratic[k] = 0.0

        widest = 0.0
        culprit[k] = -1
        for i in range(counts[k]):
            p, q = places[k, 0, i], places[k, 1, i]
            slope[k, i] = by_a * slope[a, p] + by_b * slope[b, q]
            turn[k, i] = 0.0
            with_a = by_aa * slope[a, p] + by_ab * slope[b, q]
            with_b = by_ab * slope[a, p]
            for j in range(counts[k]):
                r, s = places[k, 0, j], places[k, 1, j]
                entry = by_a * bend[a, p, r] + by_b * bend[b, q, s]
                entry += with_a * slope[a, r] + with_b * slope[b, s]
                bend[k, i, j] = entry if j >= i else bend[k, j, i]
                turn[k, i] += abs(bend[k, i, j])
            linear[k] += abs(slope[k, i])
            quadratic[k] += 0.5 * turn[k, i]
            moves_a = turn[a, p] + slope_rest[a, p]
            moves_b = turn[b, q] + slope_rest[b, q]
            most_a = abs(slope[a, p]) + moves_a
            most_b = abs(slope[b, q]) + moves_b
            total = size_a * slope_rest[a, p] + size_b * slope_rest[b, q]
            total += drift_a * moves_a + drift_b * moves_b
            total += (far_a + rounding_a + steep_a) * most_a if most_a else 0.0
            total += (far_b + rounding_b + steep_b) * most_b if most_b else 0.0
            slope_rest[k, i] = total * UP if total < math.inf else math.inf
            if most_a + most_b > widest:
                widest = most_a + most_b
                culprit[k] = variables[k, i]

        if not rest[k] + linear[k] + quadratic[k] + abs(value) < math.inf:
            centre[k] = 0.0
            rest[k] = math.inf
            linear[k] = 0.0
            quadratic[k] = 0.0
            if max(rest[a], rest[b]) == math.inf:
                culprit[k] = culprit[a if rest[a] == math.inf else b]
