"""The search for the worst vertex beyond the neighbourhood of the worst one known.

A filter's error has a local maximum among the vertices for each pattern of detuning. Two things
hide the highest from a search that follows gradients from random vertices:

- Parts that move together shift a skirt into the band. The gradients in the band show only its
  ripple, and a random vertex has about as many parts low as high, so neither leads there.
  `common_mode_vertices` names such vertices.
- The way to the highest maximum may start far down the ranking. `flip_search_from_local_maxima`
  therefore climbs from each of the best vertices that have no better one nearby, and not only from
  the best of all.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import islice

import numpy as np

from design.arrays import Floats
from design.model import ValuesAndDerivatives
from tolerance.worstcase.blackbox.outcomes import OutcomeErrorCurves, SimulatedOutcomeStore
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.flips import offsets_with_one_sign_flipped

_MOST_CLASSES = 4  # the largest, such as inductors, capacitors and coupling capacitors
# Gradients differ across the box by as much as the tolerances do, so a fit to them leaves out the
# directions with less than this share of the strongest one's effect.
_WEAK = 0.1
_BASINS = 4  # climbed for each limit in one round
_NEARBY = 2  # flips, since the two parts of a resonator move together
_JOINT_FLIPS = (2, 3, 4)  # the best single flips are also tried together, this many at once
_ROUNDS = 6  # bounds the calls; the best vertex is refined further in any case


def common_mode_vertices(
    outcome_store: SimulatedOutcomeStore,
    start_outcomes: Sequence[OutcomeErrorCurves],
    cases_per_start: Sequence[WorstCaseTable],
) -> Floats:
    """Return vertices at which many parts move together, which gradients alone would miss.

    They are the two vertices that shift the response furthest up and down in frequency, and those
    that move all parts of one kind together. `cases_per_start` holds the gradients of each outcome
    in `start_outcomes`.
    """
    shift = _offsets_imitating_frequency_shift(outcome_store, start_outcomes, cases_per_start)
    up, down = np.split(vertices_moving_like_parts_together(outcome_store), 2)
    return np.vstack(
        [
            outcome_store.box.corner_offsets_from_signs(shift),
            up,
            outcome_store.box.corner_offsets_from_signs(-shift),
            down,
        ]
    )


def vertices_moving_like_parts_together(outcome_store: SimulatedOutcomeStore) -> Floats:
    """Return vertices at which all parts of one kind, such as the capacitors, move together.

    The first has every part high, and each of the next has one kind low. Their opposites follow.
    Parts are of one kind if they share a unit and the letters that start a name.
    """
    box = outcome_store.box
    parameters = outcome_store.problem.parameters
    classes = np.array([f"{p.unit} {re.split(r'[^A-Za-z]', p.name)[0]}" for p in parameters])
    names, counts = np.unique(classes[box.varying_parameter_indices], return_counts=True)
    largest = names[np.argsort(-counts, kind="stable")[:_MOST_CLASSES]]
    signs = [np.ones(len(classes))]
    signs += [np.where(classes == name, -1.0, 1.0) for name in largest]
    return box.corner_offsets_from_signs(np.vstack([signs, np.negative(signs)]))


@np.errstate(all="ignore")
def _offsets_imitating_frequency_shift(
    outcome_store: SimulatedOutcomeStore,
    start_outcomes: Sequence[OutcomeErrorCurves],
    cases_per_start: Sequence[WorstCaseTable],
) -> Floats:
    """Return the offsets that best imitate a scaling of the frequency axis, by least squares.

    The fit uses the gradients of several outcomes. The centre alone would not do: there, the
    mirrored parts of a symmetric filter act alike.
    """
    pull = outcome_store.scale_gradient_by_half_ranges(
        WorstCaseTable.concatenate(cases_per_start).gradient
    )
    wanted = [
        _error_slopes_by_log_frequency(outcome_store, *start)
        for start in zip(start_outcomes, cases_per_start, strict=True)
    ]
    rows = np.column_stack([pull, np.concatenate(wanted)]) / np.linalg.norm(pull, axis=1)[:, None]
    rows = rows[np.isfinite(rows).all(axis=1)]
    return np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=_WEAK)[0]


def _error_slopes_by_log_frequency(
    outcome_store: SimulatedOutcomeStore, outcome: OutcomeErrorCurves, cases: WorstCaseTable
) -> Floats:
    """Return the slope of each case's error by log frequency, or NaN if its limit has no band."""
    slopes = np.full(len(cases), np.nan)
    for index, curve in enumerate(outcome.curves):
        if curve.continuous:
            rows = cases.limit == index
            sampled = curve.frequency
            zero = ValuesAndDerivatives(np.zeros(len(sampled)))
            level = outcome_store.limits[index].errors_from_values(zero, sampled).value
            slope = np.gradient(curve.error - level, sampled) * sampled
            slopes[rows] = np.interp(cases.frequency[rows], sampled, slope)
    return slopes


def flip_search_from_local_maxima(outcome_store: SimulatedOutcomeStore) -> None:
    """Look for worse vertices by flipping parameters of several locally worst vertices.

    To flip a parameter is to move it to the other end of its tolerance. This repeats for each limit
    until no worse vertex turns up.
    """
    varied = outcome_store.box.varying_parameter_indices
    climbed: set[tuple[OutcomeErrorCurves, int]] = set()
    for _ in range(_ROUNDS):
        summits = [
            (top, limit)
            for limit in outcome_store.places
            for top in _locally_worst_vertices(outcome_store, limit)
        ]
        new = [summit for summit in summits if summit not in climbed]
        if not new or outcome_store.has_infinite_error:
            return
        climbed.update(new)
        corners = np.array([outcome.offsets for outcome, _ in new])
        alone = offsets_with_one_sign_flipped(corners, np.tile(varied, (len(new), 1)))
        # In one batch, for many workers.
        outcome_store.simulate_and_keep(alone.reshape(-1, corners.shape[1]))
        if outcome_store.has_infinite_error:
            return
        trials = []
        for (outcome, limit), flips in zip(new, alone, strict=True):
            heights = np.array(
                [
                    neighbour.worst_error_of_limit(limit)
                    for neighbour in outcome_store.simulate_and_keep(flips)
                ]
            )
            order = varied[np.argsort(-heights, kind="stable")]
            for count in (*_JOINT_FLIPS, np.sum(heights > outcome.worst_error_of_limit(limit))):
                trials.append(outcome.offsets.copy())
                trials[-1][order[:count]] *= -1
        outcome_store.simulate_and_keep(np.array(trials))


def _locally_worst_vertices(
    outcome_store: SimulatedOutcomeStore, limit_index: int
) -> list[OutcomeErrorCurves]:
    """Return the simulated vertices that are local maxima of one limit's error, worst first."""
    vertices = [outcome for outcome in outcome_store if outcome.is_vertex]
    vertices.sort(key=lambda outcome: -outcome.worst_error_of_limit(limit_index))
    offsets = np.array([outcome.offsets for outcome in vertices])
    apart = (
        outcome
        for k, outcome in enumerate(vertices)
        if np.all((offsets[:k] != offsets[k]).sum(axis=1) > _NEARBY)
    )
    return list(islice(apart, _BASINS))
