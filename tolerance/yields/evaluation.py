"""Drawing boards, tuning them if they have trimmers, and judging them, on any backend."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cluster import Backend
from design.arrays import Bools, Floats, Ints, first_rows
from tolerance.problem.effort import effort_for
from tolerance.problem.parameter import Parameter
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.blackbox.curves import CurveSampler
from tolerance.worstcase.boards import Boards, conditions_of, places_near
from tolerance.worstcase.box import Box
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.conditions import COARSE, ConditionRanges
from tolerance.yields.distributions import BoardDistribution
from tolerance.yields.judging import JudgingPlan, judge, plan_judging
from tolerance.yields.sampling import Draw, generate_boards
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


class _Budget(NamedTuple):
    """The sample sizes for one kind of model: per batch, for the pilot, and for gradients."""

    draw: int  # in one draw; with 0, as many as fit into a task
    pilot: int  # that are drawn for the pilot, beside the suspects
    gradients: int  # at one nominal point


_BUDGETS = {
    "analytic": _Budget(draw=0, pilot=96, gradients=1 << 14),
    "black-box": _Budget(draw=256, pilot=8, gradients=24),
    "tuned": _Budget(draw=32, pilot=32, gradients=1 << 14),
}


class JudgedDraw(NamedTuple):
    """A batch of sampled boards, with each board's worst error for every limit."""

    draw: Draw
    offsets: Floats  # (P, L, n), or (P, 1, n) where there are no conditions
    error: Floats  # (P, L)
    frequency: Floats  # (P, L)
    settings: Floats | None = None  # (P, n), where boards are tuned
    gradient: Floats | None = None  # (P, L, n) of the tuned errors, by the nominal values

    def offsets_at(self, rows: Ints, limits: Ints) -> Floats:
        """Return the offsets of the boards in `rows`, under the worst conditions for `limits`."""
        return self.offsets[rows, limits % self.offsets.shape[1]]

    def failures(self, problem: ToleranceProblem) -> Bools:
        """Return a mask of the limits that each board fails, with a row for each board.

        A goal counts as failed only if it has no value.
        """
        failed = self.error > 0
        for index in np.flatnonzero(problem.goals):
            is_goal = bool(problem.limits[index].spec.goal)
            failed[:, index] = is_goal & (self.error[:, index] == np.inf)
        return failed

    def first(self, count: int) -> JudgedDraw:
        """Return a batch of only the first `count` boards, without their gradients."""
        columns = self.offsets, self.error, self.frequency, self.settings
        return JudgedDraw(self.draw, *(column[:count] for column in columns if column is not None))

    @staticmethod
    def join(parts: Sequence[JudgedDraw]) -> JudgedDraw:
        """Concatenate several batches of boards. The `draw` field is that of the first batch."""
        draws, *columns = zip(*parts, strict=True)
        return JudgedDraw(draws[0], *(np.vstack(c) for c in columns if c[0] is not None))


class EvaluationPlan(NamedTuple):
    """How to tune the sampled boards of one design, and where to check them against the limits."""

    nominal: Floats
    judging: JudgingPlan
    trimming: TrimmingPlan | None
    parameters: tuple[Parameter, ...]  # whose tolerances may differ from those that workers hold
    pilot_size: int  # the boards that were evaluated to learn that


class _DrawTask(NamedTuple):
    """A worker's task: evaluate one batch of boards, and summarise it with a given function."""

    plan: EvaluationPlan
    draw: Draw
    digest: Callable[[ToleranceProblem, JudgedDraw], Any]
    places: Floats | None = None  # of the boards, unless the worker is to draw them


class YieldEvaluator:
    """Evaluates Monte Carlo samples of a design: each board's worst error for each limit.

    For a model that is cheap to evaluate, each band is first sampled at about `points` frequencies.
    """

    def __init__(self, problem: ToleranceProblem, backend: Backend, points: int) -> None:
        effort = effort_for(problem, problem.all_limits)
        budget = _BUDGETS[effort.search]
        fitting = 1 << int(np.log2(max(_TASK_SECONDS / seconds_per_board(problem, points), 1)))
        self.problem = problem
        self.suspects = Cases.empty(len(problem.parameters))  # the worst-case search's findings
        self.searched_at: Floats | None = None  # the nominal values that the suspects hold for
        # It does not depend on the workers, so the results do not either.
        self.draw_size = budget.draw or int(np.clip(fitting, _FEWEST_IN_DRAW, _MOST_IN_DRAW))
        self.most_gradients = budget.gradients
        self._pilot_size = budget.pilot if effort.spare_evaluations else _BUDGETS["black-box"].pilot
        self._backend = backend if effort.runs_on_workers else Backend(problem)
        self._points = points
        self._latest_plan: tuple[object, EvaluationPlan] | None = None

    def evaluate(
        self,
        nominal: Floats,
        draws: Iterable[Draw],
        digest: Callable[[ToleranceProblem, JudgedDraw], T],
        for_goals: bool = True,
        in_full: float = np.inf,
    ) -> Iterator[T]:
        """Evaluate each batch in `draws`, and yield the function `digest`'s summary of it.

        The summaries come in the order of `draws`, and `digest` may run on a worker. Unless
        `for_goals` is true, trimmers are tuned for the limits alone. After the first `in_full`
        boards of a random sequence, poles that are surely stable are no longer computed.
        """
        plan = self.plan(nominal, for_goals)
        sparing = plan._replace(judging=plan.judging._replace(spares_poles=True))
        return self._run(
            _DrawTask(plan if draw.first < in_full else sparing, draw, digest) for draw in draws
        )

    def judge_places(self, plan: EvaluationPlan, places: Floats) -> JudgedDraw:
        """Evaluate the boards with these positions in the parts' ranges, and return one batch."""
        whole = Draw("random", (), 0, 0, len(places))
        pieces = np.split(places, range(self.draw_size, len(places), self.draw_size))
        tasks = (_DrawTask(plan, whole, whole_draw, piece) for piece in pieces)
        return JudgedDraw.join(list(self._run(tasks)))

    def plan(self, nominal: Floats, for_goals: bool = True) -> EvaluationPlan:
        """Plan how to tune and evaluate one design's boards, from a small pilot sample."""
        problem = self.problem
        suspects = self.suspects.leaders(range(len(problem.all_limits)))
        key = nominal.tobytes(), suspects.offsets.tobytes(), for_goals
        if self._latest_plan and self._latest_plan[0] == key:
            return self._latest_plan[1]
        spared = self._slack_part_limits(nominal, suspects)
        suspects = suspects[~np.isin(suspects.limit, spared)]
        pilot = self._pilot(nominal, suspects)
        trimming = settings = None
        if problem.tolerances.trimmers:
            trimming, settings = TrimmingPlan.learn(pilot, suspects, for_goals)
        suspected = conditions_of(problem, suspects.offsets)
        judging = plan_judging(pilot, settings, suspected, self._points, spared)
        pilot_size = len(pilot.places) if trimming or judging.used_pilot else 0
        plan = EvaluationPlan(nominal.copy(), judging, trimming, problem.parameters, pilot_size)
        self._latest_plan = key, plan
        return plan

    def _slack_part_limits(self, nominal: Floats, worst: Cases) -> list[int]:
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
        ranked = worst[np.argsort(-worst.error, kind="stable")][_FEWEST_JUDGED:]
        slack = ranked.limit[ranked.error < -_SLACK].tolist()
        return [index for index in slack if problem.all_limits[index].spec.name in added]

    def _run(self, tasks: Iterator[_DrawTask]) -> Iterator[Any]:
        for wave in iter(lambda: list(islice(tasks, _TASKS_AT_A_TIME)), []):
            yield from self._backend.map(_run_draw, wave)

    def gradients(self, nominal: Floats, judged: JudgedDraw, rows: Ints, limits: Ints) -> Floats:
        """Return gradients by the nominal values, for each pair of a board's row and a limit.

        `rows` and `limits` list those pairs, and the result has one row for each.
        """
        if judged.gradient is not None:
            return judged.gradient[rows, limits]
        offsets = judged.offsets_at(rows, limits)
        frequencies = judged.frequency[rows, limits]
        gradients = np.empty(offsets.shape)
        for index in np.unique(limits).tolist():
            box = Box(self.problem, index, nominal, self.problem.tolerances)
            chosen = limits == index
            slopes = self.slopes(box, offsets[chosen], frequencies[chosen])
            gradients[chosen] = box.by_nominal(offsets[chosen], slopes)
        return gradients

    def slopes(self, box: Box, offsets: Floats, frequencies: Floats) -> Floats:
        """Return the gradient of one limit's error by the part values, at each of `offsets`."""
        if effort_for(self.problem, [box.limit]).spare_evaluations:
            return box.slopes(offsets, frequencies)[2]
        sampler = CurveSampler(self.problem, box, [box.index])
        grids = [[frequency] for frequency in frequencies[:, None]]
        errors = sampler.errors(box.points(offsets), grids, derivatives=True)
        return np.vstack([np.asarray(values.by_parameter) for [values] in errors])

    def _pilot(self, nominal: Floats, suspects: Cases) -> Boards:
        """Return the pilot sample: the known worst cases, their opposites, and random boards."""
        problem = self.problem
        suspected = places_near(problem, nominal, suspects.offsets)
        suspected = BoardDistribution(problem, nominal).with_tails(suspected)
        drawn = generate_boards(problem, nominal, Draw("random", (0,), 0, 0, self._pilot_size))
        places = np.concatenate([suspected, 0.0 - suspected, drawn.places])
        return drawn._replace(places=places[first_rows(places.reshape(len(places), -1))])


def seconds_per_board(problem: ToleranceProblem, points: int) -> float:
    """Estimate the seconds that one board takes, if each band is sampled at `points`."""
    ranges = ConditionRanges.of(problem)
    trials = max(len(ranges.grid()), COARSE.least_levels) if len(ranges.parameters) else 1
    return trials * sum(
        limit.spec.measurement.cost(problem.model)
        * (points if limit.spec.domain.interval else len(limit.spec.domain.grid(1)))
        for limit in problem.all_limits
    )


def whole_draw(problem: ToleranceProblem, judged: JudgedDraw) -> JudgedDraw:
    """Return the evaluated batch unchanged. This is the summary function that keeps everything."""
    return judged


def _run_draw(problem: ToleranceProblem, task: _DrawTask) -> Any:
    nominal, judging, trimming, parameters, _ = task.plan
    if [p.sides for p in parameters] != [p.sides for p in problem.parameters]:
        problem = replace(problem, parameters=parameters)
    if task.places is None:
        boards = generate_boards(problem, nominal, task.draw)
    else:
        boards = Boards(problem, nominal, task.places)
    settings, gradient = trimming.trim(boards) if trimming else (None, None)
    errors = judge(judging, boards, settings)
    return task.digest(problem, JudgedDraw(task.draw, *errors, settings, gradient))
