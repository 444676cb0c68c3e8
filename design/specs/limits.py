"""Specifications, and the error functions that they define."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from design.model import Derivatives, Model, ResonanceIndicators, Response, ValuesAndDerivatives
from design.specs.domains import (
    Band,
    FixedFrequencies,
    ScalarMeasurementDomain,
    SpecificationDomain,
    TimeWindow,
)
from design.specs.masks import PiecewiseLinearLimit
from design.specs.measurements import Measurement

# The sides of a specification that has no limit, by its goal. Each is measured from zero.
_OPEN_SIDES = {"minimize": ((1, 0.0),), "maximize": ((-1, 0.0),), "": ((1, 0.0), (-1, 0.0))}


class OutputAndInputNames(NamedTuple):
    """The names of a specification's output and input, as the user wrote them.

    A name that is not known is the empty string.
    """

    output: str = ""  # the node, the part, or the source at which a loop is measured
    input: str = ""
    input_unit: str = ""  # "V" or "A", if the input is a netlist's source


@dataclass(frozen=True)
class Specification:
    """Limits on a measurement, over a continuous `band` or at fixed `frequencies` in hertz.

    It may have a `goal` in place of limits, which asks for the lowest or the highest value.
    With neither, its range is only reported.
    """

    name: str
    measurement: Measurement
    band: tuple[float, float] | None = None
    frequencies: tuple[float, ...] = ()
    upper: float | PiecewiseLinearLimit | None = None
    lower: float | PiecewiseLinearLimit | None = None
    weight: float = 1.0
    goal: str = ""  # "minimize" or "maximize"
    terminals: OutputAndInputNames = field(default=OutputAndInputNames(), compare=False)
    id: str = ""  # of the requirement that it stands for
    note: str = ""

    @cached_property
    def domain(self) -> SpecificationDomain:
        """The band, list of frequencies or window of time over which the limits apply."""
        if self.measurement.single:
            within = self.band or (0.0, 0.0)
            return ScalarMeasurementDomain(within[1:], within)
        if self.response.window:
            return TimeWindow(*self.response.window)
        return Band(*self.band) if self.band else FixedFrequencies(self.frequencies)

    @property
    def has_limit(self) -> bool:
        """Whether the specification has an upper or a lower limit, and so can fail."""
        return self.upper is not None or self.lower is not None

    @property
    def is_reported_only(self) -> bool:
        """Whether the specification only reports a value, with no limit or optimisation goal."""
        return not (self.has_limit or self.goal)

    @cached_property
    def span_of_limits(self) -> float:
        """Half the distance between the upper and lower limits, or else the limit's magnitude.

        It is 0 for a specification without limits.
        """
        if not self.has_limit:
            return 0.0
        upper, lower = (
            np.array(
                level.levels if isinstance(level, PiecewiseLinearLimit) else [level], dtype=float
            )
            for level in (self.upper, self.lower)
        )
        half_window = (upper.mean() - lower.mean()) / 2
        return float(half_window if half_window > 0 else np.nanmax(np.abs([*upper, *lower])))

    @property
    def is_scaled(self) -> bool:
        """Whether violations are expressed relative to the limits, by dividing by `scale`.

        Otherwise they are in the measurement's unit. That is the case for a response that the model
        gives directly, such as gain, and for a limit of zero.
        """
        return self.measurement.is_error_relative_to_limits and self.span_of_limits > 0

    @cached_property
    def scale(self) -> float:
        """The divisor that normalises a violation, so that different units can be compared.

        It is 1 where violations stay in the measurement's unit.
        """
        return self.span_of_limits if self.is_scaled else 1.0

    @property
    def response(self) -> Response:
        """The response of the model that the measurement is made from."""
        return self.measurement.response


@dataclass(frozen=True)
class Limit:
    """The upper or the lower limit of a specification.

    It defines the error factor * (measured value - level), which is positive where the limit is
    violated.
    """

    index: int  # of the specification in its problem
    spec: Specification
    sign: int  # +1 for an upper limit, -1 for a lower
    level: float | PiecewiseLinearLimit

    @property
    def upper_or_lower(self) -> str:
        return "upper" if self.sign > 0 else "lower"

    @cached_property
    def signed_error_weight(self) -> float:
        """The factor that turns (measured value - limit) into the signed, weighted error."""
        return self.sign * self.spec.weight / self.spec.scale

    @cached_property
    def largest_weighted_level(self) -> float:
        """The limit's largest absolute value, times the weight and scale of its violations.

        Numerical tolerances on a violation are taken relative to this.
        """
        levels = self.level.levels if isinstance(self.level, PiecewiseLinearLimit) else [self.level]
        return abs(self.signed_error_weight) * max(map(abs, levels))

    @cached_property
    def breakpoint_frequencies(self) -> Floats:
        """The frequencies of the breakpoints of a piecewise-linear limit. A constant has none."""
        return np.array(
            self.level.frequencies if isinstance(self.level, PiecewiseLinearLimit) else ()
        )

    def select_test_bench_model(self, model: Model) -> Model:
        """Return the model of the test bench on which this limit is measured."""
        return model.bench_model_for_response(self.spec.response)

    def evaluate_weighted_violations(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> ValuesAndDerivatives:
        """Return the weighted amount by which the limit is violated, and its derivatives.

        It is negative where the limit is met. The arrays are shaped as by `Model.evaluate`.
        """
        states = self.spec.measurement.evaluate_at_each_operating_point(
            model, points, frequencies, derivatives
        )
        return self.errors_from_values(self.worst_over_operating_points(states), frequencies)

    def worst_over_operating_points(
        self, values_per_operating_point: Sequence[ValuesAndDerivatives]
    ) -> ValuesAndDerivatives:
        """Merge the values at several DC operating points, keeping the worst for this limit.

        The worst is chosen separately for each parameter vector and frequency.
        """
        if len(values_per_operating_point) == 1:
            return values_per_operating_point[0]
        rows, columns = np.indices(values_per_operating_point[0].value.shape)
        worst = self.worst_operating_point_index(values_per_operating_point), rows, columns
        value, by_frequency, by_parameter = zip(*values_per_operating_point, strict=True)
        return ValuesAndDerivatives(
            np.array(value)[worst],
            None if by_frequency[0] is None else np.array(by_frequency)[worst],
            None if by_parameter[0] is None else np.array(by_parameter)[worst],
        )

    def worst_operating_point_index(
        self, values_per_operating_point: Sequence[ValuesAndDerivatives]
    ) -> Ints:
        """Return the index of the worst DC operating point, for each point and frequency.

        An operating point whose value is NaN is the worst.
        """
        return np.asarray(
            np.argmax([self.sign * state.value for state in values_per_operating_point], axis=0)
        )

    def errors_from_values(
        self, values: ValuesAndDerivatives, frequencies: Floats
    ) -> ValuesAndDerivatives:
        """Convert measured values, and any derivatives, to weighted violations of this limit."""
        value, by_frequency, by_parameter = values
        factor = self.signed_error_weight
        if isinstance(self.level, PiecewiseLinearLimit):
            level, slope = self.level.level_and_slope_at(frequencies)
            value = value - level
            by_frequency = None if by_frequency is None else by_frequency - slope
        else:
            value = value - self.level
        if factor == 1:
            return ValuesAndDerivatives(value, by_frequency, by_parameter)
        return ValuesAndDerivatives(
            factor * value,
            None if by_frequency is None else factor * by_frequency,
            None if by_parameter is None else factor * by_parameter,
        )

    def measured_value_from_error(self, error: float, frequency: float) -> float:
        """Convert a weighted `error` of this limit at `frequency` back to the measured value."""
        if isinstance(self.level, PiecewiseLinearLimit):
            return (
                self.level.level_and_slope_at(np.array([frequency]))[0].item()
                + error / self.signed_error_weight
            )
        return self.level + error / self.signed_error_weight


class LimitViolationCurves(NamedTuple):
    """The violation of one limit as a function of frequency, for any parameter values.

    It has the interface that the searches for peaks over frequency use.
    """

    limit: Limit
    model: Model

    @property
    def name(self) -> str:
        return self.limit.spec.name

    def evaluate_with_slopes(self, points: Floats, frequencies: Floats) -> ValuesAndDerivatives:
        return self.limit.evaluate_weighted_violations(self.model, points, frequencies, "frequency")

    def values_and_resonance_indicators(
        self, points: Floats, frequencies: Floats
    ) -> tuple[ValuesAndDerivatives, ResonanceIndicators | None]:
        values, poles = self.limit.spec.measurement.values_and_resonance_indicators(
            self.model, points, frequencies
        )
        return self.limit.errors_from_values(values, frequencies), poles


def one_sided_limits_of(specs: Sequence[Specification]) -> tuple[Limit, ...]:
    """Return one `Limit` for each upper and each lower limit of the specifications, in order.

    A specification without limits gets dummy limits at zero, so that its extremes are still found.
    The dummy is an upper limit for the goal "minimize", a lower limit for "maximize", and both if
    there is no goal.
    """
    return tuple(
        Limit(index, spec, sign, level)
        for index, spec in enumerate(specs)
        for sign, level in (
            ((1, spec.upper), (-1, spec.lower)) if spec.has_limit else _OPEN_SIDES[spec.goal]
        )
        if level is not None
    )


def specified_frequency_range(specs: Sequence[Specification]) -> tuple[float, float]:
    """Return the lowest and the highest frequency that is specified."""
    named = [
        frequency
        for spec in specs
        for frequency in (
            *spec.domain.lowest_and_highest_frequency,
            *spec.measurement.extra_required_frequencies,
        )
        if spec.measurement.curve
    ]
    return min(named, default=0.0), max(named, default=0.0)


def frequency_responses_to_plot(specs: Sequence[Specification]) -> list[Measurement]:
    """Return the distinct frequency responses that must be plotted to show the specifications."""
    curves = (spec.measurement.curve for spec in specs)
    return list({curve.label: curve for curve in curves if curve}.values())
