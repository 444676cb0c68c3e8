"""Moving the nominal values to raise the yield.

The yield of one fixed set of boards is a staircase. Each pass or fail is softened by a logistic
function of the board's error, which makes it smooth, with a gradient from the boards near the
limits. The softening is then narrowed in stages.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from design.arrays import Floats
from design.solvers.interface import FeasibleRegion, FunctionValuesAndJacobian, Solution
from design.solvers.methods import Solver
from tolerance.discrete.branch_and_bound import NodeOptimum, branch_and_bound
from tolerance.discrete.stock import stock_values_by_parameter
from tolerance.yields.evaluation import EvaluatedSampleBatch, YieldEvaluator, identity_batch_summary
from tolerance.yields.sampling import SampleBatchRecipe

_log = logging.getLogger(__name__)

_SOFTENINGS = (0.5, 0.15, 0.05)  # as shares of the spread of each limit's error
_FEWEST_NEAR = 20  # boards within the softening, below which it would fit the sample's accidents
_NEGLIGIBLE = 1e-6  # of the largest weight in a gradient
_MOST_NODES = 60  # of branch and bound over stock values, each of which is a run of the solver
_HUGE = 1e100  # stands for an infinite error, so that differences stay numbers
_HOPELESS = 1e6  # softenings beyond a limit: a board further out counts as being this far
_ONE_SIGMA = 0.16, 0.84  # the quantiles of a normal distribution


class YieldOptimizer:
    """Moves the nominal values to maximise the smoothed yield of one fixed Monte Carlo sample.

    The sample is given by `draws`. At most `budget` designs are evaluated.
    """

    def __init__(
        self, evaluator: YieldEvaluator, draws: Sequence[SampleBatchRecipe], budget: int | None
    ) -> None:
        self.evaluations = 0
        self.exhausted = False  # the budget ended the latest run of the solver
        self._evaluator = evaluator
        self._problem = evaluator.problem
        self._draws = draws
        self._budget = budget
        self._boards = sum(draw.size for draw in draws)
        self._widths = np.ones(len(self._problem.all_limits))  # of each limit's softening
        self._latest: tuple[Floats, EvaluatedSampleBatch] | None = None

    def maximise_from_best_start(self, starts: Sequence[Floats]) -> Floats:
        """Maximise the sample's yield from the best of `starts`, and return the nominal values."""
        region = self._problem.region()
        shares = [self._sample_yield_at(start) for start in starts]
        best_start = starts[np.flatnonzero(np.equal(shares, max(shares)))[-1]]
        nominal = best_start
        for stage, softening in enumerate(_SOFTENINGS):
            if stage and softening * self._boards < _FEWEST_NEAR:
                break
            _log.info("Raising the yield from about %.1f%%.", 100 * self._sample_yield_at(nominal))
            self._widths = softening * self._robust_error_standard_deviations(
                self._evaluate_fixed_sample(nominal).error
            )
            nominal = self._maximise_smoothed_yield(nominal, region).x
        if self._sample_yield_at(nominal) <= max(shares):
            nominal = best_start
        choices = stock_values_by_parameter(self._problem)
        if not choices:
            return nominal
        return branch_and_bound(
            self._solve_branch_and_bound_node, nominal, region, choices, _MOST_NODES
        ).x

    def _solve_branch_and_bound_node(
        self, start: Floats, feasible_region: FeasibleRegion
    ) -> NodeOptimum:
        solution = self._maximise_smoothed_yield(start, feasible_region)
        return NodeOptimum(solution.x, solution.objective_value)

    def _maximise_smoothed_yield(self, start: Floats, feasible_region: FeasibleRegion) -> Solution:
        # A quasi-Newton method needs about three steps for each variable on so smooth a function.
        most = 20 + 3 * len(self._problem.parameters)
        if self._budget is not None:
            most = max(1, self._budget - self.evaluations)
        # A gain far below the sample's own uncertainty is not worth a step.
        least_gain = 0.01 / np.sqrt(self._boards)
        options = {
            "maxfev": most,
            "initial_step": 0.05,
            "xtol": least_gain,
            "ftol": least_gain / 10,
            "gtol": 0.03,
        }
        solution = Solver(
            self._negative_log_smoothed_yield, start, feasible_region, "sqp", options
        ).solve()
        self.exhausted = self._budget is not None and solution.status == "max-evaluations"
        return solution

    def _negative_log_smoothed_yield(self, nominal: Floats) -> FunctionValuesAndJacobian:
        """Return minus the log of the smoothed yield, which has a gradient even if none pass."""
        self.evaluations += 1
        judged = self._evaluate_fixed_sample(nominal)
        beyond = np.minimum(judged.error / self._widths, _HOPELESS)
        # A loss is minus the logarithm of a softened pass.
        limit_losses = np.logaddexp(0, beyond)
        board_losses = limit_losses.sum(axis=1)
        chances = np.exp(board_losses.min() - board_losses)  # relative to the best board's
        value = board_losses.min() - np.log(chances.mean())
        weights = (chances / chances.sum())[:, None] * np.exp(beyond - limit_losses)
        gradient = self._weighted_error_gradient(
            nominal, judged, weights * np.isfinite(judged.error)
        )
        return FunctionValuesAndJacobian(
            np.array([value]), gradient[None], np.zeros(1, dtype=np.int64)
        )

    def _weighted_error_gradient(
        self, nominal: Floats, evaluated_batch: EvaluatedSampleBatch, weights: Floats
    ) -> Floats:
        """Return the weighted sum of the gradients of the boards' scaled errors.

        `weights` has a row for each board and a column for each limit. Only the terms with the
        largest weights are evaluated, and their sum is scaled up to make up for the rest.
        """
        flat = weights.ravel()
        chosen = np.argsort(-flat, kind="stable")[: self._evaluator.most_gradients]
        chosen = chosen[flat[chosen] > _NEGLIGIBLE * flat.max()]
        if not len(chosen):
            return np.zeros(len(nominal))
        rows, limits = np.unravel_index(chosen, weights.shape)
        slopes = np.nan_to_num(
            self._evaluator.error_gradients_by_nominal(nominal, evaluated_batch, rows, limits)
        )
        gradient = np.einsum("k,ki->i", flat[chosen] / self._widths[limits], slopes)
        return np.asarray(gradient * flat.sum() / flat[chosen].sum())

    def _evaluate_fixed_sample(self, nominal: Floats) -> EvaluatedSampleBatch:
        """Evaluate the fixed sample of boards at `nominal`, caching the latest result."""
        if self._latest is None or not np.array_equal(nominal, self._latest[0]):
            parts = self._evaluator.iter_batch_summaries(
                nominal, self._draws, identity_batch_summary, tune_for_goals=False
            )
            judged = EvaluatedSampleBatch.concatenate(list(parts))
            judged.error[:, np.flatnonzero(self._problem.goals)] = -_HUGE  # no board fails a goal
            self._latest = nominal.copy(), judged
        return self._latest[1]

    def _sample_yield_at(self, nominal: Floats) -> float:
        return float((self._evaluate_fixed_sample(nominal).error <= 0).all(axis=1).mean())

    def _robust_error_standard_deviations(self, error: Floats) -> Floats:
        """Estimate each limit's standard deviation of error from quantiles, to resist outliers."""
        low, high = np.quantile(np.clip(error, -_HUGE, _HUGE), _ONE_SIGMA, axis=0)
        sizes = np.array(
            [limit.largest_weighted_level for limit in self._problem.all_limits]
        ) + np.abs(low)
        sizes = np.maximum(sizes, 1 / _HUGE)
        # Below a billionth of the response, a spread is rounding. Far above it, it is an infinity.
        return np.clip((high - low) / 2, 1e-9 * sizes, 10 * sizes)
