"""The verdict that a report leads with, and its table of every limit."""

from __future__ import annotations

import math
from typing import NamedTuple

from pandas import DataFrame

from design.specs.limits import Limit
from design.specs.masks import PiecewiseLinearLimit
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.reports import naming
from tolerance.results import wording
from tolerance.results.margins import describe_margin, tightest_margin
from tolerance.results.result import Margin, Result
from tolerance.results.section import StatementTopic
from tolerance.results.sections.proof import NO_BOUND, ProvenBound
from tolerance.results.tables import margins_for_main_table
from tolerance.results.verdict import LimitCompliance, compliance_of, verdict_of

_BLANK = "–"
# These statements are always in large print. So is the first other one, if it answers the command.
_VERDICT_ROLES = (StatementTopic.VERDICT, StatementTopic.MARGIN)
_ANSWER_ROLES = (StatementTopic.HEADLINE, StatementTopic.CAUSE)
# A column of the compliance table is left out if it holds nothing but these.
_EMPTY_CELLS = {"", _BLANK, "no"}
_OPTIONAL_COLUMNS = ("band", "nominal", "rss", "monte_carlo", "margin", "proven")


class VerdictBanner(NamedTuple):
    """The headline of a report: PASS or FAIL, the main sentences, and further notes."""

    word: str  # "PASS" or "FAIL", or "" where the problem has no limit
    leading: list[str]  # the sentences in large print
    notes: list[str]


class ComplianceRow(NamedTuple):
    """The formatted cells of one limit's row in a report's compliance table."""

    name: str
    measured: str
    band: str
    limit: str
    masked: bool  # the limit is a mask's level at the worst case
    nominal: str
    worst: str
    at: str
    rss: str
    monte_carlo: str
    margin: str
    proven: str
    compliance: LimitCompliance
    id: str
    note: str


def build_verdict_banner(result: Result) -> VerdictBanner:
    """Return a report's headline: PASS or FAIL, the reason, the smallest margin, and notes."""
    verdict = verdict_of(result)
    leading = [text for role, text in verdict.statements if role in _VERDICT_ROLES]
    others = [statement for statement in verdict.statements if statement.role not in _VERDICT_ROLES]
    if others and (not verdict.word or others[0].role in _ANSWER_ROLES):
        leading.append(others.pop(0).text)
    leading += [text for role, text in others if role is StatementTopic.RATE]
    notes = [text for role, text in others if role is not StatementTopic.RATE]
    return VerdictBanner(verdict.word, leading, notes + _other_unit_margin_sentences(result))


def _other_unit_margin_sentences(result: Result) -> list[str]:
    """Return a sentence with the smallest margin in each unit other than the tightest limit's.

    It comes as a list, which is empty if there is no other unit or the circuit is unstable.
    """
    tightest = tightest_margin(result)
    if tightest is None or result.stable is False:
        return []
    smallest: dict[str, Margin] = {}
    for margin in sorted(margins_for_main_table(result), key=lambda margin: margin.margin or 0.0):
        if margin.has_limit and margin.unit != tightest.unit and math.isfinite(margin.worst):
            smallest.setdefault(margin.unit, margin)
    phrases = [describe_margin(result, margin) for margin in smallest.values()]
    return [f"The smallest in other units: {'; '.join(phrases)}."] if phrases else []


def compliance_rows(
    problem: ToleranceProblem, result: Result, outcomes: DataFrame | None
) -> list[ComplianceRow]:
    """Return the rows of a report's compliance table, one for each limit.

    `outcomes` is the table of Monte Carlo samples, or None if there are none.
    """
    proof = result.section(ProvenBound)
    listed = {margin.spec for margin in margins_for_main_table(result)}
    rows = []
    for limit, margin in zip(problem.limits, result.margins, strict=True):
        spec = limit.spec
        if spec.name not in listed:
            continue
        unit = margin.unit
        monte_carlo = margin.monte_carlo
        if monte_carlo is None and outcomes is not None:
            monte_carlo = _worst_monte_carlo_value(limit, outcomes)
        relation = "≤" if limit.sign > 0 else "≥"
        level = f"{relation} {format_quantity_or_dash(margin.limit, unit, 6)}"
        proven = proof.format_proven_margin(result, margin) if proof else ""
        if proven in ("", NO_BOUND):
            proven = "no"
        elif margin.has_limit:
            proven = f"≥ {proven}"
        measured = naming.quantity_and_terminal_label(spec.measurement, problem.specs)
        if spec.weight != 1:
            measured += f"; weight\N{NO-BREAK SPACE}{spec.weight:g}"
        rows.append(
            ComplianceRow(
                name=spec.name,
                measured=measured,
                band=naming.spec_sweep_range_label(spec),
                limit=level if margin.has_limit else wording.goal_or_no_limit_text(margin),
                masked=isinstance(limit.level, PiecewiseLinearLimit),
                nominal=format_quantity_or_dash(margin.nominal, unit),
                worst=format_quantity_or_dash(margin.worst, unit),
                at=wording.format_frequency_or_time(margin),
                rss=format_quantity_or_dash(margin.rss if result.varied else None, unit),
                monte_carlo=format_quantity_or_dash(monte_carlo, unit),
                margin=format_quantity_or_dash(margin.margin, unit, 4),
                proven=proven,
                compliance=compliance_of(result, margin),
                id=spec.id,
                note=spec.note,
            )
        )
    return rows


def used_optional_column_names(rows: list[ComplianceRow]) -> set[str]:
    """Return the names of the compliance table's optional columns that are not empty."""
    return {
        column
        for column in _OPTIONAL_COLUMNS
        if any(getattr(row, column) not in _EMPTY_CELLS for row in rows)
    }


def _worst_monte_carlo_value(limit: Limit, outcomes: DataFrame) -> float:
    """Return the worst response value for one limit among the Monte Carlo outcomes."""
    rows = outcomes[(outcomes.spec == limit.spec.name) & (outcomes.side == limit.upper_or_lower)]
    worst = rows.error.to_numpy().argmax()
    return limit.measured_value_from_error(rows.error.iloc[worst], rows.frequency.iloc[worst])


def format_quantity_or_dash(value: float | None, unit: str, digits: int = 5) -> str:
    """Format a number with its unit for a table, or as a dash for None, or "not finite"."""
    if value is None:
        return _BLANK
    return format_quantity(value, unit, digits) if math.isfinite(value) else "not finite"
