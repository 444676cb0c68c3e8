"""The noise analysis: the density of the noise at one output, over a band of frequencies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from design.arrays import Floats
from design.model import Response
from tolerance.formats.raw import Plot
from tolerance.spice.analyses.ac import AcSweep
from tolerance.spice.analyses.base import Command, Procedure, Simulate
from tolerance.spice.analyses.frequencies import interpolate
from tolerance.spice.analyses.probes import ProbedDeck, SimulationError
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

    def deck(self, bench: Bench, size: int, responses: Sequence[Response]) -> ProbedDeck:
        probed = ProbedDeck(bench, size, responses)
        probed.deck.add("v", _OWNER, probed.deck.helper_name(_OWNER, "node"), "0 dc 0 ac 1")
        probed.deck.line(".save", "all")  # or else its plot of the integral is empty, and it fails
        return probed

    def run(self, probed: ProbedDeck, simulate: Simulate) -> Procedure[dict[Response, Trace]]:
        traces = yield from super().run(probed, simulate)
        for response in self._swept(probed.responses):
            frequencies, powers = traces[response]
            traces[response] = Trace(frequencies, _PICOVOLT * np.sqrt(powers.real))
        return traces

    def command_text(self, probed: ProbedDeck, sweep: str, source: str = "") -> str:
        """Return ngspice's `noise` command for the frequencies of the `ac` command `sweep`.

        `source` is the input to which the noise is referred.
        """
        deck = probed.deck
        output = ",".join(map(deck.node, probed.bench.names.ends(self.of)))
        source = source or deck.name("v", _OWNER)
        return f"noise v({output}) {source} {sweep.removeprefix('ac ')}"

    def corner_command(self, probed: ProbedDeck) -> str:
        return self.command_text(probed, super().corner_command(probed))

    def _command(self, probed: ProbedDeck, sweep: str) -> Command:
        # The analysis leaves the spectrum, and then a plot of its integral.
        text = f"{self.command_text(probed, sweep)}\nsetplot previous"
        return Command(text, "noise analysis", "noise spectral")

    def _swept(self, responses: Sequence[Response]) -> list[Response]:
        return [response for response in responses if response.analysis == "noise"]

    def _read(self, probed: ProbedDeck, plot: Plot) -> Any:
        density = plot.vectors.get("onoise_spectrum")
        if density is None or len(density) < 2 or not np.isfinite(density).all():
            raise SimulationError("did not finish its noise analysis")
        return np.tile((density / _PICOVOLT) ** 2, (len(self._swept(probed.responses)), 1))


def density_at(known: Floats, densities: Floats, frequencies: Floats) -> Floats:
    """Interpolate noise `densities` from the frequencies `known` to `frequencies`."""
    return np.asarray(np.sqrt(np.maximum(interpolate(known, densities**2, frequencies), 0.0)))
