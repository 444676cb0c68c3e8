"""Working out a .meas line on the traces of one simulation.

A trace is a chain of straight segments, in the order in which it was simulated. So a rise is one
in the direction of the sweep, even if the swept value falls. `corners/meas.py` writes the same
arithmetic as commands for ngspice.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats
from design.symbolic.catalogue import CATALOGUE
from design.symbolic.expressions import Expression, ParameterReference, Value
from tolerance.spice.measures import MeasCrossingOrAtPoint, MeasLine

EDGE = 1e-9  # of the swept range: a place this far outside it has only been rounded


class _TracePosition(NamedTuple):
    """A position on a sampled curve: a segment's index, and the fraction along that segment."""

    segment: int
    share: float  # of the way along that segment

    def interpolate_trace(self, trace: Floats) -> float:
        """Interpolate a sampled curve linearly at this position."""
        before, after = trace[self.segment : self.segment + 2]
        return float(before + self.share * (after - before))


def evaluate_meas_formula(
    formula: Value, parameter_vector: Floats, signals: Sequence[Any] = ()
) -> Any:
    """Evaluate a .meas expression, given the values of the parameters and of the signals."""
    if isinstance(formula, ParameterReference):
        return parameter_vector[formula.index]
    if not isinstance(formula, Expression):
        return formula
    operands = [
        evaluate_meas_formula(operand, parameter_vector, signals) for operand in formula.operands
    ]
    if formula.function == "symbol":
        return signals[int(operands[0])]
    function = CATALOGUE[formula.function]
    apply = function.trace or function.formula
    assert apply is not None
    return apply(*operands)


@np.errstate(all="ignore")
def evaluate_meas_line(
    meas: MeasLine, parameter_vector: Floats, axis: Floats, signals: Sequence[Any]
) -> float:
    """Evaluate a .meas line on `signals` that are sampled at `axis`. Return NaN if it fails."""
    return _MeasEvaluation(meas, parameter_vector, axis, signals).value()


class _MeasEvaluation:
    """The evaluation of one .meas line on the signals of one simulation."""

    def __init__(self, meas: MeasLine, point: Floats, axis: Floats, signals: Sequence[Any]) -> None:
        self._meas = meas
        self._point = point
        self._axis = axis
        self._signals = signals
        self._widths = np.diff(axis)
        # In a nested sweep, the jump from one curve's end to the next one's start is no segment.
        self._is_segment = self._widths * self._widths[:1] > 0
        self._lows = np.minimum(axis[:-1], axis[1:])
        self._highs = np.maximum(axis[:-1], axis[1:])

    def value(self) -> float:
        kind = self._meas.kind
        trace = self._formula_samples(self._meas.formula)
        if self._meas.is_plain_expression:
            return float(trace[0])
        if not self._meas.events:
            return self._statistic_over_window(trace)
        places = [
            place
            for place in map(self._locate_crossing_or_at_point, self._meas.events)
            if place is not None
        ]
        if len(places) < len(self._meas.events):
            return math.nan
        if kind == "trig":
            return places[1].interpolate_trace(self._axis) - places[0].interpolate_trace(self._axis)
        if kind == "deriv":
            return self._slope(trace, places[0])
        return places[0].interpolate_trace(self._axis if kind == "when" else trace)

    def _formula_samples(self, formula: Value) -> Floats:
        """Evaluate a formula at each simulated sample, taking the magnitude if complex."""
        values = evaluate_meas_formula(formula, self._point, self._signals)
        real = np.abs(values) if np.iscomplexobj(values) else values
        return np.broadcast_to(real, self._axis.shape)

    def _scalar_value_of(self, formula: Value | None, default: float = math.nan) -> float:
        return default if formula is None else float(self._formula_samples(formula)[0])

    def _from_to_bounds(self) -> tuple[float, float]:
        """Return the (low, high) bounds that the FROM and TO of the .meas line give.

        A bound that is left out is infinite.
        """
        start, stop = self._meas.within
        low = self._scalar_value_of(start, -math.inf)
        high = self._scalar_value_of(stop, math.inf)
        return (high, low) if low > high else (low, high)

    def _locate_crossing_or_at_point(self, event: MeasCrossingOrAtPoint) -> _TracePosition | None:
        """Return the position of a crossing or an AT= point, or None if there is none."""
        if not event.edge:
            at = self._scalar_value_of(event.formula)
            room = EDGE * np.ptp(self._axis)
            holds = self._is_segment & (self._lows - room <= at) & (at <= self._highs + room)
            if not holds.any():
                return None
            first = int(holds.argmax())
            return _TracePosition(first, (at - self._axis[first]) / self._widths[first])
        excess = self._formula_samples(event.formula) - self._formula_samples(event.level)
        before, after = excess[:-1], excess[1:]
        rises = (before < 0) & (after >= 0)
        falls = (before > 0) & (after <= 0)
        crosses = {"rise": rises, "fall": falls, "cross": rises | falls}[event.edge]
        segments = np.flatnonzero(crosses & self._is_segment)
        shares = before[segments] / (before[segments] - after[segments])
        positions = self._axis[segments] + shares * self._widths[segments]
        low, high = self._from_to_bounds()
        counts = (positions >= self._scalar_value_of(event.delay, low)) & (positions >= low)
        counted = np.flatnonzero(counts & (positions <= high))
        which = self._scalar_value_of(event.which)
        if not (len(counted) and 0 <= which <= len(counted)):
            return None
        chosen = counted[int(which) - 1]
        return _TracePosition(int(segments[chosen]), shares[chosen])

    def _slope(self, trace: Floats, position: _TracePosition) -> float:
        """Return the derivative of the sampled curve `trace` at `position`.

        It is averaged over the width of one sample interval.
        """
        centre = position.interpolate_trace(self._axis)
        reach = abs(self._widths[position.segment]) / 2
        overlaps = np.minimum(self._highs, centre + reach) - np.maximum(self._lows, centre - reach)
        curves = np.cumsum(~self._is_segment)
        near = (overlaps > 0) & self._is_segment & (curves == curves[position.segment])
        return float(np.average(np.diff(trace)[near] / self._widths[near], weights=overlaps[near]))

    def _statistic_over_window(self, trace: Floats) -> float:
        """Return the MIN, MAX, PP, AVG, RMS or other statistic of `trace` between FROM and TO."""
        low, high = self._from_to_bounds()
        kept = np.flatnonzero(self._is_segment & (self._highs > low) & (self._lows < high))
        if not len(kept):
            return math.nan
        x = np.column_stack([self._axis[kept], self._axis[kept + 1]]).clip(low, high)
        shares = (x - self._axis[kept, None]) / self._widths[kept, None]
        y = trace[kept, None] * (1 - shares) + trace[kept + 1, None] * shares
        widths = x[:, 1] - x[:, 0]
        match self._meas.kind:
            case "min":
                return float(y.min())
            case "max":
                return float(y.max())
            case "pp":
                return float(np.ptp(y))
            case "min_at":
                return float(x.flat[y.argmin()])
            case "max_at":
                return float(x.flat[y.argmax()])
            case "integ":
                return float(widths @ y.mean(axis=1))
            case "avg":
                return float(widths @ y.mean(axis=1) / widths.sum())
        return float(np.sqrt(widths @ (y * y).mean(axis=1) / widths.sum()))
