"""Estimation of the yield, before and after raising it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cluster import Backend
from tolerance.centering.driver import Termination, center_design
from tolerance.centering.objective import WorstCaseObjective
from tolerance.centering.settings import Settings
from tolerance.centering.step import Step
from tolerance.discrete.stock import choose_stock, is_stock
from tolerance.problem.effort import effort_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.yields import YieldEstimate
from tolerance.worstcase.cases import Cases
from tolerance.yields.evaluation import YieldEvaluator
from tolerance.yields.figures import spec_failures
from tolerance.yields.intervals import CONFIDENCE, passes_more_often
from tolerance.yields.optimization import YieldOptimizer
from tolerance.yields.sampling import Draw
from tolerance.yields.survey import FailureSurvey, search_of, survey_design
from tolerance.yields.tally import Tally

# This stream of boards is not the one on which the design that it chooses is then judged.
_TRAINING_STREAM = 2
# The least and the most boards on which a yield is raised. Each step evaluates them all, and more
# would move the optimum by less than the judging sample can show.
_TRAINING_BOARDS = 2048, 8192
_COSTLY_TRAINING_BOARDS = 128, 512

_START_KEPT = "No design did clearly better on fresh samples, so the start is kept."


def sample_yield(
    problem: ToleranceProblem, worst_case: WorstCaseObjective, settings: Settings, backend: Backend
) -> tuple[Termination, FailureSurvey]:
    """Estimate the yield, after raising it if the settings say so. Return the boards too."""
    job = settings.job
    evaluator = YieldEvaluator(problem, backend, job["points"])
    start = worst_case.verify(problem, problem.start, stage="start")
    termination = Termination(start, start, "converged", "The outcomes were sampled.")
    survey = survey_design(evaluator, start, job, settings.seed)
    before = survey if job["optimize"] else None
    if before:
        termination = _raise_yield(evaluator, worst_case, start, settings)
        survey = survey_design(evaluator, termination.final, job, settings.seed)
        is_allowed = problem.region().contains(problem.start) and is_stock(problem, problem.start)
        if is_allowed and not _is_better(termination.final, survey.tally, start, before.tally):
            final = worst_case.verify(problem, problem.start, known=start.all_cases)
            termination = replace(termination, final=final, message=_START_KEPT)
            survey = before

    search = search_of(survey, evaluator, termination.final)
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
    termination = replace(with_doubts(termination, survey), sampled=survey.tally.worst)
    return termination.with_sections(estimate, survey.section(before)), survey


def with_doubts(termination: Termination, survey: FailureSurvey) -> Termination:
    """Add what is in doubt about a rate. A run has not converged until its rate is accurate."""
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


def _is_better(design: Step, tally: Tally, start: Step, start_tally: Tally) -> bool:
    """Say whether a design is known to be at least as good as the start.

    Equal counts do not show that, as both may fail far more rarely than the sample can see. Nor
    does a better worst case that still fails, which may well come with more failures.
    """
    if design.passes and tally.share >= start_tally.share:
        return design.rank <= start.rank or not start.passes
    verdicts = (np.concatenate(each.verdicts) for each in (tally, start_tally))
    return tally.share > start_tally.share and passes_more_often(*verdicts)


def _search_from_samples(
    problem: ToleranceProblem,
    worst_case: WorstCaseObjective,
    termination: Termination,
    sampled: Cases,
) -> Termination:
    """Search again from any `sampled` case that is worse than the search had found."""
    searched = termination.final.all_cases.leaders(range(len(problem.all_limits)))
    missed = sampled.error > searched.error
    if not missed.any():
        return termination
    # A part that is not cut off may lie beyond the box, to which the worst case keeps.
    known = replace(sampled, offsets=sampled.offsets.clip(-1, 1))[missed]
    final = worst_case.verify(problem, termination.final.nominal, known=known)
    start = final if termination.final is termination.start else termination.start
    return replace(termination, start=start, final=final)


def _raise_yield(
    evaluator: YieldEvaluator, worst_case: WorstCaseObjective, start: Step, settings: Settings
) -> Termination:
    """Return the centered design if it passes everywhere, or else the one of the highest yield."""
    problem = evaluator.problem
    candidates = [problem.start]
    if np.isfinite(start.worst_error):
        centered = center_design(problem, worst_case, start, settings)
        candidates.append(centered.final.nominal)
        if centered.final.passes:
            centered = choose_stock(problem, worst_case, centered)
        if centered.final.passes:
            return replace(centered, status="converged", message="Every outcome passes.")
    budget = settings.max_evaluations
    if budget is not None:
        budget = max(1, budget - worst_case.evaluations)
    optimizer = YieldOptimizer(evaluator, _training_draws(evaluator, settings), budget)
    final = worst_case.verify(problem, optimizer.best_from(candidates))
    worst_case.adopt(evaluations=optimizer.evaluations)
    if optimizer.exhausted:
        return Termination(start, final, "max-evaluations", "The limit on evaluations was reached.")
    return Termination(start, final, "converged", "The sampled yield rises no further.")


def _training_draws(evaluator: YieldEvaluator, settings: Settings) -> list[Draw]:
    """Return the boards on which the yield is raised: a power of two of Sobol's points."""
    is_cheap = effort_for(evaluator.problem).spare_evaluations
    least, most = _TRAINING_BOARDS if is_cheap else _COSTLY_TRAINING_BOARDS
    count = 1 << int(np.log2(np.clip(settings.job["samples"], least, most)))
    size = min(evaluator.draw_size, count)
    seed = settings.seed, _TRAINING_STREAM
    return [Draw("sobol", seed, 0, first, size) for first in range(0, count, size)]
