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
from tolerance.centering.objective import WorstCase
from tolerance.centering.settings import Settings
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem

_DAMPING = 0.02  # is aimed for: a peak of that Q is smooth enough for centering to go on from
_ROUNDS, _EVALUATIONS = 3, 30  # a stable design that takes more than this is not near
_STABLE_STEPS = 3  # more would wander off after damping that the circuit cannot give
_TARGET_KEY = -2


def stabilized(
    problem: ToleranceProblem, worst_case: WorstCase, start: Step, settings: Settings
) -> Step:
    """Return a verified design whose outcomes are all stable, or else the start, verified anew."""
    stable_steps, budget = 0, settings.max_evaluations or np.inf

    def instabilities(nominal: Floats) -> Evaluation:
        nonlocal stable_steps
        step = worst_case.step_at(problem, nominal)
        assert step.poles is not None
        stable_steps += step.stable
        return Evaluation(
            np.append(step.poles.error, -_DAMPING),
            np.vstack([step.poles.gradient, np.zeros(len(nominal))]),
            np.append(step.poles.key, _TARGET_KEY),
        )

    step = start
    for _ in range(_ROUNDS):
        most = max(1, min(_EVALUATIONS, budget - worst_case.evaluations))
        solver = Solver(instabilities, step.nominal, problem.region(), "sqp", {"maxfev": most})
        best, stable_steps = step, 0
        with suppress(NotFiniteError):
            for best in worst_case.iterate(solver):
                assert best.poles is not None
                if best.poles.worst < -_DAMPING / 2 or stable_steps == _STABLE_STEPS:
                    break
        if not best.stable:
            break
        if (step := worst_case.verify(problem, best.nominal)).stable:
            return step
    return worst_case.verify(problem, start.nominal, known=start.all_cases)
