"""The AC analyses that inject signals of their own: those of an impedance and of a loop gain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from design.circuits.mna.loop_gain import LoopInjectionResponses
from design.model import Response
from tolerance.formats.raw import RawAnalysisResults
from tolerance.spice.analyses.ac import AcSweep
from tolerance.spice.analyses.base import AnalysisCommand, Procedure, SimulationCallback
from tolerance.spice.analyses.probes import DeckWithSavedResponses, SimulationError
from tolerance.spice.bench import Bench
from tolerance.spice.traces import Trace

_BY_CURRENT = "by current: "  # marks the vectors of the second injection, in a plot that has both


@dataclass(frozen=True)
class ImpedanceSweep(AcSweep):
    """An AC sweep that measures the impedance between the nodes named in `of`.

    A current of 1 A is fed into them, with every other AC source off.
    """

    input: int = 0
    of: str = ""

    def build_deck(
        self, bench: Bench, parameter_count: int, responses: Sequence[Response]
    ) -> DeckWithSavedResponses:
        return DeckWithSavedResponses(
            bench.with_ac_stimulus_for(self._frequency_dependent_responses(responses)[0]),
            parameter_count,
            responses,
        )


@dataclass(frozen=True)
class LoopGainSweep(AcSweep):
    """An AC sweep that measures loop gain, by injecting a voltage and then a current.

    `loop` names the voltage source at which the feedback loop is cut.
    """

    input: int = 0
    loop: str = ""

    def build_deck(
        self, bench: Bench, parameter_count: int, responses: Sequence[Response]
    ) -> DeckWithSavedResponses:
        return LoopGainDeck(bench, parameter_count, responses, self.loop)

    def run(
        self, response_deck: DeckWithSavedResponses, simulate: SimulationCallback
    ) -> Procedure[dict[Response, Trace]]:
        assert isinstance(response_deck, LoopGainDeck)
        voltage_lines = response_deck.injection_source_lines(volts=1, amps=0)
        current_lines = response_deck.injection_source_lines(volts=0, amps=1)

        def simulate_both(
            *commands: AnalysisCommand, extra_netlist_lines: str = ""
        ) -> Procedure[Sequence[RawAnalysisResults]]:
            plots = yield from simulate(
                *commands, extra_netlist_lines=voltage_lines + extra_netlist_lines
            )
            sweeps = [command for command in commands if command.plot == "ac"]
            current_plots = yield from simulate(
                *sweeps, extra_netlist_lines=current_lines + extra_netlist_lines
            )
            again = iter(current_plots)
            return [
                _concatenate_injection_vectors(plot, next(again)) if command in sweeps else plot
                for command, plot in zip(commands, plots, strict=True)
            ]

        return (yield from super().run(response_deck, simulate_both))


class LoopGainDeck(DeckWithSavedResponses):
    """An ngspice netlist for measuring loop gain, with a gap in its feedback loop.

    The gap is at the minus end of the voltage source `loop`. `injection_source_lines` gives the two
    sources that complete the circuit. The voltage is injected across the gap, and the current
    between the gap and `loop`. So the current in each direction passes through an ammeter.
    """

    def __init__(self, bench: Bench, size: int, responses: Sequence[Response], loop: str) -> None:
        bench = bench.with_ac_amplitudes({})
        plus, minus = bench.part_by_name(loop).first_two_nodes
        inner = len(bench.names.nodes)
        parts = (replace(p, nodes=(plus, inner)) if p.name == loop else p for p in bench.parts)
        names = replace(bench.names, nodes=(*bench.names.nodes, f"{loop} gap"))
        levels = [response for response in responses if not response.loop]
        super().__init__(replace(bench, parts=tuple(parts), names=names), size, levels)
        self.responses = list(dict.fromkeys(responses))
        deck = self.deck
        self._gap = deck.node_name(inner), deck.node_name(minus)
        self._series = deck.element_name("v", f"{loop} injection")
        self._shunt = deck.element_name("i", f"{loop} injection")
        # The vectors of the source's two nodes, and of the currents in the gap and in the source.
        self._vectors = (
            f"v({deck.node_name(plus)})",
            f"v({deck.node_name(minus)})",
            f"i({self._series})",
            f"i({deck.element_name('v', loop)})",
        )
        deck.add_line(".save", *self._vectors)

    def injection_source_lines(self, volts: int, amps: int) -> str:
        """Return the SPICE lines of the voltage and current sources that inject into the loop.

        `volts` and `amps` are their AC amplitudes.
        """
        inner, minus = self._gap
        return (
            f"{self._series} {inner} {minus} dc 0 ac {volts}\n"
            f"{self._shunt} 0 {inner} dc 0 ac {amps}\n"
        )

    def response_values_from_results(
        self, ngspice_results: RawAnalysisResults, response: Response
    ) -> Any:
        if not response.loop:
            return super().response_values_from_results(ngspice_results, response)
        if not ngspice_results.vectors.keys() >= {*self._vectors}:
            raise SimulationError(
                "gave no voltage at the loop's source, whose nodes may be digital"
            )
        plus, minus, through, back = self._vectors
        vectors = ngspice_results.vectors
        loop_gain = LoopInjectionResponses(
            volts_at_plus=vectors[plus],
            volts_at_minus=-vectors[minus],
            admittance=vectors[through],
            amps_to_minus=vectors[_BY_CURRENT + through],
            amps_to_plus=-vectors[_BY_CURRENT + back],
            impedance=vectors[_BY_CURRENT + plus],
        ).loop_gain
        if not np.isfinite(loop_gain).all():
            raise SimulationError("gave a loop gain that is not finite")
        return loop_gain

    @property
    def extra_lines_for_exported_netlist(self) -> str:
        return self.injection_source_lines(volts=0, amps=0)

    def exported_ac_sweep_commands(self, ac_sweep_text: str) -> list[str]:
        plus, minus, through, back = self._vectors
        return [
            "* The loop gain of Tian and others (2001): inject a voltage, and then a current",
            f"alter @{self._series}[acmag] = 1",
            f"alter @{self._shunt}[acmag] = 0",
            ac_sweep_text,
            f"let volts_at_plus = {plus}",
            f"let volts_at_minus = -{minus}",
            f"let admittance = {through}",
            "set first = $curplot",
            f"alter @{self._series}[acmag] = 0",
            f"alter @{self._shunt}[acmag] = 1",
            ac_sweep_text,
            *(f"let {name} = {{$first}}.{name}" for name in LoopInjectionResponses._fields[:3]),
            f"let loading = 2 * admittance * {plus}",
            f"let returned = {through} * volts_at_minus - {back} * volts_at_plus + loading",
            f"let remaining = {through} * volts_at_plus - {back} * volts_at_minus - loading",
            "let ratio = returned / remaining",
        ]


def _concatenate_injection_vectors(
    voltage_injection: RawAnalysisResults, current_injection: RawAnalysisResults
) -> RawAnalysisResults:
    """Put the vectors of a loop gain's two ngspice simulations into one result, unchanged.

    One simulation injects a voltage into the loop, and the other a current. The names of the
    latter's vectors get a prefix. The loop gain is not computed here.
    """
    if len(current_injection.sweep_variable_values) != len(voltage_injection.sweep_variable_values):
        raise SimulationError("did not finish its AC analysis")
    marked = {_BY_CURRENT + name: data for name, data in current_injection.vectors.items()}
    return voltage_injection._replace(vectors=voltage_injection.vectors | marked)
