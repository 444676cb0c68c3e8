"""The least stable poles of a circuit with devices, fitted to an AC analysis of all its nodes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from design.circuits.fitted_poles import PER_DECADE, RANKS, UNFITTED, fit_least_stable_poles
from design.model import Response
from tolerance.spice.analyses.ac import AcSweep, parse_ac_command
from tolerance.spice.analyses.base import Procedure, SimulationCallback
from tolerance.spice.analyses.probes import DeckWithSavedResponses, SimulationError
from tolerance.spice.bench import Bench
from tolerance.spice.parts.devices import analog_nodes
from tolerance.spice.traces import Trace

POLES = Response("poles")
_MOST_PROBED = 100  # nodes, which bounds the time that a fit takes


@dataclass(frozen=True)
class PoleFittingSweep(AcSweep):
    """An AC sweep that estimates the circuit's poles, for the check on stability.

    It feeds a current into every node, and fits poles to the node voltages. Its only response is
    `POLES`.
    """

    band: tuple[float, float] = (1e-3, 1e12)

    def build_deck(
        self, bench: Bench, parameter_count: int, responses: Sequence[Response]
    ) -> DeckWithSavedResponses:
        probed = DeckWithSavedResponses(bench.with_ac_amplitudes({}), parameter_count, [])
        deck = probed.deck
        rng = np.random.default_rng(0)
        for node in map(deck.node_name, rng.permutation(analog_nodes(bench.parts))[:_MOST_PROBED]):
            deck.add_element_line(
                "i",
                f"probe {node}",
                "0",
                node,
                "dc 0 ac",
                deck.number_or_placeholder_text(rng.uniform(0.5, 2)),
            )
            deck.add_line(".save", f"v({node})")
        return probed

    def run(
        self, response_deck: DeckWithSavedResponses, simulate: SimulationCallback
    ) -> Procedure[dict[Response, Trace]]:
        low, high = self.band
        ranks = np.arange(RANKS, dtype=float)
        unknown = {POLES: Trace(ranks, UNFITTED)}
        try:
            [plot] = yield from simulate(parse_ac_command(f"ac dec {PER_DECADE} {low!r} {high!r}"))
        except SimulationError:
            return unknown  # the outcome's other analyses decide whether it fails
        voltages = [data for name, data in plot.vectors.items() if name.startswith("v(")]
        if not voltages or plot.sweep_variable_values[-1] <= high / 10:
            return unknown
        return {
            POLES: Trace(
                ranks, fit_least_stable_poles(plot.sweep_variable_values, np.array(voltages))
            )
        }
