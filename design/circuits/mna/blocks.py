"""A circuit's equations split into blocks that feed nothing back into one another.

In block triangular form, the determinant is the product of those of the diagonal blocks. Each stage
of a buffered filter is then a small problem in a few parts, and its poles can be searched alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.circuits.mna.equations import RankOneStamp
from design.circuits.mna.graphs import perfect_matching, strong_components
from design.symbolic.adjoint import gradient
from design.symbolic.graph import Graph
from design.symbolic.signs import infer_formula_signs
from design.symbolic.tape import FormulaEvaluator

_ANY_FREQUENCY = np.zeros(1)  # a term's constant, reactive and delay do not depend on it
# Perfectly coupled coils have an eigenvalue of 0, which rounding may make this negative.
_ROUNDED_ZERO = -1e-12
_LARGEST_DENSE = 120  # unknowns. Beyond these, a sparse factorisation repays the cost of its calls
_MOST_NUMBERS = 1 << 20  # in one batch of matrices, which bounds the memory


class _SparsityPattern(NamedTuple):
    """The sparsity pattern of an MNA matrix: its E nonzero entries, listed row by row."""

    rows: Ints
    columns: Ints
    firsts: Ints  # the first entry of each row
    terms: Ints  # those that add to the first entry, then those that add to the second, and so on
    signs: Floats  # with which they do so
    first_terms: Ints  # where each entry's share of those two arrays begins

    @staticmethod
    def from_incidence_matrices(U: Floats, V: Floats) -> _SparsityPattern:
        """Return the sparsity pattern of U D V', where D is any diagonal matrix.

        U and V are the incidence matrices that place each stamp in the rows and the columns.
        """
        rows, columns = np.nonzero(np.abs(U) @ np.abs(V).T)
        stamps = U[rows] * V[columns]
        entries, terms = np.nonzero(stamps)
        firsts = rows.searchsorted(range(len(U)))
        first_terms = entries.searchsorted(range(len(rows)))
        return _SparsityPattern(rows, columns, firsts, terms, stamps[entries, terms], first_terms)

    def nonzero_entries_from_stamps(self, stamp_values: Any) -> Any:
        """Return the nonzero entries (P, E) of the matrix for each row of stamp values."""
        return np.add.reduceat(stamp_values[:, self.terms] * self.signs, self.first_terms, axis=1)

    def matrices(self, nonzero_entries: Any) -> Any:
        """Return a dense matrix for each row of `nonzero_entries`."""
        size = len(self.firsts)
        matrices = np.zeros((len(nonzero_entries), size, size), nonzero_entries.dtype)
        matrices[:, self.rows, self.columns] = nonzero_entries
        return matrices

    def solve_sparse(self, nonzero_entries: Any, right_hand_sides: Floats) -> Any:
        """Solve A x = `right_hand_sides` by sparse LU, where A has these `nonzero_entries`.

        A singular matrix gives NaN.
        """
        from scipy.sparse import csr_array
        from scipy.sparse.linalg import splu

        size = len(self.firsts)
        row_ends = np.append(self.firsts, len(nonzero_entries))
        matrix = csr_array((nonzero_entries, self.columns, row_ends), shape=(size, size))
        try:
            return splu(matrix.tocsc(), relax=1, panel_size=1).solve(
                right_hand_sides.astype(nonzero_entries.dtype)
            )
        except RuntimeError:
            return np.full(right_hand_sides.shape, np.nan)


class EquationBlock:
    """A square submatrix of the MNA matrix: the equations `rows` in the unknowns `columns`.

    `terms` lists the rank-one stamps that have an entry in the submatrix. The submatrix is U
    diag(constant + s * reactive) V', where s is the complex frequency. The incidence matrices U and
    V have one column for each stamp.
    """

    def __init__(
        self, graph: Graph, terms: Sequence[RankOneStamp], rows: Ints, columns: Ints
    ) -> None:
        self._graph = graph
        self.rows = rows
        self.columns = columns
        row_set = set(rows.tolist())
        column_set = set(columns.tolist())
        self.terms = [t for t in terms if row_set & {*t.rows} and column_set & {*t.columns}]
        self.size = len(rows)

    @cached_property
    def parameter_indices(self) -> list[int]:
        """The indices of the circuit parameters that this part of the MNA matrix depends on."""
        return self._graph.parameter_indices_used_by(self._coefficient_formulas)

    @cached_property
    def incidence_matrices(self) -> tuple[Floats, Floats]:
        """The incidence matrices of the stamps: U for the rows, and V for the columns.

        Each is shaped (unknowns, stamps), and has entries of 1, -1 and 0.
        """
        unknowns = np.arange(self.size)[:, None]
        U, V = (
            (unknowns == plus) * 1.0 - (unknowns == minus)
            for plus, minus in self._zero_based_stamp_indices
        )
        return U, V

    @cached_property
    def stamp_rows_and_columns(self) -> Ints:
        """A (stamps, 4) array of each stamp's two row numbers and two column numbers.

        They count from 1 within this submatrix. A row or a column outside the submatrix is 0.
        """
        return np.ascontiguousarray(
            (self._zero_based_stamp_indices.reshape(4, -1).T + 1) % (self.size + 1)
        )

    def solve(self, stamp_values: Any, right_hand_sides: Floats, transposed: bool = False) -> Any:
        """Solve the block's equations, or their transpose, for P sets of stamp values.

        Each row of `stamp_values` gives one matrix U diag(that row) V', and the columns of
        `right_hand_sides` are the right-hand sides. The result is (P, size, right-hand sides). A
        singular matrix gives NaN.
        """
        pattern = self._sparsity_patterns[transposed]
        entries = pattern.nonzero_entries_from_stamps(stamp_values)
        # Siemens and gains share the matrix, so each row is scaled.
        scale = 1 / np.maximum.reduceat(np.abs(entries), pattern.firsts, axis=1)
        entries = np.nan_to_num(entries * scale[:, pattern.rows])
        right_hand_sides = right_hand_sides * scale[:, :, None]
        if self.size > _LARGEST_DENSE:
            return np.array(list(map(pattern.solve_sparse, entries, right_hand_sides))).reshape(
                right_hand_sides.shape
            )
        matrices = pattern.matrices(entries)
        try:
            return np.linalg.solve(matrices, right_hand_sides)
        except np.linalg.LinAlgError:
            singular = np.linalg.slogdet(matrices).sign == 0
            matrices[singular] = np.eye(self.size)
            right_hand_sides[singular] = np.nan
            return np.linalg.solve(matrices, right_hand_sides)

    def determinant_signs_and_logs(self, stamp_values: Any) -> tuple[Any, Floats]:
        """Return the sign and log magnitude of the determinant for each row of stamp values."""
        pattern = self._sparsity_patterns[0]
        step = max(1, _MOST_NUMBERS // self.size**2)
        parts = [
            np.linalg.slogdet(
                pattern.matrices(pattern.nonzero_entries_from_stamps(stamp_values[i : i + step]))
            )
            for i in range(0, len(stamp_values), step)
        ]
        signs, magnitudes = map(np.concatenate, zip(*parts, strict=True))
        return signs, magnitudes

    def voltages_across_stamps(
        self, x: Any, stamp_indices: Any = slice(None), transposed: bool = False
    ) -> Any:
        """Return the voltage across each stamp in `stamp_indices`, or the current that controls it.

        `x` holds solutions of the equations. The result is V' x, shaped (points, stamps, right-hand
        sides), where V is the incidence matrix of the columns. If `transposed`, the incidence
        matrix U of the rows is used instead.
        """
        plus, minus = self._zero_based_stamp_indices[0 if transposed else 1][:, stamp_indices]
        padded = np.concatenate([x, np.zeros((len(x), 1, x.shape[2]))], axis=1)
        return padded[:, plus] - padded[:, minus]

    @cached_property
    def _sparsity_patterns(self) -> tuple[_SparsityPattern, _SparsityPattern]:
        """The sparsity patterns of the submatrix and of its transpose."""
        U, V = self.incidence_matrices
        return _SparsityPattern.from_incidence_matrices(
            U, V
        ), _SparsityPattern.from_incidence_matrices(V, U)

    @cached_property
    def _zero_based_stamp_indices(self) -> Ints:
        """The two row and two column indices of each stamp, shaped (2, 2, terms).

        They count from 0, and a row or a column outside the block has the index `size`.
        """
        ends = []
        for unknowns, side in ((self.rows, "rows"), (self.columns, "columns")):
            place = {unknown: i for i, unknown in enumerate(unknowns.tolist())}
            ends.append([[place.get(k, self.size) for k in getattr(t, side)] for t in self.terms])
        return np.array(ends, np.int64).transpose(0, 2, 1)

    def stamp_coefficients(self, points: Floats) -> Floats:
        """Return each MNA stamp's constant part, coefficient of s and delay.

        The result is shaped (3, points, stamps), for the parameter vectors `points`.
        """
        table = self._compiled_stamp_coefficients(points, _ANY_FREQUENCY)[:, :, 0]
        return table.reshape(len(self.terms), 3, len(points)).transpose(1, 2, 0)

    def stamp_coefficient_derivatives(self, points: Floats) -> tuple[Ints, Ints, Floats]:
        """Return the nonzero derivatives of the stamps' values with respect to the parameters.

        The result is three arrays: the stamp index of each derivative, its parameter index, and the
        values. The values are shaped (2, points, derivatives). They are those of the stamp's
        constant part, and then those of its coefficient of s.
        """
        terms, parameters, tape = self._compiled_sparse_derivatives
        table = tape(points, _ANY_FREQUENCY)[:, :, 0].reshape(len(terms), 2, len(points))
        return terms, parameters, table.transpose(1, 2, 0)

    def is_passive(self, node_count: int, positive_parameter_mask: Bools, point: Floats) -> bool:
        """Say whether these equations describe only passive parts, at all parameter values.

        The unknowns with an index below `node_count` are node voltages. `positive_parameter_mask`
        is a mask of the parameters that stay above 0. Coupled inductors are checked at the
        parameter values `point`.
        """
        if not all(t.passive for t in self.terms) or set(self.rows) != set(self.columns):
            return False
        signs = np.reshape(
            infer_formula_signs(self._graph, self._coefficient_formulas, positive_parameter_mask),
            (-1, 3),
        )
        for term, (constant, reactive, delay) in zip(self.terms, signs, strict=True):
            # An admittance adds to a node's equation, and an impedance takes from a branch's.
            wanted = 1 if max(term.rows) < node_count else -1
            absorbs = (term.constant == 0 or constant == wanted) and (
                term.reactive == 0 or reactive == wanted
            )
            if delay != 1 or (term.rows == term.columns and not absorbs):
                return False
        return self._couplings_are_passive(point)

    def _couplings_are_passive(self, point: Floats) -> bool:
        """Say whether the coupled inductors can never store negative energy.

        This is checked only at the parameter values `point`. So the answer is false if a coupling
        coefficient depends on a parameter, and could differ elsewhere.
        """
        mutual = [i for i, t in enumerate(self.terms) if t.reactive != 0 and t.rows != t.columns]
        if not mutual:
            return True
        coils = {self.terms[i].rows for i in mutual}
        coil_terms = [
            i for i, t in enumerate(self.terms) if t.rows == t.columns and t.rows in coils
        ]
        used, allowed = (
            {
                *self._graph.parameter_indices_used_by(
                    [self.terms[i].reactive for i in terms_of_kind]
                )
            }
            for terms_of_kind in (mutual, coil_terms)
        )
        U, V = self.incidence_matrices
        both = coil_terms + mutual
        inductance = -(U[:, both] * self.stamp_coefficients(point[None])[1, 0, both]) @ V[:, both].T
        scale = np.sqrt(np.where(inductance.diagonal() > 0, inductance.diagonal(), 1.0))
        lowest = np.linalg.eigvalsh(inductance / np.outer(scale, scale))[0]
        return used <= allowed and lowest > _ROUNDED_ZERO

    @cached_property
    def _coefficient_formulas(self) -> list[Any]:
        return [x for term in self.terms for x in (term.constant, term.reactive, term.delay)]

    @cached_property
    def _compiled_stamp_coefficients(self) -> FormulaEvaluator:
        return FormulaEvaluator(self._graph, self._coefficient_formulas)

    @cached_property
    def _compiled_sparse_derivatives(self) -> tuple[Ints, Ints, FormulaEvaluator]:
        places = []
        outputs = []
        for row, term in enumerate(self.terms):
            for i in self._graph.parameter_indices_used_by([term.constant, term.reactive]):
                by = [self._graph.parameters[i]]
                places.append((row, i))
                outputs += [*gradient(term.constant, by), *gradient(term.reactive, by)]
        terms, parameters = np.array(places, dtype=np.int64).reshape(-1, 2).T
        return terms, parameters, FormulaEvaluator(self._graph, outputs)


def diagonal_blocks(graph: Graph, stamps: Sequence[RankOneStamp], size: int) -> list[EquationBlock]:
    """Return the diagonal blocks of the MNA matrix in its finest block triangular form.

    The matrix must not be structurally singular.
    """
    live = [term for term in stamps if not term.constant == term.reactive == 0]
    columns_of: list[list[int]] = [[] for _ in range(size)]
    columns_of[0] = [0]  # the ground's equation says only that its voltage is zero
    for term in live:
        for row in filter(None, term.rows):
            columns_of[row] += filter(None, term.columns)
    solved_for = np.array(perfect_matching(columns_of))
    solved_by = np.argsort(solved_for)
    groups = strong_components([solved_by[columns].tolist() for columns in columns_of])
    return [
        EquationBlock(graph, live, np.array(rows), solved_for[rows])
        for rows in groups
        if rows != [0]
    ]
