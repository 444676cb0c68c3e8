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

# The stand-in is at most this share of the highest specified frequency, so that a zero at the
# origin shows as 240 dB of loss or more against that frequency.
_OF_HIGHEST = 1e-12
# It is also at most this share of the slowest corner, which changes a phase by 1e-6 radians.
_OF_SLOWEST = 1e-6


class NearDcFrequency(NamedTuple):
    """The tiny frequency used in place of 0 Hz, and the range of a circuit's poles and zeros."""

    frequency: float  # Hz: stands in for 0 Hz
    slowest: float  # Hz: an estimate, on the low side, of its lowest pole or zero that is not 0
    fastest: float  # Hz: an estimate, on the high side, of the highest


@np.errstate(all="ignore")
def choose_near_dc_frequency(
    equations: Equations, graph: Graph, point: Floats, highest_frequency: float
) -> NearDcFrequency:
    """Choose the tiny frequency at which the circuit is solved in place of 0 Hz.

    It lies far below the circuit's corner frequencies, which are estimated from the part values at
    `point`. `highest_frequency` is the highest specified frequency.
    """
    usual = _OF_HIGHEST * highest_frequency
    unknowns = np.arange(1, equations.size)
    whole = EquationBlock(graph, equations.terms, unknowns, unknowns)
    if not any(term.reactive != 0 for term in whole.terms):
        return NearDcFrequency(usual, math.inf, 0.0)
    constant, reactive, _ = np.abs(whole.stamp_coefficients(point[None])[:, 0])
    weakest = constant[constant > 0].min(initial=1.0)
    strongest = constant.max(initial=1.0)
    # The slowest corner pairs the largest reactance with the weakest conductance, and the
    # strongest gain may multiply that reactance, as in Miller's effect.
    slowest = weakest / strongest / reactive.max() / (2 * math.pi)
    fastest = strongest / reactive[reactive > 0].min(initial=math.inf) / (2 * math.pi)
    if not slowest > 0:  # a part has no finite value, which the caller reports
        return NearDcFrequency(usual, math.inf, 0.0)
    return NearDcFrequency(float(min(usual, _OF_SLOWEST * slowest)), float(slowest), float(fastest))
