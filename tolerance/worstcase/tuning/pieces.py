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
from tolerance.worstcase.cases import NO_KEY, WorstCaseTable
from tolerance.worstcase.tuning.probes import BoardErrorTable, WorstErrorSample
from tolerance.worstcase.tuning.tuner import (
    AffineErrorTransform,
    BoardTuningState,
    TrimmerGroupSolution,
    TrimmerTuner,
    minimax_values_and_jacobian,
)

_SPARE_FUNCTIONS = 3  # beyond one for each trimmer, of which the pieces are made
_MOST_TRIMMERS = 5  # the dual has too many vertices past this, and only the first piece is given
_FURTHER_PIECES = 3  # one step of the outer solver seldom crosses more kinks than this
_SINGULAR = 1e-9  # the determinant of a basis, whose entries are at most 1
_ROUNDING = 1e-9  # of a weight
_SAME_WEIGHTS = 1e-3  # the solver's multipliers are about this accurate


class TunedBoard(NamedTuple):
    """One manufactured circuit after tuning: its trimmer settings, worst cases and slopes.

    `place` holds its initial part values, each from -1 to 1 across the tolerance. `aims` holds the
    worst case of each limit that tuning minimises. The fields that end in `pulls` hold the
    gradients of errors by those initial part values.
    """

    place: Floats  # (n,)
    settings: Floats  # (n,)
    adjusted: bool  # some trimmer moves some aim
    pieces: WorstCaseTable  # the largest piece of V first. Aims that no trimmer moves come last
    piece_pulls: Floats  # (pieces, n)
    aims: WorstCaseTable  # the worst of each aim, with the gradient of its group's first piece
    aim_pulls: Floats  # (aims, n), with the settings held
    situations: Floats  # (aims, c + n) in which those cases lie
    # The worst of each guard that the trimmers may have moved, without a gradient.
    guards: WorstCaseTable

    @property
    def worst_tunable_error(self) -> float:
        """The board's largest error after tuning, among the limits that a trimmer affects.

        If no trimmer affects any limit, it is the largest error of all.
        """
        return float(self.pieces.error[0])

    @property
    def worst_error_of_all_limits(self) -> float:
        """The largest error of all the limits tuned for, even those that no trimmer affects."""
        return self.aims.worst_error


class _TunedErrorBranch(NamedTuple):
    """One smooth branch of the error after tuning, which is only piecewise smooth.

    A branch is a weighted sum of sampled errors, and comes with its gradients. It is reported under
    the limit and the frequency of one of those samples.
    """

    limit: int
    sample: WorstErrorSample  # with the value of the whole sum as its error
    gradient: Floats  # by the nominal values
    pull: Floats


class _WeightedErrorSum(NamedTuple):
    """A weighted sum of one board's sampled errors, and the trimmer settings it holds at.

    The errors are those of the limits that one group of trimmers affects.
    """

    weights: Floats
    value: float
    settings: Floats


def tuned_board_from(tuner: TrimmerTuner, tuning: BoardTuningState) -> TunedBoard:
    """Convert a finished tuning into a `TunedBoard`, with its worst cases and gradients."""
    pieces = []
    aims = {index: _error_branch_from_worst_sample(tuner, tuning, index) for index in tuner.aims}
    idle = set(aims)
    for group in tuning.groups:
        members = [index for index in group.tables if index in aims]
        value = max(tuning.worst[index].error for index in members)
        sums = [_WeightedErrorSum(group.multipliers, value, tuning.settings)]
        if len(group.trimmers) <= _MOST_TRIMMERS:
            vertices = _next_best_dual_solutions(tuner, tuning, group)
            sums += [vertex._replace(value=min(vertex.value, value)) for vertex in vertices]
        first, *further = _error_branches_from_sums(tuner, tuning, group, sums)
        pieces += [first, *further]
        aims |= {index: aims[index]._replace(gradient=first.gradient) for index in members}
        idle -= set(members)
    idle_pieces = [aims[index] for index in sorted(idle)]
    for index in sorted(idle):
        idle_pieces += _error_branches_of_lower_peaks(tuner, tuning, index)
    pieces = [*_sort_by_falling_error(pieces), *_sort_by_falling_error(idle_pieces)]
    level = np.zeros(len(tuning.place))
    guards = [
        _TunedErrorBranch(index, tuning.worst[index], level, level)
        for index in tuner.guards
        if index in tuning.worst
    ]
    return TunedBoard(
        place=tuning.place,
        settings=tuning.settings,
        adjusted=bool(tuning.groups),
        pieces=_error_branches_as_cases(tuner, tuning, pieces),
        piece_pulls=np.array([piece.pull for piece in pieces]),
        aims=_error_branches_as_cases(tuner, tuning, list(aims.values())),
        aim_pulls=np.array([piece.pull for piece in aims.values()]),
        situations=np.array([piece.sample.situation for piece in aims.values()]),
        guards=_error_branches_as_cases(tuner, tuning, guards),
    )


def tuned_error_gradients(tuner: TrimmerTuner, tuning: BoardTuningState) -> Floats:
    """Return the gradient of each minimised limit's tuned error by the nominal values.

    The array has a row for each limit. It is quicker than building a whole `TunedBoard`, whose
    `aims.gradient` is the same.
    """
    gradients: dict[int, Floats] = {}
    for group in tuning.groups:
        lagrangian = _WeightedErrorSum(group.multipliers, 0.0, tuning.settings)
        [piece] = _error_branches_from_sums(tuner, tuning, group, [lagrangian])
        gradients |= dict.fromkeys(group.tables, piece.gradient)
    for index in set(tuner.aims) - set(gradients):
        gradients[index] = _error_branch_from_worst_sample(tuner, tuning, index).gradient
    return np.array([gradients[index] for index in tuner.aims])


def _sort_by_falling_error(error_branches: list[_TunedErrorBranch]) -> list[_TunedErrorBranch]:
    return sorted(error_branches, key=lambda piece: -piece.sample.error)


def _error_branches_as_cases(
    tuner: TrimmerTuner, tuning: BoardTuningState, error_branches: list[_TunedErrorBranch]
) -> WorstCaseTable:
    if not error_branches:
        empty = WorstCaseTable.empty(len(tuning.place))
        return replace(empty, settings=empty.offsets)
    places = np.tile(tuning.place, (len(error_branches), 1))
    situations = np.array([piece.sample.situation for piece in error_branches])
    return WorstCaseTable(
        key=np.full(len(error_branches), NO_KEY),
        limit=np.array([piece.limit for piece in error_branches]),
        frequency=np.array([piece.sample.frequency for piece in error_branches]),
        peak=np.zeros(len(error_branches), bool),
        offsets=tuner.situations.to_box_offsets(places, situations),
        error=np.array([piece.sample.error for piece in error_branches]),
        gradient=np.array([piece.gradient for piece in error_branches]),
        settings=np.tile(tuning.settings, (len(error_branches), 1)),
    )


def _weighted_error_gradients(
    tuner: TrimmerTuner,
    tuning: BoardTuningState,
    table: BoardErrorTable,
    weights: Floats,
    trimmer_settings: Floats,
) -> Floats:
    """Return two gradients of each of K weighted sums of the table's errors, shaped (2, K, n).

    The first is by the nominal values, and the second by the board's position within the
    tolerances. `weights` and `trimmer_settings` have a row for each sum.
    """
    by_sample = weights.reshape(len(weights), *table.error.shape)
    by_parameter = np.einsum("ksf,sfi->ksi", by_sample, table.by_parameter)
    box = tuner.probes[tuner.aims[0]].box
    by_nominal = box.gradient_by_nominal(table.offsets, by_parameter, trimmer_settings[:, None])
    by_place = tuner.situations.value_slopes_by_part_offset(tuning.place, table.plan.situations)
    return np.array([by_nominal, by_place * by_parameter]).sum(axis=2)


def _error_sample_at_flat_index(
    table: BoardErrorTable, flat_index: int, error: float
) -> WorstErrorSample:
    """Return the frequency, conditions and drift at one flat index of a table of errors."""
    situation, column = divmod(flat_index, table.error.shape[1])
    frequency = float(table.plan.frequencies[column])
    return WorstErrorSample(error, frequency, table.plan.situations[situation], np.empty(0))


def _error_branch_from_sample(
    tuner: TrimmerTuner, tuning: BoardTuningState, limit_index: int, flat_index: int
) -> _TunedErrorBranch:
    table = tuning.tables[limit_index]
    weights = np.eye(1, table.error.size, flat_index)
    gradient, pull = _weighted_error_gradients(
        tuner, tuning, table, weights, tuning.settings[None]
    )[:, 0]
    sample = _error_sample_at_flat_index(table, flat_index, float(table.error.flat[flat_index]))
    return _TunedErrorBranch(limit_index, sample, gradient, pull)


def _error_branch_from_worst_sample(
    tuner: TrimmerTuner, tuning: BoardTuningState, limit_index: int
) -> _TunedErrorBranch:
    """Return one limit's worst error after tuning, with its largest sample's gradients."""
    top = int(tuning.tables[limit_index].error.argmax())
    return _error_branch_from_sample(tuner, tuning, limit_index, top)._replace(
        sample=tuning.worst[limit_index]
    )


def _error_branches_of_lower_peaks(
    tuner: TrimmerTuner, tuning: BoardTuningState, limit_index: int
) -> list[_TunedErrorBranch]:
    """Return the few next-highest peaks of one limit's error after tuning, with gradients."""
    errors = tuning.tables[limit_index].error.ravel()
    rows = _flat_indices_of_peaks(tuner, {limit_index: tuning.tables[limit_index]})
    rows = rows[np.argsort(-errors[rows], kind="stable")]
    return [
        _error_branch_from_sample(tuner, tuning, limit_index, row)
        for row in rows[1 : 1 + _FURTHER_PIECES]
    ]


def _error_branches_from_sums(
    tuner: TrimmerTuner,
    tuning: BoardTuningState,
    group_solution: TrimmerGroupSolution,
    weighted_sums: list[_WeightedErrorSum],
) -> list[_TunedErrorBranch]:
    """Turn weighted sums of sampled errors into smooth branches of the error after tuning.

    That error is only piecewise smooth, and each branch comes with its gradients. A branch is
    reported under the minimised limit that has the largest weight in its sum.
    """
    weights, values, settings = map(np.array, zip(*weighted_sums, strict=True))
    derivatives = np.zeros((2, *settings.shape))
    shares = {}
    for index, table in group_solution.tables.items():
        shares[index] = weights[:, : table.error.size]
        weights = weights[:, table.error.size :]
        if shares[index].any():
            slope = group_solution.lines[index].slope
            derivatives += slope * _weighted_error_gradients(
                tuner, tuning, table, shares[index], settings
            )
    aims = [
        index
        for index in group_solution.tables
        if group_solution.lines[index] == AffineErrorTransform()
    ]
    largest = {index: shares[index].max(axis=1).tolist() for index in aims}
    pieces = []
    for k, value in enumerate(values.tolist()):
        index = max(aims, key=lambda i: (largest[i][k], tuning.worst[i].error))
        table = group_solution.tables[index]
        row = shares[index][k].argmax() if largest[index][k] else table.error.argmax()
        pieces.append(
            _TunedErrorBranch(
                index, _error_sample_at_flat_index(table, int(row), value), *derivatives[:, k]
            )
        )
    return pieces


def _flat_indices_of_peaks(tuner: TrimmerTuner, tables: dict[int, BoardErrorTable]) -> Ints:
    """Return the flat indices of the tabulated errors that are peaks over frequency.

    For a limit at fixed frequencies, every entry counts.
    """
    marks = []
    for index, table in tables.items():
        is_peak = np.ones(table.error.shape, dtype=bool)
        if tuner.probes[index].limit.spec.domain.continuous_range:
            rises = table.error[:, 1:] > table.error[:, :-1]
            is_peak[:, 1:] &= rises
            is_peak[:, :-1] &= ~rises
        marks.append(is_peak.ravel())
    return np.flatnonzero(np.concatenate(marks))


def _next_best_dual_solutions(
    tuner: TrimmerTuner, tuning: BoardTuningState, group_solution: TrimmerGroupSolution
) -> list[_WeightedErrorSum]:
    """Return the next-best basic solutions of the dual of the linearised tuning problem.

    They show which errors will become active next, and so where the error after tuning has its next
    kinks.
    """
    count = len(group_solution.trimmers)
    functions, by_trimmer = minimax_values_and_jacobian(
        group_solution.tables, group_solution.lines, group_solution.trimmers
    )
    if not np.isfinite(functions).all():
        return []
    peaks = _flat_indices_of_peaks(tuner, group_solution.tables)
    rows = peaks[np.argsort(-functions[peaks], kind="stable")[: count + _SPARE_FUNCTIONS]]
    present = tuning.settings[group_solution.trimmers]
    nearer_ends = np.where(present < 0, -1.0, 1.0)

    # The dual has a row for each function and each nearer end: its slopes, and 1 for a function.
    slopes = by_trimmer[rows] * tuner.reach[group_solution.trimmers]
    scale = np.abs(slopes).max() or 1.0
    matrix = np.zeros((len(rows) + count, count + 1))
    matrix[: len(rows), :count] = slopes / scale
    matrix[: len(rows), count] = 1.0
    matrix[len(rows) :, :count] = np.diag(nearer_ends)
    values = np.concatenate([functions[rows], scale * (np.abs(present) - 1)])
    bases = _index_combinations(len(matrix), count + 1)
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
        settings[group_solution.trimmers] = np.where(
            vertex[len(rows) :] > _ROUNDING, nearer_ends, present
        )
        if np.abs(weights - group_solution.multipliers).max() > _SAME_WEIGHTS:
            pieces.append(_WeightedErrorSum(weights, float(vertex @ values), settings))
    return pieces[:_FURTHER_PIECES]


@cache
def _index_combinations(index_count: int, subset_size: int) -> Ints:
    """Return every way to choose `subset_size` indices out of `range(count)`."""
    return np.array(list(combinations(range(index_count), subset_size)), dtype=np.int64).reshape(
        -1, subset_size
    )
