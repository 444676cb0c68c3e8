"""The figures of the responses over frequency, with their envelopes and their limits."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas import DataFrame

from design.arrays import Floats
from design.specs.limits import Limit, Specification, curves_of, span_of
from design.specs.masks import Mask
from design.specs.measurements import Measurement
from tolerance.problem.problem import ToleranceProblem
from tolerance.reports import naming, style
from tolerance.reports.sheet import MOST_PANELS, Sheet
from tolerance.results.margins import weighted_margin
from tolerance.results.result import Result

_SHADE = 0.25  # the opacity of an envelope
_DEEPER = 25.0  # A plot goes this many dB beyond its limits, since a null would flatten the rest.
# A logarithmic axis has this many decades at most, unless a limit needs more.
_WHOLE_DECADES = 6.0
_CLOSE_DECADES = 2.0
_CARETS = {1: 7, -1: 6}  # matplotlib's triangles whose tips are at the point: down, and up


def overview(problem: ToleranceProblem, envelopes: DataFrame) -> Figure | None:
    """Plot each response over all frequencies, for the starting and the final design."""
    groups = _curve_groups(problem, envelopes)
    if not groups:
        return None
    sheet = Sheet()
    for curves in groups:
        _draw_group(sheet, problem, envelopes, curves, height=2.4 if len(groups) < 4 else 1.5)
        sheet.legend()
    return sheet.finish()


def _draw_group(
    sheet: Sheet,
    problem: ToleranceProblem,
    envelopes: DataFrame,
    curves: list[Measurement],
    height: float,
) -> None:
    """Plot related `curves` together, with one subplot each for the start and the result."""
    designs = list(envelopes.design.unique())
    labels = [curve.label for curve in curves]
    rows = _within_bands(problem, envelopes[envelopes.response.isin(labels)])
    limits = [x for x in problem.limits if _is_drawn(x) and x.spec.measurement.label in labels]
    is_logarithmic = curves[0].response.type.spans_decades
    extent = (
        _logarithmic_y_range(rows, limits)
        if is_logarithmic
        else _overview_y_range(rows, limits, curves[0])
    )
    several = len(curves) > 1
    if several:  # the legend names their terminals
        title = style.label(naming.quantity(curves[0]))
    else:
        title = style.label(naming.quantity_and_terminal(curves[0], problem.specs))
    for panel, design in zip(sheet.panels(len(designs), 2, height), designs, strict=True):
        panel.set_ylim(extent)
        for curve, colour in zip(curves, style.COLOURS, strict=False):
            terminal = naming.terminal(curve, problem.specs)
            drawn = draw_envelope(panel, rows_of_curve(rows, design, curve), colour)
            sheet.key(terminal if several else envelope_label(drawn), drawn)
            for limit in limits:
                if limit.spec.measurement.label != curve.label:
                    continue
                if several:
                    sheet.key(f"{_mask_name(limit)}, {terminal}", _draw_mask(panel, limit, colour))
                else:
                    sheet.key(_mask_name(limit), _draw_mask(panel, limit, style.RED))
        span = rows.frequency.min(), rows.frequency.max()
        style.frequency_axis(panel, *span, ticks=8 // len(designs))
        when = "before" if design == "start" else "after"
        panel.set_title(f"{title}: {when}" if len(designs) > 1 else title)
        is_per_ampere = naming.terminal_names(curves[0], problem.specs).input_unit == "A"
        style.response_axis(panel, "V/A" if is_per_ampere else "", curves[0].unit, ticks=6)
        if is_logarithmic:
            style.logarithmic_axis(panel, curves[0].unit)


def _specs_except_loop_margins(problem: ToleranceProblem) -> list[Specification]:
    """Return the specifications other than loop margins, which get Bode plots instead."""
    return [s for s in problem.specs if not (s.response.loop and s.measurement.single)]


def _within_bands(problem: ToleranceProblem, rows: DataFrame) -> DataFrame:
    """Drop the `rows` at frequencies that only a loop margin's wide band has added."""
    specs = _specs_except_loop_margins(problem)
    low, high = span_of(specs)
    if len(specs) == len(problem.specs) or low == high:
        return rows
    return rows[rows.frequency.between(low, high)]


def _curve_groups(problem: ToleranceProblem, envelopes: DataFrame) -> list[list[Measurement]]:
    """Group the curves for plotting, so that one quantity at several outputs shares a plot.

    A response that is known at only one frequency has no curve.
    """
    counts = envelopes[np.isfinite(envelopes.nominal)].groupby("response").frequency.nunique()
    by_quantity: dict[tuple[str, bool], list[Measurement]] = {}
    for curve in curves_of(_specs_except_loop_margins(problem)):
        if counts.get(curve.label, 0) > 1:
            anywhere = curve.response._replace(channel=0, input=0, of="", bench="", loop="")
            is_per_ampere = naming.terminal_names(curve, problem.specs).input_unit == "A"
            kind = replace(curve, response=anywhere).label, is_per_ampere
            by_quantity.setdefault(kind, []).append(curve)
    most = len(style.COLOURS)
    groups = [
        curves[first : first + most]
        for curves in by_quantity.values()
        for first in range(0, len(curves), most)
    ]
    return groups[:MOST_PANELS]


def band_close_ups(
    problem: ToleranceProblem, result: Result, envelopes: DataFrame
) -> Figure | None:
    """Plot each specification's band, zoomed in to show its margin.

    If there are many bands, only those with the smallest margins are shown.
    """
    slack = {spec.name: np.inf for spec in problem.specs if spec.domain.interval and spec.band}
    for margin in result.margins:
        if margin.spec in slack:
            slack[margin.spec] = min(slack[margin.spec], weighted_margin(margin))
    tightest = sorted(slack, key=slack.__getitem__)[:MOST_PANELS]
    specs = [spec for spec in problem.specs if spec.name in tightest]
    if not specs:
        return None
    sheet = Sheet()
    wide = len(specs) < 9
    for panel, spec in zip(sheet.panels(len(specs), 2 if wide else 3, 2.0), specs, strict=True):
        assert spec.band is not None
        _draw_band(sheet, panel, problem, result, spec, envelopes)
        style.frequency_axis(panel, *spec.band, ticks=4 if wide else 2)
        style.response_axis(panel, naming.quantity(spec.measurement), spec.measurement.unit)
        if _is_logarithmic(spec):
            style.logarithmic_axis(panel, spec.measurement.unit)
        panel.set_title(style.label(spec.name, 36 if wide else 22))
    return sheet.finish()


def _draw_band(
    sheet: Sheet,
    panel: Axes,
    problem: ToleranceProblem,
    result: Result,
    spec: Specification,
    envelopes: DataFrame,
) -> None:
    """Plot one band for the starting and the final design, with limits and worst cases."""
    limits = [limit for limit in problem.limits if limit.spec is spec]
    margins = [margin for margin in result.margins if margin.spec == spec.name]
    inside = envelopes[envelopes.frequency.between(*spec.domain.span)]
    before = rows_of_curve(inside, "start", spec.measurement)
    after = rows_of_curve(inside, "final", spec.measurement)
    low, high = _close_up_y_range(before, after, limits, spec.measurement.unit)
    if _is_logarithmic(spec):
        low, high = _logarithmic_y_range(after, limits, _CLOSE_DECADES)
    panel.set_ylim(low, high)
    moved = "start" in set(envelopes.design)
    if moved:
        sheet.key("before", draw_envelope(panel, before, style.GREY, dashed=True))
    drawn = draw_envelope(panel, after, style.BLUE)
    sheet.key("after" if moved else envelope_label(drawn), drawn)
    for limit, margin in zip(limits, margins, strict=True):
        if _is_drawn(limit):
            sheet.key(_mask_name(limit), _draw_mask(panel, limit, style.RED))
        if low <= margin.worst <= high:
            sheet.key("worst case", style.mark_worst_case(panel, margin.frequency, margin.worst))


def _is_logarithmic(spec: Specification) -> bool:
    return spec.response.type.spans_decades


def _is_drawn(limit: Limit) -> bool:
    """Say whether a limit can be drawn as a line on a plot against frequency."""
    return limit.spec.has_limit and limit.spec.domain.axis == "frequency"


def rows_of_curve(envelopes: DataFrame, design: str, response: Measurement) -> DataFrame:
    """Select the rows of `envelopes` for one response of the "start" or "final" design."""
    return envelopes[(envelopes.design == design) & (envelopes.response == response.label)]


def draw_envelope(
    panel: Axes, curve: DataFrame, colour: str, dashed: bool = False
) -> tuple[Any, ...]:
    """Draw a nominal curve over its shaded min-max band, and return the matplotlib artists."""
    at, nominal, low, high = (curve[k].to_numpy() for k in ("frequency", "nominal", "low", "high"))
    [line] = panel.plot(at, nominal, color=colour, linewidth=1.2, linestyle="--" if dashed else "-")
    if not (high > low).any():
        return (line,)
    return panel.fill_between(at, low, high, color=colour, alpha=_SHADE, linewidth=0), line


def envelope_label(drawn: tuple[Any, ...]) -> str:
    """Return the legend's label for the artists that `draw_envelope` has returned."""
    return "nominal, in its envelope" if len(drawn) > 1 else "nominal"


def _mask_name(limit: Limit) -> str:
    return "limit" if limit.spec.band else "spot limit"


def _limit_points(limit: Limit) -> tuple[Floats, Floats]:
    """Return the frequencies and the levels through which a limit is drawn."""
    if not _is_drawn(limit):
        return np.empty(0), np.empty(0)
    at = np.array(limit.spec.band or limit.spec.frequencies)
    if not isinstance(limit.level, Mask):
        return at, np.full(len(at), limit.level)
    if limit.spec.band:
        at = np.union1d(
            np.geomspace(max(at[0], 1e-6 * at[1]), at[1], 100),
            np.clip(limit.level.frequencies, *at),
        )
    return at, limit.level.at(at)[0]


def _draw_mask(panel: Axes, limit: Limit, colour: str) -> Any:
    at, level = _limit_points(limit)
    if not limit.spec.band:
        look: dict[str, Any] = {"marker": _CARETS[limit.sign], "markersize": 7, "linestyle": ""}
        return panel.plot(at, level, color=colour, clip_on=False, zorder=4, **look)[0]
    # Every design misses a perfect match, so hatching its forbidden side would say nothing.
    forbidden = 0 if naming.asks_for_perfect_match(limit, level.max()) else limit.sign
    return style.limit_line(panel, at, level, forbidden, colour)


def _overview_y_range(
    curves: DataFrame, limits: list[Limit], curve: Measurement
) -> tuple[float, float]:
    """Return y-axis limits that show the specifications and the curves, but cut off deep nulls."""
    outlines = [_limit_points(limit)[1] for limit in limits]
    levels = np.concatenate(outlines or [curves.nominal.quantile([0.1, 0.9])])
    low = _extent(curves.low, levels)[0]
    high = _extent(curves.high, levels)[1]
    reach = _DEEPER
    if curve.unit != "dB":
        reach = 4 * (np.ptp(_extent(curves.nominal.quantile([0.1, 0.7]), levels)) or np.inf)
    typical = _extent(curves.nominal.quantile([0.5]), levels)
    if curve.response.type.is_loss:
        seen = _extent(curves.nominal.quantile([0.2]))[0]  # however good the nominal match is
        return _with_padding(low, min(high, max(levels.max() + reach, seen)))
    return _with_padding(max(low, typical[0] - reach), min(high, typical[1] + reach))


def _logarithmic_y_range(
    curves: DataFrame, limits: list[Limit], most: float = _WHOLE_DECADES
) -> tuple[float, float]:
    """Return limits for a logarithmic y-axis that shows the specifications and the curves.

    It covers the curves' top `most` decades, or more if a specification lies lower.
    """
    levels = np.concatenate([[], *(_limit_points(limit)[1] for limit in limits)])
    values = np.concatenate([curves.low, curves.high, levels])
    low, high = _extent(np.log10(values[values > 0]))
    lowest_level = np.log10(levels[levels > 0].min(initial=10**high))
    low, high = _with_padding(max(low, min(high - most, lowest_level - 1)), high)
    return 10**low, 10**high


def _close_up_y_range(
    before: DataFrame, after: DataFrame, limits: list[Limit], unit: str
) -> tuple[float, float]:
    """Return y-axis limits that zoom in on the gap between the worst case and the limits.

    The rest of the curves is shown as far as the margin stays visible.
    """
    sides = [after.high if limit.sign > 0 else after.low for limit in limits]
    worst = [
        side.max() if limit.sign > 0 else side.min()
        for side, limit in zip(sides, limits, strict=True)
    ]
    low, high = _extent(worst, *(_limit_points(limit)[1] for limit in limits))
    least, most = _extent(after.low, after.high, before.low, before.high, [low, high])
    facing = _extent(
        *(side.quantile([0.25, 0.75]) for side in sides), [after.nominal.median(), low, high]
    )
    reach = 0.6 * (np.ptp(facing) or most - least)
    deepest = max(_DEEPER, high - low) if unit == "dB" else np.inf
    shown = (
        max(least, facing[0] - reach, low - deepest),
        min(most, facing[1] + reach, high + deepest),
    )
    # Some of the nominal curve stays in view, however far from the limits it runs.
    nearest_nominal = np.clip(np.mean(shown), *after.nominal.quantile([0.2, 0.8]))
    return _with_padding(*_extent(shown, [nearest_nominal]))


def _extent(*columns: Any) -> tuple[float, float]:
    """Return the least and the largest finite value in any of the columns."""
    values = np.concatenate([np.asarray(column, float) for column in columns])
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)


def _with_padding(low: float, high: float) -> tuple[float, float]:
    room = 0.07 * (high - low or abs(high) or 1.0)
    return low - room, high + room
