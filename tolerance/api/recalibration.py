"""Deciding whether a job must be repeated, because its worst cases were simulated too roughly."""

from __future__ import annotations

from dataclasses import replace

from design.model import Model
from tolerance.assessment.margins import worst_case_parameter_vectors
from tolerance.centering.step import Step
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.blackbox.curves import ErrorCurveSampler
from tolerance.worstcase.box import box_for_limit
from tolerance.worstcase.cases import WorstCaseTable

_ACCURACY = 7e-4  # of a worst value. As for a calibration's steps, it is then good to 0.1%
# Other outcomes may change more than the worst one, so a margin must be this many times its change.
_SAFETY = 10.0


def stricter_model_if_rerun_needed(problem: ToleranceProblem, final_step: Step) -> Model | None:
    """Return a model with stricter simulator settings if the run must be repeated, or None.

    A repeat is always needed if a worst case turns out to have another stable DC operating point.
    Any other change, such as shorter time steps, needs one if it moves a worst value noticeably, or
    if it might change a limit's verdict.
    """
    points = worst_case_parameter_vectors(problem, final_step)
    model = problem.model.recalibrated_for_worst_cases(points)
    if model is problem.model:
        return None
    if any(
        model.model_of_bench(bench).max_stable_operating_point_count(point)
        > problem.model.model_of_bench(bench).max_stable_operating_point_count(point)
        for bench in model.bench_names
        for point in points[:, None]
    ):
        return model
    stricter = replace(problem, model=model)
    worst = final_step.spec_cases.worst_case_per_limit(range(len(problem.limits)))
    holds = all(
        _stricter_simulation_agrees(stricter, final_step, worst[row : row + 1])
        for row in range(len(worst))
    )
    return None if holds else model


def _stricter_simulation_agrees(
    problem: ToleranceProblem, final_step: Step, case: WorstCaseTable
) -> bool:
    """Say whether one limit's worst `case` stays the same in a more accurate simulation.

    `problem` has the model with the stricter simulator settings. The change in the error must be
    small compared with both the response's magnitude and the limit's margin.
    """
    box = box_for_limit(problem, int(case.limit[0]), final_step.nominal)
    limit = box.limit
    if search_method_and_budgets_for(problem, [limit]).spare_evaluations:
        return True
    [[curve]] = ErrorCurveSampler(problem, box, [box.index]).sample_error_curves(
        box.values_at_offsets(case.offsets, case.settings)
    )
    error = float(case.error[0])
    change = abs(curve.largest_error - error)
    size = abs(
        limit.signed_error_weight * limit.measured_value_from_error(error, float(case.frequency[0]))
    )
    is_decided = not limit.spec.has_limit or _SAFETY * change < abs(error)
    return change <= _ACCURACY * size and is_decided
