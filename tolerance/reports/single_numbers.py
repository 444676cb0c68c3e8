"""Bar plots of scalar specifications, such as a cutoff frequency, against their limits."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tolerance.problem.problem import ToleranceProblem
from tolerance.reports import naming, style
from tolerance.reports.sheet import Sheet
from tolerance.results.result import Margin, Result
from tolerance.results.tables import featured_margins

_MOST_BARS = 16  # A bar is lower than other panels, so more of them fit on a page.


def single_numbers(problem: ToleranceProblem, result: Result) -> Figure | None:
    """Draw a bar from the nominal value to the worst cases of each scalar specification.

    A specification at one frequency counts as a scalar too.
    """
    featured = featured_margins(result)
    with_values = {m.spec for m in featured if m.nominal is not None or np.isfinite(m.worst)}
    specs = [s for s in problem.specs if s.measurement.single or len(s.frequencies) == 1]
    specs = [spec for spec in specs if spec.name in with_values][:_MOST_BARS]
    if not specs:
        return None
    sheet = Sheet()
    for panel, spec in zip(sheet.panels(len(specs), 2, 0.55), specs, strict=True):
        margins = [margin for margin in result.margins if margin.spec == spec.name]
        _draw_bar(sheet, panel, margins)
        if all(np.isfinite(margin.worst) for margin in margins):
            panel.set_title(style.label(spec.name, 36))
        else:
            panel.set_title(f"{style.label(spec.name, 16)}: not always finite")
        name = naming.quantity(spec.measurement)
        if not spec.measurement.single:
            name += " at " + naming.band(spec).replace("\N{NO-BREAK SPACE}", " ")
        style.response_axis(panel, name, spec.measurement.unit, "x", ticks=4)
    return sheet.finish()


def _draw_bar(sheet: Sheet, panel: Axes, margins: list[Margin]) -> None:
    nominal = [margin.nominal for margin in margins if margin.nominal is not None][:1]
    reached = np.array([*nominal, *(margin.worst for margin in margins)])
    limits = [margin.limit for margin in margins if margin.limit is not None]
    shown = [*reached[np.isfinite(reached)], *limits] or [0.0]
    room = 0.12 * (np.ptp(shown) or abs(shown[0]) or 1.0)
    ends = min(shown) - room, max(shown) + room
    panel.set(xlim=ends, ylim=(-1, 1), yticks=[])
    panel.spines["left"].set_visible(False)
    for value in nominal:
        [mark] = panel.plot(value, 0, "|", color=style.BLUE, markersize=18, markeredgewidth=2)
        sheet.key("nominal", mark)
    low, high = np.clip([reached.min(), reached.max()], *ends)
    if low < high:
        sheet.key("as far as the worst case", panel.barh(0, high - low, 0.6, low, color=style.PALE))
    for margin in margins:
        if np.isfinite(margin.worst):
            sheet.key("worst case", style.mark_worst_case(panel, margin.worst, 0))
        if margin.limit is not None:
            forbidden = -1 if margin.side == "upper" else 1
            sheet.key("limit", style.limit_line(panel, [margin.limit] * 2, [-1, 1], forbidden))
