"""The sections about the limits that parts add, read off a result's margins."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from tolerance.problem.part_limits import HeadroomLimit, PartLimit
from tolerance.results.result import Margin
from tolerance.results.section import Section
from tolerance.results.sections.headroom import OpAmpHeadroom, SupplyDistance


def part_sections(limits: Sequence[PartLimit], margins: Sequence[Margin]) -> Iterator[Section]:
    """Yield a section for each kind of limit that the parts have."""
    by_spec = {margin.spec: margin for margin in margins}
    headroom = [limit for limit in limits if isinstance(limit, HeadroomLimit)]
    if headroom:
        rows = [
            SupplyDistance(part, pin, supply, by_spec[spec].worst, by_spec[spec].limit or 0.0, spec)
            for spec, part, pin, supply in headroom
        ]
        yield OpAmpHeadroom(sorted(rows, key=lambda row: row.margin))
