"""Solving a circuit's equations for many outcomes and frequencies at once.

Each set of the terms' factors is called a lane, and all lanes share one sparse order of
elimination. A fixed order meets a small pivot at some frequencies, so every solution is checked by
its residual, row by row. One that fails is refined. If it still fails, it is solved again with
pivots chosen for it alone.

The kernels work on a *block* of lanes at a time. Each of its rows holds the lanes' real parts and
then their imaginary parts, at a fixed distance, so that the loops over lanes are vectorised.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.circuits.mna.ordering import SparseLuPlan
from design.compiled import kernel

# A solution is accepted if it is exact for a circuit whose terms are off by at most this share,
# which is some hundreds of roundings.
BACKWARD_ERROR = 1e-13
_ADJOINT_RESIDUAL = 1e-11  # of a right side; a slope is then far more exact than any use needs
_REFINEMENTS = 2  # if so many do not help, the pivots are at fault
# An unknown that a refinement cancels to this share was only rounding, and is set to zero. A row
# whose terms are all truly zero, as at an ideal amplifier's input, passes its check no other way.
_CANCELLED = 1e-8
UNDERFLOW = 1e-300  # a residual below this is accepted whatever the size of its row
_LARGEST_PRODUCT = 1e100  # a product of pivots is moved into its logarithm before it can overflow
_LEAST_PRODUCT = 1e-100
_LANES = 64  # lanes at a time, whose slots stay in the cache


class BatchedSparseSolver(NamedTuple):
    """A sparse LU solver for one circuit's MNA equations at many sets of part values.

    It holds the rows and columns of the stamps, and one order of elimination that all sets share.
    """

    size: int  # of the unknowns, with the ground
    places: Ints  # (terms, 4): each term's two rows and two columns
    order: SparseLuPlan

    def solve(self, stamp_values: Floats, right_hand_sides: Any) -> Any:
        """Solve A x = b, and also the adjoint equations A' x = c if c is given.

        `right_hand_sides` holds b, and then any c. Each column of `stamp_values` describes one
        matrix A, with each stamp's real part and then its imaginary part. The result is (right-hand
        sides, unknowns, matrices).
        """
        return self._solve_batch(
            stamp_values,
            right_hand_sides.reshape(len(right_hand_sides), -1, 1),
            starts_with_adjoint=0,
        )

    def solve_adjoints(self, stamp_values: Floats, right_hand_sides: Any) -> Any:
        """Solve the transposed DC equations A' x = b, with a different b for each matrix A.

        Each column of `stamp_values` gives one matrix, and the same column of `right_hand_sides`
        gives its b. The result is (unknowns, matrices).
        """
        return self._solve_batch(stamp_values, right_hand_sides[None], starts_with_adjoint=1)[0]

    def _solve_batch(
        self, stamp_values: Floats, right_hand_sides: Any, starts_with_adjoint: int
    ) -> Any:
        """Solve a batch of matrices, and solve again with pivoting any that come out inexact.

        `right_hand_sides` is (right-hand sides, unknowns, 1 or matrices). `starts_with_adjoint` is
        0 if the first right-hand side is for the direct equations, and 1 if it is for the adjoint
        ones.
        """
        lanes = stamp_values.shape[1]
        x = np.empty((len(right_hand_sides), self.size, lanes), complex)
        accurate = np.ones(lanes, dtype=bool)
        right_hand_sides = np.ascontiguousarray(right_hand_sides)
        _solve_with_refinement(
            stamp_values,
            self.places,
            *self.order,
            right_hand_sides,
            starts_with_adjoint,
            x,
            accurate,
        )
        if starts_with_adjoint and not accurate.all():
            accurate |= self._accurate_adjoint_mask(stamp_values, right_hand_sides[0], x[0])
        for lane in np.flatnonzero(~accurate):
            x[:, 1:, lane] = self._solve_with_pivoting(
                stamp_values[::2, lane] + 1j * stamp_values[1::2, lane],
                right_hand_sides[:, :, min(lane, right_hand_sides.shape[2] - 1)],
                "NT"[starts_with_adjoint:],
            )
        return x

    def _accurate_adjoint_mask(self, stamp_values: Floats, right_hand_sides: Any, x: Any) -> Bools:
        """Return a mask of the DC adjoint solutions whose residual is small enough to accept.

        The residual is compared with the largest entry of the right-hand side. The usual check
        instead compares each equation's residual with that equation's terms. It wrongly fails
        beyond an amplifier's output, where the adjoint solution is zero but for rounding and adds
        nothing to any derivative.
        """
        a, b, c, d = self.places.T
        lanes = x.shape[1]
        flows = (stamp_values[::2] * (x.real[a] - x.real[b])).ravel()
        residual = right_hand_sides.real.flatten()
        for rows, sign in ((c, 1.0), (d, -1.0)):
            cells = rows[:, None] * lanes + np.arange(lanes)
            residual -= sign * np.bincount(cells.ravel(), flows, x.size)
        largest = np.abs(residual.reshape(x.shape)[1:]).max(axis=0)
        return np.asarray(largest <= _ADJOINT_RESIDUAL * np.abs(right_hand_sides.real).max(axis=0))

    def _solve_with_pivoting(
        self, stamp_values: Any, right_hand_sides: Any, transpose_modes: str
    ) -> Any:
        """Solve one matrix by SuperLU, with one refinement. A singular matrix gives NaN."""
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        if not np.isfinite(stamp_values).all():
            return np.nan
        rows = self.places[:, [0, 0, 1, 1]].ravel()
        columns = self.places[:, [2, 3, 2, 3]].ravel()
        entries = np.outer(stamp_values, [1, -1, -1, 1]).ravel()
        matrix = csc_array((entries, (rows, columns)), shape=(self.size, self.size))[1:, 1:]
        try:
            lu = splu(matrix)
        except RuntimeError:  # singular
            return np.nan
        solutions = []
        for side, mode in zip(right_hand_sides[:, 1:], transpose_modes, strict=False):
            used = matrix if mode == "N" else matrix.T
            x = lu.solve(side, mode)
            solutions.append(x + lu.solve(side - used @ x, mode))
        return solutions

    def log_determinant(self, stamp_values: Floats) -> Any:
        """Return the matrix's log determinant for each column of `stamp_values`.

        The result may be off by an additive constant that all columns share, and by multiples of
        2πj.
        """
        out = np.empty(stamp_values.shape[1], complex)
        _log_determinant(stamp_values, *self.order, out)
        return out


@kernel
def _read_batched_complex(batch_array: Floats, row: int, batch_index: int) -> complex:
    """Return one complex entry of one of the matrices or vectors that are solved together.

    `batch_array` is the flat array that holds them all, `batch_index` is the matrix's or vector's
    index, and `row` is the entry's index.
    """
    at = np.uint64(2 * _LANES * row + batch_index)
    return complex(batch_array[at], batch_array[at + np.uint64(_LANES)])


@kernel
def _write_batched_complex(batch_array: Floats, row: int, batch_index: int, z: complex) -> None:
    """Set one complex entry of one of the matrices or vectors that are solved together to `z`.

    `batch_array` is the flat array that holds them all, `batch_index` is the matrix's or vector's
    index, and `row` is the entry's index.
    """
    at = np.uint64(2 * _LANES * row + batch_index)
    batch_array[at] = z.real
    batch_array[at + np.uint64(_LANES)] = z.imag


@kernel
def _abs_real_plus_abs_imag(z: complex) -> float:
    """Return |Re z| + |Im z|, which is a cheap upper bound on |z|."""
    return abs(z.real) + abs(z.imag)


@kernel
def _factorise(
    batch_stamp_values: Floats, stamp_slots: Ints, pivots: Ints, lower: Ints, upper: Ints,
    update_slots: Ints, step_ends: Ints, lu_entries: Floats, batch_size: int,
) -> None:  # fmt: skip
    """Assemble a batch of sparse matrices in `lu_entries`, and LU-factorise them in place.

    `batch_stamp_values` holds the stamp values of `batch_size` matrices. Each pivot is replaced by
    its reciprocal.
    """
    for s in range(len(lu_entries) // (2 * _LANES)):
        for k in range(batch_size):
            _write_batched_complex(lu_entries, s, k, 0j)
    for t in range(len(stamp_slots)):
        for corner in range(4):
            s = stamp_slots[t, corner]
            sign = 1.0 if corner % 3 == 0 else -1.0
            for k in range(batch_size if s else 0):
                z = _read_batched_complex(batch_stamp_values, t, k)
                _write_batched_complex(
                    lu_entries,
                    s,
                    k,
                    _read_batched_complex(lu_entries, s, k) + complex(sign * z.real, sign * z.imag),
                )
    update = 0
    for step in range(len(pivots)):
        p = pivots[step, 0]
        for k in range(batch_size):
            z = _read_batched_complex(lu_entries, p, k)
            inverse = 1 / (z.real * z.real + z.imag * z.imag)
            _write_batched_complex(lu_entries, p, k, complex(z.real * inverse, -z.imag * inverse))
        for i in range(step_ends[step, 0], step_ends[step + 1, 0]):
            s = lower[i, 0]
            for k in range(batch_size):
                _write_batched_complex(
                    lu_entries,
                    s,
                    k,
                    _read_batched_complex(lu_entries, s, k)
                    * _read_batched_complex(lu_entries, p, k),
                )
            for j in range(step_ends[step, 1], step_ends[step + 1, 1]):
                t = update_slots[update]
                u = upper[j, 0]
                update += 1
                for k in range(batch_size):
                    _write_batched_complex(
                        lu_entries,
                        t,
                        k,
                        _read_batched_complex(lu_entries, t, k)
                        - _read_batched_complex(lu_entries, s, k)
                        * _read_batched_complex(lu_entries, u, k),
                    )


@kernel
def _forward_back_substitute(
    lu_entries: Floats, pivots: Ints, lower: Ints, upper: Ints, step_ends: Ints, transposed: int,
    b: Floats, x: Floats, batch_size: int,
) -> None:  # fmt: skip
    """Solve A x = b from the LU factors in `lu_entries`, or A' x = b if `transposed` is 1.

    `b` is overwritten.
    """
    first, second = (upper, lower) if transposed else (lower, upper)
    for step in range(len(pivots)):
        p = pivots[step, 0]
        row = pivots[step, 1 + transposed]
        for k in range(batch_size if transposed else 0):
            _write_batched_complex(
                b,
                row,
                k,
                _read_batched_complex(b, row, k) * _read_batched_complex(lu_entries, p, k),
            )
        for i in range(step_ends[step, transposed], step_ends[step + 1, transposed]):
            s = first[i, 0]
            other = first[i, 1]
            for k in range(batch_size):
                _write_batched_complex(
                    b,
                    other,
                    k,
                    _read_batched_complex(b, other, k)
                    - _read_batched_complex(lu_entries, s, k) * _read_batched_complex(b, row, k),
                )
    for step in range(len(pivots) - 1, -1, -1):
        p = pivots[step, 0]
        row = pivots[step, 1 + transposed]
        column = pivots[step, 2 - transposed]
        for i in range(step_ends[step, 1 - transposed], step_ends[step + 1, 1 - transposed]):
            s = second[i, 0]
            other = second[i, 1]
            for k in range(batch_size):
                _write_batched_complex(
                    b,
                    row,
                    k,
                    _read_batched_complex(b, row, k)
                    - _read_batched_complex(lu_entries, s, k) * _read_batched_complex(x, other, k),
                )
        if transposed:
            for k in range(batch_size):
                _write_batched_complex(x, column, k, _read_batched_complex(b, row, k))
        else:
            for k in range(batch_size):
                _write_batched_complex(
                    x,
                    column,
                    k,
                    _read_batched_complex(b, row, k) * _read_batched_complex(lu_entries, p, k),
                )


@kernel
def _compute_and_check_residuals(
    batch_stamp_values: Floats, stamp_positions: Ints, transposed: int, b: Floats, x: Floats,
    residuals_out: Floats, scale: Floats, failure_counts_out: Ints,
) -> None:  # fmt: skip
    """Set `residuals_out` to the residual b - A x for a batch of matrices A, and check its size.

    `failure_counts_out` is set, for each matrix, to the number of equations whose residual is too
    large. An equation's residual is compared with the summed magnitudes of the equation's terms,
    which are written to `scale`.
    """
    lanes = len(failure_counts_out)
    size = len(scale) - 1
    for i in range(size):
        for k in range(lanes):
            z = _read_batched_complex(b, i, k)
            _write_batched_complex(residuals_out, i, k, z)
            scale[i, k] = _abs_real_plus_abs_imag(z)
    spare = size  # this row of `residuals_out` and of `scale` holds one term's flow and its size
    for t in range(len(stamp_positions)):
        c, d = stamp_positions[t, 2 - 2 * transposed], stamp_positions[t, 3 - 2 * transposed]
        for k in range(lanes):
            z = _read_batched_complex(batch_stamp_values, t, k)
            _write_batched_complex(
                residuals_out,
                spare,
                k,
                z * (_read_batched_complex(x, c, k) - _read_batched_complex(x, d, k)),
            )
            scale[spare, k] = _abs_real_plus_abs_imag(z) * (
                _abs_real_plus_abs_imag(_read_batched_complex(x, c, k))
                + _abs_real_plus_abs_imag(_read_batched_complex(x, d, k))
            )
        for end in range(2):
            i = stamp_positions[t, 2 * transposed + end]
            sign = 1.0 if end else -1.0
            for k in range(lanes if i else 0):
                z = _read_batched_complex(residuals_out, spare, k)
                _write_batched_complex(
                    residuals_out,
                    i,
                    k,
                    _read_batched_complex(residuals_out, i, k)
                    + complex(sign * z.real, sign * z.imag),
                )
                scale[i, k] += scale[spare, k]
    for k in range(lanes):
        failure_counts_out[k] = 0
    for i in range(1, size):
        for k in range(lanes):
            failure_counts_out[k] += (
                not _abs_real_plus_abs_imag(_read_batched_complex(residuals_out, i, k))
                <= BACKWARD_ERROR * scale[i, k] + UNDERFLOW
            )


@kernel
def _copy_stamp_values_to_batch(
    stamp_values: Floats, first_column: int, batch_stamp_values: Floats
) -> int:
    """Copy the next batch of columns of `stamp_values` into `batch_stamp_values`.

    The batch starts at `first_column`. Each column holds the stamp values of one matrix. Returns
    the number of columns copied.
    """
    lanes = min(_LANES, stamp_values.shape[1] - first_column)
    for row in range(len(stamp_values)):
        for k in range(lanes):
            batch_stamp_values[np.uint64(_LANES * row + k)] = stamp_values[
                row, np.uint64(first_column + k)
            ]
    return lanes


@kernel
def _copy_right_hand_sides_to_batch(
    right_hand_side: Any, first_column: int, b: Floats, batch_size: int
) -> None:
    """Copy the right-hand sides of a batch of `batch_size` matrices into the work array `b`.

    `right_hand_side` has one column that all matrices share, or one for each, of which the batch
    starts at column `first_column`.
    """
    for i in range(len(right_hand_side)):
        if right_hand_side.shape[1] == 1:
            z = right_hand_side[i, 0]
            for k in range(batch_size):
                _write_batched_complex(b, i, k, z)
        else:
            for k in range(batch_size):
                _write_batched_complex(b, i, k, right_hand_side[i, first_column + k])


@kernel
def _solve_with_refinement(
    stamp_values: Floats, stamp_positions: Ints, slot_count: int, stamp_slots: Ints, pivots: Ints,
    lower: Ints, upper: Ints, update_slots: Ints, step_ends: Ints, right_hand_sides: Any,
    starts_with_adjoint: int, out: Any, is_accurate_out: Bools,
) -> None:  # fmt: skip
    """Solve the equations for each column of `stamp_values`, writing to `out`.

    `is_accurate_out` is set to false for each column whose residual stays large after refinement.
    """
    size = out.shape[1]
    y = np.empty(len(stamp_values) * _LANES)
    a = np.empty(slot_count * 2 * _LANES)
    r = np.empty((size + 1) * 2 * _LANES)
    b = np.empty(size * 2 * _LANES)
    x = np.empty(size * 2 * _LANES)
    change = np.empty(size * 2 * _LANES)
    scale = np.empty((size + 1, _LANES))
    counts = np.empty(_LANES, np.int64)
    for k in range(_LANES):
        _write_batched_complex(x, 0, k, 0j)  # the ground
    for first in range(0, len(is_accurate_out), _LANES):
        lanes = _copy_stamp_values_to_batch(stamp_values, first, y)
        misses = counts[:lanes]
        _factorise(y, stamp_slots, pivots, lower, upper, update_slots, step_ends, a, lanes)
        for number in range(len(right_hand_sides)):
            transposed = starts_with_adjoint + number
            _copy_right_hand_sides_to_batch(right_hand_sides[number], first, b, lanes)
            _copy_right_hand_sides_to_batch(right_hand_sides[number], first, r, lanes)
            _forward_back_substitute(a, pivots, lower, upper, step_ends, transposed, r, x, lanes)
            _compute_and_check_residuals(y, stamp_positions, transposed, b, x, r, scale, misses)
            for _ in range(_REFINEMENTS):
                if not misses.any():
                    break
                _forward_back_substitute(
                    a, pivots, lower, upper, step_ends, transposed, r, change, lanes
                )
                for i in range(1, size):
                    for k in range(lanes):
                        if misses[k]:  # a lane's result must not depend on its neighbours
                            refined = _read_batched_complex(x, i, k) + _read_batched_complex(
                                change, i, k
                            )
                            if _abs_real_plus_abs_imag(
                                refined
                            ) < _CANCELLED * _abs_real_plus_abs_imag(
                                _read_batched_complex(x, i, k)
                            ):
                                refined = 0j
                            _write_batched_complex(x, i, k, refined)
                _compute_and_check_residuals(y, stamp_positions, transposed, b, x, r, scale, misses)
            for i in range(size):
                for k in range(lanes):
                    # Adding zero clears the sign of a zero, which would turn a phase by 360°.
                    out[number, i, np.uint64(first + k)] = _read_batched_complex(x, i, k) + 0j
            for k in range(lanes):
                is_accurate_out[first + k] &= misses[k] == 0


@kernel
def _log_determinant(
    stamp_values: Floats, slot_count: int, stamp_slots: Ints, pivots: Ints, lower: Ints,
    upper: Ints, update_slots: Ints, step_ends: Ints, out: Any,
) -> None:  # fmt: skip
    """Set `out` to the log determinant for each column of `stamp_values`.

    It is the sum of the logarithms of the pivots.
    """
    y = np.empty(len(stamp_values) * _LANES)
    a = np.empty(slot_count * 2 * _LANES)
    for first in range(0, len(out), _LANES):
        lanes = _copy_stamp_values_to_batch(stamp_values, first, y)
        _factorise(y, stamp_slots, pivots, lower, upper, update_slots, step_ends, a, lanes)
        for k in range(lanes):
            total = 0j
            product = 1 + 0j
            for step in range(len(pivots)):
                product *= _read_batched_complex(a, pivots[step, 0], k)
                if not _LEAST_PRODUCT < _abs_real_plus_abs_imag(product) < _LARGEST_PRODUCT:
                    total = total + np.log(product)
                    product = 1 + 0j
            out[first + k] = -(total + np.log(product))


@kernel
def add_adjoint_derivatives(
    stamp_derivatives: Floats,
    stamp_positions: Ints,
    variable_indices: Ints,
    solutions: Any,
    out: Any,
) -> None:
    """Add the output's derivatives to `out` (variables, matrices), by the adjoint method.

    `solutions` holds the solution x of the circuit's equations, and then the adjoint solution y. A
    derivative is -y' dA x, where dA is the derivative of the matrix. Each pair of rows in
    `stamp_derivatives` holds the real and imaginary part of one stamp's derivative.
    `stamp_positions` gives that stamp's rows and columns, and `variable_indices` gives the index of
    the variable.
    """
    for t in range(len(variable_indices)):
        a, b, c, d = stamp_positions[t]
        for k in range(out.shape[1]):
            slope = complex(stamp_derivatives[2 * t, k], stamp_derivatives[2 * t + 1, k])
            out[variable_indices[t], k] -= (
                slope
                * (solutions[1, a, k] - solutions[1, b, k])
                * (solutions[0, c, k] - solutions[0, d, k])
            )
