"""The operating point: voltages, currents and powers at DC."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, Self

from design.model import Response
from tolerance.formats.raw import RawAnalysisResults
from tolerance.spice.analyses.base import Analysis, AnalysisCommand, Procedure, SimulationCallback
from tolerance.spice.analyses.probes import DeckWithSavedResponses
from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.cards import Card
from tolerance.spice.names import CircuitNameTable
from tolerance.spice.traces import Trace

OP = AnalysisCommand("op", "operating point", "operating")


@dataclass(frozen=True)
class BiasAnalysis(Analysis):
    """SPICE's `.op` analysis, which gives the DC operating point.

    If the problem needs an AC sweep too, the DC values are taken from that simulation instead.
    """

    keyword: ClassVar[str] = "op"

    @classmethod
    def from_card(
        cls, card: Card, main_circuit: CircuitDefinition, name_table: CircuitNameTable
    ) -> Self:
        return cls()

    @property
    def gives_scalar_results(self) -> bool:
        return True

    def run(
        self, response_deck: DeckWithSavedResponses, simulate: SimulationCallback
    ) -> Procedure[dict[Response, Trace]]:
        [plot] = yield from simulate(OP)
        return read_dc_values(plot, response_deck, response_deck.responses)

    def command_for_exported_netlist(self, response_deck: DeckWithSavedResponses) -> str:
        return OP.text


def read_dc_values(
    ngspice_results: RawAnalysisResults,
    response_deck: DeckWithSavedResponses,
    dc_responses: Iterable[Response],
) -> dict[Response, Trace]:
    """Read the given DC voltages, currents and powers from an operating point's results."""
    return {
        level: Trace.from_scalar(
            response_deck.response_values_from_results(ngspice_results, level)[0]
        )
        for level in dc_responses
    }
