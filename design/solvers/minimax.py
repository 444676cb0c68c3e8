"""The public entry to the solvers, in the conventions of `scipy.optimize`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from design.arrays import Floats
from design.solvers.arguments import region_of, start_of
from design.solvers.differences import Differences
from design.solvers.interface import Evaluation, Iteration, Region
from design.solvers.methods import MESSAGES, TRAITS, resolve, solve
from design.solvers.options import Options

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def minimax(
    fun: Callable[[Floats], Any],
    x0: ArrayLike,
    jac: Callable[[Floats], ArrayLike] | bool | None = None,
    method: str = "auto",
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., object] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Find a local minimum of the largest of m smooth functions of n variables.

    Parameters
    ----------
    fun
        ``fun(x)`` gives the functions, shape (m,). It is never called outside the bounds.
    x0
        The start, shape (n,). It need not be feasible.
    jac
        ``jac(x)`` gives the derivatives, shape (m, n). True means that `fun` returns the pair
        (functions, derivatives). None or False means finite differences.
    method
        "auto", "sqp", "hald-madsen", "least-pth", "xi", "p-extrapolation", "broyden" or "razor".
    bounds
        n pairs (min, max), with None for an open end, or a `scipy.optimize.Bounds`.
    constraints
        One `scipy.optimize.LinearConstraint`, or several.
    callback
        Called after each trial step with the best point so far, as ``callback(xk)`` or, if its
        only parameter has that name, ``callback(intermediate_result)``. Raising StopIteration
        ends the run.
    options
        `maxfev`, `ftol`, `gtol`, `xtol`, `x_scale` and those of the method: see docs/solvers.md.

    Returns
    -------
    OptimizeResult
        `x` is the best point, `fvec` the functions there and `fun` their largest. `status` is
        "converged", "stalled", "max-evaluations" or "stopped", `success` is true for the first,
        and `message` explains. `nfev` counts every call of `fun`, `njev` the Jacobians and `nit`
        the trial steps. `method` names the method that ran. `lower_bounds` has the bound on the
        optimum from each stage of a least pth method.

    Raises
    ------
    ValueError
        If an argument is malformed, no point is feasible, or the start has no finite value.
    """
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise ValueError(f"jac must be a function, True or None, not {jac!r}")
    method = resolve(method)
    start = start_of(x0)
    region = region_of(len(start), bounds, constraints)
    run = _Run(fun, jac, callback, region, Options.of(options, len(start)), method)
    lower_bounds: tuple[float, ...] = ()
    try:
        solution = solve(run.evaluate, start, region, method, options, run.report)
        status, message, lower_bounds = solution.status, solution.message, solution.lower_bounds
    except _Ended as ended:
        status, message = ended.args
    result = run.result()
    result.update(success=status == "converged", status=status, message=message, method=method)
    result.update(lower_bounds=list(lower_bounds))
    return result


class _Ended(Exception):
    """Leaves the solver with a status and a message."""


class _Run:
    """A user's functions as a solver's objective and reporter."""

    def __init__(
        self,
        fun: Callable[[Floats], Any],
        jac: Callable[[Floats], ArrayLike] | bool | None,
        callback: Callable[..., object] | None,
        region: Region,
        options: Options,
        method: str,
    ) -> None:
        self._fun, self._jac, self._callback = fun, jac, callback
        self._differences = Differences(self._values, region, options.x_scale)
        self._derivatives, self._check = TRAITS[method].derivatives, options.check_jacobian
        self._maxfev = options.maxfev or np.inf
        self._nfev = self._njev = self._nit = 0
        self._latest = self._best = np.empty(0), np.empty(0)  # x, and the functions there
        self._paired: Any = None  # the derivatives that came with the latest values

    def evaluate(self, x: Floats) -> Evaluation:
        values = self._values(x)
        self._latest = x, values
        if self._nfev == 1:
            self._best = self._latest
        wanted = self._derivatives and np.isfinite(values).all()
        jacobian = self._jacobian(x, values) if wanted else None
        if self._check and self._jac and jacobian is not None:
            self._check = False
            self._differences.check(x, values, jacobian)
        return Evaluation(values, jacobian, np.arange(len(values)))

    def report(self, iteration: Iteration) -> None:
        if iteration.stage == "start":
            return
        self._nit += 1
        if iteration.value < self._best[1].max():
            self._best = self._latest
        if self._callback is None:
            return
        try:
            if _wants_result(self._callback):
                self._callback(intermediate_result=self.result())
            else:
                self._callback(self._best[0].copy())
        except StopIteration:
            raise _Ended("stopped", "The callback raised StopIteration.") from None

    def result(self) -> OptimizeResult:
        from scipy.optimize import OptimizeResult

        x, values = self._best
        return OptimizeResult(
            x=x.copy(),
            fun=float(values.max()),
            fvec=values.copy(),
            nfev=self._nfev,
            njev=self._njev,
            nit=self._nit,
        )

    def _values(self, x: Floats) -> Floats:
        if self._nfev >= self._maxfev:
            raise _Ended("max-evaluations", MESSAGES["max-evaluations"])
        self._nfev += 1
        returned = self._fun(x.copy())
        if self._jac is True:
            if not (isinstance(returned, tuple | list) and len(returned) == 2):
                raise ValueError("with jac=True, fun must return (functions, derivatives)")
            returned, self._paired = returned
        values = np.atleast_1d(_real(returned, "fun"))
        if values.ndim != 1 or not len(values):
            raise ValueError(f"fun must return a vector of functions, not shape {values.shape}")
        if self._nfev > 1 and len(values) != len(self._best[1]):
            raise ValueError(f"fun returned {len(self._best[1])} functions and then {len(values)}")
        return values

    def _jacobian(self, x: Floats, values: Floats) -> Floats:
        if callable(self._jac):
            returned = self._jac(x.copy())
        else:
            returned = self._paired if self._jac else self._differences.jacobian(x, values)
        self._njev += 1
        jacobian, shape = _real(returned, "jac"), (len(values), len(x))
        if jacobian.ndim < 2 and 1 in shape and jacobian.size == max(shape):
            return jacobian.reshape(shape)
        if jacobian.shape != shape:
            raise ValueError(f"the Jacobian must have shape {shape}, not {jacobian.shape}")
        return jacobian


def _real(returned: Any, source: str) -> Floats:
    """A copy, since a user's function may fill the same array at every call."""
    if np.iscomplexobj(returned):
        raise ValueError(f"{source} must return real numbers, not complex ones")
    return np.array(returned, dtype=float)


def _wants_result(callback: Callable[..., object]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-in functions have no signature
        return False
