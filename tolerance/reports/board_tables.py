"""The tables of a board's report, which its page and its workbook share."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from tolerance.problem.problem import ToleranceProblem
from tolerance.results.board import BoardResult
from tolerance.results.result import Margin, Result
from tolerance.results.section import TextTable
from tolerance.results.sections.headroom import OpAmpHeadroom
from tolerance.results.sections.proof import NO_BOUND, ProvenBound
from tolerance.results.sections.stress import StressTable, format_used_percentage
from tolerance.results.tables import (
    drift_term_names,
    drift_text,
    format_tolerance_or_range,
    margins_for_main_table,
)
from tolerance.results.verdict import compliance_of
from tolerance.results.wording import (
    format_frequency_or_time,
    format_name_list,
    format_with_unit,
    goal_or_no_limit_text,
)

NO_RESULT = "NO RESULT"


class NumberCell(NamedTuple):
    """A table cell with a number and a unit: text in HTML, but a true number in a workbook."""

    value: float  # in SI units
    unit: str
    digits: int = 5

    def __str__(self) -> str:
        return format_with_unit(self.value, self.unit, self.digits)


class PercentageCell(NumberCell):
    """A table cell with the used fraction of a part's rating, shown in HTML like "73.5%"."""

    def __str__(self) -> str:
        return format_used_percentage(self.value)


Cell = str | NumberCell


@dataclass(frozen=True)
class BoardTable:
    """One table of the report. Its title is also the name of its sheet in a workbook."""

    title: str
    header: list[str]
    rows: list[list[Cell]]
    note: str = ""

    @staticmethod
    def from_text_table(title: str, table: TextTable) -> BoardTable:
        """Convert a `TextTable` to a `BoardTable` with this title."""
        return BoardTable(title, table.header, [list(row) for row in table.rows])

    def without_empty_columns(self) -> BoardTable:
        """Return the table without the columns in which no row has anything."""
        used = [i for i in range(len(self.header)) if any(row[i] for row in self.rows)]
        rows = [[row[i] for i in used] for row in self.rows]
        return BoardTable(self.title, [self.header[i] for i in used], rows, self.note)


def board_tables(board: BoardResult, problems: Mapping[str, ToleranceProblem]) -> list[BoardTable]:
    """Return a board's tables of compliance, stress, parts and conditions, unless empty.

    `problems` maps the name of each analysis that has a result to its problem.
    """
    results = {row.name: row.result for row in board.analyses if row.result}
    tables = [
        _compliance_matrix(board),
        _stress_table(results),
        _headroom_table(results),
        _part_table(results, problems),
        _condition_table(results),
    ]
    return [table.without_empty_columns() for table in tables if table.rows]


def _compliance_matrix(board: BoardResult) -> BoardTable:
    """Tabulate the limits of all analyses, sorted by requirement id.

    An analysis without a result gets one row that says so.
    """
    header = ["id", "analysis", "specification", "side", "limit", "nominal", "worst case", "at"]
    header += ["margin", "proven", "result", "note"]
    rows: list[list[Cell]] = []
    for row in sorted(board.analyses, key=lambda row: row.name):
        result = row.result
        if result is None:
            rows.append(["", row.name, *[""] * 8, NO_RESULT, ""])
            continue
        margins = margins_for_main_table(result)
        rows += [
            [margin.id, row.name, *_compliance_row_cells(result, margin)] for margin in margins
        ]
    rows.sort(key=lambda row: (not row[0], _natural_sort_key(str(row[0]))))
    note = "Each side of each specification, by its requirement. A negative margin is a miss."
    if any(row[header.index("proven")] for row in rows):
        note += " “Proven” is a bound on the margin that no outcome can break."
    return BoardTable("Compliance matrix", header, rows, note)


def _natural_sort_key(text: str) -> list[tuple[int, str]]:
    """Return a key that sorts REQ-9 before REQ-10."""
    return [(len(part), part) if part.isdigit() else (0, part) for part in re.split(r"(\d+)", text)]


def _compliance_row_cells(result: Result, margin: Margin) -> list[Cell]:
    def amount(value: float | None, digits: int = 5) -> Cell:
        return "" if value is None else NumberCell(value, margin.unit, digits)

    proof = result.section(ProvenBound)
    proven = proof.format_proven_margin(result, margin) if proof and margin.has_limit else ""
    return [
        margin.spec,
        margin.side,
        amount(margin.limit, 6) or (goal_or_no_limit_text(margin) if margin.goal else "none"),
        amount(margin.nominal),
        amount(margin.worst),
        format_frequency_or_time(margin),
        amount(margin.margin, 4),
        "no" if proven == NO_BOUND else proven,
        compliance_of(result, margin).value,
        margin.note,
    ]


def _stress_table(results: Mapping[str, Result]) -> BoardTable:
    """Tabulate the part stresses of all analyses, starting with the nearest to its rating."""
    by_use: list[tuple[float, list[Cell]]] = []
    for name, result in results.items():
        section = result.section(StressTable)
        margins = {(margin.spec, margin.side): margin for margin in result.margins}
        for row in section.stress if section else ():
            sizes = [NumberCell(size, row.unit, 4) for size in (row.worst, row.rating, row.allowed)]
            verdict = compliance_of(result, margins[row.spec, row.side]).value
            used = PercentageCell(row.used, "%")
            by_use.append((row.used, [row.part, row.quantity, *sizes, used, verdict, name]))
    by_use.sort(key=lambda pair: -pair[0])
    header = ["part", "stress", "worst case", "rating", "allowed", "used", "result", "analysis"]
    note = "“Allowed” is the rating after derating, and “used” is the worst case over that."
    return BoardTable("Stress", header, [row for _, row in by_use], note)


def _headroom_table(results: Mapping[str, Result]) -> BoardTable:
    """Tabulate how near each op-amp's input and output come to a supply, the nearest first."""
    by_margin: list[tuple[float, list[Cell]]] = []
    for name, result in results.items():
        section = result.section(OpAmpHeadroom)
        margins = {margin.spec: margin for margin in result.margins}
        for row in section.tightest_headroom_per_pin() if section else ():
            volts = [NumberCell(size, "V", 4) for size in (row.needed, row.worst, row.margin)]
            verdict = compliance_of(result, margins[row.spec]).value
            cells: list[Cell] = [f"{row.part} {row.pin}", row.supply, *volts, verdict, name]
            by_margin.append((row.margin, cells))
    by_margin.sort(key=lambda pair: pair[0])
    header = ["op-amp", "supply", "headroom", "least distance", "margin", "result", "analysis"]
    note = "An op-amp is linear only while each pin keeps its headroom from the supplies."
    return BoardTable("Headroom", header, [cells for _, cells in by_margin], note)


def _part_table(
    results: Mapping[str, Result], problems: Mapping[str, ToleranceProblem]
) -> BoardTable:
    """Tabulate each part's value, tolerance and drift, and the analyses that use the part.

    A part gets several rows if the analyses give it different data.
    """
    users: dict[tuple[Cell, ...], list[str]] = {}
    for analysis, result in results.items():
        sources: dict[str, dict[str, None]] = {}
        for origin in problems[analysis].basis.origins:
            if origin.source:
                sources.setdefault(origin.parameter, {})[origin.source] = None
        terms = drift_term_names(result)
        for name, value in result.parameters.items():
            if name in result.conditions:
                continue
            drifts = {term: drift_text(result, name, term) for term in terms}
            cells = (
                name,
                NumberCell(value, result.units[name], 6),
                format_tolerance_or_range(result, name),
                ", ".join(f"{term} {text}" for term, text in drifts.items() if text),
                "; ".join(sources.get(name, ())),
            )
            users.setdefault(cells, []).append(analysis)
    rows: list[list[Cell]] = [[*cells, format_name_list(sorted(n))] for cells, n in users.items()]
    rows.sort(key=lambda row: _natural_sort_key(str(row[0])))
    header = ["part", "value", "tolerance", "drift", "source", "analyses"]
    return BoardTable("Parts", header, rows, "A part has a row for each set of its figures.")


def _condition_table(results: Mapping[str, Result]) -> BoardTable:
    users: dict[tuple[Cell, ...], list[str]] = {}
    for analysis, result in results.items():
        for name, ends in result.conditions.items():
            low, high = (NumberCell(end, result.units[name]) for end in ends)
            users.setdefault((name, low, high), []).append(analysis)
    rows: list[list[Cell]] = [[*cells, format_name_list(sorted(n))] for cells, n in users.items()]
    rows.sort(key=lambda row: str(row[0]))
    return BoardTable("Conditions", ["condition", "from", "to", "analyses"], rows)


def warnings_and_assumptions(board: BoardResult) -> Iterator[tuple[str, str]]:
    """Yield (label, text) for a board's missing results, warnings, assumptions and gaps."""
    for row in board.analyses:
        if row.result is None:
            yield "No result", f"{row.name}: {row.message or f'It is {row.status}.'}"
    yield from (("Warning", text) for text in board.all_warnings())
    yield from (("Assumption", text) for text in board.document.assumptions)
    results = [row.result for row in board.analyses if row.result]
    searched = [r.name for r in results if r.guarantee == "searched" and r.bound is None]
    if searched:
        text = "not all corners were visited, so a worse outcome may exist."
        yield "Scope", f"{', '.join(searched)}: {text}"
    for result in results:
        section = result.section(StressTable)
        if section and section.unrated:
            yield (
                "Scope",
                f"{result.name}: these have no rating: {format_name_list(section.unrated)}.",
            )
    if board.passed_over:
        yield "Scope", f"These files hold no analysis: {', '.join(board.passed_over)}."
