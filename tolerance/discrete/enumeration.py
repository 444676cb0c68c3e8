"""Finding the best of all combinations of a few stock values, without a search for each.

A case that limits one design bounds the worst case of every other from below, at the price of one
evaluation. So the combination with the lowest bound is searched, its cases raise the bounds of all
the rest, and those that can no longer win are dropped. None is dropped on a guess.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from tolerance.centering.objective import WorstCaseObjective
from tolerance.centering.step import Step
from tolerance.discrete.branch_and_bound import Choices
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.box import nan_to_infinity
from tolerance.worstcase.cases import WorstCaseTable

# One case at every combination may take this long, by the model's estimate. That is about what a
# thorough search takes, so bounding never costs much more than the searches that it saves.
_BOUNDING_SECONDS = 0.1
# These keep the table of combinations within 32 MB.
_MOST_COMBINATIONS = 1 << 19
_MOST_NUMBERS = 1 << 22
# Without bounds every combination takes a search, so there are about as many as a centering has.
_MOST_WITHOUT_BOUNDS = 32
_BOUNDING_CASES = 8  # of each search. The cases below the worst few seldom drop a further design
_MOST_SEARCHES = 300  # this only bounds the time, where the cases bound other designs poorly


def search_stock_combinations(
    problem: ToleranceProblem,
    worst_case_objective: WorstCaseObjective,
    best: Step,
    allowed_values: Choices,
) -> tuple[Step, bool]:
    """Search the combinations of stock values near the design `best` for a better one.

    Return the best design, and whether every possible combination was covered.
    """
    uses_bounds = search_method_and_budgets_for(problem).bounds_other_designs
    most = _max_combinations_to_enumerate(problem) if uses_bounds else _MOST_WITHOUT_BOUNDS
    designs, exhaustive = _stock_combinations_near(best.nominal, allowed_values, most)
    region = problem.region()
    if len(region.rows):
        designs = designs[region.satisfies_linear_constraints(designs)]
    designs = designs[(designs != best.nominal).any(axis=1)]
    bounds = np.full(len(designs), -np.inf)
    step = best
    for _ in range(_MOST_SEARCHES):
        for row in _case_indices_for_lower_bounds(step) if uses_bounds else ():
            errors = _case_error_at_designs(problem, designs, step.cases, row)
            if step.goals is not None and not step.goals[row]:  # a limit only rules designs out
                errors = np.where(errors > 0, np.inf, -np.inf)
            bounds = np.maximum(bounds, errors)
            may_win = bounds < best.merit
            designs, bounds = designs[may_win], bounds[may_win]
        if step.poles is not None and not step.stable:  # the same outcome rules out others
            stable = (
                _case_error_at_designs(problem, designs, step.poles, int(step.poles.error.argmax()))
                <= 0
            )
            designs, bounds = designs[stable], bounds[stable]
        if not len(designs):
            return best, exhaustive
        chosen = int(bounds.argmin())
        step = worst_case_objective.search_quickly(problem, designs[chosen], "stock")
        designs = np.delete(designs, chosen, axis=0)
        bounds = np.delete(bounds, chosen)
        if step.merit < best.merit:
            step = worst_case_objective.search_thoroughly(problem, step.nominal)
            best = step if step.merit < best.merit else best
    return best, False


def should_only_enumerate_stock_values(problem: ToleranceProblem, allowed_values: Choices) -> bool:
    """Say whether to skip branch and bound, and only enumerate combinations of stock values.

    That pays for a costly model, where bounding a combination takes one call and a branch takes
    whole searches. One enumeration must also be able to cover a stock value on each side of every
    part.
    """
    effort = search_method_and_budgets_for(problem)
    return effort.bounds_other_designs and 3 ** len(allowed_values) <= effort.bounded_combinations


def _max_combinations_to_enumerate(problem: ToleranceProblem) -> float:
    if search_method_and_budgets_for(problem).bounded_combinations:
        return search_method_and_budgets_for(problem).bounded_combinations
    seconds = max(spec.measurement.seconds_per_evaluation(problem.model) for spec in problem.specs)
    by_memory = min(_MOST_COMBINATIONS, _MOST_NUMBERS / len(problem.parameters))
    return min(_BOUNDING_SECONDS / seconds, by_memory)


def _case_indices_for_lower_bounds(step: Step) -> list[int]:
    """Return the indices of a few worst cases to re-evaluate at other stock values.

    Their errors there are lower bounds on those designs' worst errors. If there are both goals and
    limits, the worst few of each are returned.
    """
    order = np.argsort(-step.cases.error, kind="stable")
    if step.goals is None:
        return list(order[:_BOUNDING_CASES])
    is_goal = step.goals[order]
    return [*order[is_goal][:_BOUNDING_CASES], *order[~is_goal][:_BOUNDING_CASES]]


def _stock_combinations_near(
    centre: Floats, allowed_values: Choices, most: float
) -> tuple[Floats, bool]:
    """List up to `most` combinations of stock values near `centre`, and say if that is all."""
    counts = dict.fromkeys(allowed_values, 1)
    growing = True
    while growing:
        growing = False
        for i, values in allowed_values.items():
            size = np.prod(list(counts.values()), dtype=float)
            if counts[i] < len(values) and size * (counts[i] + 1) / counts[i] <= most:
                counts[i] += 1
                growing = True
    designs = centre[None]
    for i, values in allowed_values.items():
        away = np.abs(np.arange(len(values)) - np.searchsorted(values, centre[i]))
        near = values[np.argsort(away, kind="stable")[: counts[i]]]
        designs = designs.repeat(len(near), axis=0)
        designs[:, i] = np.tile(near, len(designs) // len(near))
    return designs, all(counts[i] == len(values) for i, values in allowed_values.items())


def _case_error_at_designs(
    problem: ToleranceProblem, designs: Floats, cases: WorstCaseTable, case_index: int
) -> Floats:
    """Return the error that worst case number `case_index` would have at each of `designs`."""
    points = problem.tolerances.values_at_offsets(designs, cases.offsets[case_index])
    limit = problem.all_limits[cases.limit[case_index]]
    return nan_to_infinity(
        limit.evaluate_weighted_violations(
            problem.model, points, cases.frequency[[case_index]]
        ).value[:, 0]
    )
