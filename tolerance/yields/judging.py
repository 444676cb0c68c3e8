"""The largest errors of drawn boards, each under its own worst conditions.

A full search of every board's conditions would take ten times as long as a few trials. So a pilot
of boards is searched in full, and shows under which conditions boards are at their worst and how
much a few trials there can miss. Every board gets those trials. A board that passes them narrowly
enough to be in doubt is then searched in full too, for the limits that are in doubt.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.boards import ManufacturedBoardBatch
from tolerance.worstcase.box import LimitToleranceBox
from tolerance.worstcase.conditions import (
    ConditionRanges,
    find_worst_conditions,
    sweep_settings_for_many_boards,
)
from tolerance.worstcase.peaks import largest_errors_and_their_frequencies
from tolerance.yields.screening import (
    FrequencyScreeningGrid,
    build_screening_grid,
    largest_errors_by_screening,
)

_MOST_CORNERS = 8  # a limit's worst conditions are all tried if they are as few as this
_SPREAD_TRIALS = 4  # and otherwise this many of them, from across their range
# A board is in doubt within this many times the pilot's largest shortfall of its limit, plus this
# share of the pilot's range of errors. The pilot holds the extremes of the worst-case search.
_SHORTFALLS = 4.0
_RANGE_SHARE = 0.05


class WorstErrorsPerBoard(NamedTuple):
    """Each board's largest error for each limit, with the offsets and frequency that give it."""

    offsets: Floats  # (P, L, n) in the tolerance box; (P, 1, n) where there are no conditions
    error: Floats  # (P, L); minus infinity for poles that did not have to be found
    frequency: Floats  # (P, L)


class PassFailCheckPlan(NamedTuple):
    """The frequencies and operating conditions at which each sampled board is evaluated."""

    screens: dict[int, FrequencyScreeningGrid]  # for each limit of a cheap model, by its index
    called: tuple[int, ...]  # the limits of a costly model that are evaluated
    conditions: Floats  # (K, c) under which every board is tried
    doubt: Floats  # (L,) how far below zero an error in those trials leaves a board in doubt
    used_pilot: bool  # its boards had to be evaluated
    spares_poles: bool = False  # a cheap model's poles are not found where they are surely stable

    def includes_limit(self, limit_index: int) -> bool:
        """Say whether boards are checked against the limit with this index in `all_limits`."""
        return limit_index in self.screens or limit_index in self.called


def plan_pass_fail_checks(
    pilot_boards: ManufacturedBoardBatch,
    trimmer_settings: Floats | None,
    known_bad_conditions: Floats,
    frequency_count: int,
    limits_to_skip: Collection[int] = (),
) -> PassFailCheckPlan:
    """Choose the frequencies and conditions at which to check boards, from a pilot sample.

    `trimmer_settings` holds the pilot's trimmer settings. `known_bad_conditions` holds rows of
    operating conditions that the worst-case search has found to be bad. A cheap model's bands are
    first sampled at about `frequency_count` frequencies. The limits whose indices are in
    `limits_to_skip` are not checked.
    """
    problem = pilot_boards.problem
    ranges = ConditionRanges.from_problem(problem)
    count = len(pilot_boards.places)
    rows = np.arange(count)
    tried = np.vstack(
        [known_bad_conditions, ranges.log_scale_to_linear_offsets(ranges.coarse_condition_grid())]
    )
    offsets = pilot_boards.offsets_under_conditions(rows, tried[rows % len(tried)])
    screens = {}
    judged = sorted(set(range(len(problem.all_limits))) - set(limits_to_skip))
    for index in judged:
        if search_method_and_budgets_for(problem, [problem.all_limits[index]]).spare_evaluations:
            box = LimitToleranceBox(problem, index, pilot_boards.nominal, problem.tolerances)
            screens[index] = build_screening_grid(
                box, box.values_at_offsets(offsets, trimmer_settings), frequency_count
            )
    called = tuple(index for index in judged if index not in screens)
    has_bands = any(problem.all_limits[index].spec.domain.continuous_range for index in screens)
    plan = PassFailCheckPlan(
        screens, called, tried[:1], np.zeros(len(problem.all_limits)), has_bands
    )
    called_poles = [index for index in called if index >= len(problem.limits)]
    if not (len(ranges.parameters) or called_poles):
        return plan

    trials = _ConditionTrialRecorder(plan, pilot_boards, trimmer_settings)
    worst = find_worst_conditions(
        trials.evaluate_and_record,
        ranges,
        count,
        known_bad_conditions,
        sweep_settings_for_many_boards(problem),
        noise=_error_noise_per_limit(problem),
    )
    # A costly model's poles take a simulation of their own. The boards are spared it if the pilot
    # is stable, since that holds the least stable outcome of the worst-case search. That search
    # says nothing of the boards beyond the tolerances, which parts that are not cut off reach.
    spared = [index for index in called_poles if worst.error[:, index].max() <= 0]
    if not all(part.truncate for part in problem.parameters):
        spared = []
    kept = [index for index in judged if index not in spared]
    plan = plan._replace(
        called=tuple(index for index in called if index not in spared), used_pilot=True
    )
    if not len(ranges.parameters):
        return plan
    typical = np.vstack([_representative_conditions(worst.conditions[:, index]) for index in kept])
    plan = plan._replace(conditions=np.unique(typical, axis=0))
    errors = (
        _ConditionTrialRecorder(plan, pilot_boards, trimmer_settings)
        .worst_over_planned_conditions()
        .error
    )
    doubt = np.zeros(len(problem.all_limits))
    for index in kept:
        doubt[index] = _margin_threshold_for_full_search(worst.error[:, index], errors[:, index])
    return plan._replace(doubt=doubt)


def worst_errors_of_boards(
    plan: PassFailCheckPlan, boards: ManufacturedBoardBatch, trimmer_settings: Floats | None
) -> WorstErrorsPerBoard:
    """Return each board's worst error for each limit, with its trimmers at `trimmer_settings`.

    The errors are only as exact as is needed to tell a pass from a failure.
    """
    problem = boards.problem
    trials = _ConditionTrialRecorder(plan, boards, trimmer_settings)
    result = trials.worst_over_planned_conditions()
    if not plan.doubt.any():
        return result
    in_doubt = (result.error <= 0) & (result.error > -plan.doubt)
    in_doubt[:, np.flatnonzero(problem.goals)] = False
    rows = np.flatnonzero(in_doubt.any(axis=1))
    if not len(rows):
        return result

    doubtful = boards._replace(places=boards.places[rows])
    trials = _ConditionTrialRecorder(
        plan, doubtful, None if trimmer_settings is None else trimmer_settings[rows]
    )
    worst = find_worst_conditions(
        trials.evaluate_and_record,
        ConditionRanges.from_problem(problem),
        len(rows),
        plan.conditions,
        sweep_settings_for_many_boards(problem),
        threshold=0.0,
        noise=_error_noise_per_limit(problem),
        full_search_mask=in_doubt[rows],
    )
    for column, searched in zip(
        result, trials.collect_trial_results(worst.conditions, worst.trial), strict=True
    ):
        column[rows] = searched
    return result


class _ConditionTrialRecorder:
    """Evaluates boards under given conditions, and remembers the result of every trial."""

    def __init__(
        self, plan: PassFailCheckPlan, boards: ManufacturedBoardBatch, settings: Floats | None
    ) -> None:
        problem = boards.problem
        self._plan = plan
        self._boards = boards
        self._settings = settings
        self._boxes = [
            LimitToleranceBox(problem, index, boards.nominal, problem.tolerances)
            for index in range(len(problem.all_limits))
        ]
        self._errors: list[Floats] = []
        self._frequencies: list[Floats] = []

    def evaluate_and_record(self, board_indices: Ints, conditions: Floats) -> Floats:
        """Evaluate the given boards under `conditions`. Return the errors by board and limit."""
        return self._errors_at_offsets(
            board_indices, self._boards.offsets_under_conditions(board_indices, conditions)
        )

    def _errors_at_offsets(self, board_indices: Ints, offsets: Floats) -> Floats:
        boards = self._boards
        settings = None if self._settings is None else self._settings[board_indices]
        points = self._boxes[0].values_at_offsets(offsets, settings)
        error = np.full((len(board_indices), len(self._boxes)), -np.inf)
        frequency = np.zeros(error.shape)
        screens = self._plan.screens
        if self._plan.spares_poles:
            screens = {i: s for i, s in screens.items() if not s.is_surely_stable(points)}
        for index, errors, frequencies in largest_errors_by_screening(self._boxes, screens, points):
            error[:, index] = errors
            frequency[:, index] = frequencies
        called = list(self._plan.called)
        if called:
            largest = largest_errors_and_their_frequencies(
                boards.problem, boards.nominal, called, points
            )
            error[:, called], frequency[:, called] = largest
        self._errors.append(error)
        self._frequencies.append(frequency)
        return error

    def worst_over_planned_conditions(self) -> WorstErrorsPerBoard:
        """Evaluate every board under all the planned conditions, and return its worst errors."""
        count = len(self._boards.places)
        conditions = self._plan.conditions
        rows = np.tile(np.arange(count), len(conditions))
        offsets = self._boards.offsets_under_conditions(rows, conditions.repeat(count, axis=0))
        error = self._errors_at_offsets(rows, offsets)
        frequency = self._frequencies[-1]
        if not conditions.shape[1]:
            return WorstErrorsPerBoard(offsets[:, None], error, frequency)
        by_condition = error.reshape(len(conditions), -1)
        size = by_condition.shape[1]
        worst = by_condition.argmax(axis=0) * size + np.arange(size)  # flat indices into `error`
        worst = worst.reshape(count, -1)
        trials = worst // len(self._boxes)
        return WorstErrorsPerBoard(
            offsets.take(trials, axis=0), error.take(worst), frequency.take(worst)
        )

    def collect_trial_results(
        self, conditions: Floats, evaluation_numbers: Ints
    ) -> WorstErrorsPerBoard:
        """Collect earlier evaluations as `WorstErrorsPerBoard`, one for each board and limit.

        `evaluation_numbers` holds the evaluations' serial numbers, with a row for each board and a
        column for each limit. `conditions` holds the operating conditions of those evaluations.
        """
        count, limits = evaluation_numbers.shape
        # Many limits are at their worst in the same trial, whose offsets are worked out once.
        _, first, copies = np.unique(
            evaluation_numbers.ravel(), return_index=True, return_inverse=True
        )
        distinct = conditions.reshape(evaluation_numbers.size, -1)[first]
        offsets = self._boards.offsets_under_conditions(first // limits, distinct)
        return WorstErrorsPerBoard(
            offsets[copies].reshape(count, limits, -1),
            np.take_along_axis(np.vstack(self._errors), evaluation_numbers, axis=0),
            np.take_along_axis(np.vstack(self._frequencies), evaluation_numbers, axis=0),
        )


def _error_noise_per_limit(problem: ToleranceProblem) -> Floats:
    return problem.model.capabilities.noise * np.array(
        [x.largest_weighted_level for x in problem.all_limits]
    )


def _representative_conditions(conditions: Floats) -> Floats:
    """Choose a few typical rows from the operating conditions at which boards were worst."""
    distinct = np.unique(conditions, axis=0)
    if len(distinct) <= _MOST_CORNERS and (np.abs(distinct) == 1).all():
        return distinct
    return distinct[np.linspace(0, len(distinct) - 1, _SPREAD_TRIALS).round().astype(int)]


def _margin_threshold_for_full_search(
    errors_after_full_search: Floats, errors_at_planned_conditions: Floats
) -> float:
    """Return the margin below which a board's conditions need a full search, for one limit.

    It is derived from the pilot sample's errors after a full search (`errors_after_full_search`),
    and at only the planned conditions (`errors_at_planned_conditions`).
    """
    missed = errors_after_full_search > errors_at_planned_conditions
    shortfall = (errors_after_full_search[missed] - errors_at_planned_conditions[missed]).max(
        initial=0.0
    )
    finite = errors_after_full_search[np.isfinite(errors_after_full_search)]
    return float(_SHORTFALLS * shortfall + (_RANGE_SHARE * np.ptp(finite) if len(finite) else 0.0))
