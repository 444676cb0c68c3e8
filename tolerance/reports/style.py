"""The colours, axes and marks that all figures share.

No figure touches pyplot or the caller's settings of matplotlib.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withTickedStroke
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullLocator

from tolerance.printable import without_control_characters
from tolerance.problem.quantities import format_quantity
from tolerance.reports.envelopes import WIDE

BLUE = "#1f66ad"
PALE = "#9cbfe0"
GREY = "#8a8f98"
RED = "#c0392b"
COLOURS = (BLUE, "#d9822b", "#2e8b57", "#8e5fb0", "#1aa3b0", "#8c564b", "#d060a8", "#6b6b21")
_LONGEST_LABEL = 40
_FEW_DECADES = 300.0  # a logarithmic axis within this ratio has ticks at 2 and 5 too
_HALF_A_DECADE = 5.0  # within this ratio, those would be too few, so its ticks are even steps

_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,  # a name is text, whatever dollars it holds
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "tolerance",
    "font.size": 9.5,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # or else matplotlib measures every tick to place a title
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "grid.color": "#e6e8eb",
    "legend.frameon": False,
}


@contextmanager
def matplotlib_style_context() -> Iterator[None]:
    """Apply our settings of matplotlib while a figure is drawn or saved."""
    with mpl.rc_context(_SETTINGS):
        yield


def shorten_label(text: str, max_length: int = _LONGEST_LABEL) -> str:
    """Return a user's name for use in a plot: printable, and at most `max_length` characters."""
    text = without_control_characters(text)
    return text if len(text) <= max_length else f"{text[: max_length - 1]}…"


def draw_limit_line(axes: Axes, x: Any, y: Any, forbidden_side: int, colour: str = RED) -> Line2D:
    """Draw a limit, hatched on the side that is forbidden.

    Seen along the line, that is the left side if `forbidden_side` is +1, and the right side if it
    is -1. With 0, the line has no hatching.
    """
    hatching = withTickedStroke(angle=55 * forbidden_side, spacing=5, length=1.3, linewidth=0.6)
    effects = [hatching] if forbidden_side else []
    return axes.plot(x, y, color=colour, linewidth=1.3, path_effects=effects, zorder=3)[0]


def mark_worst_case(axes: Axes, x: Any, y: Any) -> Line2D:
    """Draw a black dot at a worst case, unclipped since it may lie on the plot's edge."""
    return axes.plot(x, y, "o", color="black", markersize=4, clip_on=False, zorder=5)[0]


def set_up_frequency_axis(
    axes: Axes, low: float, high: float, axis_name: str = "x", ticks: int = 5
) -> None:
    """Lay out an axis from `low` to `high` hertz. It is logarithmic if that span is wide."""
    axis = getattr(axes, f"{axis_name}axis")
    if 0 < low < high / WIDE:
        getattr(axes, f"set_{axis_name}scale")("log")
        dense = high < _FEW_DECADES * low and ticks > 4
        axis.set_major_locator(
            LogLocator(subs=(1, 2, 5), numticks=99) if dense else LogLocator(numticks=ticks + 2)
        )
        axis.set_minor_locator(NullLocator())
    else:
        axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(_SiPrefixTickFormatter("Hz"))
    getattr(axes, f"set_{axis_name}lim")(low, high)


def label_axis_with_name_and_unit(
    axes: Axes, name: str, unit: str, axis_name: str = "y", ticks: int = 5
) -> None:
    """Label a plot's axis with `name`. A unit with SI prefixes goes on each tick instead.

    The units dB and deg go in the label.
    """
    axis = getattr(axes, f"{axis_name}axis")
    text = shorten_label(name)
    axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
    if unit not in ("", "dB", "deg"):
        axis.set_major_formatter(_SiPrefixTickFormatter(unit))
    elif unit:
        text = f"{text} ({unit})" if text else unit
    axis.set_label_text(text)


def make_y_axis_logarithmic(axes: Axes, unit: str) -> None:
    """Make a plot's y-axis logarithmic. Call it after the axis limits have been set."""
    low, high = axes.get_ylim()
    axes.set_yscale("log")
    if high > _FEW_DECADES * low:
        axes.yaxis.set_major_locator(LogLocator(numticks=8))
    elif high > _HALF_A_DECADE * low:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=99))
    else:
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(_SiPrefixTickFormatter(unit))


class _SiPrefixTickFormatter(EngFormatter):
    """A tick formatter that gives each label an SI prefix, and enough digits to be distinct."""

    def __init__(self, unit: str) -> None:
        super().__init__(unit, usetex=False, useMathText=False)

    def format_ticks(self, values: Any) -> list[str]:
        for digits in (6, 9, 12):
            texts = [format_quantity(value + 0.0, self.unit, digits) for value in values]
            if len(set(texts)) == len(texts):
                break
        return [self.fix_minus(text) for text in texts]
