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
from design.compiled import as_contiguous_floats, kernel
from tolerance.problem.drift import Drift, DriftFactorAndOffset
from tolerance.problem.parameter import Parameter
from tolerance.problem.trimmers import TrimmerRanges

# Outcomes are linear in temperature on each side of 25 °C, so a difference over any step is exact.
_KELVIN_STEP = 1e-3
_TYPICAL_SHARE = 0.01  # stands in for a tolerance, where a sensitivity is wanted without one


class ParameterTolerances(NamedTuple):
    """The tolerances, drift and tuning of all n parameters, independent of the nominal values.

    Each parameter's tolerance is either relative or absolute.
    """

    relative: Floats  # (n,) half-widths, as shares of the nominal values
    absolute: Floats  # (n,) half-widths in SI units
    relative_bias: Floats
    absolute_bias: Floats
    conditions: Bools  # (n,) those that are operating conditions
    drift: Drift | None
    trimmers: TrimmerRanges | None

    @staticmethod
    def from_parameters(parameters: Sequence[Parameter]) -> ParameterTolerances:
        """Return the region that the tolerances, drift and tuning of `parameters` define."""
        relative = np.array([p.relative for p in parameters], dtype=bool)
        sizes = np.array([p.tolerance for p in parameters], dtype=float)
        biases = np.array([p.bias for p in parameters], dtype=float)
        return ParameterTolerances(
            sizes * relative,
            sizes * ~relative,
            biases * relative,
            biases * ~relative,
            np.array([bool(p.condition) for p in parameters], dtype=bool),
            Drift.from_parameters(parameters),
            TrimmerRanges.from_parameters(parameters),
        )

    @property
    def tolerance_values(self) -> Floats:
        """Each parameter's tolerance: a fraction if it is relative, and else in SI units."""
        return self.relative + self.absolute

    def with_tolerance_values(self, tolerances: Floats) -> ParameterTolerances:
        """Return a copy with these `tolerances`. Each stays relative or absolute as it was."""
        relative = self.relative > 0
        return self._replace(relative=tolerances * relative, absolute=tolerances * ~relative)

    def with_tolerances_only_on(self, parameters: Sequence[int]) -> ParameterTolerances:
        """Return a copy in which only the parameters with these indices keep their tolerances.

        The temperature keeps its range too, if any of those parameters drifts with temperature.
        """
        kept = np.isin(np.arange(len(self.relative)), parameters)
        drift = self.drift and self.drift.restricted_to_parameters(kept)
        if drift and drift.depends_on_temperature:
            kept[drift.temperature] = True
        return self._replace(
            relative=self.relative * kept, absolute=self.absolute * kept, drift=drift
        )

    def half_widths(self, nominal: Floats) -> Floats:
        """Return half of each parameter's range in SI units, at its widest over temperature."""
        if self.drift is None:
            return self.relative * np.abs(nominal) + self.absolute
        ends = [self.value_ranges_at_temperature(nominal, end) for end in (-1.0, 1.0)]
        return np.max([high - low for low, high in ends], axis=0) / 2

    def value_ranges_at_temperature(
        self, nominal: Floats, temperature: float = 0.0
    ) -> tuple[Floats, Floats]:
        """Return each parameter's lowest and highest value at one temperature, including drift.

        `temperature` runs from -1 (coldest) to 1 (hottest). The entries of the temperature
        parameter itself are always the ends of its whole range.
        """
        centre, half_width = self.undrifted_centres_and_half_widths(nominal)
        low, high = centre - half_width, centre + half_width
        if self.drift is None:
            return low, high
        below, above = self._worst_drift_of_range_ends(
            centre, half_width, np.full(low.shape, temperature)
        )
        return below.apply(low), above.apply(high)

    def undrifted_centres_and_half_widths(self, nominal: Floats) -> tuple[Floats, Floats]:
        """Return the middle and the half-width of each parameter's range before any drift."""
        return self.centres_before_drift(nominal), self.relative * np.abs(nominal) + self.absolute

    def centres_before_drift(self, nominal: Floats) -> Floats:
        """Return the middle of each parameter's range before any drift."""
        return nominal + self.relative_bias * nominal + self.absolute_bias

    def values_at_offsets(self, nominal: Floats, offsets: Floats) -> Floats:
        """Return the parameter values at `offsets`, which run from -1 to 1 over each tolerance.

        `nominal` and `offsets` broadcast against each other.
        """
        centre, half_width = self.undrifted_centres_and_half_widths(nominal)
        if self.drift is None:
            return centre + half_width * offsets
        below, above = self._worst_drift_of_range_ends(centre, half_width, offsets)
        low = below.apply(centre - half_width)
        high = above.apply(centre + half_width)
        return (high + low) / 2 + (high - low) / 2 * offsets

    def derivatives_by_centre_and_half_width(
        self, nominal: Floats, offsets: Floats
    ) -> tuple[Floats | float, Floats]:
        """Return the derivatives of the parameter values by the centre and the half-width.

        The centre and the half-width are those of each tolerance range before drift. The values are
        taken at `offsets`, which run from -1 to 1 over each range.
        """
        if self.drift is None:
            return 1.0, offsets
        below, above = self._worst_drift_of_range_ends(
            *self.undrifted_centres_and_half_widths(nominal), offsets
        )
        mean = (above.factor + below.factor) / 2
        half = (above.factor - below.factor) / 2
        return mean + half * offsets, half + mean * offsets

    def _worst_drift_of_range_ends(
        self, centre: Floats, half_width: Floats, offsets: Floats
    ) -> tuple[DriftFactorAndOffset, DriftFactorAndOffset]:
        """Return the drift that most lowers each low limit, and that most raises each high one.

        The limits are the ends of each parameter's tolerance range. The temperature is taken from
        `offsets`.
        """
        assert self.drift is not None
        least, largest = self.drift.least_and_greatest_drift(centre + half_width * offsets)
        # A negative value is lowest with the largest factor.
        below = np.where(centre >= half_width, least.factor, largest.factor)
        above = np.where(centre >= -half_width, largest.factor, least.factor)
        return DriftFactorAndOffset(below, least.amount), DriftFactorAndOffset(
            above, largest.amount
        )


class ToleranceBox:
    """The box of all parameter values that the tolerances allow around one nominal design.

    A point in it is given by offsets, which run from -1 to 1 over each parameter's range.
    """

    def __init__(self, tolerances: ParameterTolerances, nominal: Floats) -> None:
        self.tolerances = tolerances
        self.nominal = nominal
        self.half_widths = tolerances.half_widths(nominal)
        drift = tolerances.drift
        # The index of the temperature, if the other parameters' ranges move with its offset.
        self.temperature: int | None = None
        if drift and drift.depends_on_temperature and self.half_widths[drift.temperature]:
            self.temperature = drift.temperature

    @cached_property
    def centre(self) -> Floats:
        """The parameter values at the centre of the box, where all offsets are zero."""
        if self.tolerances.drift is None:
            return self.tolerances.centres_before_drift(self.nominal)
        return self.tolerances.values_at_offsets(self.nominal, np.zeros(len(self.nominal)))

    @cached_property
    def varying_parameter_mask(self) -> Bools:
        """A mask of the parameters that vary within the box."""
        return self.half_widths > 0

    @cached_property
    def varying_parameter_indices(self) -> Ints:
        """The indices of the parameters that vary within the box."""
        return self.half_widths.nonzero()[0]

    @cached_property
    def lowest_and_highest_values(self) -> tuple[Floats, Floats]:
        """The lowest and the highest value of each parameter, at any temperature."""
        if self.temperature is None:
            return self.centre - self.half_widths, self.centre + self.half_widths
        low, high = zip(
            *(self.tolerances.value_ranges_at_temperature(self.nominal, end) for end in (-1, 1)),
            strict=True,
        )
        return np.minimum(*low), np.maximum(*high)

    @property
    def sensitivity_step_sizes(self) -> Floats:
        """Each parameter's step for sensitivities: its tolerance, or else 1% of its value."""
        return np.where(
            self.varying_parameter_mask, self.half_widths, _TYPICAL_SHARE * np.abs(self.nominal)
        )

    def values_at_offsets(self, offsets: Floats, trimmer_settings: Floats | None = None) -> Floats:
        """Convert rows of `offsets`, from -1 to 1 over each tolerance, into parameter values.

        If `trimmer_settings` are given, their adjustment is added.
        """
        if self.temperature is not None:
            points = self.tolerances.values_at_offsets(self.nominal, offsets)
        else:
            points = _values_from_offsets(
                self.centre, self.half_widths, as_contiguous_floats(offsets)
            )
        trimmers = self.tolerances.trimmers
        if trimmer_settings is None or trimmers is None:
            return points
        return points + trimmers.adjustments_at_settings(
            trimmer_settings
        ) * trimmers.si_factors_for_adjustments(self.nominal)

    def corner_offsets_from_signs(self, signs: Floats | Bools) -> Floats:
        """Return a tolerance corner as offsets: 1 where `signs` is positive or true, else -1.

        An offset of 1 puts a parameter at its high end, and -1 at its low end. A parameter that
        does not vary gets 0. `signs` may have a row for each of several corners.
        """
        return np.asarray(((signs > 0) * 2.0 - 1.0) * self.varying_parameter_mask)

    def random_offsets(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw `count` uniformly random points from the box, as rows of offsets from -1 to 1."""
        return rng.uniform(-1, 1, (count, len(self.nominal))) * self.varying_parameter_mask

    def offsets_from_values(self, points: Floats, max_offset: Floats | float = 1.0) -> Floats:
        """Convert rows of parameter values into offsets, where ±1 is the tolerance limit.

        The offsets are clipped to ±`max_offset`.
        """
        offsets = np.zeros(points.shape)
        # The other ranges move with the temperature, so a first pass finds its offset.
        passes = 1 if self.temperature is None else 2
        for _ in range(passes):
            low, high = (
                self.values_at_offsets(self._fill_offsets_except_temperature(offsets, end))
                for end in (-1, 1)
            )
            if self.temperature is not None:
                low[:, self.temperature] = self.lowest_and_highest_values[0][self.temperature]
                high[:, self.temperature] = self.lowest_and_highest_values[1][self.temperature]
            offsets = np.divide(2 * points - low - high, high - low, where=high > low, out=0 * low)
        return offsets.clip(-max_offset, max_offset)

    def _fill_offsets_except_temperature(self, offsets: Floats, fill_value: float) -> Floats:
        """Return `offsets` with every parameter but the temperature set to `fill_value`.

        An offset is a position within a tolerance range, from -1 (low end) to 1 (high end).
        """
        return np.where(np.arange(len(self.nominal)) == self.temperature, offsets, fill_value)

    def systematic_shift_and_rss_spread(
        self, offsets: Floats, tolerance_factors: Floats
    ) -> tuple[Floats, Floats]:
        """Return each parameter's systematic shift from nominal, and its random spread.

        The spread is a root sum of squares, of the drift terms' half-widths and of the tolerance.
        Each parameter's tolerance is first multiplied by its entry in `tolerance_factors`.
        Operating conditions are held at `offsets`, and count as shifts.
        """
        tolerances = self.tolerances
        drift = tolerances.drift
        centre, spread = tolerances.undrifted_centres_and_half_widths(self.nominal)
        centre = centre + spread * offsets * tolerances.conditions
        shift = centre - self.nominal
        squares = (spread * tolerance_factors * ~tolerances.conditions) ** 2
        if drift:
            middles, half_widths = drift.term_middles_and_half_widths(centre, self.nominal)
            shift = shift + middles.sum(axis=0)
            squares = squares + (half_widths**2).sum(axis=0)
        return shift, np.sqrt(squares)

    def add_thermal_drift_to_gradient(self, offsets: Floats, parameter_gradients: Floats) -> Floats:
        """Return `parameter_gradients`, with thermal drift in the temperature's entry.

        `parameter_gradients` holds the model's derivatives at each row of `offsets`. They cover
        only the temperature's direct effect on the model. The result adds the effect through the
        parts' tempcos, which gives the total derivative.
        """
        i = self.temperature
        if i is None:
            return parameter_gradients
        step = np.zeros(offsets.shape)
        step[:, i] = np.where(offsets[:, i] > 0, -_KELVIN_STEP, _KELVIN_STEP)
        moved = self.values_at_offsets(
            offsets + step / self.half_widths[i]
        ) - self.values_at_offsets(offsets)
        total = parameter_gradients.copy()
        total[:, i] = (parameter_gradients * moved).sum(axis=1) / step[:, i]
        return total

    def gradient_by_offset(self, parameter_gradients: Floats) -> Floats:
        """Turn derivatives by parameter value into derivatives by the -1..1 tolerance offset."""
        return parameter_gradients * self.half_widths

    def gradient_by_nominal(
        self, offsets: Floats, parameter_gradients: Floats, trimmer_settings: Floats | None = None
    ) -> Floats:
        """Turn derivatives by parameter value into derivatives by nominal value."""
        return parameter_gradients * self._value_derivative_by_nominal(offsets, trimmer_settings)

    def nominal_to_value_gradient(
        self, offsets: Floats, nominal_gradients: Floats, trimmer_settings: Floats | None = None
    ) -> Floats:
        """Turn derivatives by nominal value back into derivatives by parameter value."""
        return nominal_gradients / self._value_derivative_by_nominal(offsets, trimmer_settings)

    def gradient_by_log_tolerance(
        self, offsets: Floats, nominal_gradients: Floats, trimmer_settings: Floats | None = None
    ) -> Floats:
        """Turn derivatives by nominal value into derivatives by log(relative tolerance)."""
        return (
            self.nominal_to_value_gradient(offsets, nominal_gradients, trimmer_settings)
            * self._deviation_derivative_by_nominal(offsets)
            * self.nominal
        )

    def _deviation_derivative_by_nominal(self, offsets: Floats) -> Floats:
        """Return how fast each parameter's deviation grows with its nominal value.

        The deviation is that at `offsets`, due to the tolerance. The result is 0 for an absolute
        tolerance.
        """
        of_half_width = self.tolerances.derivatives_by_centre_and_half_width(self.nominal, offsets)[
            1
        ]
        return self.tolerances.relative * np.sign(self.nominal) * of_half_width

    def _value_derivative_by_nominal(
        self, offsets: Floats, trimmer_settings: Floats | None
    ) -> Floats:
        """Return d(value at `offsets`) / d(nominal) for each parameter.

        It differs from 1 because relative tolerances, drift and tuning scale with the nominal
        value.
        """
        of_centre = self.tolerances.derivatives_by_centre_and_half_width(self.nominal, offsets)[0]
        stretch = (
            1 + self.tolerances.relative_bias
        ) * of_centre + self._deviation_derivative_by_nominal(offsets)
        trimmers = self.tolerances.trimmers
        if trimmer_settings is None or trimmers is None:
            return stretch
        return stretch + trimmers.adjustments_at_settings(trimmer_settings) * trimmers.relative


@kernel
def _values_from_offsets(centre: Floats, half_widths: Floats, offsets: Floats) -> Floats:
    """Return centre + half_widths * offsets. NumPy is ten times slower on such short rows."""
    points = np.empty(offsets.shape)
    for k in range(len(offsets)):
        for i in range(len(centre)):
            points[k, i] = centre[i] + half_widths[i] * offsets[k, i]
    return points
