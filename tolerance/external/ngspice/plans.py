"""The analyses that each outcome needs for a set of responses, and the reading of their traces."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from design.arrays import Floats
from design.model import ModelError, Response
from design.specs.responses import RESPONSES
from tolerance.spice.analyses.ac import AcSweep
from tolerance.spice.analyses.base import Analysis
from tolerance.spice.analyses.choice import analysis_of
from tolerance.spice.analyses.operating_point import OperatingPoint
from tolerance.spice.analyses.poles import POLES
from tolerance.spice.bench import Bench
from tolerance.spice.measures import Measure
from tolerance.spice.names import LEVELS
from tolerance.spice.traces import Trace, measured

_PHASE_ORIGIN = 1e-6  # of the highest frequency: a phase is followed up from here

Traces = Mapping[Analysis, Mapping[Response, Trace]]  # of one outcome


class SimulationPlan:
    """One deck for each distinct analysis that the responses need. An AC sweep covers `span`."""

    def __init__(
        self,
        bench: Bench,
        size: int,
        responses: Sequence[Response],
        measures: Mapping[str, Measure],
        span: tuple[float, float],
    ) -> None:
        if any(r.name not in RESPONSES and not r.of and r != POLES for r in responses):
            raise ModelError("a level or a measure is given only where a specification names it")
        self._responses = responses
        self._measures = measures
        low, high = span
        if any(response.period for response in responses):
            low = min(low, _PHASE_ORIGIN * high)
        self._analyses = {
            response: analysis_of(response, bench, (low, high))
            for response in responses
            if response.name != "measure"
        }
        wanted: dict[Analysis, list[Response]] = {}
        for analysis, response in self._requests():
            wanted.setdefault(analysis, []).append(response)
        # An AC sweep solves the operating point anyway, so its deck gives the levels too.
        sweeps = (a for a in self._analyses.values() if isinstance(a, AcSweep))
        self._bias_from = next(sweeps, OperatingPoint())
        if OperatingPoint() in wanted:
            levels = wanted.pop(OperatingPoint())
            wanted.setdefault(self._bias_from, []).extend(levels)
        self.decks = {analysis: analysis.deck(bench, size, wanted[analysis]) for analysis in wanted}

    def texts(self, points: Floats) -> list[list[str | None]]:
        """Return each outcome's decks. A deck in which some value is not finite is None."""
        by_deck = [probed.deck.texts(points) for probed in self.decks.values()]
        return [[texts[row] for texts in by_deck] for row in range(len(points))]

    def read(self, point: Floats, traces: Traces) -> dict[Response, Trace]:
        """Return the responses of one outcome, given the traces of each of its analyses."""
        if self._bias_from in traces:
            traces = {**traces, OperatingPoint(): traces[self._bias_from]}
        return {response: self._trace(response, point, traces) for response in self._responses}

    def _requests(self) -> Iterator[tuple[Analysis, Response]]:
        """Yield each response that must be simulated, with its analysis."""
        for response, analysis in self._analyses.items():
            yield analysis, response
        if len(self._analyses) < len(self._responses):
            for measure in self._measures.values():
                for signal in measure.signals:
                    if signal.name in LEVELS:
                        yield measure.analysis, measure.analysis.signal(signal)

    def _trace(self, response: Response, point: Floats, traces: Traces) -> Trace:
        if response in self._analyses:
            return traces[self._analyses[response]][response]
        measure = self._measures[response.of]
        analysis = measure.analysis
        read = {
            s: traces[analysis][analysis.signal(s)] for s in measure.signals if s.name in LEVELS
        }
        axis = next((trace.axis for trace in read.values()), np.zeros(1))
        read |= {Response("time"): Trace(axis, axis)}
        signals = [(read.get(s) or self._trace(s, point, traces)).values for s in measure.signals]
        return Trace.of_number(measured(measure, point, axis, signals))
