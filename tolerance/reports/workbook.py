"""A report's tables as an Excel workbook."""

from __future__ import annotations

import io
import math
import zipfile
from collections.abc import Iterable
from typing import Any

from openpyxl import Workbook
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter

from tolerance.printable import printable
from tolerance.reports.board_tables import NO_RESULT, Amount, BoardTable, Cell

CREATOR = "tolerance-design"
MISSES = ("FAIL", "FAIL (unstable)", "ERROR", "NOT MET", "unstable", NO_RESULT)
_WIDEST = 70  # letters of a column; longer text wraps
_PADDING = 3  # letters, which leave room for the filter's button
_FORMATS = {"%": "0.000%", "ppm": "0.0000%"}  # of shares, which are stored as fractions


def workbook_bytes(tables: Iterable[BoardTable]) -> bytes:
    """Return a workbook with a sheet for each table. Numbers are in SI units."""
    book = Workbook()
    book.remove(book.worksheets[0])
    book.properties.creator = CREATOR
    for table in tables:
        _fill_sheet(book.create_sheet(table.title), _with_unit_column(table))
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _with_unit_column(table: BoardTable) -> BoardTable:
    """Return the table with a "unit" column inserted before the first column of numbers."""
    places = [i for row in table.rows for i, cell in enumerate(row) if isinstance(cell, Amount)]
    if not places:
        return table
    first = min(places)
    rows: list[list[Cell]] = []
    for row in table.rows:
        unit = next((cell.unit for cell in row if isinstance(cell, Amount)), "")
        rows.append([*row[:first], "%" if unit in _FORMATS else unit, *row[first:]])
    return BoardTable(table.title, [*table.header[:first], "unit", *table.header[first:]], rows)


def _fill_sheet(sheet: Any, table: BoardTable) -> None:
    lines: list[list[Cell]] = [list(table.header), *table.rows]
    for number, line in enumerate(lines, 1):
        for column, content in enumerate(line, 1):
            cell = sheet.cell(number, column)
            _fill_cell(cell, content)
            cell.alignment = Alignment(vertical="top", wrap_text=True)
            if number == 1:
                cell.font = Font(bold=True)
                cell.fill = PatternFill("solid", fgColor="E4E7EB")
            elif content in MISSES:
                cell.font = Font(bold=True, color="B03022")
    for column, cells in enumerate(zip(*lines, strict=True), 1):
        width = min(_WIDEST, max(len(str(cell)) for cell in cells) + _PADDING)
        sheet.column_dimensions[get_column_letter(column)].width = width
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = sheet.dimensions


def _fill_cell(cell: Any, content: Cell) -> None:
    if isinstance(content, Amount) and math.isfinite(content.value):
        cell.value = content.value
        cell.number_format = _FORMATS.get(content.unit, "General")
    elif content:
        cell.value = printable(" ".join(str(content).split()))
        cell.data_type = "s"  # text that begins with = would otherwise be a formula
        cell.quotePrefix = cell.value.startswith(("=", "+", "-", "@"))  # and once it is edited


def is_our_workbook(data: bytes) -> bool:
    """Say whether `workbook_bytes` wrote this file, and no spreadsheet has saved it since."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            properties = archive.read("docProps/core.xml")
    except (zipfile.BadZipFile, KeyError):
        return False
    return CREATOR.encode() in properties and b"lastModifiedBy" not in properties
