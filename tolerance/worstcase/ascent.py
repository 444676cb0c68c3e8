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
from design.compiled import as_contiguous_floats, kernel
from design.solvers.curvature import bfgs_updated_hessian_entry, powell_damping_weights
from tolerance.worstcase.box import LimitToleranceBox
from tolerance.worstcase.cases import WorstCaseTable

# A gain below this share of the response is rounding.
_ROUNDING = 4e-15
_SHORTEST_STEP = 1e-10  # in offsets and in cells: a shorter one changes no printed digit
_FIRST_RADIUS = 0.5  # of the trust region, which is a quarter of an offset's range
_DAMPING = 0.1  # the error is often convex along a climb, so its model must soften quickly
_damping = kernel(powell_damping_weights)
_bfgs_entry = kernel(bfgs_updated_hessian_entry)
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


def maximise_error_locally(
    box: LimitToleranceBox, starts: AscentStarts, max_steps: int, precision: float = _ROUNDING
) -> WorstCaseTable:
    """Maximise the error locally from each start, and return the cases that are reached.

    Each ascent takes at most `max_steps` steps. It stops once the error would rise by less than
    `precision` times the magnitude of the response.
    """
    low, high = map(float, box.limit.spec.domain.continuous_range or (0, 0))
    if len(box.varying_parameter_indices) > _MOST_FREE:
        starts = _pin_weak_parameters_at_range_ends(box, starts)
    offsets = as_contiguous_floats(starts.offsets)
    frequency = as_contiguous_floats(starts.frequency)
    vectors, scalars, curvature = _allocate_ascent_state(
        offsets, frequency, starts.width, starts.released, box.half_widths, low, high
    )
    precision = max(precision, box.limit.spec.measurement.noise)
    going = np.arange(len(frequency))
    level = float(box.limit.largest_weighted_level)
    for step in range(max_steps):
        value, slope, sensitivity = box.errors_and_derivatives(offsets, frequency)
        going, offsets, frequency = _advance_ascents_one_step(
            step == 0, going, value, as_contiguous_floats(slope),
            as_contiguous_floats(sensitivity.T), box.half_widths,
            level, precision, low, high, vectors, scalars, curvature,
        )  # fmt: skip
        if not len(going):
            break
    offsets, frequency, peak = _final_offsets_and_frequencies(vectors, scalars, low, high)
    gradient = box.gradient_by_nominal(offsets, vectors[_BY_PARAMETER, :, :-1])
    limit = np.full(len(frequency), box.index)
    return WorstCaseTable(starts.key, limit, frequency, peak, offsets, scalars[_ERROR], gradient)


def _pin_weak_parameters_at_range_ends(
    box: LimitToleranceBox, starts: AscentStarts
) -> AscentStarts:
    """Freeze, in each start of a local ascent, the parameters that barely raise the error.

    Each is put at an end of its tolerance, and only the few most promising ones may move. That
    keeps a step cheap in a large circuit.
    """
    offsets = starts.offsets
    free = box.varying_parameter_mask & ((np.abs(offsets) < 1) | starts.released[:, None])
    if free.sum(axis=1).max(initial=0) <= _FEW_FREE:
        return starts
    pull = np.nan_to_num(
        box.gradient_by_offset(box.errors_and_derivatives(offsets, starts.frequency)[2])
    )
    gain = np.where(free, np.abs(pull) - pull * offsets, -1.0)
    kept = gain > np.maximum(np.sort(gain, axis=1)[:, -1 - _FEW_FREE, None], 0)
    ends = np.where(np.abs(offsets) < 1, box.corner_offsets_from_signs(pull), offsets)
    offsets = np.where(kept, offsets * _JUST_INSIDE, ends)
    return starts._replace(offsets=offsets, released=np.zeros(len(offsets), bool))


@kernel
def _allocate_ascent_state(
    offsets: Floats,
    frequency: Floats,
    frequency_scales: Floats,
    may_leave_bounds: Bools,
    half_widths: Floats,
    band_low: float,
    band_high: float,
) -> tuple[Floats, Floats, Floats]:
    """Allocate the work arrays for a batch of local maximisations of the error.

    They are the state vectors, the state scalars and the BFGS matrices.
    """
    count, size = offsets.shape
    vectors = np.zeros((6, count, size + 1))
    scalars = np.zeros((5, count))
    most_free = 0
    for k in range(count):
        scalars[_RADIUS, k] = _FIRST_RADIUS
        scalars[_ORIGIN, k] = frequency[k]
        scalars[_WIDTH, k] = frequency_scales[k]
        loose = 0
        for i in range(size):
            at = vectors[_AT, k, i] = vectors[_TRIAL, k, i] = offsets[k, i]
            free = half_widths[i] > 0 and (may_leave_bounds[k] or abs(at) < 1)
            vectors[_LOWER, k, i] = -1.0 if free else at
            vectors[_UPPER, k, i] = 1.0 if free else at
            loose += free
        most_free = max(most_free, loose)
        if frequency_scales[k] > 0:
            vectors[_LOWER, k, size] = (band_low - frequency[k]) / frequency_scales[k]
            vectors[_UPPER, k, size] = (band_high - frequency[k]) / frequency_scales[k]
    return vectors, scalars, np.empty((count, most_free + 1, most_free + 1))


@kernel
def _final_offsets_and_frequencies(
    state_vectors: Floats, state_scalars: Floats, band_low: float, band_high: float
) -> tuple[Floats, Floats, Bools]:
    """Return each ascent's final offsets and frequency, and whether that is inside the band."""
    count = state_vectors.shape[1]
    size = state_vectors.shape[2] - 1
    offsets = np.empty((count, size))
    frequency = np.empty(count)
    peak = np.zeros(count, np.bool_)
    for k in range(count):
        for i in range(size):
            offsets[k, i] = state_vectors[_AT, k, i]
        at = state_vectors[_AT, k, size]
        frequency[k] = state_scalars[_ORIGIN, k] + state_scalars[_WIDTH, k] * at
        if state_scalars[_WIDTH, k] > 0:
            if at >= state_vectors[_UPPER, k, size]:
                frequency[k] = band_high
            elif at <= state_vectors[_LOWER, k, size]:
                frequency[k] = band_low
            else:
                peak[k] = True
    return offsets, frequency, peak


@kernel
def _advance_ascents_one_step(
    is_first_step: bool,
    running_indices: Ints,
    trial_errors: Floats,
    frequency_slopes: Floats,
    parameter_gradients: Floats,
    half_widths: Floats,
    limit_magnitude: float,
    precision: float,
    band_low: float,
    band_high: float,
    state_vectors: Floats,
    state_scalars: Floats,
    bfgs_matrices: Floats,
) -> tuple[Ints, Floats, Floats]:
    """Take one trust-region step in each local maximisation of the error still running.

    The errors at the latest trial points are given. Return the indices of the maximisations that go
    on, and their next trial offsets and frequencies. `running_indices` lists the running ones, and
    `parameter_gradients` has a row for each parameter and a column for each of them. In the body,
    each has d free variables with the gradient g. Its last step was s, and y is the fall in the
    gradient over that step.
    """
    lower = state_vectors[_LOWER]
    upper = state_vectors[_UPPER]
    z = state_vectors[_AT]
    trial = state_vectors[_TRIAL]
    gradient = state_vectors[_GRADIENT]
    by_parameter = state_vectors[_BY_PARAMETER]
    error = state_scalars[_ERROR]
    radius = state_scalars[_RADIUS]
    promised = state_scalars[_PROMISED]
    origin = state_scalars[_ORIGIN]
    width = state_scalars[_WIDTH]
    size = len(half_widths)
    most_free = bfgs_matrices.shape[1]
    still = np.empty(len(running_indices), np.int64)
    kept = 0
    offsets = np.empty((len(running_indices), size))
    frequency = np.empty(len(running_indices))
    free = np.empty(most_free, np.int64)
    loose = np.empty(most_free, np.int64)
    g = np.empty(most_free)
    s = np.empty(most_free)
    y = np.empty(most_free)
    least = np.empty(most_free)
    most = np.empty(most_free)
    spare = np.empty(most_free)
    matrix = np.empty((most_free, most_free))
    for at in range(len(running_indices)):
        k = running_indices[at]
        d: Any = np.int64(0)  # A plain 0 would make numba compile each called kernel twice.
        length = 0.0
        steepest = 0.0
        finite = np.isfinite(trial_errors[at])
        for i in range(size + 1):
            if lower[k, i] < upper[k, i]:
                free[d] = i
                g[d] = (
                    frequency_slopes[at] * width[k]
                    if i == size
                    else parameter_gradients[i, at] * half_widths[i]
                )
                s[d] = trial[k, i] - z[k, i]
                y[d] = gradient[k, i] - g[d]
                length = max(length, abs(s[d]))
                steepest = max(steepest, abs(g[d]))
                finite = finite and np.isfinite(g[d])
                d += 1
        model = bfgs_matrices[k]
        noise = precision * (abs(trial_errors[at]) + limit_magnitude)
        if is_first_step:
            # With this model the first step takes every variable that matters as far as allowed.
            for i in range(d):
                for j in range(d):
                    model[i, j] = 0.0
                model[i, i] = max(abs(g[i]), 0.02 * steepest, 1e-300) / _FIRST_RADIUS
        elif finite:
            _apply_bfgs_update(model, s, y, d, spare)
            gain = trial_errors[at] - error[k]
            if gain < _POOR_GAIN * promised[k] - noise:
                radius[k] = _SHRINK * length
            elif gain > _GOOD_GAIN * promised[k]:
                radius[k] = max(radius[k], _WIDEN * length)
        if is_first_step or not trial_errors[at] < error[k] - noise:
            error[k] = trial_errors[at]
            for i in range(size):
                by_parameter[k, i] = parameter_gradients[i, at]
            for i in range(d):
                z[k, free[i]] = trial[k, free[i]]
                gradient[k, free[i]] = g[i]
        if not (finite and d):
            continue

        for i in range(d):
            g[i] = gradient[k, free[i]]
            least[i] = max(lower[k, free[i]] - z[k, free[i]], -radius[k])
            most[i] = min(upper[k, free[i]] - z[k, free[i]], radius[k])
        promised[k] = _solve_trust_region_step(model, g, least, most, d, s, loose, matrix, spare)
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
            moved = min(max(origin[k] + width[k] * trial[k, size], band_low), band_high)
            still[kept] = k
            frequency[kept] = moved if width[k] > 0 else origin[k]
            kept += 1
    return still[:kept], offsets[:kept], frequency[:kept]


@kernel
def _apply_bfgs_update(
    hessian: Floats,
    step: Floats,
    gradient_fall: Floats,
    variable_count: int,
    scratch_vector: Floats,
) -> None:
    """Apply the damped BFGS update to the approximate `hessian`, in place.

    `gradient_fall` is the fall in the gradient over `step`. Both cover `variable_count` variables.
    `scratch_vector` is passed in, since allocating an array at every step would be slow.
    """
    sbs = sy = 0.0
    for i in range(variable_count):
        total = 0.0
        for j in range(variable_count):
            total += hessian[i, j] * step[j]
        scratch_vector[i] = total
        sbs += step[i] * total
        sy += step[i] * gradient_fall[i]
    if not sbs > 0:
        return
    theta, old = _damping(sbs, sy, _DAMPING)
    sy = theta * sy + old * sbs
    for i in range(variable_count):
        gradient_fall[i] = theta * gradient_fall[i] + old * scratch_vector[i]
    for i in range(variable_count):
        added = gradient_fall[i] / sy
        removed = scratch_vector[i] / sbs
        for j in range(variable_count):
            hessian[i, j] = _bfgs_entry(
                hessian[i, j], scratch_vector[j], removed, gradient_fall[j], added
            )


@kernel
def _solve_trust_region_step(
    hessian: Floats,
    gradient: Floats,
    min_step: Floats,
    max_step: Floats,
    variable_count: int,
    step_out: Floats,
    scratch_indices: Ints,
    scratch_matrix: Floats,
    scratch_step: Floats,
) -> float:
    """Write into `step_out` a step that nearly maximises the quadratic model. Return its gain.

    The model has the given `gradient`, over `variable_count` variables, and `hessian` is the
    negative of its Hessian. The step stays between `min_step` and `max_step`. The last three
    arguments are scratch arrays.
    """
    count: Any = np.int64(0)  # not a plain 0, for the same reason as in `_advance_ascents_one_step`
    for i in range(variable_count):
        step_out[i] = 0.0
        if (gradient[i] > 0 or min_step[i] < 0) and (gradient[i] < 0 or max_step[i] > 0):
            scratch_indices[count] = i
            count += 1
    for _ in range(_BOUND_PASSES):
        for a in range(count):
            pull = gradient[scratch_indices[a]]
            for j in range(variable_count):
                pull -= hessian[scratch_indices[a], j] * step_out[j]
            scratch_step[a] = pull
            for b in range(a, count):
                scratch_matrix[a, b] = hessian[scratch_indices[a], scratch_indices[b]]
        _solve_symmetric_system(scratch_matrix, scratch_step, count)
        inside = 0
        for a in range(count):
            i = scratch_indices[a]
            wanted = step_out[i] + scratch_step[a]
            step_out[i] = min(max(wanted, min_step[i]), max_step[i])
            if step_out[i] == wanted:
                scratch_indices[inside] = i
                inside += 1
        if inside == count or inside == 0:
            break
        count = inside
    gain = _predicted_error_rise(hessian, gradient, step_out, variable_count)
    if gain > 0:
        return gain

    # Clipping spoilt the Newton step. One sweep along the axes cannot lose.
    for i in range(variable_count):
        pull = gradient[i]
        for j in range(i):
            pull -= hessian[i, j] * step_out[j]
        step_out[i] = min(max(pull / hessian[i, i], min_step[i]), max_step[i])
    return _predicted_error_rise(hessian, gradient, step_out, variable_count)


@kernel
def _predicted_error_rise(
    hessian: Floats, gradient: Floats, step: Floats, variable_count: int
) -> float:
    """Return the rise in error that the quadratic model predicts for `step`."""
    gain = 0.0
    for i in range(variable_count):
        bend = 0.0
        for j in range(variable_count):
            bend += hessian[i, j] * step[j]
        gain += step[i] * (gradient[i] - 0.5 * bend)
    return gain


@kernel
def _solve_symmetric_system(matrix: Floats, rhs_then_solution: Floats, unknown_count: int) -> None:
    """Solve a symmetric linear system in place, by Gaussian elimination without pivoting.

    `rhs_then_solution` holds the right-hand side, and then the solution. Only the upper triangle of
    `matrix` is read.
    """
    for a in range(unknown_count):
        for b in range(a + 1, unknown_count):
            factor = matrix[a, b] / matrix[a, a]
            if factor != 0:
                rhs_then_solution[b] -= factor * rhs_then_solution[a]
                for c in range(b, unknown_count):
                    matrix[b, c] -= factor * matrix[a, c]
    for a in range(unknown_count - 1, -1, -1):
        rest = rhs_then_solution[a]
        for b in range(a + 1, unknown_count):
            rest -= matrix[a, b] * rhs_then_solution[b]
        rhs_then_solution[a] = rest / matrix[a, a]
