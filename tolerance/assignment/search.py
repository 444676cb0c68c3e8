"""Tolerance assignment: the search for the cheapest tolerances with which every outcome passes."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from design.solvers.feasibility import typical_variable_magnitudes
from design.solvers.interface import FeasibleRegion, NotFiniteError, Solution
from design.solvers.methods import TRAITS, Solver
from tolerance.assignment.costs import FIRST_TOLERANCE, TIGHTEST, PenalisedCost
from tolerance.centering.descent import LEAST_GAIN, solver_tolerances_for_noise
from tolerance.centering.driver import OptimizationRunResult, analyse_starting_design, center_design
from tolerance.centering.objective import WorstCaseObjective
from tolerance.centering.settings import RunSettings
from tolerance.centering.step import Step
from tolerance.discrete.branch_and_bound import NodeOptimum, branch_and_bound, nearest_value
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.stock import StockSearchCompleteness, ToleranceCost

_LOG_SCALE = 3.0  # a solver's first step, a quarter of this, about doubles a tolerance
# The share of its size by which each limit is kept clear. It is three times the solver's tolerance,
# so that the solver's result passes.
_CLEARANCE = 3e-7
_MOST_ROUNDS = 10  # of solving and verifying. Few are usual, so this only bounds the time
# Penalties and clearances rise by this factor at a time. A limit that is still missed at a thousand
# times its first penalty cannot be met.
_STIFFENING = 10.0
_MOST_STIFFENINGS = 3
# A node of branch and bound starts near its optimum. An inner one gives only a bound, which needs
# fewer evaluations and few digits.
_LEAF_EVALUATIONS = 60
_INNER_NODE_EVALUATIONS = 20
_INNER_NODE_TOLERANCES = {"ftol": 1e-4, "gtol": 1e-2}
_STILL_EQUAL = 0.03  # of a value: the tolerances that are chosen may part two values this far
_UNEVEN = 2.5  # a factor between values that is large enough to leave the symmetric valley
# Two costs within this share are equal, as an inner node's solver may be off by a tenth of it.
_SAME_COST = 1e-3
# The shares of the way from the tightest tolerances to wider ones that are tried in turn. They back
# off by doubling steps, since a solver's result usually misses only just.
_RETREAT = 1 - 0.5 ** np.arange(12, -1, -1.0)

_NONE_PASS = (
    f"No tolerances can pass: even at {100 * TIGHTEST:g}%, the best design found misses. Relax a "
    "specification, or start from other values."
)
_MAY_BE_CHEAPER = (
    "These tolerances pass, but cheaper ones may too. Start from this result to go on."
)
_NO_STOCK_PASSES = "No stock choice that passes was found. Offer tighter grades or finer series."
_CHEAPEST_STOCK = "No cheaper stock choice that passes was found."
_START_KEPT = "No cheaper tolerances that pass were found, so the start is kept."


class _ToleranceCandidate(NamedTuple):
    """A candidate's nominal values and tolerances, with its worst case and the solver's status."""

    y: Floats  # the nominal values, and then the logarithms of the assigned tolerances
    step: Step  # their verified worst case
    status: str
    message: str


def assign_tolerances(
    problem: ToleranceProblem, worst_case_objective: WorstCaseObjective, settings: RunSettings
) -> tuple[OptimizationRunResult, ToleranceProblem]:
    """Find the cheapest tolerances with which every outcome meets the specifications.

    Return how the search ended, and the problem with the tolerances that it chose.
    """
    return _CheapestToleranceSearch(problem, worst_case_objective, settings).run()


class _CheapestToleranceSearch:
    """A search for the cheapest tolerances with which every outcome passes.

    Its design vector holds the nominal values, and then the logarithms of the tolerances.
    """

    def __init__(
        self, problem: ToleranceProblem, worst_case: WorstCaseObjective, settings: RunSettings
    ) -> None:
        self.problem = problem
        self.worst_case = worst_case
        self.settings = settings
        self.size = len(problem.parameters)
        self.costs = PenalisedCost(problem, worst_case)
        self.region = self.costs.feasible_region()
        # A solver's tolerance on a noisy model is ten times the noise.
        self.clearance = max(_CLEARANCE, 30 * problem.noise)
        self.budget = settings.max_evaluations or TRAITS["sqp"].default_max_evaluations(
            len(self.region.lower)
        )
        self.choices = self.costs.allowed_discrete_values(settings.job["grades"])

    def run(self) -> tuple[OptimizationRunResult, ToleranceProblem]:
        """Solve the continuous problem, and then choose stock values and tolerance grades."""
        y0 = self.costs.starting_point()
        start = analyse_starting_design(
            self.costs.problem_with_tolerances(y0), self.worst_case
        ).start
        self.costs.calibrate_penalty_weights(y0, start, self.clearance, FIRST_TOLERANCE)
        best = self._minimise_cost_until_passing(y0, self.region)
        if not best.step.passes:
            best = self._retry_from_tightest_tolerances(best.y)
        if best.step.passes and self._has_unbroken_start_symmetry(best.y):
            best = self._retry_from_unequal_values(best)

        continuous_cost = None
        stock_search = None
        if self.choices and best.step.passes:
            continuous_cost = self.costs.cost(best.y)
            best, stock_search = self._choose_stock_values_and_grades(best)
        if not self.worst_case.is_latest_search_and_thorough(best.step):
            best = best._replace(
                step=self._search_worst_case_thoroughly(best.y, earlier_step=best.step)
            )
        best = self._keep_start_if_better(best, y0, start)

        cost = self.costs.cost(best.y) if best.step.passes else None
        names = [self.problem.parameters[i].name for i in self.costs.assigned]
        termination = OptimizationRunResult(start, best.step, best.status, best.message)
        termination = termination.with_sections(ToleranceCost(cost, names, continuous_cost))
        if stock_search:
            termination = termination.with_sections(StockSearchCompleteness(stock_search))
        return termination, self.costs.problem_with_tolerances(best.y)

    def _keep_start_if_better(
        self, best: _ToleranceCandidate, start_design_vector: Floats, start_step: Step
    ) -> _ToleranceCandidate:
        """Return the starting design in place of `best`, if it is allowed and is better.

        It is better if it passes at a lower cost, or if `best` fails and it comes closer to
        passing.
        """
        on_sale = all(start_design_vector[i] in values for i, values in self.choices.items())
        if not (
            on_sale
            and self.region.contains(start_design_vector)
            and self._is_better_than(start_design_vector, start_step, best)
        ):
            return best
        start_step = self._search_worst_case_thoroughly(
            start_design_vector, earlier_step=start_step
        )
        if not self._is_better_than(start_design_vector, start_step, best):
            return best._replace(
                step=self._search_worst_case_thoroughly(best.y, earlier_step=best.step)
            )
        kept = best._replace(y=start_design_vector, step=start_step)
        as_cheap = self.costs.cost(best.y) <= (1 + _SAME_COST) * self.costs.cost(
            start_design_vector
        )
        if not start_step.passes or (best.step.passes and as_cheap):
            return kept
        status = "max-evaluations" if best.status == "max-evaluations" else "stalled"
        return kept._replace(status=status, message=_START_KEPT)

    def _is_better_than(
        self, design_vector: Floats, step: Step, other: _ToleranceCandidate
    ) -> bool:
        if step.passes and other.step.passes:
            return self.costs.cost(design_vector) < self.costs.cost(other.y)
        return step.passes or (not other.step.passes and step.rank < other.step.rank)

    def _minimise_penalised_cost(
        self,
        design_vector: Floats,
        feasible_region: FeasibleRegion,
        evaluations: int,
        rough: bool = False,
    ) -> Solution:
        scale = typical_variable_magnitudes(design_vector, feasible_region)
        scale[self.size :] = _LOG_SCALE
        options = {"maxfev": max(1, evaluations), "x_scale": scale, "least_gain": LEAST_GAIN}
        options |= solver_tolerances_for_noise(self.problem)
        if rough:
            options |= _INNER_NODE_TOLERANCES
        return self.worst_case.run_solver(
            Solver(self.costs, design_vector, feasible_region, "sqp", options)
        )

    def _search_worst_case_thoroughly(
        self, design_vector: Floats, earlier_step: Step | None = None
    ) -> Step:
        cases = earlier_step.all_cases if earlier_step else None
        return self.worst_case.search_thoroughly(
            self.costs.problem_with_tolerances(design_vector),
            design_vector[: self.size],
            starting_cases=cases,
        )

    def _violates_limit_to_save_cost(self, solution: Solution) -> bool:
        """Say whether the solution violates a limit because the penalty on that was too low."""
        return bool(solution.objective_value > np.log(self.costs.cost(solution.x)) + _SAME_COST)

    def _minimise_cost_until_passing(
        self, design_vector: Floats, feasible_region: FeasibleRegion, is_leaf: bool = False
    ) -> _ToleranceCandidate:
        """Minimise the cost and verify the result, repeating until every outcome passes.

        The penalties rise between rounds, up to a limit, so the result may still fail. A leaf of
        branch and bound has a separate budget, and leaves the penalties as they are.
        """
        first_penalties = self.costs.penalties.copy()
        stiffenings = 0
        for _ in range(_MOST_ROUNDS):
            left = _LEAF_EVALUATIONS if is_leaf else self.budget - self.worst_case.evaluations
            solution = self._minimise_penalised_cost(design_vector, feasible_region, left)
            design_vector = solution.x
            step = self._search_worst_case_thoroughly(design_vector)
            out_of_budget = solution.status == "max-evaluations" and not is_leaf
            if step.passes or step.worst_error == np.inf or out_of_budget:
                break
            if self._violates_limit_to_save_cost(solution):
                if is_leaf or stiffenings == _MOST_STIFFENINGS:
                    break
                self.costs.penalties *= _STIFFENING
                stiffenings += 1
            elif solution.status != "converged":
                self.costs.clearance *= _STIFFENING
        if not step.passes:
            self.costs.penalties = first_penalties
        elif not is_leaf:
            self.costs.calibrate_penalty_weights(design_vector, step, self.clearance)
        return _ToleranceCandidate(design_vector, step, solution.status, solution.message)

    def _has_unbroken_start_symmetry(self, design_vector: Floats) -> bool:
        """Say whether two free parameters that started equal are still about equal."""
        free = self.region.lower[: self.size] < self.region.upper[: self.size]
        start = self.problem.start[free]
        x = design_vector[: self.size][free]
        equal = (start[:, None] == start) & np.isclose(x[:, None], x, rtol=_STILL_EQUAL, atol=0)
        return bool(equal.sum() > len(x))  # each value equals itself

    def _retry_from_unequal_values(self, symmetric: _ToleranceCandidate) -> _ToleranceCandidate:
        """Solve again from unequal part values, and return the result if it is cheaper.

        A solver that starts from a symmetric design keeps the symmetry, even where that costs more.
        """
        rng = np.random.default_rng(self.settings.seed)
        to_beat = (1 - _SAME_COST) * self.costs.cost(symmetric.y)
        for _ in range(search_method_and_budgets_for(self.problem).uneven_starts):
            if self.worst_case.evaluations >= self.budget:
                break
            y = symmetric.y.copy()
            y[: self.size] *= _UNEVEN ** rng.permutation(np.linspace(-1, 1, self.size))
            y = np.clip(y, self.region.lower, self.region.upper)
            with suppress(NotFiniteError):
                solution = self._minimise_penalised_cost(
                    y, self.region, self.budget - self.worst_case.evaluations
                )
                if solution.status == "converged" and self.costs.cost(solution.x) >= to_beat:
                    continue  # verifying it could only raise its cost
                uneven = self._minimise_cost_until_passing(solution.x, self.region)
                if uneven.step.passes and self.costs.cost(uneven.y) < to_beat:
                    return uneven
        return symmetric

    def _retry_from_tightest_tolerances(self, failing: Floats) -> _ToleranceCandidate:
        """Find nominal values that pass with the tightest tolerances, then widen the tolerances."""
        tightest = self.region.lower[self.size :]
        y = np.append(failing[: self.size], tightest)
        if self._search_worst_case_thoroughly(y).passes:
            return self._tighten_until_passing(y, failing[self.size :])

        y = np.append(self.problem.start, tightest)
        problem = self.costs.problem_with_tolerances(y)
        centered = center_design(
            problem, self.worst_case, self._search_worst_case_thoroughly(y), self.settings
        )
        y = np.append(centered.final.nominal, tightest)
        if not centered.final.passes:
            if centered.status == "max-evaluations":
                return _ToleranceCandidate(y, centered.final, centered.status, centered.message)
            return _ToleranceCandidate(y, centered.final, "infeasible", _NONE_PASS)
        widened = self._minimise_cost_until_passing(y, self.region)
        if widened.step.passes:
            return widened
        return self._tighten_until_passing(y, np.maximum(widened.y[self.size :], tightest))

    def _tighten_until_passing(
        self, passing_design: Floats, failing_log_tolerances: Floats
    ) -> _ToleranceCandidate:
        """Move the failing log tolerances towards `passing_design`, until the design passes."""
        tightest = passing_design[self.size :]
        for share in _RETREAT:
            y = np.append(
                passing_design[: self.size], tightest + share * (failing_log_tolerances - tightest)
            )
            step = self._search_worst_case_thoroughly(y)
            if step.passes:
                break
        spent = self.worst_case.evaluations >= self.budget
        return _ToleranceCandidate(
            y, step, "max-evaluations" if spent else "stalled", _MAY_BE_CHEAPER
        )

    def _choose_stock_values_and_grades(
        self, continuous: _ToleranceCandidate
    ) -> tuple[_ToleranceCandidate, str]:
        """Return the cheapest stock values and grades, and how completely they were searched."""
        leaves: dict[bytes, _ToleranceCandidate] = {}
        # A branch's bounds may hold a tolerance wide, which makes it more tempting to miss a limit.
        self.costs.penalties *= _STIFFENING

        def solve_node(start: Floats, bounds: FeasibleRegion) -> NodeOptimum:
            try:
                if any(bounds.lower[i] < bounds.upper[i] for i in self.choices):
                    return self._solve_relaxed_node(start, bounds)
                leaf = self._minimise_cost_until_passing(start, bounds, is_leaf=True)
            except NotFiniteError:
                return NodeOptimum(start, np.inf)
            leaves[leaf.y.tobytes()] = leaf
            return NodeOptimum(
                leaf.y, np.log(self.costs.cost(leaf.y)) if leaf.step.passes else np.inf
            )

        nodes = search_method_and_budgets_for(self.problem).assignment_nodes
        cheapest = branch_and_bound(solve_node, continuous.y, self.region, self.choices, nodes)
        search = "branch-and-bound" if cheapest.complete else "limited"
        if cheapest.value < np.inf:
            return self._center_values_at_fixed_grades(leaves[cheapest.x.tobytes()]), search

        # The last resort is the nearest stock values, with the tightest grades.
        y = continuous.y.copy()
        for i, values in self.choices.items():
            y[i] = values[0] if i >= self.size else nearest_value(values, y[i])
        step = self._search_worst_case_thoroughly(y)
        if step.passes and self.region.contains(y):
            return continuous._replace(y=y, step=step), "limited"
        return _ToleranceCandidate(y, step, "infeasible", _NO_STOCK_PASSES), search

    def _solve_relaxed_node(self, start: Floats, bounds: FeasibleRegion) -> NodeOptimum:
        solution = self._minimise_penalised_cost(start, bounds, _INNER_NODE_EVALUATIONS, rough=True)
        if solution.status == "converged" and self._violates_limit_to_save_cost(solution):
            return NodeOptimum(solution.x, np.inf)
        return NodeOptimum(solution.x, np.log(self.costs.cost(solution.x)))

    def _center_values_at_fixed_grades(
        self, graded_candidate: _ToleranceCandidate
    ) -> _ToleranceCandidate:
        """Center the continuous part values, once every tolerance is fixed at a standard grade.

        A grade is usually tighter than necessary, and centering turns the difference into margin.
        """
        step = graded_candidate.step
        if all(i in self.choices for i in range(self.size, len(graded_candidate.y))):
            problem = self.costs.problem_with_tolerances(graded_candidate.y)
            parameters = tuple(
                replace(part, value=float(step.nominal[i]), fixed=True)
                if i in self.choices
                else part
                for i, part in enumerate(problem.parameters)
            )
            problem = replace(problem, parameters=parameters, stages=())
            step = self._search_worst_case_thoroughly(graded_candidate.y, earlier_step=step)
            evaluations = self.worst_case.evaluations + _LEAF_EVALUATIONS
            settings = replace(self.settings, max_evaluations=evaluations)
            step = center_design(problem, self.worst_case, step, settings).final
        y = np.append(step.nominal, graded_candidate.y[self.size :])
        return _ToleranceCandidate(y, step, "converged", _CHEAPEST_STOCK)
