"""The [parts.NAME] tables, each with the tolerance, drift and ratings of one part type."""

from __future__ import annotations

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from tolerance.files.drift import read_drift_terms
from tolerance.files.parameter_entry import read_parameter_table, unit_of_value_or_tolerance
from tolerance.files.parts.figures import Figures, part_properties_from_table
from tolerance.files.parts.opamp_types import OPAMP_KEYS, OpAmpType, read_opamp_type
from tolerance.files.ranges import read_deviation_range
from tolerance.files.schema import TableSchema
from tolerance.files.source import ProblemReadingContext

_MOST_PATTERNS = 1000
_OF_ANY_TYPE = ("match", "ratings", "source")
_OF_ONE_PART = ("part", "min", "max", "fixed")


class _PartNumberPatternTable(TableSchema):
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


def read_part_type(problem_file: ProblemReadingContext, name: str, toml_entry: Any) -> PartType:
    """Read and check one [parts.NAME] table, whether or not any part has that type."""
    key = f"parts.{name}"
    if not isinstance(toml_entry, dict):
        raise problem_file.error(key, f'must be a table; write [{key}] above tolerance = "1%"')
    given = toml_entry.get("match", [])
    listed = {"match": [given] if isinstance(given, str) else given}
    patterns = tuple(problem_file.validate_table(key, _PartNumberPatternTable, listed).match)
    for unwanted in _OF_ONE_PART:
        if unwanted in toml_entry:
            raise problem_file.error(
                f"{key}.{unwanted}", "is for a single part; give it in [parameters]"
            )
    if "kind" in toml_entry:
        opamp = read_opamp_type(problem_file, name, toml_entry)
        for written in toml_entry:
            problem_file.validate_choice(
                f"{key}.{written}", written, (*OPAMP_KEYS, *_OF_ANY_TYPE), "key"
            )
        table = read_parameter_table(
            problem_file, key, toml_entry, extra_allowed_keys=("match", *OPAMP_KEYS)
        )
        return PartType(name, patterns, part_properties_from_table(problem_file, key, table), opamp)
    for written in toml_entry.keys() & set(OPAMP_KEYS):
        raise problem_file.error(f"{key}.{written}", 'is for an op-amp; add kind = "opamp"')
    table = read_parameter_table(problem_file, key, toml_entry, extra_allowed_keys=("match",))
    unit = unit_of_value_or_tolerance(table)
    read_deviation_range(problem_file, f"{key}.tolerance", table.tolerance, unit)
    read_drift_terms(problem_file, key, table.drift, unit)
    return PartType(name, patterns, part_properties_from_table(problem_file, key, table))
