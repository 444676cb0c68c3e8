"""The Lagrange multipliers, which say how much each limiting case holds a design back."""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from design.solvers.interface import FeasibleRegion, FunctionValuesAndJacobian
from design.solvers.methods import Solver
from tolerance.centering.step import Step


def lagrange_multipliers(step: Step, feasible_region: FeasibleRegion) -> Floats:
    """Return the Lagrange multiplier of each of the step's cases. They sum to 1.

    They are the weights with which the active cases' gradients come nearest to cancelling. So they
    are true multipliers only at an optimum.
    """
    count = int(step.active.sum())
    weights = step.active / max(count, 1)
    gradient = step.cases.gradient[step.active]
    if count > 1 and np.isfinite(gradient).all() and gradient.any():
        # A solver that is stopped at its start still reports the multipliers there.
        tied = FunctionValuesAndJacobian(np.zeros(count), gradient, np.arange(count))
        solution = Solver(
            lambda x: tied, step.nominal, feasible_region, "sqp", {"maxfev": 1}
        ).solve()
        weights[step.active] = solution.multipliers
    return weights
