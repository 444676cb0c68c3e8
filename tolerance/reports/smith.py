"""Smith charts of the specifications on a reflection, such as return loss or VSWR."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from design.arrays import Floats
from design.specs.limits import Specification
from design.specs.ratios import entry_of
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.reports import style
from tolerance.reports.envelopes import outcomes_to_plot
from tolerance.reports.sheet import Sheet
from tolerance.results.result import Result

_MOST_SPECS = 4  # Their charts, with the enlarged ones, fill a page.
_POINTS = 241  # in a band, which make a smooth locus
_CORNERS = 16  # More random outcomes than this would hide the nominal locus.
_CLOSE = 0.5  # A match that stays within this radius is shown enlarged too.
_PASSIVE = 1.001  # A reflection up to this size is that of a passive circuit but for rounding.
_LARGEST = 20.0  # the radius of a chart, however much gain a negative resistance gives


class _SmithView(NamedTuple):
    """The data of one Smith chart: a specification's reflection loci, and the zoom."""

    spec: Specification
    frequencies: Floats
    start: Any  # (F,) the nominal reflection of the starting design
    nominal: Any  # (F,) that of the final design
    outcomes: Any  # (outcomes, F)
    radius: float  # below 1 in an enlarged chart
    names_ends: bool  # it labels the lowest and the highest frequency


def smith_charts(
    problem: ToleranceProblem, result: Result, start: Step, final: Step
) -> Figure | None:
    """Plot the reflection of the nominal circuit and of some outcomes, against each limit."""
    specs = [s for s in problem.specs if s.measurement.is_plain and s.response.type.is_reflection]
    if not specs:
        return None
    points = np.vstack([start.nominal, outcomes_to_plot(problem, final, _CORNERS)])
    views = [view for spec in specs[:_MOST_SPECS] for view in _views(problem, result, spec, points)]
    sheet = Sheet()
    for panel, view in zip(sheet.panels(len(views), 2, 3.3, below=0.1), views, strict=True):
        _draw_view(sheet, panel, view, result, shows_start=start is not final)
    return sheet.finish()


def _views(
    problem: ToleranceProblem, result: Result, spec: Specification, points: Floats
) -> list[_SmithView]:
    """Return the data of a full Smith chart, and of an enlarged one if the match is good.

    The rows of `points` are the starting design, the final design, and then the final design's
    outcomes.
    """
    marks = [m.frequency for m in result.margins if m.spec == spec.name and m.frequency]
    at = spec.domain.grid(_POINTS, marks)
    loci = problem.model.member_for(spec.response).reflections(
        entry_of(spec.response)[0], points, at
    )
    radii = [radius for radius, _ in _limit_circles(result, spec)]
    reach = max([np.nanmax(np.abs(loci[1:]), initial=0), *radii])
    radius = 1.0 if reach < _PASSIVE else min(1.1 * reach, _LARGEST)
    whole = _SmithView(spec, at, loci[0], loci[1], loci[2:], radius, names_ends=True)
    if 0 < reach < _CLOSE:
        return [whole._replace(names_ends=False), whole._replace(radius=1.15 * reach)]
    return [whole]


def _draw_view(
    sheet: Sheet, panel: Axes, view: _SmithView, result: Result, shows_start: bool
) -> None:
    _draw_chart(panel, view.radius)
    title = style.label(view.spec.name, 28)
    panel.set_title(f"{title}, enlarged" if view.radius < 1 else title)
    as_dots: dict[str, Any] = {} if view.spec.band else {"marker": "o", "linestyle": "", "ms": 5}

    def draw(text: str, locus: Any, **look: Any) -> None:
        sheet.key(text, panel.plot(locus.real, locus.imag, **look | as_dots)[0])

    if shows_start:
        draw("before", view.start, color=style.GREY, linestyle="--", linewidth=1)
    if result.varied:
        # A NaN after each outcome breaks the line there.
        joined = np.pad(view.outcomes, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
        draw("other outcomes", joined, color=style.PALE, linewidth=0.6)
    draw("nominal", view.nominal, color=style.BLUE, linewidth=1.5)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 121))
    for radius, forbidden in _limit_circles(result, view.spec):
        line = style.limit_line(panel, radius * circle.real, radius * circle.imag, forbidden)
        sheet.key("limit", line)
    if view.names_ends:
        _label_end_frequencies(panel, view.frequencies, view.nominal)


def _limit_circles(result: Result, spec: Specification) -> list[tuple[float, int]]:
    """Return each limit as a circle on the Smith chart: (radius, forbidden side).

    The radius is that at the limit's worst case. The side is +1 for the inside and -1 for the
    outside.
    """
    kind = spec.response.type
    circles = []
    for margin in result.margins:
        if margin.spec != spec.name or margin.limit is None or margin.limit <= kind.span[0]:
            continue
        radius = kind.magnitude(margin.limit)
        if 0 < radius < _LARGEST:
            circles.append((radius, -kind.direction if margin.side == "upper" else kind.direction))
    return circles


def _draw_chart(panel: Axes, radius: float) -> None:
    """Draw the grid of an empty Smith chart, out to this `radius`."""
    from skrf.plotting import smith

    smith(max(radius, 1), draw_labels=True, ax=panel)
    for circle in panel.patches:
        circle.set(edgecolor="#c9ced4", linewidth=0.6)
        if radius < 1:
            circle.set_clip_path(None)  # it is cut off at the panel's edge instead
    for line in list(panel.lines):
        line.remove()
    panel.plot([-max(radius, 1), max(radius, 1)], [0, 0], color="#c9ced4", linewidth=0.6)
    if radius > 1:  # the edge of the passive impedances
        panel.add_patch(Circle((0, 0), 1, fill=False, edgecolor=style.GREY, linewidth=1))
    for text in panel.texts:
        text.set(color=style.GREY, fontsize=8, text=text.get_text().replace(r"$\infty$", "∞"))
    edge = radius * (1.2 if radius >= 1 else 1)
    panel.set(xlim=(-edge, edge), ylim=(-edge, edge))


def _label_end_frequencies(panel: Axes, at: Floats, nominal: Any) -> None:
    ends = sorted({0, len(at) - 1}, key=lambda end: nominal[end].imag)
    for end, shift in zip(reversed(ends), (6, -13), strict=False):
        panel.annotate(
            format_quantity(at[end], "Hz", 5),
            (nominal[end].real, nominal[end].imag),
            (0, shift),
            textcoords="offset points",
            ha="center",
            color=style.BLUE,
            fontsize=8.5,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5},
        )
