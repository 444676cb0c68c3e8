"""Every combination of a few stock values, without searching each one's tolerance box.

A case that limits one design bounds the worst case of every other from below, at the price of one
evaluation. So the combination with the lowest bound is searched, its cases raise the bounds of all
the rest, and those that can no longer win are dropped. None is dropped on a guess.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from tolerance.centering.objective import WorstCase
from tolerance.centering.step import Step
from tolerance.discrete.branch_and_bound import Choices
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.box import never_nan
from tolerance.worstcase.cases import Cases

_SECONDS = 0.1  # estimated, for one case at every combination
_MOST_COMBINATIONS, _MOST_NUMBERS = 1 << 19, 1 << 22
_MOST_CALLED = 32  # combinations of a costly model, which are each searched
_CASES = 8  # of a search, that are used as bounds
_MOST_SEARCHES = 300


def enumerate_choices(
    problem: ToleranceProblem, worst_case: WorstCase, best: Step, choices: Choices
) -> tuple[Step, bool]:
    """Return the best of the combinations around `best`, and whether those were all there are."""
    # A tuned case bounds no other design, which would be tuned differently.
    costly = problem.model.capabilities.costly or problem.tuned
    cost = max(spec.measurement.cost(problem.model) for spec in problem.specs)
    most = min(_SECONDS / cost, _MOST_COMBINATIONS, _MOST_NUMBERS / len(best.nominal))
    designs, whole = _combinations(best.nominal, choices, _MOST_CALLED if costly else most)
    region = problem.region()
    if len(region.rows):
        designs = designs[region.meets_rows(designs)]
    designs = designs[(designs != best.nominal).any(axis=1)]
    bounds, step = np.full(len(designs), -np.inf), best
    for _ in range(_MOST_SEARCHES):
        for row in () if costly else _bounding_cases(step):
            errors = _errors(problem, designs, step.cases, row)
            if step.goals is not None and not step.goals[row]:  # a limit only rules designs out
                errors = np.where(errors > 0, np.inf, -np.inf)
            bounds = np.maximum(bounds, errors)
            designs, bounds = designs[bounds < best.merit], bounds[bounds < best.merit]
        if step.poles is not None and not step.stable:  # the same outcome rules out others
            stable = _errors(problem, designs, step.poles, int(step.poles.error.argmax())) <= 0
            designs, bounds = designs[stable], bounds[stable]
        if not len(designs):
            return best, whole
        chosen = int(bounds.argmin())
        step = worst_case.search(problem, designs[chosen], "stock")
        designs, bounds = np.delete(designs, chosen, axis=0), np.delete(bounds, chosen)
        if step.merit < best.merit:
            step = worst_case.verify(problem, step.nominal)
            best = step if step.merit < best.merit else best
    return best, False


def _bounding_cases(step: Step) -> list[int]:
    """Return the rows of the worst cases of the limits, and likewise of any goals beside them."""
    order = np.argsort(-step.cases.error, kind="stable")
    if step.goals is None:
        return list(order[:_CASES])
    return [*order[step.goals[order]][:_CASES], *order[~step.goals[order]][:_CASES]]


def _combinations(centre: Floats, choices: Choices, most: float) -> tuple[Floats, bool]:
    """List up to `most` combinations, taking each variable's nearest values in turn."""
    counts, growing = dict.fromkeys(choices, 1), True
    while growing:
        growing = False
        for i, values in choices.items():
            size = np.prod(list(counts.values()), dtype=float)
            if counts[i] < len(values) and size * (counts[i] + 1) / counts[i] <= most:
                counts[i], growing = counts[i] + 1, True
    designs = centre[None]
    for i, values in choices.items():
        away = np.abs(np.arange(len(values)) - np.searchsorted(values, centre[i]))
        near = values[np.argsort(away, kind="stable")[: counts[i]]]
        designs = designs.repeat(len(near), axis=0)
        designs[:, i] = np.tile(near, len(designs) // len(near))
    return designs, all(counts[i] == len(values) for i, values in choices.items())


def _errors(problem: ToleranceProblem, designs: Floats, cases: Cases, row: int) -> Floats:
    points = problem.tolerances.outcomes(designs, cases.offsets[row])
    limit = problem.all_limits[cases.limit[row]]
    return never_nan(limit.errors(problem.model, points, cases.frequency[[row]]).value[:, 0])
