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
from tolerance.yields.rare.limit_state import BoardError, LimitState
from tolerance.yields.rare.planes import TailCurve, TiltFamily
from tolerance.yields.rare.search import starts_from_centre

Probe = tuple[int, Floats]  # a limit, and a point of the standard space

_LEAST_LOG_RATE = np.log(1e-30)  # Nothing is gained by aiming lower.
_MOST_LOG_RATE = np.log(0.3)  # Above this, a probe would lie at the centre or behind it.
_RARE_PLANE = np.log(
    1e-3
)  # A plane with less of the target has its probe where it would have this.
_SETTLED = 0.3  # sigma: a probe that moves less has a plane that is right to second order
_SAME_PROBE = 0.7  # sigma
_MOST_MOVES = 4
_SLACK_SIGMAS = 3.0  # of a plane's error in a slack of 1, so that this is about a tolerance


class _Plane(NamedTuple):
    """One limit's error, linearised at a point near the boundary of a failure region."""

    limit: int
    probe: Floats
    curve: TailCurve
    level: float  # on the curve, at which the error is zero
    by_nominal: Floats  # (n,)
    by_log_tolerance: Floats  # (n,)


class RateModel:
    """A local model of the failure rate around the design `y`, from linearised limits.

    `y` holds the nominal values, and then the logarithms of the tolerances of the `assigned`
    parameters.
    """

    def __init__(self, y: Floats, assigned: Sequence[int], planes: Sequence[_Plane]) -> None:
        self.y = y
        self._planes = planes
        self._size = len(y) - len(assigned)
        self._levels = np.array([plane.level for plane in planes])
        self._units = _SLACK_SIGMAS * np.array([plane.curve.deviation for plane in planes])
        self._by_nominal = np.array([plane.by_nominal for plane in planes])
        self._by_scale = np.array([plane.by_log_tolerance[list(assigned)] for plane in planes])

    def log_rate(self, y: Floats) -> float:
        """Return the logarithm of the failure rate that the model predicts for the design `y`."""
        return float(np.logaddexp.reduce(self._log_rates(self._levels_at(y)[0])))

    def own_target(self) -> float:
        """Return the log failure rate at the model's centre, clipped to its valid range."""
        return float(np.clip(self.log_rate(self.y), _LEAST_LOG_RATE, _MOST_LOG_RATE))

    def slacks(self, y: Floats, target: float) -> tuple[Floats, Floats]:
        """Return how far the limits could tighten before the log failure rate reached `target`.

        The first value is for tightening all the linearised limits together, and is the least. Each
        further value is for one of them alone. The second result holds the gradients of these
        values by `y`.
        """
        from scipy.optimize import brentq

        levels, gradients = self._levels_at(y)
        alone = (levels - self._quantiles(target)) / self._units
        shared = (levels - self._quantiles(target - np.log(len(levels)))) / self._units

        def excess(slack: float) -> float:
            return float(
                np.logaddexp.reduce(self._log_rates(levels - slack * self._units)) - target
            )

        slack = brentq(excess, shared.min() - _SETTLED, alone.min() + _SETTLED, xtol=1e-9)
        at = levels - slack * self._units
        pairs = zip(self._planes, at, strict=True)
        densities = np.array([plane.curve.log_density(level) for plane, level in pairs])
        weights = np.exp(densities - densities.max())
        together = weights @ gradients / (weights @ self._units)
        return np.append(slack, alone), np.vstack([together, gradients / self._units[:, None]])

    def probes(self, target: float | None) -> list[Probe]:
        """Return the next points to linearise at: typical failures at the log rate `target`."""
        target = self.own_target() if target is None else target
        at = self._levels - self.slacks(self.y, target)[0][0] * self._units
        at = np.minimum(at, self._quantiles(target + _RARE_PLANE))
        pairs = zip(self._planes, at, strict=True)
        return [(plane.limit, plane.curve.point_at(level)) for plane, level in pairs]

    def _levels_at(self, y: Floats) -> tuple[Floats, Floats]:
        """Return each linearised limit's failure threshold at the design `y`, with gradients."""
        step = y - self.y
        scales = np.exp(step[self._size :])
        shifts = self._by_nominal @ step[: self._size] + self._by_scale @ (scales - 1)
        return self._levels - shifts, -np.hstack([self._by_nominal, self._by_scale * scales])

    def _log_rates(self, levels: Floats) -> Floats:
        pairs = zip(self._planes, levels, strict=True)
        return np.array([plane.curve.log_rate(level) for plane, level in pairs])

    def _quantiles(self, log_rate: float) -> Floats:
        return np.array([plane.curve.level_at(log_rate) for plane in self._planes])


def fit_model(
    state: LimitState,
    y: Floats,
    assigned: Sequence[int],
    probes: Sequence[Probe],
    target: float | None,
) -> RateModel | None:
    """Fit a local model of the failure rate, by linearising each limit where it fails.

    The linearisation points start at `probes`, and at points predicted from the centre. They are
    moved until they are typical of failures at the log rate `target`, or else at the design's
    present rate. Return None if a point has no finite error, or if no point has a gradient.
    """
    family = TiltFamily(state.distribution)
    waiting = list(probes)
    waiting += [seed for seed in starts_from_centre(state) if not _is_among(seed, probes)]
    planes: list[_Plane] = []
    for _ in range(_MOST_MOVES):
        boards = state.errors_at(waiting)
        if any(board.error == np.inf for board in boards):
            return None
        planes += filter(None, (_plane_at(state, family, board) for board in boards))
        if not planes:
            return None
        planes, moved = _distinct(planes, RateModel(y, assigned, planes).probes(target))
        model = RateModel(y, assigned, planes)
        moves = [
            np.linalg.norm(p.probe - point) for p, (_, point) in zip(planes, moved, strict=True)
        ]
        waiting = [probe for probe, move in zip(moved, moves, strict=True) if move > _SETTLED]
        planes = [plane for plane, move in zip(planes, moves, strict=True) if move <= _SETTLED]
        if not waiting:
            break
    return model


def _plane_at(state: LimitState, family: TiltFamily, board: BoardError) -> _Plane | None:
    if not np.isfinite(board.error):
        return None
    by_place, by_nominal = state.gradients(board)
    if not (np.isfinite(by_place).all() and np.isfinite(by_nominal).all() and by_place.any()):
        return None
    curve, at_probe = family.tail_curve(board.point, by_place)
    box = ToleranceBox(state.problem.tolerances, state.nominal)
    by_scale = box.by_log_tolerance(board.offsets, by_nominal, board.settings)
    return _Plane(board.limit, board.point, curve, at_probe - board.error, by_nominal, by_scale)


def _distinct(planes: list[_Plane], moved: list[Probe]) -> tuple[list[_Plane], list[Probe]]:
    """Drop the linearisations that would move to the same next point as another.

    `moved` holds each one's next point. Among duplicates, the one nearest to its next point is
    kept.
    """
    moves = [np.linalg.norm(p.probe - point) for p, (_, point) in zip(planes, moved, strict=True)]
    kept: list[int] = []
    for row in np.argsort(moves, kind="stable").tolist():
        if not _is_among(moved[row], [moved[other] for other in kept]):
            kept.append(row)
    return [planes[row] for row in kept], [moved[row] for row in kept]


def _is_among(probe: Probe, others: Sequence[Probe]) -> bool:
    limit, point = probe
    return any(limit == i and np.linalg.norm(point - other) < _SAME_PROBE for i, other in others)
