"""Moving a design by its `LocalFailureRateModel`, within a trust region.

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
from design.solvers.feasibility import nearest_feasible_point, typical_variable_magnitudes
from design.solvers.interface import FeasibleRegion, FunctionValuesAndJacobian
from design.solvers.methods import Solver
from tolerance.discrete.branch_and_bound import Choices, NodeOptimum, branch_and_bound
from tolerance.yields.evaluation import YieldEvaluator
from tolerance.yields.rare.limit_state import LimitStateFunctions
from tolerance.yields.rare.model import LocalFailureRateModel, Probe, fit_failure_rate_model
from tolerance.yields.rare.rates import ImportanceSamplingEstimate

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


class FailureRateOptimizer(ABC):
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
    def is_budget_spent(self) -> bool:
        """Whether as many failure-rate models have been fitted as the budget allows."""
        return self.evaluations >= self._budget

    @abstractmethod
    def yield_evaluator_for(self, design_vector: Floats) -> YieldEvaluator:
        """Return a Monte Carlo evaluator for the tolerances that `design_vector` sets."""

    @abstractmethod
    def minimax_values_and_gradients(
        self, model: LocalFailureRateModel, design_vector: Floats
    ) -> tuple[Floats, Floats]:
        """Return the minimax functions' values and gradients at `design_vector`, by `model`."""

    @abstractmethod
    def predicted_objective(self, model: LocalFailureRateModel, design_vector: Floats) -> float:
        """Return the objective at `design_vector`, by the failure-rate model. Lower is better."""

    def add_linearization_points_from(
        self, importance_estimate: ImportanceSamplingEstimate
    ) -> None:
        """Keep the failure regions that importance sampling found, as points to linearise at."""
        regions = importance_estimate.search.regions[:_MOST_PROBES]
        self._probes += [(region.board.limit, region.board.point) for region in regions]

    def fit_failure_rate_model(self, design_vector: Floats) -> LocalFailureRateModel | None:
        """Fit a local model of the failure rate at `design_vector`.

        Return None if the errors there have no finite values or no gradients.
        """
        self.evaluations += 1
        nominal = design_vector[: len(design_vector) - len(self.assigned)]
        state = LimitStateFunctions(
            self.yield_evaluator_for(design_vector), nominal, for_goals=False
        )
        return fit_failure_rate_model(
            state, design_vector, self.assigned, self._probes, self.target
        )

    def optimise_by_trust_region(
        self, start: Floats, feasible_region: FeasibleRegion, iterations: int = _MOST_ITERATIONS
    ) -> LocalFailureRateModel | None:
        """Optimise from `start`, and return the failure-rate model at the best design reached."""
        model = self.fit_failure_rate_model(
            start
            if feasible_region.contains(start)
            else nearest_feasible_point(start, feasible_region)
        )
        radius = _FIRST_RADIUS
        for _ in range(iterations):
            if model is None or self.is_budget_spent or radius < _RADII[0]:
                break
            self._probes = model.next_linearization_points(self.target)
            scale = typical_variable_magnitudes(model.y, feasible_region)
            scale[len(scale) - len(self.assigned) :] = _LOG_SCALE
            y = self._solve_trust_region_subproblem(model, feasible_region, radius * scale)
            merit = self.predicted_objective(model, model.y)
            promise = merit - self.predicted_objective(model, y)
            if promise < self.least_gain:
                break
            trial = self.fit_failure_rate_model(y)
            gain = merit - self.predicted_objective(trial, y) if trial else -np.inf
            if gain > 0 and trial:
                model = trial
                _log.info("The failure rate is about %.2g.", np.exp(model.log_failure_rate(y)))
            if gain > _GOOD_STEP * promise:
                radius = min(2 * radius, _RADII[1])
            elif gain < _POOR_STEP * promise:
                radius /= 3
        return model

    def choose_stock_values(
        self,
        start: Floats,
        feasible_region: FeasibleRegion,
        allowed_values: Choices,
        max_nodes: int,
    ) -> NodeOptimum:
        """Return the best design with the discrete `allowed_values`, by branch and bound."""

        def solve_node(y: Floats, bounds: FeasibleRegion) -> NodeOptimum:
            is_leaf = all(bounds.lower[i] == bounds.upper[i] for i in allowed_values)
            model = self.optimise_by_trust_region(
                y, bounds, _MOST_ITERATIONS if is_leaf else _INNER_NODE_ITERATIONS
            )
            if model is None:
                return NodeOptimum(y, np.inf)
            return NodeOptimum(model.y, self.predicted_objective(model, model.y))

        return branch_and_bound(solve_node, start, feasible_region, allowed_values, max_nodes)

    def _solve_trust_region_subproblem(
        self, model: LocalFailureRateModel, feasible_region: FeasibleRegion, trust_radius: Floats
    ) -> Floats:
        """Return the design that is best on the model, within the `trust_radius`."""

        def objective(y: Floats) -> FunctionValuesAndJacobian:
            values, gradients = self.minimax_values_and_gradients(model, y)
            return FunctionValuesAndJacobian(values, gradients, np.arange(len(values)))

        near = replace(
            feasible_region,
            lower=np.maximum(feasible_region.lower, model.y - trust_radius),
            upper=np.minimum(feasible_region.upper, model.y + trust_radius),
        )
        options = {
            "maxfev": _MODEL_EVALUATIONS,
            "x_scale": trust_radius,
            "initial_step": 1,
            "ftol": 1e-5,
        }
        return Solver(objective, model.y, near, "sqp", options).solve().x


class FailureRateMinimizer(FailureRateOptimizer):
    """Moves the nominal values to the lowest failure rate."""

    least_gain = 0.005  # of the rate, which no sample of a usual size could show

    def __init__(self, evaluator: YieldEvaluator, budget: float) -> None:
        super().__init__(budget)
        self._evaluator = evaluator

    def yield_evaluator_for(self, design_vector: Floats) -> YieldEvaluator:
        return self._evaluator

    def minimax_values_and_gradients(
        self, model: LocalFailureRateModel, design_vector: Floats
    ) -> tuple[Floats, Floats]:
        slacks, gradients = model.room_to_tighten_limits_and_gradients(
            design_vector, model.clipped_current_log_rate()
        )
        return -slacks, -gradients

    def predicted_objective(self, model: LocalFailureRateModel, design_vector: Floats) -> float:
        return model.log_failure_rate(design_vector)
