"""Reading the limiting cases and the margins off a search."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from design.arrays import Bools, Floats, distinct_row_indices
from design.specs.limits import Limit
from tolerance.assessment.budget import error_budget
from tolerance.assessment.rss import rss_estimate
from tolerance.assessment.tuning import trimmer_adjustments_by_name
from tolerance.centering.step import Step
from tolerance.problem.drift import TEMPCO
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.parameter import TEMPERATURE
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.result import LimitingCase, Margin
from tolerance.results.sections.centering import StartingDesignMargin
from tolerance.worstcase.box import LimitToleranceBox, box_for_limit
from tolerance.worstcase.cases import WorstCaseTable

# A change under this share of a response is no effect. It is a little more than the share within
# which cases tie for the worst, so that no part too weak to break a tie can tell two cases apart.
_NO_EFFECT = 5e-5
_NOISE_FACTOR = 250  # The same, as a multiple of the noise of a model that has some.
_IDLE_SHARE = 5e-4  # A part that causes less of a deviation shows as 0.0% in its error budget.
_SAME_OFFSET = 1e-3  # Offsets are shown with two decimals, so closer ones look alike.
# A part with no effect may still move a peak by this share of its frequency or its band's width.
_SAME_PEAK = 1e-3
# Limits on every part, each with a value for every part, would make a result grow as the square of
# the circuit. So only the tightest of them have their outcome: as many as have this many values.
_MOST_VALUES = 4000
_FEWEST_OUTCOMES = 12  # which fill the report's table of cases


def limiting_cases(
    problem: ToleranceProblem, step: Step, all_margins: list[Margin]
) -> list[LimitingCase]:
    """Return the worst cases that limit the design, worst first.

    If several cases differ only in parts that have no effect, just the one nearest to a corner of
    the tolerance box is reported. `all_margins` holds the margin of each limit.
    """
    cases = step.cases[step.active]
    brief = _limits_to_report_briefly(
        problem, step.spec_cases.worst_case_per_limit(range(len(problem.limits)))
    )
    cases = cases[~np.isin(cases.limit, list(brief))]
    boxes = {
        index: box_for_limit(problem, index, step.nominal) for index in set(cases.limit.tolist())
    }
    parts_inside = (np.abs(cases.offsets) < 1).sum(axis=1)
    waiting = np.lexsort((-cases.error, parts_inside))
    rows = []
    while len(waiting):
        row = waiting[0]
        waiting = waiting[1:]
        rows.append(row)
        box = boxes[cases.limit[row]]
        waiting = waiting[~_equivalent_case_mask(problem, box, cases, row)[waiting]]
    rows.sort(key=lambda row: (-cases.error[row], row))
    limiting = []
    for row in rows:
        box = boxes[cases.limit[row]]
        case = cases[row : row + 1]
        fields = _spec_frequency_and_values_of_case(problem, box, case)
        idle = (
            _parameters_without_effect(problem, box, case, all_margins[box.index])
            & fields["offsets"].keys()
        )
        limiting.append(LimitingCase(error=float(case.error[0]), idle=sorted(idle), **fields))
    return limiting


def _parameters_without_effect(
    problem: ToleranceProblem, box: LimitToleranceBox, case: WorstCaseTable, margin: Margin
) -> set[str]:
    """Return the names of the parts and the conditions that have no effect on one worst case.

    Such a parameter has a negligible slope there, and also adds nothing to the limit's error
    budget. Either test alone would miss an effect: the slope is zero at a peak, and one factor of a
    product may contribute nothing by itself.
    """
    slopes = np.abs(box.gradient_by_offset(np.abs(case.gradient))[0])
    if not margin.budget or not np.isfinite(slopes).all():
        return set()
    is_flat = slopes <= _IDLE_SHARE * slopes.sum()
    least = _IDLE_SHARE * sum(abs(row.contribution) for row in margin.budget)
    causes = [row for row in margin.budget if abs(row.contribution) > least]
    contributors = {row.parameter for row in causes}
    if any(row.term == TEMPCO for row in causes):  # The temperature acts through those parts.
        contributors.add(TEMPERATURE)
    if "" in contributors and not slopes.any():  # The interaction has causes that neither shows.
        return set()
    flat = {name for name, flat in zip(problem.names, is_flat, strict=True) if flat}
    return flat - contributors


def _equivalent_case_mask(
    problem: ToleranceProblem, box: LimitToleranceBox, cases: WorstCaseTable, case_index: int
) -> Bools:
    """Return a mask of the cases that differ from the given one only in parts with no effect."""
    frequency = cases.frequency[case_index]
    low, high = box.limit.spec.domain.continuous_range or (frequency, frequency)
    same_place = np.abs(cases.frequency - frequency) <= _SAME_PEAK * min(frequency, high - low)
    same_place &= cases.limit == box.index
    if math.isinf(
        cases.error[case_index]
    ):  # outcomes with no value have no slopes to tell them apart
        return np.asarray(same_place)
    slopes = box.gradient_by_offset(np.abs(cases.gradient))
    # Most of a black box's gradients are estimates. A part is idle if any case here finds it flat
    # at an end of its range. Being flat inside the range shows nothing, since a peak is flat too.
    at_an_end = same_place[:, None] & (np.abs(cases.offsets) == 1)
    least_slopes = slopes.min(axis=0, where=at_an_end, initial=np.inf)
    slopes = np.minimum(np.maximum(slopes, slopes[case_index]), least_slopes)
    distance = np.abs(cases.offsets - cases.offsets[case_index])
    effect = (slopes * distance).sum(axis=1, where=distance > _SAME_OFFSET)
    size = abs(cases.error[case_index]) + box.limit.largest_weighted_level
    no_effect = max(_NO_EFFECT, _NOISE_FACTOR * problem.noise) * size
    return np.asarray(same_place & (effect <= no_effect))


def compute_margins(
    problem: ToleranceProblem, step: Step, worst_sampled_cases: WorstCaseTable | None = None
) -> list[Margin]:
    """Return the margin of each side of each specification.

    `worst_sampled_cases` holds the worst case of each limit among the outcomes of a yield run.
    """
    worst = step.spec_cases.worst_case_per_limit(range(len(problem.limits)))
    brief = _limits_to_report_briefly(problem, worst)
    return [
        _margin_without_details(
            problem.limits[index], worst[index : index + 1], worst_sampled_cases, index
        )
        if index in brief
        else _margin_with_details(
            problem, box_for_limit(problem, index, step.nominal), worst, worst_sampled_cases
        )
        for index in range(len(problem.limits))
    ]


def smallest_margin_at_start(
    problem: ToleranceProblem, start_step: Step
) -> StartingDesignMargin | None:
    """Return the starting design's smallest worst-case margin, or None without limits."""
    has_limit = np.array([limit.spec.has_limit for limit in problem.limits])
    cases = start_step.cases[has_limit[start_step.cases.limit]]
    if not len(cases):
        return None
    row = int(cases.error.argmax())
    limit = problem.limits[cases.limit[row]]
    return StartingDesignMargin(
        limit.spec.name,
        limit.upper_or_lower,
        -float(cases.error[row]) / abs(limit.signed_error_weight),
    )


def worst_case_parameter_vectors(problem: ToleranceProblem, step: Step) -> Floats:
    """Return the distinct parameter vectors of the limits' worst cases, one to a row.

    Part-stress limits that the result reports without their part values are left out.
    """
    worst = step.spec_cases.worst_case_per_limit(range(len(problem.limits)))
    worst = worst[~np.isin(worst.limit, list(_limits_to_report_briefly(problem, worst)))]
    points = box_for_limit(problem, 0, step.nominal).values_at_offsets(
        worst.offsets, worst.settings
    )
    return points[distinct_row_indices(points)]


def _limits_to_report_briefly(
    problem: ToleranceProblem, worst_per_limit: WorstCaseTable
) -> set[int]:
    """Return the indices of the part-stress limits to report without their part values.

    Only the tightest keep their worst outcome in full, which bounds the size of the result.
    `worst_per_limit` holds each limit's worst case.
    """
    added = {limit.spec for limit in problem.part_limits.limits}
    by_error = np.argsort(-worst_per_limit.error, kind="stable").tolist()
    of_parts = [index for index in by_error if problem.limits[index].spec.name in added]
    room = max(_FEWEST_OUTCOMES, _MOST_VALUES // max(len(problem.parameters), 1))
    return set(of_parts[room:])


def _margin_without_details(
    limit: Limit, case: WorstCaseTable, worst_sampled_cases: WorstCaseTable | None, limit_index: int
) -> Margin:
    """Return a limit's margin alone, with no part values, RSS estimate or error budget."""
    spec = limit.spec
    error = float(case.error[0])
    frequency = float(case.frequency[0])
    monte_carlo = math.nan
    if worst_sampled_cases:
        monte_carlo = limit.measured_value_from_error(
            worst_sampled_cases.error[limit_index].item(),
            worst_sampled_cases.frequency[limit_index].item(),
        )
    place: dict[str, Any] = spec.domain.as_frequency_or_time_dict(frequency)
    return Margin(
        spec=spec.name,
        side=limit.upper_or_lower,
        response=spec.measurement.name,
        unit=spec.measurement.unit,
        limit=limit.measured_value_from_error(0.0, frequency) if spec.has_limit else None,
        worst=limit.measured_value_from_error(error, frequency),
        margin=-error / abs(limit.signed_error_weight) if spec.has_limit else None,
        offsets={},
        monte_carlo=_finite_or_none(monte_carlo),
        goal=spec.goal,
        id=spec.id,
        note=spec.note,
        error_per_unit=abs(limit.signed_error_weight),
        **place,
    )


def _margin_with_details(
    problem: ToleranceProblem,
    box: LimitToleranceBox,
    worst_per_limit: WorstCaseTable,
    worst_sampled_cases: WorstCaseTable | None,
) -> Margin:
    """Return the full `Margin` of `box.limit`, with part values, RSS estimate and error budget.

    `worst_per_limit` holds the worst case of every limit.
    """
    limit = box.limit
    spec = limit.spec
    case = worst_per_limit[box.index : box.index + 1]
    at = _frequencies_to_evaluate(problem, box, worst_per_limit)
    rss = rss_estimate(problem, box, case, at)
    nominal = float(spec.measurement.evaluate(box.model, box.nominal[None], at).value[0, 0])
    return replace(
        _margin_without_details(limit, case, worst_sampled_cases, box.index),
        nominal=_finite_or_none(nominal),
        rss=rss.value,
        rss_omitted=rss.why_omitted,
        budget=error_budget(problem, box, case, at, nominal),
        **_spec_frequency_and_values_of_case(problem, box, case),
    )


def _frequencies_to_evaluate(
    problem: ToleranceProblem, box: LimitToleranceBox, worst_per_limit: WorstCaseTable
) -> Floats:
    """Return the frequencies at which to evaluate the model for one limit's report.

    The first is that of the limit's worst case. For a costly model, the other limits' worst
    frequencies follow, so that one call serves them all.
    """
    at = worst_per_limit.frequency[[box.index]]
    if search_method_and_budgets_for(problem, [box.limit]).spare_evaluations:
        return at
    unit = box.limit.spec.domain.unit
    alike = [
        not limit.spec.measurement.single and limit.spec.domain.unit == unit
        for limit in problem.limits
    ]
    return np.append(at, worst_per_limit.frequency[alike])


def _finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _spec_frequency_and_values_of_case(
    problem: ToleranceProblem, box: LimitToleranceBox, case: WorstCaseTable
) -> dict[str, Any]:
    """Return one worst case's specification, frequency, offsets and part values as a dict.

    The keys are fields of both `Margin` and `LimitingCase`.
    """
    offsets = problem.by_name(case.offsets[0] + 0.0)  # adding zero turns -0.0 into 0.0
    for p in problem.parameters:
        if p.condition and not p.tolerance:  # it is held at its worse end
            offsets[p.name] = float(np.sign(p.value + p.bias - np.mean(p.condition)))
    return {
        "spec": box.limit.spec.name,
        "side": box.limit.upper_or_lower,
        **box.limit.spec.domain.as_frequency_or_time_dict(float(case.frequency[0])),
        "offsets": {
            p.name: offsets[p.name]
            for p in problem.parameters
            if p.tolerance or p.drifts or p.condition
        },
        "values": problem.by_name(box.values_at_offsets(case.offsets, case.settings)[0]),
        "tuning": {}
        if case.settings is None
        else trimmer_adjustments_by_name(problem, case.settings[0]),
    }
