"""Moving the nominal values to raise the yield.

The yield of one fixed set of outcomes is a staircase. Each pass or fail is softened by a logistic
function of the outcome's error, which makes it smooth, with a gradient from the outcomes near the
limits. The softening is then narrowed in stages.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from design.arrays import Floats
from design.solvers.interface import Evaluation, Region, Solution
from design.solvers.methods import Solver
from tolerance.discrete.branch_and_bound import Relaxed, branch
from tolerance.discrete.stock import stock_choices
from tolerance.problem.problem import ToleranceProblem
from tolerance.yields.evaluators import Evaluated, Evaluator
from tolerance.yields.sampling import Draw

_log = logging.getLogger(__name__)

_SOFTENINGS = (0.5, 0.15, 0.05)  # as shares of the spread of each limit's error
_FEWEST_NEAR = 20  # outcomes within the softening, below which it would fit the sample's accidents
_NEGLIGIBLE = 1e-6  # of the largest weight in a gradient
_MOST_NODES = 60
_ALWAYS_MET = -1e100  # stands for the error of a goal, which no outcome fails


class YieldOptimizer:
    """Raises the yield of the outcomes in `draws`, within `budget` evaluations."""

    def __init__(self, evaluator: Evaluator, draws: Sequence[Draw], budget: int | None) -> None:
        self._evaluator, self._draws, self._problem = evaluator, draws, evaluator.problem
        self._count = sum(draw.size for draw in draws)
        self._scales = np.ones(len(self._problem.all_limits))
        self._budget, self.evaluations, self.exhausted = budget, 0, False
        self._each = 20 + 3 * len(self._problem.parameters)
        self._latest: tuple[Floats, Evaluated] | None = None

    def best_from(self, starts: Sequence[Floats]) -> Floats:
        """Climb from the best of `starts`, and return the best design that the sample knows."""
        region = self._problem.region()
        shares = [self._share(self._evaluated(x)) for x in starts]
        x = first = starts[len(shares) - 1 - int(np.argmax(shares[::-1]))]  # the later, if equal
        for stage, softening in enumerate(_SOFTENINGS):
            if stage and softening * self._count < _FEWEST_NEAR:
                break
            evaluated = self._evaluated(x)
            _log.info("Raising the yield from about %.1f%%.", 100 * self._share(evaluated))
            self._scales = softening * self._spreads(evaluated.error)
            x = self._solve(x, region).x
        if self._share(self._evaluated(x)) <= max(shares):
            x = first
        if choices := stock_choices(self._problem):

            def relax(start: Floats, part: Region) -> Relaxed:
                solution = self._solve(start, part)
                return Relaxed(solution.x, float(solution.evaluation.values[0]))

            return branch(relax, x, region, choices, _MOST_NODES).x
        return x

    def _solve(self, x: Floats, region: Region) -> Solution:
        left = self._each if self._budget is None else max(1, self._budget - self.evaluations)
        # A gain far below the sample's own uncertainty is not worth a step.
        least = 0.01 / np.sqrt(self._count)
        options = {
            "maxfev": left,
            "initial_step": 0.05,
            "xtol": least,
            "ftol": least / 10,
            "gtol": 0.03,
        }
        solution = Solver(self._objective, x, region, "sqp", options).solve()
        self.exhausted = self._budget is not None and solution.status == "max-evaluations"
        return solution

    def _objective(self, nominal: Floats) -> Evaluation:
        """Return minus the logarithm of the softened yield, which slopes even where none pass."""
        self.evaluations += 1
        evaluated = self._evaluated(nominal)
        error = evaluated.error
        z = np.minimum(error / self._scales, 1e6)
        lost = np.logaddexp(0, z)
        each = lost.sum(axis=1)
        chances = np.exp(each.min() - each)
        weights = (chances / chances.sum())[:, None] * np.exp(z - lost) / self._scales
        importance = (weights * self._scales * np.isfinite(error)).ravel()
        order = np.argsort(-importance, kind="stable")[: self._evaluator.gradients_afforded]
        order = order[importance[order] > _NEGLIGIBLE * importance[order[0]]]
        gradient = np.zeros(len(nominal))
        if len(order):
            rows, limits = np.unravel_index(order, error.shape)
            slopes = self._evaluator.gradients(nominal, evaluated, rows, limits)
            gradient = np.einsum("k,ki->i", weights[rows, limits], np.nan_to_num(slopes))
            gradient *= importance.sum() / importance[order].sum()
        value = each.min() - np.log(chances.mean())
        return Evaluation(np.array([value]), gradient[None], np.zeros(1, dtype=np.int64))

    def _evaluated(self, nominal: Floats) -> Evaluated:
        """Evaluate the sample. The latest is kept, as a stage and then its solver ask for it."""
        if self._latest is None or not np.array_equal(nominal, self._latest[0]):
            parts = list(self._evaluator.evaluate(nominal, self._draws, _whole))
            found = Evaluated.stacked(parts)
            found.error[:, np.flatnonzero(self._problem.goals)] = _ALWAYS_MET
            self._latest = nominal.copy(), found
        return self._latest[1]

    def _share(self, evaluated: Evaluated) -> float:
        return float((evaluated.error <= 0).all(axis=1).mean())

    def _spreads(self, error: Floats) -> Floats:
        """Return each error's spread by its quantiles, which outcomes at a null do not upset."""
        low, high = np.quantile(np.minimum(error, 1e100), [0.16, 0.84], axis=0)
        sizes = np.array([limit.size for limit in self._problem.all_limits]) + np.abs(low)
        return np.clip((high - low) / 2, 1e-9 * sizes + 1e-300, np.maximum(sizes, 1e-300) * 10)


def _whole(problem: ToleranceProblem, evaluated: Evaluated) -> Evaluated:
    return evaluated
