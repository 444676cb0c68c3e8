"""The paths in the plane of s along which a netlist's stability is proven.

First the poles of the central outcome are placed exactly. Some may lie at the origin. The others
must lie to the left of the imaginary axis, between a small circle and a large one. If no outcome
has a pole on either circle, or on the axis between them, then no pole can cross to the right. Nor
can a pole come out of the origin or in from infinity, provided that the central outcome already has
as many other poles as any outcome can have.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats, Ints
from design.circuits.mna.blocks import EquationBlock, diagonal_blocks
from design.circuits.mna.characteristic import (
    Polynomial,
    characteristic_polynomial,
    is_hurwitz,
    root_magnitude_bound,
)
from design.circuits.mna.enclosure import is_passive
from design.circuits.mna.equations import Equations
from design.model import ModelEvaluationRanges, NoProvableBounds, ParameterRangesForProof
from design.symbolic.complexes import Complex
from design.symbolic.functions import cos, sin
from design.symbolic.graph import Graph
from design.symbolic.systems import LinearSystem, RankOneMatrixTerm, SPlaneContour

# The largest feedback loop that is proven. Its exact arithmetic already takes seconds.
_MOST_REACTANCES = 32
_MOST_EQUATIONS = 100
# The circles lie this far from the poles, times the ratio by which the parts can move them.
# Each further decade costs only a few cells.
_CLEAR = 1e3
_HALF_TURN = 3.1416  # a little more than π. The lower half of the plane mirrors the upper


def stability_proof_contours(
    equations: Equations,
    node_count: int,
    graph: Graph,
    evaluation_ranges: ModelEvaluationRanges,
    parameter_ranges: ParameterRangesForProof,
) -> list[SPlaneContour]:
    """Return the s-plane paths that must be free of poles for the netlist to be stable.

    The MNA equations are split into subcircuits with no feedback between them, and each that is not
    passive gives its paths. Raises NoProvableBounds if a subcircuit's stability cannot be proven
    this way.
    """
    if is_passive(equations, node_count, graph, evaluation_ranges):
        return []
    return [
        contour
        for block in diagonal_blocks(graph, equations.terms, equations.size)
        if not block.is_passive(node_count, evaluation_ranges.positive, parameter_ranges.centre)
        for contour in _stability_contours_of_block(block, graph, parameter_ranges)
    ]


def _stability_contours_of_block(
    block: EquationBlock, graph: Graph, parameter_ranges: ParameterRangesForProof
) -> list[SPlaneContour]:
    """Return the s-plane paths that must be free of poles for one subcircuit to be stable.

    They are a stretch of the imaginary axis, a small half circle and a large half circle.
    """
    if any(term.delay != 0 for term in block.terms):
        raise NoProvableBounds("a feedback loop holds a transmission line")
    reactances = sum(term.reactive != 0 for term in block.terms)
    if not reactances:
        return []
    if reactances > _MOST_REACTANCES or block.size > _MOST_EQUATIONS:
        raise NoProvableBounds(
            f"a feedback loop has more than {_MOST_REACTANCES} reactive parts or "
            f"{_MOST_EQUATIONS} equations"
        )
    rows, columns = (
        {int(i): k for k, i in enumerate(indices, 1)} for indices in (block.rows, block.columns)
    )
    places = np.array(
        [
            [rows.get(i, 0) for i in t.rows] + [columns.get(j, 0) for j in t.columns]
            for t in block.terms
        ]
    )
    polynomial = _centre_polynomial_if_stable(block, graph, places, parameter_ranges)
    if len(polynomial) == 1:
        smallest = largest = 1.0
    else:
        low, high = (
            end[block.parameter_indices] for end in (parameter_ranges.low, parameter_ranges.high)
        )
        clear = _CLEAR * np.max(high[low > 0] / low[low > 0], initial=1.0) ** 2
        smallest = 1 / (clear * root_magnitude_bound(polynomial[::-1]))
        largest = clear * root_magnitude_bound(polynomial)

    def contour_along(s: Complex, start: float, end: float) -> SPlaneContour:
        entries = (
            RankOneMatrixTerm((a, b), (c, d), s * term.reactive + term.constant)
            for term, (a, b, c, d) in zip(block.terms, places.tolist(), strict=True)
        )
        return SPlaneContour(LinearSystem(graph, block.size + 1, tuple(entries), 1, 1), start, end)

    turn = Complex(cos(graph.frequency), sin(graph.frequency))
    return [
        contour_along(Complex(0.0, graph.frequency), smallest, largest),
        *(contour_along(turn * float(radius), 0.0, _HALF_TURN) for radius in (smallest, largest)),
    ]


def _centre_polynomial_if_stable(
    block: EquationBlock,
    graph: Graph,
    stamp_positions: Ints,
    parameter_ranges: ParameterRangesForProof,
) -> Polynomial:
    """Return the characteristic polynomial at the centre of the tolerance box.

    Its roots at the origin are divided out. Raises NoProvableBounds if the circuit is not stable
    there, or if it may have more poles elsewhere in the box.
    """
    coefficients: Floats = block.stamp_coefficients(parameter_ranges.centre[None])[:2, 0]
    if not np.isfinite(coefficients).all():
        raise NoProvableBounds("a part has no finite value")
    scatters = parameter_ranges.high > parameter_ranges.low
    varies = [
        [
            scatters[graph.parameter_indices_used_by([x])].any()
            for x in (term.constant, term.reactive)
        ]
        for term in block.terms
    ]
    # A coefficient that is zero for random values is zero for all, but for a chance of 1 in 1e14.
    random_numbers = np.where(
        np.array(varies).T, np.random.default_rng(0).uniform(1, 2, coefficients.shape), coefficients
    )
    central, general = (
        characteristic_polynomial(block.size, stamp_positions, *values)
        for values in (coefficients, random_numbers)
    )
    if not central or (len(central), _count_roots_at_origin(central)) != (
        len(general),
        _count_roots_at_origin(general),
    ):
        raise NoProvableBounds(
            "a pole passes through the origin or through infinity within the tolerances"
        )
    polynomial = central[_count_roots_at_origin(central) :]
    if not is_hurwitz(polynomial):
        raise NoProvableBounds("an outcome has a pole on the imaginary axis or to the right of it")
    return polynomial


def _count_roots_at_origin(polynomial: Polynomial) -> int:
    return next((power for power, x in enumerate(polynomial) if x), 0)
