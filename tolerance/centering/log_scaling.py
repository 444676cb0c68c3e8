"""Following values that drift by factors, in their logarithms.

Some optima lie at a limit: a line grows ever shorter and higher in impedance, and becomes a coil.
A solver creeps along the hyperbola that leads there. In logarithms that valley is straight.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from design.arrays import Bools, Floats
from design.solvers.feasibility import magnitudes
from design.solvers.interface import Evaluation, Iteration, Objective
from design.solvers.methods import Solver
from tolerance.problem.problem import ToleranceProblem

_DRIFT = 3.0  # within this factor of its start, a value and its logarithm are much alike


def has_drifted(problem: ToleranceProblem, x: Floats) -> bool:
    """Say whether a value that could be followed in logarithms is far from its start."""
    far = (x > _DRIFT * problem.start) | (x < problem.start / _DRIFT)
    return bool((far & _logarithmic(problem, x)).any())


def _logarithmic(problem: ToleranceProblem, x: Floats) -> Bools:
    """Mark the values to take logarithms of.

    A value that has vanished could never return in logarithms, and a constraint would bend.
    """
    region = problem.region()
    gone = np.array([p.vanished(value) for p, value in zip(problem.parameters, x, strict=True)])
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
        self._bounds, self._unit, self._chosen = problem.region(), x0, _logarithmic(problem, x0)

        def evaluate(y: Floats) -> Evaluation:
            found = objective(x := self._values(y))
            assert found.jacobian is not None
            return replace(found, jacobian=found.jacobian * np.where(self._chosen, x, 1.0))

        lower, upper = self._variables(self._bounds.lower), self._variables(self._bounds.upper)
        sizes = magnitudes(np.maximum(np.abs(x0), np.abs(problem.start)), self._bounds)
        options = {**options, "x_scale": np.where(self._chosen, 1.0, sizes)}
        region = replace(self._bounds, lower=lower, upper=upper)
        super().__init__(evaluate, self._variables(x0), region, "sqp", options, origin)

    def __iter__(self) -> Iterator[Iteration]:
        yield from super().__iter__()
        self.solution = replace(self.solution, x=self._values(self.solution.x))

    def _variables(self, x: Floats) -> Floats:
        y = x.copy()
        y[self._chosen] = np.log(x[self._chosen] / self._unit[self._chosen])
        return y

    def _values(self, y: Floats) -> Floats:
        x = y.copy()
        x[self._chosen] = self._unit[self._chosen] * np.exp(y[self._chosen])
        return np.clip(x, self._bounds.lower, self._bounds.upper)
