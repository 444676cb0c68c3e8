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


def most_probable_failure_points(
    distribution: BoardDistribution, errors: Floats, slopes: Floats
) -> Floats:
    """Return the likeliest failing point, in standard normal space, of each linearised limit.

    A limit fails beyond the plane `errors + slopes @ places = 0`, where `places` are the parts'
    positions in their ranges. This is the iteration of Hasofer, Lind, Rackwitz and Fiessler, with
    the curvature of the distributions. Where a plane misses the box, its point is the nearest
    corner.
    """
    points = np.zeros(slopes.shape)
    multipliers = np.zeros((len(errors), 1))
    for _ in range(_MOST_STEPS):
        normals = distribution.apply_correlation(points)
        places = distribution.correlated_normal_to_positions(normals)
        first, second = distribution.position_derivatives_by_normal(normals, places)
        gradients = distribution.apply_correlation(slopes * first)
        stiffness = 1 + distribution.hessian_bound_in_independent_axes(
            np.maximum(-multipliers * slopes * second, 0)
        )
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


class TiltedDistribution(NamedTuple):
    """An exponentially tilted distribution of boards, which makes one failure region likely.

    Its density is the true one times exp(slopes @ x - offset). Here x holds each part's position in
    its range, or its standard normal coordinate if the part is correlated.
    """

    slopes: Floats  # (d,)
    offset: float
    log_rate: float  # of failing beyond its plane, by the saddlepoint approximation


class TailProbabilityCurve(NamedTuple):
    """A table of the probability that a linearised error exceeds each of several levels.

    Each probability is stored as the equivalent number of sigma of a normal distribution.
    """

    levels: Floats  # (T,) rising
    sigmas: Floats  # (T,) the one-sided normal quantile of each level's chance
    points: Floats  # (T, d) typical of the boards at each level
    deviation: float  # of the error over all boards

    def log_exceedance_probability(self, level: float) -> float:
        """Return the logarithm of the chance of exceeding a level."""
        from scipy.special import log_ndtr

        return float(log_ndtr(-self._sigma_and_slope_at_level(level)[0]))

    def log_density(self, level: float) -> float:
        """Return the log probability density of the error at `level`, up to a constant."""
        sigma, slope = self._sigma_and_slope_at_level(level)
        return float(np.log(slope) - sigma**2 / 2)

    def level_for_log_probability(self, log_rate: float) -> float:
        """Return the level that the error exceeds with the probability exp(`log_rate`)."""
        from scipy.special import ndtri_exp

        return _interpolate_with_slope(-ndtri_exp(log_rate), self.sigmas, self.levels)[0]

    def typical_point_at_level(self, level: float) -> Floats:
        """Return a standard normal point typical of the boards whose error is at `level`."""
        return np.array([np.interp(level, self.levels, axis) for axis in self.points.T])

    def _sigma_and_slope_at_level(self, level: float) -> tuple[float, float]:
        return _interpolate_with_slope(level, self.levels, self.sigmas)


def _interpolate_with_slope(x: float, xs: Floats, ys: Floats) -> tuple[float, float]:
    """Interpolate or extrapolate a table linearly at `x`, and return the value and the slope."""
    cell = min(max(int(xs.searchsorted(x)), 1), len(xs) - 1)
    slope = (ys[cell] - ys[cell - 1]) / (xs[cell] - xs[cell - 1])
    return float(ys[cell] + slope * (x - xs[cell])), float(slope)


class ExponentialTiltFamily:
    """Builds and samples the exponential tilts of one distribution of boards.

    Tilting towards a plane samples the failures beyond it efficiently (Siegmund, 1976). For normal
    parts, a tilt is a shift of the mean. It also crowds bounded parts towards their ends, which a
    shift cannot do. Tilts are linear in coordinates called *features*: an independent part's
    position in its range, or a correlated part's standard normal coordinate.
    """

    def __init__(self, distribution: BoardDistribution) -> None:
        from scipy.special import ndtr

        self._distribution = distribution
        self._table = self._to_tilt_coordinates(np.tile(_MIDDLES[:, None], distribution.size)).T
        # The outermost cells go on for ever, and each cell is measured from its own tail.
        self._far = ndtr(-np.maximum(np.abs(_EDGES[:-1]), np.abs(_EDGES[1:])))
        self._far[[0, -1]] = 0.0
        self._masses = ndtr(-np.minimum(np.abs(_EDGES[:-1]), np.abs(_EDGES[1:]))) - self._far

    def failure_boundary_normals(self, normal_points: Floats) -> Floats:
        """Return the failure boundary's normal vector at each most probable failure point.

        The vectors' coordinates are each part's position in its range, or its standard normal
        coordinate if the part is correlated.
        """
        distribution = self._distribution
        first = distribution.position_derivatives_by_normal(
            normal_points, distribution.correlated_normal_to_positions(normal_points)
        )[0]
        first[:, distribution.correlated] = 1.0
        return np.asarray(normal_points / np.maximum(first, _LEAST_SLOPE))

    def depths_in_failure_regions(
        self, normal_points: Floats, most_probable_points: Floats
    ) -> Floats:
        """Return how far each point lies beyond each linearised failure boundary, roughly in sigma.

        Each boundary is given by its most probable failure point, in `most_probable_points`.
        """
        normals = self.failure_boundary_normals(most_probable_points)
        levels = (normals * self._to_tilt_coordinates(most_probable_points)).sum(axis=1)
        radii = np.maximum(np.linalg.norm(most_probable_points, axis=1), _SETTLED)
        return np.asarray((self._to_tilt_coordinates(normal_points) @ normals.T - levels) / radii)

    def tilt_towards_point(self, normal_point: Floats) -> TiltedDistribution:
        """Return the tilted distribution with its mean on the failure boundary through a point."""
        from scipy.special import erfcx

        normal = self.failure_boundary_normals(normal_point[None])[0]
        level = float(normal @ self._to_tilt_coordinates(normal_point[None])[0])
        low, high = _WEAKEST, _STRONGEST
        strength = 1.0
        for _ in range(_STRENGTH_STEPS):  # Newton's method, within a bracket
            means, spread, offset = self._tilted_moments(normal, strength)
            tilt = TiltedDistribution(strength * normal, offset, offset - strength * level)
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

    def tail_curve_and_level_at_point(
        self, normal_point: Floats, gradient_by_position: Floats
    ) -> tuple[TailProbabilityCurve, float]:
        """Tabulate the tail probability of an error that is linearised at `normal_point`.

        `gradient_by_position` is the error's gradient by the parts' positions in their ranges. The
        second result is the linearised error at `normal_point` itself, measured like the table's
        levels.
        """
        from scipy.special import erfcx, ndtri_exp

        distribution = self._distribution
        joined = distribution.correlated
        normals = distribution.apply_correlation(normal_point[None])
        first = distribution.position_derivatives_by_normal(
            normals, distribution.correlated_normal_to_positions(normals)
        )[0]
        slopes = gradient_by_position.copy()
        slopes[joined] = distribution.apply_correlation(gradient_by_position * first)[0, joined]
        deviation = max(self._tilted_moments(slopes, 0.0)[1], np.finfo(float).tiny ** 0.25)
        rows: list[tuple[float, float, Floats]] = []
        for strength in _CURVE_STRENGTHS / deviation:
            means, spread, offset = self._tilted_moments(slopes, strength)
            level = float(slopes @ means)
            log_rate = offset - strength * level + np.log(erfcx(strength * spread / np.sqrt(2)) / 2)
            sigma = -ndtri_exp(log_rate)
            if len(rows) > 1 and not (rows[-1][0] < level and rows[-1][1] < sigma < REACH):
                break
            rows.append((level, sigma, means))
        levels, sigmas, features = map(np.array, zip(*rows, strict=True))
        points = distribution.range_positions_to_normal(features)
        points[:, joined] = features[:, joined]
        at_point = float(slopes @ self._to_tilt_coordinates(normal_point[None])[0])
        return TailProbabilityCurve(levels, sigmas, points.clip(-REACH, REACH), deviation), at_point

    def scale_down_tilt(self, tilt: TiltedDistribution, factor: float) -> TiltedDistribution:
        """Return a milder tilt in the same direction, with its slopes times `factor` < 1."""
        slopes = factor * tilt.slopes
        return TiltedDistribution(slopes, self._tilted_bin_probabilities(slopes)[1], tilt.log_rate)

    def draw_tilted_points(
        self, tilt: TiltedDistribution, count: int, rng: np.random.Generator
    ) -> Floats:
        """Draw `count` standard normal points from an exponentially tilted distribution.

        Each coordinate's axis is divided into bins. A bin is drawn first, and then a value within
        it.
        """
        from scipy.special import ndtri

        bounds = self._tilted_bin_probabilities(tilt.slopes)[0].cumsum(axis=1)
        shares = rng.random((len(bounds), count))
        cells = np.array(
            [np.searchsorted(b, b[-1] * s) for b, s in zip(bounds, shares, strict=True)]
        )
        tails = self._far[cells] + self._masses[cells] * (1 - rng.random(cells.shape))
        return np.asarray(-np.sign(_MIDDLES[cells]) * ndtri(tails)).T

    def log_likelihood_ratios(
        self, normal_points: Floats, tilts: list[TiltedDistribution]
    ) -> Floats:
        """Return log(tilted density / true density), for each point and each tilt."""
        cells = np.searchsorted(_EDGES[1:-1], normal_points)
        features = self._table[np.arange(normal_points.shape[1]), cells]
        slopes = np.reshape([tilt.slopes for tilt in tilts], (len(tilts), normal_points.shape[1]))
        return np.asarray(features @ slopes.T - [tilt.offset for tilt in tilts])

    def _to_tilt_coordinates(self, normal_points: Floats) -> Floats:
        features = self._distribution.correlated_normal_to_positions(normal_points)
        features[:, self._distribution.correlated] = normal_points[:, self._distribution.correlated]
        return features

    def _tilted_moments(self, slopes: Floats, strength: float) -> tuple[Floats, float, float]:
        """Return the moments of the distribution tilted by exp(`strength` * `slopes` @ x).

        They are the mean of the tilt's coordinates x, the standard deviation of `slopes` @ x, and
        the log normalising constant.
        """
        chances, offset = self._tilted_bin_probabilities(strength * slopes)
        means = (chances * self._table).sum(axis=1)
        variances = (chances * (self._table - means[:, None]) ** 2).sum(axis=1)
        return means, float(np.sqrt(slopes**2 @ variances)), offset

    def _tilted_bin_probabilities(self, tilt_slopes: Floats) -> tuple[Floats, float]:
        """Return the probability of each bin of each random variable, under a tilt.

        The bins divide each standard normal axis. The second result is the log normalising
        constant.
        """
        exponents = tilt_slopes[:, None] * self._table + np.log(self._masses)
        tops = exponents.max(axis=1, keepdims=True)
        chances = np.exp(exponents - tops)
        sums = chances.sum(axis=1, keepdims=True)
        return chances / sums, float((tops + np.log(sums)).sum())
