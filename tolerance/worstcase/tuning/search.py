"""The worst board after tuning: the problem of Bandler, Liu and Tromp (1976).

    max over the boards of { min over the settings of { max over limits, frequencies, situations } }

One setting serves the whole board, so the limits are searched together.

1. Tune the boards of the followed cases, and a few vertices. In a thorough search, those cases
   include the worst of each limit without tuning.
2. Jump to the vertices that the worst boards' gradients point at, while those are new.
3. Climb from each leading board whose gradient points into the box.

A thorough search also accounts for every vertex, starts inside the box, and verifies its result.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cluster import Backend
from design.arrays import Floats, distinct_row_indices
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.worstcase.cases import NO_KEY, WorstCaseTable
from tolerance.worstcase.search import SearchRequest, WorstCaseSearchResult
from tolerance.worstcase.tuning.pieces import TunedBoard
from tolerance.worstcase.tuning.population import (
    TunedBoardStore,
    distinct_boards,
    part_offsets_and_trimmer_settings,
)
from tolerance.worstcase.tuning.ranges import worst_tuned_case_of_reported_spec
from tolerance.worstcase.tuning.setup import (
    build_tuning_setup_and_predictor,
    limit_groups_by_priority,
)
from tolerance.worstcase.tuning.situations import ConditionAndDriftSpace
from tolerance.worstcase.tuning.tasks import maximise_error_after_tuning, tune_boards
from tolerance.worstcase.tuning.vertices import tune_vertices_that_may_be_worst

# Every search tunes every vertex of up to this many parts, as a search would take as many boards.
_FEW_PARTS = 3
# A thorough search of a costly model does so up to this many. Bounds would save it few calls.
_FEW_COSTLY_PARTS = 6
_MOST_JUMPS = 12  # a round of jumps seldom finds a new vertex after the third
_MOST_RETUNED = 24  # boards, each of which was the worst until it was tuned again
_INSIDE_STARTS = 6
_COSTLY_INSIDE_STARTS = 2
_CLIMBS = 6
_QUICK_INSIDE_CLIMBS = 2
_CLIMBS_IN_TASK = 6  # whose starting boards are tuned side by side
_QUICK_STEPS = 5  # of a climb, which goes on in the next search
_THOROUGH_STEPS = 30
_LEVEL = 1e-6  # of the response: a gradient that gains less than this over the box is level
# A case continues a followed one if their offsets and their gradients are together this close.
_SAME_FUNCTION = 0.5


class TunedSearch:
    """The worst-case search for circuits with trimmers, which tunes each board that it tries."""

    def __init__(self, request: SearchRequest) -> None:
        self._request = request

    def run(self) -> WorstCaseSearchResult:
        """Return the worst cases after tuning: first of the limits, and then of any goals.

        Tuning for a goal keeps the limits met.
        """
        request = self._request
        cases = WorstCaseTable.empty(len(request.nominal))
        is_complete = True
        for aims in limit_groups_by_priority(request.problem):
            if aims[0] not in request.limits:
                continue
            search = _WorstTunedBoardSearch(request, aims, earlier=cases)
            is_complete &= search.run()
            cases = WorstCaseTable.concatenate(
                [cases, search.cases_for_optimiser(), search.cases_worsened_by_goal_tuning(cases)]
            )
        reported = np.intersect1d(np.flatnonzero(request.problem.reported), request.limits)
        cases = WorstCaseTable.concatenate(
            [cases, *(search.worst_case_of_reported_spec(index) for index in reported.tolist())]
        )
        cases = _copy_ids_from_similar_cases(cases, request.followed, request.nominal)
        return WorstCaseSearchResult(cases, "all-vertices" if is_complete else "searched")


class _WorstTunedBoardSearch:
    """The search for the board that is worst after tuning, for limits of one priority.

    `aims` holds the indices of those limits, and `earlier` the worst cases of the limits of higher
    priority.
    """

    def __init__(
        self, request: SearchRequest, aims: tuple[int, ...], earlier: WorstCaseTable
    ) -> None:
        problem = request.problem
        effort = search_method_and_budgets_for(
            problem, [problem.all_limits[index] for index in request.limits]
        )
        self._request = request
        self._is_cheap = effort.spare_evaluations
        self._is_thorough = request.depth == "thorough"
        self._rng = np.random.default_rng(request.random_seed)
        followed = request.followed[np.isin(request.followed.limit, aims)]
        followed = followed[np.argsort(-followed.error, kind="stable")]
        guarding = earlier.worst_case_per_limit(request.limits)
        self._starts = WorstCaseTable.concatenate([followed, guarding])
        # The cases without a key come from other searches, so their errors cannot be compared.
        is_hint = followed.key == NO_KEY
        suspects = [followed[rows].worst_case_per_limit(aims) for rows in (is_hint, ~is_hint)]
        setup, predictor = build_tuning_setup_and_predictor(
            problem,
            request.nominal,
            aims,
            WorstCaseTable.concatenate([*suspects, guarding]),
            problem.noise / 10,
        )
        backend = request.backend if effort.runs_on_workers else Backend(problem)
        self._population = TunedBoardStore(problem, backend, setup, predictor)

    def run(self) -> bool:
        """Search for the worst tuned boards. Return whether every vertex was covered."""
        is_complete = self._search_worst_boards()
        if self._is_thorough and self._retune_with_full_condition_sweep():
            population = self._population
            population.setup = population.setup.with_condition_sweeps(population.problem)
            population.discard(population.boards)
            is_complete = self._search_worst_boards()
        return is_complete

    def cases_for_optimiser(self) -> WorstCaseTable:
        """Return the cases to pass on to the optimiser.

        They come from the worst boards overall, the worst board for each limit, and the boards that
        need each trimmer's lowest and highest settings.
        """
        boards = self._population.boards
        _, settings = part_offsets_and_trimmer_settings(boards)
        in_use = settings[:, settings.any(axis=0)]
        extreme = [boards[row] for row in (*in_use.argmin(axis=0), *in_use.argmax(axis=0))]
        pieces = [board.pieces for board in distinct_boards([*self._worst_boards(), *extreme])]
        aims = WorstCaseTable.concatenate([board.aims for board in boards])
        return WorstCaseTable.concatenate(
            [*pieces, aims.worst_case_per_limit(self._population.setup.aims)]
        )

    def worst_case_of_reported_spec(self, limit_index: int) -> WorstCaseTable:
        """Return the worst value over the tuned boards of a quantity that is only reported."""
        followed = self._request.followed
        hints = followed[followed.limit == limit_index]
        return worst_tuned_case_of_reported_spec(
            self._population, limit_index, hints, self._is_thorough
        )

    def cases_worsened_by_goal_tuning(
        self, cases_before_goal_tuning: WorstCaseTable
    ) -> WorstCaseTable:
        """Return the cases in which tuning for the goal has reduced a limit's margin."""
        guards = WorstCaseTable.concatenate([board.guards for board in self._population.boards])
        guards = guards[guards.error <= 0].worst_case_per_limit(self._request.limits)
        spent = [
            self._population.is_significantly_larger(
                error,
                cases_before_goal_tuning.error[
                    cases_before_goal_tuning.worst_case_index_of_limit(index)
                ],
            )
            for index, error in zip(guards.limit, guards.error, strict=True)
        ]
        return guards[np.array(spent, dtype=bool)]

    def _search_worst_boards(self) -> bool:
        population = self._population
        situations = ConditionAndDriftSpace(population.problem, self._request.nominal)
        population.tune_new_boards(
            situations.decompose_box_offsets(self._starts.offsets)[0], self._starts.settings
        )
        parts = int(population.toleranced.sum())
        few = _FEW_COSTLY_PARTS if self._is_thorough and not self._is_cheap else _FEW_PARTS
        is_complete = parts <= few
        if is_complete:
            population.tune_new_boards(population.all_vertex_offsets())
        elif self._is_thorough or not len(population):
            drawn = np.sign(population.random_part_offsets(self._rng, parts + 2))
            population.tune_new_boards(np.concatenate([0 * drawn[:1], drawn, -drawn]))
        self._jump_to_worse_vertices()
        if self._is_thorough and not self._is_cheap and self._has_unstable_board():
            return is_complete  # the verdict is settled, and a less stable board is not worth calls
        if self._is_thorough:
            if self._is_cheap and not is_complete:
                is_complete = tune_vertices_that_may_be_worst(
                    population, self._request.vertices, self._rng
                )
            count = _INSIDE_STARTS if self._is_cheap else _COSTLY_INSIDE_STARTS
            population.tune_new_boards(population.random_part_offsets(self._rng, count))
        self._ascend_into_box_interior()
        if self._is_thorough:
            self._jump_to_worse_vertices()
            self._retune_worst_from_other_settings()
        return is_complete

    def _has_unstable_board(self) -> bool:
        """Say whether a stability search has found a board that no trimmer setting makes stable."""
        population = self._population
        is_for_poles = population.setup.aims[0] >= len(population.problem.limits)
        if (
            not is_for_poles
            or max(board.worst_error_of_all_limits for board in population.boards) <= 0
        ):
            return False
        self._retune_worst_from_other_settings()
        return max(board.worst_error_of_all_limits for board in population.boards) > 0

    def _worst_boards(self) -> list[TunedBoard]:
        # Up to one board for each parameter ties at an optimum, and the next ones must be seen.
        return self._population.worst_boards(8 + 2 * len(self._request.nominal))

    def _jump_to_worse_vertices(self) -> None:
        """Tune the vertices that the gradients predict to be worst, until none of them is new."""
        population = self._population
        for _ in range(_MOST_JUMPS):
            if self._is_thorough:
                # Each aim's worst board jumps too, so that every margin is searched for.
                worst = population.worst_board_per_limit()
                leaders = [*self._worst_boards(), *worst]
                pulls = [(board, board.aim_pulls[row]) for row, board in enumerate(worst)]
            else:
                leaders = population.worst_boards(2 + len(self._request.nominal) // 2)
                pulls = []
            pulls += [(board, pull) for board in leaders for pull in board.piece_pulls]
            directions = np.array([np.where(pull == 0, board.place, pull) for board, pull in pulls])
            if not population.tune_new_boards(
                np.where(directions < 0, -1.0, 1.0) * population.toleranced
            ):
                return

    def _ascend_into_box_interior(self) -> None:
        """Look for worse boards inside the tolerance box, by local maximisation.

        It starts from the worst boards whose gradient points inwards, and from boards that are
        already inside.
        """
        population = self._population
        boards = [board for board in population.boards if board.adjusted]
        boards.sort(key=lambda board: -board.worst_tunable_error)
        if not boards or boards[0].worst_tunable_error == np.inf:
            return
        worst = boards[0].worst_tunable_error
        level = max(_LEVEL, population.problem.noise) * population.response_magnitude(worst)

        def rise(board: TunedBoard) -> float:
            """Return how far the board's error can rise within the box, to first order."""
            pull = board.piece_pulls[0]
            return float(np.sum(np.abs(pull) - pull * board.place))

        def is_inside(board: TunedBoard) -> bool:
            return bool((np.abs(board.place[population.toleranced]) < 1).any())

        sloping = [board for board in boards if rise(board) > level]
        # A vertex whose pull points at a lower vertex has a maximum between the two.
        hopeful = [
            board
            for board in sloping
            if board.worst_tunable_error + rise(board) / 2 > worst - level
        ]
        inside = [board for board in sloping if is_inside(board)]
        inside = inside[: _CLIMBS if self._is_thorough else _QUICK_INSIDE_CLIMBS]
        starts = distinct_boards([*hopeful[:_CLIMBS], *inside])
        if not starts:
            return
        steps = _THOROUGH_STEPS if self._is_thorough else _QUICK_STEPS
        tops = population.run(
            maximise_error_after_tuning,
            _CLIMBS_IN_TASK,
            *part_offsets_and_trimmer_settings(starts),
            steps,
        )
        # A top stands for its start, unless the start is the worst board of some other aim.
        needed = {id(board) for board in population.worst_board_per_limit()}
        population.discard(
            start
            for start, top in zip(starts, tops, strict=True)
            if is_inside(start) and (id(start) not in needed or _is_at_least_as_bad(top, start))
        )
        population.store_if_better_tuned(tops)

    def _retune_worst_from_other_settings(self) -> None:
        """Tune the worst board again from other starting settings, to escape a local optimum."""
        population = self._population
        trimmers = population.problem.tolerances.trimmers
        assert trimmers is not None
        high_ends = np.sign(trimmers.half_width)
        tried: set[bytes] = set()
        while len(tried) < _MOST_RETUNED:
            untried = [b for b in population.worst_boards(1) if b.place.tobytes() not in tried]
            if not untried:
                return
            board = untried[0]
            tried.add(board.place.tobytes())
            # Where a saturated response may have a slope.
            starts = np.array([high_ends, -high_ends])
            if board.adjusted:
                predicted = population.first_predictor.predict(board.place[None])[0]
                starts = np.array([predicted, 0 * board.settings, -board.settings]) + 0.0
                starts = starts[distinct_row_indices(starts)]
            places = np.tile(board.place, (len(starts), 1))
            population.store_if_better_tuned(
                population.run(tune_boards, len(starts), places, starts)
            )

    def _retune_with_full_condition_sweep(self) -> bool:
        """Retune the worst boards with a full sweep of conditions. Say whether an error rose."""
        population = self._population
        problem = population.problem
        is_swept = all(plan.sweeps.rounds for plan in population.setup.plans.values())
        if (
            is_swept
            or not ConditionAndDriftSpace(problem, self._request.nominal).can_vary_after_tuning
        ):
            return False
        boards = distinct_boards([*population.worst_boards(1), *population.worst_board_per_limit()])
        boards = [board for board in boards if board.adjusted]
        if not boards:
            return False
        setup = population.setup.with_condition_sweeps(problem)
        swept = population.run(
            tune_boards, 1, *part_offsets_and_trimmer_settings(boards), setup=setup
        )
        level = max(_LEVEL, problem.noise)
        population.discard(boards)
        population.store_if_better_tuned(swept)
        return any(
            after.worst_tunable_error
            > before.worst_tunable_error
            + level * population.response_magnitude(before.worst_tunable_error)
            for before, after in zip(boards, swept, strict=True)
        )


def _is_at_least_as_bad(board: TunedBoard, other: TunedBoard) -> bool:
    """Say whether `board` is at least as bad as `other` for every limit tuned for."""
    return bool((board.aims.error >= other.aims.error).all())


def _copy_ids_from_similar_cases(
    cases: WorstCaseTable, previous_cases: WorstCaseTable, nominal: Floats
) -> WorstCaseTable:
    """Give each new worst case the tracking id of a similar one of the last iteration."""
    previous_cases = previous_cases[previous_cases.key != NO_KEY]
    if not len(previous_cases):
        return cases
    new = np.nan_to_num(cases.gradient * nominal)
    old = np.nan_to_num(previous_cases.gradient * nominal)
    sizes = np.abs(new).sum(axis=1)[:, None] + np.finfo(float).tiny
    with np.errstate(over="ignore"):
        distances = np.abs(new[:, None] - old).sum(axis=2) / sizes
    distances += np.abs(cases.offsets[:, None] - previous_cases.offsets).max(axis=2, initial=0)
    close_pairs = int((distances < _SAME_FUNCTION).sum())
    keys = np.full(len(cases), NO_KEY)
    taken = set()
    for pair in np.argsort(distances, axis=None, kind="stable")[:close_pairs]:
        row, column = divmod(int(pair), len(previous_cases))
        key = int(previous_cases.key[column])
        if keys[row] == NO_KEY and key not in taken:
            keys[row] = key
            taken.add(key)
    return replace(cases, key=keys)
