"""Each specification of a match on a Smith chart."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from design.arrays import Floats
from design.circuits.cascade.model import Cascade
from design.circuits.formula_model import FormulaModel
from design.model import Model, Response
from design.specs.limits import Specification
from design.specs.ratios import entry_of
from design.specs.responses import RESPONSES
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.reports import style
from tolerance.reports.envelopes import some_outcomes
from tolerance.reports.sheet import Sheet
from tolerance.results.result import Result

_MOST_SPECS, _POINTS, _CORNERS = 4, 241, 16
_CLOSE = 0.5  # a match that stays within this radius is shown enlarged too
_LARGEST = 20.0  # the radius of a chart, however much gain a negative resistance gives
_RADII = {
    "reflection": lambda level: level,
    "vswr": lambda level: (level - 1) / (level + 1),
    "return_loss": lambda level: 10 ** (-level / 20),
}


def reflections(model: Model, response: Response, points: Floats, frequencies: Floats) -> Any:
    """Return the complex reflection (P, F) whose magnitude a response is read from."""
    if not isinstance(model, FormulaModel):
        port = entry_of(response)[0]
        return np.array([model.scattering(p, frequencies)[0][:, port, port] for p in points])
    if isinstance(model, Cascade):  # its S-parameters leave out the source and the load
        ratio = model.waves.reflected / model.waves.incident
    else:
        ratio = model.network()[0][0][0]
    real, imaginary = model.tape_of([ratio.re, ratio.im])(points, frequencies)
    return real + 1j * imaginary


def smith_charts(
    problem: ToleranceProblem, result: Result, start: Step, final: Step
) -> Figure | None:
    """Plot the reflection of the nominal circuit and of some outcomes, against each limit."""
    kinds = [name for name, kind in RESPONSES.items() if kind.wave == "reflected"]
    specs = [spec for spec in problem.specs if spec.measurement.name in kinds][:_MOST_SPECS]
    if not specs:
        return None
    points, sheet, views = some_outcomes(problem, final, _CORNERS), Sheet(), []
    for spec in specs:
        marks = [m.frequency for m in result.margins if m.spec == spec.name and m.frequency]
        at = spec.domain.grid(_POINTS, marks)
        found = reflections(problem.model, spec.response, np.vstack([start.nominal, points]), at)
        radii = _radii(result, spec)
        reach = max([np.nanmax(np.abs(found[1:]), initial=0), *(radius for radius, _ in radii)])
        views.append((spec, at, found, 1.0 if reach < 1.001 else min(1.1 * reach, _LARGEST)))
        if 0 < reach < _CLOSE:
            views.append((spec, at, found, 1.15 * reach))
    panels = sheet.panels(len(views), 2, 3.3, below=0.1)
    for panel, (spec, at, found, radius) in zip(panels, views, strict=True):
        _draw_chart(panel, radius)
        panel.set_title(style.label(spec.name, 28) + ", enlarged" * bool(radius < 1))
        look: dict[str, Any] = {} if spec.band else {"marker": "o", "linestyle": "", "ms": 5}

        def locus(gamma: Any, panel: Axes = panel, look: Any = look, **own: Any) -> Any:
            return panel.plot(gamma.real, gamma.imag, **own | look)[0]

        if start is not final:
            sheet.key("before", locus(found[0], color=style.GREY, linestyle="--", linewidth=1))
        if result.varied:
            apart = np.pad(found[2:], ((0, 0), (0, 1)), constant_values=np.nan).ravel()
            sheet.key("other outcomes", locus(apart, color=style.PALE, linewidth=0.6))
        sheet.key("nominal", locus(found[1], color=style.BLUE, linewidth=1.5))
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 121))
        for size, forbidden in _radii(result, spec):
            line = style.limit_line(panel, size * circle.real, size * circle.imag, forbidden)
            sheet.key("limit", line)
        if radius < 1 or sum(view[0] is spec for view in views) == 1:
            _name_the_ends(panel, at, found[1])
    return sheet.finish()


def _radii(result: Result, spec: Specification) -> list[tuple[float, int]]:
    """Return each limit's circle at its worst case, with +1 if the inside is forbidden."""
    direction, radius = RESPONSES[spec.response.name].direction, _RADII[spec.response.name]
    circles = [
        (radius(margin.limit), -direction if margin.side == "upper" else direction)
        for margin in result.margins
        if margin.spec == spec.name and margin.limit is not None and margin.limit != -1
    ]
    return [(size, forbidden) for size, forbidden in circles if 0 < size < _LARGEST]


def _draw_chart(panel: Axes, radius: float) -> None:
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


def _name_the_ends(panel: Axes, at: Floats, nominal: Any) -> None:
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
