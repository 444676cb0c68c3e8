"""The AC analysis: small-signal transfer functions over a band of frequencies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from design.arrays import Floats
from design.model import Response
from design.specs.ratios import entry_of
from tolerance.formats.raw import Plot
from tolerance.spice.analyses.base import Analysis, Command, Procedure, Simulate
from tolerance.spice.analyses.frequencies import (
    finer_sweeps,
    first_sweep,
    interpolate,
    interpolation_errors,
    merge_sweeps,
)
from tolerance.spice.analyses.operating_point import OP, read_dc_values
from tolerance.spice.analyses.probes import ProbedDeck, SimulationError
from tolerance.spice.bench import Bench
from tolerance.spice.blocks import Definition
from tolerance.spice.cards import Card
from tolerance.spice.names import Names
from tolerance.spice.setup import parse_ac_band
from tolerance.spice.traces import Trace

_MOST_ROUNDS = 8  # of refinement, which are enough to reach the narrowest cell
_MOST_SAMPLES = 20_000  # in one outcome's sweep; a response that needs more is noise
_UNRESOLVED = 1e3  # times the error that is aimed for, which is about 0.01 dB
_DENSER = 16  # a .meas joins the samples of a sweep by straight lines, so it is given more
# In a corner netlist, where straight lines join the samples. Over six decades, they then miss the
# top of a resonance with a quality factor of 100 by 0.003 dB.
DENSE_POINTS = 50_000
_ABOVE_DC = 1e-6  # of the highest frequency: stands in for 0 Hz in a logarithmic sweep


def ac_command(text: str) -> Command:
    """Return the `Command` for ngspice text like "ac dec 10 1 1k"."""
    return Command(text, "AC analysis", "ac")


def sweep_text(low: float, high: float, points: int) -> str:
    """Return ngspice's `ac` command from `low` to `high` Hz, with about `points` frequencies."""
    if low == high:
        return f"ac lin 1 {low!r} {high!r}"
    if high <= 10 * low or points < 10:
        return f"ac lin {points} {low!r} {high!r}"
    low = low or _ABOVE_DC * high
    return f"ac dec {math.ceil(points / math.log10(high / low))} {low!r} {high!r}"


@dataclass(frozen=True)
class AcSweep(Analysis):
    """SPICE's `.ac`, with frequencies added until the response can be interpolated accurately.

    For specifications, one `input` is driven with an amplitude of 1, and any voltages, currents and
    powers that are asked for are those of the operating point. For a .meas, the `input` is None:
    the sources have the netlist's amplitudes, and voltages and currents are phasors.
    """

    band: tuple[float, float]
    input: int | None = None

    keyword: ClassVar[str] = "ac"

    @classmethod
    def from_card(cls, card: Card, top: Definition, names: Names) -> Self:
        band = parse_ac_band(card, top)
        if band is None:
            raise ValueError("write the AC analysis as .ac dec points start stop")
        return cls(band)

    @property
    def axis_unit(self) -> str:
        return "Hz"

    @property
    def axis_formula(self) -> str:
        return "real(frequency)"

    def set_up(self, bench: Bench) -> Bench:
        return bench.with_amplitudes(bench.amplitudes) if self.input is None else bench

    def deck(self, bench: Bench, size: int, responses: Sequence[Response]) -> ProbedDeck:
        if self.input is None:
            return super().deck(bench, size, responses)
        ratio = self._swept(responses)[0]
        return ProbedDeck(bench.with_input_of(ratio), size, responses, entry_of(ratio)[1])

    def run(self, probed: ProbedDeck, simulate: Simulate) -> Procedure[dict[Response, Trace]]:
        swept = self._swept(probed.responses)
        levels = [response for response in probed.responses if response not in swept]
        sweep = self._command(probed, first_sweep(*self.band))
        plots = yield from (simulate(OP, sweep) if levels else simulate(sweep))
        frequencies, data = yield from self._refine(probed, simulate, plots[-1])
        if self.input is None:
            frequencies, data = self._subdivide(frequencies, data)
        ratios = {r: Trace(frequencies, row) for r, row in zip(swept, data, strict=True)}
        return read_dc_values(plots[0], probed, levels) | ratios

    def corner_command(self, probed: ProbedDeck) -> str:
        return sweep_text(*self.band, DENSE_POINTS)

    def _command(self, probed: ProbedDeck, sweep: str) -> Command:
        """Return the `Command` that simulates `sweep`, which is text like "ac lin 9 1 2"."""
        return ac_command(sweep)

    def _swept(self, responses: Sequence[Response]) -> list[Response]:
        """Return the responses that vary with frequency."""
        return [r for r in responses if self.input is None or r.type.is_ratio]

    def _read(self, probed: ProbedDeck, plot: Plot) -> Any:
        if len(plot.axis) < 2:
            raise SimulationError("did not finish its AC analysis")
        return np.array([probed.read(plot, r) for r in self._swept(probed.responses)], complex)

    def _refine(
        self, probed: ProbedDeck, simulate: Simulate, first: Plot
    ) -> Procedure[tuple[Floats, Any]]:
        """Simulate more frequencies wherever interpolation between samples is not accurate.

        Return all the frequencies, and an array with a row of complex values for each response.
        """
        frequencies = first.axis
        data = self._read(probed, first)
        if frequencies[-1] < self.band[1]:
            raise SimulationError(f"ended its AC analysis at {frequencies[-1]:g} Hz")
        errors = interpolation_errors(frequencies, data)
        for _ in range(_MOST_ROUNDS):
            if errors.max() <= 1 or len(frequencies) > _MOST_SAMPLES:
                break
            sweeps = finer_sweeps(frequencies, errors)
            plots = yield from simulate(*(self._command(probed, sweep) for sweep in sweeps))
            for plot in plots:
                finer = self._read(probed, plot)
                frequencies, data = merge_sweeps(frequencies, data, plot.axis, finer)
            errors = interpolation_errors(frequencies, data)
        if errors.max() > _UNRESOLVED:
            place = frequencies[errors.argmax()]
            raise SimulationError(f"gave a response that is only noise near {place:g} Hz")
        return frequencies, data

    def _subdivide(self, frequencies: Floats, data: Any) -> tuple[Floats, Any]:
        """Interpolate extra samples between the simulated frequencies, and crop to the band."""
        rows = np.arange(len(frequencies))
        positions = np.arange(0, rows[-1], 1 / _DENSER)
        dense = np.unique(np.interp(positions, rows, frequencies).clip(*self.band))
        return dense, [interpolate(frequencies, row, dense) for row in data]
