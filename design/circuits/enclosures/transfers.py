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


class TransferFunctionTable(NamedTuple):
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
def _abs_real_plus_abs_imag(z: complex) -> float:
    """Return |Re z| + |Im z|, which is a cheap upper bound on |z|."""
    return abs(z.real) + abs(z.imag)


@kernel
def _subtract_scaled_row(
    matrix: Any, row: int, other_row: int, multiplier: complex, first_column: int, end_column: int
) -> None:
    """Subtract `multiplier` times `other_row` from `row`.

    Only the columns from `first_column` up to `end_column` are changed.
    """
    for j in range(np.uint64(first_column), np.uint64(end_column)):
        matrix[row, j] -= multiplier * matrix[other_row, j]


@kernel
def _approximate_inverse(size: int, stamp_positions: Ints, stamp_values: Any) -> tuple[Any, Floats]:
    """Invert a circuit's matrix by elimination. Return the inverse and its rows' scales."""
    A = np.zeros((size, size), np.complex128)
    Z = np.zeros((size, size), np.complex128)
    for t in range(len(stamp_positions)):
        for i in range(2):
            for j in range(2):
                A[stamp_positions[t, i], stamp_positions[t, 2 + j]] += (
                    stamp_values[t] if i == j else -stamp_values[t]
                )
    weights = np.zeros(size)
    scale = np.zeros(size)
    for i in range(1, size):
        Z[i, i] = 1.0
        for j in range(1, size):
            scale[i] = max(scale[i], _abs_real_plus_abs_imag(A[i, j]))
        weights[i] = scale[i] = 1 / scale[i]
    for k in range(1, size):
        pivot = k
        for i in range(k + 1, size):
            if (
                _abs_real_plus_abs_imag(A[i, k]) * scale[i]
                > _abs_real_plus_abs_imag(A[pivot, k]) * scale[pivot]
            ):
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
                _subtract_scaled_row(A, i, k, A[i, k], k + 1, end + 1)
                _subtract_scaled_row(Z, i, k, A[i, k], 0, size)
    for k in range(size - 1, 0, -1):
        for i in range(1, k):
            if A[i, k] != 0:
                _subtract_scaled_row(Z, i, k, A[i, k], 0, size)
    return Z, weights


@kernel
def _bound_inverse_residual(
    stamp_positions: Ints, stamp_values: Any, uncertainties: Floats, Z: Any
) -> Floats:
    """Bound each entry of |I - A Z|, where Z is an approximate inverse of the matrix A.

    A is a sum of stamps, whose `stamp_values` are known to within their `uncertainties`.
    """
    size = len(Z)
    residual = np.zeros((size, size), np.complex128)
    P = np.zeros((size, size))
    operations = np.full(size, 4.0)
    for t in range(len(stamp_positions)):
        operations[stamp_positions[t, 0]] += 1
        operations[stamp_positions[t, 1]] += 1
    for t in range(len(stamp_positions)):
        plus, minus = stamp_positions[t, 2], stamp_positions[t, 3]
        for side in range(2):
            row = stamp_positions[t, side]
            if row:
                factor = -stamp_values[t] if side else stamp_values[t]
                uncertainty = uncertainties[t] + operations[
                    row
                ] * EPSILON * _abs_real_plus_abs_imag(factor)
                for j in range(size):
                    across = Z[plus, j] - Z[minus, j]
                    residual[row, j] += factor * across
                    P[row, j] += uncertainty * _abs_real_plus_abs_imag(across)
    for i in range(1, size):
        residual[i, i] -= 1.0
        for j in range(size):
            P[i, j] = (P[i, j] + _abs_real_plus_abs_imag(residual[i, j])) * UP
    return P


@kernel
def _bound_weighted_matrix_norm(P: Floats, weights: Floats) -> tuple[float, Floats]:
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
def solve_transfer_function_table(
    size: int, stamp_positions: Ints, stamp_values: Any, uncertainties: Floats, ports: Ints
) -> tuple[bool, TransferFunctionTable]:
    """Compute a circuit's transfer functions between `ports`, with bounds on rounding error.

    Returns whether the circuit's matrix A is surely nonsingular, and the table of transfer
    functions. A is a sum of stamps with these `stamp_values`. Each row of `stamp_positions`
    (one per stamp) or of `ports` holds two row indices and then two column indices. The bounds use
    that, for an approximate inverse Z and R = I - A Z, the true inverse is Z + Z R + A^-1 R².
    """
    Z, weights = _approximate_inverse(size, stamp_positions, stamp_values)
    P = _bound_inverse_residual(stamp_positions, stamp_values, uncertainties, Z)
    share, image = _bound_weighted_matrix_norm(P, weights)
    count = len(ports)
    transfers = TransferFunctionTable(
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
            largest = max(largest, _abs_real_plus_abs_imag(row[j]) / weights[j])
        for j in range(size):
            uncertainty[j] = 2 * largest * share * image[j] + 2 * EPSILON * _abs_real_plus_abs_imag(
                row[j]
            )
        for i in range(1, size):
            amount = _abs_real_plus_abs_imag(row[i])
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
def table_for_reciprocal_response(
    table: TransferFunctionTable,
) -> tuple[bool, TransferFunctionTable]:
    """Convert the table of how matrix changes affect a response H into that for 1 / H.

    Returns whether H0, the unperturbed value of H, is surely not zero, and the new table. A table
    is [[H0, c'], [b, M]], where b holds the transfer functions from the input to the varying matrix
    entries, c those from the entries to the output, and M those among the entries. It becomes [[1,
    -c'], [b, H0 M - b c']] / H0.
    """
    W, sizes, errors = table
    count = len(W)
    least = abs(W[0, 0]) / UP - errors[0, 0] * UP
    transfers = TransferFunctionTable(np.empty_like(W), np.empty_like(sizes), np.empty_like(sizes))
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
def bound_perturbation_series(
    transfers: TransferFunctionTable, max_deviations: Floats
) -> tuple[bool, Floats]:
    """Return whether a circuit's perturbation series converges, and a bound on its sum.

    The series is B + B² + ..., where B = |M| diag(max_deviations). M holds the transfer functions
    among the varying matrix entries, and `max_deviations` holds the largest change of each entry.
    If the series converges, no such changes can make the circuit's matrix singular. The sum is
    taken by Kleene's algorithm, which only adds and multiplies nonnegative numbers. So rounding is
    covered by raising the numbers a little at each step.
    """
    count = len(max_deviations)
    paths = np.empty((count, count))
    row = np.empty(count)
    for t in range(count):
        for s in range(count):
            most = transfers.size[1 + t, 1 + s] + transfers.error[1 + t, 1 + s]
            paths[t, s] = most * max_deviations[s] * UP * UP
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
