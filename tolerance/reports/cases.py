"""The limiting cases as tables of part values, with a column for each case."""

from __future__ import annotations

import math
from collections import Counter
from typing import NamedTuple

from design.specs.limits import Limit
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.reports import naming
from tolerance.reports.compliance import format_quantity_or_dash
from tolerance.results.margins import weighted_margin
from tolerance.results.result import LimitingCase, Margin, Result
from tolerance.results.sections.tuning import format_trimmer_settings
from tolerance.results.tables import margins_to_explain_in_report
from tolerance.results.wording import format_frequency_or_time

_COLUMNS = 6  # This many fit across a printed page. A problem with more limits gets two tables.
_MOST_TIES = 2  # A limit shows this many further cases at most, to leave room for the others.


class PartValueCell(NamedTuple):
    """A table cell with one part's value, and any trimmer adjustment, in one worst case."""

    end: str  # "high" or "low", or "" inside its range
    value: str
    tuning: str  # what the board's tuning added to it


class WorstCaseColumn(NamedTuple):
    """One worst case as a column of a report's table, with the value of each part in it."""

    name: str
    at: str
    response: str
    active: bool  # its limit is among those that set the worst error
    cells: list[PartValueCell]


def worst_case_column_groups(
    problem: ToleranceProblem, result: Result, part_names: list[str]
) -> list[list[WorstCaseColumn]]:
    """Lay out the worst cases as one or two tables, each a list of columns.

    Each limit's worst case comes first, tightest first, and then cases that tie with the worst.
    """
    limits = {(limit.spec.name, limit.upper_or_lower): limit for limit in problem.limits}
    active = {(case.spec, case.side) for case in result.active}
    room = _COLUMNS if len(margins_to_explain_in_report(result)) <= _COLUMNS else 2 * _COLUMNS
    columns = []
    for case, response in _worst_cases_to_tabulate(result, limits, active)[:room]:
        limit = limits[case.spec, case.side]
        columns.append(
            WorstCaseColumn(
                name=naming.limit_name(limit),
                at=format_frequency_or_time(case),
                response=format_quantity_or_dash(response, limit.spec.measurement.unit),
                active=(case.spec, case.side) in active,
                cells=[_part_value_cell(result, case, name) for name in part_names],
            )
        )
    columns.sort(key=lambda column: not column.active)
    if len(columns) <= _COLUMNS:
        return [columns]
    half = math.ceil(len(columns) / 2)
    return [columns[:half], columns[half:]]


def _worst_cases_to_tabulate(
    result: Result, limits: dict[tuple[str, str], Limit], active_spec_sides: set[tuple[str, str]]
) -> list[tuple[LimitingCase | Margin, float]]:
    """Return (worst case, response value) pairs for the table, the most important first."""

    def slack(margin: Margin) -> tuple[bool, float]:
        key = margin.spec, margin.side
        return key not in active_spec_sides, weighted_margin(margin)

    shown: list[tuple[LimitingCase | Margin, float]]
    shown = [
        (margin, margin.worst) for margin in sorted(margins_to_explain_in_report(result), key=slack)
    ]
    ties = Counter[tuple[str, str]]()
    for case in result.active:
        key = case.spec, case.side
        is_new = all(
            _worst_case_column_signature(case) != _worst_case_column_signature(other)
            for other, _ in shown
        )
        if is_new and ties[key] < _MOST_TIES:
            ties[key] += 1
            shown.append(
                (case, limits[key].measured_value_from_error(case.error, case.frequency or 0.0))
            )
    return shown


def _worst_case_column_signature(case: LimitingCase | Margin) -> tuple[object, ...]:
    """Return a value that is equal for two worst cases that look the same in a table."""
    values = [f"{value:.5g}" for value in (case.values or case.offsets).values()]
    return case.spec, case.side, format_frequency_or_time(case), values


def _part_value_cell(result: Result, case: LimitingCase | Margin, name: str) -> PartValueCell:
    offset = case.offsets.get(name, 0.0)
    value = f"{offset:+.2f}"  # a run of an early release has the offsets alone
    if case.values:
        value = format_quantity(case.values[name], result.units[name], 5)
    end = {1.0: "high", -1.0: "low"}.get(offset, "")
    return PartValueCell(end, value, format_trimmer_settings(result, case).get(name, ""))
