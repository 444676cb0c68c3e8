"""The impedance that is seen into a node."""

from __future__ import annotations

from design.specs.measurements.base import Measurement, measurement


@measurement("impedance", "ohm", source_responses=("impedance",))
class NodeImpedance(Measurement):
    """The magnitude of the impedance seen into a node, with every source turned off.

    It is measured as the voltage that an injected current of 1 A causes.
    """

    provable = True
    follows_response = True
