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
    CellLevel,
    ErrorFunction,
    Readout,
    cell_level,
    error_at,
    error_slope_sign,
)
from design.circuits.enclosures.expansions import (
    CellModel,
    EntryChanges,
    changes_of,
    compose,
    log_series,
    ratio_series,
    real_part,
    squared_magnitude,
)
from design.circuits.enclosures.quadratics import bound_maximum, pin_monotonic, separating_direction
from design.circuits.enclosures.transfers import (
    Transfers,
    magnitude,
    path_sums,
    reciprocal_transfers,
    transfers_of,
)
from design.compiled import kernel
from design.symbolic.taylor import (
    SLACK,
    UP,
    TaylorModels,
    TaylorProgram,
    expand,
    middle_of,
    piece_of,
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
# The places in `_CellFindings.errors`.
_BOUND = 0  # an upper bound on the error
_REACHED = 1  # an error that some point of the cell reaches
_FROM_TILT = 2  # how much of that bound is due to the level's tilt


class CompiledSystem(NamedTuple):
    """A circuit's linear equations, packed into arrays for the compiled code of a proof.

    `program` computes the matrix entries in its last nodes. One more node after those gives the
    upper bound that passivity puts on the output's squared magnitude.
    """

    program: TaylorProgram
    size: int
    places: Ints  # (T + 1, 4): the rows and the columns of each entry, and then of the ratio


class _CellFindings(NamedTuple):
    """The bounds found so far for one cell, which is a box of parameters and frequencies.

    The arrays have one entry for each of the n variables that are not fixed in the cell.
    """

    errors: Floats  # three numbers, in an array so that a kernel can change them
    side: Floats  # (n,) as in `quadratics`
    point: Floats  # (n,) where the error at _REACHED lies
    blame: Floats  # (n,) according to the form with the lowest bound
    last_point: Floats  # (n,) the point of the latest form that was tried
    last_blame: Floats  # (n,) the blame of that form


@kernel
def _log_magnitude(form: int, value: float) -> float:
    """Convert `value`, which is one of four functions of a complex gain G, to log |G|.

    G is the transfer function or its reciprocal. `form` says which function `value` is: log |G|
    itself, |G|², -|1 / G|², or -Re(a / G) for some number a of magnitude 1.
    """
    if form == _PLAIN:
        return value
    if form == _SQUARE:
        return -math.inf if value <= 0 else 0.5 * math.log(value)
    if not value < 0:
        return math.inf
    return (-1.0 if form == _INVERSE else -0.5) * math.log(-value)


@kernel
def _try_form(
    function: ErrorFunction, level: CellLevel, form: int, model: CellModel, findings: _CellFindings
) -> None:
    """Bound a limit's error with one Taylor `model`, and keep the bound if it is tighter.

    The best bound so far is in `findings`. `form` says which function of the response the model
    describes, such as the logarithm or the square. Variables in which the model is monotonic are
    fixed at their worst ends. The frequency is fixed only if a sloping limit does not favour the
    opposite end.
    """
    errors, side, point, blame, last_point, last_blame = findings
    if form != _INVERSE:
        pin_monotonic(model, side, function.factor * level.tilt)
    tilted = form == _PLAIN and function.readout in (Readout.DECIBELS.value, Readout.PHASE.value)
    tilted &= not function.characteristic
    tilt = -error_slope_sign(function) * level.tilt / function.scale if tilted else 0.0
    upper, lower = bound_maximum(model, side, tilt, last_point, last_blame)
    bound = error_at(function, _log_magnitude(form, upper), level, tilted)
    if bound <= errors[_BOUND] and upper < math.inf:
        errors[_BOUND] = bound
        for i in range(len(side)):
            blame[i] = last_blame[i]
        errors[_FROM_TILT] = 0.0 if tilted else 2 * abs(function.factor * level.tilt)
    if form != _INVERSE and lower > -math.inf:
        if level.tilt and not tilted:
            level = CellLevel(level.middle + level.tilt * last_point[-1], 0.0, 0.0)
        reached = error_at(function, _log_magnitude(form, lower), level, tilted)
        if errors[_REACHED] < reached < math.inf:
            errors[_REACHED] = reached
            for i in range(len(side)):
                point[i] = last_point[i]


@kernel
def _clearance_model(model: CellModel, findings: _CellFindings) -> CellModel:
    """Return a real Taylor model that is negative only where a complex function f is not 0.

    `model` is the Taylor model of f. The result models -Re(a f), where the number a has magnitude 1
    and is chosen to make the result as negative as possible.
    """
    direction, clearance = separating_direction(model, findings.side, findings.last_point)
    real = real_part(model, -direction)
    # Only the blame reads these bounds: the linear part cannot be blamed unless it reaches zero.
    for i in range(len(findings.side)):
        real.slope_rest[i] += 0.0 if clearance > 0 else abs(real.slope[i])
        for j in range(len(findings.side)):
            real.slope_rest[i] += abs(real.bend[i, j])
    return real


@kernel
def _blame_paths(transfers: Transfers, changes: EntryChanges, blame: Floats) -> None:
    """Add to `blame` a score of how much each variable makes a perturbation series diverge.

    The series expands the circuit's solution in the changes of the matrix entries. It diverges when
    the gain around loops of varying entries is too large. A variable's score is its contribution to
    those loop gains. The box of parameters is later halved along the variable with the highest
    score.
    """
    size = transfers.size
    reach = changes.reach
    for t in range(len(reach)):
        loops = 0.0
        for s in range(len(reach)):
            loops += math.sqrt(size[1 + t, 1 + s] * size[1 + s, 1 + t] * reach[s] / reach[t])
        for k in range(changes.counts[t]):
            most = magnitude(changes.slope[t, k]) + changes.turn[t, k]
            blame[changes.variables[t, k]] += loops * most


@kernel
def _bound_phase(
    function: ErrorFunction,
    level: CellLevel,
    centre: CellLevel,
    model: CellModel,
    findings: _CellFindings,
) -> None:
    """Bound a phase limit's error over a box of parameters and frequency, in `findings`.

    The phase wraps around at 180 degrees either side of `centre`.
    """
    sense = error_slope_sign(function)
    scale = function.scale
    angle = real_part(model, -1j * sense)
    middle = sense * centre.middle / scale
    value = angle.value - 2 * math.pi * np.floor((angle.value - middle) / (2 * math.pi) + 0.5)
    rest = angle.rest + SLACK * (1 + abs(middle))
    wander = (abs(centre.tilt) + centre.uncertainty) / scale
    reach = rest
    for i in range(len(findings.side)):
        findings.blame[i] = abs(angle.slope[i]) + angle.slope_rest[i]
        for j in range(len(findings.side)):
            findings.blame[i] += abs(angle.bend[i, j])
        reach += findings.blame[i]
    if (abs(value - middle) + reach + wander) * UP < math.pi:
        turned = CellModel(value, angle.slope, angle.bend, rest, angle.slope_rest)
        _try_form(function, level, _PLAIN, turned, findings)
    else:
        findings.errors[_BOUND] = error_at(function, middle + wander + math.pi * UP, level, False)
        findings.errors[_REACHED] = error_at(
            function, value, CellLevel(level.middle, 0.0, 0.0), False
        )


@kernel
def _bound_regularity(direct: Transfers, changes: EntryChanges, findings: _CellFindings) -> None:
    """Try to prove that the circuit's matrix is nonsingular throughout a box of parameters.

    On success the bound in `findings` is set to -1. The first attempt shows that the perturbation
    series converges, which fails near a pole. The second treats the determinant as a multiple of 1
    / H, and shows that 1 / H is not zero. H is the transfer function across the matrix entry that
    the pole affects most.
    """
    W, size, error = direct
    reach = changes.reach
    if path_sums(direct, reach)[0]:
        findings.errors[_BOUND] = -1.0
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
    nonzero, inverse = reciprocal_transfers(direct)
    converges, paths = path_sums(inverse if nonzero else direct, reach)
    if not converges:
        _blame_paths(inverse if nonzero else direct, changes, findings.blame)
        return
    model = _clearance_model(compose(ratio_series(inverse, paths, reach), changes), findings)
    if bound_maximum(model, findings.side, 0.0, findings.point, findings.blame)[0] < 0:
        findings.errors[_BOUND] = -1.0


@kernel
def _bound_response(
    function: ErrorFunction,
    level: CellLevel,
    centre: CellLevel,
    direct: Transfers,
    changes: EntryChanges,
    enough: float,
    findings: _CellFindings,
) -> None:
    """Bound a limit's error over a box of parameters and frequency, and store it in `findings`.

    Expansions of the response's logarithm, square and reciprocal are tried in turn, where they
    converge. The search for a tighter bound stops once the bound is no more than `enough`.
    """
    reach = changes.reach
    sense = error_slope_sign(function)
    converges, paths = path_sums(direct, reach)
    if function.readout == Readout.REAL:
        if converges:
            model = compose(ratio_series(direct, paths, reach), changes)
            _try_form(function, level, _PLAIN, real_part(model, sense + 0j), findings)
        else:
            _blame_paths(direct, changes, findings.blame)
        return
    nonzero, inverse = reciprocal_transfers(direct)
    inverts, inverse_paths = path_sums(inverse, reach) if nonzero else (False, paths)
    if converges and inverts:
        model = compose(log_series(direct, paths, inverse, inverse_paths, reach), changes)
        if function.readout == Readout.PHASE:
            _bound_phase(function, level, centre, model, findings)
            return
        _try_form(function, level, _PLAIN, real_part(model, sense + 0j), findings)
    for rising in (True, False):
        is_direct = rising == (sense > 0)  # H itself, and not 1 / H
        usable = (converges if is_direct else inverts) and function.readout != Readout.PHASE
        if usable and findings.errors[_BOUND] > enough:
            series = ratio_series(
                direct if is_direct else inverse, paths if is_direct else inverse_paths, reach
            )
            model = compose(series, changes)
            form, sign = (_SQUARE, 1.0) if rising else (_INVERSE_SQUARE, -1.0)
            _try_form(function, level, form, squared_magnitude(model, sign), findings)
            if not rising and findings.errors[_BOUND] > enough:
                _try_form(function, level, _INVERSE, _clearance_model(model, findings), findings)
    if findings.errors[_BOUND] == math.inf and not findings.blame.any():
        if not converges:
            _blame_paths(direct, changes, findings.blame)
        if nonzero and not inverts:
            _blame_paths(inverse, changes, findings.blame)


@kernel
def _passive_bound(function: ErrorFunction, level: CellLevel, models: TaylorModels) -> float:
    """Bound a limit's error using only that a passive circuit cannot gain power.

    Passivity keeps the squared magnitude of the transfer function between 0 and the system's
    `ceiling`.
    """
    if function.characteristic:
        return error_at(function, math.inf, level, False)
    top = models.centre[-1] + (models.linear[-1] + models.quadratic[-1] + models.rest[-1]) * UP
    if function.readout > Readout.STANDING_WAVE or top == math.inf:
        return math.inf
    height = _log_magnitude(_SQUARE, top) if error_slope_sign(function) > 0 else math.inf
    return error_at(function, height, level, False)


@kernel
def _decide_fate(
    edges: Floats, low: Floats, high: Floats, place: Ints, findings: _CellFindings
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
        if place[i] < 0:
            continue
        blame = findings.blame[place[i]]
        side = findings.side[place[i]]
        blame = blame if blame < math.inf else math.inf
        if side:
            low[i] = high[i] = end = high[i] if side > 0 else low[i]
            dominated |= abs(end) < 1 if i < last else edges[piece_of(edges, end)] != end
            shrunk = True
            pinned = pinned + blame
            continue
        width = (high[i] - low[i]) / (high[i] if i == last else 2)
        divisible = width > _NARROWEST
        if i == last:
            divisible = width > _NARROWEST_BAND and high[i] > _NEAREST_ZERO * edges[-1]
        if blame > most or (blame == most and width > most_width):
            chosen = i if divisible else INDIVISIBLE
            most = blame
            most_width = width
    if dominated:
        return DOMINATED
    return SHRUNK if shrunk and (chosen < 0 or 2 * pinned >= most) else chosen


@kernel
def _split_entries(
    system: CompiledSystem, models: TaylorModels, place: Ints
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
        factors[t] = complex(models.centre[re], models.centre[re + 1])
        moves = False
        for node in (re, re + 1):
            failed = node if models.rest[node] == math.inf else failed
            for k in range(program.counts[node]):
                most = (
                    abs(models.slope[node, k]) + models.turn[node, k] + models.slope_rest[node, k]
                )
                moves |= place[program.variables[node, k]] >= 0 and most != 0
        if moves:
            nodes[m] = re
            m += 1
            for j in range(4):
                ports[m, j] = places[t, j]
        else:
            uncertainties[t] = models.rest[re] + models.rest[re + 1]
    return factors, uncertainties, nodes[:m], ports[: m + 1], failed


@kernel
def bound_cells(
    system: CompiledSystem,
    function: ErrorFunction,
    models: TaylorModels,
    enough: float,
    cells: Floats,
    errors: Floats,
    points: Floats,
    fates: Ints,
) -> None:
    """Bound a limit's error in each of the `cells`, which are boxes of parameters and frequency.

    `cells` (boxes, 2, variables) holds the low and high ends of each box. Each variable lies within
    -1 to 1, except the last, which is the frequency. The results are written to the arguments.
    `errors` (boxes, 2) gets an upper bound on the error, and the error that is actually reached at
    `points` (boxes, variables). `cells` are shrunk in place, and `fates` gets the result of
    `_decide_fate`. A bound that is no more than `enough` is not improved further.
    """
    program = system.program
    edges = function.edges
    place = np.empty(cells.shape[2], np.int64)
    for k in range(len(cells)):
        low = cells[k, 0]
        high = cells[k, 1]
        n = 0
        for i in range(len(low)):
            place[i] = n if high[i] > low[i] else -1
            n += high[i] > low[i]
        room = np.zeros((6, max(n, 3)))
        findings = _CellFindings(
            room[0], room[1, :n], room[2, :n], room[3, :n], room[4, :n], room[5, :n]
        )
        findings.errors[_BOUND] = math.inf
        findings.errors[_REACHED] = -math.inf
        level = cell_level(edges, function.levels, low[-1], high[-1])

        expand(program, low, high, models)
        factors, uncertainties, nodes, ports, failed = _split_entries(system, models, place)
        capped = math.inf
        if failed:
            culprit = models.culprit[failed]
            if culprit >= 0 and place[culprit] >= 0:
                findings.blame[place[culprit]] = 1.0
        else:
            capped = _passive_bound(function, level, models)
        if not failed and (capped > enough or capped == math.inf):
            regular, direct = transfers_of(
                system.size, system.places[:-1], factors, uncertainties, ports
            )
            if regular:
                changes = changes_of(program, models, nodes, place, n)
                if function.readout == Readout.REGULARITY:
                    _bound_regularity(direct, changes, findings)
                else:
                    centre = cell_level(edges, function.centres, low[-1], high[-1])
                    _bound_response(function, level, centre, direct, changes, enough, findings)

        errors[k, 0] = min(findings.errors[_BOUND], capped)
        errors[k, 1] = findings.errors[_REACHED]
        for i in range(len(low)):
            middle, radius = middle_of(low[i], high[i])
            x = findings.point[place[i]] if place[i] >= 0 else 0.0
            points[k, i] = min(max(middle + radius * x, low[i]), high[i])
        if (
            2 * findings.errors[_FROM_TILT] > findings.errors[_BOUND] - findings.errors[_REACHED]
            and findings.errors[_FROM_TILT]
        ):
            findings.blame[-1] = math.inf  # the level's tilt is most of the doubt
        fates[k] = _decide_fate(edges, low, high, place, findings)
