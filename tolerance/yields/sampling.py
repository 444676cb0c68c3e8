"""Boards drawn at random. A draw is the same whichever worker makes it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.problem.problem import Correlation, ToleranceProblem
from tolerance.worstcase.boards import Boards, scattering

SAMPLERS = ("random", "sobol")
# Independent scramblings of Sobol's sequence, whose spread gives the confidence interval.
REPLICATES = 32
_DEFAULT_SIGMA = 1 / 3  # of the tolerance, which is then three sigma as is usual
_LEAST_SHARE = 1e-16  # keeps a normal quantile finite


class Draw(NamedTuple):
    """A run of consecutive boards within one seeded sequence."""

    sampler: str
    seed: tuple[int, ...]
    replicate: int
    first: int
    size: int


def draws(sampler: str, seed: tuple[int, ...], total: int, most: int) -> Iterator[Draw]:
    """Cut `total` boards into draws of at most `most`."""
    replicates = min(REPLICATES, total) if sampler == "sobol" else 1
    for replicate in range(replicates):
        size = total * (replicate + 1) // replicates - total * replicate // replicates
        for first in range(0, size, most):
            yield Draw(sampler, seed, replicate, first, min(most, size - first))


def boards_of(problem: ToleranceProblem, nominal: Floats, draw: Draw) -> Boards:
    """Draw boards. Each term of a part's drift is spread evenly over its range."""
    scatters = scattering(problem)
    shares = np.full((draw.size, *scatters.shape), 0.5)
    shares[:, scatters] = _uniform(draw, scatters.sum())
    shares[:, 1:] = 2 * shares[:, 1:] - 1
    shares[:, 0] = _initial_offsets(problem, nominal, shares[:, 0])
    return Boards(problem, nominal, shares)


def _initial_offsets(problem: ToleranceProblem, nominal: Floats, shares: Floats) -> Floats:
    """Turn `shares` (P, n), which are even from 0 to 1, into offsets of the parts' own laws."""
    varied = scattering(problem)[0]
    pairs = [pair for pair in problem.correlations if varied[pair.one] and varied[pair.other]]
    if pairs:
        shares = _correlate(shares, pairs)
    offsets = 2 * shares - 1
    half_widths = problem.tolerances.initial(nominal)[1]
    for i, p in enumerate(problem.parameters):
        if varied[i] and p.distribution == "normal":
            sigma = _DEFAULT_SIGMA
            if p.sigma and half_widths[i]:
                sigma = p.sigma * (abs(nominal[i]) if p.relative_sigma else 1) / half_widths[i]
            offsets[:, i] = _truncated_normal(shares[:, i], sigma)
    return offsets


def _correlate(shares: Floats, pairs: list[Correlation]) -> Floats:
    """Return even shares that have the pairs' rank correlations, by a Gaussian copula."""
    from scipy.special import ndtr, ndtri

    matrix = np.eye(shares.shape[1])
    for one, other, rank in pairs:
        matrix[one, other] = matrix[other, one] = 2 * np.sin(np.pi * rank / 6)
    joined = sorted({i for pair in pairs for i in (pair.one, pair.other)})
    variances, axes = np.linalg.eigh(matrix[np.ix_(joined, joined)])
    root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T  # the symmetric one, which is unique
    root /= np.linalg.norm(root, axis=0)
    gaussian = ndtri(np.clip(shares[:, joined], _LEAST_SHARE, 1 - _LEAST_SHARE))
    correlated = shares.copy()
    correlated[:, joined] = ndtr(np.einsum("pi,ij->pj", gaussian, root))
    return correlated


def _truncated_normal(shares: Floats, sigma: float) -> Floats:
    """Return the quantiles of a normal distribution that is cut off at -1 and 1."""
    from scipy.special import ndtr, ndtri

    tail = ndtr(-1 / sigma)
    return np.asarray(np.clip(sigma * ndtri(tail + shares * (1 - 2 * tail)), -1, 1))


def _uniform(draw: Draw, size: int) -> Floats:
    """Return `size` numbers for each board of the draw, which are even from 0 to 1."""
    if draw.sampler == "random" or not size:
        return np.random.default_rng([*draw.seed, draw.first]).random((draw.size, size))
    from scipy.stats import qmc

    sequence = qmc.Sobol(size, rng=np.random.default_rng([*draw.seed, draw.replicate]))
    with warnings.catch_warnings(action="ignore"):  # any count is unbiased, if less even
        if draw.first:
            sequence.fast_forward(draw.first)
        return sequence.random(draw.size)
