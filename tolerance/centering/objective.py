"""The worst case as a function of the nominal values, and the record of its evaluations."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.solvers.interface import NotFiniteError, Solution
from design.solvers.methods import Solver
from tolerance.centering.goals import minimax_ids_to_worst_case_ids
from tolerance.centering.step import Step
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.memory import PreviousWorstCases
from tolerance.worstcase.search import Depth, WorstCaseSearchResult

Searcher = Callable[[ToleranceProblem, Floats, WorstCaseTable, Ints, Depth], WorstCaseSearchResult]

# The next three are shares of the response's size.
# A case this close to the worst one limits the design. It leaves room for the least pth methods,
# which level their functions to some 1e-6, and is below the digits that a summary prints.
_ACTIVE = 2e-5
# Verification must find this much more than the solver saw for the run to go on. It is a tenth of
# the solver's own tolerance.
_LEAST_GAP = 1e-8
# Two optima this close are one. Runs that end in the same flat valley differ by less.
_SAME_OPTIMUM = 1e-4
_SAME_POINT = 1e-14  # of a value: a solver's scaling and unscaling may change the last digit
# A search keeps the cases that are nearly the worst, so a short move brings up no other. A move is
# short up to this share of each tolerance. At five times that, solvers began to take other paths.
_SHORT_MOVE = 0.1


class _SearchState(NamedTuple):
    """The worst cases and the best designs that one worst-case search hands to the next."""

    memory: PreviousWorstCases
    best: Step | None = None  # the solver's best point since the last verification
    reusable: Step | None = None  # a verification that can serve as a solver's first evaluation
    pending: Step | None = None  # a search that the solver has yet to accept or reject
    best_is_verified: bool = False  # the solver has searched nowhere since that verification
    all_vertices: Step | None = None  # the latest accepted search that accounted for every vertex


class WorstCaseObjective:
    """The worst case as a function of the nominal values, with a record of each evaluation.

    Each worst-case search starts from the cases that earlier ones found. Only this class changes
    that shared state.
    """

    def __init__(
        self, size: int, search: Searcher, search_poles: Searcher, record: Callable[[Step], None]
    ) -> None:
        self._search_limits = search
        self._search_poles = search_poles
        self._record = record
        self._state = _SearchState(PreviousWorstCases.empty(size))
        self.evaluations = 0

    def evaluate_for_solver(
        self, problem: ToleranceProblem, nominal: Floats, depth: Depth = "quick"
    ) -> Step:
        """Find the worst cases at `nominal`, as one evaluation of a running solver's objective.

        The solver must be run by `iterate_solver` or `run_solver`, which record the step.
        """
        verified = self._state.reusable
        if verified and _is_step_for_same_design(verified, problem, nominal):
            self._state = self._state._replace(best=verified, reusable=None, best_is_verified=True)
            return verified
        if verified:  # the solver has moved its start, which needs a full set of cases
            depth = "thorough"
        elif depth == "quick" and self._known_cases_suffice(problem, nominal):
            depth = "follow"
        step = self._search_limits_and_poles(problem, nominal.copy(), depth, "start")
        self._state = self._state._replace(reusable=None, pending=step, best_is_verified=False)
        self.evaluations += 1
        return step

    def iterate_solver(self, solver: Solver) -> Iterator[Step]:
        """Run `solver`, recording each evaluation, and yield the best design so far after each."""
        lowest = np.inf
        try:
            for iteration in solver:
                step = self._state.pending
                best = self._state.best
                if step:
                    step = step.with_verdict(iteration.stage, iteration.accepted, iteration.radius)
                if iteration.value < lowest:
                    lowest = iteration.value
                    best = step or best
                memory = self._state.memory.with_latest_active_case_ids(
                    minimax_ids_to_worst_case_ids(iteration.keys)
                )
                self._state = self._state._replace(memory=memory, best=best, reusable=None)
                if step:
                    self._record_step(step)
                assert best is not None
                yield best
        except NotFiniteError:
            if self._state.pending:
                self._record_step(self._state.pending.with_verdict("start", accepted=False))
            raise

    def run_solver(self, solver: Solver) -> Solution:
        """Run `solver` to its end, recording each evaluation."""
        for _ in self.iterate_solver(solver):
            pass
        return solver.solution

    def search_quickly(self, problem: ToleranceProblem, nominal: Floats, stage: str) -> Step:
        """Run and record a quick worst-case search at `nominal`, outside any solver's run."""
        self.evaluations += 1
        self._state = _SearchState(self._state.memory)
        return self._record_step(self._search_limits_and_poles(problem, nominal, "quick", stage))

    def search_thoroughly(
        self,
        problem: ToleranceProblem,
        nominal: Floats,
        stage: str = "verify",
        starting_cases: WorstCaseTable | None = None,
    ) -> Step:
        """Run and record a thorough worst-case search at `nominal`.

        It starts from the worst cases of the solver's best design, and from `starting_cases`.
        `stage` labels the recorded iteration. The default label means that a design is only
        rechecked, which is not counted as an evaluation. Any other label marks a new design, and is
        counted.
        """
        memory = self._state.memory
        if self._state.best:
            memory = memory._replace(accepted=self._state.best.all_cases)
        if starting_cases:
            memory = memory.with_extra_starting_cases(starting_cases)
        self._state = _SearchState(memory)
        if stage != "verify":
            self.evaluations += 1
        step = self._record_step(self._search_limits_and_poles(problem, nominal, "thorough", stage))
        self._state = self._state._replace(reusable=step)
        return step

    def is_latest_search_and_thorough(self, step: Step) -> bool:
        """Say whether `step` is a thorough search, and the latest search of any kind."""
        return self._state.reusable is step

    def verify_solution(self, problem: ToleranceProblem, nominal: Floats) -> Step:
        """Search the latest solver's result thoroughly, unless that has been done already."""
        if self._state.best and self._state.best_is_verified:
            return self._state.best
        return self.search_thoroughly(problem, nominal)

    def search_earlier_design_again(self, problem: ToleranceProblem, step: Step) -> Step:
        """Search an earlier design thoroughly again, starting only from that design's cases."""
        memory = self._state.memory
        empty = PreviousWorstCases.empty(len(step.nominal))
        self._state = _SearchState(empty._replace(next_key=memory.next_key))
        return self.search_thoroughly(problem, step.nominal, starting_cases=step.all_cases)

    def add_cases_from_proof(
        self, problem: ToleranceProblem, step: Step, cases: WorstCaseTable
    ) -> Step:
        """Record `step` again with more `cases` from a proof, which later searches start from."""
        memory, added = self._state.memory.assign_tracking_ids(cases)
        cases = WorstCaseTable.concatenate([step.cases, added])
        active = np.zeros(len(cases), bool)
        step = replace(step, stage="verify", cases=cases, active=active).with_goals(problem)
        step = replace(step, active=np.isin(step.cases.error, [step.worst_error, step.merit]))
        self._state = _SearchState(memory._replace(accepted=step.all_cases), reusable=step)
        self._record(step)
        return step

    @contextmanager
    def isolated_trial_searches(self) -> Iterator[None]:
        """Return a context in which searches are recorded, but do not affect later searches."""
        before = self._state
        self._state = _SearchState(before.memory._replace(recent_keys=()))
        yield
        # The trial's keys stand in the record, so they cannot be given out again.
        memory = before.memory._replace(next_key=self._state.memory.next_key)
        self._state = before._replace(memory=memory)

    def start_next_search_from(self, step: Step) -> None:
        """Make the next search start from the cases of `step`, such as a trial restart's best."""
        cases = step.all_cases
        memory = PreviousWorstCases.empty(len(step.nominal))
        next_key = self._state.memory.next_key
        self._state = _SearchState(memory._replace(accepted=cases, latest=cases, next_key=next_key))

    def record_steps_of_separate_run(
        self, steps: Iterable[Step] = (), evaluations: int = 0
    ) -> None:
        """Add the steps and the evaluations of a separate run, such as a restart, to the record."""
        self.evaluations += evaluations
        for step in steps:
            self._record(step)

    def _known_cases_suffice(self, problem: ToleranceProblem, nominal: Floats) -> bool:
        """Say whether a solver's step to `nominal` needs no search for new worst cases.

        That holds for a short move from a design at which every vertex was accounted for, as in
        a solver's last steps. The solver's result is verified by a thorough search in any case.
        """
        searched = self._state.all_vertices
        if searched is None or searched.pole_guarantee == "searched":
            return False
        if (
            searched.tolerances is None
            or (searched.tolerances != problem.tolerances.tolerance_values).any()
        ):
            return False
        reach = _SHORT_MOVE * problem.tolerances.half_widths(searched.nominal)
        is_short = (np.abs(nominal - searched.nominal) <= reach).all()
        return bool(is_short) and search_method_and_budgets_for(problem).search == "analytic"

    def _search_limits_and_poles(
        self, problem: ToleranceProblem, nominal: Floats, depth: Depth, stage: str
    ) -> Step:
        """Search for the worst cases of the limits, and then for the least stable outcomes."""
        memory, followed, needed = self._state.memory.prepare_next_search()
        of_poles = followed.limit >= len(problem.limits)
        findings = self._search_limits(problem, nominal, followed[~of_poles], needed, depth)
        memory, cases = memory.assign_tracking_ids(findings.cases)
        step = Step(
            iteration=0,  # the record fills in this and the seconds
            seconds=0.0,
            stage=stage,
            accepted=True,
            radius=np.nan,
            guarantee=findings.guarantee,
            by_gradients=tuple(findings.by_gradients.items()),
            nominal=nominal,
            cases=cases,
            active=_active_case_mask(problem, cases),
            tolerances=problem.tolerances.tolerance_values,
        ).with_goals(problem)
        if problem.stability_limits:
            findings = self._search_poles(problem, nominal, followed[of_poles], needed, depth)
            memory, poles = memory.assign_tracking_ids(findings.cases)
            step = replace(step, poles=poles, pole_guarantee=findings.guarantee)
        self._state = self._state._replace(memory=memory._replace(latest=step.all_cases))
        return step

    def _record_step(self, step: Step) -> Step:
        """Record a step. If it was accepted, the next search starts from its cases."""
        memory = self._state.memory
        if step.accepted:
            memory = memory._replace(accepted=step.all_cases)
        if step.accepted and step.guarantee == "all-vertices":
            self._state = self._state._replace(all_vertices=step)
        self._state = self._state._replace(memory=memory, pending=None)
        self._record(step)
        return step


def relative_excess_over_solver_error(
    problem: ToleranceProblem, verified: WorstCaseTable, claimed: float
) -> float:
    """Return how far a thorough search's worst error exceeds the one that the solver saw.

    The gap is relative to the size of the response, and at most 1. It is 0 if the excess may be
    noise, and infinite if an outcome has no response.
    """
    if not np.isfinite(verified.worst_error):
        return np.inf
    size = _response_magnitudes(problem, verified)[verified.error.argmax()]
    excess = verified.worst_error - claimed
    negligible = max(_LEAST_GAP, 10 * problem.noise) * size
    return excess / max(size, excess) if excess > negligible else 0.0


def worst_response_magnitude(problem: ToleranceProblem, step: Step) -> float:
    """Return the magnitude of the response in the worst case, as a scale for comparisons."""
    return float(_response_magnitudes(problem, step.cases)[step.cases.error.argmax()])


def is_same_optimum(problem: ToleranceProblem, one: Step, other: Step) -> bool:
    """Say whether two designs have the same worst case, to within the solver's accuracy."""
    allowed = _SAME_OPTIMUM * min(
        worst_response_magnitude(problem, one), worst_response_magnitude(problem, other)
    )
    return abs(one.merit - other.merit) <= allowed < np.inf


def _response_magnitudes(problem: ToleranceProblem, cases: WorstCaseTable) -> Floats:
    """Return a scale for each case's response: its limit's magnitude plus its absolute error."""
    return (
        np.abs(cases.error)
        + np.array([limit.largest_weighted_level for limit in problem.limits])[cases.limit]
    )


def _active_case_mask(problem: ToleranceProblem, cases: WorstCaseTable) -> Bools:
    """Return a mask of the cases that tie for the worst error.

    The cases of limits and the cases of goals are compared separately.
    """
    counts = ~problem.reported[cases.limit]
    if not counts.all():
        active = np.zeros(len(cases), bool)
        active[counts] = _active_case_mask(problem, cases[counts])
        return active
    if not np.isfinite(cases.worst_error):
        return cases.error == cases.worst_error
    is_goal = problem.goals[cases.limit]
    worst_goal = cases.error.max(where=is_goal, initial=-np.inf)
    worst_limit = cases.error.max(where=~is_goal, initial=-np.inf)
    # A solver levels a noisy model's errors to ten times the noise, and this is ten times that.
    share = max(_ACTIVE, 100 * problem.noise)
    worst = np.where(is_goal, worst_goal, worst_limit)
    return cases.error >= worst - share * _response_magnitudes(problem, cases)


def _is_step_for_same_design(step: Step, problem: ToleranceProblem, nominal: Floats) -> bool:
    """Say whether `step` was searched at these nominal values, with the problem's tolerances."""
    return (
        _equal_but_for_rounding(nominal, step.nominal)
        and step.tolerances is not None
        and _equal_but_for_rounding(problem.tolerances.tolerance_values, step.tolerances)
    )


def _equal_but_for_rounding(one: Floats, other: Floats) -> bool:
    return bool(np.all(np.abs(one - other) <= _SAME_POINT * np.abs(other)))
