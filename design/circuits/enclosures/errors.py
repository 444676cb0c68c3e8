"""A limit's error in terms of a transfer function H and the frequency, for compiled bounds."""

from __future__ import annotations

import math
from enum import IntEnum
from typing import NamedTuple

from design.arrays import Floats
from design.compiled import kernel
from design.responses import POWER_FLOOR
from design.symbolic.taylor import EPSILON, SLACK, middle_of, piece_of

_LOG_FLOOR = 0.5 * math.log(POWER_FLOOR)


class Readout(IntEnum):
    """The kinds of response, such as dB or VSWR, that a proof gets from a transfer function.

    Each kind rises with one quantity of the complex transfer function H, and the proof bounds that
    quantity. For the first three kinds, the quantity is log |H|.
    """

    DECIBELS = 0
    MAGNITUDE = 1
    STANDING_WAVE = 2
    PHASE = 3  # the quantity is the angle in radians
    REAL = 4  # the quantity is Re H
    REGULARITY = 5  # no response: the error is -1 where the equations have one solution


class ErrorFunction(NamedTuple):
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


class CellLevel(NamedTuple):
    """The value of a specification's limit over a range of frequencies, as a straight line.

    The value is middle + tilt * x, to within `uncertainty`, where x runs from -1 to 1 over the
    range.
    """

    middle: float
    tilt: float
    uncertainty: float


@kernel
def cell_level(edges: Floats, levels: Floats, low: float, high: float) -> CellLevel:
    """Return a piecewise-linear limit, from frequency `low` to `high`, as one straight line.

    The limit has the values `levels` at the frequencies `edges`.
    """
    k = piece_of(edges, low)
    if low == high == edges[k] or levels[k] == levels[k + 1]:
        return CellLevel(levels[k], 0.0, 4 * EPSILON * abs(levels[k]))
    centre, radius = middle_of(low, high)
    slope = (levels[k + 1] - levels[k]) / (edges[k + 1] - edges[k])
    uncertainty = SLACK * (abs(levels[k]) + abs(levels[k + 1]))
    return CellLevel(levels[k] + slope * (centre - edges[k]), slope * radius, uncertainty)


@kernel
def error_slope_sign(function: ErrorFunction) -> float:
    """Return 1 if the error rises with the bounded quantity, and -1 if it falls.

    That quantity is the log-magnitude, the phase or the real part of the transfer function.
    """
    return math.copysign(1.0, function.factor * function.scale * (function.characteristic or 1.0))


@kernel
def error_at(function: ErrorFunction, height: float, level: CellLevel, tilted: bool) -> float:
    """Convert a bound on a log-magnitude, phase or real part to a bound on a limit's error.

    `height` is an upper bound on that quantity times `error_slope_sign(function)`. `level` is the
    limit over the same frequencies. `tilted` says that `height` already allows for the limit's
    slope in frequency.
    """
    if not height < math.inf and (function.readout > Readout.STANDING_WAVE or height != math.inf):
        return math.inf
    sense = error_slope_sign(function)
    scale = function.scale
    value = sense * height
    if function.characteristic:
        value = -0.5 * math.log1p(math.exp(-2 * function.characteristic * (value + sense * SLACK)))
        sense *= function.characteristic
    if function.readout <= Readout.STANDING_WAVE:
        value = max(value, _LOG_FLOOR + (sense * abs(level.tilt / scale) if tilted else 0.0))
        value += sense * 8 * EPSILON * (1 + abs(value)) if value < math.inf else 0.0
    if function.readout == Readout.MAGNITUDE:
        value = math.exp(value)
    elif function.readout == Readout.STANDING_WAVE:
        value = math.exp(value)
        value = (1 + value) / max(1 - value, POWER_FLOOR / (1 + value))
    uncertainty = (
        level.uncertainty + 8 * EPSILON * abs(scale * value) + (0.0 if tilted else abs(level.tilt))
    )
    error = function.factor * (scale * value - level.middle) + abs(function.factor) * uncertainty
    return error if error < math.inf else math.inf
