"""Boards drawn at random. A draw is the same whichever worker makes it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.boards import ManufacturedBoardBatch
from tolerance.yields.distributions import BoardDistribution

SAMPLERS = ("auto", "random", "sobol", "importance")
# Independent scramblings of Sobol's sequence, whose spread gives the confidence interval.
REPLICATES = 32


class SampleBatchRecipe(NamedTuple):
    """A recipe for one batch of random boards: a consecutive stretch of a seeded sequence."""

    sampler: str
    seed: tuple[int, ...]
    replicate: int
    first: int
    size: int


def split_sample_into_batches(
    sampler: str, seed: tuple[int, ...], total: int, max_batch_size: int
) -> Iterator[SampleBatchRecipe]:
    """Split a sample of `total` boards into batches, each of up to `max_batch_size` boards."""
    replicates = min(REPLICATES, total) if sampler == "sobol" else 1
    for replicate in range(replicates):
        size = total * (replicate + 1) // replicates - total * replicate // replicates
        for first in range(0, size, max_batch_size):
            yield SampleBatchRecipe(
                sampler, seed, replicate, first, min(max_batch_size, size - first)
            )


def generate_boards(
    problem: ToleranceProblem, nominal: Floats, batch_recipe: SampleBatchRecipe
) -> ManufacturedBoardBatch:
    """Generate the random boards of one batch. Each drift term is uniform over its range."""
    distribution = BoardDistribution(problem, nominal)
    return distribution.build_board_batch(
        distribution.uniform_to_range_positions(
            _uniform_random_numbers(batch_recipe, distribution.size)
        )
    )


def _uniform_random_numbers(batch_recipe: SampleBatchRecipe, size: int) -> Floats:
    """Return `size` uniform random numbers from 0 to 1 for each board of the batch."""
    if batch_recipe.sampler == "random" or not size:
        return np.random.default_rng([*batch_recipe.seed, batch_recipe.first]).random(
            (batch_recipe.size, size)
        )
    from scipy.stats import qmc

    sequence = qmc.Sobol(
        size, rng=np.random.default_rng([*batch_recipe.seed, batch_recipe.replicate])
    )
    with warnings.catch_warnings(action="ignore"):  # any count is unbiased, if less even
        if batch_recipe.first:
            sequence.fast_forward(batch_recipe.first)
        return sequence.random(batch_recipe.size)
