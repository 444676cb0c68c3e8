"""A result's summary as HTML, for a notebook."""

from __future__ import annotations

from html import escape

from tolerance.results import wording
from tolerance.results.result import Result
from tolerance.results.section import TextTable
from tolerance.results.summary import run_footer_lines
from tolerance.results.tables import all_tables
from tolerance.results.verdict import verdict_of, verdict_scope_notes

_MOST_CASES = 12  # the rest are in `Result.active`


def html_summary(result: Result) -> str:
    """Return a result's verdict and tables as HTML, with the user's names escaped."""
    first, *rest = verdict_of(result).summary_lines()
    tables = all_tables(result)
    cases = [
        [
            case.spec,
            wording.format_frequency_or_time(case),
            wording.describe_corner(case.effective_offsets),
        ]
        for case in result.active[:_MOST_CASES]
    ]
    if cases:
        tables.append(TextTable("cases", ["limited by", "at", "outcome"], cases))
    return "\n".join(
        [
            f"<p><strong>{escape(f'{result.name}: {first}')}</strong></p>",
            _html_paragraph([*rest, *(f"Warning: {warning}" for warning in result.warnings)]),
            *map(_html_table, tables),
            _html_paragraph([*verdict_scope_notes(result), *run_footer_lines(result)]),
        ]
    )


def _html_paragraph(lines: list[str]) -> str:
    return f"<p>{'<br>'.join(map(escape, lines))}</p>"


def _html_table(table: TextTable) -> str:
    def row(tag: str, cells: list[str]) -> str:
        inner = "".join(f'<{tag} style="text-align: left">{escape(c)}</{tag}>' for c in cells)
        return f"<tr>{inner}</tr>"

    body = "".join(row("td", cells) for cells in table.rows)
    return f"<table><thead>{row('th', table.header)}</thead><tbody>{body}</tbody></table>"
