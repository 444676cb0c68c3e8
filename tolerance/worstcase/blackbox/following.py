"""Following the cases of a costly model from one nominal point to the next."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from design.arrays import Floats, Ints
from design.specs.limits import Limit
from tolerance.worstcase.blackbox.outcomes import SweptOutcome, SweptOutcomes
from tolerance.worstcase.cases import NO_KEY, Cases

_SAME_PEAK = 1 / 8  # of the band: a peak that seems to have moved further is another


def reevaluate_cases(outcomes: SweptOutcomes, followed: Cases) -> Cases:
    """Evaluate the previous worst cases at the new design, finding each peak's new frequency.

    The cases keep their order and their keys.
    """
    owners = outcomes.sweep(followed.offsets)
    distinct = list(dict.fromkeys(owners))
    outcomes.resolve(distinct, outcomes.capabilities.noise)
    frequency = followed.frequency.copy()
    for row in np.flatnonzero(followed.peak):
        frequency[row] = owners[row].curves[followed.limit[row]].nearest_candidate(frequency[row])

    grids = []
    order: list[int] = []  # the followed row of each case that is evaluated
    for outcome in distinct:
        is_owner = np.array([owner is outcome for owner in owners])
        rows = [np.flatnonzero(is_owner & (followed.limit == i)) for i in outcomes.places]
        grids.append([frequency[limit_rows] for limit_rows in rows])
        order.extend(np.concatenate(rows))
    cases = Cases.join(outcomes.cases(distinct, grids))
    return replace(cases[np.argsort(order)], key=followed.key, peak=followed.peak)


def changes_over_scatter(
    outcomes: SweptOutcomes, owners: list[SweptOutcome], followed: Cases
) -> Floats:
    """Return how far each limit's errors have moved, as a share of what the tolerances add to them.

    `followed` holds the previous iteration's cases, and `owners` the new simulation of each. The
    share is infinite where it is not known.
    """
    errors = []
    for owner, limit, frequency in zip(owners, followed.limit, followed.frequency, strict=True):
        curve = owner.curves[limit]
        errors.append(np.interp(frequency, curve.frequency, curve.error))
    shares = np.full(len(outcomes.places), np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        changes = np.abs(errors - followed.error)
        for limit in np.unique(followed.limit):
            scatter = np.abs(outcomes.pull(followed.gradient[followed.worst_of(limit)])).sum()
            shares[limit] = changes[followed.limit == limit].max() / scatter
    return np.fmin(shares, np.inf)


def inherited_keys(cases: Cases, followed: Cases, limits: list[Limit]) -> Ints:
    """Return an identifying key for each new case: the matching previous case's, or NO_KEY."""
    rows_by_identity = defaultdict(list)
    for row, identity in enumerate(_identities(cases)):
        rows_by_identity[identity].append(row)
    matches = []
    for old, identity in enumerate(_identities(followed)):
        rows = rows_by_identity[identity]
        low, high = limits[followed.limit[old]].spec.domain.interval or (0.0, 0.0)
        reach = _SAME_PEAK * (high - low) if followed.peak[old] else 0.0
        distance = np.abs(cases.frequency[rows] - followed.frequency[old])
        if rows and distance.min() <= reach:
            matches.append((distance.min(), rows[distance.argmin()], followed.key[old]))
    keys = np.full(len(cases), NO_KEY)
    for _, row, key in sorted(matches, reverse=True):  # the closest is written last
        keys[row] = key
    return keys


def _identities(cases: Cases) -> list[bytes]:
    """Return a hashable label for each case: its limit, its offsets and whether it is a peak."""
    table = np.column_stack([cases.limit, cases.peak, cases.offsets]) + 0.0  # no negative zero
    return [row.tobytes() for row in table]
