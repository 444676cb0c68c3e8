"""The parts of the search for the worst tuned board that run on workers.

Each takes the boards' part offsets and their trimmer settings, with a row for each board.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats
from design.solvers.interface import FunctionValuesAndJacobian, NotFiniteError
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.tuning.pieces import TunedBoard, tuned_board_from
from tolerance.worstcase.tuning.setup import TuningSetup
from tolerance.worstcase.tuning.tuner import TrimmerTuner, minimax_solver_on_unit_box

_SAME_SETTING = 0.05  # of half a trimmer's range: a solver may stop this far from a flat optimum


class TuningTask(NamedTuple):
    """A worker's task: build a `TrimmerTuner` from `setup`, and call `function` with it."""

    setup: TuningSetup
    function: Callable[..., list[Any]]
    arguments: tuple[Any, ...]  # after the tuner


def run_tuning_task(problem: ToleranceProblem, task: TuningTask) -> list[Any]:
    """Run a task on a worker, which holds the `problem`."""
    return task.function(task.setup.build_tuner(problem), *task.arguments)


def tune_boards(
    tuner: TrimmerTuner, part_offsets: Floats, trimmer_settings: Floats
) -> list[TunedBoard]:
    """Tune the board in each row of `part_offsets`, starting from its row of `trimmer_settings`."""
    return [
        tuned_board_from(tuner, tuning) for tuning in tuner.tune(part_offsets, trimmer_settings)
    ]


def worst_errors_at_fixed_trimmers(
    tuner: TrimmerTuner,
    part_offsets: Floats,
    trimmer_settings: Floats,
    search_between_samples: bool,
) -> list[Floats]:
    """Return each board's largest error for each limit tuned for, at fixed trimmer settings.

    Only the planned samples are evaluated, unless `search_between_samples` asks for a search
    between them. The errors are infinite at a setting that violates a limit of higher priority.
    """
    errors = {}
    for index, probe in tuner.probes.items():
        plan = tuner.plans[index]
        sampled = probe.largest_sampled_errors(part_offsets, trimmer_settings, plan)
        errors[index] = sampled.max(axis=1)
        if search_between_samples:
            worst = probe.search_worst_point_per_board(
                part_offsets, trimmer_settings, plan, plan.situations[sampled.argmax(axis=1)]
            )
            errors[index] = np.maximum(errors[index], [sample.error for sample in worst])
    table = np.column_stack([errors[index] for index in tuner.aims])
    for index in tuner.guards:
        table[errors[index] > 0] = np.inf
    return list(table)


def maximise_error_after_tuning(
    tuner: TrimmerTuner, part_offsets: Floats, trimmer_settings: Floats, max_steps: int
) -> list[TunedBoard]:
    """Move each board's part values to a local maximum of the error that remains after tuning.

    Each board takes at most `max_steps` steps. A board may have several locally best trimmer
    settings, and its error is the least of theirs. The maximum then lies where two of them tie, so
    each is followed as a function of its own.
    """
    boards = tune_boards(
        tuner,
        np.vstack([part_offsets, part_offsets]),
        np.vstack([trimmer_settings, -trimmer_settings]),
    )
    return [
        _maximise_error_of_one_board(tuner, boards[row :: len(part_offsets)], max_steps)
        for row in range(len(part_offsets))
    ]


def _maximise_error_of_one_board(
    tuner: TrimmerTuner, highest: list[TunedBoard], max_steps: int
) -> TunedBoard:
    """Move one board's part values to maximise its error after tuning. Return the worst board.

    `highest` holds that board twice, tuned from two opposite trimmer settings.
    """
    toleranced = tuner.situations.toleranced
    if np.abs(highest[0].settings - highest[1].settings).max() < _SAME_SETTING:
        highest = [_board_with_least_error(highest)]

    def negative_errors(x: Floats) -> FunctionValuesAndJacobian:
        nonlocal highest
        place = np.zeros(len(toleranced))
        place[toleranced] = x
        branches = highest
        if not np.array_equal(place, highest[0].place):
            starts = np.array([board.settings for board in highest])
            branches = tune_boards(tuner, np.tile(place, (len(starts), 1)), starts)
        highest = max(
            highest,
            branches,
            key=lambda boards: _board_with_least_error(boards).worst_tunable_error,
        )
        errors = np.array([board.worst_tunable_error for board in branches])
        pulls = np.array([board.piece_pulls[0, toleranced] for board in branches])
        return FunctionValuesAndJacobian(-errors, -pulls, np.arange(len(branches)))

    with suppress(NotFiniteError):
        start = highest[0].place[toleranced]
        minimax_solver_on_unit_box(negative_errors, start, max_steps, tuner.problem.noise).solve()
    return _board_with_least_error(highest)


def _board_with_least_error(alternative_tunings: list[TunedBoard]) -> TunedBoard:
    return min(alternative_tunings, key=lambda board: board.worst_tunable_error)
