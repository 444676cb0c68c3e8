"""The numbers that are read off a window of a transient: means, steps, periods and distortion."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from design.arrays import Floats
from design.model import Model, Response
from design.specs.measurements.base import Measurement, measurement
from design.specs.measurements.keys import (
    RelativeOrAbsoluteDeviation,
    SpecKeyDeclaration,
    declare_deviation_spec_key,
    declare_quantity_spec_key,
)
from design.specs.measurements.script import (
    NgspiceMeasurementScript,
    masked_max_expression,
    masked_min_expression,
    mean_expression,
    ngspice_number_text,
)
from design.specs.measurements.traces import TraceMeasurement, interpolate_level_crossing

RISE = (0.1, 0.9)  # the shares of a step between which its rise is timed
LEAST_STEP = 1e-6  # of the waveform's size: a smaller step is the simulator's noise
PERIOD_ROUNDING = 1e-6  # a window this share short of a whole period has only been rounded
_LEAST_SWING = 1e-3  # of the waveform's size: the solver's own ringing can be nearly as large
_LASTING_SWING = 0.9  # of its swing, which an oscillation keeps in the second half of the window
_MOST_HARMONICS = 100  # each of which adds lines to a corner netlist

_LEVEL_RESOLUTION = 2e-5  # of the waveform's size, which is as well as a simulator knows it
_ROUNDING = 1e-12  # volts, amperes or watts, which are what is left of a waveform that is zero
_SHARE_RESOLUTION = 1e-4  # of an overshoot: a hundredth of the last digit that a datasheet gives
_THD_RESOLUTION = 1e-7  # 140 dB down, which is below any analyser's floor

# A waveform repeats if its extremes in the last two of so many equal pieces of the window agree.
_PIECES = (2, 4, 8)
_REPEATS_WITHIN = 0.01  # of its swing
_DRIFT_OF_MEAN = 1e-4  # a drift of this share of the level is too small to matter to a mean
# A step has settled if the last fifth of the window stays within a quarter of the settling band.
# A single pole passes that once the window cuts its settling time short by less than 2%.
_TAIL = 0.2
_TAIL_OF_BAND = 0.25
_THD_AGREEMENT = 0.01  # between the last two periods, as a share of the distortion


@dataclass(frozen=True)
class TimeWindowMeasurement(TraceMeasurement):
    """The base of measurements that reduce a time window of a waveform to one number."""

    @classmethod
    def extra_spec_keys(cls) -> dict[str, SpecKeyDeclaration]:
        return {"window": SpecKeyDeclaration("window", required=True)} | super().extra_spec_keys()

    @classmethod
    def from_spec_keys(cls, model: Model, response: Response, **keys: Any) -> Measurement:
        window = keys.pop("window")
        return super().from_spec_keys(model, response._replace(window=window), **keys)

    @property
    def window(self) -> tuple[float, float]:
        """The times at which the window starts and stops."""
        assert self.response.window
        return self.response.window

    @abstractmethod
    def is_in_steady_state(self, times: Floats, values: Floats) -> bool:
        """Say whether the waveform has come to rest, or repeats, by the end of the window."""

    def reliability_warning(self, axis: Floats, values: Floats) -> str:
        if self.is_in_steady_state(axis, values):
            return ""
        return (
            f"The window of the {self.name} of {self.response.of} ends before the waveform has "
            f"settled, so a later one may give another value. {self._advice}"
        )

    _advice: ClassVar[str] = "Move the window later, and let it hold whole periods."


class WaveformStatistic(TimeWindowMeasurement):
    """The base of a waveform's statistics over a window, such as its mean or rms value."""

    _negligible_drift: ClassVar[float] = _DRIFT_OF_MEAN  # as a share of the waveform's size

    def negligible_change(self, values: Floats) -> float:
        return max(_LEVEL_RESOLUTION * float(np.abs(values).max()), _ROUNDING)

    def is_in_steady_state(self, times: Floats, values: Floats) -> bool:
        allowed = _REPEATS_WITHIN * np.ptp(values) + self._negligible_drift * np.abs(values).max()
        for pieces in _PIECES:
            length = (times[-1] - times[0]) / pieces
            last = _cut_waveform(times, values, times[-1] - length, times[-1])[1]
            before = _cut_waveform(times, values, times[-1] - 2 * length, times[-1] - length)[1]
            if max(abs(last.max() - before.max()), abs(last.min() - before.min())) <= allowed:
                return True
        # A single period has no two pieces alike, but it ends where it began.
        return bool(abs(values[-1] - values[0]) <= allowed)


@measurement("average", "", source_responses=("voltage",))
class Average(WaveformStatistic):
    """The time average of a waveform over the specified window."""

    def measure_trace(self, axis: Floats, values: Floats) -> float:
        return float(_trapezoidal_mean_weights(axis) @ values)

    def write_ngspice_measurement(self, script: NgspiceMeasurementScript) -> str:
        script.add_windowed_transient(*self.window)
        return mean_expression("y#")


@measurement("rms", "", source_responses=("voltage",))
class RootMeanSquare(WaveformStatistic):
    """The rms value of the waveform over the window, including its DC component."""

    def measure_trace(self, axis: Floats, values: Floats) -> float:
        before, after = values[:-1], values[1:]
        squares = (before**2 + before * after + after**2) / 3  # the mean along a straight line
        return math.sqrt(np.diff(axis) @ squares / (axis[-1] - axis[0]))

    def write_ngspice_measurement(self, script: NgspiceMeasurementScript) -> str:
        script.add_windowed_transient(*self.window)
        return "sqrt(mean(width * (y0 * y0 + y0 * y1 + y1 * y1)) / mean(width) / 3)"


@measurement("peak_to_peak", "", source_responses=("voltage",))
class PeakToPeak(WaveformStatistic):
    """The peak-to-peak value of a waveform within the specified time window."""

    _negligible_drift = LEAST_STEP

    def measure_trace(self, axis: Floats, values: Floats) -> float:
        return float(np.ptp(values))

    def write_ngspice_measurement(self, script: NgspiceMeasurementScript) -> str:
        highest, lowest = _add_transient_and_get_extremes(script, self.window)
        return f"{highest} - {lowest}"


@dataclass(frozen=True)
class StepResponseMeasurement(TimeWindowMeasurement):
    """The base of step-response measurements, such as overshoot and rise time.

    The step runs from the window's first value to its last. The waveform has settled once its
    distance from the last value stays below `within`.
    """

    within: RelativeOrAbsoluteDeviation = declare_deviation_spec_key(  # noqa: RUF009
        RelativeOrAbsoluteDeviation(0.01, is_share=True)
    )

    _advice = "Lengthen the window."

    @abstractmethod
    def measure_normalised_step(self, times: Floats, normalised_response: Floats) -> float:
        """Compute the measurement from a step response that is normalised to run from 0 to 1."""

    def measure_trace(self, axis: Floats, values: Floats) -> float:
        step = values[-1] - values[0]
        if abs(step) <= LEAST_STEP * np.abs(values).max():
            return math.nan
        return self.measure_normalised_step(axis, (values - values[0]) / step)

    def missing_value_explanation(self) -> str:
        return "the waveform makes no step, as it ends its window at the value at which it began"

    def settling_band_half_width(self, values: Floats) -> float:
        """Return how far a settled waveform may lie from its last value."""
        return self.within.absolute_amount(values[-1] - values[0])

    def is_in_steady_state(self, times: Floats, values: Floats) -> bool:
        tail = _cut_waveform(times, values, times[-1] - _TAIL * (times[-1] - times[0]), times[-1])[
            1
        ]
        allowed = (
            _TAIL_OF_BAND * self.settling_band_half_width(values)
            + LEAST_STEP * np.abs(values).max()
        )
        return bool(np.abs(tail - values[-1]).max() <= allowed)

    def _settings_for_label(self) -> dict[str, float]:
        return {"within_share" if self.within.is_share else "within": self.within.size}

    def _write_step_response(self, script: NgspiceMeasurementScript) -> None:
        """Add commands that run a step response, and define its `first` and `last` values."""
        script.add_windowed_transient(*self.window)
        script.define_vectors(opening=f"inside * (x0 eq {masked_min_expression('x0', 'inside')})")
        script.define_vectors(closing=f"inside * (x1 eq {masked_max_expression('x1', 'inside')})")
        script.define_vectors(
            first=masked_min_expression("y0", "opening"),
            last=masked_min_expression("y1", "closing"),
        )


@measurement("overshoot", "%", source_responses=("voltage",))
class Overshoot(StepResponseMeasurement):
    """The overshoot of a step response beyond its final value, as a fraction of the step."""

    def measure_normalised_step(self, times: Floats, normalised_response: Floats) -> float:
        return float(normalised_response.max() - 1)

    def negligible_change(self, values: Floats) -> float:
        return _SHARE_RESOLUTION

    def write_ngspice_measurement(self, script: NgspiceMeasurementScript) -> str:
        self._write_step_response(script)
        return f"{masked_max_expression(_normalised_step_expression(1), 'inside')} - 1"


@measurement("rise_time", "s", source_responses=("voltage",))
class RiseTime(StepResponseMeasurement):
    """The time from first reaching 10% of the step to first reaching 90%, be it up or down."""

    def measure_normalised_step(self, times: Floats, normalised_response: Floats) -> float:
        start, end = (
            interpolate_level_crossing(
                times, normalised_response, int(np.argmax(normalised_response >= share)) - 1, share
            )
            for share in RISE
        )
        return end - start

    def write_ngspice_measurement(self, script: NgspiceMeasurementScript) -> str:
        self._write_step_response(script)
        for name, share in zip(("begun", "ended"), RISE, strict=True):
            script.define_vectors(
                excess0=f"{_normalised_step_expression(0)} - {share}",
                excess1=f"{_normalised_step_expression(1)} - {share}",
            )
            script.add_crossing_interpolation("inside * (excess0 lt 0) * (excess1 ge 0)")
            script.define_vectors(**{name: masked_min_expression("place", "crosses")})
        return "ended - begun"


@measurement("settling_time", "s", source_responses=("voltage",))
class SettlingTime(StepResponseMeasurement):
    """The time from the window's start until the waveform enters its settling band for good."""

    def measure_trace(self, axis: Floats, values: Floats) -> float:
        if self.within.is_share:
            return super().measure_trace(axis, values)
        # A band that is an amount needs no step, so it serves a recovery to the same level.
        return _settling_time(axis, values - values[-1], self.within.size)

    def measure_normalised_step(self, times: Floats, normalised_response: Floats) -> float:
        return _settling_time(times, normalised_response - 1, self.within.size)

    def write_ngspice_measurement(self, script: NgspiceMeasurementScript) -> str:
        self._write_step_response(script)
        size, is_share = self.within
        start = ngspice_number_text(self.window[0])
        script.define_vectors(
            band=f"{ngspice_number_text(size)} * abs(last - first)"
            if is_share
            else ngspice_number_text(size)
        )
        script.define_vectors(side="2 * (y0 gt last) - 1")
        script.define_vectors(
            excess0="side * (y0 - last) - band", excess1="side * (y1 - last) - band"
        )
        script.add_crossing_interpolation("inside * (excess0 gt 0) * (excess1 le 0)")
        return f"vecmax(crosses * (place - {start}))"


@measurement("frequency", "Hz", source_responses=("voltage",))
class OscillationFrequency(TimeWindowMeasurement):
    """The rate at which the waveform rises through the level midway between its extremes."""

    _advice = "Move the window later, or measure a node that crosses its middle once a period."

    def measure_trace(self, axis: Floats, values: Floats) -> float:
        starts = _rising_midlevel_crossing_times(axis, values)
        return (len(starts) - 1) / (starts[-1] - starts[0]) if len(starts) > 1 else math.nan

    def missing_value_explanation(self) -> str:
        return "the window holds no whole period of an oscillation that lasts"

    def is_in_steady_state(self, times: Floats, values: Floats) -> bool:
        periods = np.diff(_rising_midlevel_crossing_times(times, values))
        return not len(periods) or bool(np.ptp(periods) <= _REPEATS_WITHIN * periods.mean())

    def write_ngspice_measurement(self, script: NgspiceMeasurementScript) -> str:
        highest, lowest = _add_transient_and_get_extremes(script, self.window)
        script.define_vectors(middle=f"({highest} + {lowest}) / 2")
        script.define_vectors(excess0="y0 - middle", excess1="y1 - middle")
        script.add_crossing_interpolation("inside * (excess0 lt 0) * (excess1 ge 0)")
        periods = "(mean(crosses) * length(crosses) - 1)"
        last_crossing = masked_max_expression("place", "crosses")
        first_crossing = masked_min_expression("place", "crosses")
        return f"{periods} / ({last_crossing} - {first_crossing})"


@measurement("thd", "%", source_responses=("voltage",))
@dataclass(frozen=True)
class HarmonicDistortion(TimeWindowMeasurement):
    """The total harmonic distortion (THD): the harmonics' rms divided by the fundamental's.

    It is measured over the last period in the time window. If `harmonics` is given, it is the order
    of the highest harmonic that counts. Otherwise all harmonics count.
    """

    fundamental: float = declare_quantity_spec_key("Hz", sign="positive")
    harmonics: float = declare_quantity_spec_key("", default=0.0, sign="positive")

    _advice = "Move the window later, and check its `fundamental`."

    def __post_init__(self) -> None:
        start, stop = self.window
        if (stop - start) * self.fundamental < 1 - PERIOD_ROUNDING:
            raise ValueError(
                f"its window must hold a period of the fundamental, {1 / self.fundamental:g} s"
            )
        if self.harmonics not in (0, *range(2, _MOST_HARMONICS + 1)):
            raise ValueError(f"harmonics must be a whole number from 2 to {_MOST_HARMONICS}")

    def measure_trace(self, axis: Floats, values: Floats) -> float:
        times, period = _cut_waveform(axis, values, axis[-1] - 1 / self.fundamental, axis[-1])
        weights = _trapezoidal_mean_weights(times)
        phasor = np.exp(2j * math.pi * self.fundamental * (times - times[-1]))
        # The sine is fitted at the simulator's own samples. The straight lines between those would
        # add a distortion of their own.
        basis = np.column_stack([np.ones(len(times)), phasor.real, phasor.imag])
        roots = np.sqrt(weights)
        fit = np.linalg.lstsq(roots[:, None] * basis, roots * period)[0]
        amplitude = math.hypot(fit[1], fit[2])
        if amplitude <= LEAST_STEP * np.abs(period).max():
            return math.nan
        rest = period - basis @ fit
        if not self.harmonics:
            return math.sqrt(2 * weights @ rest**2) / amplitude
        orders = range(2, int(self.harmonics) + 1)
        return math.hypot(*(2 * abs((weights * rest) @ phasor**k) for k in orders)) / amplitude

    def write_ngspice_measurement(self, script: NgspiceMeasurementScript) -> str:
        stop = self.window[1]
        script.add_windowed_transient(stop - 1 / self.fundamental, stop)
        omega = ngspice_number_text(2 * math.pi * self.fundamental)

        def project(order: int) -> None:
            script.define_vectors(
                even="2 * " + mean_expression(f"y# * cos({order} * {omega} * x#)"),
                odd="2 * " + mean_expression(f"y# * sin({order} * {omega} * x#)"),
            )

        script.add_comment(
            "Take out the mean and the fundamental, thrice, as uneven samples leave some"
        )
        script.define_vectors(all_even="0", all_odd="0")
        for _ in range(3):
            script.define_vectors(offset=mean_expression("y#"))
            script.define_vectors(y0="y0 - offset", y1="y1 - offset")
            project(1)
            rest = f"y# - even * cos({omega} * x#) - odd * sin({omega} * x#)"
            script.define_vectors(y0=rest.replace("#", "0"), y1=rest.replace("#", "1"))
            script.define_vectors(all_even="all_even + even", all_odd="all_odd + odd")
        script.define_vectors(
            squares="0" if self.harmonics else "2 * " + mean_expression("y# * y#")
        )
        for order in range(2, int(self.harmonics) + 1):
            project(order)
            script.define_vectors(squares="squares + even * even + odd * odd")
        return "sqrt(squares / (all_even * all_even + all_odd * all_odd))"

    def missing_value_explanation(self) -> str:
        return "the waveform has nothing at the fundamental"

    def negligible_change(self, values: Floats) -> float:
        return _THD_RESOLUTION

    def is_in_steady_state(self, times: Floats, values: Floats) -> bool:
        period = 1 / self.fundamental
        last = self.measure_trace(times, values)
        last_times, last_values = _cut_waveform(times, values, times[-1] - period, times[-1])
        # A drift through the period is a sawtooth to the fit, of about this share of distortion.
        drift = abs(last_values[-1] - last_values[0]) / (np.ptp(last_values) or 1.0)
        change = 0.0
        if times[-1] - times[0] >= 2 * period * (1 - PERIOD_ROUNDING):
            change = abs(
                self.measure_trace(*_cut_waveform(times, values, times[0], last_times[0])) - last
            )
        # Distortions add in squares, so a drift counts for less than a change does.
        allowed = _THD_AGREEMENT * last + _LEVEL_RESOLUTION
        return not (change > allowed or math.hypot(last, drift) - last > allowed)

    def _settings_for_label(self) -> dict[str, float]:
        return {"at": self.fundamental} | ({"up_to": self.harmonics} if self.harmonics else {})


def _normalised_step_expression(interval_end: int) -> str:
    """Return ngspice text for the step response scaled to run from 0 to 1.

    `interval_end` is 0 for the start of each sample interval, and 1 for its end.
    """
    return f"((y{interval_end} - first) / (last - first))"


def _add_transient_and_get_extremes(
    script: NgspiceMeasurementScript, window: tuple[float, float]
) -> tuple[str, str]:
    """Add commands that run a transient. Return ngspice text for its maximum and its minimum."""
    script.add_windowed_transient(*window)
    script.define_vectors(
        higher="(y0 + y1 + abs(y1 - y0)) / 2", lower="(y0 + y1 - abs(y1 - y0)) / 2"
    )
    return masked_max_expression("higher", "inside"), masked_min_expression("lower", "inside")


def _rising_midlevel_crossing_times(times: Floats, values: Floats) -> list[float]:
    """Return the times at which an oscillation rises through the middle of its swing.

    There are none if it is only the simulator's noise, or if it dies away within the window.
    """
    swing = np.ptp(values)
    late_values = _cut_waveform(times, values, (times[0] + times[-1]) / 2, times[-1])[1]
    if swing <= _LEAST_SWING * np.abs(values).max() or np.ptp(late_values) < _LASTING_SWING * swing:
        return []
    middle = float(values.max() + values.min()) / 2
    rows = np.flatnonzero((values[:-1] < middle) & (values[1:] >= middle))
    return [interpolate_level_crossing(times, values, row, middle) for row in rows.tolist()]


def _settling_time(times: Floats, error: Floats, band: float) -> float:
    """Return the settling time: from the start until `error` stays within ±`band` for good."""
    outside = np.flatnonzero(np.abs(error) > band)
    if not len(outside):
        return 0.0
    last = int(outside[-1])
    return interpolate_level_crossing(times, error, last, math.copysign(band, error[last])) - float(
        times[0]
    )


def _cut_waveform(
    times: Floats, values: Floats, start: float, stop: float
) -> tuple[Floats, Floats]:
    """Return the times and the values of a part of a waveform, with a sample at each end."""
    kept = np.concatenate([[start], times[(times > start) & (times < stop)], [stop]])
    return kept, np.interp(kept, times, values)


def _trapezoidal_mean_weights(times: Floats) -> Floats:
    """Return the weights of the trapezoidal rule for a mean over these times."""
    widths = np.diff(times)
    return (np.append(widths, 0) + np.append(0, widths)) / (2 * widths.sum())
