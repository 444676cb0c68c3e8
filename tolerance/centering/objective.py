"""The worst case as the outer solver's objective, and the record of its evaluations."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.solvers.interface import Evaluation, Iteration
from tolerance.problems.problem import Problem
from tolerance.results import Step
from tolerance.worstcase.cases import NO_KEY, Cases
from tolerance.worstcase.search import Depth, Findings

Searcher = Callable[[Floats, Cases, Ints, Depth], Findings]

# As shares of the response's size. A case this close to the worst limits the design, and a
# thorough search must find this much more than the solver saw for the run to go on.
_ACTIVE = 2e-5
_SURPRISE = 1e-8
_MEMORY = 12  # steps for which a case that the solver leant on is kept, however many others tie
_SAME_POINT = 1e-14  # a solver's scaling and unscaling may change the last digit


class WorstCase:
    """Searches the box at each nominal point that it is asked for, and keeps cases' identities."""

    def __init__(
        self,
        problem: Problem,
        search: Searcher,
        record: Callable[[Step], None],
    ) -> None:
        self._search, self._record = search, record
        self._levels = np.array([limit.size for limit in problem.limits])
        self._noise = 10 * problem.model.precision
        self._base = self._latest = self._lessons = Cases.empty(len(problem.parameters))
        self._next_key = 0
        self._in_use: deque[tuple[int, ...]] = deque(maxlen=_MEMORY)
        self._found: tuple[Floats, Findings] | None = None  # not yet judged by the solver
        self._verified: Step | None = None
        self.depth: Depth = "quick"  # of the solver's own evaluations
        self.evaluations = 0
        self.best: Step | None = None  # the solver's best point since the last verification

    def __call__(self, nominal: Floats) -> Evaluation:
        verified, self._verified = self._verified, None
        if verified and np.allclose(nominal, verified.nominal, rtol=_SAME_POINT, atol=0):
            cases, self.best = verified.cases, verified
        else:
            # A start that the solver has moved needs a set of cases of its own.
            self._found = (
                nominal.copy(),
                self._find(nominal, "thorough" if verified else self.depth),
            )
            self.evaluations += 1
            cases = self._latest
        gradient = None if self.depth in ("ripple", "values") else cases.gradient
        return Evaluation(cases.error, gradient, cases.key)

    def report(self, iteration: Iteration) -> None:
        """Record the latest evaluation with the solver's verdict on it."""
        self._in_use.append(iteration.keys)
        if self._found:
            step = self._step(*self._found, iteration.stage, iteration.accepted, iteration.radius)
            if self.best is None or step.cases.worst < self.best.cases.worst:
                self.best = step
        self._found = None

    def verify(self, nominal: Floats, stage: str = "verify") -> Step:
        """Search thoroughly, at a new start or at a point that the solver has seen."""
        if self.best:
            self._base = self.best.cases
        self.evaluations += stage != "verify"
        self._verified = self._step(nominal, self._find(nominal, "thorough"), stage, True, np.nan)
        self.best = None
        return self._verified

    def is_worse(self, verified: Step, claimed: float) -> bool:
        size = self._sizes(verified.cases)[verified.cases.error.argmax()]
        slack = max(_SURPRISE, self._noise) * min(size, np.finfo(float).max)
        return not verified.cases.worst <= claimed + slack

    def _find(self, nominal: Floats, depth: Depth) -> Findings:
        needed = np.array([key for keys in self._in_use for key in keys], dtype=np.int64)
        # What spoilt a rejected step is followed too: it is likely to matter at the next.
        seen = Cases.join([self._latest, self._lessons[np.isin(self._lessons.key, needed)]])
        seen = seen[np.unique(seen.key, return_index=True)[1]]
        self._lessons = lessons = seen[~np.isin(seen.key, self._base.key)]
        followed = Cases.join([self._base, lessons[np.isfinite(lessons.error)]])
        cases, guarantee = self._search(nominal, followed, needed, depth)
        keys, new = cases.key.copy(), cases.key == NO_KEY
        keys[new] = self._next_key + np.arange(new.sum())
        self._next_key = max(self._next_key, int(keys.max()) + 1)
        self._latest = replace(cases, key=keys)
        return Findings(self._latest, guarantee)

    def _step(
        self, nominal: Floats, found: Findings, stage: str, accepted: bool, radius: float
    ) -> Step:
        cases, guarantee = found
        if accepted:
            self._base = cases
        # The record gives a step its number and its time.
        step = Step(0, stage, accepted, radius, 0.0, guarantee, nominal, cases, self._active(cases))
        self._record(step)
        return step

    def _sizes(self, cases: Cases) -> Floats:
        return np.abs(cases.error) + self._levels[cases.limit]

    def _active(self, cases: Cases) -> Bools:
        if not np.isfinite(cases.worst):
            return cases.error == cases.worst
        return cases.error >= cases.worst - max(_ACTIVE, 10 * self._noise) * self._sizes(cases)
