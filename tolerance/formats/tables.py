"""Reading tables of numbers from CSV, such as a mask or a simulator's results."""

from __future__ import annotations

import csv
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats

_HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12, "rad/s": 0.5 / np.pi}
# A heading's unit may be in any letter case: no table is in millihertz or megaseconds.
_SPELT = {unit.lower(): unit for unit in (*_HERTZ, "ps", "ns", "us", "µs", "μs", "ms")}
_UNIT = re.compile(rf"(?<![a-z\d])(?<!\d )({'|'.join(_SPELT)})(?![a-z])")
_SPELT_OUT = re.compile(r"(?<![a-z])(?:([kmgt])(?:ilo|ega|iga|era)?[ -]?)?h(?:ert)?z(?![a-z])")
_SUFFIX = re.compile(r"\s*(?:[(\[]|[ _/])([kmgt]?hz|db|deg)[)\]]?$")
_PART = re.compile(r"(?:(re|real|im|imag)\((.*)\)|(.*)[ _.](re|real|im|imag))")
_NUMBER = re.compile(r'[\s",;]*[+\-−]?[.,]?\d')
_QUANTITY = re.compile(r"[+\-−]?[.,]?\d[\d.,e+-]* ?[a-z]*")
_COMMENT = re.compile(r'[\s"]*(?:[!*]|#(?![A-Z/0]+[!?,;\t]))')  # but not a spreadsheet's #DIV/0!
_GROUPED = re.compile(r"[+\-−]?[1-9]\d{0,2}([.,])\d{3}")  # as 1,000 is: one, or a thousand
_FRACTION = re.compile(r"[+\-−]?\d*([.,])\d+(?:e[+\-−]?\d+)?", re.IGNORECASE)
_FREQUENCY = ("frequency", "freq", "freq.", "f")


class CsvTable(NamedTuple):
    """The cells of a CSV file, still as text."""

    headings: list[str]  # in lower case; empty if the file has none
    rows: dict[int, list[str]]  # by line number
    delimiter: str | None  # None stands for spaces


def parse_csv_table(text: str) -> CsvTable:
    """Split CSV into its headings and every row below them, or raise ValueError.

    A title may precede the headings, and a row of units may follow them.
    """
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"-=')}
    uncommented = [n for n in lines if not _COMMENT.match(lines[n])]
    last = uncommented[-1] if uncommented else 0
    first_row = next((n for n in uncommented if _NUMBER.match(lines[n])), last)
    delimiter = _delimiter_in(lines.get(first_row, ""))

    # Among the lines above the numbers, the headings are the last that names the frequency.
    above = {
        n: _split_line_into_cells(_normalise_headings(lines[n]), delimiter)
        for n in lines
        if n < first_row
    }
    with_units = [n for n, row in above.items() if any(map(_is_frequency_unit, row))]
    with_frequency = [n for n, row in above.items() if _is_header_with_frequency(row)]
    with_words_only = [n for n, row in above.items() if not any(map(_NUMBER.match, row))]
    candidates = [n for n in with_frequency if n not in with_units]
    heading_line = (candidates or with_frequency or with_words_only or [0])[-1]
    headings = above.get(heading_line, [])

    rows = {n: _split_line_into_cells(lines[n], delimiter) for n in uncommented if n > heading_line}
    for n in rows.keys() & with_units & set(with_words_only):
        del rows[n]
        for column, unit in enumerate(
            map(frequency_or_time_unit_in_heading, above[n][: len(headings)])
        ):
            if unit:
                headings[column] += f" ({unit.lower()})"
    return CsvTable(headings, rows, delimiter)


def _delimiter_in(row: str) -> str | None:
    """Return the delimiter of a CSV row of numbers, or None if spaces separate them."""
    unquoted = re.sub(r'"[^"]*"', "0", row).strip()

    def precedes_a_number(mark: str) -> bool:
        return any(map(_NUMBER.match, unquoted.split(mark)[1:]))

    # A comma comes last, as it may be a decimal one. A note may hold any of the marks.
    return max((mark for mark in ";\t," if mark in unquoted), key=precedes_a_number, default=None)


def frequency_or_time_unit_in_heading(heading: str) -> str:
    """Return the unit of frequency or time that a lower-case heading names, or ""."""
    match = _UNIT.search(heading)
    return _SPELT[match[1]] if match else ""


def is_frequency_heading(heading: str) -> bool:
    """Say whether a lower-case heading is that of a column of frequencies."""
    return heading in _FREQUENCY or frequency_or_time_unit_in_heading(heading) in _HERTZ


def parse_frequency_csv(text: str) -> tuple[Floats, dict[str, Any]]:
    """Return the frequencies and the other columns by lower-case heading, or raise ValueError.

    A complex column is `NAME_re` with `NAME_im`, or one heading twice, as ngspice's wrdata has it.
    A cell that holds no number is NaN, which matters only if its column is used.
    """
    headings, rows, _ = parse_csv_table(text)
    if not headings or not rows:
        raise ValueError("it needs a row of headings, like frequency,gain, and then numbers")
    _reject_ambiguous_decimal_marks(rows)
    names = [_SUFFIX.sub("", heading).strip() for heading in headings]
    first = next((i for i, name in enumerate(names) if name in _FREQUENCY), 0)
    table = np.full((len(rows), len(headings)), np.nan)
    for values, (line, row) in zip(table, rows.items(), strict=True):
        if any(row[len(headings) :]):
            raise ValueError(f"line {line} has more cells than there are headings")
        for column, cell in enumerate(row):
            with suppress(ValueError):
                values[column] = float(cell.replace(",", ".").replace("−", "-"))
        if np.isnan(values[first]):
            raise ValueError(f"line {line} has no frequency")

    columns: dict[str, Any] = {}
    parts: dict[str, dict[str, Floats]] = {}
    for name, values in zip(names, table.T, strict=True):
        part = _PART.fullmatch(name)
        if part:
            parts.setdefault(part[2] or part[3], {})[(part[1] or part[4])[:2]] = values
        elif name and name != names[first]:
            name = name if "(" in name else name.replace(" ", "_")
            columns[name] = columns[name] + 1j * values if name in columns else values
    for name, both in parts.items():
        if len(both) != 2:
            raise ValueError(f"{name} needs both a real and an imaginary column")
        columns[name] = both["re"] + 1j * both["im"]
    return table[:, first] * _HERTZ.get(
        frequency_or_time_unit_in_heading(headings[first]), 1.0
    ), columns


def _reject_ambiguous_decimal_marks(rows: dict[int, list[str]]) -> None:
    """Raise ValueError for a number like 1,000, whose comma may mark thousands or decimals.

    The number is accepted if other cells show that the comma is a decimal mark. In a file that has
    commas within its cells, the same rule applies to the point in 1.000.
    """
    cells = [(line, cell) for line, row in rows.items() for cell in row]
    if not any("," in cell for _, cell in cells):
        return
    clear = (_FRACTION.fullmatch(cell) for _, cell in cells if not _GROUPED.fullmatch(cell))
    decimal_marks = {number[1] for number in clear if number} or {"."}
    for line, cell in cells:
        grouped = _GROUPED.fullmatch(cell)
        if grouped and {grouped[1]} != decimal_marks:
            raise ValueError(
                f"line {line}: in {cell!r}, {grouped[1]!r} may mark thousands or decimals; write "
                "the file with decimal points and no thousands separators"
            )


def _normalise_headings(line: str) -> str:
    """Return a line of headings in lower case, with "k Hz" or "kilohertz" written as "khz"."""
    return _SPELT_OUT.sub(r"\1hz", line.lstrip("#!* ").lower())


def _split_line_into_cells(line: str, delimiter: str | None) -> list[str]:
    if not delimiter:
        return line.split()
    try:
        return [
            c.strip() for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error as error:
        raise ValueError(f"it is not CSV: {error}") from None


def _is_frequency_unit(cell: str) -> bool:
    return _SPELT.get(cell.strip("([])")) in _HERTZ


def _is_header_with_frequency(row: list[str]) -> bool:
    """Say whether `row` is a header with a frequency column, not a title or mistyped data."""
    names = _FREQUENCY.__contains__ if any(map(_QUANTITY.fullmatch, row)) else is_frequency_heading
    return len(row) > 1 and any(map(names, row))
