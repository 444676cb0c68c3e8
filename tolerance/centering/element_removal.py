"""A second start, without a part that may be worth less than its scatter costs.

More sections make a better nominal design, but each brings its own tolerances. A design can then be
a local optimum although the same circuit with one value at zero does better. The sign of a part too
many is a flat valley, so a solver that begins to creep is interrupted for a short trial without it.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from design.arrays import Floats
from design.solvers.interface import NotFiniteError
from design.solvers.methods import Solver
from tolerance.centering.descent import Descent
from tolerance.centering.objective import SearchState, WorstCase
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.box import never_nan

# Leaving a part out is tried if it does less harm than this share of what all the scatter does.
_HARM = 0.25
# As shares of the run's gain: less in this many evaluations is creeping, and a trial must add more.
_WINDOW, _CREEP, _WORTH = 3, 2e-3, 0.01
_TRIAL, _FIRST_PAUSE = 5, 20  # evaluations of a trial, and before the next one if it fails


class ElementRemoval:
    """Decides when to try the circuit without a part, and tries it."""

    def __init__(
        self, problem: ToleranceProblem, worst_case: WorstCase, origin: float, descent: Descent
    ) -> None:
        self._problem, self._worst_case = problem, worst_case
        self._origin, self._budget = origin, descent.budget
        self._barrier = descent.barrier
        self._due, self._pause = 0, _FIRST_PAUSE

    def is_due(self, history: list[float]) -> bool:
        """Say whether a solver with these best errors creeps, and a trial can be afforded."""
        gain = self._origin - history[-1]
        creeping = len(history) > _WINDOW and history[-1 - _WINDOW] - history[-1] < _CREEP * gain
        return creeping and self._due <= self._worst_case.evaluations < self._budget - 2 * _TRIAL

    def trial(self, best: Step) -> Step | None:
        """Take a few steps without the least needed part, and return their best if it wins.

        Otherwise the search's state is put back, so that the interrupted solver can go on.
        """
        problem, worst_case, before = self._problem, self._worst_case, self._worst_case.state
        if (x := _start_without_a_part(problem, best)) is not None:
            worst_case.state = SearchState(before.memory._replace(recent_keys=()))
            objective = worst_case.objective(problem, self._barrier)
            with suppress(NotFiniteError):
                worst_case.solve(Solver(objective, x, problem.region(), "sqp", {"maxfev": _TRIAL}))
            memory, found, *_ = worst_case.state
            gain = self._origin - best.worst_error
            if found and found.merit < best.worst_error - _WORTH * gain:
                worst_case.state = SearchState(memory, found, reusable=found)
                return found
            keys_taken = before.memory._replace(next_key=memory.next_key)
            worst_case.state = before._replace(memory=keys_taken)
        self._due, self._pause = worst_case.evaluations + self._pause, 2 * self._pause
        return None


def _start_without_a_part(problem: ToleranceProblem, step: Step) -> Floats | None:
    """Return the step's values with the least needed one at zero. A part with a `min` stays."""
    x, region = step.nominal, problem.region()
    rows = [i for i, p in enumerate(problem.parameters) if p.may_vanish and not p.vanished(x[i])]
    starts = np.tile(x, (len(rows), 1))
    starts[range(len(rows)), rows] = region.lower[rows]
    starts = starts[region.meets_rows(starts)]
    if not len(starts) or not problem.tolerances.sizes.any():
        return None
    # The known cases bound each start's worst case from below.
    cases, bounds, nominal = step.cases, np.full(len(starts), -np.inf), -np.inf
    for index, limit in enumerate(problem.limits):
        own = cases[cases.limit == index]
        points = problem.tolerances.outcomes(starts[:, None], own.offsets).reshape(-1, len(x))
        errors = limit.errors(problem.model, points, np.tile(own.frequency, len(starts))[:, None])
        bounds = np.maximum(bounds, never_nan(errors.value).reshape(len(starts), -1).max(axis=1))
        nominal = max(nominal, limit.errors(problem.model, x[None], own.frequency).value.max())
    harmless = bounds.min() - cases.worst < _HARM * (cases.worst - nominal)
    return starts[bounds.argmin()] if harmless else None
