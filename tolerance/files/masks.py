"""Reading a specification's limit: a number, a slope, or a table inline or in a CSV file."""

from __future__ import annotations

import re
from typing import Any

from design.specs.masks import PiecewiseLinearLimit
from tolerance.files.schema import MOST_FREQUENCIES, TableSchema
from tolerance.files.source import ProblemReadingContext
from tolerance.formats.tables import (
    frequency_or_time_unit_in_heading,
    is_frequency_heading,
    parse_csv_table,
)
from tolerance.problem.quantities import parse_quantity

_THOUSANDS = re.compile(r"[+\-−]?[1-9]\d{0,2}([,.])\d{3}(?!\d)")
_SIGNS = {"upper": 1, "lower": -1, "target": 0}


class MaskFileTable(TableSchema):
    file: str


def read_limit_or_mask(
    problem_file: ProblemReadingContext,
    toml_key: str,
    toml_value: Any,
    unit: str,
    frequency_range: tuple[float, float],
) -> float | PiecewiseLinearLimit:
    """Read a limit or a target, which may vary with frequency.

    Return a `PiecewiseLinearLimit` if it does, and else a number. `toml_key` ends in "upper",
    "lower" or "target". `frequency_range` is the lowest and the highest frequency of the
    specification.
    """
    rows: list[tuple[Any, ...]]
    if isinstance(toml_value, dict):
        path = problem_file.validate_table(toml_key, MaskFileTable, toml_value).file
        text = problem_file.read_file_text(f"{toml_key}.file", path)
        with problem_file.raising_input_errors_for_key(toml_key):
            rows = [
                (f"{toml_key}: {place}", *cells)
                for place, *cells in _mask_rows_from_csv(problem_file, path, text)
            ]
    elif not isinstance(toml_value, list):
        return problem_file.limit(toml_key, toml_value, unit)
    elif len(toml_value) == 2 and not any(isinstance(entry, list) for entry in toml_value):
        if frequency_range[0] == frequency_range[1]:
            raise problem_file.error(toml_key, "is a slope, which needs more than one frequency")
        rows = [
            (toml_key, frequency, level)
            for frequency, level in zip(frequency_range, toml_value, strict=True)
        ]
    elif all(isinstance(entry, list) and len(entry) == 2 for entry in toml_value):
        rows = [(f"{toml_key}[{number}]", *entry) for number, entry in enumerate(toml_value, 1)]
    else:
        raise problem_file.error(
            toml_key, "must be a number, [first, last], or [[frequency, level], ...]"
        )
    if not 2 <= len(rows) <= MOST_FREQUENCIES:
        raise problem_file.error(toml_key, f"a mask needs from 2 to {MOST_FREQUENCIES} points")
    points = [
        (
            problem_file.parse_si_value(place, frequency, "Hz"),
            problem_file.limit(place, level, unit),
        )
        for place, frequency, level in rows
    ]
    with problem_file.raising_input_errors_for_key(toml_key):
        mask = PiecewiseLinearLimit.from_breakpoints(points, _SIGNS[toml_key.rpartition(".")[2]])
    problem_file.require_band_within_data(
        toml_key, frequency_range, "the mask", (mask.frequencies[0], mask.frequencies[-1])
    )
    return mask


def _mask_rows_from_csv(
    problem_file: ProblemReadingContext, path: str, text: str
) -> list[tuple[str, str, str]]:
    """Return (file and line, frequency, level) for each row of a mask's CSV file, as text.

    Other columns are notes. A bare number takes the unit that its column's heading names.
    """
    headings, table, delimiter = parse_csv_table(text)
    units = {
        column: frequency_or_time_unit_in_heading(heading)
        for column, heading in enumerate(headings)
    }
    frequencies = [
        column for column, heading in enumerate(headings) if is_frequency_heading(heading)
    ]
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
            problem_file.raise_or_warn_if_stored_run(
                f"{place}: {(delimiter or ' ').join(cells)!r} must have just two numbers, in the "
                "columns of the frequency and the level; mend the row, or start it with #"
            )
        grouped = (_THOUSANDS.match(cells[column]) for column in columns)
        if any(match and match[1] == doubtful_mark for match in grouped):
            problem_file.raise_or_warn_if_stored_run(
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
