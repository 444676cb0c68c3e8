"""The sections of a `yield` run."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from tolerance.results.result import Result
from tolerance.results.section import (
    ResultSection,
    StatementTopic,
    SummaryStatement,
    TablePosition,
    TextTable,
)
from tolerance.results.wording import format_failure_rate, format_percentage

_SAMPLER_NAMES = {"random": "random", "sobol": "Sobol"}
_SIDE_WORDS = {"high": "high", "low": "low", "both": "either way"}
_FINEST_YIELD = 1e-12  # A smaller rate is lost among the nines of a percentage.


def _default_none_kept_in_json() -> None:
    """Return None, as the default of a field that earlier releases did not store.

    A result section leaves a field out of its JSON if both its value and its plain default are
    None. With this factory as its default, the field is always written.
    """


@dataclass(frozen=True)
class FailureContributor:
    """A part whose variation contributes to a specification's failures, and by how much."""

    parameter: str
    # The share of the variance of failing that this part explains alone. With importance sampling,
    # it is the part's share of the squared distance to the likeliest failures.
    influence: float
    side: str  # where in its range the failures lie: "high", "low" or "both"


@dataclass(frozen=True)
class SpecFailures:
    """How often one specification fails, and the outcome that is likeliest to fail it."""

    spec: str
    count: int  # of the outcomes that were drawn
    share: float
    drivers: list[FailureContributor]
    # The same as `share`.
    rate: float | None = field(default_factory=_default_none_kept_in_json)
    interval: list[float] | None = None  # of a rate by importance sampling
    # In sigma; negative to a pass.
    distance: float | None = field(default_factory=_default_none_kept_in_json)
    cpk: float | None = field(default_factory=_default_none_kept_in_json)
    # Of the likeliest failure.
    values: dict[str, float] | None = field(default_factory=_default_none_kept_in_json)
    side: str | None = None  # the limit that this outcome misses, and where
    frequency: float | None = None
    time: float | None = None
    corner: str | None = None  # the path of its netlist within the run


@dataclass(frozen=True)
class FailureRate(ResultSection):
    """The fraction of manufactured circuits that fail, with its confidence interval.

    Unlike 1 - yield, it keeps its digits however small it is.
    """

    failure_rate: float
    failure_interval: list[float]
    sigma: float | None  # the one-sided normal quantile of the rate; None for 0 and for 1
    outcomes: int  # that were evaluated for the rate
    start_failure_rate: float | None = None  # before the design was optimized
    start_failure_interval: list[float] | None = None

    @property
    def is_exactly_zero(self) -> bool:
        """Whether the failure rate is known to be zero, and not merely estimated as zero."""
        return not self.failure_interval[1]

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        low, high = map(format_failure_rate, self.failure_interval)
        before = ""
        if self.start_failure_rate and result.moved:
            before = f", from {format_failure_rate(self.start_failure_rate)}"
        if self.is_exactly_zero:
            text = (
                f"The failure rate is exactly 0{before}, because the worst case passes and no part "
                "lies beyond its tolerance."
            )
        elif not self.failure_rate:
            text = f"None of {self.outcomes:,} outcomes failed. The failure rate is under {high}."
        elif result.details.get("sampler") in _SAMPLER_NAMES:
            return  # The yield of a plain count says it all.
        else:
            sigma = "" if self.sigma is None else f" ({self.sigma:.2f} sigma)"
            text = (
                "The failure rate is "
                f"{format_failure_rate(self.failure_rate)}{sigma}{before}. Its 95% "
                f"interval is {low} to {high}, by importance sampling of "
                f"{self.outcomes:,} outcomes."
            )
        yield SummaryStatement(StatementTopic.RATE, text)


@dataclass(frozen=True)
class AllowedFailureRate(ResultSection):
    """The result section with the highest failure rate, in ppm, that `assign` was allowed."""

    max_ppm: float

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        if result.status != "infeasible":
            text = (
                "These tolerances keep the failures under "
                f"{format_failure_rate(self.max_ppm / 1e6)}."
            )
            yield SummaryStatement(StatementTopic.HEADLINE, text)


@dataclass(frozen=True)
class YieldEstimate(ResultSection):
    """The result section with the estimated yield, and each specification's failures."""

    share: float = field(metadata={"key": "yield"})
    interval: list[float]
    confidence: float  # of the interval
    samples: int
    sampler: str
    failures: list[SpecFailures]
    start_yield: float | None = None  # before the yield was optimized
    start_interval: list[float] | None = None

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        rate = result.section(FailureRate)
        is_certain = rate is not None and rate.is_exactly_zero
        text = _yield_text(self.share, self.interval, is_certain)
        if self.start_yield is not None and self.start_interval and result.moved:
            was_certain = rate is not None and rate.start_failure_interval == [0, 0]
            text += f", from {_yield_text(self.start_yield, self.start_interval, was_certain)}"
        yield SummaryStatement(StatementTopic.HEADLINE, f"Yield {text}.")
        if self.sampler in _SAMPLER_NAMES and not is_certain:
            low, high = map(format_percentage, self.interval)
            yield SummaryStatement(
                StatementTopic.HEADLINE,
                f"Its {self.confidence:.0%} interval is {low} to {high}, by "
                f"{self.samples:,} {_SAMPLER_NAMES[self.sampler]} outcomes.",
            )
        if self.start_yield is not None and not result.moved:
            # The message says why the start was kept.
            yield SummaryStatement(StatementTopic.COMPARISON, result.message)

    def tables(self, result: Result) -> Iterator[TextTable]:
        share_text = format_percentage if self.sampler in _SAMPLER_NAMES else format_failure_rate
        rows = [
            [
                entry.spec,
                share_text(entry.share),
                "" if entry.distance is None else f"{entry.distance:.2f} sigma",
                "" if entry.cpk is None else f"{entry.cpk:.2f}",
                ", ".join(map(_describe_failure_contributor, entry.drivers)),
            ]
            for entry in self.failures
        ]
        header = ["specification", "fails in", "distance", "Cpk", "driven by"]
        yield TextTable("failures", header, rows, TablePosition.FAILURES).without_empty_columns()


def _yield_text(yield_fraction: float, interval: list[float], is_certain: bool) -> str:
    """Format a yield as a percentage, or as "over ..." if it is near 100% but not certain."""
    if is_certain or 1 - yield_fraction > _FINEST_YIELD:
        return format_percentage(yield_fraction)
    return f"over {format_percentage(min(interval[0], 1 - _FINEST_YIELD))}"


def _describe_failure_contributor(contributor: FailureContributor) -> str:
    return f"{contributor.parameter} {_SIDE_WORDS[contributor.side]} ({contributor.influence:.1%})"
