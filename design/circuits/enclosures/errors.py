"""A limit's error in terms of a transfer function H and the frequency, for compiled bounds."""

from __future__ import annotations

import math
from enum import IntEnum
from typing import NamedTuple

from design.arrays import Floats
from design.compiled import kernel
from design.responses import POWER_FLOOR
from design.symbolic.taylor import (
    EPSILON,
    SLACK,
    breakpoint_interval_index,
    interval_centre_and_radius,
)

_LOG_FLOOR = 0.5 * math.log(POWER_FLOOR)


class ProvableResponseKind(IntEnum):
    """The kinds of response, such as dB or VSWR, for which guaranteed bounds can be computed.

    Each kind rises with the log-magnitude, the phase or the real part of the complex transfer
    function H. So a bound on that quantity gives a bound on the response. For the first three
    kinds, the quantity is log |H|.
    """

    DECIBELS = 0
    MAGNITUDE = 1
    STANDING_WAVE = 2
    PHASE = 3  # the quantity is the angle in radians
    REAL = 4  # the quantity is Re H
    REGULARITY = 5  # no response: the error is -1 where the equations have one solution


class LimitViolationDefinition(NamedTuple):
    """The data that define how much a response violates a limit, for use in a proof.

    The violation is factor * (scale * response - level). `readout` says how the response follows
    from the transfer function. The level is the limit's value, which is interpolated linearly
    between the frequencies `edges`.
    """

    readout: int
    scale: float
    factor: float
    # 1 or -1 if the system gives a characteristic function K, and H is the reflection or the
    # transmission that goes with it. The quantity is then log |K|. Otherwise 0.
    characteristic: float
    edges: Floats  # rising frequencies; no cell has one inside it
    levels: Floats  # at the edges
    centres: Floats  # at the edges: a phase is taken within half a turn of these, in degrees


class LinearisedSpecLimit(NamedTuple):
    """The value of a specification's limit over a range of frequencies, as a straight line.

    The value is middle + tilt * x, to within `uncertainty`, where x runs from -1 to 1 over the
    range.
    """

    middle: float
    tilt: float
    uncertainty: float


@kernel
def linearise_limit_over_band(
    breakpoints: Floats, levels: Floats, low: float, high: float
) -> LinearisedSpecLimit:
    """Return a piecewise-linear limit, from frequency `low` to `high`, as one straight line.

    The limit has the values `levels` at the frequencies `breakpoints`.
    """
    k = breakpoint_interval_index(breakpoints, low)
    if low == high == breakpoints[k] or levels[k] == levels[k + 1]:
        return LinearisedSpecLimit(levels[k], 0.0, 4 * EPSILON * abs(levels[k]))
    centre, radius = interval_centre_and_radius(low, high)
    slope = (levels[k + 1] - levels[k]) / (breakpoints[k + 1] - breakpoints[k])
    uncertainty = SLACK * (abs(levels[k]) + abs(levels[k + 1]))
    return LinearisedSpecLimit(
        levels[k] + slope * (centre - breakpoints[k]), slope * radius, uncertainty
    )


@kernel
def violation_sign_versus_response(violation_function: LimitViolationDefinition) -> float:
    """Return 1 if a limit's violation grows with the response's underlying quantity, else -1.

    That quantity is the log-magnitude, the phase or the real part of the transfer function.
    """
    return math.copysign(
        1.0,
        violation_function.factor
        * violation_function.scale
        * (violation_function.characteristic or 1.0),
    )


@kernel
def error_bound_from_response_bound(
    violation_function: LimitViolationDefinition,
    response_bound: float,
    limit_line: LinearisedSpecLimit,
    includes_limit_slope: bool,
) -> float:
    """Convert a bound on a log-magnitude, phase or real part to one on a limit's violation.

    `response_bound` is an upper bound on that quantity, or on its negative if lower values are
    worse. `limit_line` is the limit over the same frequencies, as a straight line.
    `includes_limit_slope` says that `response_bound` already allows for the limit's slope in
    frequency.
    """
    if not response_bound < math.inf and (
        violation_function.readout > ProvableResponseKind.STANDING_WAVE
        or response_bound != math.inf
    ):
        return math.inf
    sense = violation_sign_versus_response(violation_function)
    scale = violation_function.scale
    value = sense * response_bound
    if violation_function.characteristic:
        value = -0.5 * math.log1p(
            math.exp(-2 * violation_function.characteristic * (value + sense * SLACK))
        )
        sense *= violation_function.characteristic
    if violation_function.readout <= ProvableResponseKind.STANDING_WAVE:
        value = max(
            value,
            _LOG_FLOOR + (sense * abs(limit_line.tilt / scale) if includes_limit_slope else 0.0),
        )
        value += sense * 8 * EPSILON * (1 + abs(value)) if value < math.inf else 0.0
    if violation_function.readout == ProvableResponseKind.MAGNITUDE:
        value = math.exp(value)
    elif violation_function.readout == ProvableResponseKind.STANDING_WAVE:
        value = math.exp(value)
        value = (1 + value) / max(1 - value, POWER_FLOOR / (1 + value))
    uncertainty = (
        limit_line.uncertainty
        + 8 * EPSILON * abs(scale * value)
        + (0.0 if includes_limit_slope else abs(limit_line.tilt))
    )
    error = (
        violation_function.factor * (scale * value - limit_line.middle)
        + abs(violation_function.factor) * uncertainty
    )
    return error if error < math.inf else math.inf
