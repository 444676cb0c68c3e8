"""Working out a formula, and a .meas line, on the traces of one simulation."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from design.arrays import Floats
from design.symbolic.expressions import Expression, Ref, Value

if TYPE_CHECKING:
    from tolerance.spice.measures import Event, Measure

# Each with its number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "Add": (np.add, 2), "Sub": (np.subtract, 2), "Mult": (np.multiply, 2), "Div": (np.divide, 2),
    "Pow": (np.power, 2), "pow": (np.power, 2), "min": (np.minimum, 2), "max": (np.maximum, 2),
    "USub": (np.negative, 1), "UAdd": (np.positive, 1), "abs": (np.abs, 1), "mag": (np.abs, 1),
    "sqrt": (np.sqrt, 1), "exp": (np.exp, 1), "ln": (np.log, 1), "log": (np.log, 1),
    "log10": (np.log10, 1), "sin": (np.sin, 1), "cos": (np.cos, 1), "tan": (np.tan, 1),
    "atan": (np.arctan, 1), "re": (np.real, 1), "im": (np.imag, 1), "radians": (np.angle, 1),
    "ph": (lambda z: np.angle(z, deg=True), 1), "db": (lambda z: 20 * np.log10(np.abs(z)), 1),
}  # fmt: skip
_EDGE = 1e-9  # of the range: a place this far outside it has only been rounded


class Trace(NamedTuple):
    """A response over frequency, time or a swept source. One number has an axis of one point."""

    axis: Floats
    values: Any

    @staticmethod
    def of_number(value: complex) -> Trace:
        return Trace(np.zeros(1), np.array([value]))


def cut_to_window(times: Floats, values: Floats, window: tuple[float, float]) -> Trace:
    """Return the part of a waveform that lies in a window, with a point at each of its ends."""
    start, stop = window
    times, rows = np.unique(times, return_index=True)
    kept = np.concatenate([[start], times[(times > start) & (times < stop)], [stop]])
    return Trace(kept, np.interp(kept, times, values[rows]))


@np.errstate(all="ignore")
def measured(measure: Measure, point: Floats, axis: Floats, signals: Sequence[Any]) -> float:
    """Return a measure's value from its signals over a rising `axis`, or NaN if it has none."""

    def worked_out(value: Value) -> Any:
        if isinstance(value, Ref):
            return point[value.index]
        if not isinstance(value, Expression):
            return value
        operands = [worked_out(operand) for operand in value.operands]
        if value.function == "symbol":
            return signals[int(operands[0])]
        return FUNCTIONS[value.function][0](*operands)

    def trace(value: Value) -> Floats:
        return np.broadcast_to(_real(worked_out(value)), axis.shape)

    def number(value: Value | None, otherwise: float) -> float:
        return otherwise if value is None else float(trace(value)[0])

    def place(event: Event) -> float:
        if not event.edge:
            return number(event.formula, math.nan)
        assert isinstance(event.formula, Expression)
        sides = event.formula.operands if event.formula.function == "Sub" else (event.formula, 0.0)
        found = _crossings(axis, trace(sides[0]) - trace(sides[1]), event.edge)
        found = found[(found >= max(low, number(event.delay, low))) & (found <= high)]
        which = number(event.which, 1)
        return float(found[int(which) - 1]) if len(found) and 0 <= which <= len(found) else math.nan

    y, room = trace(measure.formula), _EDGE * (axis[-1] - axis[0])
    if measure.kind == "param" or len(axis) == 1:
        return float(y[0])
    low, high = number(measure.within[0], axis[0]), number(measure.within[1], axis[-1])
    places = [place(event) for event in measure.events]
    if not all(axis[0] - room <= at <= axis[-1] + room for at in places):
        return math.nan
    match measure.kind:
        case "trig":
            return places[1] - places[0]
        case "when":
            return places[0]
        case "find" | "deriv":
            y = y if measure.kind == "find" else np.gradient(y, axis)
            return float(np.interp(places[0], axis, y))
    low, high = max(low, axis[0]), min(high, axis[-1])
    x = np.concatenate([[low], axis[(axis > low) & (axis < high)], [high]])
    return _summary(measure.kind, x, np.interp(x, axis, y)) if low < high else math.nan


def _real(values: Any) -> Any:
    """A complex signal counts by its magnitude."""
    return np.abs(values) if np.iscomplexobj(values) else values


def _crossings(axis: Floats, y: Floats, edge: str) -> Floats:
    rises, falls = (y[:-1] < 0) & (y[1:] >= 0), (y[:-1] > 0) & (y[1:] <= 0)
    i = np.flatnonzero({"rise": rises, "fall": falls, "cross": rises | falls}[edge])
    return np.asarray(axis[i] + (axis[i + 1] - axis[i]) * y[i] / (y[i] - y[i + 1]))


def _summary(kind: str, x: Floats, y: Floats) -> float:
    def integral(values: Floats) -> float:
        return float(np.diff(x) @ (values[:-1] + values[1:]) / 2)

    width = x[-1] - x[0]
    found = {
        "min": y.min(), "max": y.max(), "pp": np.ptp(y), "min_at": x[y.argmin()],
        "max_at": x[y.argmax()], "integ": integral(y), "avg": integral(y) / width,
        "rms": np.sqrt(integral(y * y) / width),
    }  # fmt: skip
    return float(found[kind])
