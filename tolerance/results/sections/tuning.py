"""The section of a design whose boards are tuned."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from tolerance.problem.quantities import format_quantity
from tolerance.results.margins import describe_error_as_margin
from tolerance.results.result import LimitingCase, Margin, Result
from tolerance.results.section import (
    Error,
    ResultSection,
    StatementTopic,
    SummaryStatement,
    TextTable,
)

_AT_THE_END = 1e-6  # A setting this close to the end of its range is there but for rounding.


@dataclass(frozen=True)
class TrimmerRangeUsage:
    """One trimmer's available adjustment range, and the range that tuning actually needs."""

    range: list[float]
    relative: bool  # the ranges are shares of the part's value
    used: list[float]

    @property
    def reaches_end_of_range(self) -> bool:
        """Whether some manufactured circuit needs the trimmer set to an end of its range."""
        ends = zip(self.range, self.used, strict=True)
        return any(math.isclose(end, used, rel_tol=_AT_THE_END) for end, used in ends)

    def format_adjustment(self, size: float, unit: str) -> str:
        """Format a trimmer's adjustment `size` with its sign, like "+2.5%"."""
        text = f"{100 * size:.3g}%" if self.relative else format_quantity(size, unit, 3)
        return f"+{text}" if size > 0 else text


@dataclass(frozen=True)
class TuningRanges(ResultSection):
    """The result section with each trimmer's needed range, and the worst error before tuning."""

    untuned_error: Error
    tuning: dict[str, TrimmerRangeUsage]

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        yield SummaryStatement(
            StatementTopic.EVIDENCE,
            "That is after each board is tuned. Without tuning, "
            f"the design has {describe_error_as_margin(result, self.untuned_error)}.",
        )

    def tables(self, result: Result) -> Iterator[TextTable]:
        rows = []
        for name, trimmer in self.tuning.items():
            spans = [
                " to ".join(trimmer.format_adjustment(end, result.units[name]) for end in span)
                for span in (trimmer.range, trimmer.used)
            ]
            rows.append(
                [name, *spans, "more range would be used" if trimmer.reaches_end_of_range else ""]
            )
        header = ["tuned part", "range", "needed", ""]
        yield TextTable("tuning", header, rows, title="Tuning").without_empty_columns()


def format_trimmer_settings(result: Result, case: LimitingCase | Margin) -> dict[str, str]:
    """Return each trimmer's adjustment in one worst case, as text by the part's name."""
    ranges = result.section(TuningRanges)
    if ranges is None:
        return {}
    return {
        name: ranges.tuning[name].format_adjustment(size, result.units[name])
        for name, size in case.tuning.items()
    }
