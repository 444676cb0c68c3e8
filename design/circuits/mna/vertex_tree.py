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
    BranchBoundScratchArrays,
    complex_abs,
    complex_inverse,
    is_response_rise_at_most,
)
from design.compiled import kernel

_FAR = 1e3  # more than any logarithm of a ratio
_BOUND_PRODUCTS = 16  # the work that a bound is charged, for each entry of the matrix
_FIXING_PRODUCTS = 8  # the work of fixing a term, besides one product for each entry
_LARGEST_ROOM = 1e300  # finite, so that an infinite bound never fits within it
_FEWEST_BOUNDED = 5  # terms left: below this, trying every vertex is quicker than a bound
_TIE = 1e-10  # a branch that could win by this share, which is near rounding, is skipped


class CornerSearchQuantity(IntEnum):
    """Which quantity of the complex transfer function y the corner search optimises."""

    MAGNITUDE = 0
    REAL = 1
    DELAY = 2  # -Im(y'/y)


@kernel
def branch_and_bound_worst_corners(
    transfers: Any,
    changes: Any,
    value_counts: Ints,
    quantity: int,
    sign: float,
    pruning_bounds: Floats,
    max_multiplications: float,
    workspace: BranchBoundScratchArrays,
    worst_corners_out: Ints,
) -> bool:
    """Find the tolerance corner that maximises sign * score, by branch and bound.

    `quantity` is the `CornerSearchQuantity` that serves as the score. There are F frequencies and k
    varying stamps, and `value_counts` counts the values that each stamp can take. `transfers` (F, 1
    or 2, 1 + k, 1 + k) and `changes` (F, 1 or 2, k, values) are the results of
    `MnaCircuit.transfer_functions_among_stamps`. The index of each stamp's value at the worst
    corner is written to `worst_corners_out` (F, k).

    A score that is NaN counts as the largest. Once one corner is known, a branch that cannot exceed
    that frequency's entry of `pruning_bounds` is skipped. Returns false if the search takes more
    than `max_multiplications` multiplications.
    """
    count = len(value_counts)
    layers = transfers.shape[1]
    m = np.empty((count + 1, layers, count + 1, count + 1), np.complex128)
    d = np.empty_like(changes[0])
    # With t terms left, the matrix is m[t], and term t - 1 has had tried[t] of its variants.
    tried = np.zeros(count + 1, np.int64)
    first = np.zeros(count + 1, np.int64)
    for f in range(len(transfers)):
        order = _sort_parts_by_rising_effect(transfers[f], changes[f], m[count], d)
        ordered_variants = value_counts[order]
        t = count
        tried[count] = 0
        best = enough = -np.inf
        for k in range(count):  # the extreme of the last frequency is tried first
            first[k + 1] = worst_corners_out[f - 1, order[k]] if f else 0
        while t <= count and best < np.inf:
            if tried[t] == ordered_variants[t - 1]:
                t += 1
                continue
            _fix_part_by_rank_one_update(m, t, d, first[t] ^ tried[t])
            tried[t] += 1
            max_multiplications -= layers * (t * t + _FIXING_PRODUCTS)
            if t == 1:
                value = sign * _quantity_at_search_tree_node(m, 0, quantity)
                if not value <= best:
                    best = value if value == value else np.inf
                    enough = best + _TIE * abs(best)
                    enough = pruning_bounds[f] if pruning_bounds[f] > enough else enough
                    for k in range(count):
                        worst_corners_out[f, order[k]] = first[k + 1] ^ (tried[k + 1] - 1)
                continue
            if t > _FEWEST_BOUNDED and (best > -np.inf or not f):
                max_multiplications -= _BOUND_PRODUCTS * layers * t * t
                if max_multiplications < 0:
                    return False
                if _can_prune_subtree(
                    enough, m, t - 1, d, ordered_variants, quantity, sign, workspace
                ):
                    continue
                first[t - 1] = workspace.best[t - 2]
            t -= 1
            tried[t] = 0
    return True


@kernel
def _sort_parts_by_rising_effect(
    transfers: Any, changes: Any, sorted_transfers_out: Any, sorted_changes_out: Any
) -> Ints:
    """Sort the varying parts by rising effect on the response, and return that order.

    `transfers` and `changes` are copied into `sorted_transfers_out` and `sorted_changes_out` in
    that order. The search fixes the last part first, so its bounds are soon left with small changes
    only.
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
                sorted_transfers_out[layer, i, j] = transfers[
                    layer, row, order[j - 1] + 1 if j else 0
                ]
            for variant in range(variants if i else 0):
                sorted_changes_out[layer, i - 1, variant] = changes[layer, row - 1, variant]
    return order


@kernel
def _fix_part_by_rank_one_update(
    transfer_tables: Any, free_count: int, part_changes: Any, value_index: int
) -> None:
    """Fix one more part at a tolerance limit, by a Sherman-Morrison update.

    The part is the last of the `free_count` parts that the corner search has not yet fixed.
    `part_changes` holds those parts' possible changes, and `value_index` is the index of the change
    to make. Slice `free_count` of `transfer_tables` holds the transfer functions among those parts.
    The updated ones are written
    to the slice before it.
    """
    change = part_changes[0, free_count - 1, value_index]
    inverse = complex_inverse(1 + change * transfer_tables[free_count, 0, free_count, free_count])
    weight = change * inverse
    for i in range(free_count):
        share = transfer_tables[free_count, 0, i, free_count] * weight
        for j in range(free_count):
            transfer_tables[free_count - 1, 0, i, j] = (
                transfer_tables[free_count, 0, i, j]
                - share * transfer_tables[free_count, 0, free_count, j]
            )
    if len(part_changes) == 2:
        slope = (
            (
                part_changes[1, free_count - 1, value_index]
                - change * change * transfer_tables[free_count, 1, free_count, free_count]
            )
            * inverse
            * inverse
        )
        for i in range(free_count):
            share = transfer_tables[free_count, 0, i, free_count] * weight
            moved = (
                transfer_tables[free_count, 1, i, free_count] * weight
                + transfer_tables[free_count, 0, i, free_count] * slope
            )
            for j in range(free_count):
                transfer_tables[free_count - 1, 1, i, j] = (
                    transfer_tables[free_count, 1, i, j]
                    - moved * transfer_tables[free_count, 0, free_count, j]
                    - share * transfer_tables[free_count, 1, free_count, j]
                )


@kernel
def _quantity_at_search_tree_node(transfer_tables: Any, free_count: int, quantity: int) -> float:
    """Return the transfer function's magnitude, real part or delay at one search tree node.

    At that node, `free_count` parts are not yet fixed at a corner, and slice `free_count` of
    `transfer_tables` holds the circuit's transfer functions. `quantity` is the
    `CornerSearchQuantity` that chooses among the three.
    """
    y = transfer_tables[free_count, 0, 0, 0]
    if quantity == CornerSearchQuantity.DELAY:
        return float(-(transfer_tables[free_count, 1, 0, 0] * complex_inverse(y)).imag)
    return float(y.real) if quantity == CornerSearchQuantity.REAL else complex_abs(y)


@kernel
def _can_prune_subtree(
    pruning_bound: float,
    transfer_tables: Any,
    free_count: int,
    part_changes: Any,
    value_counts: Ints,
    quantity: int,
    sign: float,
    workspace: BranchBoundScratchArrays,
) -> bool:
    """Say whether branch and bound may skip all corners of the `free_count` parts not yet fixed.

    It may if `sign` times the searched quantity, which `quantity` names, is surely at most
    `pruning_bound` at every one of those corners.
    """
    value = sign * _quantity_at_search_tree_node(transfer_tables, free_count, quantity)
    if not abs(value) < math.inf:
        return False
    if quantity == CornerSearchQuantity.DELAY:
        return is_response_rise_at_most(
            min(pruning_bound - value, _LARGEST_ROOM),
            transfer_tables[free_count],
            free_count,
            part_changes,
            value_counts,
            sign,
            workspace,
        )
    side = math.copysign(1.0, value)  # any bound on log |y| shows that y keeps its sign
    room = side * math.log(pruning_bound / value) if pruning_bound / value > 0 else -side * _FAR
    return is_response_rise_at_most(
        min(room, _FAR),
        transfer_tables[free_count],
        free_count,
        part_changes,
        value_counts,
        side,
        workspace,
    )
