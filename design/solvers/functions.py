"""The functions that a user gives to `design.minimax`, made into a solver's objective."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from design.arrays import Floats
from design.solvers.differences import FiniteDifferenceJacobian
from design.solvers.interface import FeasibleRegion, FunctionValuesAndJacobian


class UserMinimaxObjective:
    """Wraps the user's function and Jacobian as the objective of a minimax solver.

    It checks the shapes of the results and counts the calls. If the user gives no Jacobian, it
    takes finite differences.
    """

    def __init__(
        self,
        fun: Callable[[Floats], Any],
        jac: Any,
        region: FeasibleRegion,
        derivatives: bool,
        check: bool,
    ) -> None:
        if not (callable(jac) or jac in (None, True, False, "2-point")):
            raise ValueError("jac must be a function, True or None")
        self._fun = fun
        self._jac = jac
        self._derivatives = derivatives  # whether the method reads the Jacobian
        self._check = check  # whether the Jacobian is yet to be compared with differences
        self._differences = FiniteDifferenceJacobian(
            lambda x: self._call_user_function(x)[0], region
        )
        self._count: int | None = None
        self.calls = self.jacobians = 0

    def __call__(self, x: Floats) -> FunctionValuesAndJacobian:
        values, jacobian = self._call_user_function(x)
        if not self._derivatives:
            return FunctionValuesAndJacobian(values, None, np.arange(len(values)))
        if not np.isfinite(values).all():
            jacobian = np.full((len(values), len(x)), np.nan)
        elif callable(self._jac):
            jacobian = self._jac(x.copy())
        elif jacobian is None:
            return FunctionValuesAndJacobian(
                values, self._differences.jacobian(x, values), np.arange(len(values))
            )
        self.jacobians += 1
        jacobian = np.atleast_2d(np.array(jacobian, dtype=float))
        if jacobian.shape != (len(values), len(x)):
            raise ValueError(
                f"the Jacobian must have shape {(len(values), len(x))}, not {jacobian.shape}"
            )
        if self._check and np.isfinite(values).all():
            self._check = False
            self._differences.require_matching_jacobian(x, values, jacobian)
        return FunctionValuesAndJacobian(values, jacobian, np.arange(len(values)))

    def _call_user_function(self, x: Floats) -> tuple[Floats, Any]:
        """Return the functions' values, and their Jacobian if `fun` gives that too."""
        self.calls += 1
        answer = self._fun(x.copy())
        given, jacobian = answer if self._jac is True else (answer, None)
        values = np.atleast_1d(np.array(given, dtype=float))
        self._count = self._count or len(values)
        if values.shape != (self._count,) or not self._count:
            raise ValueError(
                f"fun must return a one-dimensional array of one length, not shape {values.shape}"
            )
        return values, jacobian
