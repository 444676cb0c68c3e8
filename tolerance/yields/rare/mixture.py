"""The distribution from which boards are drawn, so that about half of them fail.

It is a mixture (Owen and Zhou, 2000) of:

- a tilt towards each region of failure, with a share that follows its rate;
- weaker tilts, which reach the failures that a plane does not show;
- a shell, where the regions lie in a few directions, as they do all around a null;
- the boards' own distribution, which bounds every weight.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.yields.rare.planes import TiltFamily
from tolerance.yields.rare.search import FailureRegion

_PLAIN_SHARE = 0.04
_PLAIN_SHARE_IF_COMMON = 0.7  # where the central board fails, and so do many others
_WEAK_SHARE = 0.12  # of a region's draws
_WEAK_STRENGTH = 0.65
_LIMIT_SHARE = 0.15  # is spread evenly over the limits, so that each gets a rate of its own
_MOST_REGIONS = 200

_SHELL_SHARE = 0.3
_MOST_SHELL_AXES = 6  # In more directions, hardly a draw of a shell lies near any one region.
_LEAST_AXIS = 0.1  # of the strongest direction among the regions
_INSIDE = 0.1  # sigma before the nearest region, at which the shell begins
_LEAST_SHELL_HITS = 0.01  # the share of a shell's draws that must be expected to fail
_SIGNIFICANT = 0.01  # of the likeliest region's rate


class _Shell(NamedTuple):
    """The boards beyond a radius, which is measured along k axes."""

    axes: Floats  # (k, d), orthonormal
    radius: float
    chance: float


class Mixture:
    """Draws points of the standard space around the `regions`, and gives their weights."""

    def __init__(
        self, family: TiltFamily, regions: Sequence[FailureRegion], size: int, is_common: bool
    ) -> None:
        self._family = family
        self._size = size
        regions = regions[:_MOST_REGIONS]
        self._tilts = [region.tilt for region in regions]
        self._tilts += [family.weakened(region.tilt, _WEAK_STRENGTH) for region in regions]
        self._shell = _shell_around(regions) if regions else None
        shell = _SHELL_SHARE if self._shell else 0.0
        tilted = (1 - shell) * np.outer([1 - _WEAK_SHARE, _WEAK_SHARE], _shares_of(regions)).ravel()
        plain = _PLAIN_SHARE_IF_COMMON if is_common else _PLAIN_SHARE
        shares = np.array([plain, (1 - plain) * shell, *(1 - plain) * tilted])
        # The shares of the boards' own distribution, of the shell, and then of the tilts.
        self._first_shares = self._shares = shares / shares.sum()
        self._squares = np.zeros(len(shares))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw points (count, d), in no order."""
        plain, in_shell, *tilted = rng.multinomial(count, self._shares)
        parts = [rng.standard_normal((plain, self._size))]
        if self._shell:
            parts.append(_draw_shell(self._shell, in_shell, rng))
        for tilt, number in zip(self._tilts, tilted, strict=True):
            if number:
                parts.append(self._family.draw(tilt, number, rng))
        return rng.permutation(np.vstack(parts))

    def weights(self, points: Floats) -> Floats:
        """Return the boards' density over the mixture's, at each point."""
        return np.asarray(np.exp(-np.logaddexp.reduce(self._log_terms(points), axis=1)))

    def adapt(self, failing: Floats) -> None:
        """Move half of the draws to the members that are nearest to the heavy `failing` points.

        Only later draws are weighed by the new shares, so the estimate stays unbiased.
        """
        terms = self._log_terms(failing)
        totals = np.logaddexp.reduce(terms, axis=1, keepdims=True)
        self._squares += np.exp(terms - 3 * totals).sum(axis=0)
        if self._squares.sum() > 0:
            self._shares = (self._first_shares + self._squares / self._squares.sum()) / 2

    def _log_terms(self, points: Floats) -> Floats:
        """Return the logarithm of each member's share times its density over the boards'."""
        ratios = np.zeros((len(points), len(self._shares)))
        if self._shell:
            axes, radius, chance = self._shell
            is_outside = np.linalg.norm(points @ axes.T, axis=1) >= radius
            ratios[:, 1] = np.where(is_outside, -np.log(chance), -np.inf)
        ratios[:, 2:] = self._family.log_ratios(points, self._tilts)
        with np.errstate(divide="ignore"):
            return np.asarray(ratios + np.log(self._shares))


def _relative_rates(regions: Sequence[FailureRegion]) -> Floats:
    log_rates = np.array([region.tilt.log_rate for region in regions])
    return np.asarray(np.exp(log_rates - log_rates.max()))


def _shares_of(regions: Sequence[FailureRegion]) -> Floats:
    """Share the draws among the regions by their rates, with some for every limit."""
    if not regions:
        return np.empty(0)
    rates = _relative_rates(regions)
    shares = (1 - _LIMIT_SHARE) * rates / rates.sum()
    limits = np.array([region.board.limit for region in regions])
    for limit in np.unique(limits):
        rows = np.flatnonzero(limits == limit)
        rates = _relative_rates([regions[row] for row in rows])
        shares[rows] += _LIMIT_SHARE / len(np.unique(limits)) * rates / rates.sum()
    return np.asarray(shares)


def _shell_around(regions: Sequence[FailureRegion]) -> _Shell | None:
    """Return the shell that holds the likely regions, if enough of its draws would fail."""
    from scipy.special import chdtrc

    rates = _relative_rates(regions)
    points = np.array([region.board.point for region in regions])[rates > _SIGNIFICANT]
    _, strengths, axes = np.linalg.svd(points, full_matrices=False)
    axes = axes[strengths > _LEAST_AXIS * strengths[0]][:_MOST_SHELL_AXES]
    radius = max(np.linalg.norm(points @ axes.T, axis=1).min() - _INSIDE, 0.0)
    chance = float(chdtrc(len(axes), radius**2))
    expected = np.exp([region.tilt.log_rate for region in regions]).sum()
    return _Shell(axes, radius, chance) if expected > _LEAST_SHELL_HITS * chance > 0 else None


def _draw_shell(shell: _Shell, count: int, rng: np.random.Generator) -> Floats:
    from scipy.special import chdtri

    points = rng.standard_normal((count, shell.axes.shape[1]))
    along = points @ shell.axes.T
    radii = np.sqrt(chdtri(len(shell.axes), shell.chance * (1 - rng.random(count))))
    stretch = radii / np.linalg.norm(along, axis=1)
    return np.asarray(points + (along * (stretch[:, None] - 1)) @ shell.axes)
