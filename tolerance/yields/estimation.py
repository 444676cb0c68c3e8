"""Estimation of the yield, with the figures of each specification."""

from __future__ import annotations

from dataclasses import replace

from cluster import Backend
from tolerance.centering.driver import Termination
from tolerance.centering.objective import WorstCaseObjective
from tolerance.centering.settings import Settings
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.yields import YieldEstimate
from tolerance.worstcase.cases import Cases
from tolerance.yields.evaluation import YieldEvaluator
from tolerance.yields.figures import spec_failures
from tolerance.yields.improvement import raise_yield
from tolerance.yields.intervals import CONFIDENCE
from tolerance.yields.survey import FailureSurvey, failure_region_search, survey_design


def sample_yield(
    problem: ToleranceProblem, worst_case: WorstCaseObjective, settings: Settings, backend: Backend
) -> tuple[Termination, FailureSurvey]:
    """Estimate the yield, after maximising it if the settings ask for that.

    Return how the run ended, and the sampled failure statistics.
    """
    job = settings.job
    evaluator = YieldEvaluator(problem, backend, job["points"])
    start = worst_case.verify(problem, problem.start, stage="start")
    termination = Termination(start, start, "converged", "The outcomes were sampled.")
    before = None
    if job["optimize"]:
        termination, survey, before = raise_yield(evaluator, worst_case, start, settings)
    else:
        survey = survey_design(evaluator, start, job, settings.seed)

    search = failure_region_search(survey, evaluator, termination.final)
    sampler = "random" if job["sampler"] == "auto" else job["sampler"]
    estimate = YieldEstimate(
        share=survey.share,
        interval=survey.interval,
        confidence=CONFIDENCE,
        samples=int(survey.tally.counts.sum()),
        sampler="importance" if survey.weighted else sampler,
        failures=spec_failures(problem, survey.tally, search, survey.weighted),
        start_yield=before.share if before else None,
        start_interval=before.interval if before else None,
    )
    if survey.weighted and sampler == "importance":
        estimate = replace(estimate, samples=survey.weighted.sample.sums.draws)
    termination = _search_from_samples(problem, worst_case, termination, survey.tally.worst)
    termination = replace(_with_sampling_warnings(termination, survey), sampled=survey.tally.worst)
    return termination.with_sections(estimate, survey.section(before)), survey


def _with_sampling_warnings(termination: Termination, survey: FailureSurvey) -> Termination:
    """Add the importance sampler's warnings to a result, and flag an accuracy not reached."""
    weighted = survey.weighted
    if not weighted:
        return termination
    termination = replace(termination, warnings=(*termination.warnings, *weighted.doubts()))
    if weighted.is_finished or termination.status != "converged":
        return termination
    message = (
        f"An accuracy of {100 * weighted.accuracy:g}% was not reached within "
        f"{weighted.outcomes:,} outcomes. Raise --samples, or ask for less --accuracy."
    )
    return replace(termination, status="max-outcomes", message=message)


def _search_from_samples(
    problem: ToleranceProblem,
    worst_case: WorstCaseObjective,
    termination: Termination,
    sampled: Cases,
) -> Termination:
    """Repeat the worst-case search if a sampled board was worse than the case it had found."""
    searched = termination.final.all_cases.leaders(range(len(problem.all_limits)))
    missed = sampled.error > searched.error
    if not missed.any():
        return termination
    # A part that is not cut off may lie beyond the box, to which the worst case keeps.
    known = replace(sampled, offsets=sampled.offsets.clip(-1, 1))[missed]
    final = worst_case.verify(problem, termination.final.nominal, known=known)
    start = final if termination.final is termination.start else termination.start
    return replace(termination, start=start, final=final)
