"""The tolerance region: the one map from nominal values and offsets to an outcome.

    outcome = nominal + bias + half_width * offset,    with each offset in -1..1

This is the region R_ε of Bandler, Kellermann and Madsen (1985), whose half-widths are ε and whose
offsets are μ. The bias is zero unless a tolerance has unequal sides. Where a tolerance is relative,
its bias and its half-width scale with the nominal value. An operating condition is one more
parameter with a range.

Drift with temperature and age moves the two ends of a part's range, and an offset still runs evenly
from the one to the other. So the region is a box at each temperature.
A board's tuning is added to that.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.compiled import kernel, plain
from tolerance.problem.drift import Drift, DriftEffect
from tolerance.problem.parameter import Parameter
from tolerance.problem.trimmers import Trimmers

# Outcomes are linear in temperature on each side of 25 °C, so a difference over any step is exact.
_KELVIN_STEP = 1e-3
_TYPICAL_SHARE = 0.01  # stands in for a tolerance, where a sensitivity is wanted without one


class ToleranceRegion(NamedTuple):
    """The tolerances of all n parameters. Each parameter is either relative or absolute."""

    relative: Floats  # (n,) half-widths, as shares of the nominal values
    absolute: Floats  # (n,) half-widths in SI units
    relative_bias: Floats
    absolute_bias: Floats
    conditions: Bools  # (n,) those that are operating conditions
    drift: Drift | None
    trimmers: Trimmers | None

    @staticmethod
    def of(parameters: Sequence[Parameter]) -> ToleranceRegion:
        """Collect the parameters' tolerances."""
        relative = np.array([p.relative for p in parameters], dtype=bool)
        sizes = np.array([p.tolerance for p in parameters], dtype=float)
        biases = np.array([p.bias for p in parameters], dtype=float)
        return ToleranceRegion(
            sizes * relative,
            sizes * ~relative,
            biases * relative,
            biases * ~relative,
            np.array([bool(p.condition) for p in parameters], dtype=bool),
            Drift.of(parameters),
            Trimmers.of(parameters),
        )

    @property
    def sizes(self) -> Floats:
        """Each half-width: a share if the tolerance is relative, and else in SI units."""
        return self.relative + self.absolute

    def with_sizes(self, sizes: Floats) -> ToleranceRegion:
        """Return the region with other `sizes`, each of which stays relative or absolute."""
        relative = self.relative > 0
        return self._replace(relative=sizes * relative, absolute=sizes * ~relative)

    def only(self, parameters: Sequence[int]) -> ToleranceRegion:
        """Return the region in which only these parameters scatter."""
        kept = np.isin(np.arange(len(self.relative)), parameters)
        drift = self.drift and self.drift.only(kept)
        if drift and drift.follows_temperature:
            kept[drift.temperature] = True
        return self._replace(
            relative=self.relative * kept, absolute=self.absolute * kept, drift=drift
        )

    def half_widths(self, nominal: Floats) -> Floats:
        """Return half of each parameter's range in SI units, at its widest over temperature."""
        if self.drift is None:
            return self.relative * np.abs(nominal) + self.absolute
        ends = [self.ends(nominal, end) for end in (-1.0, 1.0)]
        return np.max([high - low for low, high in ends], axis=0) / 2

    def ends(self, nominal: Floats, temperature: float = 0.0) -> tuple[Floats, Floats]:
        """Return each parameter's lowest and highest value, where the temperature has this offset.

        The temperature's own two ends are those of its whole range.
        """
        centre, half_width = self.initial(nominal)
        low, high = centre - half_width, centre + half_width
        if self.drift is None:
            return low, high
        below, above = self._drift_of_ends(centre, half_width, np.full(low.shape, temperature))
        return below.apply(low), above.apply(high)

    def initial(self, nominal: Floats) -> tuple[Floats, Floats]:
        """Return the middle and the half-width of each parameter's range before any drift."""
        return self.middles(nominal), self.relative * np.abs(nominal) + self.absolute

    def middles(self, nominal: Floats) -> Floats:
        """Return the middle of each parameter's range before any drift."""
        return nominal + self.relative_bias * nominal + self.absolute_bias

    def outcomes(self, nominal: Floats, offsets: Floats) -> Floats:
        """Return the parameter values at `offsets`. The two arguments broadcast."""
        centre, half_width = self.initial(nominal)
        if self.drift is None:
            return centre + half_width * offsets
        below, above = self._drift_of_ends(centre, half_width, offsets)
        low = below.apply(centre - half_width)
        high = above.apply(centre + half_width)
        return (high + low) / 2 + (high - low) / 2 * offsets

    def weights(self, nominal: Floats, offsets: Floats) -> tuple[Floats | float, Floats]:
        """Return an outcome's derivatives by the initial middle and by the initial half-width."""
        if self.drift is None:
            return 1.0, offsets
        below, above = self._drift_of_ends(*self.initial(nominal), offsets)
        mean = (above.factor + below.factor) / 2
        half = (above.factor - below.factor) / 2
        return mean + half * offsets, half + mean * offsets

    def _drift_of_ends(
        self, centre: Floats, half_width: Floats, offsets: Floats
    ) -> tuple[DriftEffect, DriftEffect]:
        """Return the drift that takes each low end lowest, and that takes each high end highest."""
        assert self.drift is not None
        least, largest = self.drift.extremes(centre + half_width * offsets)
        # A negative value is lowest with the largest factor.
        below = np.where(centre >= half_width, least.factor, largest.factor)
        above = np.where(centre >= -half_width, largest.factor, least.factor)
        return DriftEffect(below, least.amount), DriftEffect(above, largest.amount)


class ToleranceBox:
    """The tolerance region around one nominal point."""

    def __init__(self, tolerances: ToleranceRegion, nominal: Floats) -> None:
        self.tolerances = tolerances
        self.nominal = nominal
        self.half_widths = tolerances.half_widths(nominal)
        drift = tolerances.drift
        # The index of the temperature, if the other parameters' ranges move with its offset.
        self.temperature: int | None = None
        if drift and drift.follows_temperature and self.half_widths[drift.temperature]:
            self.temperature = drift.temperature

    @cached_property
    def centre(self) -> Floats:
        """The outcome whose offsets are all zero."""
        if self.tolerances.drift is None:
            return self.tolerances.middles(self.nominal)
        return self.tolerances.outcomes(self.nominal, np.zeros(len(self.nominal)))

    @cached_property
    def scatters(self) -> Bools:
        """Which parameters have a range."""
        return self.half_widths > 0

    @cached_property
    def varied(self) -> Ints:
        """The indices of the parameters that have a range."""
        return self.half_widths.nonzero()[0]

    @cached_property
    def ends(self) -> tuple[Floats, Floats]:
        """The lowest and the highest value of each parameter, at any temperature."""
        if self.temperature is None:
            return self.centre - self.half_widths, self.centre + self.half_widths
        low, high = zip(*(self.tolerances.ends(self.nominal, end) for end in (-1, 1)), strict=True)
        return np.minimum(*low), np.maximum(*high)

    @property
    def typical_changes(self) -> Floats:
        """The change by which a parameter's effect is judged: its half-width, or else 1% of it."""
        return np.where(self.scatters, self.half_widths, _TYPICAL_SHARE * np.abs(self.nominal))

    def points(self, offsets: Floats, settings: Floats | None = None) -> Floats:
        """Return the parameter values of the outcomes at `offsets` (K, n), tuned to `settings`."""
        if self.temperature is not None:
            points = self.tolerances.outcomes(self.nominal, offsets)
        else:
            points = _points(self.centre, self.half_widths, plain(offsets))
        trimmers = self.tolerances.trimmers
        if settings is None or trimmers is None:
            return points
        return points + trimmers.amounts(settings) * trimmers.units(self.nominal)

    def vertex(self, signs: Floats | Bools) -> Floats:
        """Return the offsets of the vertices that are high where `signs` is positive or true."""
        return np.asarray(((signs > 0) * 2.0 - 1.0) * self.scatters)

    def inside(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw the offsets of `count` outcomes evenly from the box."""
        return rng.uniform(-1, 1, (count, len(self.nominal))) * self.scatters

    def offsets_of(self, points: Floats, reach: Floats | float = 1.0) -> Floats:
        """Return the offsets of the outcomes `points` (K, n), none of which is beyond `reach`."""
        offsets = np.zeros(points.shape)
        # The other ranges move with the temperature, so a first pass finds its offset.
        passes = 1 if self.temperature is None else 2
        for _ in range(passes):
            low, high = (self.points(self._at_end(offsets, end)) for end in (-1, 1))
            if self.temperature is not None:
                low[:, self.temperature] = self.ends[0][self.temperature]
                high[:, self.temperature] = self.ends[1][self.temperature]
            offsets = np.divide(2 * points - low - high, high - low, where=high > low, out=0 * low)
        return offsets.clip(-reach, reach)

    def _at_end(self, offsets: Floats, end: float) -> Floats:
        """Return `offsets` with all but the temperature's at one end."""
        return np.where(np.arange(len(self.nominal)) == self.temperature, offsets, end)

    def shift_and_spread(self, offsets: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """Return each parameter's bias, and the root sum of squares of its independent scatter.

        Both hold at the conditions of the outcome at `offsets`, which count as biases. Each initial
        value scatters over one of the `shares` (n,) of its tolerance.
        """
        tolerances = self.tolerances
        drift = tolerances.drift
        centre, spread = tolerances.initial(self.nominal)
        centre = centre + spread * offsets * tolerances.conditions
        shift = centre - self.nominal
        squares = (spread * shares * ~tolerances.conditions) ** 2
        if drift:
            middles, half_widths = drift.linear_terms(centre, self.nominal)
            shift = shift + middles.sum(axis=0)
            squares = squares + (half_widths**2).sum(axis=0)
        return shift, np.sqrt(squares)

    def with_drift(self, offsets: Floats, by_parameter: Floats) -> Floats:
        """Complete a model's derivatives (K, n) by the temperature.

        The model knows only how the temperature acts on it directly. This adds how it acts through
        the drift of the parts.
        """
        i = self.temperature
        if i is None:
            return by_parameter
        step = np.zeros(offsets.shape)
        step[:, i] = np.where(offsets[:, i] > 0, -_KELVIN_STEP, _KELVIN_STEP)
        moved = self.points(offsets + step / self.half_widths[i]) - self.points(offsets)
        total = by_parameter.copy()
        total[:, i] = (by_parameter * moved).sum(axis=1) / step[:, i]
        return total

    def by_offset(self, by_parameter: Floats) -> Floats:
        """Turn derivatives by parameter value into derivatives by offset."""
        return by_parameter * self.half_widths

    def by_nominal(
        self, offsets: Floats, by_parameter: Floats, settings: Floats | None = None
    ) -> Floats:
        """Turn derivatives by parameter value into derivatives by nominal value."""
        return by_parameter * self._stretch(offsets, settings)

    def by_parameter(
        self, offsets: Floats, by_nominal: Floats, settings: Floats | None = None
    ) -> Floats:
        """Turn derivatives by nominal value back into derivatives by parameter value."""
        return by_nominal / self._stretch(offsets, settings)

    def by_log_tolerance(
        self, offsets: Floats, by_nominal: Floats, settings: Floats | None = None
    ) -> Floats:
        """Turn derivatives by nominal value into those by each relative tolerance's logarithm."""
        return (
            self.by_parameter(offsets, by_nominal, settings) * self._reach(offsets) * self.nominal
        )

    def _reach(self, offsets: Floats) -> Floats:
        """Return the part of d(outcome) / d(nominal) that comes from a relative half-width."""
        of_half_width = self.tolerances.weights(self.nominal, offsets)[1]
        return self.tolerances.relative * np.sign(self.nominal) * of_half_width

    def _stretch(self, offsets: Floats, settings: Floats | None) -> Floats:
        """Return d(outcome) / d(nominal). A relative tolerance moves the box's walls with it."""
        of_centre = self.tolerances.weights(self.nominal, offsets)[0]
        stretch = (1 + self.tolerances.relative_bias) * of_centre + self._reach(offsets)
        trimmers = self.tolerances.trimmers
        if settings is None or trimmers is None:
            return stretch
        return stretch + trimmers.amounts(settings) * trimmers.relative


@kernel
def _points(centre: Floats, half_widths: Floats, offsets: Floats) -> Floats:
    """Do the work of `ToleranceRegion.outcomes`. NumPy is ten times slower on such short rows."""
    points = np.empty(offsets.shape)
    for k in range(len(offsets)):
        for i in range(len(centre)):
            points[k, i] = centre[i] + half_widths[i] * offsets[k, i]
    return points
