"""Keeping parts at values that can be built.

Nothing in a response says that 10 fF is no capacitor. So a resistor, an inductor or a capacitor
that has no bound on one side stays within a factor of ten of its start there.
"""

from __future__ import annotations

import math
from dataclasses import replace

from design.arrays import Floats
from design.solvers.feasibility import InfeasibleError, nearest_feasible_point
from tolerance.problem.parameter import Parameter
from tolerance.problem.problem import ToleranceProblem

FACTOR = 10.0  # a designer's first guess is seldom off by more than a decade
_ROUNDING = 1e-9  # so that a stock value of exactly ten times the start is within reach
_AT_EDGE = 1e-3  # a solver may stop this share short of a bound that holds it back


def with_bounds_near_start_values(
    problem: ToleranceProblem, max_ratio_to_start: float = FACTOR
) -> ToleranceProblem:
    """Return the problem with default bounds that keep each part near its start value.

    The problem is returned unchanged if those bounds would make its constraints infeasible.
    """
    parameters = tuple(
        _with_bounds_around_start_value(parameter, max_ratio_to_start)
        for parameter in problem.parameters
    )
    bounded = replace(problem, parameters=parameters)
    try:
        nearest_feasible_point(problem.start, bounded.region())
    except InfeasibleError:
        return problem
    return bounded


def _with_bounds_around_start_value(parameter: Parameter, max_ratio_to_start: float) -> Parameter:
    """Bound the parameter to its start, divided and multiplied by `max_ratio_to_start`.

    Here start is its starting value. A side that the user has bounded is left alone. No bounds are
    added if they would exclude every stock value.
    """
    if not parameter.lumped or parameter.fixed:
        return parameter
    start = min(max(parameter.value, parameter.minimum), parameter.maximum)
    max_ratio_to_start *= 1 + _ROUNDING
    low = start / max_ratio_to_start if parameter.minimum == -math.inf else -math.inf
    high = start * max_ratio_to_start if parameter.maximum == math.inf else math.inf
    in_stock = not parameter.series or any(low <= value <= high for value in parameter.series)
    return replace(parameter, reach=(max(low, parameter.reach[0]), high)) if in_stock else parameter


def parts_at_default_bounds(problem: ToleranceProblem, nominal: Floats) -> list[str]:
    """Return the names of the parts that sit on an automatic bound.

    Such bounds keep a part within a factor of its starting value, where the user has given none.
    """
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
