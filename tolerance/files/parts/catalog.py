"""Finding a part's figures among the problem's tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from tolerance.errors import suggestion
from tolerance.files.parameter_entry import read_parameter_table
from tolerance.files.parts.figures import Figures, PartFigure, figures_at, overlay
from tolerance.files.parts.types import PartType, read_part_type
from tolerance.files.ratings import read_rating
from tolerance.files.source import ProblemSource
from tolerance.spice.datasheet_opamp import DatasheetOpAmp


class Rating(NamedTuple):
    """The most that a part may be stressed in one quantity, and where that is written."""

    value: float  # in the quantity's unit in `RATING_UNITS`
    origin: str
    source: str = ""


class PartCatalog:
    """All that the problem says about parts, by their names.

    A figure comes from the first of these that has it: the part's entry in [parameters], the BOM,
    its type, the netlist, and its class.
    """

    def __init__(
        self, source: ProblemSource, entries: Mapping[str, Any], types: Mapping[str, Any]
    ) -> None:
        self._source = source
        self.types = {name: read_part_type(source, name, entry) for name, entry in types.items()}
        self.entries = {name: self._read_entry(name, entry) for name, entry in entries.items()}
        self.classes: dict[str, Figures] = {}  # The reader of a netlist fills this in.
        self.opamps = {name: type_.opamp for name, type_ in self.types.items() if type_.opamp}
        self._spellings = {name.lower(): name for name in self.entries}

    def _read_entry(self, name: str, entry: object) -> Figures:
        key = f"parameters.{name}"
        table = read_parameter_table(self._source, key, entry)
        if table.part is not None:
            self.type_named(f"{key}.part", table.part)
        return figures_at(self._source, key, table)

    def type_named(self, key: str, name: str) -> PartType:
        """Return the type that `key` names."""
        if name not in self.types:
            hint = f"add [parts.{name}], or include the file that has it"
            if self.types:
                hint = suggestion(name, self.types)
            raise self._source.error(key, f"unknown part type {name!r}; {hint}")
        return self.types[name]

    def entry(self, name: str) -> Figures:
        """Return the figures that [parameters] gives the part."""
        spelling = name if name in self.entries else self._spellings.get(name.lower(), name)
        return self.entries.get(spelling, {})

    def type_of(self, name: str, part_numbers: Sequence[str] = ()) -> PartType | None:
        """Return the part's type: the one that it names, or else the one that matches its number.

        `part_numbers` are those that the netlist gives it.
        """
        entry = self.entry(name)
        if "part" in entry:
            return self.types[entry["part"].given]
        return self._matching_type(part_numbers, f"{name} in the netlist")

    def opamp_model(self, subcircuit: str) -> DatasheetOpAmp | None:
        """Return the model of the op-amp type that has this name, or else that matches it."""
        named = (type_ for name, type_ in self.types.items() if name.lower() == subcircuit.lower())
        part_type = next(named, None) or self._matching_type([subcircuit], "a subcircuit")
        return part_type.opamp.model if part_type and part_type.opamp else None

    def _matching_type(self, part_numbers: Sequence[str], place: str) -> PartType | None:
        matching = [type_ for type_ in self.types.values() if type_.matches(part_numbers)]
        if len(matching) > 1:
            number = next(number for number in part_numbers if matching[1].matches([number]))
            raise self._source.error(
                f"parts.{matching[1].name}.match",
                f"matches the part number {number!r} of {place}, and so does "
                f"parts.{matching[0].name}.match; narrow one of them",
            )
        return matching[0] if matching else None

    def shared_figures(self, name: str, part_numbers: Sequence[str] = ()) -> Figures:
        """Return the figures that the part has from its type."""
        part_type = self.type_of(name, part_numbers)
        return dict(part_type.figures) if part_type else {}

    def ratings(
        self,
        name: str,
        part_class: str = "",
        in_netlist: Mapping[str, PartFigure] | None = None,
        part_numbers: Sequence[str] = (),
    ) -> dict[str, Rating]:
        """Return the ratings of any part by quantity, whether or not it is a parameter.

        `in_netlist` has the ratings that the netlist gives it, by quantity.
        """
        figures = overlay(
            self.classes.get(part_class, {}),
            {f"ratings.{quantity}": figure for quantity, figure in (in_netlist or {}).items()},
            self.shared_figures(name, part_numbers),
            self.entry(name),
        )
        ratings = {}
        for key, figure in figures.items():
            table, _, quantity = key.partition(".")
            if table == "ratings":
                value = read_rating(self._source, f"{figure.origin}: {key}", quantity, figure.given)
                ratings[quantity] = Rating(value, figure.origin, figure.source)
        return ratings
