"""A search among vertices, for boxes that have too many to account for.

From each start it jumps to the vertex that the gradient points at for as long as that helps. The
best few then try flipping single parameters and pairs, which finds what curvature hides from the
gradient.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from tolerance.worstcase.box import LimitToleranceBox


class VertexSearchBudget(NamedTuple):
    """How many starts, and changes of single parts or pairs, a heuristic vertex search may try."""

    restarts: int  # random starts, each with its opposite
    climbers: int  # how many of the starts go on to flip
    singles: int  # parameters tried alone, those with the least effect first
    pairs: int  # parameters tried in pairs
    moves: int = 100  # of each start at most. Every move gains, so this only bounds the time

    def evaluations_per_frequency(self, varying_parameter_count: int) -> int:
        """Estimate the model evaluations needed for one frequency, if so many parameters vary."""
        flips = (
            min(self.singles, varying_parameter_count)
            + min(self.pairs, varying_parameter_count) ** 2 // 2
        )
        return 12 * (2 * self.restarts + 3) + 3 * self.climbers * flips


QUICK = VertexSearchBudget(restarts=2, climbers=2, singles=10, pairs=0)
THOROUGH = VertexSearchBudget(restarts=24, climbers=12, singles=48, pairs=8)
BY_GRADIENT = VertexSearchBudget(restarts=0, climbers=1, singles=0, pairs=0, moves=3)


def search_worst_vertices(
    box: LimitToleranceBox,
    frequencies: Floats,
    warm_start_offsets: Floats,
    search_budget: VertexSearchBudget,
    rng: np.random.Generator,
) -> Floats:
    """Search heuristically for the worst vertex at each frequency. Return a row of offsets each.

    `warm_start_offsets` holds further starting points that are known to be bad, as (frequencies,
    starts, parameters).
    """
    count = len(frequencies)
    size = len(box.nominal)
    _, _, at_centre = box.errors_and_derivatives(np.zeros((count, size)), frequencies)
    guesses = np.concatenate(
        [at_centre[:, None], rng.random((count, search_budget.restarts, size)) - 0.5], 1
    )
    offsets = box.corner_offsets_from_signs(
        np.concatenate([guesses, -guesses, warm_start_offsets], axis=1)
    )
    starts = offsets.shape[1]
    offsets, errors = _jump_to_vertices_by_gradient(
        box, offsets.reshape(-1, size), frequencies.repeat(starts), search_budget.moves
    )

    # Starts that met are one climber.
    order = np.argsort(-errors.reshape(count, starts), axis=1) + starts * np.arange(count)[:, None]
    distinct = np.ones((count, starts), dtype=bool)
    distinct[:, 1:] = errors[order[:, 1:]] != errors[order[:, :-1]]
    climbers = order[distinct & (np.cumsum(distinct, axis=1) <= search_budget.climbers)]
    if search_budget.singles:
        at = frequencies[climbers // starts]
        offsets[climbers], errors[climbers] = _climb_by_flips(
            box, offsets[climbers], at, search_budget
        )
    best = np.argmax(errors.reshape(count, starts), axis=1)
    return offsets.reshape(count, starts, size)[np.arange(count), best]


def _jump_to_vertices_by_gradient(
    box: LimitToleranceBox, offsets: Floats, frequencies: Floats, moves: int
) -> tuple[Floats, Floats]:
    """Jump to the vertex that the gradient predicts to be worst, for as long as the error rises.

    Return the offsets and the errors that are reached.
    """
    errors = np.full(len(offsets), -np.inf)
    going = np.arange(len(offsets))
    trial = offsets.copy()
    for _ in range(moves):
        value, _, gradient = box.errors_and_derivatives(trial, frequencies[going])
        better = value > errors[going]
        offsets[going[better]] = trial[better]
        errors[going[better]] = value[better]
        target = box.corner_offsets_from_signs(gradient)
        onward = better & (target != trial).any(axis=1)
        going = going[onward]
        trial = target[onward]
        if not len(going):
            break
    return offsets, errors


def _climb_by_flips(
    box: LimitToleranceBox, offsets: Floats, frequencies: Floats, search_budget: VertexSearchBudget
) -> tuple[Floats, Floats]:
    """Flip one or two parameters to the other end of their tolerance, while the error rises.

    Return the offsets and the errors that are reached.
    """
    singles = min(search_budget.singles, len(box.varying_parameter_indices))
    first, second = np.triu_indices(min(search_budget.pairs, singles), 1)
    errors = np.empty(len(offsets))
    going = np.arange(len(offsets))
    for _ in range(search_budget.moves):
        here = offsets[going]
        at = frequencies[going]
        errors[going], _, gradient = box.errors_and_derivatives(here, at)
        alone = offsets_with_one_sign_flipped(
            here, most_promising_flip_indices(box, here, gradient, singles)
        )
        together = alone[:, first] * alone[:, second] * here[:, None]
        trials = np.concatenate(
            [alone, together, box.corner_offsets_from_signs(gradient)[:, None]], axis=1
        )
        values = box.errors(trials.reshape(-1, here.shape[1]), at.repeat(trials.shape[1]))
        values = values.reshape(len(here), -1)
        best = values.argmax(axis=1)
        better = np.flatnonzero(values.max(axis=1) > errors[going])
        going = going[better]
        offsets[going] = trials[better, best[better]]
        errors[going] = values[better, best[better]]
        if not len(going):
            break
    return offsets, errors


def most_promising_flip_indices(
    box: LimitToleranceBox, offsets: Floats, gradient: Floats, count: int
) -> Ints:
    """Return, for each outcome, the indices of the `count` parameters most worth flipping.

    To flip a parameter is to move it to the other end of its tolerance. These are the ones for
    which the gradient predicts the least fall in the error.
    """
    hold = box.gradient_by_offset(offsets * gradient).take(box.varying_parameter_indices, 1)
    return box.varying_parameter_indices[hold.argsort(axis=1, kind="stable")[:, :count]]


def offsets_with_one_sign_flipped(offsets: Floats, parameters: Ints) -> Floats:
    """Return copies of each outcome, each with the sign of one parameter's offset reversed.

    For K outcomes with C `parameters` each, the shape is (K, C, n).
    """
    trials = offsets.repeat(parameters.shape[1], axis=0)
    trials[np.arange(len(trials)), parameters.ravel()] *= -1
    return trials.reshape(*parameters.shape, offsets.shape[1])
