"""The range of a quantity that has no limit, over boards that are tuned for the other ones.

Such a quantity has no say in the settings. It is measured on the boards that the search has tuned
anyway, and on those that are worst without tuning. A thorough search then goes from the worst of
them to its neighbouring vertices, for as long as one of those is worse.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from tolerance.worstcase.cases import NO_KEY, WorstCaseTable
from tolerance.worstcase.conditions import sweep_settings_for_many_boards
from tolerance.worstcase.tuning.population import TunedBoardStore, part_offsets_and_trimmer_settings
from tolerance.worstcase.tuning.probes import TunedLimitEvaluator, TuningSamplePlan
from tolerance.worstcase.tuning.setup import initial_frequency_grid
from tolerance.worstcase.tuning.situations import ConditionAndDriftSpace

_MOST_ROUNDS = 6  # of tuning a board's neighbours. A nearly linear quantity needs two


def worst_tuned_case_of_reported_spec(
    tuned_boards: TunedBoardStore,
    limit_index: int,
    starting_cases: WorstCaseTable,
    is_thorough: bool,
) -> WorstCaseTable:
    """Return the extreme value after tuning of a quantity that has no limit and no goal.

    The result is a table of one case. `limit_index` selects the quantity and its side in
    `problem.all_limits`. `starting_cases` holds outcomes to try first.
    """
    problem = tuned_boards.problem
    nominal = tuned_boards.setup.nominal
    situations = ConditionAndDriftSpace(problem, nominal)
    probe = TunedLimitEvaluator(problem, limit_index, nominal, situations)
    hinted_places, hinted_situations = situations.decompose_box_offsets(starting_cases.offsets)
    grid = initial_frequency_grid(problem, limit_index, nominal)
    plan = TuningSamplePlan(
        grid,
        situations.all_low_and_all_high_conditions(),
        grid,
        sweep_settings_for_many_boards(problem, [probe.limit]),
    )
    plan = plan.with_extra_samples(starting_cases.frequency, hinted_situations)
    tuned_boards.tune_new_boards(hinted_places)

    def worst_board() -> tuple[Floats, Floats, dict[bytes, float]]:
        """Return the worst board's place and settings, and the error at each board's place."""
        places, settings = part_offsets_and_trimmer_settings(tuned_boards.boards)
        errors = probe.largest_sampled_errors(places, settings, plan).max(axis=1)
        by_place = dict(zip(map(np.ndarray.tobytes, places + 0.0), errors, strict=True))
        return places[errors.argmax()], settings[errors.argmax()], by_place

    place, settings, _ = worst_board()
    parts = np.flatnonzero(tuned_boards.toleranced)
    for _ in range(_MOST_ROUNDS if is_thorough else 0):
        vertex = np.where(place < 0, -1.0, 1.0) * tuned_boards.toleranced + 0.0
        neighbours = np.tile(vertex, (len(parts), 1))
        neighbours[np.arange(len(parts)), parts] *= -1
        if not tuned_boards.tune_new_boards(np.vstack([vertex, neighbours])):
            break
        errors = worst_board()[2]
        is_worse = [errors[row.tobytes()] > errors[vertex.tobytes()] for row in neighbours]
        vertex[parts[is_worse]] *= -1
        tuned_boards.tune_new_boards(vertex[None])
        place, settings, _ = worst_board()

    suspect = probe.predict_worst_conditions_and_drift(
        place, probe.tabulate_errors(place, settings, plan)
    )
    [sample] = probe.search_worst_point_per_board(place[None], settings[None], plan, suspect[None])
    return WorstCaseTable(
        key=np.array([NO_KEY]),
        limit=np.array([limit_index]),
        frequency=np.array([sample.frequency]),
        peak=np.zeros(1, bool),
        offsets=situations.to_box_offsets(place[None], sample.situation[None]),
        error=np.array([sample.error]),
        gradient=np.zeros((1, len(nominal))),
        settings=settings[None],
    )
