"""The temperature of a part that its own power heats."""

from __future__ import annotations

from dataclasses import dataclass

from design.arrays import Floats
from design.model import Derivatives, Model, Values
from design.responses import Response
from design.specs.measurements.base import Measurement
from design.specs.measurements.operating_point import Power, ScalarResponse
from design.specs.measurements.transient import Average
from design.symbolic.expressions import Ref


def mean_power(power: Response) -> Measurement:
    """Return a `Measurement` of a part's mean power: its DC value, or its transient average.

    The average is taken if the response `power` has a window of time.
    """
    return Average(power, "W") if power.window else Power(power, "W")


@dataclass(frozen=True)
class PartTemperature(ScalarResponse):
    """A part's temperature in °C: `ambient` plus its mean power times a thermal resistance."""

    ambient: Ref | float
    thermal_resistance: float  # in K/W

    registered_as = "temperature"
    provable = True

    @property
    def responses(self) -> tuple[Response, ...]:
        return mean_power(self.response).responses

    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> Values:
        power = mean_power(self.response).evaluate(model, points, frequencies, derivatives)
        return self.from_level(power, points)

    def from_level(self, level: Values, points: Floats) -> Values:
        rise, by_frequency, by_parameter = (
            None if array is None else self.thermal_resistance * array for array in level
        )
        assert rise is not None
        if not isinstance(self.ambient, Ref):
            return Values(self.ambient + rise, by_frequency, by_parameter)
        if by_parameter is not None:
            by_parameter[..., self.ambient.index] += 1
        return Values(points[:, [self.ambient.index]] + rise, by_frequency, by_parameter)
