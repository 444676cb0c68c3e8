"""The section about how near the op-amps come to their supplies."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

from tolerance.results.result import Result
from tolerance.results.section import (
    ResultSection,
    StatementTopic,
    SummaryStatement,
    TablePosition,
    TextTable,
)
from tolerance.results.verdict import compliance_of
from tolerance.results.wording import format_name_list, format_with_unit


@dataclass(frozen=True)
class PinToSupplyHeadroom:
    """The least distance in volts between one pin of an op-amp and one of its supplies."""

    part: str
    pin: str  # "input" or "output"
    supply: str  # "V+" or "V-"
    worst: Annotated[float, -math.inf]  # negative where the pin goes beyond the supply
    needed: float
    spec: str  # the name of its row among the result's margins

    @property
    def margin(self) -> float:
        return self.worst - self.needed


@dataclass(frozen=True)
class OpAmpHeadroom(ResultSection):
    """The result section on how far each op-amp's pins stay from its supply voltages."""

    headroom: list[PinToSupplyHeadroom]  # from the least margin to the most

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        failing = [row for row in self.headroom if -math.inf < row.margin < 0]
        if not failing:
            return
        first = failing[0]
        text = f"comes within {format_with_unit(first.worst, 'V', 4)} of {first.supply}"
        if first.worst < 0:
            text = f"goes {format_with_unit(-first.worst, 'V', 4)} beyond {first.supply}"
        text = (
            f"The {first.pin} of {first.part} {text}, and its headroom is "
            f"{format_with_unit(first.needed, 'V', 4)}. A real op-amp is not linear there."
        )
        others = list(dict.fromkeys(row.part for row in failing if row.part != first.part))
        if others:
            text += f" The headroom of {format_name_list(others)} is not met either."
        yield SummaryStatement(StatementTopic.CAUSE, text)

    def tightest_headroom_per_pin(self) -> list[PinToSupplyHeadroom]:
        """Return the headroom of each op-amp pin to whichever supply leaves it less margin."""
        nearest: dict[tuple[str, str], PinToSupplyHeadroom] = {}
        for row in self.headroom:
            nearest.setdefault((row.part, row.pin), row)
        return list(nearest.values())

    def tables(self, result: Result) -> Iterator[TextTable]:
        margins = {margin.spec: margin for margin in result.margins}
        rows = [
            [
                f"{row.part} {row.pin}",
                row.supply,
                *(format_with_unit(volts, "V", 4) for volts in (row.needed, row.worst, row.margin)),
                compliance_of(result, margins[row.spec]).value,
            ]
            for row in self.tightest_headroom_per_pin()
        ]
        header = ["op-amp", "supply", "headroom", "least distance", "margin", ""]
        yield TextTable("headroom", header, rows, TablePosition.LIMITS, "Headroom of the op-amps")

    def specs_with_separate_table(self) -> set[str]:
        return {row.spec for row in self.headroom}
