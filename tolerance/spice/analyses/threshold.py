"""A DC sweep that locates where a level is first crossed.

An even sweep finds the cell that holds the crossing. Each further sweep cuts that cell finer. It
comes to the cell by the same way as before, since a circuit with hysteresis remembers its way, and
ngspice forgets it between two sweeps. Such an uneven sweep steps a counter, and a B source
turns the count into the swept value.

Newton's method often fails right where a comparator jumps. That failure marks the jump as well as a
crossing would, so the sweep need not get across.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import ClassVar, NamedTuple, Self

import numpy as np

from design.arrays import Floats
from design.model import Response
from design.specs.measurements.thresholds import first_crossing
from design.specs.measurements.traces import crossing
from tolerance.spice.analyses.base import Analysis, Command, Procedure, Simulate
from tolerance.spice.analyses.dc import DcSweep, Ramp
from tolerance.spice.analyses.probes import ProbedDeck, SimulationError
from tolerance.spice.bench import Bench
from tolerance.spice.blocks import Definition
from tolerance.spice.cards import Card
from tolerance.spice.deck import Deck
from tolerance.spice.names import Names
from tolerance.spice.parts.modulation import Modulation
from tolerance.spice.parts.sources import IndependentSource
from tolerance.spice.traces import Trace

_CELLS = 100  # of the first sweep; a level that is crossed and left within one of them is missed
_FINER = 24  # cells into which the one with the crossing is cut
# A crossing is located to this share of the span. A finite difference moves it by some 1e-4.
_PRECISION = 4e-8
# ngspice accepts a point whose step is within its tolerance before the devices have seen the step.
# So each of the fine points is solved this many times.
_REPEATS = 3
_SMOOTH = 0.25  # a finer cell takes less than this share of the change, unless the curve jumps
_MOST_ROUNDS = 16  # four reach the precision, and the others follow a jump that came too early
_CORNER_CELLS = 50_000  # of a corner netlist's even sweep, which takes about half a second
_OWNER = (
    "swept value"  # of the nodes and the parts that are added; no netlist has a space in a name
)


class _Leg(NamedTuple):
    """A stretch of an uneven sweep: `cells` steps, at each of which it stays for `repeats`."""

    step: float
    cells: int
    repeats: int


class _Route(NamedTuple):
    """The way of an uneven sweep."""

    start: float
    legs: tuple[_Leg, ...]

    @property
    def values(self) -> Floats:
        steps = np.repeat([leg.step for leg in self.legs], [leg.cells for leg in self.legs])
        return self.start + np.append(0.0, np.cumsum(steps))

    @property
    def counts(self) -> list[int]:
        """The last count of the counter at each of the `values`."""
        stays = np.repeat([leg.repeats for leg in self.legs], [leg.cells for leg in self.legs])
        return [0, *np.cumsum(stays).tolist()]

    def formula(self, counter: str) -> str:
        """Return the value as a formula of the counter.

        It is a staircase. A slope would let Newton's method overshoot where the steps get shorter.
        """
        terms = [repr(self.start)]
        begun = 0
        for step, cells, repeats in self.legs:
            taken = f"ceil(({counter}-{begun + 0.5})/{repeats})"
            terms.append(f"({step!r})*min(max({taken},0),{cells})")
            begun += cells * repeats
        return "+".join(terms)

    def begins_leg(self, cell: int) -> bool:
        """Say whether a cell is the first one after longer steps."""
        return cell > 0 and cell in accumulate(leg.cells for leg in self.legs)

    def with_finer_cell(self, cell: int) -> _Route:
        """Return the route that ends with one of its cells, which is cut finer.

        ngspice's first guess at a point goes on by the last step. If that was a long one, the guess
        can throw the circuit over too early. So the short steps begin one cell before. A jump in
        the first of them is suspect all the same, and then they only begin earlier.
        """
        values = self.values
        begin = max(cell - 1, 0)
        step = float(values[cell + 1] - values[cell]) / (1 if self.begins_leg(cell) else _FINER)
        fine = _Leg(step, round((values[cell + 1] - values[begin]) / step), _REPEATS)
        approach = []
        for leg in self.legs:
            if begin > 0:
                approach.append(leg._replace(cells=min(leg.cells, begin)))
            begin -= leg.cells
        return _Route(self.start, (*approach, fine))


@dataclass(frozen=True)
class ThresholdSweep(Analysis):
    """A sweep of `source` from `start` to `stop`, which is fine where each level is crossed.

    Its traces are in the order of rising values, whichever way it runs.
    """

    source: str
    start: float
    stop: float

    keyword: ClassVar[str] = "dc"
    unchecked: ClassVar[str] = DcSweep.unchecked

    @classmethod
    def from_card(cls, card: Card, top: Definition, names: Names) -> Self:
        raise ValueError("a threshold's sweep is given by its specification")

    def set_up(self, bench: Bench) -> Bench:
        parts = (
            replace(part, values=(0.0,), waveform=(), modulation=_Offset("", {}))
            if isinstance(part, IndependentSource) and part.name == self.source
            else part
            for part in bench.parts
        )
        return replace(bench, parts=tuple(parts))

    def deck(self, bench: Bench, size: int, responses: Sequence[Response]) -> ProbedDeck:
        probed = super().deck(bench, size, responses)
        probed.deck.add("r", _OWNER, probed.deck.inner(_OWNER, "offset"), "0 1")
        return probed

    def run(self, probed: ProbedDeck, simulate: Simulate) -> Procedure[dict[Response, Trace]]:
        traces = yield from self._even_sweep(_CELLS).run(probed, simulate)
        for response, even in traces.items():
            axis, values = yield from self._locate(response, even, probed, simulate)
            order = np.argsort(axis, kind="stable")
            traces[response] = Trace(axis[order], values[order])
        return traces

    def corner_command(self, probed: ProbedDeck) -> str:
        return self.corner_sweep.corner_command(probed)

    @property
    def corner_sweep(self) -> DcSweep:
        """The even sweep that stands for this one in a corner netlist."""
        return self._even_sweep(_CORNER_CELLS)

    def _even_sweep(self, cells: int) -> DcSweep:
        return DcSweep(
            (Ramp(self.source, self.start, (self.stop - self.start) / cells, cells + 1),)
        )

    def _locate(
        self, response: Response, even: Trace, probed: ProbedDeck, simulate: Simulate
    ) -> Procedure[Trace]:
        """Return the `even` trace with close samples on both sides of its first crossing."""
        assert response.sweep
        level = response.sweep.level
        cell = first_crossing(even.values, level)
        if cell is None:
            return even
        precision = _PRECISION * abs(self.stop - self.start)
        even_leg = _Leg((self.stop - self.start) / _CELLS, _CELLS, 1)
        route = _Route(self.start, (even_leg,)).with_finer_cell(cell)
        side = np.sign(even.values[cell] - level)
        before, beyond = even.values[cell : cell + 2]  # the nearest values on the two sides
        estimate = np.nan
        for _ in range(_MOST_ROUNDS):
            axis = route.values
            values = yield from _follow(route, response, probed, simulate)
            if len(route.legs) > 1 and len(values) <= route.legs[0].cells:
                route = _past_failure(route, len(values))
                continue
            row = first_crossing(values, level)
            if row is None and np.sign(values[-1] - level) != side:
                break
            if row is None and len(values) == len(axis):
                # A long step has made the circuit jump early, so the crossing lies further on.
                longer = route.legs[-1]._replace(cells=2 * route.legs[-1].cells)
                route = _Route(route.start, (*route.legs[:-1], longer))
                continue
            previous = estimate
            estimate = np.nan
            if row is None:
                row = len(values) - 1
            else:
                # A straight line tells where a smooth curve crosses, but not where a jump lies.
                if abs(values[row + 1] - values[row]) < _SMOOTH * abs(beyond - before):
                    estimate = crossing(axis, values, row, level)
                beyond = values[row + 1]
            before = values[row]
            is_narrow = abs(axis[row + 1] - axis[row]) <= precision and not route.begins_leg(row)
            if is_narrow or abs(estimate - previous) <= precision:
                located = Trace(axis[: row + 2], np.append(values[: row + 1], beyond))
                return _spliced(even, cell, located)
            route = route.with_finer_cell(row)
        raise SimulationError(f"did not converge where {response.of} crosses its level")


def _past_failure(route: _Route, failed: int) -> _Route:
    """Return the route that starts behind a point of its first leg at which the solver has failed.

    The circuit has an earlier jump there, which does not cross the level.
    """
    first, *others = route.legs
    skipped = min(failed + 1, first.cells)
    rest = first._replace(cells=first.cells - skipped)
    return _Route(route.start + skipped * first.step, (rest, *others))


def _spliced(even: Trace, cell: int, located: Trace) -> Trace:
    """Return an even trace whose crossing in one `cell` is replaced by a located one."""
    direction = np.sign(even.axis[-1] - even.axis[0])
    before = (located.axis[0] - even.axis) * direction > 0
    after = (even.axis - located.axis[-1]) * direction > 0
    after[: cell + 1] = False
    return Trace(*(np.r_[x[before], y, x[after]] for x, y in zip(even, located, strict=True)))


def _follow(
    route: _Route, response: Response, probed: ProbedDeck, simulate: Simulate
) -> Procedure[Floats]:
    """Return the response at each value of a route, as far as the solver converges."""
    deck = probed.deck
    node = deck.inner(_OWNER, "count")
    counter = deck.name("v", f"{_OWNER} counter")
    offset = f"{deck.name('b', _OWNER)} 0 {deck.inner(_OWNER, 'offset')}"
    lines = f"{counter} {node} 0 0\n{offset} i={route.formula(f'v({node})')}\n"
    counts = np.array(route.counts)
    command = Command(f"dc {counter} 0 {counts[-1] + 0.5} 1", "DC sweep", "dc")
    [plot] = yield from simulate(command, lines=lines)
    return np.asarray(probed.read(plot, response)[counts[counts < len(plot.axis)]])


class _Offset(Modulation):
    """What an uneven sweep adds to its source, which is otherwise at 0 unless it is swept."""

    def change(self, deck: Deck) -> str:
        return f"v({deck.inner(_OWNER, 'offset')})"
