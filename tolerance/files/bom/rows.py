"""One row of a BOM, and the value, tolerance, drift and ratings that it gives a part."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from tolerance.files.bom import notation
from tolerance.files.bom.headings import Column, unit_of
from tolerance.files.bom.references import PASSIVE_UNITS
from tolerance.files.parts.figures import figure_text, is_same_figure, tolerance_bounds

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
_TEXT_COLUMNS = (Column.VALUE, Column.COMMENT, Column.DESCRIPTION, Column.NAME)
_LONGEST_CELL = 500  # letters that are searched for figures; a supplier's description has 200
_MOST_BARE_RATING = 10  # watts or amperes; a larger bare number is as likely in thousandths


class BomCell(NamedTuple):
    """One non-empty cell of a BOM, with the heading and the kind of its column."""

    column: Column
    heading: str
    text: str


class RowReading(NamedTuple):
    """The part data read from a BOM row, with any warnings and errors.

    All three dicts have keys like "tolerance" or "ratings.power".
    """

    figures: dict[str, Any]
    doubts: dict[str, str]  # on a figure that is chosen among several, or left out
    faults: dict[str, str]  # on a tolerance or a drift that cannot be read


class _FigureRule(NamedTuple):
    """Where and how to find one property of a part, such as its tolerance, in a BOM row."""

    column: Column  # that is for it alone
    find: Callable[[str], list[Any]]
    in_text_of: tuple[str, ...]  # the units of the parts whose other cells are searched for it too
    bare_unit: str = ""  # of a bare number in its column


_RULES = {
    "tolerance": _FigureRule(Column.TOLERANCE, notation.tolerances_in, PASSIVE_UNITS, "%"),
    "drift.tempco": _FigureRule(Column.TEMPCO, notation.tempcos_in, PASSIVE_UNITS, "ppm"),
    "dielectric": _FigureRule(Column.DIELECTRIC, notation.dielectrics_in, ("F",)),
    "ratings.power": _FigureRule(
        Column.POWER, partial(notation.ratings_in, unit="W"), ("ohm",), "W"
    ),
    "ratings.voltage": _FigureRule(
        Column.VOLTAGE, partial(notation.ratings_in, unit="V"), ("ohm", "F"), "V"
    ),
    "ratings.current": _FigureRule(
        Column.CURRENT, partial(notation.ratings_in, unit="A"), ("H",), "A"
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

    def texts(self, *columns: Column) -> list[str]:
        """Return the text of each of this row's cells whose column is of one of the given kinds.

        The texts are in the order of `columns`.
        """
        return [cell.text for column in columns for cell in self.cells if cell.column is column]

    @property
    def has_only_references(self) -> bool:
        """Whether every cell of the row is empty, except the one with the references."""
        return all(cell.column is Column.REFERENCES for cell in self.cells)

    @property
    def is_fitted(self) -> bool:
        """Whether this row's parts are mounted on the board, and not marked as DNP or the like."""
        marks = [text.lower() for text in self.texts(Column.NOT_FITTED)]
        answers = [text.lower() for text in self.texts(Column.FITTED, Column.QUANTITY)]
        worded = (cell.text for cell in self.cells if "://" not in cell.text)
        return not (
            self.is_on_unfitted_sheet
            or any(mark not in _NO + _FIT and not _EMPTY.fullmatch(mark) for mark in marks)
            or any(answer in _NO for answer in answers)
            or any(map(_NO_VALUE.fullmatch, self.texts(Column.VALUE, Column.COMMENT)))
            or any(map(_NOT_FITTED.search, worded))
        )

    def read(self, unit: str) -> RowReading:
        """Parse the value, tolerance, tempco, dielectric and ratings of the row's part.

        `unit` is that of the part's value: "ohm", "F", "H", or "" for any other kind of part.
        """
        reading = RowReading({}, {}, {})
        texts = list(self._descriptive_cells(unit)) if unit else []
        if unit:
            self._read_value(reading, unit, texts)
        for key, rule in _RULES.items():
            cells = [cell for cell in self.cells if cell.column is rule.column]
            if key == "dielectric":
                cells += [cell for cell in self.cells if cell.column is Column.TEMPCO]
                cells = cells if unit == "F" else []
            findings = [_read_cell(reading, key, cell, unit) for cell in cells]
            if unit in rule.in_text_of:
                findings += [rule.find(cell.text) for cell in texts]
            _store_most_trusted(reading, key, [figures for figures in findings if figures])
        return reading

    def _descriptive_cells(self, unit: str) -> Iterator[BomCell]:
        """Yield the cells of free text that describe the part, the most trusted first."""
        part_numbers = self.texts(Column.PART_NUMBER)
        for column in _TEXT_COLUMNS:
            for cell in (cell for cell in self.cells if cell.column is column):
                text = notation.normalise(cell.text[:_LONGEST_CELL])
                is_about_part = (
                    column is Column.VALUE
                    or _KIND_OF_PART.search(text)
                    or notation.values_in(text, unit, self._is_for_value(column))
                    or not re.search(r"[a-z]{4}", text, re.IGNORECASE)
                )
                if is_about_part and (cell.text not in part_numbers or " " in cell.text):
                    yield cell._replace(text=text)

    def _is_for_value(self, column: Column) -> bool:
        return column is Column.VALUE or (column is Column.COMMENT and not self.texts(Column.VALUE))

    def _read_value(self, reading: RowReading, unit: str, texts: list[BomCell]) -> None:
        findings = []
        for cell in texts:
            text = _with_unit(cell.text, unit_of(cell.heading))
            values = set(notation.values_in(text, unit, self._is_for_value(cell.column)))
            if len(values) == 1 and cell.text.upper() not in self.references:
                findings.append(list(values))
        _store_most_trusted(reading, "value", findings)
        cells = (cell for cell in self.cells if self._is_for_value(cell.column))
        written = [cell.text for cell in cells if not _EMPTY.fullmatch(cell.text)]
        if written and not findings and self.is_fitted:
            reading.doubts["value"] = (
                f"its value {written[0][:40]!r} cannot be read, and is not used"
            )
        elif self.has_only_references:
            reading.doubts["value"] = "there are only references, so no figure comes from there"


def _with_unit(text: str, unit: str) -> str:
    return f"{text} {notation.normalise(unit)}".strip() if _BARE_NUMBER.fullmatch(text) else text


def _read_cell(reading: RowReading, key: str, cell: BomCell, unit: str) -> list[Any]:
    """Return what `cell` gives for the property `key`, such as a list of tolerances.

    If the cell cannot be read, add a warning or an error to `reading` and return an empty list.
    """
    rule = _RULES[key]
    text = notation.normalise(cell.text[:_LONGEST_CELL])
    if _EMPTY.fullmatch(cell.text):
        return []
    stated = unit_of(cell.heading)
    is_bare = bool(_BARE_NUMBER.fullmatch(text))
    # A bare 0.1 may be 0.1% or a share of 10%, and a bare 100 may be in watts or in milliwatts.
    number = float(text.lstrip("± ")) if is_bare else None
    is_unclear = number is not None and not stated and _is_ambiguous_number(key, number)
    figures = [] if is_unclear else rule.find(_with_unit(text, stated or rule.bare_unit))
    if key == "tolerance":
        figures = figures or notation.letter_tolerance(text, unit)
    if figures or key == "dielectric" or (key == "drift.tempco" and notation.dielectrics_in(text)):
        return figures
    message = f"{cell.text[:40]!r} under {cell.heading!r} cannot be read"
    if key.startswith("ratings."):
        reading.doubts[key] = f"{message}, and is not used; give it its unit"
    else:
        example = "1%" if key == "tolerance" else "100 ppm"
        reading.faults[key] = f"{message}; write it like {example}"
    return []


def _is_ambiguous_number(key: str, number: float) -> bool:
    """Say whether a BOM's number without a unit could be read in two likely ways.

    A tolerance of 0.1 may mean 0.1% or 10%, and a power of 100 may be in watts or in milliwatts.
    """
    if key in ("tolerance", "drift.tempco"):
        return 0 < number < 1
    return key in ("ratings.power", "ratings.current") and number > _MOST_BARE_RATING


def _store_most_trusted(reading: RowReading, key: str, findings: list[list[Any]]) -> None:
    """Store one value for the property `key` in `reading`, and warn if the row has others.

    `findings` has the candidates from each cell, the most trusted cell first. Among those of that
    cell, the lowest rating or the widest tolerance or tempco is taken.
    """
    if not findings:
        return
    chosen = findings[0][0]
    if key.startswith("ratings."):
        chosen = min(findings[0], key=lambda figure: tolerance_bounds(figure)[1])
    elif key in ("tolerance", "drift.tempco"):
        chosen = max(findings[0], key=lambda figure: max(map(abs, tolerance_bounds(figure))))
    reading.figures[key] = chosen
    others = [f for figures in findings for f in figures if not is_same_figure(key, f, chosen)]
    if others:
        reading.doubts[key] = (
            f"it has both {figure_text(chosen)} and {figure_text(others[0])}, and the first is used"
        )
