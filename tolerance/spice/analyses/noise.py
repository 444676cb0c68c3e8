"""The noise analysis: the density of the noise at one output, over a band of frequencies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from design.arrays import Floats
from design.model import Response
from tolerance.formats.raw import RawAnalysisResults
from tolerance.spice.analyses.ac import AcSweep
from tolerance.spice.analyses.base import AnalysisCommand, Procedure, SimulationCallback
from tolerance.spice.analyses.frequencies import interpolate_frequency_response
from tolerance.spice.analyses.probes import DeckWithSavedResponses, SimulationError
from tolerance.spice.bench import Bench
from tolerance.spice.traces import Trace

_OWNER = "noise input"  # of the idle source that ngspice's command needs
_PICOVOLT = 1e-12  # in this unit, the power of any real noise is far above the sweep's floor


@dataclass(frozen=True)
class NoiseSweep(AcSweep):
    """SPICE's `.noise` analysis, at the output voltage that `of` names.

    As in an AC sweep, frequencies are added until interpolation is accurate. The noise power is
    what is interpolated, since it is smooth.
    """

    of: str = ""

    keyword: ClassVar[str] = "noise"

    def build_deck(
        self, bench: Bench, parameter_count: int, responses: Sequence[Response]
    ) -> DeckWithSavedResponses:
        probed = DeckWithSavedResponses(bench, parameter_count, responses)
        probed.deck.add_element_line(
            "v", _OWNER, probed.deck.auxiliary_node_or_model_name(_OWNER, "node"), "0 dc 0 ac 1"
        )
        # Without this, ngspice's plot of the integral is empty, and it fails.
        probed.deck.add_line(".save", "all")
        return probed

    def run(
        self, response_deck: DeckWithSavedResponses, simulate: SimulationCallback
    ) -> Procedure[dict[Response, Trace]]:
        traces = yield from super().run(response_deck, simulate)
        for response in self._frequency_dependent_responses(response_deck.responses):
            frequencies, powers = traces[response]
            traces[response] = Trace(frequencies, _PICOVOLT * np.sqrt(powers.real))
        return traces

    def command_text(
        self, response_deck: DeckWithSavedResponses, ac_sweep_text: str, source: str = ""
    ) -> str:
        """Return ngspice's `noise` command for the frequencies that `ac_sweep_text` sweeps.

        `source` is the input to which the noise is referred.
        """
        deck = response_deck.deck
        output = ",".join(
            map(deck.node_name, response_deck.bench.names.node_numbers_of_voltage(self.of))
        )
        source = source or deck.element_name("v", _OWNER)
        return f"noise v({output}) {source} {ac_sweep_text.removeprefix('ac ')}"

    def command_for_exported_netlist(self, response_deck: DeckWithSavedResponses) -> str:
        return self.command_text(response_deck, super().command_for_exported_netlist(response_deck))

    def _command_for_sweep(
        self, response_deck: DeckWithSavedResponses, ac_sweep_text: str
    ) -> AnalysisCommand:
        # The analysis leaves the spectrum, and then a plot of its integral.
        text = f"{self.command_text(response_deck, ac_sweep_text)}\nsetplot previous"
        return AnalysisCommand(text, "noise analysis", "noise spectral")

    def _frequency_dependent_responses(self, responses: Sequence[Response]) -> list[Response]:
        return [response for response in responses if response.analysis == "noise"]

    def _extract_curve_per_response(
        self, response_deck: DeckWithSavedResponses, ngspice_results: RawAnalysisResults
    ) -> Any:
        density = ngspice_results.vectors.get("onoise_spectrum")
        if density is None or len(density) < 2 or not np.isfinite(density).all():
            raise SimulationError("did not finish its noise analysis")
        return np.tile(
            (density / _PICOVOLT) ** 2,
            (len(self._frequency_dependent_responses(response_deck.responses)), 1),
        )


def interpolate_noise_density(
    sampled_frequencies: Floats, densities: Floats, frequencies: Floats
) -> Floats:
    """Interpolate noise `densities` from `sampled_frequencies` to `frequencies`."""
    return np.asarray(
        np.sqrt(
            np.maximum(
                interpolate_frequency_response(sampled_frequencies, densities**2, frequencies), 0.0
            )
        )
    )
