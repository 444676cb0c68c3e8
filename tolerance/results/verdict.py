"""What a result says in words: its verdict, and what that verdict covers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

from tolerance.results.margins import describe_margin, tightest_margin
from tolerance.results.result import Margin, Result
from tolerance.results.section import StatementTopic, SummaryStatement
from tolerance.results.wording import format_name_list, format_with_unit

_MOST_BITS_IN_FULL = 20  # A count of corners above about a million reads better as a power of two.


@dataclass(frozen=True)
class Verdict:
    """A result's PASS or FAIL, with the sentences that explain and qualify it."""

    word: Literal["PASS", "FAIL", ""]  # empty if the problem has no limit, so nothing can fail
    statements: list[SummaryStatement]  # in the order of their roles

    def summary_lines(self) -> list[str]:
        """Return the sentences as the terminal prints them, with PASS or FAIL before its reason."""
        return [
            f"{self.word}, {text[0].lower()}{text[1:]}" if role is StatementTopic.VERDICT else text
            for role, text in self.statements
        ]


def verdict_of(result: Result) -> Verdict:
    """Return a result's PASS or FAIL, with the sentences that explain it.

    They include the sentences from optional sections, such as a yield estimate.
    """
    statements = [*_verdict_and_status_statements(result), *_section_statements(result)]
    statements = [statement for statement in statements if statement.role <= StatementTopic.STATUS]
    statements.sort(key=lambda statement: statement.role)
    if not result.passed:
        return Verdict("FAIL", statements)
    return Verdict("PASS" if result.has_limits else "", statements)


class LimitCompliance(StrEnum):
    """Whether one limit is met. Each member's value is the text that a table shows."""

    MET = "met"
    NOT_MET = "NOT MET"
    UNSTABLE = "unstable"
    GOAL = "goal"
    REPORTED = "no limit"


def compliance_of(result: Result, margin: Margin) -> LimitCompliance:
    """Return the `LimitCompliance` of one limit, such as MET or NOT_MET.

    An unstable circuit meets no limit, since it never settles to its response.
    """
    if margin.margin is None:
        return LimitCompliance.GOAL if margin.goal else LimitCompliance.REPORTED
    if not margin.margin >= 0:
        return LimitCompliance.NOT_MET
    return LimitCompliance.UNSTABLE if result.stable is False else LimitCompliance.MET


def section_sentences_on_topic(result: Result, role: StatementTopic) -> list[str]:
    """Return the sentences of one `role`, such as advice, from all the result's sections."""
    return [statement.text for statement in _section_statements(result) if statement.role is role]


def verdict_scope_notes(result: Result) -> list[str]:
    """Return sentences on what the verdict covers, such as which corners and which parts."""
    section_notes = section_sentences_on_topic(result, StatementTopic.BASIS)
    scatter = [_toleranced_parts_note(result.basis)] if result.basis else []
    if result.bound is None:
        return [
            _corner_coverage_note(result),
            *scatter,
            *section_notes,
            *_missing_rss_notes(result),
        ]
    # The proof's section says what it covers, which is more than the search does.
    return [*section_notes, *scatter, *_missing_rss_notes(result)]


def _section_statements(result: Result) -> Iterator[SummaryStatement]:
    for section in result.sections:
        yield from section.summary_statements(result)


def _verdict_and_status_statements(result: Result) -> Iterator[SummaryStatement]:
    """Yield the sentences that any result has: its verdict, least margin, goals and status."""
    judged = result.has_limits or not result.passed
    if judged:
        yield SummaryStatement(StatementTopic.VERDICT, _pass_or_fail_sentence(result))
        yield from (
            SummaryStatement(StatementTopic.MARGIN, text)
            for text in _smallest_margin_sentences(result)
        )
    elif result.only_reports:
        text = "No specification has a limit, so nothing is judged. The ranges are reported."
        yield SummaryStatement(StatementTopic.WORST_CASE, text)
    goals = [margin for margin in result.margins if margin.goal]
    for goal in goals:
        yield SummaryStatement(StatementTopic.WORST_CASE, _goal_sentence(result, goal))
    if not judged and result.moved and len(goals) == 1:
        yield SummaryStatement(
            StatementTopic.WORST_CASE,
            f"At the start it was {_format_goal_value_at_start(result, goals[0])}.",
        )
    if result.far:
        text = f"{format_name_list(result.far)} ended over ten times above or below the start."
        yield SummaryStatement(StatementTopic.ADVICE, text)
    if result.status == "infeasible":
        yield SummaryStatement(StatementTopic.STATUS, result.message)
    elif result.status != "converged":
        yield SummaryStatement(
            StatementTopic.STATUS, f"Not converged ({result.status}). {result.message}"
        )


def _pass_or_fail_sentence(result: Result) -> str:
    if result.stable is False:
        return "The circuit is unstable."
    scope = "in the worst case" if result.varied else "by the nominal design"
    if result.passed:
        return f"Every specification is met {scope}."
    return f"A specification is not met {scope}."


def _smallest_margin_sentences(result: Result) -> Iterator[str]:
    """Yield a sentence that states the smallest margin, or that some value is not finite.

    No margin is stated for an unstable circuit, or if no specification has a limit.
    """
    for margin in result.margins:
        if math.isinf(margin.worst) and (margin.has_limit or margin.goal):
            is_miss = (margin.worst > 0) == (margin.side == "upper")
            if is_miss:
                yield f"An outcome has no finite value for '{margin.spec}'."
                return
    if result.stable is False:  # An unstable circuit has no steady response, and so no margin.
        return
    tightest = tightest_margin(result)
    if tightest and tightest.has_limit:
        yield f"The smallest margin is {describe_margin(result, tightest)}."


def _goal_sentence(result: Result, goal: Margin) -> str:
    extent = "at most" if goal.side == "upper" else "at least"
    scope = "in the worst case" if result.varied else "in the nominal design"
    return f"'{goal.spec}' is {extent} {format_with_unit(goal.worst, goal.unit)} {scope}."


def _format_goal_value_at_start(result: Result, goal: Margin) -> str:
    """Format the value that a problem's only goal had at the start.

    A goal's error is proportional to its value, so the value follows from the start's error.
    """
    return format_with_unit(result.start_error * goal.worst / (result.worst_error or 1), goal.unit)


def _corner_coverage_note(result: Result) -> str:
    count = len(result.varied)
    if not count:
        return "No tolerances were applied."
    corners = f"{2**count:,}" if count <= _MOST_BITS_IN_FULL else f"2^{count}"
    if result.guarantee == "all-vertices":
        return (
            f"all-vertices: all {corners} corners are accounted for, and the inside was searched."
        )
    return f"searched: not all {corners} corners were visited, so a worse outcome may exist."


def _missing_rss_notes(result: Result) -> Iterator[str]:
    """Yield sentences on which limits have no root-sum-square estimate, and why."""
    if not result.varied:
        return
    for reason in dict.fromkeys(m.rss_omitted for m in result.margins if m.rss_omitted):
        names = [f"'{m.spec}'" for m in result.margins if m.rss_omitted == reason]
        which = f" for {format_name_list(list(dict.fromkeys(names)))}"
        if len(names) == len(result.margins):
            which = ""
        yield f"There is no RSS estimate{which}, because {reason}."


def _toleranced_parts_note(part_names_by_category: dict[str, list[str]]) -> str:
    count = len(part_names_by_category["scattering"])
    note = "1 part scatters." if count == 1 else f"{count or 'No'} parts scatter."
    if part_names_by_category["default"]:
        note += (
            " These have their class's tolerance: "
            f"{format_name_list(part_names_by_category['default'])}."
        )
    if part_names_by_category["constant"] and count:
        constant_names = _collapse_subcircuit_part_names(part_names_by_category["constant"])
        note += f" These do not scatter: {format_name_list(constant_names)}."
    return note


def _collapse_subcircuit_part_names(names: list[str]) -> list[str]:
    """Shorten a list of parts, by counting those inside each subcircuit in place of naming them."""
    by_subcircuit: dict[str, list[str]] = {}
    for name in names:
        is_inner = name[:1] in "Xx" and "." in name
        by_subcircuit.setdefault(name.partition(".")[0] if is_inner else name, []).append(name)
    return [
        inner[0] if len(inner) == 1 else f"{len(inner)} parts inside {subcircuit}"
        for subcircuit, inner in by_subcircuit.items()
    ]
