"""Finding a BOM's row of headings and its column of references."""

from __future__ import annotations

import re
from itertools import islice, takewhile
from typing import NamedTuple

from tolerance.files.bom.headings import Column, column_of
from tolerance.files.bom.notation import normalise, values_in
from tolerance.files.bom.references import is_designator, references_in, unit_of_reference
from tolerance.formats.sheets import Worksheet

_MOST_TITLE_ROWS = 60  # above the headings; the largest templates have about twenty
_SAMPLED_ROWS = 100  # that show what a column holds
_FEWEST_UNHEADED = 4  # references like R1 and C2 that show what a column holds, without a heading
_LONGEST_SAMPLE = 200  # letters of a cell
_MAY_HOLD_VALUES = (Column.OTHER, Column.NAME, Column.DESCRIPTION, Column.PART_NUMBER)


class Layout(NamedTuple):
    """The structure of a BOM's table: its row of headings, and the kind of data in each column."""

    row: int  # the number of the row of headings, or 0 if there is none
    headings: list[str]
    columns: list[Column]
    references: int  # the index of that column

    @property
    def is_headed(self) -> bool:
        """Whether the column of reference designators has a heading like "Ref" or "Part"."""
        return column_of(self.headings[self.references]) in (Column.REFERENCES, Column.NAME)

    def references_of(self, cells: list[str]) -> list[str]:
        """Return the reference designators, such as R1 and C2, in a row's `cells`.

        If that column holds descriptions, only the designators at the start of the text count.
        """
        names = references_in(cells[self.references]) if self.references < len(cells) else []
        is_description = self.columns[self.references] is Column.DESCRIPTION
        return list(takewhile(is_designator, names)) if is_description else names

    @property
    def merit(self) -> tuple[int, bool]:
        """A sort key for choosing among ways to parse a file, where larger is better.

        The number of recognised columns counts first, and then a heading over the references.
        """
        return _count_known(self.columns), self.is_headed


def find_layout(sheet: Worksheet) -> Layout | None:
    """Find a BOM sheet's row of headings and what each column holds.

    That row is the one with the most known headings, like "Value". Return None if no column holds
    reference designators.
    """
    rows = list(islice(sheet.rows.items(), _MOST_TITLE_ROWS + _SAMPLED_ROWS))
    known = [_count_known(list(map(column_of, cells))) for _, cells in rows[:_MOST_TITLE_ROWS]]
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


def next_table_layout(number: int, cells: list[str]) -> Layout | None:
    """Return a new layout if the row `cells` holds the headings of another table, or else None.

    `number` is the number of that row in the BOM's sheet.
    """
    if _has_passive_designator(cells):
        return None
    columns = list(map(column_of, cells))
    if Column.REFERENCES in columns and _count_known(columns) > 1:
        return Layout(number, cells, columns, columns.index(Column.REFERENCES))
    return None


def _count_known(columns: list[Column]) -> int:
    return sum(column is not Column.OTHER for column in columns)


def _has_passive_designator(cells: list[str]) -> bool:
    """Say whether a row has a cell like R1 or C2, and so is data and not headings."""
    return any(is_designator(cell) and unit_of_reference(cell) for cell in cells)


def _layout_with_headings(
    number: int, headings: list[str], below: list[list[str]]
) -> Layout | None:
    """Return the layout that has these `headings` in row `number`.

    Return None if no column of the rows `below` holds reference designators.
    """
    columns = list(map(column_of, headings))
    ranks = {
        index: _rank_as_references(column, _column_cells(below, index))
        for index, column in enumerate(columns)
        if column in (Column.REFERENCES, Column.NAME, Column.DESCRIPTION, Column.OTHER)
    }
    references = max(ranks, key=ranks.__getitem__, default=0)
    if not any(ranks.get(references, ())):
        return None
    if columns[references] is not Column.DESCRIPTION:
        columns[references] = Column.REFERENCES
    for index, column in enumerate(columns):
        if {Column.VALUE, Column.COMMENT} & set(columns) or index == references:
            continue
        if headings[index].lower() == "designation":
            columns[index] = Column.VALUE  # as KiCad's board editor calls it
        elif column in _MAY_HOLD_VALUES:
            columns[index] = _column_by_content(
                column, _column_cells(below, references), _column_cells(below, index)
            )
    return Layout(number, headings, columns, references)


def _column_cells(rows: list[list[str]], index: int) -> list[str]:
    return [row[index][:_LONGEST_SAMPLE] if index < len(row) else "" for row in rows]


def _rank_as_references(column: Column, cells: list[str]) -> tuple[bool, int, bool]:
    """Return a sort key for how likely a column is to hold the reference designators.

    Every entry of the key is false or zero for a column that does not hold them.
    """
    lists = [references_in(cell) for cell in cells if cell]
    designators = [names[0] for names in lists if names and is_designator(names[0])]
    firsts = set(designators)
    is_mostly_designators = 2 * len(designators) > len(lists)
    has_passives = sum(bool(unit_of_reference(name)) for name in firsts) >= _FEWEST_UNHEADED
    if column is Column.REFERENCES:
        return is_mostly_designators, len(firsts), any(lists)
    if column is Column.NAME:
        is_likely = is_mostly_designators or has_passives
    elif column is Column.DESCRIPTION:
        is_likely = has_passives and 3 * len(firsts) > len(lists)
    else:
        is_likely = is_mostly_designators and has_passives
    return False, len(firsts) if is_likely else 0, False


def _column_by_content(column: Column, references: list[str], cells: list[str]) -> Column:
    """Guess a column's kind from its `cells`, or return `column` unchanged.

    It holds values or descriptions if most passive parts have a value like 10k in it.
    """
    passives = 0
    with_value = []
    for names, cell in zip(references, cells, strict=True):
        unit = unit_of_reference(names.upper()) if is_designator(names.upper()[:2]) else ""
        passives += bool(unit)
        if unit and values_in(normalise(cell), unit, is_value_cell=False):
            with_value.append(cell)
    if 2 * sum(not re.search(r"\s|-", cell) for cell in with_value) > passives:
        return Column.VALUE
    is_description = column is Column.OTHER and 2 * len(with_value) > passives
    return Column.DESCRIPTION if is_description else column
