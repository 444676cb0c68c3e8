"""The parts of a result that only some runs have, and the forms in which they are shown.

A section is a frozen dataclass whose fields are keys of the result's JSON. Its methods give its
sentences and its tables, which the terminal, a notebook and the report all render.
"""

from __future__ import annotations

import math
import pkgutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import MISSING, Field, dataclass, fields, is_dataclass
from enum import IntEnum, auto
from functools import cache
from importlib import import_module
from types import UnionType
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    NamedTuple,
    Self,
    get_args,
    get_origin,
    get_type_hints,
)

if TYPE_CHECKING:
    from tolerance.results.result import Margin, Result

# JSON writes a number that is not finite as null. These types say what a null is read back as.
Error = Annotated[float, math.inf]
FloatOrNan = Annotated[float, math.nan]


class StatementTopic(IntEnum):
    """The topic of a sentence in a result's summary. Topics are printed in this order."""

    HEADLINE = auto()  # the answer to a command that asks for more than PASS or FAIL
    RATE = auto()  # how often boards fail
    VERDICT = auto()  # why the design passes or fails
    MARGIN = auto()  # the smallest margin, in its own unit
    CAUSE = auto()  # what makes it fail, where the margins do not show that
    COST = auto()  # what the design costs, in money or in stress on its parts
    WORST_CASE = auto()  # what the goals have reached, and how the start did
    EVIDENCE = auto()  # what is proven about the worst case, or what it assumes
    COMPARISON = auto()  # how other designs would do
    ADVICE = auto()  # what may be hard to build, or could be improved
    STATUS = auto()  # why the run stopped early
    # The statements below are not part of the verdict. They follow the tables.
    BASIS = auto()  # what the analysis covers
    FILES = auto()  # what the run has saved


class SummaryStatement(NamedTuple):
    """One sentence about a result, or a few that belong together."""

    role: StatementTopic
    text: str


class TablePosition(IntEnum):
    """The position of a table in a summary or a report. Tables are shown in this order."""

    PARTS = auto()  # beside the table of parameters
    FAILURES = auto()  # before the table of margins
    LIMITS = auto()  # after the table of margins


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are formatted text."""

    name: str  # its id in the report
    header: list[str]
    rows: list[list[str]]
    place: TablePosition = TablePosition.PARTS
    title: str = ""  # its heading in the report

    def without_empty_columns(self) -> TextTable:
        """Return the table without the columns in which no row has any text."""
        used = [i for i in range(len(self.header)) if any(row[i] for row in self.rows)]
        header, *rows = ([row[i] for i in used] for row in (self.header, *self.rows))
        return TextTable(self.name, header, rows, self.place, self.title)


@dataclass(frozen=True)
class ResultSection:
    """An optional part of a `Result`, such as a yield estimate or a proven bound.

    A result has a section if its JSON has the key of each field that has no default. A field that
    defaults to None is left out of the JSON while it is None. A field whose key is no valid name in
    Python gives that key as `field(metadata={"key": ...})`.
    """

    def summary_statements(self, result: Result) -> Iterator[SummaryStatement]:
        """Yield the sentences that this section adds to the result's summary."""
        yield from ()

    def tables(self, result: Result) -> Iterator[TextTable]:
        """Yield the section's tables."""
        yield from ()

    def extra_margin_table_cells(self, result: Result, margin: Margin) -> dict[str, str]:
        """Return what the section adds to one row of the table of margins, by column heading."""
        return {}

    def specs_with_separate_table(self) -> set[str]:
        """Return the names of the specifications that this section shows in its own tables.

        The main table of margins leaves them out.
        """
        return set()

    def to_json_fields(self) -> dict[str, Any]:
        """Return this section's fields as a dict, to be merged into the result's JSON."""
        return dict(_to_json_value(self))

    @classmethod
    def from_json_fields(cls, json_fields: Mapping[str, Any]) -> Self | None:
        """Build this section from a result's JSON fields, or return None if it is absent."""
        required = [_json_key(field) for field in fields(cls) if _is_required(field)]
        if not all(key in json_fields for key in required):
            return None
        section: Self = _from_json_value(cls, json_fields)
        return section


def merge_sections_newest_per_class(
    sections: Sequence[ResultSection], *newer: ResultSection
) -> tuple[ResultSection, ...]:
    """Combine result sections, so that a `newer` one replaces any other of its class."""
    return tuple({type(section): section for section in (*sections, *newer)}.values())


def section_classes() -> list[type[ResultSection]]:
    """Return every subclass of `ResultSection`, sorted by the name of its module."""
    _import_sections()
    return sorted(ResultSection.__subclasses__(), key=lambda kind: kind.__module__)


@cache
def _import_sections() -> None:
    package = import_module("tolerance.results.sections")
    for module in pkgutil.iter_modules(package.__path__):
        import_module(f"{package.__name__}.{module.name}")


def _json_key(field: Field[Any]) -> str:
    return str(field.metadata.get("key", field.name))


def _is_required(field: Field[Any]) -> bool:
    return field.default is MISSING and field.default_factory is MISSING


def _to_json_value(value: Any) -> Any:
    """Turn a value into dicts and lists."""
    if is_dataclass(value):
        return {
            _json_key(field): _to_json_value(getattr(value, field.name))
            for field in fields(value)
            if getattr(value, field.name) is not None or field.default is not None
        }
    if isinstance(value, dict):
        return {key: _to_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json_value(item) for item in value]
    return value


def _from_json_value(target_type: Any, json_value: Any) -> Any:
    """Turn dicts and lists back into a value of the type `target_type`."""
    origin = get_origin(target_type)
    arguments = get_args(target_type)
    if json_value is None:
        return arguments[1] if origin is Annotated else None
    if origin is UnionType:  # `X | None`
        return _from_json_value(arguments[0], json_value)
    if origin is list:
        return [_from_json_value(arguments[0], item) for item in json_value]
    if origin is dict:
        return {key: _from_json_value(arguments[1], item) for key, item in json_value.items()}
    if isinstance(target_type, type) and is_dataclass(target_type):
        types = _field_types(target_type)
        present = [field for field in fields(target_type) if _json_key(field) in json_value]
        return target_type(
            **{f.name: _from_json_value(types[f.name], json_value[_json_key(f)]) for f in present}
        )
    return json_value


@cache
def _field_types(dataclass_type: type) -> dict[str, Any]:
    return get_type_hints(dataclass_type, include_extras=True)
