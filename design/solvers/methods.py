"""The table of minimax methods, and the `Solver` that runs any of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats
from design.solvers.feasibility import nearest_feasible_point
from design.solvers.interface import FeasibleRegion, IterationReport, Objective, Solution, Steps
from design.solvers.options import Options
from design.solvers.trials import ScaledObjective, StopSolver


class MethodTraits(NamedTuple):
    """One entry in the table of minimax methods: its function, and what it supports."""

    function: str  # "module.name", imported when it is first used
    derivatives: bool = True  # whether it reads the Jacobian
    changing_functions: bool = False  # whether functions may come and go between evaluations
    constraints: bool = True  # whether it takes linear constraints
    second_order: bool = False  # whether it estimates the Lagrangian's curvature
    effort: int = 1  # its default limit on evaluations, against that of a second-order method

    def import_method_function(self) -> Callable[[ScaledObjective], Steps[bool]]:
        """Import the method, and return its generator function."""
        module, name = self.function.split(".")
        return getattr(import_module(f"design.solvers.{module}"), name)

    def default_max_evaluations(self, size: int) -> int:
        """Return the default limit on evaluations for `size` variables.

        It is over ten times what a second-order method usually takes on the published problems.
        """
        return self.effort * (300 + 30 * size)


TRAITS = {
    "sqp": MethodTraits("sqp.minimise", changing_functions=True, second_order=True),
    "hald-madsen": MethodTraits("hald_madsen.minimise", changing_functions=True, second_order=True),
    "least-pth": MethodTraits("least_pth.raise_p", effort=4),
    "xi": MethodTraits("least_pth.raise_margin", effort=4),
    "p-extrapolation": MethodTraits("least_pth.extrapolate", effort=4),
    "broyden": MethodTraits("broyden.minimise", derivatives=False, constraints=False, effort=20),
    "razor": MethodTraits(
        "razor.minimise", derivatives=False, changing_functions=True, constraints=False, effort=100
    ),
}
METHODS = ("auto", *TRAITS)

_MESSAGES = {
    "converged": "The conditions for a local optimum hold.",
    "max-evaluations": "The limit on evaluations was reached. Raise it, or start from this result.",
    "slow-progress": "The latest steps gained little. Start from this result to go on.",
    "stalled": "No step improves this point, yet it is not shown to be optimal. The functions may "
    "be noisy or not smooth here, or their derivatives wrong.",
}


def resolve_method_name(method: str, constrained: bool = False) -> str:
    """Return the name of the minimax method to use, replacing "auto" by the default.

    Raises ValueError for an unknown name, or for a method that takes no linear constraints when the
    problem is `constrained`.
    """
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    # Even on differences, sqp takes far fewer evaluations than the methods without derivatives.
    method = "sqp" if method == "auto" else method
    if constrained and not TRAITS[method].constraints:
        raise ValueError(f"method {method!r} takes bounds but no linear constraints; use 'auto'")
    return method


class Solver:
    """One run of a minimax method, which minimises the largest function over `region`.

    Iterating over the solver takes the steps, and yields a report after each evaluation.
    Afterwards, `solution` holds the result.

    If the run continues an earlier one, `origin` is the objective's value at the earlier run's
    start, from which progress is measured. Set `doubts_scale` if the starting values may be far
    from the variables' true magnitudes. An optimum is then tested by ever longer steps downhill,
    and the run goes on if one finds a lower point.
    """

    solution: Solution

    def __init__(
        self,
        objective: Objective,
        x0: Floats,
        region: FeasibleRegion,
        method: str = "auto",
        options: Mapping[str, Any] | None = None,
        origin: float = -math.inf,
        doubts_scale: bool = False,
    ) -> None:
        self._objective = objective
        self._x0 = x0
        self._region = region
        self._origin = origin
        self._doubts_scale = doubts_scale
        self._method = TRAITS[resolve_method_name(method, len(region.rows) > 0)]
        given = Options.from_mapping(options, len(x0))
        self._options = replace(
            given, maxfev=given.maxfev or self._method.default_max_evaluations(len(x0))
        )

    def __iter__(self) -> Iterator[IterationReport]:
        start = nearest_feasible_point(self._x0, self._region)
        trials = ScaledObjective(self._objective, start, self._region, self._options, self._origin)
        yield trials.iteration_report(trials.start, True, "start")
        try:
            yield from trials.calibrate_scales()
            optimal = not trials.size or (yield from self._minimise(trials))
            status = "converged" if optimal or trials.has_objective_reached_zero else "stalled"
        except StopSolver as stop:
            status = str(stop)
        self.solution = Solution(
            x=trials.best.x,
            evaluation=trials.best.evaluation,
            status=status,
            message=_MESSAGES[status],
            evaluations=trials.count,
            lower_bounds=tuple(trials.lower_bounds),
            multipliers=_multipliers_at_best_point(trials) if self._method.derivatives else None,
        )

    def _minimise(self, objective: ScaledObjective) -> Steps[bool]:
        """Run the method, and return whether it ended at an optimum."""
        while True:
            optimal = yield from self._method.import_method_function()(objective)
            if not (optimal and self._doubts_scale):
                return optimal
            from design.solvers.probe import search_below_claimed_optimum

            lower_point = yield from search_below_claimed_optimum(objective)
            if lower_point is None:
                return True
            objective.rescale_and_restart_from(lower_point)

    def solve(self) -> Solution:
        """Take all the steps, and return the solution."""
        for _ in self:
            pass
        return self.solution


def _multipliers_at_best_point(objective: ScaledObjective) -> Floats:
    """Return the Lagrange multiplier of each function at the best point found.

    They come from a quadratic subproblem at that point. At an optimum the subproblem's step is
    zero, so its multipliers are those of the minimax problem, whichever method found the optimum.
    """
    from design.solvers.subproblems import sqp_step_from_best_point

    best = objective.best
    weights = np.zeros(len(best.f))
    step = sqp_step_from_best_point(objective) if objective.size else None
    if step:
        weights[best.jacobian_rows_of_function_ids(step.multipliers.keys)] = (
            step.multipliers.functions
        )
    else:
        weights[best.f.argmax()] = 1.0
    return weights
