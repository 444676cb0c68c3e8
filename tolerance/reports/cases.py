"""The limiting cases as tables of part values, with a column for each case."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.reports import naming
from tolerance.reports.compliance import figure
from tolerance.results.result import LimitingCase, Margin, Result
from tolerance.results.sections.tuning import trimmer_settings
from tolerance.results.wording import place

_COLUMNS = 6  # that fit across a printed page. Many limits get two such tables
_MOST_TIES = 2  # further cases of one limit


class Cell(NamedTuple):
    """A part's value in one case."""

    end: str  # "high" or "low", or "" inside its range
    value: str
    tuning: str  # what the board's tuning added to it


class Column(NamedTuple):
    """One case."""

    name: str
    at: str
    response: str
    active: bool  # it limits the design, and is not only the worst of a limit that has more room
    cells: list[Cell]


def case_tables(problem: ToleranceProblem, result: Result, parts: list[str]) -> list[list[Column]]:
    """Return each limit's worst case, tightest first, and then cases that tie with the worst."""
    limits = {(limit.spec.name, limit.side): limit for limit in problem.limits}
    active = {(case.spec, case.side) for case in result.active}

    def room(margin: Margin) -> tuple[bool, float]:
        key = margin.spec, margin.side
        return key not in active, (margin.margin or 0) * abs(limits[key].factor)

    shown: list[tuple[LimitingCase | Margin, float]]
    shown = [(margin, margin.worst) for margin in sorted(result.margins, key=room)]
    ties = Counter[tuple[str, str]]()
    for case in result.active:
        key = case.spec, case.side
        if ties[key] < _MOST_TIES and not any(_same(case, other) for other, _ in shown):
            ties[key] += 1
            shown.append((case, limits[key].response_at(case.error, case.frequency or 0.0)))
    shown = shown[: _COLUMNS * (1 + (len(result.margins) > _COLUMNS))]
    columns = [
        Column(
            name=naming.limit_name(limit := limits[own.spec, own.side]),
            at=place(own),
            response=figure(response, limit.spec.measurement.unit),
            active=(own.spec, own.side) in active,
            cells=[_cell(result, own, name) for name in parts],
        )
        for own, response in shown
    ]
    columns.sort(key=lambda column: not column.active)
    half = len(columns) if len(columns) <= _COLUMNS else -(-len(columns) // 2)
    return [table for table in (columns[:half], columns[half:]) if table]


def _same(one: LimitingCase, other: LimitingCase | Margin) -> bool:
    def key(case: LimitingCase | Margin) -> tuple[object, ...]:
        values = [f"{value:.5g}" for value in (case.values or case.offsets).values()]
        return case.spec, case.side, place(case), values

    return key(one) == key(other)


def _cell(result: Result, case: LimitingCase | Margin, name: str) -> Cell:
    offset = case.offsets.get(name, 0.0)
    # A run of an early release has the offsets alone.
    value = format_quantity(case.values[name], result.units[name], 5) if case.values else ""
    return Cell(
        {1.0: "high", -1.0: "low"}.get(offset, ""),
        value or f"{offset:+.2f}",
        trimmer_settings(result, case).get(name, ""),
    )
