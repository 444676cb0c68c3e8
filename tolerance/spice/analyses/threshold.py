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
from design.specs.measurements.thresholds import index_before_first_crossing
from design.specs.measurements.traces import interpolate_level_crossing
from tolerance.spice.analyses.base import Analysis, AnalysisCommand, Procedure, SimulationCallback
from tolerance.spice.analyses.dc import DcSweep, DcSweepRange
from tolerance.spice.analyses.probes import DeckWithSavedResponses, SimulationError
from tolerance.spice.bench import Bench
from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.cards import Card
from tolerance.spice.deck import Deck
from tolerance.spice.names import CircuitNameTable
from tolerance.spice.parts.modulation import ModulatedSine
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


class _UniformSweepSegment(NamedTuple):
    """A segment of a DC sweep with steps of equal size.

    `cells` is the number of steps, and each is solved `repeats` times.
    """

    step: float
    cells: int
    repeats: int


class _UnevenSweep(NamedTuple):
    """A DC sweep whose step size changes: a start value, and segments of equal steps."""

    start: float
    legs: tuple[_UniformSweepSegment, ...]

    @property
    def values(self) -> Floats:
        steps = np.repeat([leg.step for leg in self.legs], [leg.cells for leg in self.legs])
        return self.start + np.append(0.0, np.cumsum(steps))

    @property
    def last_sample_index_per_swept_value(self) -> list[int]:
        """For each swept value, the index of the last simulated point that has that value."""
        stays = np.repeat([leg.repeats for leg in self.legs], [leg.cells for leg in self.legs])
        return [0, *np.cumsum(stays).tolist()]

    def staircase_expression(self, index_expression: str) -> str:
        """Return the swept value as a B-source expression of the point's index.

        `index_expression` is the SPICE text of that index. The result is a staircase. A slope would
        let Newton's method overshoot where the steps get shorter.
        """
        terms = [repr(self.start)]
        begun = 0
        for step, cells, repeats in self.legs:
            taken = f"ceil(({index_expression}-{begun + 0.5})/{repeats})"
            terms.append(f"({step!r})*min(max({taken},0),{cells})")
            begun += cells * repeats
        return "+".join(terms)

    def is_first_step_of_finer_segment(self, step_index: int) -> bool:
        """Say whether the step at `step_index` is the first of a segment with finer steps."""
        return step_index > 0 and step_index in accumulate(leg.cells for leg in self.legs)

    def truncated_and_refined_at_step(self, step_index: int) -> _UnevenSweep:
        """Return a sweep that ends with step number `step_index`, divided into finer steps.

        The fine steps begin one step early. The reason is that ngspice extrapolates its first guess
        from the previous step, and after a long step that guess can switch the circuit too soon. So
        a jump in the very first fine step may still be false. If `step_index` is such a step, the
        fine steps only begin earlier, and are not divided further.
        """
        values = self.values
        begin = max(step_index - 1, 0)
        step = float(values[step_index + 1] - values[step_index]) / (
            1 if self.is_first_step_of_finer_segment(step_index) else _FINER
        )
        fine = _UniformSweepSegment(
            step, round((values[step_index + 1] - values[begin]) / step), _REPEATS
        )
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
    def from_card(
        cls, card: Card, main_circuit: CircuitDefinition, name_table: CircuitNameTable
    ) -> Self:
        raise ValueError("a threshold's sweep is given by its specification")

    def bench_set_up_for_analysis(self, bench: Bench) -> Bench:
        parts = (
            replace(part, values=(0.0,), waveform=(), modulation=_UnevenSweepSourceWaveform("", {}))
            if isinstance(part, IndependentSource) and part.name == self.source
            else part
            for part in bench.parts
        )
        return replace(bench, parts=tuple(parts))

    def build_deck(
        self, bench: Bench, parameter_count: int, responses: Sequence[Response]
    ) -> DeckWithSavedResponses:
        probed = super().build_deck(bench, parameter_count, responses)
        probed.deck.add_element_line(
            "r", _OWNER, probed.deck.auxiliary_node_or_model_name(_OWNER, "offset"), "0 1"
        )
        return probed

    def run(
        self, response_deck: DeckWithSavedResponses, simulate: SimulationCallback
    ) -> Procedure[dict[Response, Trace]]:
        traces = yield from self._evenly_spaced_dc_sweep(_CELLS).run(response_deck, simulate)
        for response, even in traces.items():
            axis, values = yield from self._refine_crossing(response, even, response_deck, simulate)
            order = np.argsort(axis, kind="stable")
            traces[response] = Trace(axis[order], values[order])
        return traces

    def command_for_exported_netlist(self, response_deck: DeckWithSavedResponses) -> str:
        return self.dense_sweep_for_export.command_for_exported_netlist(response_deck)

    @property
    def dense_sweep_for_export(self) -> DcSweep:
        """The dense, even sweep that replaces this one in an exported worst-case netlist."""
        return self._evenly_spaced_dc_sweep(_CORNER_CELLS)

    def _evenly_spaced_dc_sweep(self, step_count: int) -> DcSweep:
        return DcSweep(
            (
                DcSweepRange(
                    self.source, self.start, (self.stop - self.start) / step_count, step_count + 1
                ),
            )
        )

    def _refine_crossing(
        self,
        response: Response,
        coarse_curve: Trace,
        response_deck: DeckWithSavedResponses,
        simulate: SimulationCallback,
    ) -> Procedure[Trace]:
        """Return a coarse DC curve, with fine samples added at its first crossing.

        The crossing is where the response passes the threshold that its specification gives.
        """
        assert response.sweep
        level = response.sweep.level
        cell = index_before_first_crossing(coarse_curve.values, level)
        if cell is None:
            return coarse_curve
        precision = _PRECISION * abs(self.stop - self.start)
        even_leg = _UniformSweepSegment((self.stop - self.start) / _CELLS, _CELLS, 1)
        route = _UnevenSweep(self.start, (even_leg,)).truncated_and_refined_at_step(cell)
        side = np.sign(coarse_curve.values[cell] - level)
        before, beyond = coarse_curve.values[cell : cell + 2]  # the nearest values on the two sides
        estimate = np.nan
        for _ in range(_MOST_ROUNDS):
            axis = route.values
            values = yield from _run_uneven_sweep(route, response, response_deck, simulate)
            if len(route.legs) > 1 and len(values) <= route.legs[0].cells:
                route = _remaining_sweep_after_failure(route, len(values))
                continue
            row = index_before_first_crossing(values, level)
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
                    estimate = interpolate_level_crossing(axis, values, row, level)
                beyond = values[row + 1]
            before = values[row]
            width = abs(axis[row + 1] - axis[row])
            is_narrow = width <= precision and not route.is_first_step_of_finer_segment(row)
            if is_narrow or abs(estimate - previous) <= precision:
                located = Trace(axis[: row + 2], np.append(values[: row + 1], beyond))
                return _insert_fine_samples(coarse_curve, cell, located)
            route = route.truncated_and_refined_at_step(row)
        raise SimulationError(f"did not converge where {response.of} crosses its level")


def _remaining_sweep_after_failure(uneven_sweep: _UnevenSweep, failed_index: int) -> _UnevenSweep:
    """Return the rest of `uneven_sweep`, after the point `failed_index` where ngspice gave up.

    That point lies in the first, coarse segment. The circuit's output jumps there, without crossing
    the threshold.
    """
    first, *others = uneven_sweep.legs
    skipped = min(failed_index + 1, first.cells)
    rest = first._replace(cells=first.cells - skipped)
    return _UnevenSweep(uneven_sweep.start + skipped * first.step, (rest, *others))


def _insert_fine_samples(coarse_curve: Trace, step_index: int, fine_curve: Trace) -> Trace:
    """Insert the samples of `fine_curve` into `coarse_curve`, around the step at `step_index`."""
    direction = np.sign(coarse_curve.axis[-1] - coarse_curve.axis[0])
    before = (fine_curve.axis[0] - coarse_curve.axis) * direction > 0
    after = (coarse_curve.axis - fine_curve.axis[-1]) * direction > 0
    after[: step_index + 1] = False
    return Trace(
        *(np.r_[x[before], y, x[after]] for x, y in zip(coarse_curve, fine_curve, strict=True))
    )


def _run_uneven_sweep(
    uneven_sweep: _UnevenSweep,
    response: Response,
    response_deck: DeckWithSavedResponses,
    simulate: SimulationCallback,
) -> Procedure[Floats]:
    """Simulate an uneven sweep, and return the response at each point until the solver fails."""
    deck = response_deck.deck
    node = deck.auxiliary_node_or_model_name(_OWNER, "count")
    counter = deck.element_name("v", f"{_OWNER} counter")
    offset = (
        f"{deck.element_name('b', _OWNER)} 0 {deck.auxiliary_node_or_model_name(_OWNER, 'offset')}"
    )
    lines = f"{counter} {node} 0 0\n{offset} i={uneven_sweep.staircase_expression(f'v({node})')}\n"
    counts = np.array(uneven_sweep.last_sample_index_per_swept_value)
    command = AnalysisCommand(f"dc {counter} 0 {counts[-1] + 0.5} 1", "DC sweep", "dc")
    [plot] = yield from simulate(command, extra_netlist_lines=lines)
    return np.asarray(
        response_deck.response_values_from_results(plot, response)[
            counts[counts < len(plot.sweep_variable_values)]
        ]
    )


class _UnevenSweepSourceWaveform(ModulatedSine):
    """A voltage or current that is added to the swept source, to give a DC sweep uneven steps.

    ngspice itself can only step evenly. The source's value stays 0 during an uneven sweep.
    """

    def expression_less_initial_value(self, deck: Deck) -> str:
        return f"v({deck.auxiliary_node_or_model_name(_OWNER, 'offset')})"
