"""What a specification measures. Importing a module enters its measurements in `MEASUREMENTS`."""

from design.specs.measurements import (  # noqa: F401
    crossings,
    gain,
    impedance,
    noise,
    operating_point,
    thresholds,
    transient,
)
from design.specs.measurements.base import MEASUREMENTS, Measurement
from design.specs.measurements.instability import Instability
from design.specs.measurements.operating_point import Waveform
from design.specs.measurements.phase import PhaseAround, UnwrappedPhase

__all__ = [
    "MEASUREMENTS",
    "Instability",
    "Measurement",
    "PhaseAround",
    "UnwrappedPhase",
    "Waveform",
]
