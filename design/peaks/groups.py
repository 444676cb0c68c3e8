"""Choosing the highest sample in each group of samples."""

from __future__ import annotations

import numpy as np

from design.arrays import Floats, Ints
from design.compiled import kernel


@kernel
def argmax_per_group(groups: Ints, score: Floats, count: int) -> Ints:
    """Return, for each of `count` groups of entries in `score`, the index of the highest.

    `groups` gives each entry's group number, and a tie goes to the first entry. An empty group gets
    -1. A score of NaN counts as the highest, and entries of group -1 are left out.
    """
    rows = np.full(count, -1, np.int64)
    highest = np.empty(count)
    for row in range(len(groups)):
        group = groups[row]
        height = np.inf if np.isnan(score[row]) else score[row]
        if group >= 0 and (rows[group] < 0 or height > highest[group]):
            rows[group] = row
            highest[group] = height
    return rows
