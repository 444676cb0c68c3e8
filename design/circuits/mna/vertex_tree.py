"""The compiled search of a tree of vertices, which skips each branch that cannot hold the extreme.

A node of the tree has t terms left to fix, and a matrix M of 1 + t rows and columns. Row 0 is the
output and column 0 the input. If the diagonal matrix D holds the terms' changes, the ratio is

    y = M₀₀ - c'D(I + MD)⁻¹b,

where c and b are the rest of row 0 and of column 0. Fixing one term is the update of Sherman and
Morrison, after which its row and column are no longer needed.

Each array has a layer for the values. For group delay, a second one has their slopes by frequency.
"""

from __future__ import annotations

import math
from enum import IntEnum
from typing import Any

import numpy as np

from design.arrays import Floats, Ints
from design.circuits.mna.branch_bounds import (
    BoundWorkspace,
    adds_at_most,
    complex_abs,
    complex_inverse,
)
from design.compiled import kernel

_FAR = 1e3  # more than any logarithm of a ratio
_BOUND_PRODUCTS = 16  # the work that a bound is charged, for each entry of the matrix
_FIXING_PRODUCTS = 8  # the work of fixing a term, besides one product for each entry
_LARGEST_ROOM = 1e300  # finite, so that an infinite bound never fits within it
_FEWEST_BOUNDED = 5  # terms left: below this, trying every vertex is quicker than a bound
_TIE = 1e-10  # a branch that could win by this share, which is near rounding, is skipped


class VertexScore(IntEnum):
    """Which quantity of the complex transfer function y the corner search optimises."""

    MAGNITUDE = 0
    REAL = 1
    DELAY = 2  # -Im(y'/y)


@kernel
def extreme_variants(
    transfers: Any,
    changes: Any,
    variants: Ints,
    score: int,
    sign: float,
    floors: Floats,
    work: float,
    workspace: BoundWorkspace,
    chosen: Ints,
) -> bool:
    """Find the tolerance corner that maximises sign * score, by branch and bound.

    `score` is a `VertexScore`. There are F frequencies and k varying stamps, and `variants` counts
    the values that each stamp can take. `transfers` (F, 1 or 2, 1 + k, 1 + k) and `changes` (F, 1
    or 2, k, values) are the results of `MnaCircuit.transfers`. The index of each stamp's value at
    the worst corner is written to `chosen` (F, k).

    A score that is NaN counts as the largest. Once one corner is known, a branch that cannot exceed
    that frequency's entry of `floors` is skipped. Returns false if the search takes more than
    `work` multiplications.
    """
    count = len(variants)
    layers = transfers.shape[1]
    m = np.empty((count + 1, layers, count + 1, count + 1), np.complex128)
    d = np.empty_like(changes[0])
    # With t terms left, the matrix is m[t], and term t - 1 has had tried[t] of its variants.
    tried = np.zeros(count + 1, np.int64)
    first = np.zeros(count + 1, np.int64)
    for f in range(len(transfers)):
        order = _order_weakest_first(transfers[f], changes[f], m[count], d)
        ordered_variants = variants[order]
        t = count
        tried[count] = 0
        best = enough = -np.inf
        for k in range(count):  # the extreme of the last frequency is tried first
            first[k + 1] = chosen[f - 1, order[k]] if f else 0
        while t <= count and best < np.inf:
            if tried[t] == ordered_variants[t - 1]:
                t += 1
                continue
            _fix_term(m, t, d, first[t] ^ tried[t])
            tried[t] += 1
            work -= layers * (t * t + _FIXING_PRODUCTS)
            if t == 1:
                value = sign * _score(m, 0, score)
                if not value <= best:
                    best = value if value == value else np.inf
                    enough = best + _TIE * abs(best)
                    enough = floors[f] if floors[f] > enough else enough
                    for k in range(count):
                        chosen[f, order[k]] = first[k + 1] ^ (tried[k + 1] - 1)
                continue
            if t > _FEWEST_BOUNDED and (best > -np.inf or not f):
                work -= _BOUND_PRODUCTS * layers * t * t
                if work < 0:
                    return False
                if _stays_below(enough, m, t - 1, d, ordered_variants, score, sign, workspace):
                    continue
                first[t - 1] = workspace.best[t - 2]
            t -= 1
            tried[t] = 0
    return True


@kernel
def _order_weakest_first(transfers: Any, changes: Any, m: Any, d: Any) -> Ints:
    """Sort the varying parts by rising effect on the response, and return that order.

    `transfers` and `changes` are copied into `m` and `d` in that order. The search fixes the last
    part first, so its bounds are soon left with small changes only.
    """
    layers, count, variants = changes.shape
    effect = np.empty(count)
    order = np.empty(count, np.int64)
    a = transfers[0]
    for i in range(count):
        size = 0.0
        for variant in range(variants):
            size = max(size, complex_abs(changes[0, i, variant]))
        through = complex_abs(a[0, i + 1] * a[i + 1, 0] * complex_inverse(a[0, 0]))
        effect[i] = size * (through + complex_abs(a[i + 1, i + 1]))
        k = i
        while k and effect[order[k - 1]] > effect[i]:
            order[k] = order[k - 1]
            k = k - 1
        order[k] = i
    for layer in range(layers):
        for i in range(count + 1):
            row = order[i - 1] + 1 if i else 0
            for j in range(count + 1):
                m[layer, i, j] = transfers[layer, row, order[j - 1] + 1 if j else 0]
            for variant in range(variants if i else 0):
                d[layer, i - 1, variant] = changes[layer, row - 1, variant]
    return order


@kernel
def _fix_term(m: Any, t: int, d: Any, variant: int) -> None:
    """Fix part number t - 1 at its value number `variant`, by a Sherman-Morrison update.

    m[t] holds the transfer functions among the t parts that are not yet fixed, and `d` holds their
    possible changes. The updated transfer functions are written to m[t - 1].
    """
    change = d[0, t - 1, variant]
    inverse = complex_inverse(1 + change * m[t, 0, t, t])
    weight = change * inverse
    for i in range(t):
        share = m[t, 0, i, t] * weight
        for j in range(t):
            m[t - 1, 0, i, j] = m[t, 0, i, j] - share * m[t, 0, t, j]
    if len(d) == 2:
        slope = (d[1, t - 1, variant] - change * change * m[t, 1, t, t]) * inverse * inverse
        for i in range(t):
            share = m[t, 0, i, t] * weight
            moved = m[t, 1, i, t] * weight + m[t, 0, i, t] * slope
            for j in range(t):
                m[t - 1, 1, i, j] = m[t, 1, i, j] - moved * m[t, 0, t, j] - share * m[t, 1, t, j]


@kernel
def _score(m: Any, t: int, score: int) -> float:
    """Return the magnitude, real part or group delay of the transfer function in m[t].

    m[t] describes the circuit while t parts are not yet fixed at a corner. `score` is the
    `VertexScore` that chooses the quantity.
    """
    y = m[t, 0, 0, 0]
    if score == VertexScore.DELAY:
        return float(-(m[t, 1, 0, 0] * complex_inverse(y)).imag)
    return float(y.real) if score == VertexScore.REAL else complex_abs(y)


@kernel
def _stays_below(
    level: float,
    m: Any,
    t: int,
    d: Any,
    variants: Ints,
    score: int,
    sign: float,
    workspace: BoundWorkspace,
) -> bool:
    """Say whether branch and bound may skip all corners of the t parts not yet fixed.

    It may if `sign` times the searched quantity, which `score` names, is surely at most `level` at
    every one of those corners.
    """
    value = sign * _score(m, t, score)
    if not abs(value) < math.inf:
        return False
    if score == VertexScore.DELAY:
        return adds_at_most(
            min(level - value, _LARGEST_ROOM), m[t], t, d, variants, sign, workspace
        )
    side = math.copysign(1.0, value)  # any bound on log |y| shows that y keeps its sign
    room = side * math.log(level / value) if level / value > 0 else -side * _FAR
    return adds_at_most(min(room, _FAR), m[t], t, d, variants, side, workspace)
