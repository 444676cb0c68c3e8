"""Figures of each part's share in the worst case."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from design.arrays import Floats, Ints, first_rows
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.problem.region import ToleranceBox
from tolerance.reports import naming, style
from tolerance.reports.sheet import LETTER, Sheet

_MOST_CASES, _MOST_PARTS, _MOST_BARS = 16, 36, 20
_MOST_TIES = 3  # cases at one frequency
_INACTIVE = 0.3  # how much a case counts that does not limit the design
_NEGLIGIBLE = 1e-6  # of the largest effect: the rounding that a tuned-out part is left with
_ROW_INCHES = 0.22
_COLOURS = LinearSegmentedColormap.from_list("offset", ["#7fb2e0", "white", "#f0a868"])


def limiting_cases(problem: ToleranceProblem, final: Step) -> Figure:
    """Plot the active cases, and each other limit's worst, against the parts that matter most."""
    cases, rows = final.cases, _shown_cases(final)
    varied = ToleranceBox(problem.tolerances, final.nominal).varied
    columns = strongest(problem, final, varied, _MOST_PARTS)
    names = [style.label(problem.names[i]) for i in columns]
    upright = sum(map(len, names)) + 2 * len(names) > 70
    sheet, below = Sheet(), 0.3 + upright * LETTER * max(map(len, names))
    [panel] = sheet.panels(1, 1, _ROW_INCHES * len(rows), below)
    offsets = cases.offsets[np.ix_(rows, columns)]
    panel.pcolormesh(offsets, cmap=_COLOURS, vmin=-1, vmax=1, edgecolors="white", linewidth=1)
    for (row, column), offset in np.ndenumerate(offsets):
        inner = f"{offset:+.2f}" if len(columns) <= 16 else "·"
        mark = {1.0: "+", -1.0: "−"}.get(offset, inner)
        panel.text(column + 0.5, row + 0.55, mark, ha="center", va="center")
    labels = []
    for row in rows:
        limit, at = problem.limits[cases.limit[row]], cases.frequency[row]
        labels.append(
            style.label(naming.limit_name(limit))
            + f" at {_place(at, limit.spec.domain.unit)}" * (not limit.spec.measurement.single)
        )
    panel.set_xticks(np.arange(len(columns)) + 0.5, names, rotation=90 * upright)
    panel.set_yticks(np.arange(len(rows)) + 0.5, labels)
    for text, row in zip(panel.get_yticklabels(), rows, strict=True):
        text.set_color("black" if final.active[row] else style.GREY)
    panel.invert_yaxis()
    panel.tick_params(length=0)
    panel.grid(False)
    panel.spines[:].set_visible(False)
    sheet.key("+ high", Patch(color=_COLOURS(1.0)))
    sheet.key("− low", Patch(color=_COLOURS(0.0)))
    if len(columns) < len(varied):
        panel.set_title(f"The {len(columns)} strongest of {len(varied)} parts")
    return sheet.finish()


def sensitivities(problem: ToleranceProblem, final: Step) -> Figure | None:
    effects = _effects(problem, final, np.flatnonzero(final.active)).max(axis=0)
    toleranced = ToleranceBox(problem.tolerances, final.nominal).scatters
    shown = np.flatnonzero(toleranced | ~toleranced.any())
    shown = shown[np.argsort(-effects[shown], kind="stable")[:_MOST_BARS]]
    if not effects[shown].any():
        return None
    effects[effects < _NEGLIGIBLE * effects[shown].max()] = 0
    sheet = Sheet()
    [panel] = sheet.panels(1, 1, _ROW_INCHES * len(shown))
    bars = panel.barh(range(len(shown)), effects[shown], color=style.BLUE, height=0.65)
    panel.bar_label(bars, [f"{effect:.3g}" for effect in effects[shown]], padding=3)
    panel.set_yticks(range(len(shown)), [style.label(problem.names[i]) for i in shown])
    panel.set_ylim(len(shown) - 0.4, -0.6)
    panel.margins(x=0.08)
    panel.grid(axis="y", visible=False)
    over = "the part's tolerance" if toleranced.any() else "1% of the value"
    panel.set_xlabel(f"largest change of a limiting weighted error over {over}")
    return sheet.finish()


def strongest(problem: ToleranceProblem, final: Step, among: Ints, most: int) -> Ints:
    """Return the `most` of these parameters that matter most to the limiting cases, in order.

    An effect counts as a share of the largest in its own case, so that no one case takes them all.
    """
    rows = _shown_cases(final)
    effects = _effects(problem, final, rows)
    shares = effects / np.maximum(effects.max(axis=1, keepdims=True, initial=0), 1e-300)
    shares = (shares * np.where(final.active[rows], 1, _INACTIVE)[:, None]).max(axis=0)
    return np.sort(among[np.argsort(-shares[among], kind="stable")[:most]])


def _shown_cases(final: Step) -> Ints:
    cases = final.cases
    order = np.argsort(-cases.error, kind="stable")
    firsts = order[first_rows(cases.limit[order])]
    seen, active = Counter[tuple[int, str]](), []
    for row in order[final.active[order]]:
        seen[place := (cases.limit[row], _place(cases.frequency[row]))] += 1
        active += [row] * (seen[place] <= _MOST_TIES)
    rows = np.array(list(dict.fromkeys([*firsts[: _MOST_CASES // 2], *active])))
    rows = rows[:_MOST_CASES]
    return rows[np.lexsort((cases.frequency[rows], cases.limit[rows], ~final.active[rows]))]


def _place(frequency: Any, unit: str = "Hz") -> str:
    return format_quantity(float(frequency), unit, 5)


def _effects(problem: ToleranceProblem, final: Step, rows: Ints) -> Floats:
    """Return (cases, n): each error's linearised change from the middle of a range to its end."""
    box = ToleranceBox(problem.tolerances, final.nominal)
    cases = final.cases[rows]
    slopes = box.by_parameter(cases.offsets, cases.gradient, cases.settings)
    return np.nan_to_num(np.abs(slopes) * box.typical_changes, posinf=0.0)
