"""A linear system and an error function, made ready to be bounded over many cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from design.circuits.enclosures.cells import CompiledCircuitEquations, bound_violation_in_subboxes
from design.circuits.enclosures.errors import LimitViolationDefinition
from design.circuits.mna.graphs import reverse_cuthill_mckee
from design.model import NoProvableBounds
from design.symbolic.systems import LinearSystem
from design.symbolic.taylor import allocate_taylor_models, compile_taylor_program

# The limits of a proof. One cell then takes a tenth of a second, and the sums stay short enough for
# `taylor.SLACK` to cover their rounding.
_MOST_EQUATIONS = 400
_MOST_ENTRIES = 300
_MOST_VARIABLES = 150


class SubboxViolationBounds(NamedTuple):
    """Bounds on a limit's violation in K subboxes of the tolerance box, and how to split each."""

    cells: Floats  # (K, 2, variables), each cut down to the face that holds its worst case
    bounds: Floats  # (K,) no error in the cell is larger
    reached: Floats  # (K,) an error that is reached in the cell, or minus infinity
    points: Floats  # (K, variables) where that is
    fates: Ints  # (K,) the variable to halve, or SHRUNK, INDIVISIBLE or DOMINATED


class SubboxViolationBounder(NamedTuple):
    """Gives guaranteed bounds on how far a response can violate one limit, within subboxes.

    A subbox is a part of the box of tolerances and frequencies. Its variables are the circuit's
    parameters, each scaled to lie within -1 to 1, and then the frequency.
    """

    system: CompiledCircuitEquations
    function: LimitViolationDefinition
    cost: float  # the estimated seconds for one cell. It sizes tasks, so it is never measured

    @staticmethod
    def from_linear_system(
        system: LinearSystem, violation_function: LimitViolationDefinition
    ) -> SubboxViolationBounder:
        """Compile a circuit's linear equations, so that a limit's violation can be bounded.

        `violation_function` defines the violation. Raises NoProvableBounds if the equations are too
        large, or use an operation that cannot be bounded.
        """
        graph = system.graph
        entries = system.entries
        groups = [[entry.factor.re, entry.factor.im] for entry in entries]
        varying = sum(bool(graph.needed_nodes_in_evaluation_order(group)) for group in groups)
        for count, most, what in (
            (system.size - 1, _MOST_EQUATIONS, "equations"),
            (varying, _MOST_ENTRIES, "varying coefficients"),
            (
                len(graph.parameter_indices_used_by(system.coefficient_formulas)),
                _MOST_VARIABLES,
                "scattering parameters",
            ),
        ):
            if count > most:
                raise NoProvableBounds(f"it has {count} {what}, and a proof takes at most {most}")
        try:
            program = compile_taylor_program(graph, [*groups, [system.ceiling]])
        except ValueError as error:
            raise NoProvableBounds(str(error)) from None
        pairs = [(*entry.rows, *entry.columns) for entry in entries]
        places = _renumber_for_banded_matrix(
            np.array([*pairs, (system.drive, 0, system.probe, 0)]), system.size
        )
        # The seconds for one cell: for the Taylor models, and then for the matrices.
        cost = 8e-6 + 1e-8 * float(((2 + program.counts) ** 2).sum())
        cost += 3e-8 * system.size**2 + 8e-8 * varying**2 + 6e-10 * (varying + system.size / 2) ** 3
        return SubboxViolationBounder(
            CompiledCircuitEquations(program, system.size, places), violation_function, cost
        )

    def bound_violations(
        self, subboxes: Floats, sufficient_bound: float = -np.inf
    ) -> SubboxViolationBounds:
        """Return bounds on the limit's error in each box of parameters and frequency.

        `subboxes` holds the boxes, shaped (boxes, low and high end, variables). A bound that is no
        more than `sufficient_bound` is not tightened further.
        """
        subboxes = np.array(subboxes, float, order="C")
        errors = np.empty((len(subboxes), 2))
        points = np.empty((len(subboxes), subboxes.shape[2]))
        fates = np.empty(len(subboxes), np.int64)
        models = allocate_taylor_models(self.system.program)
        bound_violation_in_subboxes(
            self.system,
            self.function,
            models,
            float(sufficient_bound),
            subboxes,
            errors,
            points,
            fates,
        )
        return SubboxViolationBounds(subboxes, errors[:, 0], errors[:, 1], points, fates)


def _renumber_for_banded_matrix(stamp_positions: Ints, size: int) -> Ints:
    """Renumber a circuit's unknowns so that its matrix is banded, which speeds up elimination."""
    pattern = np.zeros((size, size), bool)
    pattern[stamp_positions[:-1, :2, None], stamp_positions[:-1, None, 2:]] = True
    neighbours = [np.flatnonzero(row).tolist() for row in (pattern | pattern.T)[1:, 1:]]
    order = reverse_cuthill_mckee(neighbours)
    return np.append(0, np.argsort(order) + 1).astype(np.int64)[stamp_positions]
