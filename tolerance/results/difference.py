"""What `diff` returns, as values and in words."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from tolerance.printable import format_aligned_table, without_control_characters
from tolerance.results.section import TextTable
from tolerance.results.wording import format_name_list, format_with_unit


@dataclass(frozen=True)
class MarginChange:
    """One side of a specification whose margin, worst case or verdict has changed."""

    analysis: str
    spec: str
    side: str
    unit: str
    before: float | None  # the margin; None if there was no such limit
    after: float | None
    change: float | None  # after less before; None unless both are finite and in one unit
    worst_before: float | None
    worst_after: float | None
    result_before: str  # "met", "NOT MET" and so on; empty if there was no such specification
    result_after: str
    unit_before: str


@dataclass(frozen=True)
class VerdictChange:
    """An analysis whose verdict differs between two runs.

    `before` or `after` is None if that run lacks the analysis.
    """

    analysis: str
    before: str | None
    after: str | None


@dataclass(frozen=True)
class InputChange:
    """An input, such as a part's value, that differs between two runs.

    `before` or `after` is None if that run lacks the input.
    """

    analysis: str
    kind: str  # "value", "tolerance", "condition", "drift", "limit", "file", "option" or "version"
    name: str
    before: Any  # a number in SI units, the two ends of a range, or a text
    after: Any
    text_before: str
    text_after: str


@dataclass(frozen=True)
class Difference:
    """What changed between two runs or boards. `print` gives the command line's tables."""

    before: str  # the folder of the run or the board
    after: str
    verdicts: list[VerdictChange]
    changes: list[MarginChange]
    inputs: list[InputChange]

    @property
    def added(self) -> list[str]:
        """The analyses that only the second board has."""
        return [verdict.analysis for verdict in self.verdicts if verdict.before is None]

    @property
    def removed(self) -> list[str]:
        """The analyses that only the first board has."""
        return [verdict.analysis for verdict in self.verdicts if verdict.after is None]

    def tables(self) -> list[TextTable]:
        """Return the tables of changed verdicts, margins and inputs, leaving out empty ones."""
        tables = [self._verdict_table(), self._margin_table(), self._input_table()]
        return [table.without_empty_columns() for table in tables if table.rows]

    def _verdict_table(self) -> TextTable:
        rows = [[v.analysis, v.before or "(new)", v.after or "(removed)"] for v in self.verdicts]
        header = ["analysis", "before", "after"]
        return TextTable("changed-verdicts", header, rows, title="Verdicts that changed")

    def _margin_table(self) -> TextTable:
        came_or_went = {*self.added, *self.removed}
        rows = [_margin_row(c) for c in self.changes if c.analysis not in came_or_went]
        header = ["analysis", "specification", "side", "before", "after", "change", "result"]
        return TextTable("changed-margins", header, rows, title="Margins that moved")

    def _input_table(self) -> TextTable:
        """Tabulate each changed input once, since a shared part changes in many analyses."""
        analyses: dict[tuple[str, ...], list[str]] = {}
        for change in self.inputs:
            cells = change.name, change.kind, change.text_before or "-", change.text_after or "-"
            analyses.setdefault(cells, []).append(change.analysis)
        rows = [[*cells, format_name_list(names)] for cells, names in analyses.items()]
        header = ["input", "kind", "before", "after", "in"]
        return TextTable("changed-inputs", header, rows, title="Inputs that differ")

    def lines(self) -> list[str]:
        """Return the lines that the command line prints."""
        lines = [f"From {self.before} to {self.after}:"]
        for table in self.tables():
            lines += ["", table.title, *format_aligned_table(table.header, table.rows)]
        if not (self.changes or self.verdicts):
            lines += ["", "No margin or verdict has changed."]
        return lines

    def __str__(self) -> str:
        return "\n".join(map(without_control_characters, self.lines()))

    def to_dict(self) -> dict[str, Any]:
        """Return the command line's JSON as a dict."""
        return asdict(self) | {"added": self.added, "removed": self.removed}


def _margin_row(change: MarginChange) -> list[str]:
    def cell(margin: float | None, worst: float | None, unit: str) -> str:
        if margin is not None:
            return format_with_unit(margin, unit, 4)
        return "-" if worst is None else f"worst {format_with_unit(worst, unit, 5)}"

    moved = ""
    if change.change:
        sign = "+" if change.change > 0 else ""
        moved = sign + format_with_unit(change.change, change.unit, 4)
    results = dict.fromkeys([change.result_before or "absent", change.result_after or "absent"])
    return [
        change.analysis,
        change.spec,
        change.side,
        cell(change.before, change.worst_before, change.unit_before),
        cell(change.after, change.worst_after, change.unit),
        moved,
        " -> ".join(results),
    ]
