"""The equations at a cell's centre, solved with a bound on the rounding.

Each of the m entries that vary over the cell changes the matrix by a term of rank one. With D the
diagonal matrix of those changes, the ratio anywhere in the cell is exactly

    H = H0 - c' D (I + M D)^-1 b

The table [[H0, c'], [b, M]] holds the transfers at the centre: from the drive and from each entry,
to the probe and to each entry.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from design.compiled import kernel
from design.symbolic.taylor import EPSILON, SLACK, UP

_SQUARABLE = 1e-280  # a smaller sum of squares may have lost digits to underflow
# The weights of the residual's norm are improved a few times, while that norm is above this.
_SMALL_RESIDUAL = 1e-3
_WEIGHTINGS = 8
_LARGEST_RESIDUAL = 0.5  # below this norm, the series of the true inverse sums to at most twice Z


class Transfers(NamedTuple):
    """The transfer functions among a circuit's input, output and varying matrix entries.

    They are computed at the centre of a box of parameters. With m varying entries, they form a
    table shaped (1 + m, 1 + m). The exact values lie within `error` of `value`.
    """

    value: Any
    size: Floats  # the magnitudes of `value`
    error: Floats


@kernel
def magnitude(z: complex) -> float:
    """Return |z|, several times faster than `abs`. It overestimates a tiny or huge z."""
    square = z.real * z.real + z.imag * z.imag
    return math.sqrt(square) if square > _SQUARABLE else abs(z.real) + abs(z.imag)


@kernel
def _taxicab(z: complex) -> float:
    """Return |Re z| + |Im z|, which is a cheap upper bound on |z|."""
    return abs(z.real) + abs(z.imag)


@kernel
def _subtract_row(matrix: Any, row: int, other: int, share: complex, first: int, end: int) -> None:
    """Subtract `share` times the `other` row from `row`, in the columns `first` to `end`."""
    for j in range(np.uint64(first), np.uint64(end)):
        matrix[row, j] -= share * matrix[other, j]


@kernel
def _approximate_inverse(size: int, places: Ints, factors: Any) -> tuple[Any, Floats]:
    """Invert the matrix by elimination. Return the inverse and the scale of each row."""
    A = np.zeros((size, size), np.complex128)
    Z = np.zeros((size, size), np.complex128)
    for t in range(len(places)):
        for i in range(2):
            for j in range(2):
                A[places[t, i], places[t, 2 + j]] += factors[t] if i == j else -factors[t]
    weights = np.zeros(size)
    scale = np.zeros(size)
    for i in range(1, size):
        Z[i, i] = 1.0
        for j in range(1, size):
            scale[i] = max(scale[i], _taxicab(A[i, j]))
        weights[i] = scale[i] = 1 / scale[i]
    for k in range(1, size):
        pivot = k
        for i in range(k + 1, size):
            if _taxicab(A[i, k]) * scale[i] > _taxicab(A[pivot, k]) * scale[pivot]:
                pivot = i
        z = A[pivot, k]
        square = z.real * z.real + z.imag * z.imag
        share = complex(z.real / square, -z.imag / square)
        scale[pivot] = scale[k]
        end = k
        for j in range(size):
            A[pivot, j], A[k, j] = A[k, j], A[pivot, j] * share
            Z[pivot, j], Z[k, j] = Z[k, j], Z[pivot, j] * share
            end = j if A[k, j] != 0 else end
        for i in range(k + 1, size):
            if A[i, k] != 0:
                _subtract_row(A, i, k, A[i, k], k + 1, end + 1)
                _subtract_row(Z, i, k, A[i, k], 0, size)
    for k in range(size - 1, 0, -1):
        for i in range(1, k):
            if A[i, k] != 0:
                _subtract_row(Z, i, k, A[i, k], 0, size)
    return Z, weights


@kernel
def _residual_bound(places: Ints, factors: Any, uncertainties: Floats, Z: Any) -> Floats:
    """Bound each entry of |I - A Z|, where Z is an approximate inverse of the matrix A.

    A is a sum of stamps, whose `factors` are known to within their `uncertainties`.
    """
    size = len(Z)
    residual = np.zeros((size, size), np.complex128)
    P = np.zeros((size, size))
    operations = np.full(size, 4.0)
    for t in range(len(places)):
        operations[places[t, 0]] += 1
        operations[places[t, 1]] += 1
    for t in range(len(places)):
        plus, minus = places[t, 2], places[t, 3]
        for side in range(2):
            row = places[t, side]
            if row:
                factor = -factors[t] if side else factors[t]
                uncertainty = uncertainties[t] + operations[row] * EPSILON * _taxicab(factor)
                for j in range(size):
                    across = Z[plus, j] - Z[minus, j]
                    residual[row, j] += factor * across
                    P[row, j] += uncertainty * _taxicab(across)
    for i in range(1, size):
        residual[i, i] -= 1.0
        for j in range(size):
            P[i, j] = (P[i, j] + _taxicab(residual[i, j])) * UP
    return P


@kernel
def _contraction(P: Floats, weights: Floats) -> tuple[float, Floats]:
    """Return a bound θ on a weighted norm of the matrix P, and the vector w'P.

    w is the vector of positive `weights`, and θ satisfies w'P <= θ w'. The weights are adjusted in
    place to make θ small.
    """
    size = len(P)
    share = math.inf
    image = weights
    for attempt in range(_WEIGHTINGS):
        image = np.zeros(size)
        share = 0.0
        for i in range(1, size):
            for j in range(size):
                image[j] += weights[i] * P[i, j]
        for j in range(1, size):
            if not (image[j] < math.inf and 0 < weights[j] < math.inf):
                return math.inf, image
            share = max(share, image[j] / weights[j])
        if share < _SMALL_RESIDUAL or attempt == _WEIGHTINGS - 1:
            break
        for j in range(1, size):
            weights[j] += 10 * image[j] / _SMALL_RESIDUAL
    return share * UP, image


@kernel
def transfers_of(
    size: int, places: Ints, factors: Any, uncertainties: Floats, ports: Ints
) -> tuple[bool, Transfers]:
    """Compute a circuit's transfer functions between `ports`, with bounds on rounding error.

    Returns whether the circuit's matrix A is surely nonsingular, and the table of transfer
    functions. A is a sum of stamps with the values `factors`. Each row of `places` (one per stamp)
    or of `ports` holds two row indices and then two column indices. The bounds use that, for an
    approximate inverse Z and R = I - A Z, the true inverse is Z + Z R + A^-1 R².
    """
    Z, weights = _approximate_inverse(size, places, factors)
    P = _residual_bound(places, factors, uncertainties, Z)
    share, image = _contraction(P, weights)
    count = len(ports)
    transfers = Transfers(
        np.empty((count, count), np.complex128), np.empty((count, count)), np.empty((count, count))
    )
    if not share < _LARGEST_RESIDUAL:
        return False, transfers
    value, sizes, error = transfers
    row = np.zeros(size, np.complex128)
    uncertainty = np.zeros(size)
    for t in range(count):
        largest = 0.0
        for j in range(1, size):
            row[j] = Z[ports[t, 2], j] - Z[ports[t, 3], j]
            largest = max(largest, _taxicab(row[j]) / weights[j])
        for j in range(size):
            uncertainty[j] = 2 * largest * share * image[j] + 2 * EPSILON * _taxicab(row[j])
        for i in range(1, size):
            amount = _taxicab(row[i])
            if amount:
                for j in range(size):
                    uncertainty[j] += amount * P[i, j]
        for s in range(count):
            plus, minus = ports[s, 0], ports[s, 1]
            value[t, s] = row[plus] - row[minus]
            sizes[t, s] = magnitude(value[t, s])
            error[t, s] = (uncertainty[plus] + uncertainty[minus]) * UP + SLACK * sizes[t, s]
    return True, transfers


@kernel
def reciprocal_transfers(given: Transfers) -> tuple[bool, Transfers]:
    """Convert the `Transfers` table of a transfer function H into the table of 1 / H.

    Returns whether H0, the unperturbed value of H, is surely not zero, and the new table. The table
    [[H0, c'], [b, M]] becomes [[1, -c'], [b, H0 M - b c']] / H0.
    """
    W, sizes, errors = given
    count = len(W)
    least = abs(W[0, 0]) / UP - errors[0, 0] * UP
    transfers = Transfers(np.empty_like(W), np.empty_like(sizes), np.empty_like(sizes))
    if not (least > errors[0, 0] and _SQUARABLE < least * least < 1 / _SQUARABLE):
        return False, transfers
    value, size, error = transfers
    reciprocal = W[0, 0].conjugate() * (1 / (W[0, 0].real ** 2 + W[0, 0].imag ** 2))
    uncertainty = errors[0, 0] / least + SLACK  # of the reciprocal, as a share of it
    value[0, 0] = reciprocal
    size[0, 0] = magnitude(reciprocal)
    error[0, 0] = uncertainty / least
    for t in range(1, count):
        value[0, t] = -W[0, t] * reciprocal
        value[t, 0] = W[t, 0] * reciprocal
        size[0, t] = magnitude(value[0, t])
        size[t, 0] = magnitude(value[t, 0])
        error[0, t] = (errors[0, t] + sizes[0, t] * uncertainty) / least * UP
        error[t, 0] = (errors[t, 0] + sizes[t, 0] * uncertainty) / least * UP
        for s in range(1, count):
            value[t, s] = W[t, s] - value[t, 0] * W[0, s]
            size[t, s] = magnitude(value[t, s])
            product = error[t, 0] * (sizes[0, s] + errors[0, s]) + size[t, 0] * errors[0, s]
            error[t, s] = (errors[t, s] + product) * UP + SLACK * size[t, s]
    return True, transfers


@kernel
def path_sums(transfers: Transfers, reach: Floats) -> tuple[bool, Floats]:
    """Return whether a circuit's perturbation series converges, and a bound on its sum.

    The series is B + B² + ..., where B = |M| diag(reach). M holds the transfer functions among the
    varying matrix entries, and `reach` holds the largest change of each entry. If the series
    converges, no such changes can make the circuit's matrix singular. The sum is taken by Kleene's
    algorithm, which only adds and multiplies nonnegative numbers. So rounding is covered by raising
    the numbers a little at each step.
    """
    count = len(reach)
    paths = np.empty((count, count))
    row = np.empty(count)
    for t in range(count):
        for s in range(count):
            most = transfers.size[1 + t, 1 + s] + transfers.error[1 + t, 1 + s]
            paths[t, s] = most * reach[s] * UP * UP
    for k in range(count):
        if not paths[k, k] * UP < 1:
            return False, paths
        loops = UP**3 / (1 - paths[k, k] * UP)
        for s in range(count):
            row[s] = paths[k, s] * loops
        for t in range(count):
            through = paths[t, k]
            for s in range(count):
                paths[t, s] += through * row[s]
    return True, paths
