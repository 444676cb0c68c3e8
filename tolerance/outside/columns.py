"""A simulator's table: a row of headings, then rows of numbers."""

from __future__ import annotations

import csv
import re
from typing import Any

import numpy as np

from design.arrays import Floats

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_UNIT = re.compile(r"\s*(?:[(\[]|[ _/])([kmgt]?hz|db|deg)[)\]]?$")
_PART = re.compile(r"(?:(re|real|im|imag)\((.*)\)|(.*)[ _.](re|real|im|imag))")
_FREQUENCY = ("frequency", "freq", "freq.", "f")


def csv_columns(text: str) -> tuple[Floats, dict[str, Any]]:
    """The frequencies, and the other columns by heading in lower case. Raises ValueError.

    A complex column is `NAME_re` with `NAME_im`, or one heading twice, as ngspice's wrdata has it.
    """
    lines = [line for line in text.split("\n") if line.strip(" \t,;")]
    data = [line for line in lines if not line.lstrip('" ').startswith(("#", "!", "*", "sep="))]
    if data and _is_numbers(data[0]) and lines.index(data[0]):
        data.insert(0, lines[lines.index(data[0]) - 1].lstrip("#!* "))  # as NumPy writes headings
    if len(data) < 2 or _is_numbers(data[0]):
        raise ValueError("it needs a row of headings, like frequency,gain, and then numbers")
    mark = next((mark for mark in ";\t," if mark in data[-1].strip()), None)
    try:
        rows = (
            list(csv.reader(data, delimiter=mark, skipinitialspace=True))
            if mark
            else [line.split() for line in data]
        )
    except csv.Error as error:
        raise ValueError(f"it is not CSV: {error}") from None
    used = [i for i, heading in enumerate(rows[0]) if heading.strip()]
    table = np.empty((len(rows) - 1, len(used)))
    for number, row in enumerate(rows[1:]):
        try:
            if any(cell.strip() for cell in row[len(rows[0]) :]):
                raise IndexError
            table[number] = [float(row[i].replace(",", ".").replace("−", "-")) for i in used]
        except (ValueError, IndexError):
            raise ValueError(f"data row {number + 1} is not one number for each heading") from None

    headings = [rows[0][i].strip().lower() for i in used]
    names = [_UNIT.sub("", heading).strip() for heading in headings]
    first = next((i for i, name in enumerate(names) if name in _FREQUENCY), 0)
    unit = _UNIT.search(headings[first])
    columns: dict[str, Any] = {}
    for name, column in zip(names, table.T, strict=True):
        if part := _PART.fullmatch(name):
            name, imaginary = part[2] or part[3], (part[1] or part[4]).startswith("im")
            columns[name] = columns.get(name, 0j) + column * (1j if imaginary else 1)
        elif name != names[first]:
            name = name if "(" in name else name.replace(" ", "_")
            columns[name] = columns[name] + 1j * column if name in columns else column
    return table[:, first] * _HERTZ.get(unit[1] if unit else "", 1.0), columns


def _is_numbers(line: str) -> bool:
    return bool(re.match(r'[\s",;]*[+-]?[.,]?\d', line))
