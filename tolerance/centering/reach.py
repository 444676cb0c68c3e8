"""Keeping parts at values that can be built.

Nothing in a response says that 10 fF is no capacitor. So a resistor, an inductor or a capacitor
that has no bound on one side stays within a factor of ten of its start there.
"""

from __future__ import annotations

import math
from dataclasses import replace

from design.arrays import Floats
from design.solvers.feasibility import InfeasibleError, feasible_point
from tolerance.problem.parameter import Parameter
from tolerance.problem.problem import ToleranceProblem

FACTOR = 10.0  # a designer's first guess is seldom off by more than a decade
_ROUNDING = 1e-9  # so that a stock value of exactly ten times the start is within reach
_AT_EDGE = 1e-3  # a solver may stop this share short of a bound that holds it back


def bound_near_start(problem: ToleranceProblem, factor: float = FACTOR) -> ToleranceProblem:
    """Return the problem with default bounds that keep each part within `factor` of its start.

    The problem is returned unchanged if those bounds would make its constraints infeasible.
    """
    parameters = tuple(_with_default_bounds(parameter, factor) for parameter in problem.parameters)
    bounded = replace(problem, parameters=parameters)
    try:
        feasible_point(problem.start, bounded.region())
    except InfeasibleError:
        return problem
    return bounded


def _with_default_bounds(p: Parameter, factor: float) -> Parameter:
    """Return the parameter with bounds of `factor` times above and below its starting value.

    A side that the user has bounded is left alone. No bounds are added if they would exclude every
    stock value.
    """
    if not p.lumped or p.fixed:
        return p
    start = min(max(p.value, p.minimum), p.maximum)
    factor *= 1 + _ROUNDING
    low = start / factor if p.minimum == -math.inf else -math.inf
    high = start * factor if p.maximum == math.inf else math.inf
    in_stock = not p.series or any(low <= value <= high for value in p.series)
    return replace(p, reach=(max(low, p.reach[0]), high)) if in_stock else p


def parts_at_default_bounds(problem: ToleranceProblem, nominal: Floats) -> list[str]:
    """Return the names of the parts that sit on an automatic bound from `bound_near_start`."""
    return [
        p.name
        for p, value in zip(problem.parameters, nominal, strict=True)
        if value >= p.reach[1] * (1 - _AT_EDGE)
        or (p.lumped and p.minimum == -math.inf and value <= p.reach[0] * (1 + _AT_EDGE))
    ]


def parts_far_from_start(problem: ToleranceProblem, nominal: Floats) -> list[str]:
    """Return the names of the parts that are over ten times above or below their start."""
    factor = FACTOR * (1 + 2 * _ROUNDING)
    return [
        p.name
        for p, value in zip(problem.parameters, nominal, strict=True)
        if p.positive and not p.is_negligible(value) and not 1 / factor <= value / p.value <= factor
    ]
