"""What is kept of any number of outcomes, in memory that does not grow with their count."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from design.arrays import Ints
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.yields import FailureDriver, SpecFailures
from tolerance.worstcase.cases import NO_KEY, Cases
from tolerance.yields.evaluators import Evaluated
from tolerance.yields.intervals import interval
from tolerance.yields.sampling import REPLICATES

_BINS = 8  # of a part's range
_KEPT, _KEPT_NUMBERS = 10_000, 500_000  # the outcomes that a run stores, and their size at most
_MOST_DRIVERS, _LEAST_INFLUENCE = 5, 0.005
_ONE_SIDED = 2.0  # failures this many times as common on one side are put down to that side


@dataclass
class Tally:
    """The counts of passing and failing outcomes, with the worst and the first few of them."""

    passes: Ints  # (replicates,)
    counts: Ints
    binned: Ints  # (1 + specs, n, bins): all outcomes, and each specification's failures
    failures: Ints  # (specs,)
    worst: Cases  # one for each limit
    kept: list[Evaluated]

    @staticmethod
    def of(problem: ToleranceProblem, evaluated: Evaluated) -> Tally:
        draw, offsets, error, frequency, *_ = evaluated
        size, limits = offsets.shape[2], np.arange(len(problem.all_limits))
        failed = np.zeros((len(spec_names(problem)), draw.size), dtype=bool)
        for limit, own in zip(problem.all_limits, error.T, strict=True):
            failed[limit.index] |= (own > 0) & ((own == np.inf) | (not limit.spec.goal))
        bins = np.minimum(
            ((offsets[:, 0] + 1) * (_BINS / 2)).astype(int), _BINS - 1
        ) + _BINS * np.arange(size)
        binned = [
            np.bincount(b.ravel(), minlength=size * _BINS)
            for b in (bins, *(bins[f] for f in failed))
        ]
        own = np.arange(REPLICATES) == draw.replicate
        rows = error.argmax(axis=0)
        worst = Cases(
            np.full(len(limits), NO_KEY), limits, frequency[rows, limits],
            np.array([bool(x.spec.domain.interval) for x in problem.all_limits]),
            evaluated.offsets_at(rows, limits), error[rows, limits], np.zeros((len(limits), size)),
        )  # fmt: skip
        room = _room(problem) // (REPLICATES if draw.sampler == "sobol" else 1) - draw.first
        kept = [evaluated.first(room)] * (room > 0)
        return Tally(
            own * int((~failed.any(axis=0)).sum()), own * draw.size,
            np.reshape(binned, (len(binned), size, _BINS)), failed.sum(axis=1), worst, kept,
        )  # fmt: skip

    @staticmethod
    def total(parts: Iterable[Tally]) -> Tally:
        rest = iter(parts)
        total = next(rest)
        for part in rest:
            total.passes += part.passes
            total.counts += part.counts
            total.binned += part.binned
            total.failures += part.failures
            total.kept += part.kept
            worse = part.worst.error > total.worst.error
            total.worst = Cases.join([total.worst, part.worst])[
                np.arange(len(worse)) + len(worse) * worse
            ]
        return total

    @property
    def share(self) -> float:
        return float(self.passes.sum() / self.counts.sum())

    @property
    def interval(self) -> list[float]:
        used = self.counts > 0
        return list(interval(self.passes[used], self.counts[used]))

    def by_specification(self, problem: ToleranceProblem) -> list[SpecFailures]:
        return [
            SpecFailures(
                spec=name,
                count=int(count),
                share=float(count / self.counts.sum()),
                drivers=self._drivers(problem, failing) if 0 < count < self.counts.sum() else [],
            )
            for index, (name, count, failing) in enumerate(
                zip(spec_names(problem), self.failures, self.binned[1:], strict=True)
            )
            if count or (index < len(problem.specs) and not problem.specs[index].goal)
        ]

    def _drivers(self, problem: ToleranceProblem, failing: Ints) -> list[FailureDriver]:
        """Rank the parts by the share of the variance of failing that each explains alone."""
        seen, total = self.binned[0], self.counts.sum()
        rate = failing[0].sum() / total
        between = (seen * (failing / np.maximum(seen, 1) - rate) ** 2).sum(axis=1)
        # Chance alone explains (bins - 1) / total, which is taken off with two deviations to spare.
        chance = (seen > 0).sum(axis=1) - 1
        explained = between / (rate * (1 - rate))
        influence = (explained - chance) / total * (explained > chance + 2 * np.sqrt(2 * chance))
        influence *= ~problem.tolerances.conditions  # which every board meets alike
        low, high = failing.reshape(len(failing), 2, -1).sum(axis=2).T
        sides = np.select(
            [high > _ONE_SIDED * low, low > _ONE_SIDED * high], ["high", "low"], "both"
        )
        least = _LEAST_INFLUENCE * influence.max()
        return [
            FailureDriver(problem.names[i], float(influence[i]), str(sides[i]))
            for i in np.argsort(-influence, kind="stable")[:_MOST_DRIVERS]
            if influence[i] > max(least, 0)
        ]


def _room(problem: ToleranceProblem) -> int:
    row = len(problem.all_limits) * (4 + len(problem.parameters))
    return max(4 * REPLICATES, min(_KEPT, _KEPT_NUMBERS // row))


def spec_names(problem: ToleranceProblem) -> list[str]:
    """Return the names of what an outcome can fail: the specifications, and stability."""
    return list(dict.fromkeys(limit.spec.name for limit in problem.all_limits))
