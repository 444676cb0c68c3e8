"""Measurements that compare one outcome's gain at different frequencies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from design.arrays import Bools, Floats
from design.model import Derivatives, Model, ResonanceIndicators, ValuesAndDerivatives
from design.specs.measurements.base import Measurement, measurement
from design.specs.measurements.keys import declare_quantity_spec_key
from design.specs.measurements.script import NgspiceMeasurementScript
from design.specs.measurements.single import (
    SingleNumber,
    Sweeper,
    ValuesWithGradientTerms,
)
from design.specs.measurements.sweep import ResponseOverBand


@measurement("gain", "dB", source_responses=("gain",))
@dataclass(frozen=True)
class RelativeGain(Measurement):
    """The gain in dB, minus the same circuit's gain at the frequency `relative_to`."""

    relative_to: float = declare_quantity_spec_key("Hz", sign="not negative")
    provable = True
    follows_response = True

    @property
    def label(self) -> str:
        return f"{super().label}_relative_to_{self.relative_to:g}"

    @property
    def extra_required_frequencies(self) -> tuple[float, ...]:
        return (self.relative_to,)

    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> ValuesAndDerivatives:
        reference = np.full((*frequencies.shape[:-1], 1), self.relative_to)
        at = np.concatenate([frequencies, reference], axis=-1)
        value, slope, by_parameter = model.evaluate(self.response, points, at, derivatives)
        return ValuesAndDerivatives(
            value[:, :-1] - value[:, -1:],
            None if slope is None else slope[:, :-1],
            None if by_parameter is None else by_parameter[:, :-1] - by_parameter[:, -1:],
        )

    def values_and_resonance_indicators(
        self, model: Model, points: Floats, frequencies: Floats
    ) -> tuple[ValuesAndDerivatives, ResonanceIndicators | None]:
        values, poles = model.values_and_resonance_indicators(self.response, points, frequencies)
        reference = model.evaluate(
            self.response, points, np.array(self.extra_required_frequencies)
        ).value
        return values._replace(value=values.value - reference), poles

    def make_worst_corner_searcher(
        self, model: Model, sign: int, toleranced_mask: Bools, must_not_give_up: bool
    ) -> None:
        """Return None: the fast corner search handles one frequency, and this gain needs two."""
        return None


@measurement("loop_gain", "dB", source_responses=("gain",))
class LoopGainInDecibels(Measurement):
    """The magnitude of the loop gain in dB, measured at the source that the key `loop` names."""

    takes_loop = True
    needs_loop = True
    follows_response = True


@measurement("ripple", "dB", source_responses=("gain",))
class Ripple(SingleNumber):
    """The difference in dB between a circuit's largest and smallest gain in the band."""

    def read(
        self, model: Model, points: Floats, make_sweep: Sweeper, threshold_shift_db: float = 0.0
    ) -> ValuesWithGradientTerms:
        gain = make_sweep(
            ResponseOverBand(model, self.response, self.band)
        ).with_peaks_and_dips_sampled()
        top = gain.argmax_per_curve(gain.value)
        bottom = gain.argmax_per_curve(-gain.value)
        ones = np.ones(len(points))
        return ValuesWithGradientTerms(
            gain.value[top] - gain.value[bottom],
            [
                (self.response, gain.frequency[top], ones),
                (self.response, gain.frequency[bottom], -ones),
            ],
        )

    def write_ngspice_measurement(self, script: NgspiceMeasurementScript) -> str:
        script.add_gain_sweep(*self.band)
        return "vecmax(gain) - vecmin(gain)"
