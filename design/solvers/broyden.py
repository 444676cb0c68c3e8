"""Minimax without derivatives (Madsen, Nielsen, Schjær-Jacobsen and Thrane, 1975).

Each ordinary step minimises the functions as linearised by B, within a bound λ. B starts from
differences, and every evaluation corrects it by Broyden's rank-one formula. Steps along a valley
teach it nothing about other directions, so every third is one of Powell's special iterations, along
the direction that has been neglected longest.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from design.arrays import Floats
from design.solvers.interface import Steps
from design.solvers.subproblems import Linearisation, ProposedStep, SubproblemSolver
from design.solvers.trials import EvaluatedPoint, ScaledObjective

_DIFFERENCE = 1e-7  # a little over the root of the rounding unit, for functions with some noise
# The paper's constants. A step is accepted if it gains the first share of what was predicted. Under
# the second, the bound shrinks to the third share of the step.
_ACCEPTED = 0.01
_POOR = 0.1
_SHRINK = 0.7
_CLOSE = 0.25  # the bound doubles if B predicted every function to this share of the decrease
# An ordinary step whose cosine with the neglected direction is above this teaches B enough about
# that direction to replace a special iteration.
_INDEPENDENT = 0.5
# Each time that the bound has fallen by this factor, the updates have drifted too far to trust.
# B is then renewed by differences, and optimality is tested with it.
_RENEWAL = 1e-2
_SLACK = 30.0  # of that test's tolerances, as linear steps close in on a singular solution slowly
_TEST_BOUND = 1e-4  # within a smaller one, the subproblem may not reach every active function


def minimise(objective: ScaledObjective) -> Steps[bool]:
    """Minimise the largest function by linear steps, with Broyden updates of the Jacobian.

    The generator yields after each evaluation. It returns true at an optimum, or false if the trust
    region shrinks to nothing first.
    """
    point = objective.start
    programs = SubproblemSolver(objective.region)
    bound = renewed_at = objective.options.initial_step
    B = yield from difference_jacobian(objective, point)
    fresh = True  # B is from differences, with no update since
    directions = np.eye(objective.size)  # the one that has been neglected longest comes first
    ordinary_steps = 0  # since that direction was last explored
    while True:
        if bound < _RENEWAL * renewed_at or bound <= objective.options.xtol:
            B = yield from difference_jacobian(objective, point)
            fresh = True
            renewed_at = bound
        special = ordinary_steps >= 2 and not fresh
        if special:
            h = bound * directions[0]
            h = h if objective.region.contains(point.z + h) else -h
            trial = objective.evaluate(point.z + h)
            accepted = trial.F < point.F
        else:
            model = Linearisation(point.z, point.f, B, point.evaluation.keys)
            test = programs.solve(model, max(bound, _TEST_BOUND)) if fresh else None
            if test and objective.is_optimal(replace(point, J=B), test.multipliers, _SLACK):
                return True
            if fresh and bound <= objective.options.xtol:
                return False
            step = programs.solve(model, bound)
            if step is None or not step.value < point.F:
                bound *= _RENEWAL
                continue
            trial = objective.evaluate(point.z + step.h)
            accepted = point.F - trial.F >= _ACCEPTED * (point.F - step.value)
            bound = _next_trust_radius(
                bound, model, step, trial, 2 * objective.options.initial_step
            )
        yield objective.iteration_report(trial, accepted, "special" if special else "linear", bound)

        h = trial.z - point.z
        fresh = False
        explored = special
        if trial.F < np.inf and h.any():
            B = B + np.outer(trial.f - point.f - B @ h, h / (h @ h))
            explored = special or abs(directions[0] @ h) >= _INDEPENDENT * np.linalg.norm(h)
            directions = _update_search_directions(directions, h)
        ordinary_steps = 0 if explored else ordinary_steps + 1
        if accepted:
            point = trial


def _next_trust_radius(
    current_radius: float,
    linearisation: Linearisation,
    step: ProposedStep,
    trial: EvaluatedPoint,
    max_radius: float,
) -> float:
    """Return the next trust-region radius, from how well `linearisation` predicted `trial`."""
    predicted = linearisation.f.max() - step.value
    decrease = linearisation.f.max() - trial.F
    length = float(np.abs(step.h).max())
    if decrease < _POOR * predicted:
        return _SHRINK * length
    worst_miss = (trial.f - linearisation.f - linearisation.J @ step.h).max()
    if worst_miss < _CLOSE * decrease or decrease > (1 - _CLOSE) * predicted:
        return min(max_radius, max(current_radius, 2 * length))
    return length


def difference_jacobian(objective: ScaledObjective, point: EvaluatedPoint) -> Steps[Floats]:
    """Return the Jacobian at `point` by one-sided differences within the region."""
    B = np.zeros((len(point.f), objective.size))
    for i, h in enumerate(_DIFFERENCE * np.eye(objective.size)):
        for side in (h, -h):
            if objective.region.contains(point.z + side):
                moved = objective.evaluate(point.z + side)
                yield objective.iteration_report(moved, False, "difference")
                if moved.F < np.inf:
                    B[:, i] = (moved.f - point.f) / side[i]
                    break
    return B


def _update_search_directions(directions: Floats, step: Floats) -> Floats:
    """Return new orthonormal search directions from the rows of `directions`, after `step`.

    For every j, the last j rows of the result span the latest j steps. So the first row is the
    direction that has gone unexplored for longest.
    """
    Q, _ = np.linalg.qr(np.column_stack([step, directions[:0:-1].T]))
    return np.array(Q.T[::-1])
