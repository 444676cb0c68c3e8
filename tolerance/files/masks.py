"""Reading a specification's limit: a number, a slope, or a table inline or in a CSV file."""

from __future__ import annotations

import re
from typing import Any

from design.specs.masks import Mask
from tolerance.files.schema import MOST_FREQUENCIES, TableSchema
from tolerance.files.source import ProblemSource
from tolerance.formats.tables import names_frequency, read_table, unit_in
from tolerance.problem.quantities import parse_quantity

_THOUSANDS = re.compile(r"[+\-−]?[1-9]\d{0,2}([,.])\d{3}(?!\d)")
_SIGNS = {"upper": 1, "lower": -1, "target": 0}


class MaskFileTable(TableSchema):
    file: str


def read_level(
    source: ProblemSource, key: str, given: Any, unit: str, span: tuple[float, float]
) -> float | Mask:
    """Read a limit or a target, as a number or as a `Mask` that varies with frequency.

    `key` ends in "upper", "lower" or "target". `span` is the lowest and the highest frequency of
    the specification.
    """
    rows: list[tuple[Any, ...]]
    if isinstance(given, dict):
        path = source.table(key, MaskFileTable, given).file
        text = source.text(f"{key}.file", path)
        with source.at(key):
            rows = [(f"{key}: {place}", *cells) for place, *cells in _csv_rows(source, path, text)]
    elif not isinstance(given, list):
        return source.limit(key, given, unit)
    elif len(given) == 2 and not any(isinstance(entry, list) for entry in given):
        if span[0] == span[1]:
            raise source.error(key, "is a slope, which needs more than one frequency")
        rows = [(key, frequency, level) for frequency, level in zip(span, given, strict=True)]
    elif all(isinstance(entry, list) and len(entry) == 2 for entry in given):
        rows = [(f"{key}[{number}]", *entry) for number, entry in enumerate(given, 1)]
    else:
        raise source.error(key, "must be a number, [first, last], or [[frequency, level], ...]")
    if not 2 <= len(rows) <= MOST_FREQUENCIES:
        raise source.error(key, f"a mask needs from 2 to {MOST_FREQUENCIES} points")
    points = [
        (source.quantity(place, frequency, "Hz"), source.limit(place, level, unit))
        for place, frequency, level in rows
    ]
    with source.at(key):
        mask = Mask.through(points, _SIGNS[key.rpartition(".")[2]])
    source.require_covered(key, span, "the mask", (mask.frequencies[0], mask.frequencies[-1]))
    return mask


def _csv_rows(source: ProblemSource, path: str, text: str) -> list[tuple[str, str, str]]:
    """Return (file and line, frequency, level) for each row of a mask's CSV file, as text.

    Other columns are notes. A bare number takes the unit that its column's heading names.
    """
    headings, table, delimiter = read_table(text)
    units = {column: unit_in(heading) for column, heading in enumerate(headings)}
    frequencies = [column for column, heading in enumerate(headings) if names_frequency(heading)]
    has_decimal_commas = any(
        "," in cell and _is_quantity(cell) for cells in table.values() for cell in cells
    )
    # The mark that may stand between thousands as well as before decimals.
    doubtful_mark: str | None = ","
    if delimiter == ";":
        doubtful_mark = "." if has_decimal_commas else None

    def with_unit(cell: str, column: int) -> str:
        number = cell.replace(",", ".")
        is_bare = cell.rstrip(".")[-1].isdigit()
        return f"{number} {units.get(column, '')}" if is_bare else number

    rows = []
    usual_columns: list[int] = []  # those of the first row that has two numbers
    for line, cells in table.items():
        place = f"{path}: line {line}"
        columns = [column for column, cell in enumerate(cells) if _is_quantity(cell)]
        if len(columns) == 2 and not usual_columns:
            usual_columns = columns
        if len(columns) != 2 or columns != usual_columns:
            source.refuse(
                f"{place}: {(delimiter or ' ').join(cells)!r} must have just two numbers, in the "
                "columns of the frequency and the level; mend the row, or start it with #"
            )
        grouped = (_THOUSANDS.match(cells[column]) for column in columns)
        if any(match and match[1] == doubtful_mark for match in grouped):
            source.refuse(
                f"{place}: {doubtful_mark!r} may mark thousands or decimals; write the file with "
                "decimal points and no thousands separators"
            )
        if len(columns) == 2:
            frequency_first = sorted(columns, key=lambda column: column not in frequencies)
            frequency, level = (with_unit(cells[column], column) for column in frequency_first)
            rows.append((place, frequency, level))
    return rows


def _is_quantity(cell: str) -> bool:
    try:
        parse_quantity(cell.replace(",", "."))
    except ValueError:
        return False
    return True
