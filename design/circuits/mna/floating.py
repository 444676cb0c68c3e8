"""Accurate solutions near 0 Hz for groups of nodes that only capacitors tie to ground.

Within such a floating group, conductances may be 1e16 times the capacitors' admittances. Rounding
them then acts as a leak to ground that swamps the capacitors. So the equation of one node of each
group is replaced by the sum of the whole group's equations. That is Kirchhoff's current law for the
group's cutset, in which the conductances do not occur at all.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from design.circuits.mna.equations import RankOneStamp
from design.circuits.mna.graphs import connected_components
from design.circuits.mna.lu import BatchedSparseSolver
from design.circuits.mna.ordering import plan_sparse_lu


def label_floating_node_groups(stamps: Sequence[RankOneStamp], size: int, node_count: int) -> Ints:
    """Label the groups of nodes that have no DC path to ground.

    The result gives each unknown the first node of its group, or 0 if it is in none. The unknowns
    with an index below `node_count` are voltages.
    """
    # A term in the equations of two nodes carries a current between them. At DC, that of a
    # transmission line's port does not return at the same end, so it is no path between them.
    line_currents = {term.rows for term in stamps if term.delay != 0}
    paths = [
        term.rows
        for term in stamps
        if term.constant != 0 and max(term.rows) < node_count and term.columns not in line_currents
    ]
    groups = np.zeros(size, np.int64)
    for members in connected_components(node_count, paths):
        if len(members) > 1:  # a lone node has no conductance to round
            groups[members] = members[0]
    return groups


class FloatingNodeSolver(NamedTuple):
    """A sparse solver that stays accurate near 0 Hz when nodes have no DC path to ground.

    It is used like a `BatchedSparseSolver`. In each group of such nodes, one node's equation is
    replaced by Kirchhoff's current law for the whole group.
    """

    summed: BatchedSparseSolver  # the equations after that change
    groups: Ints  # as `label_floating_node_groups` gives them
    factor_rows: Ints  # for each row of the summed system's factors, the row that it copies

    @staticmethod
    def from_floating_groups(
        stamp_positions: Ints, sample_stamp_values: Any, groups: Ints
    ) -> FloatingNodeSolver:
        """Build the solver for the stamps whose rows and columns are `stamp_positions`.

        `sample_stamp_values` holds the stamps' values at a few frequencies, for choosing pivots,
        and `groups` is the result of `label_floating_node_groups`.
        """
        rows = stamp_positions[:, :2]
        ordinary = np.hstack([np.where(groups[rows] == rows, 0, rows), stamp_positions[:, 2:]])
        # A term whose current enters or leaves a group also enters that group's cutset equation.
        crossing = np.flatnonzero(groups[rows[:, 0]] != groups[rows[:, 1]])
        in_cutsets = np.hstack([groups[rows], stamp_positions[:, 2:]])[crossing]
        summed_places = np.vstack([ordinary, in_cutsets])
        terms = np.append(np.arange(len(stamp_positions)), crossing)
        order = plan_sparse_lu(len(groups), summed_places, sample_stamp_values[terms])
        summed = BatchedSparseSolver(len(groups), summed_places, order)
        factor_rows = np.column_stack([2 * terms, 2 * terms + 1]).astype(np.int64)
        return FloatingNodeSolver(summed, groups, factor_rows.ravel())

    def solve(self, stamp_values: Floats, right_hand_sides: Any) -> Any:
        """Solve the MNA equations A x = b for each column of `stamp_values`.

        The arguments and the result are those of `BatchedSparseSolver.solve`. Replacing the
        floating nodes' equations does not change the solution.
        """
        is_member = (self.groups > 0) & (self.groups != np.arange(len(self.groups)))
        first_nodes = self.groups[is_member]
        right_hand_sides = right_hand_sides.copy()
        np.add.at(right_hand_sides[0], first_nodes, right_hand_sides[0, is_member])
        x = self.summed.solve(stamp_values[self.factor_rows], right_hand_sides)
        if len(right_hand_sides) > 1:  # the adjoint solution takes the transpose of the summing
            x[1, is_member] += x[1, first_nodes]
        return x

    def log_determinant(self, stamp_values: Floats) -> Any:
        """Return the matrix's log determinant for each column of `stamp_values`.

        Summing rows into cutset equations does not change the determinant.
        """
        return self.summed.log_determinant(stamp_values[self.factor_rows])
