"""The phase without its jump at ±180°."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from design.arrays import Floats, Ints
from design.model import Derivatives, Model, ResonanceIndicators, Response, ValuesAndDerivatives
from design.specs.masks import PiecewiseLinearLimit
from design.specs.measurements.base import Measurement, measurement
from design.specs.measurements.sweep import ResponseOverBand, Sweep

_LOWEST = 1e-6  # a phase is followed up from this share of the highest frequency
_SWEEP_COST = 30  # the cost of unwrapping the phase at one frequency, in plain evaluations


@dataclass(frozen=True)
class PhaseAround(Measurement):
    """The phase, wrapped to lie within 180° of `centre` in place of 0°."""

    centre: float | PiecewiseLinearLimit = 0.0
    provable = True

    @property
    def label(self) -> str:
        middle = np.mean(
            self.centre.levels if isinstance(self.centre, PiecewiseLinearLimit) else self.centre
        )
        # Within a quarter turn of zero, it is the plain phase wherever it is near its limits.
        if abs(middle) <= 90:
            return super().label
        return f"{super().label}_around_{middle:g}"

    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> ValuesAndDerivatives:
        return self._wrap_around_centre(
            super().evaluate(model, points, frequencies, derivatives), frequencies
        )

    def values_and_resonance_indicators(
        self, model: Model, points: Floats, frequencies: Floats
    ) -> tuple[ValuesAndDerivatives, ResonanceIndicators | None]:
        values, poles = super().values_and_resonance_indicators(model, points, frequencies)
        return self._wrap_around_centre(values, frequencies), poles

    def _wrap_around_centre(
        self, values: ValuesAndDerivatives, frequencies: Floats
    ) -> ValuesAndDerivatives:
        centre = (
            self.centre.level_and_slope_at(frequencies)[0]
            if isinstance(self.centre, PiecewiseLinearLimit)
            else self.centre
        )
        return values._replace(value=values.value - 360 * np.round((values.value - centre) / 360))


def move_phase_wrap_off_limits(
    phase: Measurement,
    upper: float | PiecewiseLinearLimit | None,
    lower: float | PiecewiseLinearLimit | None,
) -> Measurement:
    """Return a phase measurement whose 360° jump lies away from the specification's limits.

    If `upper` equals `lower`, the phase is wrapped to within 180° of that target. If one of two
    limits reaches ±180°, it is wrapped to within 180° of their midpoint. In all other cases, and
    for a measurement that is not a phase, `phase` is returned unchanged.
    """
    if not (phase.is_direct_model_response and phase.response.wrap_period):
        return phase
    if upper is not None and upper == lower:
        return PhaseAround(phase.response, phase.unit, upper)
    if not (isinstance(upper, float) and isinstance(lower, float)):
        return phase
    reaches_the_wrap = max(upper, -lower) >= 180 and upper - lower < 360
    if reaches_the_wrap:
        return PhaseAround(phase.response, phase.unit, (upper + lower) / 2)
    return phase


@measurement("unwrapped_phase", "deg", source_responses=("phase",))
@dataclass(frozen=True)
class UnwrappedPhase(Measurement):
    """The phase without 360° jumps, taken to lie within ±180° at the lowest frequencies."""

    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> ValuesAndDerivatives:
        values = super().evaluate(model, points, frequencies, derivatives)
        return self._unwrap_phase_values(model, points, frequencies, values)

    def values_and_resonance_indicators(
        self, model: Model, points: Floats, frequencies: Floats
    ) -> tuple[ValuesAndDerivatives, ResonanceIndicators | None]:
        values, poles = super().values_and_resonance_indicators(model, points, frequencies)
        return self._unwrap_phase_values(model, points, frequencies, values), poles

    def seconds_per_evaluation(self, model: Model) -> float:
        return super().seconds_per_evaluation(model) * _SWEEP_COST

    def _unwrap_phase_values(
        self, model: Model, points: Floats, frequencies: Floats, values: ValuesAndDerivatives
    ) -> ValuesAndDerivatives:
        at = np.broadcast_to(frequencies, values.value.shape)
        if not at.size or not at.max():
            return values
        distinct, owner = np.unique(points, axis=0, return_inverse=True)
        sweep = Sweep.sample_adaptively(
            phase_over_unwrapping_band(model, self.response, points, at.min(), at.max()),
            distinct,
        )
        phase = unwrap_phase(sweep, owner.repeat(at.shape[1]), at.ravel(), values.value.ravel())
        return values._replace(value=phase.reshape(at.shape))


def unwrapping_start_frequency(low: float, high: float) -> float:
    """Return the low frequency at which phase unwrapping starts, for the band `low` to `high`."""
    return min(low or high, _LOWEST * high)


def phase_over_unwrapping_band(
    model: Model, response: Response, points: Floats, low: float, high: float
) -> ResponseOverBand:
    """Return the phase response, over the band that is needed to unwrap it up to `high`.

    The band starts at `unwrapping_start_frequency`, or at the lowest frequency that the model has
    data for if that is higher.
    """
    known = [
        *model.measured_data_frequencies().values(),
        *(model.simulated_frequency_grids(points, response) or ()),
    ]
    start = max([unwrapping_start_frequency(low, high), *(grid[0] for grid in known if len(grid))])
    band = min(start, high * (1 - _LOWEST)), high
    return ResponseOverBand(model, response._replace(name="phase"), band)


def unwrap_phase(sweep: Sweep, curve_indices: Ints, frequency: Floats, phase: Floats) -> Floats:
    """Add multiples of 360° to each `phase`, so that it agrees with an unwrapped `sweep`.

    `curve_indices` and `frequency` say which of the sweep's curves each phase belongs to, and
    where.
    """
    rough = sweep.interpolate(curve_indices, np.maximum(frequency, sweep.frequency[0]))
    return phase + 360 * np.round((rough - phase) / 360)
