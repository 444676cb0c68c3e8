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
    GainMargin,
    LoopGainMeasurement,
    PhaseMargin,
    UnityGainFrequency,
    UnwrappedLoopPhase,
)
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.reports import naming, style
from tolerance.reports.responses import draw_envelope, envelope_legend_label, select_envelope_rows
from tolerance.reports.sheet import FigureBuilder
from tolerance.results.result import Margin, Result

_MOST_LOOPS = 4  # Each has two panels, and more do not fit on a page.
# The plot reaches this factor below the lowest crossover, and this factor above the highest mark.
_BELOW = 1e3
_ABOVE = 20.0
_LEAST_WIDTH = 1.25  # as a factor to each side, so that a line across a narrow range still shows
_GREEN = style.COLOURS[2]


class _CrossoverRange(NamedTuple):
    """The frequency range in which a curve's tolerance band crosses a level, such as 0 dB."""

    low: float
    high: float
    nominal: Floats  # those of the nominal curve

    @property
    def marker_line_frequencies(self) -> list[float]:
        """The two frequencies of a marker line that spans the crossings, slightly widened."""
        return [self.low / _LEAST_WIDTH, self.high * _LEAST_WIDTH]


def bode_plots(problem: ToleranceProblem, result: Result, envelopes: DataFrame) -> Figure | None:
    """Plot the gain and the phase of each loop that a margin or a crossover is specified for."""
    loops: dict[str, dict[str, LoopGainMeasurement]] = {}
    for spec in problem.specs:
        measurement = spec.measurement
        if isinstance(measurement, LoopGainMeasurement):
            loops.setdefault(measurement.loop_phase_measurement.label, {})[spec.name] = measurement
    stored = set(envelopes.response)  # a run of an earlier release has no phases
    drawn = [measurements for label, measurements in loops.items() if label in stored]
    if not drawn:
        return None
    sheet = FigureBuilder()
    for measurements in drawn[:_MOST_LOOPS]:
        _draw_loop_gain_and_phase(sheet, problem, result, envelopes, measurements)
        sheet.add_legend()
    return sheet.build_figure()


def _draw_loop_gain_and_phase(
    figure_builder: FigureBuilder,
    problem: ToleranceProblem,
    result: Result,
    envelopes: DataFrame,
    measurements: dict[str, LoopGainMeasurement],
) -> None:
    """Draw the gain and phase plots of one loop. `measurements` is keyed by specification."""
    first = next(iter(measurements.values()))
    panels = gain_panel, phase_panel = figure_builder.add_subplots(2, 1, 1.9)
    curves = first.curve, first.loop_phase_measurement
    gain, phase = (select_envelope_rows(envelopes, "final", curve) for curve in curves)
    critical = _signed_180_for_phase_crossover(phase)
    unity = _find_crossover_range(gain, 0.0)
    opposed = _find_crossover_range(phase, critical)
    low, high = _frequency_range_to_plot(first.loop_phase_measurement, unity, opposed)
    moved = "start" in set(envelopes.design)
    for panel, curve, level in zip(panels, curves, (0.0, critical), strict=True):
        shown = envelopes[envelopes.frequency.between(low, high)]
        if moved:
            before = select_envelope_rows(shown, "start", curve)
            figure_builder.add_legend_entry(
                "before", draw_envelope(panel, before, style.GREY, dashed=True)
            )
        after = draw_envelope(panel, select_envelope_rows(shown, "final", curve), style.BLUE)
        figure_builder.add_legend_entry("after" if moved else envelope_legend_label(after), after)
        panel.axhline(level, color="black", linewidth=0.6)
        if unity:
            shade = panel.axvspan(unity.low, unity.high, color=_GREEN, alpha=0.12, linewidth=0)
            figure_builder.add_legend_entry("range of the crossover", shade)
        style.set_up_frequency_axis(panel, low, high, ticks=8)

    for margin in result.margins:
        measurement = measurements.get(margin.spec)
        if isinstance(measurement, PhaseMargin) and unity:
            _mark_gain_or_phase_margin(figure_builder, phase_panel, margin, phase, unity, critical)
        elif isinstance(measurement, GainMargin) and opposed:
            _mark_gain_or_phase_margin(figure_builder, gain_panel, margin, gain, opposed, 0.0)
        elif isinstance(measurement, UnityGainFrequency) and margin.limit is not None:
            forbidden = -1 if margin.side == "upper" else 1
            ends = gain_panel.get_ylim()
            figure_builder.add_legend_entry(
                "limit", style.draw_limit_line(gain_panel, [margin.limit] * 2, ends, forbidden)
            )
            gain_panel.set_ylim(ends)
    place = naming.measurement_location_label(first, problem.specs)
    gain_panel.set_title(style.shorten_label(f"loop gain, {place}" if place else "loop gain", 70))
    style.label_axis_with_name_and_unit(gain_panel, "gain", "dB")
    style.label_axis_with_name_and_unit(phase_panel, "phase", "deg")
    turns = np.ptp(phase_panel.get_ylim()) / 360
    phase_panel.yaxis.set_major_locator(MultipleLocator(45 * 2 ** np.ceil(np.log2(max(turns, 1)))))


def _mark_gain_or_phase_margin(
    figure_builder: FigureBuilder,
    axes: Axes,
    margin: Margin,
    curve: DataFrame,
    crossover_range: _CrossoverRange,
    instability_level: float,
) -> None:
    """Mark a gain or phase margin's nominal value, worst case and limit on a Bode plot.

    `instability_level` is 0 dB or ±180°, and `crossover_range` holds the crossover frequencies of
    the other curve.
    """
    # A gain margin lies below 0 dB, and a phase margin lies from ±180° towards zero.
    direction = 1 if instability_level < 0 else -1
    levels = np.interp(crossover_range.nominal, curve.frequency, curve.nominal)
    if len(levels):
        least = np.argmin(direction * levels)
        at = [crossover_range.nominal[least]] * 2
        [bar] = axes.plot(at, [instability_level, levels[least]], color=_GREEN, linewidth=2)
        figure_builder.add_legend_entry("nominal margin", bar)
    if margin.limit is not None:
        forbidden = direction if margin.side == "upper" else -direction
        level = [instability_level + direction * margin.limit] * 2
        figure_builder.add_legend_entry(
            "limit",
            style.draw_limit_line(axes, crossover_range.marker_line_frequencies, level, forbidden),
        )
    if np.isfinite(margin.worst):
        worst = instability_level + direction * margin.worst
        look: dict[str, Any] = {"color": "black", "linewidth": 1.3, "zorder": 5}
        figure_builder.add_legend_entry(
            "worst margin",
            axes.plot(crossover_range.marker_line_frequencies, [worst] * 2, **look)[0],
        )
        text = f" {format_quantity(margin.worst, margin.unit, 3)}"
        axes.text(
            crossover_range.marker_line_frequencies[1],
            worst,
            text,
            verticalalignment="center",
            zorder=6,
        )


def _signed_180_for_phase_crossover(phase: DataFrame) -> float:
    """Return the phase that defines the phase crossover: -180°, or +180° for a leading loop."""
    leads = phase.nominal.max() > 90 and phase.nominal.min() > -90
    return 180.0 if leads else -180.0


def _find_crossover_range(curve: DataFrame, level: float) -> _CrossoverRange | None:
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
    return _CrossoverRange(every.min(), every.max(), nominal) if len(every) else None


def _frequency_range_to_plot(
    phase: UnwrappedLoopPhase,
    gain_crossover: _CrossoverRange | None,
    phase_crossover: _CrossoverRange | None,
) -> tuple[float, float]:
    """Return the frequency range to plot, around a loop's gain and phase crossovers."""
    low, high = phase.band
    if gain_crossover is None or not low <= gain_crossover.low <= high:
        return low, high
    highest = max(gain_crossover.high, phase_crossover.high if phase_crossover else 0.0)
    return max(low, gain_crossover.low / _BELOW), min(high, highest * _ABOVE)
