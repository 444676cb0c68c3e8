"""The least stable poles of a circuit with devices, fitted to an AC analysis of all its nodes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from design.circuits.fitted_poles import PER_DECADE, RANKS, UNFITTED, least_stable_poles
from design.model import Response
from tolerance.spice.analyses.ac import AcSweep, ac_command
from tolerance.spice.analyses.base import Procedure, Simulate
from tolerance.spice.analyses.probes import ProbedDeck, SimulationError
from tolerance.spice.bench import Bench
from tolerance.spice.parts.devices import analog_nodes
from tolerance.spice.traces import Trace

POLES = Response("poles")
_MOST_PROBED = 100  # nodes, which bounds the time that a fit takes


@dataclass(frozen=True)
class PoleSweep(AcSweep):
    """An AC sweep that estimates the circuit's poles, for the check on stability.

    It feeds a current into every node, and fits poles to the node voltages. Its only response is
    `POLES`.
    """

    band: tuple[float, float] = (1e-3, 1e12)

    def deck(self, bench: Bench, size: int, responses: Sequence[Response]) -> ProbedDeck:
        probed = ProbedDeck(bench.with_amplitudes({}), size, [])
        deck = probed.deck
        rng = np.random.default_rng(0)
        for node in map(deck.node, rng.permutation(analog_nodes(bench.parts))[:_MOST_PROBED]):
            deck.add("i", f"probe {node}", "0", node, "dc 0 ac", deck.number(rng.uniform(0.5, 2)))
            deck.line(".save", f"v({node})")
        return probed

    def run(self, probed: ProbedDeck, simulate: Simulate) -> Procedure[dict[Response, Trace]]:
        low, high = self.band
        ranks = np.arange(RANKS, dtype=float)
        unknown = {POLES: Trace(ranks, UNFITTED)}
        try:
            [plot] = yield from simulate(ac_command(f"ac dec {PER_DECADE} {low!r} {high!r}"))
        except SimulationError:
            return unknown  # the outcome's other analyses decide whether it fails
        voltages = [data for name, data in plot.vectors.items() if name.startswith("v(")]
        if not voltages or plot.axis[-1] <= high / 10:
            return unknown
        return {POLES: Trace(ranks, least_stable_poles(plot.axis, np.array(voltages)))}
