"""The small frequency at which a netlist is solved when its AC response at 0 Hz is asked for.

At exactly 0 Hz, a node that only capacitors reach has no equation, and a high-pass has no phase.
Both have a limit as the frequency falls, and that is the response at 0 Hz. The frequency that
stands in for it must therefore lie far below every corner of the circuit.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from design.circuits.mna.blocks import EquationBlock
from design.circuits.mna.equations import Equations
from design.symbolic.graph import Graph

# The stand-in is at most this share of the highest specified frequency. At that frequency a
# reactance that matters in the band keeps four digits beside the resistances that it meets.
_OF_HIGHEST = 1e-12
# It is also at most this share of the slowest corner, which changes a phase by 1e-6 radians.
_OF_SLOWEST = 1e-6
# But if a resistor joins nodes that have no path to ground, rounding adds a leak of 1e-16 of its
# conductance. This share of their corner keeps that leak at 0.1% of the capacitors' current.
_OF_FLOATING = 1e-13


class DcLimit(NamedTuple):
    """How a circuit approaches 0 Hz."""

    frequency: float  # Hz: stands in for 0 Hz
    slowest: float  # Hz: an estimate, on the low side, of its lowest pole or zero that is not 0


@np.errstate(all="ignore")
def dc_limit_of(
    equations: Equations, nodes: int, graph: Graph, point: Floats, highest: float
) -> DcLimit:
    """Choose the stand-in for 0 Hz from the parts' values at `point`.

    The unknowns below `nodes` are voltages, and `highest` is the highest specified frequency.
    """
    usual = _OF_HIGHEST * highest
    unknowns = np.arange(1, equations.size)
    whole = EquationBlock(graph, equations.terms, unknowns, unknowns)
    if not any(term.reactive != 0 for term in whole.terms):
        return DcLimit(usual, math.inf)
    constant, reactive, _ = np.abs(whole.numbers(point[None])[:, 0])
    # The slowest corner pairs the largest reactance with the weakest conductance, and the
    # strongest gain may multiply it, as in Miller's effect.
    weakest = constant[constant > 0].min(initial=1.0)
    slowest = weakest / constant.max(initial=1.0) / reactive.max() / (2 * math.pi)
    if not slowest > 0:  # a part has no finite value, which the caller reports
        return DcLimit(usual, math.inf)
    floor = _OF_FLOATING * _floating_corner(whole, nodes, constant, reactive)
    return DcLimit(float(min(usual, max(_OF_SLOWEST * slowest, floor))), float(slowest))


def _floating_corner(whole: EquationBlock, nodes: int, constant: Floats, reactive: Floats) -> float:
    """Return the highest corner, in Hz, of a group of nodes that only capacitors tie to ground.

    It is the group's largest conductance over its largest capacitance, or 0 if no group floats.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    # A term in the equations of two nodes carries a current between them.
    between_nodes = np.array([max(term.rows) < nodes for term in whole.terms])
    ends = np.array([term.rows for term in whole.terms])[between_nodes]
    admittance = np.array([term.rows == term.columns for term in whole.terms])[between_nodes]
    constant = constant[between_nodes]
    reactive = reactive[between_nodes]
    paths = ends[constant > 0]
    links = coo_array((np.ones(len(paths)), tuple(paths.T)), shape=(nodes, nodes))
    _, group_of = connected_components(links, directed=False)
    corner = 0.0
    for group in set(group_of.tolist()) - {group_of[0]}:
        touches = admittance & (group_of[ends] == group).any(axis=1)
        capacitance = reactive[touches].max(initial=0.0)
        if capacitance:
            corner = max(corner, constant[touches].max() / capacitance / (2 * math.pi))
    return corner
