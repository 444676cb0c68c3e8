"""The errors of one design's boards, as functions of independent standard normal variables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.worstcase.blackbox.curves import ErrorCurveSampler
from tolerance.worstcase.boards import condition_offsets_of
from tolerance.worstcase.box import LimitToleranceBox
from tolerance.worstcase.conditions import ConditionRanges
from tolerance.yields.distributions import BoardDistribution
from tolerance.yields.evaluation import EvaluatedSampleBatch, YieldEvaluator

# Of a difference between tuned boards, in sigma. Each tuning stops a little short of its optimum,
# and a smaller step would measure that.
_TUNED_STEP = 0.2
_CELLS = 48  # of a cheap band's grid before it is refined, which gives each ripple a few samples
_MOST_CONDITIONS = 9  # of a coarse grid, as two conditions have. A larger one keeps its corners


class LimitStateSample(NamedTuple):
    """One sampled board's largest error for one limit, with its point in standard normal space."""

    limit: int  # an index into `all_limits`
    point: Floats  # (d,) in the standard space
    error: float
    frequency: float
    offsets: Floats  # (n,) in the tolerance box, under the worst conditions
    settings: Floats | None  # (n,) of the trimmers
    tuned_gradient: Floats | None  # (n,) of a tuned error, by the nominal values

    @staticmethod
    def from_batch_row(
        evaluated_batch: EvaluatedSampleBatch, row: int, limit_index: int, normal_point: Floats
    ) -> LimitStateSample:
        """Extract one board's error for one limit from `evaluated_batch`.

        `row` is the board's index in the batch, and `normal_point` its place in standard normal
        space.
        """
        return LimitStateSample(
            limit_index,
            normal_point,
            float(evaluated_batch.error[row, limit_index]),
            float(evaluated_batch.frequency[row, limit_index]),
            evaluated_batch.offsets[row, limit_index % evaluated_batch.offsets.shape[1]],
            None if evaluated_batch.settings is None else evaluated_batch.settings[row],
            None
            if evaluated_batch.gradient is None
            else evaluated_batch.gradient[row, limit_index],
        )

    @property
    def distance_in_sigma(self) -> float:
        """The board's distance from the centre, in sigma."""
        return float(np.linalg.norm(self.point))


class LimitStateFunctions:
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
        self._plan = evaluator.plan_from_pilot_sample(nominal, for_goals)
        self.outcomes = self._plan.pilot_size

    def evaluate_normal_points(self, normal_points: Floats) -> EvaluatedSampleBatch:
        """Evaluate the boards at these standard normal points, well enough to tell which pass."""
        self.outcomes += len(normal_points)
        places = self.distribution.build_board_batch(
            self.distribution.normal_to_range_positions(normal_points)
        ).places
        return self.evaluator.evaluate_given_boards(self._plan, places)

    def evaluate_limit_point_pairs(
        self, requests: Sequence[tuple[int, Floats]]
    ) -> list[LimitStateSample]:
        """Evaluate each (limit index, standard normal point) pair, as a `LimitStateSample`."""
        if not requests:
            return []
        judged = self.evaluate_normal_points(np.array([point for _, point in requests]))
        return [
            LimitStateSample.from_batch_row(judged, row, *request)
            for row, request in enumerate(requests)
        ]

    def gradients_by_position_and_nominal(self, sample: LimitStateSample) -> tuple[Floats, Floats]:
        """Return the gradients of a board's error by its range positions and by the nominal values.

        A range position says where a part's initial value, or a term of its drift, lies from -1 to
        1.
        """
        if sample.tuned_gradient is not None:
            return self._tuned_gradient_by_differences(sample), sample.tuned_gradient
        self.outcomes += self.gradient_cost
        offsets = sample.offsets[None]
        box = self._tolerance_box_for(sample.limit)
        by_value = self.evaluator.error_gradients_by_part_value(
            box, offsets, np.array([sample.frequency])
        )
        conditions = condition_offsets_of(self.problem, offsets)
        by_place = self._gradient_by_range_position(sample.point, conditions, by_value)
        return by_place[0], box.gradient_by_nominal(offsets, by_value)[0]

    def linearized_errors_at_centre(self) -> list[tuple[int, Floats, Floats]]:
        """Linearise the errors of the board whose parts are all at the middle of their ranges.

        There is one item for each limit and each set of operating conditions. It holds the limit's
        index, the error at each frequency, and those errors' gradients by the parts' positions in
        their ranges.
        """
        problem = self.problem
        if not search_method_and_budgets_for(problem).any_outcome_known:
            return []
        self.outcomes += self.gradient_cost
        centre = np.zeros(self.distribution.size)
        conditions = self._conditions_to_try()
        boards = self.distribution.build_board_batch(centre[None])
        offsets = boards.offsets_under_conditions(np.zeros(len(conditions), np.int64), conditions)
        curves = []
        for limit in self.limits:
            if self._plan.judging.includes_limit(limit):
                errors = self._error_curves_with_gradients(self._tolerance_box_for(limit), offsets)
                for row, (error, by_value) in enumerate(errors):
                    by_place = self._gradient_by_range_position(
                        centre, conditions[row : row + 1], by_value
                    )
                    curves.append((limit, error, by_place))
        return curves

    def _conditions_to_try(self) -> Floats:
        """Return rows of operating conditions: a coarse grid, and those known to be bad."""
        ranges = ConditionRanges.from_problem(self.problem)
        grid = ranges.coarse_condition_grid()
        if len(grid) > _MOST_CONDITIONS:
            grid = grid[(np.abs(grid) == 1).all(axis=1)]
        if not len(ranges.parameters):
            return grid
        if (
            len(grid) > _MOST_CONDITIONS
            and not search_method_and_budgets_for(self.problem).spare_evaluations
        ):
            return self._plan.judging.conditions
        return np.unique(
            np.vstack([ranges.log_scale_to_linear_offsets(grid), self._plan.judging.conditions]),
            axis=0,
        )

    def _error_curves_with_gradients(
        self, box: LimitToleranceBox, offsets: Floats
    ) -> list[tuple[Floats, Floats]]:
        """Return each outcome's errors over frequency, with their gradients by the part values."""
        points = box.values_at_offsets(offsets)
        if search_method_and_budgets_for(self.problem, [box.limit]).spare_evaluations:
            grid = box.frequency_grid_and_peaks(_CELLS)[0]
            error, _, by_value = box.limit.evaluate_weighted_violations(
                box.model, points, grid, "all"
            )
            return list(zip(error, np.asarray(by_value), strict=True))
        sampler = ErrorCurveSampler(self.problem, box, [box.index])
        grids = [
            [curve.frequency]
            for [curve] in sampler.sample_error_curves(points, with_finite_differences=True)
        ]
        errors = sampler.errors_on_grids(points, grids, with_derivatives=True)
        return [(values.value, np.asarray(values.by_parameter)) for [values] in errors]

    def _gradient_by_range_position(
        self, normal_point: Floats, conditions: Floats, gradient_by_part_value: Floats
    ) -> Floats:
        """Convert gradients by the part values to gradients by position in each random range."""
        distribution = self.distribution
        boards = distribution.build_board_batch(
            distribution.normal_to_range_positions(normal_point[None])
        )
        moves = boards.value_slopes_by_range_position(np.zeros(1, np.int64), conditions)[
            0, distribution.ranges
        ]
        return gradient_by_part_value[:, distribution.parts] * moves

    def _tuned_gradient_by_differences(self, sample: LimitStateSample) -> Floats:
        """Return the gradient of a board's error after tuning, by its positions in the ranges.

        It is found by finite differences, and each displaced board is tuned anew.
        """
        distribution = self.distribution
        centre = np.zeros((1, distribution.size))
        steps = _TUNED_STEP * distribution.position_derivatives_by_normal(centre, centre)[0][0]
        places = distribution.normal_to_range_positions(sample.point[None])
        steps = np.where(places[0] > 0, -steps, steps)
        self.outcomes += distribution.size
        moved = distribution.build_board_batch(places + np.diag(steps)).places
        error = self.evaluator.evaluate_given_boards(self._plan, moved).error[:, sample.limit]
        with np.errstate(invalid="ignore"):
            return np.asarray((error - sample.error) / steps)

    def _tolerance_box_for(self, limit_index: int) -> LimitToleranceBox:
        return LimitToleranceBox(self.problem, limit_index, self.nominal, self.problem.tolerances)
