"""The transient analysis: voltages, currents and powers over time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Self

from design.model import Response
from tolerance.spice.analyses.base import Analysis, Command, Procedure, Simulate
from tolerance.spice.analyses.probes import ProbedDeck
from tolerance.spice.blocks import Definition
from tolerance.spice.cards import Card
from tolerance.spice.names import Names
from tolerance.spice.setup import Transient, transient_on
from tolerance.spice.traces import Trace, cut_to_window


@dataclass(frozen=True)
class TransientAnalysis(Analysis):
    """SPICE's `.tran`. One run covers the windows of all the responses that are asked of it."""

    timing: Transient | None  # None if the netlist has no .tran line

    keyword: ClassVar[str] = "tran"
    unchecked: ClassVar[str] = "a transient, in which a pole shows only once it is excited"
    precise: ClassVar[bool] = False  # a tight tolerance would shorten every step

    @classmethod
    def from_card(cls, card: Card, top: Definition, names: Names) -> Self:
        timing = transient_on(card, top)
        if timing is None:
            raise ValueError("write the transient as .tran step stop, with a positive stop")
        return cls(timing)

    @property
    def axis_unit(self) -> str:
        return "s"

    @property
    def axis_formula(self) -> str:
        return "time"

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

    def _command(self, probed: ProbedDeck) -> Command:
        ends = [end for response in probed.responses for end in response.window or ()]
        timing = self.timing or Transient.until(max(ends))
        return Command(timing.command(min(ends), max(ends)), "transient", "transient", max(ends))
