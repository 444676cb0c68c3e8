"""One order of elimination for all of a circuit's matrices.

Markowitz's rule keeps the factors sparse. A pivot must also be large within its column at each of
several sample frequencies, so that the order suits the whole band.
"""

from __future__ import annotations

import heapq
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Ints

# The least pivot, as a share of the largest entry of its column. A step then loses at most two
# digits, which refinement wins back, and enough choice is left to keep the factors sparse.
_THRESHOLD = 1e-2
_COLUMNS_TRIED = 4  # of the sparsest. Ten times as many are tried if these have no such pivot
_MOST_UPDATES = 300_000  # about a millisecond for one solution, which no search could afford


class SparseLuPlan(NamedTuple):
    """The precomputed pivot order and update steps of a sparse LU factorisation.

    The nonzero entries of the matrix are kept in a flat array, and an index into that array is
    called a slot. Slot 0 collects whatever is stamped at the ground node, and is never read.
    """

    slots: int
    stamps: Ints  # (terms, 4): the slots that a term adds to, takes from, takes from and adds to
    pivots: Ints  # (steps, 3): slot, row and column
    lower: Ints  # (slot, row) of each entry below a pivot
    upper: Ints  # (slot, column) of each entry beside a pivot
    targets: Ints  # the slot that each pair of those two updates
    ends: Ints  # (steps + 1, 2): where each step's entries start in `lower` and `upper`


def plan_sparse_lu(size: int, stamp_positions: Ints, sample_stamp_values: Any) -> SparseLuPlan:
    """Plan a sparse LU factorisation of the MNA matrix, choosing the order of its pivots.

    `stamp_positions` (stamps, 4) holds each stamp's two rows and two columns, and
    `sample_stamp_values` (stamps, frequencies) holds its values at a few frequencies.
    """
    slot: dict[tuple[int, int], int] = {}
    columns: dict[int, dict[int, Any]] = {j: {} for j in range(1, size)}
    rows: dict[int, dict[int, None]] = {i: {} for i in range(1, size)}

    def add(i: int, j: int, values: Any) -> int:
        if not (i and j):
            return 0
        columns[j][i] = columns[j].get(i, 0) + values
        rows[i][j] = None
        return slot.setdefault((i, j), len(slot) + 1)

    stamps = [
        [add(a, c, values), add(a, d, -values), add(b, c, -values), add(b, d, values)]
        for (a, b, c, d), values in zip(stamp_positions.tolist(), sample_stamp_values, strict=True)
    ]
    pivots = []
    ends = [(0, 0)]
    lower: list[tuple[int, int]] = []
    upper: list[tuple[int, int]] = []
    targets: list[int] = []
    while columns:
        i, j = _choose_pivot(rows, columns)
        below = columns.pop(j)
        pivot = below.pop(i)
        beside = {k: columns[k].pop(i) for k in rows.pop(i) if k != j}
        pivots.append((slot[i, j], i, j))
        upper += [(slot[i, k], k) for k in beside]
        for row, values in below.items():
            del rows[row][j]
            lower.append((slot[row, j], row))
            share = -values / np.where(pivot == 0, 1, pivot)
            targets += [add(row, k, share * entry) for k, entry in beside.items()]
        ends.append((len(lower), len(upper)))
        if len(targets) > _MOST_UPDATES:
            raise ValueError("the circuit is too densely connected to analyse; simplify it")

    def table(entries: Any, width: int) -> Ints:
        return np.array(entries, np.int64).reshape(-1, width)

    return SparseLuPlan(
        slots=len(slot) + 1,
        stamps=table(stamps, 4),
        pivots=table(pivots, 3),
        lower=table(lower, 2),
        upper=table(upper, 2),
        targets=np.array(targets, np.int64),
        ends=table(ends, 2),
    )


def _choose_pivot(
    rows: dict[int, dict[int, None]], columns: dict[int, dict[int, Any]]
) -> tuple[int, int]:
    """Choose the next pivot, and return its row and column.

    Among the entries that are large within their columns, it is the one that causes the least
    fill-in. If none is large enough, it is the largest.
    """
    best = (2, 0.0, 0.0, 0, 0)
    for tried in (_COLUMNS_TRIED, 10 * _COLUMNS_TRIED):
        for j in heapq.nsmallest(tried, columns, key=lambda j: len(columns[j])):
            sizes = np.abs(np.array(list(columns[j].values())))
            if not sizes.any():
                raise ValueError(
                    "the circuit's equations have no single solution; look for a loop of voltage "
                    "sources, or a node that only current sources reach"
                )
            shares = (sizes / np.maximum(sizes.max(axis=0), 1e-300)).min(axis=1).tolist()
            for i, share in zip(columns[j], shares, strict=True):
                small = share < _THRESHOLD
                fill = (len(rows[i]) - 1) * (len(shares) - 1)
                best = min(best, (small, 0 if small else fill, -share, i, j))
        if not best[0]:
            break
    return best[3], best[4]
