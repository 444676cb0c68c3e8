"""The sections about the netlists that a run has saved, and the calls of an outside model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from tolerance.results.result import Result
from tolerance.results.section import Section, Statement, StatementRole


@dataclass(frozen=True)
class CenteredNetlist(Section):
    """The user's netlist, rewritten with the final values."""

    netlist: str  # its path within the run

    def statements(self, result: Result) -> Iterator[Statement]:
        if result.has_new_design:
            text = f"The netlist with these values is {result.run}/{self.netlist}"
            yield Statement(StatementRole.FILES, text)


@dataclass(frozen=True)
class CornerNetlists(Section):
    """The netlists of the limiting outcomes."""

    corners: list[str]  # their paths within the run


@dataclass(frozen=True)
class ModelCalls(Section):
    """How often a simulator or a Python function was called."""

    calls: int
    failed_calls: int
