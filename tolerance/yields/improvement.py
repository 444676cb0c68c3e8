"""Raising the yield: by centering, then on a sample, and then on the rate of rare failures.

The result replaces the start only if fresh samples show that it is better.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.centering.driver import OptimizationRunResult, center_design
from tolerance.centering.objective import WorstCaseObjective
from tolerance.centering.settings import RunSettings
from tolerance.centering.step import Step
from tolerance.discrete.stock import (
    choose_stock_values,
    stock_values_by_parameter,
    uses_only_stock_values,
)
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.yields.evaluation import YieldEvaluator
from tolerance.yields.intervals import passes_significantly_more_often
from tolerance.yields.optimization import YieldOptimizer
from tolerance.yields.rare.descent import FailureRateMinimizer
from tolerance.yields.sampling import SampleBatchRecipe
from tolerance.yields.survey import (
    FINE_ACCURACY,
    RARE_SHARE,
    USUAL_ACCURACY,
    FailureRateEstimate,
    estimate_failure_rate,
    is_yield_surely_100_percent,
    with_importance_sampling,
)

# This stream of boards is not the one on which the design that it chooses is then judged.
_TRAINING_STREAM = 2
# The least and the most boards on which a yield is raised. Each step evaluates them all, and more
# would move the optimum by less than the judging sample can show.
_TRAINING_BOARDS = 2048, 8192
_COSTLY_TRAINING_BOARDS = 128, 512
_MOST_ROUNDS = 3  # of lowering a rare rate and sampling it
_SURPRISE = 2.0  # times the model's rate: a sample with more has met a region that the model lacks
_NODES_SHARE = 3  # A node on a rare rate takes about this many times as long as one of `center`.
_CLEAR_GAIN = 1.645  # standard errors, which is the one-sided 95%

_START_KEPT = "No design did clearly better on fresh samples, so the start is kept."


class _DesignWithFailureRate(NamedTuple):
    """A design's worst case, and the sample that estimates its failure rate.

    Rare failures are always estimated by importance sampling here, whichever sampler was chosen.
    """

    step: Step
    survey: FailureRateEstimate


def maximise_yield(
    evaluator: YieldEvaluator,
    worst_case_objective: WorstCaseObjective,
    start_step: Step,
    settings: RunSettings,
) -> tuple[OptimizationRunResult, FailureRateEstimate, FailureRateEstimate]:
    """Maximise the yield.

    Returns why the optimiser stopped, and the sampled failures of the final and the starting
    design.
    """
    return _YieldSearch(evaluator, worst_case_objective, start_step, settings).run()


class _YieldSearch:
    """The optimisation of one design's nominal values for the highest yield."""

    def __init__(
        self,
        evaluator: YieldEvaluator,
        worst_case: WorstCaseObjective,
        start: Step,
        settings: RunSettings,
    ) -> None:
        self._evaluator = evaluator
        self._problem = evaluator.problem
        self._worst_case = worst_case
        self._settings = settings
        self._accuracy = settings.job.get("accuracy") or USUAL_ACCURACY
        self._is_exhausted = False
        self._start = self._estimate_failure_rate(start)

    def run(self) -> tuple[OptimizationRunResult, FailureRateEstimate, FailureRateEstimate]:
        """Optimise the yield, but keep a feasible start unless the result is clearly better."""
        problem = self._problem
        start = self._start
        termination, best = self._find_highest_yield_design()
        is_allowed = problem.region().contains(problem.start) and uses_only_stock_values(
            problem, problem.start
        )
        if is_allowed and not _yield_surely_no_worse_than_start(best, start):
            final = self._worst_case.search_thoroughly(
                problem, problem.start, starting_cases=start.step.all_cases
            )
            termination = replace(termination, final=final, message=_START_KEPT)
            best = start
        return (
            termination,
            self._estimate_with_chosen_sampler_only(best.survey),
            self._estimate_with_chosen_sampler_only(start.survey),
        )

    def _find_highest_yield_design(self) -> tuple[OptimizationRunResult, _DesignWithFailureRate]:
        """Return the centered design if it cannot fail, or else that of the highest yield.

        It comes with a record of how the optimisation ended.
        """
        problem = self._problem
        best = start = self._start
        candidates = [problem.start]
        if np.isfinite(start.step.worst_error):
            centered = center_design(problem, self._worst_case, start.step, self._settings)
            candidates.append(centered.final.nominal)
            if is_yield_surely_100_percent(problem, centered.final):
                centered = choose_stock_values(problem, self._worst_case, centered)
            if is_yield_surely_100_percent(problem, centered.final):
                centered = replace(centered, status="converged", message="Every outcome passes.")
                return centered, self._estimate_failure_rate(centered.final)
        if not _are_failures_rare(start.survey):
            best = self._estimate_failure_rate(
                self._search_worst_case_thoroughly(self._maximise_sampled_yield(candidates))
            )
            candidates = [best.step.nominal]
        if _are_failures_rare(best.survey) and not best.survey.cannot_fail:
            best = self._minimise_rare_failure_rate(best, candidates)
        ending = "converged", "The sampled yield rises no further."
        if self._is_exhausted:
            ending = "max-evaluations", "The limit on evaluations was reached."
        return OptimizationRunResult(start.step, best.step, *ending), best

    def _maximise_sampled_yield(self, candidates: list[Floats]) -> Floats:
        """Return the nominal values that maximise the yield of one fixed Sobol sample."""
        is_cheap = search_method_and_budgets_for(self._problem).spare_evaluations
        least, most = _TRAINING_BOARDS if is_cheap else _COSTLY_TRAINING_BOARDS
        count = 1 << int(np.log2(np.clip(self._settings.job["samples"], least, most)))
        size = min(self._evaluator.draw_size, count)
        seed = self._settings.seed, _TRAINING_STREAM
        draws = [
            SampleBatchRecipe("sobol", seed, 0, first, size) for first in range(0, count, size)
        ]
        optimizer = YieldOptimizer(self._evaluator, draws, self._evaluations_left())
        nominal = optimizer.maximise_from_best_start(candidates)
        self._worst_case.record_steps_of_separate_run(evaluations=optimizer.evaluations)
        self._is_exhausted = optimizer.exhausted
        return nominal

    def _minimise_rare_failure_rate(
        self, best: _DesignWithFailureRate, candidates: list[Floats]
    ) -> _DesignWithFailureRate:
        """Minimise a small failure rate by local models of it, from the best of `candidates`."""
        problem = self._problem
        region = problem.region()
        choices = stock_values_by_parameter(problem)
        minimizer = FailureRateMinimizer(self._evaluator, self._evaluations_left() or np.inf)
        latest = best
        is_allowed = region.contains(best.step.nominal) and uses_only_stock_values(
            problem, best.step.nominal
        )
        for _ in range(_MOST_ROUNDS):
            if latest.survey.weighted:
                minimizer.add_linearization_points_from(latest.survey.weighted)
            models = [model for model in map(minimizer.fit_failure_rate_model, candidates) if model]
            start = min(models, key=lambda model: model.log_failure_rate(model.y), default=None)
            model = minimizer.optimise_by_trust_region(start.y, region) if start else None
            if model and choices:
                nodes = search_method_and_budgets_for(problem).stock_nodes // _NODES_SHARE
                model = minimizer.fit_failure_rate_model(
                    minimizer.choose_stock_values(model.y, region, choices, nodes).x
                )
            if model is None or np.array_equal(model.y, latest.step.nominal):
                break
            latest = self._estimate_failure_rate(self._search_worst_case_thoroughly(model.y))
            if latest.survey.failure_rate < best.survey.failure_rate or not is_allowed:
                best = latest
                is_allowed = True
            if latest.survey.failure_rate <= _SURPRISE * np.exp(model.log_failure_rate(model.y)):
                break
            candidates = [model.y]
        self._worst_case.record_steps_of_separate_run(evaluations=minimizer.evaluations)
        self._is_exhausted |= minimizer.is_budget_spent
        # A run's last step is its design.
        return best._replace(step=self._worst_case.search_earlier_design_again(problem, best.step))

    def _evaluations_left(self) -> int | None:
        most = self._settings.max_evaluations
        return None if most is None else max(1, most - self._worst_case.evaluations)

    def _search_worst_case_thoroughly(self, nominal: Floats) -> Step:
        return self._worst_case.search_thoroughly(self._problem, nominal)

    def _estimate_failure_rate(self, step: Step) -> _DesignWithFailureRate:
        """Estimate a design's failure rate, accurately enough to compare it with another's."""
        job = self._settings.job
        seed = self._settings.seed
        fine = job | {"accuracy": min(self._accuracy, FINE_ACCURACY)}
        if job["sampler"] == "importance":
            return _DesignWithFailureRate(
                step, estimate_failure_rate(self._evaluator, step, fine, seed)
            )
        if job["sampler"] == "auto" and not job.get("accuracy"):
            job = job | {"sampler": "random"}  # The weights follow below.
        survey = estimate_failure_rate(self._evaluator, step, job, seed)
        if _are_failures_rare(survey) and not survey.cannot_fail:
            survey = with_importance_sampling(survey, self._evaluator, step, fine, seed)
        return _DesignWithFailureRate(step, survey)

    def _estimate_with_chosen_sampler_only(
        self, rate_estimate: FailureRateEstimate
    ) -> FailureRateEstimate:
        """Return a failure-rate estimate that uses only the sampling method the user chose.

        It is judged by the user's accuracy. An importance sample that was drawn only to compare
        designs is dropped.
        """
        if not rate_estimate.weighted or self._settings.job["sampler"] in ("random", "sobol"):
            return replace(rate_estimate, weighted=None)
        return replace(
            rate_estimate, weighted=rate_estimate.weighted._replace(accuracy=self._accuracy)
        )


def _are_failures_rare(rate_estimate: FailureRateEstimate) -> bool:
    return rate_estimate.failure_rate < RARE_SHARE


def _yield_surely_no_worse_than_start(
    design: _DesignWithFailureRate, start: _DesignWithFailureRate
) -> bool:
    """Say whether the samples show that a design's yield is at least as good as the start's.

    A better worst case is not enough while that case still fails, since more boards may fail than
    before.
    """
    new, old = design.survey, start.survey
    if new.cannot_fail:
        return design.step.rank <= start.step.rank or not old.cannot_fail
    if new.weighted and old.weighted and new.failure_rate and old.failure_rate:
        errors = [
            weighted.sample.sums.relative_error() for weighted in (new.weighted, old.weighted)
        ]
        is_clear = np.log(old.failure_rate / new.failure_rate) > _CLEAR_GAIN * np.hypot(
            errors[0], errors[1]
        )
        return bool(is_clear) and not new.weighted.search.is_cut_short
    if new.weighted or old.weighted or old.cannot_fail:
        return new.failure_rate_interval[1] < old.failure_rate_interval[0]
    verdicts = (np.concatenate(survey.tally.verdicts) for survey in (new, old))
    return new.yield_fraction > old.yield_fraction and passes_significantly_more_often(*verdicts)
