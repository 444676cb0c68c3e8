"""The vertices of a box, and the search that visits every one of them.

Vertices are numbered in binary: bit i says whether the i-th chosen parameter is at its high end.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.model import Values

_PIECE_BITS = 12  # a piece has 4096 vertices, which repay the cost of one call of the model
_MOST_VALUES = 1 << 18  # in one call of the model, which bounds the memory
_MOST_COUNTED_BITS = 900  # an estimate of cost counts no more, so that it stays a finite float


def vertex_count(parameters: int) -> float:
    """Return 2 ** `parameters`, the number of corners, capped to stay finite in a cost estimate."""
    return 2.0 ** min(parameters, _MOST_COUNTED_BITS)


def vertices(numbers: Ints, parameters: Sequence[int], size: int) -> Bools:
    """Convert corner `numbers` to masks (len(numbers), size), true where a parameter is high.

    Bit k of a number gives the end of `parameters[k]`. All other parameters are low.
    """
    high = np.zeros((len(numbers), size), dtype=bool)
    if len(parameters):
        high[:, list(parameters)] = (numbers[:, None] >> np.arange(len(parameters))) & 1
    return high


def all_vertices(parameters: Sequence[int], size: int) -> Bools:
    """Return a mask for every corner of these `parameters`, true where one is at its high end.

    Each mask has `size` entries, and the other parameters are low.
    """
    return vertices(np.arange(1 << len(parameters)), parameters, size)


_first_piece = lru_cache(maxsize=4)(all_vertices)  # a search asks for the same one many times


class ExhaustiveVertexSearch:
    """Finds the worst tolerance corner by evaluating the response at every corner.

    It is a `VertexOracle`. `cost` is the estimated seconds for one evaluation. `sign` is +1 to find
    the largest value, or -1 to find the least.
    """

    uses_floor = False

    def __init__(
        self, evaluate: Callable[[Floats, Floats], Values], cost: float, sign: int, varied: Bools
    ) -> None:
        self._evaluate = evaluate
        self._sign = sign
        self._size = len(varied)
        parameters = tuple(varied.nonzero()[0].tolist())
        self._inner = parameters[:_PIECE_BITS]
        self._outer = parameters[_PIECE_BITS:]
        self.slices = 1 << len(self._outer)
        self.cost = cost * vertex_count(len(parameters))

    def worst(
        self,
        low: Floats,
        high: Floats,
        frequencies: Floats,
        piece: int,
        floor: Floats | None = None,
    ) -> Bools:
        is_high = _first_piece(self._inner, self._size)
        if piece:
            is_high = is_high | vertices(np.array([piece]), self._outer, self._size)
        points = np.where(is_high, high, low)
        step = _MOST_VALUES // len(points)
        best = np.empty(len(frequencies), dtype=np.int64)
        for batch in (slice(i, i + step) for i in range(0, len(frequencies), step)):
            values = self._evaluate(points, frequencies[batch]).value
            best[batch] = values.argmax(axis=0) if self._sign > 0 else values.argmin(axis=0)
        return is_high.take(best, 0)
