"""Branch and bound over variables that must take listed values.

Each node solves the continuous problem within narrower bounds. A dive goes always to the nearer
value, so it gives a good design at once; the next starts from the most promising branch left. A
node's optimum is a local one, so it bounds its branch only where the problem has one valley.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from design.solvers.feasibility import InfeasibleError, nearest_feasible_point
from design.solvers.interface import FeasibleRegion

Choices = Mapping[int, Floats]  # the listed values in rising order, by their variable's index

# A variable is on a listed value if it is within this share of the gap to the next. That is the
# solver's own tolerance.
_ON_VALUE = 1e-7
_NO_GAIN = 1e-9  # of the best value: a branch that promises less differs from it by rounding
_DIVE_NODES = 4  # for each listed variable, which is enough for one dive to reach a leaf


class NodeOptimum(NamedTuple):
    """The best point and its objective value, for one branch-and-bound node or for all."""

    x: Floats
    value: float  # infinite if there is no design within the bounds
    complete: bool = True  # for a search: whether every branch was followed up


class _OpenNode(NamedTuple):
    """An unsolved node of the branch and bound. Nodes sort in the order in which to solve them."""

    bound: float  # on its optimum; minus infinity for the next node of a dive
    age: int  # of two with one bound, the newer has the lower number
    start: Floats
    lower: Floats
    upper: Floats


def nearest_value(values: Floats, wanted: float) -> float:
    """Return the one of `values` that is nearest to `wanted`."""
    return float(values[np.abs(values - wanted).argmin()])


def branch_and_bound(
    solve_node: Callable[[Floats, FeasibleRegion], NodeOptimum],
    start: Floats,
    feasible_region: FeasibleRegion,
    allowed_values: Choices,
    max_nodes: int,
) -> NodeOptimum:
    """Minimise over designs whose variables in `allowed_values` take only the values listed there.

    `solve_node` finds the continuous optimum from a start within some bounds. Its answer becomes
    the result only at a leaf, where the bounds fix every discrete variable. Until some leaf has
    given a design, the search may take over twice `max_nodes`.
    """
    lower = feasible_region.lower.copy()
    upper = feasible_region.upper.copy()
    for i, values in allowed_values.items():
        lower[i] = values[0]
        upper[i] = values[-1]
    ages = count(0, -1)
    waiting = [_OpenNode(-np.inf, next(ages), start, lower, upper)]
    best = NodeOptimum(start, np.inf)
    nodes = 0
    while waiting and _bound_may_improve_on_best(waiting[0].bound, best.value):
        allowed = (
            max_nodes if best.value < np.inf else 2 * max_nodes + _DIVE_NODES * len(allowed_values)
        )
        if nodes >= allowed:
            return best._replace(complete=False)
        nodes += 1
        node = heapq.heappop(waiting)
        bounds = replace(feasible_region, lower=node.lower, upper=node.upper)
        try:
            x, value, _ = solve_node(nearest_feasible_point(node.start, bounds), bounds)
        except InfeasibleError:
            continue
        if value >= best.value:
            continue
        if all(node.lower[i] == node.upper[i] for i in allowed_values):
            best = NodeOptimum(x, value)
            continue
        for rank, child in enumerate(_child_node_bounds(x, node.lower, node.upper, allowed_values)):
            heapq.heappush(
                waiting, _OpenNode(-np.inf if rank == 0 else value, next(ages), x, *child)
            )
    return best


def _bound_may_improve_on_best(bound: float, best: float) -> bool:
    return best == np.inf or bound < best - _NO_GAIN * abs(best)


def _child_node_bounds(
    x: Floats, lower: Floats, upper: Floats, allowed_values: Choices
) -> list[tuple[Floats, Floats]]:
    """Return the bounds of a node's children, the child nearer to the solution `x` first.

    The split is at the variable that is furthest from an allowed value. If every variable is at an
    allowed value, the only child is the leaf that fixes them there.
    """
    rounded = x.copy()
    splits = []
    for i, values in allowed_values.items():
        place = min(max(int(np.searchsorted(values, x[i])), 1), len(values) - 1)
        below = values[place - 1]
        above = values[place]
        rounded[i] = below if x[i] - below <= above - x[i] else above
        distance = abs(x[i] - rounded[i])
        if lower[i] < upper[i] and distance > _ON_VALUE * abs(above - below):
            splits.append((distance / max(abs(below), abs(above)), i, below, above))
    if not splits:
        listed = np.isin(np.arange(len(x)), list(allowed_values))
        return [(np.where(listed, rounded, lower), np.where(listed, rounded, upper))]
    _, i, below, above = max(splits)
    lowered = upper.copy()
    lowered[i] = below
    raised = lower.copy()
    raised[i] = above
    sides = [(lower, lowered), (raised, upper)]
    return sides if rounded[i] == below else sides[::-1]
