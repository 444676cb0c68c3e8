"""Exporting a corner netlist that prints a .meas, computed as `tolerance.spice.measuring` does."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from design.model import Response
from design.specs.measurements.script import (
    HUGE,
    masked_max_expression,
    masked_min_expression,
    ngspice_number_text,
    value_at_crossing_expression,
)
from design.symbolic.expressions import Expression, Value
from tolerance.spice.analyses.probes import DeckWithSavedResponses
from tolerance.spice.bench import Bench
from tolerance.spice.corners.commands import ControlScriptBuilder
from tolerance.spice.formulas import has_signal_placeholder
from tolerance.spice.measures import TIME, MeasCrossingOrAtPoint, MeasLine
from tolerance.spice.measuring import EDGE, evaluate_meas_formula

# Any other function has the same name in ngspice's commands.
_FORMS = {
    "Add": "({0} + {1})", "Sub": "({0} - {1})", "Mult": "({0} * {1})", "Div": "({0} / {1})",
    "Pow": "({0} ^ {1})", "pow": "({0} ^ {1})", "USub": "(-{0})", "UAdd": "{0}",
    "min": "(({0} + {1} - abs({0} - {1})) / 2)", "max": "(({0} + {1} + abs({0} - {1})) / 2)",
    "log": "ln({0})", "re": "real({0})", "im": "imag({0})", "radians": "ph({0})",
    "ph": "(ph({0}) * 180 / pi)", "db": "db(mag({0}) + 1e-300)",
}  # fmt: skip


def export_netlist_for_meas_line(
    bench: Bench,
    parameter_values: Mapping[str, float],
    meas_lines: Mapping[str, MeasLine],
    name: str,
) -> str:
    """Return a standalone netlist that prints the .meas `name`, for the given parameter values.

    The netlist first computes any other .meas that `name` refers to. Each .meas runs a separate
    analysis.
    """
    needed = {key: meas_lines[key] for key in _meas_names_in_dependency_order(meas_lines, name)}
    for line in needed.values():
        bench = line.analysis.bench_set_up_for_analysis(bench)
    levels = [level for line in needed.values() for level in line.voltages_and_currents]
    block = ControlScriptBuilder(DeckWithSavedResponses(bench, len(parameter_values), levels))
    results: dict[str, str] = {}
    for key, line in needed.items():
        formula = _MeasCommandWriter(
            block, line, parameter_values, results
        ).add_commands_for_result()
        results[key] = block.store_in_persistent_variable("meas", key, formula)
        block.add_commands(f"print {results[key]}")
    is_precise = all(line.analysis.precise for line in needed.values())
    return block.full_netlist_text(
        parameter_values, bench.setup.tight_reltol_line if is_precise else ""
    )


def _meas_names_in_dependency_order(lines: Mapping[str, MeasLine], name: str) -> Iterator[str]:
    """Yield the names of all .meas lines that `name` depends on, and then `name` itself."""
    for signal in lines[name].signals:
        if signal.analysis == "measure":
            yield from _meas_names_in_dependency_order(lines, signal.of)
    yield name


class _MeasCommandWriter:
    """Translates one .meas line into ngspice commands, which it adds to a control script.

    `results` maps each earlier .meas to the ngspice variable that holds its value.
    """

    def __init__(
        self,
        block: ControlScriptBuilder,
        line: MeasLine,
        values: Mapping[str, float],
        results: Mapping[str, str],
    ) -> None:
        self._block = block
        self._line = line
        self._point = np.array(list(values.values()), float)
        self._vectors: dict[Response, str] = {TIME: "x"}
        self._vectors |= {Response("measure", of=name): vector for name, vector in results.items()}

    def add_commands_for_result(self) -> str:
        """Add the commands for this .meas to the script. Return its result's ngspice expression."""
        block, line = self._block, self._line
        if line.voltages_and_currents:
            self._add_analysis_commands()
        if line.is_plain_expression:
            return self._expression_or_its_magnitude(line.formula)
        block.define_vectors(x=line.analysis.axis_ngspice_expression)
        block.define_vectors(y=f"{self._expression_or_its_magnitude(line.formula)} + 0 * x")
        block.define_adjacent_sample_vectors("x", "y")
        block.define_vectors(is_segment="(x1 - x0) * (x[1] - x[0]) gt 0")
        self._add_from_to_bounds()
        if not line.events:
            return self._add_statistic_commands()
        self._add_crossing_or_at_point_search(line.events[0])
        if line.kind == "trig":
            block.define_vectors(trigger=masked_min_expression("place", "chosen"))
            self._add_crossing_or_at_point_search(line.events[1])
            return f"{masked_min_expression('place', 'chosen')} - trigger"
        if line.kind == "deriv":
            return self._add_derivative_commands()
        return masked_min_expression(
            "place" if line.kind == "when" else value_at_crossing_expression("y"), "chosen"
        )

    def _add_analysis_commands(self) -> None:
        block, analysis = self._block, self._line.analysis
        asked = [
            analysis.response_for_meas_signal(level) for level in self._line.voltages_and_currents
        ]
        block.add_commands(
            analysis.command_for_exported_netlist(
                DeckWithSavedResponses(block.probed.bench, len(self._point), asked)
            )
        )
        for index, level in enumerate(dict.fromkeys(self._line.voltages_and_currents), 1):
            self._vectors[level] = block.probed.deck.auxiliary_node_or_model_name(
                "signal", str(index)
            )
            block.define_vectors(
                **{self._vectors[level]: block.probed.ngspice_expression_for(level)}
            )

    def _expression_or_its_magnitude(self, formula: Value) -> str:
        """Return the ngspice expression of a formula, taking the magnitude if it is complex."""
        text = self._ngspice_expression(formula)
        return f"mag({text})" if self._line.is_complex_valued(formula) else text

    def _ngspice_expression(self, formula: Value) -> str:
        if not isinstance(formula, Expression) or not has_signal_placeholder(formula):
            return ngspice_number_text(evaluate_meas_formula(formula, self._point))
        if formula.function == "symbol":
            return self._vectors[self._line.signal_of_placeholder(formula)]
        form = _FORMS.get(formula.function, f"{formula.function}({{0}})")
        return form.format(*map(self._ngspice_expression, formula.operands))

    def _add_from_to_bounds(self) -> None:
        start, stop = self._line.within
        first, last = self._line.analysis.response_for_meas_signal(
            self._line.voltages_and_currents[0]
        ).window or (-HUGE, HUGE)
        self._block.define_vectors(
            low=ngspice_number_text(first)
            if start is None
            else self._expression_or_its_magnitude(start),
            high=ngspice_number_text(last)
            if stop is None
            else self._expression_or_its_magnitude(stop),
        )
        if start is not None and stop is not None:
            self._block.define_vectors(ends="vector(2) * (high - low) + low")
            self._block.define_vectors(low="vecmin(ends)", high="vecmax(ends)")

    def _add_crossing_or_at_point_search(self, event: MeasCrossingOrAtPoint) -> None:
        """Add commands that find the sample interval in which a crossing or AT= point lies.

        They define three ngspice vectors: `chosen` is 1 for that interval, `share` is the fraction
        along it, and `place` is the position on the swept axis.
        """
        block = self._block
        which = "1"
        if event.edge:
            block.add_comment("Find the crossings, and choose the one that is asked for")
            excess = (
                f"{self._expression_or_its_magnitude(event.formula)} - "
                f"{self._expression_or_its_magnitude(event.level)} + 0 * x"
            )
            block.add_zero_crossing_search(excess, event.edge)
            block.define_vectors(counts="crosses * is_segment * (place ge low) * (place le high)")
            if event.delay is not None:
                block.define_vectors(
                    counts=f"counts * (place ge {self._expression_or_its_magnitude(event.delay)})"
                )
            which = self._expression_or_its_magnitude(event.which)
        else:
            block.add_comment("Choose the segment that holds the place")
            block.define_vectors(
                place=f"{self._expression_or_its_magnitude(event.formula)} + 0 * x0",
                share="(place - x0) / (x1 - x0 + 1 - is_segment)",
                room=f"{EDGE} * (vecmax(x) - vecmin(x))",
                counts="is_segment * (abs(place - (x0 + x1) / 2) le abs(x1 - x0) / 2 + room)",
            )
        block.define_vectors(
            rank="avg(counts) * (vector(length(counts)) + 1)",
            wanted="vecmax(rank)" if event.which == 0 else which,
            chosen="counts * (abs(rank - wanted) lt 0.5)",
        )
        block.add_quit_if_mask_is_empty("chosen", "There is no such crossing or place")

    def _add_derivative_commands(self) -> str:
        block = self._block
        block.add_comment("Take the mean slope over one segment's width")
        block.define_vectors(
            centre=masked_min_expression("place", "chosen"),
            reach=masked_min_expression("abs(x1 - x0) / 2", "chosen"),
            low="centre - reach",
            high="centre + reach",
            curve="avg(1 - is_segment) * (vector(length(x0)) + 1)",
            is_segment=(
                f"is_segment * (abs(curve - {masked_min_expression('curve', 'chosen')}) lt 0.5)"
            ),
        )
        self._add_clipping_to_window()
        return "mean((yb - ya) * counts) / mean(width)"

    def _add_clipping_to_window(self) -> None:
        """Add commands that clip each sample interval to the range from `low` to `high`.

        The clipped ends are the vectors xa, ya and xb, yb.
        """
        block = self._block
        for cut, whole in (("a", "0"), ("b", "1")):
            x = f"x{whole}"
            inside = f"{x} * ({x} ge low) * ({x} le high)"
            block.add_commands(f"let x{cut} = {inside} + low * ({x} lt low) + high * ({x} gt high)")
            block.define_vectors(share=f"(x{cut} - x0) / (x1 - x0 + 1 - is_segment)")
            block.add_commands(f"let y{cut} = {value_at_crossing_expression('y')}")
        block.define_vectors(counts="is_segment * (xa ne xb)", width="(xb - xa) * counts")

    def _add_statistic_commands(self) -> str:
        """Add the commands for a MIN, MAX, AVG or other statistic, and return its expression."""
        block, kind = self._block, self._line.kind
        block.add_comment("Cut the trace off at the ends of the range")
        self._add_clipping_to_window()
        block.add_quit_if_mask_is_empty("counts", "The range lies outside the analysis")
        if kind == "integ":
            return "mean(width * (ya + yb) / 2) * length(width)"
        if kind == "avg":
            return "mean(width * (ya + yb) / 2) / mean(width)"
        if kind == "rms":
            return "sqrt(mean(width * (ya * ya + yb * yb) / 2) / mean(width))"
        block.define_vectors(
            upper="ya * (ya ge yb) + yb * (ya lt yb)",
            lower="ya * (ya le yb) + yb * (ya gt yb)",
            top=masked_max_expression("upper", "counts"),
            bottom=masked_min_expression("lower", "counts"),
        )
        if kind in ("min_at", "max_at"):
            extreme = "bottom" if kind == "min_at" else "top"
            block.define_vectors(
                holds=f"counts * ((ya eq {extreme}) + (yb eq {extreme}) gt 0)",
                chosen=(
                    "(vector(length(holds)) eq "
                    f"{masked_min_expression('vector(length(holds))', 'holds')})"
                ),
            )
            return masked_min_expression(
                f"xa * (ya eq {extreme}) + xb * (ya ne {extreme})", "chosen"
            )
        return {"min": "bottom", "max": "top", "pp": "top - bottom"}[kind]
