"""Tolerance assignment as a minimax problem, by an exact penalty.

The variables are the nominal values and then the logarithms of the tolerances to be assigned. The
functions are log(cost), and log(cost) + penalty * error for each case. With a penalty that is large
enough, the least of the largest has no error above zero.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from design.arrays import Floats
from design.solvers.interface import Evaluation, Region
from tolerance.centering.barrier import Barrier
from tolerance.centering.objective import WorstCase
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceBox
from tolerance.worstcase.cases import Cases

TIGHTEST, WIDEST = 1e-5, 0.5  # relative tolerances
_FIRST_PENALTY = 4.0  # about 1 would do, if the tolerances alone caused the error
_COST_KEY = -2


def assigned_parameters(problem: ToleranceProblem) -> list[int]:
    """Return the parameters whose tolerance is open to choice.

    A fixed value, like a load's, is not ours to tighten unless it is given a cost or grades.
    """
    open_ = [(i, p) for i, p in enumerate(problem.parameters) if p.cost != 0 and p.value]
    asked = [i for i, p in open_ if p.cost or p.grades]
    for usual in (
        [i for i, p in open_ if p.tolerance and not p.fixed],
        []
        if asked
        else [i for i, p in open_ if not p.fixed and not any(q.tolerance for _, q in open_)],
        [] if asked else [i for i, p in open_ if p.tolerance],
    ):
        if usual:
            return sorted({*asked, *usual})
    return asked


class Costs:
    """The penalised cost as a solver's objective. `y` has the values, then the logarithms."""

    def __init__(self, problem: ToleranceProblem, worst_case: WorstCase) -> None:
        self._problem, self._worst_case, self._size = problem, worst_case, len(problem.parameters)
        self.assigned = assigned_parameters(problem)
        self._weights = np.array([problem.parameters[i].cost or 1.0 for i in self.assigned])
        self.penalties = np.ones(len(problem.all_limits))
        self.clearance = np.zeros(len(problem.all_limits))  # by which each error is held below zero
        self.exact: dict[float, float] = {}  # grades by their logarithm, to come back unrounded

    def tolerances(self, y: Floats) -> Floats:
        return np.array([self.exact.get(u) or np.exp(u) for u in y[self._size :].tolist()])

    def cost(self, y: Floats) -> float:
        return float(self._weights @ (1 / self.tolerances(y)))

    def problem_at(self, y: Floats) -> ToleranceProblem:
        parameters = list(self._problem.parameters)
        for i, share in zip(self.assigned, self.tolerances(y).tolist(), strict=True):
            parameters[i] = replace(parameters[i], tolerance=share, relative=True, bias=0.0)
        return replace(self._problem, parameters=tuple(parameters))

    def region(self) -> Region:
        count = len(self.assigned)
        own = self.problem_at(np.zeros(self._size + count)).region()
        return replace(
            own,
            lower=np.append(own.lower, np.full(count, np.log(TIGHTEST))),
            upper=np.append(own.upper, np.full(count, np.log(WIDEST))),
            rows=np.pad(own.rows, ((0, 0), (0, count))),
        )

    def calibrate(self, y: Floats, step: Step, precision: float, least: float = 0.0) -> None:
        """Scale each limit's errors by how much the tolerances move its worst one.

        Tolerances count as `least` at the least: a penalty that is too stiff makes a solver crawl.
        """
        cases = step.all_cases
        slopes = self._by_logarithm(self.problem_at(y), y, cases)
        pull = np.abs(slopes) @ np.maximum(1, least / self.tolerances(y))
        for index, limit in enumerate(self._problem.all_limits):
            rows = np.flatnonzero(cases.limit == index)
            row = rows[cases.error[rows].argmax()]
            size = limit.size + abs(cases.error[row])
            self.penalties[index] = _FIRST_PENALTY / (max(pull[row], 1e-3 * size) or 1.0)
            self.clearance[index] = precision * (limit.size or size)
        self.clearance[len(self._problem.limits) :] = Barrier.around(self._problem, step).clearance

    def __call__(self, y: Floats) -> Evaluation:
        problem = self.problem_at(y)
        cases = self._worst_case.step_at(problem, y[: self._size]).all_cases
        cases = cases[~np.isin(cases.limit, np.flatnonzero(problem.goals))]  # the cost is the goal
        shares = self._weights / self.tolerances(y)
        base = np.append(np.zeros(self._size), -shares / shares.sum())
        penalty = self.penalties[cases.limit]
        slopes = np.hstack([cases.gradient, self._by_logarithm(problem, y, cases)])
        return Evaluation(
            np.log(shares.sum())
            + np.append(0, penalty * (cases.error + self.clearance[cases.limit])),
            base + np.vstack([np.zeros(len(y)), penalty[:, None] * slopes]),
            np.append(_COST_KEY, cases.key),
        )

    def _by_logarithm(self, problem: ToleranceProblem, y: Floats, cases: Cases) -> Floats:
        box = ToleranceBox(problem.tolerances, y[: self._size])
        return box.by_log_tolerance(cases.offsets, cases.gradient, cases.settings)[:, self.assigned]
