"""What weighted draws can say about a failure rate."""

from __future__ import annotations

import numpy as np

from design.arrays import Bools, Floats
from tolerance.yields.intervals import CONFIDENCE

# A sample tends to miss its heaviest weights, and it is stopped when it looks accurate. Both make
# its own standard error too small, so an interval takes this many times that.
_CAUTION = 1.2


class ImportanceWeightSums:
    """Running sums of importance weights, for events such as failing one specification."""

    def __init__(self, events: int) -> None:
        self.draws = 0
        self.counts = np.zeros(events, dtype=np.int64)
        self._sums = np.zeros(events)
        self._squares = np.zeros(events)
        self._largest = np.zeros(events)

    def add_draws(self, weights: Floats, event_mask: Bools) -> None:
        """Add draws, given their `weights` and a mask of the events that happened in each draw."""
        terms = weights[:, None] * event_mask
        self.draws += len(weights)
        self.counts += event_mask.sum(axis=0)
        self._sums += terms.sum(axis=0)
        self._squares += (terms**2).sum(axis=0)
        self._largest = np.maximum(self._largest, terms.max(axis=0))

    def estimated_probability(self, event: int = 0) -> float:
        """Return the estimated probability of the event with this index."""
        return min(float(self._sums[event] / self.draws), 1.0)

    def relative_error(self, event: int = 0) -> float:
        """Return the relative standard error of an event's estimated probability."""
        if not self._squares[event]:
            return np.inf
        return float(
            np.sqrt(max(self._squares[event] / self._sums[event] ** 2 - 1 / self.draws, 0))
        )

    def largest_weight_fraction(self, event: int = 0) -> float:
        """Return the fraction of the estimated rate that comes from the single largest weight."""
        return float(self._largest[event] / self._sums[event]) if self._sums[event] else 1.0

    def confidence_interval(self, event: int = 0) -> tuple[float, float]:
        """Return the confidence interval of the probability of an event that has been observed.

        It is the gamma interval of Fay and Feuer (1997), whose upper end allows for one more draw
        of the heaviest weight. With few draws it becomes the exact interval of a count.
        """
        from scipy.special import gammaincinv

        rate = self.estimated_probability(event)
        heaviest = self.largest_weight_fraction(event)
        variance = max((_CAUTION * self.relative_error(event)) ** 2, heaviest**2)
        tail = (1 - CONFIDENCE) / 2
        low = variance * gammaincinv(1 / variance, tail)
        mean = 1 + heaviest
        variance += heaviest**2
        high = variance / mean * gammaincinv(mean**2 / variance, 1 - tail)
        return float(rate * low), min(float(rate * high), 1.0)
