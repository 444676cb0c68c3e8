"""From the continuous optimum to the stock values whose worst case is best."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from design.arrays import Floats
from design.solvers.interface import NotFiniteError, Region
from design.solvers.methods import Solver
from tolerance.centering.barrier import Barrier
from tolerance.centering.descent import within_noise
from tolerance.centering.driver import Termination
from tolerance.centering.objective import WorstCase
from tolerance.centering.step import Step
from tolerance.discrete.branch_and_bound import Choices, Relaxed, branch, nearest
from tolerance.discrete.enumeration import enumerate_choices
from tolerance.errors import RunError
from tolerance.problem.problem import ToleranceProblem

_NODES, _FEW_NODES = 150, 30  # few where calls are costly, or where an enumeration is to follow
_ENUMERATIONS = 5  # each around the best of the one before
_STIFFNESS = 30.0  # of the penalty beside a goal, which stock values strain more than free ones
_NODE_EVALUATIONS = 25
_NODE_TOLERANCES = {"ftol": 1e-5, "gtol": 1e-3}  # a bound needs few digits


def stock_choices(problem: ToleranceProblem) -> Choices:
    """Return the stock values of each free parameter that has a series, by its index."""
    return {
        i: np.array([value for value in p.series if p.reach[0] <= value <= p.reach[1]])
        for i, p in enumerate(problem.parameters)
        if p.series and not p.fixed
    }


def is_stock(problem: ToleranceProblem, nominal: Floats) -> bool:
    """Say whether every parameter that has a series is at one of its values."""
    return all(nominal[i] in values for i, values in stock_choices(problem).items())


def choose_stock(
    problem: ToleranceProblem, worst_case: WorstCase, continuous: Termination
) -> Termination:
    """Find the best stock values. Return `continuous` itself if no parameter has a series."""
    choices, region, ideal = stock_choices(problem), problem.region(), continuous.final
    if not choices:
        return continuous
    objective, verified = (
        worst_case.objective(problem, Barrier.around(problem, ideal, _STIFFNESS)),
        list[Step](),
    )
    all_stock = len(choices) == np.count_nonzero(region.lower < region.upper)

    def relax(start: Floats, part: Region) -> Relaxed:
        leaf = all(part.lower[i] == part.upper[i] for i in choices)
        options = {} if leaf else _NODE_TOLERANCES | {"maxfev": _NODE_EVALUATIONS}
        try:
            found = worst_case.solve(
                Solver(objective, start, part, "sqp", options | within_noise(problem))
            )
        except NotFiniteError:
            return Relaxed(start, np.inf)
        value = found.value
        if leaf and all(value < step.merit for step in verified):
            verified.append(worst_case.verify(problem, found.x))
            value = verified[-1].merit
        return Relaxed(found.x, value)

    details = {
        "continuous_error": ideal.worst_error,
        "continuous_parameters": problem.named(ideal.nominal),
    }
    rounded = ideal.nominal.copy()
    for i, values in choices.items():
        rounded[i] = nearest(values, rounded[i])
    simple = worst_case.verify(problem, rounded, "rounded")
    details["rounded_error"] = simple.worst_error
    verified += [
        step
        for step in (simple, continuous.start)
        if region.contains(step.nominal) and is_stock(problem, step.nominal)
    ]
    nodes = _FEW_NODES if problem.model.capabilities.costly or all_stock else _NODES
    complete = branch(relax, ideal.nominal, region, choices, nodes).complete
    if not verified:
        raise RunError(f"{problem.name}: no stock values were found that meet the constraints")
    best = min(verified, key=lambda step: step.rank)
    search = "branch-and-bound" if complete else "limited"
    for _ in range(_ENUMERATIONS if all_stock else 0):
        before, (best, whole) = best, enumerate_choices(problem, worst_case, best, choices)
        search = "exhaustive" if whole else search
        if whole or best is before:
            break
    if all_stock and continuous.status in ("slow-progress", "stalled"):  # it was only a guide
        continuous = replace(
            continuous, status="converged", message="No stock design nearby is better."
        )
    final = worst_case.verify(problem, best.nominal, known=best.all_cases)
    return replace(
        continuous, final=final, details=continuous.details | details | {"stock_search": search}
    )
