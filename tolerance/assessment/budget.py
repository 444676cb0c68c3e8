"""The error budget of a limit: what each cause adds to its worst case.

    worst - nominal = conditions + tolerances + drift + tuning + interaction

Each condition is moved alone from its nominal value to that of the worst case. With all of them
there, each term of each part is then applied alone, at the size that it has in the worst case. The
interaction is what is left. Where a call of the model is dear, its slopes stand in for the parts'
own calls.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from design.differences import wrap_around
from tolerance.problem.effort import effort_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.result import CONDITION, INTERACTION, TOLERANCE, TUNING, BudgetRow
from tolerance.worstcase.box import Box
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.tuning.situations import Situations

_ROUNDING = 1e-13  # A contribution below this share of the response is none.


class Cause(NamedTuple):
    """One entry of an error budget: a parameter's shift due to one source, such as drift."""

    parameter: int
    term: str
    shift: float


def error_budget(
    problem: ToleranceProblem, box: Box, case: Cases, at: Floats, nominal: float
) -> list[BudgetRow]:
    """Split one limit's worst-case deviation into the contribution of each cause.

    The largest contribution comes first, and the interaction between the causes last. `case` is the
    worst case of `box.limit`, and `nominal` is the response at the nominal values. `at[0]` is the
    worst case's frequency. Any further frequencies in `at` are evaluated in the same call of the
    model.
    """
    worst = box.limit.response_at(float(case.error[0]), float(at[0]))
    origin = at_worst_conditions(box, case)
    conditions = [
        Cause(index, CONDITION, origin[index] - box.nominal[index])
        for index in np.flatnonzero(origin != box.nominal).tolist()
    ]
    parts = _split_part_deviations(problem, box, case, origin)
    if not math.isfinite(worst - nominal) or not (conditions or parts):
        return []

    effects = _responses(box, _points_with_one_cause(box.nominal, conditions, origin), at) - nominal
    if parts and effort_for(problem, [box.limit]).spare_evaluations:
        responses = _responses(box, np.vstack([origin, _points_with_one_cause(origin, parts)]), at)
        effects = np.append(effects, responses[1:] - responses[0])
    elif parts:
        slopes = slopes_at(box, origin, at)
        effects = np.append(effects, [slopes[part.parameter] * part.shift for part in parts])
    if box.limit.spec.measurement.is_plain:
        effects = wrap_around(effects, box.limit.spec.response.period)

    least = _ROUNDING * max(abs(worst), abs(nominal))
    rows = [
        BudgetRow(problem.names[cause.parameter], cause.term, effect)
        for cause, effect in zip([*conditions, *parts], effects.tolist(), strict=True)
        if least < abs(effect) < math.inf
    ]
    rows.sort(key=lambda row: -abs(row.contribution))
    rest = worst - nominal - math.fsum(row.contribution for row in rows)
    return [*rows, BudgetRow("", INTERACTION, rest if abs(rest) > least else 0.0)]


def at_worst_conditions(box: Box, case: Cases) -> Floats:
    """Return a parameter point with nominal parts, at the operating conditions of `case`."""
    middles, half_widths = box.tolerances.initial(box.nominal)
    shift = middles + half_widths * case.offsets[0] - box.nominal
    return box.nominal + shift * box.tolerances.conditions


def slopes_at(box: Box, point: Floats, at: Floats) -> Floats:
    """Return the gradient of the response by the parameters, at the frequency `at[0]`."""
    states = box.limit.spec.measurement.evaluate_states(box.model, point[None], at, "all")
    slopes = box.limit.worst_of(states).by_parameter
    assert slopes is not None
    return np.asarray(slopes[0, 0])


def _split_part_deviations(
    problem: ToleranceProblem, box: Box, case: Cases, origin: Floats
) -> list[Cause]:
    """Split each part's worst-case deviation from nominal into tolerance, drift and tuning."""
    tolerances = box.tolerances
    places = case.offsets[0]  # of the initial values
    drifted = places
    if case.settings is not None:  # a tuned board's tolerance and drift may pull opposite ways
        situations = Situations(problem, box.nominal)
        [places], [situation] = situations.of_outcomes(case.offsets)
        drifted = situations.split(situation)[1]
    middles, half_widths = tolerances.initial(box.nominal)
    initial = (middles + half_widths * places - box.nominal) * ~tolerances.conditions
    causes = [Cause(index, TOLERANCE, initial[index]) for index in range(len(origin))]

    if tolerances.drift:
        middles, half_widths = tolerances.drift.linear_terms(origin, box.nominal)
        shifts = middles + half_widths * drifted
        for index, parameter in enumerate(problem.parameters):
            for term, row in zip(parameter.drift, tolerances.drift.rows_of(parameter), strict=True):
                causes.append(Cause(index, term.name, shifts[row, index]))
    if case.settings is not None:
        added = (box.points(case.offsets, case.settings) - box.points(case.offsets))[0]
        causes += [Cause(index, TUNING, added[index]) for index in range(len(added))]
    return [cause for cause in causes if cause.shift]


def _points_with_one_cause(
    point: Floats, causes: list[Cause], ends: Floats | None = None
) -> Floats:
    """Return one copy of `point` for each cause, with only that cause's shift applied.

    If `ends` is given, the shifted parameter takes its exact value from there, so that the point
    matches a cached call of the model.
    """
    points = np.tile(point, (len(causes), 1))
    for row, (index, _, shift) in enumerate(causes):
        points[row, index] = point[index] + shift if ends is None else ends[index]
    return points


def _responses(box: Box, points: Floats, at: Floats) -> Floats:
    """Return the response at each row of parameter values in `points`, at the frequency `at[0]`."""
    if not len(points):
        return np.empty(0)
    states = box.limit.spec.measurement.evaluate_states(box.model, points, at)
    return box.limit.worst_of(states).value[:, 0]
