"""The error budgets of a report: a table for each limit, and a tornado plot for the tightest."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.problem.region import ToleranceBox
from tolerance.reports import naming, style
from tolerance.reports.sheet import FigureBuilder
from tolerance.results.budget import error_budget_table, error_budget_title
from tolerance.results.margins import weighted_margin
from tolerance.results.result import CONDITION, TOLERANCE, BudgetRow, Margin, Result
from tolerance.results.section import TextTable
from tolerance.results.tables import margins_to_explain_in_report

# These many plots, bars and rows stay legible on a printed page.
_MOST_PLOTS = 4
_MOST_BARS = 12
_MOST_TABLES = 24
_MOST_ROWS = 20
_MOST_BUDGET_ROWS = 12
_ROW_INCHES = 0.22
_SIDE_COLOURS = {"upper": style.COLOURS[1], "lower": style.BLUE}


def _margins_with_error_budget_sorted(result: Result) -> list[Margin]:
    """Return the margins that have an error budget, smallest first, and any goals last."""
    margins = [margin for margin in margins_to_explain_in_report(result) if len(margin.budget) > 1]
    return sorted(margins, key=lambda margin: (not margin.has_limit, weighted_margin(margin)))


def error_budget_tables(result: Result) -> list[TextTable]:
    """Return a table of each limit's error budget, for the tightest limits if there are many."""
    tables = []
    for number, margin in enumerate(_margins_with_error_budget_sorted(result)[:_MOST_TABLES], 1):
        table = error_budget_table(margin, _MOST_BUDGET_ROWS, "parameter", f"budget-{number}")
        tables.append(replace(table, title=f"The {error_budget_title(result, margin)}"))
    return tables


def tornado_plots(result: Result) -> Figure | None:
    """Draw tornado plots: what each tolerance and drift adds to the tightest worst cases."""
    by_spec: dict[str, list[Margin]] = defaultdict(list)
    for margin in _margins_with_error_budget_sorted(result):
        by_spec[margin.spec].append(margin)
    if not by_spec:
        return None
    sheet = FigureBuilder()
    for name, margins in list(by_spec.items())[:_MOST_PLOTS]:
        sizes: dict[str, dict[str, float]] = defaultdict(dict)
        for margin in margins:
            for row in margin.budget[:-1]:
                sizes[_budget_row_label(row)][margin.side] = row.contribution
        causes = sorted(sizes, key=lambda cause: -max(map(abs, sizes[cause].values())))[:_MOST_BARS]
        [panel] = sheet.add_subplots(1, 1, _ROW_INCHES * len(causes))
        for side in (margin.side for margin in margins):
            widths = [sizes[cause].get(side, 0.0) for cause in causes]
            bars = _draw_labelled_bars(panel, causes, widths, margins[0].unit, _SIDE_COLOURS[side])
            sheet.add_legend_entry(f"in the worst case of the {side} side", bars)
        panel.set_title(style.shorten_label(name))
        style.label_axis_with_name_and_unit(
            panel, "change from the nominal value", margins[0].unit, "x"
        )
    return sheet.build_figure()


def _budget_row_label(row: BudgetRow) -> str:
    """Label one row of an error budget, like "R1, tempco", or just "R1" for its tolerance."""
    name = style.shorten_label(row.parameter, 24)
    return (
        name
        if row.term in (TOLERANCE, CONDITION)
        else f"{name}, {style.shorten_label(row.term, 16)}"
    )


def plot_sensitivity_bars(problem: ToleranceProblem, final_step: Step) -> Figure | None:
    """Plot how a 1% rise in each parameter changes the response at the tightest limit.

    This is for a design that has no tolerances.
    """
    case = final_step.cases[np.array([final_step.cases.error.argmax()])]
    limit = problem.limits[case.limit[0]]
    box = ToleranceBox(problem.tolerances, final_step.nominal)
    slopes = (
        box.nominal_to_value_gradient(case.offsets, case.gradient, case.settings)[0]
        / limit.signed_error_weight
    )
    effects = np.nan_to_num(slopes * box.sensitivity_step_sizes, posinf=0.0, neginf=0.0)
    shown = np.argsort(-np.abs(effects), kind="stable")[:_MOST_ROWS]
    if not effects.any():
        return None
    sheet = FigureBuilder()
    [panel] = sheet.add_subplots(1, 1, _ROW_INCHES * len(shown))
    unit = limit.spec.measurement.unit
    names = [style.shorten_label(problem.names[index]) for index in shown]
    _draw_labelled_bars(panel, names, effects[shown].tolist(), unit, style.BLUE)
    panel.set_title(style.shorten_label(naming.limit_name(limit)))
    style.label_axis_with_name_and_unit(panel, "change when a value rises by 1%", unit, "x")
    return sheet.build_figure()


def _draw_labelled_bars(
    axes: Axes, names: list[str], widths: list[float], unit: str, colour: str
) -> object:
    """Draw a labelled bar for each name, from the top down, and return them for a legend."""
    bars = axes.barh(range(len(names)), widths, color=colour, height=0.65)
    labels = [format_quantity(width, unit, 3) if width else "" for width in widths]
    axes.bar_label(bars, labels, padding=3, size=8)
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.use_sticky_edges = False
    axes.margins(x=0.14)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.grid(axis="y", visible=False)
    return bars
