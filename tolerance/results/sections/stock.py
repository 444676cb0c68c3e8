"""The sections about stock values and assigned tolerances."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from tolerance.results.margins import describe_error_as_margin
from tolerance.results.result import Result
from tolerance.results.section import Error, ResultSection, StatementTopic, SummaryStatement


@dataclass(frozen=True)
class ToleranceCost(ResultSection):
    """The result section with the total cost of the tolerances that `assign` chose."""

    cost: float | None  # None if no tolerances pass
    assigned: list[str]  # the parts whose tolerances were open to choice
    continuous_cost: float | None = None  # if neither stock values nor grades had to be used

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        if self.cost is None:
            return
        text = f"The tolerances cost {self.cost:.6g}"
        if self.continuous_cost:
            text += f", against {self.continuous_cost:.6g} with any values and tolerances"
        yield SummaryStatement(StatementTopic.COST, f"{text}.")


@dataclass(frozen=True)
class ContinuousOptimum(ResultSection):
    """The best design with unrestricted values, before standard values were chosen."""

    continuous_error: Error
    continuous_parameters: dict[str, float]
    rounded_error: Error  # with each exact value rounded to the nearest stock value

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        yield SummaryStatement(
            StatementTopic.COMPARISON,
            f"Exact values would give {describe_error_as_margin(result, self.continuous_error)}. "
            f"Rounding those would give {describe_error_as_margin(result, self.rounded_error)}.",
        )


@dataclass(frozen=True)
class StockSearchCompleteness(ResultSection):
    """How completely the choices of standard values or tolerance grades were searched."""

    stock_search: str  # "exhaustive", "branch-and-bound" or "limited"

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        if self.stock_search == "limited":
            text = "The search among stock choices was cut short, so a better one may exist."
            yield SummaryStatement(StatementTopic.ADVICE, text)
