"""What is kept of any number of boards, in memory that does not grow with their count."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from design.arrays import Bools, Floats, Ints
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.yields import FailureContributor, SpecFailures
from tolerance.worstcase.cases import NO_KEY, WorstCaseTable
from tolerance.yields.evaluation import EvaluatedSampleBatch
from tolerance.yields.intervals import confidence_interval
from tolerance.yields.sampling import REPLICATES, SampleBatchRecipe

_BINS = 8  # of a part's range: enough to see failures at both ends, and few enough to fill
MOST_STORED = 10_000  # boards that a run stores, which draw a smooth histogram
_MOST_STORED_NUMBERS = 500_000  # a few megabytes
_MOST_VERDICTS = 1 << 22  # that are kept one by one, at a byte each
_MOST_DRIVERS = 5
_LEAST_INFLUENCE = 0.005  # of the largest: a part with less is not worth a mention
_ONE_SIDED = 2.0  # failures this many times as common on one side are put down to that side


@dataclass
class PassFailTally:
    """Running Monte Carlo statistics: pass and fail counts, the worst boards, and a stored few."""

    passes: Ints  # (replicates,)
    counts: Ints  # (replicates,)
    binned: Ints  # (1 + specs, n, bins): all boards, and then each specification's failures
    failures: Ints  # (specs,)
    worst: WorstCaseTable  # one for each limit
    stored: list[EvaluatedSampleBatch]  # the first boards, in full
    verdicts: list[Bools]  # which of the first boards pass, to compare two designs board by board

    @staticmethod
    def from_batch(
        problem: ToleranceProblem, evaluated_batch: EvaluatedSampleBatch
    ) -> PassFailTally:
        """Return the pass and fail statistics of one evaluated batch of boards."""
        draw = evaluated_batch.draw
        failed = np.zeros((len(spec_and_stability_names(problem)), draw.size), dtype=bool)
        for limit, misses in zip(
            problem.all_limits, evaluated_batch.failure_mask(problem).T, strict=True
        ):
            failed[limit.index] |= misses
        passed = np.asarray(~failed.any(axis=0))
        in_replicate = np.arange(REPLICATES) == draw.replicate
        room = _storable_board_count(draw, max_boards_to_store(problem))
        return PassFailTally(
            passes=in_replicate * int(passed.sum()),
            counts=in_replicate * draw.size,
            binned=_offset_histograms(evaluated_batch.offsets[:, 0], failed),
            failures=failed.sum(axis=1),
            worst=_worst_sampled_case_per_limit(problem, evaluated_batch),
            stored=[evaluated_batch.first_boards(room)] if room else [],
            verdicts=[passed] if _storable_board_count(draw, _MOST_VERDICTS) else [],
        )

    @staticmethod
    def sum_into_first(parts: Iterable[PassFailTally]) -> PassFailTally:
        """Sum several tallies. The first one is updated in place, and returned."""
        rest = iter(parts)
        total = next(rest)
        for part in rest:
            total.passes += part.passes
            total.counts += part.counts
            total.binned += part.binned
            total.failures += part.failures
            total.stored += part.stored
            total.verdicts += part.verdicts
            is_worse = part.worst.error > total.worst.error
            rows = np.arange(len(is_worse)) + len(is_worse) * is_worse
            total.worst = WorstCaseTable.concatenate([total.worst, part.worst])[rows]
        return total

    @property
    def yield_fraction(self) -> float:
        """The share of the boards that pass."""
        return float(self.passes.sum() / self.counts.sum())

    @property
    def yield_interval(self) -> list[float]:
        """The confidence interval of the yield."""
        used = self.counts > 0
        return list(confidence_interval(self.passes[used], self.counts[used]))

    def spec_failure_count_and_causes(
        self, problem: ToleranceProblem, spec_index: int
    ) -> SpecFailures:
        """Return the failure count and its main causes, for the specification with this index."""
        total = self.counts.sum()
        count = int(self.failures[spec_index])
        drivers = (
            self._rank_failure_contributors(problem, self.binned[1 + spec_index])
            if 0 < count < total
            else []
        )
        return SpecFailures(
            spec_and_stability_names(problem)[spec_index], count, float(count / total), drivers
        )

    def _rank_failure_contributors(
        self, problem: ToleranceProblem, failing: Ints
    ) -> list[FailureContributor]:
        """Rank the parts by how much of the variance of pass or fail each explains alone."""
        seen = self.binned[0]
        total = self.counts.sum()
        rate = failing[0].sum() / total
        between_bins = (seen * (failing / np.maximum(seen, 1) - rate) ** 2).sum(axis=1)
        chi_square = between_bins / (rate * (1 - rate))
        # By chance alone, chi-square is near its degrees of freedom. Two deviations more are asked.
        freedom = (seen > 0).sum(axis=1) - 1
        is_significant = chi_square > freedom + 2 * np.sqrt(2 * freedom)
        is_significant &= ~problem.tolerances.conditions  # which every board meets alike
        influence = np.where(is_significant, (chi_square - freedom) / total, 0.0)
        low, high = failing.reshape(len(failing), 2, -1).sum(axis=2).T
        return top_failure_contributors(problem, influence, low, high)


def top_failure_contributors(
    problem: ToleranceProblem,
    influence: Floats,
    failures_when_low: Floats,
    failures_when_high: Floats,
) -> list[FailureContributor]:
    """Return the parts that most influence the failures, and at which end of their range.

    `failures_when_low` and `failures_when_high` measure each part's failures below and above the
    middle of its range.
    """
    sides = np.select(
        [
            failures_when_high > _ONE_SIDED * failures_when_low,
            failures_when_low > _ONE_SIDED * failures_when_high,
        ],
        ["high", "low"],
        "both",
    )
    return [
        FailureContributor(problem.names[i], float(influence[i]), str(sides[i]))
        for i in np.argsort(-influence, kind="stable")[:_MOST_DRIVERS]
        if influence[i] > _LEAST_INFLUENCE * influence.max()
    ]


def spec_and_stability_names(problem: ToleranceProblem) -> list[str]:
    """Return the names of what a board can fail: the specifications, and stability."""
    return list(dict.fromkeys(limit.spec.name for limit in problem.all_limits))


def _offset_histograms(offsets: Floats, failed: Bools) -> Ints:
    """Return histograms of each part's offset: for all boards, then each spec's failures."""
    size = offsets.shape[1]
    bins = np.clip(((offsets + 1) * (_BINS / 2)).astype(int), 0, _BINS - 1)
    cells = bins + _BINS * np.arange(size)
    groups = [cells, *(cells.compress(rows, axis=0) for rows in failed)]
    counts = [np.bincount(group.ravel(), minlength=size * _BINS) for group in groups]
    return np.reshape(counts, (len(groups), size, _BINS))


def _worst_sampled_case_per_limit(
    problem: ToleranceProblem, evaluated_batch: EvaluatedSampleBatch
) -> WorstCaseTable:
    """Return the worst board of an evaluated batch for each limit, as a table of cases."""
    limits = np.arange(len(problem.all_limits))
    rows = evaluated_batch.error.argmax(axis=0)
    offsets = evaluated_batch.offsets_at_worst_conditions(rows, limits)
    return WorstCaseTable(
        key=np.full(len(limits), NO_KEY),
        limit=limits,
        frequency=evaluated_batch.frequency[rows, limits],
        peak=np.array([bool(limit.spec.domain.continuous_range) for limit in problem.all_limits]),
        offsets=offsets,
        error=evaluated_batch.error[rows, limits],
        gradient=np.zeros(offsets.shape),
    )


def max_boards_to_store(problem: ToleranceProblem) -> int:
    """Return the most sampled boards that a run stores in full.

    The number leaves room for a few boards from each Sobol replicate.
    """
    numbers_each = len(problem.all_limits) * (4 + len(problem.parameters))
    return max(4 * REPLICATES, min(MOST_STORED, _MOST_STORED_NUMBERS // numbers_each))


def _storable_board_count(batch_recipe: SampleBatchRecipe, max_stored_per_run: int) -> int:
    """Return how many Monte Carlo samples of one batch may be stored in the run.

    They are the batch's first ones, and the whole run keeps `max_stored_per_run`.
    """
    replicates = REPLICATES if batch_recipe.sampler == "sobol" else 1
    return max(0, max_stored_per_run // replicates - batch_recipe.first)
