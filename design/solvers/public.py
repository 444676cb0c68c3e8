"""`design.minimax`: the solvers behind SciPy's conventions."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from design.arrays import Floats
from design.solvers.arguments import feasible_region_from_scipy, validate_starting_point
from design.solvers.functions import UserMinimaxObjective
from design.solvers.interface import IterationReport, Solution
from design.solvers.methods import TRAITS, Solver, resolve_method_name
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
    """Minimise the largest of several functions, with the conventions of `scipy.optimize`.

    Args:
        fun: Returns the m functions' values at a point x of shape (n,).
        x0: The point to start from.
        jac: A function that returns the (m, n) Jacobian; True if `fun` returns the values and the
            Jacobian together; or None to take finite differences.
        method: One of the methods in docs/solvers.md. "auto" chooses.
        bounds: A `scipy.optimize.Bounds`, or n (min, max) pairs with None for no limit.
        constraints: One or more `scipy.optimize.LinearConstraint`.
        callback: Called as `callback(xk)` or `callback(intermediate_result)` at each accepted
            point. It may raise StopIteration to end the run.
        options: The solver's settings, which docs/solvers.md lists.

    Returns:
        A `scipy.optimize.OptimizeResult` with `x`, `fun` (the largest value), `values`,
        `multipliers` (one for each function, or None from a method without derivatives),
        `success`, `status`, `message`, `method`, `nfev` (every call of `fun`), `njev`, `nit` and
        `lower_bounds` (on the optimum, from each stage of a least pth method).

    Example:
        >>> import design
        >>> result = design.minimax(lambda x: [x[0] ** 2, (x[0] - 2) ** 2], [5.0])
        >>> result.x.round(6), result.multipliers.round(3)
        (array([1.]), array([0.5, 0.5]))
    """
    from scipy.optimize import OptimizeResult

    start = validate_starting_point(x0)
    region = feasible_region_from_scipy(len(start), bounds, constraints)
    method = resolve_method_name(method)
    check = Options.from_mapping(options, len(start)).check_jacobian
    functions = UserMinimaxObjective(fun, jac, region, TRAITS[method].derivatives, check)
    solver = Solver(functions, start, region, method, options, doubts_scale=True)
    accepted: list[IterationReport] = []
    try:
        for iteration in solver:
            if not iteration.accepted:
                continue
            accepted.append(iteration)
            if callback and iteration.stage != "start":
                _invoke_user_callback(callback, iteration)
        solution = solver.solution
    except StopIteration:
        x = min(accepted, key=lambda iteration: iteration.value).x
        solution = Solution(x, functions(x), "stopped", "The callback raised StopIteration.", 0)
    return OptimizeResult(
        x=solution.x,
        fun=solution.objective_value,
        values=solution.evaluation.values,
        multipliers=solution.multipliers,
        success=solution.status == "converged",
        status=_STATUS[solution.status],
        message=solution.message,
        method=method,
        lower_bounds=list(solution.lower_bounds),
        nfev=functions.calls,
        njev=functions.jacobians,
        nit=len(accepted) - 1,
    )


def _invoke_user_callback(callback: Callable[..., Any], iteration: IterationReport) -> None:
    from scipy.optimize import OptimizeResult

    if "intermediate_result" in inspect.signature(callback).parameters:
        callback(intermediate_result=OptimizeResult(x=iteration.x.copy(), fun=iteration.value))
    else:
        callback(iteration.x.copy())
