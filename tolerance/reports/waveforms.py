"""The figure of voltages, currents and powers through their windows of time."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from pandas import DataFrame

from design.specs.measurements.transient import StepResponseMeasurement
from tolerance.problem.problem import ToleranceProblem
from tolerance.reports import naming, style
from tolerance.reports.sheet import MOST_PANELS, FigureBuilder
from tolerance.results.result import Result


def plot_waveforms(problem: ToleranceProblem, result: Result, table: DataFrame) -> Figure:
    """Plot each transient's nominal waveform and min-max band, with limits and worst cases.

    A step response shows its settling band. Limits on a scalar, such as an overshoot, are drawn by
    `plot_scalar_specs` instead.
    """
    specs = [spec for spec in problem.specs if spec.response.window][:MOST_PANELS]
    sheet = FigureBuilder()
    for panel, spec in zip(sheet.add_subplots(len(specs), 2, 2.0), specs, strict=True):
        rows = table[table.spec == spec.name]
        span = spec.response.window
        shade = panel.fill_between(rows.time, rows.low, rows.high, color=style.PALE, linewidth=0)
        [line] = panel.plot(rows.time, rows.nominal, color=style.BLUE, linewidth=1.2)
        sheet.add_legend_entry("nominal, in its envelope", (shade, line))
        if isinstance(spec.measurement, StepResponseMeasurement):
            last = rows.nominal.iloc[-1]
            reach = spec.measurement.settling_band_half_width(rows.nominal.to_numpy())
            for edge in (last - reach, last + reach):
                line = panel.axhline(edge, color=style.COLOURS[1], linestyle="--", linewidth=0.8)
                sheet.add_legend_entry("settling band of the nominal step", line)
        margins = [] if spec.measurement.single else result.margins
        for margin in [margin for margin in margins if margin.spec == spec.name]:
            if margin.limit is not None:
                forbidden = 1 if margin.side == "upper" else -1
                sheet.add_legend_entry(
                    "limit", style.draw_limit_line(panel, span, [margin.limit] * 2, forbidden)
                )
            if np.isfinite(margin.worst):
                sheet.add_legend_entry(
                    "worst case", style.mark_worst_case(panel, margin.time, margin.worst)
                )
        panel.set_xlim(span)
        panel.margins(y=0.12)
        style.label_axis_with_name_and_unit(panel, "time", "s", "x", ticks=4)
        style.label_axis_with_name_and_unit(
            panel, naming.spice_signal_label(spec.response), spec.response.type.unit
        )
        panel.set_title(style.shorten_label(spec.name, 36))
    return sheet.build_figure()
