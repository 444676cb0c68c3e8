"""What a result says in words: its verdict, and what that verdict covers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

from tolerance.results.margins import margin_phrase, tightest_margin
from tolerance.results.result import Margin, Result
from tolerance.results.section import Statement, StatementRole
from tolerance.results.wording import figure, name_list

_MOST_BITS_IN_FULL = 20  # A count of corners above about a million reads better as a power of two.


@dataclass(frozen=True)
class Verdict:
    """A result's PASS or FAIL, with the sentences that explain and qualify it."""

    word: Literal["PASS", "FAIL", ""]  # empty if the problem has no limit, so nothing can fail
    statements: list[Statement]  # in the order of their roles

    def lines(self) -> list[str]:
        """Return the sentences as the terminal prints them, with PASS or FAIL before its reason."""
        return [
            f"{self.word}, {text[0].lower()}{text[1:]}" if role is StatementRole.VERDICT else text
            for role, text in self.statements
        ]


def verdict_of(result: Result) -> Verdict:
    """Return a result's PASS or FAIL, with the sentences that explain it.

    They include the sentences from optional sections, such as a yield estimate.
    """
    statements = [*_main_statements(result), *_section_statements(result)]
    statements = [statement for statement in statements if statement.role <= StatementRole.STATUS]
    statements.sort(key=lambda statement: statement.role)
    if not result.passed:
        return Verdict("FAIL", statements)
    return Verdict("PASS" if result.has_limits else "", statements)


class Compliance(StrEnum):
    """Whether one limit is met. Each member's value is the text that a table shows."""

    MET = "met"
    NOT_MET = "NOT MET"
    UNSTABLE = "unstable"
    GOAL = "goal"
    REPORTED = "no limit"


def compliance_of(result: Result, margin: Margin) -> Compliance:
    """Return the `Compliance` of one limit, such as MET or NOT_MET.

    An unstable circuit meets no limit, since it never settles to its response.
    """
    if margin.margin is None:
        return Compliance.GOAL if margin.goal else Compliance.REPORTED
    if not margin.margin >= 0:
        return Compliance.NOT_MET
    return Compliance.UNSTABLE if result.stable is False else Compliance.MET


def section_texts(result: Result, role: StatementRole) -> list[str]:
    """Return the sentences of one `role`, such as advice, from all the result's sections."""
    return [statement.text for statement in _section_statements(result) if statement.role is role]


def basis_notes(result: Result) -> list[str]:
    """Return sentences on what the verdict covers, such as which corners and which parts."""
    section_notes = section_texts(result, StatementRole.BASIS)
    scatter = [_scatter_note(result.basis)] if result.basis else []
    if result.bound is None:
        return [_search_note(result), *scatter, *section_notes, *_rss_notes(result)]
    # The proof's section says what it covers, which is more than the search does.
    return [*section_notes, *scatter, *_rss_notes(result)]


def _section_statements(result: Result) -> Iterator[Statement]:
    for section in result.sections:
        yield from section.statements(result)


def _main_statements(result: Result) -> Iterator[Statement]:
    """Yield the sentences that any result has: its verdict, least margin, goals and status."""
    judged = result.has_limits or not result.passed
    if judged:
        yield Statement(StatementRole.VERDICT, _reason(result))
        yield from (Statement(StatementRole.MARGIN, text) for text in _margin_sentences(result))
    elif result.only_reports:
        text = "No specification has a limit, so nothing is judged. The ranges are reported."
        yield Statement(StatementRole.WORST_CASE, text)
    goals = [margin for margin in result.margins if margin.goal]
    for goal in goals:
        yield Statement(StatementRole.WORST_CASE, _goal_sentence(result, goal))
    if not judged and result.moved and len(goals) == 1:
        yield Statement(
            StatementRole.WORST_CASE, f"At the start it was {_start_value(result, goals[0])}."
        )
    if result.far:
        text = f"{name_list(result.far)} ended over ten times above or below the start."
        yield Statement(StatementRole.ADVICE, text)
    if result.status == "infeasible":
        yield Statement(StatementRole.STATUS, result.message)
    elif result.status != "converged":
        yield Statement(StatementRole.STATUS, f"Not converged ({result.status}). {result.message}")


def _reason(result: Result) -> str:
    if result.stable is False:
        return "The circuit is unstable."
    scope = "in the worst case" if result.varied else "by the nominal design"
    if result.passed:
        return f"Every specification is met {scope}."
    return f"A specification is not met {scope}."


def _margin_sentences(result: Result) -> Iterator[str]:
    """Yield a sentence that states the smallest margin, or that some value is not finite.

    Nothing is yielded for an unstable circuit, or if no specification has a margin.
    """
    if result.stable is False:  # An unstable circuit has no steady response, and so no margin.
        return
    for margin in result.margins:
        if math.isinf(margin.worst) and (margin.has_limit or margin.goal):
            is_miss = (margin.worst > 0) == (margin.side == "upper")
            if is_miss:
                yield f"An outcome has no finite value for '{margin.spec}'."
                return
    tightest = tightest_margin(result)
    if tightest and tightest.has_limit:
        yield f"The smallest margin is {margin_phrase(result, tightest)}."


def _goal_sentence(result: Result, goal: Margin) -> str:
    extent = "at most" if goal.side == "upper" else "at least"
    scope = "in the worst case" if result.varied else "in the nominal design"
    return f"'{goal.spec}' is {extent} {figure(goal.worst, goal.unit)} {scope}."


def _start_value(result: Result, goal: Margin) -> str:
    """Format the value that a problem's only goal had at the start.

    A goal's error is proportional to its value, so the value follows from the start's error.
    """
    return figure(result.start_error * goal.worst / (result.worst_error or 1), goal.unit)


def _search_note(result: Result) -> str:
    count = len(result.varied)
    if not count:
        return "No tolerances were applied."
    corners = f"{2**count:,}" if count <= _MOST_BITS_IN_FULL else f"2^{count}"
    if result.guarantee == "all-vertices":
        return (
            f"all-vertices: all {corners} corners are accounted for, and the inside was searched."
        )
    return f"searched: not all {corners} corners were visited, so a worse outcome may exist."


def _rss_notes(result: Result) -> Iterator[str]:
    """Yield sentences on which limits have no root-sum-square estimate, and why."""
    if not result.varied:
        return
    for reason in dict.fromkeys(m.rss_omitted for m in result.margins if m.rss_omitted):
        names = [f"'{m.spec}'" for m in result.margins if m.rss_omitted == reason]
        which = f" for {name_list(list(dict.fromkeys(names)))}"
        if len(names) == len(result.margins):
            which = ""
        yield f"There is no RSS estimate{which}, because {reason}."


def _scatter_note(basis: dict[str, list[str]]) -> str:
    count = len(basis["scattering"])
    note = "1 part scatters." if count == 1 else f"{count or 'No'} parts scatter."
    if basis["default"]:
        note += f" These have their class's tolerance: {name_list(basis['default'])}."
    if basis["constant"] and count:
        note += f" These do not scatter: {name_list(_without_inner_parts(basis['constant']))}."
    return note


def _without_inner_parts(names: list[str]) -> list[str]:
    """Shorten a list of parts, by counting those inside each subcircuit in place of naming them."""
    by_subcircuit: dict[str, list[str]] = {}
    for name in names:
        is_inner = name[:1] in "Xx" and "." in name
        by_subcircuit.setdefault(name.partition(".")[0] if is_inner else name, []).append(name)
    return [
        inner[0] if len(inner) == 1 else f"{len(inner)} parts inside {subcircuit}"
        for subcircuit, inner in by_subcircuit.items()
    ]
