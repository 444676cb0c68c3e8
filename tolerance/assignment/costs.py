"""Tolerance assignment as a minimax problem, by an exact penalty.

The variables are the nominal values and then the logarithms of the tolerances to be assigned. The
functions are log(cost), and log(cost) + penalty * error for each case. If the penalty is large
enough, no error is above zero at the minimax solution.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from design.arrays import Floats
from design.solvers.interface import FeasibleRegion, FunctionValuesAndJacobian
from tolerance.centering.barrier import StabilityBarrier
from tolerance.centering.objective import WorstCaseObjective
from tolerance.centering.step import Step
from tolerance.discrete.branch_and_bound import Choices
from tolerance.discrete.stock import stock_values_by_parameter
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceBox
from tolerance.worstcase.cases import WorstCaseTable

# The range of relative tolerances. No part is sold tighter, and a wider one hardly has a value.
TIGHTEST = 1e-5
WIDEST = 0.5
FIRST_TOLERANCE = 0.02  # of a part that has none: it is in the middle of the usual grades
# A penalty of about 1 would do if the tolerances alone caused the error. The rest is a reserve.
_FIRST_PENALTY = 4.0
# The tolerances count as moving an error by at least this share of its response. Else a limit that
# they hardly touch would get a penalty without bound.
_LEAST_EFFECT = 1e-3
_COST_KEY = -2  # of the function that is the cost alone; no case has this key


def assignable_parameter_indices(problem: ToleranceProblem) -> list[int]:
    """Return the indices of the parameters whose tolerances `assign` may choose.

    They are the parameters with a cost or with grades, and the free parameters that have a
    tolerance. A fixed parameter, such as a load, is otherwise included only if there is no other.
    """
    eligible = {i: p for i, p in enumerate(problem.parameters) if p.cost != 0 and p.value}
    priced = {i for i, p in eligible.items() if p.cost or p.grades}
    toleranced = {i for i, p in eligible.items() if p.tolerance}
    free = {i for i, p in eligible.items() if not p.fixed}
    chosen = priced | (toleranced & free)
    return sorted(chosen or toleranced or free)


class PenalisedCost:
    """The objective of tolerance assignment: log(cost), plus a penalty on violated limits.

    Its design vector holds the nominal values, and then the logarithms of the assigned tolerances.
    """

    def __init__(self, problem: ToleranceProblem, worst_case: WorstCaseObjective) -> None:
        self._problem = problem
        self._worst_case = worst_case
        self._size = len(problem.parameters)
        self.assigned = assignable_parameter_indices(problem)
        self._weights = np.array([problem.parameters[i].cost or 1.0 for i in self.assigned])
        self.penalties = np.ones(len(problem.all_limits))
        self.clearance = np.zeros(len(problem.all_limits))  # by which each error is held below zero
        self._grades: dict[float, float] = {}  # by their logarithm

    def starting_point(self) -> Floats:
        """Return the solver's starting variables: nominal values, then log tolerances."""
        shares = []
        for i in self.assigned:
            part = self._problem.parameters[i]
            share = part.tolerance if part.relative else part.tolerance / abs(part.value)
            shares.append(share or FIRST_TOLERANCE)
        return np.append(self._problem.start, np.log(np.clip(shares, TIGHTEST, WIDEST)))

    def allowed_discrete_values(self, usual_grades: Sequence[float]) -> Choices:
        """Map each discrete variable's index to its allowed values.

        They are stock part values, or the logarithms of tolerance grades. `usual_grades` serves for
        parts that list none.
        """
        choices = dict(stock_values_by_parameter(self._problem))
        for variable, i in enumerate(self.assigned, self._size):
            grades = self._problem.parameters[i].grades or usual_grades
            if grades:
                choices[variable] = self._remember_grades_and_take_logs(grades)
        return choices

    def _remember_grades_and_take_logs(self, grades: Sequence[float]) -> Floats:
        """Return the logarithms of the tolerance `grades`, and remember their exact values."""
        logarithms = np.log(grades)
        self._grades |= dict(zip(logarithms.tolist(), grades, strict=True))
        return logarithms

    def relative_tolerances(self, design_vector: Floats) -> Floats:
        """Return the relative tolerances that `design_vector` holds as logarithms."""
        return np.array(
            [self._grades.get(u) or np.exp(u) for u in design_vector[self._size :].tolist()]
        )

    def cost(self, design_vector: Floats) -> float:
        """Return the total cost: the sum of each part's cost factor divided by its tolerance."""
        return float(self._weights @ (1 / self.relative_tolerances(design_vector)))

    def log_cost_and_gradient(self, design_vector: Floats) -> tuple[float, Floats]:
        """Return the logarithm of the cost, and its gradient."""
        part_costs = self._weights / self.relative_tolerances(design_vector)
        gradient = np.append(np.zeros(self._size), -part_costs / part_costs.sum())
        return float(np.log(part_costs.sum())), gradient

    def problem_with_tolerances(self, design_vector: Floats) -> ToleranceProblem:
        """Return the problem with its tolerances taken from the solver's `design_vector`."""
        parameters = list(self._problem.parameters)
        for i, share in zip(
            self.assigned, self.relative_tolerances(design_vector).tolist(), strict=True
        ):
            parameters[i] = parameters[i].with_relative_tolerance(share)
        return replace(self._problem, parameters=tuple(parameters))

    def feasible_region(self) -> FeasibleRegion:
        """Return the bounds and the linear constraints on the solver's variables."""
        count = len(self.assigned)
        # A part that drifts by an amount must stay above zero with the widest tolerance too.
        values = self.problem_with_tolerances(np.full(self._size + count, np.log(WIDEST))).region()
        return replace(
            values,
            lower=np.append(values.lower, np.full(count, np.log(TIGHTEST))),
            upper=np.append(values.upper, np.full(count, np.log(WIDEST))),
            rows=np.pad(values.rows, ((0, 0), (0, count))),
        )

    def calibrate_penalty_weights(
        self, design_vector: Floats, step: Step, precision: float, min_tolerance: float = 0.0
    ) -> None:
        """Scale each limit's penalty weight by how much the tolerances move its worst error.

        A tolerance below `min_tolerance` counts as `min_tolerance`, since too large a weight slows
        the solver down. The safety margin kept on each limit becomes `precision` times the limit's
        magnitude.
        """
        cases = step.all_cases
        slopes = self._gradients_by_log_tolerance(
            self.problem_with_tolerances(design_vector), design_vector, cases
        )
        effects = np.abs(slopes) @ np.maximum(
            1, min_tolerance / self.relative_tolerances(design_vector)
        )
        for index, limit in enumerate(self._problem.all_limits):
            row = cases.worst_case_index_of_limit(index)
            size = limit.largest_weighted_level + abs(cases.error[row])
            effect = max(effects[row], _LEAST_EFFECT * size) or 1.0
            self.penalties[index] = _FIRST_PENALTY / effect
            self.clearance[index] = precision * (limit.largest_weighted_level or size)
        self.clearance[len(self._problem.limits) :] = StabilityBarrier.for_starting_design(
            self._problem, step
        ).clearance

    def __call__(self, y: Floats) -> FunctionValuesAndJacobian:
        problem = self.problem_with_tolerances(y)
        cases = self._worst_case.evaluate_for_solver(problem, y[: self._size]).all_cases
        cases = cases[~np.isin(cases.limit, np.flatnonzero(problem.goals))]  # the cost is the goal
        log_cost, cost_gradient = self.log_cost_and_gradient(y)
        penalty = self.penalties[cases.limit]
        excess = cases.error + self.clearance[cases.limit]
        slopes = np.hstack([cases.gradient, self._gradients_by_log_tolerance(problem, y, cases)])
        return FunctionValuesAndJacobian(
            log_cost + np.append(0, penalty * excess),
            cost_gradient + np.vstack([np.zeros(len(y)), penalty[:, None] * slopes]),
            np.append(_COST_KEY, cases.key),
        )

    def _gradients_by_log_tolerance(
        self, problem: ToleranceProblem, design_vector: Floats, cases: WorstCaseTable
    ) -> Floats:
        """Return the derivatives of the cases' errors by the logarithms of the tolerances."""
        box = ToleranceBox(problem.tolerances, design_vector[: self._size])
        return box.gradient_by_log_tolerance(cases.offsets, cases.gradient, cases.settings)[
            :, self.assigned
        ]
