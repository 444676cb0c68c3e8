"""Moving an unstable start to a stable design nearby.

The specifications cannot lead there: the response is unbounded while the tolerance box straddles
the edge of stability. So this minimises the instability alone.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from design.arrays import Floats
from design.solvers.interface import FunctionValuesAndJacobian, NotFiniteError
from design.solvers.methods import Solver
from tolerance.centering.objective import WorstCaseObjective
from tolerance.centering.settings import RunSettings
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem

# The damping to aim for. It is a Q of 25, whose peak is smooth enough for centering to go on from.
_TARGET_DAMPING = 0.02
_TARGET_KEY = -2  # of the constant function that stands for that target; no case has this key
# A stable design that takes more rounds, or more evaluations in a round, is not near.
_MOST_ROUNDS = 3
_MOST_EVALUATIONS = 30
_MOST_STABLE_STEPS = 3  # more would wander off after damping that the circuit cannot give


def find_stable_design(
    problem: ToleranceProblem,
    worst_case_objective: WorstCaseObjective,
    start_step: Step,
    settings: RunSettings,
) -> Step:
    """Move an unstable `start_step` to a nearby design that is stable over all its tolerances.

    If none is found, return the start. Either result has been searched thoroughly.
    """
    budget = settings.max_evaluations or np.inf
    step = start_step
    for _ in range(_MOST_ROUNDS):
        evaluations = max(1, min(_MOST_EVALUATIONS, budget - worst_case_objective.evaluations))
        best = _minimise_instability(problem, worst_case_objective, step, int(evaluations))
        if not best.stable:
            break
        step = worst_case_objective.search_thoroughly(problem, best.nominal)
        if step.stable:
            return step
    return worst_case_objective.search_thoroughly(
        problem, start_step.nominal, starting_cases=start_step.all_cases
    )


def _minimise_instability(
    problem: ToleranceProblem,
    worst_case_objective: WorstCaseObjective,
    start_step: Step,
    evaluations: int,
) -> Step:
    """Return the most stable design that a short solver run from `start_step` finds.

    The design has had only a quick worst-case search.
    """
    stable_steps = 0

    def instabilities(nominal: Floats) -> FunctionValuesAndJacobian:
        nonlocal stable_steps
        step = worst_case_objective.evaluate_for_solver(problem, nominal)
        assert step.poles is not None
        if step.stable:
            stable_steps += 1
        return FunctionValuesAndJacobian(
            np.append(step.poles.error, -_TARGET_DAMPING),
            np.vstack([step.poles.gradient, np.zeros(len(nominal))]),
            np.append(step.poles.key, _TARGET_KEY),
        )

    solver = Solver(
        instabilities, start_step.nominal, problem.region(), "sqp", {"maxfev": evaluations}
    )
    best = start_step
    with suppress(NotFiniteError):
        for best in worst_case_objective.iterate_solver(solver):
            assert best.poles is not None
            if best.poles.worst_error < -_TARGET_DAMPING / 2 or stable_steps == _MOST_STABLE_STEPS:
                break
    return best
