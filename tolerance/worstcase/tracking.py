"""Carrying a fixed set of cases to another nominal point.

Some solvers need the same functions at every evaluation. New cases then come from verification
alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from design.arrays import Floats
from design.peaks.ripple import SampledErrorCurve, sample_and_refine_peaks
from tolerance.worstcase.ascent import AscentStarts, maximise_error_locally
from tolerance.worstcase.box import LimitToleranceBox
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.cells import grid_interval_widths_at
from tolerance.worstcase.plan import QUICK_CELLS, QUICK_STEPS

_PEAK_PRECISION = 1e-12  # of the response: fine enough for a solver to take differences of it


def reevaluate_cases_at_new_design(
    box: LimitToleranceBox, cases: WorstCaseTable, use_derivatives: bool
) -> WorstCaseTable:
    """Evaluate the same cases, in the same order, at a new nominal design.

    Each peak's frequency is located anew: with derivatives if `use_derivatives` is true, and else
    by sampling the error curve.
    """
    frequency = cases.frequency
    widths = np.zeros(len(cases))
    if cases.peak.any():
        grid, _ = box.frequency_grid_and_peaks(QUICK_CELLS)
        if use_derivatives:
            widths = grid_interval_widths_at(grid, frequency) * cases.peak
        else:
            frequency = _nearest_peak_frequencies(box, cases, grid)
    starts = AscentStarts(
        cases.key, cases.offsets, frequency, widths, np.zeros(len(cases), dtype=bool)
    )
    return replace(
        maximise_error_locally(box, starts, QUICK_STEPS if use_derivatives else 1), peak=cases.peak
    )


def _nearest_peak_frequencies(
    box: LimitToleranceBox, cases: WorstCaseTable, grid: Floats
) -> Floats:
    """Return the cases' frequencies, with each peak moved to the nearest maximum of its curve."""
    frequency = cases.frequency.copy()
    curves: dict[bytes, SampledErrorCurve] = {}
    for row in np.flatnonzero(cases.peak):
        outcome = cases.offsets[row].tobytes()
        if outcome not in curves:
            errors = box.error_function_of_frequency(box.values_at_offsets(cases.offsets[[row]])[0])
            curves[outcome] = sample_and_refine_peaks(
                errors, grid, box.limit.largest_weighted_level, _PEAK_PRECISION
            )
        frequency[row] = curves[outcome].nearest_peak_or_band_edge(frequency[row])
    return frequency
