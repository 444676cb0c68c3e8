"""Measurements at the frequencies where a response crosses a level.

Where G(f, φ) = level defines the frequency f, implicit differentiation gives its gradient:

    df/dφ = -(∂G/∂φ - d level/dφ) / (∂G/∂f)

An outcome that has no such crossing in the band has no value, and so fails.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from design.arrays import Floats, Ints
from design.model import Model, Response, ValuesAndDerivatives
from design.specs.measurements.base import measurement
from design.specs.measurements.keys import declare_boolean_spec_key, declare_quantity_spec_key
from design.specs.measurements.phase import (
    UnwrappedPhase,
    phase_over_unwrapping_band,
    unwrap_phase,
    unwrapping_start_frequency,
)
from design.specs.measurements.script import (
    CONTINUOUS_PHASE,
    NgspiceMeasurementScript,
    masked_max_expression,
    masked_min_expression,
    ngspice_number_text,
    value_at_crossing_expression,
)
from design.specs.measurements.single import (
    SingleNumber,
    Sweeper,
    ValuesWithGradientTerms,
)
from design.specs.measurements.sweep import ResponseOverBand, Sweep


@dataclass(frozen=True)
class CutoffMeasurement(SingleNumber):
    """The base of measurements made from cutoff frequencies, such as a bandwidth.

    A cutoff is where the gain has first fallen by `drop` dB, going outwards from the gain's peak in
    the band. If `relative_to` gives a frequency, the search starts there, and the drop is measured
    from the gain there.
    """

    drop: float = declare_quantity_spec_key("dB", default=10 * math.log10(2), sign="positive")
    relative_to: float | None = declare_quantity_spec_key("Hz", default=None, sign="not negative")
    sides: ClassVar[tuple[int, ...]] = (-1, 1)  # the cutoffs that it needs: below, and above
    # `value_and_partials_from_cutoffs` for ngspice, in the cutoffs `below` and `above`.
    readout: ClassVar[str] = ""

    @abstractmethod
    def value_and_partials_from_cutoffs(
        self, *cutoffs: Floats
    ) -> tuple[Floats, list[Floats | float]]:
        """Return the measurement computed from the `cutoffs`, and its derivative by each one."""

    @property
    def extra_required_frequencies(self) -> tuple[float, ...]:
        return () if self.relative_to is None else (self.relative_to,)

    def missing_value_explanation(self) -> str:
        where = {(-1, 1): "on both sides of", (1,): "above", (-1,): "below"}[self.sides]
        origin = "its peak" if self.relative_to is None else "its reference"
        return f"its gain does not fall by {self.drop:.4g} dB {where} {origin} within the band"

    def read(
        self, model: Model, points: Floats, make_sweep: Sweeper, threshold_shift_db: float = 0.0
    ) -> ValuesWithGradientTerms:
        gain = make_sweep(
            ResponseOverBand(model, self.response, self.band)
        ).with_peaks_and_dips_sampled()
        peak = gain.argmax_per_curve(gain.value)
        origin = gain.frequency[peak]
        top = gain.value[peak]
        if self.relative_to is not None:
            origin = np.full(len(points), self.relative_to)
            top = model.evaluate(self.response, points, origin[:1]).value[:, 0]
        level = top - self.drop - threshold_shift_db
        passes = gain.value >= level.take(gain.outcome)
        cells = gain.sign_change_intervals(passes)
        crossings = []
        for side in self.sides:
            # The gain falls outwards through these cells, whose outer ends lie beyond the origin.
            beyond = side * (gain.frequency[cells + (side > 0)] - origin[gain.outcome[cells]]) > 0
            falling = cells[beyond & (passes[cells] == (side > 0))]
            nearest = gain.argmax_per_curve(-side * gain.frequency[falling], gain.outcome[falling])
            crossings.append(
                _crossing_frequency_and_slope(gain, falling, nearest, level[gain.outcome[falling]])
            )
        value, weights = self.value_and_partials_from_cutoffs(
            *(frequency for frequency, _ in crossings)
        )
        terms = []
        for (frequency, slope), weight in zip(crossings, weights, strict=True):
            terms += [
                (self.response, frequency, -weight / slope),
                (self.response, origin, weight / slope),
            ]
        return ValuesWithGradientTerms(value, terms)

    def write_ngspice_measurement(self, script: NgspiceMeasurementScript) -> str:
        if not self.readout:
            return ""
        frequency = self.relative_to
        reference = "" if frequency is None else script.add_reference_gain_commands(frequency)
        script.add_gain_sweep(*self.band)
        script.define_vectors(top=reference or "vecmax(gain)")
        peak = masked_min_expression("x", "(gain eq top)")
        script.define_vectors(origin=peak if frequency is None else ngspice_number_text(frequency))
        excess = f"gain - top + {ngspice_number_text(self.drop)}"
        script.add_comment("Find where the gain first falls to its level, going outwards")
        if -1 in self.sides:
            script.add_zero_crossing_search(excess, "rise")
            script.define_vectors(
                counts="crosses * (x0 lt origin)", below=masked_max_expression("place", "counts")
            )
            script.add_quit_if_mask_is_empty("counts", "There is no lower cutoff in the band")
        if 1 in self.sides:
            script.add_zero_crossing_search(excess, "fall")
            script.define_vectors(
                counts="crosses * (x1 gt origin)", above=masked_min_expression("place", "counts")
            )
            script.add_quit_if_mask_is_empty("counts", "There is no upper cutoff in the band")
        return self.readout


@measurement("upper_cutoff", "Hz", source_responses=("gain",))
class UpperCutoff(CutoffMeasurement):
    """The cutoff frequency above the passband, such as the upper -3 dB frequency."""

    sides = (1,)
    readout = "above"

    def value_and_partials_from_cutoffs(
        self, *cutoffs: Floats
    ) -> tuple[Floats, list[Floats | float]]:
        return cutoffs[0], [1.0]


@measurement("lower_cutoff", "Hz", source_responses=("gain",))
class LowerCutoff(UpperCutoff):
    """The cutoff frequency below the passband, such as the lower -3 dB frequency."""

    sides = (-1,)
    readout = "below"


@measurement("bandwidth", "Hz", source_responses=("gain",))
class Bandwidth(CutoffMeasurement):
    """The distance between the two cutoffs."""

    readout = "above - below"

    def value_and_partials_from_cutoffs(
        self, *cutoffs: Floats
    ) -> tuple[Floats, list[Floats | float]]:
        return cutoffs[1] - cutoffs[0], [-1.0, 1.0]


@measurement("center_frequency", "Hz", source_responses=("gain",))
class CenterFrequency(CutoffMeasurement):
    """The geometric mean of the two cutoffs."""

    readout = "sqrt(above * below)"

    def value_and_partials_from_cutoffs(
        self, *cutoffs: Floats
    ) -> tuple[Floats, list[Floats | float]]:
        centre = np.sqrt(cutoffs[0] * cutoffs[1])
        return centre, [centre / (2 * cutoff) for cutoff in cutoffs]


@dataclass(frozen=True, kw_only=True)
class UnwrappedLoopPhase(UnwrappedPhase):
    """The unwrapped phase of a loop gain, offset by 360° steps to agree with the phase margin.

    It is NaN above the top of the `band`.
    """

    band: tuple[float, float]
    invert: bool

    @property
    def label(self) -> str:
        name = "inverted_loop_phase" if self.invert else "loop_phase"
        return self.response._replace(name=name).label

    def _unwrap_phase_values(
        self, model: Model, points: Floats, frequencies: Floats, values: ValuesAndDerivatives
    ) -> ValuesAndDerivatives:
        distinct, owner = np.unique(points, axis=0, return_inverse=True)
        sweep = Sweep.sample_adaptively(
            phase_over_unwrapping_band(model, self.response, points, *self.band), distinct
        )
        at = np.broadcast_to(frequencies, values.value.shape).ravel()
        outcome = owner.repeat(values.value.shape[1])
        phase = unwrap_phase(sweep, outcome, np.minimum(at, self.band[1]), values.value.ravel())
        phase = np.where(at <= self.band[1], phase, np.nan)
        phase += _loop_phase_branch_offset(sweep, self.invert)[outcome]
        return values._replace(value=phase.reshape(values.value.shape))


def _loop_phase_branch_offset(sweep: Sweep, invert: bool) -> Floats:
    """Return the offset in degrees that puts each swept loop phase on the right 360° branch.

    The branch is chosen so that the phase at the lowest frequency agrees with the gain's slope
    there. Each integrator lags by 90°, so a loop with two starts at -180° and not at +180°. The
    extra 180° of a negative loop gain is counted as a lag. If `invert` is true, the offset includes
    180° for the inversion.
    """
    curves = sweep.curves
    low, high = curves.band
    at = np.array([low, min(1.5 * low, high)])
    gain = curves.model.evaluate(curves.response._replace(name="gain"), sweep.points, at).value
    expected = 90 * (gain[:, 1] - gain[:, 0]) / (20 * np.log10(at[1] / at[0]))
    inversion = 180.0 if invert else 0.0
    start = sweep.value[sweep.first_sample_indices] + inversion
    return inversion + 360 * np.round((expected - 45 - start) / 360)


@dataclass(frozen=True)
class LoopGainMeasurement(SingleNumber):
    """The base of measurements on a loop gain, such as the phase margin.

    The loop gain T has the sign that makes the return difference 1 + T. By default T is the
    circuit's transfer function, and `invert` negates it. If the specification has the key `loop`, T
    is instead measured inside the closed loop, at the source that the key names.
    """

    invert: bool = declare_boolean_spec_key()
    takes_loop = True

    def __post_init__(self) -> None:
        if self.invert and self.response.loop:
            raise ValueError("has a loop, whose gain has the right sign as it is; leave invert out")

    def missing_value_explanation(self) -> str:
        return "its gain does not cross 0 dB within the band"

    def _sweep_and_unity_gain_intervals(
        self, model: Model, make_sweep: Sweeper, threshold_shift_db: float
    ) -> tuple[Sweep, Ints]:
        """Sweep the gain, and return the sweep and the intervals in which it crosses 0 dB."""
        gain = make_sweep(
            ResponseOverBand(model, self.response, self.band)
        ).with_peaks_and_dips_sampled()
        return gain, gain.sign_change_intervals(gain.value > threshold_shift_db)

    def _write_unity_gain_search(self, script: NgspiceMeasurementScript) -> None:
        """Add the commands that find where the swept gain crosses 0 dB within the band."""
        script.add_comment("Find where the gain is 0 dB")
        script.add_zero_crossing_search("gain")
        script.define_vectors(crosses=f"crosses * (place ge {ngspice_number_text(self.band[0])})")
        script.add_quit_if_mask_is_empty("crosses", "The gain does not cross 0 dB in the band")

    @property
    def _phase_response(self) -> Response:
        return self.response._replace(name="phase")

    @property
    def loop_phase_measurement(self) -> UnwrappedLoopPhase:
        """The measurement of the loop's phase, which a Bode plot shows beside the gain."""
        return UnwrappedLoopPhase(self._phase_response, "deg", band=self.band, invert=self.invert)


@measurement("crossover", "Hz", source_responses=("gain",))
class UnityGainFrequency(LoopGainMeasurement):
    """The highest frequency at which the gain is 0 dB."""

    def read(
        self, model: Model, points: Floats, make_sweep: Sweeper, threshold_shift_db: float = 0.0
    ) -> ValuesWithGradientTerms:
        gain, cells = self._sweep_and_unity_gain_intervals(model, make_sweep, threshold_shift_db)
        highest = gain.argmax_per_curve(gain.frequency[cells], gain.outcome[cells])
        frequency, slope = _crossing_frequency_and_slope(
            gain, cells, highest, np.full(len(cells), threshold_shift_db)
        )
        return ValuesWithGradientTerms(frequency, [(self.response, frequency, -1 / slope)])

    def write_ngspice_measurement(self, script: NgspiceMeasurementScript) -> str:
        script.add_gain_sweep(*self.band)
        self._write_unity_gain_search(script)
        return masked_max_expression("place", "crosses")


@measurement("phase_margin", "deg", source_responses=("gain", "phase"))
class PhaseMargin(LoopGainMeasurement):
    """The phase margin: the distance of the loop's phase from ±180° where the gain is 0 dB.

    If the gain crosses 0 dB several times, the smallest margin is taken. The phase is unwrapped
    from the lowest frequencies, so a phase that has lagged by a further 360° gives a negative
    margin.
    """

    def read(
        self, model: Model, points: Floats, make_sweep: Sweeper, threshold_shift_db: float = 0.0
    ) -> ValuesWithGradientTerms:
        gain, cells = self._sweep_and_unity_gain_intervals(model, make_sweep, threshold_shift_db)
        if not len(cells):
            return ValuesWithGradientTerms(np.full(len(points), np.nan), [])
        outcome = gain.outcome[cells]
        frequency, gain_slope = gain.locate_level_crossings(
            cells, np.full(len(cells), threshold_shift_db)
        )
        frequency = np.clip(np.nan_to_num(frequency), *self.band)
        sweep = make_sweep(phase_over_unwrapping_band(model, self.response, points, *self.band))
        value, phase_slope, _ = sweep.curves.evaluate_with_slopes(
            points[outcome], frequency[:, None]
        )
        phase = (
            unwrap_phase(sweep, outcome, frequency, value[:, 0])
            + _loop_phase_branch_offset(sweep, self.invert)[outcome]
        )
        tightest = gain.argmax_per_curve(np.abs(phase), outcome)
        at = frequency[tightest]
        sign = -np.sign(phase[tightest])
        by_shift = -sign * np.asarray(phase_slope)[tightest, 0] / gain_slope[tightest]
        return ValuesWithGradientTerms(
            np.where(tightest >= 0, 180 - np.abs(phase[tightest]), np.nan),
            [(self._phase_response, at, sign), (self.response, at, by_shift)],
        )

    def write_ngspice_measurement(self, script: NgspiceMeasurementScript) -> str:
        low, high = self.band
        script.add_gain_sweep(unwrapping_start_frequency(low, high), high)
        script.add_comment(
            "The phase starts where the gain's slope puts it, at -90 for each integrator"
        )
        script.define_vectors(
            phase=f"{CONTINUOUS_PHASE} + {180 * self.invert}",
            later="mean(x lt 1.5 * x[0]) * length(x)",
            later_row="floor(later + 0.5)",
            expected="90 * (gain[later_row] - gain[0]) / db(x[later_row] / x[0]) - 45",
        )
        script.define_vectors(phase="phase + 360 * floor((expected - phase[0]) / 360 + 0.5)")
        script.define_adjacent_sample_vectors("phase")
        self._write_unity_gain_search(script)
        return masked_min_expression(
            f"180 - abs({value_at_crossing_expression('phase')})", "crosses"
        )


@measurement("gain_margin", "dB", source_responses=("gain", "phase"))
class GainMargin(LoopGainMeasurement):
    """The gain margin: how far the loop gain is below 0 dB where the phase is ±180°.

    If the phase crosses ±180° several times, the smallest margin is taken.
    """

    def missing_value_explanation(self) -> str:
        return "its phase does not reach ±180° within the band"

    def read(
        self, model: Model, points: Floats, make_sweep: Sweeper, threshold_shift_db: float = 0.0
    ) -> ValuesWithGradientTerms:
        phase = make_sweep(
            ResponseOverBand(model, self._phase_response, self.band)
        ).with_peaks_and_dips_sampled()
        critical = (0.0 if self.invert else 180.0) + threshold_shift_db
        turns = np.floor(np.nan_to_num(phase.value - critical) / 360)
        cells = phase.sign_change_intervals(turns)
        if not len(cells):
            return ValuesWithGradientTerms(np.full(len(points), np.nan), [])
        levels = critical + 360 * np.maximum(turns[cells], turns[cells + 1])
        frequency, phase_slope = phase.locate_level_crossings(cells, levels)
        frequency = np.clip(np.nan_to_num(frequency), *self.band)
        outcome = phase.outcome[cells]
        gains = ResponseOverBand(model, self.response, self.band)
        gain, gain_slope, _ = gains.evaluate_with_slopes(points[outcome], frequency[:, None])
        tightest = phase.argmax_per_curve(gain[:, 0], outcome)
        at = frequency[tightest]
        by_shift = np.asarray(gain_slope)[tightest, 0] / phase_slope[tightest]
        return ValuesWithGradientTerms(
            np.where(tightest >= 0, -gain[tightest, 0], np.nan),
            [(self.response, at, -np.ones(len(points))), (self._phase_response, at, by_shift)],
        )

    def write_ngspice_measurement(self, script: NgspiceMeasurementScript) -> str:
        script.add_gain_sweep(*self.band)
        script.add_comment("Find where the loop gain is real and negative")
        # Half of the phase passes through a right angle just where the phase passes through 180°.
        turn = math.pi if self.invert else 0.0
        script.add_zero_crossing_search(f"cos((cph(ratio) + {ngspice_number_text(turn)}) / 2)")
        script.add_quit_if_mask_is_empty(
            "crosses", "The phase does not reach 180 degrees in the band"
        )
        return masked_min_expression(f"-{value_at_crossing_expression('gain')}", "crosses")


def _crossing_frequency_and_slope(
    sweep: Sweep, interval_indices: Ints, crossing_per_curve: Ints, levels: Floats
) -> tuple[Floats, Floats]:
    """Return the frequency and the slope at which each curve of a `sweep` crosses a level.

    `interval_indices` lists the sample intervals that hold a crossing, and `levels` the level that
    is crossed in each. `crossing_per_curve` gives, for each curve, the index of the wanted crossing
    in those lists. Where that index is -1, both results are NaN.
    """
    frequency, slope = np.full((2, len(crossing_per_curve)), np.nan)
    rows = crossing_per_curve[crossing_per_curve >= 0]
    frequency[crossing_per_curve >= 0], slope[crossing_per_curve >= 0] = (
        sweep.locate_level_crossings(interval_indices[rows], levels[rows])
    )
    return frequency, slope
