"""Recognising climbs that ended on the same maximum."""

from __future__ import annotations

import numpy as np

from design.arrays import Bools, Floats
from design.compiled import as_contiguous_floats, kernel
from design.specs.limits import Limit
from tolerance.worstcase.cases import WorstCaseTable

# Two cases are one if they agree this closely in offsets, and in frequency as a share of the cell.
_SAME_PLACE = 1e-3
# Their errors must agree to this share of the response too, so that dropping one hides nothing.
_SAME_ERROR = 1e-12


def non_duplicate_case_mask(cases: WorstCaseTable, grid_spacings: Floats, limit: Limit) -> Bools:
    """Return a mask of the cases that are not duplicates of an earlier case.

    `grid_spacings` is the spacing of the frequency grid at each case, which sets how close two
    frequencies must be.
    """
    return _first_occurrence_mask(
        as_contiguous_floats(cases.error),
        as_contiguous_floats(cases.frequency),
        as_contiguous_floats(cases.offsets),
        grid_spacings,
        limit.largest_weighted_level,
    )


@kernel
def _first_occurrence_mask(
    error: Floats, frequency: Floats, offsets: Floats, grid_spacings: Floats, limit_magnitude: float
) -> Bools:
    first = np.ones(len(error), np.bool_)
    for k in range(len(error)):
        close = _SAME_ERROR * (abs(error[k]) + limit_magnitude)
        for j in range(k):
            same_error = abs(error[k] - error[j]) < close or error[k] == error[j]
            if same_error and abs(frequency[k] - frequency[j]) <= _SAME_PLACE * grid_spacings[k]:
                apart = 0.0
                for i in range(offsets.shape[1]):
                    apart = max(apart, abs(offsets[k, i] - offsets[j, i]))
                if first[j] and apart <= _SAME_PLACE:
                    first[k] = False
                    break
    return first
