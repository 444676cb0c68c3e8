"""Raising the yield: by centering, then on a sample, and then on the rate of rare failures.

The result replaces the start only if fresh samples show that it is better.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.centering.driver import Termination, center_design
from tolerance.centering.objective import WorstCaseObjective
from tolerance.centering.settings import Settings
from tolerance.centering.step import Step
from tolerance.discrete.stock import choose_stock, is_stock, stock_choices
from tolerance.problem.effort import effort_for
from tolerance.yields.evaluation import YieldEvaluator
from tolerance.yields.intervals import passes_more_often
from tolerance.yields.optimization import YieldOptimizer
from tolerance.yields.rare.descent import RateMinimizer
from tolerance.yields.sampling import Draw
from tolerance.yields.survey import (
    FINE_ACCURACY,
    RARE_SHARE,
    USUAL_ACCURACY,
    FailureSurvey,
    cannot_fail,
    survey_design,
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


class _SampledDesign(NamedTuple):
    """A design's worst case, and the sample that estimates its failure rate.

    Rare failures are always estimated by importance sampling here, whichever sampler was chosen.
    """

    step: Step
    survey: FailureSurvey


def raise_yield(
    evaluator: YieldEvaluator, worst_case: WorstCaseObjective, start: Step, settings: Settings
) -> tuple[Termination, FailureSurvey, FailureSurvey]:
    """Maximise the yield.

    Returns why the optimiser stopped, and the sampled failures of the final and the starting
    design.
    """
    return _YieldSearch(evaluator, worst_case, start, settings).run()


class _YieldSearch:
    """The optimisation of one design's nominal values for the highest yield."""

    def __init__(
        self,
        evaluator: YieldEvaluator,
        worst_case: WorstCaseObjective,
        start: Step,
        settings: Settings,
    ) -> None:
        self._evaluator = evaluator
        self._problem = evaluator.problem
        self._worst_case = worst_case
        self._settings = settings
        self._accuracy = settings.job.get("accuracy") or USUAL_ACCURACY
        self._is_exhausted = False
        self._start = self._sample(start)

    def run(self) -> tuple[Termination, FailureSurvey, FailureSurvey]:
        """Optimise the yield, but keep a feasible start unless the result is clearly better."""
        problem = self._problem
        start = self._start
        termination, best = self._improve()
        is_allowed = problem.region().contains(problem.start) and is_stock(problem, problem.start)
        if is_allowed and not _is_better(best, start):
            final = self._worst_case.verify(problem, problem.start, known=start.step.all_cases)
            termination = replace(termination, final=final, message=_START_KEPT)
            best = start
        return (
            termination,
            self._with_user_sampler(best.survey),
            self._with_user_sampler(start.survey),
        )

    def _improve(self) -> tuple[Termination, _SampledDesign]:
        """Return the centered design if it cannot fail, or else the design of the highest yield.

        It comes with a `Termination` that says how the optimisation ended.
        """
        problem = self._problem
        best = start = self._start
        candidates = [problem.start]
        if np.isfinite(start.step.worst_error):
            centered = center_design(problem, self._worst_case, start.step, self._settings)
            candidates.append(centered.final.nominal)
            if cannot_fail(problem, centered.final):
                centered = choose_stock(problem, self._worst_case, centered)
            if cannot_fail(problem, centered.final):
                centered = replace(centered, status="converged", message="Every outcome passes.")
                return centered, self._sample(centered.final)
        if not _is_rare(start.survey):
            best = self._sample(self._verify(self._maximise_sampled_yield(candidates)))
            candidates = [best.step.nominal]
        if _is_rare(best.survey) and not best.survey.cannot_fail:
            best = self._minimise_rare_rate(best, candidates)
        ending = "converged", "The sampled yield rises no further."
        if self._is_exhausted:
            ending = "max-evaluations", "The limit on evaluations was reached."
        return Termination(start.step, best.step, *ending), best

    def _maximise_sampled_yield(self, candidates: list[Floats]) -> Floats:
        """Return the nominal values that maximise the yield of one fixed Sobol sample."""
        is_cheap = effort_for(self._problem).spare_evaluations
        least, most = _TRAINING_BOARDS if is_cheap else _COSTLY_TRAINING_BOARDS
        count = 1 << int(np.log2(np.clip(self._settings.job["samples"], least, most)))
        size = min(self._evaluator.draw_size, count)
        seed = self._settings.seed, _TRAINING_STREAM
        draws = [Draw("sobol", seed, 0, first, size) for first in range(0, count, size)]
        optimizer = YieldOptimizer(self._evaluator, draws, self._budget())
        nominal = optimizer.best_from(candidates)
        self._worst_case.adopt(evaluations=optimizer.evaluations)
        self._is_exhausted = optimizer.exhausted
        return nominal

    def _minimise_rare_rate(self, best: _SampledDesign, candidates: list[Floats]) -> _SampledDesign:
        """Minimise a small failure rate by local models of it, from the best of `candidates`."""
        problem = self._problem
        region = problem.region()
        choices = stock_choices(problem)
        minimizer = RateMinimizer(self._evaluator, self._budget() or np.inf)
        latest = best
        is_allowed = region.contains(best.step.nominal) and is_stock(problem, best.step.nominal)
        for _ in range(_MOST_ROUNDS):
            if latest.survey.weighted:
                minimizer.learn(latest.survey.weighted)
            models = [model for model in map(minimizer.fit, candidates) if model]
            start = min(models, key=lambda model: model.log_rate(model.y), default=None)
            model = minimizer.descend(start.y, region) if start else None
            if model and choices:
                nodes = effort_for(problem).stock_nodes // _NODES_SHARE
                model = minimizer.fit(minimizer.choose_stock(model.y, region, choices, nodes).x)
            if model is None or np.array_equal(model.y, latest.step.nominal):
                break
            latest = self._sample(self._verify(model.y))
            if latest.survey.rate < best.survey.rate or not is_allowed:
                best = latest
                is_allowed = True
            if latest.survey.rate <= _SURPRISE * np.exp(model.log_rate(model.y)):
                break
            candidates = [model.y]
        self._worst_case.adopt(evaluations=minimizer.evaluations)
        self._is_exhausted |= minimizer.is_exhausted
        # A run's last step is its design.
        return best._replace(step=self._worst_case.revisit(problem, best.step))

    def _budget(self) -> int | None:
        most = self._settings.max_evaluations
        return None if most is None else max(1, most - self._worst_case.evaluations)

    def _verify(self, nominal: Floats) -> Step:
        return self._worst_case.verify(self._problem, nominal)

    def _sample(self, step: Step) -> _SampledDesign:
        """Estimate a design's failure rate, accurately enough to compare it with another's."""
        job = self._settings.job
        seed = self._settings.seed
        fine = job | {"accuracy": min(self._accuracy, FINE_ACCURACY)}
        if job["sampler"] == "importance":
            return _SampledDesign(step, survey_design(self._evaluator, step, fine, seed))
        if job["sampler"] == "auto" and not job.get("accuracy"):
            job = job | {"sampler": "random"}  # The weights follow below.
        survey = survey_design(self._evaluator, step, job, seed)
        if _is_rare(survey) and not survey.cannot_fail:
            survey = with_importance_sampling(survey, self._evaluator, step, fine, seed)
        return _SampledDesign(step, survey)

    def _with_user_sampler(self, survey: FailureSurvey) -> FailureSurvey:
        """Return the failure estimate as the user's sampler and accuracy would report it.

        An importance sample that was drawn only to compare designs is dropped.
        """
        if not survey.weighted or self._settings.job["sampler"] in ("random", "sobol"):
            return replace(survey, weighted=None)
        return replace(survey, weighted=survey.weighted._replace(accuracy=self._accuracy))


def _is_rare(survey: FailureSurvey) -> bool:
    return survey.rate < RARE_SHARE


def _is_better(design: _SampledDesign, start: _SampledDesign) -> bool:
    """Say whether the samples show that a design's yield is at least as good as the start's.

    A better worst case is not enough while that case still fails, since more boards may fail than
    before.
    """
    new, old = design.survey, start.survey
    if new.cannot_fail:
        return design.step.rank <= start.step.rank or not old.cannot_fail
    if new.weighted and old.weighted and new.rate and old.rate:
        errors = [
            weighted.sample.sums.relative_error() for weighted in (new.weighted, old.weighted)
        ]
        is_clear = np.log(old.rate / new.rate) > _CLEAR_GAIN * np.hypot(errors[0], errors[1])
        return bool(is_clear) and not new.weighted.search.is_cut_short
    if new.weighted or old.weighted or old.cannot_fail:
        return new.rate_interval[1] < old.rate_interval[0]
    verdicts = (np.concatenate(survey.tally.verdicts) for survey in (new, old))
    return new.share > old.share and passes_more_often(*verdicts)
