"""The solvers of one centering, which share their options and one budget of evaluations."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from design.arrays import Floats
from design.solvers.feasibility import nearest_feasible_point
from design.solvers.interface import Objective
from design.solvers.methods import TRAITS, Solver
from tolerance.centering.barrier import StabilityBarrier
from tolerance.centering.log_scaling import LogarithmicSolver, has_value_moved_far_from_start
from tolerance.centering.objective import WorstCaseObjective
from tolerance.centering.settings import RunSettings
from tolerance.centering.step import Step
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.search import Depth

# Large designs creep along flat valleys for thousands of steps. So a second-order method stops
# once its latest steps add under this share to its gain.
LEAST_GAIN = 0.01
# The penalty beside a goal rises by this factor at a time, which finds a weight that is large
# enough in few rounds. A limit that is still missed at the largest stiffness cannot be met.
_STIFFENING = 10.0
_LARGEST_STIFFNESS = 1e3


class CenteringSolverFactory:
    """Builds the minimax solver for each round of one centering run.

    The rounds share their options and a budget of evaluations. Progress is measured from the design
    `start`.
    """

    def __init__(
        self,
        problem: ToleranceProblem,
        worst_case: WorstCaseObjective,
        start: Step,
        settings: RunSettings,
    ) -> None:
        self._problem = problem
        self._worst_case = worst_case
        self._region = problem.region()
        self._method = settings.method
        self._traits = TRAITS[settings.method]
        self._budget = settings.max_evaluations or self._traits.default_max_evaluations(
            len(problem.parameters)
        )
        # Speculative restarts mostly fail. They use SQP on the plain errors, so they suit no other
        # method, and no problem that has both a goal and limits.
        is_plain_sqp = self._method == "sqp" and start.goals is None
        self.allows_trial_restarts = is_plain_sqp and search_method_and_budgets_for(problem).detours

        self._options: dict[str, Any] = {
            "initial_step": search_method_and_budgets_for(problem).first_step
        }
        self._options |= solver_tolerances_for_noise(problem)
        if self._traits.second_order:
            self._options["least_gain"] = LEAST_GAIN
        self._options |= settings.options | {"seed": settings.seed}
        self.has_default_least_gain = "least_gain" not in settings.options

        self._stiffness = 1.0
        self.barrier = StabilityBarrier.for_starting_design(problem, start)
        self._origin = self.barrier.penalty.penalised_minimax_cases(start).worst_error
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
    def needed_search_depth(self) -> Depth:
        """The kind of worst-case search that the chosen solver needs at each evaluation."""
        if not self._traits.changing_functions:
            return "follow" if self._traits.derivatives else "ripple"
        if self._thorough:
            return "thorough"
        return "quick" if self._traits.derivatives else "values"

    def build_solver(self, minimax_objective: Objective, nominal: Floats) -> Solver:
        """Return a solver that starts from `nominal`, with what is left of the budget."""
        # A feasible start has been searched already, so the solver's first evaluation is free.
        free_evaluations = 1 if self._region.contains(nominal) else 0
        options = self._solver_options_with_budget(self.evaluations_left + free_evaluations)
        if self._logarithmic:
            start = nearest_feasible_point(nominal, self._region)
            return LogarithmicSolver(self._problem, minimax_objective, start, options, self._origin)
        return Solver(minimax_objective, nominal, self._region, self._method, options, self._origin)

    def build_solver_for_stage(
        self,
        minimax_objective: Objective,
        nominal: Floats,
        free_parameter_names: Collection[str],
        max_evaluations: int,
    ) -> Solver:
        """Return a solver that moves only the parameters named in `free_parameter_names`.

        It stops after at most `max_evaluations`.
        """
        start = nearest_feasible_point(nominal, self._region)
        free = np.array([name in free_parameter_names for name in self._problem.names])
        region = replace(
            self._region,
            lower=np.where(free, self._region.lower, start),
            upper=np.where(free, self._region.upper, start),
        )
        options = self._solver_options_with_budget(min(max_evaluations, self.evaluations_left))
        return Solver(minimax_objective, start, region, self._method, options)

    def increase_penalty_if_limit_missed(self, step: Step) -> bool:
        """Raise the penalty weight if `step` violates a limit to improve a goal.

        Return whether the weight was raised.
        """
        if step.goals is None or step.passes:
            return False
        if self.budget_is_spent or self._stiffness >= _LARGEST_STIFFNESS:
            return False
        self._stiffness *= _STIFFENING
        self.barrier = StabilityBarrier.for_starting_design(self._problem, step, self._stiffness)
        self._origin = self.barrier.penalty.penalised_minimax_cases(step).worst_error
        return True

    def should_switch_to_log_variables(self, nominal: Floats) -> bool:
        """Say whether a slow solver should be restarted in the logarithms of the part values."""
        if not self.allows_trial_restarts or self._always_logarithmic or self.budget_is_spent:
            return False
        return has_value_moved_far_from_start(self._problem, nominal)

    def switch_to_log_variables(self) -> None:
        """Make the later solvers step in the logarithms of the values."""
        self._logarithmic = True

    def switch_to_thorough_searches(self) -> None:
        """Make later solvers use the thorough worst-case search at every step, if they can."""
        self._thorough = True

    def _solver_options_with_budget(self, evaluations: int) -> dict[str, Any]:
        return self._options | {"maxfev": max(1, evaluations)}


def solver_tolerances_for_noise(problem: ToleranceProblem) -> dict[str, float]:
    """Return the solver's tolerances for a noisy model, or none for an exact one.

    Values are uncertain by the noise, and slopes from differences by its square root. A solver that
    asked for less than ten times those would chase the noise.
    """
    noise = problem.noise
    if not noise:
        return {}
    return {"ftol": 10 * noise, "gtol": 10 * noise**0.5, "xtol": noise / 10}
