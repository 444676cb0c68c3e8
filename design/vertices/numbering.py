"""Vertices by number: bit i of the number says whether the i-th chosen parameter is high."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from design.arrays import Bools, Ints


def vertices(numbers: Ints, parameters: Sequence[int], size: int) -> Bools:
    """(len(numbers), size): which parameters are high. Those not chosen are low."""
    high = np.zeros((len(numbers), size), dtype=bool)
    if len(parameters):
        high[:, list(parameters)] = (numbers[:, None] >> np.arange(len(parameters))) & 1
    return high


def all_vertices(parameters: Sequence[int], size: int) -> Bools:
    return vertices(np.arange(1 << len(parameters)), parameters, size)
