"""Linear programs, by HiGHS."""

from __future__ import annotations

import highspy
import numpy as np

from design.arrays import Floats
from design.solvers.interface import FeasibleRegion

_FEASIBILITY = 1e-10  # the tightest that HiGHS accepts


class LinearProgramSolver:
    """A reusable solver of linear programs: it minimises cost @ x under linear constraints."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        self._highs.silent()
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("small_matrix_value", 1e-12)
        self._highs.setOptionValue("primal_feasibility_tolerance", _FEASIBILITY)
        self._highs.setOptionValue("dual_feasibility_tolerance", _FEASIBILITY)

    def solve(self, cost: Floats, region: FeasibleRegion) -> tuple[Floats, Floats] | None:
        """Return the x that minimises cost @ x in `region`, and the constraints' multipliers.

        The result is None if the solver fails. A Lagrange multiplier is positive where its
        constraint is at the upper limit.
        """
        count, size = region.rows.shape
        self._highs.passModel(
            size, count, count * size, int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize), 0.0, cost, region.lower, region.upper,
            region.row_lower, region.row_upper, np.arange(count, dtype=np.int32) * size,
            np.tile(np.arange(size, dtype=np.int32), count), region.rows.ravel(),
            np.zeros(size, dtype=np.int32),
        )  # fmt: skip
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = self._highs.getSolution()
        return np.array(solution.col_value), -np.array(solution.row_dual)
