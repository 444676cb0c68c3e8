"""A design's failure rate by importance sampling, with what is in doubt about it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tolerance.results.wording import rate_text
from tolerance.yields.rare.limit_state import LimitState
from tolerance.yields.rare.sampler import WeightedSample, sample_failures
from tolerance.yields.rare.search import RegionSearch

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
    f"{rate_text(_UNSEEN_RATE)} unless boards fail in a small region that the search has missed."
)


class WeightedRate(NamedTuple):
    """A design's failure rate from importance sampling, with the failure regions and the sample."""

    search: RegionSearch
    sample: WeightedSample
    accuracy: float  # that was asked for

    @property
    def rate(self) -> float:
        """The share of the boards that fail."""
        return self.sample.sums.rate()

    @property
    def outcomes(self) -> int:
        """The number of circuit evaluations used, by the search and the sampling together."""
        return self.search.state.outcomes

    @property
    def interval(self) -> list[float]:
        """The confidence interval of the `rate`."""
        if self.rate:
            return list(self.sample.sums.interval())
        # Weighted draws that all pass bound nothing, unless a whole search has aimed them.
        has_bound = self.sample.sums.counts[0] or self._has_seen_none
        return [0.0, _UNSEEN_RATE if has_bound else 1.0]

    @property
    def is_finished(self) -> bool:
        """Whether the search for failures was completed, and the rate is as accurate as asked."""
        is_accurate = self.sample.is_accurate(self.accuracy) and not self.search.is_cut_short
        return is_accurate or self._has_seen_none

    def doubts(self) -> list[str]:
        """Return warnings about anything that could put the true rate above its interval."""
        sums = self.sample.sums
        doubts = []
        if self.search.is_cut_short:
            doubts.append(_CUT_SHORT)
        if self._has_seen_none:
            doubts.append(_NONE_SEEN)
        if self.rate and self.sample.is_lopsided(self.accuracy) and not self.is_finished:
            doubts.append(
                "A few weights carry the failure rate: one outcome accounts for "
                f"{sums.heaviest_share():.0%} of it. The rate may be higher than its interval says."
            )
        return doubts

    @property
    def _has_seen_none(self) -> bool:
        search = self.search
        return not (search.is_cut_short or search.regions or self.sample.sums.counts[0])


def estimate_rate(
    state: LimitState, accuracy: float, most_outcomes: int, seed: tuple[int, ...]
) -> WeightedRate:
    """Estimate a failure rate by finding the failure regions, and importance sampling them."""
    rng = np.random.default_rng(seed)
    search = RegionSearch(state, _SEARCH_SHARE * most_outcomes)
    search.from_centre()
    search.from_worst_cases()
    search.from_wide_draws(_WIDE_DRAWS, rng)
    return WeightedRate(search, sample_failures(search, accuracy, most_outcomes, rng), accuracy)
