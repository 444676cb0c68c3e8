"""Taylor models of a ratio H, of 1 / H and of log H over a cell.

Each is first expanded to second order in the changes d of the equations' entries. What is left out
is bounded by the same series in absolute values. The entries' own Taylor models then turn that into
a model in the cell's variables, in the sense of `design.symbolic.taylor`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from design.circuits.enclosures.transfers import TransferFunctionTable, magnitude
from design.compiled import kernel
from design.symbolic.taylor import SLACK, UP, TaylorModels, TaylorProgram


class MatrixEntryDeviations(NamedTuple):
    """Taylor models of how the circuit's matrix entries change over a box of parameters.

    There is one complex model for each of the m entries that vary. Each change is measured from the
    entry's value at the centre of the box.
    """

    size: int  # the number of the cell's variables that have a width
    counts: Ints  # (m,) how many of those each entry depends on
    variables: Ints  # (m, width)
    slope: Any  # (m, width)
    bend: Any  # (m, width, width)
    rest: Floats  # (m,)
    slope_rest: Floats  # (m, width)
    turn: Floats  # (m, width) the most that each slope changes, with its rest
    linear: Floats  # (m,) the largest magnitude of the linear part
    beyond: Floats  # (m,) the largest magnitude of everything else
    reach: Floats  # (m,) the largest magnitude of the whole change


class MatrixPerturbationSeries(NamedTuple):
    """A second-order expansion of a response in the changes of m circuit matrix entries.

    `rest` and `slope_rest` bound the remainders of the response and of its first derivatives.
    """

    value: complex
    first: Any  # (m,)
    second: Any  # (m, m)
    rest: float
    slope_rest: Floats  # (m,)


class SubboxTaylorModel(NamedTuple):
    """A second-order Taylor model, with remainder bounds, over a box of n variables.

    `value` is the value at the centre, `slope` the gradient and `bend` the Hessian. These three may
    be real or complex.
    """

    value: Any
    slope: Any  # (n,)
    bend: Any  # (n, n), symmetric
    rest: float
    slope_rest: Floats  # (n,)


@kernel
def collect_matrix_entry_deviations(
    program: TaylorProgram,
    taylor_models: TaylorModels,
    entry_nodes: Ints,
    free_variable_indices: Ints,
    variable_count: int,
) -> MatrixEntryDeviations:
    """Collect the Taylor models of the matrix entries that vary over a box of parameters.

    `entry_nodes` holds the node number in `program` of each entry's real part. The imaginary part
    is the next node. The box has `variable_count` variables that are not fixed.
    `free_variable_indices` gives each variable's index among those, or -1 for a fixed variable.
    """
    m = len(entry_nodes)
    width = program.variables.shape[1]
    counts = np.zeros(m, np.int64)
    variables = np.zeros((m, width), np.int64)
    slope = np.zeros((m, width), np.complex128)
    bend = np.zeros((m, width, width), np.complex128)
    slope_rest = np.zeros((m, width))
    turn = np.zeros((m, width))
    rest = np.zeros(m)
    linear = np.zeros(m)
    beyond = np.zeros(m)
    reach = np.zeros(m)
    slots = np.zeros(width, np.int64)
    for t in range(m):
        re, im = entry_nodes[t], entry_nodes[t] + 1
        for k in range(program.counts[re]):
            if free_variable_indices[program.variables[re, k]] >= 0:
                slots[counts[t]] = k
                variables[t, counts[t]] = free_variable_indices[program.variables[re, k]]
                counts[t] += 1
        beyond[t] = rest[t] = magnitude(complex(taylor_models.rest[re], taylor_models.rest[im]))
        for i in range(counts[t]):
            k = slots[i]
            slope[t, i] = complex(taylor_models.slope[re, k], taylor_models.slope[im, k])
            for j in range(counts[t]):
                bend[t, i, j] = complex(
                    taylor_models.bend[re, k, slots[j]], taylor_models.bend[im, k, slots[j]]
                )
                turn[t, i] += magnitude(bend[t, i, j])
            linear[t] += magnitude(slope[t, i])
            beyond[t] += 0.5 * turn[t, i]
            slope_rest[t, i] = magnitude(
                complex(taylor_models.slope_rest[re, k], taylor_models.slope_rest[im, k])
            )
            turn[t, i] += slope_rest[t, i]
        reach[t] = (linear[t] + beyond[t]) * UP
    return MatrixEntryDeviations(
        variable_count,
        counts,
        variables,
        slope,
        bend,
        rest,
        slope_rest,
        turn,
        linear,
        beyond,
        reach,
    )


@kernel
def _bound_neumann_series_terms(
    transfer_magnitudes: Floats,
    rounding_errors: Floats,
    series_sum_bound: Floats,
    max_deviations: Floats,
) -> Floats:
    """Return a table of bounds on the terms of the Neumann series of (I + M D)^-1 b.

    The diagonal matrix D holds the changes of the circuit's matrix entries. M holds the transfer
    functions among those entries, and b those from the input, as in `TransferFunctionTable`. Rows 0
    and 1 of the result bound the terms of order 0 and 1 as computed. Rows 2 and 3 bound the same
    two terms with their rounding errors. Row 4 bounds all higher orders together.
    """
    m = len(max_deviations)
    orders = np.zeros((5, m))
    for t in range(m):
        orders[0, t] = transfer_magnitudes[1 + t, 0]
        orders[2, t] = transfer_magnitudes[1 + t, 0] + rounding_errors[1 + t, 0]
    for t in range(m):
        for s in range(m):
            orders[1, t] += transfer_magnitudes[1 + t, 1 + s] * max_deviations[s] * orders[0, s]
            orders[3, t] += (
                (transfer_magnitudes[1 + t, 1 + s] + rounding_errors[1 + t, 1 + s])
                * max_deviations[s]
                * orders[2, s]
            )
    for t in range(m):
        for s in range(m):
            orders[4, t] += series_sum_bound[t, s] * orders[3, s]
    return orders


@kernel
def transfer_function_series(
    transfers: TransferFunctionTable, series_sum_bound: Floats, max_deviations: Floats
) -> MatrixPerturbationSeries:
    """Expand the transfer function to second order in the changes of the matrix entries.

    With those changes in the diagonal matrix D, the transfer function is H = H0 - c' D (I + M D)^-1
    b. H0 is its value without changes. The vector b holds the transfer functions from the input to
    the entries, c those from the entries to the output, and M those among the entries. All come
    from `transfers`. The derivative of H by change number t is minus the product of element t of (I
    + M D)^-1 b and element t of c' (I + D M)^-1.
    """
    W, size, error = transfers
    m = len(max_deviations)
    back = np.empty((m, m))  # the paths of the transposed equations
    for t in range(m):
        for s in range(m):
            back[t, s] = series_sum_bound[s, t] * max_deviations[s] / max_deviations[t]
    b, c = (
        _bound_neumann_series_terms(size, error, series_sum_bound, max_deviations),
        _bound_neumann_series_terms(size.T.copy(), error.T.copy(), back, max_deviations),
    )
    first = np.empty(m, np.complex128)
    second = np.empty((m, m), np.complex128)
    rest = error[0, 0]
    slope_rest = np.empty(m)
    for t in range(m):
        first[t] = -W[0, 1 + t] * W[1 + t, 0]
        for s in range(t + 1):
            second[t, s] = second[s, t] = (
                W[0, 1 + t] * W[1 + t, 1 + s] * W[1 + s, 0]
                + W[0, 1 + s] * W[1 + s, 1 + t] * W[1 + t, 0]
            )
        kept = c[0, t] * (b[0, t] + b[1, t]) + c[1, t] * b[0, t]
        uncertainty = (c[2, t] * (b[2, t] + b[3, t]) + c[3, t] * b[2, t]) * UP * UP - kept
        higher = c[2, t] * b[4, t] + c[3, t] * (b[3, t] + b[4, t])
        higher += c[4, t] * (b[2, t] + b[3, t] + b[4, t])
        slope_rest[t] = (uncertainty + higher * UP) * UP
        # Along a ray, `higher` grows as a square.
        rest += max_deviations[t] * (uncertainty + higher * UP / 3)
    return MatrixPerturbationSeries(W[0, 0], first, second, rest * UP, slope_rest)


@kernel
def log_transfer_function_series(
    transfer_table: TransferFunctionTable,
    series_sum_bound: Floats,
    reciprocal_table: TransferFunctionTable,
    inverse_sum_bound: Floats,
    max_deviations: Floats,
) -> MatrixPerturbationSeries:
    """Expand the log of the transfer function H to second order in the matrix entries' changes.

    With those changes in the diagonal matrix D, log H = log H0 + log det(I + M' D) - log det(I + M
    D). H0 is the value without changes. M holds the transfer functions among the entries, from
    `transfer_table`. M' is the same from `reciprocal_table`, which describes 1 / H. Only loops
    among the entries contribute, so the effects of stages that do not load each other simply add.
    """
    m = len(max_deviations)
    centre = transfer_table.value[0, 0]
    first = np.zeros(m, np.complex128)
    second = np.zeros((m, m), np.complex128)
    value = complex(math.log(abs(centre)), math.atan2(centre.imag, centre.real))
    rest = transfer_table.error[0, 0] / (abs(centre) - transfer_table.error[0, 0]) + SLACK * abs(
        value
    )
    slope_rest = np.zeros(m)
    for sign in (1.0, -1.0):
        W, size, error = reciprocal_table if sign > 0 else transfer_table
        closed = inverse_sum_bound if sign > 0 else series_sum_bound
        for t in range(1, m + 1):
            first[t - 1] += sign * W[t, t]
            kept = size[t, t]
            most = size[t, t] + error[t, t]
            for s in range(1, m + 1):
                second[t - 1, s - 1] -= sign * (W[t, s] * W[s, t])
                kept += size[t, s] * size[s, t] * max_deviations[s - 1]
                most += (
                    (size[t, s] + error[t, s]) * (size[s, t] + error[s, t]) * max_deviations[s - 1]
                )
            uncertainty = most * UP * UP - kept
            higher = closed[t - 1, t - 1] / max_deviations[t - 1] * UP * UP - most
            slope_rest[t - 1] += (uncertainty + higher) * UP
            rest += max_deviations[t - 1] * (uncertainty + higher / 3)
    return MatrixPerturbationSeries(value, first, second, rest * UP, slope_rest)


@kernel
def series_to_taylor_model(
    series: MatrixPerturbationSeries, entry_deviations: MatrixEntryDeviations
) -> SubboxTaylorModel:
    """Return a Taylor model in the parameters, from a `series` in the matrix entries' changes.

    `entry_deviations` holds the Taylor model of each entry's change, which is substituted into the
    series.
    """
    n, counts, variables, slopes, bends, rests, slope_rests, turn, linear, beyond, reach = (
        entry_deviations
    )
    m = len(reach)
    first = series.first
    second = series.second
    slope = np.zeros(n, np.complex128)
    bend = np.zeros((n, n), np.complex128)
    rest = series.rest
    slope_rest = np.zeros(n)
    mixed = np.zeros((n, m), np.complex128)
    for t in range(m):
        size = magnitude(first[t])
        drift = 0.0
        far = 0.0
        for s in range(m):
            amount = magnitude(second[t, s])
            drift += amount * linear[s]
            far += amount * beyond[s]
        rounding = SLACK * (size + drift + far)
        rest += size * rests[t] + far * (linear[t] + 0.5 * beyond[t]) + rounding * reach[t]
        for k in range(counts[t]):
            i = variables[t, k]
            entry_slope = slopes[t, k]
            slope[i] += first[t] * entry_slope
            slope_rest[i] += size * slope_rests[t, k] + drift * turn[t, k]
            slope_rest[i] += (far + series.slope_rest[t] + rounding) * (
                magnitude(entry_slope) + turn[t, k]
            )
            for j in range(counts[t]):
                bend[i, variables[t, j]] += first[t] * bends[t, k, j]
            for s in range(m):
                mixed[i, s] += entry_slope * second[t, s]
    for i in range(n):
        for t in range(m):
            for k in range(counts[t]):
                bend[i, variables[t, k]] += mixed[i, t] * slopes[t, k]
        for j in range(i):
            bend[i, j] = bend[j, i]
        slope_rest[i] *= UP
    return SubboxTaylorModel(series.value, slope, bend, rest * UP, slope_rest)


@kernel
def taylor_model_of_rotated_real_part(
    taylor_model: SubboxTaylorModel, direction: complex
) -> SubboxTaylorModel:
    """Return the Taylor model of Re(direction * f), given the complex `taylor_model` of f.

    `direction` is a complex number of magnitude 1.
    """
    n = len(taylor_model.slope)
    slope = np.empty(n)
    bend = np.empty((n, n))
    slope_rest = np.empty(n)
    rest = taylor_model.rest + SLACK * magnitude(taylor_model.value)
    for i in range(n):
        slope[i] = (direction * taylor_model.slope[i]).real
        most = magnitude(taylor_model.slope[i])
        for j in range(n):
            bend[i, j] = (direction * taylor_model.bend[i, j]).real
            most += abs(taylor_model.bend[i, j].real) + abs(taylor_model.bend[i, j].imag)
        slope_rest[i] = taylor_model.slope_rest[i] * UP + SLACK * most
        rest += SLACK * most
    return SubboxTaylorModel(
        (direction * taylor_model.value).real, slope, bend, rest * UP, slope_rest
    )


@kernel
def taylor_model_of_squared_magnitude(
    taylor_model: SubboxTaylorModel, sign: float
) -> SubboxTaylorModel:
    """Return the Taylor model of sign * |f|², given the complex `taylor_model` of f."""
    n = len(taylor_model.slope)
    size = magnitude(taylor_model.value)
    back = taylor_model.value.conjugate()
    slope = np.empty(n)
    bend = np.empty((n, n))
    slope_rest = np.empty(n)
    turn = np.zeros(n)
    linear = 0.0
    beyond = taylor_model.rest
    for i in range(n):
        slope[i] = 2 * sign * (back * taylor_model.slope[i]).real
        for j in range(i + 1):
            both = (
                back * taylor_model.bend[i, j]
                + taylor_model.slope[i].conjugate() * taylor_model.slope[j]
            )
            bend[i, j] = bend[j, i] = 2 * sign * both.real
            amount = magnitude(taylor_model.bend[i, j])
            turn[i] += amount
            turn[j] += amount if j < i else 0.0
    for i in range(n):
        linear += magnitude(taylor_model.slope[i])
        beyond += 0.5 * turn[i]
    rounding = SLACK * (size + linear + beyond)
    for i in range(n):
        moves = turn[i] + taylor_model.slope_rest[i]
        total = size * taylor_model.slope_rest[i] + linear * moves
        slope_rest[i] = (
            2 * UP * (total + (beyond + rounding) * (magnitude(taylor_model.slope[i]) + moves))
        )
    rest = 2 * size * taylor_model.rest + beyond * (2 * linear + beyond)
    rest += rounding * (size + linear + beyond)
    return SubboxTaylorModel(
        sign * (back * taylor_model.value).real, slope, bend, rest * UP, slope_rest
    )
