"""Responses against their masks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas import DataFrame

from design.arrays import Floats
from design.model import Response
from design.specs.limits import Limit, curves_of
from design.specs.masks import Mask
from design.specs.measurements import Measurement
from tolerance.problem.problem import ToleranceProblem
from tolerance.reports import naming, style
from tolerance.reports.sheet import Sheet
from tolerance.results.result import Result
from tolerance.results.wording import only_asks_for_less

_MOST_PANELS = 12
_SHADE = 0.25
_DEEPER = 25.0  # dB shown beyond the furthest limit; a null would otherwise flatten the rest
_CARETS = {1: 7, -1: 6}  # matplotlib's triangles whose tips are at the point: down, and up


def overview(problem: ToleranceProblem, envelopes: DataFrame) -> Figure | None:
    """Plot each response over the whole span, before and after side by side."""
    designs, sheet = list(envelopes.design.unique()), Sheet()
    if not (groups := _groups(problem, envelopes)):
        return None
    for curves in groups:
        labels = [curve.label for curve in curves]
        limits = [x for x in problem.limits if _is_drawn(x) and x.spec.measurement.label in labels]
        own = envelopes[envelopes.response.isin(labels)]
        extent, several = _whole_range(own, limits, curves[0]), len(curves) > 1
        title = naming.quantity(curves[0]) if several else naming.measured(curves[0], problem.specs)
        panels = sheet.panels(len(designs), 2, 2.4 if len(groups) < 4 else 1.5)
        for panel, design in zip(panels, designs, strict=True):
            panel.set_ylim(extent)
            for curve, colour in zip(curves, style.COLOURS, strict=False):
                where = naming.terminal(curve, problem.specs)
                drawn = _draw_envelope(panel, _curve(own, design, curve), colour)
                sheet.key(where if several else _envelope_name(drawn), drawn)
                for limit in (x for x in limits if x.spec.measurement.label == curve.label):
                    mask = _draw_mask(panel, limit, colour if several else style.RED)
                    sheet.key(_mask_name(limit) + f", {where}" * several, mask)
            style.frequency_axis(
                panel, own.frequency.min(), own.frequency.max(), ticks=8 // len(designs)
            )
            when = {"start": "before", "final": "after"}[design]
            panel.set_title(style.label(title) + f": {when}" * (len(designs) > 1))
            style.response_axis(panel, "", curves[0].unit, ticks=6)
        sheet.legend()
    return sheet.finish()


def _groups(problem: ToleranceProblem, envelopes: DataFrame) -> list[list[Measurement]]:
    """Return the curves that share each panel: one response at several ports or nodes.

    A response that is known at one frequency alone has no curve.
    """
    known = envelopes[np.isfinite(envelopes.nominal)].groupby("response").frequency.nunique()
    kinds: dict[str, list[Measurement]] = {}
    for curve in curves_of(problem.specs):
        if known.get(curve.label, 0) > 1:
            kind = replace(curve, response=Response(curve.response.name)).label
            kinds.setdefault(kind, []).append(curve)
    most = len(style.COLOURS)
    groups = [own[i : i + most] for own in kinds.values() for i in range(0, len(own), most)]
    return groups[:_MOST_PANELS]


def close_ups(problem: ToleranceProblem, result: Result, envelopes: DataFrame) -> Figure | None:
    """Plot each band on a scale of its own, the tightest first if there are many."""
    slack = {s.name: np.inf for s in problem.specs if s.domain.interval and s.band}
    for limit, margin in zip(problem.limits, result.margins, strict=True):
        if margin.spec in slack:
            slack[margin.spec] = min(slack[margin.spec], (margin.margin or 0) * abs(limit.factor))
    tightest = sorted(slack, key=slack.__getitem__)[:_MOST_PANELS]
    specs = [spec for spec in problem.specs if spec.name in tightest]
    if not specs:
        return None
    moved, sheet = "start" in set(envelopes.design), Sheet()
    panels = sheet.panels(len(specs), 2 if len(specs) < 9 else 3, 2.0)
    for panel, spec in zip(panels, specs, strict=True):
        assert spec.band is not None
        own = [
            pair
            for pair in zip(problem.limits, result.margins, strict=True)
            if pair[0].spec is spec
        ]
        inside = envelopes[envelopes.frequency.between(*spec.band)]
        before, after = (_curve(inside, design, spec.measurement) for design in ("start", "final"))
        unit = spec.measurement.unit
        panel.set_ylim(_close_range(before, after, [limit for limit, _ in own], unit))
        if moved:
            sheet.key("before", _draw_envelope(panel, before, style.GREY, dashed=True))
        drawn = _draw_envelope(panel, after, style.BLUE)
        sheet.key("after" if moved else _envelope_name(drawn), drawn)
        low, high = panel.get_ylim()
        for limit, margin in own:
            if _is_drawn(limit):
                sheet.key(_mask_name(limit), _draw_mask(panel, limit, style.RED))
            if low <= margin.worst <= high:
                sheet.key("worst case", style.worst_mark(panel, margin.frequency, margin.worst))
        style.frequency_axis(panel, *spec.band, ticks=4 if len(specs) < 9 else 2)
        style.response_axis(panel, naming.quantity(spec.measurement), unit)
        panel.set_title(style.label(spec.name, 36 if len(specs) < 9 else 22))
    return sheet.finish()


def _is_drawn(limit: Limit) -> bool:
    """Say whether a limit is a line on a plot over frequency."""
    return not limit.spec.goal and limit.spec.domain.axis == "frequency"


def _curve(envelopes: DataFrame, design: str, response: Measurement) -> DataFrame:
    return envelopes[(envelopes.design == design) & (envelopes.response == response.label)]


def _draw_envelope(
    panel: Axes, curve: DataFrame, colour: str, dashed: bool = False
) -> tuple[Any, ...]:
    """Draw the nominal curve, over its envelope if outcomes differ, and return what was drawn."""
    at, nominal, low, high = (curve[k].to_numpy() for k in ("frequency", "nominal", "low", "high"))
    [line] = panel.plot(at, nominal, color=colour, linewidth=1.2, linestyle="--" if dashed else "-")
    if not (high > low).any():
        return (line,)
    return panel.fill_between(at, low, high, color=colour, alpha=_SHADE, linewidth=0), line


def _envelope_name(drawn: tuple[Any, ...]) -> str:
    return "nominal, in its envelope" if len(drawn) > 1 else "nominal"


def _mask_name(limit: Limit) -> str:
    return "limit" if limit.spec.band else "spot limit"


def _outline(limit: Limit) -> tuple[Floats, Floats]:
    if not _is_drawn(limit):
        return np.empty(0), np.empty(0)
    at = np.array(limit.spec.band or limit.spec.frequencies)
    if not isinstance(limit.level, Mask):
        return at, np.full(len(at), limit.level)
    if limit.spec.band:
        at = np.union1d(
            np.geomspace(max(at[0], 1e-6 * at[1]), at[1], 100),
            np.clip(limit.level.frequencies, *at),
        )
    return at, limit.level.at(at)[0]


def _draw_mask(panel: Axes, limit: Limit, colour: str) -> Any:
    at, level = _outline(limit)
    if not limit.spec.band:
        look: dict[str, Any] = {"marker": _CARETS[limit.sign], "markersize": 7, "linestyle": ""}
        return panel.plot(at, level, color=colour, clip_on=False, zorder=4, **look)[0]
    reachable = not only_asks_for_less(limit.spec.response.name, limit.side, level.max())
    return style.limit_line(panel, at, level, limit.sign * reachable, colour)


def _whole_range(curves: DataFrame, limits: list[Limit], curve: Measurement) -> tuple[float, float]:
    levels = np.concatenate(
        [_outline(limit)[1] for limit in limits] or [curves.nominal.quantile([0.1, 0.9])]
    )
    low, high = _extent(curves.low, levels)[0], _extent(curves.high, levels)[1]
    reach = (
        _DEEPER
        if curve.unit == "dB"
        else 4 * (np.ptp(_extent(curves.nominal.quantile([0.1, 0.7]), levels)) or np.inf)
    )
    typical = _extent(curves.nominal.quantile([0.5]), levels)
    if curve.name in ("insertion_loss", "return_loss"):
        seen = _extent(curves.nominal.quantile([0.2]))[0]  # however good the nominal match is
        return _padded(low, min(high, max(levels.max() + reach, seen)))
    return _padded(max(low, typical[0] - reach), min(high, typical[1] + reach))


def _close_range(
    before: DataFrame, after: DataFrame, limits: list[Limit], unit: str
) -> tuple[float, float]:
    """Return a vertical range that shows the limits and the envelope where it faces them.

    It takes in as much else as leaves those clear.
    """
    sides = [after.high if limit.sign > 0 else after.low for limit in limits]
    worst = [
        side.max() if limit.sign > 0 else side.min()
        for side, limit in zip(sides, limits, strict=True)
    ]
    low, high = _extent(worst, *(_outline(limit)[1] for limit in limits))
    least, most = _extent(after.low, after.high, before.low, before.high, [low, high])
    facing = _extent(
        *(side.quantile([0.25, 0.75]) for side in sides), [after.nominal.median(), low, high]
    )
    reach = 0.6 * (np.ptp(facing) or most - least)
    deepest = max(_DEEPER, high - low) if unit == "dB" else np.inf
    shown = (
        max(least, facing[0] - reach, low - deepest),
        min(most, facing[1] + reach, high + deepest),
    )
    # Some of the nominal curve stays in view, however far from the limits it runs.
    return _padded(
        *_extent(shown, np.clip(np.mean(shown), *after.nominal.quantile([0.2, 0.8]))[None])
    )


def _extent(*columns: Any) -> tuple[float, float]:
    values = np.concatenate([np.asarray(column, float) for column in columns])
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)


def _padded(low: float, high: float) -> tuple[float, float]:
    room = 0.07 * (high - low or abs(high) or 1.0)
    return low - room, high + room
