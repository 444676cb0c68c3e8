"""Proposing limits on a node's voltage along a netlist's DC sweep."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.files.netlists.levels import LEAST_LEVEL, SupplyRails, propose_dc_voltage_spec
from tolerance.files.netlists.spec_drafts import ROOM, SpecDraft, format_toml_value
from tolerance.problem.quantities import format_quantity
from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.setup import directives_and_commands_of_kinds, evaluate_words_to_floats

SWEEP_POINTS = 41  # enough to tell a curve that switches from one that is straight
_BENCH = "end_of_sweep"
_SWITCHING = 3.0  # times its mean slope, which a curve that switches passes somewhere


class SweptSource(NamedTuple):
    """The source that a .dc line sweeps, and the range of its values."""

    name: str
    unit: str
    start: float
    stop: float

    @property
    def values(self) -> Floats:
        return np.linspace(self.start, self.stop, SWEEP_POINTS)

    @property
    def conditions_toml_lines(self) -> list[str]:
        """The TOML lines of a [conditions] table that lets the source span its whole sweep."""
        return [
            "",
            "[conditions]",
            f"{format_toml_value(self.name)} = {sorted([self.start, self.stop])}",
        ]

    @property
    def end_of_sweep_bench_toml_lines(self) -> list[str]:
        """The TOML lines of a test bench that sets the source to one end of its sweep.

        It is the end that lies further from zero.
        """
        level = format_toml_value(format_quantity(self.sweep_end_furthest_from_zero, self.unit))
        return ["", f"[benches.{_BENCH}]", f"set = {{ {format_toml_value(self.name)} = {level} }}"]

    @property
    def sweep_end_furthest_from_zero(self) -> float:
        """The end of the sweep that lies further from zero."""
        return max(self.stop, self.start, key=abs)


def first_swept_source(main_circuit: CircuitDefinition, circuit: FlatCircuit) -> SweptSource | None:
    """Return the first source that a .dc line sweeps over more than one value, if any does."""
    for card in directives_and_commands_of_kinds(main_circuit, "dc"):
        words = [word for word in card[1:] if word.lowercase != "lin"]
        try:
            start, stop = evaluate_words_to_floats(main_circuit, words[1:3])
        except ValueError:
            continue
        if words[0].lowercase in circuit.independent_sources and start != stop:
            return SweptSource(
                words[0].text, "V" if words[0].lowercase[0] == "v" else "A", start, stop
            )
    return None


def propose_dc_transfer_curve_specs(
    node: str, swept_source: SweptSource, volts: Floats, rails: SupplyRails
) -> list[SpecDraft]:
    """Propose limits on a DC transfer curve's switching threshold, or else on its end voltage.

    That voltage is taken at the end of the sweep that lies further from zero. `volts` has the
    node's voltage at each of the source's `values`.
    """
    last = volts[-1] if swept_source.sweep_end_furthest_from_zero == swept_source.stop else volts[0]
    level = propose_dc_voltage_spec(node, float(last), rails)
    level = level.with_extra_toml_keys(bench=_BENCH)
    change = volts[-1] - volts[0]
    if not np.isfinite(volts).all() or abs(change) < LEAST_LEVEL:
        return [level]
    progress = (volts - volts[0]) / change
    after = int(np.argmax(progress >= 0.5))
    crossing = slice(after - 1, after + 1)
    if np.ptp(progress[crossing]) * (SWEEP_POINTS - 1) < _SWITCHING:
        return [level]
    keys = {
        "response": "threshold",
        "of": node,
        "level": format_quantity(float(volts[0] + change / 2), "V", 3),
        "sweep": swept_source.name,
        "span": [
            format_quantity(end, swept_source.unit)
            for end in (swept_source.start, swept_source.stop)
        ],
    }
    middle = float(np.interp(0.5, progress[crossing], swept_source.values[crossing]))
    room = max(ROOM * abs(middle), float(np.ptp(swept_source.values[crossing])))
    threshold = SpecDraft(f"threshold of {node}", keys)
    return [threshold.with_lower_and_upper_limits(middle - room, middle + room, swept_source.unit)]
