"""What a circuit's structure says about its stability, and about its operating points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from design.arrays import Bools
from design.symbolic.expressions import Value, expression_to_graph_node
from design.symbolic.graph import Graph
from design.symbolic.signs import infer_formula_signs
from tolerance.spice.parts import SpicePart
from tolerance.spice.parts.base import NgspiceOnlyPart
from tolerance.spice.parts.controlled import ControlledSource
from tolerance.spice.parts.devices import ModelledDevice, XspiceCodeModel, analog_nodes
from tolerance.spice.parts.nonlinear import NonlinearFormulaPart
from tolerance.spice.parts.passives import PassivePart
from tolerance.spice.parts.sources import IndependentSource

_TRANSISTORS = "qjmz"
_MONOTONIC = (
    "doypurcl"  # diodes, lines and semiconductor passives, whose current rises with voltage
)
# A diode's small-signal conductance and capacitance are positive if these settings are.
_DIODE_SIZES = ("is", "js", "isr", "n", "rs", "tt", "cj", "cj0", "cjo", "cjsw", "area", "m", "pj")


def is_passive(parts: Sequence[SpicePart], positive_parameter_mask: Bools) -> bool:
    """Say whether a circuit has no gain at any operating point, so that it is always stable.

    That holds for resistors, capacitors, inductors and diodes among independent sources, if no
    value can be negative. `positive_parameter_mask` marks the parameters that stay above zero.
    """
    values: list[Value] = []
    for part in parts:
        if isinstance(part, PassivePart):
            values += part.values
        elif isinstance(part, ModelledDevice) and part.letter == "d" and len(part.nodes) == 2:
            settings = [pair for group in (part.settings, *part.model.bins) for pair in group]
            if any(key in ("rth0", "thermal") for key, _ in settings):
                return False  # a diode that heats itself can run away
            sizes = (value for key, value in settings if key in _DIODE_SIZES)
            values += [value for value in sizes if not isinstance(value, str | tuple)]
        elif not isinstance(part, IndependentSource):
            return False
    graph = Graph(len(positive_parameter_mask))
    return all(
        sign > 0
        for sign in infer_formula_signs(
            graph, [expression_to_graph_node(v, graph) for v in values], positive_parameter_mask
        )
    )


def may_have_several_operating_points(parts: Sequence[SpicePart]) -> bool:
    """Say whether a circuit's parts allow more than one DC operating point.

    That needs both nonlinearity and gain. Among resistors, diodes and sources, it takes two
    transistors (Nielsen and Willson, 1980).
    """
    nonlinear = [part for part in parts if isinstance(part, NgspiceOnlyPart)]
    letters = [part.letter if isinstance(part, ModelledDevice) else "?" for part in nonlinear]
    active = [letter for letter in letters if letter not in _MONOTONIC]
    is_single_stage = len(active) == 1 and active[0] in _TRANSISTORS
    has_gain = any(isinstance(part, ControlledSource) for part in parts)
    return bool(nonlinear) and (has_gain or (bool(active) and not is_single_stage))


def parts_with_hysteresis(parts: Sequence[SpicePart]) -> list[SpicePart]:
    """Return the switches and XSPICE code models that have built-in hysteresis."""
    return [
        part
        for part in parts
        if isinstance(part, ModelledDevice | XspiceCodeModel)
        and (
            part.model.kind == "hyst"
            or any(key in ("vh", "ih") and value != 0 for key, value in part.model.bins[0])
        )
    ]


def nodes_not_fixed_by_sources(parts: Sequence[SpicePart]) -> list[int]:
    """Return the analog nodes that no chain of voltage sources and inductors ties to the ground."""
    nodes = analog_nodes(parts)
    group = np.arange(max(nodes, default=0) + 1)
    for part in parts:
        sets_voltage = (
            part.quantity == "v" if isinstance(part, NonlinearFormulaPart) else part.currents == 1
        )
        if sets_voltage:
            plus, minus = part.first_two_nodes
            group[group == group[plus]] = group[minus]
    return [node for node in nodes if group[node] != group[0]]
