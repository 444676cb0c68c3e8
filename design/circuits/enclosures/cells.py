"""Bounding the largest error in a cell, and deciding what to do with the cell next.

A magnitude is bounded in four forms, and the lowest bound holds. Let G be whichever of H and 1 / H
makes the error rise.

- log |G| suits stages in a row, whose logarithms add up.
- |G|² holds where G passes through zero, and suits the loss of a ladder, which is a polynomial.
- |1 / G|² holds where G passes through a pole.
- Re(a / G), for the best unit number a, is a lower bound on |1 / G| that suits a sharp resonance.

A variable's blame is how much it adds to a bound's excess. The cell is halved along the variable
with the most blame.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, cast

import numpy as np

from design.arrays import Floats, Ints
from design.circuits.enclosures.errors import (
    LimitViolationDefinition,
    LinearisedSpecLimit,
    ProvableResponseKind,
    error_bound_from_response_bound,
    linearise_limit_over_band,
    violation_sign_versus_response,
)
from design.circuits.enclosures.expansions import (
    MatrixEntryDeviations,
    SubboxTaylorModel,
    collect_matrix_entry_deviations,
    log_transfer_function_series,
    series_to_taylor_model,
    taylor_model_of_rotated_real_part,
    taylor_model_of_squared_magnitude,
    transfer_function_series,
)
from design.circuits.enclosures.quadratics import (
    bound_taylor_model_maximum,
    direction_furthest_from_zero,
    fix_monotonic_variables,
)
from design.circuits.enclosures.transfers import (
    TransferFunctionTable,
    bound_perturbation_series,
    magnitude,
    solve_transfer_function_table,
    table_for_reciprocal_response,
)
from design.compiled import kernel
from design.symbolic.taylor import (
    SLACK,
    UP,
    TaylorModels,
    TaylorProgram,
    breakpoint_interval_index,
    compute_taylor_models,
    interval_centre_and_radius,
)

# What becomes of a cell, unless it is to be halved along a variable, whose number is given then.
SHRUNK = -1  # it was cut down to one of its faces, which is to be bounded afresh
INDIVISIBLE = -2  # its bound cannot be improved
DOMINATED = -3  # the error rises out of it into a neighbour, so the worst case is not in it

# Halving stops where it can no longer help, a little above the rounding of a cell's ends.
_NARROWEST = 2.0**-32  # of a variable's range
_NARROWEST_BAND = 2.0**-44  # of a cell's frequency
_NEAREST_ZERO = 2.0**-100  # of the highest frequency, for a cell next to 0 Hz
# The forms in which G is modelled. Plain integers would each have the kernels compiled anew.
_PLAIN, _SQUARE, _INVERSE_SQUARE, _INVERSE = cast("list[int]", np.arange(4))
# The places in `_SubboxBoundsInProgress.errors`.
_BOUND = 0  # an upper bound on the error
_REACHED = 1  # an error that some point of the cell reaches
_FROM_TILT = 2  # how much of that bound is due to the level's tilt


class CompiledCircuitEquations(NamedTuple):
    """A circuit's linear equations, packed into arrays for the code that bounds a response.

    `program` is a list of arithmetic operations. Its last results are the matrix entries, followed
    by the upper bound that passivity puts on the output's squared magnitude.
    """

    program: TaylorProgram
    size: int
    places: Ints  # (T + 1, 4): the rows and the columns of each entry, and then of the ratio


class _SubboxBoundsInProgress(NamedTuple):
    """The bounds found so far on a limit's violation, in one box of parameters and frequency.

    The arrays have one entry for each of the n variables that are not fixed in the box.
    """

    errors: Floats  # three numbers, in an array so that a kernel can change them
    side: Floats  # (n,) as in `quadratics`
    point: Floats  # (n,) where the error at _REACHED lies
    blame: Floats  # (n,) according to the form with the lowest bound
    last_point: Floats  # (n,) the point of the latest form that was tried
    last_blame: Floats  # (n,) the blame of that form


@kernel
def _convert_to_log_magnitude(modelled_quantity: int, value: float) -> float:
    """Convert `value`, which is one of four functions of a complex gain G, to log |G|.

    G is the transfer function or its reciprocal. `modelled_quantity` says which function `value`
    is: log |G| itself, |G|², -|1 / G|², or -Re(a / G) for some number a of magnitude 1.
    """
    if modelled_quantity == _PLAIN:
        return value
    if modelled_quantity == _SQUARE:
        return -math.inf if value <= 0 else 0.5 * math.log(value)
    if not value < 0:
        return math.inf
    return (-1.0 if modelled_quantity == _INVERSE else -0.5) * math.log(-value)


@kernel
def _tighten_bound_with_taylor_model(
    violation_function: LimitViolationDefinition,
    limit_line: LinearisedSpecLimit,
    modelled_quantity: int,
    taylor_model: SubboxTaylorModel,
    bounds_so_far: _SubboxBoundsInProgress,
) -> None:
    """Bound a limit's violation from the response's Taylor model, and keep the tighter bound.

    `bounds_so_far` holds the best bound so far, and is updated. `modelled_quantity` says which
    function of the response `taylor_model` describes, such as the logarithm or the square.
    Variables in which the model is monotonic are fixed at their worst ends. The frequency is fixed
    only if a sloping limit does not favour the opposite end.
    """
    errors, side, point, blame, last_point, last_blame = bounds_so_far
    if modelled_quantity != _INVERSE:
        fix_monotonic_variables(taylor_model, side, violation_function.factor * limit_line.tilt)
    tilted = modelled_quantity == _PLAIN and violation_function.readout in (
        ProvableResponseKind.DECIBELS.value,
        ProvableResponseKind.PHASE.value,
    )
    tilted &= not violation_function.characteristic
    tilt = (
        -violation_sign_versus_response(violation_function)
        * limit_line.tilt
        / violation_function.scale
        if tilted
        else 0.0
    )
    upper, lower = bound_taylor_model_maximum(taylor_model, side, tilt, last_point, last_blame)
    bound = error_bound_from_response_bound(
        violation_function, _convert_to_log_magnitude(modelled_quantity, upper), limit_line, tilted
    )
    if bound <= errors[_BOUND] and upper < math.inf:
        errors[_BOUND] = bound
        for i in range(len(side)):
            blame[i] = last_blame[i]
        errors[_FROM_TILT] = 0.0 if tilted else 2 * abs(violation_function.factor * limit_line.tilt)
    if modelled_quantity != _INVERSE and lower > -math.inf:
        if limit_line.tilt and not tilted:
            limit_line = LinearisedSpecLimit(
                limit_line.middle + limit_line.tilt * last_point[-1], 0.0, 0.0
            )
        reached = error_bound_from_response_bound(
            violation_function,
            _convert_to_log_magnitude(modelled_quantity, lower),
            limit_line,
            tilted,
        )
        if errors[_REACHED] < reached < math.inf:
            errors[_REACHED] = reached
            for i in range(len(side)):
                point[i] = last_point[i]


@kernel
def _taylor_model_negative_if_nonzero(
    taylor_model: SubboxTaylorModel, bounds_so_far: _SubboxBoundsInProgress
) -> SubboxTaylorModel:
    """Return a real Taylor model that is negative only where a complex function f is not 0.

    `taylor_model` is the Taylor model of f. The result models -Re(a f), where the number a has
    magnitude 1 and is chosen to make the result as negative as possible.
    """
    direction, clearance = direction_furthest_from_zero(
        taylor_model, bounds_so_far.side, bounds_so_far.last_point
    )
    real = taylor_model_of_rotated_real_part(taylor_model, -direction)
    # Only the blame reads these bounds: the linear part cannot be blamed unless it reaches zero.
    for i in range(len(bounds_so_far.side)):
        real.slope_rest[i] += 0.0 if clearance > 0 else abs(real.slope[i])
        for j in range(len(bounds_so_far.side)):
            real.slope_rest[i] += abs(real.bend[i, j])
    return real


@kernel
def _score_variables_by_divergence(
    transfers: TransferFunctionTable, entry_deviations: MatrixEntryDeviations, split_scores: Floats
) -> None:
    """Add to `split_scores` a score of how much each variable makes a perturbation series diverge.

    The series expands the circuit's solution in the changes of the matrix entries. It diverges when
    the gain around loops of varying entries is too large. A variable's score is its contribution to
    those loop gains. The box of parameters is later halved along the variable with the highest
    score.
    """
    size = transfers.size
    reach = entry_deviations.reach
    for t in range(len(reach)):
        loops = 0.0
        for s in range(len(reach)):
            loops += math.sqrt(size[1 + t, 1 + s] * size[1 + s, 1 + t] * reach[s] / reach[t])
        for k in range(entry_deviations.counts[t]):
            most = magnitude(entry_deviations.slope[t, k]) + entry_deviations.turn[t, k]
            split_scores[entry_deviations.variables[t, k]] += loops * most


@kernel
def _bound_phase_error(
    violation_function: LimitViolationDefinition,
    limit_line: LinearisedSpecLimit,
    phase_centre: LinearisedSpecLimit,
    taylor_model: SubboxTaylorModel,
    bounds_so_far: _SubboxBoundsInProgress,
) -> None:
    """Bound how far the phase can violate its limit, over a box of parameters and frequency.

    The bound is stored in `bounds_so_far`. The phase wraps around at 180 degrees either side of
    `phase_centre`.
    """
    sense = violation_sign_versus_response(violation_function)
    scale = violation_function.scale
    angle = taylor_model_of_rotated_real_part(taylor_model, -1j * sense)
    middle = sense * phase_centre.middle / scale
    value = angle.value - 2 * math.pi * np.floor((angle.value - middle) / (2 * math.pi) + 0.5)
    rest = angle.rest + SLACK * (1 + abs(middle))
    wander = (abs(phase_centre.tilt) + phase_centre.uncertainty) / scale
    reach = rest
    for i in range(len(bounds_so_far.side)):
        bounds_so_far.blame[i] = abs(angle.slope[i]) + angle.slope_rest[i]
        for j in range(len(bounds_so_far.side)):
            bounds_so_far.blame[i] += abs(angle.bend[i, j])
        reach += bounds_so_far.blame[i]
    if (abs(value - middle) + reach + wander) * UP < math.pi:
        turned = SubboxTaylorModel(value, angle.slope, angle.bend, rest, angle.slope_rest)
        _tighten_bound_with_taylor_model(
            violation_function, limit_line, _PLAIN, turned, bounds_so_far
        )
    else:
        bounds_so_far.errors[_BOUND] = error_bound_from_response_bound(
            violation_function, middle + wander + math.pi * UP, limit_line, False
        )
        bounds_so_far.errors[_REACHED] = error_bound_from_response_bound(
            violation_function, value, LinearisedSpecLimit(limit_line.middle, 0.0, 0.0), False
        )


@kernel
def _try_to_prove_nonsingular(
    transfer_table: TransferFunctionTable,
    entry_deviations: MatrixEntryDeviations,
    bounds_so_far: _SubboxBoundsInProgress,
) -> None:
    """Try to prove that the circuit's matrix is nonsingular throughout a box of parameters.

    On success the bound in `bounds_so_far` is set to -1. The first attempt shows that the
    perturbation series converges, which fails near a pole. The second treats the determinant as a
    multiple of 1 / H, and shows that 1 / H is not zero. H is the transfer function across the
    matrix entry that the pole affects most.
    """
    W, size, error = transfer_table
    reach = entry_deviations.reach
    if bound_perturbation_series(transfer_table, reach)[0]:
        bounds_so_far.errors[_BOUND] = -1.0
        return
    chosen = 1
    for t in range(1, len(W)):
        if size[t, t] * reach[t - 1] > size[chosen, chosen] * reach[chosen - 1]:
            chosen = t
    for t in range(len(W) - 1, -1, -1):
        k = t if t else chosen
        W[0, t] = W[chosen, k]
        size[0, t] = size[chosen, k]
        error[0, t] = error[chosen, k]
        W[t, 0] = W[k, chosen]
        size[t, 0] = size[k, chosen]
        error[t, 0] = error[k, chosen]
    nonzero, inverse = table_for_reciprocal_response(transfer_table)
    converges, paths = bound_perturbation_series(inverse if nonzero else transfer_table, reach)
    if not converges:
        _score_variables_by_divergence(
            inverse if nonzero else transfer_table, entry_deviations, bounds_so_far.blame
        )
        return
    model = _taylor_model_negative_if_nonzero(
        series_to_taylor_model(transfer_function_series(inverse, paths, reach), entry_deviations),
        bounds_so_far,
    )
    if (
        bound_taylor_model_maximum(
            model, bounds_so_far.side, 0.0, bounds_so_far.point, bounds_so_far.blame
        )[0]
        < 0
    ):
        bounds_so_far.errors[_BOUND] = -1.0


@kernel
def _bound_response_error(
    violation_function: LimitViolationDefinition,
    limit_line: LinearisedSpecLimit,
    phase_centre: LinearisedSpecLimit,
    transfer_table: TransferFunctionTable,
    entry_deviations: MatrixEntryDeviations,
    sufficient_bound: float,
    bounds_so_far: _SubboxBoundsInProgress,
) -> None:
    """Bound a limit's error over a box of parameters and frequency.

    The bound is stored in `bounds_so_far`. Expansions of the response's logarithm, square and
    reciprocal are tried in turn, where they converge. The search for a tighter bound stops once the
    bound is no more than `sufficient_bound`.
    """
    reach = entry_deviations.reach
    sense = violation_sign_versus_response(violation_function)
    converges, paths = bound_perturbation_series(transfer_table, reach)
    if violation_function.readout == ProvableResponseKind.REAL:
        if converges:
            model = series_to_taylor_model(
                transfer_function_series(transfer_table, paths, reach), entry_deviations
            )
            _tighten_bound_with_taylor_model(
                violation_function,
                limit_line,
                _PLAIN,
                taylor_model_of_rotated_real_part(model, sense + 0j),
                bounds_so_far,
            )
        else:
            _score_variables_by_divergence(transfer_table, entry_deviations, bounds_so_far.blame)
        return
    nonzero, inverse = table_for_reciprocal_response(transfer_table)
    inverts, inverse_paths = (
        bound_perturbation_series(inverse, reach) if nonzero else (False, paths)
    )
    if converges and inverts:
        model = series_to_taylor_model(
            log_transfer_function_series(transfer_table, paths, inverse, inverse_paths, reach),
            entry_deviations,
        )
        if violation_function.readout == ProvableResponseKind.PHASE:
            _bound_phase_error(violation_function, limit_line, phase_centre, model, bounds_so_far)
            return
        _tighten_bound_with_taylor_model(
            violation_function,
            limit_line,
            _PLAIN,
            taylor_model_of_rotated_real_part(model, sense + 0j),
            bounds_so_far,
        )
    for rising in (True, False):
        is_direct = rising == (sense > 0)  # H itself, and not 1 / H
        usable = (
            converges if is_direct else inverts
        ) and violation_function.readout != ProvableResponseKind.PHASE
        if usable and bounds_so_far.errors[_BOUND] > sufficient_bound:
            series = transfer_function_series(
                transfer_table if is_direct else inverse,
                paths if is_direct else inverse_paths,
                reach,
            )
            model = series_to_taylor_model(series, entry_deviations)
            form, sign = (_SQUARE, 1.0) if rising else (_INVERSE_SQUARE, -1.0)
            _tighten_bound_with_taylor_model(
                violation_function,
                limit_line,
                form,
                taylor_model_of_squared_magnitude(model, sign),
                bounds_so_far,
            )
            if not rising and bounds_so_far.errors[_BOUND] > sufficient_bound:
                _tighten_bound_with_taylor_model(
                    violation_function,
                    limit_line,
                    _INVERSE,
                    _taylor_model_negative_if_nonzero(model, bounds_so_far),
                    bounds_so_far,
                )
    if bounds_so_far.errors[_BOUND] == math.inf and not bounds_so_far.blame.any():
        if not converges:
            _score_variables_by_divergence(transfer_table, entry_deviations, bounds_so_far.blame)
        if nonzero and not inverts:
            _score_variables_by_divergence(inverse, entry_deviations, bounds_so_far.blame)


@kernel
def _error_bound_from_passivity(
    violation_function: LimitViolationDefinition,
    limit_line: LinearisedSpecLimit,
    taylor_models: TaylorModels,
) -> float:
    """Bound a limit's violation using only that a passive circuit cannot gain power.

    Passivity keeps the squared magnitude of the transfer function between 0 and a known maximum,
    which is the last entry of `taylor_models`.
    """
    if violation_function.characteristic:
        return error_bound_from_response_bound(violation_function, math.inf, limit_line, False)
    top = (
        taylor_models.centre[-1]
        + (taylor_models.linear[-1] + taylor_models.quadratic[-1] + taylor_models.rest[-1]) * UP
    )
    if violation_function.readout > ProvableResponseKind.STANDING_WAVE or top == math.inf:
        return math.inf
    height = (
        _convert_to_log_magnitude(_SQUARE, top)
        if violation_sign_versus_response(violation_function) > 0
        else math.inf
    )
    return error_bound_from_response_bound(violation_function, height, limit_line, False)


@kernel
def _shrink_subbox_and_choose_split(
    breakpoints: Floats,
    low: Floats,
    high: Floats,
    free_variable_indices: Ints,
    bounds_so_far: _SubboxBoundsInProgress,
) -> int:
    """Shrink a box to the face that holds its worst case, and say how to refine it next.

    The box from `low` to `high` is changed in place. The result is the index of the variable along
    which to halve the box, or one of three codes. SHRUNK means that the smaller box should be
    bounded again. INDIVISIBLE means that the bound cannot be improved. DOMINATED means that a
    neighbouring box holds a worse case.
    """
    chosen = INDIVISIBLE
    most = -1.0
    most_width = 0.0
    pinned = 0.0
    shrunk = False
    dominated = False
    last = len(low) - 1
    for i in range(len(low)):
        if free_variable_indices[i] < 0:
            continue
        blame = bounds_so_far.blame[free_variable_indices[i]]
        side = bounds_so_far.side[free_variable_indices[i]]
        blame = blame if blame < math.inf else math.inf
        if side:
            low[i] = high[i] = end = high[i] if side > 0 else low[i]
            dominated |= (
                abs(end) < 1
                if i < last
                else breakpoints[breakpoint_interval_index(breakpoints, end)] != end
            )
            shrunk = True
            pinned = pinned + blame
            continue
        width = (high[i] - low[i]) / (high[i] if i == last else 2)
        divisible = width > _NARROWEST
        if i == last:
            divisible = width > _NARROWEST_BAND and high[i] > _NEAREST_ZERO * breakpoints[-1]
        if blame > most or (blame == most and width > most_width):
            chosen = i if divisible else INDIVISIBLE
            most = blame
            most_width = width
    if dominated:
        return DOMINATED
    return SHRUNK if shrunk and (chosen < 0 or 2 * pinned >= most) else chosen


@kernel
def _separate_varying_matrix_entries(
    system: CompiledCircuitEquations, taylor_models: TaylorModels, free_variable_indices: Ints
) -> tuple[Any, Floats, Ints, Ints, int]:
    """Separate the matrix entries that vary over a box of parameters from the constant ones.

    Returns five things: every entry's value at the centre of the box; the uncertainty of the
    constant entries; the varying entries' node numbers in the Taylor program; the rows and columns
    of the input and output, and then of the varying entries; and the node of an entry that has no
    Taylor model, or 0 if all have one.
    """
    program = system.program
    places = system.places
    count = len(places) - 1
    factors = np.empty(count, np.complex128)
    uncertainties = np.zeros(count)
    nodes = np.empty(count, np.int64)
    ports = np.empty((count + 1, 4), np.int64)
    m = 0
    failed = 0
    for j in range(4):
        ports[0, j] = places[count, j]
    for t in range(count):
        re = len(program.code) - 1 - 2 * (count - t)
        factors[t] = complex(taylor_models.centre[re], taylor_models.centre[re + 1])
        moves = False
        for node in (re, re + 1):
            failed = node if taylor_models.rest[node] == math.inf else failed
            for k in range(program.counts[node]):
                most = (
                    abs(taylor_models.slope[node, k])
                    + taylor_models.turn[node, k]
                    + taylor_models.slope_rest[node, k]
                )
                moves |= free_variable_indices[program.variables[node, k]] >= 0 and most != 0
        if moves:
            nodes[m] = re
            m += 1
            for j in range(4):
                ports[m, j] = places[t, j]
        else:
            uncertainties[t] = taylor_models.rest[re] + taylor_models.rest[re + 1]
    return factors, uncertainties, nodes[:m], ports[: m + 1], failed


@kernel
def bound_violation_in_subboxes(
    system: CompiledCircuitEquations,
    violation_function: LimitViolationDefinition,
    taylor_models: TaylorModels,
    sufficient_bound: float,
    subboxes: Floats,
    errors: Floats,
    points: Floats,
    next_actions_out: Ints,
) -> None:
    """Bound how far a response can violate its limit, in each of several subboxes.

    A subbox is a part of the box of tolerances and frequencies. `subboxes` (boxes, 2, variables)
    holds the low and high ends of each. Each variable lies within -1 to 1, except the last, which
    is the frequency. A bound that is no more than `sufficient_bound` is not improved further.

    The results are written to the arguments. `errors` (boxes, 2) gets an upper bound on the
    violation, and the violation that is actually reached at `points` (boxes, variables). `subboxes`
    are shrunk in place. `next_actions_out` gets the variable along which to halve each box next, or
    one of the codes of `_shrink_subbox_and_choose_split`.
    """
    program = system.program
    edges = violation_function.edges
    place = np.empty(subboxes.shape[2], np.int64)
    for k in range(len(subboxes)):
        low = subboxes[k, 0]
        high = subboxes[k, 1]
        n = 0
        for i in range(len(low)):
            place[i] = n if high[i] > low[i] else -1
            n += high[i] > low[i]
        room = np.zeros((6, max(n, 3)))
        findings = _SubboxBoundsInProgress(
            room[0], room[1, :n], room[2, :n], room[3, :n], room[4, :n], room[5, :n]
        )
        findings.errors[_BOUND] = math.inf
        findings.errors[_REACHED] = -math.inf
        level = linearise_limit_over_band(edges, violation_function.levels, low[-1], high[-1])

        compute_taylor_models(program, low, high, taylor_models)
        factors, uncertainties, nodes, ports, failed = _separate_varying_matrix_entries(
            system, taylor_models, place
        )
        capped = math.inf
        if failed:
            culprit = taylor_models.culprit[failed]
            if culprit >= 0 and place[culprit] >= 0:
                findings.blame[place[culprit]] = 1.0
        else:
            capped = _error_bound_from_passivity(violation_function, level, taylor_models)
        if not failed and (capped > sufficient_bound or capped == math.inf):
            regular, direct = solve_transfer_function_table(
                system.size, system.places[:-1], factors, uncertainties, ports
            )
            if regular:
                changes = collect_matrix_entry_deviations(program, taylor_models, nodes, place, n)
                if violation_function.readout == ProvableResponseKind.REGULARITY:
                    _try_to_prove_nonsingular(direct, changes, findings)
                else:
                    centre = linearise_limit_over_band(
                        edges, violation_function.centres, low[-1], high[-1]
                    )
                    _bound_response_error(
                        violation_function,
                        level,
                        centre,
                        direct,
                        changes,
                        sufficient_bound,
                        findings,
                    )

        errors[k, 0] = min(findings.errors[_BOUND], capped)
        errors[k, 1] = findings.errors[_REACHED]
        for i in range(len(low)):
            middle, radius = interval_centre_and_radius(low[i], high[i])
            x = findings.point[place[i]] if place[i] >= 0 else 0.0
            points[k, i] = min(max(middle + radius * x, low[i]), high[i])
        if (
            2 * findings.errors[_FROM_TILT] > findings.errors[_BOUND] - findings.errors[_REACHED]
            and findings.errors[_FROM_TILT]
        ):
            findings.blame[-1] = math.inf  # the level's tilt is most of the doubt
        next_actions_out[k] = _shrink_subbox_and_choose_split(edges, low, high, place, findings)
