"""The solvers of one centering, which share their options and one budget of evaluations."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from design.arrays import Floats
from design.solvers.feasibility import feasible_point
from design.solvers.interface import Objective
from design.solvers.methods import TRAITS, Solver
from tolerance.centering.barrier import Barrier
from tolerance.centering.log_scaling import LogarithmicSolver, has_moved_far
from tolerance.centering.objective import WorstCaseObjective
from tolerance.centering.settings import Settings
from tolerance.centering.step import Step
from tolerance.problem.effort import effort_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.search import Depth

# Large designs creep along flat valleys for thousands of steps. So a second-order method stops
# once its latest steps add under this share to its gain.
LEAST_GAIN = 0.01
# The penalty beside a goal rises by this factor at a time, which finds a weight that is large
# enough in few rounds. A limit that is still missed at the largest stiffness cannot be met.
_STIFFENING = 10.0
_LARGEST_STIFFNESS = 1e3


class Descent:
    """Builds the minimax solver for each round of one centering run.

    The rounds share their options and a budget of evaluations. Progress is measured from the design
    `start`.
    """

    def __init__(
        self,
        problem: ToleranceProblem,
        worst_case: WorstCaseObjective,
        start: Step,
        settings: Settings,
    ) -> None:
        self._problem = problem
        self._worst_case = worst_case
        self._region = problem.region()
        self._method = settings.method
        self._traits = TRAITS[settings.method]
        self._budget = settings.max_evaluations or self._traits.budget(len(problem.parameters))
        # Speculative restarts mostly fail. They use SQP on the plain errors, so they suit no other
        # method, and no problem that has both a goal and limits.
        is_plain_sqp = self._method == "sqp" and start.goals is None
        self.allows_trial_restarts = is_plain_sqp and effort_for(problem).detours

        self._options: dict[str, Any] = {"initial_step": effort_for(problem).first_step}
        self._options |= noise_tolerances(problem)
        if self._traits.second_order:
            self._options["least_gain"] = LEAST_GAIN
        self._options |= settings.options | {"seed": settings.seed}
        self.has_default_least_gain = "least_gain" not in settings.options

        self._stiffness = 1.0
        self.barrier = Barrier.around(problem, start)
        self._origin = self.barrier.penalty.cases_of(start).worst
        self._thorough = False
        # A filter of lumped parts has valleys of constant products, which logarithms make straight.
        lumped = all(p.lumped or p.fixed for p in problem.parameters) and not problem.constraints
        self._always_logarithmic = lumped and self._method == "sqp"
        self._logarithmic = self._always_logarithmic

    @property
    def evaluations_left(self) -> int:
        """How many more evaluations the budget allows."""
        return self._budget - self._worst_case.evaluations

    @property
    def budget_is_spent(self) -> bool:
        """Whether the limit on evaluations has been reached."""
        return self.evaluations_left <= 0

    @property
    def depth(self) -> Depth:
        """The kind of worst-case search that the chosen solver needs at each evaluation."""
        if not self._traits.changing_functions:
            return "follow" if self._traits.derivatives else "ripple"
        if self._thorough:
            return "thorough"
        return "quick" if self._traits.derivatives else "values"

    def solver(self, functions: Objective, nominal: Floats) -> Solver:
        """Return a solver that starts from `nominal`, with what is left of the budget."""
        # A feasible start has been searched already, so the solver's first evaluation is free.
        free_evaluations = 1 if self._region.contains(nominal) else 0
        options = self._options_for(self.evaluations_left + free_evaluations)
        if self._logarithmic:
            start = feasible_point(nominal, self._region)
            return LogarithmicSolver(self._problem, functions, start, options, self._origin)
        return Solver(functions, nominal, self._region, self._method, options, self._origin)

    def stage_solver(
        self, functions: Objective, nominal: Floats, released: Collection[str], evaluations: int
    ) -> Solver:
        """Return a solver that moves only the parameters named in `released`.

        It stops after at most `evaluations`.
        """
        start = feasible_point(nominal, self._region)
        free = np.array([name in released for name in self._problem.names])
        region = replace(
            self._region,
            lower=np.where(free, self._region.lower, start),
            upper=np.where(free, self._region.upper, start),
        )
        options = self._options_for(min(evaluations, self.evaluations_left))
        return Solver(functions, start, region, self._method, options)

    def stiffen_penalty(self, step: Step) -> bool:
        """Raise the penalty weight if `step` violates a limit to improve a goal.

        Return whether the weight was raised.
        """
        if step.goals is None or step.passes:
            return False
        if self.budget_is_spent or self._stiffness >= _LARGEST_STIFFNESS:
            return False
        self._stiffness *= _STIFFENING
        self.barrier = Barrier.around(self._problem, step, self._stiffness)
        self._origin = self.barrier.penalty.cases_of(step).worst
        return True

    def suits_logarithms(self, nominal: Floats) -> bool:
        """Say whether a slow solver should be restarted in the logarithms of the part values."""
        if not self.allows_trial_restarts or self._always_logarithmic or self.budget_is_spent:
            return False
        return has_moved_far(self._problem, nominal)

    def use_logarithms(self) -> None:
        """Make the later solvers step in the logarithms of the values."""
        self._logarithmic = True

    def search_thoroughly(self) -> None:
        """Make later solvers use the thorough worst-case search at every step, if they can."""
        self._thorough = True

    def _options_for(self, evaluations: int) -> dict[str, Any]:
        return self._options | {"maxfev": max(1, evaluations)}


def noise_tolerances(problem: ToleranceProblem) -> dict[str, float]:
    """Return the solver's tolerances for a noisy model, or none for an exact one.

    Values are uncertain by the noise, and slopes from differences by its square root. A solver that
    asked for less than ten times those would chase the noise.
    """
    noise = problem.noise
    if not noise:
        return {}
    return {"ftol": 10 * noise, "gtol": 10 * noise**0.5, "xtol": noise / 10}
