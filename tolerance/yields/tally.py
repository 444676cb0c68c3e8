"""What is kept of any number of boards, in memory that does not grow with their count."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from design.arrays import Bools, Floats, Ints
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.yields import FailureDriver, SpecFailures
from tolerance.worstcase.cases import NO_KEY, Cases
from tolerance.yields.evaluation import JudgedDraw
from tolerance.yields.intervals import confidence_interval
from tolerance.yields.sampling import REPLICATES, Draw

_BINS = 8  # of a part's range: enough to see failures at both ends, and few enough to fill
MOST_STORED = 10_000  # boards that a run stores, which draw a smooth histogram
_MOST_STORED_NUMBERS = 500_000  # a few megabytes
_MOST_VERDICTS = 1 << 22  # that are kept one by one, at a byte each
_MOST_DRIVERS = 5
_LEAST_INFLUENCE = 0.005  # of the largest: a part with less is not worth a mention
_ONE_SIDED = 2.0  # failures this many times as common on one side are put down to that side


@dataclass
class Tally:
    """Running Monte Carlo statistics: pass and fail counts, the worst boards, and a stored few."""

    passes: Ints  # (replicates,)
    counts: Ints  # (replicates,)
    binned: Ints  # (1 + specs, n, bins): all boards, and then each specification's failures
    failures: Ints  # (specs,)
    worst: Cases  # one for each limit
    stored: list[JudgedDraw]  # the first boards, in full
    verdicts: list[Bools]  # which of the first boards pass, to compare two designs board by board

    @staticmethod
    def of(problem: ToleranceProblem, judged: JudgedDraw) -> Tally:
        """Return the pass and fail statistics of one evaluated batch of boards."""
        draw = judged.draw
        failed = np.zeros((len(spec_names(problem)), draw.size), dtype=bool)
        for limit, misses in zip(problem.all_limits, judged.failures(problem).T, strict=True):
            failed[limit.index] |= misses
        passed = np.asarray(~failed.any(axis=0))
        in_replicate = np.arange(REPLICATES) == draw.replicate
        room = _room_in(draw, most_stored(problem))
        return Tally(
            passes=in_replicate * int(passed.sum()),
            counts=in_replicate * draw.size,
            binned=_count_in_bins(judged.offsets[:, 0], failed),
            failures=failed.sum(axis=1),
            worst=_worst_cases(problem, judged),
            stored=[judged.first(room)] if room else [],
            verdicts=[passed] if _room_in(draw, _MOST_VERDICTS) else [],
        )

    @staticmethod
    def total(parts: Iterable[Tally]) -> Tally:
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
            total.worst = Cases.join([total.worst, part.worst])[rows]
        return total

    @property
    def share(self) -> float:
        """The share of the boards that pass."""
        return float(self.passes.sum() / self.counts.sum())

    @property
    def interval(self) -> list[float]:
        """The confidence interval of the yield."""
        used = self.counts > 0
        return list(confidence_interval(self.passes[used], self.counts[used]))

    def of_spec(self, problem: ToleranceProblem, index: int) -> SpecFailures:
        """Return the failure count and its main causes, for the specification with this index."""
        total = self.counts.sum()
        count = int(self.failures[index])
        drivers = self._drivers(problem, self.binned[1 + index]) if 0 < count < total else []
        return SpecFailures(spec_names(problem)[index], count, float(count / total), drivers)

    def _drivers(self, problem: ToleranceProblem, failing: Ints) -> list[FailureDriver]:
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
        return ranked_drivers(problem, influence, low, high)


def ranked_drivers(
    problem: ToleranceProblem, influence: Floats, low: Floats, high: Floats
) -> list[FailureDriver]:
    """Return the parts that most influence the failures, and at which end of their range.

    `low` and `high` measure each part's failures below and above the middle of its range.
    """
    sides = np.select([high > _ONE_SIDED * low, low > _ONE_SIDED * high], ["high", "low"], "both")
    return [
        FailureDriver(problem.names[i], float(influence[i]), str(sides[i]))
        for i in np.argsort(-influence, kind="stable")[:_MOST_DRIVERS]
        if influence[i] > _LEAST_INFLUENCE * influence.max()
    ]


def spec_names(problem: ToleranceProblem) -> list[str]:
    """Return the names of what a board can fail: the specifications, and stability."""
    return list(dict.fromkeys(limit.spec.name for limit in problem.all_limits))


def _count_in_bins(offsets: Floats, failed: Bools) -> Ints:
    """Return histograms of each part's offset: for all boards, then each spec's failures."""
    size = offsets.shape[1]
    bins = np.clip(((offsets + 1) * (_BINS / 2)).astype(int), 0, _BINS - 1)
    cells = bins + _BINS * np.arange(size)
    groups = [cells, *(cells.compress(rows, axis=0) for rows in failed)]
    counts = [np.bincount(group.ravel(), minlength=size * _BINS) for group in groups]
    return np.reshape(counts, (len(groups), size, _BINS))


def _worst_cases(problem: ToleranceProblem, judged: JudgedDraw) -> Cases:
    """Return the worst board of an evaluated batch for each limit, as a table of cases."""
    limits = np.arange(len(problem.all_limits))
    rows = judged.error.argmax(axis=0)
    offsets = judged.offsets_at(rows, limits)
    return Cases(
        key=np.full(len(limits), NO_KEY),
        limit=limits,
        frequency=judged.frequency[rows, limits],
        peak=np.array([bool(limit.spec.domain.interval) for limit in problem.all_limits]),
        offsets=offsets,
        error=judged.error[rows, limits],
        gradient=np.zeros(offsets.shape),
    )


def most_stored(problem: ToleranceProblem) -> int:
    """Return the most sampled boards that a run stores in full.

    The number leaves room for a few boards from each Sobol replicate.
    """
    numbers_each = len(problem.all_limits) * (4 + len(problem.parameters))
    return max(4 * REPLICATES, min(MOST_STORED, _MOST_STORED_NUMBERS // numbers_each))


def _room_in(draw: Draw, most: int) -> int:
    """Return how many of a batch's first boards may be stored, if the run keeps `most` in all."""
    replicates = REPLICATES if draw.sampler == "sobol" else 1
    return max(0, most // replicates - draw.first)
