"""A solver that steps in the logarithms of the values.

Some optima lie infinitely far away: a line grows ever shorter and higher in impedance, and becomes
a coil. A solver creeps along the hyperbola that leads there. In logarithms that valley is straight.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from design.arrays import Bools, Floats
from design.solvers.feasibility import typical_variable_magnitudes
from design.solvers.interface import FunctionValuesAndJacobian, IterationReport, Objective
from design.solvers.methods import Solver
from tolerance.problem.problem import ToleranceProblem

_DRIFT = 3.0  # within this factor of its start, a value and its logarithm are much alike


def has_value_moved_far_from_start(problem: ToleranceProblem, x: Floats) -> bool:
    """Say whether any value that can be optimised in logarithms has moved far from its start."""
    far = (x > _DRIFT * problem.start) | (x < problem.start / _DRIFT)
    return bool((far & _log_scalable_parameter_mask(problem, x)).any())


def _log_scalable_parameter_mask(problem: ToleranceProblem, x: Floats) -> Bools:
    """Return a mask of the parameters that can be optimised in logarithms.

    Two kinds stay linear. A value that has reached zero could never return in logarithms, and a
    linear constraint would no longer be linear.
    """
    region = problem.region()
    gone = np.array(
        [p.is_negligible(value) for p, value in zip(problem.parameters, x, strict=True)]
    )
    return (region.lower > 0) & ~gone & ~region.rows.any(axis=0)


class LogarithmicSolver(Solver):
    """SQP in the logarithms of the positive values, from a feasible `x0`."""

    def __init__(
        self,
        problem: ToleranceProblem,
        objective: Objective,
        x0: Floats,
        options: Mapping[str, Any],
        origin: float,
    ) -> None:
        self._bounds = problem.region()
        self._unit = x0
        self._chosen = _log_scalable_parameter_mask(problem, x0)

        def evaluate(y: Floats) -> FunctionValuesAndJacobian:
            x = self._to_part_values(y)
            evaluation = objective(x)
            assert evaluation.jacobian is not None
            jacobian = evaluation.jacobian * np.where(self._chosen, x, 1.0)
            return replace(evaluation, jacobian=jacobian)

        lower = self._to_solver_variables(self._bounds.lower)
        upper = self._to_solver_variables(self._bounds.upper)
        sizes = typical_variable_magnitudes(
            np.maximum(np.abs(x0), np.abs(problem.start)), self._bounds
        )
        options = {**options, "x_scale": np.where(self._chosen, 1.0, sizes)}
        region = replace(self._bounds, lower=lower, upper=upper)
        super().__init__(evaluate, self._to_solver_variables(x0), region, "sqp", options, origin)

    def __iter__(self) -> Iterator[IterationReport]:
        yield from super().__iter__()
        self.solution = replace(self.solution, x=self._to_part_values(self.solution.x))

    def _to_solver_variables(self, x: Floats) -> Floats:
        """Return the solver's variables for the parts' values `x`."""
        y = x.copy()
        y[self._chosen] = np.log(x[self._chosen] / self._unit[self._chosen])
        return y

    def _to_part_values(self, y: Floats) -> Floats:
        """Return the parts' values for the solver's variables `y`."""
        x = y.copy()
        x[self._chosen] = self._unit[self._chosen] * np.exp(y[self._chosen])
        return np.clip(x, self._bounds.lower, self._bounds.upper)
