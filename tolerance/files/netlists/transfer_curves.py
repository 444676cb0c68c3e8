"""Proposing limits on a node's voltage along a netlist's DC sweep."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.files.netlists.levels import LEAST_LEVEL, Rails, level_spec
from tolerance.files.netlists.spec_drafts import ROOM, SpecDraft, toml_text
from tolerance.problem.quantities import format_quantity
from tolerance.spice.blocks import Definition
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.setup import analyses, evaluate_numbers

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
    def condition_lines(self) -> list[str]:
        """The table of a problem file in which the source takes any of its values."""
        return ["", "[conditions]", f"{toml_text(self.name)} = {sorted([self.start, self.stop])}"]

    @property
    def bench_lines(self) -> list[str]:
        """The table of a problem file that holds the source at the far end of its sweep."""
        level = toml_text(format_quantity(self.far_end, self.unit))
        return ["", f"[benches.{_BENCH}]", f"set = {{ {toml_text(self.name)} = {level} }}"]

    @property
    def far_end(self) -> float:
        """The end of the sweep that lies further from zero."""
        return max(self.stop, self.start, key=abs)


def first_swept_source(top: Definition, circuit: FlatCircuit) -> SweptSource | None:
    """Return the first source that a .dc line sweeps over more than one value, if any does."""
    for card in analyses(top, "dc"):
        words = [word for word in card[1:] if word.key != "lin"]
        try:
            start, stop = evaluate_numbers(top, words[1:3])
        except ValueError:
            continue
        if words[0].key in circuit.sources and start != stop:
            return SweptSource(words[0].text, "V" if words[0].key[0] == "v" else "A", start, stop)
    return None


def transfer_curve_specs(
    node: str, source: SweptSource, volts: Floats, rails: Rails
) -> list[SpecDraft]:
    """Return specifications of a curve's switching threshold, and of its level at the far end.

    `volts` has the node's voltage at each of the source's `values`.
    """
    last = volts[-1] if source.far_end == source.stop else volts[0]
    level = level_spec(node, float(last), rails)
    level = level.with_keys(bench=_BENCH)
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
        "sweep": source.name,
        "span": [format_quantity(end, source.unit) for end in (source.start, source.stop)],
    }
    middle = float(np.interp(0.5, progress[crossing], source.values[crossing]))
    room = max(ROOM * abs(middle), float(np.ptp(source.values[crossing])))
    threshold = SpecDraft(f"threshold of {node}", keys)
    return [threshold.between(middle - room, middle + room, source.unit)]
