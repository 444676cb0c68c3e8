"""Restarts that cut a slow solver short.

The sign of a part too many is a flat valley, along which the solver creeps for many steps. So it is
interrupted for a short trial from `start_with_one_part_removed`, and restarted there if the trial
wins.
"""

from __future__ import annotations

from contextlib import suppress

from design.arrays import Floats
from design.solvers.interface import NotFiniteError, Objective
from design.solvers.methods import Solver
from tolerance.centering.descent import CenteringSolverFactory
from tolerance.centering.objective import WorstCaseObjective
from tolerance.centering.restart_kinds import start_with_one_part_removed
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem

# A solver creeps if this many evaluations add under this share to the run's gain. At that pace,
# the least gain that counts as progress would take fifteen more.
_CREEP_WINDOW = 3
_CREEP_GAIN = 2e-3
# A trial begins close to its optimum, so this many evaluations show whether it wins. It must add
# this share to the run's gain, which is the least that counts as progress.
_TRIAL_EVALUATIONS = 5
_WORTHWHILE_GAIN = 0.01
# The evaluations between a lost trial and the next. The pause doubles each time, so lost trials
# take a falling share of a long run.
_FIRST_PAUSE = 20


class SlowProgressRestarter:
    """Watches a solver, and if progress is slow, tries a restart with one part set to zero."""

    def __init__(
        self,
        problem: ToleranceProblem,
        worst_case: WorstCaseObjective,
        start: Step,
        descent: CenteringSolverFactory,
    ) -> None:
        self._problem = problem
        self._worst_case = worst_case
        self._start_error = start.worst_error
        self._descent = descent
        self._next_chance = 0
        self._pause = _FIRST_PAUSE

    def propose_restart_values(
        self, minimax_objective: Objective, history: list[Step]
    ) -> Floats | None:
        """Return values to restart from, or None if the solver should go on.

        `history` holds the solver's best step after each of its evaluations.
        """
        # As many evaluations again as a trial takes are kept for centering its winner.
        has_budget = self._descent.evaluations_left > 2 * _TRIAL_EVALUATIONS
        is_due = has_budget and self._worst_case.evaluations >= self._next_chance
        if not (self._descent.allows_trial_restarts and is_due and self._is_progress_slow(history)):
            return None
        best = history[-1]
        values = start_with_one_part_removed(self._problem, best)
        trial = (
            best if values is None else self._run_trial_restart(minimax_objective, values) or best
        )
        gain = self._start_error - best.worst_error
        if trial is not best and trial.merit < best.worst_error - _WORTHWHILE_GAIN * gain:
            self._worst_case.start_next_search_from(trial)
            return trial.nominal
        self._next_chance = self._worst_case.evaluations + self._pause
        self._pause *= 2
        return None

    def _is_progress_slow(self, history: list[Step]) -> bool:
        if len(history) <= _CREEP_WINDOW:
            return False
        error = history[-1].worst_error
        recent_gain = history[-1 - _CREEP_WINDOW].worst_error - error
        return recent_gain < _CREEP_GAIN * (self._start_error - error)

    def _run_trial_restart(self, minimax_objective: Objective, values: Floats) -> Step | None:
        """Run a few solver steps from `values`, and return the best design that they reach.

        The result is None if the worst case at `values` is not finite.
        """
        options = {"maxfev": _TRIAL_EVALUATIONS}
        solver = Solver(minimax_objective, values, self._problem.region(), "sqp", options)
        best = None
        with self._worst_case.isolated_trial_searches(), suppress(NotFiniteError):
            *_, best = self._worst_case.iterate_solver(solver)
        return best
