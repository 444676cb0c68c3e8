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
from tolerance.results.proof import proven_margin
from tolerance.results.result import Margin, Result

_BLANK = "–"


class Verdict(NamedTuple):
    """The banner at the top of a report."""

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


def verdict(problem: ToleranceProblem, result: Result) -> Verdict:
    """Return the verdict, the smallest margins, and then the rest of what the summary says."""
    lines = wording.verdict(result)
    said = next((line for line in lines if line.startswith(("PASS, ", "FAIL, "))), "")
    word, _, clause = said.partition(", ")
    leading = [clause[0].upper() + clause[1:]] if said else []
    rest = [line for line in lines if line != said]
    smallest = _smallest_margins(problem, result)
    if result.stable is not False:  # an unstable circuit has no steady response to keep a margin
        leading += smallest[:1]
        rest += smallest[1:]
    if "yield" in result.details or not said or result.stable is False:
        leading.append(rest.pop(0))  # the yield, the goal that was reached, or the unstable pole
    return Verdict(word, leading, rest)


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
    found = []
    for limit, margin in zip(problem.limits, result.margins, strict=True):
        spec, unit = limit.spec, margin.unit
        drawn = margin.monte_carlo
        if drawn is None and outcomes is not None:
            drawn = _worst_drawn(limit, outcomes)
        relation = "≤" if limit.sign > 0 else "≥"
        proven = proven_margin(result, margin)
        found.append(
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
    return found


def _worst_drawn(limit: Limit, outcomes: DataFrame) -> float:
    own = outcomes[(outcomes.spec == limit.spec.name) & (outcomes.side == limit.side)]
    worst = own.error.to_numpy().argmax()
    return limit.response_at(own.error.iloc[worst], own.frequency.iloc[worst])


def figure(value: float | None, unit: str, digits: int = 5) -> str:
    """Format a value that may be missing or infinite."""
    if value is None:
        return _BLANK
    return format_quantity(value, unit, digits) if math.isfinite(value) else "not finite"
