"""Reading the rows of a BOM's file."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from tolerance.errors import did_you_mean_hint
from tolerance.files.bom.headings import BomColumnKind
from tolerance.files.bom.layout import BomTableLayout, find_bom_table_layout, layout_if_heading_row
from tolerance.files.bom.notation import normalise_bom_text, part_values_in_text
from tolerance.files.bom.references import (
    candidate_bom_designators,
    designators_in_cell,
    is_designator,
    unit_implied_by_designator,
)
from tolerance.files.bom.rows import BomCell, BomRow
from tolerance.formats.sheets import (
    Worksheet,
    is_workbook,
    parse_csv_with_each_delimiter,
    read_visible_worksheets,
)

_MOST_REFERENCES = 100_000
_NO_REFERENCES = 'it has no column of references; head the column that holds R1 and C2 "Reference"'
_UNFITTED_SHEET = re.compile(r"(?i)\bdn[pfi]\b|not fitted")
_PROSE = (BomColumnKind.DESCRIPTION, BomColumnKind.COMMENT, BomColumnKind.NOTE, BomColumnKind.OTHER)
# The bare numbers in these columns are counts, which have no decimals.
_UNREAD = (
    BomColumnKind.QUANTITY,
    BomColumnKind.NAME,
)


class Bom:
    """A bill of materials, in which parts are looked up by their references."""

    def __init__(self, label: str, rows: Iterable[BomRow]) -> None:
        self.label = label
        self.rows: dict[str, list[BomRow]] = defaultdict(list)
        for row in rows:
            for reference in dict.fromkeys(row.references):
                self.rows[reference].append(row)
            if len(self.rows) > _MOST_REFERENCES:
                raise ValueError(f"it has more than the limit of {_MOST_REFERENCES} parts")

    def find_designator_of_part(self, name: str) -> str | None:
        """Return the BOM's reference designator for the circuit's part `name`, or None.

        For example, the netlist's XU1 may be U1 in the BOM.
        """
        return next(
            (spelling for spelling in candidate_bom_designators(name) if spelling in self.rows),
            None,
        )


def read_bom(data: bytes, file_name: str, sheet: str | None, warn: Callable[[str], None]) -> Bom:
    """Read a CSV file or a workbook, or raise ValueError. `sheet` chooses a workbook's sheet."""
    sheets = (
        read_visible_worksheets(data)
        if is_workbook(data)
        else parse_csv_with_each_delimiter(data, file_name)
    )
    names = [each.name for each in sheets if each.name]
    if sheet is not None and sheet not in names:
        raise ValueError(f"it has no sheet {sheet!r}; {did_you_mean_hint(sheet, names)}")
    layouts = [(each, find_bom_table_layout(each)) for each in sheets if sheet in (None, each.name)]
    tables = [(each, layout) for each, layout in layouts if layout]
    if not tables:
        raise ValueError(_NO_REFERENCES)
    if not is_workbook(data):
        tables = [max(tables, key=lambda table: table[1].plausibility_sort_key)]
    rows: list[BomRow] = []
    for each, layout in tables:
        place = f"{file_name} sheet {each.name!r}" if len(tables) > 1 else file_name
        new = _merge_reference_only_rows(_read_bom_rows(each, layout, place))
        known = {reference for row in rows for reference in row.references}
        if any(is_designator(name) and name in known for row in new for name in row.references):
            warn(
                f"{place} repeats references of an earlier sheet, and is not read. To choose a "
                f'sheet, write bom = {{ file = "{file_name}", sheet = "{tables[0][0].name}" }}.'
            )
            continue
        if not layout.has_designator_heading:
            warn(f"{place} has no heading for references. Column {layout.references + 1} is used.")
        rows += new
    if not rows:
        raise ValueError(_NO_REFERENCES)
    return Bom(file_name, rows)


def _read_bom_rows(
    sheet: Worksheet, layout: BomTableLayout, location_text: str
) -> Iterator[BomRow]:
    columns = layout.columns
    is_unfitted = bool(_UNFITTED_SHEET.search(sheet.name))
    for number, cells in sheet.rows.items():
        if number <= layout.row:
            continue
        new_layout = layout_if_heading_row(number, cells)
        if new_layout:
            layout = new_layout
            columns = layout.columns
            continue
        fault = ""
        if sheet.delimiter:
            cells, fault = _rejoin_split_cells(cells, layout, sheet.delimiter)
        references = layout.designators_in_row(cells)
        filled = [BomCell(*cell) for cell in zip(columns, layout.headings, cells, strict=False)]
        filled = [cell for cell in filled if cell.text]
        if references:
            yield BomRow(
                f"{location_text} row {number}",
                tuple(references),
                tuple(filled),
                fault,
                is_unfitted,
            )


def _merge_reference_only_rows(rows: Iterable[BomRow]) -> list[BomRow]:
    """Join each row that holds only references to the row above, if that row's quantity has room.

    People continue a long list of references in this way.
    """
    joined: list[BomRow] = []
    for row in rows:
        if joined and row.has_only_references:
            references = joined[-1].references + row.references
            counts = joined[-1].cell_texts_in_columns(BomColumnKind.QUANTITY)
            if counts and counts[0].isdecimal() and len(references) <= int(counts[0]):
                joined[-1] = replace(joined[-1], references=references)
                continue
        joined.append(row)
    return joined


def _rejoin_split_cells(
    cells: list[str], layout: BomTableLayout, delimiter: str
) -> tuple[list[str], str]:
    """Rejoin the cells of a CSV row that was split at a delimiter that lacked quotes.

    That happens in a list of references, or in text in the last column. Return the cells and an
    error message, which is "" unless the row still has more cells than there are headings.
    """
    width = len(layout.headings)
    first = layout.references
    cells = list(cells)
    while cells[first + 1 :] and _continues_reference_list(cells[first], cells[first + 1]):
        # A value like R47 looks like a reference, so the row must show that its cells have moved.
        is_value_next = layout.columns[first + 1 : first + 2] == [BomColumnKind.VALUE]
        if len(cells) <= width and not (
            is_value_next
            and _is_row_shifted_by_stray_comma(cells[first], "".join(cells[first + 2 : first + 3]))
        ):
            break
        cells[first : first + 2] = [f"{cells[first]} {cells[first + 1]}"]
    if not any(cells[width:]):
        return cells, ""
    # A decimal comma would have parted a number, and moved all the cells after it.
    parts_a_number = delimiter == "," and any(
        re.fullmatch(r"\D?\d+", left) and re.match(r"\d", right) and column not in _UNREAD
        for left, right, column in zip(cells, cells[1:], layout.columns, strict=False)
    )
    if layout.columns[-1] in _PROSE and not parts_a_number:
        return [*cells[: width - 1], ", ".join(cells[width - 1 :])], ""
    return cells, "it has more cells than there are headings; put quotes around a cell with a comma"


def _is_row_shifted_by_stray_comma(references: str, cell: str) -> bool:
    """Say whether a CSV row's cells have moved to the right, because of an unquoted comma.

    `cell` is the cell after the value column. The row has moved if `cell` holds one more designator
    like those in `references`, or a part value such as 10k.
    """
    unit = unit_implied_by_designator(references.upper())
    return _continues_reference_list(references, cell) or bool(
        unit and part_values_in_text(normalise_bom_text(cell), unit, False)
    )


def _continues_reference_list(references: str, cell: str) -> bool:
    """Say whether a BOM `cell` continues a list of designators, as "R3" does "R1, R2".

    It does if it holds only designators with the same first letter as `references`.
    """
    more = designators_in_cell(cell)
    return bool(more) and all(is_designator(n) and n[0] == references[:1].upper() for n in more)
