"""Carrying a fixed set of cases to another nominal point.

Some solvers need the same functions at every evaluation. New cases then come from verification
alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from design.peaks.ripple import SampledCurve, resolved_curve
from tolerance.worstcase.ascent import Starts, ascend
from tolerance.worstcase.box import Box
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.cells import cell_widths
from tolerance.worstcase.tasks import survey

_CELLS, _STEPS = 24, 30  # as in a quick search
_PEAK_PRECISION = 1e-12  # of the response: fine enough for a solver to take differences of it


def track(box: Box, cases: Cases, slopes: bool) -> Cases:
    """Return the same cases in the same order. Without `slopes`, ripple search finds the peaks."""
    frequency, widths = cases.frequency.copy(), np.zeros(len(cases))
    if cases.peak.any():
        grid, _ = survey(box, _CELLS)
        if slopes:
            widths = cell_widths(grid, frequency) * cases.peak
        else:
            curves: dict[bytes, SampledCurve] = {}
            for row in np.flatnonzero(cases.peak):
                if (key := cases.offsets[row].tobytes()) not in curves:
                    curves[key] = resolved_curve(
                        box.curve_of(box.points(cases.offsets[[row]])[0]),
                        grid,
                        box.limit.size,
                        _PEAK_PRECISION,
                    )
                frequency[row] = curves[key].nearest(frequency[row])
    starts = Starts(cases.key, cases.offsets, frequency, widths, np.zeros(len(cases), dtype=bool))
    return replace(ascend(box, starts, _STEPS if slopes else 1), peak=cases.peak)
