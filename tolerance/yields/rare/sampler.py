"""Importance sampling of a failure rate.

    rate = mean over the draws of (weight if the board fails, else 0)

Boards are drawn from an `ImportanceSamplingMixture` around the regions of failure, and a board's
weight is its true density over the mixture's. The estimate is unbiased whatever the mixture, but it
is accurate only if the mixture covers every region. So a heavy failing draw starts a further
descent. If that finds a region that matters, the count begins again, since the draws so far have
chosen the mixture.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, field

import numpy as np

from design.arrays import Bools, Floats
from tolerance.yields.evaluation import EvaluatedSampleBatch
from tolerance.yields.rare.mixture import ImportanceSamplingMixture
from tolerance.yields.rare.search import FailureRegionSearch
from tolerance.yields.rare.weights import ImportanceWeightSums
from tolerance.yields.tally import max_boards_to_store, spec_and_stability_names

_log = logging.getLogger(__name__)

_NEGLIGIBLE_RATE = 1e-15  # No production run could tell this from zero, so it needs no accuracy.

_FIRST_BATCH = 200
_FEWEST_DRAWS = 500  # Fewer may look accurate only because they have missed the heavy weights.
_LARGEST_BATCH = 20_000  # which bounds the memory
# No draw may carry more of the estimate than this many times the accuracy. One that does accounts
# for a third of the variance.
_HEAVIEST = 0.6
_HEAVY = 8.0  # times the mean weight of the failing draws
_POOR_VARIANCE = 20.0  # of one draw, relative to the rate. Draws around a plane have about 8
_MOST_RESTARTS = 4
_NEW_RATE = 0.1  # of the estimate: new regions with more than this start the count again


@dataclass
class ImportanceSample:
    """The draws of an importance sample, with their weighted sums for each kind of failure.

    In those sums, index 0 counts a failure of any kind. The later indices count each
    specification's failures, in the order of `spec_and_stability_names`.
    """

    sums: ImportanceWeightSums
    stored: list[EvaluatedSampleBatch] = field(default_factory=list)  # the first draws, in full
    weights: list[Floats] = field(default_factory=list)  # of those

    def is_accurate(self, accuracy: float) -> bool:
        """Say whether the rate is known to this relative standard error, or is negligible."""
        sums = self.sums
        if sums.draws < _FEWEST_DRAWS or not sums.counts[0]:
            return False
        if sums.relative_error() == np.inf or sums.confidence_interval()[1] < _NEGLIGIBLE_RATE:
            return True
        return sums.relative_error() <= accuracy and not self.is_dominated_by_one_weight(accuracy)

    def is_dominated_by_one_weight(self, accuracy: float) -> bool:
        """Say whether one draw's weight is too large a part of the estimate for this accuracy."""
        return self.sums.largest_weight_fraction() > _HEAVIEST * accuracy


def importance_sample_failure_regions(
    region_search: FailureRegionSearch,
    accuracy: float,
    max_evaluations: int,
    rng: np.random.Generator,
) -> ImportanceSample:
    """Importance-sample the failure regions until the rate has the relative `accuracy`.

    Sampling also stops once `max_evaluations` outcomes have been evaluated.
    """
    sampler = _ImportanceSampler(region_search, accuracy, max_evaluations, rng)
    for restarts_left in range(_MOST_RESTARTS, -1, -1):
        sample = sampler.sample_until_accurate(may_restart=restarts_left > 0)
        if sample:
            break
    assert sample is not None
    return sample


class _ImportanceSampler:
    """The importance sampling loop. It looks for new failure regions at high-weight failures."""

    def __init__(
        self,
        search: FailureRegionSearch,
        accuracy: float,
        most_outcomes: int,
        rng: np.random.Generator,
    ) -> None:
        self._search = search
        self._state = search.state
        self._accuracy = accuracy
        self._most_outcomes = most_outcomes
        self._rng = rng
        limits = self._state.problem.all_limits
        self._specs = len(spec_and_stability_names(self._state.problem))
        self._in_spec = np.equal.outer([limit.index for limit in limits], np.arange(self._specs))

    def sample_until_accurate(self, may_restart: bool) -> ImportanceSample | None:
        """Sample until the failure rate is accurate or the budget is spent, and return the sample.

        If `may_restart` is true and an important new failure region turns up, return None instead,
        so that the caller starts again.
        """
        state = self._state
        sample = ImportanceSample(ImportanceWeightSums(1 + self._specs))
        mixture = self._build_proposal_mixture()
        while True:
            points = mixture.draw_normal_points(self._next_batch_size(sample), self._rng)
            weights = mixture.importance_weights(points)
            judged = state.evaluate_normal_points(points)
            failed = judged.failure_mask(state.problem)
            self._add_batch_to_sample(sample, judged, weights, failed)
            if state.outcomes >= self._most_outcomes:
                return sample
            if not (self._search.regions or sample.sums.counts[0]):
                return sample  # Nothing is known to fail, so there is nowhere to aim.
            new_rate = self._search_from_high_weight_failures(
                sample, points, judged, weights, failed
            )
            has_room = state.outcomes + _FEWEST_DRAWS <= self._most_outcomes
            if (
                new_rate > _NEW_RATE * sample.sums.estimated_probability()
                and may_restart
                and has_room
            ):
                return None
            if sample.is_accurate(self._accuracy):
                return sample
            _log.info("The failure rate is about %.2g so far.", sample.sums.estimated_probability())
            if new_rate:
                mixture = self._build_proposal_mixture()
            else:
                mixture.adapt_proportions_to_failures(points[failed.any(axis=1)])

    def _build_proposal_mixture(self) -> ImportanceSamplingMixture:
        search = self._search
        size = self._state.distribution.size
        return ImportanceSamplingMixture(search.tilts, search.regions, size, search.centre_fails)

    def _next_batch_size(self, sample: ImportanceSample) -> int:
        """Return the number of boards to draw next.

        It is what the accuracy needs, but at most doubles the number drawn so far.
        """
        draws = sample.sums.draws
        needed = draws * ((sample.sums.relative_error() / self._accuracy) ** 2 - 1) if draws else 0
        least = max(_FIRST_BATCH // 2, draws // 10) if draws else _FIRST_BATCH
        wanted = np.clip(max(needed, _FEWEST_DRAWS - draws), least, max(draws, least))
        return int(max(1, min(wanted, _LARGEST_BATCH, self._most_outcomes - self._state.outcomes)))

    def _add_batch_to_sample(
        self,
        sample: ImportanceSample,
        evaluated_batch: EvaluatedSampleBatch,
        weights: Floats,
        failed: Bools,
    ) -> None:
        room = max_boards_to_store(self._state.problem) - sample.sums.draws
        if room > 0:
            sample.stored.append(evaluated_batch.first_boards(room))
            sample.weights.append(weights[:room])
        sample.sums.add_draws(
            weights, np.column_stack([failed.any(axis=1), failed @ self._in_spec])
        )

    def _search_from_high_weight_failures(
        self,
        sample: ImportanceSample,
        normal_points: Floats,
        evaluated_batch: EvaluatedSampleBatch,
        weights: Floats,
        failed: Bools,
    ) -> float:
        """Search for new failure regions from the failing draws with the largest weights.

        Return the estimated failure rate of the regions that this adds.
        """
        search = self._search
        sums = sample.sums
        if not sums.counts[0] or search.centre_fails:
            return 0.0
        known = search.regions
        mean_weight = sums.estimated_probability() * sums.draws / sums.counts[0]
        is_heavy = weights > min(_HEAVY, sums.counts[0] / 2) * mean_weight
        # A draw that hardly moves the estimate is not worth a descent, however heavy.
        is_heavy &= weights > self._accuracy / 4 * sums.estimated_probability() * sums.draws
        search.budget = (self._state.outcomes + self._most_outcomes) / 2
        was_cut_short = search.is_cut_short
        search.search_from_failing_points(
            normal_points, evaluated_batch, failed & is_heavy[:, None]
        )
        if sums.draws * sums.relative_error() ** 2 > _POOR_VARIANCE:
            search.search_from_mean_of_failing_points(normal_points, weights, failed)
        search.is_cut_short = was_cut_short  # The weights themselves show what this has left open.
        added = [r for r in search.regions if not any(r is old for old in known)]
        return float(sum(np.exp(region.tilt.log_rate) for region in added))
