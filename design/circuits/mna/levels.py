"""Many voltages, currents and powers of one linear circuit at DC, from one set of equations.

An `MeteredDcCircuit` adds an ammeter for its one current, so each level costs it a new order
of elimination. Here a part's current is the sum of the terms that the part has stamped:

    I = sum of f (x[c] - x[d]),    dI = sum of df (x[c] - x[d]) + f (dx[c] - dx[d])

So the adjoint equations have the right side sum of f (e[c] - e[d]), which differs with the outcome.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from design.circuits.mna.equations import Equations, Pair
from design.circuits.mna.lu import add_adjoint_derivatives
from design.circuits.mna.model import MnaCircuit

_DC = np.zeros(1)  # the one frequency


class DcQuantityProbe(NamedTuple):
    """A DC quantity to read: a voltage, a current, or their product, a power.

    The voltage is that between the nodes `ends`. The current is the sum of those in the stamps
    numbered `terms`.
    """

    ends: Pair | None
    terms: tuple[int, ...] | None


class _PackedDcProbes(NamedTuple):
    """The definitions of L DC voltages, currents or powers to be read, packed into arrays.

    Quantity i is read from the circuit's solution for parameter vector i. `terms` lists the MNA
    stamps that carry each current, and `slopes` the indices of those stamps' derivatives. Both are
    padded with -1.
    """

    ends: Ints  # (L, 2)
    reads: Any  # (L, 2): whether each reads a voltage, and whether it reads a current
    terms: Ints
    slopes: Ints  # the rows, among the derivatives of the factors, that belong to those terms


@dataclass(frozen=True)
class DcProbeCircuit(MnaCircuit):
    """A linear circuit at DC, from which any voltage, current or power can be read.

    Within one batch, a different quantity can be read for each set of part values.
    """

    @cached_property
    def _equations(self) -> Equations:
        return Equations(self.parts, self.ports, self._expression_graph, at_dc=True)

    def current_carrying_stamp_indices(
        self, node: int, metered_parts: Collection[str]
    ) -> tuple[int, ...]:
        """Return the indices of the stamps that carry current from `node` to `metered_parts`."""
        equations = self._equations
        return tuple(
            number
            for part in (equations.part_by_name(name) for name in metered_parts)
            for number in equations.terms_of[part.name]
            if part.nodes[0] == node and equations.terms[number].rows == part.nodes[:2]
        )

    def evaluate_probe(self, probe: DcQuantityProbe, points: Floats) -> Floats:
        """Return one DC voltage, current or power for each row of parameters in `points`.

        The solution is kept, so reading another `probe` at the same points needs no solving.
        """
        last = self._last_solution
        if not (last and np.array_equal(last[0], points)):
            pieces = [
                self._solve(points[rows]) for rows, _, _ in self._split_into_batches(points, _DC)
            ]
            factors = np.concatenate([factors[::2] for factors, _ in pieces], axis=1)
            last[:] = points.copy(), factors, np.concatenate([x.real for _, x in pieces], axis=1)
        _, factors, x = last
        level = np.ones(len(points))
        if probe.ends:
            level = x[probe.ends[0]] - x[probe.ends[1]]
        if probe.terms is not None:
            terms = list(probe.terms)
            c, d = self._plain_sparse_solver.places[terms, 2:].T
            level = level * (factors[terms] * (x[c] - x[d])).sum(axis=0)
        return level

    def evaluate_one_probe_per_point(
        self, probes: Sequence[DcQuantityProbe], points: Floats
    ) -> tuple[Floats, Floats]:
        """Return the DC quantity `probes[i]` at the parameters `points[i]`, for every i.

        The result is the values (points,) and their gradients (points, parameters).
        """
        values = np.empty(len(points))
        gradients = np.empty(points.shape)
        for rows, _, _ in self._split_into_batches(points, _DC):
            values[rows], gradients[rows] = self._probe_values_and_gradients(
                probes[rows], points[rows]
            )
        return values, gradients

    @cached_property
    def _last_solution(self) -> list[Floats]:
        """A cache of the latest solve: its parameter vectors, stamp values and unknowns."""
        return []

    def _solve(self, points: Floats) -> tuple[Floats, Any]:
        """Solve the DC equations. Return the stamp values and unknowns, a column per point."""
        factors = self._compiled_stamp_values(points, _DC)[:, :, 0]
        drive = np.zeros((1, self._plain_sparse_solver.size), complex)
        drive[0, self._equations.unit[0]] = 1
        return factors, self._plain_sparse_solver.solve(factors, drive)[0]

    def _probe_values_and_gradients(
        self, probes: Sequence[DcQuantityProbe], points: Floats
    ) -> tuple[Floats, Floats]:
        table = self._pack_probes(probes)
        places = self._plain_sparse_solver.places
        lanes = np.arange(len(points))[:, None]
        factors, x = self._solve(points)

        def across(terms: Ints) -> Floats:
            return np.asarray((x[places[terms, 2], lanes] - x[places[terms, 3], lanes]).real)

        at_ends = x[table.ends, lanes].real
        weights = np.where(table.terms >= 0, factors[2 * table.terms, lanes], 0.0)
        reads_voltage, reads_current = table.reads.T
        voltage = np.where(reads_voltage, at_ends[:, 0] - at_ends[:, 1], 1.0)
        current = np.where(reads_current, (weights * across(table.terms)).sum(axis=1), 1.0)

        observed = np.zeros(x.shape, complex)
        np.add.at(observed, (table.ends, lanes), (reads_voltage * current)[:, None] * [1, -1])
        np.add.at(observed, (places[table.terms, 2], lanes), voltage[:, None] * weights)
        np.add.at(observed, (places[table.terms, 3], lanes), -voltage[:, None] * weights)
        observed[0] = 0
        adjoint = self._plain_sparse_solver.solve_adjoints(factors, observed)

        tape, terms, slope_places, inputs = self._stamp_derivatives["all"]
        slopes = tape(points, _DC)[:, :, 0]
        gradient = np.zeros((1 + points.shape[1], len(points)), complex)
        add_adjoint_derivatives(slopes, slope_places, inputs, np.stack([x, adjoint]), gradient)
        if table.slopes.size:
            direct = slopes[2 * table.slopes, lanes] * across(terms[table.slopes])
            direct = np.where(table.slopes >= 0, voltage[:, None] * direct, 0.0)
            np.add.at(gradient, (inputs[table.slopes], lanes), direct)
        return voltage * current, gradient[1:].real.T

    def _pack_probes(self, probes: Sequence[DcQuantityProbe]) -> _PackedDcProbes:
        terms = [probe.terms or () for probe in probes]
        slopes = [
            [row for term in some for row in self._derivative_indices_by_stamp[term]]
            for some in terms
        ]
        return _PackedDcProbes(
            np.array([probe.ends or (0, 0) for probe in probes]),
            np.array([(probe.ends is not None, probe.terms is not None) for probe in probes]),
            _pad_to_rectangular_array(terms),
            _pad_to_rectangular_array(slopes),
        )

    @cached_property
    def _derivative_indices_by_stamp(self) -> list[list[int]]:
        """For each MNA stamp, the indices of its derivatives among those of all stamps."""
        rows: list[list[int]] = [[] for _ in self._equations.terms]
        for row, term in enumerate(self._stamp_derivatives["all"].terms.tolist()):
            rows[term].append(row)
        return rows


def _pad_to_rectangular_array(rows: Sequence[Sequence[int]]) -> Ints:
    width = max(map(len, rows))
    return np.array([[*row, *[-1] * (width - len(row))] for row in rows], np.int64)
