"""Moving a design by its `RateModel`, within a trust region.

Each iteration solves the model, which costs no outcome, and fits a new one at the solution. The
step is taken if the new model bears out some of the gain, and else the region shrinks.
"""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from design.arrays import Floats
from design.solvers.feasibility import feasible_point, magnitudes
from design.solvers.interface import Evaluation, Region
from design.solvers.methods import Solver
from tolerance.discrete.branch_and_bound import Choices, NodeOptimum, branch_and_bound
from tolerance.yields.evaluation import YieldEvaluator
from tolerance.yields.rare.limit_state import LimitState
from tolerance.yields.rare.model import Probe, RateModel, fit_model
from tolerance.yields.rare.rates import WeightedRate

_log = logging.getLogger(__name__)

_FIRST_RADIUS = 0.1  # as a share of each nominal value
_RADII = 1e-5, 0.4  # No part is bought more exactly, and no linear model holds further.
_LOG_SCALE = 8.0  # times the radius, by which a tolerance's logarithm may move
_MOST_ITERATIONS = 60
_INNER_NODE_ITERATIONS = 5  # A node of branch and bound starts near its optimum.
_MODEL_EVALUATIONS = 60
_GOOD_STEP = 0.6  # of the predicted gain, with which the region grows
_POOR_STEP = 0.25  # and under which it shrinks
_MOST_PROBES = 40  # that a search hands over


class RateDescent(ABC):
    """A trust-region optimiser on local models of the failure rate.

    Subclasses define the objective. At most `budget` models are fitted.
    """

    least_gain: float  # in merit, that is worth a step
    assigned: Sequence[int] = ()  # the parameters whose tolerances are variables
    target: float | None = None  # the logarithm of the rate that is wanted, if one is

    def __init__(self, budget: float) -> None:
        self.evaluations = 0
        self._budget = budget
        self._probes: list[Probe] = []

    @property
    def is_exhausted(self) -> bool:
        """Whether as many failure-rate models have been fitted as the budget allows."""
        return self.evaluations >= self._budget

    @abstractmethod
    def evaluator_at(self, y: Floats) -> YieldEvaluator:
        """Return a yield evaluator for the problem with the tolerances in the variables `y`."""

    @abstractmethod
    def functions(self, model: RateModel, y: Floats) -> tuple[Floats, Floats]:
        """Return the values and gradients at `y` of the minimax functions, according to `model`."""

    @abstractmethod
    def merit(self, model: RateModel, y: Floats) -> float:
        """Return the objective at `y` according to the failure-rate model. Lower is better."""

    def learn(self, weighted: WeightedRate) -> None:
        """Keep the failure regions that importance sampling found, as points to linearise at."""
        regions = weighted.search.regions[:_MOST_PROBES]
        self._probes += [(region.board.limit, region.board.point) for region in regions]

    def fit(self, y: Floats) -> RateModel | None:
        """Fit a local model of the failure rate at the design `y`.

        Return None if the errors there have no finite values or no gradients.
        """
        self.evaluations += 1
        nominal = y[: len(y) - len(self.assigned)]
        state = LimitState(self.evaluator_at(y), nominal, for_goals=False)
        return fit_model(state, y, self.assigned, self._probes, self.target)

    def descend(
        self, start: Floats, region: Region, iterations: int = _MOST_ITERATIONS
    ) -> RateModel | None:
        """Optimise from `start`, and return the failure-rate model at the best design reached."""
        model = self.fit(start if region.contains(start) else feasible_point(start, region))
        radius = _FIRST_RADIUS
        for _ in range(iterations):
            if model is None or self.is_exhausted or radius < _RADII[0]:
                break
            self._probes = model.probes(self.target)
            scale = magnitudes(model.y, region)
            scale[len(scale) - len(self.assigned) :] = _LOG_SCALE
            y = self._solve(model, region, radius * scale)
            merit = self.merit(model, model.y)
            promise = merit - self.merit(model, y)
            if promise < self.least_gain:
                break
            trial = self.fit(y)
            gain = merit - self.merit(trial, y) if trial else -np.inf
            if gain > 0 and trial:
                model = trial
                _log.info("The failure rate is about %.2g.", np.exp(model.log_rate(y)))
            if gain > _GOOD_STEP * promise:
                radius = min(2 * radius, _RADII[1])
            elif gain < _POOR_STEP * promise:
                radius /= 3
        return model

    def choose_stock(
        self, start: Floats, region: Region, choices: Choices, nodes: int
    ) -> NodeOptimum:
        """Return the best design with the discrete values in `choices`, by branch and bound."""

        def solve_node(y: Floats, bounds: Region) -> NodeOptimum:
            is_leaf = all(bounds.lower[i] == bounds.upper[i] for i in choices)
            model = self.descend(y, bounds, _MOST_ITERATIONS if is_leaf else _INNER_NODE_ITERATIONS)
            if model is None:
                return NodeOptimum(y, np.inf)
            return NodeOptimum(model.y, self.merit(model, model.y))

        return branch_and_bound(solve_node, start, region, choices, nodes)

    def _solve(self, model: RateModel, region: Region, reach: Floats) -> Floats:
        """Return the design that is best on the model, within a trust region of size `reach`."""

        def objective(y: Floats) -> Evaluation:
            values, gradients = self.functions(model, y)
            return Evaluation(values, gradients, np.arange(len(values)))

        near = replace(
            region,
            lower=np.maximum(region.lower, model.y - reach),
            upper=np.minimum(region.upper, model.y + reach),
        )
        options = {"maxfev": _MODEL_EVALUATIONS, "x_scale": reach, "initial_step": 1, "ftol": 1e-5}
        return Solver(objective, model.y, near, "sqp", options).solve().x


class RateMinimizer(RateDescent):
    """Moves the nominal values to the lowest failure rate."""

    least_gain = 0.005  # of the rate, which no sample of a usual size could show

    def __init__(self, evaluator: YieldEvaluator, budget: float) -> None:
        super().__init__(budget)
        self._evaluator = evaluator

    def evaluator_at(self, y: Floats) -> YieldEvaluator:
        return self._evaluator

    def functions(self, model: RateModel, y: Floats) -> tuple[Floats, Floats]:
        slacks, gradients = model.slacks(y, model.own_target())
        return -slacks, -gradients

    def merit(self, model: RateModel, y: Floats) -> float:
        return model.log_rate(y)
