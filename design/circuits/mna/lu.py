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
from design.circuits.mna.ordering import Elimination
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


class SparseSystem(NamedTuple):
    """A sparse LU solver for one circuit's MNA equations at many sets of part values.

    It holds the rows and columns of the stamps, and one order of elimination that all sets share.
    """

    size: int  # of the unknowns, with the ground
    places: Ints  # (terms, 4): each term's two rows and two columns
    order: Elimination

    def solve(self, factors: Floats, sides: Any) -> Any:
        """Solve A x = sides[0], and the adjoint equations A' x = sides[1] if that is given.

        Each column of `factors` holds the stamp values of one matrix A, with each stamp's real part
        and then its imaginary part. The result is (right-hand sides, unknowns, matrices).
        """
        return self._solve_batch(factors, sides.reshape(len(sides), -1, 1), first_side=0)

    def solve_adjoints(self, factors: Floats, sides: Any) -> Any:
        """Solve the transposed DC equations A' x = b, with a different b for each matrix A.

        Each column of `factors` gives one matrix, and the same column of `sides` gives its b. The
        result is (unknowns, matrices).
        """
        return self._solve_batch(factors, sides[None], first_side=1)[0]

    def _solve_batch(self, factors: Floats, sides: Any, first_side: int) -> Any:
        """Solve a batch of matrices, and solve again with pivoting any that come out inexact.

        `sides` is (right-hand sides, unknowns, 1 or matrices). `first_side` is 0 if the first
        right-hand side is for the direct equations, and 1 if it is for the adjoint ones.
        """
        lanes = factors.shape[1]
        x = np.empty((len(sides), self.size, lanes), complex)
        accurate = np.ones(lanes, dtype=bool)
        sides = np.ascontiguousarray(sides)
        _solve(factors, self.places, *self.order, sides, first_side, x, accurate)
        if first_side and not accurate.all():
            accurate |= self._has_small_residual(factors, sides[0], x[0])
        for lane in np.flatnonzero(~accurate):
            x[:, 1:, lane] = self._solve_with_pivoting(
                factors[::2, lane] + 1j * factors[1::2, lane],
                sides[:, :, min(lane, sides.shape[2] - 1)],
                "NT"[first_side:],
            )
        return x

    def _has_small_residual(self, factors: Floats, sides: Any, x: Any) -> Bools:
        """Return a mask of the DC adjoint solutions whose residual is small enough to accept.

        The residual is compared with the largest entry of the right-hand side. The usual check
        instead compares each equation's residual with that equation's terms. It wrongly fails
        beyond an amplifier's output, where the adjoint solution is zero but for rounding and adds
        nothing to any derivative.
        """
        a, b, c, d = self.places.T
        lanes = x.shape[1]
        flows = (factors[::2] * (x.real[a] - x.real[b])).ravel()
        residual = sides.real.flatten()
        for rows, sign in ((c, 1.0), (d, -1.0)):
            cells = rows[:, None] * lanes + np.arange(lanes)
            residual -= sign * np.bincount(cells.ravel(), flows, x.size)
        largest = np.abs(residual.reshape(x.shape)[1:]).max(axis=0)
        return np.asarray(largest <= _ADJOINT_RESIDUAL * np.abs(sides.real).max(axis=0))

    def _solve_with_pivoting(self, factors: Any, sides: Any, modes: str) -> Any:
        """Solve one matrix by SuperLU, with one refinement. A singular matrix gives NaN."""
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        if not np.isfinite(factors).all():
            return np.nan
        rows = self.places[:, [0, 0, 1, 1]].ravel()
        columns = self.places[:, [2, 3, 2, 3]].ravel()
        entries = np.outer(factors, [1, -1, -1, 1]).ravel()
        matrix = csc_array((entries, (rows, columns)), shape=(self.size, self.size))[1:, 1:]
        try:
            lu = splu(matrix)
        except RuntimeError:  # singular
            return np.nan
        solutions = []
        for side, mode in zip(sides[:, 1:], modes, strict=False):
            used = matrix if mode == "N" else matrix.T
            x = lu.solve(side, mode)
            solutions.append(x + lu.solve(side - used @ x, mode))
        return solutions

    def log_determinant(self, factors: Floats) -> Any:
        """Return the matrix's log determinant for each column of stamp values in `factors`.

        The result may be off by an additive constant that all columns share, and by multiples of
        2πj.
        """
        out = np.empty(factors.shape[1], complex)
        _log_determinant(factors, *self.order, out)
        return out


@kernel
def _get(block: Floats, row: int, lane: int) -> complex:
    """Return entry `row` of matrix or vector number `lane`, from the flat batch array `block`."""
    at = np.uint64(2 * _LANES * row + lane)
    return complex(block[at], block[at + np.uint64(_LANES)])


@kernel
def _put(block: Floats, row: int, lane: int, z: complex) -> None:
    """Set entry `row` of matrix or vector number `lane` to `z`, in the flat batch array `block`."""
    at = np.uint64(2 * _LANES * row + lane)
    block[at] = z.real
    block[at + np.uint64(_LANES)] = z.imag


@kernel
def _taxicab(z: complex) -> float:
    """Return |Re z| + |Im z|, which is a cheap upper bound on |z|."""
    return abs(z.real) + abs(z.imag)


@kernel
def _factorise(
    y: Floats, stamps: Ints, pivots: Ints, lower: Ints, upper: Ints, targets: Ints, ends: Ints,
    a: Floats, lanes: int,
) -> None:  # fmt: skip
    """Assemble a batch of sparse matrices in `a`, and LU-factorise them in place.

    `y` holds the stamp values of `lanes` matrices. Each pivot is replaced by its reciprocal.
    """
    for s in range(len(a) // (2 * _LANES)):
        for k in range(lanes):
            _put(a, s, k, 0j)
    for t in range(len(stamps)):
        for corner in range(4):
            s = stamps[t, corner]
            sign = 1.0 if corner % 3 == 0 else -1.0
            for k in range(lanes if s else 0):
                z = _get(y, t, k)
                _put(a, s, k, _get(a, s, k) + complex(sign * z.real, sign * z.imag))
    update = 0
    for step in range(len(pivots)):
        p = pivots[step, 0]
        for k in range(lanes):
            z = _get(a, p, k)
            inverse = 1 / (z.real * z.real + z.imag * z.imag)
            _put(a, p, k, complex(z.real * inverse, -z.imag * inverse))
        for i in range(ends[step, 0], ends[step + 1, 0]):
            s = lower[i, 0]
            for k in range(lanes):
                _put(a, s, k, _get(a, s, k) * _get(a, p, k))
            for j in range(ends[step, 1], ends[step + 1, 1]):
                t = targets[update]
                u = upper[j, 0]
                update += 1
                for k in range(lanes):
                    _put(a, t, k, _get(a, t, k) - _get(a, s, k) * _get(a, u, k))


@kernel
def _substitute(
    a: Floats, pivots: Ints, lower: Ints, upper: Ints, ends: Ints, transposed: int, b: Floats,
    x: Floats, lanes: int,
) -> None:  # fmt: skip
    """Solve A x = b from the LU factors in `a`, or A' x = b if `transposed` is 1.

    `b` is overwritten.
    """
    first, second = (upper, lower) if transposed else (lower, upper)
    for step in range(len(pivots)):
        p = pivots[step, 0]
        row = pivots[step, 1 + transposed]
        for k in range(lanes if transposed else 0):
            _put(b, row, k, _get(b, row, k) * _get(a, p, k))
        for i in range(ends[step, transposed], ends[step + 1, transposed]):
            s = first[i, 0]
            other = first[i, 1]
            for k in range(lanes):
                _put(b, other, k, _get(b, other, k) - _get(a, s, k) * _get(b, row, k))
    for step in range(len(pivots) - 1, -1, -1):
        p = pivots[step, 0]
        row = pivots[step, 1 + transposed]
        column = pivots[step, 2 - transposed]
        for i in range(ends[step, 1 - transposed], ends[step + 1, 1 - transposed]):
            s = second[i, 0]
            other = second[i, 1]
            for k in range(lanes):
                _put(b, row, k, _get(b, row, k) - _get(a, s, k) * _get(x, other, k))
        if transposed:
            for k in range(lanes):
                _put(x, column, k, _get(b, row, k))
        else:
            for k in range(lanes):
                _put(x, column, k, _get(b, row, k) * _get(a, p, k))


@kernel
def _residual(
    y: Floats, places: Ints, transposed: int, b: Floats, x: Floats, r: Floats, scale: Floats,
    misses: Ints,
) -> None:  # fmt: skip
    """Set `r` to the residual b - A x for a batch of matrices A, and check its size.

    `misses` is set, for each matrix, to the number of equations whose residual is too large. An
    equation's residual is compared with the summed magnitudes of the equation's terms, which are
    written to `scale`.
    """
    lanes = len(misses)
    size = len(scale) - 1
    for i in range(size):
        for k in range(lanes):
            z = _get(b, i, k)
            _put(r, i, k, z)
            scale[i, k] = _taxicab(z)
    spare = size  # this row of `r` and of `scale` holds one term's flow and its size
    for t in range(len(places)):
        c, d = places[t, 2 - 2 * transposed], places[t, 3 - 2 * transposed]
        for k in range(lanes):
            z = _get(y, t, k)
            _put(r, spare, k, z * (_get(x, c, k) - _get(x, d, k)))
            scale[spare, k] = _taxicab(z) * (_taxicab(_get(x, c, k)) + _taxicab(_get(x, d, k)))
        for end in range(2):
            i = places[t, 2 * transposed + end]
            sign = 1.0 if end else -1.0
            for k in range(lanes if i else 0):
                z = _get(r, spare, k)
                _put(r, i, k, _get(r, i, k) + complex(sign * z.real, sign * z.imag))
                scale[i, k] += scale[spare, k]
    for k in range(lanes):
        misses[k] = 0
    for i in range(1, size):
        for k in range(lanes):
            misses[k] += not _taxicab(_get(r, i, k)) <= BACKWARD_ERROR * scale[i, k] + UNDERFLOW


@kernel
def _load_factors(factors: Floats, first: int, y: Floats) -> int:
    """Copy the next batch of columns of `factors`, from column `first` on, into `y`.

    Each column holds the stamp values of one matrix. Returns the number of columns copied.
    """
    lanes = min(_LANES, factors.shape[1] - first)
    for row in range(len(factors)):
        for k in range(lanes):
            y[np.uint64(_LANES * row + k)] = factors[row, np.uint64(first + k)]
    return lanes


@kernel
def _load_side(side: Any, first: int, b: Floats, lanes: int) -> None:
    """Copy the right-hand sides of a batch of `lanes` matrices into the work array `b`.

    `side` has one column that all matrices share, or one for each, of which the batch starts at
    column `first`.
    """
    for i in range(len(side)):
        if side.shape[1] == 1:
            z = side[i, 0]
            for k in range(lanes):
                _put(b, i, k, z)
        else:
            for k in range(lanes):
                _put(b, i, k, side[i, first + k])


@kernel
def _solve(
    factors: Floats, places: Ints, slots: int, stamps: Ints, pivots: Ints, lower: Ints,
    upper: Ints, targets: Ints, ends: Ints, sides: Any, first_side: int, out: Any, accurate: Bools,
) -> None:  # fmt: skip
    """Solve the equations for each column of stamp values in `factors`, writing to `out`.

    `accurate` is set to false for each column whose residual stays large after refinement.
    """
    size = out.shape[1]
    y = np.empty(len(factors) * _LANES)
    a = np.empty(slots * 2 * _LANES)
    r = np.empty((size + 1) * 2 * _LANES)
    b = np.empty(size * 2 * _LANES)
    x = np.empty(size * 2 * _LANES)
    change = np.empty(size * 2 * _LANES)
    scale = np.empty((size + 1, _LANES))
    counts = np.empty(_LANES, np.int64)
    for k in range(_LANES):
        _put(x, 0, k, 0j)  # the ground
    for first in range(0, len(accurate), _LANES):
        lanes = _load_factors(factors, first, y)
        misses = counts[:lanes]
        _factorise(y, stamps, pivots, lower, upper, targets, ends, a, lanes)
        for number in range(len(sides)):
            transposed = first_side + number
            _load_side(sides[number], first, b, lanes)
            _load_side(sides[number], first, r, lanes)
            _substitute(a, pivots, lower, upper, ends, transposed, r, x, lanes)
            _residual(y, places, transposed, b, x, r, scale, misses)
            for _ in range(_REFINEMENTS):
                if not misses.any():
                    break
                _substitute(a, pivots, lower, upper, ends, transposed, r, change, lanes)
                for i in range(1, size):
                    for k in range(lanes):
                        if misses[k]:  # a lane's result must not depend on its neighbours
                            refined = _get(x, i, k) + _get(change, i, k)
                            if _taxicab(refined) < _CANCELLED * _taxicab(_get(x, i, k)):
                                refined = 0j
                            _put(x, i, k, refined)
                _residual(y, places, transposed, b, x, r, scale, misses)
            for i in range(size):
                for k in range(lanes):
                    # Adding zero clears the sign of a zero, which would turn a phase by 360°.
                    out[number, i, np.uint64(first + k)] = _get(x, i, k) + 0j
            for k in range(lanes):
                accurate[first + k] &= misses[k] == 0


@kernel
def _log_determinant(
    factors: Floats, slots: int, stamps: Ints, pivots: Ints, lower: Ints, upper: Ints,
    targets: Ints, ends: Ints, out: Any,
) -> None:  # fmt: skip
    """Set `out` to the log determinant for each column of stamp values in `factors`.

    It is the sum of the logarithms of the pivots.
    """
    y = np.empty(len(factors) * _LANES)
    a = np.empty(slots * 2 * _LANES)
    for first in range(0, len(out), _LANES):
        lanes = _load_factors(factors, first, y)
        _factorise(y, stamps, pivots, lower, upper, targets, ends, a, lanes)
        for k in range(lanes):
            total = 0j
            product = 1 + 0j
            for step in range(len(pivots)):
                product *= _get(a, pivots[step, 0], k)
                if not _LEAST_PRODUCT < _taxicab(product) < _LARGEST_PRODUCT:
                    total = total + np.log(product)
                    product = 1 + 0j
            out[first + k] = -(total + np.log(product))


@kernel
def adjoint_products(slopes: Floats, places: Ints, inputs: Ints, x: Any, out: Any) -> None:
    """Add the output's derivatives to `out` (variables, matrices), by the adjoint method.

    x[0] is the solution of the circuit's equations, and x[1] the adjoint solution. A derivative is
    -x[1]' dA x[0], where dA is the derivative of the matrix. Each pair of rows in `slopes` holds
    the real and imaginary part of one stamp's derivative. `places` gives that stamp's rows and
    columns, and `inputs` gives the index of the variable.
    """
    for t in range(len(inputs)):
        a, b, c, d = places[t]
        for k in range(out.shape[1]):
            slope = complex(slopes[2 * t, k], slopes[2 * t + 1, k])
            out[inputs[t], k] -= slope * (x[1, a, k] - x[1, b, k]) * (x[0, c, k] - x[0, d, k])
