"""The stress table and the op-amp headroom table, built from a result's margins."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

from tolerance.problem.part_limits import (
    STRESS_UNITS,
    HeadroomLimit,
    StressAndHeadroomLimits,
    StressLimit,
)
from tolerance.results.result import Margin
from tolerance.results.section import ResultSection
from tolerance.results.sections.headroom import OpAmpHeadroom, PinToSupplyHeadroom
from tolerance.results.sections.stress import PartStress, StressTable


def headroom_and_stress_sections(
    part_limits: StressAndHeadroomLimits, margins: Sequence[Margin]
) -> Iterator[ResultSection]:
    """Yield the result's sections on op-amp headroom and on part stress, where they apply."""
    headroom = [limit for limit in part_limits.limits if isinstance(limit, HeadroomLimit)]
    if headroom:
        yield _headroom_section(headroom, margins)
    if part_limits.unrated is not None:
        yield StressTable(_worst_stress_per_rating(part_limits, margins), list(part_limits.unrated))


def _headroom_section(limits: Sequence[HeadroomLimit], margins: Sequence[Margin]) -> OpAmpHeadroom:
    by_spec = {margin.spec: margin for margin in margins}
    rows = [
        PinToSupplyHeadroom(
            part, pin, supply, by_spec[spec].worst, by_spec[spec].limit or 0.0, spec
        )
        for spec, part, pin, supply, _ in limits
    ]
    return OpAmpHeadroom(sorted(rows, key=lambda row: row.margin))


def _worst_stress_per_rating(
    part_limits: StressAndHeadroomLimits, margins: Sequence[Margin]
) -> list[PartStress]:
    """Return the worst case of each rating, over both directions, all times and all benches."""
    limits = {limit.spec: limit for limit in part_limits.limits if isinstance(limit, StressLimit)}
    by_rating = defaultdict(list)
    for margin in (margin for margin in margins if margin.spec in limits):
        limit = limits[margin.spec]
        by_rating[limit.part.lower(), limit.quantity].append(margin)
    rows = []
    for sides in by_rating.values():
        margin = max(
            sides,
            key=lambda side: _worst_value_negated_if_lower_limit(side) / limits[side.spec].allowed,
        )
        limit = limits[margin.spec]
        worst = _worst_value_negated_if_lower_limit(margin)
        if limit.quantity != "temperature":
            worst = max(worst, 0.0)  # A diode that always conducts has no reverse voltage.
        rows.append(
            PartStress(
                part=limit.part,
                quantity=limit.quantity,
                worst=worst,
                rating=limit.rating,
                allowed=limit.allowed,
                used=worst / limit.allowed,
                unit=STRESS_UNITS[limit.quantity],
                origin=limit.origin,
                spec=margin.spec,
                side=margin.side,
                bench=limit.bench,
                specs=list(dict.fromkeys(side.spec for side in sides)),
            )
        )
    return sorted(rows, key=lambda row: -row.used)


def _worst_value_negated_if_lower_limit(margin: Margin) -> float:
    """Return the worst value as a stress: unchanged for an upper limit, negated for a lower."""
    return margin.worst if margin.side == "upper" else 0.0 - margin.worst
