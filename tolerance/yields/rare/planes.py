"""Errors that are linear in the places of a board. Nothing here evaluates a circuit.

Over its tolerances a circuit is far closer to linear in its parts than in the standard space, where
a bounded part saturates. So the circuit is linearised, and the distributions are kept exact.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.yields.distributions import BoardDistribution

REACH = 12.0  # of each coordinate, in sigma. A part is beyond it with a chance of 2e-33
_MOST_STEPS = 80  # Newton's method gains about 1/u a step where a part saturates
_SETTLED = 1e-3  # the step, in sigma, at which a design point is known well enough
# A tilt is constant within cells of a tenth of a sigma. At five sigma that costs 2% in variance.
_EDGES = np.linspace(-REACH, REACH, 241)
_MIDDLES = (_EDGES[1:] + _EDGES[:-1]) / 2
_LEAST_SLOPE = 1e-12  # of a place by its coordinate; below this the place is at its end in effect
_WEAKEST, _STRONGEST = 0.02, 50.0  # the range of a tilt's strength, of which 1 is usual
_STRENGTH_STEPS = 12
# Of the tilts that trace a tail, times the plane's deviation. For normal parts these are sigmas.
# One uniform part needs a million to reach a rate of one in a million.
_CURVE_STRENGTHS = np.concatenate([np.arange(0.25, 8, 0.5), np.geomspace(8.5, 1e10, 70)])


def design_points(distribution: BoardDistribution, errors: Floats, slopes: Floats) -> Floats:
    """Return the likeliest failing point, in standard normal space, of each linearised limit.

    A limit fails beyond the plane `errors + slopes @ places = 0`, where `places` are the parts'
    positions in their ranges. This is the iteration of Hasofer, Lind, Rackwitz and Fiessler, with
    the curvature of the distributions. Where a plane misses the box, its point is the nearest
    corner.
    """
    points = np.zeros(slopes.shape)
    multipliers = np.zeros((len(errors), 1))
    for _ in range(_MOST_STEPS):
        normals = distribution.correlate(points)
        places = distribution.quantiles(normals)
        first, second = distribution.derivatives(normals, places)
        gradients = distribution.correlate(slopes * first)
        stiffness = 1 + distribution.spread_over_axes(np.maximum(-multipliers * slopes * second, 0))
        misses = errors + (slopes * places).sum(axis=1)
        response = np.maximum((gradients**2 / stiffness).sum(axis=1), np.finfo(float).tiny)
        with np.errstate(over="ignore", invalid="ignore"):
            wanted = ((gradients * points / stiffness).sum(axis=1) - misses) / response
            multipliers = np.nan_to_num(wanted[:, None]).clip(-1e100, 1e100)
            steps = np.nan_to_num((multipliers * gradients - points) / stiffness)
        # No coordinate moves by more than two sigma, beyond which its curvature is not known.
        steps /= np.maximum(1, np.abs(steps).max(axis=1, keepdims=True) / 2)
        moved = np.clip(points + steps, -REACH, REACH)
        is_settled = np.abs(moved - points).max(initial=0) < _SETTLED
        points = moved
        if is_settled:
            break
    return points


class Tilt(NamedTuple):
    """An exponentially tilted distribution of boards, which makes one failure region likely.

    Its density is the true one times exp(slopes @ features - offset). A part's feature is its
    position in its range, or its standard normal coordinate if the part is correlated.
    """

    slopes: Floats  # (d,)
    offset: float
    log_rate: float  # of failing beyond its plane, by the saddlepoint approximation


class TailCurve(NamedTuple):
    """The probability that a linearised error exceeds a level, tabulated in sigma."""

    levels: Floats  # (T,) rising
    sigmas: Floats  # (T,) the one-sided normal quantile of each level's chance
    points: Floats  # (T, d) typical of the boards at each level
    deviation: float  # of the error over all boards

    def log_rate(self, level: float) -> float:
        """Return the logarithm of the chance of exceeding a level."""
        from scipy.special import log_ndtr

        return float(log_ndtr(-self._sigma_at(level)[0]))

    def log_density(self, level: float) -> float:
        """Return the log probability density of the error at `level`, up to a constant."""
        sigma, slope = self._sigma_at(level)
        return float(np.log(slope) - sigma**2 / 2)

    def level_at(self, log_rate: float) -> float:
        """Return the level that the error exceeds with the probability exp(`log_rate`)."""
        from scipy.special import ndtri_exp

        return _interpolate_with_slope(-ndtri_exp(log_rate), self.sigmas, self.levels)[0]

    def point_at(self, level: float) -> Floats:
        """Return a standard normal point typical of the boards whose error is at `level`."""
        return np.array([np.interp(level, self.levels, axis) for axis in self.points.T])

    def _sigma_at(self, level: float) -> tuple[float, float]:
        return _interpolate_with_slope(level, self.levels, self.sigmas)


def _interpolate_with_slope(x: float, xs: Floats, ys: Floats) -> tuple[float, float]:
    """Interpolate or extrapolate a table linearly at `x`, and return the value and the slope."""
    cell = min(max(int(xs.searchsorted(x)), 1), len(xs) - 1)
    slope = (ys[cell] - ys[cell - 1]) / (xs[cell] - xs[cell - 1])
    return float(ys[cell] + slope * (x - xs[cell])), float(slope)


class TiltFamily:
    """Builds and samples the exponential tilts of one distribution of boards.

    Tilting towards a plane samples the failures beyond it efficiently (Siegmund, 1976). For normal
    parts, a tilt is a shift of the mean. It also crowds bounded parts towards their ends, which a
    shift cannot do. Tilts are linear in coordinates called *features*: an independent part's
    position in its range, or a correlated part's standard normal coordinate.
    """

    def __init__(self, distribution: BoardDistribution) -> None:
        from scipy.special import ndtr

        self._distribution = distribution
        self._table = self._exact_features(np.tile(_MIDDLES[:, None], distribution.size)).T
        # The outermost cells go on for ever, and each cell is measured from its own tail.
        self._far = ndtr(-np.maximum(np.abs(_EDGES[:-1]), np.abs(_EDGES[1:])))
        self._far[[0, -1]] = 0.0
        self._masses = ndtr(-np.minimum(np.abs(_EDGES[:-1]), np.abs(_EDGES[1:]))) - self._far

    def normals_at(self, points: Floats) -> Floats:
        """Return the failure boundary's normal vector at each most probable failure point given.

        The vectors are in the coordinates in which tilts are linear, which the class calls
        features.
        """
        distribution = self._distribution
        first = distribution.derivatives(points, distribution.quantiles(points))[0]
        first[:, distribution.correlated] = 1.0
        return np.asarray(points / np.maximum(first, _LEAST_SLOPE))

    def depths(self, points: Floats, design_points: Floats) -> Floats:
        """Return how far each point lies beyond each linearised failure boundary, roughly in sigma.

        Each boundary is given by its most probable failure point, in `design_points`.
        """
        normals = self.normals_at(design_points)
        levels = (normals * self._exact_features(design_points)).sum(axis=1)
        radii = np.maximum(np.linalg.norm(design_points, axis=1), _SETTLED)
        return np.asarray((self._exact_features(points) @ normals.T - levels) / radii)

    def towards(self, point: Floats) -> Tilt:
        """Return the tilted distribution whose mean is on the failure boundary through `point`."""
        from scipy.special import erfcx

        normal = self.normals_at(point[None])[0]
        level = float(normal @ self._exact_features(point[None])[0])
        low, high = _WEAKEST, _STRONGEST
        strength = 1.0
        for _ in range(_STRENGTH_STEPS):  # Newton's method, within a bracket
            means, spread, offset = self._moments(normal, strength)
            tilt = Tilt(strength * normal, offset, offset - strength * level)
            tilt_spread = strength * spread
            miss = level - normal @ means
            if abs(miss) <= 0.01 * spread:
                break
            low, high = (strength, high) if miss > 0 else (low, strength)
            strength += miss / max(spread**2, np.finfo(float).tiny ** 0.5)
            if not low < strength < high:
                strength = float(np.sqrt(low * high))
        tail = np.log(erfcx(tilt_spread / np.sqrt(2)) / 2)
        return tilt._replace(log_rate=min(float(tilt.log_rate + tail), 0.0))

    def tail_curve(self, point: Floats, by_place: Floats) -> tuple[TailCurve, float]:
        """Tabulate the tail probability of an error that is linearised at `point`.

        `by_place` is the error's gradient by the parts' positions in their ranges. The second
        result is the linearised error at `point` itself, measured like the table's levels.
        """
        from scipy.special import erfcx, ndtri_exp

        distribution = self._distribution
        joined = distribution.correlated
        normals = distribution.correlate(point[None])
        first = distribution.derivatives(normals, distribution.quantiles(normals))[0]
        slopes = by_place.copy()
        slopes[joined] = distribution.correlate(by_place * first)[0, joined]
        deviation = max(self._moments(slopes, 0.0)[1], np.finfo(float).tiny ** 0.25)
        rows: list[tuple[float, float, Floats]] = []
        for strength in _CURVE_STRENGTHS / deviation:
            means, spread, offset = self._moments(slopes, strength)
            level = float(slopes @ means)
            log_rate = offset - strength * level + np.log(erfcx(strength * spread / np.sqrt(2)) / 2)
            sigma = -ndtri_exp(log_rate)
            if len(rows) > 1 and not (rows[-1][0] < level and rows[-1][1] < sigma < REACH):
                break
            rows.append((level, sigma, means))
        levels, sigmas, features = map(np.array, zip(*rows, strict=True))
        points = distribution.points_of(features)
        points[:, joined] = features[:, joined]
        at_point = float(slopes @ self._exact_features(point[None])[0])
        return TailCurve(levels, sigmas, points.clip(-REACH, REACH), deviation), at_point

    def weakened(self, tilt: Tilt, share: float) -> Tilt:
        """Return a milder tilt in the same direction, with its slopes multiplied by `share` < 1."""
        slopes = share * tilt.slopes
        return Tilt(slopes, self._interval_probabilities(slopes)[1], tilt.log_rate)

    def draw(self, tilt: Tilt, count: int, rng: np.random.Generator) -> Floats:
        """Draw `count` standard normal points from a tilted distribution.

        For each coordinate, an interval of the table is drawn first, and then a value within it.
        """
        from scipy.special import ndtri

        bounds = self._interval_probabilities(tilt.slopes)[0].cumsum(axis=1)
        shares = rng.random((len(bounds), count))
        cells = np.array(
            [np.searchsorted(b, b[-1] * s) for b, s in zip(bounds, shares, strict=True)]
        )
        tails = self._far[cells] + self._masses[cells] * (1 - rng.random(cells.shape))
        return np.asarray(-np.sign(_MIDDLES[cells]) * ndtri(tails)).T

    def log_ratios(self, points: Floats, tilts: list[Tilt]) -> Floats:
        """Return log(tilted density / true density), for each point and each tilt."""
        cells = np.searchsorted(_EDGES[1:-1], points)
        features = self._table[np.arange(points.shape[1]), cells]
        slopes = np.reshape([tilt.slopes for tilt in tilts], (len(tilts), points.shape[1]))
        return np.asarray(features @ slopes.T - [tilt.offset for tilt in tilts])

    def _exact_features(self, points: Floats) -> Floats:
        features = self._distribution.quantiles(points)
        features[:, self._distribution.correlated] = points[:, self._distribution.correlated]
        return features

    def _moments(self, slopes: Floats, strength: float) -> tuple[Floats, float, float]:
        """Return the moments of the distribution that is tilted by `strength * slopes`.

        They are the mean features, the standard deviation of `slopes @ features`, and the log
        normalising constant.
        """
        chances, offset = self._interval_probabilities(strength * slopes)
        means = (chances * self._table).sum(axis=1)
        variances = (chances * (self._table - means[:, None]) ** 2).sum(axis=1)
        return means, float(np.sqrt(slopes**2 @ variances)), offset

    def _interval_probabilities(self, slopes: Floats) -> tuple[Floats, float]:
        """Return each tabulated interval's probability under a tilt, and the log normaliser."""
        exponents = slopes[:, None] * self._table + np.log(self._masses)
        tops = exponents.max(axis=1, keepdims=True)
        chances = np.exp(exponents - tops)
        sums = chances.sum(axis=1, keepdims=True)
        return chances / sums, float((tops + np.log(sums)).sum())
