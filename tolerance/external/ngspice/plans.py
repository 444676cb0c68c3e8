"""The analyses that each outcome needs for a set of responses, and the reading of their traces."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from design.arrays import Floats
from design.model import ModelError, Response
from design.specs.measurements.phase import unwrapping_start_frequency
from tolerance.spice.analyses.ac import AcSweep
from tolerance.spice.analyses.base import Analysis
from tolerance.spice.analyses.choice import analysis_for_response
from tolerance.spice.analyses.operating_point import BiasAnalysis
from tolerance.spice.analyses.poles import POLES
from tolerance.spice.bench import Bench
from tolerance.spice.measures import TIME, MeasLine
from tolerance.spice.measuring import evaluate_meas_line
from tolerance.spice.traces import Trace

Traces = Mapping[Analysis, Mapping[Response, Trace]]  # of one outcome


class SimulationPlan:
    """The ngspice analyses that a set of responses needs, with one netlist for each analysis.

    `span` is the frequency range that an AC sweep must cover.
    """

    def __init__(
        self,
        bench: Bench,
        size: int,
        responses: Sequence[Response],
        measures: Mapping[str, MeasLine],
        span: tuple[float, float],
    ) -> None:
        if any(not r.type.is_from_transfer_function and not r.of and r != POLES for r in responses):
            raise ModelError("a level or a measure is given only where a specification names it")
        self._responses = responses
        self._measures = measures
        low, high = span
        if any(response.wrap_period for response in responses):
            low = min(low, unwrapping_start_frequency(low, high))
        self._analyses = {
            response.underlying_waveform: analysis_for_response(response, bench, (low, high))
            for response in responses
            if response.analysis != "measure"
        }
        wanted: dict[Analysis, list[Response]] = {}
        for response in responses:
            for analysis, simulated in self.required_analyses_and_signals(response):
                wanted.setdefault(analysis, []).append(simulated)
        # An AC sweep solves the operating point anyway, so its deck gives the levels too.
        sweeps = (a for a in self._analyses.values() if isinstance(a, AcSweep))
        self._bias_from = next(sweeps, BiasAnalysis())
        if BiasAnalysis() in wanted:
            levels = wanted.pop(BiasAnalysis())
            wanted.setdefault(self._bias_from, []).extend(levels)
        self.decks = {
            analysis: analysis.build_deck(bench, size, wanted[analysis]) for analysis in wanted
        }

    def independent_response_groups(self) -> list[tuple[Response, ...]]:
        """Divide the responses into the smallest groups that share no netlist with each other.

        Each group can then be simulated without repeating another group's work.
        """
        sets: list[tuple[set[Analysis], set[Response]]] = []
        for response in self._responses:
            needed = (analysis for analysis, _ in self.required_analyses_and_signals(response))
            decks = {self._bias_from if a == BiasAnalysis() else a for a in needed}
            members = {response}
            for joined in [other for other in sets if other[0] & decks]:
                sets.remove(joined)
                decks |= joined[0]
                members |= joined[1]
            sets.append((decks, members))
        return [tuple(r for r in self._responses if r in members) for _, members in sets]

    def deck_texts_per_point(self, points: Floats) -> list[list[str | None]]:
        """Return, for each row of `points`, the SPICE text of the netlist for each analysis.

        None replaces a netlist in which some part's value is not finite.
        """
        by_deck = [
            probed.deck.netlist_text_per_parameter_vector(points) for probed in self.decks.values()
        ]
        return [[texts[row] for texts in by_deck] for row in range(len(points))]

    def responses_from_traces(self, point: Floats, traces: Traces) -> dict[Response, Trace]:
        """Compute each response from the simulated `traces` at the parameter values `point`.

        `traces` holds the simulated signals by analysis. A response is left out if an analysis that
        it needs has failed, and so is absent from `traces`.
        """
        if self._bias_from in traces:
            traces = {**traces, BiasAnalysis(): traces[self._bias_from]}
        return {
            response: self._trace_of_response(response, point, traces)
            for response in self._responses
            if all(
                analysis in traces for analysis, _ in self.required_analyses_and_signals(response)
            )
        }

    def required_analyses_and_signals(
        self, response: Response
    ) -> Iterator[tuple[Analysis, Response]]:
        """Yield an (analysis, signal) pair for each simulated signal that `response` needs."""
        if response.underlying_waveform in self._analyses:
            yield self._analyses[response.underlying_waveform], response.underlying_waveform
        elif response.analysis == "measure":
            line = self._measures[response.of]
            for signal in line.signals:
                if signal.type.is_voltage_current_or_power:
                    yield line.analysis, line.analysis.response_for_meas_signal(signal)
                else:
                    yield from self.required_analyses_and_signals(signal)

    def _trace_of_response(self, response: Response, point: Floats, traces: Traces) -> Trace:
        if response.reading:
            axis, values = self._trace_of_response(response.underlying_waveform, point, traces)
            return Trace.from_scalar(response.reading.measure_trace(axis, values))
        if response in self._analyses:
            return traces[self._analyses[response]][response]
        line = self._measures[response.of]
        known = {
            level: traces[line.analysis][line.analysis.response_for_meas_signal(level)]
            for level in line.voltages_and_currents
        }
        axis = next((trace.axis for trace in known.values()), np.zeros(1))
        known[TIME] = Trace(axis, axis)
        signals = [
            (known.get(s) or self._trace_of_response(s, point, traces)).values for s in line.signals
        ]
        return Trace.from_scalar(evaluate_meas_line(line, point, axis, signals))
