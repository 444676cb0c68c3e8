"""The sections about the netlists that a run has saved, and the calls of an outside model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from tolerance.results.result import Result
from tolerance.results.section import ResultSection, StatementTopic, SummaryStatement
from tolerance.results.wording import format_name_list


@dataclass(frozen=True)
class CenteredNetlist(ResultSection):
    """The user's netlist, rewritten with the final values."""

    netlist: str  # its path within the run

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        if result.has_new_design:
            text = f"The netlist with these values is {result.run}/{self.netlist}"
            yield SummaryStatement(StatementTopic.FILES, text)


@dataclass(frozen=True)
class CornerNetlists(ResultSection):
    """The paths of the SPICE netlists that a run has saved, one for each worst case."""

    corners: list[str]  # their paths within the run


@dataclass(frozen=True)
class SearchMethodBySpec(ResultSection):
    """Which worst-case search was used for each specification of a slow, simulated model.

    The cheap search by gradients is the default. A specification is listed in `full_search` if the
    gradients predicted either of its limits badly.
    """

    gradient_search: list[str]
    full_search: list[str]

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        text = "The gradients predicted the simulated corners well, so they led the search."
        if self.full_search and self.gradient_search:
            text = (
                f"The gradients predicted {format_name_list(self.full_search)} "
                "badly, which took the full "
                "search. They led the search for the other specifications."
            )
        elif self.full_search:
            text = (
                "The gradients predicted the simulated corners badly, so the full search was used."
            )
        yield SummaryStatement(StatementTopic.BASIS, text)


@dataclass(frozen=True)
class ModelCallCounts(ResultSection):
    """How often a simulator or a Python function was called."""

    calls: int
    failed_calls: int
