"""Outcomes drawn at random. A draw depends on its own numbers alone, not on who makes it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.boards import Boards, scattering

SAMPLERS = ("random", "sobol")
# Independent scramblings of Sobol's sequence, whose spread gives the confidence interval.
REPLICATES = 32
_DEFAULT_SIGMA = 1 / 3  # of the tolerance


class Draw(NamedTuple):
    """A run of outcomes within one seeded sequence."""

    sampler: str
    seed: tuple[int, ...]
    replicate: int
    first: int
    size: int


def draws(sampler: str, seed: tuple[int, ...], total: int, most: int) -> Iterator[Draw]:
    """Cut `total` outcomes into draws of at most `most`."""
    replicates = min(REPLICATES, total) if sampler == "sobol" else 1
    for replicate in range(replicates):
        size = total * (replicate + 1) // replicates - total * replicate // replicates
        for first in range(0, size, most):
            yield Draw(sampler, seed, replicate, first, min(most, size - first))


def boards_of(problem: ToleranceProblem, nominal: Floats, draw: Draw) -> Boards:
    """Draw boards. A part's tempco and its aging are each even over their range."""
    scatters = scattering(problem)
    shares = np.full((draw.size, *scatters.shape), 0.5)
    shares[:, scatters] = _uniform(draw, scatters.sum())
    shares[:, 1:] = 2 * shares[:, 1:] - 1
    shares[:, 0] = _initial_offsets(problem, nominal, shares[:, 0], list(scatters[0].nonzero()[0]))
    return Boards(problem, nominal, shares)


def _initial_offsets(
    problem: ToleranceProblem, nominal: Floats, shares: Floats, varied: list[int]
) -> Floats:
    """Turn even `shares` into offsets. A Gaussian copula joins correlated parameters."""
    normal = [i for i in varied if problem.parameters[i].distribution == "normal"]
    pairs = [c for c in problem.correlations if c.one in varied and c.other in varied]
    if not (normal or pairs):
        return 2 * shares - 1

    from scipy.special import ndtr, ndtri

    if pairs:
        joined = sorted({i for pair in pairs for i in pair[:2]})
        matrix = np.eye(len(problem.parameters))
        for one, other, rank in pairs:
            matrix[one, other] = matrix[other, one] = 2 * np.sin(np.pi * rank / 6)
        sizes, axes = np.linalg.eigh(matrix[np.ix_(joined, joined)])
        root = axes * np.sqrt(np.maximum(sizes, 0)) @ axes.T  # the one root that is unique
        root /= np.linalg.norm(root, axis=0)
        gaussian = ndtri(np.clip(shares[:, joined], 1e-16, 1 - 1e-16))
        shares[:, joined] = ndtr(np.einsum("pi,ij->pj", gaussian, root))
    offsets, half_widths = 2 * shares - 1, problem.tolerances.initial(nominal)[1]
    for i in normal:
        p, sigma = problem.parameters[i], _DEFAULT_SIGMA
        if p.sigma and half_widths[i]:
            sigma = p.sigma * (abs(nominal[i]) if p.relative_sigma else 1) / half_widths[i]
        tail = ndtr(-1 / sigma)
        offsets[:, i] = np.clip(sigma * ndtri(tail + shares[:, i] * (1 - 2 * tail)), -1, 1)
    return offsets


def _uniform(draw: Draw, size: int) -> Floats:
    if draw.sampler == "random" or not size:
        return np.random.default_rng([*draw.seed, draw.first]).random((draw.size, size))
    from scipy.stats import qmc

    sequence = qmc.Sobol(size, rng=np.random.default_rng([*draw.seed, draw.replicate]))
    with warnings.catch_warnings(action="ignore"):  # any count is unbiased, if less even
        return (sequence.fast_forward(draw.first) if draw.first else sequence).random(draw.size)
