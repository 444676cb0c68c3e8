"""The errors of one design's boards, as functions of independent standard normal variables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.problem.effort import effort_for
from tolerance.worstcase.blackbox.curves import CurveSampler
from tolerance.worstcase.boards import conditions_of
from tolerance.worstcase.box import Box
from tolerance.worstcase.conditions import ConditionRanges
from tolerance.yields.distributions import BoardDistribution
from tolerance.yields.evaluation import JudgedDraw, YieldEvaluator

# Of a difference between tuned boards, in sigma. Each tuning stops a little short of its optimum,
# and a smaller step would measure that.
_TUNED_STEP = 0.2
_CELLS = 48  # of a cheap band's grid before it is refined, which gives each ripple a few samples
_MOST_CONDITIONS = 9  # of a coarse grid, as two conditions have. A larger one keeps its corners


class BoardError(NamedTuple):
    """One sampled board's largest error for one limit, with its point in standard normal space."""

    limit: int  # an index into `all_limits`
    point: Floats  # (d,) in the standard space
    error: float
    frequency: float
    offsets: Floats  # (n,) in the tolerance box, under the worst conditions
    settings: Floats | None  # (n,) of the trimmers
    tuned_gradient: Floats | None  # (n,) of a tuned error, by the nominal values

    @staticmethod
    def of(judged: JudgedDraw, row: int, limit: int, point: Floats) -> BoardError:
        """Extract one board's error for one limit from the evaluated batch `judged`.

        `row` is the board's index in the batch, and `point` its place in standard normal space.
        """
        return BoardError(
            limit,
            point,
            float(judged.error[row, limit]),
            float(judged.frequency[row, limit]),
            judged.offsets[row, limit % judged.offsets.shape[1]],
            None if judged.settings is None else judged.settings[row],
            None if judged.gradient is None else judged.gradient[row, limit],
        )

    @property
    def radius(self) -> float:
        """The board's distance from the centre, in sigma."""
        return float(np.linalg.norm(self.point))


class LimitState:
    """The limit-state functions of one design: its errors at standard normal points.

    It also counts the outcomes evaluated. One board, with all its limits, frequencies and
    conditions, counts as one outcome. A gradient counts as one outcome for each varying part, which
    is its cost by finite differences.
    """

    def __init__(self, evaluator: YieldEvaluator, nominal: Floats, for_goals: bool = True) -> None:
        self.problem = evaluator.problem
        self.nominal = nominal
        self.evaluator = evaluator
        self.distribution = BoardDistribution(self.problem, nominal)
        self.gradient_cost = len(set(self.distribution.parts.tolist()))
        goals = np.flatnonzero(self.problem.goals)
        # The indices into `all_limits` of those that a board can miss.
        self.limits = [i for i in range(len(self.problem.all_limits)) if i not in goals]
        self._plan = evaluator.plan(nominal, for_goals)
        self.outcomes = self._plan.pilot_size

    def judge(self, points: Floats) -> JudgedDraw:
        """Evaluate the boards at these standard normal points, well enough to tell which pass."""
        self.outcomes += len(points)
        places = self.distribution.boards(self.distribution.places(points)).places
        return self.evaluator.judge_places(self._plan, places)

    def errors_at(self, requests: Sequence[tuple[int, Floats]]) -> list[BoardError]:
        """Evaluate each (limit index, standard normal point) pair, as a `BoardError`."""
        if not requests:
            return []
        judged = self.judge(np.array([point for _, point in requests]))
        return [BoardError.of(judged, row, *request) for row, request in enumerate(requests)]

    def gradients(self, board: BoardError) -> tuple[Floats, Floats]:
        """Return the gradients of a board's error by its range positions and by the nominal values.

        A range position says where a part's initial value, or a term of its drift, lies from -1 to
        1.
        """
        if board.tuned_gradient is not None:
            return self._tuned_gradient(board), board.tuned_gradient
        self.outcomes += self.gradient_cost
        offsets = board.offsets[None]
        box = self._box(board.limit)
        by_value = self.evaluator.slopes(box, offsets, np.array([board.frequency]))
        conditions = conditions_of(self.problem, offsets)
        by_place = self._by_place(board.point, conditions, by_value)
        return by_place[0], box.by_nominal(offsets, by_value)[0]

    def curves_at_centre(self) -> list[tuple[int, Floats, Floats]]:
        """Linearise the errors of the board whose parts are all at the middle of their ranges.

        There is one item for each limit and each set of operating conditions. It holds the limit's
        index, the error at each frequency, and those errors' gradients by the parts' positions in
        their ranges.
        """
        problem = self.problem
        if not effort_for(problem).any_outcome_known:
            return []
        self.outcomes += self.gradient_cost
        centre = np.zeros(self.distribution.size)
        conditions = self._conditions_to_try()
        boards = self.distribution.boards(centre[None])
        offsets = boards.offsets_at(np.zeros(len(conditions), np.int64), conditions)
        curves = []
        for limit in self.limits:
            if self._plan.judging.evaluates(limit):
                errors = self._curves(self._box(limit), offsets)
                for row, (error, by_value) in enumerate(errors):
                    by_place = self._by_place(centre, conditions[row : row + 1], by_value)
                    curves.append((limit, error, by_place))
        return curves

    def _conditions_to_try(self) -> Floats:
        """Return rows of operating conditions: a coarse grid, and those known to be bad."""
        ranges = ConditionRanges.of(self.problem)
        grid = ranges.grid()
        if len(grid) > _MOST_CONDITIONS:
            grid = grid[(np.abs(grid) == 1).all(axis=1)]
        if not len(ranges.parameters):
            return grid
        if len(grid) > _MOST_CONDITIONS and not effort_for(self.problem).spare_evaluations:
            return self._plan.judging.conditions
        return np.unique(np.vstack([ranges.offsets(grid), self._plan.judging.conditions]), axis=0)

    def _curves(self, box: Box, offsets: Floats) -> list[tuple[Floats, Floats]]:
        """Return each outcome's errors over frequency, with their gradients by the part values."""
        points = box.points(offsets)
        if effort_for(self.problem, [box.limit]).spare_evaluations:
            grid = box.resolving_grid(_CELLS)[0]
            error, _, by_value = box.limit.errors(box.model, points, grid, "all")
            return list(zip(error, np.asarray(by_value), strict=True))
        sampler = CurveSampler(self.problem, box, [box.index])
        grids = [[curve.frequency] for [curve] in sampler.curves(points, with_differences=True)]
        errors = sampler.errors(points, grids, derivatives=True)
        return [(values.value, np.asarray(values.by_parameter)) for [values] in errors]

    def _by_place(self, point: Floats, conditions: Floats, by_value: Floats) -> Floats:
        """Convert gradients by the part values to gradients by position in each random range."""
        distribution = self.distribution
        boards = distribution.boards(distribution.places(point[None]))
        moves = boards.slopes_at(np.zeros(1, np.int64), conditions)[0, distribution.ranges]
        return by_value[:, distribution.parts] * moves

    def _tuned_gradient(self, board: BoardError) -> Floats:
        """Return the gradient of a board's error after tuning, by its positions in the ranges.

        It is found by finite differences, and each displaced board is tuned anew.
        """
        distribution = self.distribution
        centre = np.zeros((1, distribution.size))
        steps = _TUNED_STEP * distribution.derivatives(centre, centre)[0][0]
        places = distribution.places(board.point[None])
        steps = np.where(places[0] > 0, -steps, steps)
        self.outcomes += distribution.size
        moved = distribution.boards(places + np.diag(steps)).places
        error = self.evaluator.judge_places(self._plan, moved).error[:, board.limit]
        with np.errstate(invalid="ignore"):
            return np.asarray((error - board.error) / steps)

    def _box(self, limit: int) -> Box:
        return Box(self.problem, limit, self.nominal, self.problem.tolerances)
