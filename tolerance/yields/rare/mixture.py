"""The distribution from which boards are drawn, so that about half of them fail.

It is a mixture (Owen and Zhou, 2000) of:

- a tilt towards each region of failure, with a share that follows its rate;
- weaker tilts, which reach the failures that a plane does not show;
- shells, for regions that go all around the centre, as they do around a null;
- the boards' own distribution, which bounds every weight.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.yields.rare.planes import ExponentialTiltFamily
from tolerance.yields.rare.search import FailureRegion

_PLAIN_SHARE = 0.04
_PLAIN_SHARE_IF_COMMON = 0.7  # where the central board fails, and so do many others
_WEAK_SHARE = 0.12  # of a region's draws
_WEAK_STRENGTH = 0.65
_LIMIT_SHARE = 0.15  # is spread evenly over the limits, so that each gets a rate of its own
_MOST_REGIONS = 400

_SHELL_SHARE = 0.3
# A shell spans the directions among the regions that have this share of the strongest. Too few
# would miss failures, and too many waste draws, so there is one shell for each share.
_LEAST_AXES = 0.3, 0.1, 0.02
_INSIDE = 0.1  # sigma before the nearest region, at which the shell begins
_LEAST_SHELL_HITS = 0.01  # the share of a shell's draws that must be expected to fail
_MANY_REGIONS = 4  # of one limit, which may be samples of a curved one with a far higher rate
_SIGNIFICANT = 0.01  # of the likeliest region's rate


class _SphereExterior(NamedTuple):
    """A sampling region: all points outside a sphere in a subspace of the normal variables."""

    axes: Floats  # (k, d), orthonormal
    radius: float
    chance: float


class ImportanceSamplingMixture:
    """The proposal distribution for importance sampling, centred on the failure `regions`."""

    def __init__(
        self,
        family: ExponentialTiltFamily,
        regions: Sequence[FailureRegion],
        size: int,
        is_common: bool,
    ) -> None:
        self._family = family
        self._size = size
        regions = regions[:_MOST_REGIONS]
        self._tilts = [region.tilt for region in regions]
        self._tilts += [family.scale_down_tilt(region.tilt, _WEAK_STRENGTH) for region in regions]
        self._shells = _sphere_exteriors_covering(regions) if regions else []
        shell = _SHELL_SHARE if self._shells else 0.0
        tilted = (1 - shell) * np.outer(
            [1 - _WEAK_SHARE, _WEAK_SHARE], _sampling_fractions_by_region(regions)
        ).ravel()
        plain = _PLAIN_SHARE_IF_COMMON if is_common else _PLAIN_SHARE
        shells = [shell / len(self._shells) for _ in self._shells]
        shares = np.append(plain, (1 - plain) * np.append(shells, tilted))
        # The shares of the boards' own distribution, of the shells, and then of the tilts.
        self._first_shares = self._shares = shares / shares.sum()
        self._squares = np.zeros(len(shares))

    def draw_normal_points(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw `count` points in standard normal space from the mixture, in shuffled order."""
        plain, *counts = rng.multinomial(count, self._shares)
        parts = [rng.standard_normal((plain, self._size))]
        for shell, number in zip(self._shells, counts, strict=False):
            parts.append(_draw_outside_sphere(shell, number, rng))
        for tilt, number in zip(self._tilts, counts[len(self._shells) :], strict=True):
            if number:
                parts.append(self._family.draw_tilted_points(tilt, number, rng))
        return rng.permutation(np.vstack(parts))

    def importance_weights(self, normal_points: Floats) -> Floats:
        """Return each point's importance weight: its true density over the proposal's density."""
        return np.asarray(
            np.exp(-np.logaddexp.reduce(self._log_component_density_ratios(normal_points), axis=1))
        )

    def adapt_proportions_to_failures(self, failing: Floats) -> None:
        """Reassign half of the mixture's proportions, to cover the high-weight `failing` points.

        Only later draws are weighted by the new proportions, so the estimate stays unbiased.
        """
        terms = self._log_component_density_ratios(failing)
        totals = np.logaddexp.reduce(terms, axis=1, keepdims=True)
        self._squares += np.exp(terms - 3 * totals).sum(axis=0)
        if self._squares.sum() > 0:
            self._shares = (self._first_shares + self._squares / self._squares.sum()) / 2

    def _log_component_density_ratios(self, normal_points: Floats) -> Floats:
        """Return log(proportion * density / true density) for each point and mixture component."""
        ratios = np.zeros((len(normal_points), len(self._shares)))
        for column, (axes, radius, chance) in enumerate(self._shells, 1):
            is_outside = np.linalg.norm(normal_points @ axes.T, axis=1) >= radius
            ratios[:, column] = np.where(is_outside, -np.log(chance), -np.inf)
        ratios[:, 1 + len(self._shells) :] = self._family.log_likelihood_ratios(
            normal_points, self._tilts
        )
        with np.errstate(divide="ignore"):
            return np.asarray(ratios + np.log(self._shares))


def _relative_failure_rates(regions: Sequence[FailureRegion]) -> Floats:
    log_rates = np.array([region.tilt.log_rate for region in regions])
    return np.asarray(np.exp(log_rates - log_rates.max()))


def _sampling_fractions_by_region(regions: Sequence[FailureRegion]) -> Floats:
    """Return the fraction of the draws to aim at each failure region.

    It is mostly in proportion to the region's failure rate, but every limit gets a minimum.
    """
    if not regions:
        return np.empty(0)
    rates = _relative_failure_rates(regions)
    shares = (1 - _LIMIT_SHARE) * rates / rates.sum()
    limits = np.array([region.board.limit for region in regions])
    for limit in np.unique(limits):
        rows = np.flatnonzero(limits == limit)
        rates = _relative_failure_rates([regions[row] for row in rows.tolist()])
        shares[rows] += _LIMIT_SHARE / len(np.unique(limits)) * rates / rates.sum()
    return np.asarray(shares)


def _sphere_exteriors_covering(regions: Sequence[FailureRegion]) -> list[_SphereExterior]:
    """Return sampling regions, each the outside of a sphere, that cover the likely failures.

    Such a region is kept only if enough of its draws are expected to fail, or if the failure
    boundary may be curved.
    """
    from scipy.special import chdtrc

    is_likely = _relative_failure_rates(regions) > _SIGNIFICANT
    points = np.array([region.board.point for region in regions])[is_likely]
    limits = np.array([region.board.limit for region in regions])[is_likely]
    may_be_curved = np.bincount(limits).max() >= _MANY_REGIONS
    expected = np.exp([region.tilt.log_rate for region in regions]).sum()
    _, strengths, axes = np.linalg.svd(points, full_matrices=False)
    shells = []
    for count in sorted({int((strengths > least * strengths[0]).sum()) for least in _LEAST_AXES}):
        radius = max(np.linalg.norm(points @ axes[:count].T, axis=1).min() - _INSIDE, 0.0)
        chance = float(chdtrc(count, radius**2))
        if chance and (may_be_curved or expected > _LEAST_SHELL_HITS * chance):
            shells.append(_SphereExterior(axes[:count], radius, chance))
    return shells


def _draw_outside_sphere(
    sphere_exterior: _SphereExterior, count: int, rng: np.random.Generator
) -> Floats:
    from scipy.special import chdtri

    points = rng.standard_normal((count, sphere_exterior.axes.shape[1]))
    along = points @ sphere_exterior.axes.T
    radii = np.sqrt(
        chdtri(len(sphere_exterior.axes), sphere_exterior.chance * (1 - rng.random(count)))
    )
    stretch = radii / np.linalg.norm(along, axis=1)
    return np.asarray(points + (along * (stretch[:, None] - 1)) @ sphere_exterior.axes)
