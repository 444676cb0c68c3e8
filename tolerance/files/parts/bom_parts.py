"""The `bom` key: what the bill of materials says of the parts that the problem uses."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Collection
from typing import NamedTuple

from tolerance.files.bom.headings import BomColumnKind
from tolerance.files.bom.reading import Bom, read_bom
from tolerance.files.bom.rows import BomRow
from tolerance.files.parts.figures import (
    Figures,
    PartProperty,
    format_property_value,
    key_as_spelt_in_problem_file,
    property_values_are_equal,
)
from tolerance.files.schema import TableSchema
from tolerance.files.source import ProblemReadingContext


class _BomTable(TableSchema):
    file: str
    sheet: str | None = None


class BomPart(NamedTuple):
    """A part's reference designator, and the rows of the BOM that list it."""

    reference: str
    rows: list[BomRow]

    @property
    def file_and_row_text(self) -> str:
        """Where the BOM lists the part, like "bom.csv row 12"."""
        return self.rows[0].place

    @property
    def part_numbers(self) -> list[str]:
        """The texts in the part's BOM rows that may be its manufacturer's part number.

        They come from the column of part numbers. If that is empty, they come from the order
        number, the value, the comment and the name.
        """
        numbers = [
            text
            for row in self.rows
            for text in row.cell_texts_in_columns(BomColumnKind.PART_NUMBER)
        ]
        # A cell may have several numbers, or the maker's name before one.
        numbers += [word for text in numbers for word in re.split(r"[\s,;]+", text)]
        if any(re.search(r"\w", number) for number in numbers):
            return numbers
        others = (
            BomColumnKind.ORDER_NUMBER,
            BomColumnKind.VALUE,
            BomColumnKind.COMMENT,
            BomColumnKind.NAME,
        )
        return [text for row in self.rows for text in row.cell_texts_in_columns(*others)]

    def read_properties_and_warnings(
        self, problem_file: ProblemReadingContext, unit: str, overridden_keys: Collection[str]
    ) -> tuple[Figures, list[str]]:
        """Return the part's value, tolerance, drift and ratings from the BOM, and any warnings.

        `unit` is the unit of the part's value. `overridden_keys` lists the keys that [parameters]
        overrides. An unreadable cell for one of those is no error.
        """
        figures: Figures = {}
        doubts = []
        if not self.rows[0].is_fitted:
            doubts.append(
                f"{self.file_and_row_text} says not fitted, but the circuit is analysed with it in."
            )
        for row in self.rows:
            reading = row.parse_part_properties(unit)
            faults = [fault for key, fault in reading.faults.items() if key not in overridden_keys]
            if row.fault or faults:
                raise problem_file.error(row.place, f"{self.reference}: {row.fault or faults[0]}")
            doubts += [
                f"In {row.place}, {doubt}."
                for key, doubt in reading.doubts.items()
                if key not in overridden_keys
            ]
            for key, given in reading.figures.items():
                first = figures.setdefault(key, PartProperty(given, row.place))
                if key not in overridden_keys and not property_values_are_equal(
                    key, first.given, given
                ):
                    raise problem_file.error(
                        row.place,
                        f"gives {self.reference} the {key_as_spelt_in_problem_file(key)} "
                        f"{format_property_value(given)}, but {first.origin} gives it "
                        f"{format_property_value(first.given)}; keep one of the rows",
                    )
        return figures, doubts


def load_bom(problem_file: ProblemReadingContext, toml_value: object) -> Bom:
    """Load the bill of materials that the key `bom` names, and store the file in the problem."""
    if not isinstance(toml_value, str | dict):
        raise problem_file.error("bom", 'must be one file, like "../bom.csv"')
    table = problem_file.validate_table(
        "bom", _BomTable, {"file": toml_value} if isinstance(toml_value, str) else toml_value
    )
    path = posixpath.normpath(table.file.replace("\\", "/"))
    data = problem_file.read_file_bytes("bom", path)
    with problem_file.raising_input_errors_for_key(f"bom: {path}"):
        return read_bom(data, path, table.sheet, problem_file.warn)


def find_part_in_bom(bom: Bom, name: str) -> BomPart | None:
    """Return the BOM's rows for the circuit's part `name`, or None if the BOM lacks it.

    Rows marked as not fitted are used only if the part has no other row.
    """
    reference = bom.find_designator_of_part(name)
    if reference is None:
        return None
    rows = bom.rows[reference]
    return BomPart(reference, [row for row in rows if row.is_fitted] or rows[:1])
