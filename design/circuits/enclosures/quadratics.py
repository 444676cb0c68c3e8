"""The largest value of a real Taylor model over its cell, and the face on which that lies.

A variable's `side` is -1 or 1 once the largest value is known to lie at that end, and 0 before.
"""

from __future__ import annotations

import math

import numpy as np

from design.arrays import Floats
from design.circuits.enclosures.expansions import SubboxTaylorModel
from design.circuits.enclosures.transfers import magnitude
from design.compiled import kernel
from design.symbolic.taylor import SLACK, UP

_SWEEPS = 4  # of the climb to a good point. More would only tighten a bound that holds anyway


@kernel
def fix_monotonic_variables(
    taylor_model: SubboxTaylorModel, fixed_ends: Floats, barred_frequency_end: float
) -> None:
    """Fix each variable in which `taylor_model` is monotonic, at the end that maximises it.

    The variable's entry in `fixed_ends` is set to -1 for the low end or 1 for the high end. The
    last variable is the frequency, and its entry is never given the same sign as
    `barred_frequency_end`.
    """
    _, slopes, bend, _, slope_rest = taylor_model
    n = len(fixed_ends)
    changed = True
    while changed:
        changed = False
        for i in range(n):
            if fixed_ends[i]:
                continue
            slope = slopes[i]
            uncertainty = slope_rest[i]
            for j in range(n):
                slope += bend[i, j] * fixed_ends[j]
                uncertainty += abs(bend[i, j]) * (SLACK if fixed_ends[j] else UP)
            if abs(slope) > uncertainty * UP * UP and not (
                i == n - 1 and slope * barred_frequency_end > 0
            ):
                fixed_ends[i] = math.copysign(1.0, slope)
                changed = True


@kernel
def _parabola_maximum(
    slope: float, curvature: float, low: float, high: float
) -> tuple[float, float]:
    """Return the maximum of slope * x + curvature * x² / 2 from `low` to `high`, and its x."""
    if curvature < 0:
        x = min(max(-slope / curvature, low), high)
    else:
        x = high if slope + 0.5 * curvature * (low + high) > 0 else low
    return x * (slope + 0.5 * curvature * x), x


@kernel
def bound_taylor_model_maximum(
    taylor_model: SubboxTaylorModel,
    fixed_ends: Floats,
    frequency_slope: float,
    point: Floats,
    split_scores: Floats,
) -> tuple[float, float]:
    """Return an upper and a lower bound on the maximum of a Taylor model over its box.

    Each variable whose entry in `fixed_ends` is -1 or 1 is held at its low or high end.
    `frequency_slope` is added to the slope by the last variable, the frequency. Two arguments are
    outputs. `point` is set to where the lower bound is reached. `split_scores` is set to how much
    each variable adds to the gap between the two bounds.
    """
    value, slopes, bend, rest, slope_rest = taylor_model
    n = len(fixed_ends)
    size = abs(value) + abs(frequency_slope)
    slope = slopes.copy()
    turn = np.zeros(n)
    if n:
        slope[-1] += frequency_slope
    for i in range(n):
        point[i] = 0.0
        size += abs(slope[i])
        for j in range(n):
            size += abs(bend[i, j])
            turn[i] += 0.0 if fixed_ends[i] or fixed_ends[j] else abs(bend[i, j])
    if not size + rest < math.inf:
        return math.inf, -math.inf

    # Climb the quadratic one variable at a time. The first sweep only moves onto the face, from
    # whose centre each product of two variables is bounded by its size.
    upper = math.inf
    for sweep in range(1 + _SWEEPS):
        for i in range(n):
            step = fixed_ends[i] - point[i]
            if sweep and not fixed_ends[i]:
                step = _parabola_maximum(slope[i], bend[i, i], -1 - point[i], 1 - point[i])[1]
            if step:
                value += step * (slope[i] + 0.5 * bend[i, i] * step)
                point[i] += step
                for j in range(n):
                    slope[j] += bend[i, j] * step
        if not sweep:
            upper = value
            for i in range(n):
                if not fixed_ends[i]:
                    upper += _parabola_maximum(slope[i], bend[i, i], -1.0, 1.0)[0]
                    upper += 0.5 * (turn[i] - abs(bend[i, i]))

    # From that point, a product of two steps is at most the mean of their squares. It only loses
    # where both start at an end, and lead downhill together.
    local = value
    turns = 0.0
    for i in range(n):
        if not fixed_ends[i]:
            curvature = bend[i, i]
            for j in range(n):
                if j != i and not fixed_ends[j]:
                    ends = point[i] * point[j]
                    at_ends = abs(point[i]) == 1 and abs(point[j]) == 1
                    curvature += max(0.0, bend[i, j] * ends) if at_ends else abs(bend[i, j])
            local += _parabola_maximum(slope[i], curvature, -1 - point[i], 1 - point[i])[0]
            turns += turn[i]
    upper = min(upper, local)
    for i in range(n):
        split_scores[i] = slope_rest[i] / 3 + (
            max(upper - value, 0.0) * turn[i] / turns if turns else 0.0
        )
    return upper + rest * UP + SLACK * size, value - rest


@kernel
def direction_furthest_from_zero(
    taylor_model: SubboxTaylorModel, fixed_ends: Floats, point: Floats
) -> tuple[complex, float]:
    """Find the direction in the complex plane along which a function f stays furthest from 0.

    `taylor_model` is the Taylor model of f. Returns a complex number a of magnitude 1, and the
    least value of Re(a f) for the model's linear part. The values of that linear part fill a
    polygon. So the best direction is normal to an edge of the polygon, or points at the corner
    nearest to zero. `point` should give that corner.
    """
    n = len(fixed_ends)
    centre = taylor_model.value
    corner = taylor_model.value
    for i in range(n):
        centre += taylor_model.slope[i] * fixed_ends[i]
        corner += taylor_model.slope[i] * point[i]
    best = 1.0 + 0j
    clearance = -math.inf
    for k in range(n + 2):
        along = 1j * taylor_model.slope[k] if k < n else corner if k == n else centre
        if not 0 < abs(along) < math.inf or (k < n and fixed_ends[k]):
            continue
        direction = along.conjugate() * (1 / magnitude(along))
        least = (direction * centre).real
        if least < 0:
            direction = -direction
            least = -least
        for i in range(n):
            least -= 0.0 if fixed_ends[i] else abs((direction * taylor_model.slope[i]).real)
        if least > clearance:
            best = direction
            clearance = least
    return best, clearance
