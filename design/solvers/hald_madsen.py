"""The two-stage method of Hald and Madsen, as given by Bandler, Kellermann and Madsen (1985).

Stage 1 minimises the linearised functions within a bound Λ on the step, by linear programming. It
converges from anywhere, and fast if n + 1 functions and constraints are active at the solution.

Stage 2 serves the other, singular, problems. With the active functions A and constraints C held, it
applies a quasi-Newton method to the necessary conditions R(z, λ, μ) = 0:

    Σ λ_j ∇f_j + Σ μ_i a_i = 0,   Σ λ_j = 1,   f_j equal over A,   a_i.z = b_i over C.

Stage 2 is entered when the active sets have stayed the same for some iterations and the multipliers
are not negative. It is left when another function or constraint becomes active, a multiplier turns
negative, or |R| fails to fall.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.solvers.curvature import bfgs_update, lagrangian_gradient_change
from design.solvers.interface import Steps
from design.solvers.subproblems import Linearisation, ProposedStep, SubproblemSolver
from design.solvers.trials import EvaluatedPoint, Multipliers, ScaledObjective

# The paper's constants. Λ is quartered if a step gains under the first share of what was predicted,
# and doubled if it gains over the second. Stage 2 goes on while |R| falls by the third.
_POOR = 0.25
_GOOD = 0.75
_RESIDUAL_DECREASE = 0.999
_TOUCHING = 1e-9  # a constraint this close is active: ten times what a subproblem may miss it by
# Two functions whose values and gradients agree to this share are one. Mirrored peaks are located
# about so exactly.
_TWINS = 1e-6


class _UpperBoundConstraints(NamedTuple):
    """All bounds and linear constraints in the one form a @ z <= b.

    Each equality is there once, and is always active.
    """

    a: Floats
    b: Floats
    equality: Bools
    to_rows: Floats  # takes multipliers of these to multipliers of the region's rows


class _ActiveSet(NamedTuple):
    """A minimax problem's active set: the largest functions, and the binding constraints.

    `keys` holds the functions' ids, which stay the same from point to point. The constraints are
    given by their indices.
    """

    keys: Ints
    constraints: Ints

    def same_as(self, other: _ActiveSet | None) -> bool:
        return other is not None and all(map(np.array_equal, self, other))


def minimise(objective: ScaledObjective) -> Steps[bool]:
    """Minimise the largest function by the two-stage method of Hald and Madsen.

    The generator yields after each evaluation. It returns true at an optimum, or false if no
    further step can be taken.
    """
    return _HaldMadsenRun(objective).run_linear_and_newton_stages()


class _HaldMadsenRun:
    """One run of Hald and Madsen's minimax method, with the state that its two stages share.

    That state is the trust-region radius and the BFGS estimate of the Hessian.
    """

    def __init__(self, trials: ScaledObjective) -> None:
        self.trials = trials
        self.options = trials.options
        self.limits = _constraints_as_inequalities(trials)
        self.bound = self.options.initial_step
        self.B = np.eye(trials.size) * trials.typical_objective_magnitude(trials.start)

    def run_linear_and_newton_stages(self) -> Steps[bool]:
        """Take linear programming steps, and switch to quasi-Newton steps when possible.

        The switch is made whenever the active set has stayed the same for several steps. The
        generator returns whether an optimum was found.
        """
        trials = self.trials
        point = trials.start
        programs = SubproblemSolver(trials.region)
        last_active = None
        repeats = 0  # of that active set in a row
        while self.bound > self.options.xtol:
            step = programs.solve(Linearisation.from_evaluated_point(point), self.bound)
            if step is None:
                self.bound /= 4
                continue
            if trials.is_optimal(point, step.multipliers):
                return True
            predicted = point.F - step.value
            if not predicted > 0:
                break
            trial = trials.evaluate(point.z + step.h)
            decrease = point.F - trial.F
            length = float(np.abs(step.h).max())
            if decrease <= _POOR * predicted:
                self.bound = length / 4
            elif decrease >= _GOOD * predicted:
                self.bound = max(self.bound, 2 * length)
            yield trials.iteration_report(trial, decrease > 0, "linear", self.bound)

            active = self._active_set(step, point, trial)
            repeats = repeats + 1 if active.same_as(last_active) else 1
            last_active = active
            origin = point
            if decrease > 0:
                point = trial
            weights = self._estimate_multipliers(point, active)
            usable = len(weights) > 0 and self._multipliers_are_nonnegative(active, weights)
            known = self._unpack_multiplier_vector(active, weights) if usable else step.multipliers
            self._update_hessian_estimate(origin, trial, known)
            if usable and trials.is_optimal(point, known):
                return True
            # Until the linear model has once been right, nothing speaks for an unbounded step.
            settled = repeats >= self.options.switch_after and point is not trials.start
            if usable and self.options.stage2 and settled:
                point, optimal = yield from self._run_quasi_newton_stage(point, active, weights)
                if optimal:
                    return True
                repeats = 0
        return False

    def _run_quasi_newton_stage(
        self, point: EvaluatedPoint, active: _ActiveSet, multiplier_vector: Floats
    ) -> Steps[tuple[EvaluatedPoint, bool]]:
        """Take quasi-Newton steps, and return the best point and whether it is an optimum."""
        trials = self.trials
        best = point
        residual = self._kkt_residual_norm(point, active, multiplier_vector)
        while True:
            h, multiplier_vector = self._newton_step(point, active)
            inside = np.all(self.limits.a @ (point.z + h) <= self.limits.b + _TOUCHING)
            if not (
                inside
                and self._multipliers_are_nonnegative(active, multiplier_vector)
                and np.abs(h).max() > 0
            ):
                return best, False
            trial = trials.evaluate(point.z + h)
            multipliers = self._unpack_multiplier_vector(active, multiplier_vector)
            self._update_hessian_estimate(point, trial, multipliers)
            rows = trial.jacobian_rows_of_function_ids(active.keys)
            intact = trial.F < np.inf and rows.min() >= 0
            if intact:
                tie = self.options.ftol * trials.typical_objective_magnitude(trial)
                intact = trial.F <= trial.f[rows].max() + tie
            previous = residual
            residual = (
                self._kkt_residual_norm(trial, active, multiplier_vector) if intact else np.inf
            )
            onward = residual <= _RESIDUAL_DECREASE * previous
            yield trials.iteration_report(
                trial, bool(onward or trial.F < best.F), "quasi-newton", self.bound
            )
            if intact and trial.F <= best.F + tie and trials.is_optimal(trial, multipliers):
                return trial, True
            point = trial
            if trial.F < best.F:
                best = trial
            if not onward:
                return best, False

    def _active_set(
        self, step: ProposedStep, point: EvaluatedPoint, trial: EvaluatedPoint
    ) -> _ActiveSet:
        """Return the functions and constraints that are active after the `step` to `trial`."""
        touching = self.limits.a @ trial.z >= self.limits.b - _TOUCHING
        # A row that bears no load may repeat others, and would then take a multiplier of any sign.
        idle = np.abs(self.limits.to_rows) @ (step.multipliers.rows == 0) > 0
        touching = self.limits.equality | (touching & ~idle)
        return _ActiveSet(
            _merge_ids_of_identical_functions(point, step.multipliers.keys),
            np.flatnonzero(touching),
        )

    def _active_gradients_and_values(
        self, point: EvaluatedPoint, active: _ActiveSet
    ) -> tuple[Floats, Floats, Floats]:
        """Return the gradients and values of the active functions and then active constraints.

        The third array holds 1 for a function and 0 for a constraint.
        """
        rows = point.jacobian_rows_of_function_ids(active.keys)
        a = self.limits.a[active.constraints]
        return (
            np.concatenate([point.J[rows], a]),
            np.concatenate(
                [point.f[rows] - point.F, a @ point.z - self.limits.b[active.constraints]]
            ),
            np.concatenate([np.ones(len(rows)), np.zeros(len(a))]),
        )

    def _estimate_multipliers(self, point: EvaluatedPoint, active: _ActiveSet) -> Floats:
        """Return least-squares Lagrange multipliers for the active functions and constraints.

        The result is empty if an active function no longer exists at `point`, or if the functions'
        multipliers have no positive sum.
        """
        if point.jacobian_rows_of_function_ids(active.keys).min() < 0:
            return np.empty(0)
        gradients, _, ones = self._active_gradients_and_values(point, active)
        size = float(np.abs(gradients[ones > 0]).max()) or 1.0
        system = np.vstack([gradients.T, size * ones])
        weights = np.linalg.lstsq(system, np.append(np.zeros(len(point.z)), size))[0]
        return weights / (ones @ weights) if ones @ weights > 0 else np.empty(0)

    def _newton_step(self, point: EvaluatedPoint, active: _ActiveSet) -> tuple[Floats, Floats]:
        """Return the Newton step for the optimality conditions, and the new multipliers."""
        gradients, values, ones = self._active_gradients_and_values(point, active)
        size = len(point.z)
        unit = self.trials.typical_objective_magnitude(point)
        units = np.where(ones > 0, unit, 1.0)
        border = np.column_stack([gradients / units[:, None], -ones])
        system = np.zeros((size + 1 + len(ones),) * 2)
        system[:size, :size] = self.B / unit
        system[size + 1 :, : size + 1] = border
        system[: size + 1, size + 1 :] = border.T
        right = np.concatenate([np.zeros(size), [-1.0], -values / units])
        solution = np.linalg.lstsq(system, right)[0]
        return solution[:size], solution[size + 1 :] * (unit / units)

    def _kkt_residual_norm(
        self, point: EvaluatedPoint, active: _ActiveSet, multiplier_vector: Floats
    ) -> float:
        """Return the norm of the residual of the optimality (KKT) conditions at `point`."""
        gradients, values, ones = self._active_gradients_and_values(point, active)
        return float(np.linalg.norm(np.append(multiplier_vector @ gradients, values * ones)))

    def _multipliers_are_nonnegative(self, active: _ActiveSet, multiplier_vector: Floats) -> bool:
        """Say whether the multipliers of all functions and inequalities are at least zero."""
        either = np.append(
            np.zeros(len(active.keys), bool), self.limits.equality[active.constraints]
        )
        return bool(np.all((multiplier_vector >= 0) | either))

    def _unpack_multiplier_vector(
        self, active: _ActiveSet, multiplier_vector: Floats
    ) -> Multipliers:
        functions, others = np.split(multiplier_vector, [len(active.keys)])
        return Multipliers(active.keys, functions, others @ self.limits.to_rows[active.constraints])

    def _update_hessian_estimate(
        self, before: EvaluatedPoint, after: EvaluatedPoint, multipliers: Multipliers
    ) -> None:
        y = lagrangian_gradient_change(before, after, multipliers)
        if y is not None:
            self.B = bfgs_update(self.B, after.z - before.z, y)


def _merge_ids_of_identical_functions(point: EvaluatedPoint, function_ids: Ints) -> Ints:
    """Return the sorted `function_ids` of minimax functions, with one id for identical functions.

    Identical functions get the lowest of their ids. A symmetric response has its peaks in identical
    pairs, and rounding decides which of a pair the linear program reports as active. Without
    merging, the active set would never stay the same.
    """
    table = np.column_stack([point.f, point.J])
    named = table[point.jacobian_rows_of_function_ids(function_ids), None]
    allowed = _TWINS * np.abs(named).max(axis=2, keepdims=True)
    twins = (np.abs(table - named) <= allowed).all(axis=2)
    return np.unique([point.evaluation.keys[row].min() for row in twins]).astype(np.int64)


def _constraints_as_inequalities(objective: ScaledObjective) -> _UpperBoundConstraints:
    region = objective.region
    count = len(region.rows)
    a = np.concatenate([np.eye(objective.size), region.rows])
    to_rows = np.concatenate([np.zeros((objective.size, count)), np.eye(count)])
    lower = np.concatenate([region.lower, region.row_lower])
    upper = np.concatenate([region.upper, region.row_upper])
    equality = upper - lower <= _TOUCHING
    above = np.isfinite(upper)
    below = np.isfinite(lower) & ~equality
    return _UpperBoundConstraints(
        np.concatenate([a[above], -a[below]]),
        np.concatenate([upper[above], -lower[below]]),
        np.concatenate([equality[above], equality[below]]),
        np.concatenate([to_rows[above], -to_rows[below]]),
    )
