"""Finding a BOM's row of headings and its column of references."""

from __future__ import annotations

import re
from itertools import islice, takewhile
from typing import NamedTuple

from tolerance.files.bom.headings import BomColumnKind, column_kind_of_heading
from tolerance.files.bom.notation import normalise_bom_text, part_values_in_text
from tolerance.files.bom.references import (
    designators_in_cell,
    is_designator,
    unit_implied_by_designator,
)
from tolerance.formats.sheets import Worksheet

_MOST_TITLE_ROWS = 60  # above the headings; the largest templates have about twenty
_SAMPLED_ROWS = 100  # that show what a column holds
_FEWEST_UNHEADED = 4  # references like R1 and C2 that show what a column holds, without a heading
_LONGEST_SAMPLE = 200  # letters of a cell
_MAY_HOLD_VALUES = (
    BomColumnKind.OTHER,
    BomColumnKind.NAME,
    BomColumnKind.DESCRIPTION,
    BomColumnKind.PART_NUMBER,
)


class BomTableLayout(NamedTuple):
    """The structure of a BOM's table: its row of headings, and the kind of data in each column."""

    row: int  # the number of the row of headings, or 0 if there is none
    headings: list[str]
    columns: list[BomColumnKind]
    references: int  # the index of that column

    @property
    def has_designator_heading(self) -> bool:
        """Whether the column of reference designators has a heading like "Ref" or "Part"."""
        return column_kind_of_heading(self.headings[self.references]) in (
            BomColumnKind.REFERENCES,
            BomColumnKind.NAME,
        )

    def designators_in_row(self, cells: list[str]) -> list[str]:
        """Return the reference designators, such as R1 and C2, in a row's `cells`.

        If that column holds descriptions, only the designators at the start of the text count.
        """
        names = designators_in_cell(cells[self.references]) if self.references < len(cells) else []
        is_description = self.columns[self.references] is BomColumnKind.DESCRIPTION
        return list(takewhile(is_designator, names)) if is_description else names

    @property
    def plausibility_sort_key(self) -> tuple[int, bool]:
        """A sort key for choosing among ways to parse a BOM file, where larger is better.

        The number of recognised columns counts first, and then whether the column of reference
        designators has a heading.
        """
        return _count_recognised_columns(self.columns), self.has_designator_heading


def find_bom_table_layout(sheet: Worksheet) -> BomTableLayout | None:
    """Find a BOM sheet's row of headings and what each column holds.

    That row is the one with the most known headings, like "Value". Return None if no column holds
    reference designators.
    """
    rows = list(islice(sheet.rows.items(), _MOST_TITLE_ROWS + _SAMPLED_ROWS))
    known = [
        _count_recognised_columns(list(map(column_kind_of_heading, cells)))
        for _, cells in rows[:_MOST_TITLE_ROWS]
    ]
    # A block of titles may have one row of such words too, so the second best is tried as well.
    for position in sorted(range(len(known)), key=lambda i: -known[i])[:2]:
        number, headings = rows[position]
        if known[position] and not _has_passive_designator(headings):
            layout = _layout_with_headings(
                number, headings, [row for _, row in rows[position + 1 :]]
            )
            if layout:
                return layout
    width = max((len(cells) for _, cells in rows), default=0)
    return _layout_with_headings(0, [""] * width, [row for _, row in rows])


def layout_if_heading_row(row_number: int, cells: list[str]) -> BomTableLayout | None:
    """Return a BOM table's layout if the row `cells` holds column headings, or else None.

    This detects a further table in the same sheet. `row_number` is the number of that row in the
    sheet.
    """
    if _has_passive_designator(cells):
        return None
    columns = list(map(column_kind_of_heading, cells))
    if BomColumnKind.REFERENCES in columns and _count_recognised_columns(columns) > 1:
        return BomTableLayout(row_number, cells, columns, columns.index(BomColumnKind.REFERENCES))
    return None


def _count_recognised_columns(columns: list[BomColumnKind]) -> int:
    return sum(column is not BomColumnKind.OTHER for column in columns)


def _has_passive_designator(cells: list[str]) -> bool:
    """Say whether a row has a cell like R1 or C2, and so is data and not headings."""
    return any(is_designator(cell) and unit_implied_by_designator(cell) for cell in cells)


def _layout_with_headings(
    row_number: int, headings: list[str], rows_below: list[list[str]]
) -> BomTableLayout | None:
    """Return the layout of a BOM table whose column `headings` are in row `row_number`.

    Return None if no column of `rows_below` holds reference designators.
    """
    columns = list(map(column_kind_of_heading, headings))
    ranks = {
        index: _designator_column_sort_key(column, _column_cells(rows_below, index))
        for index, column in enumerate(columns)
        if column
        in (
            BomColumnKind.REFERENCES,
            BomColumnKind.NAME,
            BomColumnKind.DESCRIPTION,
            BomColumnKind.OTHER,
        )
    }
    references = max(ranks, key=ranks.__getitem__, default=0)
    if not any(ranks.get(references, ())):
        return None
    if columns[references] is not BomColumnKind.DESCRIPTION:
        columns[references] = BomColumnKind.REFERENCES
    for index, column in enumerate(columns):
        if {BomColumnKind.VALUE, BomColumnKind.COMMENT} & set(columns) or index == references:
            continue
        if headings[index].lower() == "designation":
            columns[index] = BomColumnKind.VALUE  # as KiCad's board editor calls it
        elif column in _MAY_HOLD_VALUES:
            columns[index] = _guess_column_kind_from_cells(
                column, _column_cells(rows_below, references), _column_cells(rows_below, index)
            )
    return BomTableLayout(row_number, headings, columns, references)


def _column_cells(rows: list[list[str]], index: int) -> list[str]:
    return [row[index][:_LONGEST_SAMPLE] if index < len(row) else "" for row in rows]


def _designator_column_sort_key(
    column_kind: BomColumnKind, cells: list[str]
) -> tuple[bool, int, bool]:
    """Return a sort key for how likely a column is to hold the reference designators.

    Every entry of the key is false or zero for a column that does not hold them.
    """
    lists = [designators_in_cell(cell) for cell in cells if cell]
    designators = [names[0] for names in lists if names and is_designator(names[0])]
    firsts = set(designators)
    is_mostly_designators = 2 * len(designators) > len(lists)
    has_passives = (
        sum(bool(unit_implied_by_designator(name)) for name in firsts) >= _FEWEST_UNHEADED
    )
    if column_kind is BomColumnKind.REFERENCES:
        return is_mostly_designators, len(firsts), any(lists)
    if column_kind is BomColumnKind.NAME:
        is_likely = is_mostly_designators or has_passives
    elif column_kind is BomColumnKind.DESCRIPTION:
        is_likely = has_passives and 3 * len(firsts) > len(lists)
    else:
        is_likely = is_mostly_designators and has_passives
    return False, len(firsts) if is_likely else 0, False


def _guess_column_kind_from_cells(
    kind_from_heading: BomColumnKind, references: list[str], cells: list[str]
) -> BomColumnKind:
    """Guess what a BOM column holds from its `cells`, or keep `kind_from_heading`.

    It holds values or descriptions if most passive parts have a value like 10k in it.
    """
    passives = 0
    with_value = []
    for names, cell in zip(references, cells, strict=True):
        unit = unit_implied_by_designator(names.upper()) if is_designator(names.upper()[:2]) else ""
        passives += bool(unit)
        if unit and part_values_in_text(normalise_bom_text(cell), unit, is_value_cell=False):
            with_value.append(cell)
    if 2 * sum(not re.search(r"\s|-", cell) for cell in with_value) > passives:
        return BomColumnKind.VALUE
    is_description = kind_from_heading is BomColumnKind.OTHER and 2 * len(with_value) > passives
    return BomColumnKind.DESCRIPTION if is_description else kind_from_heading
