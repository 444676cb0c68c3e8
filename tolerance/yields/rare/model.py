"""A local model of how the failure rate changes with a design.

Each region of failure is a plane in the places of a board, which is linearised at a *probe* near
its design point. The chance of lying beyond a plane follows from the exact distributions. A change
of the design shifts each plane by the derivatives of its error, and the rates add up.

With bounded parts the rate drops to zero at the worst case, where it has no slope to follow. So a
solver gets the *slack*: how far all limits could move inwards before the rate reached a target.
That is finite and nearly linear everywhere.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.problem.region import ToleranceBox
from tolerance.yields.rare.limit_state import LimitStateFunctions, LimitStateSample
from tolerance.yields.rare.planes import ExponentialTiltFamily, TailProbabilityCurve
from tolerance.yields.rare.search import start_points_from_linearization

Probe = tuple[int, Floats]  # a limit, and a point of the standard space

_LEAST_LOG_RATE = np.log(1e-30)  # Nothing is gained by aiming lower.
_MOST_LOG_RATE = np.log(0.3)  # Above this, a probe would lie at the centre or behind it.
# A plane with less of the target has its probe where it would have this.
_RARE_PLANE = np.log(1e-3)
_SETTLED = 0.3  # sigma: a probe that moves less has a plane that is right to second order
_SAME_PROBE = 0.7  # sigma
_MOST_MOVES = 4
_SLACK_SIGMAS = 3.0  # of a plane's error in a slack of 1, so that this is about a tolerance


class _LinearizedLimit(NamedTuple):
    """One limit's error, linearised at a point near the boundary of a failure region."""

    limit: int
    probe: Floats
    curve: TailProbabilityCurve
    level: float  # on the curve, at which the error is zero
    by_nominal: Floats  # (n,)
    by_log_tolerance: Floats  # (n,)


class LocalFailureRateModel:
    """A local model of the failure rate around the design `y`, from linearised limits.

    `y` holds the nominal values, and then the logarithms of the tolerances of the `assigned`
    parameters.
    """

    def __init__(
        self, y: Floats, assigned: Sequence[int], planes: Sequence[_LinearizedLimit]
    ) -> None:
        self.y = y
        self._planes = planes
        self._size = len(y) - len(assigned)
        self._levels = np.array([plane.level for plane in planes])
        self._units = _SLACK_SIGMAS * np.array([plane.curve.deviation for plane in planes])
        self._by_nominal = np.array([plane.by_nominal for plane in planes])
        self._by_scale = np.array([plane.by_log_tolerance[list(assigned)] for plane in planes])

    def log_failure_rate(self, design_vector: Floats) -> float:
        """Return the logarithm of the failure rate that the model predicts at `design_vector`."""
        return float(
            np.logaddexp.reduce(
                self._log_failure_rate_per_limit(self._failure_thresholds_at(design_vector)[0])
            )
        )

    def clipped_current_log_rate(self) -> float:
        """Return the log failure rate at the model's centre, clipped to its valid range."""
        return float(np.clip(self.log_failure_rate(self.y), _LEAST_LOG_RATE, _MOST_LOG_RATE))

    def room_to_tighten_limits_and_gradients(
        self, design_vector: Floats, target_log_rate: float
    ) -> tuple[Floats, Floats]:
        """Return how far the limits could tighten before the log failure rate hit its target.

        The first result is an array: the room if all linearised limits tighten together, which is
        the least, and then the room of each one alone. The second result holds the gradients of
        those by `design_vector`.
        """
        from scipy.optimize import brentq

        levels, gradients = self._failure_thresholds_at(design_vector)
        alone = (levels - self._thresholds_for_log_rate(target_log_rate)) / self._units
        shared = (
            levels - self._thresholds_for_log_rate(target_log_rate - np.log(len(levels)))
        ) / self._units

        def excess(slack: float) -> float:
            return float(
                np.logaddexp.reduce(self._log_failure_rate_per_limit(levels - slack * self._units))
                - target_log_rate
            )

        slack = brentq(excess, shared.min() - _SETTLED, alone.min() + _SETTLED, xtol=1e-9)
        at = levels - slack * self._units
        pairs = zip(self._planes, at, strict=True)
        densities = np.array([plane.curve.log_density(level) for plane, level in pairs])
        weights = np.exp(densities - densities.max())
        together = weights @ gradients / (weights @ self._units)
        return np.append(slack, alone), np.vstack([together, gradients / self._units[:, None]])

    def next_linearization_points(self, target_log_rate: float | None) -> list[Probe]:
        """Return the next points to linearise at: typical failures at `target_log_rate`."""
        target_log_rate = (
            self.clipped_current_log_rate() if target_log_rate is None else target_log_rate
        )
        at = (
            self._levels
            - self.room_to_tighten_limits_and_gradients(self.y, target_log_rate)[0][0] * self._units
        )
        at = np.minimum(at, self._thresholds_for_log_rate(target_log_rate + _RARE_PLANE))
        pairs = zip(self._planes, at, strict=True)
        return [(plane.limit, plane.curve.typical_point_at_level(level)) for plane, level in pairs]

    def _failure_thresholds_at(self, design_vector: Floats) -> tuple[Floats, Floats]:
        """Return each linearised limit's failure threshold at `design_vector`, with gradients."""
        step = design_vector - self.y
        scales = np.exp(step[self._size :])
        shifts = self._by_nominal @ step[: self._size] + self._by_scale @ (scales - 1)
        return self._levels - shifts, -np.hstack([self._by_nominal, self._by_scale * scales])

    def _log_failure_rate_per_limit(self, failure_thresholds: Floats) -> Floats:
        pairs = zip(self._planes, failure_thresholds, strict=True)
        return np.array([plane.curve.log_exceedance_probability(level) for plane, level in pairs])

    def _thresholds_for_log_rate(self, log_rate: float) -> Floats:
        return np.array([plane.curve.level_for_log_probability(log_rate) for plane in self._planes])


def fit_failure_rate_model(
    limit_states: LimitStateFunctions,
    design_vector: Floats,
    assigned_tolerance_indices: Sequence[int],
    linearization_points: Sequence[Probe],
    target_log_rate: float | None,
) -> LocalFailureRateModel | None:
    """Fit a local model of the failure rate, by linearising each limit where it fails.

    The linearisation points start at `linearization_points`, and at points predicted from the
    centre. They are moved until they are typical of failures at `target_log_rate`, or else at the
    design's present rate. Return None if a point has no finite error, or if no point has a
    gradient.
    """
    family = ExponentialTiltFamily(limit_states.distribution)
    waiting = list(linearization_points)
    waiting += [
        seed
        for seed in start_points_from_linearization(limit_states)
        if not _is_near_known_point(seed, linearization_points)
    ]
    planes: list[_LinearizedLimit] = []
    for _ in range(_MOST_MOVES):
        boards = limit_states.evaluate_limit_point_pairs(waiting)
        if any(board.error == np.inf for board in boards):
            return None
        planes += filter(
            None, (_linearize_limit_at(limit_states, family, board) for board in boards)
        )
        if not planes:
            return None
        planes, moved = _drop_duplicate_linearizations(
            planes,
            LocalFailureRateModel(
                design_vector, assigned_tolerance_indices, planes
            ).next_linearization_points(target_log_rate),
        )
        model = LocalFailureRateModel(design_vector, assigned_tolerance_indices, planes)
        moves = [
            np.linalg.norm(p.probe - point) for p, (_, point) in zip(planes, moved, strict=True)
        ]
        waiting = [probe for probe, move in zip(moved, moves, strict=True) if move > _SETTLED]
        planes = [plane for plane, move in zip(planes, moves, strict=True) if move <= _SETTLED]
        if not waiting:
            break
    return model


def _linearize_limit_at(
    limit_states: LimitStateFunctions, tilt_family: ExponentialTiltFamily, sample: LimitStateSample
) -> _LinearizedLimit | None:
    if not np.isfinite(sample.error):
        return None
    by_place, by_nominal = limit_states.gradients_by_position_and_nominal(sample)
    if not (np.isfinite(by_place).all() and np.isfinite(by_nominal).all() and by_place.any()):
        return None
    curve, at_probe = tilt_family.tail_curve_and_level_at_point(sample.point, by_place)
    box = ToleranceBox(limit_states.problem.tolerances, limit_states.nominal)
    by_scale = box.gradient_by_log_tolerance(sample.offsets, by_nominal, sample.settings)
    return _LinearizedLimit(
        sample.limit, sample.point, curve, at_probe - sample.error, by_nominal, by_scale
    )


def _drop_duplicate_linearizations(
    linearizations: list[_LinearizedLimit], next_points: list[Probe]
) -> tuple[list[_LinearizedLimit], list[Probe]]:
    """Drop the linearisations that would move to the same next point as another.

    `next_points` holds each one's next point. Among duplicates, the one nearest to its next point
    is kept.
    """
    moves = [
        np.linalg.norm(p.probe - point)
        for p, (_, point) in zip(linearizations, next_points, strict=True)
    ]
    kept: list[int] = []
    for row in np.argsort(moves, kind="stable").tolist():
        if not _is_near_known_point(next_points[row], [next_points[other] for other in kept]):
            kept.append(row)
    return [linearizations[row] for row in kept], [next_points[row] for row in kept]


def _is_near_known_point(linearization_point: Probe, known_points: Sequence[Probe]) -> bool:
    limit, point = linearization_point
    return any(
        limit == i and np.linalg.norm(point - other) < _SAME_PROBE for i, other in known_points
    )
