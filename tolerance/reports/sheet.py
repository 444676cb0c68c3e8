"""A figure laid out as rows of panels and legends.

The margins follow from the lengths of the labels. Matplotlib's own layout engines measure every
label several times, which took half of a report's time.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tolerance.reports.style import shorten_label

MOST_PANELS = 12  # More panels than this do not stay legible in one figure on a printed page.

# These lengths are in inches.
WIDTH = 9.0  # This is a quarter wider than a printed page, where the text is then still legible.
LETTER = 0.085  # the width of a digit, which few letters exceed
_LINE = 0.21  # the height of a line of text
_GAP = 0.1
_RIGHT = 0.4  # room for half of the last tick's label
_KEY = 0.7  # a legend's symbol, with the space around it


class _PanelRow(NamedTuple):
    """One row of subplots in a figure, with its height in inches."""

    panels: list[Axes]
    columns: int
    height: float
    below: float  # room for the ticks' labels

    @property
    def top_margin_inches(self) -> float:
        has_title = any(panel.get_title("left") for panel in self.panels)
        return _GAP + _LINE if has_title else _GAP

    @property
    def total_height(self) -> float:
        axis_label = _LINE if any(panel.get_xlabel() for panel in self.panels) else 0.0
        return self.top_margin_inches + self.height + self.below + axis_label


class _Legend(NamedTuple):
    """A legend across the whole figure. Its dict `keys` maps labels to matplotlib artists."""

    keys: dict[str, Any]

    @property
    def line_count(self) -> int:
        widths = [_KEY + 0.9 * LETTER * len(text) for text in self.keys]
        if sum(widths) < WIDTH:
            return 1
        columns = max(1, int(WIDTH / max(widths)))
        return math.ceil(len(self.keys) / columns)

    @property
    def total_height(self) -> float:
        return _GAP + _LINE * self.line_count


class FigureBuilder:
    """A builder of a matplotlib figure, to which rows of plots and legends are added.

    The figure grows from the top down. Its legends list only what has been drawn.
    """

    def __init__(self) -> None:
        self._figure = Figure()
        self._strips: list[_PanelRow | _Legend] = []
        self._keys: dict[str, Any] = {}

    def add_subplots(
        self, count: int, columns: int, height: float, inches_below: float = _LINE + _GAP
    ) -> list[Axes]:
        """Add `count` subplots, each `height` inches high, in rows of `columns`. Return them."""
        columns = min(columns, count)
        panels = [self._figure.add_axes((0, 0, 1, 1)) for _ in range(count)]
        for first in range(0, count, columns):
            self._strips.append(
                _PanelRow(panels[first : first + columns], columns, height, inches_below)
            )
        return panels

    def add_legend_entry(self, text: str, artists: Any) -> None:
        """Add the label `text` to the next legend, for a matplotlib artist or a tuple of them."""
        self._keys.setdefault(text, artists)

    def add_legend(self) -> None:
        """Add a legend of the entries passed to `add_legend_entry` since the previous legend."""
        if self._keys:
            self._strips.append(_Legend(self._keys))
            self._keys = {}

    def build_figure(self) -> Figure:
        """Add the last legend, position all subplots and legends, and return the figure."""
        self.add_legend()
        top = total = sum(strip.total_height for strip in self._strips)
        self._figure.set_size_inches(WIDTH, total)
        # The panels of one column share a left margin, so that their edges line up.
        lefts: dict[tuple[int, int], float] = {}
        for row in (strip for strip in self._strips if isinstance(strip, _PanelRow)):
            for column, panel in enumerate(row.panels):
                place = row.columns, column
                lefts[place] = max(lefts.get(place, 0), _left_margin_inches(panel))
        for strip in self._strips:
            if isinstance(strip, _Legend):
                self._figure.legend(
                    list(strip.keys.values()),
                    [shorten_label(text, 60) for text in strip.keys],
                    loc="upper center",
                    bbox_to_anchor=(0.5, top / total),
                    borderaxespad=0,
                    columnspacing=1.5,
                    ncols=math.ceil(len(strip.keys) / strip.line_count),
                )
            else:
                self._position_subplot_row(
                    strip, top - strip.top_margin_inches - strip.height, lefts
                )
            top -= strip.total_height
        return self._figure

    def _position_subplot_row(
        self, row: _PanelRow, bottom: float, lefts: dict[tuple[int, int], float]
    ) -> None:
        margins = [lefts.get((row.columns, column), _RIGHT) for column in range(row.columns)]
        width = (WIDTH - sum(margins)) / row.columns - _RIGHT
        x = 0.0
        total = self._figure.get_figheight()
        for panel, left in zip(row.panels, margins, strict=False):
            panel.set_position(
                ((x + left) / WIDTH, bottom / total, width / WIDTH, row.height / total)
            )
            panel.yaxis.set_label_coords((_LINE - left) / width, 0.5)
            panel.xaxis.set_label_coords(0.5, (_GAP / 2 - row.below) / row.height)
            # Asking for the ticks makes them now, while our style is still in force.
            panel.xaxis.get_major_ticks()
            panel.yaxis.get_major_ticks()
            x += left + width + _RIGHT


def _left_margin_inches(axes: Axes) -> float:
    """Return the inches that a subplot needs on its left for its tick and axis labels."""
    ticks = axes.yaxis.get_major_formatter().format_ticks(list(axes.yaxis.get_majorticklocs()))
    room = LETTER * max(map(len, ticks), default=0) + 1.5 * _GAP
    if axes.get_ylabel():
        room += _LINE
    return max(room, _RIGHT)
