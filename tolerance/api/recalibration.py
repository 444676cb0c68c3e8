"""Deciding whether a job must be repeated, because its worst cases were simulated too roughly."""

from __future__ import annotations

from dataclasses import replace

from design.model import Model
from tolerance.assessment.margins import worst_points
from tolerance.centering.step import Step
from tolerance.problem.effort import effort_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.blackbox.curves import CurveSampler
from tolerance.worstcase.box import box_of
from tolerance.worstcase.cases import Cases

_ACCURACY = 7e-4  # of a worst value. As for a calibration's steps, it is then good to 0.1%
# Other outcomes may change more than the worst one, so a margin must be this many times its change.
_SAFETY = 10.0


def model_for_repeating(problem: ToleranceProblem, final: Step) -> Model | None:
    """Return a recalibrated model with which to repeat the job, or None if its result stands.

    A further operating point always calls for that. Any other change, such as shorter time steps,
    does so if it moves a worst value noticeably, or if it might change a limit's verdict.
    """
    points = worst_points(problem, final)
    model = problem.model.recalibrate(points)
    if model is problem.model:
        return None
    if any(
        model.member(bench).state_count(point) > problem.model.member(bench).state_count(point)
        for bench in model.benches
        for point in points[:, None]
    ):
        return model
    stricter = replace(problem, model=model)
    worst = final.spec_cases.leaders(range(len(problem.limits)))
    holds = all(_holds(stricter, final, worst[row : row + 1]) for row in range(len(worst)))
    return None if holds else model


def _holds(problem: ToleranceProblem, final: Step, case: Cases) -> bool:
    """Say whether the problem's model confirms one limit's worst `case`, which another gave."""
    box = box_of(problem, int(case.limit[0]), final.nominal)
    limit = box.limit
    if effort_for(problem, [limit]).spare_evaluations:
        return True
    [[curve]] = CurveSampler(problem, box, [box.index]).curves(
        box.points(case.offsets, case.settings)
    )
    error = float(case.error[0])
    change = abs(curve.height - error)
    size = abs(limit.factor * limit.response_at(error, float(case.frequency[0])))
    is_decided = not limit.spec.has_limit or _SAFETY * change < abs(error)
    return change <= _ACCURACY * size and is_decided
