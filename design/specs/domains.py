"""Where a specification applies. A domain lays its own grid and finds its own peaks.

The searches call a place in a domain a frequency. They need only its order on a line, so a
`TimeWindow` of time is a `Band` too.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from design.arrays import Floats
from design.peaks.cubic import (
    CurvesWithResonanceIndicators,
    mask_of_local_maxima,
    sample_curves_adaptively,
)

_WIDE_BAND = 10.0  # a band whose edges are further apart than this is sampled per decade as well
_APART = 1e-7  # the least distance of two samples, as a share of the frequency or the band
_JUST_BEFORE = 1 - 1e-9  # a kink is sampled on both sides, for both of its slopes


class SpecificationDomain(ABC):
    """The frequencies at which a limit must hold."""

    axis: ClassVar[str] = "frequency"  # what results and tables call a place in it
    unit: ClassVar[str] = "Hz"

    @property
    @abstractmethod
    def lowest_and_highest_frequency(self) -> tuple[float, float]:
        """The lowest and the highest frequency."""

    @property
    def continuous_range(self) -> tuple[float, float] | None:
        """The (low, high) ends of a continuous band, or None for a list of fixed frequencies."""
        return None

    def as_frequency_or_time_dict(self, frequency_or_time: float) -> dict[str, float | None]:
        """Return `frequency_or_time` as {"frequency": ..., "time": ...}.

        The unused entry is None. `frequency_or_time` is a time if the limit applies over a window
        of a transient, and otherwise a frequency. Both entries are None for a measurement that is a
        single number.
        """
        return {
            axis: frequency_or_time if axis == self.axis else None for axis in ("frequency", "time")
        }

    @abstractmethod
    def sample_frequencies(
        self, count: int, required_frequencies: Floats | Sequence[float] = ()
    ) -> Floats:
        """Return about `count` rising frequencies that cover the domain.

        They include those of the `required_frequencies` that lie within a continuous
        band.
        """

    @abstractmethod
    def sampled_and_peak_frequencies(
        self,
        curves: CurvesWithResonanceIndicators,
        point: Floats,
        interval_count: int,
        kink_frequencies: Floats,
    ) -> tuple[Floats, Floats]:
        """Sample the error curve for the parameters `point` finely enough to show every peak.

        Returns all the sampled frequencies, and those among them that lie at maxima.
        """


@dataclass(frozen=True)
class FixedFrequencies(SpecificationDomain):
    """A list of fixed frequencies."""

    frequencies: tuple[float, ...]

    @property
    def lowest_and_highest_frequency(self) -> tuple[float, float]:
        return min(self.frequencies), max(self.frequencies)

    def sample_frequencies(
        self, count: int, required_frequencies: Floats | Sequence[float] = ()
    ) -> Floats:
        return np.unique(self.frequencies)

    def sampled_and_peak_frequencies(
        self,
        curves: CurvesWithResonanceIndicators,
        point: Floats,
        interval_count: int,
        kink_frequencies: Floats,
    ) -> tuple[Floats, Floats]:
        return self.sample_frequencies(interval_count), self.sample_frequencies(interval_count)


@dataclass(frozen=True)
class Band(SpecificationDomain):
    """A continuous frequency band from `low` to `high`, over which a limit must hold."""

    low: float
    high: float

    @property
    def lowest_and_highest_frequency(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def continuous_range(self) -> tuple[float, float]:
        return self.lowest_and_highest_frequency

    def linear_and_log_grid(self, interval_count: int) -> Floats:
        """Return evenly spaced frequencies, and geometrically spaced ones too over a wide band."""
        grid = np.linspace(self.low, self.high, interval_count + 1)
        if 0 < self.low < self.high / _WIDE_BAND:
            return np.union1d(grid, np.geomspace(self.low, self.high, interval_count + 1)[1:-1])
        return grid

    def sample_frequencies(
        self, count: int, required_frequencies: Floats | Sequence[float] = ()
    ) -> Floats:
        """Return about `count` frequencies over the band.

        They include the `required_frequencies` that lie in it. A sample is left out if it is so
        close to another that the slope between them would be noise.
        """
        low, high = self.lowest_and_highest_frequency
        inner = np.union1d(self.linear_and_log_grid(count - 1), required_frequencies)
        apart = _APART * np.minimum(inner, high - low)
        kept = (inner > low + apart) & (inner < high - apart) & (np.diff(inner, prepend=0) > apart)
        return np.concatenate([[low], inner[kept], [high]])

    def sampled_and_peak_frequencies(
        self,
        curves: CurvesWithResonanceIndicators,
        point: Floats,
        interval_count: int,
        kink_frequencies: Floats,
    ) -> tuple[Floats, Floats]:
        grid = self.linear_and_log_grid(interval_count)
        if len(kink_frequencies):
            marks = np.outer(kink_frequencies, [_JUST_BEFORE, 1]).ravel()
            grid = np.union1d(grid, marks[(marks > self.low) & (marks <= self.high)])
        _, frequency, error, slope = sample_curves_adaptively(curves, point[None], grid)
        return frequency, frequency[mask_of_local_maxima(np.fmin(error, np.inf), slope)]


class TimeWindow(Band):
    """A continuous span of time in a transient, over which a limit must hold."""

    axis = "time"
    unit = "s"


@dataclass(frozen=True)
class ScalarMeasurementDomain(FixedFrequencies):
    """The domain of a measurement that is one number, such as a cutoff or a DC voltage.

    `within` is the frequency band in which the number is sought, if there is one. The domain has
    one dummy frequency, so that the worst-case searches can treat the number like any response.
    That frequency is not reported.
    """

    axis = ""
    within: tuple[float, float] = (0.0, 0.0)

    @property
    def lowest_and_highest_frequency(self) -> tuple[float, float]:
        return self.within
