"""A board's report: one page for all its analyses, or a workbook of its tables."""

from __future__ import annotations

import re
from dataclasses import dataclass

from markupsafe import Markup

from tolerance.errors import InputError
from tolerance.files.document import document_table_of
from tolerance.formats.paths import PROBLEM
from tolerance.reports.board_tables import (
    BoardTable,
    NumberCell,
    board_tables,
    warnings_and_assumptions,
)
from tolerance.reports.contents import ReportContents
from tolerance.reports.rendering import prefix_element_ids, render_run_report_html, render_template
from tolerance.reports.workbook import MISSES, workbook_bytes
from tolerance.results.board import BoardResult, BoardRow
from tolerance.results.difference import Difference
from tolerance.runs.board import is_board_folder, load_board, read_board_plan
from tolerance.runs.folder import Folder
from tolerance.runs.reader import Run

_CHANGE_SHEETS = {
    "changed-verdicts": "Changed verdicts",
    "changed-margins": "Changed margins",
    "changed-inputs": "Changed inputs",
}


@dataclass(frozen=True)
class BoardReport:
    """The stored results of a circuit board's analyses, to be rendered as HTML or XLSX."""

    board: BoardResult
    runs: dict[str, Run]  # of the analyses that have a result, by name
    started: str
    changes: Difference | None

    @staticmethod
    def read(folder: Folder, changes: Difference | None) -> BoardReport:
        """Load the report's data from a board's folder. A single run counts as one analysis."""
        if not is_board_folder(folder):
            run = Run(folder)
            result = ReportContents(run).result
            row = BoardRow(result.name, PROBLEM, result.run, result.status, result.message, result)
            board = BoardResult(result.name, result.run, [row], document_table_of(run.problem))
            return BoardReport(board, {row.name: run}, run.manifest["started"], changes)
        board = load_board(folder)
        if any(row.status in ("interrupted", "running") for row in board.analyses):
            raise InputError(
                f"{folder.location}: this board has not finished, so it has no report yet. "
                "`tolerance resume` continues it."
            )
        plan = read_board_plan(folder)
        places = {analysis.name: folder / analysis.folder for analysis in plan.analyses}
        runs = {row.name: Run(places[row.name]) for row in board.analyses if row.result}
        return BoardReport(board, runs, plan.started, changes)

    def _build_tables(self) -> list[BoardTable]:
        return board_tables(self.board, {name: run.problem for name, run in self.runs.items()})

    def render_html(self) -> str:
        """Return the HTML page."""
        anchors = {name: f"analysis-{number}" for number, name in enumerate(self.runs, 1)}
        return render_template(
            "board.html",
            board=self.board,
            head=self.board.document,
            started=self.started[:10],
            overview=BoardTable.from_text_table("Analyses", self.board.table()),
            tables=self._build_tables(),
            remarks=list(warnings_and_assumptions(self.board)),
            changes=self.changes,
            anchors=anchors,
            chapters={
                anchors[name]: _render_analysis_chapter(run, anchors[name])
                for name, run in self.runs.items()
            },
            misses=MISSES,
            is_amount=lambda cell: isinstance(cell, NumberCell),
        )

    def render_xlsx(self) -> bytes:
        """Return the tables as an XLSX file."""
        board = self.board
        head = board.document
        facts = [
            ("Title", head.title or board.name),
            ("Revision", head.revision),
            ("Author", head.author),
            ("Date", self.started[:10]),
            ("Verdict", board.word),
            ("Reason", board.reason),
            ("Run", board.run),
            ("Changes since", self.changes.before if self.changes else ""),
            *warnings_and_assumptions(board),
        ]
        sheets = [
            BoardTable("Summary", ["item", "text"], [[kind, text] for kind, text in facts if text]),
            BoardTable.from_text_table("Analyses", board.table()),
            *self._build_tables(),
        ]
        changed = self.changes.tables() if self.changes else []
        sheets += [
            BoardTable.from_text_table(_CHANGE_SHEETS[table.name], table) for table in changed
        ]
        return workbook_bytes(sheets)


def _render_analysis_chapter(run: Run, anchor: str) -> Markup:
    """Render one run's report as an HTML chapter for the board's page.

    Its element ids get the prefix `anchor`, and its headings move one level down.
    """
    body = prefix_element_ids(render_run_report_html(ReportContents(run), embedded=True), anchor)
    return Markup(re.sub(r"<(/?)h([1-3])>", lambda tag: f"<{tag[1]}h{int(tag[2]) + 1}>", body))
