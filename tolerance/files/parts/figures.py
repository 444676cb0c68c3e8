"""A part's figures, which are its datasheet data: value, tolerance, drift and ratings.

Each figure records where it was written, and one source's figures can override another's.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from tolerance.files.dielectrics import parse_dielectric_code
from tolerance.files.drift import strip_per_kelvin_suffix
from tolerance.files.parameter_entry import NOT_WITH_A_RANGE
from tolerance.files.ranges import split_tolerance_sides
from tolerance.files.ratings import parse_rating_value
from tolerance.files.schema import ParameterTable
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.drift import KEYED_TERMS, TEMPCO
from tolerance.problem.problem import ParameterSettingProvenance
from tolerance.problem.quantities import parse_quantity, parse_si_value_requiring_unit

NETLIST = "the netlist"  # as an origin
_SAME = 1e-9  # Two figures that differ by less than this share are one, spelt in two ways.
_NESTED = ("drift", "ratings")  # Each entry of these tables is a figure of its own.


class PartProperty(NamedTuple):
    """One property of a part, such as its tolerance: the unparsed value and its origin."""

    given: Any
    origin: str  # like "parts.thin-film in ../parts.toml" or "bom.csv row 12"
    source: str = ""  # the document that this place cites


# By key, like "tolerance", "drift.tempco" or "ratings.power".
Figures = dict[str, PartProperty]


def part_properties_from_dict(keys: Mapping[str, Any], origin: str) -> Figures:
    """Convert a dict of a parameter's keys into a flat dict of `PartProperty`, by dotted key.

    A nested entry gets a key like "drift.tempco". Each entry records `origin` as the place where it
    was written. All drift terms in `keys` must already be under `drift`.
    """
    cited = keys.get("source") or ""
    flat = {name: given for name, given in keys.items() if name not in _NESTED}
    for table in _NESTED:
        flat |= {f"{table}.{name}": given for name, given in keys.get(table, {}).items()}
    return {name: PartProperty(given, origin, cited) for name, given in flat.items()}


def part_properties_from_table(
    problem_file: ProblemReadingContext, toml_key: str, table: ParameterTable
) -> Figures:
    """Convert a parameter's validated `table` into a flat dict of `PartProperty`, by dotted key.

    Each entry records that it was written at `toml_key`, and in which included file.
    """
    figures = part_properties_from_dict(
        {name: getattr(table, name) for name in table.model_fields_set}, toml_key
    )
    for name, figure in figures.items():
        file = problem_file.included_file_defining(
            f"{toml_key}.{key_as_spelt_in_problem_file(name)}"
        )
        if file:
            figures[name] = figure._replace(origin=f"{toml_key} in {file}")
    return figures


def merge_part_properties(*layers: Figures) -> Figures:
    """Merge several dicts of one part's properties, so that later ones override earlier ones.

    A later key also removes earlier keys that conflict with it. For example, `range` removes
    `tolerance`.
    """
    figures: Figures = {}
    for layer in layers:
        replaced: list[str] = []
        if "range" in layer:
            replaced += NOT_WITH_A_RANGE
        elif "tolerance" in layer:
            replaced.append("range")
        if "distribution" in layer and layer["distribution"].given == "uniform":
            replaced += ["sigma", "truncate"]
        if "dielectric" in layer:
            replaced.append(f"drift.{TEMPCO}")
        figures = {key: figure for key, figure in figures.items() if key not in replaced} | layer
    return figures


def as_parameter_table(part_properties: Figures) -> ParameterTable:
    """Convert a part's flattened data, like "drift.tempco", back into a `ParameterTable`."""
    keys: dict[str, Any] = {table: {} for table in _NESTED}
    for key, figure in part_properties.items():
        table, _, name = key.partition(".")
        if name:
            keys[table][name] = figure.given
        else:
            keys[key] = figure.given
    return ParameterTable.model_construct(**keys)


def key_as_spelt_in_problem_file(property_key: str) -> str:
    """Return a flattened key as a problem file spells it: "drift.tempco" gives "tempco"."""
    term = property_key.removeprefix("drift.")
    return term if term in KEYED_TERMS else property_key


def list_property_origins(name: str, part_properties: Figures) -> list[ParameterSettingProvenance]:
    """List where the value, the tolerance and the drift of a parameter came from."""
    return [
        ParameterSettingProvenance(
            name,
            key_as_spelt_in_problem_file(key),
            format_property_value(figure.given),
            *figure[1:],
        )
        for key, figure in part_properties.items()
        if key in ("tolerance", "range")
        or is_drift_key(key)
        or (key == "value" and figure.origin != NETLIST)
    ]


def format_property_value(toml_value: object) -> str:
    """Format a written value for messages. A pair becomes "low to high"."""
    text = " to ".join(map(str, toml_value)) if isinstance(toml_value, list) else str(toml_value)
    # A centered value is stored with all its digits, which no reader of a message wants.
    return re.sub(r"\d+\.\d{8,}", lambda number: f"{float(number[0]):.7g}", text)


def tolerance_bounds(toml_value: object) -> list[float]:
    """Parse a tolerance like "5%" or "+80/-20%" into [low, high], or raise ValueError."""
    figures = split_tolerance_sides(strip_per_kelvin_suffix(toml_value))
    if isinstance(figures, list):
        return sorted(map(number_ignoring_unit, figures))
    size = abs(number_ignoring_unit(figures))
    return [-size, size]


def number_ignoring_unit(toml_value: object) -> float:
    """Parse a quantity like "4.7 kohm" into a float, accepting any unit, or raise ValueError.

    An m directly after the number means milli here, and not metres.
    """
    value, unit = parse_quantity(toml_value)
    is_milli = unit == "m" and re.fullmatch(r"[\d.\s]+m\d*\s*", str(toml_value))
    return parse_si_value_requiring_unit(toml_value, "") if is_milli else value


def property_values_are_equal(property_key: str, one: Any, other: Any) -> bool:
    """Say whether two written values of a part's property, like "1k" and 1000, mean the same."""
    if property_key == "dielectric":
        return parse_dielectric_code(one) == parse_dielectric_code(other)
    table, _, quantity = property_key.partition(".")
    try:
        if table == "ratings":
            pairs = [(parse_rating_value(quantity, one), parse_rating_value(quantity, other))]
        elif property_key == "value":
            pairs = [(number_ignoring_unit(one), number_ignoring_unit(other))]
        else:
            pairs = list(zip(tolerance_bounds(one), tolerance_bounds(other), strict=True))
    except ValueError:
        return False
    return all(math.isclose(*pair, rel_tol=_SAME) for pair in pairs)


def is_drift_key(property_key: str) -> bool:
    """Say whether a part property's key is "dielectric", or a drift like "drift.tempco"."""
    return property_key.startswith("drift.") or property_key == "dielectric"


def is_type_source_or_rating_key(property_key: str) -> bool:
    """Say whether a part property's key is "part", "source" or a rating.

    Those describe the part, but have no effect on its value or its tolerance.
    """
    return property_key in ("part", "source") or property_key.startswith("ratings.")
