"""Checking a claimed optimum by walking downhill from it.

A method's optimality test compares the slopes with the largest function's value. If the variables
start far smaller than they must become, every slope is negligible beside that value, and the test
holds anywhere. Brown's badly scaled problem (Moré, Garbow and Hillstrom, 1981) is the usual
example: its first variable must grow from 1 to 1e6.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from design.solvers.broyden import difference_jacobian
from design.solvers.interface import Steps
from design.solvers.subproblems import Linearisation, SubproblemSolver
from design.solvers.trials import EvaluatedPoint, ScaledObjective

# Each step of the walk is this many times the last, so together they span any two SI prefixes.
_GROWTH = 10.0
_MOST_STEPS = 30
# A walk overrules the method only if it gains this many times the tolerance, as the slackest
# methods may stop 50 times the tolerance above an optimum.
_CLEAR_GAIN = 100.0


def search_below_claimed_optimum(objective: ScaledObjective) -> Steps[EvaluatedPoint | None]:
    """Test a claimed optimum by taking ever longer steps downhill from it.

    Returns a point that is clearly lower, or None if the steps find none.
    """
    claimed = objective.best
    has_slopes = claimed.evaluation.jacobian is not None
    J = claimed.J if has_slopes else (yield from difference_jacobian(objective, claimed))
    step = _steepest_descent_step(objective, claimed, J)
    if step is None:
        return None
    lowest = claimed
    for _ in range(_MOST_STEPS):
        z = np.clip(claimed.z + step, objective.region.lower, objective.region.upper)
        if np.array_equal(z, lowest.z) or not objective.region.contains(z):
            break
        trial = objective.evaluate(z)
        yield objective.iteration_report(trial, trial.F < lowest.F, "probe")
        if not trial.F < lowest.F:
            break
        lowest = trial
        step = step * _GROWTH
    gain = claimed.F - lowest.F
    return lowest if gain > _CLEAR_GAIN * objective.negligible_objective_change(claimed) else None


def _steepest_descent_step(
    objective: ScaledObjective, point: EvaluatedPoint, J: Floats
) -> Floats | None:
    """Return the steepest-descent step for the largest function, given the Jacobian `J`.

    The result is None if the active functions' gradients cancel, or if the constraints block the
    step. The step is scaled by the size of the gradient alone, and not by the functions' values.
    """
    steepest = float(np.abs(J[point.f.argmax()]).max())
    if not steepest > 0:
        return None
    functions = Linearisation(point.z, point.f, J, point.evaluation.keys)
    step = SubproblemSolver(objective.region).solve(
        functions, 1.0, steepest * np.eye(objective.size)
    )
    if step is None or np.abs(step.h).max() <= objective.options.gtol:
        return None
    return step.h
