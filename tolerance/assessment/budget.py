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
from design.differences import wrap_to_half_period
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.result import CONDITION, INTERACTION, TOLERANCE, TUNING, BudgetRow
from tolerance.worstcase.box import LimitToleranceBox
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.tuning.situations import ConditionAndDriftSpace

_ROUNDING = 1e-13  # A contribution below this share of the response is none.


class ParameterDeviation(NamedTuple):
    """One entry of an error budget: a parameter's shift due to one source, such as drift."""

    parameter: int
    term: str
    shift: float


def error_budget(
    problem: ToleranceProblem,
    box: LimitToleranceBox,
    case: WorstCaseTable,
    frequencies: Floats,
    nominal: float,
) -> list[BudgetRow]:
    """Split one limit's worst-case deviation into the contribution of each cause.

    The largest contribution comes first, and the interaction between the causes last. `case` is the
    worst case of `box.limit`, and `nominal` is the response at the nominal values. `frequencies[0]`
    is the worst case's frequency. Any further `frequencies` are evaluated in the same call of the
    model.
    """
    worst = box.limit.measured_value_from_error(float(case.error[0]), float(frequencies[0]))
    origin = nominal_parts_at_case_conditions(box, case)
    conditions = [
        ParameterDeviation(index, CONDITION, origin[index] - box.nominal[index])
        for index in np.flatnonzero(origin != box.nominal).tolist()
    ]
    parts = _split_part_deviations(problem, box, case, origin)
    if not math.isfinite(worst - nominal) or not (conditions or parts):
        return []

    effects = (
        _evaluate_responses(
            box, _one_at_a_time_points(box.nominal, conditions, origin), frequencies
        )
        - nominal
    )
    if parts and search_method_and_budgets_for(problem, [box.limit]).spare_evaluations:
        responses = _evaluate_responses(
            box, np.vstack([origin, _one_at_a_time_points(origin, parts)]), frequencies
        )
        effects = np.append(effects, responses[1:] - responses[0])
    elif parts:
        slopes = response_gradient_at(box, origin, frequencies)
        effects = np.append(effects, [slopes[part.parameter] * part.shift for part in parts])
    if box.limit.spec.measurement.is_direct_model_response:
        effects = wrap_to_half_period(effects, box.limit.spec.response.wrap_period)

    least = _ROUNDING * max(abs(worst), abs(nominal))
    rows = [
        BudgetRow(problem.names[cause.parameter], cause.term, effect)
        for cause, effect in zip([*conditions, *parts], effects.tolist(), strict=True)
        if least < abs(effect) < math.inf
    ]
    rows.sort(key=lambda row: -abs(row.contribution))
    rest = worst - nominal - math.fsum(row.contribution for row in rows)
    return [*rows, BudgetRow("", INTERACTION, rest if abs(rest) > least else 0.0)]


def nominal_parts_at_case_conditions(box: LimitToleranceBox, case: WorstCaseTable) -> Floats:
    """Return a parameter point with nominal parts, at the operating conditions of `case`."""
    middles, half_widths = box.tolerances.undrifted_centres_and_half_widths(box.nominal)
    shift = middles + half_widths * case.offsets[0] - box.nominal
    return box.nominal + shift * box.tolerances.conditions


def response_gradient_at(
    box: LimitToleranceBox, parameter_vector: Floats, frequencies: Floats
) -> Floats:
    """Return the gradient of the response by the parameters, at `frequencies[0]`."""
    states = box.limit.spec.measurement.evaluate_at_each_operating_point(
        box.model, parameter_vector[None], frequencies, "all"
    )
    slopes = box.limit.worst_over_operating_points(states).by_parameter
    assert slopes is not None
    return np.asarray(slopes[0, 0])


def _split_part_deviations(
    problem: ToleranceProblem, box: LimitToleranceBox, case: WorstCaseTable, origin: Floats
) -> list[ParameterDeviation]:
    """Split each part's worst-case deviation from nominal into tolerance, drift and tuning."""
    tolerances = box.tolerances
    places = case.offsets[0]  # of the initial values
    drifted = places
    if case.settings is not None:  # a tuned board's tolerance and drift may pull opposite ways
        situations = ConditionAndDriftSpace(problem, box.nominal)
        [places], [situation] = situations.decompose_box_offsets(case.offsets)
        drifted = situations.split_conditions_and_drift(situation)[1]
    middles, half_widths = tolerances.undrifted_centres_and_half_widths(box.nominal)
    initial = (middles + half_widths * places - box.nominal) * ~tolerances.conditions
    causes = [ParameterDeviation(index, TOLERANCE, initial[index]) for index in range(len(origin))]

    if tolerances.drift:
        middles, half_widths = tolerances.drift.term_middles_and_half_widths(origin, box.nominal)
        shifts = middles + half_widths * drifted
        for index, parameter in enumerate(problem.parameters):
            for term, row in zip(
                parameter.drift, tolerances.drift.term_indices_of_parameter(parameter), strict=True
            ):
                causes.append(ParameterDeviation(index, term.name, shifts[row, index]))
    if case.settings is not None:
        added = (
            box.values_at_offsets(case.offsets, case.settings) - box.values_at_offsets(case.offsets)
        )[0]
        causes += [ParameterDeviation(index, TUNING, added[index]) for index in range(len(added))]
    return [cause for cause in causes if cause.shift]


def _one_at_a_time_points(
    parameter_vector: Floats,
    deviations: list[ParameterDeviation],
    exact_shifted_values: Floats | None = None,
) -> Floats:
    """Return a copy of the parameter values for each deviation, with only that one applied.

    A deviation is one parameter's shift due to one source, such as drift. If `exact_shifted_values`
    is given, the shifted parameter takes its exact value from there, so that the copy matches a
    cached call of the model.
    """
    points = np.tile(parameter_vector, (len(deviations), 1))
    for row, (index, _, shift) in enumerate(deviations):
        points[row, index] = (
            parameter_vector[index] + shift
            if exact_shifted_values is None
            else exact_shifted_values[index]
        )
    return points


def _evaluate_responses(
    box: LimitToleranceBox, parameter_vectors: Floats, frequencies: Floats
) -> Floats:
    """Return the response at `frequencies[0]` for each row of `parameter_vectors`."""
    if not len(parameter_vectors):
        return np.empty(0)
    states = box.limit.spec.measurement.evaluate_at_each_operating_point(
        box.model, parameter_vectors, frequencies
    )
    return box.limit.worst_over_operating_points(states).value[:, 0]
