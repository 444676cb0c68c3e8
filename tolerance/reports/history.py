"""The figures that show how a run went, iteration by iteration."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from pandas import DataFrame

from design.specs.limits import specified_frequency_range
from tolerance.reports import style
from tolerance.reports.sheet import FigureBuilder
from tolerance.runs.reader import Run

# These two keep the dots of the active frequencies apart on a printed page.
_MOST_FREQUENCIES = 8  # of one iteration, beside its active ones
_MOST_ITERATIONS = 120


def plot_convergence(run: Run) -> Figure | None:
    """Plot the worst error of each design that was tried."""
    steps = run.iterations[np.isfinite(run.iterations.worst_error)]
    if steps.empty:
        return None
    sheet = FigureBuilder()
    [panel] = sheet.add_subplots(1, 1, 1.8)
    accepted = steps[steps.accepted]
    rejected = steps[~steps.accepted]
    verified = steps[steps.stage == "verify"]

    def draw(text: str, rows: DataFrame, **look: Any) -> None:
        if len(rows):
            sheet.add_legend_entry(text, panel.plot(rows.iteration, rows.worst_error, **look)[0])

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
        sheet.add_legend_entry("limit", style.draw_limit_line(panel, ends, [0, 0], 1))
    style.label_axis_with_name_and_unit(panel, "worst weighted error", "")
    panel.set_xlabel("iteration")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return sheet.build_figure()


def plot_worst_frequency_history(run: Run) -> Figure | None:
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
    sheet = FigureBuilder()
    [panel] = sheet.add_subplots(1, 1, 2.2)
    size = 5 if len(taken) < 50 else 3

    def dots(chosen: DataFrame, colour: str, fill: str) -> Any:
        look: dict[str, Any] = {"fillstyle": fill, "markersize": size, "markeredgewidth": 0.6}
        return panel.plot(
            chosen.iteration, chosen.frequency, "o", color=colour, clip_on=False, **look
        )[0]

    active = rows[rows.active]
    named = list(active.spec.unique())[: len(style.COLOURS)]
    for name, colour in zip(named, style.COLOURS, strict=False):
        sheet.add_legend_entry(
            style.shorten_label(name), dots(active[active.spec == name], colour, "full")
        )
    others = active[~active.spec.isin(named)]
    if len(others):
        sheet.add_legend_entry("other specifications", dots(others, "black", "full"))
    nearly = rows[~rows.active]
    if len(nearly):
        sheet.add_legend_entry("nearly limiting", dots(nearly, style.GREY, "none"))
    style.set_up_frequency_axis(panel, *specified_frequency_range(run.problem.specs), axis_name="y")
    panel.set_xlabel("iteration")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return sheet.build_figure()
