"""The DC sweep: voltages, currents and powers while a source is stepped."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

from design.model import Response
from tolerance.spice.analyses.base import Analysis, Command, Procedure, Simulate
from tolerance.spice.analyses.probes import ProbedDeck, SimulationError
from tolerance.spice.blocks import Block
from tolerance.spice.cards import Card
from tolerance.spice.names import Names
from tolerance.spice.setup import numbers_in
from tolerance.spice.traces import Trace

_ROUNDING = 1e-3  # of a step: a sweep that would end this close to its stop takes that step too


class Ramp(NamedTuple):
    """The values through which a sweep steps one source. They may rise or fall."""

    target: str
    start: float
    stop: float
    step: float

    @property
    def count(self) -> int:
        return math.floor((self.stop - self.start) / self.step + _ROUNDING) + 1


@dataclass(frozen=True)
class DcSweep(Analysis):
    """SPICE's `.dc`. Its traces keep the order in which the points were solved."""

    ramp: Ramp

    keyword: ClassVar[str] = "dc"

    @classmethod
    def from_card(cls, card: Card, top: Block, names: Names) -> Self:
        if len(card) != 5 or card[1].key not in names.sources:
            raise ValueError("write the DC sweep as .dc source start stop step")
        return cls(Ramp(card[1].key, *numbers_in(top, card[2:])))

    @property
    def axis_unit(self) -> str:
        return {"v": "V", "i": "A"}[self.ramp.target[0]]

    def run(self, probed: ProbedDeck, simulate: Simulate) -> Procedure[dict[Response, Trace]]:
        line = f".{self.corner_command(probed)}\n"
        [plot] = yield from simulate(Command("run", "DC sweep", "dc"), lines=line)
        if len(plot.axis) < self.ramp.count - 1:
            raise SimulationError(f"did not converge in the DC sweep after {plot.axis[-1]:g}")
        rows = plot.axis.argsort()
        return {r: Trace(plot.axis[rows], probed.read(plot, r)[rows]) for r in probed.responses}

    def corner_command(self, probed: ProbedDeck) -> str:
        target, start, stop, step = self.ramp
        return f"dc {probed.deck.name(target[0], target)} {start!r} {stop!r} {step!r}"
