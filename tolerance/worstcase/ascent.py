"""Local maximisation over offsets and frequency together, from many starts at once.

Each start runs its own bound-constrained trust-region method with a damped BFGS model. All starts
advance in step, so that one call of the model serves them all; SciPy's optimisers take one start
at a time and would spend a hundred times longer outside the model than in it.

The variables are the n offsets and, last, the frequency in units of the start's `width`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.compiled import kernel, plain
from design.solvers.curvature import bfgs_entry, damping
from tolerance.worstcase.box import Box
from tolerance.worstcase.cases import Cases

# A gain below this share of the response is rounding.
_ROUNDING = 4e-15
_SHORTEST_STEP = 1e-10  # in offsets and in cells: a shorter one changes no printed digit
_FIRST_RADIUS = 0.5  # of the trust region, which is a quarter of an offset's range
_DAMPING = 0.1  # the error is often convex along a climb, so its model must soften quickly
_damping = kernel(damping)
_bfgs_entry = kernel(bfgs_entry)
# A step costs the cube of the number of free offsets, so past the first count only a few are free.
_MOST_FREE = 128
_FEW_FREE = 24
_JUST_INSIDE = 1 - 1e-12  # an offset that is not exactly -1 or 1 is free
# A step that gains less than the first share of what its model promised shrinks the trust region,
# and one that gains more than the second widens it, to these multiples of the step's length.
_POOR_GAIN = 0.1
_GOOD_GAIN = 0.6
_SHRINK = 0.4
_WIDEN = 3.0
_BOUND_PASSES = 6  # rounds of fixing variables at their bounds in one step

# A climb's state is rows of two arrays, as each argument of a kernel costs time at every step.
_LOWER, _UPPER, _AT, _TRIAL, _GRADIENT, _BY_PARAMETER = range(6)  # `vectors` (6, K, n + 1)
_ERROR, _RADIUS, _PROMISED, _ORIGIN, _WIDTH = range(5)  # `scalars` (5, K)


class AscentStarts(NamedTuple):
    """The starting points of K local maximisations of the error, one in each row."""

    key: Ints  # (K,) of the case that is being followed, or NO_KEY
    offsets: Floats  # (K, n)
    frequency: Floats  # (K,)
    width: Floats  # (K,) over which the error changes little; 0 holds the frequency
    released: Bools  # (K,) whether offsets of -1 and 1 may move too


def ascend(box: Box, starts: AscentStarts, most_steps: int, precision: float = _ROUNDING) -> Cases:
    """Maximise the error locally from each start, and return the cases that are reached.

    Each ascent takes at most `most_steps` steps. It stops once the error would rise by less than
    `precision` times the magnitude of the response.
    """
    low, high = map(float, box.limit.spec.domain.interval or (0, 0))
    if len(box.varied) > _MOST_FREE:
        starts = _limit_free_parameters(box, starts)
    offsets = plain(starts.offsets)
    frequency = plain(starts.frequency)
    vectors, scalars, curvature = _begin(
        offsets, frequency, starts.width, starts.released, box.half_widths, low, high
    )
    precision = max(precision, box.limit.spec.measurement.noise)
    going = np.arange(len(frequency))
    level = float(box.limit.size)
    for step in range(most_steps):
        value, slope, sensitivity = box.slopes(offsets, frequency)
        going, offsets, frequency = _advance(
            step == 0, going, value, plain(slope), plain(sensitivity.T), box.half_widths,
            level, precision, low, high, vectors, scalars, curvature,
        )  # fmt: skip
        if not len(going):
            break
    offsets, frequency, peak = _end_points(vectors, scalars, low, high)
    gradient = box.by_nominal(offsets, vectors[_BY_PARAMETER, :, :-1])
    limit = np.full(len(frequency), box.index)
    return Cases(starts.key, limit, frequency, peak, offsets, scalars[_ERROR], gradient)


def _limit_free_parameters(box: Box, starts: AscentStarts) -> AscentStarts:
    """Return starts in which only the few parameters with most to gain may move.

    Each other parameter is fixed at an end of its tolerance, which keeps a step cheap in a large
    circuit.
    """
    offsets = starts.offsets
    free = box.scatters & ((np.abs(offsets) < 1) | starts.released[:, None])
    if free.sum(axis=1).max(initial=0) <= _FEW_FREE:
        return starts
    pull = np.nan_to_num(box.by_offset(box.slopes(offsets, starts.frequency)[2]))
    gain = np.where(free, np.abs(pull) - pull * offsets, -1.0)
    kept = gain > np.maximum(np.sort(gain, axis=1)[:, -1 - _FEW_FREE, None], 0)
    ends = np.where(np.abs(offsets) < 1, box.vertex(pull), offsets)
    offsets = np.where(kept, offsets * _JUST_INSIDE, ends)
    return starts._replace(offsets=offsets, released=np.zeros(len(offsets), bool))


@kernel
def _begin(
    offsets: Floats,
    frequency: Floats,
    width: Floats,
    released: Bools,
    half_widths: Floats,
    low: float,
    high: float,
) -> tuple[Floats, Floats, Floats]:
    """Allocate the state of all ascents: arrays of vectors, of scalars and of BFGS matrices."""
    count, size = offsets.shape
    vectors = np.zeros((6, count, size + 1))
    scalars = np.zeros((5, count))
    most_free = 0
    for k in range(count):
        scalars[_RADIUS, k] = _FIRST_RADIUS
        scalars[_ORIGIN, k] = frequency[k]
        scalars[_WIDTH, k] = width[k]
        loose = 0
        for i in range(size):
            at = vectors[_AT, k, i] = vectors[_TRIAL, k, i] = offsets[k, i]
            free = half_widths[i] > 0 and (released[k] or abs(at) < 1)
            vectors[_LOWER, k, i] = -1.0 if free else at
            vectors[_UPPER, k, i] = 1.0 if free else at
            loose += free
        most_free = max(most_free, loose)
        if width[k] > 0:
            vectors[_LOWER, k, size] = (low - frequency[k]) / width[k]
            vectors[_UPPER, k, size] = (high - frequency[k]) / width[k]
    return vectors, scalars, np.empty((count, most_free + 1, most_free + 1))


@kernel
def _end_points(
    vectors: Floats, scalars: Floats, low: float, high: float
) -> tuple[Floats, Floats, Bools]:
    """Return each ascent's final offsets and frequency, and whether that is inside the band."""
    count = vectors.shape[1]
    size = vectors.shape[2] - 1
    offsets = np.empty((count, size))
    frequency = np.empty(count)
    peak = np.zeros(count, np.bool_)
    for k in range(count):
        for i in range(size):
            offsets[k, i] = vectors[_AT, k, i]
        at = vectors[_AT, k, size]
        frequency[k] = scalars[_ORIGIN, k] + scalars[_WIDTH, k] * at
        if scalars[_WIDTH, k] > 0:
            if at >= vectors[_UPPER, k, size]:
                frequency[k] = high
            elif at <= vectors[_LOWER, k, size]:
                frequency[k] = low
            else:
                peak[k] = True
    return offsets, frequency, peak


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
    low: float,
    high: float,
    vectors: Floats,
    scalars: Floats,
    curvature: Floats,
) -> tuple[Ints, Floats, Floats]:
    """Take one trust-region step of every running ascent, given the errors at its trial point.

    Return the indices of the ascents that go on, and their next trial offsets and frequencies.
    `going` lists the running ascents, and `sensitivity` has a row for each parameter and a column
    for each of them. In the body, an ascent has d free variables with the gradient g. Its last step
    was s, and y is the fall in the gradient over that step.
    """
    lower = vectors[_LOWER]
    upper = vectors[_UPPER]
    z = vectors[_AT]
    trial = vectors[_TRIAL]
    gradient = vectors[_GRADIENT]
    by_parameter = vectors[_BY_PARAMETER]
    error = scalars[_ERROR]
    radius = scalars[_RADIUS]
    promised = scalars[_PROMISED]
    origin = scalars[_ORIGIN]
    width = scalars[_WIDTH]
    size = len(half_widths)
    most_free = curvature.shape[1]
    still = np.empty(len(going), np.int64)
    kept = 0
    offsets = np.empty((len(going), size))
    frequency = np.empty(len(going))
    free = np.empty(most_free, np.int64)
    loose = np.empty(most_free, np.int64)
    g = np.empty(most_free)
    s = np.empty(most_free)
    y = np.empty(most_free)
    least = np.empty(most_free)
    most = np.empty(most_free)
    spare = np.empty(most_free)
    matrix = np.empty((most_free, most_free))
    for at in range(len(going)):
        k = going[at]
        d: Any = np.int64(0)  # A plain 0 would make numba compile each called kernel twice.
        length = 0.0
        steepest = 0.0
        finite = np.isfinite(value[at])
        for i in range(size + 1):
            if lower[k, i] < upper[k, i]:
                free[d] = i
                g[d] = slope[at] * width[k] if i == size else sensitivity[i, at] * half_widths[i]
                s[d] = trial[k, i] - z[k, i]
                y[d] = gradient[k, i] - g[d]
                length = max(length, abs(s[d]))
                steepest = max(steepest, abs(g[d]))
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
            _update(model, s, y, d, spare)
            gain = value[at] - error[k]
            if gain < _POOR_GAIN * promised[k] - noise:
                radius[k] = _SHRINK * length
            elif gain > _GOOD_GAIN * promised[k]:
                radius[k] = max(radius[k], _WIDEN * length)
        if first or not value[at] < error[k] - noise:
            error[k] = value[at]
            for i in range(size):
                by_parameter[k, i] = sensitivity[i, at]
            for i in range(d):
                z[k, free[i]] = trial[k, free[i]]
                gradient[k, free[i]] = g[i]
        if not (finite and d):
            continue

        for i in range(d):
            g[i] = gradient[k, free[i]]
            least[i] = max(lower[k, free[i]] - z[k, free[i]], -radius[k])
            most[i] = min(upper[k, free[i]] - z[k, free[i]], radius[k])
        promised[k] = _step(model, g, least, most, d, s, loose, matrix, spare)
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
            for i in range(size):
                offsets[kept, i] = trial[k, i]
            moved = min(max(origin[k] + width[k] * trial[k, size], low), high)
            still[kept] = k
            frequency[kept] = moved if width[k] > 0 else origin[k]
            kept += 1
    return still[:kept], offsets[:kept], frequency[:kept]


@kernel
def _update(model: Floats, s: Floats, y: Floats, d: int, bs: Floats) -> None:
    """Apply the damped BFGS update to the Hessian approximation `model`, in place.

    `s` is the step and `y` the fall in the gradient, over `d` variables. `bs` is scratch space,
    since allocating an array at every step would be slow.
    """
    sbs = sy = 0.0
    for i in range(d):
        total = 0.0
        for j in range(d):
            total += model[i, j] * s[j]
        bs[i] = total
        sbs += s[i] * total
        sy += s[i] * y[i]
    if not sbs > 0:
        return
    theta, old = _damping(sbs, sy, _DAMPING)
    sy = theta * sy + old * sbs
    for i in range(d):
        y[i] = theta * y[i] + old * bs[i]
    for i in range(d):
        added = y[i] / sy
        removed = bs[i] / sbs
        for j in range(d):
            model[i, j] = _bfgs_entry(model[i, j], bs[j], removed, y[j], added)


@kernel
def _step(
    model: Floats,
    g: Floats,
    least: Floats,
    most: Floats,
    d: int,
    s: Floats,
    loose: Ints,
    matrix: Floats,
    newton: Floats,
) -> float:
    """Write into `s` a step that nearly maximises the quadratic model, and return its gain.

    The gain is g.s - s.model.s / 2 over `d` variables, and `s` stays between `least` and `most`.
    The last three arguments are scratch arrays.
    """
    count: Any = np.int64(0)  # not a plain 0, for the same reason as in `_advance`
    for i in range(d):
        s[i] = 0.0
        if (g[i] > 0 or least[i] < 0) and (g[i] < 0 or most[i] > 0):
            loose[count] = i
            count += 1
    for _ in range(_BOUND_PASSES):
        for a in range(count):
            pull = g[loose[a]]
            for j in range(d):
                pull -= model[loose[a], j] * s[j]
            newton[a] = pull
            for b in range(a, count):
                matrix[a, b] = model[loose[a], loose[b]]
        _solve(matrix, newton, count)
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
        pull = g[i]
        for j in range(i):
            pull -= model[i, j] * s[j]
        s[i] = min(max(pull / model[i, i], least[i]), most[i])
    return _gain(model, g, s, d)


@kernel
def _gain(model: Floats, g: Floats, s: Floats, d: int) -> float:
    """Return the rise in error that the quadratic model predicts for the step `s`."""
    gain = 0.0
    for i in range(d):
        bend = 0.0
        for j in range(d):
            bend += model[i, j] * s[j]
        gain += s[i] * (g[i] - 0.5 * bend)
    return gain


@kernel
def _solve(matrix: Floats, x: Floats, count: int) -> None:
    """Solve a symmetric linear system in place, by Gaussian elimination without pivoting.

    `x` holds the right-hand side, and then the solution. Only the upper triangle of `matrix` is
    read.
    """
    for a in range(count):
        for b in range(a + 1, count):
            factor = matrix[a, b] / matrix[a, a]
            if factor != 0:
                x[b] -= factor * x[a]
                for c in range(b, count):
                    matrix[b, c] -= factor * matrix[a, c]
    for a in range(count - 1, -1, -1):
        rest = x[a]
        for b in range(a + 1, count):
            rest -= matrix[a, b] * x[b]
        x[a] = rest / matrix[a, a]
