"""How often one design fails: by a plain count, or by importance sampling where that is rare."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tolerance.centering.step import Step
from tolerance.problem.effort import effort_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.yields import FailureRate
from tolerance.worstcase.unbounded import unbounded_cases
from tolerance.yields.distributions import BoardDistribution
from tolerance.yields.evaluation import YieldEvaluator
from tolerance.yields.intervals import FEWEST_FAILURES
from tolerance.yields.rare.limit_state import LimitState
from tolerance.yields.rare.rates import WeightedRate, estimate_rate
from tolerance.yields.rare.search import RegionSearch
from tolerance.yields.sampling import draws
from tolerance.yields.tally import MOST_STORED, Tally

_log = logging.getLogger(__name__)

USUAL_ACCURACY = 0.1
FINE_ACCURACY = 0.03  # of the rates that decide between designs, which shows a gain of 7%
# Streams of random numbers. Those on which a design is chosen are others.
_JUDGING_STREAM = 1
_WEIGHTED_STREAM = 4
_BALANCED_STREAM = 5
# A sample in which more than this share fails is merely small, and weights would not help it. This
# is twenty failures in the smallest sample that is drawn by default.
RARE_SHARE = 0.02
_BALANCED_BOARDS = 128  # which give the deviation of a nearly linear response to a few percent
_BALANCED_SHARE = 0.1  # of the limit on outcomes, at most


@dataclass(frozen=True)
class FailureSurvey:
    """One design's sampled failure rate: a Monte Carlo count, and any importance sample."""

    tally: Tally  # of the plain boards
    weighted: WeightedRate | None = None
    cannot_fail: bool = False

    @property
    def rate(self) -> float:
        """The share of the boards that fail."""
        if self.weighted:
            return self.weighted.rate
        return float(1 - self.tally.passes.sum() / self.tally.counts.sum())

    @property
    def rate_interval(self) -> list[float]:
        """The confidence interval of the `rate`."""
        if self.weighted:
            return self.weighted.interval
        return [0.0, 0.0] if self.cannot_fail else _complement(self.tally.interval)

    @property
    def share(self) -> float:
        """The share of the boards that pass."""
        return 1 - self.weighted.rate if self.weighted else self.tally.share

    @property
    def interval(self) -> list[float]:
        """The confidence interval of the yield, as [low, high]."""
        return _complement(self.weighted.interval) if self.weighted else self.tally.interval

    def section(self, start: FailureSurvey | None = None) -> FailureRate:
        """Return the result's section on the failure rate, with any rate before optimising."""
        from scipy.special import ndtri

        outcomes = self.weighted.outcomes if self.weighted else int(self.tally.counts.sum())
        return FailureRate(
            self.rate,
            self.rate_interval,
            float(-ndtri(self.rate)) if 0 < self.rate < 1 else None,
            outcomes,
            start.rate if start else None,
            start.rate_interval if start else None,
        )


def survey_design(
    evaluator: YieldEvaluator, design: Step, job: dict[str, Any], seed: int
) -> FailureSurvey:
    """Estimate a design's failure rate, with the sampler and the sample size in `job`."""
    evaluator.suspects = design.all_cases
    evaluator.searched_at = design.nominal
    state = None
    if job["sampler"] == "importance":
        state = LimitState(evaluator, design.nominal)
        tally = _moment_matched_tally(state, job["samples"], seed)
    else:
        sampler = "random" if job["sampler"] == "auto" else job["sampler"]
        pieces = draws(sampler, (seed, _JUDGING_STREAM), job["samples"], evaluator.draw_size)
        tally = Tally.total(
            evaluator.evaluate(design.nominal, pieces, Tally.of, in_full=MOST_STORED)
        )
    failures = int(tally.counts.sum() - tally.passes.sum())
    if not failures and cannot_fail(evaluator.problem, design):
        return FailureSurvey(tally, cannot_fail=True)
    if job["sampler"] == "auto" and _needs_importance_sampling(tally, job.get("accuracy")):
        _log.info("Only %d outcomes failed, so importance sampling follows.", failures)
    elif job["sampler"] != "importance":
        return FailureSurvey(tally)
    return with_importance_sampling(FailureSurvey(tally), evaluator, design, job, seed, state)


def with_importance_sampling(
    survey: FailureSurvey,
    evaluator: YieldEvaluator,
    design: Step,
    job: dict[str, Any],
    seed: int,
    state: LimitState | None = None,
) -> FailureSurvey:
    """Add an importance-sampled failure rate to the estimate `survey`, unless no part varies."""
    worst = survey.tally.worst
    evaluator.suspects = worst.join([design.all_cases, worst[worst.error > 0]])
    state = state or LimitState(evaluator, design.nominal)
    if not state.distribution.size:
        return survey
    most = job["samples"]
    if job["sampler"] != "importance":
        most = max(most, effort_for(evaluator.problem).weighted_outcomes)
    accuracy = job.get("accuracy") or USUAL_ACCURACY
    return replace(survey, weighted=estimate_rate(state, accuracy, most, (seed, _WEIGHTED_STREAM)))


def cannot_fail(problem: ToleranceProblem, design: Step) -> bool:
    """Say whether the yield is surely 100%: the worst case passes, and all parts are bounded."""
    if not (design.passes and BoardDistribution(problem, design.nominal).is_bounded):
        return False
    return not unbounded_cases(problem, design.nominal, design.cases, design.stable)


def failure_region_search(
    survey: FailureSurvey, evaluator: YieldEvaluator, design: Step
) -> RegionSearch | None:
    """Return a finished search for each limit's likeliest failure, or None if none can fail.

    If importance sampling was used, its search is reused. Otherwise a new search is run. For a
    costly model, it takes no more evaluations than the Monte Carlo sample did.
    """
    if survey.weighted:
        return survey.weighted.search
    if survey.cannot_fail:
        return None
    evaluator.suspects = design.all_cases
    state = LimitState(evaluator, design.nominal)
    effort = effort_for(evaluator.problem)
    is_cheap = effort.spare_evaluations and effort.any_outcome_known
    search = RegionSearch(state, np.inf if is_cheap else state.outcomes + survey.tally.counts.sum())
    if state.distribution.size:
        search.from_centre()
        search.from_worst_cases()
    return search


def _needs_importance_sampling(tally: Tally, accuracy: float | None) -> bool:
    """Say whether Monte Carlo saw too few failures, so that importance sampling is needed."""
    total = tally.counts.sum()
    failures = total - tally.passes.sum()
    if accuracy:
        return bool(failures * accuracy**2 < 1 - failures / total)
    return bool(failures < min(FEWEST_FAILURES, RARE_SHARE * total))


def _moment_matched_tally(state: LimitState, most_outcomes: int, seed: int) -> Tally:
    """Evaluate a small sample whose mean and covariance are matched exactly, to estimate Cpk."""
    pairs = max(1, int(min(_BALANCED_BOARDS, _BALANCED_SHARE * most_outcomes)) // 2)
    rng = np.random.default_rng([seed, _BALANCED_STREAM])
    half = rng.standard_normal((pairs, state.distribution.size))
    if 0 < state.distribution.size <= pairs:
        left, _, right = np.linalg.svd(half, full_matrices=False)
        half = np.sqrt(pairs - 0.5) * left @ right
    return Tally.of(state.problem, state.judge(np.vstack([half, -half])))


def _complement(interval: list[float]) -> list[float]:
    low, high = interval
    return [1 - high, 1 - low]
