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
from design.solvers.interface import Evaluation, Region, Solution
from design.solvers.methods import Solver
from tolerance.discrete.branch_and_bound import NodeOptimum, branch_and_bound
from tolerance.discrete.stock import stock_choices
from tolerance.yields.evaluation import JudgedDraw, YieldEvaluator, whole_draw
from tolerance.yields.sampling import Draw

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
        self, evaluator: YieldEvaluator, draws: Sequence[Draw], budget: int | None
    ) -> None:
        self.evaluations = 0
        self.exhausted = False  # the budget ended the latest run of the solver
        self._evaluator = evaluator
        self._problem = evaluator.problem
        self._draws = draws
        self._budget = budget
        self._boards = sum(draw.size for draw in draws)
        self._widths = np.ones(len(self._problem.all_limits))  # of each limit's softening
        self._latest: tuple[Floats, JudgedDraw] | None = None

    def best_from(self, starts: Sequence[Floats]) -> Floats:
        """Maximise the sample's yield from the best of `starts`, and return the nominal values."""
        region = self._problem.region()
        shares = [self._share(start) for start in starts]
        best_start = starts[np.flatnonzero(np.equal(shares, max(shares)))[-1]]
        nominal = best_start
        for stage, softening in enumerate(_SOFTENINGS):
            if stage and softening * self._boards < _FEWEST_NEAR:
                break
            _log.info("Raising the yield from about %.1f%%.", 100 * self._share(nominal))
            self._widths = softening * self._spreads(self._judge(nominal).error)
            nominal = self._solve(nominal, region).x
        if self._share(nominal) <= max(shares):
            nominal = best_start
        choices = stock_choices(self._problem)
        if not choices:
            return nominal
        return branch_and_bound(self._solve_node, nominal, region, choices, _MOST_NODES).x

    def _solve_node(self, start: Floats, region: Region) -> NodeOptimum:
        solution = self._solve(start, region)
        return NodeOptimum(solution.x, solution.value)

    def _solve(self, start: Floats, region: Region) -> Solution:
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
        solution = Solver(self._objective, start, region, "sqp", options).solve()
        self.exhausted = self._budget is not None and solution.status == "max-evaluations"
        return solution

    def _objective(self, nominal: Floats) -> Evaluation:
        """Return minus the log of the smoothed yield, which has a gradient even if none pass."""
        self.evaluations += 1
        judged = self._judge(nominal)
        beyond = np.minimum(judged.error / self._widths, _HOPELESS)
        # A loss is minus the logarithm of a softened pass.
        limit_losses = np.logaddexp(0, beyond)
        board_losses = limit_losses.sum(axis=1)
        chances = np.exp(board_losses.min() - board_losses)  # relative to the best board's
        value = board_losses.min() - np.log(chances.mean())
        weights = (chances / chances.sum())[:, None] * np.exp(beyond - limit_losses)
        gradient = self._gradient(nominal, judged, weights * np.isfinite(judged.error))
        return Evaluation(np.array([value]), gradient[None], np.zeros(1, dtype=np.int64))

    def _gradient(self, nominal: Floats, judged: JudgedDraw, weights: Floats) -> Floats:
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
        slopes = np.nan_to_num(self._evaluator.gradients(nominal, judged, rows, limits))
        gradient = np.einsum("k,ki->i", flat[chosen] / self._widths[limits], slopes)
        return np.asarray(gradient * flat.sum() / flat[chosen].sum())

    def _judge(self, nominal: Floats) -> JudgedDraw:
        """Evaluate the fixed sample of boards at `nominal`, caching the latest result."""
        if self._latest is None or not np.array_equal(nominal, self._latest[0]):
            parts = self._evaluator.evaluate(nominal, self._draws, whole_draw, for_goals=False)
            judged = JudgedDraw.join(list(parts))
            judged.error[:, np.flatnonzero(self._problem.goals)] = -_HUGE  # no board fails a goal
            self._latest = nominal.copy(), judged
        return self._latest[1]

    def _share(self, nominal: Floats) -> float:
        return float((self._judge(nominal).error <= 0).all(axis=1).mean())

    def _spreads(self, error: Floats) -> Floats:
        """Estimate each limit's standard deviation of error from quantiles, to resist outliers."""
        low, high = np.quantile(np.clip(error, -_HUGE, _HUGE), _ONE_SIGMA, axis=0)
        sizes = np.array([limit.size for limit in self._problem.all_limits]) + np.abs(low)
        sizes = np.maximum(sizes, 1 / _HUGE)
        # Below a billionth of the response, a spread is rounding. Far above it, it is an infinity.
        return np.clip((high - low) / 2, 1e-9 * sizes, 10 * sizes)
