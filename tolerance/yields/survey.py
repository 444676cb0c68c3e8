"""How often one design fails: by a plain count, or by importance sampling where that is rare."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tolerance.centering.step import Step
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.yields import FailureRate
from tolerance.worstcase.unbounded import infinite_error_reasons_by_case
from tolerance.yields.distributions import BoardDistribution
from tolerance.yields.evaluation import YieldEvaluator
from tolerance.yields.intervals import FEWEST_FAILURES
from tolerance.yields.rare.limit_state import LimitStateFunctions
from tolerance.yields.rare.rates import ImportanceSamplingEstimate, estimate_rare_failure_rate
from tolerance.yields.rare.search import FailureRegionSearch
from tolerance.yields.sampling import split_sample_into_batches
from tolerance.yields.tally import MOST_STORED, PassFailTally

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
class FailureRateEstimate:
    """One design's sampled failure rate: a Monte Carlo count, and any importance sample."""

    tally: PassFailTally  # of the plain boards
    weighted: ImportanceSamplingEstimate | None = None
    cannot_fail: bool = False

    @property
    def failure_rate(self) -> float:
        """The share of the boards that fail."""
        if self.weighted:
            return self.weighted.failure_rate
        return float(1 - self.tally.passes.sum() / self.tally.counts.sum())

    @property
    def failure_rate_interval(self) -> list[float]:
        """The confidence interval of the `failure_rate`."""
        if self.weighted:
            return self.weighted.confidence_interval
        return (
            [0.0, 0.0] if self.cannot_fail else _complementary_interval(self.tally.yield_interval)
        )

    @property
    def yield_fraction(self) -> float:
        """The share of the boards that pass."""
        return 1 - self.weighted.failure_rate if self.weighted else self.tally.yield_fraction

    @property
    def yield_interval(self) -> list[float]:
        """The confidence interval of the yield, as [low, high]."""
        return (
            _complementary_interval(self.weighted.confidence_interval)
            if self.weighted
            else self.tally.yield_interval
        )

    def to_result_section(self, start: FailureRateEstimate | None = None) -> FailureRate:
        """Return the result's section on the failure rate, with any rate before optimising."""
        from scipy.special import ndtri

        outcomes = (
            self.weighted.evaluated_outcome_count if self.weighted else int(self.tally.counts.sum())
        )
        return FailureRate(
            self.failure_rate,
            self.failure_rate_interval,
            float(-ndtri(self.failure_rate)) if 0 < self.failure_rate < 1 else None,
            outcomes,
            start.failure_rate if start else None,
            start.failure_rate_interval if start else None,
        )


def estimate_failure_rate(
    evaluator: YieldEvaluator, design: Step, yield_options: dict[str, Any], seed: int
) -> FailureRateEstimate:
    """Estimate a design's failure rate, with the sampler and the sample size in `yield_options`."""
    evaluator.suspects = design.all_cases
    evaluator.searched_at = design.nominal
    state = None
    if yield_options["sampler"] == "importance":
        state = LimitStateFunctions(evaluator, design.nominal)
        tally = _tally_small_sample_for_cpk(state, yield_options["samples"], seed)
    else:
        sampler = "random" if yield_options["sampler"] == "auto" else yield_options["sampler"]
        pieces = split_sample_into_batches(
            sampler, (seed, _JUDGING_STREAM), yield_options["samples"], evaluator.draw_size
        )
        tally = PassFailTally.sum_into_first(
            evaluator.iter_batch_summaries(
                design.nominal,
                pieces,
                PassFailTally.from_batch,
                boards_with_exact_poles=MOST_STORED,
            )
        )
    failures = int(tally.counts.sum() - tally.passes.sum())
    if not failures and is_yield_surely_100_percent(evaluator.problem, design):
        return FailureRateEstimate(tally, cannot_fail=True)
    if yield_options["sampler"] == "auto" and _needs_importance_sampling(
        tally, yield_options.get("accuracy")
    ):
        _log.info("Only %d outcomes failed, so importance sampling follows.", failures)
    elif yield_options["sampler"] != "importance":
        return FailureRateEstimate(tally)
    return with_importance_sampling(
        FailureRateEstimate(tally), evaluator, design, yield_options, seed, state
    )


def with_importance_sampling(
    rate_estimate: FailureRateEstimate,
    evaluator: YieldEvaluator,
    design: Step,
    yield_options: dict[str, Any],
    seed: int,
    limit_states: LimitStateFunctions | None = None,
) -> FailureRateEstimate:
    """Add an importance-sampled failure rate to `rate_estimate`, unless no part varies."""
    worst = rate_estimate.tally.worst
    evaluator.suspects = worst.concatenate([design.all_cases, worst[worst.error > 0]])
    limit_states = limit_states or LimitStateFunctions(evaluator, design.nominal)
    if not limit_states.distribution.size:
        return rate_estimate
    most = yield_options["samples"]
    if yield_options["sampler"] != "importance":
        most = max(most, search_method_and_budgets_for(evaluator.problem).weighted_outcomes)
    accuracy = yield_options.get("accuracy") or USUAL_ACCURACY
    return replace(
        rate_estimate,
        weighted=estimate_rare_failure_rate(limit_states, accuracy, most, (seed, _WEIGHTED_STREAM)),
    )


def is_yield_surely_100_percent(problem: ToleranceProblem, design: Step) -> bool:
    """Say whether the yield is surely 100%: the worst case passes, and all parts are bounded."""
    if not (design.passes and BoardDistribution(problem, design.nominal).is_bounded):
        return False
    return not infinite_error_reasons_by_case(problem, design.nominal, design.cases, design.stable)


def completed_failure_region_search(
    rate_estimate: FailureRateEstimate, evaluator: YieldEvaluator, design: Step
) -> FailureRegionSearch | None:
    """Return a finished search for each limit's likeliest failure, or None if none can fail.

    If importance sampling was used, its search is reused. Otherwise a new search is run. For a
    costly model, it takes no more evaluations than the Monte Carlo sample did.
    """
    if rate_estimate.weighted:
        return rate_estimate.weighted.search
    if rate_estimate.cannot_fail:
        return None
    evaluator.suspects = design.all_cases
    state = LimitStateFunctions(evaluator, design.nominal)
    effort = search_method_and_budgets_for(evaluator.problem)
    is_cheap = effort.spare_evaluations and effort.any_outcome_known
    search = FailureRegionSearch(
        state, np.inf if is_cheap else state.outcomes + rate_estimate.tally.counts.sum()
    )
    if state.distribution.size:
        search.search_from_centre()
        search.search_from_worst_cases()
    return search


def _needs_importance_sampling(tally: PassFailTally, accuracy: float | None) -> bool:
    """Say whether Monte Carlo saw too few failures, so that importance sampling is needed."""
    total = tally.counts.sum()
    failures = total - tally.passes.sum()
    if accuracy:
        return bool(failures * accuracy**2 < 1 - failures / total)
    return bool(failures < min(FEWEST_FAILURES, RARE_SHARE * total))


def _tally_small_sample_for_cpk(
    limit_states: LimitStateFunctions, max_evaluations: int, seed: int
) -> PassFailTally:
    """Evaluate a small sample whose mean and covariance are matched exactly, to estimate Cpk."""
    pairs = max(1, int(min(_BALANCED_BOARDS, _BALANCED_SHARE * max_evaluations)) // 2)
    rng = np.random.default_rng([seed, _BALANCED_STREAM])
    half = rng.standard_normal((pairs, limit_states.distribution.size))
    if 0 < limit_states.distribution.size <= pairs:
        left, _, right = np.linalg.svd(half, full_matrices=False)
        half = np.sqrt(pairs - 0.5) * left @ right
    return PassFailTally.from_batch(
        limit_states.problem, limit_states.evaluate_normal_points(np.vstack([half, -half]))
    )


def _complementary_interval(interval: list[float]) -> list[float]:
    low, high = interval
    return [1 - high, 1 - low]
