"""Reading the limiting cases and the margins off a search."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from design.arrays import Bools, Floats, first_rows
from design.specs.limits import Limit
from tolerance.assessment.budget import error_budget
from tolerance.assessment.rss import rss_estimate
from tolerance.assessment.tuning import trimmer_amounts
from tolerance.centering.step import Step
from tolerance.problem.drift import TEMPCO
from tolerance.problem.effort import effort_for
from tolerance.problem.parameter import TEMPERATURE
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.result import LimitingCase, Margin
from tolerance.results.sections.centering import StartMargin
from tolerance.worstcase.box import Box, box_of
from tolerance.worstcase.cases import Cases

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
    brief = _limits_without_outcomes(problem, step.spec_cases.leaders(range(len(problem.limits))))
    cases = cases[~np.isin(cases.limit, list(brief))]
    boxes = {index: box_of(problem, index, step.nominal) for index in set(cases.limit.tolist())}
    parts_inside = (np.abs(cases.offsets) < 1).sum(axis=1)
    waiting = np.lexsort((-cases.error, parts_inside))
    rows = []
    while len(waiting):
        row = waiting[0]
        waiting = waiting[1:]
        rows.append(row)
        box = boxes[cases.limit[row]]
        waiting = waiting[~_mark_equivalent_cases(problem, box, cases, row)[waiting]]
    rows.sort(key=lambda row: (-cases.error[row], row))
    limiting = []
    for row in rows:
        box = boxes[cases.limit[row]]
        case = cases[row : row + 1]
        fields = _case_fields(problem, box, case)
        idle = _idle_parts(problem, box, case, all_margins[box.index]) & fields["offsets"].keys()
        limiting.append(LimitingCase(error=float(case.error[0]), idle=sorted(idle), **fields))
    return limiting


def _idle_parts(problem: ToleranceProblem, box: Box, case: Cases, margin: Margin) -> set[str]:
    """Return the names of the parts and the conditions that have no effect on one worst case.

    Such a parameter has a negligible slope there, and also adds nothing to the limit's error
    budget. Either test alone would miss an effect: the slope is zero at a peak, and one factor of a
    product may contribute nothing by itself.
    """
    slopes = np.abs(box.by_offset(np.abs(case.gradient))[0])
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


def _mark_equivalent_cases(problem: ToleranceProblem, box: Box, cases: Cases, row: int) -> Bools:
    """Return a mask of the cases that differ from case `row` only in parts with no effect."""
    frequency = cases.frequency[row]
    low, high = box.limit.spec.domain.interval or (frequency, frequency)
    same_place = np.abs(cases.frequency - frequency) <= _SAME_PEAK * min(frequency, high - low)
    same_place &= cases.limit == box.index
    if math.isinf(cases.error[row]):  # outcomes with no value have no slopes to tell them apart
        return np.asarray(same_place)
    slopes = box.by_offset(np.abs(cases.gradient))
    # Most of a black box's gradients are estimates. A part is idle if any case here finds it flat
    # at an end of its range. Being flat inside the range shows nothing, since a peak is flat too.
    at_an_end = same_place[:, None] & (np.abs(cases.offsets) == 1)
    least_slopes = slopes.min(axis=0, where=at_an_end, initial=np.inf)
    slopes = np.minimum(np.maximum(slopes, slopes[row]), least_slopes)
    distance = np.abs(cases.offsets - cases.offsets[row])
    effect = (slopes * distance).sum(axis=1, where=distance > _SAME_OFFSET)
    size = abs(cases.error[row]) + box.limit.size
    no_effect = max(_NO_EFFECT, _NOISE_FACTOR * problem.noise) * size
    return np.asarray(same_place & (effect <= no_effect))


def margins(problem: ToleranceProblem, step: Step, sampled: Cases | None = None) -> list[Margin]:
    """Return the margin of each side of each specification.

    `sampled` holds the worst case of each limit among the outcomes of a yield run.
    """
    worst = step.spec_cases.leaders(range(len(problem.limits)))
    brief = _limits_without_outcomes(problem, worst)
    return [
        _brief_margin(problem.limits[index], worst[index : index + 1], sampled, index)
        if index in brief
        else _margin(problem, box_of(problem, index, step.nominal), worst, sampled)
        for index in range(len(problem.limits))
    ]


def start_margin(problem: ToleranceProblem, start: Step) -> StartMargin | None:
    """Return the smallest margin in the search of the starting design, or None without limits."""
    has_limit = np.array([limit.spec.has_limit for limit in problem.limits])
    cases = start.cases[has_limit[start.cases.limit]]
    if not len(cases):
        return None
    row = int(cases.error.argmax())
    limit = problem.limits[cases.limit[row]]
    return StartMargin(limit.spec.name, limit.side, -float(cases.error[row]) / abs(limit.factor))


def worst_points(problem: ToleranceProblem, step: Step) -> Floats:
    """Return the distinct parameter values (K, n) of the worst cases that a result gives."""
    worst = step.spec_cases.leaders(range(len(problem.limits)))
    worst = worst[~np.isin(worst.limit, list(_limits_without_outcomes(problem, worst)))]
    points = box_of(problem, 0, step.nominal).points(worst.offsets, worst.settings)
    return points[first_rows(points)]


def _limits_without_outcomes(problem: ToleranceProblem, worst: Cases) -> set[int]:
    """Return the indices of the part-stress limits to report without their part values.

    Only the tightest keep their worst outcome in full, which bounds the size of the result. `worst`
    holds each limit's worst case.
    """
    added = {limit.spec for limit in problem.part_limits.limits}
    by_error = np.argsort(-worst.error, kind="stable").tolist()
    of_parts = [index for index in by_error if problem.limits[index].spec.name in added]
    room = max(_FEWEST_OUTCOMES, _MOST_VALUES // max(len(problem.parameters), 1))
    return set(of_parts[room:])


def _brief_margin(limit: Limit, case: Cases, sampled: Cases | None, index: int) -> Margin:
    """Return a limit's margin alone, with no part values, RSS estimate or error budget."""
    spec = limit.spec
    error = float(case.error[0])
    frequency = float(case.frequency[0])
    monte_carlo = math.nan
    if sampled:
        monte_carlo = limit.response_at(
            sampled.error[index].item(), sampled.frequency[index].item()
        )
    place: dict[str, Any] = spec.domain.place_fields(frequency)
    return Margin(
        spec=spec.name,
        side=limit.side,
        response=spec.measurement.name,
        unit=spec.measurement.unit,
        limit=limit.response_at(0.0, frequency) if spec.has_limit else None,
        worst=limit.response_at(error, frequency),
        margin=-error / abs(limit.factor) if spec.has_limit else None,
        offsets={},
        monte_carlo=_finite_or_none(monte_carlo),
        goal=spec.goal,
        id=spec.id,
        note=spec.note,
        error_per_unit=abs(limit.factor),
        **place,
    )


def _margin(problem: ToleranceProblem, box: Box, worst: Cases, sampled: Cases | None) -> Margin:
    """Return the full `Margin` of `box.limit`, with part values, RSS estimate and error budget.

    `worst` holds the worst case of every limit.
    """
    limit = box.limit
    spec = limit.spec
    case = worst[box.index : box.index + 1]
    at = _frequencies_to_evaluate(problem, box, worst)
    rss = rss_estimate(problem, box, case, at)
    nominal = float(spec.measurement.evaluate(box.model, box.nominal[None], at).value[0, 0])
    return replace(
        _brief_margin(limit, case, sampled, box.index),
        nominal=_finite_or_none(nominal),
        rss=rss.value,
        rss_omitted=rss.why_omitted,
        budget=error_budget(problem, box, case, at, nominal),
        **_case_fields(problem, box, case),
    )


def _frequencies_to_evaluate(problem: ToleranceProblem, box: Box, worst: Cases) -> Floats:
    """Return the frequencies at which to evaluate the model for one limit's report.

    The first is that of the limit's worst case. For a costly model, the other limits' worst
    frequencies follow, so that one call serves them all.
    """
    at = worst.frequency[[box.index]]
    if effort_for(problem, [box.limit]).spare_evaluations:
        return at
    unit = box.limit.spec.domain.unit
    alike = [
        not limit.spec.measurement.single and limit.spec.domain.unit == unit
        for limit in problem.limits
    ]
    return np.append(at, worst.frequency[alike])


def _finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _case_fields(problem: ToleranceProblem, box: Box, case: Cases) -> dict[str, Any]:
    """Return one worst case's specification, frequency, offsets and part values as a dict.

    The keys are fields of both `Margin` and `LimitingCase`.
    """
    offsets = problem.by_name(case.offsets[0] + 0.0)  # adding zero turns -0.0 into 0.0
    for p in problem.parameters:
        if p.condition and not p.tolerance:  # it is held at its worse end
            offsets[p.name] = float(np.sign(p.value + p.bias - np.mean(p.condition)))
    return {
        "spec": box.limit.spec.name,
        "side": box.limit.side,
        **box.limit.spec.domain.place_fields(float(case.frequency[0])),
        "offsets": {
            p.name: offsets[p.name]
            for p in problem.parameters
            if p.tolerance or p.drifts or p.condition
        },
        "values": problem.by_name(box.points(case.offsets, case.settings)[0]),
        "tuning": {} if case.settings is None else trimmer_amounts(problem, case.settings[0]),
    }
