"""The stability of a cascade. Only its terminations and measured data can be active."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from design.arrays import Floats
from design.circuits.cascade.chain import ChainMatrix, multiply_chain_matrices
from design.circuits.cascade.measured import MeasuredNetwork
from design.circuits.winding import WindingNumberStability
from design.model import ModelEvaluationRanges
from design.poles import PolesBySubcircuit
from design.symbolic.complexes import ONE, ZERO, Complex
from design.symbolic.graph import Op
from design.symbolic.signs import infer_formula_signs

if TYPE_CHECKING:
    from design.circuits.cascade.model import Cascade

_MEASUREMENT_ERROR = 1.01  # a passive part may be measured with this much gain
# The imaginary axis is followed between these multiples of the highest specified frequency, which
# leave room for poles far outside the band.
_BELOW = 1e-6
_ABOVE = 1e6
_ABOVE_WITH_LINES = 40.0  # a line's response repeats without end, so the axis must stop sooner
_WIDEST_SPAN = 1e3  # a wider span of frequencies moves the start down, to stay well below them all


def build_stability_model(
    cascade: Cascade, evaluation_ranges: ModelEvaluationRanges
) -> PolesBySubcircuit:
    """Return a `PolesBySubcircuit` that says how to check the cascade for oscillation.

    It says that the cascade is passive, or gives the poles to check, or says why they are unknown.
    """
    parts = (cascade.source, *cascade.elements, cascade.load)
    measured = [part for part in parts if isinstance(part, MeasuredNetwork)]
    for data in measured:
        if np.linalg.norm(data.s, 2, axis=(1, 2)).max() > _MEASUREMENT_ERROR:
            return PolesBySubcircuit(
                unknown=f"{data.label} has gain, and says nothing beyond its band"
            )
    graph = cascade.graph
    ends = [end for end in (cascade.source, cascade.load) if not isinstance(end, MeasuredNetwork)]
    impedances = [cascade.termination_impedance(end) for end in ends]
    resistances = [z.re for z in impedances]
    if all(
        sign > 0 for sign in infer_formula_signs(graph, resistances, evaluation_ranges.positive)
    ):
        return PolesBySubcircuit(passive=True)
    if measured:
        return PolesBySubcircuit(
            unknown="a negative resistance may face measured data beyond their band"
        )
    negative = (
        cascade.compile_formulas(resistances)(
            evaluation_ranges.start[None], np.array(evaluation_ranges.span)
        ).min()
        < 0
    )
    if negative and (
        any(z.im != 0 for z in impedances)
        or graph.frequency in graph.needed_nodes_in_evaluation_order(resistances)
    ):
        return PolesBySubcircuit(
            unknown="its negative resistance is modelled with a reactance or a formula that holds "
            "only within the band; write the reactance as an inductor or a capacitor"
        )
    return PolesBySubcircuit((NegativeResistancePoles(cascade, evaluation_ranges.span),))


class NegativeResistancePoles(WindingNumberStability):
    """The poles of a cascade whose terminations may have a negative resistance.

    The characteristic function D is the cascade's denominator, divided by that of the same cascade
    with positive resistances. That second cascade is passive, so D has no poles in the right
    half-plane, and its phase settles at high frequencies.
    """

    analytic = False

    def __init__(self, cascade: Cascade, span: tuple[float, float]) -> None:
        highest = span[1] or 1.0
        a, b, c, d, _ = multiply_chain_matrices(
            [*cascade.element_chain_matrices, ChainMatrix(ONE, ZERO, ZERO, ONE)]
        )
        given = [cascade.termination_impedance(end) for end in (cascade.source, cascade.load)]
        actual, passive = (
            a * load + b + source * (c * load + d)
            for source, load in (given, [Complex(abs(z.re), z.im) for z in given])
        )
        ratio = actual / passive
        outputs = [ratio.re, ratio.im]
        self._tape = cascade.compile_formulas(outputs)
        self.parameters = cascade.graph.parameter_indices_used_by(outputs)
        has_lines = any(
            node.op in (Op.SIN, Op.COS)
            for node in cascade.graph.needed_nodes_in_evaluation_order(outputs)
        )
        top = 2 * np.pi * highest * (_ABOVE_WITH_LINES if has_lines else _ABOVE)
        bottom = 2 * np.pi * min(highest, _WIDEST_SPAN * span[0] or highest) * _BELOW
        axis = np.geomspace(bottom, top, 60)
        self.contour = 1j * (np.union1d(axis, np.linspace(0, top, 400)[1:]) if has_lines else axis)
        self.tail = top / 2
        self.cost = 6 * len(self.contour) * (self._tape.cost + 2e-7)

    def log_characteristic_function(self, points: Floats, s: Any) -> Any:
        real, imaginary = self._tape(points, s.imag[:, None] / (2 * np.pi))[:, :, 0]
        return np.log(real + 1j * imaginary)
