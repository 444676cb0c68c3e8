"""Many small minimax problems of one shape, solved side by side by SQP.

A solver for one problem of a few variables spends nearly all of its time in the interpreter. Here
all problems step together, so that one call of the objective and each line of arithmetic serve them
all. The method is the core of `sqp.py`, and it expects starts that are close to their optima. A
problem that it does not finish in a few steps is left for that solver.

A step that fails to descend is followed by second-order corrections: shorter steps from where it
ended. If those fail too, the problem returns to its best point with a smaller trust region.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import daqp
import numpy as np

from design.arrays import Bools, Floats, Ints
from design.solvers.curvature import batched_bfgs_update
from design.solvers.sqp import POLISH
from design.solvers.subproblems import (
    H_CURVATURE,
    LEAST_UNIT,
    NO_LIMIT,
    PRIMAL_TOLERANCE,
    T_CURVATURE,
)
from design.solvers.trials import AT_BOUND, GRADIENT_SHARE

_MOST_STEPS = 30  # five are usual, and twenty along a curved valley
_MOST_CORRECTIONS = 3  # as in `sqp.py`
_SHRINK = 0.25  # of a step that failed even with its corrections, for the next trust radius

# Given the numbers of P problems and a point (P, n) for each, it returns their functions' values
# (P, m) and Jacobians (P, m, n). A problem with fewer functions fills its row with values of -inf.
StackedObjective = Callable[[Ints, Floats], tuple[Floats, Floats]]


class BatchedMinimaxSolutions(NamedTuple):
    """The best point found for each of P small minimax problems that were solved together."""

    x: Floats  # (P, n)
    values: Floats  # (P,) of the largest function there
    multipliers: Floats  # (P, m), which hold only where the point is optimal
    hessians: Floats  # (P, n, n) of the Lagrangians there, and zero elsewhere
    is_optimal: Bools  # (P,)


@np.errstate(all="ignore")
def solve_minimax_batch(
    objective: StackedObjective, starts: Floats, hessian_estimates: Floats, ftol: float, gtol: float
) -> BatchedMinimaxSolutions:
    """Solve many small minimax problems together by SQP, with all variables from -1 to 1.

    `starts` has a starting point for each problem. `hessian_estimates` has an estimate of the
    Hessian of each problem's Lagrangian, or zeros where there is none. `ftol` and `gtol` are the
    tolerances on the objective and on its gradient, as in `Options`.
    """
    count, size = starts.shape
    going: Ints = np.arange(count)
    x = starts.copy()
    f, J = objective(going, x)
    best_x, best_f, best_J = x.copy(), f.copy(), J.copy()
    multipliers = np.zeros(f.shape)
    is_optimal = np.zeros(count, bool)
    radius = np.ones(count)
    is_known = np.asarray(hessian_estimates.any(axis=(1, 2)))
    B = (
        hessian_estimates
        + np.eye(size) * (_typical_objective_magnitudes(f, J) * ~is_known)[:, None, None]
    )
    last_hessians = np.zeros(B.shape)
    failures = np.zeros(count, int)  # the steps that have been taken since leaving the best point

    for step in range(_MOST_STEPS):
        top = f.max(axis=1)
        steepest = _max_slope_of_largest_function(f, J)
        h, weights = _solve_sqp_subproblems(x, top[:, None] - f, J, steepest, B, radius)
        foreseen = (f + np.einsum("pmn,pn->pm", J, h)).max(axis=1)
        foreseen += np.einsum("pi,pij,pj->p", h, B, h) / 2
        negligible = ftol * np.maximum(np.abs(top), POLISH * GRADIENT_SHARE * steepest)
        is_done = (failures == 0) & (top - foreseen <= negligible)
        if is_done.any():
            rows = np.flatnonzero(is_done)
            is_done[rows] = _is_stationary(x[rows], top[rows], J[rows], weights[rows], gtol)
            is_optimal[going[is_done]] = True
            multipliers[going[is_done]] = weights[is_done]
            last_hessians[going[is_done]] = B[is_done]

        kept = np.flatnonzero(~is_done & (foreseen < top))
        if not len(kept):
            break
        if len(kept) < len(going):
            state: tuple[Any, ...] = going, x, J, B, h, weights, radius, failures
            going, x, J, B, h, weights, radius, failures = (array[kept] for array in state)
        x = (x + h).clip(-1, 1)
        f, new_J = objective(going, x)
        y = np.einsum("pm,pmn->pn", weights, new_J - J)
        J = new_J
        top = f.max(axis=1)
        is_finite: Bools = np.isfinite(top)
        if step == 0:  # the first step shows the size of the curvature
            curvature = (h * y).sum(axis=1) / (h * h).sum(axis=1)
            is_convex = is_finite & (curvature > 0) & ~is_known[going]
            B[is_convex] = np.eye(size) * curvature[is_convex, None, None]
        B = np.where(is_finite[:, None, None], batched_bfgs_update(B, h, y), B)

        length = np.maximum(np.abs(h), np.abs(x - best_x[going])).max(axis=1)
        is_lower = top < best_f[going].max(axis=1)
        lowered = going[is_lower]
        best_x[lowered], best_f[lowered], best_J[lowered] = x[is_lower], f[is_lower], J[is_lower]
        goes_back = ~is_lower & ((failures == _MOST_CORRECTIONS) | ~is_finite)
        radius = np.where(is_lower, np.maximum(radius, 2 * length), np.abs(h).max(axis=1) / 2)
        if goes_back.any():
            back = going[goes_back]
            radius[goes_back] = _SHRINK * length[goes_back]
            x[goes_back], f[goes_back], J[goes_back] = best_x[back], best_f[back], best_J[back]
        failures = np.where(is_lower | goes_back, 0, failures + 1)
    return BatchedMinimaxSolutions(
        best_x, best_f.max(axis=1), multipliers, last_hessians, is_optimal
    )


def _max_slope_of_largest_function(f: Floats, J: Floats) -> Floats:
    """For each minimax problem of a batch, return the steepest slope of its largest function.

    That is the largest absolute entry of that function's gradient. `f` holds the functions' values,
    and `J` their Jacobians.
    """
    return np.asarray(np.abs(J[np.arange(len(f)), f.argmax(axis=1)]).max(axis=1))


def _typical_objective_magnitudes(f: Floats, J: Floats) -> Floats:
    """Return the objective's typical magnitude for each minimax problem of a batch.

    It is the objective's absolute value, or a fraction of its steepest slope if that is larger, as
    in `ScaledObjective.typical_objective_magnitude`.
    """
    return np.asarray(
        np.maximum(np.abs(f.max(axis=1)), GRADIENT_SHARE * _max_slope_of_largest_function(f, J))
    )


def _is_stationary(
    x: Floats, largest_values: Floats, J: Floats, multipliers: Floats, gtol: float
) -> Bools:
    """Say, for each minimax problem of a batch, whether its Lagrangian's gradient is zero.

    A component is ignored if it only pushes a variable against its bound.
    """
    gradient = np.einsum("pm,pmn->pn", multipliers, J)
    room = 1 + np.sign(gradient) * x
    unblocked = np.abs(gradient * (room > AT_BOUND)).max(axis=1)
    steepest = (multipliers * np.abs(J).max(axis=2)).sum(axis=1)
    size = np.maximum(np.abs(largest_values), GRADIENT_SHARE * steepest)
    return np.asarray(unblocked <= gtol * steepest.clip(size, 10 * size))


def _solve_sqp_subproblems(
    x: Floats,
    gaps_below_largest: Floats,
    J: Floats,
    largest_function_slopes: Floats,
    B: Floats,
    trust_radii: Floats,
) -> tuple[Floats, Floats]:
    """Solve the SQP trust-region subproblem of each of P minimax problems.

    `gaps_below_largest` says how far each of the m functions lies below the largest, and
    `largest_function_slopes` is the largest function's steepest slope. Return the steps (P, n) and
    the functions' multipliers (P, m), which are NaN after a failure. The quadratic program is the
    same as in `subproblems.py`.
    """
    count, functions, size = J.shape
    unit = np.maximum(largest_function_slopes, LEAST_UNIT * np.abs(J).max(axis=(1, 2)))
    unit[unit == 0] = 1.0
    rows = np.full((count, functions, size + 1), -1.0)
    rows[:, :, :size] = J / unit[:, None, None]
    hessians = np.zeros((count, size + 1, size + 1))
    hessians[:, :size, :size] = B * (trust_radii / unit)[:, None, None] + H_CURVATURE * np.eye(size)
    hessians[:, size, size] = T_CURVATURE / size
    upper = np.full((count, size + 1 + functions), NO_LIMIT)
    lower = -upper
    lower[:, :size] = np.maximum((-1 - x) / trust_radii[:, None], -1.0)
    upper[:, :size] = np.minimum((1 - x) / trust_radii[:, None], 1.0)
    upper[:, size + 1 :] = np.minimum(gaps_below_largest / (unit * trust_radii)[:, None], NO_LIMIT)
    cost = np.eye(size + 1)[size]
    senses = np.zeros(upper.shape, np.intc)

    steps = np.full((count, size + 1), np.nan)
    duals = np.full(upper.shape, np.nan)
    is_posed = np.isfinite(upper.sum(axis=1) + hessians.sum(axis=(1, 2)) + unit)
    for p in np.flatnonzero(is_posed).tolist():
        u, _, flag, info = daqp.solve(
            hessians[p], cost, rows[p], upper[p], lower[p], senses[p], primal_tol=PRIMAL_TOLERANCE
        )
        if flag > 0:
            steps[p] = u
            duals[p] = info["lam"]
    weights = np.maximum(duals[:, size + 1 :], 0.0)
    return trust_radii[:, None] * steps[:, :size], weights / weights.sum(axis=1, keepdims=True)
