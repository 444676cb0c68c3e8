"""Solving a circuit's equations for many outcomes and frequencies at once.

Each set of the terms' factors is called a lane, and all lanes share one sparse order of
elimination. A fixed order meets a small pivot at some frequencies, so every solution is checked by
its residual, row by row. One that fails is refined. If it still fails, it is solved again with
pivots chosen for it alone.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.circuits.mna.ordering import Elimination
from design.compiled import kernel

# A solution is accepted if it is exact for a circuit whose terms are off by at most this share,
# which is some hundreds of roundings.
_BACKWARD_ERROR = 1e-13
_REFINEMENTS = 2  # if so many do not help, the pivots are at fault
_UNDERFLOW = 1e-300  # a residual below this is accepted whatever the size of its row
_LARGEST_PRODUCT = 1e100  # a product of pivots is moved into its logarithm before it can overflow
_LEAST_PRODUCT = 1e-100
_LANES = 32  # lanes at a time, whose slots stay in the cache


class SparseSystem(NamedTuple):
    """Where a circuit's terms lie in its matrix, and the order in which that is eliminated."""

    size: int  # of the unknowns, with the ground
    places: Ints  # (terms, 4): each term's two rows and two columns
    order: Elimination

    def solve(self, factors: Floats, sides: Any) -> Any:
        """Solve A x = sides[0], and the adjoint equations A' x = sides[1] if that is given.

        `factors` is (2 * terms, lanes), with each term's real and then its imaginary part. The
        result is (sides, size, lanes).
        """
        lanes = factors.shape[1]
        x = np.empty((len(sides), self.size, lanes), complex)
        accurate = np.ones(lanes, dtype=bool)
        _solve(factors, self.places, *self.order, sides, x, accurate)
        for lane in np.flatnonzero(~accurate):
            x[:, 1:, lane] = self._solve_with_pivoting(
                factors[::2, lane] + 1j * factors[1::2, lane], sides
            )
        return x

    def _solve_with_pivoting(self, factors: Any, sides: Any) -> Any:
        """Solve one lane by SuperLU, with one refinement. A singular matrix gives NaN."""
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
        for side, mode, used in zip(sides[:, 1:], "NT", (matrix, matrix.T), strict=False):
            x = lu.solve(side, mode)
            solutions.append(x + lu.solve(side - used @ x, mode))
        return solutions

    def log_determinant(self, factors: Floats) -> Any:
        """Return each lane's log determinant, up to a constant and to multiples of 2πj."""
        out = np.empty(factors.shape[1], complex)
        _log_determinant(factors, *self.order, out)
        return out


@kernel
def _factorise(
    y: Any, stamps: Ints, pivots: Ints, lower: Ints, upper: Ints, targets: Ints, ends: Ints, a: Any
) -> None:
    """Build the matrix in the slots `a` from the terms' factors `y`, and factorise it in place.

    Each pivot's slot is left holding the pivot's reciprocal.
    """
    lanes = y.shape[1]
    for s in range(len(a)):
        for k in range(lanes):
            a[s, k] = 0
    for t in range(len(stamps)):
        for corner in range(4):
            s = stamps[t, corner]
            sign = 1.0 if corner % 3 == 0 else -1.0
            if s:
                for k in range(lanes):
                    a[s, k] += complex(sign * y[t, k].real, sign * y[t, k].imag)
    update = 0
    for step in range(len(pivots)):
        p = pivots[step, 0]
        for k in range(lanes):
            z = a[p, k]
            inverse = 1 / (z.real * z.real + z.imag * z.imag)
            a[p, k] = complex(z.real * inverse, -z.imag * inverse)
        for i in range(ends[step, 0], ends[step + 1, 0]):
            s = lower[i, 0]
            for k in range(lanes):
                a[s, k] *= a[p, k]
            for j in range(ends[step, 1], ends[step + 1, 1]):
                t = targets[update]
                u = upper[j, 0]
                update += 1
                for k in range(lanes):
                    a[t, k] -= a[s, k] * a[u, k]


@kernel
def _substitute(
    a: Any, pivots: Ints, lower: Ints, upper: Ints, ends: Ints, transposed: int, b: Any, x: Any
) -> None:
    """Solve A x = b from the LU factors in `a`, or A' x = b if `transposed` is 1.

    `b` is overwritten.
    """
    lanes = b.shape[1]
    first, second = (upper, lower) if transposed else (lower, upper)
    for step in range(len(pivots)):
        p = pivots[step, 0]
        row = pivots[step, 1 + transposed]
        if transposed:
            for k in range(lanes):
                b[row, k] *= a[p, k]
        for i in range(ends[step, transposed], ends[step + 1, transposed]):
            s = first[i, 0]
            other = first[i, 1]
            for k in range(lanes):
                b[other, k] -= a[s, k] * b[row, k]
    for step in range(len(pivots) - 1, -1, -1):
        p = pivots[step, 0]
        row = pivots[step, 1 + transposed]
        column = pivots[step, 2 - transposed]
        for i in range(ends[step, 1 - transposed], ends[step + 1, 1 - transposed]):
            s = second[i, 0]
            other = second[i, 1]
            for k in range(lanes):
                b[row, k] -= a[s, k] * x[other, k]
        for k in range(lanes):
            x[column, k] = b[row, k] if transposed else b[row, k] * a[p, k]


@kernel
def _residual(
    y: Any, places: Ints, transposed: int, side: Any, x: Any, r: Any, accurate: Bools
) -> None:
    """Set `r` to the residual of `x`, and mark the lanes in which it is negligible as `accurate`.

    Each row's residual is compared with the size of that row's terms.
    """
    lanes = y.shape[1]
    scale = np.empty(r.shape)
    size = np.empty(r.shape)
    for i in range(len(r)):
        for k in range(lanes):
            r[i, k] = side[i]
            scale[i, k] = abs(side[i].real) + abs(side[i].imag)
            size[i, k] = abs(x[i, k].real) + abs(x[i, k].imag)
    for t in range(len(places)):
        a, b = places[t, 2 * transposed], places[t, 2 * transposed + 1]
        c, d = places[t, 2 - 2 * transposed], places[t, 3 - 2 * transposed]
        for k in range(lanes):
            flow = y[t, k] * (x[c, k] - x[d, k])
            most = (abs(y[t, k].real) + abs(y[t, k].imag)) * (size[c, k] + size[d, k])
            r[a, k] -= flow
            r[b, k] += flow
            scale[a, k] += most
            scale[b, k] += most
    for k in range(lanes):
        accurate[k] = True
    for i in range(1, len(r)):
        for k in range(lanes):
            left = abs(r[i, k].real) + abs(r[i, k].imag)
            accurate[k] &= left <= _BACKWARD_ERROR * scale[i, k] + _UNDERFLOW


@kernel
def _complex_factors(factors: Floats, first: int) -> Any:
    """Return the factors of one block of lanes, from lane `first` on, as complex numbers."""
    y = np.empty((len(factors) // 2, min(_LANES, factors.shape[1] - first)), np.complex128)
    for t in range(len(y)):
        for k in range(y.shape[1]):
            y[t, k] = complex(factors[2 * t, first + k], factors[2 * t + 1, first + k])
    return y


@kernel
def _solve(
    factors: Floats, places: Ints, slots: int, stamps: Ints, pivots: Ints, lower: Ints,
    upper: Ints, targets: Ints, ends: Ints, sides: Any, out: Any, accurate: Bools,
) -> None:  # fmt: skip
    """Solve every lane into `out`, and clear `accurate` for those whose residual stays large."""
    size = out.shape[1]
    a = np.empty((slots, _LANES), np.complex128)
    for first in range(0, len(accurate), _LANES):
        y = _complex_factors(factors, first)
        lanes = y.shape[1]
        _factorise(y, stamps, pivots, lower, upper, targets, ends, a)
        for transposed in range(len(sides)):
            r, x = np.empty((size, lanes), np.complex128), np.zeros((size, lanes), np.complex128)
            change = np.zeros((size, lanes), np.complex128)
            good = np.zeros(lanes, np.bool_)
            for i in range(size):
                for k in range(lanes):
                    r[i, k] = sides[transposed, i]
            for _ in range(1 + _REFINEMENTS):
                _substitute(a, pivots, lower, upper, ends, transposed, r, change)
                for i in range(1, size):
                    for k in range(lanes):
                        if not good[k]:  # a lane's result must not depend on its neighbours
                            x[i, k] += change[i, k]
                _residual(y, places, transposed, sides[transposed], x, r, good)
                if good.all():
                    break
            for i in range(size):
                for k in range(lanes):
                    out[transposed, i, first + k] = x[i, k]
            for k in range(lanes):
                accurate[first + k] &= good[k]


@kernel
def _log_determinant(
    factors: Floats, slots: int, stamps: Ints, pivots: Ints, lower: Ints, upper: Ints,
    targets: Ints, ends: Ints, out: Any,
) -> None:  # fmt: skip
    """Set `out` to each lane's log determinant, which is the sum of its pivots' logarithms."""
    a = np.empty((slots, _LANES), np.complex128)
    for first in range(0, len(out), _LANES):
        y = _complex_factors(factors, first)
        _factorise(y, stamps, pivots, lower, upper, targets, ends, a)
        for k in range(y.shape[1]):
            total = 0j
            product = 1 + 0j
            for step in range(len(pivots)):
                product *= a[pivots[step, 0], k]
                if not _LEAST_PRODUCT < abs(product.real) + abs(product.imag) < _LARGEST_PRODUCT:
                    total = total + np.log(product)
                    product = 1 + 0j
            out[first + k] = -(total + np.log(product))


@kernel
def adjoint_products(slopes: Floats, places: Ints, inputs: Ints, x: Any, out: Any) -> None:
    """Add the output's derivatives to `out` (inputs, lanes), by the adjoint method.

    A derivative is -x[1]' dA x[0], where x holds the solution and the adjoint solution. Each pair
    of rows in `slopes` is the derivative of the term at `places` by one of the `inputs`.
    """
    for t in range(len(inputs)):
        a, b, c, d = places[t]
        for k in range(out.shape[1]):
            slope = complex(slopes[2 * t, k], slopes[2 * t + 1, k])
            out[inputs[t], k] -= slope * (x[1, a, k] - x[1, b, k]) * (x[0, c, k] - x[0, d, k])
