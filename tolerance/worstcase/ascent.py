"""Local maximisation over offsets and frequency together, from many starts at once.

Each start runs its own bound-constrained trust-region method with a damped BFGS model. All starts
advance in step, so that one call of the model serves them all; SciPy's optimisers take one start
at a time and would spend a hundred times longer outside the model than in it.

The variables are the n offsets and, last, the frequency in units of the start's `width`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.compiled import kernel
from tolerance.worstcase.box import Box
from tolerance.worstcase.cases import Cases

# A gain below this share of the response is rounding.
_ROUNDING = 4e-15
_SHORTEST_STEP = 1e-10
_FIRST_RADIUS = 0.5
_BOUND_PASSES = 6  # rounds of fixing variables at their bounds in one step


class Starts(NamedTuple):
    """Where K ascents begin."""

    key: Ints  # (K,) of the case that is being followed, or NO_KEY
    offsets: Floats  # (K, n)
    frequency: Floats  # (K,)
    width: Floats  # (K,) over which the error changes little; 0 holds the frequency
    released: Bools  # (K,) whether offsets of -1 and 1 may move too


def ascend(box: Box, starts: Starts, most_steps: int, precision: float = _ROUNDING) -> Cases:
    """The local maximum that each start leads to, or the best point within `most_steps`.

    A gain below the share `precision` of the response does not count.
    """
    count, size = starts.offsets.shape
    low, high = box.limit.spec.band or (0.0, 0.0)
    z = np.zeros((count, size + 1))
    z[:, :size] = starts.offsets
    free = (starts.released[:, None] | (np.abs(starts.offsets) < 1)) & (box.half_widths > 0)
    lower, upper = z.copy(), z.copy()
    lower[:, :size][free], upper[:, :size][free] = -1.0, 1.0
    moving = starts.width > 0
    lower[moving, size] = (low - starts.frequency[moving]) / starts.width[moving]
    upper[moving, size] = (high - starts.frequency[moving]) / starts.width[moving]

    trial, gradient = z.copy(), np.zeros_like(z)
    error, by_parameter = np.empty(count), np.empty((count, size))
    radius, promised = np.full(count, _FIRST_RADIUS), np.empty(count)
    most_free = int(free.sum(axis=1).max(initial=0)) + 1
    curvature = np.empty((count, most_free, most_free))
    level = box.limit.size
    going, offsets, frequency = np.arange(count), starts.offsets, starts.frequency
    places = np.array([starts.frequency, starts.width])
    for step in range(most_steps):
        value, slope, sensitivity = box.slopes(offsets, frequency)
        going = _advance(
            step == 0, going, value, slope * places[1, going], np.array(sensitivity, order="C"),
            box.half_widths, level, precision, lower, upper, z, trial, error, gradient,
            by_parameter, curvature, radius, promised,
        )  # fmt: skip
        if not len(going):
            break
        offsets, frequency = _trials(trial, going, places, float(low), float(high))

    at_low, at_high = (
        moving & (z[:, size] <= lower[:, size]),
        moving & (z[:, size] >= upper[:, size]),
    )
    frequency = starts.frequency + starts.width * z[:, size]
    frequency[at_low], frequency[at_high] = low, high
    offsets = z[:, :size]
    return Cases(
        key=starts.key,
        limit=np.full(count, box.index),
        frequency=frequency,
        peak=moving & ~at_low & ~at_high,
        offsets=offsets,
        error=error,
        gradient=box.by_nominal(offsets, by_parameter),
    )


@kernel
def _trials(
    trial: Floats, going: Ints, places: Floats, low: float, high: float
) -> tuple[Floats, Floats]:
    """The offsets and the frequency of each start that goes on."""
    size = trial.shape[1] - 1
    offsets, frequency = np.empty((len(going), size)), np.empty(len(going))
    for at, k in enumerate(going):
        for i in range(size):
            offsets[at, i] = trial[k, i]
        moved = min(max(places[0, k] + places[1, k] * trial[k, size], low), high)
        frequency[at] = moved if places[1, k] > 0 else places[0, k]
    return offsets, frequency


@kernel
def _advance(
    first: bool,
    going: Ints,
    value: Floats,
    slope: Floats,
    sensitivity: Floats,
    half_widths: Floats,
    level: float,
    precision: float,
    lower: Floats,
    upper: Floats,
    z: Floats,
    trial: Floats,
    error: Floats,
    gradient: Floats,
    by_parameter: Floats,
    curvature: Floats,
    radius: Floats,
    promised: Floats,
) -> Ints:
    """Take in the errors at the trial points, set the next ones, and say which starts go on."""
    size = len(half_widths)
    still, kept = np.empty(len(going), np.int64), 0
    free = np.empty(size + 1, np.int64)
    g, s, y = np.empty(size + 1), np.empty(size + 1), np.empty(size + 1)
    least, most = np.empty(size + 1), np.empty(size + 1)
    for at in range(len(going)):
        k, d, length, steepest, finite = going[at], 0, 0.0, 0.0, np.isfinite(value[at])
        for i in range(size + 1):
            if lower[k, i] < upper[k, i]:
                free[d] = i
                g[d] = slope[at] if i == size else sensitivity[at, i] * half_widths[i]
                s[d], y[d] = trial[k, i] - z[k, i], gradient[k, i] - g[d]
                length, steepest = max(length, abs(s[d])), max(steepest, abs(g[d]))
                finite = finite and np.isfinite(g[d])
                d += 1
        model = curvature[k]
        noise = precision * (abs(value[at]) + level)
        if first:
            # With this model the first step takes every variable that matters as far as allowed.
            for i in range(d):
                for j in range(d):
                    model[i, j] = 0.0
                model[i, i] = max(abs(g[i]), 0.02 * steepest, 1e-300) / _FIRST_RADIUS
        elif finite:
            _update(model, s, y, d)
            gain = value[at] - error[k]
            if gain < 0.1 * promised[k] - noise:
                radius[k] = 0.4 * length
            elif gain > 0.6 * promised[k]:
                radius[k] = max(radius[k], 3.0 * length)
        if first or not value[at] < error[k] - noise:
            error[k] = value[at]
            for i in range(size):
                by_parameter[k, i] = sensitivity[at, i]
            for i in range(d):
                z[k, free[i]], gradient[k, free[i]] = trial[k, free[i]], g[i]
        if not finite:
            continue

        for i in range(d):
            g[i] = gradient[k, free[i]]
            least[i] = max(lower[k, free[i]] - z[k, free[i]], -radius[k])
            most[i] = min(upper[k, free[i]] - z[k, free[i]], radius[k])
        promised[k] = _step(model, g, least, most, d, s)
        length = 0.0
        for i in range(d):
            j = free[i]
            length = max(length, abs(s[i]))
            trial[k, j] = z[k, j] + s[i]
            if s[i] <= lower[k, j] - z[k, j]:
                trial[k, j] = lower[k, j]
            elif s[i] >= upper[k, j] - z[k, j]:
                trial[k, j] = upper[k, j]
        if promised[k] > noise and length > _SHORTEST_STEP:
            still[kept] = k
            kept += 1
    return still[:kept]


@kernel
def _update(model: Floats, s: Floats, y: Floats, d: int) -> None:
    """The BFGS update with Powell's damping, which keeps the model positive definite."""
    bs = np.zeros(d)
    sbs = sy = 0.0
    for i in range(d):
        for j in range(d):
            bs[i] += model[i, j] * s[j]
        sbs += s[i] * bs[i]
        sy += s[i] * y[i]
    if not sbs > 0:
        return
    # Where the error is convex, the model is only softened along the step. Taking in any of y there
    # would stiffen it across the step without end.
    theta = 1.0 if sy >= 0.1 * sbs else 0.9 * sbs / (sbs - sy) * (sy > 0)
    old = 1 - theta if sy > 0 else 0.1
    sy = theta * sy + old * sbs
    for i in range(d):
        y[i] = theta * y[i] + old * bs[i]
    for i in range(d):
        for j in range(d):
            model[i, j] += y[i] * y[j] / sy - bs[i] * bs[j] / sbs


@kernel
def _step(model: Floats, g: Floats, least: Floats, most: Floats, d: int, s: Floats) -> float:
    """Set `s` near the maximum of g.s - s.model.s / 2 within its bounds, and return that gain."""
    loose = np.empty(d, np.int64)
    count = 0
    for i in range(d):
        s[i] = 0.0
        if (g[i] > 0 or least[i] < 0) and (g[i] < 0 or most[i] > 0):
            loose[count] = i
            count += 1
    for _ in range(_BOUND_PASSES):
        newton = _solve(model, g, s, loose, count, d)
        inside = 0
        for a in range(count):
            i = loose[a]
            wanted = s[i] + newton[a]
            s[i] = min(max(wanted, least[i]), most[i])
            if s[i] == wanted:
                loose[inside] = i
                inside += 1
        if inside == count or inside == 0:
            break
        count = inside
    gain = _gain(model, g, s, d)
    if gain > 0:
        return gain

    # Clipping spoilt the Newton step. One sweep along the axes cannot lose.
    for i in range(d):
        s[i] = 0.0
    for i in range(d):
        pull = g[i]
        for j in range(i):
            pull -= model[i, j] * s[j]
        s[i] = min(max(pull / model[i, i], least[i]), most[i])
    return _gain(model, g, s, d)


@kernel
def _gain(model: Floats, g: Floats, s: Floats, d: int) -> float:
    gain = 0.0
    for i in range(d):
        gain += g[i] * s[i]
        for j in range(d):
            gain -= 0.5 * s[i] * model[i, j] * s[j]
    return gain


@kernel
def _solve(model: Floats, g: Floats, s: Floats, loose: Ints, count: int, d: int) -> Floats:
    """The Newton step from `s` in the loose variables, by elimination without pivoting."""
    matrix, x = np.empty((count, count)), np.empty(count)
    for a in range(count):
        x[a] = g[loose[a]]
        for j in range(d):
            x[a] -= model[loose[a], j] * s[j]
        for b in range(count):
            matrix[a, b] = model[loose[a], loose[b]]
    for a in range(count):
        for b in range(a + 1, count):
            factor = matrix[a, b] / matrix[a, a]
            if factor != 0:
                x[b] -= factor * x[a]
                for c in range(b, count):
                    matrix[b, c] -= factor * matrix[a, c]
    for a in range(count - 1, -1, -1):
        for b in range(a + 1, count):
            x[a] -= matrix[a, b] * x[b]
        x[a] /= matrix[a, a]
    return x
