"""A bound on a ratio over all the vertices below one node of `vertex_tree`.

It has the logarithmic form that a proof uses for a cell. With N = M - bc'/M₀₀,

    log y = log M₀₀ + log det(I + DN) - log det(I + DM).

Each determinant is the product of the 1 + dᵢAᵢᵢ, times det(I + WA°), where A° is the matrix without
its diagonal and wᵢ = dᵢ/(1 + dᵢAᵢᵢ). The logarithm of that last factor is a sum over the closed
paths among the terms. Paths of two terms are a quadratic, which is bounded from its best vertex.
Longer ones are at most the same sum in absolute values.

Gain is the real part of log y, and group delay the imaginary part of its slope by frequency. So
each number is a pair here, of a value and its slope.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from design.compiled import kernel

ValueAndSlope = tuple[complex, complex]


class BoundWorkspace(NamedTuple):
    """Scratch arrays for the bounds of a branch-and-bound search, allocated only once.

    The first axis of `matrices`, `weights` and `radii` is 0 for the transfer function's numerator
    and 1 for its denominator. The last axis of `matrices` and `weights` is 0 for the value and 1
    for the derivative by frequency.
    """

    matrices: Any
    weights: Any  # w for each term and variant
    single: Floats  # what each variant adds when the others are left out
    best: Ints  # the variant of each term that adds the most
    radii: Floats  # the largest |w| of each term
    sizes: Floats  # the matrix in absolute values, and its slope

    @staticmethod
    def of(terms: int, variants: int) -> BoundWorkspace:
        return BoundWorkspace(
            np.zeros((2, terms, terms, 2), complex),
            np.zeros((2, terms, variants, 2), complex),
            np.empty((terms, variants)),
            np.empty(terms, np.int64),
            np.empty((2, terms)),
            np.empty((2, terms, terms)),
        )


@kernel
def complex_abs(z: complex) -> float:
    """Return |z|, faster than `abs` since it does not guard against overflow."""
    return math.sqrt(z.real * z.real + z.imag * z.imag)


@kernel
def complex_inverse(z: complex) -> complex:
    """Return 1 / z, faster than a complex division since it does not guard against overflow."""
    return z.conjugate() * (1 / (z.real * z.real + z.imag * z.imag))


@kernel
def adds_at_most(
    room: float, m: Any, t: int, d: Any, variants: Ints, sign: float, workspace: BoundWorkspace
) -> bool:
    """Say whether the t parts not yet fixed can raise sign * log |y| by at most `room`.

    y is the circuit's transfer function. A true answer is certain, but a false one may be too
    cautious. `m` holds the transfer functions among the input, the output and those parts, shaped
    at least (1 or 2, 1 + t, 1 + t). `d` holds each part's possible changes. If `m` has a second
    slice, that holds derivatives by frequency, and the quantity bounded is the group delay, sign *
    -Im(y'/y).
    """
    with_slopes = len(m) == 2
    _set_matrices(m, t, workspace.matrices)
    singles = _set_singles(t, d, variants, sign, workspace)
    if not singles <= room:
        return False
    pairs = 0.0
    for side in (1, 0):
        short, long = _closed_path_sums(side, t, variants, with_slopes, workspace)
        pairs = pairs + short
        room = room - long
        if not singles <= room:
            return False
    return (
        singles + pairs <= room
        or _bound_with_pairs(t, variants, sign, with_slopes, workspace) <= room
    )


@kernel
def _pair_product(a: ValueAndSlope, b: ValueAndSlope) -> ValueAndSlope:
    return a[0] * b[0], a[1] * b[0] + a[0] * b[1]


@kernel
def _pair_at(table: Any, side: int, i: int, j: int) -> ValueAndSlope:
    return table[side, i, j, 0], table[side, i, j, 1]


@kernel
def _set_matrices(m: Any, t: int, matrices: Any) -> None:
    """Fill `matrices` with the transfer functions among the t parts not yet fixed at a corner.

    `matrices[0]` gets the matrix whose determinant is the numerator of the circuit's transfer
    function, and `matrices[1]` the matrix for the denominator. Both are computed from the table
    `m`. Derivatives by frequency are filled in too if `m` has them.
    """
    inverse = complex_inverse(m[0, 0, 0])
    for i in range(t):
        share = m[0, i + 1, 0] * inverse
        for j in range(t):
            matrices[1, i, j, 0] = m[0, i + 1, j + 1]
            matrices[0, i, j, 0] = m[0, i + 1, j + 1] - share * m[0, 0, j + 1]
        if len(m) == 2:
            moved = (m[1, i + 1, 0] - share * m[1, 0, 0]) * inverse
            for j in range(t):
                matrices[1, i, j, 1] = slope = m[1, i + 1, j + 1]
                matrices[0, i, j, 1] = slope - moved * m[0, 0, j + 1] - share * m[1, 0, j + 1]


@kernel
def _set_singles(t: int, d: Any, variants: Ints, sign: float, workspace: BoundWorkspace) -> float:
    """Compute how the response changes when each of t parts alone moves to a tolerance limit.

    `d` holds each part's possible changes. The effect of each change, and its weight in
    interactions with other parts, are stored in the `workspace`. Returns the sum over the parts of
    each part's largest effect.
    """
    matrices, weights, single, best, radii, _ = workspace
    total = 0.0
    for i in range(t):
        best[i] = radii[0, i] = radii[1, i] = 0
        for v in range(variants[i]):
            change = d[0, i, v]
            ratio = 1 + 0j
            delay = 0.0
            for side in range(2):
                diagonal, slope = _pair_at(matrices, side, i, i)
                inverse = complex_inverse(1 + change * diagonal)
                weights[side, i, v, 0] = change * inverse
                radii[side, i] = max(radii[side, i], complex_abs(change * inverse))
                ratio *= inverse if side else 1 + change * diagonal
                if len(d) == 2:
                    weights[side, i, v, 1] = (d[1, i, v] - change * change * slope) * inverse**2
                    delay += (2 * side - 1) * (
                        (d[1, i, v] * diagonal + change * slope) * inverse
                    ).imag
            single[i, v] = sign * (delay if len(d) == 2 else math.log(complex_abs(ratio)))
            if single[i, v] > single[i, best[i]]:
                best[i] = v
            total += 0 * single[i, v]  # so that a NaN is not lost
        total += single[i, best[i]]
    return total


@kernel
def _bound_with_pairs(
    t: int, variants: Ints, sign: float, with_slopes: bool, workspace: BoundWorkspace
) -> float:
    """Return an upper bound on the sum of t parts' single effects and pairwise interactions.

    The sum is first taken with every part at the tolerance limit that has the largest effect alone.
    To that is added the most that each part could gain by moving to another limit. A gain that
    needs two parts to move together is split evenly between the two.
    """
    matrices, weights, single, best, _, _ = workspace

    def pair_effect(
        i: int, v: int, j: int, u: int, numerator: ValueAndSlope, denominator: ValueAndSlope
    ) -> float:
        one = _pair_product(
            _pair_product(numerator, _pair_at(weights, 0, i, v)), _pair_at(weights, 0, j, u)
        )
        other = _pair_product(
            _pair_product(denominator, _pair_at(weights, 1, i, v)), _pair_at(weights, 1, j, u)
        )
        return sign * ((one[1] - other[1]).imag if with_slopes else (other[0] - one[0]).real)

    total = 0.0
    gains = single
    for i in range(t):
        best_effect = single[i, best[i]]
        total += best_effect
        for v in range(variants[i]):
            gains[i, v] -= best_effect
    for i in range(t):
        for j in range(i):
            numerator = _pair_product(_pair_at(matrices, 0, i, j), _pair_at(matrices, 0, j, i))
            denominator = _pair_product(_pair_at(matrices, 1, i, j), _pair_at(matrices, 1, j, i))
            both = pair_effect(i, best[i], j, best[j], numerator, denominator)
            total += both
            for v in range(1, variants[i]):
                first = pair_effect(i, v ^ best[i], j, best[j], numerator, denominator) - both
                gains[i, v ^ best[i]] += first
                for u in range(1, variants[j]):
                    second = pair_effect(i, best[i], j, u ^ best[j], numerator, denominator) - both
                    gains[j, u ^ best[j]] += second * (v == 1)
                    joint = (
                        pair_effect(i, v ^ best[i], j, u ^ best[j], numerator, denominator) - both
                    )
                    shared = max(joint - first - second, 0.0) / 2
                    gains[i, v ^ best[i]] += shared
                    gains[j, u ^ best[j]] += shared
    for i in range(t):
        total += gains[i, : variants[i]].max()
    return total


@kernel
def _closed_path_sums(
    side: int, t: int, variants: Ints, with_slopes: bool, workspace: BoundWorkspace
) -> tuple[float, float]:
    """Bound the interactions among t parts, as sums of absolute loop gains between them.

    `side` is 0 for the transfer function's numerator, and 1 for its denominator. Returns the sum
    over loops through two parts, and the sum over longer loops. If `with_slopes` is set, the two
    numbers bound the derivatives by frequency instead.
    """
    matrices, weights, _, _, radii, a = workspace
    for j in range(t):
        radius = radii[side, j]
        pace = 0.0
        for v in range(variants[j] if with_slopes else 0):
            pace = max(pace, complex_abs(weights[side, j, v, 1]))
        for i in range(t):
            size = complex_abs(matrices[side, i, j, 0]) * (i != j)
            a[0, i, j] = size * radius
            if with_slopes:
                a[1, i, j] = complex_abs(matrices[side, i, j, 1]) * (i != j) * radius + size * pace
    short = total = 0.0
    for i in range(t):
        for j in range(i):
            short += a[0, i, j] * a[int(with_slopes), j, i] + (
                a[1, i, j] * a[0, j, i] if with_slopes else 0
            )
    for k in range(t - 1, -1, -1):
        if not a[0, k, k] < 1:
            return short, math.inf
        loops = 1 / (1 - a[0, k, k])
        total += a[1, k, k] * loops if with_slopes else -math.log1p(-a[0, k, k])
        for i in range(k):
            share = a[0, i, k] * loops
            if with_slopes:
                moved = (a[1, i, k] + share * a[1, k, k]) * loops
                for j in range(k):
                    a[1, i, j] += moved * a[0, k, j] + share * a[1, k, j]
            for j in range(k):
                a[0, i, j] += share * a[0, k, j]
    return short, total - short
