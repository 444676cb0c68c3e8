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

from tolerance.printable import without_control_characters
from tolerance.reports.board_tables import NO_RESULT, BoardTable, Cell, NumberCell

CREATOR = "tolerance-design"
MISSES = ("FAIL", "FAIL (unstable)", "ERROR", "NOT MET", "unstable", NO_RESULT)
_WIDEST = 50  # letters of a column; longer text wraps
_PADDING = 5  # letters, which leave room for the indent and the filter's button
_NUMBER_LETTERS = 9
_LINE_POINTS = 15  # the height of a line of text
_TYPEFACE = "Calibri"  # that of the cells which name none
# A number between these is written out, and any other with an exponent.
_SMALLEST_PLAIN = 1e-3
_LARGEST_PLAIN = 1e6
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
    places = [i for row in table.rows for i, cell in enumerate(row) if isinstance(cell, NumberCell)]
    if not places:
        return table
    first = min(places)
    rows: list[list[Cell]] = []
    for row in table.rows:
        unit = next((cell.unit for cell in row if isinstance(cell, NumberCell)), "")
        rows.append([*row[:first], "%" if unit in _FORMATS else unit, *row[first:]])
    return BoardTable(table.title, [*table.header[:first], "unit", *table.header[first:]], rows)


def _fill_sheet(sheet: Any, table: BoardTable) -> None:
    lines: list[list[Cell]] = [list(table.header), *table.rows]
    columns = list(zip(*lines, strict=True))
    widths = [
        min(_WIDEST, max(map(_cell_width_in_characters, cells)) + _PADDING) for cells in columns
    ]
    for column, (cells, width) in enumerate(zip(columns, widths, strict=True), 1):
        sheet.column_dimensions[get_column_letter(column)].width = width
        side = "right" if any(isinstance(cell, NumberCell) for cell in cells) else "left"
        alignment = Alignment(horizontal=side, vertical="top", wrap_text=True, indent=1)
        for number, content in enumerate(cells, 1):
            cell = sheet.cell(number, column)
            _fill_cell(cell, content)
            cell.alignment = alignment
            if number == 1:
                cell.font = Font(_TYPEFACE, bold=True)
                cell.fill = PatternFill("solid", fgColor="E4E7EB")
            elif content in MISSES:
                cell.font = Font(_TYPEFACE, bold=True, color="B03022")
    for number, line in enumerate(lines, 1):  # Not every spreadsheet fits a row to wrapped text.
        height = max(
            math.ceil(_cell_width_in_characters(cell) / (_WIDEST - _PADDING)) for cell in line
        )
        sheet.row_dimensions[number].height = _LINE_POINTS * max(height, 1)
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = sheet.dimensions
    _set_up_printing(sheet)


def _set_up_printing(sheet: Any) -> None:
    """Print a sheet one page wide, with its title, its headings and a page number on each page."""
    sheet.page_setup.orientation = "landscape"
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.fitToHeight = 0
    sheet.print_title_rows = "1:1"
    sheet.oddHeader.left.text = "&A"
    sheet.oddFooter.right.text = "Page &P of &N"


def _cell_width_in_characters(content: Cell) -> int:
    return _NUMBER_LETTERS if isinstance(content, NumberCell) else len(content)


def _excel_number_format(amount: NumberCell) -> str:
    """Return the format that shows a number with its significant digits, and no more."""
    if amount.unit in _FORMATS:
        return _FORMATS[amount.unit]
    if not amount.value:
        return "0"
    if not _SMALLEST_PLAIN <= abs(amount.value) < _LARGEST_PLAIN:
        return "##0.0##E+0"  # The exponent is a multiple of three, like an SI prefix.
    _, _, decimals = f"{float(f'{amount.value:.{amount.digits}g}'):.12g}".partition(".")
    return f"0.{'0' * len(decimals)}" if decimals else "0"


def _fill_cell(cell: Any, content: Cell) -> None:
    if isinstance(content, NumberCell) and math.isfinite(content.value):
        cell.value = content.value
        cell.number_format = _excel_number_format(content)
    elif content:
        cell.value = without_control_characters(" ".join(str(content).split()))
        cell.data_type = "s"  # text that begins with = would otherwise be a formula
        cell.quotePrefix = cell.value.startswith(("=", "+", "-", "@"))  # and once it is edited


def is_unedited_report_workbook(data: bytes) -> bool:
    """Say whether `workbook_bytes` wrote this file, and no spreadsheet has saved it since."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            properties = archive.read("docProps/core.xml")
    except (zipfile.BadZipFile, KeyError):
        return False
    return CREATOR.encode() in properties and b"lastModifiedBy" not in properties
