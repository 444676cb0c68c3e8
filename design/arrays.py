"""The array types that pass between modules."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]


def distinct_row_indices(table: Floats | Ints) -> Ints:
    """Return the index of the first occurrence of each distinct row, in rising order."""
    return np.sort(np.unique(table, axis=0, return_index=True)[1])
