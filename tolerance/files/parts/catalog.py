"""Looking up a part's value, tolerance, drift and ratings in all the problem's sources."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from tolerance.errors import did_you_mean_hint
from tolerance.files.bom.references import PASSIVE_UNITS, unit_implied_by_designator
from tolerance.files.parameter_entry import read_parameter_table
from tolerance.files.parts.bom_parts import BomPart, find_part_in_bom, load_bom
from tolerance.files.parts.figures import (
    Figures,
    PartProperty,
    format_property_value,
    is_drift_key,
    key_as_spelt_in_problem_file,
    merge_part_properties,
    part_properties_from_table,
    property_values_are_equal,
)
from tolerance.files.parts.types import PartType, read_part_type
from tolerance.files.ratings import read_rating
from tolerance.files.source import ProblemReadingContext
from tolerance.results.wording import format_name_list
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
        source: ProblemReadingContext,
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

    def _read_entry(self, name: str, toml_entry: object) -> Figures:
        key = f"parameters.{name}"
        table = read_parameter_table(self._source, key, toml_entry)
        if table.part is not None:
            self.part_type_by_name(f"{key}.part", table.part)
        return part_properties_from_table(self._source, key, table)

    def part_type_by_name(self, toml_key: str, name: str) -> PartType:
        """Return the [parts.NAME] type called `name`, or raise an error that names `toml_key`."""
        if name not in self.types:
            hint = f"add [parts.{name}], or include the file that has it"
            if self.types:
                hint = did_you_mean_hint(name, self.types)
            raise self._source.error(toml_key, f"unknown part type {name!r}; {hint}")
        return self.types[name]

    def properties_in_parameters_table(self, name: str) -> Figures:
        """Return the keys of a part's entry in [parameters], or {} if it has no entry."""
        spelling = name if name in self.entries else self._spellings.get(name.lower(), name)
        return self.entries.get(spelling, {})

    def type_of_part(self, name: str, part_numbers: Sequence[str] = ()) -> PartType | None:
        """Return the [parts.NAME] type of the part `name`, or None.

        It is the type that the part's `part` key names, or else the type whose `match` pattern fits
        its part number. `part_numbers` are the part numbers from the netlist, which are tried after
        the BOM's.
        """
        entry = self.properties_in_parameters_table(name)
        if "part" in entry:
            return self.types[entry["part"].given]
        part = self.find_in_bom(name)
        by_bom = (
            self._type_matching_part_numbers(
                part.part_numbers, f"{name} in {part.file_and_row_text}"
            )
            if part
            else None
        )
        return by_bom or self._type_matching_part_numbers(part_numbers, f"{name} in the netlist")

    def find_in_bom(self, name: str) -> BomPart | None:
        """Return the BOM's record of the part `name`, or None if there is none."""
        return (
            find_part_in_bom(self.bom, name) if self.bom and name not in self._namesakes else None
        )

    def unlink_from_bom(self, name: str) -> None:
        """Stop matching the parameter `name` to the BOM's part that has the same name.

        A length L1, for example, is not the inductor L1.
        """
        self._namesakes.add(name)

    def opamp_model_for_subcircuit(self, subcircuit: str) -> DatasheetOpAmp | None:
        """Return the datasheet op-amp model that replaces the named `subcircuit`, or None.

        The model comes from the [parts.NAME] table of the same name, or else from one whose `match`
        pattern fits the name.
        """
        named = (type_ for name, type_ in self.types.items() if name.lower() == subcircuit.lower())
        part_type = next(named, None) or self._type_matching_part_numbers(
            [subcircuit], "a subcircuit"
        )
        return part_type.opamp.model if part_type and part_type.opamp else None

    def _type_matching_part_numbers(
        self, part_numbers: Sequence[str], location_text: str
    ) -> PartType | None:
        matching = [type_ for type_ in self.types.values() if type_.matches(part_numbers)]
        if len(matching) > 1:
            number = next(number for number in part_numbers if matching[1].matches([number]))
            raise self._source.error(
                f"parts.{matching[1].name}.match",
                f"matches the part number {number!r} of {location_text}, and so does "
                f"parts.{matching[0].name}.match; narrow one of them",
            )
        return matching[0] if matching else None

    def properties_from_type_and_bom(
        self, name: str, part_numbers: Sequence[str] = (), unit: str = ""
    ) -> Figures:
        """Return a part's tolerance, drift and other properties from its part type and the BOM.

        `unit` is the unit of the part's value. By default it follows from the designator: ohm for
        R1, for example.
        """
        part_type = self.type_of_part(name, part_numbers)
        by_type = part_type.figures if part_type else {}
        part = self.find_in_bom(name)
        if not part:
            return dict(by_type)
        entry = self.properties_in_parameters_table(name)
        stated = entry.keys() | ({"tolerance", "value"} if "range" in entry else set())
        unit = unit if unit in PASSIVE_UNITS else unit_implied_by_designator(part.reference)
        by_bom, doubts = part.read_properties_and_warnings(self._source, unit, stated)
        for doubt in doubts:
            self.queue_warning(name, doubt)
        self.queue_warnings_of_conflicting_data(name, by_bom, by_type)
        if "value" in entry:
            self._queue_warning_if_different(name, "value", entry["value"], by_bom.get("value"))
        return merge_part_properties(by_type, by_bom)

    def queue_warnings_of_conflicting_data(
        self, name: str, effective_properties: Figures, overridden_properties: Figures
    ) -> None:
        """Queue a warning for each property on which two sources of a part's data disagree.

        `effective_properties` holds the properties that take effect, and `overridden_properties`
        those that they override. Keys in the part's entry in [parameters] are meant as overrides,
        so they get no warning.
        """
        for key in sorted(
            effective_properties.keys() - self.properties_in_parameters_table(name).keys()
        ):
            if key in ("value", "tolerance") or is_drift_key(key) or key.startswith("ratings."):
                self._queue_warning_if_different(
                    name, key, effective_properties[key], overridden_properties.get(key)
                )

    def _queue_warning_if_different(
        self, name: str, property_name: str, used: PartProperty, other: PartProperty | None
    ) -> None:
        if other and not property_values_are_equal(property_name, used.given, other.given):
            self.queue_warning(
                name,
                f"The {key_as_spelt_in_problem_file(property_name)} is "
                f"{format_property_value(used.given)} in {used.origin}, but "
                f"{format_property_value(other.given)} in {other.origin}. The first is used.",
            )

    def queue_warning(self, name: str, sentence: str) -> None:
        """Queue a warning about a part. Parts with the same `sentence` share one warning."""
        self._notes[sentence].append(name)

    def queue_warning_if_not_in_bom(self, name: str) -> None:
        """Queue a warning if there is a BOM and it does not list the part `name`."""
        if self.bom and not self.bom.find_designator_of_part(name):
            self.queue_warning(name, f"Not in {self.bom.label}, so no figure comes from there.")

    def queue_warning_of_unused_tolerance(self, name: str, opamp: str | None) -> None:
        """Queue a warning that a semiconductor's or subcircuit's tolerance or drift is unused.

        Such a part has no single value to vary. `opamp` names the op-amp type that replaces it, if
        any.
        """
        for key, figure in self.properties_from_type_and_bom(name).items():
            if key == "tolerance" or is_drift_key(key):
                self.queue_warning(
                    name,
                    f"The {key_as_spelt_in_problem_file(key)} in {figure.origin} is not applied. "
                    "Give it to the value inside the model that it is for, in [parameters].",
                )
        part_type = self.type_of_part(name)
        if part_type and part_type.opamp and part_type.opamp.model.name != opamp:
            self.queue_warning(
                name,
                f"The BOM's part has the type {part_type.name}, but the netlist calls another "
                "subcircuit. That one is used.",
            )

    def issue_queued_warnings(self) -> None:
        """Issue the queued warnings about parts, once the whole circuit has been read."""
        for sentence, names in self._notes.items():
            parts = {name.lower(): name for name in reversed(names) if name not in self._namesakes}
            if parts:
                self._source.warn(
                    f"{format_name_list(sorted(parts.values(), key=names.index))}: {sentence}"
                )

    def ratings_of_part(
        self,
        name: str,
        part_class: str = "",
        netlist_ratings: Mapping[str, PartProperty] | None = None,
        part_numbers: Sequence[str] = (),
    ) -> dict[str, Rating]:
        """Return the ratings of any part by quantity, whether or not it is a parameter.

        `netlist_ratings` has the ratings that the netlist gives it, by quantity.
        """
        written = {
            f"ratings.{quantity}": figure for quantity, figure in (netlist_ratings or {}).items()
        }
        shared = self.properties_from_type_and_bom(name, part_numbers)
        self.queue_warnings_of_conflicting_data(name, shared, written)
        figures = merge_part_properties(
            self.classes.get(part_class, {}),
            written,
            shared,
            self.properties_in_parameters_table(name),
        )
        ratings = {}
        for key, figure in figures.items():
            table, _, quantity = key.partition(".")
            if table == "ratings":
                value = read_rating(self._source, f"{figure.origin}: {key}", quantity, figure.given)
                ratings[quantity] = Rating(value, figure.origin, figure.source)
        return ratings
