"""Boards drawn at random. A draw is the same whichever worker makes it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.boards import Boards
from tolerance.yields.distributions import BoardDistribution

SAMPLERS = ("auto", "random", "sobol", "importance")
# Independent scramblings of Sobol's sequence, whose spread gives the confidence interval.
REPLICATES = 32


class Draw(NamedTuple):
    """A recipe for one batch of random boards: a consecutive stretch of a seeded sequence."""

    sampler: str
    seed: tuple[int, ...]
    replicate: int
    first: int
    size: int


def draws(sampler: str, seed: tuple[int, ...], total: int, most: int) -> Iterator[Draw]:
    """Split a sample of `total` boards into batches, each of up to `most` boards."""
    replicates = min(REPLICATES, total) if sampler == "sobol" else 1
    for replicate in range(replicates):
        size = total * (replicate + 1) // replicates - total * replicate // replicates
        for first in range(0, size, most):
            yield Draw(sampler, seed, replicate, first, min(most, size - first))


def generate_boards(problem: ToleranceProblem, nominal: Floats, draw: Draw) -> Boards:
    """Generate the random boards of one batch. Each drift term is uniform over its range."""
    distribution = BoardDistribution(problem, nominal)
    return distribution.boards(distribution.places_of_shares(_uniform(draw, distribution.size)))


def _uniform(draw: Draw, size: int) -> Floats:
    """Return `size` uniform random numbers from 0 to 1 for each board of the batch."""
    if draw.sampler == "random" or not size:
        return np.random.default_rng([*draw.seed, draw.first]).random((draw.size, size))
    from scipy.stats import qmc

    sequence = qmc.Sobol(size, rng=np.random.default_rng([*draw.seed, draw.replicate]))
    with warnings.catch_warnings(action="ignore"):  # any count is unbiased, if less even
        if draw.first:
            sequence.fast_forward(draw.first)
        return sequence.random(draw.size)
