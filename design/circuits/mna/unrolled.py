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
from design.circuits.mna.lu import BACKWARD_ERROR, UNDERFLOW, BatchedSparseSolver
from design.circuits.mna.ordering import SparseLuPlan
from design.symbolic.complexes import ZERO, Complex
from design.symbolic.functions import maximum
from design.symbolic.graph import Graph, Op, Real
from design.symbolic.tape import FormulaEvaluator

# The most stamps and elimination updates in a circuit that is unrolled. The formulas of that many
# have more registers than fit the cache, and are hardly faster than the kernels.
_MOST_STEPS = 500


class UnrolledLuSolver(NamedTuple):
    """A fast solver for one circuit, whose LU elimination is written out as compiled formulas.

    It gives one output of the circuit, for many part values and frequencies.
    """

    tape: FormulaEvaluator  # gives the output (real, imaginary) and the excess residual

    @staticmethod
    def from_stamp_formulas(
        graph: Graph,
        stamp_formulas: Sequence[Complex],
        sparse_solver: BatchedSparseSolver,
        source_and_output_vectors: Any,
        output_offset: float,
    ) -> UnrolledLuSolver | None:
        """Build a solver by writing out the LU solution of the MNA equations as formulas.

        The solver's output is `output_offset` + c'x, where A x = b and `source_and_output_vectors`
        holds b and c. `stamp_formulas` holds the formula of each stamp's value. The result is None
        if the circuit is too large to gain from this, or if one of its pivots is always zero.
        """
        order = sparse_solver.order
        if len(stamp_formulas) + len(order.targets) > _MOST_STEPS:
            return None
        try:
            slots = _symbolic_lu_factors(stamp_formulas, order)
        except ZeroDivisionError:
            return None
        sources = [
            Complex(value.real, value.imag) for value in source_and_output_vectors[0].tolist()
        ]
        x = _symbolic_forward_back_substitute(slots, order, sources)
        output = sum(
            (
                x[row] * weight
                for row, weight in enumerate(source_and_output_vectors[1].real.tolist())
            ),
            ZERO,
        )
        excess = _worst_residual_excess_formula(stamp_formulas, sparse_solver.places, sources, x)

        # A value that is not finite leaves the circuit without a solution, even where the formulas
        # multiply it by zero and so drop it. The sum of the dropped values times zero is then NaN.
        checked = set(graph.needed_nodes_in_evaluation_order([excess]))
        values = [*stamp_formulas, *(slots[slot] for slot in order.pivots[:, 0])]
        dropped = [part for z in values for part in (z.re, z.im) if part not in checked]
        excess = maximum(excess, graph.get_or_add_node(Op.MUL, sum(dropped, 0.0), 0.0))
        # Adding zero clears the sign of a zero, which would turn a phase by 360°.
        real = graph.get_or_add_node(Op.ADD, output.re + output_offset, 0.0)
        imaginary = graph.get_or_add_node(Op.ADD, output.im, 0.0)
        return UnrolledLuSolver(FormulaEvaluator(graph, [real, imaginary, excess]))

    def solve(self, points: Floats, frequencies: Floats) -> tuple[Any, Bools]:
        """Return the complex output (points, frequencies), and a mask of its accurate entries.

        An entry is accurate if the residual of the circuit's equations is small there.
        """
        real, imaginary, excess = self.tape(points, frequencies)
        output = np.empty(real.shape, complex)
        output.real = real
        output.imag = imaginary
        return output, excess <= UNDERFLOW


def _symbolic_lu_factors(stamp_formulas: Sequence[Complex], lu_plan: SparseLuPlan) -> list[Complex]:
    """Return a formula for each nonzero entry of the circuit matrix's LU factors.

    They are in the order in which `lu_plan` stores them. Each pivot is replaced by its
    reciprocal.
    """
    slots = [ZERO] * lu_plan.slots
    for factor, stamped in zip(stamp_formulas, lu_plan.stamps.tolist(), strict=True):
        for slot, value in zip(stamped, (factor, -factor, -factor, factor), strict=True):
            if slot:
                slots[slot] += value
    targets = iter(lu_plan.targets.tolist())
    for (pivot, _, _), lower, upper in _pivot_and_entries_per_lu_step(lu_plan):
        slots[pivot] = slots[pivot].conjugate() * (1.0 / slots[pivot].abs2())
        for below, _ in lower:
            slots[below] *= slots[pivot]
            for beside, _ in upper:
                slots[next(targets)] -= slots[below] * slots[beside]
    return slots


def _symbolic_forward_back_substitute(
    lu_entries: list[Complex], lu_plan: SparseLuPlan, right_hand_side: list[Complex]
) -> list[Complex]:
    """Return the formulas of x in A x = `right_hand_side`, given the LU factors of A."""
    steps = _pivot_and_entries_per_lu_step(lu_plan)
    b = list(right_hand_side)
    for (_, row, _), lower, _ in steps:
        for slot, other_row in lower:
            b[other_row] -= lu_entries[slot] * b[row]
    x = [ZERO] * len(b)
    for (pivot, row, column), _, upper in reversed(steps):
        for slot, other_column in upper:
            b[row] -= lu_entries[slot] * x[other_column]
        x[column] = b[row] * lu_entries[pivot]
    return x


def _pivot_and_entries_per_lu_step(lu_plan: SparseLuPlan) -> list[tuple[Any, Any, Any]]:
    """Return, for each step of an LU factorisation, its pivot and the entries next to it.

    Those are the nonzero entries below the pivot and to its right, as `lu_plan` lists them
    in `lower` and `upper`.
    """
    lower = lu_plan.lower.tolist()
    upper = lu_plan.upper.tolist()
    spans = pairwise(lu_plan.ends.tolist())
    return [
        (pivot, lower[first[0] : end[0]], upper[first[1] : end[1]])
        for pivot, (first, end) in zip(lu_plan.pivots.tolist(), spans, strict=True)
    ]


def _worst_residual_excess_formula(
    stamp_formulas: Sequence[Complex],
    stamp_positions: Ints,
    right_hand_side: list[Complex],
    x: list[Complex],
) -> Real:
    """Return a formula for the most by which any residual of A x = b exceeds its tolerance.

    Each equation's tolerance is a fraction of the summed magnitudes of its terms.
    """
    residuals = list(right_hand_side)
    scales = [_abs_real_plus_abs_imag(source) for source in right_hand_side]
    for factor, (a, b, c, d) in zip(stamp_formulas, stamp_positions.tolist(), strict=True):
        flow = factor * (x[c] - x[d])
        size = _abs_real_plus_abs_imag(factor) * (
            _abs_real_plus_abs_imag(x[c]) + _abs_real_plus_abs_imag(x[d])
        )
        for row, change in ((a, -flow), (b, flow)):
            if row:
                residuals[row] += change
                scales[row] += size
    excess: Real = 0.0
    for residual, scale in zip(residuals, scales, strict=True):
        if residual != ZERO:
            excess = maximum(excess, _abs_real_plus_abs_imag(residual) - BACKWARD_ERROR * scale)
    return excess


def _abs_real_plus_abs_imag(z: Complex) -> Real:
    return abs(z.re) + abs(z.im)
