"""The section about the stress on each part, against its derated ratings."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from tolerance.results.result import Result
from tolerance.results.section import (
    Error,
    ResultSection,
    StatementTopic,
    SummaryStatement,
    TablePosition,
    TextTable,
)
from tolerance.results.verdict import compliance_of
from tolerance.results.wording import (
    format_count_with_noun,
    format_frequency_or_time,
    format_name_list,
    format_with_unit,
)


@dataclass(frozen=True)
class PartStress:
    """One part's worst-case power, voltage, current or temperature, with its rating."""

    part: str
    quantity: str  # "power", "voltage", "current" or "temperature"
    worst: Error  # its size, in whichever direction counts
    rating: float
    allowed: float  # the rating after derating
    used: Error  # worst / allowed
    unit: str
    origin: str  # where the rating is written
    spec: str  # the row among the result's margins that has this worst case
    side: str
    bench: str
    specs: list[str]  # all the specifications that hold this rating


@dataclass(frozen=True)
class StressTable(ResultSection):
    """The result section with each part's stress against its ratings, and the unrated parts."""

    stress: list[PartStress]  # from the largest share used to the least
    unrated: list[str]

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        if self.unrated:
            text = (
                "These have no rating, so their stress is not judged: "
                f"{format_name_list(self.unrated)}."
            )
            yield SummaryStatement(StatementTopic.BASIS, text)
        if not self.stress or math.isinf(self.stress[0].used):
            return
        first = self.stress[0]
        text = (
            f"The most stressed part is {first.part}: its {first.quantity} reaches "
            f"{format_with_unit(first.worst, first.unit, 5)}, "
            f"which is {format_used_percentage(first.used)} of the "
            f"{format_with_unit(first.allowed, first.unit, 4)} allowed."
        )
        if first.used == 0:
            text = (
                "No part is stressed at all. Stress comes from the sources' DC values and "
                "waveforms, and not from an AC amplitude or a port."
            )
        overstressed = list(dict.fromkeys(row.part for row in self.stress if row.used > 1))
        if len(overstressed) > 1:
            text += f" {format_count_with_noun(len(overstressed), 'part')} are overstressed."
        yield SummaryStatement(StatementTopic.CAUSE if overstressed else StatementTopic.COST, text)

    def tables(self, result: Result) -> Iterator[TextTable]:
        margins = {(margin.spec, margin.side): margin for margin in result.margins}
        sections = result.sections
        rows = []
        for row in self.stress:
            margin = margins[row.spec, row.side]
            cells = {
                "part": row.part,
                "stress": row.quantity,
                "worst": format_with_unit(row.worst, row.unit, 5),
                "rating": format_with_unit(row.rating, row.unit, 4),
                "allowed": format_with_unit(row.allowed, row.unit, 4),
                "used": format_used_percentage(row.used),
            }
            for section in sections:
                further = section.extra_margin_table_cells(result, margin)
                cells |= {f"{heading} margin": text for heading, text in further.items()}
            compliance = compliance_of(result, margin).value
            rows.append(
                cells | {"bench": row.bench, "at": format_frequency_or_time(margin), "": compliance}
            )
        if rows:
            texts = [list(cells.values()) for cells in rows]
            table = TextTable("stress", list(rows[0]), texts, TablePosition.LIMITS, "Stress")
            yield table.without_empty_columns()

    def specs_with_separate_table(self) -> set[str]:
        return {name for row in self.stress for name in row.specs}


def format_used_percentage(used: float) -> str:
    """Format the used fraction of a rating as a percentage, never rounding it to 100%."""
    if math.isinf(used):
        return format_with_unit(used)
    rounded = f"{used:.1%}"
    return f"{used:.4%}" if rounded == "100.0%" and used != 1 else rounded
