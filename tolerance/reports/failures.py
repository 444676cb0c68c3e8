"""The figures of a yield run: how far each limit lies in the tail, and which parts drive it."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from pandas import DataFrame

from design.arrays import Floats
from design.specs.limits import Limit
from design.specs.masks import PiecewiseLinearLimit
from tolerance.problem.problem import ToleranceProblem
from tolerance.reports import naming, style
from tolerance.reports.sheet import MOST_PANELS, FigureBuilder
from tolerance.results.result import Margin, Result
from tolerance.results.sections.yields import YieldEstimate
from tolerance.results.wording import format_failure_rate

_MOST_POINTS = 120  # of one curve, spread evenly over its sigmas, which keeps the page small
_MOST_SIGMA = 9.0  # A limit further out is not drawn, as no sample is asked to resolve it.
_FAR = 1.0  # A limit more than this many spans of the outcomes away is left out, to keep the shape.
_SIDE_COLOURS = {"high": style.BLUE, "low": style.PALE, "both": style.GREY}
_SIDE_TEXTS = {"high": "fails when high", "low": "fails when low", "both": "fails either way"}


def normal_probability_plots(
    problem: ToleranceProblem,
    result: Result,
    unweighted_samples: DataFrame,
    importance_samples: DataFrame | None,
) -> Figure | None:
    """Draw a normal probability plot of each limit's response, likeliest to fail first.

    The `unweighted_samples` from Monte Carlo give the bulk, and the `importance_samples` give the
    tail towards the limit.
    """
    estimating = unweighted_samples if importance_samples is None else importance_samples
    rated = []
    for limit, margin in zip(problem.limits, result.margins, strict=True):
        errors, weights = _sample_errors_and_weights(estimating, margin)
        if margin.has_limit and np.isfinite(errors).any():
            rated.append((float(weights[errors > 0].sum()), limit, margin))
    rated = sorted(rated, key=lambda entry: -entry[0])[:MOST_PANELS]
    if not rated:
        return None
    sheet = FigureBuilder()
    columns = 2 if len(rated) in (2, 4) else 3
    for panel, (rate, limit, margin) in zip(
        sheet.add_subplots(len(rated), columns, 1.9), rated, strict=True
    ):
        _draw_probability_plot(sheet, panel, limit, margin, unweighted_samples, importance_samples)
        title = style.shorten_label(naming.limit_name(limit), 60 // columns)
        panel.set_title(
            f"{title}: {format_failure_rate(min(rate, 1.0))}" if rate else title, size=9.5
        )
        name = naming.quantity_label(limit.spec.measurement)
        if isinstance(limit.level, PiecewiseLinearLimit):
            name = "beyond the mask"
        style.label_axis_with_name_and_unit(panel, name, margin.unit, "x", ticks=6 - columns)
        panel.set_ylabel("sigma")
    return sheet.build_figure()


def plot_failure_contributors(result: Result) -> Figure | None:
    """Draw a bar chart of the parts that contribute most to each specification's failures."""
    estimate = result.section(YieldEstimate)
    entries = [entry for entry in estimate.failures if entry.drivers] if estimate else []
    entries = sorted(entries, key=lambda entry: -entry.share)[:MOST_PANELS]
    if not entries:
        return None
    sheet = FigureBuilder()
    columns = 2 if len(entries) in (2, 4) else 3
    rows = max(len(entry.drivers) for entry in entries)
    panels = sheet.add_subplots(len(entries), columns, 0.25 * rows)
    for panel, entry in zip(panels, entries, strict=True):
        for row, driver in enumerate(entry.drivers):
            bar = panel.barh(row, driver.influence, color=_SIDE_COLOURS[driver.side])
            sheet.add_legend_entry(_SIDE_TEXTS[driver.side], bar)
        names = [style.shorten_label(driver.parameter, 16) for driver in entry.drivers]
        panel.set_yticks(range(len(names)), names)
        panel.set_ylim(rows - 0.5, -0.5)
        panel.locator_params(axis="x", nbins=4)
        panel.xaxis.set_major_formatter(PercentFormatter(1))
        panel.set_title(style.shorten_label(entry.spec, 90 // columns), size=9.5)
    return sheet.build_figure()


def _draw_probability_plot(
    figure_builder: FigureBuilder,
    axes: Axes,
    limit: Limit,
    margin: Margin,
    unweighted_samples: DataFrame,
    importance_samples: DataFrame | None,
) -> None:
    # It has no one level, so the distance is drawn.
    is_masked = isinstance(limit.level, PiecewiseLinearLimit)
    level = 0.0 if is_masked else margin.limit or 0.0
    sign = 1 if is_masked else limit.sign
    samples = [(unweighted_samples, -_MOST_SIGMA, style.GREY, "random outcomes")]
    if importance_samples is not None:
        samples.append((importance_samples, 1.0, style.BLUE, "weighted outcomes"))
    for outcomes, least_sigma, colour, text in samples:
        errors, sigmas = _probability_plot_points(
            *_sample_errors_and_weights(outcomes, margin), least_sigma
        )
        values = level + sign * errors / abs(limit.signed_error_weight)
        figure_builder.add_legend_entry(
            text, axes.plot(values, sign * sigmas, ".", markersize=3, color=colour)[0]
        )
    low, high = axes.get_xlim()
    if low - _FAR * (high - low) <= level <= high + _FAR * (high - low):
        span = axes.get_ylim()
        figure_builder.add_legend_entry(
            "limit", style.draw_limit_line(axes, [level] * 2, span, -sign)
        )
        axes.set_ylim(span)


def _sample_errors_and_weights(outcomes: DataFrame, margin: Margin) -> tuple[Floats, Floats]:
    """Return the errors and the sampling weights of the Monte Carlo samples for one limit.

    Runs of earlier releases stored no weights, so their samples get equal ones.
    """
    rows = outcomes[(outcomes.spec == margin.spec) & (outcomes.side == margin.side)]
    weights = rows.weight.to_numpy() if "weight" in rows else np.ones(len(rows)) / len(rows)
    return rows.error.to_numpy(), weights


def _probability_plot_points(
    errors: Floats, weights: Floats, least_sigma: float
) -> tuple[Floats, Floats]:
    """Return (errors, sigmas) for a normal probability plot, thinned to few enough points.

    Each sigma is the normal quantile of the chance of a larger error.
    """
    from scipy.special import ndtri

    order = np.argsort(-errors, kind="stable")
    sigmas = -ndtri(np.minimum(weights[order].cumsum() - weights[order] / 2, 1.0))
    shown = np.isfinite(errors[order]) & (sigmas > least_sigma) & (sigmas < _MOST_SIGMA)
    errors = errors[order][shown]
    sigmas = sigmas[shown]
    if len(sigmas) <= _MOST_POINTS:
        return errors, sigmas
    rows = np.searchsorted(-sigmas, np.linspace(-sigmas[0], -sigmas[-1], _MOST_POINTS))
    return errors[np.unique(rows)], sigmas[np.unique(rows)]
