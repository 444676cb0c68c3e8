"""The section of a run with `--prove`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from tolerance.problem.quantities import format_quantity
from tolerance.results.margins import limit_label
from tolerance.results.result import Margin, Result
from tolerance.results.section import ResultSection, StatementTopic, SummaryStatement
from tolerance.results.sections.stability import StabilityCheck
from tolerance.results.wording import format_count_with_noun

NO_BOUND = "none"  # stands in a table for the proven margin of a limit that has none
STOP_REASONS = {
    "interrupted": "The proof was interrupted",
    "cell-limit": "The proof reached its limit on cells (--max-cells)",
    "precision": "The proof reached the limit of its precision",
}


@dataclass(frozen=True)
class ProvenLimitBound:
    """The proven bound on the error and the margin of one upper or lower limit."""

    spec: str
    side: str
    bound: float | None  # on its error; None if there is none
    margin: float | None  # that no outcome falls below; None for a goal
    worst: float | None  # the value of a goal that no outcome exceeds; None for a limit
    cells: int


@dataclass(frozen=True)
class UnprovenSpecReason:
    """Why a specification has no proven bound."""

    spec: str | None  # None for stability
    reason: str


@dataclass(frozen=True)
class ProofSummary:
    """The work that a proof did, why it stopped, and the bound that it gave each limit."""

    cells: int
    stopped: str | None  # a key of STOP_REASONS, or "tuning"; None if it ran to its end
    stable: bool  # every outcome is proven to be stable
    limits: list[ProvenLimitBound]
    unproven: list[UnprovenSpecReason]


@dataclass(frozen=True)
class ProvenBound(ResultSection):
    """The result section with a proven upper bound on the worst error, or why there is none."""

    bound: float | None
    proven: bool  # the bound is within the gap of the worst error
    proof: ProofSummary

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        if self.bound is None:
            yield from (
                SummaryStatement(StatementTopic.EVIDENCE, text)
                for text in self._why_unproven_sentences()
            )
            return
        yield from (
            SummaryStatement(StatementTopic.EVIDENCE, text)
            for text in self._proven_sentences(result, self.bound)
        )
        cells = format_count_with_noun(self.proof.cells, "cell")
        yield SummaryStatement(
            StatementTopic.BASIS,
            f"The proof covers {_describe_proof_coverage(result)}, in {cells}.",
        )

    def extra_margin_table_cells(self, result: Result, margin: Margin) -> dict[str, str]:
        return {"proven": self.format_proven_margin(result, margin)}

    def format_proven_margin(self, result: Result, margin: Margin) -> str:
        """Format a limit's proven margin, or a goal's proven worst value, for a table cell."""
        limits = {(limit.spec, limit.side): limit for limit in self.proof.limits}
        limit = limits.get((margin.spec, margin.side))
        if limit is None or result.stable is False:
            return ""
        if limit.margin is not None:
            return _format_bound(limit.margin, margin.unit, 4, round_up=False)
        if limit.worst is None:
            return NO_BOUND
        if margin.side == "upper":
            return f"at most {_format_bound(limit.worst, margin.unit, 6, round_up=True)}"
        return f"at least {_format_bound(limit.worst, margin.unit, 6, round_up=False)}"

    def _why_unproven_sentences(self) -> Iterator[str]:
        names_by_reason: dict[str, list[str]] = {}
        for obstacle in self.proof.unproven:
            name = "stability" if obstacle.spec is None else f"'{obstacle.spec}'"
            names_by_reason.setdefault(obstacle.reason, []).append(name)
        for reason, names in names_by_reason.items():
            yield f"Not proven for {', '.join(names)}: {reason}."

    def _proven_sentences(self, result: Result, bound: float) -> Iterator[str]:
        if result.has_limits:
            yield from self._proven_margin_sentences(result, bound)
        else:
            for goal in result.margins:
                value = self.format_proven_margin(result, goal)
                yield f"Proven: for every outcome, '{goal.spec}' is {value}."
        if self.proof.stopped == "tuning":
            yield "That bound holds even without tuning, so it is not a close one."
        elif self.proof.stopped and not self.proven:
            yield f"{STOP_REASONS[self.proof.stopped]} before it had closed the gap."

    def _proven_margin_sentences(self, result: Result, bound: float) -> Iterator[str]:
        """Say that PASS is certain, or else by how much the weakest limit can be missed."""
        if result.passed and bound <= 0:
            yield "Proven: no outcome misses any limit, so PASS is certain."
            return
        bounded = [limit for limit in self.proof.limits if limit.margin is not None]
        if not bounded or result.stable is False:
            return
        weakest = max(bounded, key=lambda limit: limit.bound or 0.0)
        [margin] = [m for m in result.margins if (m.spec, m.side) == (weakest.spec, weakest.side)]
        least = self.format_proven_margin(result, margin)
        yield f"Proven: no outcome has a margin below {least} on {limit_label(result, margin)}."
        if result.passed:
            yield "That is below zero, so PASS itself is not proven."


def _describe_proof_coverage(result: Result) -> str:
    """List what a proof covers, leaving out whatever the problem does not have."""
    covered = ["the whole tolerance box"]
    if result.conditions:
        covered.append("every condition")
    if any(margin.frequency is not None for margin in result.margins):
        covered.append("every frequency that is specified")
    if result.stable and result.section(StabilityCheck):
        covered.append("stability")
    *first, last = covered
    return f"{', '.join(first)} and {last}" if first else last


def _format_bound(value: float, unit: str, digits: int, round_up: bool) -> str:
    """Format a bound with its unit, rounded so that it still holds: up if `round_up`, or down."""
    context = Context(digits, ROUND_CEILING if round_up else ROUND_FLOOR)
    return format_quantity(float(context.create_decimal_from_float(value)), unit, digits)
