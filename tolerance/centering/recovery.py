"""What to do when a round of the outer iteration ends without a verified optimum.

| what happened                           | the next round                                    |
|-----------------------------------------|---------------------------------------------------|
| A limit was missed for a goal's sake    | has a stiffer penalty                             |
| The solver made slow progress           | steps in logarithms, if the values have moved far |
| Verification found a worse case         | follows that case too                             |
| Verification did so again and again     | searches thoroughly at every step                 |
"""

from __future__ import annotations

import math

from design.solvers.interface import Solution
from tolerance.centering.descent import CenteringSolverFactory
from tolerance.centering.objective import relative_excess_over_solver_error
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem

# Each round adds a case that is followed from then on, so few rounds are usual. This only bounds
# the time.
_MOST_ROUNDS = 25
# A verification gap of this share shows in a result's third digit. A smaller one is a peak that was
# located a little less finely, and does not count against the quick search.
_SERIOUS_GAP = 1e-3
# One serious gap may be a case that is now followed. A second shows that the quick search does not
# suit the problem.
_MOST_SERIOUS_GAPS = 2
_LOGARITHMIC_ROUNDS = 3  # each costs 150 evaluations if it makes slow progress as well

_UNVERIFIED = "A denser search kept finding worse cases than the solver saw."
_NO_RESPONSE = "An outcome of the solver's result has no response, so the start is kept."
_NO_GAIN_LEFT = "No useful gain is left: the latest steps added under 1% to it."
_BUDGET_SPENT = "The limit on evaluations was reached."


class SolverRetryPolicy:
    """Decides after each solver run whether centering needs another run, and what to change.

    `status` and `message` say how the latest run ended.
    """

    status: str
    message: str

    def __init__(
        self, problem: ToleranceProblem, descent: CenteringSolverFactory, first: Step
    ) -> None:
        self._problem = problem
        self._descent = descent
        self._began_stable = first.stable
        self._previous = first
        self._rounds = 0
        self._serious_gaps = 0
        self._logarithmic_rounds = 0

    def decide_and_prepare_retry(self, solution: Solution, verified: Step) -> bool:
        """Say whether to run the solver again, and if so, adjust its settings for that run.

        `verified` is the result of a thorough search at the solver's `solution`.
        """
        self._set_status(solution.status, solution.message)
        goes_on = self._adjust_solver_for_retry(solution, verified)
        self._previous = verified
        self._rounds += 1
        return goes_on and self._rounds < _MOST_ROUNDS

    def _adjust_solver_for_retry(self, solution: Solution, verified: Step) -> bool:
        gap = self._excess_found_by_thorough_search(solution, verified)
        if not gap and self._descent.increase_penalty_if_limit_missed(verified):
            return True
        improved = verified.merit < self._previous.merit
        if solution.status == "slow-progress" and (improved or not gap):
            return self._try_switch_to_log_variables(verified, gap)
        return gap > 0 and self._should_retry_after_missed_case(gap)

    def _excess_found_by_thorough_search(self, solution: Solution, verified: Step) -> float:
        """Return how far the verified worst case exceeds the solver's, relative to the response."""
        if self._began_stable and not verified.stable:
            return 1.0  # as serious as a gap can be. The unstable outcome is followed from now on
        cases = self._descent.barrier.penalty.penalised_minimax_cases(verified)
        return relative_excess_over_solver_error(self._problem, cases, solution.objective_value)

    def _try_switch_to_log_variables(self, verified_step: Step, missed_error_excess: float) -> bool:
        """After slow progress, switch to logarithmic variables if that may help. Say if it did."""
        descent = self._descent
        rounds_left = self._logarithmic_rounds < _LOGARITHMIC_ROUNDS
        if rounds_left and descent.should_switch_to_log_variables(verified_step.nominal):
            descent.switch_to_log_variables()
            self._logarithmic_rounds += 1
            return True
        if not missed_error_excess and descent.has_default_least_gain:
            self._set_status("converged", _NO_GAIN_LEFT)
        return False

    def _should_retry_after_missed_case(self, missed_error_excess: float) -> bool:
        """Say whether to go on after verification has found a case that the solver missed.

        The run stops if that case has no finite value, or if the budget of evaluations is spent.
        """
        if missed_error_excess == math.inf:
            self._set_status("unverified", _NO_RESPONSE)
            return False
        if self._descent.budget_is_spent:
            self._set_status("max-evaluations", _BUDGET_SPENT)
            return False
        self._set_status("unverified", _UNVERIFIED)
        # Small gaps count too once half of the rounds have gone on them.
        if missed_error_excess > _SERIOUS_GAP or self._rounds >= _MOST_ROUNDS // 2:
            self._serious_gaps += 1
        if self._serious_gaps >= _MOST_SERIOUS_GAPS:
            self._descent.switch_to_thorough_searches()
        return True

    def _set_status(self, status: str, message: str) -> None:
        self.status = status
        self.message = message
