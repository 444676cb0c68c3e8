"""The step that minimises a local model of the largest function within a trust region.

    minimise t + h.B.h / 2   subject to   f + J h <= t,   |h| <= radius,   z + h feasible

It is a linear program without B. Both programs are posed in units of the radius and of the
gradients, so that the solvers' absolute tolerances mean the same at every stage of a run.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import daqp
import numpy as np

from design.arrays import Floats, Ints
from design.solvers.interface import FeasibleRegion
from design.solvers.trials import EvaluatedPoint, Multipliers, ScaledObjective

if TYPE_CHECKING:
    from design.solvers.linear import LinearProgramSolver

# The quadratic solver needs curvature in every variable. This much in t only rescales B, by under a
# hundredth.
T_CURVATURE = 1e-2
H_CURVATURE = 1e-9  # far below any curvature that matters within the trust region
PRIMAL_TOLERANCE = 1e-11  # a tenth of what `FeasibleRegion` lets a constraint be missed by
NO_LIMIT = 1e30  # what the quadratic solver takes for infinity
# At most n + 1 functions are active, so a program starts with a few times that many of the largest,
# and adds those that its step violates. Below the least size, a further pass costs more than all.
_WORKING_SET_PER_VARIABLE = 4
_LEAST_WORKING_SET = 200
# The unit of a program is the slope of its largest function, but at least this share of the
# steepest slope of any, so that no row has entries above a thousand.
LEAST_UNIT = 1e-3


class Linearisation(NamedTuple):
    """The values `f` and Jacobian `J` of a minimax problem's functions at the point `z`."""

    z: Floats
    f: Floats
    J: Floats
    keys: Ints

    @staticmethod
    def from_evaluated_point(point: EvaluatedPoint) -> Linearisation:
        """Return the linearisation that the values and the Jacobian at `point` give."""
        return Linearisation(point.z, point.f, point.J, point.evaluation.keys)


class ProposedStep(NamedTuple):
    """A step that solves a trust-region subproblem, with its predicted value and multipliers."""

    h: Floats
    value: float  # that the largest function is predicted to have after the step h
    multipliers: Multipliers


class SubproblemSolver:
    """Solves the linear and quadratic subproblems of one run, within its feasible region."""

    def __init__(self, region: FeasibleRegion) -> None:
        self._region = region

    @cached_property
    def _linear_program_solver(self) -> LinearProgramSolver:
        from design.solvers.linear import LinearProgramSolver

        return LinearProgramSolver()

    def solve(
        self, linearisation: Linearisation, radius: float, B: Floats | None = None
    ) -> ProposedStep | None:
        """Return the step within `radius` that minimises the largest linearised function.

        If the Hessian estimate `B` is given, its quadratic term is added. The result is None if the
        linear or quadratic program cannot be solved.
        """
        z, f, J, keys = linearisation
        reach = radius * np.abs(J).sum(axis=1)
        candidates = (f + reach >= (f - reach).max()).nonzero()[0]
        room = max(_WORKING_SET_PER_VARIABLE * len(z), _LEAST_WORKING_SET)
        rows = candidates
        if len(rows) > room:
            rows = np.sort(rows[np.argsort(-f[rows], kind="stable")[:room]])
        while True:
            solution = self._solve_for_step_and_multipliers(z, f[rows], J[rows], radius, B)
            if solution is None:
                return None
            h, weights, mu = solution
            linear = f + J @ h
            missed = candidates[linear[candidates] > linear[rows].max()]
            if not len(missed):
                break
            rows = np.union1d(rows, missed[np.argsort(-linear[missed], kind="stable")[:room]])
        value = linear.max() + (0.0 if B is None else 0.5 * h @ B @ h)
        used = weights > 0
        return ProposedStep(h, float(value), Multipliers(keys[rows[used]], weights[used], mu))

    def _solve_for_step_and_multipliers(
        self, z: Floats, f: Floats, J: Floats, radius: float, B: Floats | None
    ) -> tuple[Floats, Floats, Floats] | None:
        """Solve the trust-region subproblem for the functions with values `f` and Jacobian `J`.

        Returns the step, the functions' multipliers and the constraints' multipliers, or None if
        the solver fails.
        """
        region = self._region
        count, size = J.shape
        steepest = float(np.abs(J[f.argmax()]).max())
        unit = max(steepest, LEAST_UNIT * float(np.abs(J).max())) or 1.0
        rows = np.zeros((count + len(region.rows), size + 1))
        rows[:count, :size] = J / unit
        rows[:count, size] = -1.0
        rows[count:, :size] = region.rows
        sums = region.rows @ z
        lower = np.full(size + 1, -np.inf)
        upper = np.full(size + 1, np.inf)
        lower[:size] = np.maximum((region.lower - z) / radius, -1.0)
        upper[:size] = np.minimum((region.upper - z) / radius, 1.0)
        least = np.concatenate([np.full(count, -np.inf), np.minimum(region.row_lower - sums, 0.0)])
        most = np.concatenate([(f.max() - f) / unit, np.maximum(region.row_upper - sums, 0.0)])
        program = FeasibleRegion(lower, upper, rows, least / radius, most / radius)
        cost = np.zeros(size + 1)
        cost[size] = 1.0
        if B is None:
            solution = self._linear_program_solver.solve(cost, program)
        else:
            solution = _solve_quadratic_program(B * (radius / unit), cost, program)
        if solution is None:
            return None
        u, duals = solution
        total = np.maximum(duals[:count], 0.0).sum()
        if not total > 0:
            return None
        return radius * u[:size], duals[:count] / total, duals[count:] * (unit / total)


def sqp_step_from_best_point(objective: ScaledObjective) -> ProposedStep | None:
    """Return the SQP step from the best point so far, or None if it cannot be computed.

    The Hessian is taken as the identity times the objective's typical magnitude.
    """
    B = np.eye(objective.size) * objective.typical_objective_magnitude(objective.best)
    return SubproblemSolver(objective.region).solve(
        Linearisation.from_evaluated_point(objective.best), 1.0, B
    )


def _solve_quadratic_program(
    B: Floats, cost: Floats, program: FeasibleRegion
) -> tuple[Floats, Floats] | None:
    """Solve a quadratic program with the Hessian `B`, using the DAQP library.

    Returns the minimiser and the linear constraints' multipliers, or None if DAQP fails.
    """
    size = len(B)
    hessian = np.zeros((size + 1, size + 1))
    hessian[:size, :size] = B
    hessian[size, size] = T_CURVATURE / size
    upper = np.minimum(np.concatenate([program.upper, program.row_upper]), NO_LIMIT)
    lower = np.maximum(np.concatenate([program.lower, program.row_lower]), -NO_LIMIT)
    # Nearly parallel functions can defeat the solver. More curvature and slack make it easier.
    for ease in (1.0, 1e2, 1e4, 1e6):
        hessian.flat[: -1 : size + 2] += H_CURVATURE * ease
        u, _, flag, info = daqp.solve(
            hessian, cost, program.rows, upper, lower, np.zeros(len(upper), dtype=np.intc),
            primal_tol=PRIMAL_TOLERANCE * ease**0.5, iter_limit=100 * size + 1000,
        )  # fmt: skip
        if flag > 0 and np.isfinite(u).all():
            return np.array(u), np.array(info["lam"][size + 1 :])
    return None
