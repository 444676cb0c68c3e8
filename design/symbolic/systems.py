"""A response as the solution of linear equations whose coefficients are formulas.

This is the form in which a circuit offers its response to be bounded over a range of outcomes.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from design.symbolic import functions
from design.symbolic.complexes import ONE, Complex
from design.symbolic.graph import Graph, Node, Op, Real

Pair = tuple[int, int]


class RankOneMatrixTerm(NamedTuple):
    """A term of rank one in the matrix of linear equations, like a stamp in nodal analysis.

    With x for the unknowns, it adds factor * (x[columns[0]] - x[columns[1]]) to equation rows[0],
    and subtracts the same from equation rows[1].
    """

    rows: Pair
    columns: Pair
    factor: Complex


@dataclass(frozen=True)
class LinearSystem:
    """Symbolic equations A x = b, whose unknown x[probe] is a transfer function H.

    b is 1 in the row `drive` and 0 elsewhere, and the `entries` add up to A. Row 0 and unknown 0
    are the ground, which has no equation.
    """

    graph: Graph
    size: int  # the rows, with row 0
    entries: tuple[RankOneMatrixTerm, ...]
    drive: int
    probe: int
    ceiling: Real = math.inf  # |H|² cannot exceed this, because the circuit is passive
    near_dc: float = 0.0  # the frequency that stands in for 0 Hz
    # A lossless two-port also gives its characteristic function K = reflected / transmitted.
    # Then |reflected|² = 1 - |transmitted|² = |K|² / (1 + |K|²).
    characteristic: LinearSystem | None = None

    @staticmethod
    def from_sources_and_probes(
        graph: Graph,
        size: int,
        matrix_terms: Sequence[RankOneMatrixTerm],
        source_terms: Sequence[tuple[Pair, Complex]],
        output_terms: Sequence[tuple[Pair, Complex]],
        offset: Real = 0.0,
        divisor_terms: Sequence[tuple[Pair, Complex]] = (),
    ) -> LinearSystem:
        """Return the system whose output is c'x + offset, where x solves A x = b.

        The `matrix_terms` add up to the matrix A, the `source_terms` to the source vector b, and
        the `output_terms` to the output vector c. If `divisor_terms` are given, they add up to a
        second output vector d, and c'x is divided by d'x.
        """
        one = (size, 0)
        result = (size + 1, 0)
        border = [
            *(
                RankOneMatrixTerm(one, columns, weight)
                for columns, weight in divisor_terms or [(one, ONE)]
            ),
            *(RankOneMatrixTerm(rows, one, -amount) for rows, amount in source_terms),
            RankOneMatrixTerm(result, result, ONE),
            RankOneMatrixTerm(result, one, Complex(-offset)),
            *(RankOneMatrixTerm(result, columns, -weight) for columns, weight in output_terms),
        ]
        return LinearSystem(graph, size + 2, (*matrix_terms, *border), size, size + 1)

    @property
    def coefficient_formulas(self) -> list[Real]:
        """A flat list of formulas: each matrix entry's real and imaginary part, then `ceiling`.

        `ceiling` is the upper bound that passivity puts on the squared magnitude of the output.
        """
        return [*(x for e in self.entries for x in (e.factor.re, e.factor.im)), self.ceiling]

    def with_substituted_inputs(self, graph: Graph, inputs: Sequence[Real]) -> LinearSystem:
        """Copy the system into `graph`, substituting `inputs` for its parameters and frequency."""
        known: dict[Real, Real] = {}
        for node in self.graph.needed_nodes_in_evaluation_order(self.coefficient_formulas):
            a, b = known.get(node.a, node.a), known.get(node.b, node.b)
            if node.op is Op.INPUT:
                known[node] = inputs[node.index]
            elif node.op is Op.LOOKUP:
                known[node] = _look_up_step_table(a, *self.graph.tables[int(b)])  # type: ignore[arg-type]
            else:
                known[node] = _UNARY[node.op](a) if node.op in _UNARY else _BINARY[node.op](a, b)
        *parts, ceiling = (known.get(x, x) for x in self.coefficient_formulas)
        entries = (
            entry._replace(factor=Complex(re, im))
            for entry, re, im in zip(self.entries, parts[::2], parts[1::2], strict=True)
            if not re == im == 0
        )
        return LinearSystem(graph, self.size, tuple(entries), self.drive, self.probe, ceiling)

    def cascaded_with(self, other: LinearSystem) -> LinearSystem:
        """Return the system whose transfer function is the product of this one's and `other`'s.

        This system's output drives the other's input.
        """
        shift = self.size - 1

        def renumber(pair: Pair) -> Pair:
            return pair[0] and pair[0] + shift, pair[1] and pair[1] + shift

        entries = (
            *self.entries,
            RankOneMatrixTerm((other.drive + shift, 0), (self.probe, 0), -ONE),
            *(
                RankOneMatrixTerm(renumber(e.rows), renumber(e.columns), e.factor)
                for e in other.entries
            ),
        )
        return LinearSystem(
            self.graph, other.size + shift, entries, self.drive, other.probe + shift
        )

    def with_output_scaled_and_shifted(self, factor: Real, amount: Real) -> LinearSystem:
        """Return the system whose output is this system's output times `factor`, plus `amount`.

        This requires that the unknown x[drive] always equals 1, as it does in a system that
        `LinearSystem.from_sources_and_probes` makes without divisors.
        """
        new = (self.size, 0)
        border = (
            RankOneMatrixTerm(new, new, ONE),
            RankOneMatrixTerm(new, (self.probe, 0), Complex(-factor)),
            RankOneMatrixTerm(new, (self.drive, 0), Complex(-amount)),
        )
        return LinearSystem(self.graph, self.size + 1, self.entries + border, self.drive, self.size)

    def with_reciprocal_output(self) -> LinearSystem:
        """Return the system whose output is the reciprocal of this one's.

        It solves for the input that makes this system's output 1.
        """
        new = self.size
        border = (
            RankOneMatrixTerm((self.drive, 0), (new, 0), -ONE),
            RankOneMatrixTerm((new, 0), (self.probe, 0), ONE),
        )
        return LinearSystem(self.graph, new + 1, self.entries + border, new, new)


class SPlaneContour(NamedTuple):
    """A path in the s-plane that a proof of stability must show to be free of poles.

    It comes with the circuit's equations along the path. In those, the frequency variable stands
    for the position on the path, and runs from `start` to `end`.
    """

    system: LinearSystem
    start: float
    end: float


def _look_up_step_table(x: Real, breaks: np.ndarray, values: np.ndarray) -> Real:
    if isinstance(x, Node):
        return functions.step_table_lookup(x, breaks, values)
    return float(values[np.searchsorted(breaks[1:], x, side="right")])


# `nonzero` and `frozen` only help evaluation and differentiation, and leave the circuit as it is.
_UNARY: dict[Op, Callable[..., Real]] = {
    Op.NEG: operator.neg, Op.ABS: abs, Op.SIN: functions.sin, Op.COS: functions.cos,
    Op.EXP: functions.exp, Op.LOG: functions.log, Op.SQRT: functions.sqrt,
    Op.FLOOR: functions.floor, Op.NONZERO: lambda x: x, Op.FROZEN: lambda x: x,
}  # fmt: skip
_BINARY: dict[Op, Callable[..., Real]] = {
    Op.ADD: operator.add, Op.SUB: operator.sub, Op.MUL: operator.mul,
    Op.DIV: functions.divide_or_nan,
    Op.ATAN2: functions.atan2, Op.MAX: functions.maximum,
    Op.GATE: functions.value_if_positive_else_zero,
}  # fmt: skip
