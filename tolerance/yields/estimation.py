"""Monte Carlo estimation of the yield, before and after raising it."""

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
from tolerance.yields.intervals import CONFIDENCE, passes_more_often
from tolerance.yields.optimization import YieldOptimizer
from tolerance.yields.sampling import Draw, draws
from tolerance.yields.tally import Tally

# Two streams of boards that share nothing, so that a design is not judged on those that chose it.
_JUDGING_STREAM = 1
_TRAINING_STREAM = 2
# The least and the most boards on which a yield is raised. Each step evaluates them all, and more
# would move the optimum by less than the judging sample can show.
_TRAINING_BOARDS = 2048, 8192
_COSTLY_TRAINING_BOARDS = 128, 512

_START_KEPT = "No design did clearly better on fresh samples, so the start is kept."


def sample_yield(
    problem: ToleranceProblem, worst_case: WorstCaseObjective, settings: Settings, backend: Backend
) -> tuple[Termination, Tally]:
    """Estimate the yield, after raising it if the settings say so. Return the boards too."""
    job = settings.job
    evaluator = YieldEvaluator(problem, backend, job["points"])
    start = worst_case.verify(problem, problem.start, stage="start")
    termination = Termination(start, start, "converged", "The outcomes were sampled.")
    tally = first_tally = _sample(evaluator, start, settings)
    if job["optimize"]:
        termination = _raise_yield(evaluator, worst_case, start, settings)
        tally = _sample(evaluator, termination.final, settings)
        is_allowed = problem.region().contains(problem.start) and is_stock(problem, problem.start)
        if is_allowed and not _is_better(termination.final, tally, start, first_tally):
            final = worst_case.verify(problem, problem.start, known=start.all_cases)
            termination = replace(termination, final=final, message=_START_KEPT)
            tally = first_tally

    estimate = YieldEstimate(
        share=tally.share,
        interval=tally.interval,
        confidence=CONFIDENCE,
        samples=job["samples"],
        sampler=job["sampler"],
        failures=tally.by_specification(problem),
        start_yield=first_tally.share if job["optimize"] else None,
        start_interval=first_tally.interval if job["optimize"] else None,
    )
    termination = _search_from_samples(problem, worst_case, termination, tally.worst)
    return replace(termination, sampled=tally.worst).with_sections(estimate), tally


def _sample(evaluator: YieldEvaluator, design: Step, settings: Settings) -> Tally:
    """Judge a design, whose worst case has been searched, on the run's boards."""
    job = settings.job
    evaluator.suspects = design.all_cases
    seed = settings.seed, _JUDGING_STREAM
    pieces = draws(job["sampler"], seed, job["samples"], evaluator.draw_size)
    return Tally.total(evaluator.evaluate(design.nominal, pieces, Tally.of))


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
    final = worst_case.verify(problem, termination.final.nominal, known=sampled[missed])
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
