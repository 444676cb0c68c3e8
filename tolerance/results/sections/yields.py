"""The section of a `yield` run."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from tolerance.results.result import Result
from tolerance.results.section import Section, Statement, StatementRole, TablePlace, TextTable
from tolerance.results.wording import percent

_SAMPLER_NAMES = {"random": "random", "sobol": "Sobol"}
_SIDE_WORDS = {"high": "high", "low": "low", "both": "either way"}


@dataclass(frozen=True)
class FailureDriver:
    """A part whose scatter makes a specification fail."""

    parameter: str
    influence: float  # the share of the variance of failing that this part explains alone
    side: str  # where in its range the failures lie: "high", "low" or "both"


@dataclass(frozen=True)
class SpecFailures:
    """How often one specification fails among the sampled outcomes."""

    spec: str
    count: int
    share: float
    drivers: list[FailureDriver]


@dataclass(frozen=True)
class YieldEstimate(Section):
    """The share of the sampled outcomes that pass, and why the others fail."""

    share: float = field(metadata={"key": "yield"})
    interval: list[float]
    confidence: float  # of the interval
    samples: int
    sampler: str
    failures: list[SpecFailures]
    start_yield: float | None = None  # before the yield was optimized
    start_interval: list[float] | None = None

    def statements(self, result: Result) -> Iterator[Statement]:
        before = ""
        if self.start_yield is not None and result.moved:
            before = f", from {percent(self.start_yield)}"
        yield Statement(StatementRole.HEADLINE, f"Yield {percent(self.share)}{before}.")
        low, high = map(percent, self.interval)
        yield Statement(
            StatementRole.HEADLINE,
            f"Its {self.confidence:.0%} interval is {low} to {high}, by "
            f"{self.samples:,} {_SAMPLER_NAMES[self.sampler]} outcomes.",
        )
        if self.start_yield is not None and not result.moved:
            yield Statement(
                StatementRole.COMPARISON, result.message
            )  # it says why the start was kept

    def tables(self, result: Result) -> Iterator[TextTable]:
        rows = [
            [entry.spec, percent(entry.share), ", ".join(map(_describe, entry.drivers))]
            for entry in self.failures
        ]
        header = ["specification", "fails in", "driven by"]
        yield TextTable("failures", header, rows, TablePlace.FAILURES)


def _describe(driver: FailureDriver) -> str:
    return f"{driver.parameter} {_SIDE_WORDS[driver.side]} ({driver.influence:.1%})"
