"""Minimax through least pth problems (Bandler, Charalambous, Chen and Chu, 1975).

At any least pth minimum the normalised weights u satisfy Σ u_i ∇f_i = 0, so Σ u_i f_i is a lower
bound on the minimax optimum nearby. All three methods are done when it meets the largest function.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from design.solvers.interface import Steps
from design.solvers.pth_objective import LeastPthMinimiser, least_pth_value
from design.solvers.subproblems import step_from_best
from design.solvers.trials import Point, Trials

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


def raise_p(trials: Trials) -> Steps[bool]:
    """Solve a minimax problem as a sequence of least pth problems with rising exponent p.

    Each minimisation starts from the previous minimum. The generator returns whether it reached an
    optimum.
    """
    stages = LeastPthMinimiser(trials)
    point = trials.start
    margin = trials.options.margin
    sequence = trials.options.p or _P_SEQUENCE
    for p in sequence:
        precision = _LAST_STAGE if p == sequence[-1] else _LEADING_STAGE / p
        minimum = yield from stages.minimise(point, margin, p, precision)
        if minimum is None:
            return _is_stationary(trials)
        point = minimum
    return _has_converged(trials, _record_lower_bound(trials, stages, point, margin, sequence[-1]))


def raise_margin(trials: Trials) -> Steps[bool]:
    """Solve a minimax problem by the ξ-algorithm. Return whether it reached an optimum.

    It solves least pth problems with a fixed p. After each, the level ξ that is subtracted from the
    functions moves up to the new lower bound on the optimum.
    """
    stages = LeastPthMinimiser(trials)
    point = trials.start
    margin = trials.options.margin
    p = trials.options.p[0] if trials.options.p else _XI_P
    for _ in range(_MOST_STAGES):
        minimum = yield from stages.minimise(point, margin, p, _XI_STAGE)
        if minimum is None:
            return _is_stationary(trials)
        point = minimum
        bound = _record_lower_bound(trials, stages, minimum, margin, p)
        if _has_converged(trials, bound):
            return True
        stages.drop_inactive(point, margin, p)
        # A margin at the optimum itself would put a kink there.
        margin = bound - 0.5 * _allowed_gap(trials)
    return False


def extrapolate(trials: Trials) -> Steps[bool]:
    """Solve a minimax problem by the p-algorithm. Return whether it reached an optimum.

    It solves least pth problems with rising p, and extrapolates their minima to 1/p = 0 by
    Richardson's rule.
    """
    stages = LeastPthMinimiser(trials)
    point = trials.start
    margin = trials.options.margin
    p = trials.options.p[0] if trials.options.p else _FIRST_P
    row: list[Floats] = []  # the latest minimum, extrapolated to each order
    for _ in range(_MOST_STAGES):
        minimum = yield from stages.minimise(point, margin, p, _EXTRAPOLATED_STAGE / p)
        if minimum is None:
            return _is_stationary(trials)
        point = minimum
        earlier = row
        row = [minimum.z]
        for order, before in enumerate(earlier[:_ORDER], 1):
            row.append((_P_FACTOR**order * row[-1] - before) / (_P_FACTOR**order - 1))
        bound = _record_lower_bound(trials, stages, minimum, margin, p)
        if earlier:
            yield from _evaluate_if_feasible(trials, row[-1], "extrapolation")
        if _has_converged(trials, bound):
            return True
        stages.drop_inactive(minimum, margin, p)
        p *= _P_FACTOR
        if earlier:  # the rule run backwards predicts the next minimum
            guess = row[-1]
            for order in range(len(row) - 1, 0, -1):
                guess = ((_P_FACTOR**order - 1) * guess + row[order - 1]) / _P_FACTOR**order
            predicted = yield from _evaluate_if_feasible(trials, guess, "prediction")
            point = predicted if predicted and predicted.F < minimum.F else minimum
    return False


def _evaluate_if_feasible(trials: Trials, z: Floats, stage: str) -> Steps[Point | None]:
    if not trials.region.contains(np.clip(z, trials.region.lower, trials.region.upper)):
        return None
    point = trials.evaluate(z)
    yield trials.iteration(point, point is trials.best, stage)
    return point


def _record_lower_bound(
    trials: Trials, stages: LeastPthMinimiser, point: Point, margin: float, p: float
) -> float:
    """Return the lower bound on the minimax optimum that a least pth minimum implies.

    The bound is also appended to `trials.lower_bounds`.
    """
    weights = least_pth_value(point.f, margin, p, stages.kept).weights
    trials.lower_bounds.append(float(weights @ point.f / weights.sum()))
    return trials.lower_bounds[-1]


def _allowed_gap(trials: Trials) -> float:
    """Return how close the lower bound must come to the best value for the run to converge."""
    size = max(abs(trials.best.F), _NEAR_ZERO * trials.magnitude(trials.best))
    return _GAP * trials.options.ftol * size


def _has_converged(trials: Trials, bound: float) -> bool:
    """Say whether the lower `bound` has met the best value, and the best point is stationary."""
    return trials.best.F - bound <= _allowed_gap(trials) and _is_stationary(trials)


def _is_stationary(trials: Trials) -> bool:
    """Say whether the linearised functions confirm the best point as a minimum.

    A least pth lower bound holds only at an exact minimum, so it is not enough by itself.
    """
    best = trials.best
    step = step_from_best(trials)
    return step is not None and best.F - step.value <= _GAP * trials.tolerance(best)
