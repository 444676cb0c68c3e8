"""Finite differences by parameter, for models that have no exact derivatives."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from design.arrays import Floats
from design.model import ValuesAndDerivatives

# A value that shrinks towards zero keeps the step of this share of its start, since a step in
# proportion to the value itself would be lost in rounding.
_LEAST_OF_START = 0.01
_SAME_STEP = 1e-9  # of a step, which is what the rounding of a value does to it
_FEWEST_DISPLACED = 3  # Two such rows may be the ends of a tolerance that happens to be one step.


def finite_difference_steps(
    relative_step: float, points: Floats, starting_values: Floats, half_widths: Floats | float
) -> Floats:
    """Return each parameter's finite-difference step: the fraction `relative_step` of its value.

    So that a value near zero still gets a usable step, the fraction is taken of the largest of
    three: the value, the tolerance's half width, and 1% of the starting value.
    """
    floor = np.maximum(half_widths, _LEAST_OF_START * np.abs(starting_values))
    return relative_step * np.maximum(np.abs(points), np.where(floor > 0, floor, 1.0))


def finite_difference_points(points: Floats, steps: Floats) -> Floats:
    """Return the perturbed parameter vectors for finite differences, one per nonzero step.

    Each is a row of `points` with one parameter moved by its step. `points` and `steps` are both
    (points, parameters).
    """
    rows, columns = np.nonzero(steps)
    moved = points[rows]
    moved[np.arange(len(rows)), columns] += steps[rows, columns]
    return moved


def unperturbed_base_points(points: Floats, relative_step: float) -> Floats:
    """For a batch of finite-difference points, return the unperturbed point of each.

    A row of `points` counts as perturbed if it follows its base point in the batch, and has one
    parameter moved by exactly the fraction `relative_step`. Any other row is its own base point.
    """
    origin_rows = np.arange(len(points))
    for row, point in enumerate(points):
        if origin_rows[row] != row:
            continue
        rows = row + 1 + np.flatnonzero((points[row + 1 :] != point).sum(axis=1) == 1)
        moves = np.abs(points[rows] - point)
        steps = relative_step * np.abs(point)
        displaced = rows[(np.abs(moves - steps) < _SAME_STEP * steps).any(axis=1)]
        if len(displaced) >= _FEWEST_DISPLACED:
            origin_rows[displaced] = row
    return points[origin_rows]


def finite_differences(
    evaluate: Callable[[Floats, Floats], ValuesAndDerivatives],
    points: Floats,
    frequencies: Floats,
    steps: Floats,
    period: float = 0.0,
) -> ValuesAndDerivatives:
    """Return a response at `points`, and its derivatives by one-sided finite differences.

    `points` and `steps` are both shaped (points, parameters), and all points are evaluated in one
    batch. A parameter whose step is 0 gets the derivative 0. If the response wraps around by
    `period`, as a phase does, each difference is reduced to within half a period.
    """
    frequencies = np.broadcast_to(frequencies, (len(points), frequencies.shape[-1]))
    rows, columns = np.nonzero(steps)
    moved = finite_difference_points(points, steps)
    moved_rows = np.arange(len(rows))
    responses = evaluate(
        np.vstack([points, moved]), np.vstack([frequencies, frequencies[rows]])
    ).value
    value = responses[: len(points)]
    slopes = np.zeros((*frequencies.shape, points.shape[1]))
    actual_steps = moved[moved_rows, columns] - points[rows, columns]
    with np.errstate(invalid="ignore"):
        slopes[rows, :, columns] = (
            wrap_to_half_period(responses[len(points) :] - value[rows], period)
            / actual_steps[:, None]
        )
    return ValuesAndDerivatives(value, None, slopes)


def wrap_to_half_period(value: Floats, period: float) -> Floats:
    """Shift `value` by whole periods to within half a `period` of zero.

    A period of 0 leaves the value as it is.
    """
    return value - period * np.round(value / period) if period else value
