"""The objective as a method sees it: in free and scaled variables, with its evaluations counted."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from design.solvers.feasibility import nearest_feasible_point, region_in_scaled_variables
from design.solvers.interface import (
    FeasibleRegion,
    FunctionValuesAndJacobian,
    IterationReport,
    NotFiniteError,
    Objective,
    Steps,
)
from design.solvers.options import Options
from design.solvers.scaling import (
    cautious_and_suggested_scales,
    trial_steps_for_variable_scales,
    variable_scales_after_trial_step,
)

# Tolerances are shares of the largest function. Where that is near zero, they are taken of the
# change that a step of this share of the variables would make.
GRADIENT_SHARE = 1e-2
# Where the gradients vanish too, they are taken of this share of the size at the start. With the
# default `ftol`, that comes to the rounding of the starting value.
_START_SHARE = 1e-9
_WINDOW = 150  # evaluations over which progress is judged: several times what most whole runs take
AT_BOUND = 1e-9  # ten times what the subproblems may miss a bound by


class StopSolver(Exception):
    """Raised during an evaluation to end the optimiser's run. It holds the final status."""


@dataclass(frozen=True)
class EvaluatedPoint:
    """An evaluated point of a minimax problem, with its function values and Jacobian.

    It holds both the solver's scaled variables `z` and the user's variables `x`.
    """

    z: Floats  # the scaled displacement of the free variables from the start
    f: Floats  # the functions' values
    J: Floats  # their Jacobian by z
    F: float  # the largest of f; infinite if anything at the point is not finite
    x: Floats  # the user's variables
    evaluation: FunctionValuesAndJacobian

    @cached_property
    def _jacobian_row_by_function_id(self) -> dict[int, int]:
        return {key: row for row, key in enumerate(self.evaluation.keys.tolist())}

    def jacobian_rows_of_function_ids(self, function_ids: Ints) -> Ints:
        """Return the row in the values `f` and Jacobian `J` of each of the `function_ids`.

        An id follows one function of the minimax problem from point to point. The index is -1 if
        that function is absent here.
        """
        return np.array(
            [self._jacobian_row_by_function_id.get(key, -1) for key in function_ids.tolist()],
            dtype=np.int64,
        )


class Multipliers(NamedTuple):
    """The Lagrange multipliers of a minimax problem's active functions and linear constraints.

    `keys` holds the ids of those functions. A constraint's multiplier is positive at an upper
    limit.
    """

    keys: Ints
    functions: Floats
    rows: Floats


class ScaledObjective:
    """Wraps a minimax objective for a solver, in scaled variables.

    It counts the evaluations and remembers the best point. The starting point is evaluated on
    construction. After each call of `evaluate`, a solver method yields the report that
    `iteration_report` builds.
    """

    start: EvaluatedPoint
    best: EvaluatedPoint

    def __init__(
        self,
        objective: Objective,
        x0: Floats,
        region: FeasibleRegion,
        options: Options,
        origin: float = -np.inf,
    ) -> None:
        self._objective = objective
        self._bounds = region
        self.options = options
        self.count = 1  # of evaluations
        self._free = np.flatnonzero(region.lower < region.upper)
        self.size = len(self._free)
        self.budget = options.maxfev or np.inf
        self._history: deque[float] = deque(maxlen=_WINDOW)
        self.lower_bounds: list[float] = []

        self._x0 = x0
        first = objective(x0.copy())
        given = options.x_scale
        sizes, self._suggested = (
            cautious_and_suggested_scales(x0, first, region) if given is None else (given, given)
        )
        self._set_variable_scales(sizes, first)
        if self.start.F == np.inf:
            raise NotFiniteError(
                "a function or a derivative is NaN or infinite at the starting point"
            )
        self._origin = max(origin, self.start.F)

    def calibrate_scales(self) -> Steps[None]:
        """Test and adjust the variables' scale factors, at the cost of one extra evaluation.

        Nothing is evaluated if the starting values already give suitable scales.
        """
        sizes = self._sizes
        suggested = self._suggested
        start = self.start
        free = self._free
        moves = trial_steps_for_variable_scales(self._x0, sizes, suggested, self._bounds)
        if not moves.any():
            return
        x = nearest_feasible_point(self._x0 + moves, self._bounds)
        trial = self.evaluate((x - self._x0)[free] / self._scale)
        yield self.iteration_report(trial, False, "scaling")
        rows = trial.jacobian_rows_of_function_ids(start.evaluation.keys)
        settled = suggested.copy()
        if trial.F < np.inf:
            slopes = start.J[rows >= 0], trial.J[rows[rows >= 0]]
            settled[free] = variable_scales_after_trial_step(
                sizes[free], suggested[free], moves[free], *slopes
            )
        self._set_variable_scales(settled, start.evaluation)
        if trial.F < start.F:
            self.best = self._build_evaluated_point(
                (x - self._x0)[free] / self._scale, trial.x, trial.evaluation
            )

    def rescale_and_restart_from(self, point: EvaluatedPoint) -> None:
        """Make `point` the solver's new starting point, and enlarge the scale factors to suit.

        Each variable's scale becomes at least the distance that the variable has moved from the old
        start.
        """
        sizes = np.maximum(self._sizes, np.abs(point.x - self._x0))
        self._x0 = point.x
        self._set_variable_scales(sizes, point.evaluation)
        self.lower_bounds.clear()

    def _set_variable_scales(
        self, new_scales: Floats, first_evaluation: FunctionValuesAndJacobian
    ) -> None:
        """Make `new_scales` the variables' scale factors, and restart from `first_evaluation`."""
        self._sizes = new_scales
        self._scale = new_scales[self._free]
        whole = region_in_scaled_variables(self._bounds, self._x0, new_scales)
        self.region = FeasibleRegion(
            whole.lower[self._free],
            whole.upper[self._free],
            whole.rows[:, self._free],
            np.minimum(whole.row_lower, 0.0),  # the start is feasible but for rounding
            np.maximum(whole.row_upper, 0.0),
        )
        self.start = self.best = self._build_evaluated_point(
            np.zeros(self.size), self._x0, first_evaluation
        )
        start_size = max(abs(self.start.F), np.abs(self.start.J).max(initial=1e-300))
        self._floor = _START_SHARE * start_size

    def evaluate(self, z: Floats) -> EvaluatedPoint:
        """Evaluate at `z`. Raise StopSolver if the budget is spent, or progress is too slow."""
        if self.count >= self.budget:
            raise StopSolver("max-evaluations")
        self._history.append(self.best.F)
        if self.options.least_gain and len(self._history) == _WINDOW:
            recent_gain = self._history[0] - self.best.F
            whole_gain = self._origin - self.best.F
            if recent_gain < self.options.least_gain * whole_gain:
                raise StopSolver("slow-progress")
        z = np.clip(z, self.region.lower, self.region.upper)
        x = self._x0.copy()
        x[self._free] += self._scale * z
        x = np.clip(x, self._bounds.lower, self._bounds.upper)
        self.count += 1
        point = self._build_evaluated_point(z, x, self._objective(x.copy()))
        if point.F < self.best.F:
            self.best = point
        return point

    def iteration_report(
        self,
        point: EvaluatedPoint,
        accepted: bool,
        stage: str,
        radius: float = np.nan,
        function_ids: Ints | None = None,
    ) -> IterationReport:
        """Return the progress report that a solver yields after it has evaluated `point`.

        `accepted` says whether the solver moved there, `stage` names the kind of step, `radius` is
        the trust radius, and `function_ids` holds the ids of the functions that determined the
        step.
        """
        used = () if function_ids is None else tuple(function_ids.tolist())
        return IterationReport(point.x, point.F, accepted, stage, radius, used)

    def _build_evaluated_point(
        self, z: Floats, x: Floats, evaluation: FunctionValuesAndJacobian
    ) -> EvaluatedPoint:
        f = evaluation.values
        jacobian = evaluation.jacobian
        J = np.empty((len(f), 0)) if jacobian is None else jacobian[:, self._free] * self._scale
        finite = np.isfinite(f).all() and np.isfinite(J).all()
        return EvaluatedPoint(z, f, J, float(f.max()) if finite else np.inf, x, evaluation)

    def typical_objective_magnitude(self, point: EvaluatedPoint) -> float:
        """Return the objective's typical magnitude at `point`, to which tolerances are relative."""
        steepest = np.abs(point.J[point.f.argmax()]).max(initial=0.0)
        return max(abs(point.F), GRADIENT_SHARE * steepest, self._floor)

    def negligible_objective_change(self, point: EvaluatedPoint) -> float:
        """Return the largest change of the objective that is negligible at `point`."""
        return self.options.ftol * self.typical_objective_magnitude(point)

    @property
    def has_objective_reached_zero(self) -> bool:
        """Whether the objective has fallen from a positive value to zero, within the tolerance.

        This counts as convergence, since a square or a magnitude can go no lower. The gradient
        vanishes or jumps at such a zero, so the usual test with Lagrange multipliers cannot confirm
        the optimum.
        """
        best = self.best
        ftol = self.options.ftol
        resolution = max(np.abs(best.J[best.f.argmax()]).sum(), ftol * self._floor / _START_SHARE)
        return self.start.F > 0 and abs(best.F) <= ftol * min(resolution, self.start.F)

    def is_optimal(
        self, point: EvaluatedPoint, multipliers: Multipliers, tolerance_factor: float = 1.0
    ) -> bool:
        """Say whether the KKT conditions hold at `point`.

        They are tested to `tolerance_factor` times the tolerances. The conditions are that the
        functions that have multipliers equal the largest, the constraints that have them are at
        their limits, and the gradient of the Lagrangian vanishes except against bounds.
        """
        region = self.region
        rows = point.jacobian_rows_of_function_ids(multipliers.keys)
        weights = multipliers.functions
        mu = multipliers.rows
        if np.any(rows < 0) or np.any(weights < 0) or not len(rows):
            return False
        steepest = weights @ np.abs(point.J[rows]).max(axis=1)
        size = max(abs(point.F), GRADIENT_SHARE * steepest, self._floor)

        loaded = mu != 0
        limits = np.where(mu > 0, region.row_upper, region.row_lower)[loaded]
        function_gap = weights @ (point.F - point.f[rows])
        row_gap = np.abs(mu[loaded] * (limits - region.rows[loaded] @ point.z)).sum()
        is_level = function_gap + row_gap <= tolerance_factor * self.options.ftol * size

        gradient = weights @ point.J[rows] + mu @ region.rows
        # A variable that went far is larger than it seemed.
        gradient *= np.maximum(np.abs(point.z), 1.0)
        room = np.where(gradient > 0, point.z - region.lower, region.upper - point.z)
        unblocked = np.abs(gradient[room > AT_BOUND]).max(initial=0.0)
        # The gradient is judged against the functions' own. But the steep walls of a valley must
        # not excuse a slope along its floor, so they count for at most ten times the size.
        usual_gradient = min(max(steepest, size), 10 * size + self._floor * 1e3)
        return bool(is_level and unblocked <= tolerance_factor * self.options.gtol * usual_gradient)
