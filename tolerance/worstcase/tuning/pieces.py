"""A tuned board as cases, with the derivatives of its error.

The tuned error V is the value of a minimax problem, so its gradient is that of the functions,
weighted by their multipliers. V has a kink wherever other functions take over. The outer solver
must see those coming, so it is given the next *pieces* of V too. Each is a vertex of the dual of
the linearised problem, and never lies above V.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from tolerance.worstcase.cases import NO_KEY, Cases
from tolerance.worstcase.tuning.probes import ErrorTable, WorstSample
from tolerance.worstcase.tuning.tuner import (
    ErrorMap,
    GroupSetting,
    Tuner,
    Tuning,
    minimax_functions,
)

_SPARE_FUNCTIONS = 3  # beyond one for each trimmer, of which the pieces are made
_MOST_TRIMMERS = 5  # the dual has too many vertices past this, and only the first piece is given
_FURTHER_PIECES = 3  # one step of the outer solver seldom crosses more kinks than this
_SINGULAR = 1e-9  # the determinant of a basis, whose entries are at most 1
_ROUNDING = 1e-9  # of a weight
_SAME_WEIGHTS = 1e-3  # the solver's multipliers are about this accurate


class TunedBoard(NamedTuple):
    """The result of tuning one board: its trimmer settings, worst cases and gradients.

    `place` holds its initial part values, each from -1 to 1 across the tolerance. The fields named
    `aims` are about the limits that tuning minimises. The fields named `pulls` hold the gradients
    of errors by `place`.
    """

    place: Floats  # (n,)
    settings: Floats  # (n,)
    adjusted: bool  # some trimmer moves some aim
    pieces: Cases  # the largest piece of V first. Aims that no trimmer moves come last
    piece_pulls: Floats  # (pieces, n)
    aims: Cases  # the worst of each aim, with the gradient of its group's first piece
    aim_pulls: Floats  # (aims, n), with the settings held
    situations: Floats  # (aims, c + n) in which those cases lie
    guards: Cases  # the worst of each guard that the trimmers may have moved, without a gradient

    @property
    def error(self) -> float:
        """The board's largest error after tuning, among the limits that a trimmer affects.

        If no trimmer affects any limit, it is the largest error of all.
        """
        return float(self.pieces.error[0])

    @property
    def worst(self) -> float:
        """The largest error of all the limits tuned for, even those that no trimmer affects."""
        return self.aims.worst


class _Piece(NamedTuple):
    """One smooth piece of the piecewise smooth error after tuning, with its gradients.

    A piece is a weighted sum of sampled errors. It is reported under the limit and the frequency of
    one of those samples.
    """

    limit: int
    sample: WorstSample  # with the value of the whole sum as its error
    gradient: Floats  # by the nominal values
    pull: Floats


class _WeightedSum(NamedTuple):
    """A weighted sum of a group's sampled errors, and the trimmer settings at which it holds."""

    weights: Floats
    value: float
    settings: Floats


def tuned_board_from(tuner: Tuner, tuning: Tuning) -> TunedBoard:
    """Convert a finished tuning into a `TunedBoard`, with its worst cases and gradients."""
    pieces = []
    aims = {index: _worst_piece(tuner, tuning, index) for index in tuner.aims}
    idle = set(aims)
    for group in tuning.groups:
        members = [index for index in group.tables if index in aims]
        value = max(tuning.worst[index].error for index in members)
        sums = [_WeightedSum(group.multipliers, value, tuning.settings)]
        if len(group.trimmers) <= _MOST_TRIMMERS:
            vertices = _dual_vertices(tuner, tuning, group)
            sums += [vertex._replace(value=min(vertex.value, value)) for vertex in vertices]
        first, *further = _weighted_pieces(tuner, tuning, group, sums)
        pieces += [first, *further]
        aims |= {index: aims[index]._replace(gradient=first.gradient) for index in members}
        idle -= set(members)
    idle_pieces = [aims[index] for index in sorted(idle)]
    for index in sorted(idle):
        idle_pieces += _next_highest_peaks(tuner, tuning, index)
    pieces = [*_largest_first(pieces), *_largest_first(idle_pieces)]
    level = np.zeros(len(tuning.place))
    guards = [
        _Piece(index, tuning.worst[index], level, level)
        for index in tuner.guards
        if index in tuning.worst
    ]
    return TunedBoard(
        place=tuning.place,
        settings=tuning.settings,
        adjusted=bool(tuning.groups),
        pieces=_pieces_as_cases(tuner, tuning, pieces),
        piece_pulls=np.array([piece.pull for piece in pieces]),
        aims=_pieces_as_cases(tuner, tuning, list(aims.values())),
        aim_pulls=np.array([piece.pull for piece in aims.values()]),
        situations=np.array([piece.sample.situation for piece in aims.values()]),
        guards=_pieces_as_cases(tuner, tuning, guards),
    )


def aim_gradients(tuner: Tuner, tuning: Tuning) -> Floats:
    """Return the gradient of each minimised limit's tuned error by the nominal values.

    The array has a row for each limit. It equals `TunedBoard.aims.gradient`, but is quicker to
    compute alone.
    """
    gradients: dict[int, Floats] = {}
    for group in tuning.groups:
        lagrangian = _WeightedSum(group.multipliers, 0.0, tuning.settings)
        [piece] = _weighted_pieces(tuner, tuning, group, [lagrangian])
        gradients |= dict.fromkeys(group.tables, piece.gradient)
    for index in set(tuner.aims) - set(gradients):
        gradients[index] = _worst_piece(tuner, tuning, index).gradient
    return np.array([gradients[index] for index in tuner.aims])


def _largest_first(pieces: list[_Piece]) -> list[_Piece]:
    return sorted(pieces, key=lambda piece: -piece.sample.error)


def _pieces_as_cases(tuner: Tuner, tuning: Tuning, pieces: list[_Piece]) -> Cases:
    if not pieces:
        empty = Cases.empty(len(tuning.place))
        return replace(empty, settings=empty.offsets)
    places = np.tile(tuning.place, (len(pieces), 1))
    situations = np.array([piece.sample.situation for piece in pieces])
    return Cases(
        key=np.full(len(pieces), NO_KEY),
        limit=np.array([piece.limit for piece in pieces]),
        frequency=np.array([piece.sample.frequency for piece in pieces]),
        peak=np.zeros(len(pieces), bool),
        offsets=tuner.situations.offsets(places, situations),
        error=np.array([piece.sample.error for piece in pieces]),
        gradient=np.array([piece.gradient for piece in pieces]),
        settings=np.tile(tuning.settings, (len(pieces), 1)),
    )


def _derivatives(
    tuner: Tuner, tuning: Tuning, table: ErrorTable, weights: Floats, settings: Floats
) -> Floats:
    """Return two gradients of each of K weighted sums of the table's errors, shaped (2, K, n).

    The first is by the nominal values, and the second by the board's position within the
    tolerances. `weights` and `settings` have a row for each sum.
    """
    by_sample = weights.reshape(len(weights), *table.error.shape)
    by_parameter = np.einsum("ksf,sfi->ksi", by_sample, table.by_parameter)
    box = tuner.probes[tuner.aims[0]].box
    by_nominal = box.by_nominal(table.offsets, by_parameter, settings[:, None])
    by_place = tuner.situations.slopes_by_place(tuning.place, table.plan.situations)
    return np.array([by_nominal, by_place * by_parameter]).sum(axis=2)


def _sample_at(table: ErrorTable, row: int, error: float) -> WorstSample:
    """Return the frequency, conditions and drift of the table entry at the flat index `row`."""
    situation, column = divmod(row, table.error.shape[1])
    frequency = float(table.plan.frequencies[column])
    return WorstSample(error, frequency, table.plan.situations[situation], np.empty(0))


def _single_piece(tuner: Tuner, tuning: Tuning, index: int, row: int) -> _Piece:
    table = tuning.tables[index]
    weights = np.eye(1, table.error.size, row)
    gradient, pull = _derivatives(tuner, tuning, table, weights, tuning.settings[None])[:, 0]
    sample = _sample_at(table, row, float(table.error.flat[row]))
    return _Piece(index, sample, gradient, pull)


def _worst_piece(tuner: Tuner, tuning: Tuning, index: int) -> _Piece:
    """Return a `_Piece` for one limit's worst case, with the gradients of its largest sample."""
    top = int(tuning.tables[index].error.argmax())
    return _single_piece(tuner, tuning, index, top)._replace(sample=tuning.worst[index])


def _next_highest_peaks(tuner: Tuner, tuning: Tuning, index: int) -> list[_Piece]:
    """Return a `_Piece` for each of the next few peaks of one limit's error, after the highest."""
    errors = tuning.tables[index].error.ravel()
    rows = _peak_rows(tuner, {index: tuning.tables[index]})
    rows = rows[np.argsort(-errors[rows], kind="stable")]
    return [_single_piece(tuner, tuning, index, row) for row in rows[1 : 1 + _FURTHER_PIECES]]


def _weighted_pieces(
    tuner: Tuner, tuning: Tuning, group: GroupSetting, sums: list[_WeightedSum]
) -> list[_Piece]:
    """Return weighted sums of the errors in a group of limits as pieces, with their gradients.

    Each is reported under the minimised limit that has the largest weight in it.
    """
    weights, values, settings = map(np.array, zip(*sums, strict=True))
    derivatives = np.zeros((2, *settings.shape))
    shares = {}
    for index, table in group.tables.items():
        shares[index] = weights[:, : table.error.size]
        weights = weights[:, table.error.size :]
        if shares[index].any():
            slope = group.lines[index].slope
            derivatives += slope * _derivatives(tuner, tuning, table, shares[index], settings)
    aims = [index for index in group.tables if group.lines[index] == ErrorMap()]
    largest = {index: shares[index].max(axis=1).tolist() for index in aims}
    pieces = []
    for k, value in enumerate(values.tolist()):
        index = max(aims, key=lambda i: (largest[i][k], tuning.worst[i].error))
        table = group.tables[index]
        row = shares[index][k].argmax() if largest[index][k] else table.error.argmax()
        pieces.append(_Piece(index, _sample_at(table, int(row), value), *derivatives[:, k]))
    return pieces


def _peak_rows(tuner: Tuner, tables: dict[int, ErrorTable]) -> Ints:
    """Return the flat indices of the tabulated errors that are peaks over frequency.

    For a limit at fixed frequencies, every entry counts.
    """
    marks = []
    for index, table in tables.items():
        is_peak = np.ones(table.error.shape, dtype=bool)
        if tuner.probes[index].limit.spec.domain.interval:
            rises = table.error[:, 1:] > table.error[:, :-1]
            is_peak[:, 1:] &= rises
            is_peak[:, :-1] &= ~rises
        marks.append(is_peak.ravel())
    return np.flatnonzero(np.concatenate(marks))


def _dual_vertices(tuner: Tuner, tuning: Tuning, group: GroupSetting) -> list[_WeightedSum]:
    """Return the next-best basic solutions of the dual of the linearised tuning problem.

    They show which errors will become active next, and so where the error after tuning has its next
    kinks.
    """
    count = len(group.trimmers)
    functions, by_trimmer = minimax_functions(group.tables, group.lines, group.trimmers)
    if not np.isfinite(functions).all():
        return []
    peaks = _peak_rows(tuner, group.tables)
    rows = peaks[np.argsort(-functions[peaks], kind="stable")[: count + _SPARE_FUNCTIONS]]
    present = tuning.settings[group.trimmers]
    nearer_ends = np.where(present < 0, -1.0, 1.0)

    # The dual has a row for each function and each nearer end: its slopes, and 1 for a function.
    slopes = by_trimmer[rows] * tuner.reach[group.trimmers]
    scale = np.abs(slopes).max() or 1.0
    matrix = np.zeros((len(rows) + count, count + 1))
    matrix[: len(rows), :count] = slopes / scale
    matrix[: len(rows), count] = 1.0
    matrix[len(rows) :, :count] = np.diag(nearer_ends)
    values = np.concatenate([functions[rows], scale * (np.abs(present) - 1)])
    bases = _row_combinations(len(matrix), count + 1)
    bases = bases[np.abs(np.linalg.det(matrix[bases])) > _SINGULAR]
    vertices = np.zeros((len(bases), len(matrix)))
    last_row = np.eye(count + 1)[-1]
    vertices[np.arange(len(bases))[:, None], bases] = np.linalg.solve(matrix[bases].mT, last_row)
    vertices = vertices[(vertices > -_ROUNDING).all(axis=1)]
    vertices = vertices[np.argsort(-vertices @ values, kind="stable")]

    pieces = []
    distinct = {(vertex.round(9) + 0.0).tobytes(): vertex for vertex in vertices}
    for vertex in list(distinct.values())[: 1 + _FURTHER_PIECES]:
        weights = np.zeros(len(functions))
        weights[rows] = vertex[: len(rows)]
        settings = tuning.settings.copy()
        settings[group.trimmers] = np.where(vertex[len(rows) :] > _ROUNDING, nearer_ends, present)
        if np.abs(weights - group.multipliers).max() > _SAME_WEIGHTS:
            pieces.append(_WeightedSum(weights, float(vertex @ values), settings))
    return pieces[:_FURTHER_PIECES]


@cache
def _row_combinations(count: int, size: int) -> Ints:
    """Return every way to choose `size` of `count` rows."""
    return np.array(list(combinations(range(count), size)), dtype=np.int64).reshape(-1, size)
