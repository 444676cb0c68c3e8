"""The value of a swept source at which a level is crossed, and the hysteresis of that crossing."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from design.arrays import Floats
from design.model import Derivatives, Model, Response, Values
from design.responses import SourceSweep
from design.specs.measurements.base import Measurement, measurement
from design.specs.measurements.keys import SpecKey
from design.specs.measurements.script import CornerScript
from design.specs.measurements.traces import TraceMeasurement, crossing


@measurement("threshold", "", reads=("voltage",))
@dataclass(frozen=True)
class Threshold(TraceMeasurement):
    """The value of a swept DC source at which the observed signal first crosses a level.

    The keys `sweep`, `span`, `of` and `level` give the source, its range, the signal and the level.
    """

    @classmethod
    def spec_keys(cls) -> dict[str, SpecKey]:
        return {
            "sweep": SpecKey("source", required=True),
            "span": SpecKey("span", required=True, unit_of="source"),
            "level": SpecKey(required=True, unit_of="response"),
        }

    @classmethod
    def from_keys(cls, model: Model, response: Response, **keys: Any) -> Measurement:
        source = keys["sweep"]
        start, stop = keys["span"]
        sweep = SourceSweep(source.name, start, stop, keys["level"])
        return cls(response._replace(sweep=sweep), source.unit)

    @property
    def sweep(self) -> SourceSweep:
        assert self.response.sweep
        return self.response.sweep

    @property
    def directions(self) -> tuple[Threshold, Threshold]:
        """Two `Threshold` measurements: one sweeps the source forwards, the other backwards."""
        back = self.sweep._replace(start=self.sweep.stop, stop=self.sweep.start)
        along = Threshold(self.response, self.unit)
        return along, replace(along, response=self.response._replace(sweep=back))

    def read(self, axis: Floats, values: Floats) -> float:
        if self.sweep.stop < self.sweep.start:
            axis = axis[::-1]
            values = values[::-1]
        row = first_crossing(values, self.sweep.level)
        return math.nan if row is None else crossing(axis, values, row, self.sweep.level)

    def write_readout(self, script: CornerScript) -> str:
        return script.store_threshold("first", self.sweep)

    def why_missing(self) -> str:
        return f"{self.response.of} does not cross its level within the span"


@measurement("hysteresis", "", reads=("voltage",))
class Hysteresis(Threshold):
    """The difference between the switching thresholds of a rising and a falling DC sweep."""

    @property
    def responses(self) -> tuple[Response, ...]:
        return tuple(threshold.responses[0] for threshold in self.directions)

    def write_readout(self, script: CornerScript) -> str:
        forwards, backwards = self.directions
        there = script.store_threshold("first", forwards.sweep)
        back = script.store_threshold("back", backwards.sweep)
        return f"abs({there} - {back})"

    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> Values:
        along, back = (model.evaluate(r, points, frequencies, derivatives) for r in self.responses)
        distance = along.value - back.value
        if along.by_parameter is None or back.by_parameter is None:
            return Values(np.abs(distance))
        signs = np.where(distance < 0, -1.0, 1.0)[..., None]
        return Values(np.abs(distance), None, signs * (along.by_parameter - back.by_parameter))


class LeastLevel(TraceMeasurement):
    """The minimum of a voltage, a current or a power over a DC sweep."""

    registered_as = "least"

    def read(self, axis: Floats, values: Floats) -> float:
        return float(values.min())


def first_crossing(values: Floats, level: float) -> int | None:
    """Return the index of the last sample before `values` first reaches `level`, or None.

    A curve that starts at the level has not crossed it until it has left the level and come back.
    """
    sides = np.sign(values - level)
    rows = np.flatnonzero((sides[:-1] != 0) & (sides[1:] != sides[:-1]))
    return int(rows[0]) if len(rows) else None
