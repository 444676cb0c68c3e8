"""Estimation of the yield, with the figures of each specification."""

from __future__ import annotations

from dataclasses import replace

from cluster import Backend
from tolerance.centering.driver import OptimizationRunResult
from tolerance.centering.objective import WorstCaseObjective
from tolerance.centering.settings import RunSettings
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.yields import YieldEstimate
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.yields.evaluation import YieldEvaluator
from tolerance.yields.figures import failure_statistics_by_spec
from tolerance.yields.improvement import maximise_yield
from tolerance.yields.intervals import CONFIDENCE
from tolerance.yields.survey import (
    FailureRateEstimate,
    completed_failure_region_search,
    estimate_failure_rate,
)


def run_yield_analysis(
    problem: ToleranceProblem,
    worst_case_objective: WorstCaseObjective,
    settings: RunSettings,
    backend: Backend,
) -> tuple[OptimizationRunResult, FailureRateEstimate]:
    """Estimate the yield, after maximising it if the settings ask for that.

    Return how the run ended, and the sampled failure statistics.
    """
    job = settings.job
    evaluator = YieldEvaluator(problem, backend, job["points"])
    start = worst_case_objective.search_thoroughly(problem, problem.start, stage="start")
    termination = OptimizationRunResult(start, start, "converged", "The outcomes were sampled.")
    before = None
    if job["optimize"]:
        termination, survey, before = maximise_yield(
            evaluator, worst_case_objective, start, settings
        )
    else:
        survey = estimate_failure_rate(evaluator, start, job, settings.seed)

    search = completed_failure_region_search(survey, evaluator, termination.final)
    sampler = "random" if job["sampler"] == "auto" else job["sampler"]
    estimate = YieldEstimate(
        share=survey.yield_fraction,
        interval=survey.yield_interval,
        confidence=CONFIDENCE,
        samples=int(survey.tally.counts.sum()),
        sampler="importance" if survey.weighted else sampler,
        failures=failure_statistics_by_spec(problem, survey.tally, search, survey.weighted),
        start_yield=before.yield_fraction if before else None,
        start_interval=before.yield_interval if before else None,
    )
    if survey.weighted and sampler == "importance":
        estimate = replace(estimate, samples=survey.weighted.sample.sums.draws)
    termination = _search_again_if_sample_is_worse(
        problem, worst_case_objective, termination, survey.tally.worst
    )
    termination = replace(_with_sampling_warnings(termination, survey), sampled=survey.tally.worst)
    return termination.with_sections(estimate, survey.to_result_section(before)), survey


def _with_sampling_warnings(
    optimization_result: OptimizationRunResult, rate_estimate: FailureRateEstimate
) -> OptimizationRunResult:
    """Add the importance sampler's warnings to a result, and flag an accuracy not reached."""
    weighted = rate_estimate.weighted
    if not weighted:
        return optimization_result
    optimization_result = replace(
        optimization_result,
        warnings=(*optimization_result.warnings, *weighted.reliability_warnings()),
    )
    if weighted.is_complete_and_accurate or optimization_result.status != "converged":
        return optimization_result
    message = (
        f"An accuracy of {100 * weighted.accuracy:g}% was not reached within "
        f"{weighted.evaluated_outcome_count:,} outcomes. Raise --samples, "
        "or ask for less --accuracy."
    )
    return replace(optimization_result, status="max-outcomes", message=message)


def _search_again_if_sample_is_worse(
    problem: ToleranceProblem,
    worst_case_objective: WorstCaseObjective,
    optimization_result: OptimizationRunResult,
    worst_sampled_cases: WorstCaseTable,
) -> OptimizationRunResult:
    """Repeat the worst-case search if a sampled board was worse than the case it had found."""
    searched = optimization_result.final.all_cases.worst_case_per_limit(
        range(len(problem.all_limits))
    )
    missed = worst_sampled_cases.error > searched.error
    if not missed.any():
        return optimization_result
    # A part that is not cut off may lie beyond the box, to which the worst case keeps.
    known = replace(worst_sampled_cases, offsets=worst_sampled_cases.offsets.clip(-1, 1))[missed]
    final = worst_case_objective.search_thoroughly(
        problem, optimization_result.final.nominal, starting_cases=known
    )
    start = (
        final
        if optimization_result.final is optimization_result.start
        else optimization_result.start
    )
    return replace(optimization_result, start=start, final=final)
