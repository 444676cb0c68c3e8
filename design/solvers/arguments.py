"""Starts, bounds and constraints, from the forms that `scipy.optimize` accepts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from design.arrays import Floats
from design.solvers.interface import FeasibleRegion


def validate_starting_point(x0: ArrayLike) -> Floats:
    """Return the starting point as a vector, or raise ValueError."""
    start = np.array(x0, dtype=float, ndmin=1)
    if start.ndim != 1 or not len(start) or not np.isfinite(start).all():
        raise ValueError("x0 must be a vector of finite numbers")
    return start


def feasible_region_from_scipy(size: int, bounds: Any, constraints: Any) -> FeasibleRegion:
    """Return the region that SciPy's bounds and constraints describe, or raise ValueError."""
    lower, upper = _parse_bounds(size, bounds)
    rows, row_lower, row_upper = _parse_linear_constraints(size, constraints)
    _require_lower_below_upper("variable", lower, upper)
    _require_lower_below_upper("constraint row", row_lower, row_upper)
    return FeasibleRegion(lower, upper, rows, row_lower, row_upper)


def _parse_bounds(size: int, bounds: Any) -> tuple[Floats, Floats]:
    from scipy.optimize import Bounds

    if bounds is None:
        bounds = Bounds()
    try:
        if not isinstance(bounds, Bounds):
            ends = [
                (-np.inf if low is None else low, np.inf if high is None else high)
                for low, high in bounds
            ]
            bounds = Bounds(*np.array(ends, dtype=float).reshape(size, 2).T)
        return np.full(size, bounds.lb, dtype=float), np.full(size, bounds.ub, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"bounds must give a (min, max) for each of {size} variables") from None


def _parse_linear_constraints(size: int, constraints: Any) -> tuple[Floats, Floats, Floats]:
    from scipy.optimize import LinearConstraint
    from scipy.sparse import issparse

    if constraints is None:
        constraints = ()
    if isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
        constraints = [constraints]
    rows = [np.empty((0, size))]
    lower = [np.empty(0)]
    upper = [np.empty(0)]
    for constraint in constraints:
        if not isinstance(constraint, LinearConstraint):
            raise ValueError(
                f"constraints must be LinearConstraint objects, not {type(constraint).__name__}"
            )
        A = np.asarray(constraint.A.toarray() if issparse(constraint.A) else constraint.A)
        if A.shape[1] != size or not np.isfinite(A).all():
            raise ValueError(f"a constraint's matrix must be finite and have {size} columns")
        rows.append(A)
        lower.append(constraint.lb)
        upper.append(constraint.ub)
    return np.concatenate(rows), np.concatenate(lower), np.concatenate(upper)


def _require_lower_below_upper(kind: str, lower: Floats, upper: Floats) -> None:
    wrong = ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
    if wrong.any():
        i = wrong.argmax()
        raise ValueError(f"{kind} {i} cannot be at least {lower[i]} and at most {upper[i]}")
