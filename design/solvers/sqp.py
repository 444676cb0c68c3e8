"""Sequential quadratic programming in a trust region.

Each step minimises the linearised functions plus h.B.h / 2, where B is a damped BFGS estimate of
the Lagrangian's Hessian. The subproblem chooses the active functions anew every time, so ties and
duplicates need no special care.

A direction that is nearly free, such as a filter's impedance level, makes a curved valley with a
gentle slope and steep walls. A straight step along it climbs a wall by far more than it gains (the
Maratos effect). Two things keep the steps long there:

- A step that goes on from the last one is bent, by the curvature that each function showed then.
- A trial that is still too high is followed by second-order corrections: steps from the trial
  point, whose derivatives are already known, back to the valley's floor.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from design.solvers.curvature import bfgs_update, lagrangian_gradient_change
from design.solvers.interface import Steps
from design.solvers.subproblems import Linearisation, ProposedStep, SubproblemSolver
from design.solvers.trials import EvaluatedPoint, ScaledObjective

# The radius shrinks if a step gains under the first share of what was predicted, and grows if it
# gains over the second. Trust-region methods depend little on these usual values.
_POOR = 0.1
_GOOD = 0.6
# A step that was spoilt by a function which the model lacked was hardly too long. So the radius
# shrinks only to this share of it.
_AFTER_NEW_FUNCTION = 0.8
_EXPLAINED = 0.5  # that holds if the function's slope explains most of the trial's rise
_NEAR = 1e-3  # a step this short leaves only the very narrowest resonance
_CORRECTION = 0.5  # a correction is at most this share of the last move, so that they converge
_MOST_CORRECTIONS = 3  # they converge like Newton's method, so more would mean a step too long
POLISH = 1e-4  # of the usual tolerance: finer gains are lost in the rounding of the subproblem
# The last step tells the curvature along the next if their cosine is above this, which is 26°.
_ALIGNED = 0.9


def minimise(objective: ScaledObjective) -> Steps[bool]:
    """Run the SQP method. Return whether it found an optimum before its trust region collapsed."""
    return _SqpRun(objective).iterate()


class _SqpRun:
    """One run of the SQP method: its point, linearisation, trust radius and Hessian estimate."""

    def __init__(self, trials: ScaledObjective) -> None:
        self.trials = trials
        self.programs = SubproblemSolver(trials.region)
        self.point = self.previous = trials.start
        self.model = Linearisation.from_evaluated_point(self.point)
        self.radius = trials.options.initial_step
        self.B = np.eye(trials.size) * trials.typical_objective_magnitude(self.point)
        self.B_is_scaled = False  # whether a step has set its size
        # By how much a function that was new at the last rejected trial is above the point.
        self.overlooked = np.inf

    def iterate(self) -> Steps[bool]:
        """Take SQP steps until the point is optimal or the trust region has shrunk to nothing.

        The generator yields after each evaluation, and returns whether it found an optimum.
        """
        trials = self.trials
        settled = np.inf  # a best value above this is still the optimum that the test confirmed
        while self.radius > trials.options.xtol:
            point = self.point
            step = self.programs.solve(self.model, self.radius, self.B)
            if step is None:
                self.radius /= 4
                continue
            predicted = point.F - step.value
            borrowed = len(self.model.f) > len(point.f)  # some functions are from rejected trials
            negligible = predicted <= trials.negligible_objective_change(point)
            optimal = negligible and trials.is_optimal(point, step.multipliers)
            if optimal:
                settled = point.F - trials.negligible_objective_change(point)
                if not self._is_another_step_worthwhile(predicted):
                    return True
            elif negligible and borrowed:
                # Borrowed functions are too rough to end on.
                self.model = Linearisation.from_evaluated_point(point)
                continue
            if not predicted > 0:
                break
            bent = None if borrowed else self._correct_step_for_curvature(step)
            step = bent or step
            trial, stage = yield from self._try_step_with_corrections(
                step, only_return_to_valley=bent is not None
            )
            self._update_trust_radius(step, trial)
            accepted = trial.F < point.F
            yield trials.iteration_report(
                trial, accepted, stage, self.radius, step.multipliers.keys
            )
            if optimal and point.F - trial.F <= _GOOD * predicted:
                return True
            if accepted:
                self.previous = point
                self.point = trial
                self.model = Linearisation.from_evaluated_point(trial)
                self.overlooked = np.inf
            elif self._was_peak_missed_at_current_point(trial):
                break
            else:
                self.model = _linearisation_with_new_functions(self.model, trial)
        return settled <= trials.best.F

    def _is_another_step_worthwhile(self, predicted_decrease: float) -> bool:
        """Say whether to take one more step although the optimality test has passed.

        That is worthwhile for an optimum near zero, where the `predicted_decrease` would
        still change the leading digits.
        """
        size = max(abs(self.point.F), POLISH * self.trials.typical_objective_magnitude(self.point))
        has_budget = self.trials.count < self.trials.budget
        return has_budget and predicted_decrease > self.trials.options.ftol * size

    def _correct_step_for_curvature(self, step: ProposedStep) -> ProposedStep | None:
        """Return `step` corrected to follow a curved valley, or None if that is not needed.

        The curvature is estimated from the previous step. The result is also None if no correction
        promises enough gain.
        """
        point = self.point
        previous = self.previous
        h = step.h
        s = point.z - previous.z
        keys = point.evaluation.keys
        if not abs(s @ h) > _ALIGNED * np.linalg.norm(s) * np.linalg.norm(h):
            return None
        rows = previous.jacobian_rows_of_function_ids(keys)
        active = point.jacobian_rows_of_function_ids(step.multipliers.keys)
        # Each row is a function's Hessian times the part of h that lies along s.
        along = (s @ h) / (s @ s)
        change = along * np.where(rows[:, None] >= 0, point.J - previous.J[rows], 0.0)
        rise = change @ (h - along * s / 2)
        wall = float(np.ptp(rise[active]))
        if rows[active].min() < 0 or wall <= _POOR * (point.F - step.value):
            return None
        foreseen = Linearisation(point.z + h, point.f + point.J @ h + rise, point.J + change, keys)
        correction = self._second_order_correction(step, foreseen, h, wall)
        return step._replace(h=h + correction.h) if correction else None

    def _try_step_with_corrections(
        self, step: ProposedStep, only_return_to_valley: bool
    ) -> Steps[tuple[EvaluatedPoint, str]]:
        """Evaluate `step`, and add second-order corrections while the objective has not fallen.

        Returns the last point tried, and "quadratic" or "correction" for the kind of step that led
        there.

        A straight step along a curved valley of the objective climbs the valley's side. If
        `only_return_to_valley` is true, the first correction only returns to the valley's floor.
        Otherwise it also moves on along the valley, which is quicker in a wide valley. Later
        corrections only return to the floor.
        """
        trials = self.trials
        last = step
        stage = "quadratic"
        trial = self._evaluate_step_and_update_hessian(self.point, step)
        for _ in range(_MOST_CORRECTIONS):
            if not self.point.F <= trial.F < np.inf:
                break
            wall = max(trial.F - last.value, 0.0)
            charged = wall if only_return_to_valley else 0.0
            correction = self._second_order_correction(
                step, Linearisation.from_evaluated_point(trial), last.h, charged
            )
            if not correction:
                break
            yield trials.iteration_report(trial, False, stage, self.radius, step.multipliers.keys)
            self.model = _linearisation_with_new_functions(self.model, trial)
            trial = self._evaluate_step_and_update_hessian(trial, correction)
            last = correction
            stage = "correction"
            if trial.F - correction.value > _CORRECTION * wall:
                break  # the corrections do not converge
            only_return_to_valley = True
        return trial, stage

    def _second_order_correction(
        self, step: ProposedStep, linearisation: Linearisation, h: Floats, excess_rise: float
    ) -> ProposedStep | None:
        """Return a second-order correction to `step`, or None if it would not help enough.

        The correction must be predicted to recover most of the decrease that `step` promised.
        `linearisation` linearises the functions at the end of the move `h`. `excess_rise` is how
        far the objective rose above its prediction there. The curvature that this rise implies is
        added to the Hessian, so that the correction does not overshoot in the same way.
        """
        B = self.B + np.eye(len(h)) * (2 * excess_rise / (h @ h))
        correction = self.programs.solve(linearisation, _CORRECTION * float(np.abs(h).max()), B)
        enough = self.point.F - _GOOD * (self.point.F - step.value)
        return correction if correction and correction.value < enough else None

    def _evaluate_step_and_update_hessian(
        self, origin: EvaluatedPoint, step: ProposedStep
    ) -> EvaluatedPoint:
        """Evaluate the point one `step` from `origin`, and update the BFGS Hessian estimate."""
        h = step.h
        trial = self.trials.evaluate(origin.z + h)
        y = lagrangian_gradient_change(origin, trial, step.multipliers)
        if y is not None:
            if not self.B_is_scaled and origin is self.point and h @ y > 0:
                self.B = np.eye(len(h)) * (h @ y) / (h @ h)
                self.B_is_scaled = True
            self.B = bfgs_update(self.B, h, y)
        return trial

    def _was_peak_missed_at_current_point(self, rejected_point: EvaluatedPoint) -> bool:
        """Say whether the objective at the current point is too low because a peak was missed.

        The set of functions can change between points, so one may have been overlooked here. No
        step could then improve on the value. This is assumed if a new function appears at two
        rejected steps in a row, and both times extrapolates back to the same value above the
        current objective.
        """
        point = self.point
        top = rejected_point.f.argmax()
        before = self.overlooked
        self.overlooked = np.inf
        is_new = point.jacobian_rows_of_function_ids(rejected_point.evaluation.keys[[top]])[0] < 0
        if rejected_point.F < np.inf and is_new and not self._is_trial_on_plateau(rejected_point):
            excess = (
                rejected_point.F + rejected_point.J[top] @ (point.z - rejected_point.z) - point.F
            )
            self.overlooked = (
                excess if excess > self.trials.negligible_objective_change(point) else np.inf
            )
        return before < np.inf and abs(self.overlooked - before) < _POOR * before

    def _is_trial_on_plateau(self, trial: EvaluatedPoint) -> bool:
        """Say whether a trial step went so far that the objective is flat where it ended.

        The objective's value there then says nothing about the neighbourhood of the current point.
        """
        point = self.point
        slope, slope_at_point = (np.abs(p.J[p.f.argmax()]).max() for p in (trial, point))
        is_far = np.abs(trial.z - point.z).max() > _NEAR
        return bool(is_far and slope < _POOR * slope_at_point)

    def _update_trust_radius(self, step: ProposedStep, trial: EvaluatedPoint) -> None:
        """Shrink or grow the trust region, by comparing the actual and the predicted decrease."""
        length = float(np.abs(step.h).max())
        decrease = self.point.F - trial.F
        predicted = self.point.F - step.value
        if decrease < _POOR * predicted and self._did_new_function_spoil_trial(trial):
            self.radius = min(self.radius, _AFTER_NEW_FUNCTION * length)
        elif decrease < _POOR * predicted:
            self.radius = length * (0.5 if decrease > -predicted else 0.25)
        elif decrease > _GOOD * predicted:
            self.radius = max(self.radius, 2 * length)

    def _did_new_function_spoil_trial(self, trial: EvaluatedPoint) -> bool:
        """Say whether a trial step failed because a new minimax function rose along it.

        A function is new if it was missing from the linearisation that the step was based on. One
        that is high but has hardly any slope does not count. It has levelled off far from the
        current point, as a detuned filter's return loss does, so the step was much too long.
        """
        top = trial.f.argmax()
        if trial.F == np.inf or trial.evaluation.keys[top] in self.model.keys:
            return False
        rise = trial.J[top] @ (trial.z - self.point.z)
        return bool(rise > _EXPLAINED * (trial.F - self.point.F))


def _linearisation_with_new_functions(
    linearisation: Linearisation, rejected_point: EvaluatedPoint
) -> Linearisation:
    """Return `linearisation`, extended by any functions first seen at a failed step.

    A minimax problem gains a function when a new peak or worst case shows up. The values of those
    seen at `rejected_point` are extrapolated back to the point at which `linearisation` was made.
    """
    new = ~np.isin(rejected_point.evaluation.keys, linearisation.keys)
    if rejected_point.F == np.inf or not new.any():
        return linearisation
    f = rejected_point.f[new] + rejected_point.J[new] @ (linearisation.z - rejected_point.z)
    return Linearisation(
        linearisation.z,
        np.append(linearisation.f, np.minimum(f, linearisation.f.max())),
        np.vstack([linearisation.J, rejected_point.J[new]]),
        np.append(linearisation.keys, rejected_point.evaluation.keys[new]),
    )
