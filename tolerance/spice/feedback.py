"""What a circuit's structure says about whether it can have several operating points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tolerance.spice.parts import SpicePart
from tolerance.spice.parts.base import SimulatedPart
from tolerance.spice.parts.controlled import ControlledSource
from tolerance.spice.parts.devices import CodeModel, Device, analog_nodes
from tolerance.spice.parts.nonlinear import FormulaPart

_TRANSISTORS = "qjmz"
_MONOTONIC = (
    "doypurcl"  # diodes, lines and semiconductor passives, whose current rises with voltage
)


def may_have_several_states(parts: Sequence[SpicePart]) -> bool:
    """Say whether a circuit has the nonlinearity and the gain that a second state needs.

    Among resistors, diodes and sources, that takes two transistors (Nielsen and Willson, 1980).
    """
    nonlinear = [part for part in parts if isinstance(part, SimulatedPart)]
    letters = [part.letter if isinstance(part, Device) else "?" for part in nonlinear]
    active = [letter for letter in letters if letter not in _MONOTONIC]
    is_single_stage = len(active) == 1 and active[0] in _TRANSISTORS
    has_gain = any(isinstance(part, ControlledSource) for part in parts)
    return bool(nonlinear) and (has_gain or (bool(active) and not is_single_stage))


def with_hysteresis(parts: Sequence[SpicePart]) -> list[SpicePart]:
    """Return the switches and code models that remember their state within themselves."""
    return [
        part
        for part in parts
        if isinstance(part, Device | CodeModel)
        and (
            part.model.kind == "hyst"
            or any(key in ("vh", "ih") and value != 0 for key, value in part.model.bins[0])
        )
    ]


def free_nodes(parts: Sequence[SpicePart]) -> list[int]:
    """Return the analog nodes that no chain of voltage sources and inductors ties to the ground."""
    nodes = analog_nodes(parts)
    group = np.arange(max(nodes, default=0) + 1)
    for part in parts:
        sets_voltage = part.quantity == "v" if isinstance(part, FormulaPart) else part.currents == 1
        if sets_voltage:
            plus, minus = part.ends
            group[group == group[plus]] = group[minus]
    return [node for node in nodes if group[node] != group[0]]
