"""Accounting for every vertex of the tolerances, while tuning only a few of them.

Any setting bounds a board's tuned error from above. So the settings of all vertices are predicted
from the boards tuned so far, and only a vertex that is then above the worst case is tuned itself.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from tolerance.worstcase.tuning.population import TunedBoardStore
from tolerance.worstcase.tuning.tasks import worst_errors_at_fixed_trimmers

# One look at all vertices may take this long, by the model's estimate of its cost. That is about
# what the rest of a thorough search takes, and it allows some 16 parts in a small filter.
_LOOK_SECONDS = 2.0
_MOST_PARTS = 20  # the places of more vertices would take gigabytes
_SAMPLED = 2048  # vertices that are looked at where there are too many
_MOST_TUNED = 1500  # boards, which take some ten seconds. With more in doubt, the bounds are no use
_WAVE = 48  # boards that are tuned before the predictions are renewed
_LOCATED = 96  # vertices just below the worst case, whose peaks between the samples are located
_FOR_MARGINS = 4  # vertices for each aim, since a prediction ranks them only roughly
_LOOKS_IN_TASK = 1024
_LOCATED_IN_TASK = 24


def tune_vertices_that_may_be_worst(
    tuned_boards: TunedBoardStore, vertex_policy: str, rng: np.random.Generator
) -> bool:
    """Tune each vertex that could be the worst. Return whether all the others were ruled out."""
    _add_worst_conditions_to_plans(tuned_boards)
    places, is_complete = _all_or_sampled_vertices(tuned_boards, vertex_policy, rng)
    places = places[[not tuned_boards.is_already_tuned(place) for place in places]]
    if not len(places):
        return is_complete
    # The boards that need the most of each trimmer's range teach the predictor the most.
    guesses = tuned_boards.predict_trimmer_settings(places)
    tuned_boards.tune_new_boards(
        places[np.concatenate([guesses.argmin(axis=0), guesses.argmax(axis=0)])]
    )

    bounds = np.full((len(places), len(tuned_boards.setup.aims)), np.inf)
    settings = np.zeros(places.shape)
    located = np.zeros(len(places), dtype=bool)
    while vertex_policy == "all" or len(tuned_boards) < _MOST_TUNED:
        bars = _new_worst_case_error_thresholds(tuned_boards)
        if np.isinf(bars).all():
            return False
        bars = np.minimum(bars, np.finfo(float).max)
        doubtful = np.flatnonzero((bounds > bars).any(axis=1) & ~located)
        if len(doubtful):
            guesses = tuned_boards.predict_trimmer_settings(places[doubtful])
            looks = tuned_boards.run(
                worst_errors_at_fixed_trimmers, _LOOKS_IN_TASK, places[doubtful], guesses, False
            )
            errors = np.array(looks)
            better = _largest_excess_over_thresholds(
                errors, bars
            ) < _largest_excess_over_thresholds(bounds[doubtful], bars)
            better |= np.isinf(bounds[doubtful]).all(axis=1)
            bounds[doubtful[better]] = errors[better]
            settings[doubtful[better]] = guesses[better]
        excess = _largest_excess_over_thresholds(bounds, bars)
        ranking = np.argsort(-excess, kind="stable")
        rows = ranking[:_WAVE][excess[ranking[:_WAVE]] > 0]
        if len(rows):
            tuned_boards.tune_new_boards(places[rows], settings[rows])
            bounds[rows] = -np.inf
        elif located.any():
            # An aim that does not set the worst case has its least margin on yet other boards.
            tightest = np.argsort(-bounds, axis=0, kind="stable")[:_FOR_MARGINS].ravel()
            tuned_boards.tune_new_boards(places[tightest])
            return is_complete
        else:
            located[ranking[:_LOCATED]] = True
            rows = np.flatnonzero(located & (excess > -np.inf))
            exact = tuned_boards.run(
                worst_errors_at_fixed_trimmers, _LOCATED_IN_TASK, places[rows], settings[rows], True
            )
            bounds[rows] = np.reshape(exact, (-1, bounds.shape[1]))
    return False


def _new_worst_case_error_thresholds(tuned_boards: TunedBoardStore) -> Floats:
    """Return, for each limit, the error that a board must exceed to change the worst case."""
    boards = tuned_boards.boards
    worst = np.max([board.aims.error for board in boards], axis=0)
    worst = np.maximum(worst, max(board.worst_tunable_error for board in boards))
    return worst + [
        tuned_boards.setup.precision * tuned_boards.response_magnitude(e) for e in worst
    ]


def _largest_excess_over_thresholds(errors: Floats, thresholds: Floats) -> Floats:
    """Return the most by which each board's `errors` exceed the `thresholds`.

    A limit whose worst error is already infinite is ignored.
    """
    return (errors - thresholds)[:, thresholds < np.finfo(float).max].max(axis=1)


def _add_worst_conditions_to_plans(tuned_boards: TunedBoardStore) -> None:
    """Add each limit's worst conditions and drift so far to the samples of every board."""
    plans = dict(tuned_boards.setup.plans)
    for row, board in enumerate(tuned_boards.worst_board_per_limit()):
        index = tuned_boards.setup.aims[row]
        plans[index] = plans[index].with_extra_samples([], board.situations[row])
    tuned_boards.setup = tuned_boards.setup._replace(plans=plans)


def _all_or_sampled_vertices(
    tuned_boards: TunedBoardStore, vertex_policy: str, rng: np.random.Generator
) -> tuple[Floats, bool]:
    """Return the offsets of all vertices, or of a random sample, and whether they are all."""
    problem = tuned_boards.problem
    seconds_each = sum(
        len(plan.frequencies)
        * len(plan.situations)
        * problem.all_limits[index].spec.measurement.seconds_per_evaluation(problem.model)
        for index, plan in tuned_boards.setup.plans.items()
        if index in tuned_boards.setup.aims
    )
    parts = int(tuned_boards.toleranced.sum())
    is_possible = parts <= _MOST_PARTS and vertex_policy != "search"
    if is_possible and (vertex_policy == "all" or seconds_each * 2**parts < _LOOK_SECONDS):
        return tuned_boards.all_vertex_offsets(), True
    count = int(min(_SAMPLED, 1 + _LOOK_SECONDS / seconds_each))
    return np.sign(tuned_boards.random_part_offsets(rng, count)), False
