"""Setting up the runs of the outer solver, which share one budget of evaluations."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from design.arrays import Floats
from design.solvers.feasibility import feasible_point
from design.solvers.methods import TRAITS, Solver
from tolerance.centering.barrier import Barrier
from tolerance.centering.log_scaling import LogarithmicSolver, has_drifted
from tolerance.centering.objective import WorstCase
from tolerance.centering.settings import Settings
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.search import Depth

# Large designs creep along flat valleys for thousands of steps. So a second-order method stops
# once its latest steps add under this share to its gain.
LEAST_GAIN = 0.01
_STIFFER, _STIFFEST = 10.0, 1e3  # a limit that is still missed at that weight cannot be met
_QUICK_FAILURES = 2  # after failing verification so often, the quick search does not suit


class Descent:
    """Makes the solvers of one centering. Their gains are measured from `start`."""

    def __init__(
        self, problem: ToleranceProblem, worst_case: WorstCase, start: Step, settings: Settings
    ) -> None:
        self._problem, self.worst_case = problem, worst_case
        self.barrier, self._stiffness = Barrier.around(problem, start), 1.0
        self._origin = self.barrier.penalty.cases_of(start).worst
        self._region, self._method = problem.region(), settings.method
        self._traits = traits = TRAITS[settings.method]
        self.budget = settings.max_evaluations or traits.budget(len(problem.parameters))
        self._options: dict[str, Any] = {"least_gain": LEAST_GAIN} if traits.second_order else {}
        self._options |= within_noise(problem) | settings.options | {"seed": settings.seed}
        self.stops_by_default = "least_gain" not in settings.options  # not where the user said
        # Detours cost evaluations, so they are taken only where those are cheap.
        cheap = not (problem.model.capabilities.costly or problem.tuned)
        self.takes_detours = cheap and self._method == "sqp" and start.goals is None
        # A filter of lumped parts has valleys of constant products, which logarithms make straight.
        lumped = all(p.lumped or p.fixed for p in problem.parameters) and not problem.constraints
        self._by_factors = lumped and self._method == "sqp"

    @property
    def spent(self) -> bool:
        """Whether the budget is used up."""
        return self.worst_case.evaluations >= self.budget

    def through_stages(self, step: Step) -> Floats:
        """Run the problem's stages, in each of which only some values move."""
        problem, region, worst_case = self._problem, self._region, self.worst_case
        objective = worst_case.objective(problem, self.barrier, self._depth(0))
        for released, evaluations in problem.stages:
            x = feasible_point(step.nominal, region)
            free = np.array([name in released for name in problem.names])
            lower, upper = np.where(free, region.lower, x), np.where(free, region.upper, x)
            part = replace(region, lower=lower, upper=upper)
            options = self._limited(min(evaluations, self.budget - worst_case.evaluations))
            found = worst_case.solve(Solver(objective, x, part, self._method, options))
            step = worst_case.verify(problem, found.x)
        return step.nominal

    def solver(self, x: Floats, failed_verifications: int, logarithmic: bool) -> Solver:
        """Return a solver that starts from `x`, with what is left of the budget."""
        objective = self.worst_case.objective(
            self._problem, self.barrier, self._depth(failed_verifications)
        )
        reused = self._region.contains(x)  # then the solver's first evaluation is known
        options = self._limited(self.budget - self.worst_case.evaluations + reused)
        if logarithmic or self._by_factors:
            return LogarithmicSolver(
                self._problem, objective, feasible_point(x, self._region), options, self._origin
            )
        return Solver(objective, x, self._region, self._method, options, self._origin)

    def stiffen(self, step: Step) -> bool:
        """Raise the penalty if `step` misses a limit for a goal's sake, and say whether it rose."""
        if step.goals is None or step.passes or self.spent or self._stiffness >= _STIFFEST:
            return False
        self._stiffness *= _STIFFER
        self.barrier = Barrier.around(self._problem, step, self._stiffness)
        self._origin = self.barrier.penalty.cases_of(step).worst
        return True

    def suits_logarithms(self, x: Floats) -> bool:
        """Say whether a run in logarithms is worth trying after slow progress to `x`."""
        return (
            self.takes_detours
            and not (self.spent or self._by_factors)
            and has_drifted(self._problem, x)
        )

    def _limited(self, evaluations: int) -> dict[str, Any]:
        return self._options | {"maxfev": max(1, evaluations)}

    def _depth(self, failed_verifications: int) -> Depth:
        if not self._traits.changing_functions:
            return "follow" if self._traits.derivatives else "ripple"
        if failed_verifications >= _QUICK_FAILURES:
            return "thorough"
        return "quick" if self._traits.derivatives else "values"


def within_noise(problem: ToleranceProblem) -> dict[str, float]:
    """Return solver tolerances that the model's noise, and differences of it, allow."""
    if not (noise := problem.noise):
        return {}
    return {"ftol": 10 * noise, "gtol": 10 * noise**0.5, "xtol": noise / 10}
