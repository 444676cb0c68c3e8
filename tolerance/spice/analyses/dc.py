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
from tolerance.errors import did_you_mean_hint
from tolerance.spice.analyses.base import Analysis, AnalysisCommand, Procedure, SimulationCallback
from tolerance.spice.analyses.probes import DeckWithSavedResponses, SimulationError
from tolerance.spice.bench import Bench
from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.cards import Card
from tolerance.spice.names import CircuitNameTable
from tolerance.spice.setup import directives_and_commands_of_kinds, evaluate_words_to_floats
from tolerance.spice.traces import Trace

_TEMPERATURE = "temp"
_UNITS = {"v": "V", "i": "A", "r": "ohm"}  # by the first letter of the part that is swept
_ROUNDING = 1e-6  # of a step: a ramp that ends this close before its stop is meant to reach it
_MOST_POINTS = 1_000_000  # which take ngspice some seconds for each outcome
# A sweep is taken up again this many steps past a jump. The nearest that works is best, because
# a second jump within the gap would be met from the wrong side.
_GAPS = (1, 4, 16, 64)
_MOST_JUMPS = 20  # in one curve; a sweep that stops more often has some other trouble


class DcSweepRange(NamedTuple):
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

    def slice_between_indices(self, first: int, last: int) -> DcSweepRange:
        """Return the piece of this sweep from index `first` to index `last`, both included.

        It runs backwards if `last` is below `first`.
        """
        step = self.step if last >= first else -self.step
        return DcSweepRange(
            self.target, self.start + first * self.step, step, abs(last - first) + 1
        )


@dataclass(frozen=True)
class DcSweep(Analysis):
    """SPICE's `.dc` analysis. The results stay in the order in which the points are solved.

    If a second source is swept, the sweep of the first is repeated for each value of the second. A
    result then holds those curves one after the other.
    """

    ramps: tuple[DcSweepRange, ...]

    keyword: ClassVar[str] = "dc"
    unchecked: ClassVar[str] = "a DC sweep, which passes through many operating points"

    @classmethod
    def from_card(
        cls, card: Card, main_circuit: CircuitDefinition, name_table: CircuitNameTable
    ) -> Self:
        words = [word for word in card[1:] if word.lowercase != "lin"]
        if len(words) not in (4, 8) or any(
            word.lowercase in ("list", "dec", "oct") for word in words
        ):
            raise ValueError(
                "write the sweep as .dc source start stop step, with the same four again for a "
                "second source. A list and a logarithmic sweep are not read"
            )
        sweep = cls(
            tuple(
                _parse_sweep_range(words[i : i + 4], main_circuit, name_table)
                for i in range(0, len(words), 4)
            )
        )
        if sweep.point_count > _MOST_POINTS:
            raise ValueError(f"the sweep has over {_MOST_POINTS} points; lengthen its step")
        if sweep.curve_count > 1 and sweep.ramps[0].length == 1:
            raise ValueError("the first source of this sweep has one value; put the other first")
        return sweep

    @property
    def axis_unit(self) -> str:
        target = self.ramps[0].target
        return "" if target == _TEMPERATURE else _UNITS[target[0]]

    @property
    def axis_ngspice_expression(self) -> str:
        _, start, step, length = self.ramps[0]
        return f"({start!r}) + ({step!r}) * (vector({self.point_count}) % {length})"

    @property
    def point_count(self) -> int:
        return self.ramps[0].length * self.curve_count

    @property
    def curve_count(self) -> int:
        return math.prod(ramp.length for ramp in self.ramps[1:])

    @property
    def gives_scalar_results(self) -> bool:
        return self.point_count == 1

    def with_finer_steps(self, subdivisions: int) -> DcSweep:
        """Return a finer sweep, with each step of the first source cut into `subdivisions`."""
        first, *others = self.ramps
        finer = first._replace(
            step=first.step / subdivisions, length=(first.length - 1) * subdivisions + 1
        )
        return DcSweep((finer, *others))

    def bench_set_up_for_analysis(self, bench: Bench) -> Bench:
        if any(ramp.target == _TEMPERATURE for ramp in self.ramps):
            return replace(bench, sweeps_temperature=True)
        return bench

    def run(
        self, response_deck: DeckWithSavedResponses, simulate: SimulationCallback
    ) -> Procedure[dict[Response, Trace]]:
        try:
            table = yield from _run_dc_sweep(self.ramps, response_deck, simulate)
            if len(table) < self.point_count:
                table = yield from self._sweep_restarting_after_failures(response_deck, simulate)
        except SimulationError:
            # Asking for every point lets looser settings be tried, and tells where the sweep ends.
            table = yield from _run_dc_sweep(self.ramps, response_deck, simulate, self.point_count)
        axis = np.tile(self.ramps[0].values, self.curve_count)
        return {
            r: Trace(axis, column)
            for r, column in zip(response_deck.responses, table.T, strict=True)
        }

    def command_for_exported_netlist(self, response_deck: DeckWithSavedResponses) -> str:
        return _dc_command_text(self.ramps, response_deck)

    def _sweep_restarting_after_failures(
        self, response_deck: DeckWithSavedResponses, simulate: SimulationCallback
    ) -> Procedure[Floats]:
        """Run the sweep one curve at a time, restarting past each point where ngspice fails."""
        inner, *outer = self.ramps
        tables = []
        for curve in range(self.curve_count):
            held = [ramp.slice_between_indices(curve, curve) for ramp in outer]
            tables.append(
                (yield from _sweep_one_curve_with_restarts(inner, held, response_deck, simulate))
            )
        return np.vstack(tables)


def _sweep_one_curve_with_restarts(
    sweep_range: DcSweepRange,
    fixed_second_source: Sequence[DcSweepRange],
    response_deck: DeckWithSavedResponses,
    simulate: SimulationCallback,
) -> Procedure[Floats]:
    """Sweep one DC curve, restarting past each jump at which ngspice fails to converge.

    Return a row for each point and a column for each response. `fixed_second_source` holds any
    second source at one value. Where positive feedback makes a circuit jump, Newton's method often
    cannot reach the new state, but converges a little further on. From there, the sweep goes back
    to the jump, and then onwards.
    """
    last = sweep_range.length - 1
    table = yield from _run_dc_sweep([sweep_range, *fixed_second_source], response_deck, simulate)
    for _ in range(_MOST_JUMPS):
        jump = len(table)
        if jump > last:
            return table
        for gap in _GAPS:
            with suppress(SimulationError):
                back = sweep_range.slice_between_indices(jump + gap, jump)
                skipped = yield from _run_dc_sweep(
                    [back, *fixed_second_source], response_deck, simulate
                )
                if len(skipped) == back.length:
                    break
        else:
            break
        table = np.vstack([table, skipped[:0:-1]])[: sweep_range.length]
        if jump + gap <= last:
            onward = yield from _run_dc_sweep(
                [sweep_range.slice_between_indices(jump + gap, last), *fixed_second_source],
                response_deck,
                simulate,
            )
            table = np.vstack([table, onward])
    raise SimulationError("did not converge in the DC sweep")


def _run_dc_sweep(
    sweep_ranges: Sequence[DcSweepRange],
    response_deck: DeckWithSavedResponses,
    simulate: SimulationCallback,
    least_points: int = 1,
) -> Procedure[Floats]:
    """Run a DC sweep. Return a row for each converged point and a column for each response."""
    command = AnalysisCommand(
        _dc_command_text(sweep_ranges, response_deck), "DC sweep", "dc", points=least_points
    )
    [plot] = yield from simulate(command)
    return np.column_stack(
        [
            response_deck.response_values_from_results(plot, response)
            for response in response_deck.responses
        ]
    )


def _dc_command_text(
    sweep_ranges: Sequence[DcSweepRange], response_deck: DeckWithSavedResponses
) -> str:
    words = ["dc"]
    for target, start, step, length in sweep_ranges:
        name = (
            target if target == _TEMPERATURE else response_deck.deck.element_name(target[0], target)
        )
        # ngspice adds up its steps, so rounding could lose a point that lies right at the stop.
        stop = start + (length - 0.5) * step
        words.append(f"{name} {start!r} {stop!r} {step!r}")
    return " ".join(words)


def has_meas_over_temperature_sweep(main_circuit: CircuitDefinition) -> bool:
    """Say whether a netlist has a DC sweep of the temperature, and a .meas that may read it."""
    swept = {
        word.lowercase
        for card in directives_and_commands_of_kinds(main_circuit, "dc")
        for word in card
    }
    kinds = {
        word.lowercase
        for card in directives_and_commands_of_kinds(main_circuit, "meas", "measure")
        for word in card[1:2]
    }
    return _TEMPERATURE in swept and bool(kinds - {"tran", "ac", "op"})


def _parse_sweep_range(
    words: Card, main_circuit: CircuitDefinition, name_table: CircuitNameTable
) -> DcSweepRange:
    """Parse the words "source start stop step" of a .dc line.

    The step is given the sign that leads from the start to the stop.
    """
    target = words[0].lowercase
    # The deck holds a resistor's value with its settings applied, so ngspice could not apply them.
    resistors = [
        card[0].lowercase
        for card in main_circuit.parts
        if card[0].lowercase[0] == "r" and len(card) == 4
    ]
    targets = (*name_table.sources, *resistors, _TEMPERATURE)
    if target not in targets:
        hint = did_you_mean_hint(words[0].text.upper(), map(str.upper, targets))
        raise ValueError(
            f"{words[0].text[:40]} cannot be swept, as it is not TEMP, a source or a resistor with "
            f"a plain value; {hint}"
        )
    start, stop, step = evaluate_words_to_floats(main_circuit, words[1:])
    if start == stop:
        return DcSweepRange(target, start, step or 1.0, 1)
    if step == 0:
        raise ValueError("the step of a sweep must not be 0")
    steps = min(abs((stop - start) / step), _MOST_POINTS)
    return DcSweepRange(
        target, start, math.copysign(step, stop - start), int(steps + _ROUNDING) + 1
    )
