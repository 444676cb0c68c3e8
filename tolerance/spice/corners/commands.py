"""The commands of a corner netlist's .control block.

They work on whole vectors, since ngspice's `meas` command cannot choose among crossings, cuts a
window at its samples and keeps only seven digits.
"""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from design.model import ModelError
from tolerance.spice.analyses.probes import ProbedDeck

HUGE = 1e30  # added to the entries that a least value must not be taken from


class ControlBlock:
    """Builds the .control script of an exported corner netlist.

    Its commands hold only this package's words, numbers and the deck's names, never the user's
    text.
    """

    def __init__(self, probed: ProbedDeck) -> None:
        self.probed = probed
        self._declarations: list[str] = []
        self._commands: list[str] = []

    def add(self, *commands: str) -> None:
        self._commands += commands

    def note(self, sentence: str) -> None:
        """Add a comment line to the script."""
        self.add(f"* {sentence}")

    def let(self, **formulas: str) -> None:
        """Add a `let name = formula` command for each keyword, in order.

        The vectors last until the next analysis.
        """
        self.add(*(f"let {name} = {formula}" for name, formula in formulas.items()))

    def keep(self, role: str, name: str, formula: str) -> str:
        """Store `formula` in an ngspice variable that survives later analyses. Return its name."""
        vector = self.probed.deck.helper_name(role, name)
        self._declarations.append(
            f"let {vector} = 0"
        )  # before any analysis, so among the constants
        self.let(**{vector: formula})
        return vector

    def split(self, *vectors: str) -> None:
        """Define ngspice vectors for the two ends of each sample interval: y0 and y1 for y."""
        for name in vectors:
            self.add(f"let {name}0 = {name}[0,length({name})-2]")
            self.add(f"let {name}1 = {name}[1,length({name})-1]")

    def find_crossings(self, excess: str, edge: str = "cross") -> None:
        """Add commands that find where the ngspice expression `excess` crosses zero.

        They define three vectors over the sample intervals: `crosses` is 1 where there is a
        crossing, `share` is the fraction along the interval, and `place` is the value of the axis
        `x` there.
        """
        rises = "(excess0 lt 0) * (excess1 ge 0)"
        falls = "(excess0 gt 0) * (excess1 le 0)"
        self.let(excess=excess)
        self.split("excess")
        self.locate({"rise": rises, "fall": falls, "cross": f"{rises} + {falls}"}[edge])

    def locate(self, crosses: str) -> None:
        """Add commands that interpolate the zero of `excess` in the intervals marked by `crosses`.

        They define the vectors `crosses`, `share` and `place`, as `find_crossings` describes.
        """
        self.let(
            crosses=crosses,
            share="crosses * excess0 / (crosses * (excess0 - excess1) + 1 - crosses)",
            place=along("x"),
        )

    def require(self, mask: str, complaint: str) -> None:
        """Add commands that print `complaint` and quit if the ngspice vector `mask` is all zero."""
        self.add(f"if vecmax({mask}) lt 0.5", f"  echo {complaint}", "  quit", "end")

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
            *self._commands,
            "if $?batchmode\n  quit\nend",
            ".endc",
            ".end\n",
        ]
        return "\n".join(lines)


def along(name: str) -> str:
    """Return ngspice text that interpolates the vector `name` within each sample interval.

    It uses the fraction in the vector `share`, and the ends that `ControlBlock.split` has defined.
    """
    return f"({name}0 + share * ({name}1 - {name}0))"


def least(formula: str, mask: str) -> str:
    """Return ngspice text for the minimum of `formula` over the entries where `mask` is 1."""
    return f"vecmin({formula} + {HUGE} * (1 - {mask}))"


def largest(formula: str, mask: str) -> str:
    """Return ngspice text for the maximum of `formula` over the entries where `mask` is 1."""
    return f"vecmax({formula} - {HUGE} * (1 - {mask}))"


def number(value: float) -> str:
    """Format a number for an ngspice expression, in brackets if it is negative."""
    return repr(float(value)) if value >= 0 else f"({float(value)!r})"
