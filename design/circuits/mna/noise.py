"""The noise at a linear circuit's output, by the adjoint method (Rohrer and others, 1971).

One solution of A'z = c gives the transfer h = e'z from a current e anywhere to the output. Sources
whose powers per hertz are q then give S = sum q |h|². One more solution, of A x = sum q conj(h) e,
gives all the derivatives: dS = sum dq |h|² - 2 Re z' dA x.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.circuits.mna.equations import Equations, Pair, Part
from design.circuits.mna.lu import adjoint_products
from design.circuits.mna.model import MnaCircuit, merge_batch_axes
from design.model import Derivatives, Response, Values
from design.symbolic.expressions import Value

_NAME = "noise sources"  # with a space, like no part of a netlist


@dataclass(frozen=True)
class _NoiseCurrents(Part):
    """One MNA part that holds all noise sources: a current `values[i]` across node pair i.

    The currents are stamped as matrix entries that multiply an extra unknown, which equals 1. They
    are not put in the right-hand side, because a batch of solves shares that, and the currents
    differ within the batch.
    """

    currents = 1

    def stamp(self, equations: Equations) -> None:
        unit = equations.current(self.name)
        equations.add(unit, unit, 1.0)
        for number, ends in enumerate(zip(self.nodes[::2], self.nodes[1::2], strict=True)):
            equations.add(ends, unit, equations.value(self.name, number), passive=False)


class NoisyCircuit(MnaCircuit):
    """A circuit whose response is the density of the noise at its output, in V/√Hz."""

    @classmethod
    def of(cls, circuit: MnaCircuit, output: Pair, sources: Sequence[tuple[Pair, Value]]) -> Self:
        """Return `circuit` with noise current sources added, observed at the nodes `output`.

        Each of the `sources` is a pair of nodes and a power density in A²/Hz.
        """
        nodes = tuple(node for ends, _ in sources for node in ends)
        currents = _NoiseCurrents(_NAME, nodes, tuple(power for _, power in sources))
        return cls((*circuit.parts, currents), (), output, circuit.usage)

    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> Values:
        inputs = {"none": 0, "frequency": 1, "all": 1 + points.shape[1]}[derivatives]
        out = np.empty((1 + inputs, len(points), frequencies.shape[-1]))
        for rows, columns, at in self._batches(points, frequencies):
            powers = self._noise_powers(points[rows], at, derivatives, inputs)
            out[:, rows, columns] = powers.reshape(1 + inputs, -1, at.shape[-1])
        density = np.sqrt(out[0])
        slopes = out[1:] / np.where(density > 0, 2 * density, np.inf)
        return Values(
            density,
            None if derivatives == "none" else slopes[0],
            slopes[1:].transpose(1, 2, 0) if derivatives == "all" else None,
        )

    def cost(self, response: Response) -> float:
        return 2 * super().cost(response)  # the solver gives the adjoint beside a direct solution

    def vertex_oracle(
        self, response: Response, sign: int, varied: Bools, sure: bool = False
    ) -> None:
        """Return None: the fast corner search needs one transfer function, not a sum of powers."""
        return None

    @cached_property
    def _unit_unknown(self) -> int:
        return self._equations.current(_NAME)[0]

    @cached_property
    def _source_terms(self) -> Ints:
        places = self._system.places
        return np.flatnonzero(
            (places[:, 2] == self._unit_unknown) & (places[:, 0] != self._unit_unknown)
        )

    def _noise_powers(
        self, points: Floats, at: Floats, derivatives: Derivatives, inputs: int
    ) -> Floats:
        """Return an array of the output noise power density (row 0) and its derivatives.

        `inputs` is the number of rows of derivatives. There is one column for each combination of a
        row of `points` and a frequency in `at`.
        """
        factors = merge_batch_axes(self._factors(points, at)).copy()
        sides = self._sides((0, 0))
        sides[0] = 0
        adjoint = self._solver.solve(factors, sides)[1]
        sources = self._source_terms
        plus, minus = self._system.places[sources, :2].T
        transfers = adjoint[plus] - adjoint[minus]
        currents = factors[2 * sources] * transfers.conj()
        power = (currents * transfers).real.sum(axis=0)
        if not inputs:
            return np.asarray(power[None])
        factors[2 * sources] = currents.real
        factors[2 * sources + 1] = currents.imag
        sides[0, self._unit_unknown] = 1
        [direct] = self._solver.solve(factors, sides[:1])
        tape, terms, places, by = self._slopes[derivatives]
        slopes = merge_batch_axes(tape(points, at)).copy()
        # With these factors, a source's own term gives half of dq |h|², and the sign of the others.
        of_sources = np.flatnonzero(np.isin(terms, sources))
        transfers = adjoint[places[of_sources, 0]] - adjoint[places[of_sources, 1]]
        halves = slopes[2 * of_sources] * transfers.conj() / 2
        slopes[2 * of_sources] = halves.real
        slopes[2 * of_sources + 1] = halves.imag
        changes = np.zeros((inputs, len(power)), complex)
        adjoint_products(slopes, places, by, np.array([direct, adjoint]), changes)
        return np.vstack([power, -2 * changes.real])
