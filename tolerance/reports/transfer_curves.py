"""Plots of switching thresholds, each on its rising and falling DC transfer curves."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from pandas import DataFrame

from design.specs.measurements.thresholds import DcSweepThreshold, Hysteresis
from tolerance.problem.problem import ToleranceProblem
from tolerance.reports import naming, style
from tolerance.reports.sheet import MOST_PANELS, FigureBuilder
from tolerance.results.result import Result

_SHADE = 0.25  # the opacity of an envelope


def plot_transfer_curves(problem: ToleranceProblem, result: Result, table: DataFrame) -> Figure:
    """Plot each threshold's rising and falling transfer curves, with their min-max bands.

    The output level that defines the threshold is marked, and so are the limits.
    """
    specs = [s for s in problem.specs if isinstance(s.measurement, DcSweepThreshold)][:MOST_PANELS]
    sheet = FigureBuilder()
    for panel, spec in zip(sheet.add_subplots(len(specs), 2, 2.0), specs, strict=True):
        measurement = spec.measurement
        assert isinstance(measurement, DcSweepThreshold)
        source, start, stop, level = measurement.source_sweep
        for direction, colour in zip(("rising", "falling"), style.COLOURS, strict=False):
            rows = table[(table.spec == spec.name) & (table.direction == direction)]
            shade = panel.fill_between(
                rows.swept, rows.low, rows.high, color=colour, alpha=_SHADE, linewidth=0
            )
            [line] = panel.plot(rows.swept, rows.nominal, color=colour, linewidth=1.2)
            sheet.add_legend_entry(f"{direction}, in its envelope", (shade, line))
        sheet.add_legend_entry(
            "level", panel.axhline(level, color=style.GREY, linestyle="--", linewidth=0.8)
        )
        panel.margins(y=0.12)
        heights = panel.get_ylim()
        # The limits of a hysteresis are distances, so they have no place on the axis.
        margins = [] if isinstance(measurement, Hysteresis) else result.margins
        for margin in [margin for margin in margins if margin.spec == spec.name]:
            if margin.limit is not None:
                forbidden = -1 if margin.side == "upper" else 1
                sheet.add_legend_entry(
                    "limit", style.draw_limit_line(panel, [margin.limit] * 2, heights, forbidden)
                )
            if np.isfinite(margin.worst):
                sheet.add_legend_entry(
                    "worst case", style.mark_worst_case(panel, margin.worst, level)
                )
        panel.set(xlim=sorted([start, stop]), ylim=heights)
        style.label_axis_with_name_and_unit(panel, source.upper(), measurement.unit, "x", ticks=4)
        style.label_axis_with_name_and_unit(
            panel, naming.spice_signal_label(spec.response), spec.response.type.unit
        )
        panel.set_title(style.shorten_label(spec.name, 36))
    return sheet.build_figure()
