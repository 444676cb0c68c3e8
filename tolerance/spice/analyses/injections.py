"""The AC analyses that inject signals of their own: those of an impedance and of a loop gain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from design.circuits.mna.loop_gain import Injections
from design.model import Response
from tolerance.formats.raw import Plot
from tolerance.spice.analyses.ac import AcSweep
from tolerance.spice.analyses.base import Command, Procedure, Simulate
from tolerance.spice.analyses.probes import ProbedDeck, SimulationError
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

    def deck(self, bench: Bench, size: int, responses: Sequence[Response]) -> ProbedDeck:
        return ProbedDeck(bench.with_input_of(self._swept(responses)[0]), size, responses)


@dataclass(frozen=True)
class LoopSweep(AcSweep):
    """An AC sweep that measures loop gain, by injecting a voltage and then a current.

    `loop` names the voltage source at which the feedback loop is cut.
    """

    input: int = 0
    loop: str = ""

    def deck(self, bench: Bench, size: int, responses: Sequence[Response]) -> ProbedDeck:
        return LoopDeck(bench, size, responses, self.loop)

    def run(self, probed: ProbedDeck, simulate: Simulate) -> Procedure[dict[Response, Trace]]:
        assert isinstance(probed, LoopDeck)
        voltage_lines = probed.injection_lines(volts=1, amps=0)
        current_lines = probed.injection_lines(volts=0, amps=1)

        def simulate_both(*commands: Command, lines: str = "") -> Procedure[Sequence[Plot]]:
            plots = yield from simulate(*commands, lines=voltage_lines + lines)
            sweeps = [command for command in commands if command.plot == "ac"]
            again = iter((yield from simulate(*sweeps, lines=current_lines + lines)))
            return [
                _with_second_injection(plot, next(again)) if command in sweeps else plot
                for command, plot in zip(commands, plots, strict=True)
            ]

        return (yield from super().run(probed, simulate_both))


class LoopDeck(ProbedDeck):
    """An ngspice netlist for measuring loop gain, with a gap in its feedback loop.

    The gap is at the minus end of the voltage source `loop`. `injection_lines` gives the two
    sources that complete the circuit. The voltage is injected across the gap, and the current
    between the gap and `loop`. So the current in each direction passes through an ammeter.
    """

    def __init__(self, bench: Bench, size: int, responses: Sequence[Response], loop: str) -> None:
        bench = bench.with_amplitudes({})
        plus, minus = bench.part(loop).ends
        inner = len(bench.names.nodes)
        parts = (replace(p, nodes=(plus, inner)) if p.name == loop else p for p in bench.parts)
        names = replace(bench.names, nodes=(*bench.names.nodes, f"{loop} gap"))
        levels = [response for response in responses if not response.loop]
        super().__init__(replace(bench, parts=tuple(parts), names=names), size, levels)
        self.responses = list(dict.fromkeys(responses))
        deck = self.deck
        self._gap = deck.node(inner), deck.node(minus)
        self._series = deck.name("v", f"{loop} injection")
        self._shunt = deck.name("i", f"{loop} injection")
        # The vectors of the source's two nodes, and of the currents in the gap and in the source.
        self._vectors = (
            f"v({deck.node(plus)})",
            f"v({deck.node(minus)})",
            f"i({self._series})",
            f"i({deck.name('v', loop)})",
        )
        deck.line(".save", *self._vectors)

    def injection_lines(self, volts: int, amps: int) -> str:
        """Return the SPICE lines of the voltage and current sources that inject into the loop.

        `volts` and `amps` are their AC amplitudes.
        """
        inner, minus = self._gap
        return (
            f"{self._series} {inner} {minus} dc 0 ac {volts}\n"
            f"{self._shunt} 0 {inner} dc 0 ac {amps}\n"
        )

    def read(self, plot: Plot, response: Response) -> Any:
        if not response.loop:
            return super().read(plot, response)
        if not plot.vectors.keys() >= {*self._vectors}:
            raise SimulationError(
                "gave no voltage at the loop's source, whose nodes may be digital"
            )
        plus, minus, through, back = self._vectors
        vectors = plot.vectors
        loop_gain = Injections(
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
    def corner_lines(self) -> str:
        return self.injection_lines(volts=0, amps=0)

    def corner_sweep(self, sweep: str) -> list[str]:
        plus, minus, through, back = self._vectors
        return [
            "* The loop gain of Tian and others (2001): inject a voltage, and then a current",
            f"alter @{self._series}[acmag] = 1",
            f"alter @{self._shunt}[acmag] = 0",
            sweep,
            f"let volts_at_plus = {plus}",
            f"let volts_at_minus = -{minus}",
            f"let admittance = {through}",
            "set first = $curplot",
            f"alter @{self._series}[acmag] = 0",
            f"alter @{self._shunt}[acmag] = 1",
            sweep,
            *(f"let {name} = {{$first}}.{name}" for name in Injections._fields[:3]),
            f"let loading = 2 * admittance * {plus}",
            f"let returned = {through} * volts_at_minus - {back} * volts_at_plus + loading",
            f"let remaining = {through} * volts_at_plus - {back} * volts_at_minus - loading",
            "let ratio = returned / remaining",
        ]


def _with_second_injection(by_voltage: Plot, by_current: Plot) -> Plot:
    """Merge the ngspice results of a loop's voltage injection and its current injection.

    The names of the vectors from the current injection get a prefix.
    """
    if len(by_current.axis) != len(by_voltage.axis):
        raise SimulationError("did not finish its AC analysis")
    marked = {_BY_CURRENT + name: data for name, data in by_current.vectors.items()}
    return by_voltage._replace(vectors=by_voltage.vectors | marked)
