"""Goals beside limits, as a minimax problem by an exact penalty.

The aim is the best goal among the designs that meet every limit. With g for the cases of the goals
and e for those of the limits, the solver is given the functions

    g   and   g + weight * (e + clearance)

for each pair of cases. Their largest is the worst goal, plus a penalty if a limit is missed. With
a weight that is large enough, the least of that misses none.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.cases import WorstCaseTable

# The weight must exceed the limits' multiplier, which is about the ratio of the goal's slope to the
# limit's. The first weight is this many times that ratio.
_FIRST_WEIGHT = 3.0
# The share of its size by which a limit is kept clear. It is ten times the solver's tolerance, so
# that the solver's result passes.
_CLEARANCE = 1e-6
_MOST_PAIRS = 4000  # the largest are kept; more would only slow the solver's subproblems
_PAIR = 1 << 31  # a pair's key holds the keys of its two cases, each below this


class LimitViolationPenalty(NamedTuple):
    """The exact penalty that keeps the limits met while a goal is optimised.

    It has no effect unless the problem has both goals and limits.
    """

    weight: float = 0.0
    clearances: tuple[float, ...] = ()  # for each limit

    @staticmethod
    def for_starting_design(
        problem: ToleranceProblem, start_step: Step, weight_factor: float
    ) -> LimitViolationPenalty:
        """Build the penalty. Its weight is `weight_factor` times one from the start's gradients."""
        if start_step.goals is None:
            return LimitViolationPenalty()
        goal_slope = _total_log_sensitivity(start_step, start_step.cases[start_step.goals])
        limit_slope = _total_log_sensitivity(start_step, start_step.cases[~start_step.goals])
        # A solver's tolerance on a noisy model is ten times the noise.
        share = max(_CLEARANCE, 30 * problem.noise)
        clearances = tuple(
            share * (limit.largest_weighted_level or limit_slope) for limit in problem.limits
        )
        return LimitViolationPenalty(
            _FIRST_WEIGHT * weight_factor * goal_slope / limit_slope, clearances
        )

    def penalised_minimax_cases(self, step: Step) -> WorstCaseTable:
        """Return the minimax functions as cases: each goal's error, alone and with a penalty.

        Each goal's case is paired with the penalty of each limit's case. A pair takes the offsets
        and the frequency of its goal's case.
        """
        if step.goals is None:
            return step.cases
        goals = step.cases[step.goals]
        limits = step.cases[~step.goals]
        added = self.weight * (limits.error + np.array(self.clearances)[limits.limit])
        sums = (goals.error[:, None] + added).ravel()
        kept = np.sort(np.argsort(-sums, kind="stable")[:_MOST_PAIRS])
        goal, limit = np.divmod(kept, len(limits))
        pairs = replace(
            goals[goal],
            key=(goals.key[goal] + 1) * _PAIR + limits.key[limit],
            error=sums[kept],
            gradient=goals.gradient[goal] + self.weight * limits.gradient[limit],
        )
        return WorstCaseTable.concatenate([goals, pairs])


def minimax_ids_to_worst_case_ids(function_ids: tuple[int, ...]) -> tuple[int, ...]:
    """Convert the ids of the solver's minimax functions to the ids of their worst cases.

    A penalised function is made of two worst cases: one of a goal and one of a limit.
    """
    cases = [key for key in function_ids if key < _PAIR]
    for key in function_ids:
        if key >= _PAIR:
            goal, limit = divmod(key, _PAIR)
            cases += [goal - 1, limit]
    return tuple(cases)


def _total_log_sensitivity(step: Step, cases: WorstCaseTable) -> float:
    """Return the sum of the worst case's absolute slopes by the logarithms of the values."""
    slopes = np.nan_to_num(cases.gradient[cases.error.argmax()] * step.nominal)
    return float(np.abs(slopes).sum()) or abs(cases.worst_error) or 1.0
