"""The map of the limiting cases, and the parts that matter most in them."""

from __future__ import annotations

from collections import Counter

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from design.arrays import Floats, Ints, distinct_row_indices
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.problem.region import ToleranceBox
from tolerance.reports import naming, style
from tolerance.reports.sheet import LETTER, FigureBuilder

# These many rows and columns stay legible on a printed page.
_MOST_CASES = 16
_MOST_PARTS = 36
_MOST_NUMBERED_PARTS = 16  # With more columns, a cell has no room for its offset.
_LINE_LETTERS = 70  # Names that are longer than this together are turned upright.
_MOST_TIES = 3  # cases at one frequency, so that they leave room for the others
_INACTIVE_WEIGHT = 0.3  # of a case that does not limit the design, when the parts are ranked
_ROW_INCHES = 0.22
_COLOURS = LinearSegmentedColormap.from_list("offset", ["#7fb2e0", "white", "#f0a868"])


def plot_worst_case_corner_grid(problem: ToleranceProblem, final_step: Step) -> Figure:
    """Draw a grid that shows which parts are high and which are low in each worst case."""
    cases = final_step.cases
    rows = _case_indices_to_plot(final_step)
    varied = ToleranceBox(problem.tolerances, final_step.nominal).varying_parameter_indices
    columns = most_influential_parts(problem, final_step, varied, _MOST_PARTS)
    names = [style.shorten_label(problem.names[i]) for i in columns]
    upright = sum(map(len, names)) + 2 * len(names) > _LINE_LETTERS
    below = 0.3 + LETTER * max(map(len, names)) if upright else 0.3
    sheet = FigureBuilder()
    [panel] = sheet.add_subplots(1, 1, _ROW_INCHES * len(rows), below)
    offsets = cases.offsets[np.ix_(rows, columns)]
    panel.pcolormesh(offsets, cmap=_COLOURS, vmin=-1, vmax=1, edgecolors="white", linewidth=1)
    for (row, column), offset in np.ndenumerate(offsets):
        inner = f"{offset:+.2f}" if len(columns) <= _MOST_NUMBERED_PARTS else "·"
        mark = {1.0: "+", -1.0: "−"}.get(offset, inner)
        panel.text(column + 0.5, row + 0.55, mark, ha="center", va="center")
    labels = []
    for row in rows:
        limit = problem.limits[cases.limit[row]]
        label = style.shorten_label(naming.limit_name(limit))
        if not limit.spec.measurement.single:
            place = float(cases.frequency[row])
            label += f" at {format_quantity(place, limit.spec.domain.unit, 5)}"
        labels.append(label)
    panel.set_xticks(np.arange(len(columns)) + 0.5, names, rotation=90 if upright else 0)
    panel.set_yticks(np.arange(len(rows)) + 0.5, labels)
    for text, row in zip(panel.get_yticklabels(), rows, strict=True):
        text.set_color("black" if final_step.active[row] else style.GREY)
    panel.invert_yaxis()
    panel.tick_params(length=0)
    panel.grid(False)
    panel.spines[:].set_visible(False)
    sheet.add_legend_entry("+ high", Patch(color=_COLOURS(1.0)))
    sheet.add_legend_entry("− low", Patch(color=_COLOURS(0.0)))
    if len(columns) < len(varied):
        panel.set_title(f"The {len(columns)} strongest of {len(varied)} parts")
    return sheet.build_figure()


def most_influential_parts(
    problem: ToleranceProblem, final_step: Step, candidate_indices: Ints, max_count: int
) -> Ints:
    """Return the indices of up to `max_count` candidates that affect the worst cases most.

    Each effect is divided by the largest effect in the same worst case, so that every case has its
    main parts shown. The indices are in the problem's order.
    """
    rows = _case_indices_to_plot(final_step)
    effects = _error_change_per_part(problem, final_step, rows)
    shares = effects / np.maximum(effects.max(axis=1, keepdims=True, initial=0), 1e-300)
    shares = (shares * np.where(final_step.active[rows], 1, _INACTIVE_WEIGHT)[:, None]).max(axis=0)
    return np.sort(
        candidate_indices[np.argsort(-shares[candidate_indices], kind="stable")[:max_count]]
    )


def _case_indices_to_plot(final_step: Step) -> Ints:
    """Return the indices of the cases to plot: those that set the worst error come first.

    The worst case of each limit is included too, as far as there is room.
    """
    cases = final_step.cases
    by_error = np.argsort(-cases.error, kind="stable")
    worst_of_each = by_error[distinct_row_indices(cases.limit[by_error])]
    ties = Counter[tuple[int, str]]()
    active = []
    for row in by_error[final_step.active[by_error]]:
        place = cases.limit[row], f"{cases.frequency[row]:.5g}"
        ties[place] += 1
        if ties[place] <= _MOST_TIES:
            active.append(row)
    rows = np.array(list(dict.fromkeys([*worst_of_each[: _MOST_CASES // 2], *active])))
    rows = rows[:_MOST_CASES]
    return rows[np.lexsort((cases.frequency[rows], cases.limit[rows], ~final_step.active[rows]))]


def _error_change_per_part(
    problem: ToleranceProblem, final_step: Step, case_indices: Ints
) -> Floats:
    """Return how much each part changes each case's error over half of its tolerance range.

    The array has a row for each of the cases in `case_indices`, and a column for each parameter.
    """
    box = ToleranceBox(problem.tolerances, final_step.nominal)
    cases = final_step.cases[case_indices]
    slopes = box.nominal_to_value_gradient(cases.offsets, cases.gradient, cases.settings)
    return np.nan_to_num(np.abs(slopes) * box.sensitivity_step_sizes, posinf=0.0)
