"""The values that pass between a minimax solver and the functions that it minimises.

A solver is a deterministic function of its arguments and of the evaluations that it is given. Its
saved state is therefore the list of those evaluations: feeding them back in order restores it.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, TypeVar

from design.arrays import Floats, Ints

# A constraint may be missed by this share of its terms, which is how exactly a subproblem meets it.
_SLACK = 1e-10


class NotFiniteError(ValueError):
    """Raised when a function or a derivative is NaN or infinite at a solver's starting point."""


@dataclass(frozen=True)
class FunctionValuesAndJacobian:
    """The values of a minimax problem's m functions at one point, with their Jacobian.

    The set of functions may change from point to point, as peaks of a response come and go. So
    `keys` gives each function an id, and equal ids at two points mean the same smooth function.
    """

    values: Floats  # (m,)
    jacobian: Floats | None  # (m, n)
    keys: Ints  # (m,), distinct


@dataclass(frozen=True)
class FeasibleRegion:
    """The feasible region, lower <= x <= upper and row_lower <= rows @ x <= row_upper.

    Open ends are infinite.
    """

    lower: Floats  # (n,)
    upper: Floats  # (n,)
    rows: Floats  # (k, n)
    row_lower: Floats  # (k,)
    row_upper: Floats  # (k,)

    def contains(self, x: Floats) -> bool:
        """Say whether a point is within the bounds and meets the linear constraints."""
        return bool(
            self.satisfies_linear_constraints(x) and ((x >= self.lower) & (x <= self.upper)).all()
        )

    def satisfies_linear_constraints(self, x: Floats) -> Any:
        """Say whether a point, or each of several, meets the linear constraints."""
        sums = x @ self.rows.T
        slack = _SLACK * (abs(x) @ abs(self.rows.T))
        return ((sums >= self.row_lower - slack) & (sums <= self.row_upper + slack)).all(axis=-1)


@dataclass(frozen=True)
class IterationReport:
    """A solver's report on one evaluation: where it was, and whether the solver moved there."""

    x: Floats
    value: float  # the largest function at x
    accepted: bool  # x is now the point that the solver steps from
    stage: str  # the kind of step that led here: "start", "linear", "quasi-newton" ...
    radius: float  # the bound on the next step in scaled variables; NaN where there is none
    keys: tuple[int, ...] = ()  # of the functions that shaped the step, which should not be dropped


@dataclass(frozen=True)
class Solution:
    """The best point found. `status` is "converged" only if the optimality test held there."""

    x: Floats
    evaluation: FunctionValuesAndJacobian
    status: str  # "converged", "max-evaluations", "slow-progress" or "stalled"
    message: str
    evaluations: int
    lower_bounds: tuple[float, ...] = ()  # on the optimum, from each stage of a least pth method
    # The Lagrange multiplier of each of the evaluation's functions. They sum to 1, and are zero for
    # a function that does not limit the solution. A method without derivatives gives None.
    multipliers: Floats | None = None

    @property
    def objective_value(self) -> float:
        """The minimax objective at the solution `x`, which is the largest function value."""
        return float(self.evaluation.values.max())


T = TypeVar("T")
Objective = Callable[[Floats], FunctionValuesAndJacobian]
# A method at work. It yields after each evaluation, so that its caller can record the step, pause
# it or give it up.
Steps = Generator[IterationReport, None, T]
