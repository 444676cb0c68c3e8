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


class BranchBoundScratchArrays(NamedTuple):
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
    def allocate(part_count: int, most_values_per_part: int) -> BranchBoundScratchArrays:
        return BranchBoundScratchArrays(
            np.zeros((2, part_count, part_count, 2), complex),
            np.zeros((2, part_count, most_values_per_part, 2), complex),
            np.empty((part_count, most_values_per_part)),
            np.empty(part_count, np.int64),
            np.empty((2, part_count)),
            np.empty((2, part_count, part_count)),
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
def is_response_rise_at_most(
    allowed_rise: float,
    transfers: Any,
    free_count: int,
    part_changes: Any,
    value_counts: Ints,
    sign: float,
    workspace: BranchBoundScratchArrays,
) -> bool:
    """Say whether every corner of the free parts raises the response by at most `allowed_rise`.

    The free parts are the `free_count` parts that branch and bound has not yet fixed at a tolerance
    limit. The response is sign * log |y|, where y is the circuit's transfer function. A true answer
    is certain, but a false one may be too cautious. `part_changes` holds each part's possible
    changes.

    `transfers` holds the transfer functions among the input, the output and the free parts. It is
    shaped at least (1 or 2, 1 + `free_count`, 1 + `free_count`). If it has a second slice, that
    holds derivatives by frequency, and the response is the group delay, sign * -Im(y'/y).
    """
    with_slopes = len(transfers) == 2
    _fill_determinant_ratio_matrices(transfers, free_count, workspace.matrices)
    singles = _compute_single_part_effects(free_count, part_changes, value_counts, sign, workspace)
    if not singles <= allowed_rise:
        return False
    pairs = 0.0
    for side in (1, 0):
        short, long = _bound_part_interactions(
            side, free_count, value_counts, with_slopes, workspace
        )
        pairs = pairs + short
        allowed_rise = allowed_rise - long
        if not singles <= allowed_rise:
            return False
    return (
        singles + pairs <= allowed_rise
        or _bound_single_and_pair_effects(free_count, value_counts, sign, with_slopes, workspace)
        <= allowed_rise
    )


@kernel
def _multiply_dual_numbers(a: ValueAndSlope, b: ValueAndSlope) -> ValueAndSlope:
    return a[0] * b[0], a[1] * b[0] + a[0] * b[1]


@kernel
def _read_dual_number(table: Any, denominator_flag: int, i: int, j: int) -> ValueAndSlope:
    return table[denominator_flag, i, j, 0], table[denominator_flag, i, j, 1]


@kernel
def _fill_determinant_ratio_matrices(transfers: Any, free_count: int, matrices: Any) -> None:
    """Fill in two matrices whose determinants' ratio gives the circuit's transfer function.

    `matrices[0]` is for the numerator, and `matrices[1]` for the denominator. They hold transfer
    functions among the `free_count` parts that the corner search has not yet fixed, and are
    computed from the table `transfers`. Derivatives by frequency are filled in too if `transfers`
    has them.
    """
    inverse = complex_inverse(transfers[0, 0, 0])
    for i in range(free_count):
        share = transfers[0, i + 1, 0] * inverse
        for j in range(free_count):
            matrices[1, i, j, 0] = transfers[0, i + 1, j + 1]
            matrices[0, i, j, 0] = transfers[0, i + 1, j + 1] - share * transfers[0, 0, j + 1]
        if len(transfers) == 2:
            moved = (transfers[1, i + 1, 0] - share * transfers[1, 0, 0]) * inverse
            for j in range(free_count):
                matrices[1, i, j, 1] = slope = transfers[1, i + 1, j + 1]
                matrices[0, i, j, 1] = (
                    slope - moved * transfers[0, 0, j + 1] - share * transfers[1, 0, j + 1]
                )


@kernel
def _compute_single_part_effects(
    free_count: int,
    part_changes: Any,
    value_counts: Ints,
    sign: float,
    workspace: BranchBoundScratchArrays,
) -> float:
    """Compute how the response changes when each free part alone moves to a tolerance limit.

    There are `free_count` parts that the corner search has not yet fixed, and `part_changes` holds
    their possible changes. The effect of each change, and its weight in interactions with other
    parts, are stored in the `workspace`. Returns the sum over the parts of each part's largest
    effect.
    """
    matrices, weights, single, best, radii, _ = workspace
    total = 0.0
    for i in range(free_count):
        best[i] = radii[0, i] = radii[1, i] = 0
        for v in range(value_counts[i]):
            change = part_changes[0, i, v]
            ratio = 1 + 0j
            delay = 0.0
            for side in range(2):
                diagonal, slope = _read_dual_number(matrices, side, i, i)
                inverse = complex_inverse(1 + change * diagonal)
                weights[side, i, v, 0] = change * inverse
                radii[side, i] = max(radii[side, i], complex_abs(change * inverse))
                ratio *= inverse if side else 1 + change * diagonal
                if len(part_changes) == 2:
                    weights[side, i, v, 1] = (
                        part_changes[1, i, v] - change * change * slope
                    ) * inverse**2
                    delay += (2 * side - 1) * (
                        (part_changes[1, i, v] * diagonal + change * slope) * inverse
                    ).imag
            single[i, v] = sign * (
                delay if len(part_changes) == 2 else math.log(complex_abs(ratio))
            )
            if single[i, v] > single[i, best[i]]:
                best[i] = v
            total += 0 * single[i, v]  # so that a NaN is not lost
        total += single[i, best[i]]
    return total


@kernel
def _bound_single_and_pair_effects(
    free_count: int,
    value_counts: Ints,
    sign: float,
    with_slopes: bool,
    workspace: BranchBoundScratchArrays,
) -> float:
    """Bound how much `free_count` parts can change the response by single and pairwise effects.

    The sum of those effects is first taken with every part at the tolerance limit that has the
    largest effect alone. To that is added the most that each part could gain by moving to another
    limit. A gain that needs two parts to move together is split evenly between the two.
    """
    matrices, weights, single, best, _, _ = workspace

    def pair_effect(
        i: int, v: int, j: int, u: int, numerator: ValueAndSlope, denominator: ValueAndSlope
    ) -> float:
        one = _multiply_dual_numbers(
            _multiply_dual_numbers(numerator, _read_dual_number(weights, 0, i, v)),
            _read_dual_number(weights, 0, j, u),
        )
        other = _multiply_dual_numbers(
            _multiply_dual_numbers(denominator, _read_dual_number(weights, 1, i, v)),
            _read_dual_number(weights, 1, j, u),
        )
        return sign * ((one[1] - other[1]).imag if with_slopes else (other[0] - one[0]).real)

    total = 0.0
    gains = single
    for i in range(free_count):
        best_effect = single[i, best[i]]
        total += best_effect
        for v in range(value_counts[i]):
            gains[i, v] -= best_effect
    for i in range(free_count):
        for j in range(i):
            numerator = _multiply_dual_numbers(
                _read_dual_number(matrices, 0, i, j), _read_dual_number(matrices, 0, j, i)
            )
            denominator = _multiply_dual_numbers(
                _read_dual_number(matrices, 1, i, j), _read_dual_number(matrices, 1, j, i)
            )
            both = pair_effect(i, best[i], j, best[j], numerator, denominator)
            total += both
            for v in range(1, value_counts[i]):
                first = pair_effect(i, v ^ best[i], j, best[j], numerator, denominator) - both
                gains[i, v ^ best[i]] += first
                for u in range(1, value_counts[j]):
                    second = pair_effect(i, best[i], j, u ^ best[j], numerator, denominator) - both
                    gains[j, u ^ best[j]] += second * (v == 1)
                    joint = (
                        pair_effect(i, v ^ best[i], j, u ^ best[j], numerator, denominator) - both
                    )
                    shared = max(joint - first - second, 0.0) / 2
                    gains[i, v ^ best[i]] += shared
                    gains[j, u ^ best[j]] += shared
    for i in range(free_count):
        total += gains[i, : value_counts[i]].max()
    return total


@kernel
def _bound_part_interactions(
    denominator_flag: int,
    free_count: int,
    value_counts: Ints,
    with_slopes: bool,
    workspace: BranchBoundScratchArrays,
) -> tuple[float, float]:
    """Bound how much the changes of `free_count` parts interact in their effect on the response.

    The bounds are sums of absolute loop gains between the parts. `denominator_flag` is 0 for the
    transfer function's numerator, and 1 for its denominator. Returns the sum over loops through two
    parts, and the sum over longer loops. If `with_slopes` is set, the two numbers bound the
    derivatives by frequency instead.
    """
    matrices, weights, _, _, radii, a = workspace
    for j in range(free_count):
        radius = radii[denominator_flag, j]
        pace = 0.0
        for v in range(value_counts[j] if with_slopes else 0):
            pace = max(pace, complex_abs(weights[denominator_flag, j, v, 1]))
        for i in range(free_count):
            size = complex_abs(matrices[denominator_flag, i, j, 0]) * (i != j)
            a[0, i, j] = size * radius
            if with_slopes:
                a[1, i, j] = (
                    complex_abs(matrices[denominator_flag, i, j, 1]) * (i != j) * radius
                    + size * pace
                )
    short = total = 0.0
    for i in range(free_count):
        for j in range(i):
            short += a[0, i, j] * a[int(with_slopes), j, i] + (
                a[1, i, j] * a[0, j, i] if with_slopes else 0
            )
    for k in range(free_count - 1, -1, -1):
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
