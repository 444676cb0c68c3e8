"""The poles of an active circuit, for its nominal values and for corners of its tolerance box."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.reports import style
from tolerance.reports.envelopes import some_outcomes
from tolerance.reports.sheet import Sheet
from tolerance.results.result import Result
from tolerance.results.sections.stability import StabilityCheck

_MOST_CORNERS, _SECONDS = 64, 0.2
# The s-plane shows the poles within this factor of the least stable one. An amplifier's own poles
# lie far beyond, and would shrink those of its filter to a dot.
_NEAR = 10.0


def pole_plot(problem: ToleranceProblem, result: Result, final: Step) -> Figure | None:
    """Plot the poles near the least stable one in the s-plane, and the damping of them all."""
    if not (groups := problem.stability.groups):
        return None
    corners = min(_MOST_CORNERS, int(_SECONDS / sum(group.cost for group in groups)))
    points = some_outcomes(problem, final, corners)[: None if result.varied else 1]
    poles = np.hstack([group.poles(points) for group in groups]) / (2 * np.pi)
    check = result.section(StabilityCheck)
    pole = complex(check.poles.real, check.poles.imaginary) if check else complex(np.nan)
    least = np.array([pole / (2 * np.pi)])
    kinds = [own[np.isfinite(own) & (own != 0)] for own in (poles[1:], poles[0], least)]
    if not len(every := np.concatenate(kinds)):
        return None
    sheet = Sheet()
    plane, damping = sheet.panels(2, 2, 2.6)
    focus = abs(kinds[2][0] if len(kinds[2]) else every[np.argmax(every.real / np.abs(every))])
    near = every[np.abs(every) <= _NEAR * focus]
    _frame_the_plane(sheet, plane, near)
    _frame_the_damping(damping, every)
    looks: dict[str, dict[str, Any]] = {
        "other outcomes": {"marker": ".", "color": style.PALE, "markersize": 5},
        "nominal": {"marker": "x", "color": style.BLUE, "markersize": 7, "markeredgewidth": 1.5},
        "least stable outcome": {"marker": "o", "color": "black", "markersize": 4},
    }
    for own, (text, look) in zip(kinds, looks.items(), strict=True):
        if len(upper := np.unique(own.real + 1j * np.abs(own.imag))):
            both = np.append(upper, upper.conj())
            plane.plot(both.real, both.imag, linestyle="", **look)
            size = np.abs(upper)
            sheet.key(text, damping.plot(size, -upper.real / size, linestyle="", **look)[0])
    return sheet.finish()


def _frame_the_plane(sheet: Sheet, panel: Axes, poles: Any) -> None:
    left, right = min(poles.real.min(), 0), max(poles.real.max(), 0)
    width = max(right - left, 1e-3 * np.abs(poles).max())
    height = 1.15 * max(np.abs(poles.imag).max(), width / 2)
    panel.set(xlim=(left - 0.1 * width, right + 0.15 * width), ylim=(-height, height))
    sheet.key("limit of stability", style.limit_line(panel, [0, 0], [-height, height], -1))
    style.response_axis(panel, "real part / 2π", "Hz", "x", ticks=4)
    style.response_axis(panel, "imaginary part / 2π", "Hz")
    panel.set_title("The s-plane near the least stable pole")


def _frame_the_damping(panel: Axes, poles: Any) -> None:
    sizes = np.abs(poles)
    ends = sizes.min() / 6, sizes.max() * 6  # wide enough for a logarithmic axis
    style.frequency_axis(panel, *ends, ticks=4)
    style.limit_line(panel, ends, [0, 0], -1)
    panel.set_ylim(min((-poles.real / sizes).min(), 0) - 0.1, 1.08)
    style.response_axis(panel, "damping ratio", "")
    panel.set_xlabel("natural frequency")
    panel.set_title("The damping of each pole")
