"""The `bom` key: what the bill of materials says of the parts that the problem uses."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Collection
from typing import NamedTuple

from tolerance.files.bom.headings import Column
from tolerance.files.bom.reading import Bom, read_bom
from tolerance.files.bom.rows import BomRow
from tolerance.files.parts.figures import (
    Figures,
    PartFigure,
    figure_text,
    is_same_figure,
    written_key,
)
from tolerance.files.schema import TableSchema
from tolerance.files.source import ProblemSource


class _BomTable(TableSchema):
    file: str
    sheet: str | None = None


class BomPart(NamedTuple):
    """A part's reference designator, and the rows of the BOM that list it."""

    reference: str
    rows: list[BomRow]

    @property
    def place(self) -> str:
        """Where the BOM lists the part, like "bom.csv row 12"."""
        return self.rows[0].place

    @property
    def part_numbers(self) -> list[str]:
        """The texts in the part's BOM rows that may be its manufacturer's part number.

        They come from the column of part numbers. If that is empty, they come from the order
        number, the value, the comment and the name.
        """
        numbers = [text for row in self.rows for text in row.texts(Column.PART_NUMBER)]
        # A cell may have several numbers, or the maker's name before one.
        numbers += [word for text in numbers for word in re.split(r"[\s,;]+", text)]
        if any(re.search(r"\w", number) for number in numbers):
            return numbers
        others = Column.ORDER_NUMBER, Column.VALUE, Column.COMMENT, Column.NAME
        return [text for row in self.rows for text in row.texts(*others)]

    def read(
        self, source: ProblemSource, unit: str, stated: Collection[str]
    ) -> tuple[Figures, list[str]]:
        """Return the part's value, tolerance, drift and ratings from the BOM, and any warnings.

        `unit` is the unit of the part's value. `stated` lists the keys that [parameters] overrides.
        An unreadable cell for one of those is no error.
        """
        figures: Figures = {}
        doubts = []
        if not self.rows[0].is_fitted:
            doubts.append(f"{self.place} says not fitted, but the circuit is analysed with it in.")
        for row in self.rows:
            reading = row.read(unit)
            faults = [fault for key, fault in reading.faults.items() if key not in stated]
            if row.fault or faults:
                raise source.error(row.place, f"{self.reference}: {row.fault or faults[0]}")
            doubts += [
                f"In {row.place}, {doubt}."
                for key, doubt in reading.doubts.items()
                if key not in stated
            ]
            for key, given in reading.figures.items():
                first = figures.setdefault(key, PartFigure(given, row.place))
                if key not in stated and not is_same_figure(key, first.given, given):
                    raise source.error(
                        row.place,
                        f"gives {self.reference} the {written_key(key)} {figure_text(given)}, but "
                        f"{first.origin} gives it {figure_text(first.given)}; keep one of the rows",
                    )
        return figures, doubts


def load_bom(source: ProblemSource, given: object) -> Bom:
    """Load the bill of materials that the key `bom` names, and store the file in the problem."""
    if not isinstance(given, str | dict):
        raise source.error("bom", 'must be one file, like "../bom.csv"')
    table = source.table("bom", _BomTable, {"file": given} if isinstance(given, str) else given)
    path = posixpath.normpath(table.file.replace("\\", "/"))
    data = source.data("bom", path)
    with source.at(f"bom: {path}"):
        return read_bom(data, path, table.sheet, source.warn)


def find_part(bom: Bom, name: str) -> BomPart | None:
    """Return the BOM's rows for the circuit's part `name`, or None if the BOM lacks it.

    Rows marked as not fitted are used only if the part has no other row.
    """
    reference = bom.reference_of(name)
    if reference is None:
        return None
    rows = bom.rows[reference]
    return BomPart(reference, [row for row in rows if row.is_fitted] or rows[:1])
