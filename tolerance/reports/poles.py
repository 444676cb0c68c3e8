"""The poles of an active circuit, for its nominal values and for corners of its tolerance box."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tolerance.centering.step import Step
from tolerance.problem.effort import effort_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.reports import style
from tolerance.reports.envelopes import outcomes_to_plot
from tolerance.reports.sheet import Sheet
from tolerance.results.result import Result
from tolerance.results.sections.stability import StabilityCheck

_MOST_CORNERS = 64  # enough to outline the cloud of each pole
_SECONDS = 0.2  # A large circuit gets fewer corners, so that its report stays quick.
# The s-plane shows the poles within this factor of the least stable one. An amplifier's own poles
# lie far beyond, and would shrink those of its filter to a dot.
_NEAR = 10.0


def pole_plot(problem: ToleranceProblem, result: Result, final: Step) -> Figure | None:
    """Plot the poles near the least stable one in the s-plane, and the damping of them all."""
    groups = problem.stability.groups
    if not groups or not effort_for(problem, problem.stability_limits).spare_evaluations:
        return None
    corners = min(_MOST_CORNERS, int(_SECONDS / sum(group.cost for group in groups)))
    points = outcomes_to_plot(problem, final, corners)
    if not result.varied:
        points = points[:1]
    poles = np.hstack([group.poles(points) for group in groups]) / (2 * np.pi)
    check = result.section(StabilityCheck)
    pole = complex(check.poles.real, check.poles.imaginary) if check else complex(np.nan)
    least_stable = _finite_nonzero(np.array([pole / (2 * np.pi)]))
    nominal = _finite_nonzero(poles[0])
    others = _finite_nonzero(poles[1:])
    every = np.concatenate([others, nominal, least_stable])
    if not len(every):
        return None
    sheet = Sheet()
    plane, damping = sheet.panels(2, 2, 2.6)
    least_damped = every[np.argmax(every.real / np.abs(every))]
    focus = abs(least_stable[0] if len(least_stable) else least_damped)
    near = every[np.abs(every) <= _NEAR * focus]
    _set_up_s_plane_axes(sheet, plane, near)
    _set_up_damping_axes(damping, every)

    def draw(text: str, chosen: Any, **look: Any) -> None:
        upper = np.unique(chosen.real + 1j * np.abs(chosen.imag))
        if len(upper):
            both = np.append(upper, upper.conj())
            plane.plot(both.real, both.imag, linestyle="", **look)
            size = np.abs(upper)
            sheet.key(text, damping.plot(size, -upper.real / size, linestyle="", **look)[0])

    draw("other outcomes", others, marker=".", color=style.PALE, markersize=5)
    draw("nominal", nominal, marker="x", color=style.BLUE, markersize=7, markeredgewidth=1.5)
    draw("least stable outcome", least_stable, marker="o", color="black", markersize=4)
    return sheet.finish()


def _finite_nonzero(poles: Any) -> Any:
    """Return the poles that are finite and not zero, and so have a damping ratio."""
    return poles[np.isfinite(poles) & (poles != 0)]


def _set_up_s_plane_axes(sheet: Sheet, panel: Axes, poles: Any) -> None:
    left = min(poles.real.min(), 0)
    right = max(poles.real.max(), 0)
    width = max(right - left, 1e-3 * np.abs(poles).max())
    height = 1.15 * max(np.abs(poles.imag).max(), width / 2)
    panel.set(xlim=(left - 0.1 * width, right + 0.15 * width), ylim=(-height, height))
    sheet.key("limit of stability", style.limit_line(panel, [0, 0], [-height, height], -1))
    style.response_axis(panel, "real part / 2π", "Hz", "x", ticks=4)
    style.response_axis(panel, "imaginary part / 2π", "Hz")
    panel.set_title("The s-plane near the least stable pole")


def _set_up_damping_axes(panel: Axes, poles: Any) -> None:
    sizes = np.abs(poles)
    ends = sizes.min() / 6, sizes.max() * 6  # wide enough for a logarithmic axis
    style.frequency_axis(panel, *ends, ticks=4)
    style.limit_line(panel, ends, [0, 0], -1)
    panel.set_ylim(min((-poles.real / sizes).min(), 0) - 0.1, 1.08)
    style.response_axis(panel, "damping ratio", "")
    panel.set_xlabel("natural frequency")
    panel.set_title("The damping of each pole")
