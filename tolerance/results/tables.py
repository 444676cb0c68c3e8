"""A result's tables of text: the parameters, the margins, and those of its sections."""

from __future__ import annotations

from collections.abc import Callable

from tolerance.problem.drift import TEMPCO
from tolerance.problem.quantities import format_quantity
from tolerance.results.budget import error_budget_table, error_budget_title
from tolerance.results.margins import tightest_margin
from tolerance.results.result import Margin, Result
from tolerance.results.section import TablePosition, TextTable
from tolerance.results.verdict import compliance_of
from tolerance.results.wording import format_frequency_or_time, format_with_unit, limit_text

_MOST_BUDGET_ROWS = 8  # of a summary, which leaves the smaller causes to the report
_FINAL_HEADINGS = {"center": "centered", "optimize": "optimized"}


def all_tables(result: Result) -> list[TextTable]:
    """Return all of a result's non-empty tables, in the order of the printed summary.

    The margins come first, unless the run has chosen new values, which are then its answer.
    """
    tables = [parameter_table(result), margin_table(result), *section_tables(result)]
    tightest = tightest_margin(result)
    if tightest:
        tables.append(
            error_budget_table(tightest, _MOST_BUDGET_ROWS, error_budget_title(result, tightest))
        )
    tables = sorted((table for table in tables if table.rows), key=lambda table: table.place)
    if not result.has_new_design:
        tables.sort(key=lambda table: table.place is TablePosition.PARTS)
    return tables


def section_tables(result: Result) -> list[TextTable]:
    """Return the non-empty tables that the result's optional sections provide."""
    return [table for section in result.sections for table in section.tables(result) if table.rows]


def parameter_table(result: Result) -> TextTable:
    """Tabulate the parameters' values, with their tolerances and their drift."""
    if result.moved:
        header = ["parameter", "start", _FINAL_HEADINGS.get(result.command, "final")]
    else:
        header = ["parameter", "value"]
    terms = drift_term_names(result)
    if result.varied:
        header += ["tolerance", *terms]
    rows = []
    for name, value in result.parameters.items():
        values = [result.start[name], value] if result.moved else [value]
        row = [name, *(format_quantity(shown, result.units[name]) for shown in values)]
        if result.varied:
            row += [
                format_tolerance_or_range(result, name),
                *(drift_text(result, name, term) for term in terms),
            ]
        rows.append(row)
    return TextTable("parts", header, rows)


def format_tolerance_or_range(result: Result, name: str) -> str:
    """Format a part's tolerance, or a condition's range. The text is empty if it has neither."""

    def amount(size: float) -> str:
        if name in result.relative:
            return f"{100 * size:.4g}%"
        return format_quantity(size, result.units[name], 4)

    if name in result.conditions:
        return " to ".join(dict.fromkeys(map(amount, result.conditions[name]))) + " (condition)"
    tolerance = result.tolerances.get(name, 0.0)
    bias = result.biases.get(name, 0.0)
    if bias and name not in result.relative:  # as a datasheet gives its least and its most
        ends = (
            result.parameters[name] + bias - tolerance,
            result.parameters[name] + bias + tolerance,
        )
        return " to ".join(map(amount, ends)) + " (range)"
    return _format_deviation_range(bias - tolerance, bias + tolerance, amount)


def drift_term_names(result: Result) -> list[str]:
    """Return the names of the kinds of drift, like "tempco" or "aging", that any part has."""
    parts = [*result.drifts.values(), *result.drift_amounts.values()]
    names = dict.fromkeys(term for terms in parts for term in terms)
    return [term for term in names if any(any(terms.get(term, ())) for terms in parts)]


def drift_text(result: Result, name: str, term: str) -> str:
    """Format one kind of drift of the part `name`, like "±100 ppm/K"."""
    if name not in result.drifts:
        return ""
    per_kelvin = term == TEMPCO
    amounts = result.drift_amounts.get(name, {})

    def format_size(size: float) -> str:
        if term in amounts:
            amount = format_quantity(size, result.units[name], 4)
            return f"{amount}/K" if per_kelvin else amount
        return f"{1e6 * size:.4g} ppm/K" if per_kelvin else f"{100 * size:.4g}%"

    low, high = amounts.get(term) or result.drifts[name].get(term, [0.0, 0.0])
    return _format_deviation_range(low, high, format_size)


def _format_deviation_range(low: float, high: float, format_amount: Callable[[float], str]) -> str:
    if low == -high:
        return f"±{format_amount(high)}" if high else ""
    ends = [f"+{format_amount(end)}" if end > 0 else format_amount(end) for end in (low, high)]
    return " to ".join(dict.fromkeys(ends))


def margins_for_main_table(result: Result) -> list[Margin]:
    """Return the margins for the main table, without those that a section tabulates itself.

    Stress and op-amp headroom have tables of their own.
    """
    elsewhere = {
        name for section in result.sections for name in section.specs_with_separate_table()
    }
    return [margin for margin in result.margins if margin.spec not in elsewhere]


def margins_to_explain_in_report(result: Result) -> list[Margin]:
    """Return the margins that a report explains with plots, error budgets and part values.

    They are the margins of the user's specifications, and any stress or headroom margin that is
    negative or is the smallest of all. The other stress and headroom margins get only a table row.
    """
    listed = {margin.spec for margin in margins_for_main_table(result)}
    tightest = tightest_margin(result)
    return [
        margin
        for margin in result.margins
        if margin.spec in listed or margin is tightest or (margin.margin or 0.0) < 0
    ]


def margin_table(result: Result) -> TextTable:
    """Tabulate each limit with its nominal, worst, RSS and Monte Carlo values and margin."""
    sections = result.sections
    rows = []
    for margin in margins_for_main_table(result):
        row = _margin_table_row_texts(margin, any_part_varies=bool(result.varied))
        for section in sections:
            row |= section.extra_margin_table_cells(result, margin)
        compliance = compliance_of(result, margin).value if margin.has_limit else ""
        rows.append(row | {"at": format_frequency_or_time(margin), "": compliance})
    header = list(rows[0]) if rows else []
    cells = [[row[heading] for heading in header] for row in rows]
    return TextTable("limits", header, cells, TablePosition.LIMITS).without_empty_columns()


def _margin_table_row_texts(margin: Margin, any_part_varies: bool) -> dict[str, str]:
    def cell(value: float | None, digits: int = 6) -> str:
        return "" if value is None else format_with_unit(value, margin.unit, digits)

    return {
        "specification": margin.spec,
        "id": margin.id,
        "limit": limit_text(margin),
        "nominal": cell(margin.nominal, 5) if any_part_varies else "",
        "worst": cell(margin.worst),
        "RSS": cell(margin.rss, 5) if any_part_varies else "",
        "Monte Carlo": cell(margin.monte_carlo, 5),
        "margin": cell(margin.margin, 4),
    }
