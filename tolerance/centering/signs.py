"""Signs that a design at which the solver has stopped is not the best, read off its known cases."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from tolerance.centering.multipliers import multipliers
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceBox

_FAR_OFF = 5.0  # at a good optimum that fails, the scatter causes a fair share of the error
_EQUAL = 1e-3  # two values, or two slopes, that agree to this share are kept so by a symmetry
_APART, _FALL = 0.1, 1e-4  # a saddle falls by this share of a response when two values move apart
_MOST_PAIRS = 20


def is_far_off(problem: ToleranceProblem, step: Step) -> bool:
    """Say whether a limit is missed by much more than the scatter explains.

    A limit of zero does not count, as it only asks for the best.
    """
    box, cases = ToleranceBox(problem.tolerances, step.nominal), step.cases[step.active]
    real = np.array([limit.size > 0 for limit in problem.limits])[cases.limit]
    scatter = np.abs(cases.gradient) @ box.typical_changes
    return bool(real.any() and step.worst_error > _FAR_OFF * scatter.max())


def is_saddle(problem: ToleranceProblem, step: Step) -> bool:
    """Say whether two interchangeable parts are equal, though they would do better apart.

    No slope leads a solver away from such a design. The curvature of the Lagrangian shows it.
    """
    x, cases = step.nominal, step.cases[step.active]
    if problem.model.capabilities.costly or problem.tuned or step.goals is not None:
        return False
    free = [i for i, p in enumerate(problem.parameters) if p.positive and not p.fixed]
    equal = [(i, j) for i, j in combinations(free, 2) if abs(x[i] - x[j]) < _EQUAL * x[i]]
    slopes = cases.gradient * x
    level = _EQUAL * np.abs(slopes).max(initial=0)
    pairs = [(i, j) for i, j in equal if np.abs(slopes[:, i] - slopes[:, j]).max() < level]
    if not pairs:
        return False
    moved, weights = np.tile(x, (len(pairs[:_MOST_PAIRS]), 1)), multipliers(step, problem.region())
    for design, (i, j) in zip(moved, pairs, strict=False):
        design[[i, j]] *= 1 + _APART, 1 / (1 + _APART)
    change, size = np.zeros(len(moved)), 0.0
    for row, weight in enumerate(weights[step.active]):
        limit, points = (
            problem.limits[cases.limit[row]],
            problem.tolerances.outcomes(moved, cases.offsets[row]),
        )
        errors = limit.errors(problem.model, points, cases.frequency[[row]]).value[:, 0]
        change += weight * (errors - cases.error[row])
        size += weight * (limit.size + abs(cases.error[row]))
    return bool((change < -_FALL * size).any())
