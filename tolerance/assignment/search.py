"""Tolerance assignment: the search for the cheapest tolerances with which every outcome passes."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from design.solvers.feasibility import magnitudes
from design.solvers.interface import NotFiniteError, Region
from design.solvers.methods import TRAITS, Solver
from tolerance.assignment.costs import TIGHTEST, WIDEST, Costs
from tolerance.centering.descent import LEAST_GAIN, within_noise
from tolerance.centering.driver import Termination, center_design, check_start
from tolerance.centering.objective import WorstCase
from tolerance.centering.settings import Settings
from tolerance.centering.step import Step
from tolerance.discrete.branch_and_bound import Choices, Relaxed, branch, nearest
from tolerance.discrete.stock import stock_choices
from tolerance.problem.problem import ToleranceProblem

_FIRST_TOLERANCE = 0.02  # of a part that has none
_LOG_SCALE = 3.0  # a solver's first step, a quarter of this, about doubles a tolerance
_CLEARANCE = 3e-7  # of a limit: more than the solver's own tolerance, so that its result passes
_ROUNDS, _STIFFER, _MOST_STIFFENINGS = 10, 10.0, 3
_NODES, _CALLED_NODES = 120, 30
_NODE_EVALUATIONS = 60
_ROUGH = {"ftol": 1e-4, "gtol": 1e-2}  # a bound needs few digits
_STILL_EQUAL = 0.03  # of a value: the tolerances that are chosen may part two values this far
_UNEVEN, _UNEVEN_STARTS = 2.5, 3  # a factor that is large enough to leave the symmetric valley
_MISSED = 1e-3  # in log(cost): a node whose penalty is still larger has no design that passes


class _Design(NamedTuple):
    y: Floats
    step: Step  # verified
    status: str
    message: str


def assign_tolerances(
    problem: ToleranceProblem, worst_case: WorstCase, settings: Settings
) -> tuple[Termination, ToleranceProblem]:
    """Return how the search ended, and the problem with the tolerances that it chose."""
    return _Assigner(problem, worst_case, settings).run()


class _Assigner:
    def __init__(
        self, problem: ToleranceProblem, worst_case: WorstCase, settings: Settings
    ) -> None:
        self.problem, self.worst_case, self.settings = problem, worst_case, settings
        self.costs, self.size = Costs(self.problem, self.worst_case), len(self.problem.parameters)
        self.region = self.costs.region()
        self.clearance = max(_CLEARANCE, 30 * problem.noise)
        self.budget = self.settings.max_evaluations or TRAITS["sqp"].budget(len(self.region.lower))
        self.choices = self._choices()

    def run(self) -> tuple[Termination, ToleranceProblem]:
        given = [self.problem.parameters[i] for i in self.costs.assigned]
        shares = [
            p.tolerance / (1 if p.relative else abs(p.value)) or _FIRST_TOLERANCE for p in given
        ]
        y = np.append(self.problem.start, np.log(np.clip(shares, TIGHTEST, WIDEST)))
        start = check_start(self.costs.problem_at(y), self.worst_case).start
        self.costs.calibrate(y, start, self.clearance, _FIRST_TOLERANCE)
        best = self._cheapest(y, self.region)
        if not best.step.passes:
            best = self._from_the_tightest(best.y)
        if best.step.passes and self._is_symmetric(best.y):
            best = self._without_symmetry(best)
        details: dict[str, object] = {}
        if self.choices and best.step.passes:
            details["continuous_cost"] = self.costs.cost(best.y)
            best, details["stock_search"] = self._from_stock(best)
        problem = self.costs.problem_at(best.y)
        final = self.worst_case.verify(problem, best.step.nominal, known=best.step.all_cases)
        details = {"cost": self.costs.cost(best.y) if final.passes else None, **details}
        details["assigned"] = [parameter.name for parameter in given]
        return Termination(start, final, best.status, best.message, details), problem

    def _choices(self) -> Choices:
        choices = dict(stock_choices(self.problem))
        for place, i in enumerate(self.costs.assigned, self.size):
            if grades := self.problem.parameters[i].grades or self.settings.job["grades"]:
                choices[place] = np.log(grades)
                self.costs.exact |= dict(zip(choices[place].tolist(), grades, strict=True))
        return choices

    def _solve(
        self, y: Floats, region: Region, most: int, rough: bool = False
    ) -> tuple[Floats, float, str, str]:
        scale = magnitudes(y, region)
        scale[self.size :] = _LOG_SCALE
        options = within_noise(self.problem) | {
            "maxfev": max(1, most),
            "x_scale": scale,
            "least_gain": LEAST_GAIN,
        }
        options |= _ROUGH if rough else {}
        found = self.worst_case.solve(Solver(self.costs, y, region, "sqp", options))
        return found.x, found.value, found.status, found.message

    def _verified(self, y: Floats) -> Step:
        return self.worst_case.verify(self.costs.problem_at(y), y[: self.size])

    def _cheapest(self, y: Floats, region: Region, most: int | None = None) -> _Design:
        """Solve until a thorough search confirms that every outcome passes, or hope is gone."""
        penalties, stiffened = self.costs.penalties.copy(), 0
        for _ in range(_ROUNDS):
            y, value, status, message = self._solve(
                y, region, most or self.budget - self.worst_case.evaluations
            )
            step = self._verified(y)
            if (
                step.passes
                or step.worst_error == np.inf
                or (status == "max-evaluations" and not most)
            ):
                break
            if value > np.log(self.costs.cost(y)) + _MISSED:  # the solver chose to pay the penalty
                if most or stiffened == _MOST_STIFFENINGS:
                    break
                self.costs.penalties *= _STIFFER
                stiffened += 1
            elif status != "converged":
                self.costs.clearance *= _STIFFER
        if not step.passes:
            self.costs.penalties = penalties
        elif not most:
            self.costs.calibrate(y, step, self.clearance)
        return _Design(y, step, status, message)

    def _is_symmetric(self, y: Floats) -> bool:
        """Say whether two free values that started out equal still are."""
        free = self.region.lower[: self.size] < self.region.upper[: self.size]
        start, x = self.problem.start[free], y[: self.size][free]
        equal = (start[:, None] == start) & np.isclose(x[:, None], x, rtol=_STILL_EQUAL, atol=0)
        return bool(equal.sum() > len(x))

    def _without_symmetry(self, best: _Design) -> _Design:
        """Solve again from uneven values, as a solver keeps a symmetry even at a higher cost."""
        symmetric, rng = best.y, np.random.default_rng(self.settings.seed)
        for _ in range(0 if self.problem.model.capabilities.costly else _UNEVEN_STARTS):
            if self.worst_case.evaluations >= self.budget:
                break
            y = symmetric.copy()
            y[: self.size] *= _UNEVEN ** rng.permutation(np.linspace(-1, 1, self.size))
            with suppress(NotFiniteError):
                y = np.clip(y, self.region.lower, self.region.upper)
                other = self._cheapest(y, self.region)
                cheaper = self.costs.cost(other.y) < (1 - _MISSED) * self.costs.cost(best.y)
                if cheaper and other.step.passes:
                    return other
        return best

    def _from_the_tightest(self, y: Floats) -> _Design:
        """Center with the tightest tolerances, and widen them from there if that passes."""
        logarithms, tight = y[self.size :], self.region.lower[self.size :]
        problem = self.costs.problem_at(np.append(self.problem.start, tight))
        first = self._verified(np.append(y[: self.size], tight))
        if not first.passes:
            first = self._verified(np.append(self.problem.start, tight))
            termination = center_design(problem, self.worst_case, first, self.settings)
            first = termination.final
            if not first.passes:
                if termination.status == "max-evaluations":
                    return _Design(
                        np.append(first.nominal, tight),
                        first,
                        termination.status,
                        termination.message,
                    )
                message = (
                    f"No tolerances can pass: even at {100 * TIGHTEST:g}%, the best design found "
                    "misses. Relax a specification, or start from other values."
                )
                return _Design(np.append(first.nominal, tight), first, "infeasible", message)
            found = self._cheapest(np.append(first.nominal, tight), self.region)
            if found.step.passes:
                return found
            y, logarithms = np.append(first.nominal, tight), np.maximum(found.y[self.size :], tight)
        # Whatever stopped the solver, the result must pass: draw the tolerances in until it does.
        for share in 1 - 0.5 ** np.arange(12, -1, -1.0):
            y = np.append(y[: self.size], tight + share * (logarithms - tight))
            if (step := self._verified(y)).passes:
                break
        spent = self.worst_case.evaluations >= self.budget
        message = (
            "These tolerances pass, but cheaper ones may too. Start from this result to go on."
        )
        return _Design(y, step, "max-evaluations" if spent else "stalled", message)

    def _from_stock(self, continuous: _Design) -> tuple[_Design, str]:
        leaves: dict[bytes, _Design] = {}
        self.costs.penalties *= _STIFFER  # a bound that holds a tolerance wide raises the stakes

        def relax(start: Floats, part: Region) -> Relaxed:
            try:
                if any(part.lower[i] < part.upper[i] for i in self.choices):
                    y, value, status, _ = self._solve(
                        start, part, _NODE_EVALUATIONS // 3, rough=True
                    )
                    cost = np.log(self.costs.cost(y))
                    return Relaxed(
                        y, np.inf if value > cost + _MISSED and status == "converged" else cost
                    )
                leaf = self._cheapest(start, part, _NODE_EVALUATIONS)
            except NotFiniteError:
                return Relaxed(start, np.inf)
            leaves[leaf.y.tobytes()] = leaf
            return Relaxed(leaf.y, np.log(self.costs.cost(leaf.y)) if leaf.step.passes else np.inf)

        nodes = _CALLED_NODES if self.problem.model.capabilities.costly else _NODES
        y, value, complete = branch(relax, continuous.y, self.region, self.choices, nodes)
        search = "branch-and-bound" if complete else "limited"
        if value < np.inf:
            return self._centered(leaves[y.tobytes()]), search
        y = continuous.y.copy()
        for i, values in self.choices.items():
            y[i] = values[0] if i >= self.size else nearest(values, y[i])
        step = self._verified(y)
        if step.passes and self.region.contains(y):
            return continuous._replace(y=y, step=step), "limited"
        message = "No stock choice that passes was found. Offer tighter grades or finer series."
        return _Design(y, step, "infeasible", message), search

    def _centered(self, leaf: _Design) -> _Design:
        """Turn the room that stock tolerances leave into margin."""
        problem, step = self.costs.problem_at(leaf.y), leaf.step
        if all(i in self.choices for i in range(self.size, len(leaf.y))):
            held = [
                replace(p, value=x, fixed=True) if i in self.choices else p
                for i, (p, x) in enumerate(
                    zip(problem.parameters, step.nominal.tolist(), strict=True)
                )
            ]
            step = self.worst_case.verify(problem, step.nominal, known=step.all_cases)
            unlimited = replace(
                self.settings, max_evaluations=self.worst_case.evaluations + _NODE_EVALUATIONS
            )
            step = center_design(
                replace(problem, parameters=tuple(held), stages=()),
                self.worst_case,
                step,
                unlimited,
            ).final
        y = np.append(step.nominal, leaf.y[self.size :])
        return _Design(y, step, "converged", "No cheaper stock choice that passes was found.")
