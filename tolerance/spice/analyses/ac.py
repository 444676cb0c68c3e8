"""The AC analysis: small-signal transfer functions over a band of frequencies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from design.arrays import Floats
from design.model import Response
from design.specs.ratios import s_matrix_row_and_column
from tolerance.formats.raw import RawAnalysisResults
from tolerance.spice.analyses.base import Analysis, AnalysisCommand, Procedure, SimulationCallback
from tolerance.spice.analyses.frequencies import (
    coarse_ac_command_text,
    interpolate_frequency_response,
    interpolation_error_ratios,
    merge_sweeps,
    refining_ac_command_texts,
)
from tolerance.spice.analyses.operating_point import OP, read_dc_values
from tolerance.spice.analyses.probes import DeckWithSavedResponses, SimulationError
from tolerance.spice.bench import Bench
from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.cards import Card
from tolerance.spice.names import CircuitNameTable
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


def parse_ac_command(text: str) -> AnalysisCommand:
    """Return the `AnalysisCommand` for ngspice text like "ac dec 10 1 1k"."""
    return AnalysisCommand(text, "AC analysis", "ac")


def ac_command_text(low: float, high: float, point_count: int) -> str:
    """Return ngspice's `ac` command for about `point_count` points from `low` to `high` Hz."""
    if low == high:
        return f"ac lin 1 {low!r} {high!r}"
    if high <= 10 * low or point_count < 10:
        return f"ac lin {point_count} {low!r} {high!r}"
    low = low or _ABOVE_DC * high
    return f"ac dec {math.ceil(point_count / math.log10(high / low))} {low!r} {high!r}"


@dataclass(frozen=True)
class AcSweep(Analysis):
    """SPICE's `.ac`, with frequencies added until the response can be interpolated accurately.

    For a specification, the one source `input` has an amplitude of 1. Any plain voltages, currents
    and powers then come from the DC operating point. For a .meas line, `input` is None: the sources
    have the netlist's amplitudes, and voltages and currents are phasors.
    """

    band: tuple[float, float]
    input: int | None = None

    keyword: ClassVar[str] = "ac"

    @classmethod
    def from_card(
        cls, card: Card, main_circuit: CircuitDefinition, name_table: CircuitNameTable
    ) -> Self:
        band = parse_ac_band(card, main_circuit)
        if band is None:
            raise ValueError("write the AC analysis as .ac dec points start stop")
        return cls(band)

    @property
    def axis_unit(self) -> str:
        return "Hz"

    @property
    def axis_ngspice_expression(self) -> str:
        return "real(frequency)"

    def bench_set_up_for_analysis(self, bench: Bench) -> Bench:
        return bench.with_ac_amplitudes(bench.amplitudes) if self.input is None else bench

    def build_deck(
        self, bench: Bench, parameter_count: int, responses: Sequence[Response]
    ) -> DeckWithSavedResponses:
        if self.input is None:
            return super().build_deck(bench, parameter_count, responses)
        ratio = self._frequency_dependent_responses(responses)[0]
        return DeckWithSavedResponses(
            bench.with_ac_stimulus_for(ratio),
            parameter_count,
            responses,
            s_matrix_row_and_column(ratio)[1],
        )

    def run(
        self, response_deck: DeckWithSavedResponses, simulate: SimulationCallback
    ) -> Procedure[dict[Response, Trace]]:
        swept = self._frequency_dependent_responses(response_deck.responses)
        levels = [response for response in response_deck.responses if response not in swept]
        sweep = self._command_for_sweep(response_deck, coarse_ac_command_text(*self.band))
        plots = yield from (simulate(OP, sweep) if levels else simulate(sweep))
        frequencies, data = yield from self._resweep_coarse_intervals(
            response_deck, simulate, plots[-1]
        )
        if self.input is None:
            frequencies, data = self._upsample_and_crop_to_band(frequencies, data)
        ratios = {r: Trace(frequencies, row) for r, row in zip(swept, data, strict=True)}
        return read_dc_values(plots[0], response_deck, levels) | ratios

    def command_for_exported_netlist(self, response_deck: DeckWithSavedResponses) -> str:
        return ac_command_text(*self.band, DENSE_POINTS)

    def _command_for_sweep(
        self, response_deck: DeckWithSavedResponses, ac_sweep_text: str
    ) -> AnalysisCommand:
        """Return the `AnalysisCommand` that simulates a sweep written like "ac lin 9 1 2"."""
        return parse_ac_command(ac_sweep_text)

    def _frequency_dependent_responses(self, responses: Sequence[Response]) -> list[Response]:
        """Return the responses that vary with frequency."""
        return [r for r in responses if self.input is None or r.type.is_from_transfer_function]

    def _extract_curve_per_response(
        self, response_deck: DeckWithSavedResponses, ngspice_results: RawAnalysisResults
    ) -> Any:
        if len(ngspice_results.sweep_variable_values) < 2:
            raise SimulationError("did not finish its AC analysis")
        return np.array(
            [
                response_deck.response_values_from_results(ngspice_results, r)
                for r in self._frequency_dependent_responses(response_deck.responses)
            ],
            complex,
        )

    def _resweep_coarse_intervals(
        self,
        response_deck: DeckWithSavedResponses,
        simulate: SimulationCallback,
        coarse_results: RawAnalysisResults,
    ) -> Procedure[tuple[Floats, Any]]:
        """Simulate more frequencies wherever interpolation between samples is not accurate.

        Return all the frequencies, and an array with a row of complex values for each response.
        """
        frequencies = coarse_results.sweep_variable_values
        data = self._extract_curve_per_response(response_deck, coarse_results)
        if frequencies[-1] < self.band[1]:
            raise SimulationError(f"ended its AC analysis at {frequencies[-1]:g} Hz")
        errors = interpolation_error_ratios(frequencies, data)
        for _ in range(_MOST_ROUNDS):
            if errors.max() <= 1 or len(frequencies) > _MOST_SAMPLES:
                break
            sweeps = refining_ac_command_texts(frequencies, errors)
            plots = yield from simulate(
                *(self._command_for_sweep(response_deck, sweep) for sweep in sweeps)
            )
            for plot in plots:
                finer = self._extract_curve_per_response(response_deck, plot)
                frequencies, data = merge_sweeps(
                    frequencies, data, plot.sweep_variable_values, finer
                )
            errors = interpolation_error_ratios(frequencies, data)
        if errors.max() > _UNRESOLVED:
            place = frequencies[errors.argmax()]
            raise SimulationError(f"gave a response that is only noise near {place:g} Hz")
        return frequencies, data

    def _upsample_and_crop_to_band(self, frequencies: Floats, data: Any) -> tuple[Floats, Any]:
        """Interpolate extra samples between the simulated frequencies, and crop to the band."""
        rows = np.arange(len(frequencies))
        positions = np.arange(0, rows[-1], 1 / _DENSER)
        dense = np.unique(np.interp(positions, rows, frequencies).clip(*self.band))
        return dense, [interpolate_frequency_response(frequencies, row, dense) for row in data]
