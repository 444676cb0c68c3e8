"""Measurements that read one number off a whole trace, such as a waveform or a transfer curve."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from design.arrays import Floats
from design.model import Derivatives, Model, Response, Values
from design.specs.measurements.base import Measurement

_LEVELS_BY_PREFIX = {"i(": "current", "p(": "power"}


@dataclass(frozen=True)
class TraceMeasurement(Measurement, ABC):
    """One number that is read off the trace of a voltage, a current or a power.

    Only a simulator has traces, and only it knows their samples. So the measurement hands itself to
    the model as the `TraceReading` of its response, and the model gives the number.
    """

    single = True

    @classmethod
    def response_name(cls, of: object) -> str:
        return _LEVELS_BY_PREFIX.get("".join(str(of).lower().split())[:2], "voltage")

    @abstractmethod
    def read(self, axis: Floats, values: Floats) -> float:
        """Compute the measurement from a trace's `values`, or return NaN if it has none.

        `axis` holds the rising times or source values, and straight lines join the samples.
        """

    def resolution(self, values: Floats) -> float:
        """Return the absolute change in the measurement that is negligible for this trace."""
        return 0.0

    def doubt(self, axis: Floats, values: Floats) -> str:
        """Return a warning if the value may mislead, as on an unsettled waveform, or else ""."""
        return ""

    @property
    def label(self) -> str:
        keys = (f"{name}_{value:.12g}" for name, value in self._settings().items())
        return "_".join([self.name, self.response.label, *keys])

    @property
    def responses(self) -> tuple[Response, ...]:
        return (self.response._replace(reading=self),)

    @property
    def curve(self) -> None:
        return None

    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> Values:
        return model.evaluate(self.responses[0], points, frequencies, derivatives)

    def _settings(self) -> dict[str, float]:
        """Return the settings that go into the label, such as a distortion's fundamental."""
        return {}


def crossing(axis: Floats, values: Floats, row: int, level: float) -> float:
    """Return where on `axis` a trace equals `level`, between sample `row` and the next."""
    share = (level - values[row]) / (values[row + 1] - values[row])
    return float(axis[row] + share * (axis[row + 1] - axis[row]))
