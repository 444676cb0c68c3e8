"""Finite differences by parameter, for models that have no exact derivatives."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from design.arrays import Floats
from design.model import Values

# A value that shrinks towards zero keeps the step of this share of its start, since a step in
# proportion to the value itself would be lost in rounding.
_LEAST_OF_START = 0.01


def step_sizes(share: float, points: Floats, start: Floats, half_widths: Floats | float) -> Floats:
    """Return each parameter's finite-difference step: the fraction `share` of its value.

    For a value near zero, it is that fraction of its tolerance's half width, or of 1% of its
    starting value if that is larger.
    """
    floor = np.maximum(half_widths, _LEAST_OF_START * np.abs(start))
    return share * np.maximum(np.abs(points), np.where(floor > 0, floor, 1.0))


def displaced_points(points: Floats, steps: Floats) -> Floats:
    """Return the perturbed parameter vectors for finite differences, one per nonzero step.

    Each is a row of `points` with one parameter moved by its step. `points` and `steps` are both
    (points, parameters).
    """
    rows, columns = np.nonzero(steps)
    moved = points[rows]
    moved[np.arange(len(rows)), columns] += steps[rows, columns]
    return moved


def finite_differences(
    evaluate: Callable[[Floats, Floats], Values],
    points: Floats,
    frequencies: Floats,
    steps: Floats,
    period: float = 0.0,
) -> Values:
    """Return the values at `points` (P, n) with their one-sided differences over `steps` (P, n).

    All points are evaluated in one batch. A parameter whose step is 0 gets the derivative 0.
    A response that wraps by `period` is differenced the short way round.
    """
    frequencies = np.broadcast_to(frequencies, (len(points), frequencies.shape[-1]))
    rows, columns = np.nonzero(steps)
    moved = displaced_points(points, steps)
    moved_rows = np.arange(len(rows))
    responses = evaluate(
        np.vstack([points, moved]), np.vstack([frequencies, frequencies[rows]])
    ).value
    value = responses[: len(points)]
    slopes = np.zeros((*frequencies.shape, points.shape[1]))
    actual_steps = moved[moved_rows, columns] - points[rows, columns]
    with np.errstate(invalid="ignore"):
        slopes[rows, :, columns] = (
            wrap_around(responses[len(points) :] - value[rows], period) / actual_steps[:, None]
        )
    return Values(value, None, slopes)


def wrap_around(value: Floats, period: float) -> Floats:
    """Shift `value` by whole periods to within half a `period` of zero.

    A period of 0 leaves the value as it is.
    """
    return value - period * np.round(value / period) if period else value
