"""A limit's error budget as a table of text."""

from __future__ import annotations

from tolerance.results.result import BudgetRow, Margin, Result
from tolerance.results.section import TablePosition, TextTable
from tolerance.results.wording import format_count_with_noun, format_with_unit


def error_budget_title(result: Result, margin: Margin) -> str:
    """Return the title of an error budget, like "budget of gain, upper limit".

    The specification is not named if it is the only one.
    """
    side = f"{margin.side} limit" if margin.has_limit else f"{margin.side} end"
    is_alone = all(other.spec == margin.spec for other in result.margins)
    return f"budget of the {side}" if is_alone else f"budget of {margin.spec}, {side}"


def error_budget_table(
    margin: Margin, max_rows: int, heading: str, name: str = "budget"
) -> TextTable:
    """Tabulate what each tolerance and drift adds to one limit's worst case.

    The `max_rows` largest contributions come first. Further rows hold the sum of the smaller ones,
    the interaction between the contributions, and the total.
    """
    header = [heading, "term", "adds", "share"]
    if not margin.budget:
        return TextTable(name, header, [], TablePosition.LIMITS)
    *causes, interaction = margin.budget
    if len(causes) > max_rows + 1:
        rest = sum(cause.contribution for cause in causes[max_rows:])
        others = BudgetRow(format_count_with_noun(len(causes) - max_rows, "other"), "", rest)
        causes = [*causes[:max_rows], others]
    total = sum(row.contribution for row in margin.budget)
    # Where contributions cancel, as a trimmer's does, shares of their small sum would say nothing.
    has_shares = all(abs(cause.contribution) <= 2 * abs(total) > 0 for cause in causes)

    def cells(parameter: str, term: str, size: float) -> list[str]:
        signed = (
            f"+{format_with_unit(size, margin.unit, 4)}"
            if size > 0
            else format_with_unit(size, margin.unit, 4)
        )
        share = f"{round(100 * size / total, 1) + 0.0:.1f}%" if has_shares and total else ""
        return [parameter, term, signed, share]

    rows = [cells(cause.parameter, cause.term, cause.contribution) for cause in causes]
    rows.append(cells(interaction.term, "", interaction.contribution))
    rows.append(cells("worst less nominal", "", total))
    return TextTable(name, header, rows, TablePosition.LIMITS).without_empty_columns()
