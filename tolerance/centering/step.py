"""The record of one outer iteration."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from design.arrays import Bools, Floats
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.cases import WorstCaseTable


@dataclass(frozen=True)
class Step:
    """The record of one iteration: a design's nominal values, and the worst cases found there.

    It is stored as one row of the run's `iterations` table.
    """

    iteration: int  # counted from 0
    stage: str  # the solver's kind of step, or "verify" for a denser search
    accepted: bool  # the solver steps from here next
    radius: float  # of the solver's trust region; NaN if it has none
    seconds: float  # of solving so far
    guarantee: str  # how completely the tolerance box was searched
    nominal: Floats  # (n,)
    cases: WorstCaseTable
    active: Bools  # (m,) the cases that limit the design at this point
    tolerances: Floats | None = None  # (n,), each as in `Result.tolerances`
    # The least stable outcomes, if the circuit has poles to watch. Their errors are instabilities.
    poles: WorstCaseTable | None = None
    pole_guarantee: str = ""
    by_gradients: tuple[tuple[int, bool], ...] = ()  # as in `WorstCaseSearchResult`
    goals: Bools | None = None  # (m,) the cases of goals, in a problem that has limits too
    limited: bool = True  # false if the problem has only goals, so that no error is a miss
    # The cases of the specifications that are only reported. They are kept apart from `cases`, so
    # that they steer nothing.
    reported: WorstCaseTable | None = None

    @property
    def worst_error(self) -> float:
        """The largest error that the search found. Goals count only where there are no limits."""
        return (self.cases if self.goals is None else self.cases[~self.goals]).worst_error

    @property
    def stable(self) -> bool:
        """Whether the search found no unstable outcome."""
        return self.poles is None or self.poles.worst_error <= 0

    @property
    def passes(self) -> bool:
        """Whether every outcome found is stable, has finite errors and meets every limit."""
        met = self.worst_error <= 0 or not self.limited
        return self.stable and met and self.cases.worst_error < math.inf

    @property
    def merit(self) -> float:
        """The number that centering minimises: the worst error, or else the goal's worst value.

        The goal is used where the problem has both goals and limits. The merit is infinite if an
        outcome is unstable, or if such a problem misses a limit.
        """
        if self.goals is not None:
            return self.cases[self.goals].worst_error if self.passes else math.inf
        return self.worst_error if self.stable else math.inf

    @property
    def rank(self) -> tuple[float, bool, float]:
        """A sort key that puts better designs first, even among unstable or failing ones."""
        return self.merit, not self.stable, self.worst_error

    def with_goals(self, problem: ToleranceProblem) -> Step:
        """Return a copy that marks which cases belong to goals rather than to limits.

        The cases of specifications that are only reported are moved from `cases` to `reported`.
        """
        step = self
        is_reported = problem.reported[self.cases.limit]
        if is_reported.any():
            reported = self.spec_cases[problem.reported[self.spec_cases.limit]]
            cases = self.cases[~is_reported]
            step = replace(self, cases=cases, active=self.active[~is_reported], reported=reported)
        goals = problem.goals[~problem.reported]
        if not goals.any():
            return step
        if goals.all():
            return replace(step, limited=False)
        return replace(step, goals=problem.goals[step.cases.limit])

    @property
    def spec_cases(self) -> WorstCaseTable:
        """The cases of all specifications: those optimised for, then those only reported."""
        return (
            self.cases
            if self.reported is None
            else WorstCaseTable.concatenate([self.cases, self.reported])
        )

    def for_spec_cases(self, column: Floats | Bools) -> Any:
        """Extend an array with one entry per optimised case to cover all `spec_cases`.

        The added entries are zeros. They belong to the specifications that are only reported.
        """
        return column if self.reported is None else np.pad(column, (0, len(self.reported)))

    @property
    def all_cases(self) -> WorstCaseTable:
        """The cases of the specifications, and then those of stability."""
        return (
            self.spec_cases
            if self.poles is None
            else WorstCaseTable.concatenate([self.spec_cases, self.poles])
        )

    def with_verdict(self, stage: str, accepted: bool, radius: float = math.nan) -> Step:
        """Return a copy with the solver's stage name, acceptance of the step, and trust radius."""
        return replace(self, stage=stage, accepted=accepted, radius=radius)
