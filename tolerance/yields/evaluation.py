"""Drawing boards, tuning them if they have trimmers, and judging them, on any backend."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cluster import Backend
from design.arrays import Bools, Floats, Ints, distinct_row_indices
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.parameter import Parameter
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.blackbox.curves import ErrorCurveSampler
from tolerance.worstcase.boards import (
    ManufacturedBoardBatch,
    condition_offsets_of,
    offsets_to_board_range_positions,
)
from tolerance.worstcase.box import LimitToleranceBox
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.conditions import COARSE, ConditionRanges
from tolerance.yields.distributions import BoardDistribution
from tolerance.yields.judging import (
    PassFailCheckPlan,
    plan_pass_fail_checks,
    worst_errors_of_boards,
)
from tolerance.yields.sampling import SampleBatchRecipe, generate_boards
from tolerance.yields.trimming import TrimmingPlan

T = TypeVar("T")

USUAL_POINTS = 101  # with which a band is first sampled
_TASK_SECONDS = 0.03  # by estimate: ten times the round trip to a worker
_TASKS_AT_A_TIME = 128  # which bounds the memory
_FEWEST_IN_DRAW = 16
_MOST_IN_DRAW = 8192  # larger arrays fall out of the cache
_MOST_PART_LIMITS = 40  # that every board is judged by, however slack they are
_FEWEST_JUDGED = 12  # of the tightest limits, which fill the report's histograms
_SLACK = 0.1  # of an error: far more than a worst-case search is known to miss on a level


class _SampleSizeLimits(NamedTuple):
    """The sample sizes for one kind of model: per batch, for the pilot, and for gradients."""

    draw: int  # in one draw; with 0, as many as fit into a task
    pilot: int  # that are drawn for the pilot, beside the suspects
    gradients: int  # at one nominal point


_BUDGETS = {
    "analytic": _SampleSizeLimits(draw=0, pilot=96, gradients=1 << 14),
    "black-box": _SampleSizeLimits(draw=256, pilot=8, gradients=24),
    "tuned": _SampleSizeLimits(draw=32, pilot=32, gradients=1 << 14),
}


class EvaluatedSampleBatch(NamedTuple):
    """A batch of sampled boards, with each board's worst error for every limit."""

    draw: SampleBatchRecipe
    offsets: Floats  # (P, L, n), or (P, 1, n) where there are no conditions
    error: Floats  # (P, L)
    frequency: Floats  # (P, L)
    settings: Floats | None = None  # (P, n), where boards are tuned
    gradient: Floats | None = None  # (P, L, n) of the tuned errors, by the nominal values

    def offsets_at_worst_conditions(self, board_indices: Ints, limit_indices: Ints) -> Floats:
        """Return the given boards' offsets, under the worst conditions for `limit_indices`."""
        return self.offsets[board_indices, limit_indices % self.offsets.shape[1]]

    def failure_mask(self, problem: ToleranceProblem) -> Bools:
        """Return a mask of the limits that each board fails, with a row for each board.

        A goal counts as failed only if it has no value.
        """
        failed = self.error > 0
        for index in np.flatnonzero(problem.goals):
            is_goal = bool(problem.limits[index].spec.goal)
            failed[:, index] = is_goal & (self.error[:, index] == np.inf)
        return failed

    def first_boards(self, count: int) -> EvaluatedSampleBatch:
        """Return a batch of only the first `count` boards, without their gradients."""
        columns = self.offsets, self.error, self.frequency, self.settings
        return EvaluatedSampleBatch(
            self.draw, *(column[:count] for column in columns if column is not None)
        )

    @staticmethod
    def concatenate(parts: Sequence[EvaluatedSampleBatch]) -> EvaluatedSampleBatch:
        """Concatenate several batches of boards, keeping the first batch's random recipe."""
        draws, *columns = zip(*parts, strict=True)
        return EvaluatedSampleBatch(draws[0], *(np.vstack(c) for c in columns if c[0] is not None))


class BoardEvaluationPlan(NamedTuple):
    """How to tune the sampled boards of one design, and where to check them against the limits."""

    nominal: Floats
    judging: PassFailCheckPlan
    trimming: TrimmingPlan | None
    parameters: tuple[Parameter, ...]  # whose tolerances may differ from those that workers hold
    pilot_size: int  # the boards that were evaluated to learn that


class _SampleBatchTask(NamedTuple):
    """A worker's task: evaluate one batch of boards, and summarise it with a given function."""

    plan: BoardEvaluationPlan
    draw: SampleBatchRecipe
    digest: Callable[[ToleranceProblem, EvaluatedSampleBatch], Any]
    places: Floats | None = None  # of the boards, unless the worker is to draw them


class YieldEvaluator:
    """Evaluates Monte Carlo samples of a design: each board's worst error for each limit.

    For a model that is cheap to evaluate, each band is first sampled at about `points` frequencies.
    """

    def __init__(self, problem: ToleranceProblem, backend: Backend, points: int) -> None:
        effort = search_method_and_budgets_for(problem, problem.all_limits)
        budget = _BUDGETS[effort.search]
        fitting = 1 << int(np.log2(max(_TASK_SECONDS / seconds_per_board(problem, points), 1)))
        self.problem = problem
        # The worst-case search's findings.
        self.suspects = WorstCaseTable.empty(len(problem.parameters))
        self.searched_at: Floats | None = None  # the nominal values that the suspects hold for
        # It does not depend on the workers, so the results do not either.
        self.draw_size = budget.draw or int(np.clip(fitting, _FEWEST_IN_DRAW, _MOST_IN_DRAW))
        self.most_gradients = budget.gradients
        self._pilot_size = budget.pilot if effort.spare_evaluations else _BUDGETS["black-box"].pilot
        self._backend = backend if effort.runs_on_workers else Backend(problem)
        self._points = points
        self._latest_plan: tuple[object, BoardEvaluationPlan] | None = None

    def iter_batch_summaries(
        self,
        nominal: Floats,
        batch_recipes: Iterable[SampleBatchRecipe],
        summarise_batch: Callable[[ToleranceProblem, EvaluatedSampleBatch], T],
        tune_for_goals: bool = True,
        boards_with_exact_poles: float = np.inf,
    ) -> Iterator[T]:
        """Evaluate each batch in `batch_recipes`, and yield what `summarise_batch` makes of it.

        The summaries come in the order of `batch_recipes`, and `summarise_batch` may run on a
        worker. Unless `tune_for_goals` is true, trimmers are tuned for the limits alone. After the
        first `boards_with_exact_poles` boards of a random sequence, poles that are surely stable
        are no longer computed.
        """
        plan = self.plan_from_pilot_sample(nominal, tune_for_goals)
        sparing = plan._replace(judging=plan.judging._replace(spares_poles=True))
        return self._run_batch_tasks(
            _SampleBatchTask(
                plan if draw.first < boards_with_exact_poles else sparing, draw, summarise_batch
            )
            for draw in batch_recipes
        )

    def evaluate_given_boards(
        self, plan: BoardEvaluationPlan, range_positions: Floats
    ) -> EvaluatedSampleBatch:
        """Evaluate the boards with these positions in the parts' ranges, and return one batch."""
        whole = SampleBatchRecipe("random", (), 0, 0, len(range_positions))
        pieces = np.split(
            range_positions, range(self.draw_size, len(range_positions), self.draw_size)
        )
        tasks = (_SampleBatchTask(plan, whole, identity_batch_summary, piece) for piece in pieces)
        return EvaluatedSampleBatch.concatenate(list(self._run_batch_tasks(tasks)))

    def plan_from_pilot_sample(
        self, nominal: Floats, tune_for_goals: bool = True
    ) -> BoardEvaluationPlan:
        """Plan how to tune and evaluate one design's boards, from a small pilot sample."""
        problem = self.problem
        suspects = self.suspects.worst_case_per_limit(range(len(problem.all_limits)))
        key = nominal.tobytes(), suspects.offsets.tobytes(), tune_for_goals
        if self._latest_plan and self._latest_plan[0] == key:
            return self._latest_plan[1]
        spared = self._stress_limits_far_from_failing(nominal, suspects)
        suspects = suspects[~np.isin(suspects.limit, spared)]
        pilot = self._build_pilot_sample(nominal, suspects)
        trimming = settings = None
        if problem.tolerances.trimmers:
            trimming, settings = TrimmingPlan.from_pilot_sample(pilot, suspects, tune_for_goals)
        suspected = condition_offsets_of(problem, suspects.offsets)
        judging = plan_pass_fail_checks(pilot, settings, suspected, self._points, spared)
        pilot_size = len(pilot.places) if trimming or judging.used_pilot else 0
        plan = BoardEvaluationPlan(
            nominal.copy(), judging, trimming, problem.parameters, pilot_size
        )
        self._latest_plan = key, plan
        return plan

    def _stress_limits_far_from_failing(
        self, nominal: Floats, worst_per_limit: WorstCaseTable
    ) -> list[int]:
        """Return the part-stress limits so far from failing that sampling can skip them.

        This applies only if there are many, as checking all of them on every board would make the
        work grow as the square of the circuit.
        """
        problem = self.problem
        added = {limit.spec for limit in problem.part_limits.limits}
        is_current = self.searched_at is not None and np.array_equal(nominal, self.searched_at)
        if len(added) <= _MOST_PART_LIMITS or not is_current:
            return []
        if not BoardDistribution(problem, nominal).is_bounded:
            return []
        ranked = worst_per_limit[np.argsort(-worst_per_limit.error, kind="stable")][_FEWEST_JUDGED:]
        slack = ranked.limit[ranked.error < -_SLACK].tolist()
        return [index for index in slack if problem.all_limits[index].spec.name in added]

    def _run_batch_tasks(self, tasks: Iterator[_SampleBatchTask]) -> Iterator[Any]:
        for wave in iter(lambda: list(islice(tasks, _TASKS_AT_A_TIME)), []):
            yield from self._backend.map(_evaluate_batch_task, wave)

    def error_gradients_by_nominal(
        self,
        nominal: Floats,
        evaluated_batch: EvaluatedSampleBatch,
        board_indices: Ints,
        limit_indices: Ints,
    ) -> Floats:
        """Return gradients by the nominal values, for each pair of a board's row and a limit.

        `board_indices` and `limit_indices` list those pairs, and the result has one row for each.
        """
        if evaluated_batch.gradient is not None:
            return evaluated_batch.gradient[board_indices, limit_indices]
        offsets = evaluated_batch.offsets_at_worst_conditions(board_indices, limit_indices)
        frequencies = evaluated_batch.frequency[board_indices, limit_indices]
        gradients = np.empty(offsets.shape)
        for index in np.unique(limit_indices).tolist():
            box = LimitToleranceBox(self.problem, index, nominal, self.problem.tolerances)
            chosen = limit_indices == index
            slopes = self.error_gradients_by_part_value(box, offsets[chosen], frequencies[chosen])
            gradients[chosen] = box.gradient_by_nominal(offsets[chosen], slopes)
        return gradients

    def error_gradients_by_part_value(
        self, box: LimitToleranceBox, offsets: Floats, frequencies: Floats
    ) -> Floats:
        """Return the gradient of one limit's error by the part values, at each of `offsets`."""
        if search_method_and_budgets_for(self.problem, [box.limit]).spare_evaluations:
            return box.errors_and_derivatives(offsets, frequencies)[2]
        sampler = ErrorCurveSampler(self.problem, box, [box.index])
        grids = [[frequency] for frequency in frequencies[:, None]]
        errors = sampler.errors_on_grids(
            box.values_at_offsets(offsets), grids, with_derivatives=True
        )
        return np.vstack([np.asarray(values.by_parameter) for [values] in errors])

    def _build_pilot_sample(
        self, nominal: Floats, known_worst_cases: WorstCaseTable
    ) -> ManufacturedBoardBatch:
        """Return the pilot sample: the known worst cases, their opposites, and random boards."""
        problem = self.problem
        suspected = offsets_to_board_range_positions(problem, nominal, known_worst_cases.offsets)
        suspected = BoardDistribution(problem, nominal).with_far_tail_copies(suspected)
        drawn = generate_boards(
            problem, nominal, SampleBatchRecipe("random", (0,), 0, 0, self._pilot_size)
        )
        places = np.concatenate([suspected, 0.0 - suspected, drawn.places])
        return drawn._replace(places=places[distinct_row_indices(places.reshape(len(places), -1))])


def seconds_per_board(problem: ToleranceProblem, frequency_count: int) -> float:
    """Estimate the seconds that one board takes, with `frequency_count` samples in each band."""
    ranges = ConditionRanges.from_problem(problem)
    trials = (
        max(len(ranges.coarse_condition_grid()), COARSE.least_levels)
        if len(ranges.parameters)
        else 1
    )
    return trials * sum(
        limit.spec.measurement.seconds_per_evaluation(problem.model)
        * (
            frequency_count
            if limit.spec.domain.continuous_range
            else len(limit.spec.domain.sample_frequencies(1))
        )
        for limit in problem.all_limits
    )


def identity_batch_summary(
    problem: ToleranceProblem, evaluated_batch: EvaluatedSampleBatch
) -> EvaluatedSampleBatch:
    """Return a batch of Monte Carlo results unchanged, for callers that want no summary."""
    return evaluated_batch


def _evaluate_batch_task(problem: ToleranceProblem, task: _SampleBatchTask) -> Any:
    nominal, judging, trimming, parameters, _ = task.plan
    if [p.sides for p in parameters] != [p.sides for p in problem.parameters]:
        problem = replace(problem, parameters=parameters)
    if task.places is None:
        boards = generate_boards(problem, nominal, task.draw)
    else:
        boards = ManufacturedBoardBatch(problem, nominal, task.places)
    settings, gradient = trimming.tune_boards(boards) if trimming else (None, None)
    errors = worst_errors_of_boards(judging, boards, settings)
    return task.digest(problem, EvaluatedSampleBatch(task.draw, *errors, settings, gradient))
