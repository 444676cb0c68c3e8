"""Centering by the double iteration of Bandler, Kellermann and Madsen (1985, section V)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from design.arrays import Floats
from design.solvers.feasibility import feasible_point
from design.solvers.interface import Reporter
from design.solvers.methods import TRAITS, Method, solve
from tolerance.centering.objective import WorstCase
from tolerance.centering.omitting import BetterStart, Omitter
from tolerance.centering.settings import Settings
from tolerance.errors import RunError
from tolerance.problems.problem import Problem
from tolerance.results import Step
from tolerance.worstcase.search import Depth

# Each time that verification overrules the solver, the worst case has risen by a case that is
# followed from then on. Few rounds are usual; this only bounds the time.
_MOST_ROUNDS = 25
# Large designs creep along flat valleys for thousands of steps. Unless the user has set a limit of
# their own, a second-order method stops once its latest steps add under this share to its gain.
LEAST_GAIN = 0.01
# After this many surprises of this share, the quick search has shown that it does not suit.
_QUICK_ROUNDS, _MISLEADING = 2, 1e-3
_UNVERIFIED = "A denser search kept finding worse cases than the solver saw."


@dataclass(frozen=True)
class Ending:
    """Both steps come from thorough searches."""

    start: Step
    final: Step
    status: str
    message: str
    details: dict[str, Any] = field(default_factory=dict)  # for the result


def check_start(problem: Problem, worst_case: WorstCase) -> Ending:
    """The worst case of the values as they are."""
    start = worst_case.verify(problem.start, stage="start")
    if not np.isfinite(start.cases.worst):
        row = start.cases.error.argmax()
        raise RunError(
            f"'{problem.limits[start.cases.limit[row]].spec.name}' has no finite value at "
            f"{start.cases.frequency[row]:g} Hz for some outcome of the values given"
        )
    return Ending(start, start, "converged", "The tolerance box was searched.")


def improve(problem: Problem, worst_case: WorstCase, start: Step, settings: Settings) -> Ending:
    """Move the nominal values until a thorough search confirms the solver's optimum.

    The solver is the outer iteration. Each of its evaluations runs the inner one: a search for the
    worst outcome at each critical frequency.
    """
    region, method, budget = problem.region(), settings.method, settings.max_evaluations
    options = {**within_noise(problem.model.precision), **settings.options, "seed": settings.seed}
    unhurried = budget is None and TRAITS[method].second_order
    if unhurried:
        options = {"least_gain": LEAST_GAIN, **options}
    budget = budget or TRAITS[method].budget(len(problem.parameters))
    worst_case.depth = _depth(TRAITS[method], 0)
    x = _after_stages(problem, worst_case, start, method, budget, options)
    report: Reporter = worst_case.report
    if unhurried and method == "sqp" and not problem.model.precision:
        report = Omitter(problem, worst_case, start.cases.worst, budget)

    final, misled = start, 0
    for rounds in range(_MOST_ROUNDS):
        worst_case.depth = _depth(TRAITS[method], misled)
        solution = None
        while solution is None:
            reused = region.contains(x)  # then the solver's first evaluation is known
            limited = {**options, "maxfev": max(1, budget - worst_case.evaluations + reused)}
            try:
                solution = solve(worst_case, x, region, method, limited, report, start.cases.worst)
            except BetterStart as better:
                x = better.x
        before, final = final, worst_case.verified_at(solution.x) or worst_case.verify(solution.x)
        x, status, message = final.nominal, solution.status, solution.message
        surprise = worst_case.surprise(final, solution.evaluation.values.max())
        if not surprise:
            break
        if status == "slow-progress" and final.cases.worst < before.cases.worst:
            break  # the result is verified, and another round would creep as well
        misled += surprise > _MISLEADING or rounds >= _MOST_ROUNDS // 2
        status, message = "unverified", _UNVERIFIED
        if not np.isfinite(final.cases.worst):
            message = "An outcome of the solver's result has no response, so the start is kept."
            break
        if worst_case.evaluations >= budget:
            status, message = "max-evaluations", "The limit on evaluations was reached."
            break
    if final.cases.worst > start.cases.worst and region.contains(start.nominal):
        final = worst_case.verify(start.nominal, known=start.cases)
    assert solution is not None
    bounds = {"lower_bounds": list(solution.lower_bounds)} if solution.lower_bounds else {}
    return Ending(start, final, status, message, bounds)


def _after_stages(
    problem: Problem,
    worst_case: WorstCase,
    step: Step,
    method: str,
    budget: int,
    options: Mapping[str, Any],
) -> Floats:
    region = problem.region()
    for released, evaluations in problem.stages:
        x = feasible_point(step.nominal, region)
        free = np.array([name in released for name in problem.names])
        part = replace(
            region, lower=np.where(free, region.lower, x), upper=np.where(free, region.upper, x)
        )
        limited = {**options, "maxfev": max(1, min(evaluations, budget - worst_case.evaluations))}
        step = worst_case.verify(solve(worst_case, x, part, method, limited, worst_case.report).x)
    return step.nominal


def within_noise(precision: float) -> dict[str, float]:
    """Tolerances that a model known only to this share, and differenced, can meet."""
    if not precision:
        return {}
    return {"ftol": 10 * precision, "gtol": 10 * precision**0.5, "xtol": precision / 10}


def _depth(method: Method, misled: int) -> Depth:
    if not method.changing_functions:
        return "follow" if method.derivatives else "ripple"
    if misled >= _QUICK_ROUNDS:
        return "thorough"
    return "quick" if method.derivatives else "values"
