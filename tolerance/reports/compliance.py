"""The verdict that a report leads with, and its table of every limit."""

from __future__ import annotations

import math
from typing import NamedTuple

from pandas import DataFrame

from design.specs.limits import Limit
from design.specs.masks import Mask
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.reports import naming
from tolerance.results import wording
from tolerance.results.result import Margin, Result
from tolerance.results.section import StatementRole
from tolerance.results.sections.proof import NO_BOUND, ProvenBound
from tolerance.results.tables import listed_margins
from tolerance.results.verdict import Compliance, compliance_of, verdict_of

_BLANK = "–"


class Banner(NamedTuple):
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
    compliance: Compliance
    id: str
    note: str


def banner(problem: ToleranceProblem, result: Result) -> Banner:
    """Return a report's headline: PASS or FAIL, the reason, the smallest margin, and notes."""
    verdict = verdict_of(result)
    leading = [text for role, text in verdict.statements if role is StatementRole.VERDICT]
    others = [
        statement for statement in verdict.statements if statement.role is not StatementRole.VERDICT
    ]
    # An unstable circuit has no steady response, and so no margin.
    smallest = [] if result.stable is False else _smallest_margins(problem, result)
    leading += smallest[:1]
    if not verdict.word or others[0].role in (StatementRole.HEADLINE, StatementRole.CAUSE):
        leading.append(others.pop(0).text)
    leading += [text for role, text in others if role is StatementRole.RATE]
    others = [statement for statement in others if statement.role is not StatementRole.RATE]
    return Banner(verdict.word, leading, [text for _, text in others] + smallest[1:])


def weighted_margin(limit: Limit, margin: Margin) -> float:
    """Return a margin times its limit's weight and scale, so that all can be compared."""
    return (margin.margin or 0) * abs(limit.factor)


def _smallest_margins(problem: ToleranceProblem, result: Result) -> list[str]:
    """Return sentences that name the smallest margin in each unit, such as V and Hz.

    The first sentence names the one that has the worst weighted error.
    """
    smallest: dict[str, tuple[float, Limit, Margin]] = {}
    for limit, margin in zip(problem.limits, result.margins, strict=True):
        if math.isinf(margin.worst) and not limit.spec.is_reported_only:
            return [f"An outcome has no finite value for '{margin.spec}'."]
        if margin.margin is None:
            continue
        if margin.unit not in smallest or margin.margin < smallest[margin.unit][0]:
            smallest[margin.unit] = margin.margin, limit, margin
    phrases = []
    for size, limit, margin in sorted(smallest.values(), key=lambda row: weighted_margin(*row[1:])):
        phrase = f"{format_cell(size, margin.unit, 4)} on '{naming.limit_name(limit)}'"
        place = wording.place(margin)
        phrases.append(f"{phrase} at {place}" if place else phrase)
    sentences = [f"The smallest margin is {phrase}." for phrase in phrases[:1]]
    if len(phrases) > 1:
        sentences.append(f"The smallest in other units: {'; '.join(phrases[1:])}.")
    return sentences


def compliance_rows(
    problem: ToleranceProblem, result: Result, outcomes: DataFrame | None
) -> list[ComplianceRow]:
    """Return the rows of a report's compliance table, one for each limit.

    `outcomes` is the table of Monte Carlo samples, or None if there are none.
    """
    proof = result.section(ProvenBound)
    listed = {margin.spec for margin in listed_margins(result)}
    rows = []
    for limit, margin in zip(problem.limits, result.margins, strict=True):
        spec = limit.spec
        if spec.name not in listed:
            continue
        unit = margin.unit
        monte_carlo = margin.monte_carlo
        if monte_carlo is None and outcomes is not None:
            monte_carlo = _worst_sample(limit, outcomes)
        relation = "≤" if limit.sign > 0 else "≥"
        level = f"{relation} {format_cell(margin.limit, unit, 6)}"
        proven = proof.format_margin(result, margin) if proof else ""
        if proven in ("", NO_BOUND):
            proven = "no"
        elif margin.has_limit:
            proven = f"≥ {proven}"
        measured = naming.quantity_and_terminal(spec.measurement, problem.specs)
        rows.append(
            ComplianceRow(
                name=spec.name,
                measured=f"{measured}; weight\N{NO-BREAK SPACE}{spec.weight:g}",
                band=naming.band(spec),
                limit=level if margin.has_limit else wording.open_side(margin),
                masked=isinstance(limit.level, Mask),
                nominal=format_cell(margin.nominal, unit),
                worst=format_cell(margin.worst, unit),
                at=wording.place(margin),
                rss=format_cell(margin.rss if result.varied else None, unit),
                monte_carlo=format_cell(monte_carlo, unit),
                margin=format_cell(margin.margin, unit, 4),
                proven=proven,
                compliance=compliance_of(result, margin),
                id=spec.id,
                note=spec.note,
            )
        )
    return rows


def _worst_sample(limit: Limit, outcomes: DataFrame) -> float:
    """Return the worst response value for one limit among the Monte Carlo outcomes."""
    rows = outcomes[(outcomes.spec == limit.spec.name) & (outcomes.side == limit.side)]
    worst = rows.error.to_numpy().argmax()
    return limit.response_at(rows.error.iloc[worst], rows.frequency.iloc[worst])


def format_cell(value: float | None, unit: str, digits: int = 5) -> str:
    """Format a number with its unit for a table, or as a dash for None, or "not finite"."""
    if value is None:
        return _BLANK
    return format_quantity(value, unit, digits) if math.isfinite(value) else "not finite"
