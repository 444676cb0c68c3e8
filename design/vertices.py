"""The vertices of a box, and the search that visits every one of them.

Vertices are numbered in binary: bit i says whether the i-th chosen parameter is at its high end.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.model import ValuesAndDerivatives

_PIECE_BITS = 12  # a piece has 4096 vertices, which repay the cost of one call of the model
_MOST_VALUES = 1 << 18  # in one call of the model, which bounds the memory
_MOST_COUNTED_BITS = 900  # an estimate of cost counts no more, so that it stays a finite float


def capped_corner_count(parameter_count: int) -> float:
    """Return the number of corners, 2 ** `parameter_count`, for use in a cost estimate.

    It is capped so that the estimate stays finite.
    """
    return 2.0 ** min(parameter_count, _MOST_COUNTED_BITS)


def corner_masks_from_numbers(
    numbers: Ints, varied_indices: Sequence[int], parameter_count: int
) -> Bools:
    """Convert corner `numbers` to masks, true where a parameter is high.

    The result is shaped (len(numbers), parameter_count). Bit k of a number gives the end of
    `varied_indices[k]`. All other parameters are low.
    """
    high = np.zeros((len(numbers), parameter_count), dtype=bool)
    if len(varied_indices):
        high[:, list(varied_indices)] = (numbers[:, None] >> np.arange(len(varied_indices))) & 1
    return high


def all_corner_masks(varied_indices: Sequence[int], parameter_count: int) -> Bools:
    """Return a mask for every corner of the parameters with the `varied_indices`.

    Each mask has `parameter_count` entries, true where a parameter is at its high end. The other
    parameters are low.
    """
    return corner_masks_from_numbers(
        np.arange(1 << len(varied_indices)), varied_indices, parameter_count
    )


_first_piece = lru_cache(maxsize=4)(all_corner_masks)  # a search asks for the same one many times


class ExhaustiveVertexSearch:
    """Finds the worst tolerance corner by evaluating the response at every corner.

    It is a `WorstCornerSearch`. `cost` is the estimated seconds for one evaluation. `sign` is +1 to
    find the largest value, or -1 to find the least.
    """

    uses_floor = False

    def __init__(
        self,
        evaluate: Callable[[Floats, Floats], ValuesAndDerivatives],
        cost: float,
        sign: int,
        varied: Bools,
    ) -> None:
        self._evaluate = evaluate
        self._sign = sign
        self._size = len(varied)
        parameters = tuple(varied.nonzero()[0].tolist())
        self._inner = parameters[:_PIECE_BITS]
        self._outer = parameters[_PIECE_BITS:]
        self.slices = 1 << len(self._outer)
        self.cost = cost * capped_corner_count(len(parameters))

    def find_worst_corners(
        self,
        low: Floats,
        high: Floats,
        frequencies: Floats,
        piece_index: int,
        pruning_bound: Floats | None = None,
    ) -> Bools:
        is_high = _first_piece(self._inner, self._size)
        if piece_index:
            is_high = is_high | corner_masks_from_numbers(
                np.array([piece_index]), self._outer, self._size
            )
        points = np.where(is_high, high, low)
        step = _MOST_VALUES // len(points)
        best = np.empty(len(frequencies), dtype=np.int64)
        for batch in (slice(i, i + step) for i in range(0, len(frequencies), step)):
            values = self._evaluate(points, frequencies[batch]).value
            best[batch] = values.argmax(axis=0) if self._sign > 0 else values.argmin(axis=0)
        return is_high.take(best, 0)
