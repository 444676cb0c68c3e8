"""`design.minimax`: the solvers behind SciPy's conventions."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from design.arrays import Floats
from design.solvers.functions import Functions
from design.solvers.interface import Iteration, Region, Solution
from design.solvers.methods import resolve, solve

_STATUS = {"converged": 0, "max-evaluations": 1, "stalled": 2, "stopped": 99}


def minimax(
    fun: Callable[[Floats], Any],
    x0: Any,
    jac: Callable[[Floats], Any] | bool | None = None,
    method: str = "auto",
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> Any:
    """Minimise the largest of the m values of `fun(x)`, starting from `x0` of shape (n,).

    `jac` is a function that gives the (m, n) Jacobian, True if `fun` returns values and Jacobian
    together, or None. `bounds` is a `scipy.optimize.Bounds` or n (min, max) pairs with None for no
    limit. `constraints` is one or more `LinearConstraint`. `callback(xk)` or
    `callback(intermediate_result)` is called at each accepted point, and may raise StopIteration.
    docs/solvers.md lists the methods and the options.

    Returns a `scipy.optimize.OptimizeResult` with `x`, `fun` (the largest value), `values`,
    `success`, `status`, `message`, `method`, `nfev` (every call of `fun`), `njev` and `nit`.
    """
    from scipy.optimize import OptimizeResult

    start = np.atleast_1d(np.array(x0, dtype=float))
    if start.ndim != 1 or not np.isfinite(start).all():
        raise ValueError("x0 must be a one-dimensional array of finite numbers")
    region = _region(len(start), bounds, constraints)
    method = resolve(method)
    functions = Functions(fun, jac, start, region)
    accepted: list[Iteration] = []

    def report(iteration: Iteration) -> None:
        if not iteration.accepted:
            return
        accepted.append(iteration)
        if callback is None or iteration.stage == "start":
            return
        if "intermediate_result" in inspect.signature(callback).parameters:
            callback(intermediate_result=OptimizeResult(x=iteration.x.copy(), fun=iteration.value))
        else:
            callback(iteration.x.copy())

    try:
        solution = solve(functions, start, region, method, options, report)
    except StopIteration:
        x = min(accepted, key=lambda iteration: iteration.value).x
        solution = Solution(x, functions(x), "stopped", "The callback raised StopIteration.", 0)
    return OptimizeResult(
        x=solution.x,
        fun=float(solution.evaluation.values.max()),
        values=solution.evaluation.values,
        success=solution.status == "converged",
        status=_STATUS[solution.status],
        message=solution.message,
        method=method,
        nfev=functions.calls,
        njev=functions.jacobians,
        nit=len(accepted) - 1,
    )


def _region(size: int, bounds: Any, constraints: Any) -> Region:
    from scipy.optimize import Bounds, LinearConstraint
    from scipy.sparse import issparse

    if bounds is None:
        bounds = Bounds()
    elif not isinstance(bounds, Bounds):
        if len(bounds) != size:
            raise ValueError(f"bounds must have one (min, max) pair for each of {size} variables")
        bounds = Bounds(
            [-np.inf if low is None else low for low, _ in bounds],
            [np.inf if high is None else high for _, high in bounds],
        )
    lower, upper = (np.broadcast_to(side, size).astype(float) for side in (bounds.lb, bounds.ub))
    if not np.all(lower <= upper):
        raise ValueError(f"the lower bound of x[{np.argmin(lower <= upper)}] is above its upper")

    rows, row_lower, row_upper = [np.empty((0, size))], [np.empty(0)], [np.empty(0)]
    for one in constraints if isinstance(constraints, list | tuple) else [constraints]:
        if not isinstance(one, LinearConstraint):
            raise ValueError("constraints must be scipy.optimize.LinearConstraint objects")
        matrix = np.asarray(one.A.toarray() if issparse(one.A) else one.A, dtype=float)
        if matrix.shape[1] != size:
            raise ValueError(f"a constraint has {matrix.shape[1]} columns for {size} variables")
        rows.append(matrix)
        row_lower.append(one.lb)
        row_upper.append(one.ub)
    return Region(lower, upper, *map(np.concatenate, (rows, row_lower, row_upper)))
