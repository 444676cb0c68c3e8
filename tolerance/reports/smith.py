"""Smith charts of the specifications on a reflection, such as return loss or VSWR."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from design.arrays import Floats
from design.specs.limits import Specification
from design.specs.ratios import s_matrix_row_and_column
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.reports import style
from tolerance.reports.envelopes import parameter_points_to_plot
from tolerance.reports.sheet import FigureBuilder
from tolerance.results.result import Result

_MOST_SPECS = 4  # Their charts, with the enlarged ones, fill a page.
_POINTS = 241  # in a band, which make a smooth locus
_CORNERS = 16  # More random outcomes than this would hide the nominal locus.
_CLOSE = 0.5  # A match that stays within this radius is shown enlarged too.
_PASSIVE = 1.001  # A reflection up to this size is that of a passive circuit but for rounding.
_LARGEST = 20.0  # the radius of a chart, however much gain a negative resistance gives


class _SmithChartData(NamedTuple):
    """The data of one Smith chart: a specification's reflection loci, and the zoom."""

    spec: Specification
    frequencies: Floats
    start: Any  # (F,) the nominal reflection of the starting design
    nominal: Any  # (F,) that of the final design
    outcomes: Any  # (outcomes, F)
    radius: float  # below 1 in an enlarged chart
    names_ends: bool  # it labels the lowest and the highest frequency


def smith_charts(
    problem: ToleranceProblem, result: Result, start_step: Step, final_step: Step
) -> Figure | None:
    """Plot the reflection of the nominal circuit and of some outcomes, against each limit."""
    specs = [
        s
        for s in problem.specs
        if s.measurement.is_direct_model_response and s.response.type.is_reflection
    ]
    if not specs:
        return None
    points = np.vstack(
        [start_step.nominal, parameter_points_to_plot(problem, final_step, _CORNERS)]
    )
    views = [
        view
        for spec in specs[:_MOST_SPECS]
        for view in _full_and_zoomed_chart_data(problem, result, spec, points)
    ]
    sheet = FigureBuilder()
    for panel, view in zip(
        sheet.add_subplots(len(views), 2, 3.3, inches_below=0.1), views, strict=True
    ):
        _draw_smith_chart(sheet, panel, view, result, shows_start=start_step is not final_step)
    return sheet.build_figure()


def _full_and_zoomed_chart_data(
    problem: ToleranceProblem, result: Result, spec: Specification, parameter_vectors: Floats
) -> list[_SmithChartData]:
    """Return the data of a full Smith chart, and of an enlarged one if the match is good.

    The rows of `parameter_vectors` are the starting design, the final design, and then the final
    design's outcomes.
    """
    marks = [m.frequency for m in result.margins if m.spec == spec.name and m.frequency]
    at = spec.domain.sample_frequencies(_POINTS, marks)
    loci = problem.model.bench_model_for_response(spec.response).reflection_coefficients(
        s_matrix_row_and_column(spec.response)[0], parameter_vectors, at
    )
    radii = [radius for radius, _ in _limit_circle_radii_and_sides(result, spec)]
    reach = max([np.nanmax(np.abs(loci[1:]), initial=0), *radii])
    radius = 1.0 if reach < _PASSIVE else min(1.1 * reach, _LARGEST)
    whole = _SmithChartData(spec, at, loci[0], loci[1], loci[2:], radius, names_ends=True)
    if 0 < reach < _CLOSE:
        return [whole._replace(names_ends=False), whole._replace(radius=1.15 * reach)]
    return [whole]


def _draw_smith_chart(
    figure_builder: FigureBuilder,
    axes: Axes,
    chart_data: _SmithChartData,
    result: Result,
    shows_start: bool,
) -> None:
    _draw_smith_grid(axes, chart_data.radius)
    title = style.shorten_label(chart_data.spec.name, 28)
    axes.set_title(f"{title}, enlarged" if chart_data.radius < 1 else title)
    as_dots: dict[str, Any] = (
        {} if chart_data.spec.band else {"marker": "o", "linestyle": "", "ms": 5}
    )

    def draw(text: str, locus: Any, **look: Any) -> None:
        figure_builder.add_legend_entry(
            text, axes.plot(locus.real, locus.imag, **look | as_dots)[0]
        )

    if shows_start:
        draw("before", chart_data.start, color=style.GREY, linestyle="--", linewidth=1)
    if result.varied:
        # A NaN after each outcome breaks the line there.
        joined = np.pad(chart_data.outcomes, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
        draw("other outcomes", joined, color=style.PALE, linewidth=0.6)
    draw("nominal", chart_data.nominal, color=style.BLUE, linewidth=1.5)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 121))
    for radius, forbidden in _limit_circle_radii_and_sides(result, chart_data.spec):
        line = style.draw_limit_line(axes, radius * circle.real, radius * circle.imag, forbidden)
        figure_builder.add_legend_entry("limit", line)
    if chart_data.names_ends:
        _label_end_frequencies(axes, chart_data.frequencies, chart_data.nominal)


def _limit_circle_radii_and_sides(result: Result, spec: Specification) -> list[tuple[float, int]]:
    """Return each limit as a circle on the Smith chart: (radius, forbidden side).

    The radius is that at the limit's worst case. The side is +1 for the inside and -1 for the
    outside.
    """
    kind = spec.response.type
    circles = []
    for margin in result.margins:
        if margin.spec != spec.name or margin.limit is None or margin.limit <= kind.span[0]:
            continue
        radius = kind.to_linear_magnitude(margin.limit)
        if 0 < radius < _LARGEST:
            circles.append((radius, -kind.direction if margin.side == "upper" else kind.direction))
    return circles


def _draw_smith_grid(axes: Axes, radius: float) -> None:
    """Draw the grid of an empty Smith chart, out to this `radius`."""
    from skrf.plotting import smith

    smith(max(radius, 1), draw_labels=True, ax=axes)
    for circle in axes.patches:
        circle.set(edgecolor="#c9ced4", linewidth=0.6)
        if radius < 1:
            circle.set_clip_path(None)  # it is cut off at the panel's edge instead
    for line in list(axes.lines):
        line.remove()
    axes.plot([-max(radius, 1), max(radius, 1)], [0, 0], color="#c9ced4", linewidth=0.6)
    if radius > 1:  # the edge of the passive impedances
        axes.add_patch(Circle((0, 0), 1, fill=False, edgecolor=style.GREY, linewidth=1))
    for text in axes.texts:
        text.set(color=style.GREY, fontsize=8, text=text.get_text().replace(r"$\infty$", "∞"))
    edge = radius * (1.2 if radius >= 1 else 1)
    axes.set(xlim=(-edge, edge), ylim=(-edge, edge))


def _label_end_frequencies(axes: Axes, frequencies: Floats, nominal: Any) -> None:
    ends = sorted({0, len(frequencies) - 1}, key=lambda end: nominal[end].imag)
    for end, shift in zip(reversed(ends), (6, -13), strict=False):
        axes.annotate(
            format_quantity(frequencies[end], "Hz", 5),
            (nominal[end].real, nominal[end].imag),
            (0, shift),
            textcoords="offset points",
            ha="center",
            color=style.BLUE,
            fontsize=8.5,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5},
        )
