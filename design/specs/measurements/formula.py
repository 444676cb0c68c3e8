"""The value of one of a problem's formulas."""

from __future__ import annotations

from dataclasses import dataclass

from design.responses import Response
from design.specs.measurements.base import Measurement


@dataclass(frozen=True)
class FrequencyFormulaMeasurement(Measurement):
    """A measurement given by a user's formula that depends on the frequency.

    `inputs` are the circuit's responses that the formula uses.
    """

    inputs: tuple[Response, ...] = ()
    provable = True

    @property
    def is_error_relative_to_limits(self) -> bool:
        return True

    @property
    def required_responses(self) -> tuple[Response, ...]:
        return (self.response, *self.inputs)

    def missing_value_explanation(self) -> str:
        if self.inputs:
            return "its formula, or a measurement that it uses, has no finite value there"
        return "its formula has no finite value there"


@dataclass(frozen=True)
class ScalarFormulaMeasurement(FrequencyFormulaMeasurement):
    """A measurement given by a user's formula that does not depend on the frequency."""

    single = True
    provable = True

    @property
    def curve(self) -> None:
        return None
