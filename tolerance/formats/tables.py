"""Tables of numbers as CSV: a mask, or what a simulator writes."""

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


class Table(NamedTuple):
    """The cells of a CSV file, still as text."""

    headings: list[str]  # in lower case; empty if the file has none
    rows: dict[int, list[str]]  # by line number
    delimiter: str | None  # None stands for spaces


def read_table(text: str) -> Table:
    """Split CSV into its headings and every row below them, or raise ValueError.

    A title may precede the headings, and a row of units may follow them.
    """
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"-=')}
    plain = [n for n in lines if not _COMMENT.match(lines[n])]
    first = next((n for n in plain if _NUMBER.match(lines[n])), plain[-1] if plain else 0)
    # A comma may be a decimal one, and a note may hold any mark, but not just before a number.
    sample = re.sub(r'"[^"]*"', "0", lines.get(first, "")).strip()
    marks = [m for m in ";\t," if m in sample]
    mark = max(marks, key=lambda m: any(map(_NUMBER.match, sample.split(m)[1:])), default=None)
    above = {n: _cells(_heading_line(lines[n]), mark) for n in lines if n < first}
    units = [n for n, row in above.items() if any(map(_is_frequency_unit, row))]
    named = [n for n, row in above.items() if _heads_frequencies(row)]
    wordy = [n for n, row in above.items() if not any(map(_NUMBER.match, row))]
    last = ([n for n in named if n not in units] or named or wordy or [0])[-1]
    headings = above.get(last, [])
    rows = {n: _cells(lines[n], mark) for n in plain if n > last}
    for n in rows.keys() & units & set(wordy):
        del rows[n]
        for column, cell in enumerate(above[n][: len(headings)]):
            if unit := unit_in(cell):
                headings[column] += f" ({unit.lower()})"
    return Table(headings, rows, mark)


def unit_in(heading: str) -> str:
    """Return the unit of frequency or time that a lower-case heading names, or ""."""
    return _SPELT[found[1]] if (found := _UNIT.search(heading)) else ""


def names_frequency(heading: str) -> bool:
    """Say whether a lower-case heading is that of a column of frequencies."""
    return heading in _FREQUENCY or unit_in(heading) in _HERTZ


def csv_columns(text: str) -> tuple[Floats, dict[str, Any]]:
    """Return the frequencies and the other columns by lower-case heading, or raise ValueError.

    A complex column is `NAME_re` with `NAME_im`, or one heading twice, as ngspice's wrdata has it.
    A cell that holds no number is NaN, which matters only if its column is used.
    """
    headings, rows, _ = read_table(text)
    if not headings or not rows:
        raise ValueError("it needs a row of headings, like frequency,gain, and then numbers")
    _require_clear_decimals(rows)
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
        if part := _PART.fullmatch(name):
            parts.setdefault(part[2] or part[3], {})[(part[1] or part[4])[:2]] = values
        elif name and name != names[first]:
            name = name if "(" in name else name.replace(" ", "_")
            columns[name] = columns[name] + 1j * values if name in columns else values
    for name, both in parts.items():
        if len(both) != 2:
            raise ValueError(f"{name} needs both a real and an imaginary column")
        columns[name] = both["re"] + 1j * both["im"]
    return table[:, first] * _HERTZ.get(unit_in(headings[first]), 1.0), columns


def _require_clear_decimals(rows: dict[int, list[str]]) -> None:
    """Refuse a number like 1,000 unless the other cells show that its mark is the decimal one."""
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


def _heading_line(line: str) -> str:
    """Return a line of headings in lower case, with "k Hz" or "kilohertz" written as "khz"."""
    return _SPELT_OUT.sub(r"\1hz", line.lstrip("#!* ").lower())


def _cells(line: str, mark: str | None) -> list[str]:
    if not mark:
        return line.split()
    try:
        return [c.strip() for c in next(csv.reader([line], delimiter=mark, skipinitialspace=True))]
    except csv.Error as error:
        raise ValueError(f"it is not CSV: {error}") from None


def _is_frequency_unit(cell: str) -> bool:
    return _SPELT.get(cell.strip("([])")) in _HERTZ


def _heads_frequencies(row: list[str]) -> bool:
    """Say whether `row` heads a column of frequencies, and is not a title or mistyped data."""
    names = _FREQUENCY.__contains__ if any(map(_QUANTITY.fullmatch, row)) else names_frequency
    return len(row) > 1 and any(map(names, row))
