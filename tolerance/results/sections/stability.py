"""The section about stability."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from tolerance.problem.quantities import format_quantity
from tolerance.results.result import Result
from tolerance.results.section import FloatOrNan, ResultSection, StatementTopic, SummaryStatement
from tolerance.results.wording import describe_corner

# A pole whose imaginary part is under this share of its real part is real but for rounding.
_REAL_POLE = 1e-6


@dataclass(frozen=True)
class LeastStablePole:
    """The least stable pole that was found, with the corner of the tolerance box that has it."""

    real: FloatOrNan  # per second; NaN if the pole could not be located
    imaginary: FloatOrNan
    frequency: FloatOrNan  # the imaginary part in hertz
    offsets: dict[str, float]
    guarantee: str  # of the search for it: "all-vertices" or "searched"
    bench: str = ""  # that has the pole; "" for the main circuit

    @staticmethod
    def from_complex_pole(
        pole: complex, offsets: dict[str, float], guarantee: str, bench: str = ""
    ) -> LeastStablePole:
        """Build the record from a complex `pole` in rad/s, and the outcome that has it."""
        imaginary = abs(pole.imag)
        return LeastStablePole(
            pole.real, imaginary, imaginary / (2 * math.pi), offsets, guarantee, bench
        )


@dataclass(frozen=True)
class StabilityCheck(ResultSection):
    """The result section with the least stable pole found within the tolerances."""

    poles: LeastStablePole

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        if result.stable is False:
            yield SummaryStatement(StatementTopic.CAUSE, _describe_instability(self.poles))
        elif result.stable and result.bound is None:  # a proof says that it covers stability
            yield SummaryStatement(StatementTopic.BASIS, self._describe_search(result))

    def _describe_search(self, result: Result) -> str:
        if not result.varied:
            return "It is stable."
        if self.poles.guarantee == "all-vertices":
            return "Every corner is stable, and no unstable outcome was found."
        return "The corners were searched, and no unstable outcome was found."


def _describe_instability(pole: LeastStablePole) -> str:
    who = f"The outcome with {describe_corner(pole.offsets)}"
    if not any(pole.offsets.values()):
        who = "The nominal circuit" if pole.offsets else "It"
    if pole.bench:
        who = f"On the bench {pole.bench!r}, {who[0].lower()}{who[1:]}"
    if not pole.real > 0:
        return f"{who} has a pole in the right half-plane."
    if pole.imaginary < _REAL_POLE * pole.real:
        return f"{who} latches up: it has a real pole at +{pole.real:.5g} per second."
    return (
        f"{who} oscillates at {format_quantity(pole.frequency, 'Hz', 4)}: "
        f"its poles are +{pole.real:.5g} ± {pole.imaginary:.5g}j per second."
    )
