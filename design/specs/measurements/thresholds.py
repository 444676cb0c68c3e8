"""The value of a swept source at which a level is crossed, and the hysteresis of that crossing."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from design.arrays import Floats
from design.model import Derivatives, Model, Response, ValuesAndDerivatives
from design.responses import SourceSweep
from design.specs.measurements.base import Measurement, measurement
from design.specs.measurements.keys import SpecKeyDeclaration
from design.specs.measurements.script import NgspiceMeasurementScript
from design.specs.measurements.traces import TraceMeasurement, interpolate_level_crossing


@measurement("threshold", "", source_responses=("voltage",))
@dataclass(frozen=True)
class DcSweepThreshold(TraceMeasurement):
    """The value of a swept DC source at which the observed signal first crosses a level.

    The specification's keys "sweep", "span", "of" and "level" give the source, its range, the
    signal and the level.
    """

    @classmethod
    def extra_spec_keys(cls) -> dict[str, SpecKeyDeclaration]:
        return {
            "sweep": SpecKeyDeclaration("source", required=True),
            "span": SpecKeyDeclaration("span", required=True, unit_of="source"),
            "level": SpecKeyDeclaration(required=True, unit_of="response"),
        }

    @classmethod
    def from_spec_keys(cls, model: Model, response: Response, **keys: Any) -> Measurement:
        source = keys["sweep"]
        start, stop = keys["span"]
        sweep = SourceSweep(source.name, start, stop, keys["level"])
        return cls(response._replace(sweep=sweep), source.unit)

    @property
    def source_sweep(self) -> SourceSweep:
        assert self.response.sweep
        return self.response.sweep

    @property
    def forward_and_backward_thresholds(self) -> tuple[DcSweepThreshold, DcSweepThreshold]:
        """The two thresholds: one with the source swept forwards, and one swept backwards."""
        back = self.source_sweep._replace(
            start=self.source_sweep.stop, stop=self.source_sweep.start
        )
        along = DcSweepThreshold(self.response, self.unit)
        return along, replace(along, response=self.response._replace(sweep=back))

    def measure_trace(self, axis: Floats, values: Floats) -> float:
        if self.source_sweep.stop < self.source_sweep.start:
            axis = axis[::-1]
            values = values[::-1]
        row = index_before_first_crossing(values, self.source_sweep.level)
        return (
            math.nan
            if row is None
            else interpolate_level_crossing(axis, values, row, self.source_sweep.level)
        )

    def write_ngspice_measurement(self, script: NgspiceMeasurementScript) -> str:
        return script.add_dc_threshold_measurement("first", self.source_sweep)

    def missing_value_explanation(self) -> str:
        return f"{self.response.of} does not cross its level within the span"


@measurement("hysteresis", "", source_responses=("voltage",))
class Hysteresis(DcSweepThreshold):
    """The difference between the switching thresholds of a rising and a falling DC sweep."""

    @property
    def required_responses(self) -> tuple[Response, ...]:
        return tuple(
            threshold.required_responses[0] for threshold in self.forward_and_backward_thresholds
        )

    def write_ngspice_measurement(self, script: NgspiceMeasurementScript) -> str:
        forwards, backwards = self.forward_and_backward_thresholds
        there = script.add_dc_threshold_measurement("first", forwards.source_sweep)
        back = script.add_dc_threshold_measurement("back", backwards.source_sweep)
        return f"abs({there} - {back})"

    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> ValuesAndDerivatives:
        along, back = (
            model.evaluate(r, points, frequencies, derivatives) for r in self.required_responses
        )
        distance = along.value - back.value
        if along.by_parameter is None or back.by_parameter is None:
            return ValuesAndDerivatives(np.abs(distance))
        signs = np.where(distance < 0, -1.0, 1.0)[..., None]
        return ValuesAndDerivatives(
            np.abs(distance), None, signs * (along.by_parameter - back.by_parameter)
        )


class MinimumOverDcSweep(TraceMeasurement):
    """The minimum of a voltage, a current or a power over a DC sweep."""

    registered_as = "least"

    def measure_trace(self, axis: Floats, values: Floats) -> float:
        return float(values.min())


def index_before_first_crossing(values: Floats, level: float) -> int | None:
    """Return the index of the last sample before `values` first reaches `level`, or None.

    A curve that starts at the level has not crossed it until it has left the level and come back.
    """
    sides = np.sign(values - level)
    rows = np.flatnonzero((sides[:-1] != 0) & (sides[1:] != sides[:-1]))
    return int(rows[0]) if len(rows) else None
