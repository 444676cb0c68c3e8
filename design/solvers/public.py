"""`design.minimax`: the solvers behind SciPy's conventions."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from design.arrays import Floats
from design.solvers.arguments import region_of, start_of
from design.solvers.functions import Functions
from design.solvers.interface import Iteration, Solution
from design.solvers.methods import TRAITS, resolve, solve
from design.solvers.options import Options

_STATUS = {"converged": 0, "max-evaluations": 1, "stalled": 2, "slow-progress": 3, "stopped": 99}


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
    `success`, `status`, `message`, `method`, `nfev` (every call of `fun`), `njev`, `nit` and
    `lower_bounds` (on the optimum, from each stage of a least pth method).
    """
    from scipy.optimize import OptimizeResult

    start = start_of(x0)
    region = region_of(len(start), bounds, constraints)
    method = resolve(method)
    check = Options.of(options, len(start)).check_jacobian
    functions = Functions(fun, jac, region, TRAITS[method].derivatives, check)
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
        lower_bounds=list(solution.lower_bounds),
        nfev=functions.calls,
        njev=functions.jacobians,
        nit=len(accepted) - 1,
    )
