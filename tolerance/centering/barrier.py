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

from tolerance.centering.goals import Penalty
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.cases import Cases

# The damping that every outcome keeps, which is a Q of 500. A design that starts with less than
# twice that keeps half of what it has.
_CLEARANCE = 1e-3


class Barrier(NamedTuple):
    """Extra minimax functions that keep the solver away from unstable designs.

    The fields are the constants of those functions. A `scale` of 0 adds none.
    """

    penalty: Penalty  # makes the functions that these are added to
    level: float = 0.0  # F0
    scale: float = 0.0
    clearance: float = _CLEARANCE

    @staticmethod
    def around(problem: ToleranceProblem, start: Step, stiffness: float = 1.0) -> Barrier:
        """Build the stability barrier, scaled for the design `start`.

        It adds no functions if `start` is already unstable, or has no poles to watch.
        """
        penalty = Penalty.around(problem, start, stiffness)
        if start.poles is None or not start.stable:
            return Barrier(penalty)
        level = penalty.cases_of(start).worst
        # The scale must exceed what the worst error is likely to fall by.
        slope = np.abs(np.nan_to_num(start.cases.gradient[start.active]) * start.nominal).max()
        scale = abs(level) + max(limit.size for limit in problem.limits) + slope
        return Barrier(penalty, level, scale, min(_CLEARANCE, -start.poles.worst / 2))

    def cases_of(self, step: Step) -> Cases:
        """Return the minimax functions as cases: the step's errors, then the stability barriers."""
        cases = self.penalty.cases_of(step)
        if step.poles is None or not self.scale:
            return cases
        poles = step.poles
        slope = self.scale / self.clearance
        error = self.level + self.scale + slope * poles.error
        return Cases.join([cases, replace(poles, error=error, gradient=slope * poles.gradient)])
