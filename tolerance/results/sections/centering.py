"""The sections about where centering ended, and what its other starts found."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

from tolerance.results.margins import describe_error_as_margin, limit_label
from tolerance.results.result import Result
from tolerance.results.section import Error, ResultSection, StatementTopic, SummaryStatement
from tolerance.results.wording import format_name_list, format_with_unit


@dataclass(frozen=True)
class StartingDesignMargin(ResultSection):
    """The smallest margin that the design had before the run changed its values."""

    start_spec: str
    start_side: str
    start_margin: Annotated[float, -math.inf]  # in the unit of that specification's response

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        margins = {(margin.spec, margin.side): margin for margin in result.margins}
        margin = margins[self.start_spec, self.start_side]
        label = limit_label(result, margin)
        text = (
            "The start had a margin of "
            f"{format_with_unit(self.start_margin, margin.unit, 4)} on {label}."
        )
        if math.isinf(self.start_margin):
            text = f"At the start, an outcome had no finite value for {label}."
        yield SummaryStatement(StatementTopic.WORST_CASE, text)


@dataclass(frozen=True)
class PartsOptimizedToZero(ResultSection):
    """The result section that names parts whose values were optimized to almost zero."""

    vanished: list[str]

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        yield SummaryStatement(
            StatementTopic.ADVICE,
            f"{format_name_list(self.vanished)} went to zero in effect: "
            "leave that out of the circuit, "
            "or give it a min.",
        )


@dataclass(frozen=True)
class BestErrorNearStartValues(ResultSection):
    """The result section with the best worst-case error attainable near the starting values.

    Near means that every part stays within a factor of ten of its starting value. A result has this
    section if the best such design fails, and the final design lies further from the start.
    """

    buildable_error: Error

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        yield SummaryStatement(
            StatementTopic.ADVICE,
            "With every part within a factor of ten of its start, the best design fails with "
            f"{describe_error_as_margin(result, self.buildable_error)}.",
        )


@dataclass(frozen=True)
class PartsAtSearchBounds(ResultSection):
    """The result section that names parts which stopped at their default search bounds."""

    at_edge: list[str]

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        edge = "a factor of ten from the start"
        if result.far:
            edge = "the edge of the range that was tried"
        yield SummaryStatement(
            StatementTopic.ADVICE,
            (
                f"{format_name_list(self.at_edge)} stopped at {edge}. "
                "Give a min or a max to allow more."
            ),
        )


@dataclass(frozen=True)
class LocalOptimum:
    """A local optimum that centering reached from one or more starting points."""

    worst_error: Error
    passed: bool
    status: str
    parameters: dict[str, float]
    starts: int  # how many led to it


@dataclass(frozen=True)
class DistinctOptima(ResultSection):
    """The result section that lists the local optima reached from several starts, best first."""

    starts: int
    optima: list[LocalOptimum]

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        if len(self.optima) == 1:
            yield SummaryStatement(
                StatementTopic.ADVICE, f"All {self.starts} starts led to this optimum."
            )
            return
        text = (
            f"{self.starts} starts led to {len(self.optima)} optima. "
            f"The next best has {describe_error_as_margin(result, self.optima[1].worst_error)}."
        )
        yield SummaryStatement(StatementTopic.ADVICE, text)


@dataclass(frozen=True)
class LeastPthLowerBounds(ResultSection):
    """The lower bounds on the optimum, from each stage of a least pth method."""

    lower_bounds: list[float]
