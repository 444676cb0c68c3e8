"""A PULSE waveform as LTspice means it, where ngspice would take the same numbers otherwise."""

from __future__ import annotations

from collections.abc import Sequence

from design.symbolic.expressions import Value, build_or_fold_expression
from tolerance.spice.parts.pwl import MOST_POINTS
from tolerance.spice.parts.reader import CardReader

_ARGUMENTS = 8  # two levels, the delay, the rise, the fall, the width, the period and the count
_DEFAULT_EDGE = 0.1  # LTspice's share of the time on or the time off, whichever is shorter
_NO_WIDTH = 1e-6  # of the period. It stands for 0, which ngspice takes for the whole transient.


def convert_ltspice_pulse_for_ngspice(
    card: CardReader, values: Sequence[Value]
) -> tuple[str, list[Value]]:
    """Convert the arguments of an LTspice PULSE into the equivalent waveform for ngspice.

    Return its keyword and its numbers. A PULSE with a count of cycles becomes a PWL waveform.
    """
    first, second, delay, rise, fall, width, period, count = [*values, *[0.0] * _ARGUMENTS][:8]
    nominal = card.scope.evaluate_at_netlist_values
    time_off = build_or_fold_expression("Sub", period, width)
    spans = [span for span in (width, time_off) if nominal(span) > 0]
    if not spans:
        return "pulse", list(values[: _ARGUMENTS - 1])
    edge = build_or_fold_expression("Mult", _DEFAULT_EDGE, min(spans, key=nominal))
    rise = rise if nominal(rise) else edge
    fall = fall if nominal(fall) else edge
    width = width if nominal(width) else build_or_fold_expression("Mult", _NO_WIDTH, period)
    if not (nominal(count) and nominal(period)):
        return "pulse", [first, second, delay, rise, fall, width, period]

    top = build_or_fold_expression("Add", rise, width)
    end = build_or_fold_expression("Add", top, fall)
    pulses = round(nominal(count))
    if 4 * pulses > MOST_POINTS or nominal(end) > (1 + 2 * _NO_WIDTH) * nominal(period):
        card.notices.warn(
            card.head, f"the count of cycles of {card.head.text} is not read, so it runs on."
        )
        return "pulse", [first, second, delay, rise, fall, width, period]
    # A pulse that fills its period ends at the first point of the next one.
    fills_period = nominal(end) > (1 - _NO_WIDTH) * nominal(period)
    points: list[Value] = []
    for number in range(pulses):
        start = build_or_fold_expression(
            "Add", delay, build_or_fold_expression("Mult", float(number), period)
        )
        points += [start, first, build_or_fold_expression("Add", start, rise), second]
        points += [build_or_fold_expression("Add", start, top), second]
        if not fills_period or number == pulses - 1:
            points += [build_or_fold_expression("Add", start, end), first]
    return "pwl", points
