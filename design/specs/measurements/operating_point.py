"""Voltages, currents and powers at the DC operating point or through a transient."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from design.model import Model
from design.responses import Response
from design.specs.measurements.base import Measurement, measurement
from design.specs.measurements.keys import SpecKeyDeclaration


@dataclass(frozen=True)
class DirectScalarMeasurement(Measurement):
    """A measurement that the model gives directly as one number, such as a DC voltage."""

    single = True

    @property
    def curve(self) -> None:
        return None


class OperatingPointMeasurement(DirectScalarMeasurement):
    """A DC voltage, current or power, at the node or part that the key `of` names.

    If the specification has a `window` of time, a `Waveform` is made instead.
    """

    @classmethod
    def extra_spec_keys(cls) -> dict[str, SpecKeyDeclaration]:
        return super().extra_spec_keys() | {"window": SpecKeyDeclaration("window")}

    @classmethod
    def from_spec_keys(cls, model: Model, response: Response, **keys: Any) -> Measurement:
        if "window" in keys:
            return Waveform(response._replace(window=keys["window"]), cls.registered_unit)
        return super().from_spec_keys(model, response, **keys)


@measurement("voltage", "V", source_responses=("voltage",))
class Voltage(OperatingPointMeasurement):
    """The voltage of a node, or between two."""

    provable = True


@measurement("current", "A", source_responses=("current",))
class Current(OperatingPointMeasurement):
    """The current that enters a part at its first node."""

    provable = True


@measurement("power", "W", source_responses=("power",))
class Power(OperatingPointMeasurement):
    """The power that a part absorbs."""

    provable = True


@measurement("measure", "", source_responses=("measure",))
class MeasLineMeasurement(DirectScalarMeasurement):
    """The result of a SPICE .meas line, which the specification's key `of` names.

    The unit is taken from the circuit model.
    """

    def missing_value_explanation(self) -> str:
        return "its .meas line finds no such crossing or place"


@dataclass(frozen=True)
class Waveform(Measurement):
    """A voltage, a current or a power as a function of time, within a transient's window."""

    @property
    def is_error_relative_to_limits(self) -> bool:
        return True

    @property
    def curve(self) -> None:
        return None
