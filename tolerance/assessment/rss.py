"""The root-sum-square (RSS) estimate of a limit's worst value.

    RSS = y + sum of g_i b_i ± sqrt(sum of (g_i s_i)²)

The response y and its slopes g are taken with the parts at their nominal values and the conditions
where the worst case has them. Part i has the bias b_i, and s_i is its independent scatter: its
tolerance, or three times the sigma that it states. This is a linear model, so the estimate is
given only where that model also fits the true worst case.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.parameter import SIGMAS_IN_TOLERANCE, Parameter
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.box import LimitToleranceBox
from tolerance.worstcase.cases import WorstCaseTable

# The linear model may miss the worst case by this share of the scatter's effect, which is a factor
# of two either way. Beyond that, curvature does more to the response than the slopes do.
_MOST_MISFIT = 0.5
# The estimate may lie beyond the true worst case by this share of the scatter's effect. A single
# part of ±20%, on which the response depends as 1/x, takes it a sixth beyond.
_MOST_OVERSHOOT = 0.25
# Differences under this share of a response are rounding, unless the model's own noise is larger.
_ROUNDING = 1e-9

_TUNED = "each board is tuned"
_NO_VALUE = "an outcome has no finite value"
_NO_SLOPE = "the response has no finite value or slope at the nominal values"
_NOT_LINEAR = "the response is far from linear in the parts, as it is near a null or a peak"


class RssEstimate(NamedTuple):
    """A root-sum-square estimate of a worst value, or the reason why there is none."""

    value: float | None
    why_omitted: str = ""  # a clause


def rss_estimate(
    problem: ToleranceProblem, box: LimitToleranceBox, case: WorstCaseTable, frequencies: Floats
) -> RssEstimate:
    """Return the root-sum-square estimate of one limit's worst value, or why there is none.

    `case` is the true worst case of the limit of `box`. `frequencies` holds that case's frequency
    first, and then any others to evaluate in the same call of the model.
    """
    limit = box.limit
    if not search_method_and_budgets_for(problem, [limit]).any_outcome_known:
        return RssEstimate(None, _TUNED)
    worst = limit.measured_value_from_error(float(case.error[0]), float(frequencies[0]))
    if not np.isfinite(worst):
        return RssEstimate(None, _NO_VALUE)
    shares = np.array(list(map(_three_sigma_over_tolerance, problem.parameters, box.nominal)))
    shift, spread = box.systematic_shift_and_rss_spread(case.offsets[0], shares)
    origin = box.nominal + shift * box.tolerances.conditions
    bias = shift * ~box.tolerances.conditions
    varies = (bias != 0) | (spread != 0)
    if not varies.any():
        return RssEstimate(worst)

    states = limit.spec.measurement.evaluate_at_each_operating_point(
        box.model, origin[None], frequencies, "all"
    )
    value, _, by_parameter = limit.worst_over_operating_points(states)
    assert by_parameter is not None
    response = float(value[0, 0])
    slopes = np.where(varies, by_parameter[0, 0], 0.0)
    if not np.isfinite([response, *slopes]).all():
        return RssEstimate(None, _NO_SLOPE)
    estimate = float(response + slopes @ bias + limit.sign * np.linalg.norm(slopes * spread))

    predicted = response + slopes @ (box.values_at_offsets(case.offsets)[0] - origin)
    _, in_box = box.systematic_shift_and_rss_spread(case.offsets[0], np.ones(len(shares)))
    effect = max(abs(worst - response), float(np.abs(slopes) @ (np.abs(bias) + in_box)))
    size = max(abs(worst), limit.largest_weighted_level / abs(limit.signed_error_weight))
    noise = max(_ROUNDING, problem.noise) * size
    fits = abs(predicted - worst) <= _MOST_MISFIT * effect + noise
    # Three sigma of a part that is not cut off may rightly lie beyond the worst case.
    bounded = (
        response + slopes @ bias + limit.sign * np.linalg.norm(slopes * np.minimum(spread, in_box))
    )
    overshoots = limit.sign * (bounded - worst) > _MOST_OVERSHOOT * effect + noise
    if overshoots or not fits:
        return RssEstimate(None, _NOT_LINEAR)
    return RssEstimate(estimate)


def _three_sigma_over_tolerance(part: Parameter, nominal: float) -> float:
    """Return a part's three-sigma spread divided by its tolerance, or 1 if it has no sigma."""
    share = SIGMAS_IN_TOLERANCE * part.sigma_share(nominal)
    return min(share, 1.0) if part.truncate else share
