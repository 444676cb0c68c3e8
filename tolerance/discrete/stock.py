"""From the continuous optimum to the stock values whose worst case is best."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from design.arrays import Floats
from design.solvers.interface import NotFiniteError, Region
from design.solvers.methods import Solver
from tolerance.centering.barrier import Barrier
from tolerance.centering.descent import noise_tolerances
from tolerance.centering.driver import Termination, keep_start_if_better, minimax_functions
from tolerance.centering.objective import WorstCaseObjective, is_same_optimum
from tolerance.centering.step import Step
from tolerance.discrete.branch_and_bound import Choices, NodeOptimum, branch_and_bound, nearest
from tolerance.discrete.enumeration import can_skip_branch_and_bound, enumerate_choices
from tolerance.errors import RunError
from tolerance.problem.effort import effort_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.stock import ContinuousOptimum, StockSearch

# Where an enumeration follows, branch and bound only has to find it a good design to start from.
_NODES_BEFORE_ENUMERATION = 30
_MOST_ENUMERATIONS = 5  # each is around the best of the one before. This only bounds the time
# Stock values strain the limits beside a goal more than free values do, so the penalty on them is
# this many times as stiff.
_STIFFNESS = 30.0
# An inner node starts near its optimum and gives only a bound, which needs few digits.
_INNER_NODE_OPTIONS = {"ftol": 1e-5, "gtol": 1e-3, "maxfev": 25}


def stock_choices(problem: ToleranceProblem) -> Choices:
    """Map the index of each free parameter with a series, such as E24, to its allowed values."""
    return {
        i: np.array([value for value in p.series if p.reach[0] <= value <= p.reach[1]])
        for i, p in enumerate(problem.parameters)
        if p.series and not p.fixed
    }


def is_stock(problem: ToleranceProblem, nominal: Floats) -> bool:
    """Say whether every free parameter with a series, such as E24, has a value from it."""
    return all(nominal[i] in values for i, values in stock_choices(problem).items())


def choose_stock(
    problem: ToleranceProblem, worst_case: WorstCaseObjective, continuous: Termination
) -> Termination:
    """Find the best standard values, such as E24, starting from the `continuous` optimum.

    Return `continuous` itself if no parameter has a series.
    """
    choices = stock_choices(problem)
    if not choices:
        return continuous
    region = problem.region()
    ideal = continuous.final
    all_from_stock = len(choices) == np.count_nonzero(region.lower < region.upper)

    rounded = worst_case.verify(problem, _nearest_stock(ideal.nominal, choices), "rounded")
    candidates = [
        step
        for step in (rounded, continuous.start)
        if region.contains(step.nominal) and is_stock(problem, step.nominal)
    ]
    nodes = _NODES_BEFORE_ENUMERATION if all_from_stock else effort_for(problem).stock_nodes
    complete = False
    if not (all_from_stock and candidates and can_skip_branch_and_bound(problem, choices)):
        complete = _add_candidates_by_branching(problem, worst_case, ideal, candidates, nodes)
    if not candidates:
        raise RunError(f"{problem.name}: no stock values were found that meet the constraints")
    best = min(candidates, key=lambda step: step.rank)
    search = "branch-and-bound" if complete else "limited"

    termination = continuous
    if all_from_stock:
        best, exhaustive = _enumerate_around(problem, worst_case, best)
        if exhaustive:
            search = "exhaustive"
        if continuous.status in ("slow-progress", "stalled"):  # that optimum was only a guide
            message = "No stock design nearby is better."
            termination = replace(termination, status="converged", message=message)
    final = worst_case.verify(problem, best.nominal, known=best.all_cases)
    termination = replace(termination, final=final).with_sections(
        ContinuousOptimum(ideal.worst_error, problem.by_name(ideal.nominal), rounded.worst_error),
        StockSearch(search),
    )
    return keep_stock_start_if_better(problem, worst_case, termination)


def keep_stock_start_if_better(
    problem: ToleranceProblem, worst_case: WorstCaseObjective, termination: Termination
) -> Termination:
    """Make the start the result if it is the better design, and its values can be bought."""
    if not is_stock(problem, termination.start.nominal):
        return termination
    return keep_start_if_better(problem, worst_case, termination)


def better_start_warning(problem: ToleranceProblem, start: Step, final: Step) -> str | None:
    """Return a warning if the start is the better design, but is not allowed as the result."""
    if final.rank <= start.rank or is_same_optimum(problem, start, final):
        return None
    if not problem.region().contains(start.nominal):
        reason = "it misses a min, a max or a constraint"
    elif not is_stock(problem, start.nominal):
        reason = "its values are not all in their series"
    else:
        return None
    return f"The start is a better design than this result, but {reason}."


def _nearest_stock(nominal: Floats, choices: Choices) -> Floats:
    rounded = nominal.copy()
    for i, values in choices.items():
        rounded[i] = nearest(values, rounded[i])
    return rounded


def _add_candidates_by_branching(
    problem: ToleranceProblem,
    worst_case: WorstCaseObjective,
    ideal: Step,
    candidates: list[Step],
    most_nodes: int,
) -> bool:
    """Run branch and bound, and append each promising stock design to `candidates`.

    Return whether every branch was explored.
    """
    choices = stock_choices(problem)
    functions = minimax_functions(problem, worst_case, Barrier.around(problem, ideal, _STIFFNESS))

    def solve_node(start: Floats, bounds: Region) -> NodeOptimum:
        is_leaf = all(bounds.lower[i] == bounds.upper[i] for i in choices)
        options = ({} if is_leaf else _INNER_NODE_OPTIONS) | noise_tolerances(problem)
        try:
            solution = worst_case.solve(Solver(functions, start, bounds, "sqp", options))
        except NotFiniteError:
            return NodeOptimum(start, np.inf)
        if is_leaf and all(solution.value < step.merit for step in candidates):
            candidates.append(worst_case.verify(problem, solution.x))
            return NodeOptimum(solution.x, candidates[-1].merit)
        return NodeOptimum(solution.x, solution.value)

    return branch_and_bound(
        solve_node, ideal.nominal, problem.region(), choices, most_nodes
    ).complete


def _enumerate_around(
    problem: ToleranceProblem, worst_case: WorstCaseObjective, best: Step
) -> tuple[Step, bool]:
    """Move to the best nearby combination of stock values, until none is better.

    Return that design, and whether every possible combination was covered.
    """
    exhaustive = False
    for _ in range(_MOST_ENUMERATIONS):
        centre = best
        best, exhaustive = enumerate_choices(problem, worst_case, centre, stock_choices(problem))
        if exhaustive or best is centre:
            break
    return best, exhaustive
