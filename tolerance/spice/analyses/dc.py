"""The DC sweep: voltages, currents and powers while a source or the temperature is stepped."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from design.arrays import Floats
from design.model import Response
from tolerance.errors import suggestion
from tolerance.spice.analyses.base import Analysis, Command, Procedure, Simulate
from tolerance.spice.analyses.probes import ProbedDeck, SimulationError
from tolerance.spice.bench import Bench
from tolerance.spice.blocks import Definition
from tolerance.spice.cards import Card
from tolerance.spice.names import Names
from tolerance.spice.setup import analyses, evaluate_numbers
from tolerance.spice.traces import Trace

_TEMPERATURE = "temp"
_UNITS = {"v": "V", "i": "A", "r": "ohm"}  # by the first letter of the part that is swept
_ROUNDING = 1e-6  # of a step: a ramp that ends this close before its stop is meant to reach it
_MOST_POINTS = 1_000_000  # which take ngspice some seconds for each outcome
# A sweep is taken up again this many steps past a jump. The nearest that works is best, because
# a second jump within the gap would be met from the wrong side.
_GAPS = (1, 4, 16, 64)
_MOST_JUMPS = 20  # in one curve; a sweep that stops more often has some other trouble


class Ramp(NamedTuple):
    """The values that one source, resistor or temperature takes in a DC sweep.

    There are `length` of them, evenly spaced by `step`, which may be negative.
    """

    target: str  # a source, a resistor or "temp"
    start: float
    step: float
    length: int

    @property
    def values(self) -> Floats:
        return self.start + self.step * np.arange(self.length, dtype=np.float64)

    def part(self, first: int, last: int) -> Ramp:
        """Return the piece of this sweep from index `first` to index `last`, both included.

        It runs backwards if `last` is below `first`.
        """
        step = self.step if last >= first else -self.step
        return Ramp(self.target, self.start + first * self.step, step, abs(last - first) + 1)


@dataclass(frozen=True)
class DcSweep(Analysis):
    """SPICE's `.dc` analysis. The results stay in the order in which the points are solved.

    If a second source is swept, the sweep of the first is repeated for each value of the second. A
    result then holds those curves one after the other.
    """

    ramps: tuple[Ramp, ...]

    keyword: ClassVar[str] = "dc"
    unchecked: ClassVar[str] = "a DC sweep, which passes through many operating points"

    @classmethod
    def from_card(cls, card: Card, top: Definition, names: Names) -> Self:
        words = [word for word in card[1:] if word.key != "lin"]
        if len(words) not in (4, 8) or any(word.key in ("list", "dec", "oct") for word in words):
            raise ValueError(
                "write the sweep as .dc source start stop step, with the same four again for a "
                "second source. A list and a logarithmic sweep are not read"
            )
        sweep = cls(
            tuple(_parse_ramp(words[i : i + 4], top, names) for i in range(0, len(words), 4))
        )
        if sweep.points > _MOST_POINTS:
            raise ValueError(f"the sweep has over {_MOST_POINTS} points; lengthen its step")
        if sweep.curves > 1 and sweep.ramps[0].length == 1:
            raise ValueError("the first source of this sweep has one value; put the other first")
        return sweep

    @property
    def axis_unit(self) -> str:
        target = self.ramps[0].target
        return "" if target == _TEMPERATURE else _UNITS[target[0]]

    @property
    def axis_formula(self) -> str:
        _, start, step, length = self.ramps[0]
        return f"({start!r}) + ({step!r}) * (vector({self.points}) % {length})"

    @property
    def points(self) -> int:
        return self.ramps[0].length * self.curves

    @property
    def curves(self) -> int:
        return math.prod(ramp.length for ramp in self.ramps[1:])

    @property
    def is_one_point(self) -> bool:
        return self.points == 1

    def subdivide(self, parts: int) -> DcSweep:
        """Return a finer sweep, with each step of the first source cut into `parts` steps."""
        first, *others = self.ramps
        finer = first._replace(step=first.step / parts, length=(first.length - 1) * parts + 1)
        return DcSweep((finer, *others))

    def set_up(self, bench: Bench) -> Bench:
        if any(ramp.target == _TEMPERATURE for ramp in self.ramps):
            return replace(bench, sweeps_temperature=True)
        return bench

    def run(self, probed: ProbedDeck, simulate: Simulate) -> Procedure[dict[Response, Trace]]:
        try:
            table = yield from _sweep(self.ramps, probed, simulate)
            if len(table) < self.points:
                table = yield from self._sweep_across_jumps(probed, simulate)
        except SimulationError:
            # Asking for every point lets looser settings be tried, and tells where the sweep ends.
            table = yield from _sweep(self.ramps, probed, simulate, self.points)
        axis = np.tile(self.ramps[0].values, self.curves)
        return {r: Trace(axis, column) for r, column in zip(probed.responses, table.T, strict=True)}

    def corner_command(self, probed: ProbedDeck) -> str:
        return _command_text(self.ramps, probed)

    def _sweep_across_jumps(self, probed: ProbedDeck, simulate: Simulate) -> Procedure[Floats]:
        """Run the sweep one curve at a time, restarting past each point where ngspice fails."""
        inner, *outer = self.ramps
        tables = []
        for curve in range(self.curves):
            held = [ramp.part(curve, curve) for ramp in outer]
            tables.append((yield from _curve_across_jumps(inner, held, probed, simulate)))
        return np.vstack(tables)


def _curve_across_jumps(
    ramp: Ramp, held: Sequence[Ramp], probed: ProbedDeck, simulate: Simulate
) -> Procedure[Floats]:
    """Sweep one DC curve, restarting past each jump at which ngspice fails to converge.

    Return a row for each point and a column for each response. Any second source is `held` at one
    value. Where positive feedback makes a circuit jump, Newton's method often cannot reach the new
    state, but converges a little further on. From there, the sweep goes back to the jump, and then
    onwards.
    """
    last = ramp.length - 1
    table = yield from _sweep([ramp, *held], probed, simulate)
    for _ in range(_MOST_JUMPS):
        jump = len(table)
        if jump > last:
            return table
        for gap in _GAPS:
            with suppress(SimulationError):
                back = ramp.part(jump + gap, jump)
                skipped = yield from _sweep([back, *held], probed, simulate)
                if len(skipped) == back.length:
                    break
        else:
            break
        table = np.vstack([table, skipped[:0:-1]])[: ramp.length]
        if jump + gap <= last:
            onward = yield from _sweep([ramp.part(jump + gap, last), *held], probed, simulate)
            table = np.vstack([table, onward])
    raise SimulationError("did not converge in the DC sweep")


def _sweep(
    ramps: Sequence[Ramp], probed: ProbedDeck, simulate: Simulate, least_points: int = 1
) -> Procedure[Floats]:
    """Run a DC sweep. Return a row for each converged point and a column for each response."""
    command = Command(_command_text(ramps, probed), "DC sweep", "dc", points=least_points)
    [plot] = yield from simulate(command)
    return np.column_stack([probed.read(plot, response) for response in probed.responses])


def _command_text(ramps: Sequence[Ramp], probed: ProbedDeck) -> str:
    words = ["dc"]
    for target, start, step, length in ramps:
        name = target if target == _TEMPERATURE else probed.deck.name(target[0], target)
        # ngspice adds up its steps, so rounding could lose a point that lies right at the stop.
        stop = start + (length - 0.5) * step
        words.append(f"{name} {start!r} {stop!r} {step!r}")
    return " ".join(words)


def measures_over_temperature(top: Definition) -> bool:
    """Say whether a netlist has a DC sweep of the temperature, and a .meas that may read it."""
    swept = {word.key for card in analyses(top, "dc") for word in card}
    kinds = {word.key for card in analyses(top, "meas", "measure") for word in card[1:2]}
    return _TEMPERATURE in swept and bool(kinds - {"tran", "ac", "op"})


def _parse_ramp(words: Card, top: Definition, names: Names) -> Ramp:
    """Parse the words "source start stop step" of a .dc line.

    The step is given the sign that leads from the start to the stop.
    """
    target = words[0].key
    # The deck holds a resistor's value with its settings applied, so ngspice could not apply them.
    resistors = [card[0].key for card in top.parts if card[0].key[0] == "r" and len(card) == 4]
    targets = (*names.sources, *resistors, _TEMPERATURE)
    if target not in targets:
        hint = suggestion(words[0].text.upper(), map(str.upper, targets))
        raise ValueError(
            f"{words[0].text[:40]} cannot be swept, as it is not TEMP, a source or a resistor with "
            f"a plain value; {hint}"
        )
    start, stop, step = evaluate_numbers(top, words[1:])
    if start == stop:
        return Ramp(target, start, step or 1.0, 1)
    if step == 0:
        raise ValueError("the step of a sweep must not be 0")
    steps = min(abs((stop - start) / step), _MOST_POINTS)
    return Ramp(target, start, math.copysign(step, stop - start), int(steps + _ROUNDING) + 1)
