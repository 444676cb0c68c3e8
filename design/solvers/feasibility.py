"""Moving a start into the feasible region."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from design.arrays import Floats
from design.solvers.interface import FeasibleRegion


class InfeasibleError(ValueError):
    """Raised when no point satisfies both the bounds and the linear constraints.

    `rows` holds the indices of the constraints that conflict with each other or with the bounds.
    """

    def __init__(self, rows: list[int]) -> None:
        super().__init__(f"the linear constraints {rows} cannot be met within the bounds")
        self.rows = rows


def typical_variable_magnitudes(x: Floats, region: FeasibleRegion) -> Floats:
    """Return a typical magnitude for each variable, for scaling.

    It is |x|. Where x is zero, it is the magnitude of the variable's bounds, but at most 1.
    """
    reach = np.maximum(np.abs(region.lower), np.abs(region.upper))
    return np.where(x != 0, np.abs(x), np.where((reach > 0) & (reach < 1), reach, 1.0))


def region_in_scaled_variables(
    region: FeasibleRegion, origin: Floats, scale: Floats
) -> FeasibleRegion:
    """Rewrite the bounds and linear constraints for the variables z = (x - origin) / scale.

    Each constraint's row is normalised so that its largest entry is 1.
    """
    rows = region.rows * scale
    offset = region.rows @ origin
    norms = np.abs(rows).max(axis=1, initial=0.0)
    norms[norms == 0] = 1.0
    return FeasibleRegion(
        (region.lower - origin) / scale,
        (region.upper - origin) / scale,
        rows / norms[:, None],
        (region.row_lower - offset) / norms,
        (region.row_upper - offset) / norms,
    )


def nearest_feasible_point(x0: Floats, region: FeasibleRegion) -> Floats:
    """Return `x0` if it is feasible, and otherwise the nearest feasible point.

    Distance is measured as the largest relative change of any variable.
    """
    x = np.clip(x0, region.lower, region.upper)
    if region.contains(x):
        return x
    scale = typical_variable_magnitudes(x, region)
    around = region_in_scaled_variables(region, x, scale)
    step = _shortest_step_into_region(around)
    if step is not None:
        return np.clip(x + scale * step, region.lower, region.upper)
    raise InfeasibleError(_conflicting_constraint_indices(around))


def _conflicting_constraint_indices(region: FeasibleRegion) -> list[int]:
    """Return the indices of a minimal set of linear constraints that cannot all be met."""
    needed = list(range(len(region.rows)))
    for row in range(len(region.rows)):
        rest = [other for other in needed if other != row]
        without = replace(
            region,
            rows=region.rows[rest],
            row_lower=region.row_lower[rest],
            row_upper=region.row_upper[rest],
        )
        if _shortest_step_into_region(without) is None:
            needed = rest
    return needed


def _shortest_step_into_region(region: FeasibleRegion) -> Floats | None:
    """Return the shortest step from the origin into `region`, or None if the region is empty.

    Length is measured by the largest component. The sum of all components is penalised a little
    too, so that no variable moves needlessly.
    """
    from design.solvers.linear import LinearProgramSolver

    count, size = region.rows.shape
    eye = np.eye(size)
    rows = np.block(
        [[region.rows, -region.rows, np.zeros((count, 1))], [eye, eye, -np.ones((size, 1))]]
    )
    program = FeasibleRegion(
        np.zeros(2 * size + 1),
        np.concatenate([region.upper, -region.lower, [np.inf]]),
        rows,
        np.concatenate([region.row_lower, np.full(size, -np.inf)]),
        np.concatenate([region.row_upper, np.zeros(size)]),
    )
    solution = LinearProgramSolver().solve(np.append(np.full(2 * size, 0.01 / size), 1.0), program)
    return None if solution is None else solution[0][:size] - solution[0][size:-1]
