"""Measurements that read one number off a whole trace, such as a waveform or a transfer curve."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from design.arrays import Floats
from design.model import Derivatives, Model, Response, ValuesAndDerivatives
from design.specs.measurements.base import Measurement

_LEVELS_BY_PREFIX = {"i(": "current", "p(": "power"}


@dataclass(frozen=True)
class TraceMeasurement(Measurement, ABC):
    """The base of measurements that reduce a simulated waveform or DC sweep to one number.

    The waveform is of a voltage, a current or a power. Only the simulator's model knows the
    waveform's samples. So the measurement passes itself to the model in `Response.reading`, and the
    model calls `measure_trace` on the samples.
    """

    single = True

    @classmethod
    def required_response_name(cls, signal_name: object) -> str:
        return _LEVELS_BY_PREFIX.get("".join(str(signal_name).lower().split())[:2], "voltage")

    @abstractmethod
    def measure_trace(self, axis: Floats, values: Floats) -> float:
        """Compute the measurement from a waveform's `values`, or return NaN if it is undefined.

        `axis` holds the rising times or swept source values. The samples are joined by straight
        lines.
        """

    def negligible_change(self, values: Floats) -> float:
        """Return the largest change of the measured number that counts as simulator noise.

        It is an absolute amount, and may depend on the size of the waveform `values`.
        """
        return 0.0

    def reliability_warning(self, axis: Floats, values: Floats) -> str:
        """Return a warning if the value may mislead, as on an unsettled waveform, or else ""."""
        return ""

    @property
    def label(self) -> str:
        keys = (f"{name}_{value:.12g}" for name, value in self._settings_for_label().items())
        return "_".join([self.name, self.response.label, *keys])

    @property
    def required_responses(self) -> tuple[Response, ...]:
        return (self.response._replace(reading=self),)

    @property
    def curve(self) -> None:
        return None

    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> ValuesAndDerivatives:
        return model.evaluate(self.required_responses[0], points, frequencies, derivatives)

    def _settings_for_label(self) -> dict[str, float]:
        """Return the settings that go into the label, such as a distortion's fundamental."""
        return {}


def interpolate_level_crossing(
    axis: Floats, values: Floats, sample_index: int, level: float
) -> float:
    """Return where on `axis` a trace equals `level`, between sample `sample_index` and the next."""
    share = (level - values[sample_index]) / (values[sample_index + 1] - values[sample_index])
    return float(axis[sample_index] + share * (axis[sample_index + 1] - axis[sample_index]))
