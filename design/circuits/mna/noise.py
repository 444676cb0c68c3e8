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
from design.circuits.mna.lu import add_adjoint_derivatives
from design.circuits.mna.model import MnaCircuit, merge_point_and_frequency_axes
from design.model import Derivatives, Response, ValuesAndDerivatives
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
        unit = equations.branch_current_index_pair(self.name)
        equations.add_stamp(unit, unit, 1.0)
        for number, ends in enumerate(zip(self.nodes[::2], self.nodes[1::2], strict=True)):
            equations.add_stamp(
                ends, unit, equations.part_value_formula(self.name, number), passive=False
            )


class OutputNoiseCircuit(MnaCircuit):
    """A circuit whose response is the density of the noise at its output, in V/√Hz."""

    @classmethod
    def with_noise_sources(
        cls, circuit: MnaCircuit, output: Pair, sources: Sequence[tuple[Pair, Value]]
    ) -> Self:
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
    ) -> ValuesAndDerivatives:
        inputs = {"none": 0, "frequency": 1, "all": 1 + points.shape[1]}[derivatives]
        out = np.empty((1 + inputs, len(points), frequencies.shape[-1]))
        for rows, columns, at in self._split_into_batches(points, frequencies):
            powers = self._output_noise_power_densities(points[rows], at, derivatives, inputs)
            out[:, rows, columns] = powers.reshape(1 + inputs, -1, at.shape[-1])
        density = np.sqrt(out[0])
        slopes = out[1:] / np.where(density > 0, 2 * density, np.inf)
        return ValuesAndDerivatives(
            density,
            None if derivatives == "none" else slopes[0],
            slopes[1:].transpose(1, 2, 0) if derivatives == "all" else None,
        )

    def seconds_per_evaluation(self, response: Response) -> float:
        # The solver gives the adjoint beside a direct solution.
        return 2 * super().seconds_per_evaluation(response)

    def make_worst_corner_searcher(
        self, response: Response, sign: int, toleranced_mask: Bools, must_not_give_up: bool = False
    ) -> None:
        """Return None: the fast corner search needs one transfer function, not a sum of powers."""
        return None

    @cached_property
    def _index_of_unknown_fixed_at_one(self) -> int:
        return self._equations.branch_current_index_pair(_NAME)[0]

    @cached_property
    def _noise_source_stamp_indices(self) -> Ints:
        places = self._plain_sparse_solver.places
        return np.flatnonzero(
            (places[:, 2] == self._index_of_unknown_fixed_at_one)
            & (places[:, 0] != self._index_of_unknown_fixed_at_one)
        )

    def _output_noise_power_densities(
        self, points: Floats, frequencies: Floats, derivatives: Derivatives, derivative_count: int
    ) -> Floats:
        """Return an array of the output noise power density (row 0) and its derivatives.

        `derivative_count` is the number of rows of derivatives. There is one column for each
        combination of a row of `points` and a frequency in `frequencies`.
        """
        factors = merge_point_and_frequency_axes(
            self._compiled_stamp_values(points, frequencies)
        ).copy()
        sides = self._source_and_output_vectors((0, 0))
        sides[0] = 0
        adjoint = self._solver.solve(factors, sides)[1]
        sources = self._noise_source_stamp_indices
        plus, minus = self._plain_sparse_solver.places[sources, :2].T
        transfers = adjoint[plus] - adjoint[minus]
        currents = factors[2 * sources] * transfers.conj()
        power = (currents * transfers).real.sum(axis=0)
        if not derivative_count:
            return np.asarray(power[None])
        factors[2 * sources] = currents.real
        factors[2 * sources + 1] = currents.imag
        sides[0, self._index_of_unknown_fixed_at_one] = 1
        [direct] = self._solver.solve(factors, sides[:1])
        tape, terms, places, by = self._stamp_derivatives[derivatives]
        slopes = merge_point_and_frequency_axes(tape(points, frequencies)).copy()
        # With these factors, a source's own term gives half of dq |h|², and the sign of the others.
        of_sources = np.flatnonzero(np.isin(terms, sources))
        transfers = adjoint[places[of_sources, 0]] - adjoint[places[of_sources, 1]]
        halves = slopes[2 * of_sources] * transfers.conj() / 2
        slopes[2 * of_sources] = halves.real
        slopes[2 * of_sources + 1] = halves.imag
        changes = np.zeros((derivative_count, len(power)), complex)
        add_adjoint_derivatives(slopes, places, by, np.array([direct, adjoint]), changes)
        return np.vstack([power, -2 * changes.real])
