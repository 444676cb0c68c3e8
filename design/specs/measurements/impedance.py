"""The impedance that is seen into a node."""

from __future__ import annotations

from design.specs.measurements.base import Measurement, measurement


@measurement("impedance", "ohm", reads=("impedance",))
class NodeImpedance(Measurement):
    """The magnitude of the voltage that a current of 1 A causes, with every source off."""

    provable = True
    follows_response = True
