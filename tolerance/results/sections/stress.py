"""The section about the stress on each part, against its derated ratings."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from tolerance.results.result import Result
from tolerance.results.section import (
    Error,
    Section,
    Statement,
    StatementRole,
    TablePlace,
    TextTable,
)
from tolerance.results.verdict import compliance_of
from tolerance.results.wording import count_of, figure, name_list, place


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
class StressTable(Section):
    """The result section with each part's stress against its ratings, and the unrated parts."""

    stress: list[PartStress]  # from the largest share used to the least
    unrated: list[str]

    def statements(self, result: Result) -> Iterator[Statement]:
        if self.unrated:
            text = (
                f"These have no rating, so their stress is not judged: {name_list(self.unrated)}."
            )
            yield Statement(StatementRole.BASIS, text)
        if not self.stress or math.isinf(self.stress[0].used):
            return
        first = self.stress[0]
        text = (
            f"The most stressed part is {first.part}: its {first.quantity} reaches "
            f"{figure(first.worst, first.unit, 5)}, which is {share_text(first.used)} of the "
            f"{figure(first.allowed, first.unit, 4)} allowed."
        )
        if first.used == 0:
            text = (
                "No part is stressed at all. Stress comes from the sources' DC values and "
                "waveforms, and not from an AC amplitude or a port."
            )
        overstressed = list(dict.fromkeys(row.part for row in self.stress if row.used > 1))
        if len(overstressed) > 1:
            text += f" {count_of(len(overstressed), 'part')} are overstressed."
        yield Statement(StatementRole.CAUSE if overstressed else StatementRole.COST, text)

    def tables(self, result: Result) -> Iterator[TextTable]:
        margins = {(margin.spec, margin.side): margin for margin in result.margins}
        sections = result.sections
        rows = []
        for row in self.stress:
            margin = margins[row.spec, row.side]
            cells = {
                "part": row.part,
                "stress": row.quantity,
                "worst": figure(row.worst, row.unit, 5),
                "rating": figure(row.rating, row.unit, 4),
                "allowed": figure(row.allowed, row.unit, 4),
                "used": share_text(row.used),
            }
            for section in sections:
                further = section.margin_cells(result, margin)
                cells |= {f"{heading} margin": text for heading, text in further.items()}
            compliance = compliance_of(result, margin).value
            rows.append(cells | {"bench": row.bench, "at": place(margin), "": compliance})
        if rows:
            texts = [list(cells.values()) for cells in rows]
            table = TextTable("stress", list(rows[0]), texts, TablePlace.LIMITS, "Stress")
            yield table.without_empty_columns()

    def tabulated_specs(self) -> set[str]:
        return {name for row in self.stress for name in row.specs}


def share_text(used: float) -> str:
    """Format the used fraction of a rating as a percentage, never rounding it to 100%."""
    if math.isinf(used):
        return figure(used)
    rounded = f"{used:.1%}"
    return f"{used:.4%}" if rounded == "100.0%" and used != 1 else rounded
