"""The warning about a phase that meets its limit only because it has wrapped."""

from __future__ import annotations

import numpy as np

from design.arrays import distinct_row_indices
from design.specs.measurements import UnwrappedPhase
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.worstcase.box import boxes_for_spec_limits

# A wrap is a whole turn, so a few frequencies and outcomes are enough to find it.
_POINTS = 33
_OUTCOMES = 4


def phase_wrap_warnings(problem: ToleranceProblem, step: Step) -> list[str]:
    """Return a warning for each phase limit that is met only because the phase wraps by 360°."""
    warnings = []
    for box in boxes_for_spec_limits(problem, step.nominal):
        limit = box.limit
        spec = limit.spec
        if (
            not spec.has_limit
            or not spec.measurement.is_direct_model_response
            or not spec.response.wrap_period
        ):
            continue
        cases = step.cases[step.cases.limit == box.index]
        worst = cases.offsets[np.argsort(-cases.error, kind="stable")]
        worst = worst[distinct_row_indices(worst)[:_OUTCOMES]]
        # The outcome that looks best to a wrapped limit may be the one that has wrapped furthest,
        # so the corners opposite to the worst ones are tried too.
        points = box.values_at_offsets(np.vstack([np.zeros(len(step.nominal)), worst, -worst]))
        at = spec.domain.sample_frequencies(_POINTS)
        continuous = UnwrappedPhase(spec.response, "deg").evaluate(box.model, points, at)
        excess = limit.errors_from_values(continuous, at).value
        seems_met = limit.evaluate_weighted_violations(box.model, points, at).value <= 0
        hidden = np.where(seems_met & (excess > 0), excess, 0)
        if hidden.any():
            row, column = np.unravel_index(hidden.argmax(), hidden.shape)
            warnings.append(
                f"The phase of '{spec.name}' has wrapped past its "
                f"{limit.upper_or_lower} limit: it reaches "
                f"{continuous.value[row, column]:.4g}° at {format_quantity(at[column], 'Hz', 5)}. "
                'To limit the continuous phase, write response = "unwrapped_phase".'
            )
    return warnings
