"""Voltages, currents and powers through their windows of time."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from pandas import DataFrame

from tolerance.problem.problem import ToleranceProblem
from tolerance.reports import style
from tolerance.reports.sheet import Sheet
from tolerance.results.result import Result

_MOST_PANELS = 12


def waveforms(problem: ToleranceProblem, result: Result, table: DataFrame) -> Figure:
    """Plot each window's nominal waveform and envelope, with its limits and its worst cases."""
    specs = [spec for spec in problem.specs if spec.response.window][:_MOST_PANELS]
    sheet = Sheet()
    for panel, spec in zip(sheet.panels(len(specs), 2, 2.0), specs, strict=True):
        own, span = table[table.spec == spec.name], spec.domain.span
        shade = panel.fill_between(own.time, own.low, own.high, color=style.PALE, linewidth=0)
        [line] = panel.plot(own.time, own.nominal, color=style.BLUE, linewidth=1.2)
        sheet.key("nominal, in its envelope", (shade, line))
        for margin in (margin for margin in result.margins if margin.spec == spec.name):
            if margin.limit is not None:
                forbidden = 1 if margin.side == "upper" else -1
                sheet.key("limit", style.limit_line(panel, span, [margin.limit] * 2, forbidden))
            if np.isfinite(margin.worst):
                sheet.key("worst case", style.worst_mark(panel, margin.time, margin.worst))
        panel.set_xlim(span)
        panel.margins(y=0.12)
        style.response_axis(panel, "time", "s", "x", ticks=4)
        style.response_axis(panel, spec.measurement.name, spec.measurement.unit)
        panel.set_title(style.label(spec.name, 36))
    return sheet.finish()
