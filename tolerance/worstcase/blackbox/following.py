"""Following the cases of a costly model from one nominal point to the next."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from design.arrays import Floats, Ints
from design.specs.limits import Limit
from tolerance.worstcase.blackbox.outcomes import OutcomeErrorCurves, SimulatedOutcomeStore
from tolerance.worstcase.cases import NO_KEY, WorstCaseTable

_SAME_PEAK = 1 / 8  # of the band: a peak that seems to have moved further is another


def reevaluate_cases(
    outcome_store: SimulatedOutcomeStore, previous_cases: WorstCaseTable
) -> WorstCaseTable:
    """Evaluate the previous worst cases at the new design, relocating each peak.

    The cases keep their order and their tracking ids.
    """
    owners = outcome_store.simulate_and_keep(previous_cases.offsets)
    distinct = list(dict.fromkeys(owners))
    outcome_store.refine_peaks(distinct, outcome_store.capabilities.noise)
    frequency = previous_cases.frequency.copy()
    for row in np.flatnonzero(previous_cases.peak):
        frequency[row] = (
            owners[row].curves[previous_cases.limit[row]].nearest_peak_or_band_edge(frequency[row])
        )

    grids = []
    order: list[int] = []  # the followed row of each case that is evaluated
    for outcome in distinct:
        is_owner = np.array([owner is outcome for owner in owners])
        rows = [
            np.flatnonzero(is_owner & (previous_cases.limit == i)) for i in outcome_store.places
        ]
        grids.append([frequency[limit_rows] for limit_rows in rows])
        order.extend(np.concatenate(rows))
    cases = WorstCaseTable.concatenate(outcome_store.evaluate_cases_on_grids(distinct, grids))
    return replace(cases[np.argsort(order)], key=previous_cases.key, peak=previous_cases.peak)


def error_change_over_tolerance_spread(
    outcome_store: SimulatedOutcomeStore,
    resimulated_outcomes: list[OutcomeErrorCurves],
    previous_cases: WorstCaseTable,
) -> Floats:
    """Return how much each limit's worst errors have changed since the last iteration.

    The change is relative to the spread that the tolerances cause, and is infinite if unknown.
    `previous_cases` holds the last iteration's worst cases. `resimulated_outcomes` holds, for each
    of those cases, its simulation at the new design.
    """
    errors = []
    for owner, limit, frequency in zip(
        resimulated_outcomes, previous_cases.limit, previous_cases.frequency, strict=True
    ):
        curve = owner.curves[limit]
        errors.append(np.interp(frequency, curve.frequency, curve.error))
    shares = np.full(len(outcome_store.places), np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        changes = np.abs(errors - previous_cases.error)
        for limit in np.unique(previous_cases.limit):
            scatter = np.abs(
                outcome_store.scale_gradient_by_half_ranges(
                    previous_cases.gradient[previous_cases.worst_case_index_of_limit(limit)]
                )
            ).sum()
            shares[limit] = changes[previous_cases.limit == limit].max() / scatter
    return np.fmin(shares, np.inf)


def ids_of_matching_previous_cases(
    cases: WorstCaseTable, previous_cases: WorstCaseTable, limits: list[Limit]
) -> Ints:
    """Return, for each new worst case, the tracking id of the same case one step earlier.

    Cases match if they share their limit and offsets, and nearly their frequency. A case without a
    match gets NO_KEY.
    """
    rows_by_identity = defaultdict(list)
    for row, identity in enumerate(_hashable_case_labels(cases)):
        rows_by_identity[identity].append(row)
    matches = []
    for old, identity in enumerate(_hashable_case_labels(previous_cases)):
        rows = rows_by_identity[identity]
        low, high = limits[previous_cases.limit[old]].spec.domain.continuous_range or (0.0, 0.0)
        reach = _SAME_PEAK * (high - low) if previous_cases.peak[old] else 0.0
        distance = np.abs(cases.frequency[rows] - previous_cases.frequency[old])
        if rows and distance.min() <= reach:
            matches.append((distance.min(), rows[distance.argmin()], previous_cases.key[old]))
    keys = np.full(len(cases), NO_KEY)
    for _, row, key in sorted(matches, reverse=True):  # the closest is written last
        keys[row] = key
    return keys


def _hashable_case_labels(cases: WorstCaseTable) -> list[bytes]:
    """Return a hashable label for each case: its limit, its offsets and whether it is a peak."""
    table = np.column_stack([cases.limit, cases.peak, cases.offsets]) + 0.0  # no negative zero
    return [row.tobytes() for row in table]
