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
from tolerance.results.sections.proof import ProvenBound
from tolerance.results.verdict import verdict_of

_BLANK = "–"


class Banner(NamedTuple):
    """The verdict as it stands at the top of a report."""

    word: str  # "PASS" or "FAIL", or "" where the problem has only goals
    leading: list[str]  # the sentences in large print
    notes: list[str]


class Row(NamedTuple):
    """One limit in the compliance table."""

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
    met: bool | None  # None for a goal


def banner(problem: ToleranceProblem, result: Result) -> Banner:
    """Lead with the verdict's reason and the smallest margin, and put the rest in small print."""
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
    return Banner(verdict.word, leading, [text for _, text in others] + smallest[1:])


def _smallest_margins(problem: ToleranceProblem, result: Result) -> list[str]:
    """Name the smallest margin in each unit, as volts cannot be compared with hertz.

    The one with the worst weighted error is first.
    """
    smallest: dict[str, tuple[float, Limit, Margin]] = {}
    for limit, margin in zip(problem.limits, result.margins, strict=True):
        if math.isinf(margin.worst):
            return [f"An outcome has no finite value for '{margin.spec}'."]
        if margin.margin is not None and margin.margin < smallest.get(margin.unit, [math.inf])[0]:
            smallest[margin.unit] = margin.margin, limit, margin
    named = [
        f"{figure(size, margin.unit, 4)} on '{naming.limit_name(limit)}'"
        + f" at {wording.place(margin)}" * bool(wording.place(margin))
        for size, limit, margin in sorted(smallest.values(), key=lambda x: x[0] * abs(x[1].factor))
    ]
    others = [f"The smallest in other units: {'; '.join(named[1:])}."] * (len(named) > 1)
    return [f"The smallest margin is {first}." for first in named[:1]] + others


def rows(problem: ToleranceProblem, result: Result, outcomes: DataFrame | None) -> list[Row]:
    """Return a row for each limit. `outcomes` are the drawn ones, if there are any."""
    proof = result.section(ProvenBound)
    table = []
    for limit, margin in zip(problem.limits, result.margins, strict=True):
        spec, unit = limit.spec, margin.unit
        drawn = margin.monte_carlo
        if drawn is None and outcomes is not None:
            drawn = _worst_drawn(limit, outcomes)
        relation = "≤" if limit.sign > 0 else "≥"
        proven = proof.format_margin(result, margin) if proof else ""
        table.append(
            Row(
                name=spec.name,
                measured=f"{naming.measured(spec.measurement, problem.specs)}; "
                f"weight\N{NO-BREAK SPACE}{spec.weight:g}",
                band=naming.band(spec),
                limit=margin.goal or f"{relation} {figure(margin.limit, unit, 6)}",
                masked=isinstance(limit.level, Mask),
                nominal=figure(margin.nominal, unit),
                worst=figure(margin.worst, unit),
                at=wording.place(margin),
                rss=figure(margin.rss if result.varied else None, unit),
                monte_carlo=figure(drawn, unit),
                margin=figure(margin.margin, unit, 4),
                proven="no" if proven in ("", "none") else "≥ " * (not margin.goal) + proven,
                met=None if margin.margin is None else margin.margin >= 0,
            )
        )
    return table


def _worst_drawn(limit: Limit, outcomes: DataFrame) -> float:
    own = outcomes[(outcomes.spec == limit.spec.name) & (outcomes.side == limit.side)]
    worst = own.error.to_numpy().argmax()
    return limit.response_at(own.error.iloc[worst], own.frequency.iloc[worst])


def figure(value: float | None, unit: str, digits: int = 5) -> str:
    """Format a value that may be missing or infinite."""
    if value is None:
        return _BLANK
    return format_quantity(value, unit, digits) if math.isfinite(value) else "not finite"
