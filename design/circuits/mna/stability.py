"""Which parts of a netlist could be unstable, and how the poles of each are found."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from design.arrays import Floats, Ints
from design.circuits.mna.blocks import EquationBlock, diagonal_blocks
from design.circuits.mna.equations import Equations, Part
from design.circuits.mna.pencil import MatrixPencilPoles
from design.circuits.winding import ON_AXIS, WindingNumberStability
from design.model import ModelEvaluationRanges
from design.poles import PolesBySubcircuit, SubcircuitPoles
from design.symbolic.graph import Graph

_LARGEST_BLOCK = 1000  # unknowns: one outcome then takes some 0.3 s, and a search minutes
_LARGEST_WITH_LINES = 300  # as each outcome takes hundreds of determinants
# A block's poles are counted at a few random outcomes. Even a part without a tolerance is moved by
# this share, so that no two parts cancel by having equal values.
_PROBES = 3
_PROBE_SHARE = 0.01
_BEYOND = 30.0  # this far above its fastest pole, a lumped circuit has no gain left to oscillate
# The axis is followed for this many turns of the phase of all delays together. Each turn takes
# further samples, so there is an upper limit, and a warning where it cuts the search short.
_FEWEST_TURNS = 10
_MOST_TURNS = 200
_FADED = 40.0  # exp(-s * delay) is rounding once the real part of its exponent is this large
_LATCHING = -10.0  # a return difference below this belongs to an ideal amplifier that is miswired
_SURELY_POSITIVE = 1e-3  # a difference from 1 that is far above the rounding of a solution


def build_stability_model(
    equations: Equations,
    graph: Graph,
    parts: Sequence[Part],
    evaluation_ranges: ModelEvaluationRanges,
    ports: bool,
) -> PolesBySubcircuit:
    """Return a `PolesBySubcircuit` with the poles of each subcircuit that might oscillate.

    Subcircuits that are surely passive are left out.
    """
    nodes = equations.size - sum(p.currents for p in parts)
    every = np.arange(1, equations.size)
    if EquationBlock(graph, equations.terms, every, every).is_passive(
        nodes, evaluation_ranges.positive, evaluation_ranges.start
    ):
        return PolesBySubcircuit(passive=ports)
    reach = np.maximum(evaluation_ranges.spread, _PROBE_SHARE * np.abs(evaluation_ranges.start))
    probes = evaluation_ranges.start + reach * np.random.default_rng(0).uniform(
        -1, 1, (_PROBES, len(reach))
    )
    groups = list[SubcircuitPoles]()
    unknown = ""
    warnings = list[str]()
    for block in diagonal_blocks(graph, equations.terms, equations.size):
        if block.is_passive(nodes, evaluation_ranges.positive, evaluation_ranges.start):
            continue
        has_lines = any(term.delay != 0 for term in block.terms)
        largest = _LARGEST_WITH_LINES if has_lines else _LARGEST_BLOCK
        if block.size > largest:
            unknown = f"one of its feedback loops has more than {largest} equations"
            continue
        is_reactive = any(term.reactive != 0 for term in block.terms)
        try:
            lumped = MatrixPencilPoles(block, probes) if is_reactive else None
        except ValueError:
            unknown = "the poles of one of its feedback loops are lost in rounding"
            continue
        fastest = lumped.fastest if lumped else 0.0
        if has_lines:
            delayed = TransmissionLinePoles(block, probes[0], evaluation_ranges.span, fastest)
            groups.append(delayed)
            warnings += delayed.warnings
            continue
        if lumped and lumped.count:
            groups.append(lumped)
        warnings += _positive_feedback_warnings(block, parts, probes[0], _BEYOND**2 * fastest)
    return PolesBySubcircuit(tuple(groups), unknown, tuple(warnings))


class TransmissionLinePoles(WindingNumberStability):
    """The poles of a subcircuit with transmission lines, found as zeros of its determinant."""

    def __init__(
        self, block: EquationBlock, point: Floats, span: tuple[float, float], fastest: float
    ) -> None:
        self._block = block
        self.parameters = block.parameter_indices
        delays = np.unique(np.abs(block.stamp_coefficients(point[None])[2]))[1:]
        turn = 2 * np.pi / delays.sum()
        wanted = max(fastest, 2 * np.pi * span[1])
        top = float(np.clip(_BEYOND * wanted, _FEWEST_TURNS * turn, _MOST_TURNS * turn))
        self.warnings = []
        if top < fastest:
            self.warnings.append(
                f"Oscillation through the transmission lines was looked for only up to "
                f"{top / (2 * np.pi):.3g} Hz, though parts of the circuit are faster."
            )
        # The contour runs up the axis as far as the lines matter. It then turns right until their
        # delayed terms have faded, and closes around the rest of the half-plane.
        low = 1e-9 * min(turn, wanted)
        right = _FADED / delays.min()
        far = 1e6 * max(top, right, wanted)
        axis = np.union1d(
            np.geomspace(low, top, 60), np.linspace(0, top, round(4 * top / turn))[1:]
        )
        quarter = np.exp(0.5j * np.pi * np.arange(4) / 4)
        self.contour = np.concatenate(
            [
                low * quarter,
                (ON_AXIS + 1j) * axis,
                np.geomspace(0.1 / delays.sum(), right, 8) + 1j * top,
                right + 1j * np.geomspace(2 * top, far, 20),
                far * quarter[::-1],
            ]
        )
        self.cost = 6 * len(self.contour) * (1e-6 + 4e-10 * block.size**2 * len(block.terms))

    def log_characteristic_function(self, points: Floats, s: Any) -> Any:
        constant, reactive, delay = self._block.stamp_coefficients(points)
        factors = (constant + s[:, None] * reactive) * np.exp(-s[:, None] * delay)
        sign, magnitude = self._block.determinant_signs_and_logs(factors)
        return magnitude + 1j * np.angle(sign)


def _positive_feedback_warnings(
    block: EquationBlock, parts: Sequence[Part], point: Floats, s: float
) -> list[str]:
    """Return a warning for each ideal amplifier that has positive feedback, and would latch up.

    The feedback is tested at the real value `s` of the Laplace variable, which is above all the
    subcircuit's poles. The poles cannot reveal this fault: an ideal amplifier has none, and gives
    almost the same solution with its inputs swapped.
    """
    constant, reactive, _ = block.stamp_coefficients(point[None])[:, 0]
    values = constant + s * reactive
    gains = _amplifier_stamps_that_may_latch(block, values)
    if not len(gains):
        return []
    factors = np.tile(values, (1 + len(gains), 1))
    factors[1 + np.arange(len(gains)), gains] = 0
    sign, magnitude = block.determinant_signs_and_logs(factors)
    with np.errstate(all="ignore"):
        return_differences = sign[0] * sign[1:] * np.exp(magnitude[0] - magnitude[1:])
    sensing = {part.nodes[2:4]: part.name.upper() for part in parts}
    return [
        f"{sensing.get(block.terms[i].columns, 'A controlled source')} has positive feedback and "
        "no pole of its own. Its equations have a solution, but a real amplifier in its place "
        "would latch up. Check whether its inputs are swapped."
        for i, difference in zip(gains, return_differences, strict=True)
        if difference < _LATCHING
    ]


@np.errstate(all="ignore")
def _amplifier_stamps_that_may_latch(block: EquationBlock, stamp_values: Floats) -> Ints:
    """Return the indices of the amplifiers' MNA stamps that may have strong positive feedback.

    Those are the active stamps whose return difference may be very negative. One factorisation
    gives the reciprocals of all the return differences, as 1 - value * v' A^-1 u, where u and v are
    a stamp's incidence vectors. That loses its digits where the loop gain is high, so it serves
    only to rule stamps out.
    """
    gains = np.flatnonzero([not term.passive for term in block.terms])
    [sensed] = block.voltages_across_stamps(
        block.solve(stamp_values[None], block.incidence_matrices[0][:, gains]), gains
    )
    reciprocals = 1 - stamp_values[gains] * sensed.diagonal()
    return gains[~((reciprocals > _SURELY_POSITIVE) | (reciprocals < 2 / _LATCHING))]
