"""Looking up a part's value, tolerance, drift and ratings in all the problem's sources."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from tolerance.errors import suggestion
from tolerance.files.bom.references import PASSIVE_UNITS, unit_of_reference
from tolerance.files.parameter_entry import read_parameter_table
from tolerance.files.parts.bom_parts import BomPart, find_part, load_bom
from tolerance.files.parts.figures import (
    Figures,
    PartFigure,
    figure_text,
    figures_at,
    is_drift,
    is_same_figure,
    overlay,
    written_key,
)
from tolerance.files.parts.types import PartType, read_part_type
from tolerance.files.ratings import read_rating
from tolerance.files.source import ProblemSource
from tolerance.results.wording import name_list
from tolerance.spice.datasheet_opamp import DatasheetOpAmp


class Rating(NamedTuple):
    """A part's maximum power, voltage or other rating, and where the rating was written."""

    value: float  # in the quantity's unit in `RATING_UNITS`
    origin: str
    source: str = ""


class PartCatalog:
    """A lookup of part data, such as tolerances and ratings, by the part's name.

    Each item comes from the first of these that has it: the part's entry in [parameters], the BOM,
    its part type, the netlist, and the defaults of its class, such as resistors.
    """

    def __init__(
        self,
        source: ProblemSource,
        entries: Mapping[str, Any],
        types: Mapping[str, Any],
        bom: object = None,
    ) -> None:
        self._source = source
        self.types = {name: read_part_type(source, name, entry) for name, entry in types.items()}
        self.entries = {name: self._read_entry(name, entry) for name, entry in entries.items()}
        self.classes: dict[str, Figures] = {}  # The reader of a netlist fills this in.
        self.has_netlist = False
        self.opamps = {name: type_.opamp for name, type_ in self.types.items() if type_.opamp}
        self._spellings = {name.lower(): name for name in self.entries}
        self.bom = None if bom is None else load_bom(source, bom)
        self._namesakes: set[str] = set()  # the parameters that only share a name with a BOM's part
        self._notes: dict[str, list[str]] = defaultdict(list)  # the parts that each one is about

    def _read_entry(self, name: str, entry: object) -> Figures:
        key = f"parameters.{name}"
        table = read_parameter_table(self._source, key, entry)
        if table.part is not None:
            self.type_named(f"{key}.part", table.part)
        return figures_at(self._source, key, table)

    def type_named(self, key: str, name: str) -> PartType:
        """Return the [parts.NAME] type called `name`, or raise an error that points at `key`."""
        if name not in self.types:
            hint = f"add [parts.{name}], or include the file that has it"
            if self.types:
                hint = suggestion(name, self.types)
            raise self._source.error(key, f"unknown part type {name!r}; {hint}")
        return self.types[name]

    def entry(self, name: str) -> Figures:
        """Return the keys of a part's entry in [parameters], or {} if it has no entry."""
        spelling = name if name in self.entries else self._spellings.get(name.lower(), name)
        return self.entries.get(spelling, {})

    def type_of(self, name: str, part_numbers: Sequence[str] = ()) -> PartType | None:
        """Return the [parts.NAME] type of the part `name`, or None.

        It is the type that the part's `part` key names, or else the type whose `match` pattern fits
        its part number. `part_numbers` are the part numbers from the netlist, which are tried after
        the BOM's.
        """
        entry = self.entry(name)
        if "part" in entry:
            return self.types[entry["part"].given]
        part = self.in_bom(name)
        by_bom = self._matching_type(part.part_numbers, f"{name} in {part.place}") if part else None
        return by_bom or self._matching_type(part_numbers, f"{name} in the netlist")

    def in_bom(self, name: str) -> BomPart | None:
        """Return the BOM's record of the part `name`, or None if there is none."""
        return find_part(self.bom, name) if self.bom and name not in self._namesakes else None

    def unlink_from_bom(self, name: str) -> None:
        """Stop matching the parameter `name` to the BOM's part that has the same name.

        A length L1, for example, is not the inductor L1.
        """
        self._namesakes.add(name)

    def opamp_model(self, subcircuit: str) -> DatasheetOpAmp | None:
        """Return the datasheet op-amp model that replaces the named `subcircuit`, or None.

        The model comes from the [parts.NAME] table of the same name, or else from one whose `match`
        pattern fits the name.
        """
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

    def shared_figures(
        self, name: str, part_numbers: Sequence[str] = (), unit: str = ""
    ) -> Figures:
        """Return a part's tolerance, drift and other properties from its part type and the BOM.

        `unit` is the unit of the part's value. By default it follows from the designator: ohm for
        R1, for example.
        """
        part_type = self.type_of(name, part_numbers)
        by_type = part_type.figures if part_type else {}
        part = self.in_bom(name)
        if not part:
            return dict(by_type)
        entry = self.entry(name)
        stated = entry.keys() | ({"tolerance", "value"} if "range" in entry else set())
        unit = unit if unit in PASSIVE_UNITS else unit_of_reference(part.reference)
        by_bom, doubts = part.read(self._source, unit, stated)
        for doubt in doubts:
            self.note(name, doubt)
        self.compare(name, by_bom, by_type)
        if "value" in entry:
            self._note_difference(name, "value", entry["value"], by_bom.get("value"))
        return overlay(by_type, by_bom)

    def compare(self, name: str, used: Figures, replaced: Figures) -> None:
        """Queue a warning for each property on which two sources of a part's data disagree.

        `used` holds the properties that take effect, and `replaced` those that they override. Keys
        in the part's entry in [parameters] are meant as overrides, so they get no warning.
        """
        for key in sorted(used.keys() - self.entry(name).keys()):
            if key in ("value", "tolerance") or is_drift(key) or key.startswith("ratings."):
                self._note_difference(name, key, used[key], replaced.get(key))

    def _note_difference(
        self, name: str, key: str, used: PartFigure, other: PartFigure | None
    ) -> None:
        if other and not is_same_figure(key, used.given, other.given):
            self.note(
                name,
                f"The {written_key(key)} is {figure_text(used.given)} in {used.origin}, but "
                f"{figure_text(other.given)} in {other.origin}. The first is used.",
            )

    def note(self, name: str, sentence: str) -> None:
        """Queue a warning about a part. Parts with the same `sentence` share one warning."""
        self._notes[sentence].append(name)

    def note_missing(self, name: str) -> None:
        """Queue a warning if there is a BOM and it does not list the part `name`."""
        if self.bom and not self.bom.reference_of(name):
            self.note(name, f"Not in {self.bom.label}, so no figure comes from there.")

    def note_unapplied(self, name: str, opamp: str | None) -> None:
        """Queue a warning that a semiconductor's or subcircuit's tolerance or drift is unused.

        Such a part has no single value to vary. `opamp` names the op-amp type that replaces it, if
        any.
        """
        for key, figure in self.shared_figures(name).items():
            if key == "tolerance" or is_drift(key):
                self.note(
                    name,
                    f"The {written_key(key)} in {figure.origin} is not applied. Give it to the "
                    "value inside the model that it is for, in [parameters].",
                )
        part_type = self.type_of(name)
        if part_type and part_type.opamp and part_type.opamp.model.name != opamp:
            self.note(
                name,
                f"The BOM's part has the type {part_type.name}, but the netlist calls another "
                "subcircuit. That one is used.",
            )

    def warn_of_notes(self) -> None:
        """Issue the queued warnings about parts, once the whole circuit has been read."""
        for sentence, names in self._notes.items():
            parts = {name.lower(): name for name in reversed(names) if name not in self._namesakes}
            if parts:
                self._source.warn(
                    f"{name_list(sorted(parts.values(), key=names.index))}: {sentence}"
                )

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
        written = {f"ratings.{quantity}": figure for quantity, figure in (in_netlist or {}).items()}
        shared = self.shared_figures(name, part_numbers)
        self.compare(name, shared, written)
        figures = overlay(self.classes.get(part_class, {}), written, shared, self.entry(name))
        ratings = {}
        for key, figure in figures.items():
            table, _, quantity = key.partition(".")
            if table == "ratings":
                value = read_rating(self._source, f"{figure.origin}: {key}", quantity, figure.given)
                ratings[quantity] = Rating(value, figure.origin, figure.source)
        return ratings
