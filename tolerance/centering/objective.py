"""The worst case as the objective of an outer solver, and the record of its evaluations."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.solvers.interface import Evaluation, NotFiniteError, Objective, Solution
from design.solvers.methods import Solver
from tolerance.centering.barrier import Barrier
from tolerance.centering.goals import case_keys
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.memory import CaseMemory
from tolerance.worstcase.search import Depth, Findings

Searcher = Callable[[ToleranceProblem, Floats, Cases, Ints, Depth], Findings]

# As shares of the response's size. A case this close to the worst limits the design, and a
# verification must find this much more than the solver saw for the run to go on.
_ACTIVE = 2e-5
_LEAST_GAP = 1e-8
_SAME_POINT = 1e-14  # a solver's scaling and unscaling may change the last digit


class SearchState(NamedTuple):
    """Everything that one search leaves for the next. Putting it back undoes a trial."""

    memory: CaseMemory
    best: Step | None = None  # the solver's best point since the last verification
    reusable: Step | None = None  # a search that can serve as a solver's first evaluation
    pending: Step | None = None  # a search that the solver has yet to accept or reject


class WorstCase:
    """Searches the tolerance box at each nominal point that it is asked for, and records each."""

    def __init__(
        self, size: int, search: Searcher, search_poles: Searcher, record: Callable[[Step], None]
    ) -> None:
        self._search, self._search_poles, self._record = search, search_poles, record
        self.state = SearchState(CaseMemory.empty(size))
        self.evaluations = 0

    def objective(
        self, problem: ToleranceProblem, barrier: Barrier, depth: Depth = "quick"
    ) -> Objective:
        """Return the cases' errors as a function of the nominal values, for a solver.

        The `barrier` adds functions that keep the solver away from unstable designs.
        """

        def evaluate(nominal: Floats) -> Evaluation:
            cases = barrier.cases_of(self.step_at(problem, nominal, depth))
            gradient = None if depth in ("ripple", "values") else cases.gradient
            return Evaluation(cases.error, gradient, cases.key)

        return evaluate

    def step_at(self, problem: ToleranceProblem, nominal: Floats, depth: Depth = "quick") -> Step:
        """Search at `nominal`, for a solver that `iterate` or `solve` runs."""
        known = self.state.reusable
        if (
            known
            and _same(nominal, known.nominal)
            and _same(problem.tolerances.sizes, known.tolerances)
        ):
            self.state = self.state._replace(best=known, reusable=None)
            return known
        # A start that the solver has moved needs a set of cases of its own.
        step = self._searched(problem, nominal.copy(), "thorough" if known else depth, "start")
        self.state = self.state._replace(reusable=None, pending=step)
        self.evaluations += 1
        return step

    def iterate(self, solver: Solver) -> Iterator[Step]:
        """Run `solver`. After each evaluation, record its verdict and yield its best step."""
        lowest = np.inf
        try:
            for iteration in solver:
                memory, best, _, step = self.state
                if step:
                    step = step.judged(iteration.stage, iteration.accepted, iteration.radius)
                if iteration.value < lowest:
                    best, lowest = step or best, iteration.value
                self.state = SearchState(memory.with_step(case_keys(iteration.keys)), best)
                if step:
                    self._keep(step)
                assert best is not None
                yield best
        except NotFiniteError:
            if refused := self.state.pending:
                self._keep(refused.judged("start", accepted=False))
            raise

    def solve(self, solver: Solver) -> Solution:
        """Run `solver` to its end, recording each evaluation."""
        for _ in self.iterate(solver):
            pass
        return solver.solution

    def search(self, problem: ToleranceProblem, nominal: Floats, stage: str) -> Step:
        """Search quickly at a point that no solver asked for."""
        self.evaluations += 1
        self.state = SearchState(self.state.memory)
        return self._keep(self._searched(problem, nominal, "quick", stage))

    def verify(
        self,
        problem: ToleranceProblem,
        nominal: Floats,
        stage: str = "verify",
        known: Cases | None = None,
    ) -> Step:
        """Search thoroughly, from the solver's best cases and from the `known` ones."""
        memory, best, *_ = self.state
        memory = memory._replace(accepted=best.all_cases) if best else memory
        self.state = SearchState(memory.with_hints(known) if known else memory)
        self.evaluations += stage != "verify"
        step = self._keep(self._searched(problem, nominal, "thorough", stage))
        self.state = self.state._replace(reusable=step)
        return step

    def adopt(self, steps: Iterable[Step], evaluations: int) -> None:
        """Record steps that were taken elsewhere, and count their evaluations."""
        self.evaluations += evaluations
        for step in steps:
            self._record(step)

    def forget(self) -> None:
        """Follow none of the cases found so far, before a jump to quite another design."""
        memory = self.state.memory
        empty = CaseMemory.empty(memory.latest.offsets.shape[1])
        self.state = SearchState(empty._replace(next_key=memory.next_key))

    def _searched(
        self, problem: ToleranceProblem, nominal: Floats, depth: Depth, stage: str
    ) -> Step:
        memory, followed, needed = self.state.memory.recall()
        of_poles = followed.limit >= len(problem.limits)
        found = self._search(problem, nominal, followed[~of_poles], needed, depth)
        memory, cases = memory.keyed(found.cases)
        step = Step(
            iteration=0, seconds=0.0,  # the record fills these in
            stage=stage, accepted=True, radius=np.nan, guarantee=found.guarantee, nominal=nominal,
            cases=cases, active=_active(problem, cases), tolerances=problem.tolerances.sizes,
        ).with_goals(problem)  # fmt: skip
        if problem.stability_limits:
            found = self._search_poles(problem, nominal, followed[of_poles], needed, depth)
            memory, poles = memory.keyed(found.cases)
            step = replace(step, poles=poles, pole_guarantee=found.guarantee)
        self.state = self.state._replace(memory=memory._replace(latest=step.all_cases))
        return step

    def _keep(self, step: Step) -> Step:
        memory = self.state.memory
        memory = memory._replace(accepted=step.all_cases) if step.accepted else memory
        self.state = self.state._replace(memory=memory, pending=None)
        self._record(step)
        return step


def verification_gap(problem: ToleranceProblem, verified: Cases, claimed: float) -> float:
    """Return the share of the response by which a verification found worse, or 0 for noise."""
    if not np.isfinite(verified.worst):
        return np.inf
    size = _sizes(problem, verified)[verified.error.argmax()]
    excess, noise = verified.worst - claimed, 10 * problem.noise
    return excess / max(size, excess) if excess > max(_LEAST_GAP, noise) * size else 0.0


def _sizes(problem: ToleranceProblem, cases: Cases) -> Floats:
    return np.abs(cases.error) + np.array([limit.size for limit in problem.limits])[cases.limit]


def _active(problem: ToleranceProblem, cases: Cases) -> Bools:
    """Mark the cases that tie for the worst of the limits, and for the worst of the goals."""
    share, goal = max(_ACTIVE, 100 * problem.noise), problem.goals[cases.limit]
    worst = np.where(goal, *(cases.error.max(where=own, initial=-np.inf) for own in (goal, ~goal)))
    if not np.isfinite(cases.worst):
        return cases.error == cases.worst
    return cases.error >= worst - share * _sizes(problem, cases)


def _same(one: Floats, other: Floats | None) -> bool:
    return other is not None and bool(np.all(np.abs(one - other) <= _SAME_POINT * np.abs(other)))
