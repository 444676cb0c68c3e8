"""Reading the cells of a CSV file or an XLSX workbook as text."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from contextlib import suppress
from typing import Any, NamedTuple

from tolerance.formats.encodings import decode, require_size_within_limit

# The largest boards have a few thousand rows. A file past these limits was named by mistake.
MOST_ROWS = 20_000
MOST_COLUMNS = 200
_MOST_TEXT_BYTES = 8 << 20
_MOST_UNPACKED_BYTES = 64 << 20
_DELIMITERS = ",;\t|"
_EAST_ASIAN = ("gbk", "cp949", "cp932")
_SIGNS = re.compile(r"±\d|\d ?[kKmM]?Ω|\d ?μ[FH]|位号")
_MERGED_CELLS = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d+):[A-Z]{1,3}(\d+)"')
_ZIP_MARK = b"PK\x03\x04"
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
_UNREADABLE = "it is no XLSX workbook that can be read; save it as XLSX or as CSV"
_TOO_LONG = f"it has more than the limit of {MOST_ROWS} rows"


class Worksheet(NamedTuple):
    """The non-empty rows of a CSV file or a workbook's sheet, by row number from 1."""

    name: str  # "" for a CSV file
    rows: dict[int, list[str]]
    delimiter: str = ""  # of a CSV file


def is_workbook(data: bytes) -> bool:
    """Say from a file's bytes, whatever its name, whether it is an Excel workbook."""
    return data.startswith((_ZIP_MARK, _OLD_EXCEL_MARK))


def parse_csv_with_each_delimiter(data: bytes, file_label: str) -> list[Worksheet]:
    """Parse a CSV file once for each likely delimiter, and return all those tables.

    Raise ValueError if the file is too large or is not CSV.
    """
    require_size_within_limit(data, _MOST_TEXT_BYTES)
    text = decode(_reencode_as_utf8_if_east_asian(data), file_label)
    delimiters = [mark for mark in _DELIMITERS if mark in text] or [","]
    return [Worksheet("", _csv_rows(text, mark), mark) for mark in delimiters]


def _reencode_as_utf8_if_east_asian(data: bytes) -> bytes:
    """Re-encode a Chinese, Korean or Japanese bill of materials as UTF-8.

    Such a file is recognised by signs like ± and Ω. Any other is returned unchanged.
    """
    with suppress(UnicodeDecodeError):
        data.decode()
        return data
    for encoding in _EAST_ASIAN:
        with suppress(UnicodeDecodeError):
            text = data.decode(encoding)
            if _SIGNS.search(text):
                return text.encode()
    return data


def _csv_rows(text: str, delimiter: str) -> dict[int, list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = {}
    line = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                rows[line] = [_clean_cell(cell) for cell in cells[:MOST_COLUMNS]]
            if len(rows) > MOST_ROWS:
                raise ValueError(_TOO_LONG)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} is not CSV: {error}; check its quotes") from None
    return rows


def _clean_cell(cell: str) -> str:
    """Trim a cell, and remove the ="..." or leading ' that marks it as text in a spreadsheet."""
    text = " ".join(cell.replace("\u200b", "").replace("_x000D_", " ").split())
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text.removeprefix("'")


def read_visible_worksheets(data: bytes) -> list[Worksheet]:
    """Return the visible sheets of an XLSX workbook, or raise ValueError."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, NotImplementedError):
        raise ValueError(_UNREADABLE) from None
    if size > _MOST_UNPACKED_BYTES:
        raise ValueError(f"it unpacks to more than the limit of {_MOST_UNPACKED_BYTES >> 20} MB")
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and drawings that are not read
            book = openpyxl.load_workbook(
                _strip_xml_after_cell_data(data), read_only=True, data_only=True
            )
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            sheets = [Worksheet(sheet.title, _sheet_rows(sheet)) for sheet in visible]
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                for sheet, table in zip(visible, sheets, strict=True):
                    _fill_merged_cells(table.rows, archive.read(sheet._worksheet_path))
    except Exception:  # A damaged workbook raises whatever its XML leads to.
        raise ValueError(_UNREADABLE) from None
    if any(number > MOST_ROWS for sheet in sheets for number in sheet.rows):
        raise ValueError(_TOO_LONG)
    return sheets


def _strip_xml_after_cell_data(data: bytes) -> io.BytesIO:
    """Return a copy of an XLSX file without the XML that follows each sheet's cell data.

    Some design tools write page settings there that openpyxl refuses.
    """
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as archive, zipfile.ZipFile(stream, "w") as copy:
        for name in archive.namelist():
            content = archive.read(name)
            cells, end, rest = content.rpartition(b"</sheetData>")
            is_sheet = end and rest.rstrip().endswith(b"</worksheet>")
            copy.writestr(name, cells + end + b"</worksheet>" if is_sheet else content)
    return stream


def _sheet_rows(sheet: Any) -> dict[int, list[str]]:
    sheet.reset_dimensions()  # Some programs state a wrong size.
    rows = {}
    for number, cells in enumerate(sheet.iter_rows(max_row=MOST_ROWS + 1), 1):
        texts = [_cell_text(cell) for cell in cells[:MOST_COLUMNS]]
        if any(texts):
            rows[number] = texts
    return rows


def _fill_merged_cells(rows: dict[int, list[str]], xml: bytes) -> None:
    """Copy the text of each cell that is merged down several `rows` into all of those rows.

    `xml` is the sheet's source. openpyxl does not report merged cells when it only reads.
    """
    from openpyxl.utils import column_index_from_string

    for letters, first, last in _MERGED_CELLS.findall(xml.rpartition(b"</sheetData>")[2]):
        column = column_index_from_string(letters.decode()) - 1
        text = "".join(rows.get(int(first), [])[column : column + 1])
        if not text:
            continue
        for number in range(int(first) + 1, min(int(last), MOST_ROWS) + 1):
            if number in rows:
                rows[number] += [""] * (column + 1 - len(rows[number]))
                rows[number][column] = text


def _cell_text(cell: Any) -> str:
    """Return a workbook cell as text. A percentage is written as shown: 0.05 as "5%"."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return _clean_cell(str(value))
    style = cell.number_format or ""
    if "%" not in style:
        return f"{value:.12g}"
    is_literal = '%"' in style or "\\%" in style  # Such a sign does not multiply the number.
    return f"{value if is_literal else 100 * value:.12g}%"
