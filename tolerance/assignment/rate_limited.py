"""The cheapest tolerances with which boards fail no more often than a stated rate.

A model of the rate guides the search, and importance sampling then checks its result. The ratio of
the two corrects the model's target for another round. Tolerances are accepted only if the whole
confidence interval of their sampled rate lies under the limit.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cluster import Backend
from design.arrays import Floats
from design.solvers.methods import TRAITS
from tolerance.assignment.costs import PenalisedCost
from tolerance.centering.driver import OptimizationRunResult, analyse_starting_design
from tolerance.centering.objective import WorstCaseObjective
from tolerance.centering.settings import RunSettings
from tolerance.centering.step import Step
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.stock import StockSearchCompleteness, ToleranceCost
from tolerance.results.sections.yields import AllowedFailureRate
from tolerance.results.wording import format_failure_rate
from tolerance.yields.evaluation import USUAL_POINTS, YieldEvaluator
from tolerance.yields.rare.descent import FailureRateOptimizer
from tolerance.yields.rare.model import LocalFailureRateModel
from tolerance.yields.survey import FINE_ACCURACY, FailureRateEstimate, estimate_failure_rate

# The first target, as a share of the limit. It leaves room for the interval of the check.
_AIM = 0.88
_NEXT_AIM = 0.95  # of the limit, for the upper end of the interval in a later round
_CLOSE = 0.7  # Above this share of the limit, wider tolerances would save under one percent.
_MOST_CORRECTION = 30.0  # of the target in one round
_SAME_COST = 1e-3  # as a share
_MOST_ROUNDS = 5
_MOST_TARGET = np.log(0.3)  # The model knows only tails.
# A slack of 1 is about a whole tolerance, so a penalty of 1 would do if the assigned parts alone
# made the scatter. It is raised while the model's optimum still misses the target.
_PENALTIES = 4.0, 40.0, 400.0
_MISSED = 1e-3  # of slack
_NODES_SHARE = 3  # A node here takes about this many times as long as one of the worst case.
# The factors by which all tolerances are tightened in turn, if no round has met the limit.
_RETREAT = 0.97, 0.9, 0.75, 0.5, 0.25, 0.05, 0.0

_CHEAPEST = "No cheaper tolerances that stay under the failure rate were found."
_MAY_BE_CHEAPER = "These tolerances stay under the failure rate, but cheaper ones may too."


class _SampledCandidate(NamedTuple):
    """A candidate's nominal values and tolerances, worst case and sampled failure rate."""

    y: Floats
    step: Step
    survey: FailureRateEstimate

    @property
    def failure_rate_upper_bound(self) -> float:
        """The upper end of the confidence interval of the sampled failure rate."""
        weighted = self.survey.weighted
        return (
            1.0
            if weighted and weighted.search.is_cut_short
            else self.survey.failure_rate_interval[1]
        )


def assign_tolerances_for_max_ppm(
    problem: ToleranceProblem,
    worst_case_objective: WorstCaseObjective,
    settings: RunSettings,
    backend: Backend,
) -> tuple[OptimizationRunResult, ToleranceProblem]:
    """Find the cheapest tolerances that keep the failure rate under the job's `max_ppm`.

    Return how the search ended, and the problem with the tolerances that it chose.
    """
    return _MaxPpmToleranceSearch(problem, worst_case_objective, settings, backend).run()


class _MaxPpmToleranceSearch(FailureRateOptimizer):
    """A search for the cheapest tolerances that keep the failure rate under a limit.

    Its design vector holds the nominal values, and then the logarithms of the tolerances.
    """

    least_gain = 1e-4  # of the cost

    def __init__(
        self,
        problem: ToleranceProblem,
        worst_case: WorstCaseObjective,
        settings: RunSettings,
        backend: Backend,
    ) -> None:
        self._problem = problem
        self._worst_case = worst_case
        self._seed = settings.seed
        self._backend = backend
        self._costs = PenalisedCost(problem, worst_case)
        self._region = self._costs.feasible_region()
        self._choices = self._costs.allowed_discrete_values(settings.job["grades"])
        self._limit = settings.job["max_ppm"] / 1e6
        self._penalty = _PENALTIES[0]
        self._size = len(problem.parameters)
        self._continuous_cost: float | None = None
        self._stock_search: StockSearchCompleteness | None = None
        super().__init__(
            settings.max_evaluations
            or TRAITS["sqp"].default_max_evaluations(len(self._region.lower))
        )
        self.assigned = self._costs.assigned
        self.target = min(np.log(_AIM * self._limit), _MOST_TARGET)
        y = self._costs.starting_point()
        self._start = analyse_starting_design(
            self._costs.problem_with_tolerances(y), worst_case
        ).start
        self._suspects = self._start.all_cases

    def run(self) -> tuple[OptimizationRunResult, ToleranceProblem]:
        """Minimise the cost on a failure-rate model, and check each result by sampling.

        This repeats until the sampled rate is just under the allowed one. Return how the search
        ended, and the problem with the chosen tolerances.
        """
        latest = self._sample_failure_rate(self._costs.starting_point(), self._start)
        checked = [latest] if self._uses_allowed_values(latest.y) else []
        status = "stalled"
        for rounds in range(_MOST_ROUNDS):
            y = self._cheapest_design_on_rate_model(latest.y)
            if y is None:
                break
            # Grades or bounds may hold the tolerances, however far the rate is under the limit.
            is_same = bool(rounds) and self._costs.cost(y) > (1 - _SAME_COST) * self._cost_of(
                latest
            )
            latest = self._sample_failure_rate(y)
            checked.append(latest)
            share = latest.failure_rate_upper_bound / self._limit
            if share <= 1 and (share > _CLOSE or is_same):
                status = "converged"
                break
            correction = np.clip(share / _NEXT_AIM, 1 / _MOST_CORRECTION, _MOST_CORRECTION)
            self.target = min(self.target - np.log(correction), _MOST_TARGET)
        if not any(map(self._meets_rate_limit, checked[-1:])):
            checked += self._tighten_until_rate_is_met(latest.y)
        best = min(filter(self._meets_rate_limit, checked), key=self._cost_of, default=latest)
        return self._build_optimization_result(
            best, "max-evaluations" if self.is_budget_spent else status
        )

    def yield_evaluator_for(self, design_vector: Floats) -> YieldEvaluator:
        evaluator = YieldEvaluator(
            self._costs.problem_with_tolerances(design_vector), self._backend, USUAL_POINTS
        )
        evaluator.suspects = self._suspects
        return evaluator

    def minimax_values_and_gradients(
        self, model: LocalFailureRateModel, design_vector: Floats
    ) -> tuple[Floats, Floats]:
        assert self.target is not None
        slacks, gradients = model.room_to_tighten_limits_and_gradients(design_vector, self.target)
        log_cost, cost_gradient = self._costs.log_cost_and_gradient(design_vector)
        return (
            log_cost - self._penalty * np.append(0, slacks),
            cost_gradient - self._penalty * np.vstack([np.zeros(len(design_vector)), gradients]),
        )

    def predicted_objective(self, model: LocalFailureRateModel, design_vector: Floats) -> float:
        return float(self.minimax_values_and_gradients(model, design_vector)[0].max())

    def _cheapest_design_on_rate_model(self, design_vector: Floats) -> Floats | None:
        """Return the cheapest design that meets the target on the failure-rate model, or None.

        The design uses only stock values and tolerance grades, where the problem has them.
        """
        assert self.target is not None
        for penalty in _PENALTIES:
            self._penalty = penalty
            model = self.optimise_by_trust_region(design_vector, self._region)
            if model is None:
                return None
            design_vector = model.y
            if (
                model.room_to_tighten_limits_and_gradients(design_vector, self.target)[0][0]
                > -_MISSED
            ):
                break
        if not self._choices:
            return design_vector
        self._continuous_cost = self._costs.cost(design_vector)
        self._penalty *= _PENALTIES[1] / _PENALTIES[0]  # A grade that is too wide is tempting.
        nodes = search_method_and_budgets_for(self._problem).assignment_nodes // _NODES_SHARE
        cheapest = self.choose_stock_values(design_vector, self._region, self._choices, nodes)
        self._stock_search = StockSearchCompleteness(
            "branch-and-bound" if cheapest.complete else "limited"
        )
        return cheapest.x if cheapest.value < np.inf else None

    def _sample_failure_rate(
        self, design_vector: Floats, step: Step | None = None
    ) -> _SampledCandidate:
        """Estimate the failure rate at `design_vector` by importance sampling.

        Its worst case is searched first, unless `step` already holds it.
        """
        evaluator = self.yield_evaluator_for(design_vector)
        step = step or self._worst_case.search_thoroughly(
            evaluator.problem, design_vector[: self._size]
        )
        most = search_method_and_budgets_for(self._problem).weighted_outcomes
        job = {"sampler": "importance", "samples": most, "accuracy": FINE_ACCURACY}
        survey = estimate_failure_rate(evaluator, step, job, self._seed)
        self._suspects = step.all_cases
        if survey.weighted:
            self.add_linearization_points_from(survey.weighted)
        return _SampledCandidate(design_vector, step, survey)

    def _tighten_until_rate_is_met(self, design_vector: Floats) -> list[_SampledCandidate]:
        """Tighten all tolerances together until the failure rate is under the limit.

        Return a list of that one design, or an empty list if there is none.
        """
        for factor in _RETREAT:
            tighter = design_vector.copy()
            with np.errstate(divide="ignore"):
                tighter[self._size :] += np.log(factor)
            tighter = np.maximum(tighter, self._region.lower)
            for i, values in self._choices.items():
                tighter[i] = values[max(np.searchsorted(values, tighter[i], "right") - 1, 0)]
            design = self._sample_failure_rate(tighter)
            if self._meets_rate_limit(design) and self._uses_allowed_values(tighter):
                return [design]
        return []

    def _meets_rate_limit(self, design: _SampledCandidate) -> bool:
        return bool(design.failure_rate_upper_bound <= self._limit)

    def _cost_of(self, design: _SampledCandidate) -> float:
        return self._costs.cost(design.y)

    def _uses_allowed_values(self, design_vector: Floats) -> bool:
        is_listed = all(design_vector[i] in values for i, values in self._choices.items())
        return is_listed and self._region.contains(design_vector)

    def _build_optimization_result(
        self, best: _SampledCandidate, status: str
    ) -> tuple[OptimizationRunResult, ToleranceProblem]:
        problem = self._costs.problem_with_tolerances(best.y)
        self._worst_case.record_steps_of_separate_run(evaluations=self.evaluations)
        # A run's last step is its design.
        final = self._worst_case.search_earlier_design_again(problem, best.step)
        cost = None
        if self._meets_rate_limit(best) and self._uses_allowed_values(best.y):
            cost = self._cost_of(best)
            message = _CHEAPEST if status == "converged" else _MAY_BE_CHEAPER
        else:
            status = "infeasible"
            message = (
                "No tolerances were found with which under "
                f"{format_failure_rate(self._limit)} of the boards "
                "fail. Relax a specification, or start from other values."
            )
        names = [problem.names[i] for i in self.assigned]
        termination = OptimizationRunResult(self._start, final, status, message).with_sections(
            ToleranceCost(cost, names, self._continuous_cost),
            AllowedFailureRate(1e6 * self._limit),
            best.survey.to_result_section(),
            *filter(None, [self._stock_search]),
        )
        weighted = best.survey.weighted
        return replace(
            termination, warnings=tuple(weighted.reliability_warnings() if weighted else ())
        ), problem
