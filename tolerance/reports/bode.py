"""The Bode plot of each loop, with its margins marked in their envelope."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator
from pandas import DataFrame

from design.arrays import Floats
from design.specs.measurements.crossings import (
    Crossover,
    GainMargin,
    LoopMeasurement,
    LoopPhase,
    PhaseMargin,
)
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.reports import naming, style
from tolerance.reports.responses import draw_envelope, envelope_label, rows_of_curve
from tolerance.reports.sheet import Sheet
from tolerance.results.result import Margin, Result

_MOST_LOOPS = 4  # Each has two panels, and more do not fit on a page.
# The plot reaches this factor below the lowest crossover, and this factor above the highest mark.
_BELOW = 1e3
_ABOVE = 20.0
_LEAST_WIDTH = 1.25  # as a factor to each side, so that a line across a narrow range still shows
_GREEN = style.COLOURS[2]


class _Crossings(NamedTuple):
    """The frequency range in which a curve's tolerance band crosses a level, such as 0 dB."""

    low: float
    high: float
    nominal: Floats  # those of the nominal curve

    @property
    def ends(self) -> list[float]:
        """The two frequencies of a marker line that spans the crossings, slightly widened."""
        return [self.low / _LEAST_WIDTH, self.high * _LEAST_WIDTH]


def bode_plots(problem: ToleranceProblem, result: Result, envelopes: DataFrame) -> Figure | None:
    """Plot the gain and the phase of each loop that a margin or a crossover is specified for."""
    loops: dict[str, dict[str, LoopMeasurement]] = {}
    for spec in problem.specs:
        measurement = spec.measurement
        if isinstance(measurement, LoopMeasurement):
            loops.setdefault(measurement.phase_curve.label, {})[spec.name] = measurement
    stored = set(envelopes.response)  # a run of an earlier release has no phases
    drawn = [measurements for label, measurements in loops.items() if label in stored]
    if not drawn:
        return None
    sheet = Sheet()
    for measurements in drawn[:_MOST_LOOPS]:
        _draw_loop(sheet, problem, result, envelopes, measurements)
        sheet.legend()
    return sheet.finish()


def _draw_loop(
    sheet: Sheet,
    problem: ToleranceProblem,
    result: Result,
    envelopes: DataFrame,
    measurements: dict[str, LoopMeasurement],
) -> None:
    """Draw the gain and phase plots of one loop. `measurements` is keyed by specification."""
    first = next(iter(measurements.values()))
    panels = gain_panel, phase_panel = sheet.panels(2, 1, 1.9)
    curves = first.curve, first.phase_curve
    gain, phase = (rows_of_curve(envelopes, "final", curve) for curve in curves)
    critical = _critical_phase(phase)
    unity = _crossings_of(gain, 0.0)
    opposed = _crossings_of(phase, critical)
    low, high = _shown_span(first.phase_curve, unity, opposed)
    moved = "start" in set(envelopes.design)
    for panel, curve, level in zip(panels, curves, (0.0, critical), strict=True):
        shown = envelopes[envelopes.frequency.between(low, high)]
        if moved:
            before = rows_of_curve(shown, "start", curve)
            sheet.key("before", draw_envelope(panel, before, style.GREY, dashed=True))
        after = draw_envelope(panel, rows_of_curve(shown, "final", curve), style.BLUE)
        sheet.key("after" if moved else envelope_label(after), after)
        panel.axhline(level, color="black", linewidth=0.6)
        if unity:
            shade = panel.axvspan(unity.low, unity.high, color=_GREEN, alpha=0.12, linewidth=0)
            sheet.key("range of the crossover", shade)
        style.frequency_axis(panel, low, high, ticks=8)

    for margin in result.margins:
        measurement = measurements.get(margin.spec)
        if isinstance(measurement, PhaseMargin) and unity:
            _mark_margin(sheet, phase_panel, margin, phase, unity, critical)
        elif isinstance(measurement, GainMargin) and opposed:
            _mark_margin(sheet, gain_panel, margin, gain, opposed, 0.0)
        elif isinstance(measurement, Crossover) and margin.limit is not None:
            forbidden = -1 if margin.side == "upper" else 1
            ends = gain_panel.get_ylim()
            sheet.key("limit", style.limit_line(gain_panel, [margin.limit] * 2, ends, forbidden))
            gain_panel.set_ylim(ends)
    place = naming.terminal(first, problem.specs)
    gain_panel.set_title(style.label(f"loop gain, {place}" if place else "loop gain", 70))
    style.response_axis(gain_panel, "gain", "dB")
    style.response_axis(phase_panel, "phase", "deg")
    turns = np.ptp(phase_panel.get_ylim()) / 360
    phase_panel.yaxis.set_major_locator(MultipleLocator(45 * 2 ** np.ceil(np.log2(max(turns, 1)))))


def _mark_margin(
    sheet: Sheet, panel: Axes, margin: Margin, curve: DataFrame, where: _Crossings, edge: float
) -> None:
    """Mark a gain or phase margin's nominal value, worst case and limit on a Bode plot.

    `edge` is 0 dB or ±180°, and `where` holds the crossover frequencies of the other curve.
    """
    # A gain margin lies below 0 dB, and a phase margin lies from ±180° towards zero.
    direction = 1 if edge < 0 else -1
    levels = np.interp(where.nominal, curve.frequency, curve.nominal)
    if len(levels):
        least = np.argmin(direction * levels)
        at = [where.nominal[least]] * 2
        [bar] = panel.plot(at, [edge, levels[least]], color=_GREEN, linewidth=2)
        sheet.key("nominal margin", bar)
    if margin.limit is not None:
        forbidden = direction if margin.side == "upper" else -direction
        level = [edge + direction * margin.limit] * 2
        sheet.key("limit", style.limit_line(panel, where.ends, level, forbidden))
    if np.isfinite(margin.worst):
        worst = edge + direction * margin.worst
        look: dict[str, Any] = {"color": "black", "linewidth": 1.3, "zorder": 5}
        sheet.key("worst margin", panel.plot(where.ends, [worst] * 2, **look)[0])
        text = f" {format_quantity(margin.worst, margin.unit, 3)}"
        panel.text(where.ends[1], worst, text, verticalalignment="center", zorder=6)


def _critical_phase(phase: DataFrame) -> float:
    """Return the phase that defines the phase crossover: -180°, or +180° for a leading loop."""
    leads = phase.nominal.max() > 90 and phase.nominal.min() > -90
    return 180.0 if leads else -180.0


def _crossings_of(curve: DataFrame, level: float) -> _Crossings | None:
    """Return the frequencies at which a curve's tolerance band crosses `level`, or None."""
    at = curve.frequency.to_numpy()

    def crossings(values: Floats) -> Floats:
        excess = values - level
        cells = np.flatnonzero(excess[:-1] * excess[1:] <= 0)
        cells = cells[excess[cells] != excess[cells + 1]]
        share = excess[cells] / (excess[cells] - excess[cells + 1])
        return np.asarray(at[cells] + share * (at[cells + 1] - at[cells]))

    nominal, *edges = (crossings(curve[name].to_numpy()) for name in ("nominal", "low", "high"))
    every = np.concatenate([nominal, *edges])
    return _Crossings(every.min(), every.max(), nominal) if len(every) else None


def _shown_span(
    phase: LoopPhase, unity: _Crossings | None, opposed: _Crossings | None
) -> tuple[float, float]:
    """Return the frequency range to plot, around a loop's gain and phase crossovers."""
    low, high = phase.band
    if unity is None or not low <= unity.low <= high:
        return low, high
    highest = max(unity.high, opposed.high if opposed else 0.0)
    return max(low, unity.low / _BELOW), min(high, highest * _ABOVE)
