"""The statistics of each specification: failure rate, distance in sigma, Cpk, likeliest failure."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from design.arrays import Floats
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceBox
from tolerance.results.sections.yields import FailureContributor, SpecFailures
from tolerance.yields.evaluation import EvaluatedSampleBatch
from tolerance.yields.rare.rates import ImportanceSamplingEstimate
from tolerance.yields.rare.search import FailureRegion, FailureRegionSearch
from tolerance.yields.tally import PassFailTally, spec_and_stability_names, top_failure_contributors

_NO_SPREAD = 1e-12  # of an error: a smaller deviation is rounding
# A search stops within a hundredth of a sigma, so further digits would differ between engines.
_DECIMALS = 3
_OFFSET_STEPS = 10_000  # in a tolerance


def failure_statistics_by_spec(
    problem: ToleranceProblem,
    tally: PassFailTally,
    region_search: FailureRegionSearch | None,
    importance_estimate: ImportanceSamplingEstimate | None,
) -> list[SpecFailures]:
    """Return the failure statistics of each specification that has a limit or that failed.

    Stability counts as a specification. The rates come from the `importance_estimate` if there is
    one, and else from the Monte Carlo counts in `tally`.
    """
    errors = EvaluatedSampleBatch.concatenate(tally.stored).error
    entries = []
    for index, name in enumerate(spec_and_stability_names(problem)):
        entry = (
            _weighted_spec_failures(importance_estimate, index, name)
            if importance_estimate
            else tally.spec_failure_count_and_causes(problem, index)
        )
        has_limit = index < len(problem.specs) and problem.specs[index].has_limit
        if not (entry.count or has_limit):
            continue
        limits = [i for i, limit in enumerate(problem.all_limits) if limit.index == index]
        entry = replace(entry, rate=entry.share)
        if has_limit:
            entry = replace(entry, cpk=_cpk(errors[:, limits]))
        entries.append(
            _with_likeliest_failure(entry, region_search, limits) if region_search else entry
        )
    return entries


def _weighted_spec_failures(
    importance_estimate: ImportanceSamplingEstimate, spec_index: int, name: str
) -> SpecFailures:
    sums = importance_estimate.sample.sums
    event = 1 + spec_index
    search = importance_estimate.search
    limits = search.state.problem.all_limits
    regions = [
        region for region in search.regions if limits[region.board.limit].index == spec_index
    ]
    return SpecFailures(
        name,
        int(sums.counts[event]),
        sums.estimated_probability(event),
        _rank_failure_contributors(search, regions) if regions else [],
        interval=list(sums.confidence_interval(event))
        if sums.estimated_probability(event)
        else None,
    )


def _rank_failure_contributors(
    region_search: FailureRegionSearch, regions: list[FailureRegion]
) -> list[FailureContributor]:
    """Rank the parts by how much they contribute to the failures.

    A part's contribution is its share of each failure region's squared distance in sigma, weighted
    by that region's rate.
    """
    state = region_search.state
    distribution = state.distribution
    log_rates = np.array([region.tilt.log_rate for region in regions])
    squares = (
        distribution.apply_correlation(np.array([region.board.point for region in regions])) ** 2
    )
    squares *= (np.exp(log_rates - log_rates.max()) / squares.sum(axis=1))[:, None]
    by_part = squares @ np.equal.outer(distribution.parts, np.arange(len(state.nominal)))
    is_high = np.array([region.board.offsets > 0 for region in regions])
    high = (by_part * is_high).sum(axis=0)
    low = (by_part * ~is_high).sum(axis=0)
    return top_failure_contributors(state.problem, (low + high) / by_part.sum(), low, high)


def _cpk(errors: Floats) -> float | None:
    """Return Cpk, the mean margin over three sigma, from the errors of unweighted samples.

    `errors` has a row for each board and a column for each side of the specification. The worse
    side counts.
    """
    if len(errors) < 2 or not np.isfinite(errors).all():
        return None
    means = errors.mean(axis=0)
    deviations = errors.std(axis=0, ddof=1)
    scatters = deviations > _NO_SPREAD * np.abs(means)
    if not scatters.any() or (means[~scatters] > 0).any():
        return None
    return round(float((-means[scatters] / (3 * deviations[scatters])).min()), _DECIMALS)


def _round_offsets_away_from_centre(problem: ToleranceProblem, offsets: Floats) -> Floats:
    """Round the parts' offsets away from the centre, so that a failing board still fails."""
    steps = np.ceil(np.round(np.abs(offsets) * _OFFSET_STEPS, 2))
    return np.where(
        problem.tolerances.conditions, offsets, np.sign(offsets) * steps / _OFFSET_STEPS
    )


def _with_likeliest_failure(
    spec_failures: SpecFailures, region_search: FailureRegionSearch, limit_indices: list[int]
) -> SpecFailures:
    """Add the likeliest failing part values to one specification's failure statistics.

    Their distance from the centre, in sigma, is added too.
    """
    candidates = []
    for index in set(limit_indices) & set(region_search.centres):
        centre = region_search.centres[index]
        nearest = region_search.nearest_boundary_point(index)
        if centre.error > 0:  # No board is likelier, and the distance is that to passing.
            candidates.append((-nearest.distance_in_sigma if nearest else -np.inf, index, centre))
        elif nearest:
            candidates.append((nearest.distance_in_sigma, index, nearest))
    if not candidates:
        return spec_failures
    distance, index, board = min(candidates)
    problem = region_search.state.problem
    limit = problem.all_limits[index]
    settings = None if board.settings is None else board.settings[None]
    box = ToleranceBox(problem.tolerances, region_search.state.nominal)
    spec_failures = replace(
        spec_failures,
        distance=round(distance, _DECIMALS) if np.isfinite(distance) else None,
        values=problem.by_name(
            box.values_at_offsets(
                _round_offsets_away_from_centre(problem, board.offsets)[None], settings
            )[0]
        ),
    )
    if index >= len(problem.limits):  # A pole has no side, and its place is no frequency.
        return spec_failures
    place = limit.spec.domain.as_frequency_or_time_dict(board.frequency)
    return replace(
        spec_failures,
        side=limit.upper_or_lower,
        frequency=place["frequency"],
        time=place.get("time"),
    )
