"""The transient analysis: voltages, currents and powers over time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from design.model import Response
from tolerance.spice.analyses.base import Analysis, AnalysisCommand, Procedure, SimulationCallback
from tolerance.spice.analyses.probes import DeckWithSavedResponses
from tolerance.spice.bench import Bench
from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.cards import Card
from tolerance.spice.names import CircuitNameTable
from tolerance.spice.setup import TransientRefinement, TransientTiming, parse_transient
from tolerance.spice.traces import Trace, cut_to_window

_WINDOW_SAMPLES = 25  # at least, before any refinement: half of what SPICE gives a whole transient
_MOST_STEPS = 100_000_000  # which take ngspice a quarter of an hour or more for each outcome
_MOST_BREAKPOINTS = 800  # in one window, since ngspice searches them all at every step


@dataclass(frozen=True)
class TransientAnalysis(Analysis):
    """SPICE's `.tran` analysis. One simulation covers the time windows of all its responses."""

    timing: TransientTiming | None  # None if the netlist has no .tran line

    keyword: ClassVar[str] = "tran"
    unchecked: ClassVar[str] = "a transient, in which a pole shows only once it is excited"
    precise: ClassVar[bool] = False  # a tight tolerance would shorten every step

    @classmethod
    def from_card(
        cls, card: Card, main_circuit: CircuitDefinition, name_table: CircuitNameTable
    ) -> Self:
        timing = parse_transient(card, main_circuit)
        if timing is None:
            raise ValueError("write the transient as .tran step stop, with a positive stop")
        return cls(timing)

    @property
    def axis_unit(self) -> str:
        return "s"

    @property
    def axis_ngspice_expression(self) -> str:
        return "time"

    @property
    def starts_from_operating_point(self) -> bool:
        return not (self.timing and self.timing.skips_bias)

    def bench_set_up_for_analysis(self, bench: Bench) -> Bench:
        setup = bench.setup
        # With uic, the state would set the start.
        state = setup.state if self.starts_from_operating_point else ()
        return replace(
            bench,
            setup=replace(setup, options=setup.options_with_refined_tolerances(), state=state),
        )

    def build_deck(
        self, bench: Bench, parameter_count: int, responses: Sequence[Response]
    ) -> DeckWithSavedResponses:
        probed = super().build_deck(bench, parameter_count, responses)
        stop = _time_span_of_all_windows(probed)[1]
        if (
            self.timing
            and stop / self.timing.max_time_step(stop, TransientRefinement()) > _MOST_STEPS
        ):
            raise ValueError(
                f"the transient takes more than the limit of {_MOST_STEPS:,} steps; lengthen the "
                "step on the .tran line, or shorten the window"
            )
        times = self._forced_sample_times(probed)
        if times:
            corners = " ".join(f"{time!r} 0" for time in times)
            node = probed.deck.auxiliary_node_or_model_name("window", "clock")
            probed.deck.add_element_line("v", "window clock", node, f"0 dc 0 pwl(0 0 {corners})")
        return probed

    def least_time_step_count(self, response_deck: DeckWithSavedResponses) -> float:
        """Return the least number of time steps that a simulation of `response_deck` takes."""
        return _time_span_of_all_windows(response_deck)[1] / self._longest_step(response_deck)

    def response_for_meas_signal(self, signal_response: Response) -> Response:
        assert self.timing
        return signal_response._replace(window=(self.timing.start, self.timing.stop))

    def run(
        self, response_deck: DeckWithSavedResponses, simulate: SimulationCallback
    ) -> Procedure[dict[Response, Trace]]:
        [plot] = yield from simulate(self._tran_command(response_deck))
        return {
            response: cut_to_window(
                plot.sweep_variable_values,
                response_deck.response_values_from_results(plot, response),
                response.window,
            )
            for response in response_deck.responses
            if response.window
        }

    def command_for_exported_netlist(self, response_deck: DeckWithSavedResponses) -> str:
        return self._tran_command(response_deck).text

    def _stated_or_default_timing(self, response_deck: DeckWithSavedResponses) -> TransientTiming:
        return self.timing or TransientTiming.default_for_stop_time(
            _time_span_of_all_windows(response_deck)[1]
        )

    def _longest_step(self, response_deck: DeckWithSavedResponses) -> float:
        return self._stated_or_default_timing(response_deck).max_time_step(
            _time_span_of_all_windows(response_deck)[1], response_deck.bench.setup.refinement
        )

    def _tran_command(self, response_deck: DeckWithSavedResponses) -> AnalysisCommand:
        start, stop = _time_span_of_all_windows(response_deck)
        setup = response_deck.bench.setup
        # ngspice counts only the steps that it keeps, so with a limit it keeps them all.
        text = self._stated_or_default_timing(response_deck).tran_command_text(
            0 if setup.most_steps else start, stop, setup.refinement
        )
        if setup.most_steps:
            text = f"stop after {setup.most_steps}\n{text}\ndelete all"
        return AnalysisCommand(text, "transient", "transient", stop)

    def _forced_sample_times(self, response_deck: DeckWithSavedResponses) -> list[float]:
        """Return extra times at which the solver must sample, inside short measurement windows.

        A short window far from time zero then has enough samples, while the steps before it stay
        long.
        """
        refinements = max(response_deck.bench.setup.refinement.steps, 0)
        count = min(_WINDOW_SAMPLES * 2**refinements, _MOST_BREAKPOINTS)
        times: set[float] = set()
        for start, stop in {
            response.window for response in response_deck.responses if response.window
        }:
            if stop - start < count * self._longest_step(response_deck):
                times.update(np.linspace(start, stop, count, endpoint=False).tolist())
        return sorted(times - {0.0})


def _time_span_of_all_windows(response_deck: DeckWithSavedResponses) -> tuple[float, float]:
    """Return the earliest start and the latest end of the responses' time windows."""
    ends = [end for response in response_deck.responses for end in response.window or ()]
    return min(ends), max(ends)
