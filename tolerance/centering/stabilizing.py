"""Moving an unstable start to a stable design nearby.

The specifications cannot lead there: the response is unbounded while the tolerance box straddles
the edge of stability. So this minimises the instability alone.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from design.arrays import Floats
from design.solvers.interface import Evaluation, NotFiniteError
from design.solvers.methods import Solver
from tolerance.centering.objective import WorstCaseObjective
from tolerance.centering.settings import Settings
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
    problem: ToleranceProblem, worst_case: WorstCaseObjective, start: Step, settings: Settings
) -> Step:
    """Move an unstable `start` to a nearby design that is stable over all its tolerances.

    If none is found, return the start. Either result has been searched thoroughly.
    """
    budget = settings.max_evaluations or np.inf
    step = start
    for _ in range(_MOST_ROUNDS):
        evaluations = max(1, min(_MOST_EVALUATIONS, budget - worst_case.evaluations))
        best = _minimise_instability(problem, worst_case, step, int(evaluations))
        if not best.stable:
            break
        step = worst_case.verify(problem, best.nominal)
        if step.stable:
            return step
    return worst_case.verify(problem, start.nominal, known=start.all_cases)


def _minimise_instability(
    problem: ToleranceProblem, worst_case: WorstCaseObjective, start: Step, evaluations: int
) -> Step:
    """Return the most stable design that a short solver run from `start` finds.

    The design has had only a quick worst-case search.
    """
    stable_steps = 0

    def instabilities(nominal: Floats) -> Evaluation:
        nonlocal stable_steps
        step = worst_case.step_at(problem, nominal)
        assert step.poles is not None
        if step.stable:
            stable_steps += 1
        return Evaluation(
            np.append(step.poles.error, -_TARGET_DAMPING),
            np.vstack([step.poles.gradient, np.zeros(len(nominal))]),
            np.append(step.poles.key, _TARGET_KEY),
        )

    solver = Solver(instabilities, start.nominal, problem.region(), "sqp", {"maxfev": evaluations})
    best = start
    with suppress(NotFiniteError):
        for best in worst_case.iterate(solver):
            assert best.poles is not None
            if best.poles.worst < -_TARGET_DAMPING / 2 or stable_steps == _MOST_STABLE_STEPS:
                break
    return best
