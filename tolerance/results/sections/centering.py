"""The sections about where centering ended, and what its other starts found."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

from tolerance.results.margins import error_phrase, limit_label
from tolerance.results.result import Result
from tolerance.results.section import Error, Section, Statement, StatementRole
from tolerance.results.wording import figure, name_list


@dataclass(frozen=True)
class StartMargin(Section):
    """The smallest margin that the design had before the run changed its values."""

    start_spec: str
    start_side: str
    start_margin: Annotated[float, -math.inf]  # in the unit of that specification's response

    def statements(self, result: Result) -> Iterator[Statement]:
        margins = {(margin.spec, margin.side): margin for margin in result.margins}
        margin = margins[self.start_spec, self.start_side]
        label = limit_label(result, margin)
        text = f"The start had a margin of {figure(self.start_margin, margin.unit, 4)} on {label}."
        if math.isinf(self.start_margin):
            text = f"At the start, an outcome had no finite value for {label}."
        yield Statement(StatementRole.WORST_CASE, text)


@dataclass(frozen=True)
class VanishedParts(Section):
    """The result section that names parts whose values were optimized to almost zero."""

    vanished: list[str]

    def statements(self, result: Result) -> Iterator[Statement]:
        yield Statement(
            StatementRole.ADVICE,
            f"{name_list(self.vanished)} went to zero in effect: leave that out of the circuit, "
            "or give it a min.",
        )


@dataclass(frozen=True)
class BuildableDesign(Section):
    """The result section with the best worst-case error attainable near the starting values.

    Near means that every part stays within a factor of ten of its starting value. A result has this
    section if the best such design fails, and the final design lies further from the start.
    """

    buildable_error: Error

    def statements(self, result: Result) -> Iterator[Statement]:
        yield Statement(
            StatementRole.ADVICE,
            "With every part within a factor of ten of its start, the best design fails with "
            f"{error_phrase(result, self.buildable_error)}.",
        )


@dataclass(frozen=True)
class PartsAtEdge(Section):
    """The result section that names parts which stopped at their default search bounds."""

    at_edge: list[str]

    def statements(self, result: Result) -> Iterator[Statement]:
        edge = "a factor of ten from the start"
        if result.far:
            edge = "the edge of the range that was tried"
        yield Statement(
            StatementRole.ADVICE,
            f"{name_list(self.at_edge)} stopped at {edge}. Give a min or a max to allow more.",
        )


@dataclass(frozen=True)
class Optimum:
    """A local optimum that centering reached from one or more starting points."""

    worst_error: Error
    passed: bool
    status: str
    parameters: dict[str, float]
    starts: int  # how many led to it


@dataclass(frozen=True)
class DistinctOptima(Section):
    """The result section that lists the local optima reached from several starts, best first."""

    starts: int
    optima: list[Optimum]

    def statements(self, result: Result) -> Iterator[Statement]:
        if len(self.optima) == 1:
            yield Statement(StatementRole.ADVICE, f"All {self.starts} starts led to this optimum.")
            return
        text = (
            f"{self.starts} starts led to {len(self.optima)} optima. "
            f"The next best has {error_phrase(result, self.optima[1].worst_error)}."
        )
        yield Statement(StatementRole.ADVICE, text)


@dataclass(frozen=True)
class LowerBounds(Section):
    """The lower bounds on the optimum, from each stage of a least pth method."""

    lower_bounds: list[float]
