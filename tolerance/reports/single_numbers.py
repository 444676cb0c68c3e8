"""Bar plots of scalar specifications, such as a cutoff frequency, against their limits."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tolerance.problem.problem import ToleranceProblem
from tolerance.reports import naming, style
from tolerance.reports.sheet import FigureBuilder
from tolerance.results.result import Margin, Result
from tolerance.results.tables import margins_to_explain_in_report

_MOST_BARS = 16  # A bar is lower than other panels, so more of them fit on a page.


def plot_scalar_specs(problem: ToleranceProblem, result: Result) -> Figure | None:
    """Draw a bar from the nominal value to the worst cases of each scalar specification.

    A specification at one frequency counts as a scalar too.
    """
    featured = margins_to_explain_in_report(result)
    with_values = {m.spec for m in featured if m.nominal is not None or np.isfinite(m.worst)}
    specs = [s for s in problem.specs if s.measurement.single or len(s.frequencies) == 1]
    specs = [spec for spec in specs if spec.name in with_values][:_MOST_BARS]
    if not specs:
        return None
    sheet = FigureBuilder()
    for panel, spec in zip(sheet.add_subplots(len(specs), 2, 0.55), specs, strict=True):
        margins = [margin for margin in result.margins if margin.spec == spec.name]
        _draw_nominal_to_worst_bar(sheet, panel, margins)
        if all(np.isfinite(margin.worst) for margin in margins):
            panel.set_title(style.shorten_label(spec.name, 36))
        else:
            panel.set_title(f"{style.shorten_label(spec.name, 16)}: not always finite")
        name = naming.quantity_label(spec.measurement)
        if not spec.measurement.single:
            name += " at " + naming.spec_sweep_range_label(spec).replace("\N{NO-BREAK SPACE}", " ")
        style.label_axis_with_name_and_unit(panel, name, spec.measurement.unit, "x", ticks=4)
    return sheet.build_figure()


def _draw_nominal_to_worst_bar(
    figure_builder: FigureBuilder, axes: Axes, margins: list[Margin]
) -> None:
    nominal = [margin.nominal for margin in margins if margin.nominal is not None][:1]
    reached = np.array([*nominal, *(margin.worst for margin in margins)])
    limits = [margin.limit for margin in margins if margin.limit is not None]
    shown = [*reached[np.isfinite(reached)], *limits] or [0.0]
    room = 0.12 * (np.ptp(shown) or abs(shown[0]) or 1.0)
    ends = min(shown) - room, max(shown) + room
    axes.set(xlim=ends, ylim=(-1, 1), yticks=[])
    axes.spines["left"].set_visible(False)
    for value in nominal:
        [mark] = axes.plot(value, 0, "|", color=style.BLUE, markersize=18, markeredgewidth=2)
        figure_builder.add_legend_entry("nominal", mark)
    low, high = np.clip([reached.min(), reached.max()], *ends)
    if low < high:
        figure_builder.add_legend_entry(
            "as far as the worst case", axes.barh(0, high - low, 0.6, low, color=style.PALE)
        )
    for margin in margins:
        if np.isfinite(margin.worst):
            figure_builder.add_legend_entry(
                "worst case", style.mark_worst_case(axes, margin.worst, 0)
            )
        if margin.limit is not None:
            forbidden = -1 if margin.side == "upper" else 1
            figure_builder.add_legend_entry(
                "limit", style.draw_limit_line(axes, [margin.limit] * 2, [-1, 1], forbidden)
            )
