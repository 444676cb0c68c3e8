"""A design's failure rate by importance sampling, with what is in doubt about it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tolerance.results.wording import format_failure_rate
from tolerance.yields.rare.limit_state import LimitStateFunctions
from tolerance.yields.rare.sampler import ImportanceSample, importance_sample_failure_regions
from tolerance.yields.rare.search import FailureRegionSearch

# The wide draws would have met a plane at six sigma, so this bounds a rate where nothing failed.
_UNSEEN_RATE = 1e-9
_SEARCH_SHARE = 0.6  # of the limit on outcomes, so that some are left for the draws
_WIDE_DRAWS = 128

_CUT_SHORT = (
    "The limit on outcomes ended the search for regions of failure, so the rate may be higher "
    "than its interval says. Raise --samples."
)
_NONE_SEEN = (
    "No failing board was found, though the worst case does not rule one out. The rate is under "
    f"{format_failure_rate(_UNSEEN_RATE)} unless boards fail in a small region that "
    "the search has missed."
)


class ImportanceSamplingEstimate(NamedTuple):
    """A design's failure rate from importance sampling, with the failure regions and the sample."""

    search: FailureRegionSearch
    sample: ImportanceSample
    accuracy: float  # that was asked for

    @property
    def failure_rate(self) -> float:
        """The share of the boards that fail."""
        return self.sample.sums.estimated_probability()

    @property
    def evaluated_outcome_count(self) -> int:
        """The number of circuit evaluations used, by the search and the sampling together."""
        return self.search.state.outcomes

    @property
    def confidence_interval(self) -> list[float]:
        """The confidence interval of the `failure_rate`."""
        if self.failure_rate:
            return list(self.sample.sums.confidence_interval())
        # Weighted draws that all pass bound nothing, unless a whole search has aimed them.
        has_bound = self.sample.sums.counts[0] or self._found_no_failure
        return [0.0, _UNSEEN_RATE if has_bound else 1.0]

    @property
    def is_complete_and_accurate(self) -> bool:
        """Whether the search for failures was completed, and the rate is as accurate as asked."""
        is_accurate = self.sample.is_accurate(self.accuracy) and not self.search.is_cut_short
        return is_accurate or self._found_no_failure

    def reliability_warnings(self) -> list[str]:
        """Return warnings about anything that could put the true rate above its interval."""
        sums = self.sample.sums
        doubts = []
        if self.search.is_cut_short:
            doubts.append(_CUT_SHORT)
        if self._found_no_failure:
            doubts.append(_NONE_SEEN)
        if (
            self.failure_rate
            and self.sample.is_dominated_by_one_weight(self.accuracy)
            and not self.is_complete_and_accurate
        ):
            doubts.append(
                "A few weights carry the failure rate: one outcome accounts for "
                f"{sums.largest_weight_fraction():.0%} of it. "
                "The rate may be higher than its interval says."
            )
        return doubts

    @property
    def _found_no_failure(self) -> bool:
        search = self.search
        return not (search.is_cut_short or search.regions or self.sample.sums.counts[0])


def estimate_rare_failure_rate(
    limit_states: LimitStateFunctions, accuracy: float, max_evaluations: int, seed: tuple[int, ...]
) -> ImportanceSamplingEstimate:
    """Estimate a failure rate by finding the failure regions, and importance sampling them."""
    rng = np.random.default_rng(seed)
    search = FailureRegionSearch(limit_states, _SEARCH_SHARE * max_evaluations)
    search.search_from_centre()
    search.search_from_worst_cases()
    search.search_from_widened_scatter(_WIDE_DRAWS, rng)
    return ImportanceSamplingEstimate(
        search, importance_sample_failure_regions(search, accuracy, max_evaluations, rng), accuracy
    )
