"""The poles of an active circuit, for its nominal values and for corners of its tolerance box."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tolerance.centering.step import Step
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.reports import style
from tolerance.reports.envelopes import parameter_points_to_plot
from tolerance.reports.sheet import FigureBuilder
from tolerance.results.result import Result
from tolerance.results.sections.stability import StabilityCheck

_MOST_CORNERS = 64  # enough to outline the cloud of each pole
_SECONDS = 0.2  # A large circuit gets fewer corners, so that its report stays quick.
# The s-plane shows the poles within this factor of the least stable one. An amplifier's own poles
# lie far beyond, and would shrink those of its filter to a dot.
_NEAR = 10.0


def pole_plot(problem: ToleranceProblem, result: Result, final_step: Step) -> Figure | None:
    """Plot the poles near the least stable one in the s-plane, and the damping of them all."""
    groups = problem.stability.groups
    if (
        not groups
        or not search_method_and_budgets_for(problem, problem.stability_limits).spare_evaluations
    ):
        return None
    corners = min(_MOST_CORNERS, int(_SECONDS / sum(group.cost for group in groups)))
    points = parameter_points_to_plot(problem, final_step, corners)
    if not result.varied:
        points = points[:1]
    poles = np.hstack([group.poles(points) for group in groups]) / (2 * np.pi)
    check = result.section(StabilityCheck)
    pole = complex(check.poles.real, check.poles.imaginary) if check else complex(np.nan)
    least_stable = _finite_nonzero_poles(np.array([pole / (2 * np.pi)]))
    nominal = _finite_nonzero_poles(poles[0])
    others = _finite_nonzero_poles(poles[1:])
    every = np.concatenate([others, nominal, least_stable])
    if not len(every):
        return None
    sheet = FigureBuilder()
    plane, damping = sheet.add_subplots(2, 2, 2.6)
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
            sheet.add_legend_entry(
                text, damping.plot(size, -upper.real / size, linestyle="", **look)[0]
            )

    draw("other outcomes", others, marker=".", color=style.PALE, markersize=5)
    draw("nominal", nominal, marker="x", color=style.BLUE, markersize=7, markeredgewidth=1.5)
    draw("least stable outcome", least_stable, marker="o", color="black", markersize=4)
    return sheet.build_figure()


def _finite_nonzero_poles(poles: Any) -> Any:
    """Return the poles that are finite and not zero, and so have a damping ratio."""
    return poles[np.isfinite(poles) & (poles != 0)]


def _set_up_s_plane_axes(figure_builder: FigureBuilder, axes: Axes, poles: Any) -> None:
    left = min(poles.real.min(), 0)
    right = max(poles.real.max(), 0)
    width = max(right - left, 1e-3 * np.abs(poles).max())
    height = 1.15 * max(np.abs(poles.imag).max(), width / 2)
    axes.set(xlim=(left - 0.1 * width, right + 0.15 * width), ylim=(-height, height))
    figure_builder.add_legend_entry(
        "limit of stability", style.draw_limit_line(axes, [0, 0], [-height, height], -1)
    )
    style.label_axis_with_name_and_unit(axes, "real part / 2π", "Hz", "x", ticks=4)
    style.label_axis_with_name_and_unit(axes, "imaginary part / 2π", "Hz")
    axes.set_title("The s-plane near the least stable pole")


def _set_up_damping_axes(axes: Axes, poles: Any) -> None:
    sizes = np.abs(poles)
    ends = sizes.min() / 6, sizes.max() * 6  # wide enough for a logarithmic axis
    style.set_up_frequency_axis(axes, *ends, ticks=4)
    style.draw_limit_line(axes, ends, [0, 0], -1)
    axes.set_ylim(min((-poles.real / sizes).min(), 0) - 0.1, 1.08)
    style.label_axis_with_name_and_unit(axes, "damping ratio", "")
    axes.set_xlabel("natural frequency")
    axes.set_title("The damping of each pole")
