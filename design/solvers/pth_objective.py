"""The generalised least pth objective (Bandler, Charalambous, Chen and Chu, 1975) and its minimum.

With e = f - ξ and M = max e, and q = p if M > 0 and -p if M < 0,

    U = M (Σ (e_i / M)^q)^(1/q),  over the e_i that have the sign of M.

Every term is at most 1, so no p overflows. The gradient is Σ w_i ∇f_i with w_i = (e_i / U)^(q-1).
What makes U hard to minimise for large p is the part of its Hessian that comes from the weights.
That part needs first derivatives alone, so it is computed, and BFGS estimates only Σ w_i ∇²f_i,
which hardly changes from one stage to the next.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats
from design.solvers.curvature import bfgs_update, lagrangian_gradient_change
from design.solvers.interface import Steps
from design.solvers.subproblems import Linearisation, SubproblemSolver
from design.solvers.trials import EvaluatedPoint, Multipliers, ScaledObjective

# The radius shrinks if a step gains under the first share of what was predicted, and grows if it
# gains over the second, as in `sqp`.
_POOR = 0.1
_GOOD = 0.6
_SHRINK = 0.4  # of a poor step. The line search has shortened it already, so this is mild
_DROPPED_WEIGHT = 1e-3  # of the largest weight: the paper's η
_FINEST = 1e-4  # of the solver's tolerance: finer gains are lost in the rounding of the subproblem
_INSIDE = 0.9  # a step under this share of the radius was limited by the model, not by the radius
_LINE_SHARES = 0.5 ** np.arange(0, 12, 0.25)  # of a step, which cost no evaluation to compare


class LeastPthValue(NamedTuple):
    """The least pth objective at one point, with its derivatives by the individual functions."""

    value: float
    weights: Floats  # (m,) the derivatives of U by f
    bends: Floats  # (m,) the Hessian of U by f is diag(bends) less a rank-one term


def least_pth_value(f: Floats, level_shift: float, p: float, kept_mask: Bools) -> LeastPthValue:
    """Return the least pth objective of `f - level_shift`, and its derivatives by `f`.

    Only the functions that `kept_mask` selects are counted.
    """
    e = f - level_shift
    M = float(e[kept_mask].max()) or np.finfo(float).tiny
    q = np.copysign(p, M)
    counted = kept_mask & (e * np.sign(M) > 0)
    weights = np.zeros(len(f))
    bends = np.zeros(len(f))
    if not counted.any():  # exactly on the margin
        weights[np.argmax(np.where(kept_mask, e, -np.inf))] = 1.0
        return LeastPthValue(0.0, weights, bends)
    U = M * np.sum((e[counted] / M) ** q) ** (1 / q)
    weights[counted] = (e[counted] / U) ** (q - 1)
    bends[counted] = (q - 1) * weights[counted] / e[counted]
    return LeastPthValue(float(U), weights, bends)


class LeastPthMinimiser:
    """Minimises a sequence of least pth objectives that are made from the same functions.

    The Hessian estimate and the set of functions that matter carry over from one minimisation to
    the next.
    """

    def __init__(self, trials: ScaledObjective) -> None:
        self._trials = trials
        self._programs = SubproblemSolver(trials.region)
        self._B = np.eye(trials.size) * trials.typical_objective_magnitude(trials.start)
        self.kept = np.ones(len(trials.start.f), dtype=bool)

    def minimise(
        self, point: EvaluatedPoint, level_shift: float, p: float, precision: float
    ) -> Steps[EvaluatedPoint | None]:
        """Minimise the least pth objective from `point`, to the relative `precision`.

        Returns the minimum, or None if the descent stalls. Functions that were dropped earlier are
        taken back if they turn out to matter.
        """
        while True:
            minimum = yield from self._minimise_by_newton_steps(point, level_shift, p, precision)
            if minimum is None:
                return None
            needed = self._significant_function_mask(minimum, level_shift, p) & ~self.kept
            if not needed.any():
                return minimum
            point = minimum
            self.kept = self.kept | needed

    def drop_inactive_functions(self, point: EvaluatedPoint, level_shift: float, p: float) -> None:
        """Exclude from later minimisations the functions with negligible weight at `point`."""
        self.kept = self._significant_function_mask(point, level_shift, p)

    def _significant_function_mask(
        self, point: EvaluatedPoint, level_shift: float, p: float
    ) -> Bools:
        weights = least_pth_value(point.f, level_shift, p, np.ones_like(self.kept)).weights
        return weights > _DROPPED_WEIGHT * weights.max()

    def _minimise_by_newton_steps(
        self, point: EvaluatedPoint, level_shift: float, p: float, precision: float
    ) -> Steps[EvaluatedPoint | None]:
        """Minimise the least pth objective of the kept functions by trust-region Newton steps."""
        trials = self._trials
        stage = f"p = {p:g}"
        radius = trials.options.initial_step
        here = least_pth_value(point.f, level_shift, p, self.kept)
        while radius > trials.options.xtol:
            gradient = here.weights @ point.J
            total = here.weights.sum()
            spread = point.J - np.outer(point.f - level_shift, gradient) / (here.value or np.inf)
            hessian = total * self._B + spread.T @ (here.bends[:, None] * spread)
            model = Linearisation(
                point.z, np.array([here.value]), gradient[None], np.zeros(1, np.int64)
            )
            step = self._programs.solve(model, radius, hessian)
            if step is None:
                radius /= 4
                continue
            predicted = here.value - step.value
            length = float(np.abs(step.h).max())
            enough = max(
                precision * abs(here.value), _FINEST * trials.negligible_objective_change(point)
            )
            if predicted <= enough and length < _INSIDE * radius:
                return point

            # Large p is nearly a kink, which the linearised functions locate better than U's
            # quadratic model does.
            along = [
                least_pth_value(
                    point.f + share * (point.J @ step.h), level_shift, p, self.kept
                ).value
                + 0.5 * share**2 * total * (step.h @ self._B @ step.h)
                for share in _LINE_SHARES
            ]
            h = _LINE_SHARES[np.argmin(along)] * step.h
            predicted = here.value - min(along)
            trial = trials.evaluate(point.z + h)
            weights = Multipliers(point.evaluation.keys, here.weights / total, np.empty(0))
            y = lagrangian_gradient_change(point, trial, weights)
            if y is not None:
                self._B = bfgs_update(self._B, h, y)
            there = (
                least_pth_value(trial.f, level_shift, p, self.kept) if trial.F < np.inf else None
            )
            decrease = here.value - there.value if there else -np.inf
            if decrease <= _POOR * abs(predicted):
                radius = _SHRINK * float(np.abs(h).max())
            elif decrease > _GOOD * predicted:
                radius = max(radius, 2 * length)
            yield trials.iteration_report(trial, decrease > 0, stage, radius)
            if there and decrease > 0:
                point = trial
                here = there
        return None
