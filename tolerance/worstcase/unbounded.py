"""Worst cases with no finite error: a pole on the axis, a missing crossing, a failed simulation."""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.worstcase.box import LimitToleranceBox, box_for_limit
from tolerance.worstcase.cases import WorstCaseTable

# A peak is a pole on the axis if the magnitude falls a hundredfold within this share of its
# frequency. That takes a Q of 5e8, which no part has. Where the box is known to hold unstable
# outcomes, a Q of 5e5 will do, as a search may stop short of the very edge.
_NEEDLE = 1e-7
_NEEDLE_IF_UNSTABLE = 1e-4
_FALL = 100.0


def infinite_error_reasons_by_case(
    problem: ToleranceProblem, nominal: Floats, cases: WorstCaseTable, stable: bool
) -> dict[int, str]:
    """Find the limits whose worst case has no finite error. Return {row in `cases`: reason}."""
    reasons = {}
    for index in np.unique(cases.limit).tolist():
        box = box_for_limit(problem, index, nominal)
        row = cases.worst_case_index_of_limit(box.index)
        reason = _explain_infinite_error(problem, box, cases[row : row + 1], stable)
        if reason:
            reasons[row] = reason
    return reasons


def _explain_infinite_error(
    problem: ToleranceProblem, box: LimitToleranceBox, case: WorstCaseTable, stable: bool
) -> str:
    """Return the sentence that says why one case has no finite error, or "" if it has one."""
    spec = box.limit.spec
    if case.worst_error == np.inf:
        failure = _simulation_failure_message(box, case)
        if failure:
            return f"An outcome fails, because {failure}"
        why = spec.measurement.missing_value_explanation()
        if why:
            return f"'{spec.name}' fails for an outcome, because {why}."
        # Whether a simulator converges can turn on the last digit of a value.
        model = box.model.bench_model_for_response(spec.response)
        if model.capabilities.outcomes_fail and model.external_call_counts.failures:
            return "An outcome fails, because its simulation or that of a close neighbour failed."
    frequency = float(case.frequency[0])
    if search_method_and_budgets_for(problem, [box.limit]).spare_evaluations and _case_lies_on_pole(
        box, case, frequency, stable
    ):
        return (
            f"The response of '{spec.name}' is unbounded: an outcome has a pole on the "
            f"frequency axis at {format_quantity(frequency, 'Hz', 5)}."
        )
    return ""


def _simulation_failure_message(box: LimitToleranceBox, case: WorstCaseTable) -> str:
    """Return why a case's outcome cannot be simulated, or "" if it can."""
    model = box.model.bench_model_for_response(box.limit.spec.response)
    if not model.capabilities.outcomes_fail:
        return ""
    model.external_call_counts.last_failure = ""
    point = box.values_at_offsets(case.offsets, case.settings)
    box.model.evaluate(box.limit.spec.response, point, case.frequency)
    failure = model.external_call_counts.last_failure.rstrip(".")
    return f"{failure}." if failure else ""


def _case_lies_on_pole(
    box: LimitToleranceBox, case: WorstCaseTable, frequency: float, stable: bool
) -> bool:
    """Say whether the case lies on a pole on the frequency axis, so its error is unbounded."""
    spec = box.limit.spec
    kind = spec.response.type
    # A standing wave ratio is unbounded at total reflection, which is no pole.
    shows_poles = spec.measurement.follows_response and kind.scale != "standing_wave"
    if not (kind.direction and shows_poles):
        return False
    share = _NEEDLE if stable else _NEEDLE_IF_UNSTABLE
    # At 0 Hz, the pole is an ideal integrator's.
    step = share * (frequency or max(spec.domain.lowest_and_highest_frequency[1], 1.0))
    at = np.abs(frequency + step * np.array([0, -1, 1, 1e-3]))
    value = box.model.evaluate(
        spec.response, box.values_at_offsets(case.offsets, case.settings), at
    ).value[0]
    magnitude = kind.to_linear_magnitude(value)
    if not np.isfinite(magnitude[0]):  # the equations are singular there, which fails any limit
        return bool(magnitude[3] > _FALL * magnitude[1:3].max())
    return kind.direction * box.limit.sign > 0 and bool(magnitude[0] > _FALL * magnitude[1:3].max())
