"""The [parts.NAME] tables, each with the tolerance, drift and ratings of one part type."""

from __future__ import annotations

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from tolerance.files.drift import read_terms
from tolerance.files.parameter_entry import read_parameter_table, stated_unit
from tolerance.files.parts.figures import Figures, figures_at
from tolerance.files.parts.opamp_types import OPAMP_KEYS, OpAmpType, read_opamp_type
from tolerance.files.ranges import read_deviation_range
from tolerance.files.schema import TableSchema
from tolerance.files.source import ProblemSource

_MOST_PATTERNS = 1000
_OF_ANY_TYPE = ("match", "ratings", "source")
_OF_ONE_PART = ("part", "min", "max", "fixed")


class _MatchTable(TableSchema):
    match: Annotated[list[str], Field(max_length=_MOST_PATTERNS)]


class PartType(NamedTuple):
    """A type of part, such as one series of resistors."""

    name: str
    patterns: tuple[str, ...]  # of the part numbers that have this type
    figures: Figures
    opamp: OpAmpType | None = None

    def matches(self, part_numbers: Iterable[str]) -> bool:
        """Say whether one of the `part_numbers` fits a `match` pattern of this part type.

        Letter case is ignored.
        """
        return any(
            number.upper() == pattern.upper() or fnmatchcase(number.upper(), pattern.upper())
            for number in part_numbers
            for pattern in self.patterns
        )


def read_part_type(source: ProblemSource, name: str, entry: Any) -> PartType:
    """Read and check one [parts.NAME] table, whether or not any part has that type."""
    key = f"parts.{name}"
    if not isinstance(entry, dict):
        raise source.error(key, f'must be a table; write [{key}] above tolerance = "1%"')
    given = entry.get("match", [])
    listed = {"match": [given] if isinstance(given, str) else given}
    patterns = tuple(source.table(key, _MatchTable, listed).match)
    for unwanted in _OF_ONE_PART:
        if unwanted in entry:
            raise source.error(f"{key}.{unwanted}", "is for a single part; give it in [parameters]")
    if "kind" in entry:
        opamp = read_opamp_type(source, name, entry)
        for written in entry:
            source.choice(f"{key}.{written}", written, (*OPAMP_KEYS, *_OF_ANY_TYPE), "key")
        table = read_parameter_table(source, key, entry, further_keys=("match", *OPAMP_KEYS))
        return PartType(name, patterns, figures_at(source, key, table), opamp)
    for written in entry.keys() & set(OPAMP_KEYS):
        raise source.error(f"{key}.{written}", 'is for an op-amp; add kind = "opamp"')
    table = read_parameter_table(source, key, entry, further_keys=("match",))
    unit = stated_unit(table)
    read_deviation_range(source, f"{key}.tolerance", table.tolerance, unit)
    read_terms(source, key, table.drift, unit)
    return PartType(name, patterns, figures_at(source, key, table))
