"""What `check_board` returns, as values and in words."""

from __future__ import annotations

import math
import textwrap
from dataclasses import asdict, dataclass, field
from typing import Any

from tolerance.printable import format_aligned_table, without_control_characters
from tolerance.results.margins import tightest_margin
from tolerance.results.result import Margin, Result
from tolerance.results.section import TextTable
from tolerance.results.verdict import verdict_of
from tolerance.results.wording import format_with_unit, limit_text

_WIDTH = 100


@dataclass(frozen=True)
class DocumentMetadata:
    """The title, revision, author and assumptions from a problem file's [document] table."""

    title: str = ""
    revision: str = ""
    author: str = ""
    assumptions: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class BoardRow:
    """The status and the result of one of the analyses (problem files) of a circuit board."""

    name: str
    file: str
    run: str  # its folder
    status: str  # that of its result; or "failed", "interrupted" or "running" if it has none
    message: str = ""
    result: Result | None = None
    reused: bool = False

    @property
    def passed(self) -> bool:
        """Whether this analysis has finished with a passing result."""
        return self.result is not None and self.result.passed

    @property
    def verdict(self) -> str:
        """The text for this analysis in a table's verdict column, like "PASS" or "ERROR"."""
        if self.result is None:
            return "ERROR" if self.status == "failed" else self.status
        if self.result.stable is False:
            return "FAIL (unstable)"
        return verdict_of(self.result).word or "no limit"

    def to_dict(self) -> dict[str, Any]:
        """Return this analysis as a dict, for the list of analyses in the board's JSON."""
        further = {"file": self.file, "reused": self.reused}
        if self.result:
            return self.result.to_dict() | further
        reason = {"status": self.status, "message": self.message}
        return {"name": self.name, **reason, "passed": False, **further}


@dataclass(frozen=True)
class BoardResult:
    """The results of all analyses of a circuit board. Printing it gives the summary table."""

    name: str
    run: str
    analyses: list[BoardRow]  # those without a result first, and then by rising margin
    document: DocumentMetadata = field(default_factory=DocumentMetadata)
    passed_over: list[str] = field(default_factory=list)  # the files that are no analyses
    warnings: list[str] = field(default_factory=list)  # besides those of the analyses

    @property
    def passed(self) -> bool:
        """Whether every analysis has a result that passes."""
        return all(row.passed for row in self.analyses)

    @property
    def word(self) -> str:
        """The verdict: PASS, FAIL, or nothing if no analysis has a limit."""
        if not self.passed:
            return "FAIL"
        return "PASS" if any(row.result and row.result.has_limits for row in self.analyses) else ""

    @property
    def reason(self) -> str:
        """The sentence that explains the verdict."""
        total = len(self.analyses)
        whole = "1 analysis" if total == 1 else f"{total} analyses"
        if not self.word:
            return "No analysis has a limit, so nothing is judged."
        if self.passed:
            return f"Every limit of {whole} is met."
        missing = sum(row.result is None for row in self.analyses)
        failing = sum(not row.passed for row in self.analyses) - missing
        clauses = [f"{failing} {'fails' if failing == 1 else 'fail'}"] if failing else []
        if missing:
            clauses.append(f"{missing} {'has' if missing == 1 else 'have'} no result")
        return f"Of {whole}, {' and '.join(clauses)}."

    def all_warnings(self) -> list[str]:
        """Return the board's warnings, followed by the distinct warnings of the analyses.

        Each of the latter starts with the names of the analyses that gave it.
        """
        names_by_text: dict[str, list[str]] = {}
        for row in self.analyses:
            texts = list(row.result.warnings) if row.result else []
            if row.result and row.status != "converged":
                texts.append(f"Not converged ({row.status}). {row.message}")
            for text in texts:
                names_by_text.setdefault(text, []).append(row.name)
        return self.warnings + [f"{', '.join(n)}: {text}" for text, n in names_by_text.items()]

    def table(self) -> TextTable:
        """Return a table with a row for each analysis: its verdict and its tightest limit."""
        header = ["analysis", "verdict", "least margin", "specification", "id", "limit", "worst"]
        rows = []
        for row in self.analyses:
            margin = tightest_margin(row.result) if row.result else None
            cells = _margin_table_cells(margin) if margin and margin.has_limit else [""] * 5
            notes = [pass_is_proven_cell_text(row.result), "yes" if row.reused else ""]
            rows.append([row.name, row.verdict, *cells, *notes])
        return TextTable("analyses", [*header, "proven", "reused"], rows).without_empty_columns()

    def lines(self) -> list[str]:
        """Return the lines that the command line prints."""
        table = self.table()
        verdict = f"{self.word}. {self.reason}" if self.word else self.reason
        notes = [f"{row.name}: {row.message}" for row in self.analyses if row.status == "failed"]
        notes += [f"Warning: {warning}" for warning in self.all_warnings()]
        if any(row.status == "interrupted" for row in self.analyses):
            notes.append("The board has not finished. `tolerance resume` continues it.")
        if self.passed_over:
            notes.append(f"These files hold no analysis: {', '.join(self.passed_over)}.")
        lines = [f"{self.document.title or self.name}: {verdict}", ""]
        lines += [*format_aligned_table(table.header, table.rows), ""]
        for note in notes:
            lines += textwrap.wrap(
                note, _WIDTH, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
            )
        return [*lines, f"The board is saved in {self.run}"]

    def __str__(self) -> str:
        return "\n".join(map(without_control_characters, self.lines()))

    def to_dict(self) -> dict[str, Any]:
        """Return the command line's JSON as a dict."""
        return {
            "command": "board",
            "name": self.name,
            "passed": self.passed,
            "analyses": [row.to_dict() for row in self.analyses],
            "run": self.run,
            "document": asdict(self.document),
            "passed_over": self.passed_over,
            "warnings": self.warnings,
        }


def failures_first_sort_key(row: BoardRow) -> tuple[int, float]:
    """Return a sort key that puts the analyses most in need of attention first.

    Analyses without a result come first, then unstable circuits, and then the others by falling
    weighted error. Passing analyses without any limit come last.
    """
    if row.result is None:
        return 0, 0.0
    if row.result.stable is False:
        return 1, 0.0
    if row.passed and not row.result.has_limits:
        return 3, 0.0
    error = row.result.worst_error
    return 2, -math.inf if math.isnan(error) else -error


def pass_is_proven_cell_text(result: Result | None) -> str:
    """Return "yes" or "no" for whether a PASS is proven, or "" without a PASS or a proof."""
    if result is None or not (result.passed and result.has_limits and "proof" in result.details):
        return ""
    return "yes" if result.bound is not None and result.bound <= 0 else "no"


def _margin_table_cells(margin: Margin) -> list[str]:
    size = format_with_unit(margin.margin or 0.0, margin.unit, 4)
    return [
        size,
        margin.spec,
        margin.id,
        limit_text(margin),
        format_with_unit(margin.worst, margin.unit, 5),
    ]
