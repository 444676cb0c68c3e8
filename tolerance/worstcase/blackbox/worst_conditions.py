"""Finding the worst conditions of a costly model's worst boards."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from design.peaks.ripple import SampledCurve
from tolerance.worstcase.blackbox.outcomes import SweptOutcomes
from tolerance.worstcase.board_climb import climb_boards
from tolerance.worstcase.conditions import COARSE

# Two peaks of nearly one height can swap their order on coarse levels, so the runners-up climb too.
_SEVERAL_WIDE = COARSE._replace(climbs=3)


class ClimbStart(NamedTuple):
    """The limit, frequency and outcome from which a search for worst conditions starts."""

    limit: int
    frequency: float  # NaN for the largest error at any frequency
    offsets: Floats


def climb_conditions(outcomes: SweptOutcomes, starts: Sequence[ClimbStart]) -> Floats:
    """Search for the worst operating conditions from each start. Return the offsets reached.

    Only the final outcomes are added to `outcomes`. The trials on the way lie close together, and
    would crowd out the vertices.
    """
    box = outcomes.box

    def errors(climbs: Ints, offsets: Floats) -> Floats:
        pairs = zip(climbs, outcomes.try_out(offsets), strict=True)
        return np.array([_error(starts[climb], trial.curves) for climb, trial in pairs])

    def gradients(climbs: Ints, offsets: Floats) -> Floats:
        if not outcomes.derivatives:
            return np.zeros(offsets.shape)
        swept = outcomes.sweep(offsets)
        outcomes.measure(swept)
        cases = [
            outcomes.case_near(outcome, starts[climb].limit, starts[climb].frequency)
            for climb, outcome in zip(climbs, swept, strict=True)
        ]
        return outcomes.pull(np.vstack([case.gradient for case in cases]))

    noise = np.array([_noise(outcomes, start.limit) for start in starts])
    offsets = np.array([start.offsets for start in starts])
    limits = np.array([start.limit for start in starts])
    effort = _SEVERAL_WIDE if box.wide_conditions.sum() > 1 else COARSE
    ends, _ = climb_boards(box, offsets, errors, gradients, effort, noise, limits)
    outcomes.sweep(ends)
    return ends


def _error(start: ClimbStart, curves: list[SampledCurve]) -> float:
    curve = curves[start.limit]
    if np.isnan(start.frequency):
        return curve.height
    return float(curve.error[np.abs(curve.frequency - start.frequency).argmin()])


def _noise(outcomes: SweptOutcomes, place: int) -> float:
    """Return the simulator's noise in one limit's error, which scales with the response."""
    limit = outcomes.limits[place]
    peaks = outcomes.worst_of(place).curves[place].candidates
    top = peaks.error.argmax()
    response = limit.response_at(float(peaks.error[top]), float(peaks.frequency[top]))
    return outcomes.capabilities.noise * abs(limit.factor * response)
