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
from design.circuits.mna.characteristic import Polynomial, characteristic, is_hurwitz, root_bound
from design.circuits.mna.enclosure import is_passive
from design.circuits.mna.equations import Equations
from design.model import ModelUsage, NoEnclosure, OutcomeBounds
from design.symbolic.complexes import Complex
from design.symbolic.functions import cos, sin
from design.symbolic.graph import Graph
from design.symbolic.systems import Contour, LinearSystem, MatrixEntry

# The largest feedback loop that is proven. Its exact arithmetic already takes seconds.
_MOST_REACTANCES = 32
_MOST_EQUATIONS = 100
# The circles lie this far from the poles, times the ratio by which the parts can move them.
# Each further decade costs only a few cells.
_CLEAR = 1e3
_HALF_TURN = 3.1416  # a little more than π. The lower half of the plane mirrors the upper


def contours_of(
    equations: Equations, nodes: int, graph: Graph, usage: ModelUsage, extent: OutcomeBounds
) -> list[Contour]:
    """Return the s-plane paths that must be free of poles for the netlist to be stable.

    The MNA equations are split into subcircuits with no feedback between them, and each that is not
    passive gives its paths. Raises NoEnclosure if a subcircuit's stability cannot be proven this
    way.
    """
    if is_passive(equations, nodes, graph, usage):
        return []
    return [
        contour
        for block in diagonal_blocks(graph, equations.terms, equations.size)
        if not block.is_passive(nodes, usage.positive, extent.centre)
        for contour in _block_contours(block, graph, extent)
    ]


def _block_contours(block: EquationBlock, graph: Graph, extent: OutcomeBounds) -> list[Contour]:
    """Return the s-plane paths that must be free of poles for one subcircuit to be stable.

    They are a stretch of the imaginary axis, a small half circle and a large half circle.
    """
    if any(term.delay != 0 for term in block.terms):
        raise NoEnclosure("a feedback loop holds a transmission line")
    reactances = sum(term.reactive != 0 for term in block.terms)
    if not reactances:
        return []
    if reactances > _MOST_REACTANCES or block.size > _MOST_EQUATIONS:
        raise NoEnclosure(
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
    polynomial = _stable_polynomial(block, graph, places, extent)
    if len(polynomial) == 1:
        smallest = largest = 1.0
    else:
        low, high = (end[block.parameters] for end in (extent.low, extent.high))
        clear = _CLEAR * np.max(high[low > 0] / low[low > 0], initial=1.0) ** 2
        smallest = 1 / (clear * root_bound(polynomial[::-1]))
        largest = clear * root_bound(polynomial)

    def contour_along(s: Complex, start: float, end: float) -> Contour:
        entries = (
            MatrixEntry((a, b), (c, d), s * term.reactive + term.constant)
            for term, (a, b, c, d) in zip(block.terms, places.tolist(), strict=True)
        )
        return Contour(LinearSystem(graph, block.size + 1, tuple(entries), 1, 1), start, end)

    turn = Complex(cos(graph.frequency), sin(graph.frequency))
    return [
        contour_along(Complex(0.0, graph.frequency), smallest, largest),
        *(contour_along(turn * float(radius), 0.0, _HALF_TURN) for radius in (smallest, largest)),
    ]


def _stable_polynomial(
    block: EquationBlock, graph: Graph, places: Ints, extent: OutcomeBounds
) -> Polynomial:
    """Return the characteristic polynomial at the centre of the tolerance box.

    Its roots at the origin are divided out. Raises NoEnclosure if the circuit is not stable there,
    or if it may have more poles elsewhere in the box.
    """
    coefficients: Floats = block.coefficients(extent.centre[None])[:2, 0]
    if not np.isfinite(coefficients).all():
        raise NoEnclosure("a part has no finite value")
    scatters = extent.high > extent.low
    varies = [
        [scatters[graph.parameters_in([x])].any() for x in (term.constant, term.reactive)]
        for term in block.terms
    ]
    # A coefficient that is zero for random values is zero for all, but for a chance of 1 in 1e14.
    random_numbers = np.where(
        np.array(varies).T, np.random.default_rng(0).uniform(1, 2, coefficients.shape), coefficients
    )
    central, general = (
        characteristic(block.size, places, *values) for values in (coefficients, random_numbers)
    )
    if not central or (len(central), _count_roots_at_origin(central)) != (
        len(general),
        _count_roots_at_origin(general),
    ):
        raise NoEnclosure(
            "a pole passes through the origin or through infinity within the tolerances"
        )
    polynomial = central[_count_roots_at_origin(central) :]
    if not is_hurwitz(polynomial):
        raise NoEnclosure("an outcome has a pole on the imaginary axis or to the right of it")
    return polynomial


def _count_roots_at_origin(polynomial: Polynomial) -> int:
    return next((power for power, x in enumerate(polynomial) if x), 0)
