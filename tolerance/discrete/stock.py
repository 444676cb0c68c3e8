"""From the continuous optimum to the stock values whose worst case is best."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from design.arrays import Floats
from design.solvers.interface import FeasibleRegion, NotFiniteError
from design.solvers.methods import Solver
from tolerance.centering.barrier import StabilityBarrier
from tolerance.centering.descent import solver_tolerances_for_noise
from tolerance.centering.driver import (
    OptimizationRunResult,
    build_minimax_objective,
    keep_start_if_better,
)
from tolerance.centering.objective import WorstCaseObjective, is_same_optimum
from tolerance.centering.step import Step
from tolerance.discrete.branch_and_bound import (
    Choices,
    NodeOptimum,
    branch_and_bound,
    nearest_value,
)
from tolerance.discrete.enumeration import (
    search_stock_combinations,
    should_only_enumerate_stock_values,
)
from tolerance.errors import RunError
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.stock import ContinuousOptimum, StockSearchCompleteness

# Where an enumeration follows, branch and bound only has to find it a good design to start from.
_NODES_BEFORE_ENUMERATION = 30
_MOST_ENUMERATIONS = 5  # each is around the best of the one before. This only bounds the time
# Stock values strain the limits beside a goal more than free values do, so the penalty on them is
# this many times as stiff.
_STIFFNESS = 30.0
# An inner node starts near its optimum and gives only a bound, which needs few digits.
_INNER_NODE_OPTIONS = {"ftol": 1e-5, "gtol": 1e-3, "maxfev": 25}


def stock_values_by_parameter(problem: ToleranceProblem) -> Choices:
    """Map the index of each free parameter with a series, such as E24, to its allowed values."""
    return {
        i: np.array([value for value in p.series if p.reach[0] <= value <= p.reach[1]])
        for i, p in enumerate(problem.parameters)
        if p.series and not p.fixed
    }


def uses_only_stock_values(problem: ToleranceProblem, nominal: Floats) -> bool:
    """Say whether every free parameter with a series, such as E24, has a value from it."""
    return all(nominal[i] in values for i, values in stock_values_by_parameter(problem).items())


def choose_stock_values(
    problem: ToleranceProblem,
    worst_case_objective: WorstCaseObjective,
    continuous_optimum: OptimizationRunResult,
) -> OptimizationRunResult:
    """Find the best standard values, such as E24, starting from the `continuous_optimum`.

    Return `continuous_optimum` itself if no parameter has a series.
    """
    choices = stock_values_by_parameter(problem)
    if not choices:
        return continuous_optimum
    region = problem.region()
    ideal = continuous_optimum.final
    all_from_stock = len(choices) == np.count_nonzero(region.lower < region.upper)

    rounded = worst_case_objective.search_thoroughly(
        problem, _round_to_stock_values(ideal.nominal, choices), "rounded"
    )
    candidates = [
        step
        for step in (rounded, continuous_optimum.start)
        if region.contains(step.nominal) and uses_only_stock_values(problem, step.nominal)
    ]
    nodes = (
        _NODES_BEFORE_ENUMERATION
        if all_from_stock
        else search_method_and_budgets_for(problem).stock_nodes
    )
    complete = False
    if not (all_from_stock and candidates and should_only_enumerate_stock_values(problem, choices)):
        complete = _add_candidates_by_branching(
            problem, worst_case_objective, ideal, candidates, nodes
        )
    if not candidates:
        raise RunError(f"{problem.name}: no stock values were found that meet the constraints")
    best = min(candidates, key=lambda step: step.rank)
    search = "branch-and-bound" if complete else "limited"

    termination = continuous_optimum
    if all_from_stock:
        best, exhaustive = _improve_by_nearby_combinations(problem, worst_case_objective, best)
        if exhaustive:
            search = "exhaustive"
        if continuous_optimum.status in (
            "slow-progress",
            "stalled",
        ):  # that optimum was only a guide
            message = "No stock design nearby is better."
            termination = replace(termination, status="converged", message=message)
    final = worst_case_objective.search_thoroughly(
        problem, best.nominal, starting_cases=best.all_cases
    )
    termination = replace(termination, final=final).with_sections(
        ContinuousOptimum(ideal.worst_error, problem.by_name(ideal.nominal), rounded.worst_error),
        StockSearchCompleteness(search),
    )
    return keep_stock_start_if_better(problem, worst_case_objective, termination)


def keep_stock_start_if_better(
    problem: ToleranceProblem,
    worst_case_objective: WorstCaseObjective,
    optimization_result: OptimizationRunResult,
) -> OptimizationRunResult:
    """Make the start the result if it is the better design, and its values can be bought."""
    if not uses_only_stock_values(problem, optimization_result.start.nominal):
        return optimization_result
    return keep_start_if_better(problem, worst_case_objective, optimization_result)


def better_start_warning(
    problem: ToleranceProblem, start_step: Step, final_step: Step
) -> str | None:
    """Return a warning if the start is the better design, but is not allowed as the result."""
    if final_step.rank <= start_step.rank or is_same_optimum(problem, start_step, final_step):
        return None
    if not problem.region().contains(start_step.nominal):
        reason = "it misses a min, a max or a constraint"
    elif not uses_only_stock_values(problem, start_step.nominal):
        reason = "its values are not all in their series"
    else:
        return None
    return f"The start is a better design than this result, but {reason}."


def _round_to_stock_values(nominal: Floats, allowed_values: Choices) -> Floats:
    rounded = nominal.copy()
    for i, values in allowed_values.items():
        rounded[i] = nearest_value(values, rounded[i])
    return rounded


def _add_candidates_by_branching(
    problem: ToleranceProblem,
    worst_case_objective: WorstCaseObjective,
    continuous_optimum: Step,
    candidates: list[Step],
    max_nodes: int,
) -> bool:
    """Run branch and bound, and append each promising stock design to `candidates`.

    Return whether every branch was explored.
    """
    choices = stock_values_by_parameter(problem)
    functions = build_minimax_objective(
        problem,
        worst_case_objective,
        StabilityBarrier.for_starting_design(problem, continuous_optimum, _STIFFNESS),
    )

    def solve_node(start: Floats, bounds: FeasibleRegion) -> NodeOptimum:
        is_leaf = all(bounds.lower[i] == bounds.upper[i] for i in choices)
        options = ({} if is_leaf else _INNER_NODE_OPTIONS) | solver_tolerances_for_noise(problem)
        try:
            solution = worst_case_objective.run_solver(
                Solver(functions, start, bounds, "sqp", options)
            )
        except NotFiniteError:
            return NodeOptimum(start, np.inf)
        if is_leaf and all(solution.objective_value < step.merit for step in candidates):
            candidates.append(worst_case_objective.search_thoroughly(problem, solution.x))
            return NodeOptimum(solution.x, candidates[-1].merit)
        return NodeOptimum(solution.x, solution.objective_value)

    return branch_and_bound(
        solve_node, continuous_optimum.nominal, problem.region(), choices, max_nodes
    ).complete


def _improve_by_nearby_combinations(
    problem: ToleranceProblem, worst_case_objective: WorstCaseObjective, best: Step
) -> tuple[Step, bool]:
    """Move to the best nearby combination of stock values, until none is better.

    Return that design, and whether every possible combination was covered.
    """
    exhaustive = False
    for _ in range(_MOST_ENUMERATIONS):
        centre = best
        best, exhaustive = search_stock_combinations(
            problem, worst_case_objective, centre, stock_values_by_parameter(problem)
        )
        if exhaustive or best is centre:
            break
    return best, exhaustive
