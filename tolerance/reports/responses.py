"""The figures of the responses over frequency, with their envelopes and their limits."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas import DataFrame

from design.arrays import Floats
from design.specs.limits import (
    Limit,
    Specification,
    frequency_responses_to_plot,
    specified_frequency_range,
)
from design.specs.masks import PiecewiseLinearLimit
from design.specs.measurements import Measurement
from tolerance.problem.problem import ToleranceProblem
from tolerance.reports import naming, style
from tolerance.reports.sheet import MOST_PANELS, FigureBuilder
from tolerance.results.margins import weighted_margin
from tolerance.results.result import Result

_SHADE = 0.25  # the opacity of an envelope
_DEEPER = 25.0  # A plot goes this many dB beyond its limits, since a null would flatten the rest.
# A logarithmic axis has this many decades at most, unless a limit needs more.
_WHOLE_DECADES = 6.0
_CLOSE_DECADES = 2.0
_CARETS = {1: 7, -1: 6}  # matplotlib's triangles whose tips are at the point: down, and up


def plot_response_overview(problem: ToleranceProblem, envelopes: DataFrame) -> Figure | None:
    """Plot each response over all frequencies, for the starting and the final design."""
    groups = _group_curves_by_quantity(problem, envelopes)
    if not groups:
        return None
    sheet = FigureBuilder()
    for curves in groups:
        _draw_start_and_final_subplots(
            sheet, problem, envelopes, curves, height=2.4 if len(groups) < 4 else 1.5
        )
        sheet.add_legend()
    return sheet.build_figure()


def _draw_start_and_final_subplots(
    figure_builder: FigureBuilder,
    problem: ToleranceProblem,
    envelopes: DataFrame,
    curves: list[Measurement],
    height: float,
) -> None:
    """Plot related `curves` together, with one subplot each for the start and the result."""
    designs = list(envelopes.design.unique())
    labels = [curve.label for curve in curves]
    rows = _drop_rows_only_in_loop_margin_band(problem, envelopes[envelopes.response.isin(labels)])
    limits = [
        x
        for x in problem.limits
        if _has_line_on_frequency_plot(x) and x.spec.measurement.label in labels
    ]
    is_logarithmic = curves[0].response.type.spans_decades
    extent = (
        _logarithmic_y_range(rows, limits)
        if is_logarithmic
        else _overview_y_range(rows, limits, curves[0])
    )
    several = len(curves) > 1
    if several:  # the legend names their terminals
        title = style.shorten_label(naming.quantity_label(curves[0]))
    else:
        title = style.shorten_label(naming.quantity_and_terminal_label(curves[0], problem.specs))
    for panel, design in zip(
        figure_builder.add_subplots(len(designs), 2, height), designs, strict=True
    ):
        panel.set_ylim(extent)
        for curve, colour in zip(curves, style.COLOURS, strict=False):
            terminal = naming.measurement_location_label(curve, problem.specs)
            drawn = draw_envelope(panel, select_envelope_rows(rows, design, curve), colour)
            figure_builder.add_legend_entry(
                terminal if several else envelope_legend_label(drawn), drawn
            )
            for limit in limits:
                if limit.spec.measurement.label != curve.label:
                    continue
                if several:
                    figure_builder.add_legend_entry(
                        f"{_limit_legend_label(limit)}, {terminal}",
                        _draw_spec_limit(panel, limit, colour),
                    )
                else:
                    figure_builder.add_legend_entry(
                        _limit_legend_label(limit), _draw_spec_limit(panel, limit, style.RED)
                    )
        span = rows.frequency.min(), rows.frequency.max()
        style.set_up_frequency_axis(panel, *span, ticks=8 // len(designs))
        when = "before" if design == "start" else "after"
        panel.set_title(f"{title}: {when}" if len(designs) > 1 else title)
        is_per_ampere = naming.output_and_input_names(curves[0], problem.specs).input_unit == "A"
        style.label_axis_with_name_and_unit(
            panel, "V/A" if is_per_ampere else "", curves[0].unit, ticks=6
        )
        if is_logarithmic:
            style.make_y_axis_logarithmic(panel, curves[0].unit)


def _specs_except_loop_margins(problem: ToleranceProblem) -> list[Specification]:
    """Return the specifications other than loop margins, which get Bode plots instead."""
    return [s for s in problem.specs if not (s.response.loop and s.measurement.single)]


def _drop_rows_only_in_loop_margin_band(
    problem: ToleranceProblem, envelope_rows: DataFrame
) -> DataFrame:
    """Drop the samples of a response envelope that lie only in a loop margin's wide band."""
    specs = _specs_except_loop_margins(problem)
    low, high = specified_frequency_range(specs)
    if len(specs) == len(problem.specs) or low == high:
        return envelope_rows
    return envelope_rows[envelope_rows.frequency.between(low, high)]


def _group_curves_by_quantity(
    problem: ToleranceProblem, envelopes: DataFrame
) -> list[list[Measurement]]:
    """Group the curves for plotting, so that one quantity at several outputs shares a plot.

    A response that is known at only one frequency has no curve.
    """
    counts = envelopes[np.isfinite(envelopes.nominal)].groupby("response").frequency.nunique()
    by_quantity: dict[tuple[str, bool], list[Measurement]] = {}
    for curve in frequency_responses_to_plot(_specs_except_loop_margins(problem)):
        if counts.get(curve.label, 0) > 1:
            anywhere = curve.response._replace(channel=0, input=0, of="", bench="", loop="")
            is_per_ampere = naming.output_and_input_names(curve, problem.specs).input_unit == "A"
            kind = replace(curve, response=anywhere).label, is_per_ampere
            by_quantity.setdefault(kind, []).append(curve)
    most = len(style.COLOURS)
    groups = [
        curves[first : first + most]
        for curves in by_quantity.values()
        for first in range(0, len(curves), most)
    ]
    return groups[:MOST_PANELS]


def plot_band_close_ups(
    problem: ToleranceProblem, result: Result, envelopes: DataFrame
) -> Figure | None:
    """Plot each specification's band, zoomed in to show its margin.

    If there are many bands, only those with the smallest margins are shown.
    """
    slack = {
        spec.name: np.inf for spec in problem.specs if spec.domain.continuous_range and spec.band
    }
    for margin in result.margins:
        if margin.spec in slack:
            slack[margin.spec] = min(slack[margin.spec], weighted_margin(margin))
    tightest = sorted(slack, key=slack.__getitem__)[:MOST_PANELS]
    specs = [spec for spec in problem.specs if spec.name in tightest]
    if not specs:
        return None
    sheet = FigureBuilder()
    wide = len(specs) < 9
    for panel, spec in zip(
        sheet.add_subplots(len(specs), 2 if wide else 3, 2.0), specs, strict=True
    ):
        assert spec.band is not None
        _draw_band_close_up(sheet, panel, problem, result, spec, envelopes)
        style.set_up_frequency_axis(panel, *spec.band, ticks=4 if wide else 2)
        style.label_axis_with_name_and_unit(
            panel, naming.quantity_label(spec.measurement), spec.measurement.unit
        )
        if _needs_logarithmic_y_axis(spec):
            style.make_y_axis_logarithmic(panel, spec.measurement.unit)
        panel.set_title(style.shorten_label(spec.name, 36 if wide else 22))
    return sheet.build_figure()


def _draw_band_close_up(
    figure_builder: FigureBuilder,
    axes: Axes,
    problem: ToleranceProblem,
    result: Result,
    spec: Specification,
    envelopes: DataFrame,
) -> None:
    """Plot one band for the starting and the final design, with limits and worst cases."""
    limits = [limit for limit in problem.limits if limit.spec is spec]
    margins = [margin for margin in result.margins if margin.spec == spec.name]
    inside = envelopes[envelopes.frequency.between(*spec.domain.lowest_and_highest_frequency)]
    before = select_envelope_rows(inside, "start", spec.measurement)
    after = select_envelope_rows(inside, "final", spec.measurement)
    low, high = _close_up_y_range(before, after, limits, spec.measurement.unit)
    if _needs_logarithmic_y_axis(spec):
        low, high = _logarithmic_y_range(after, limits, _CLOSE_DECADES)
    axes.set_ylim(low, high)
    moved = "start" in set(envelopes.design)
    if moved:
        figure_builder.add_legend_entry(
            "before", draw_envelope(axes, before, style.GREY, dashed=True)
        )
    drawn = draw_envelope(axes, after, style.BLUE)
    figure_builder.add_legend_entry("after" if moved else envelope_legend_label(drawn), drawn)
    for limit, margin in zip(limits, margins, strict=True):
        if _has_line_on_frequency_plot(limit):
            figure_builder.add_legend_entry(
                _limit_legend_label(limit), _draw_spec_limit(axes, limit, style.RED)
            )
        if low <= margin.worst <= high:
            figure_builder.add_legend_entry(
                "worst case", style.mark_worst_case(axes, margin.frequency, margin.worst)
            )


def _needs_logarithmic_y_axis(spec: Specification) -> bool:
    return spec.response.type.spans_decades


def _has_line_on_frequency_plot(limit: Limit) -> bool:
    """Say whether a limit can be drawn as a line on a plot against frequency."""
    return limit.spec.has_limit and limit.spec.domain.axis == "frequency"


def select_envelope_rows(envelopes: DataFrame, design: str, response: Measurement) -> DataFrame:
    """Select the rows of `envelopes` for one response of the "start" or "final" design."""
    return envelopes[(envelopes.design == design) & (envelopes.response == response.label)]


def draw_envelope(
    axes: Axes, curve: DataFrame, colour: str, dashed: bool = False
) -> tuple[Any, ...]:
    """Draw a nominal curve over its shaded min-max band, and return the matplotlib artists."""
    at, nominal, low, high = (curve[k].to_numpy() for k in ("frequency", "nominal", "low", "high"))
    [line] = axes.plot(at, nominal, color=colour, linewidth=1.2, linestyle="--" if dashed else "-")
    if not (high > low).any():
        return (line,)
    return axes.fill_between(at, low, high, color=colour, alpha=_SHADE, linewidth=0), line


def envelope_legend_label(artists: tuple[Any, ...]) -> str:
    """Return the legend's label for the artists that `draw_envelope` has returned."""
    return "nominal, in its envelope" if len(artists) > 1 else "nominal"


def _limit_legend_label(limit: Limit) -> str:
    return "limit" if limit.spec.band else "spot limit"


def _limit_line_coordinates(limit: Limit) -> tuple[Floats, Floats]:
    """Return the frequencies and the levels through which a limit is drawn."""
    if not _has_line_on_frequency_plot(limit):
        return np.empty(0), np.empty(0)
    at = np.array(limit.spec.band or limit.spec.frequencies)
    if not isinstance(limit.level, PiecewiseLinearLimit):
        return at, np.full(len(at), limit.level)
    if limit.spec.band:
        at = np.union1d(
            np.geomspace(max(at[0], 1e-6 * at[1]), at[1], 100),
            np.clip(limit.level.frequencies, *at),
        )
    return at, limit.level.level_and_slope_at(at)[0]


def _draw_spec_limit(axes: Axes, limit: Limit, colour: str) -> Any:
    at, level = _limit_line_coordinates(limit)
    if not limit.spec.band:
        look: dict[str, Any] = {"marker": _CARETS[limit.sign], "markersize": 7, "linestyle": ""}
        return axes.plot(at, level, color=colour, clip_on=False, zorder=4, **look)[0]
    # Every design misses a perfect match, so hatching its forbidden side would say nothing.
    forbidden = 0 if naming.limit_allows_no_reflection(limit, level.max()) else limit.sign
    return style.draw_limit_line(axes, at, level, forbidden, colour)


def _overview_y_range(
    curves: DataFrame, limits: list[Limit], measurement: Measurement
) -> tuple[float, float]:
    """Return y-axis limits that show the specifications and the curves, but cut off deep nulls."""
    outlines = [_limit_line_coordinates(limit)[1] for limit in limits]
    levels = np.concatenate(outlines or [curves.nominal.quantile([0.1, 0.9])])
    low = _finite_min_max(curves.low, levels)[0]
    high = _finite_min_max(curves.high, levels)[1]
    reach = _DEEPER
    if measurement.unit != "dB":
        reach = 4 * (np.ptp(_finite_min_max(curves.nominal.quantile([0.1, 0.7]), levels)) or np.inf)
    typical = _finite_min_max(curves.nominal.quantile([0.5]), levels)
    if measurement.response.type.is_loss_in_db:
        # However good the nominal match is.
        seen = _finite_min_max(curves.nominal.quantile([0.2]))[0]
        return _padded_axis_range(low, min(high, max(levels.max() + reach, seen)))
    return _padded_axis_range(max(low, typical[0] - reach), min(high, typical[1] + reach))


def _logarithmic_y_range(
    curves: DataFrame, limits: list[Limit], max_decades: float = _WHOLE_DECADES
) -> tuple[float, float]:
    """Return limits for a logarithmic y-axis that shows the specifications and the curves.

    It covers the curves' top `max_decades` decades, or more if a specification lies lower.
    """
    levels = np.concatenate([[], *(_limit_line_coordinates(limit)[1] for limit in limits)])
    values = np.concatenate([curves.low, curves.high, levels])
    low, high = _finite_min_max(np.log10(values[values > 0]))
    lowest_level = np.log10(levels[levels > 0].min(initial=10**high))
    low, high = _padded_axis_range(max(low, min(high - max_decades, lowest_level - 1)), high)
    return 10**low, 10**high


def _close_up_y_range(
    start_curves: DataFrame, final_curves: DataFrame, limits: list[Limit], unit: str
) -> tuple[float, float]:
    """Return y-axis limits that zoom in on the gap between the worst case and the limits.

    The rest of the curves is shown as far as the margin stays visible.
    """
    sides = [final_curves.high if limit.sign > 0 else final_curves.low for limit in limits]
    worst = [
        side.max() if limit.sign > 0 else side.min()
        for side, limit in zip(sides, limits, strict=True)
    ]
    low, high = _finite_min_max(worst, *(_limit_line_coordinates(limit)[1] for limit in limits))
    least, most = _finite_min_max(
        final_curves.low, final_curves.high, start_curves.low, start_curves.high, [low, high]
    )
    facing = _finite_min_max(
        *(side.quantile([0.25, 0.75]) for side in sides), [final_curves.nominal.median(), low, high]
    )
    reach = 0.6 * (np.ptp(facing) or most - least)
    deepest = max(_DEEPER, high - low) if unit == "dB" else np.inf
    shown = (
        max(least, facing[0] - reach, low - deepest),
        min(most, facing[1] + reach, high + deepest),
    )
    # Some of the nominal curve stays in view, however far from the limits it runs.
    nearest_nominal = np.clip(np.mean(shown), *final_curves.nominal.quantile([0.2, 0.8]))
    return _padded_axis_range(*_finite_min_max(shown, [nearest_nominal]))


def _finite_min_max(*columns: Any) -> tuple[float, float]:
    """Return the least and the largest finite value in any of the columns."""
    values = np.concatenate([np.asarray(column, float) for column in columns])
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)


def _padded_axis_range(low: float, high: float) -> tuple[float, float]:
    room = 0.07 * (high - low or abs(high) or 1.0)
    return low - room, high + room
