"""The operating point: voltages, currents and powers at DC."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, Self

from design.model import Response
from tolerance.formats.raw import Plot
from tolerance.spice.analyses.base import Analysis, Command, Procedure, Simulate
from tolerance.spice.analyses.probes import ProbedDeck
from tolerance.spice.blocks import Definition
from tolerance.spice.cards import Card
from tolerance.spice.names import Names
from tolerance.spice.traces import Trace

OP = Command("op", "operating point", "operating")


@dataclass(frozen=True)
class BiasAnalysis(Analysis):
    """SPICE's `.op` analysis, which gives the DC operating point.

    If the problem needs an AC sweep too, the DC values are taken from that simulation instead.
    """

    keyword: ClassVar[str] = "op"

    @classmethod
    def from_card(cls, card: Card, top: Definition, names: Names) -> Self:
        return cls()

    @property
    def is_one_point(self) -> bool:
        return True

    def run(self, probed: ProbedDeck, simulate: Simulate) -> Procedure[dict[Response, Trace]]:
        [plot] = yield from simulate(OP)
        return read_dc_values(plot, probed, probed.responses)

    def corner_command(self, probed: ProbedDeck) -> str:
        return OP.text


def read_dc_values(
    plot: Plot, probed: ProbedDeck, levels: Iterable[Response]
) -> dict[Response, Trace]:
    """Read the DC voltages, currents and powers `levels` from an operating point's results."""
    return {level: Trace.of_number(probed.read(plot, level)[0]) for level in levels}
