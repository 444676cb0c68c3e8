"""Visiting every vertex, which any model allows."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from design.arrays import Bools, Floats
from design.model import Model, Response
from design.vertices.numbering import all_vertices, vertices

_PIECE_BITS = 12  # 4096 vertices at a time
_MOST_VALUES = 1 << 18  # in one call of the model, which bounds the memory


class Exhaustive:
    """A `VertexOracle` that evaluates the model at each vertex."""

    def __init__(self, model: Model, response: Response, sign: int, varied: Bools) -> None:
        self._model, self._response, self._sign, self._size = model, response, sign, len(varied)
        parameters = np.flatnonzero(varied).tolist()
        self._inner, self._outer = parameters[:_PIECE_BITS], parameters[_PIECE_BITS:]
        self.slices = 1 << len(self._outer)
        self.cost = model.cost(response) * 2.0 ** min(len(parameters), 1000)

    @cached_property
    def _piece(self) -> Bools:
        return all_vertices(self._inner, self._size)

    def worst(self, low: Floats, high: Floats, frequencies: Floats, piece: int) -> Bools:
        is_high = self._piece
        if piece:
            is_high = is_high | vertices(np.array([piece]), self._outer, self._size)
        points = np.where(is_high, high, low)
        step = _MOST_VALUES // len(points)
        best = [
            np.argmax(self._sign * self._model.evaluate(self._response, points, some).value, axis=0)
            for some in (frequencies[i : i + step] for i in range(0, len(frequencies), step))
        ]
        return is_high[np.concatenate(best)]
