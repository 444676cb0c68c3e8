"""Exporting a corner netlist that prints a .meas, computed as `tolerance.spice.measuring` does."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from design.model import Response
from design.specs.measurements.script import HUGE, along, largest, least, number
from design.symbolic.expressions import Expression, Value
from tolerance.spice.analyses.probes import ProbedDeck
from tolerance.spice.bench import Bench
from tolerance.spice.corners.commands import ControlBlock
from tolerance.spice.formulas import holds_symbol
from tolerance.spice.measures import TIME, MeasEvent, MeasLine
from tolerance.spice.measuring import EDGE, formula_value

# Any other function has the same name in ngspice's commands.
_FORMS = {
    "Add": "({0} + {1})", "Sub": "({0} - {1})", "Mult": "({0} * {1})", "Div": "({0} / {1})",
    "Pow": "({0} ^ {1})", "pow": "({0} ^ {1})", "USub": "(-{0})", "UAdd": "{0}",
    "min": "(({0} + {1} - abs({0} - {1})) / 2)", "max": "(({0} + {1} + abs({0} - {1})) / 2)",
    "log": "ln({0})", "re": "real({0})", "im": "imag({0})", "radians": "ph({0})",
    "ph": "(ph({0}) * 180 / pi)", "db": "db(mag({0}) + 1e-300)",
}  # fmt: skip


def meas_netlist(
    bench: Bench, values: Mapping[str, float], lines: Mapping[str, MeasLine], name: str
) -> str:
    """Return a standalone netlist that prints the .meas `name`, for the parameter `values`.

    The netlist first computes any other .meas that `name` refers to. Each .meas runs a separate
    analysis.
    """
    needed = {key: lines[key] for key in _dependencies_first(lines, name)}
    for line in needed.values():
        bench = line.analysis.set_up(bench)
    levels = [level for line in needed.values() for level in line.levels]
    block = ControlBlock(ProbedDeck(bench, len(values), levels))
    results: dict[str, str] = {}
    for key, line in needed.items():
        formula = _MeasWriter(block, line, values, results).write()
        results[key] = block.keep("meas", key, formula)
        block.add(f"print {results[key]}")
    is_precise = all(line.analysis.precise for line in needed.values())
    return block.netlist(values, bench.setup.tight if is_precise else "")


def _dependencies_first(lines: Mapping[str, MeasLine], name: str) -> Iterator[str]:
    """Yield the names of all .meas lines that `name` depends on, and then `name` itself."""
    for signal in lines[name].signals:
        if signal.analysis == "measure":
            yield from _dependencies_first(lines, signal.of)
    yield name


class _MeasWriter:
    """Translates one .meas line into ngspice commands, which it adds to a control script.

    `results` maps each earlier .meas to the ngspice variable that holds its value.
    """

    def __init__(
        self,
        block: ControlBlock,
        line: MeasLine,
        values: Mapping[str, float],
        results: Mapping[str, str],
    ) -> None:
        self._block = block
        self._line = line
        self._point = np.array(list(values.values()), float)
        self._vectors: dict[Response, str] = {TIME: "x"}
        self._vectors |= {Response("measure", of=name): vector for name, vector in results.items()}

    def write(self) -> str:
        """Add the commands for this .meas to the script. Return its result's ngspice expression."""
        block, line = self._block, self._line
        if line.levels:
            self._simulate()
        if line.is_formula:
            return self._trace(line.formula)
        block.let(x=line.analysis.axis_formula)
        block.let(y=f"{self._trace(line.formula)} + 0 * x")
        block.split("x", "y")
        block.let(is_segment="(x1 - x0) * (x[1] - x[0]) gt 0")
        self._find_range()
        if not line.events:
            return self._statistic()
        self._locate_event(line.events[0])
        if line.kind == "trig":
            block.let(trigger=least("place", "chosen"))
            self._locate_event(line.events[1])
            return f"{least('place', 'chosen')} - trigger"
        if line.kind == "deriv":
            return self._slope()
        return least("place" if line.kind == "when" else along("y"), "chosen")

    def _simulate(self) -> None:
        block, analysis = self._block, self._line.analysis
        asked = [analysis.signal(level) for level in self._line.levels]
        block.add(analysis.corner_command(ProbedDeck(block.probed.bench, len(self._point), asked)))
        for index, level in enumerate(dict.fromkeys(self._line.levels), 1):
            self._vectors[level] = block.probed.deck.helper_name("signal", str(index))
            block.let(**{self._vectors[level]: block.probed.formula(level)})

    def _trace(self, formula: Value) -> str:
        """Return the ngspice expression of a formula, taking the magnitude if it is complex."""
        text = self._text(formula)
        return f"mag({text})" if self._line.is_phasor(formula) else text

    def _text(self, formula: Value) -> str:
        if not isinstance(formula, Expression) or not holds_symbol(formula):
            return number(formula_value(formula, self._point))
        if formula.function == "symbol":
            return self._vectors[self._line.signal_in(formula)]
        form = _FORMS.get(formula.function, f"{formula.function}({{0}})")
        return form.format(*map(self._text, formula.operands))

    def _find_range(self) -> None:
        start, stop = self._line.within
        first, last = self._line.analysis.signal(self._line.levels[0]).window or (-HUGE, HUGE)
        self._block.let(
            low=number(first) if start is None else self._trace(start),
            high=number(last) if stop is None else self._trace(stop),
        )
        if start is not None and stop is not None:
            self._block.let(ends="vector(2) * (high - low) + low")
            self._block.let(low="vecmin(ends)", high="vecmax(ends)")

    def _locate_event(self, event: MeasEvent) -> None:
        """Add commands that find the sample interval in which a crossing or an AT= point lies.

        The vector `chosen` is 1 for that interval, and `share` and `place` give the position.
        """
        block = self._block
        which = "1"
        if event.edge:
            block.note("Find the crossings, and choose the one that is asked for")
            excess = f"{self._trace(event.formula)} - {self._trace(event.level)} + 0 * x"
            block.find_crossings(excess, event.edge)
            block.let(counts="crosses * is_segment * (place ge low) * (place le high)")
            if event.delay is not None:
                block.let(counts=f"counts * (place ge {self._trace(event.delay)})")
            which = self._trace(event.which)
        else:
            block.note("Choose the segment that holds the place")
            block.let(
                place=f"{self._trace(event.formula)} + 0 * x0",
                share="(place - x0) / (x1 - x0 + 1 - is_segment)",
                room=f"{EDGE} * (vecmax(x) - vecmin(x))",
                counts="is_segment * (abs(place - (x0 + x1) / 2) le abs(x1 - x0) / 2 + room)",
            )
        block.let(
            rank="avg(counts) * (vector(length(counts)) + 1)",
            wanted="vecmax(rank)" if event.which == 0 else which,
            chosen="counts * (abs(rank - wanted) lt 0.5)",
        )
        block.require("chosen", "There is no such crossing or place")

    def _slope(self) -> str:
        block = self._block
        block.note("Take the mean slope over one segment's width")
        block.let(
            centre=least("place", "chosen"),
            reach=least("abs(x1 - x0) / 2", "chosen"),
            low="centre - reach",
            high="centre + reach",
            curve="avg(1 - is_segment) * (vector(length(x0)) + 1)",
            is_segment=f"is_segment * (abs(curve - {least('curve', 'chosen')}) lt 0.5)",
        )
        self._cut_segments()
        return "mean((yb - ya) * counts) / mean(width)"

    def _cut_segments(self) -> None:
        """Add commands that clip each sample interval to the range from `low` to `high`.

        The clipped ends are the vectors xa, ya and xb, yb.
        """
        block = self._block
        for cut, whole in (("a", "0"), ("b", "1")):
            x = f"x{whole}"
            inside = f"{x} * ({x} ge low) * ({x} le high)"
            block.add(f"let x{cut} = {inside} + low * ({x} lt low) + high * ({x} gt high)")
            block.let(share=f"(x{cut} - x0) / (x1 - x0 + 1 - is_segment)")
            block.add(f"let y{cut} = {along('y')}")
        block.let(counts="is_segment * (xa ne xb)", width="(xb - xa) * counts")

    def _statistic(self) -> str:
        """Add the commands for a MIN, MAX, AVG or other statistic, and return its expression."""
        block, kind = self._block, self._line.kind
        block.note("Cut the trace off at the ends of the range")
        self._cut_segments()
        block.require("counts", "The range lies outside the analysis")
        if kind == "integ":
            return "mean(width * (ya + yb) / 2) * length(width)"
        if kind == "avg":
            return "mean(width * (ya + yb) / 2) / mean(width)"
        if kind == "rms":
            return "sqrt(mean(width * (ya * ya + yb * yb) / 2) / mean(width))"
        block.let(
            upper="ya * (ya ge yb) + yb * (ya lt yb)",
            lower="ya * (ya le yb) + yb * (ya gt yb)",
            top=largest("upper", "counts"),
            bottom=least("lower", "counts"),
        )
        if kind in ("min_at", "max_at"):
            extreme = "bottom" if kind == "min_at" else "top"
            block.let(
                holds=f"counts * ((ya eq {extreme}) + (yb eq {extreme}) gt 0)",
                chosen=f"(vector(length(holds)) eq {least('vector(length(holds))', 'holds')})",
            )
            return least(f"xa * (ya eq {extreme}) + xb * (ya ne {extreme})", "chosen")
        return {"min": "bottom", "max": "top", "pp": "top - bottom"}[kind]
