"""The transient analysis: voltages, currents and powers over time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from design.model import Response
from tolerance.spice.analyses.base import Analysis, Command, Procedure, Simulate
from tolerance.spice.analyses.probes import ProbedDeck
from tolerance.spice.bench import Bench
from tolerance.spice.blocks import Definition
from tolerance.spice.cards import Card
from tolerance.spice.names import Names
from tolerance.spice.setup import Refinement, Transient, parse_transient
from tolerance.spice.traces import Trace, cut_to_window

_WINDOW_SAMPLES = 25  # at least, before any refinement: half of what SPICE gives a whole transient
_MOST_STEPS = 100_000_000  # which take ngspice a quarter of an hour or more for each outcome
_MOST_BREAKPOINTS = 800  # in one window, since ngspice searches them all at every step


@dataclass(frozen=True)
class TransientAnalysis(Analysis):
    """SPICE's `.tran` analysis. One simulation covers the time windows of all its responses."""

    timing: Transient | None  # None if the netlist has no .tran line

    keyword: ClassVar[str] = "tran"
    unchecked: ClassVar[str] = "a transient, in which a pole shows only once it is excited"
    precise: ClassVar[bool] = False  # a tight tolerance would shorten every step

    @classmethod
    def from_card(cls, card: Card, top: Definition, names: Names) -> Self:
        timing = parse_transient(card, top)
        if timing is None:
            raise ValueError("write the transient as .tran step stop, with a positive stop")
        return cls(timing)

    @property
    def axis_unit(self) -> str:
        return "s"

    @property
    def axis_formula(self) -> str:
        return "time"

    @property
    def starts_from_operating_point(self) -> bool:
        return not (self.timing and self.timing.skips_bias)

    def set_up(self, bench: Bench) -> Bench:
        setup = bench.setup
        state = (
            setup.state if self.starts_from_operating_point else ()
        )  # with uic, it would set the start
        return replace(bench, setup=replace(setup, options=setup.refined_options(), state=state))

    def deck(self, bench: Bench, size: int, responses: Sequence[Response]) -> ProbedDeck:
        probed = super().deck(bench, size, responses)
        stop = _time_span(probed)[1]
        if self.timing and stop / self.timing.longest_step(stop, Refinement()) > _MOST_STEPS:
            raise ValueError(
                f"the transient takes more than the limit of {_MOST_STEPS:,} steps; lengthen the "
                "step on the .tran line, or shorten the window"
            )
        times = self._breakpoints(probed)
        if times:
            corners = " ".join(f"{time!r} 0" for time in times)
            node = probed.deck.helper_name("window", "clock")
            probed.deck.add("v", "window clock", node, f"0 dc 0 pwl(0 0 {corners})")
        return probed

    def steps(self, probed: ProbedDeck) -> float:
        """Return the least number of time steps that a simulation of the netlist `probed` takes."""
        return _time_span(probed)[1] / self._longest_step(probed)

    def signal(self, level: Response) -> Response:
        assert self.timing
        return level._replace(window=(self.timing.start, self.timing.stop))

    def run(self, probed: ProbedDeck, simulate: Simulate) -> Procedure[dict[Response, Trace]]:
        [plot] = yield from simulate(self._command(probed))
        return {
            response: cut_to_window(plot.axis, probed.read(plot, response), response.window)
            for response in probed.responses
            if response.window
        }

    def corner_command(self, probed: ProbedDeck) -> str:
        return self._command(probed).text

    def _timing(self, probed: ProbedDeck) -> Transient:
        return self.timing or Transient.until(_time_span(probed)[1])

    def _longest_step(self, probed: ProbedDeck) -> float:
        return self._timing(probed).longest_step(
            _time_span(probed)[1], probed.bench.setup.refinement
        )

    def _command(self, probed: ProbedDeck) -> Command:
        start, stop = _time_span(probed)
        setup = probed.bench.setup
        # ngspice counts only the steps that it keeps, so with a limit it keeps them all.
        text = self._timing(probed).command(
            0 if setup.most_steps else start, stop, setup.refinement
        )
        if setup.most_steps:
            text = f"stop after {setup.most_steps}\n{text}\ndelete all"
        return Command(text, "transient", "transient", stop)

    def _breakpoints(self, probed: ProbedDeck) -> list[float]:
        """Return extra times at which the solver must sample, inside short measurement windows.

        A short window far from time zero then has enough samples, while the steps before it stay
        long.
        """
        refinements = max(probed.bench.setup.refinement.steps, 0)
        count = min(_WINDOW_SAMPLES * 2**refinements, _MOST_BREAKPOINTS)
        times: set[float] = set()
        for start, stop in {response.window for response in probed.responses if response.window}:
            if stop - start < count * self._longest_step(probed):
                times.update(np.linspace(start, stop, count, endpoint=False).tolist())
        return sorted(times - {0.0})


def _time_span(probed: ProbedDeck) -> tuple[float, float]:
    """Return the earliest start and the latest end of the responses' time windows."""
    ends = [end for response in probed.responses for end in response.window or ()]
    return min(ends), max(ends)
