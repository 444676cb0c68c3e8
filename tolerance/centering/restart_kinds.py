"""The kinds of restart. Each function gives the values to center from next, or None.

- `start_with_one_part_removed` starts from a creeping design, with one value at zero. It leaves
  behind a part that does harm.
- `symmetry_breaking_start` starts from an optimum, with equal values moved apart. It leaves a
  saddle.
- `perturbed_start` starts from the given values, changed at random. It leaves any other poor
  optimum.

The first two judge by the design's known cases, so they need no search.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from design.arrays import Floats
from design.solvers.feasibility import nearest_feasible_point
from tolerance.centering.multipliers import lagrange_multipliers
from tolerance.centering.objective import worst_response_magnitude
from tolerance.centering.step import Step
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.box import nan_to_infinity

# A part is left out if that raises the worst case by less than this share of what all the scatter
# does. Centering the other values anew can win back about so much.
_TOLERABLE_HARM = 0.25
# A symmetry keeps two values, and their slopes, equal to this share. Values that are not tied
# seldom agree in three digits.
_EQUAL = 1e-3
# Two equal values are moved this share apart, which is enough for the curvature to show, and then
# a saddle falls by over this share of the response. A smaller fall would be the same optimum.
_APART = 0.1
_LEAST_FALL = 1e-4
_MOST_PAIRS = 20  # bounds the evaluations where very many values are equal
# The spreads of the values' logarithms, for the seeded starts in turn. Most are moderate, one is
# wide enough to reach another valley, and one is narrow for circuits that are sharply tuned.
_SPREADS = (0.3, 0.3, 0.6, 0.15)


def start_with_one_part_removed(problem: ToleranceProblem, design: Step) -> Floats | None:
    """Return starting values with the least needed part set to zero, or None if all are needed.

    More circuit sections make a better nominal design, but each adds tolerances. So a design can be
    a local optimum although it would do better without one section. A part that has a `min` is
    never removed.
    """
    nominal = design.nominal
    region = problem.region()
    removable = [
        index
        for index, parameter in enumerate(problem.parameters)
        if parameter.may_vanish and not parameter.is_negligible(nominal[index])
    ]
    designs = np.tile(nominal, (len(removable), 1))
    designs[range(len(removable)), removable] = region.lower[removable]
    designs = designs[region.satisfies_linear_constraints(designs)]
    if not len(designs) or not problem.tolerances.tolerance_values.any():
        return None

    lower_bounds = np.full(len(designs), -np.inf)  # on each design's worst case
    nominal_error = -np.inf
    for index in np.flatnonzero(~problem.reported):
        limit = problem.limits[index]
        cases = design.cases[design.cases.limit == index]
        outcomes = problem.tolerances.values_at_offsets(designs[:, None], cases.offsets)
        frequencies = np.tile(cases.frequency, len(designs))[:, None]
        errors = limit.evaluate_weighted_violations(
            problem.model, outcomes.reshape(-1, len(nominal)), frequencies
        ).value
        worst = nan_to_infinity(errors).reshape(len(designs), -1).max(axis=1)
        lower_bounds = np.maximum(lower_bounds, worst)
        unscattered = limit.evaluate_weighted_violations(
            problem.model, nominal[None], cases.frequency
        ).value
        nominal_error = max(nominal_error, unscattered.max())
    harm = lower_bounds.min() - design.cases.worst_error
    scatter = design.cases.worst_error - nominal_error
    return designs[lower_bounds.argmin()] if harm < _TOLERABLE_HARM * scatter else None


def symmetry_breaking_start(problem: ToleranceProblem, optimum: Step) -> Floats | None:
    """Return starting values that break a symmetry of the optimum, or None if none would help.

    No gradient leads a solver away from a design in which two interchangeable parts are equal. The
    curvature of the Lagrangian shows whether that design is a saddle point, so that unequal values
    would be better.
    """
    if not search_method_and_budgets_for(problem).detours or optimum.goals is not None:
        return None
    pairs = _interchangeable_pairs(problem, optimum)[:_MOST_PAIRS]
    if not pairs:
        return None
    factors = np.ones((len(pairs), len(optimum.nominal)))
    for row, pair in zip(factors, pairs, strict=True):
        row[list(pair)] = 1 + _APART, 1 / (1 + _APART)
    changes = _lagrangian_changes(problem, optimum, optimum.nominal * factors)
    falling = changes < -_LEAST_FALL * worst_response_magnitude(problem, optimum)
    if not falling.any():
        return None
    return nearest_feasible_point(optimum.nominal * factors[falling].prod(axis=0), problem.region())


def _interchangeable_pairs(problem: ToleranceProblem, step: Step) -> list[tuple[int, int]]:
    """Return the pairs of free parts that have equal values and equal effects."""
    nominal = step.nominal
    slopes = step.cases.gradient[step.active] * nominal
    allowed = _EQUAL * np.abs(slopes).max(initial=0)
    free = [i for i, p in enumerate(problem.parameters) if p.positive and not p.fixed]
    return [
        (i, j)
        for i, j in combinations(free, 2)
        if abs(nominal[i] - nominal[j]) < _EQUAL * nominal[i]
        and np.abs(slopes[:, i] - slopes[:, j]).max() < allowed
    ]


def _lagrangian_changes(problem: ToleranceProblem, step: Step, designs: Floats) -> Floats:
    """Return the change in the Lagrangian from `step` to each row of values in `designs`.

    The Lagrangian is the sum of the active cases' errors, weighted by their multipliers.
    """
    cases = step.cases[step.active]
    weights = lagrange_multipliers(step, problem.region())[step.active]
    changes = np.zeros(len(designs))
    for row, weight in enumerate(weights):
        limit = problem.limits[cases.limit[row]]
        outcomes = problem.tolerances.values_at_offsets(designs, cases.offsets[row])
        errors = limit.evaluate_weighted_violations(
            problem.model, outcomes, cases.frequency[[row]]
        ).value[:, 0]
        changes += weight * (errors - cases.error[row])
    return changes


def perturbed_start(problem: ToleranceProblem, seed: int, restart_number: int) -> Floats:
    """Return starting values for restart `restart_number`: the given values, perturbed at random.

    Restart 1 takes the given values unchanged.
    """
    region = problem.region()
    spread = _SPREADS[restart_number % len(_SPREADS)] if restart_number > 1 else 0.0
    exponents = np.random.default_rng([seed, restart_number]).uniform(
        -spread, spread, len(problem.start)
    )
    values = np.clip(problem.start, region.lower, region.upper) * np.exp(exponents)
    return nearest_feasible_point(values, region)
