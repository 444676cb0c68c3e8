"""Carrying a fixed set of cases to another nominal point.

Some solvers need the same functions at every evaluation. New cases then come from verification
alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from design.arrays import Floats
from design.peaks.ripple import SampledCurve, sample_and_refine
from tolerance.worstcase.ascent import AscentStarts, ascend
from tolerance.worstcase.box import Box
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.cells import cell_widths
from tolerance.worstcase.plan import QUICK_CELLS, QUICK_STEPS

_PEAK_PRECISION = 1e-12  # of the response: fine enough for a solver to take differences of it


def track(box: Box, cases: Cases, slopes: bool) -> Cases:
    """Evaluate the same cases, in the same order, at a new nominal design.

    Each peak's frequency is located anew: with derivatives if `slopes` is true, and else by
    sampling the error curve.
    """
    frequency = cases.frequency
    widths = np.zeros(len(cases))
    if cases.peak.any():
        grid, _ = box.resolving_grid(QUICK_CELLS)
        if slopes:
            widths = cell_widths(grid, frequency) * cases.peak
        else:
            frequency = _nearest_ripples(box, cases, grid)
    starts = AscentStarts(
        cases.key, cases.offsets, frequency, widths, np.zeros(len(cases), dtype=bool)
    )
    return replace(ascend(box, starts, QUICK_STEPS if slopes else 1), peak=cases.peak)


def _nearest_ripples(box: Box, cases: Cases, grid: Floats) -> Floats:
    """Return the cases' frequencies, with each peak moved to the nearest maximum of its curve."""
    frequency = cases.frequency.copy()
    curves: dict[bytes, SampledCurve] = {}
    for row in np.flatnonzero(cases.peak):
        outcome = cases.offsets[row].tobytes()
        if outcome not in curves:
            errors = box.curve_of(box.points(cases.offsets[[row]])[0])
            curves[outcome] = sample_and_refine(errors, grid, box.limit.size, _PEAK_PRECISION)
        frequency[row] = curves[outcome].nearest_candidate(frequency[row])
    return frequency
