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


class _SweepStretch(NamedTuple):
    """A segment of a DC sweep: `cells` steps of equal size, each solved `repeats` times."""

    step: float
    cells: int
    repeats: int


class _UnevenSweep(NamedTuple):
    """A DC sweep whose step size changes: a start value, and segments of equal steps."""

    start: float
    legs: tuple[_SweepStretch, ...]

    @property
    def values(self) -> Floats:
        steps = np.repeat([leg.step for leg in self.legs], [leg.cells for leg in self.legs])
        return self.start + np.append(0.0, np.cumsum(steps))

    @property
    def counts(self) -> list[int]:
        """For each swept value, the index of the last simulated point that has that value."""
        stays = np.repeat([leg.repeats for leg in self.legs], [leg.cells for leg in self.legs])
        return [0, *np.cumsum(stays).tolist()]

    def formula(self, counter: str) -> str:
        """Return the swept value as a B-source expression of the point index `counter`.

        It is a staircase. A slope would let Newton's method overshoot where the steps get shorter.
        """
        terms = [repr(self.start)]
        begun = 0
        for step, cells, repeats in self.legs:
            taken = f"ceil(({counter}-{begun + 0.5})/{repeats})"
            terms.append(f"({step!r})*min(max({taken},0),{cells})")
            begun += cells * repeats
        return "+".join(terms)

    def begins_stretch(self, cell: int) -> bool:
        """Say whether the step with index `cell` is the first of a segment with finer steps."""
        return cell > 0 and cell in accumulate(leg.cells for leg in self.legs)

    def with_finer_cell(self, cell: int) -> _UnevenSweep:
        """Return a sweep that ends with the step of index `cell`, divided into finer steps.

        ngspice extrapolates its first guess at a point from the previous step. After a long step,
        that guess can switch the circuit too early. So the fine steps begin one step before `cell`.

        A jump in the very first fine step may still be false. If `cell` is such a step, the fine
        steps only begin earlier, and are not divided further.
        """
        values = self.values
        begin = max(cell - 1, 0)
        step = float(values[cell + 1] - values[cell]) / (1 if self.begins_stretch(cell) else _FINER)
        fine = _SweepStretch(step, round((values[cell + 1] - values[begin]) / step), _REPEATS)
        approach = []
        for leg in self.legs:
            if begin > 0:
                approach.append(leg._replace(cells=min(leg.cells, begin)))
            begin -= leg.cells
        return _UnevenSweep(self.start, (*approach, fine))


@dataclass(frozen=True)
class ThresholdSweep(Analysis):
    """A DC sweep of `source` from `start` to `stop`, refined around each threshold crossing.

    Its results are sorted by rising source value, whichever way it runs.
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
            replace(part, values=(0.0,), waveform=(), modulation=_SweepOffset("", {}))
            if isinstance(part, IndependentSource) and part.name == self.source
            else part
            for part in bench.parts
        )
        return replace(bench, parts=tuple(parts))

    def deck(self, bench: Bench, size: int, responses: Sequence[Response]) -> ProbedDeck:
        probed = super().deck(bench, size, responses)
        probed.deck.add("r", _OWNER, probed.deck.helper_name(_OWNER, "offset"), "0 1")
        return probed

    def run(self, probed: ProbedDeck, simulate: Simulate) -> Procedure[dict[Response, Trace]]:
        traces = yield from self._even_sweep(_CELLS).run(probed, simulate)
        for response, even in traces.items():
            axis, values = yield from self._refine_crossing(response, even, probed, simulate)
            order = np.argsort(axis, kind="stable")
            traces[response] = Trace(axis[order], values[order])
        return traces

    def corner_command(self, probed: ProbedDeck) -> str:
        return self.corner_sweep.corner_command(probed)

    @property
    def corner_sweep(self) -> DcSweep:
        """The dense, even sweep that replaces this one in an exported worst-case netlist."""
        return self._even_sweep(_CORNER_CELLS)

    def _even_sweep(self, cells: int) -> DcSweep:
        return DcSweep(
            (Ramp(self.source, self.start, (self.stop - self.start) / cells, cells + 1),)
        )

    def _refine_crossing(
        self, response: Response, even: Trace, probed: ProbedDeck, simulate: Simulate
    ) -> Procedure[Trace]:
        """Return the coarse DC curve `even`, with fine samples added at its first crossing.

        The crossing is where the response passes the threshold that its specification gives.
        """
        assert response.sweep
        level = response.sweep.level
        cell = first_crossing(even.values, level)
        if cell is None:
            return even
        precision = _PRECISION * abs(self.stop - self.start)
        even_leg = _SweepStretch((self.stop - self.start) / _CELLS, _CELLS, 1)
        route = _UnevenSweep(self.start, (even_leg,)).with_finer_cell(cell)
        side = np.sign(even.values[cell] - level)
        before, beyond = even.values[cell : cell + 2]  # the nearest values on the two sides
        estimate = np.nan
        for _ in range(_MOST_ROUNDS):
            axis = route.values
            values = yield from _run_uneven_sweep(route, response, probed, simulate)
            if len(route.legs) > 1 and len(values) <= route.legs[0].cells:
                route = _sweep_after_failure(route, len(values))
                continue
            row = first_crossing(values, level)
            if row is None and np.sign(values[-1] - level) != side:
                break
            if row is None and len(values) == len(axis):
                # A long step has made the circuit jump early, so the crossing lies further on.
                longer = route.legs[-1]._replace(cells=2 * route.legs[-1].cells)
                route = _UnevenSweep(route.start, (*route.legs[:-1], longer))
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
            width = abs(axis[row + 1] - axis[row])
            is_narrow = width <= precision and not route.begins_stretch(row)
            if is_narrow or abs(estimate - previous) <= precision:
                located = Trace(axis[: row + 2], np.append(values[: row + 1], beyond))
                return _insert_fine_samples(even, cell, located)
            route = route.with_finer_cell(row)
        raise SimulationError(f"did not converge where {response.of} crosses its level")


def _sweep_after_failure(route: _UnevenSweep, failed: int) -> _UnevenSweep:
    """Return the rest of the sweep `route`, after the point `failed` where ngspice gave up.

    That point lies in the first, coarse segment. The circuit's output jumps there, without crossing
    the threshold.
    """
    first, *others = route.legs
    skipped = min(failed + 1, first.cells)
    rest = first._replace(cells=first.cells - skipped)
    return _UnevenSweep(route.start + skipped * first.step, (rest, *others))


def _insert_fine_samples(even: Trace, cell: int, located: Trace) -> Trace:
    """Insert the fine samples `located` into the coarse curve `even`, around step `cell`."""
    direction = np.sign(even.axis[-1] - even.axis[0])
    before = (located.axis[0] - even.axis) * direction > 0
    after = (even.axis - located.axis[-1]) * direction > 0
    after[: cell + 1] = False
    return Trace(*(np.r_[x[before], y, x[after]] for x, y in zip(even, located, strict=True)))


def _run_uneven_sweep(
    route: _UnevenSweep, response: Response, probed: ProbedDeck, simulate: Simulate
) -> Procedure[Floats]:
    """Simulate an uneven sweep, and return the response at each point until the solver fails."""
    deck = probed.deck
    node = deck.helper_name(_OWNER, "count")
    counter = deck.name("v", f"{_OWNER} counter")
    offset = f"{deck.name('b', _OWNER)} 0 {deck.helper_name(_OWNER, 'offset')}"
    lines = f"{counter} {node} 0 0\n{offset} i={route.formula(f'v({node})')}\n"
    counts = np.array(route.counts)
    command = Command(f"dc {counter} 0 {counts[-1] + 0.5} 1", "DC sweep", "dc")
    [plot] = yield from simulate(command, lines=lines)
    return np.asarray(probed.read(plot, response)[counts[counts < len(plot.axis)]])


class _SweepOffset(Modulation):
    """A voltage or current that is added to the swept source, to give a DC sweep uneven steps.

    ngspice itself can only step evenly. The source's value stays 0 during an uneven sweep.
    """

    def change(self, deck: Deck) -> str:
        return f"v({deck.helper_name(_OWNER, 'offset')})"
