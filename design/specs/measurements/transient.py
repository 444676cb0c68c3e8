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
from design.specs.measurements.keys import Allowance, SpecKey, allowance_key, quantity_key
from design.specs.measurements.script import CornerScript, largest, least, mean_expression, number
from design.specs.measurements.traces import TraceMeasurement, crossing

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
class WindowMeasurement(TraceMeasurement):
    """The base of measurements that reduce a time window of a waveform to one number."""

    @classmethod
    def spec_keys(cls) -> dict[str, SpecKey]:
        return {"window": SpecKey("window", required=True)} | super().spec_keys()

    @classmethod
    def from_keys(cls, model: Model, response: Response, **keys: Any) -> Measurement:
        window = keys.pop("window")
        return super().from_keys(model, response._replace(window=window), **keys)

    @property
    def window(self) -> tuple[float, float]:
        """The times at which the window starts and stops."""
        assert self.response.window
        return self.response.window

    @abstractmethod
    def has_settled(self, times: Floats, values: Floats) -> bool:
        """Say whether the waveform has come to rest, or repeats, by the end of the window."""

    def doubt(self, axis: Floats, values: Floats) -> str:
        if self.has_settled(axis, values):
            return ""
        return (
            f"The window of the {self.name} of {self.response.of} ends before the waveform has "
            f"settled, so a later one may give another value. {self._advice}"
        )

    _advice: ClassVar[str] = "Move the window later, and let it hold whole periods."


class LevelSummary(WindowMeasurement):
    """The base of a waveform's statistics over a window, such as its mean or rms value."""

    _negligible_drift: ClassVar[float] = _DRIFT_OF_MEAN  # as a share of the waveform's size

    def resolution(self, values: Floats) -> float:
        return max(_LEVEL_RESOLUTION * float(np.abs(values).max()), _ROUNDING)

    def has_settled(self, times: Floats, values: Floats) -> bool:
        allowed = _REPEATS_WITHIN * np.ptp(values) + self._negligible_drift * np.abs(values).max()
        for pieces in _PIECES:
            length = (times[-1] - times[0]) / pieces
            last = _cut_waveform(times, values, times[-1] - length, times[-1])[1]
            before = _cut_waveform(times, values, times[-1] - 2 * length, times[-1] - length)[1]
            if max(abs(last.max() - before.max()), abs(last.min() - before.min())) <= allowed:
                return True
        # A single period has no two pieces alike, but it ends where it began.
        return bool(abs(values[-1] - values[0]) <= allowed)


@measurement("average", "", reads=("voltage",))
class Average(LevelSummary):
    """The time average of a waveform over the specified window."""

    def read(self, axis: Floats, values: Floats) -> float:
        return float(_weights(axis) @ values)

    def write_readout(self, script: CornerScript) -> str:
        script.run_window(*self.window)
        return mean_expression("y#")


@measurement("rms", "", reads=("voltage",))
class RootMeanSquare(LevelSummary):
    """The rms value of the waveform over the window, including its DC component."""

    def read(self, axis: Floats, values: Floats) -> float:
        before, after = values[:-1], values[1:]
        squares = (before**2 + before * after + after**2) / 3  # the mean along a straight line
        return math.sqrt(np.diff(axis) @ squares / (axis[-1] - axis[0]))

    def write_readout(self, script: CornerScript) -> str:
        script.run_window(*self.window)
        return "sqrt(mean(width * (y0 * y0 + y0 * y1 + y1 * y1)) / mean(width) / 3)"


@measurement("peak_to_peak", "", reads=("voltage",))
class PeakToPeak(LevelSummary):
    """The peak-to-peak value of a waveform within the specified time window."""

    _negligible_drift = LEAST_STEP

    def read(self, axis: Floats, values: Floats) -> float:
        return float(np.ptp(values))

    def write_readout(self, script: CornerScript) -> str:
        highest, lowest = _write_extremes(script, self.window)
        return f"{highest} - {lowest}"


@dataclass(frozen=True)
class StepMeasurement(WindowMeasurement):
    """The base of step-response measurements, such as overshoot and rise time.

    The step runs from the window's first value to its last. The waveform has settled once its
    distance from the last value stays below `within`.
    """

    within: Allowance = allowance_key(Allowance(0.01, is_share=True))  # noqa: RUF009

    _advice = "Lengthen the window."

    @abstractmethod
    def read_step(self, times: Floats, progress: Floats) -> float:
        """Compute the measurement from the step response `progress`, which runs from 0 to 1."""

    def read(self, axis: Floats, values: Floats) -> float:
        step = values[-1] - values[0]
        if abs(step) <= LEAST_STEP * np.abs(values).max():
            return math.nan
        return self.read_step(axis, (values - values[0]) / step)

    def why_missing(self) -> str:
        return "the waveform makes no step, as it ends its window at the value at which it began"

    def band(self, values: Floats) -> float:
        """Return how far a settled waveform may lie from its last value."""
        return self.within.of(values[-1] - values[0])

    def has_settled(self, times: Floats, values: Floats) -> bool:
        tail = _cut_waveform(times, values, times[-1] - _TAIL * (times[-1] - times[0]), times[-1])[
            1
        ]
        allowed = _TAIL_OF_BAND * self.band(values) + LEAST_STEP * np.abs(values).max()
        return bool(np.abs(tail - values[-1]).max() <= allowed)

    def _settings(self) -> dict[str, float]:
        return {"within_share" if self.within.is_share else "within": self.within.size}

    def _write_step_response(self, script: CornerScript) -> None:
        """Add commands that run a step response, and define its `first` and `last` values."""
        script.run_window(*self.window)
        script.let(opening=f"inside * (x0 eq {least('x0', 'inside')})")
        script.let(closing=f"inside * (x1 eq {largest('x1', 'inside')})")
        script.let(first=least("y0", "opening"), last=least("y1", "closing"))


@measurement("overshoot", "%", reads=("voltage",))
class Overshoot(StepMeasurement):
    """The overshoot of a step response beyond its final value, as a fraction of the step."""

    def read_step(self, times: Floats, progress: Floats) -> float:
        return float(progress.max() - 1)

    def resolution(self, values: Floats) -> float:
        return _SHARE_RESOLUTION

    def write_readout(self, script: CornerScript) -> str:
        self._write_step_response(script)
        return f"{largest(_normalised_step_response(1), 'inside')} - 1"


@measurement("rise_time", "s", reads=("voltage",))
class RiseTime(StepMeasurement):
    """The time from first reaching 10% of the step to first reaching 90%, be it up or down."""

    def read_step(self, times: Floats, progress: Floats) -> float:
        start, end = (
            crossing(times, progress, int(np.argmax(progress >= share)) - 1, share)
            for share in RISE
        )
        return end - start

    def write_readout(self, script: CornerScript) -> str:
        self._write_step_response(script)
        for name, share in zip(("begun", "ended"), RISE, strict=True):
            script.let(
                excess0=f"{_normalised_step_response(0)} - {share}",
                excess1=f"{_normalised_step_response(1)} - {share}",
            )
            script.locate("inside * (excess0 lt 0) * (excess1 ge 0)")
            script.let(**{name: least("place", "crosses")})
        return "ended - begun"


@measurement("settling_time", "s", reads=("voltage",))
class SettlingTime(StepMeasurement):
    """The time from the window's start until the waveform enters its settling band for good."""

    def read(self, axis: Floats, values: Floats) -> float:
        if self.within.is_share:
            return super().read(axis, values)
        # A band that is an amount needs no step, so it serves a recovery to the same level.
        return _settling_time(axis, values - values[-1], self.within.size)

    def read_step(self, times: Floats, progress: Floats) -> float:
        return _settling_time(times, progress - 1, self.within.size)

    def write_readout(self, script: CornerScript) -> str:
        self._write_step_response(script)
        size, is_share = self.within
        start = number(self.window[0])
        script.let(band=f"{number(size)} * abs(last - first)" if is_share else number(size))
        script.let(side="2 * (y0 gt last) - 1")
        script.let(excess0="side * (y0 - last) - band", excess1="side * (y1 - last) - band")
        script.locate("inside * (excess0 gt 0) * (excess1 le 0)")
        return f"vecmax(crosses * (place - {start}))"


@measurement("frequency", "Hz", reads=("voltage",))
class OscillationFrequency(WindowMeasurement):
    """The rate at which the waveform rises through the level midway between its extremes."""

    _advice = "Move the window later, or measure a node that crosses its middle once a period."

    def read(self, axis: Floats, values: Floats) -> float:
        starts = _period_starts(axis, values)
        return (len(starts) - 1) / (starts[-1] - starts[0]) if len(starts) > 1 else math.nan

    def why_missing(self) -> str:
        return "the window holds no whole period of an oscillation that lasts"

    def has_settled(self, times: Floats, values: Floats) -> bool:
        periods = np.diff(_period_starts(times, values))
        return not len(periods) or bool(np.ptp(periods) <= _REPEATS_WITHIN * periods.mean())

    def write_readout(self, script: CornerScript) -> str:
        highest, lowest = _write_extremes(script, self.window)
        script.let(middle=f"({highest} + {lowest}) / 2")
        script.let(excess0="y0 - middle", excess1="y1 - middle")
        script.locate("inside * (excess0 lt 0) * (excess1 ge 0)")
        periods = "(mean(crosses) * length(crosses) - 1)"
        return f"{periods} / ({largest('place', 'crosses')} - {least('place', 'crosses')})"


@measurement("thd", "%", reads=("voltage",))
@dataclass(frozen=True)
class HarmonicDistortion(WindowMeasurement):
    """The total harmonic distortion (THD): the harmonics' rms divided by the fundamental's.

    It is measured over the last period in the time window. If `harmonics` is given, it is the order
    of the highest harmonic that counts. Otherwise all harmonics count.
    """

    fundamental: float = quantity_key("Hz", sign="positive")
    harmonics: float = quantity_key("", default=0.0, sign="positive")

    _advice = "Move the window later, and check its `fundamental`."

    def __post_init__(self) -> None:
        start, stop = self.window
        if (stop - start) * self.fundamental < 1 - PERIOD_ROUNDING:
            raise ValueError(
                f"its window must hold a period of the fundamental, {1 / self.fundamental:g} s"
            )
        if self.harmonics not in (0, *range(2, _MOST_HARMONICS + 1)):
            raise ValueError(f"harmonics must be a whole number from 2 to {_MOST_HARMONICS}")

    def read(self, axis: Floats, values: Floats) -> float:
        times, period = _cut_waveform(axis, values, axis[-1] - 1 / self.fundamental, axis[-1])
        weights = _weights(times)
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

    def write_readout(self, script: CornerScript) -> str:
        stop = self.window[1]
        script.run_window(stop - 1 / self.fundamental, stop)
        omega = number(2 * math.pi * self.fundamental)

        def project(order: int) -> None:
            script.let(
                even="2 * " + mean_expression(f"y# * cos({order} * {omega} * x#)"),
                odd="2 * " + mean_expression(f"y# * sin({order} * {omega} * x#)"),
            )

        script.note("Take out the mean and the fundamental, thrice, as uneven samples leave some")
        script.let(all_even="0", all_odd="0")
        for _ in range(3):
            script.let(offset=mean_expression("y#"))
            script.let(y0="y0 - offset", y1="y1 - offset")
            project(1)
            rest = f"y# - even * cos({omega} * x#) - odd * sin({omega} * x#)"
            script.let(y0=rest.replace("#", "0"), y1=rest.replace("#", "1"))
            script.let(all_even="all_even + even", all_odd="all_odd + odd")
        script.let(squares="0" if self.harmonics else "2 * " + mean_expression("y# * y#"))
        for order in range(2, int(self.harmonics) + 1):
            project(order)
            script.let(squares="squares + even * even + odd * odd")
        return "sqrt(squares / (all_even * all_even + all_odd * all_odd))"

    def why_missing(self) -> str:
        return "the waveform has nothing at the fundamental"

    def resolution(self, values: Floats) -> float:
        return _THD_RESOLUTION

    def has_settled(self, times: Floats, values: Floats) -> bool:
        period = 1 / self.fundamental
        last = self.read(times, values)
        last_times, last_values = _cut_waveform(times, values, times[-1] - period, times[-1])
        # A drift through the period is a sawtooth to the fit, of about this share of distortion.
        drift = abs(last_values[-1] - last_values[0]) / (np.ptp(last_values) or 1.0)
        change = 0.0
        if times[-1] - times[0] >= 2 * period * (1 - PERIOD_ROUNDING):
            change = abs(self.read(*_cut_waveform(times, values, times[0], last_times[0])) - last)
        # Distortions add in squares, so a drift counts for less than a change does.
        allowed = _THD_AGREEMENT * last + _LEVEL_RESOLUTION
        return not (change > allowed or math.hypot(last, drift) - last > allowed)

    def _settings(self) -> dict[str, float]:
        return {"at": self.fundamental} | ({"up_to": self.harmonics} if self.harmonics else {})


def _normalised_step_response(end: int) -> str:
    """Return ngspice text for the step response scaled to run from 0 to 1.

    `end` is 0 for the start of each sample interval, and 1 for its end.
    """
    return f"((y{end} - first) / (last - first))"


def _write_extremes(script: CornerScript, window: tuple[float, float]) -> tuple[str, str]:
    """Add commands that run a transient. Return ngspice text for its maximum and its minimum."""
    script.run_window(*window)
    script.let(higher="(y0 + y1 + abs(y1 - y0)) / 2", lower="(y0 + y1 - abs(y1 - y0)) / 2")
    return largest("higher", "inside"), least("lower", "inside")


def _period_starts(times: Floats, values: Floats) -> list[float]:
    """Return the times at which an oscillation rises through the middle of its swing.

    There are none if it is only the simulator's noise, or if it dies away within the window.
    """
    swing = np.ptp(values)
    late_values = _cut_waveform(times, values, (times[0] + times[-1]) / 2, times[-1])[1]
    if swing <= _LEAST_SWING * np.abs(values).max() or np.ptp(late_values) < _LASTING_SWING * swing:
        return []
    middle = float(values.max() + values.min()) / 2
    rows = np.flatnonzero((values[:-1] < middle) & (values[1:] >= middle))
    return [crossing(times, values, row, middle) for row in rows.tolist()]


def _settling_time(times: Floats, error: Floats, band: float) -> float:
    """Return the settling time: from the start until `error` stays within ±`band` for good."""
    outside = np.flatnonzero(np.abs(error) > band)
    if not len(outside):
        return 0.0
    last = int(outside[-1])
    return crossing(times, error, last, math.copysign(band, error[last])) - float(times[0])


def _cut_waveform(
    times: Floats, values: Floats, start: float, stop: float
) -> tuple[Floats, Floats]:
    """Return the times and the values of a part of a waveform, with a sample at each end."""
    kept = np.concatenate([[start], times[(times > start) & (times < stop)], [stop]])
    return kept, np.interp(kept, times, values)


def _weights(times: Floats) -> Floats:
    """Return the weights of the trapezoidal rule for a mean over these times."""
    widths = np.diff(times)
    return (np.append(widths, 0) + np.append(0, widths)) / (2 * widths.sum())
