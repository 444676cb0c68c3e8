"""The figures that show how a run went, iteration by iteration."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from pandas import DataFrame

from design.specs.limits import span_of
from tolerance.reports import style
from tolerance.reports.sheet import Sheet
from tolerance.runs.reader import Run

# These two keep the dots of the active frequencies apart on a printed page.
_MOST_FREQUENCIES = 8  # of one iteration, beside its active ones
_MOST_ITERATIONS = 120


def convergence(run: Run) -> Figure | None:
    """Plot the worst error of each design that was tried."""
    steps = run.iterations[np.isfinite(run.iterations.worst_error)]
    if steps.empty:
        return None
    sheet = Sheet()
    [panel] = sheet.panels(1, 1, 1.8)
    accepted = steps[steps.accepted]
    rejected = steps[~steps.accepted]
    verified = steps[steps.stage == "verify"]

    def draw(text: str, rows: DataFrame, **look: Any) -> None:
        if len(rows):
            sheet.key(text, panel.plot(rows.iteration, rows.worst_error, **look)[0])

    draw("accepted", accepted, color=style.BLUE, marker="." if len(steps) < 100 else "")
    draw("rejected", rejected, color=style.GREY, marker="x", linestyle="", markersize=4)
    draw("verified", verified, color="black", marker="o", linestyle="", fillstyle="none")
    low = accepted.worst_error.min()
    high = accepted.worst_error.max()
    if low < high:  # a wild rejected step is left off the scale
        panel.set_ylim(low - 0.08 * (high - low), high + 0.15 * (high - low))
    bottom, top = panel.get_ylim()
    if bottom < 0 < top and not run.problem.goals.all():
        panel.set_ylim(bottom, max(top, -0.08 * bottom))  # room for the hatching
        ends = [steps.iteration.min(), steps.iteration.max()]
        sheet.key("limit", style.limit_line(panel, ends, [0, 0], 1))
    style.response_axis(panel, "worst weighted error", "")
    panel.set_xlabel("iteration")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return sheet.finish()


def active_frequencies(run: Run) -> Figure | None:
    """Plot the frequencies of the worst errors against the iteration number.

    Return None if there is only one such frequency.
    """
    if run.frequencies.frequency.nunique() < 2:
        return None
    taken = run.iterations.iteration[run.iterations.accepted].to_numpy()
    taken = taken[np.linspace(0, len(taken) - 1, min(len(taken), _MOST_ITERATIONS)).astype(int)]
    rows = run.frequencies[run.frequencies.iteration.isin(taken)].dropna(subset="frequency")
    errors = rows.groupby("iteration").error
    near = (errors.rank(ascending=False) <= _MOST_FREQUENCIES) & (
        rows.error >= errors.transform("median")
    )
    rows = rows[rows.active | near]
    sheet = Sheet()
    [panel] = sheet.panels(1, 1, 2.2)
    size = 5 if len(taken) < 50 else 3

    def dots(chosen: DataFrame, colour: str, fill: str) -> Any:
        look: dict[str, Any] = {"fillstyle": fill, "markersize": size, "markeredgewidth": 0.6}
        return panel.plot(
            chosen.iteration, chosen.frequency, "o", color=colour, clip_on=False, **look
        )[0]

    active = rows[rows.active]
    named = list(active.spec.unique())[: len(style.COLOURS)]
    for name, colour in zip(named, style.COLOURS, strict=False):
        sheet.key(style.label(name), dots(active[active.spec == name], colour, "full"))
    others = active[~active.spec.isin(named)]
    if len(others):
        sheet.key("other specifications", dots(others, "black", "full"))
    nearly = rows[~rows.active]
    if len(nearly):
        sheet.key("nearly limiting", dots(nearly, style.GREY, "none"))
    style.frequency_axis(panel, *span_of(run.problem.specs), which="y")
    panel.set_xlabel("iteration")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return sheet.finish()
