"""Stability as a constraint of a minimax problem.

A pole and its mirror image give the same magnitude response, so nothing in the errors keeps a
solver on the stable side. Each of the least stable cases therefore adds the function

    F0 + scale * (1 + g / clearance)

where g is the case's instability, and F0 is the worst error at the solver's start. This is above F0
for every design whose damping is less than the clearance, so the solver never accepts one. At
several times that damping it lies far below the errors, and has no effect.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tolerance.centering.goals import LimitViolationPenalty
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.cases import WorstCaseTable

# The damping that every outcome keeps, which is a Q of 500. A design that starts with less than
# twice that keeps half of what it has.
_CLEARANCE = 1e-3


class StabilityBarrier(NamedTuple):
    """Extra minimax functions that keep the solver away from unstable designs.

    The fields are the constants of those functions. A `scale` of 0 adds none.
    """

    penalty: LimitViolationPenalty  # makes the functions that these are added to
    level: float = 0.0  # F0
    scale: float = 0.0
    clearance: float = _CLEARANCE

    @staticmethod
    def for_starting_design(
        problem: ToleranceProblem, start_step: Step, weight_factor: float = 1.0
    ) -> StabilityBarrier:
        """Build the stability barrier, scaled for the design `start_step`.

        It adds no functions if `start_step` is already unstable, or has no poles to watch.
        """
        penalty = LimitViolationPenalty.for_starting_design(problem, start_step, weight_factor)
        if start_step.poles is None or not start_step.stable:
            return StabilityBarrier(penalty)
        level = penalty.penalised_minimax_cases(start_step).worst_error
        # The scale must exceed what the worst error is likely to fall by.
        slope = np.abs(
            np.nan_to_num(start_step.cases.gradient[start_step.active]) * start_step.nominal
        ).max()
        scale = abs(level) + max(limit.largest_weighted_level for limit in problem.limits) + slope
        return StabilityBarrier(
            penalty, level, scale, min(_CLEARANCE, -start_step.poles.worst_error / 2)
        )

    def minimax_cases_with_barrier(self, step: Step) -> WorstCaseTable:
        """Return the minimax functions as cases: the step's errors, then the stability barriers."""
        cases = self.penalty.penalised_minimax_cases(step)
        if step.poles is None or not self.scale:
            return cases
        poles = step.poles
        slope = self.scale / self.clearance
        error = self.level + self.scale + slope * poles.error
        return WorstCaseTable.concatenate(
            [cases, replace(poles, error=error, gradient=slope * poles.gradient)]
        )
