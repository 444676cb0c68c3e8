"""The temperature of a part that its own power heats."""

from __future__ import annotations

from dataclasses import dataclass

from design.arrays import Floats
from design.model import Derivatives, Model, ValuesAndDerivatives
from design.responses import Response
from design.specs.measurements.base import Measurement
from design.specs.measurements.operating_point import DirectScalarMeasurement, Power
from design.specs.measurements.transient import Average
from design.symbolic.expressions import ParameterReference


def mean_power_measurement(power: Response) -> Measurement:
    """Return a `Measurement` of a part's mean power: its DC value, or its transient average.

    The average is taken if the response `power` has a window of time.
    """
    return Average(power, "W") if power.window else Power(power, "W")


@dataclass(frozen=True)
class PartTemperature(DirectScalarMeasurement):
    """A part's temperature in °C: `ambient` plus its mean power times a thermal resistance."""

    ambient: ParameterReference | float
    thermal_resistance: float  # in K/W

    registered_as = "temperature"
    provable = True

    @property
    def required_responses(self) -> tuple[Response, ...]:
        return mean_power_measurement(self.response).required_responses

    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> ValuesAndDerivatives:
        power = mean_power_measurement(self.response).evaluate(
            model, points, frequencies, derivatives
        )
        return self.temperature_from_power(power, points)

    def temperature_from_power(
        self, mean_power: ValuesAndDerivatives, points: Floats
    ) -> ValuesAndDerivatives:
        rise, by_frequency, by_parameter = (
            None if array is None else self.thermal_resistance * array for array in mean_power
        )
        assert rise is not None
        if not isinstance(self.ambient, ParameterReference):
            return ValuesAndDerivatives(self.ambient + rise, by_frequency, by_parameter)
        if by_parameter is not None:
            by_parameter[..., self.ambient.index] += 1
        return ValuesAndDerivatives(
            points[:, [self.ambient.index]] + rise, by_frequency, by_parameter
        )
