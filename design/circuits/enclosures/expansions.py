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
from design.circuits.enclosures.transfers import Transfers, magnitude
from design.compiled import kernel
from design.symbolic.taylor import SLACK, UP, TaylorModels, TaylorProgram


class EntryChanges(NamedTuple):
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


class ChangeSeries(NamedTuple):
    """A second-order expansion of a function in the changes of m matrix entries.

    `rest` and `slope_rest` bound the remainders of the function and of its first derivatives.
    """

    value: complex
    first: Any  # (m,)
    second: Any  # (m, m)
    rest: float
    slope_rest: Floats  # (m,)


class CellModel(NamedTuple):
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
def changes_of(
    program: TaylorProgram, models: TaylorModels, nodes: Ints, place: Ints, size: int
) -> EntryChanges:
    """Collect the Taylor models of the matrix entries that vary over a box of parameters.

    `nodes` holds the node number in `program` of each entry's real part. The imaginary part is the
    next node. The box has `size` variables that are not fixed. `place` gives each variable's index
    among those, or -1 for a fixed variable.
    """
    m = len(nodes)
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
        re, im = nodes[t], nodes[t] + 1
        for k in range(program.counts[re]):
            if place[program.variables[re, k]] >= 0:
                slots[counts[t]] = k
                variables[t, counts[t]] = place[program.variables[re, k]]
                counts[t] += 1
        beyond[t] = rest[t] = magnitude(complex(models.rest[re], models.rest[im]))
        for i in range(counts[t]):
            k = slots[i]
            slope[t, i] = complex(models.slope[re, k], models.slope[im, k])
            for j in range(counts[t]):
                bend[t, i, j] = complex(models.bend[re, k, slots[j]], models.bend[im, k, slots[j]])
                turn[t, i] += magnitude(bend[t, i, j])
            linear[t] += magnitude(slope[t, i])
            beyond[t] += 0.5 * turn[t, i]
            slope_rest[t, i] = magnitude(
                complex(models.slope_rest[re, k], models.slope_rest[im, k])
            )
            turn[t, i] += slope_rest[t, i]
        reach[t] = (linear[t] + beyond[t]) * UP
    return EntryChanges(
        size, counts, variables, slope, bend, rest, slope_rest, turn, linear, beyond, reach
    )


@kernel
def _order_bounds(size: Floats, error: Floats, paths: Floats, reach: Floats) -> Floats:
    """Return a table of bounds on the terms of the Neumann series of (I + M D)^-1 b.

    The diagonal matrix D holds the changes of the circuit's matrix entries. M holds the transfer
    functions among those entries, and b those from the input, as in `Transfers`. Rows 0 and 1 of
    the result bound the terms of order 0 and 1 as computed. Rows 2 and 3 bound the same two terms
    with their rounding errors. Row 4 bounds all higher orders together.
    """
    m = len(reach)
    orders = np.zeros((5, m))
    for t in range(m):
        orders[0, t] = size[1 + t, 0]
        orders[2, t] = size[1 + t, 0] + error[1 + t, 0]
    for t in range(m):
        for s in range(m):
            orders[1, t] += size[1 + t, 1 + s] * reach[s] * orders[0, s]
            orders[3, t] += (size[1 + t, 1 + s] + error[1 + t, 1 + s]) * reach[s] * orders[2, s]
    for t in range(m):
        for s in range(m):
            orders[4, t] += paths[t, s] * orders[3, s]
    return orders


@kernel
def ratio_series(transfers: Transfers, paths: Floats, reach: Floats) -> ChangeSeries:
    """Expand the transfer function to second order in the changes of the matrix entries.

    With those changes in the diagonal matrix D, the transfer function is H = H0 - c' D (I + M D)^-1
    b. H0 is its value without changes. The vector b holds the transfer functions from the input to
    the entries, c those from the entries to the output, and M those among the entries. All come
    from `transfers`. The derivative of H by change number t is minus the product of element t of (I
    + M D)^-1 b and element t of c' (I + D M)^-1.
    """
    W, size, error = transfers
    m = len(reach)
    back = np.empty((m, m))  # the paths of the transposed equations
    for t in range(m):
        for s in range(m):
            back[t, s] = paths[s, t] * reach[s] / reach[t]
    b, c = (
        _order_bounds(size, error, paths, reach),
        _order_bounds(size.T.copy(), error.T.copy(), back, reach),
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
        rest += reach[t] * (
            uncertainty + higher * UP / 3
        )  # along a ray, `higher` grows as a square
    return ChangeSeries(W[0, 0], first, second, rest * UP, slope_rest)


@kernel
def log_series(
    direct: Transfers, paths: Floats, inverse: Transfers, inverse_paths: Floats, reach: Floats
) -> ChangeSeries:
    """Expand the log of the transfer function H to second order in the matrix entries' changes.

    With those changes in the diagonal matrix D, log H = log H0 + log det(I + M' D) - log det(I + M
    D). H0 is the value without changes. M holds the transfer functions among the entries, from the
    table `direct`. M' is the same from the table `inverse`, which describes 1 / H. Only loops among
    the entries contribute, so the effects of stages that do not load each other simply add.
    """
    m = len(reach)
    centre = direct.value[0, 0]
    first = np.zeros(m, np.complex128)
    second = np.zeros((m, m), np.complex128)
    value = complex(math.log(abs(centre)), math.atan2(centre.imag, centre.real))
    rest = direct.error[0, 0] / (abs(centre) - direct.error[0, 0]) + SLACK * abs(value)
    slope_rest = np.zeros(m)
    for sign in (1.0, -1.0):
        W, size, error = inverse if sign > 0 else direct
        closed = inverse_paths if sign > 0 else paths
        for t in range(1, m + 1):
            first[t - 1] += sign * W[t, t]
            kept = size[t, t]
            most = size[t, t] + error[t, t]
            for s in range(1, m + 1):
                second[t - 1, s - 1] -= sign * (W[t, s] * W[s, t])
                kept += size[t, s] * size[s, t] * reach[s - 1]
                most += (size[t, s] + error[t, s]) * (size[s, t] + error[s, t]) * reach[s - 1]
            uncertainty = most * UP * UP - kept
            higher = closed[t - 1, t - 1] / reach[t - 1] * UP * UP - most
            slope_rest[t - 1] += (uncertainty + higher) * UP
            rest += reach[t - 1] * (uncertainty + higher / 3)
    return ChangeSeries(value, first, second, rest * UP, slope_rest)


@kernel
def compose(series: ChangeSeries, changes: EntryChanges) -> CellModel:
    """Return a Taylor model in the parameters, from a `series` in the matrix entries' changes.

    `changes` holds the Taylor model of each entry's change, which is substituted into the series.
    """
    n, counts, variables, slopes, bends, rests, slope_rests, turn, linear, beyond, reach = changes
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
    return CellModel(series.value, slope, bend, rest * UP, slope_rest)


@kernel
def real_part(model: CellModel, direction: complex) -> CellModel:
    """Return the Taylor model of Re(direction * f), given the complex Taylor `model` of f.

    `direction` is a complex number of magnitude 1.
    """
    n = len(model.slope)
    slope = np.empty(n)
    bend = np.empty((n, n))
    slope_rest = np.empty(n)
    rest = model.rest + SLACK * magnitude(model.value)
    for i in range(n):
        slope[i] = (direction * model.slope[i]).real
        most = magnitude(model.slope[i])
        for j in range(n):
            bend[i, j] = (direction * model.bend[i, j]).real
            most += abs(model.bend[i, j].real) + abs(model.bend[i, j].imag)
        slope_rest[i] = model.slope_rest[i] * UP + SLACK * most
        rest += SLACK * most
    return CellModel((direction * model.value).real, slope, bend, rest * UP, slope_rest)


@kernel
def squared_magnitude(model: CellModel, sign: float) -> CellModel:
    """Return the Taylor model of sign * |f|², given the complex Taylor `model` of f."""
    n = len(model.slope)
    size = magnitude(model.value)
    back = model.value.conjugate()
    slope = np.empty(n)
    bend = np.empty((n, n))
    slope_rest = np.empty(n)
    turn = np.zeros(n)
    linear = 0.0
    beyond = model.rest
    for i in range(n):
        slope[i] = 2 * sign * (back * model.slope[i]).real
        for j in range(i + 1):
            both = back * model.bend[i, j] + model.slope[i].conjugate() * model.slope[j]
            bend[i, j] = bend[j, i] = 2 * sign * both.real
            amount = magnitude(model.bend[i, j])
            turn[i] += amount
            turn[j] += amount if j < i else 0.0
    for i in range(n):
        linear += magnitude(model.slope[i])
        beyond += 0.5 * turn[i]
    rounding = SLACK * (size + linear + beyond)
    for i in range(n):
        moves = turn[i] + model.slope_rest[i]
        total = size * model.slope_rest[i] + linear * moves
        slope_rest[i] = 2 * UP * (total + (beyond + rounding) * (magnitude(model.slope[i]) + moves))
    rest = 2 * size * model.rest + beyond * (2 * linear + beyond)
    rest += rounding * (size + linear + beyond)
    return CellModel(sign * (back * model.value).real, slope, bend, rest * UP, slope_rest)
