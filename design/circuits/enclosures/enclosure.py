"""A linear system and an error function, made ready to be bounded over many cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from design.circuits.enclosures.cells import CompiledSystem, bound_cells
from design.circuits.enclosures.errors import ErrorFunction
from design.circuits.mna.graphs import reverse_cuthill_mckee
from design.model import NoEnclosure
from design.symbolic.systems import LinearSystem
from design.symbolic.taylor import empty_models, program_of

# The limits of a proof. One cell then takes a tenth of a second, and the sums stay short enough for
# `taylor.SLACK` to cover their rounding.
_MOST_EQUATIONS = 400
_MOST_ENTRIES = 300
_MOST_VARIABLES = 150


class CellBounds(NamedTuple):
    """Bounds on a limit's error in K boxes of parameters, and how to refine each box next."""

    cells: Floats  # (K, 2, variables), each cut down to the face that holds its worst case
    bounds: Floats  # (K,) no error in the cell is larger
    reached: Floats  # (K,) an error that is reached in the cell, or minus infinity
    points: Floats  # (K, variables) where that is
    fates: Ints  # (K,) the variable to halve, or SHRUNK, INDIVISIBLE or DOMINATED


class Enclosure(NamedTuple):
    """Gives guaranteed bounds on one limit's error over boxes of parameters and frequency.

    Such a box is called a cell. Its variables are the system's parameters, each scaled to lie
    within -1 to 1, and then the frequency.
    """

    system: CompiledSystem
    function: ErrorFunction
    cost: float  # the estimated seconds for one cell. It sizes tasks, so it is never measured

    @staticmethod
    def of(system: LinearSystem, function: ErrorFunction) -> Enclosure:
        """Compile a circuit's linear equations, so that the error `function` can be bounded.

        Raises NoEnclosure if the equations are too large, or use an operation that cannot be
        bounded.
        """
        graph = system.graph
        entries = system.entries
        groups = [[entry.factor.re, entry.factor.im] for entry in entries]
        varying = sum(bool(graph.upstream(group)) for group in groups)
        for count, most, what in (
            (system.size - 1, _MOST_EQUATIONS, "equations"),
            (varying, _MOST_ENTRIES, "varying coefficients"),
            (len(graph.parameters_in(system.formulas)), _MOST_VARIABLES, "scattering parameters"),
        ):
            if count > most:
                raise NoEnclosure(f"it has {count} {what}, and a proof takes at most {most}")
        try:
            program = program_of(graph, [*groups, [system.ceiling]])
        except ValueError as error:
            raise NoEnclosure(str(error)) from None
        pairs = [(*entry.rows, *entry.columns) for entry in entries]
        places = _renumber_for_narrow_band(
            np.array([*pairs, (system.drive, 0, system.probe, 0)]), system.size
        )
        # The seconds for one cell: for the Taylor models, and then for the matrices.
        cost = 8e-6 + 1e-8 * float(((2 + program.counts) ** 2).sum())
        cost += 3e-8 * system.size**2 + 8e-8 * varying**2 + 6e-10 * (varying + system.size / 2) ** 3
        return Enclosure(CompiledSystem(program, system.size, places), function, cost)

    def bound(self, cells: Floats, enough: float = -np.inf) -> CellBounds:
        """Return bounds on the limit's error in each box of parameters and frequency.

        `cells` holds the boxes, shaped (boxes, low and high end, variables). A bound that is no
        more than `enough` is not tightened further.
        """
        cells = np.array(cells, float, order="C")
        errors = np.empty((len(cells), 2))
        points = np.empty((len(cells), cells.shape[2]))
        fates = np.empty(len(cells), np.int64)
        models = empty_models(self.system.program)
        bound_cells(self.system, self.function, models, float(enough), cells, errors, points, fates)
        return CellBounds(cells, errors[:, 0], errors[:, 1], points, fates)


def _renumber_for_narrow_band(places: Ints, size: int) -> Ints:
    """Renumber the unknowns so that elimination meets few entries that are not zero."""
    pattern = np.zeros((size, size), bool)
    pattern[places[:-1, :2, None], places[:-1, None, 2:]] = True
    neighbours = [np.flatnonzero(row).tolist() for row in (pattern | pattern.T)[1:, 1:]]
    order = reverse_cuthill_mckee(neighbours)
    return np.append(0, np.argsort(order) + 1).astype(np.int64)[places]
