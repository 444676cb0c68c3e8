"""One row of a BOM, and the value, tolerance, drift and ratings that it gives a part."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from tolerance.files.bom import notation
from tolerance.files.bom.headings import BomColumnKind, unit_in_bom_heading
from tolerance.files.bom.references import PASSIVE_UNITS
from tolerance.files.parts.figures import (
    format_property_value,
    property_values_are_equal,
    tolerance_bounds,
)

_NOT_FITTED = re.compile(
    r"(?<![^\W_])(?:dn[pfim]|(?:do[ _-]?not|don'?t|not?)[ _-]?(?:fit(?:ted)?|pop(?:ulated?)?"
    r"|placed?|stuff(?:ed)?|install(?:ed)?|mount(?:ed)?|loaded|assembled?)"
    r"|un(?:populated|fitted|stuffed)|omit(?:ted)?|nicht bestückt)(?![^\W_])|不贴",
    re.IGNORECASE,
)
_NO_VALUE = re.compile(r"n[./]?[cfmpu]\.?|open|.*[/( _]NC\)?|NC[/( _].*", re.IGNORECASE)
_NO = ("no", "n", "false", "0", "nein", "non", "falsch")
_FIT = ("fit", "fitted", "populate", "populated")
_EMPTY = re.compile(r"[\W_]*|n\.?/?a\.?|none|any|null|nan", re.IGNORECASE)
_BARE_NUMBER = re.compile(r"±? ?\d*\.?\d+")
# A description that starts like this is of the part itself, and not of what it is used for.
_KIND_OF_PART = re.compile(
    r"(?i)(?<![a-z])(?:res(?:istors?)?|cap(?:acitors?)?|ind(?:uctors?)?|mlcc)\b"
    r"|kondensator|widerstand"
)
_TEXT_COLUMNS = (
    BomColumnKind.VALUE,
    BomColumnKind.COMMENT,
    BomColumnKind.DESCRIPTION,
    BomColumnKind.NAME,
)
_LONGEST_CELL = 500  # letters that are searched for figures; a supplier's description has 200
_MOST_BARE_RATING = 10  # watts or amperes; a larger bare number is as likely in thousandths


class BomCell(NamedTuple):
    """One non-empty cell of a BOM, with the heading and the kind of its column."""

    column: BomColumnKind
    heading: str
    text: str


class ParsedBomRow(NamedTuple):
    """The part data read from a BOM row, with any warnings and errors.

    All three dicts have keys like "tolerance" or "ratings.power".
    """

    figures: dict[str, Any]
    doubts: dict[str, str]  # on a figure that is chosen among several, or left out
    faults: dict[str, str]  # on a tolerance or a drift that cannot be read


class _PartPropertySearchRule(NamedTuple):
    """Where and how to find one property of a part, such as its tolerance, in a BOM row."""

    column: BomColumnKind  # that is for it alone
    find: Callable[[str], list[Any]]
    in_text_of: tuple[str, ...]  # the units of the parts whose other cells are searched for it too
    bare_unit: str = ""  # of a bare number in its column


_RULES = {
    "tolerance": _PartPropertySearchRule(
        BomColumnKind.TOLERANCE, notation.tolerances_in, PASSIVE_UNITS, "%"
    ),
    "drift.tempco": _PartPropertySearchRule(
        BomColumnKind.TEMPCO, notation.tempcos_in, PASSIVE_UNITS, "ppm"
    ),
    "dielectric": _PartPropertySearchRule(
        BomColumnKind.DIELECTRIC, notation.dielectrics_in, ("F",)
    ),
    "ratings.power": _PartPropertySearchRule(
        BomColumnKind.POWER, partial(notation.ratings_in, unit="W"), ("ohm",), "W"
    ),
    "ratings.voltage": _PartPropertySearchRule(
        BomColumnKind.VOLTAGE, partial(notation.ratings_in, unit="V"), ("ohm", "F"), "V"
    ),
    "ratings.current": _PartPropertySearchRule(
        BomColumnKind.CURRENT, partial(notation.ratings_in, unit="A"), ("H",), "A"
    ),
}


@dataclass(frozen=True)
class BomRow:
    """A row of a BOM. Its cells are parsed only when a problem uses one of its parts."""

    place: str  # like "bom.csv row 12"
    references: tuple[str, ...]
    cells: tuple[BomCell, ...]
    fault: str = ""  # why its cells cannot be told apart
    is_on_unfitted_sheet: bool = False

    def cell_texts_in_columns(self, *columns: BomColumnKind) -> list[str]:
        """Return the text of each of this row's cells whose column is of one of the given kinds.

        The texts are in the order of `columns`.
        """
        return [cell.text for column in columns for cell in self.cells if cell.column is column]

    @property
    def has_only_references(self) -> bool:
        """Whether every cell of the row is empty, except the one with the references."""
        return all(cell.column is BomColumnKind.REFERENCES for cell in self.cells)

    @property
    def is_fitted(self) -> bool:
        """Whether this row's parts are mounted on the board, and not marked as DNP or the like."""
        marks = [text.lower() for text in self.cell_texts_in_columns(BomColumnKind.NOT_FITTED)]
        answers = [
            text.lower()
            for text in self.cell_texts_in_columns(BomColumnKind.FITTED, BomColumnKind.QUANTITY)
        ]
        worded = (cell.text for cell in self.cells if "://" not in cell.text)
        return not (
            self.is_on_unfitted_sheet
            or any(mark not in _NO + _FIT and not _EMPTY.fullmatch(mark) for mark in marks)
            or any(answer in _NO for answer in answers)
            or any(
                map(
                    _NO_VALUE.fullmatch,
                    self.cell_texts_in_columns(BomColumnKind.VALUE, BomColumnKind.COMMENT),
                )
            )
            or any(map(_NOT_FITTED.search, worded))
        )

    def parse_part_properties(self, unit: str) -> ParsedBomRow:
        """Parse the value, tolerance, tempco, dielectric and ratings of the row's part.

        `unit` is that of the part's value: "ohm", "F", "H", or "" for any other kind of part.
        """
        reading = ParsedBomRow({}, {}, {})
        texts = list(self._descriptive_cells(unit)) if unit else []
        if unit:
            self._store_part_value(reading, unit, texts)
        for key, rule in _RULES.items():
            cells = [cell for cell in self.cells if cell.column is rule.column]
            if key == "dielectric":
                cells += [cell for cell in self.cells if cell.column is BomColumnKind.TEMPCO]
                cells = cells if unit == "F" else []
            findings = [_parse_property_in_cell(reading, key, cell, unit) for cell in cells]
            if unit in rule.in_text_of:
                findings += [rule.find(cell.text) for cell in texts]
            _store_most_trusted_candidate(
                reading, key, [figures for figures in findings if figures]
            )
        return reading

    def _descriptive_cells(self, unit: str) -> Iterator[BomCell]:
        """Yield the cells of free text that describe the part, the most trusted first."""
        part_numbers = self.cell_texts_in_columns(BomColumnKind.PART_NUMBER)
        for column in _TEXT_COLUMNS:
            for cell in (cell for cell in self.cells if cell.column is column):
                text = notation.normalise_bom_text(cell.text[:_LONGEST_CELL])
                is_about_part = (
                    column is BomColumnKind.VALUE
                    or _KIND_OF_PART.search(text)
                    or notation.part_values_in_text(
                        text, unit, self._column_holds_part_value(column)
                    )
                    or not re.search(r"[a-z]{4}", text, re.IGNORECASE)
                )
                if is_about_part and (cell.text not in part_numbers or " " in cell.text):
                    yield cell._replace(text=text)

    def _column_holds_part_value(self, column_kind: BomColumnKind) -> bool:
        return column_kind is BomColumnKind.VALUE or (
            column_kind is BomColumnKind.COMMENT
            and not self.cell_texts_in_columns(BomColumnKind.VALUE)
        )

    def _store_part_value(
        self, parsed_row: ParsedBomRow, unit: str, descriptive_cells: list[BomCell]
    ) -> None:
        findings = []
        for cell in descriptive_cells:
            text = _append_unit_to_bare_number(cell.text, unit_in_bom_heading(cell.heading))
            values = set(
                notation.part_values_in_text(text, unit, self._column_holds_part_value(cell.column))
            )
            if len(values) == 1 and cell.text.upper() not in self.references:
                findings.append(list(values))
        _store_most_trusted_candidate(parsed_row, "value", findings)
        cells = (cell for cell in self.cells if self._column_holds_part_value(cell.column))
        written = [cell.text for cell in cells if not _EMPTY.fullmatch(cell.text)]
        if written and not findings and self.is_fitted:
            parsed_row.doubts["value"] = (
                f"its value {written[0][:40]!r} cannot be read, and is not used"
            )
        elif self.has_only_references:
            parsed_row.doubts["value"] = "there are only references, so no figure comes from there"


def _append_unit_to_bare_number(text: str, unit: str) -> str:
    return (
        f"{text} {notation.normalise_bom_text(unit)}".strip()
        if _BARE_NUMBER.fullmatch(text)
        else text
    )


def _parse_property_in_cell(
    parsed_row: ParsedBomRow, property_name: str, cell: BomCell, unit: str
) -> list[Any]:
    """Return the values that a BOM `cell` gives for one property, such as "tolerance".

    If the cell cannot be read, add a warning or an error to `parsed_row` and return an empty list.
    """
    rule = _RULES[property_name]
    text = notation.normalise_bom_text(cell.text[:_LONGEST_CELL])
    if _EMPTY.fullmatch(cell.text):
        return []
    stated = unit_in_bom_heading(cell.heading)
    is_bare = bool(_BARE_NUMBER.fullmatch(text))
    # A bare 0.1 may be 0.1% or a share of 10%, and a bare 100 may be in watts or in milliwatts.
    number = float(text.lstrip("± ")) if is_bare else None
    is_unclear = number is not None and not stated and _is_ambiguous_number(property_name, number)
    figures = (
        [] if is_unclear else rule.find(_append_unit_to_bare_number(text, stated or rule.bare_unit))
    )
    if property_name == "tolerance":
        figures = figures or notation.tolerance_from_letter_code(text, unit)
    if (
        figures
        or property_name == "dielectric"
        or (property_name == "drift.tempco" and notation.dielectrics_in(text))
    ):
        return figures
    message = f"{cell.text[:40]!r} under {cell.heading!r} cannot be read"
    if property_name.startswith("ratings."):
        parsed_row.doubts[property_name] = f"{message}, and is not used; give it its unit"
    else:
        example = "1%" if property_name == "tolerance" else "100 ppm"
        parsed_row.faults[property_name] = f"{message}; write it like {example}"
    return []


def _is_ambiguous_number(property_name: str, number: float) -> bool:
    """Say whether a BOM's number without a unit could be read in two likely ways.

    A tolerance of 0.1 may mean 0.1% or 10%, and a power of 100 may be in watts or in milliwatts.
    """
    if property_name in ("tolerance", "drift.tempco"):
        return 0 < number < 1
    return property_name in ("ratings.power", "ratings.current") and number > _MOST_BARE_RATING


def _store_most_trusted_candidate(
    parsed_row: ParsedBomRow, property_name: str, candidates_per_cell: list[list[Any]]
) -> None:
    """Choose one value of a part's property from a BOM row, and store it in `parsed_row`.

    Warn if the row gives other values too. `candidates_per_cell` has the candidates from each cell,
    the most trusted cell first. Among those of that cell, the lowest rating or the widest tolerance
    or tempco is taken.
    """
    if not candidates_per_cell:
        return
    chosen = candidates_per_cell[0][0]
    if property_name.startswith("ratings."):
        chosen = min(candidates_per_cell[0], key=lambda figure: tolerance_bounds(figure)[1])
    elif property_name in ("tolerance", "drift.tempco"):
        chosen = max(
            candidates_per_cell[0], key=lambda figure: max(map(abs, tolerance_bounds(figure)))
        )
    parsed_row.figures[property_name] = chosen
    others = [
        f
        for figures in candidates_per_cell
        for f in figures
        if not property_values_are_equal(property_name, f, chosen)
    ]
    if others:
        parsed_row.doubts[property_name] = (
            f"it has both {format_property_value(chosen)} and {format_property_value(others[0])}, "
            "and the first is used"
        )
