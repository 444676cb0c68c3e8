"""Finding the worst conditions of a costly model's worst boards."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from design.peaks.ripple import SampledErrorCurve
from tolerance.worstcase.blackbox.outcomes import SimulatedOutcomeStore
from tolerance.worstcase.board_climb import maximise_over_parts_and_conditions
from tolerance.worstcase.conditions import COARSE

# Two peaks of nearly one height can swap their order on coarse levels, so the runners-up climb too.
_SEVERAL_WIDE = COARSE._replace(climbs=3)


class ConditionSearchStart(NamedTuple):
    """The limit, frequency and outcome from which a search for worst conditions starts."""

    limit: int
    frequency: float  # NaN for the largest error at any frequency
    offsets: Floats


def maximise_error_over_conditions(
    outcome_store: SimulatedOutcomeStore, starts: Sequence[ConditionSearchStart]
) -> Floats:
    """Search for the worst operating conditions from each start. Return the offsets reached.

    Only the final outcomes are added to `outcome_store`. The trials on the way lie close together,
    and would crowd out the vertices.
    """
    box = outcome_store.box

    def errors(climbs: Ints, offsets: Floats) -> Floats:
        pairs = zip(climbs, outcome_store.simulate_as_cached_trials(offsets), strict=True)
        return np.array(
            [_error_at_start_frequency(starts[climb], trial.curves) for climb, trial in pairs]
        )

    def gradients(climbs: Ints, offsets: Floats) -> Floats:
        if not outcome_store.derivatives:
            return np.zeros(offsets.shape)
        swept = outcome_store.simulate_and_keep(offsets)
        outcome_store.compute_gradients(swept)
        cases = [
            outcome_store.case_nearest_frequency(
                outcome, starts[climb].limit, starts[climb].frequency
            )
            for climb, outcome in zip(climbs, swept, strict=True)
        ]
        return outcome_store.scale_gradient_by_half_ranges(
            np.vstack([case.gradient for case in cases])
        )

    noise = np.array([_simulator_noise_in_error(outcome_store, start.limit) for start in starts])
    offsets = np.array([start.offsets for start in starts])
    limits = np.array([start.limit for start in starts])
    effort = _SEVERAL_WIDE if box.log_scale_condition_mask.sum() > 1 else COARSE
    ends, _ = maximise_over_parts_and_conditions(
        box, offsets, errors, gradients, effort, noise, limits
    )
    outcome_store.simulate_and_keep(ends)
    return ends


def _error_at_start_frequency(
    start: ConditionSearchStart, curves: list[SampledErrorCurve]
) -> float:
    curve = curves[start.limit]
    if np.isnan(start.frequency):
        return curve.largest_error
    return float(curve.error[np.abs(curve.frequency - start.frequency).argmin()])


def _simulator_noise_in_error(outcome_store: SimulatedOutcomeStore, limit_index: int) -> float:
    """Return the simulator's noise in one limit's error, which scales with the response."""
    limit = outcome_store.limits[limit_index]
    peaks = outcome_store.worst_outcome_for_limit(limit_index).curves[limit_index].peak_candidates
    top = peaks.error.argmax()
    response = limit.measured_value_from_error(float(peaks.error[top]), float(peaks.frequency[top]))
    return outcome_store.capabilities.noise * abs(limit.signed_error_weight * response)
