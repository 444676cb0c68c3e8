"""The BFGS estimate of the Lagrangian's Hessian, with Powell's damping.

The climbs of the worst-case search compile `powell_damping_weights` and
`bfgs_updated_hessian_entry`, so those two use plain arithmetic alone.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from design.arrays import Floats
from design.solvers.trials import EvaluatedPoint, Multipliers

# In one update, the curvature along a step may fall to this share of what it was. This is Powell's
# value.
_DAMPING = 0.2


def lagrangian_gradient_change(
    before: EvaluatedPoint, after: EvaluatedPoint, multipliers: Multipliers
) -> Floats | None:
    """Return the change of the Lagrangian's gradient between two points, for a BFGS update.

    It is None if `after` is not finite, or if the functions that exist at both points carry no more
    than half of the multipliers' weight.
    """
    old = before.jacobian_rows_of_function_ids(multipliers.keys)
    new = after.jacobian_rows_of_function_ids(multipliers.keys)
    both = (old >= 0) & (new >= 0)
    weights = multipliers.functions[both]
    if after.F == np.inf or not weights.sum() > 0.5:
        return None
    return weights @ (after.J[new[both]] - before.J[old[both]]) / weights.sum()


def powell_damping_weights(
    sBs: float, sy: float, min_curvature_ratio: float
) -> tuple[float, float]:
    """Return the weights (a, b) of Powell's damped BFGS update, which uses a y + b B s for y.

    s is the step, y the change of the gradient and B the Hessian estimate. The curvature along the
    step then falls to no less than the fraction `min_curvature_ratio` of what it was.
    """
    if sy >= min_curvature_ratio * sBs:
        return 1.0, 0.0
    if sy <= 0:  # any share of such a y would stiffen B across the step without end
        return 0.0, min_curvature_ratio
    theta = (1 - min_curvature_ratio) * sBs / (sBs - sy)
    return theta, 1 - theta


def bfgs_updated_hessian_entry(
    B_ij: Any, Bs_i: Any, Bs_j_by_sBs: Any, y_i: Any, y_j_by_sy: Any
) -> Any:
    """Return an entry of the BFGS formula, B - (Bs)(Bs)ᵀ / sBs + y yᵀ / sy. Arrays broadcast."""
    return B_ij - Bs_i * Bs_j_by_sBs + y_i * y_j_by_sy


def bfgs_update(B: Floats, s: Floats, y: Floats) -> Floats:
    """Return the Hessian estimate `B` after a step `s` that changed the gradient by `y`.

    The update is damped, so that it stays positive definite.
    """
    Bs = B @ s
    sBs = float(s @ Bs)
    sy = float(s @ y)
    if not sBs > 0:
        return B
    share_of_y, share_of_Bs = powell_damping_weights(sBs, sy, _DAMPING)
    y = share_of_y * y + share_of_Bs * Bs
    sy = max(sy, _DAMPING * sBs)
    return bfgs_updated_hessian_entry(B, Bs[:, None], Bs / sBs, y[:, None], y / sy)


def batched_bfgs_update(B: Floats, s: Floats, y: Floats) -> Floats:
    """Apply the damped BFGS update to each of P Hessian estimates `B`, shaped (P, n, n).

    `s` holds each one's step, and `y` the change of its gradient. Both are shaped (P, n).
    """
    Bs = np.einsum("pij,pj->pi", B, s)
    sBs = (s * Bs).sum(axis=1, keepdims=True)
    sy = (s * y).sum(axis=1, keepdims=True)
    shares = [
        powell_damping_weights(old, new, _DAMPING) for old, new in np.hstack([sBs, sy]).tolist()
    ]
    share_of_y, share_of_Bs = np.array(shares).T[:, :, None]
    y = share_of_y * y + share_of_Bs * Bs
    sy = np.maximum(sy, _DAMPING * sBs)
    updated = bfgs_updated_hessian_entry(
        B, Bs[:, :, None], (Bs / sBs)[:, None], y[:, :, None], (y / sy)[:, None]
    )
    return np.where(sBs[:, None] > 0, updated, B)
