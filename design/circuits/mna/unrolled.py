"""One circuit's sparse LU solution, written out as formulas for large batches.

The kernels of `lu.py` treat every entry of the matrix as a complex number. Most are real, imaginary
or constant, so the same steps take several times fewer operations as formulas, where zeros and ones
drop out. The steps are taken in the kernels' order, so the two agree to the last bit, and no result
depends on the size of its batch.

The formulas check each solution by its residual, as the kernels do. They do not refine it: the
caller passes any inexact solution to the kernels.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.circuits.mna.lu import BACKWARD_ERROR, UNDERFLOW, SparseSystem
from design.circuits.mna.ordering import Elimination
from design.symbolic.complexes import ZERO, Complex
from design.symbolic.functions import maximum
from design.symbolic.graph import Graph, Op, Real
from design.symbolic.tape import Tape

# The most stamps and elimination updates in a circuit that is unrolled. The formulas of that many
# have more registers than fit the cache, and are hardly faster than the kernels.
_MOST_STEPS = 500


class UnrolledSolver(NamedTuple):
    """A solver that gives one output of one circuit, for many part values and frequencies."""

    tape: Tape  # of the output's real part, its imaginary part, and the excess of the residual

    @staticmethod
    def of(
        graph: Graph, factors: Sequence[Complex], system: SparseSystem, sides: Any, offset: float
    ) -> UnrolledSolver | None:
        """Write out the formulas of `offset` + c'x, where A x = b and `sides` holds b and c.

        `factors` holds the formula of each stamp's value. The result is None if the circuit is too
        large to gain from this, or if one of its pivots is always zero.
        """
        order = system.order
        if len(factors) + len(order.targets) > _MOST_STEPS:
            return None
        try:
            slots = _factorise(factors, order)
        except ZeroDivisionError:
            return None
        sources = [Complex(value.real, value.imag) for value in sides[0].tolist()]
        x = _substitute(slots, order, sources)
        output = sum((x[row] * weight for row, weight in enumerate(sides[1].real.tolist())), ZERO)
        excess = _residual_excess(factors, system.places, sources, x)

        # A value that is not finite leaves the circuit without a solution, even where the formulas
        # multiply it by zero and so drop it. The sum of the dropped values times zero is then NaN.
        checked = set(graph.upstream([excess]))
        values = [*factors, *(slots[slot] for slot in order.pivots[:, 0])]
        dropped = [part for z in values for part in (z.re, z.im) if part not in checked]
        excess = maximum(excess, graph.node(Op.MUL, sum(dropped, 0.0), 0.0))
        # Adding zero clears the sign of a zero, which would turn a phase by 360°.
        real = graph.node(Op.ADD, output.re + offset, 0.0)
        imaginary = graph.node(Op.ADD, output.im, 0.0)
        return UnrolledSolver(Tape(graph, [real, imaginary, excess]))

    def solve(self, points: Floats, frequencies: Floats) -> tuple[Any, Bools]:
        """Return the complex output (points, frequencies), and a mask of its exact entries."""
        real, imaginary, excess = self.tape(points, frequencies)
        output = np.empty(real.shape, complex)
        output.real = real
        output.imag = imaginary
        return output, excess <= UNDERFLOW


def _factorise(factors: Sequence[Complex], order: Elimination) -> list[Complex]:
    """Return the formula of each slot of the LU factors. A pivot's slot holds its reciprocal."""
    slots = [ZERO] * order.slots
    for factor, stamped in zip(factors, order.stamps.tolist(), strict=True):
        for slot, value in zip(stamped, (factor, -factor, -factor, factor), strict=True):
            if slot:
                slots[slot] += value
    targets = iter(order.targets.tolist())
    for (pivot, _, _), lower, upper in _elimination_steps(order):
        slots[pivot] = slots[pivot].conjugate() * (1.0 / slots[pivot].abs2())
        for below, _ in lower:
            slots[below] *= slots[pivot]
            for beside, _ in upper:
                slots[next(targets)] -= slots[below] * slots[beside]
    return slots


def _substitute(slots: list[Complex], order: Elimination, sources: list[Complex]) -> list[Complex]:
    """Return the formulas of x in A x = `sources`, from the LU factors of A in `slots`."""
    steps = _elimination_steps(order)
    b = list(sources)
    for (_, row, _), lower, _ in steps:
        for slot, other_row in lower:
            b[other_row] -= slots[slot] * b[row]
    x = [ZERO] * len(b)
    for (pivot, row, column), _, upper in reversed(steps):
        for slot, other_column in upper:
            b[row] -= slots[slot] * x[other_column]
        x[column] = b[row] * slots[pivot]
    return x


def _elimination_steps(order: Elimination) -> list[tuple[Any, Any, Any]]:
    """Return each step's row of `order.pivots`, with its rows of `lower` and of `upper`."""
    lower = order.lower.tolist()
    upper = order.upper.tolist()
    spans = pairwise(order.ends.tolist())
    return [
        (pivot, lower[first[0] : end[0]], upper[first[1] : end[1]])
        for pivot, (first, end) in zip(order.pivots.tolist(), spans, strict=True)
    ]


def _residual_excess(
    factors: Sequence[Complex], places: Ints, sources: list[Complex], x: list[Complex]
) -> Real:
    """Return the most by which any row's residual exceeds its allowed share of that row's terms."""
    residuals = list(sources)
    scales = [_taxicab(source) for source in sources]
    for factor, (a, b, c, d) in zip(factors, places.tolist(), strict=True):
        flow = factor * (x[c] - x[d])
        size = _taxicab(factor) * (_taxicab(x[c]) + _taxicab(x[d]))
        for row, change in ((a, -flow), (b, flow)):
            if row:
                residuals[row] += change
                scales[row] += size
    excess: Real = 0.0
    for residual, scale in zip(residuals, scales, strict=True):
        if residual != ZERO:
            excess = maximum(excess, _taxicab(residual) - BACKWARD_ERROR * scale)
    return excess


def _taxicab(z: Complex) -> Real:
    return abs(z.re) + abs(z.im)
