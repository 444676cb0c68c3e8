"""Minimax through least pth problems (Bandler, Charalambous, Chen and Chu, 1975).

At any least pth minimum the normalised weights u satisfy Σ u_i ∇f_i = 0, so Σ u_i f_i is a lower
bound on the minimax optimum nearby. All three methods are done when it meets the largest function.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from design.solvers.interface import Steps
from design.solvers.pth_objective import LeastPthMinimiser, least_pth_value
from design.solvers.subproblems import sqp_step_from_best_point
from design.solvers.trials import EvaluatedPoint, ScaledObjective

_P_SEQUENCE = (2.0, 10.0, 100.0, 1e3, 1e4, 1e5, 1e6)  # each gains about a digit on the last
_XI_P = 2.0  # as in the paper
# The paper's choices for extrapolation: the first p, the factor between stages, and the order.
_FIRST_P = 8.0
_P_FACTOR = 6.0
_ORDER = 3
_MOST_STAGES = 30  # each gains a digit or so, which leaves nothing to gain after this many
# p = 1e6 leaves the bound and the largest function some 1e-6 apart, which is this many times the
# default ftol with room to spare.
_GAP = 50.0
_NEAR_ZERO = 1e-2  # of the problem's magnitude: an optimum below this is not found more finely
# The precisions in U. The error in a minimum's place goes as the root of these. A least pth minimum
# is off by about 1 / p anyway, so a stage that only leads to the next needs a share of that. One
# that is extrapolated needs more, as the rule magnifies its error.
_LEADING_STAGE = 1e-2  # over p
_EXTRAPOLATED_STAGE = 1e-5  # over p
_XI_STAGE = 1e-7  # U shrinks with the gap, so one precision serves every stage
_LAST_STAGE = 1e-11


def raise_p(objective: ScaledObjective) -> Steps[bool]:
    """Solve a minimax problem as a sequence of least pth problems with rising exponent p.

    Each minimisation starts from the previous minimum. The generator returns whether it reached an
    optimum.
    """
    stages = LeastPthMinimiser(objective)
    point = objective.start
    margin = objective.options.margin
    sequence = objective.options.p or _P_SEQUENCE
    for p in sequence:
        precision = _LAST_STAGE if p == sequence[-1] else _LEADING_STAGE / p
        minimum = yield from stages.minimise(point, margin, p, precision)
        if minimum is None:
            return _is_best_point_stationary(objective)
        point = minimum
    return _has_converged(
        objective, _compute_and_record_lower_bound(objective, stages, point, margin, sequence[-1])
    )


def raise_margin(objective: ScaledObjective) -> Steps[bool]:
    """Solve a minimax problem by least pth minimisations with a fixed p and a rising shift.

    This is the ξ-algorithm, where ξ is the shift that is subtracted from all functions. After each
    minimisation, ξ moves up to the new lower bound on the optimum. Returns whether it reached an
    optimum.
    """
    stages = LeastPthMinimiser(objective)
    point = objective.start
    margin = objective.options.margin
    p = objective.options.p[0] if objective.options.p else _XI_P
    for _ in range(_MOST_STAGES):
        minimum = yield from stages.minimise(point, margin, p, _XI_STAGE)
        if minimum is None:
            return _is_best_point_stationary(objective)
        point = minimum
        bound = _compute_and_record_lower_bound(objective, stages, minimum, margin, p)
        if _has_converged(objective, bound):
            return True
        stages.drop_inactive_functions(point, margin, p)
        # A margin at the optimum itself would put a kink there.
        margin = bound - 0.5 * _allowed_optimality_gap(objective)
    return False


def extrapolate(objective: ScaledObjective) -> Steps[bool]:
    """Solve a minimax problem by the p-algorithm. Return whether it reached an optimum.

    It solves least pth problems with rising p, and extrapolates their minima to 1/p = 0 by
    Richardson's rule.
    """
    stages = LeastPthMinimiser(objective)
    point = objective.start
    margin = objective.options.margin
    p = objective.options.p[0] if objective.options.p else _FIRST_P
    row: list[Floats] = []  # the latest minimum, extrapolated to each order
    for _ in range(_MOST_STAGES):
        minimum = yield from stages.minimise(point, margin, p, _EXTRAPOLATED_STAGE / p)
        if minimum is None:
            return _is_best_point_stationary(objective)
        point = minimum
        earlier = row
        row = [minimum.z]
        for order, before in enumerate(earlier[:_ORDER], 1):
            row.append((_P_FACTOR**order * row[-1] - before) / (_P_FACTOR**order - 1))
        bound = _compute_and_record_lower_bound(objective, stages, minimum, margin, p)
        if earlier:
            yield from _evaluate_if_feasible(objective, row[-1], "extrapolation")
        if _has_converged(objective, bound):
            return True
        stages.drop_inactive_functions(minimum, margin, p)
        p *= _P_FACTOR
        if earlier:  # the rule run backwards predicts the next minimum
            guess = row[-1]
            for order in range(len(row) - 1, 0, -1):
                guess = ((_P_FACTOR**order - 1) * guess + row[order - 1]) / _P_FACTOR**order
            predicted = yield from _evaluate_if_feasible(objective, guess, "prediction")
            point = predicted if predicted and predicted.F < minimum.F else minimum
    return False


def _evaluate_if_feasible(
    objective: ScaledObjective, z: Floats, stage: str
) -> Steps[EvaluatedPoint | None]:
    if not objective.region.contains(np.clip(z, objective.region.lower, objective.region.upper)):
        return None
    point = objective.evaluate(z)
    yield objective.iteration_report(point, point is objective.best, stage)
    return point


def _compute_and_record_lower_bound(
    objective: ScaledObjective,
    pth_minimiser: LeastPthMinimiser,
    point: EvaluatedPoint,
    level_shift: float,
    p: float,
) -> float:
    """Return the lower bound on the minimax optimum that a least pth minimum implies.

    The bound is also appended to `objective.lower_bounds`.
    """
    weights = least_pth_value(point.f, level_shift, p, pth_minimiser.kept).weights
    objective.lower_bounds.append(float(weights @ point.f / weights.sum()))
    return objective.lower_bounds[-1]


def _allowed_optimality_gap(objective: ScaledObjective) -> float:
    """Return how close the lower bound must come to the best value for the run to converge."""
    size = max(
        abs(objective.best.F), _NEAR_ZERO * objective.typical_objective_magnitude(objective.best)
    )
    return _GAP * objective.options.ftol * size


def _has_converged(objective: ScaledObjective, bound: float) -> bool:
    """Say whether the lower `bound` has met the best value, and the best point is stationary."""
    return objective.best.F - bound <= _allowed_optimality_gap(
        objective
    ) and _is_best_point_stationary(objective)


def _is_best_point_stationary(objective: ScaledObjective) -> bool:
    """Say whether the linearised functions confirm the best point as a minimum.

    A least pth lower bound holds only at an exact minimum, so it is not enough by itself.
    """
    best = objective.best
    step = sqp_step_from_best_point(objective)
    return step is not None and best.F - step.value <= _GAP * objective.negligible_objective_change(
        best
    )
