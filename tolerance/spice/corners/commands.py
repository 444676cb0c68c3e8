"""The .control block of a corner netlist, with the commands that run its analyses."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from design.model import ModelError
from design.responses import SourceSweep
from design.specs.measurements.script import CornerScript, along, largest, least, number
from tolerance.spice.analyses.ac import DENSE_POINTS, sweep_text
from tolerance.spice.analyses.probes import ProbedDeck
from tolerance.spice.analyses.threshold import ThresholdSweep
from tolerance.spice.analyses.transient import TransientAnalysis

GAIN = "db(mag(ratio) + 1e-15)"  # with the same floor as ours, 300 dB down


class ControlBlock(CornerScript):
    """Builds the .control script of a netlist that is exported for one set of part values.

    For safety, the commands hold only keywords, numbers and names that this package generates, and
    never the user's text.
    """

    def __init__(self, probed: ProbedDeck) -> None:
        super().__init__()
        self.probed = probed
        self._declarations: list[str] = []

    def keep(self, role: str, name: str, formula: str) -> str:
        """Store `formula` in an ngspice variable that survives later analyses. Return its name."""
        vector = self.probed.deck.helper_name(role, name)
        # A vector that is declared before any analysis lies among the constants.
        self._declarations.append(f"let {vector} = 0")
        self.let(**{vector: formula})
        return vector

    def run_sweep(self, low: float, high: float, points: int = DENSE_POINTS) -> None:
        """Add commands that run an AC analysis from `low` to `high` Hz.

        They define the vectors `ratio`, the complex transfer function, and `x`, the frequencies.
        """
        self.add(*self.probed.corner_sweep(sweep_text(low, high, points)))
        self.let(x="real(frequency)")

    def sweep_gain(self, low: float, high: float) -> None:
        self.run_sweep(low, high)
        self.let(gain=GAIN)
        self.split("x", "gain")

    def store_gain_at(self, frequency: float) -> str:
        self.run_sweep(frequency, frequency)
        return self.keep("reference", "gain", GAIN)

    def run_window(self, start: float, stop: float) -> None:
        probed = self.probed
        self.add(TransientAnalysis(probed.bench.setup.transient).corner_command(probed))
        self.let(y=probed.formula(probed.responses[0]), x="time")
        self.cut_segments(start, stop)

    def store_threshold(self, role: str, sweep: SourceSweep) -> str:
        source, start, stop, level = sweep
        analysis = ThresholdSweep(source, start, stop).corner_sweep
        [ramp] = analysis.ramps
        self.add(analysis.corner_command(self.probed))
        self.let(y=self.probed.formula(self.probed.responses[0]))
        self.let(x=f"{number(start)} + {number(ramp.step)} * vector(length(y))")
        self.split("x")
        self.find_crossings(f"y - {number(level)}")
        self.note("At a comparator's jump, the sweep may fail to converge, and so end there")
        self.let(jumps=f"(length(y) lt {ramp.length}) * (x1 eq x[length(x)-1]) * (1 - crosses)")
        self.let(place=f"{along('x')} + jumps * 1.5 * (x1 - x0)", crosses="crosses + jumps")
        self.require("crosses", "The level is not crossed within the span")
        first = least if stop > start else largest
        return self.keep(role, "threshold", first("place", "crosses"))

    def netlist(self, values: Mapping[str, float], options: str) -> str:
        """Return the whole netlist with this script, for the parameter `values`.

        `options` holds extra netlist lines.
        """
        [body] = self.probed.deck.texts(np.array([list(values.values())], float))
        if body is None:
            raise ModelError("a part has no finite value in this outcome")
        lines = [
            "One outcome, with its subcircuits written out",
            *(f"* {re.sub(r'[^A-Za-z0-9_.]', '_', name)} = {x:.12g}" for name, x in values.items()),
            f"{body}{self.probed.corner_lines}{options}.save all",
            ".control",
            "unset units",
            "set width=120",
            *self._declarations,
            *self.commands,
            "if $?batchmode\n  quit\nend",
            ".endc",
            ".end\n",
        ]
        return "\n".join(lines)
