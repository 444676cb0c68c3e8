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
    """Collects commands. They are made of our own words, of numbers and of the deck's names."""

    def __init__(self, probed: ProbedDeck) -> None:
        self.probed = probed
        self._declarations: list[str] = []
        self._commands: list[str] = []

    def add(self, *commands: str) -> None:
        self._commands += commands

    def note(self, sentence: str) -> None:
        self.add(f"* {sentence}")

    def let(self, **formulas: str) -> None:
        """Define vectors, in this order. They last until the next analysis."""
        self.add(*(f"let {name} = {formula}" for name, formula in formulas.items()))

    def keep(self, role: str, name: str, formula: str) -> str:
        """Define a number that outlasts its analysis, and return the name that it has got."""
        vector = self.probed.deck.inner(role, name)
        self._declarations.append(
            f"let {vector} = 0"
        )  # before any analysis, so among the constants
        self.let(**{vector: formula})
        return vector

    def split(self, *vectors: str) -> None:
        """Define each vector's value at the start and at the end of every segment, as y0 and y1."""
        for name in vectors:
            self.add(f"let {name}0 = {name}[0,length({name})-2]")
            self.add(f"let {name}1 = {name}[1,length({name})-1]")

    def find_crossings(self, excess: str, edge: str = "cross") -> None:
        """Define `crosses`, which is 1 for each segment in which a formula passes through zero.

        It does so at `share` of the way along, where the axis `x` has the value `place`.
        """
        rises = "(excess0 lt 0) * (excess1 ge 0)"
        falls = "(excess0 gt 0) * (excess1 le 0)"
        self.let(excess=excess)
        self.split("excess")
        self.locate({"rise": rises, "fall": falls, "cross": f"{rises} + {falls}"}[edge])

    def locate(self, crosses: str) -> None:
        """Define `crosses`, and the `share` and `place` at which those segments have no excess."""
        self.let(
            crosses=crosses,
            share="crosses * excess0 / (crosses * (excess0 - excess1) + 1 - crosses)",
            place=along("x"),
        )

    def require(self, mask: str, complaint: str) -> None:
        """End with a complaint if a vector of ones and zeros has no one."""
        self.add(f"if vecmax({mask}) lt 0.5", f"  echo {complaint}", "  quit", "end")

    def netlist(self, values: Mapping[str, float], options: str) -> str:
        """Return the netlist of the outcome with these values. `options` are further lines."""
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
    """Return the formula of a vector that was split, at `share` of the way along each segment."""
    return f"({name}0 + share * ({name}1 - {name}0))"


def least(formula: str, mask: str) -> str:
    """Return the formula of the least entry of a vector among those where `mask` is 1."""
    return f"vecmin({formula} + {HUGE} * (1 - {mask}))"


def largest(formula: str, mask: str) -> str:
    """Return the formula of the largest entry of a vector among those where `mask` is 1."""
    return f"vecmax({formula} - {HUGE} * (1 - {mask}))"


def number(value: float) -> str:
    """Return a number as it is written inside a formula."""
    return repr(float(value)) if value >= 0 else f"({float(value)!r})"
