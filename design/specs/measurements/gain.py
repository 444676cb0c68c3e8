"""Measurements that compare one outcome's gain at different frequencies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from design.arrays import Bools, Floats
from design.model import Derivatives, Model, PoleEvidence, Values
from design.specs.measurements.base import Measurement, measurement
from design.specs.measurements.keys import quantity_key
from design.specs.measurements.script import CornerScript
from design.specs.measurements.single import MeasuredNumbers, SingleNumber, Sweeper
from design.specs.measurements.sweep import ResponseCurves


@measurement("gain", "dB", reads=("gain",))
@dataclass(frozen=True)
class RelativeGain(Measurement):
    """The gain in dB, minus the same circuit's gain at the frequency `relative_to`."""

    relative_to: float = quantity_key("Hz", sign="not negative")
    provable = True
    follows_response = True

    @property
    def label(self) -> str:
        return f"{super().label}_relative_to_{self.relative_to:g}"

    @property
    def marks(self) -> tuple[float, ...]:
        return (self.relative_to,)

    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> Values:
        reference = np.full((*frequencies.shape[:-1], 1), self.relative_to)
        at = np.concatenate([frequencies, reference], axis=-1)
        value, slope, by_parameter = model.evaluate(self.response, points, at, derivatives)
        return Values(
            value[:, :-1] - value[:, -1:],
            None if slope is None else slope[:, :-1],
            None if by_parameter is None else by_parameter[:, :-1] - by_parameter[:, -1:],
        )

    def with_poles(
        self, model: Model, points: Floats, frequencies: Floats
    ) -> tuple[Values, PoleEvidence | None]:
        values, poles = model.with_poles(self.response, points, frequencies)
        reference = model.evaluate(self.response, points, np.array(self.marks)).value
        return values._replace(value=values.value - reference), poles

    def vertex_oracle(self, model: Model, sign: int, varied: Bools, sure: bool) -> None:
        """Return None, because the model's vertex search sees only one frequency at a time."""
        return None


@measurement("loop_gain", "dB", reads=("gain",))
class LoopGain(Measurement):
    """The magnitude of the loop gain in dB, measured at the source that the key `loop` names."""

    takes_loop = True
    needs_loop = True
    follows_response = True


@measurement("ripple", "dB", reads=("gain",))
class Ripple(SingleNumber):
    """The difference in dB between a circuit's largest and smallest gain in the band."""

    def read(
        self, model: Model, points: Floats, sweeper: Sweeper, slack: float = 0.0
    ) -> MeasuredNumbers:
        gain = sweeper(ResponseCurves(model, self.response, self.band)).with_extremes()
        top = gain.best(gain.value)
        bottom = gain.best(-gain.value)
        ones = np.ones(len(points))
        return MeasuredNumbers(
            gain.value[top] - gain.value[bottom],
            [
                (self.response, gain.frequency[top], ones),
                (self.response, gain.frequency[bottom], -ones),
            ],
        )

    def write_readout(self, script: CornerScript) -> str:
        script.sweep_gain(*self.band)
        return "vecmax(gain) - vecmin(gain)"
