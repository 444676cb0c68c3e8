"""A part's figures, which are its datasheet data: value, tolerance, drift and ratings.

Each figure records where it was written, and one source's figures can override another's.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from tolerance.files.dielectrics import dielectric_of
from tolerance.files.drift import without_kelvin
from tolerance.files.parameter_entry import NOT_WITH_A_RANGE
from tolerance.files.ranges import split_tolerance_sides
from tolerance.files.ratings import rating_value
from tolerance.files.schema import ParameterTable
from tolerance.files.source import ProblemSource
from tolerance.problem.drift import KEYED_TERMS, TEMPCO
from tolerance.problem.problem import FigureOrigin
from tolerance.problem.quantities import in_unit, parse_quantity

NETLIST = "the netlist"  # as an origin
_SAME = 1e-9  # Two figures that differ by less than this share are one, spelt in two ways.
_NESTED = ("drift", "ratings")  # Each entry of these tables is a figure of its own.


class PartFigure(NamedTuple):
    """One property of a part, such as its tolerance: the unparsed value and its origin."""

    given: Any
    origin: str  # like "parts.thin-film in ../parts.toml" or "bom.csv row 12"
    source: str = ""  # the document that this place cites


# By key, like "tolerance", "drift.tempco" or "ratings.power".
Figures = dict[str, PartFigure]


def figures_of(keys: Mapping[str, Any], origin: str) -> Figures:
    """Convert a dict of a parameter's keys into a flat dict of `PartFigure`, by dotted key.

    A nested entry gets a key like "drift.tempco". Each entry records `origin` as the place where it
    was written. All drift terms in `keys` must already be under `drift`.
    """
    cited = keys.get("source") or ""
    flat = {name: given for name, given in keys.items() if name not in _NESTED}
    for table in _NESTED:
        flat |= {f"{table}.{name}": given for name, given in keys.get(table, {}).items()}
    return {name: PartFigure(given, origin, cited) for name, given in flat.items()}


def figures_at(source: ProblemSource, key: str, table: ParameterTable) -> Figures:
    """Convert a parameter's validated `table` into a flat dict of `PartFigure`, by dotted key.

    Each entry records that it was written at `key`, and in which included file.
    """
    figures = figures_of({name: getattr(table, name) for name in table.model_fields_set}, key)
    for name, figure in figures.items():
        file = source.file_of(f"{key}.{written_key(name)}")
        if file:
            figures[name] = figure._replace(origin=f"{key} in {file}")
    return figures


def overlay(*layers: Figures) -> Figures:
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


def as_parameter_table(figures: Figures) -> ParameterTable:
    """Convert a part's flattened data, like "drift.tempco", back into a `ParameterTable`."""
    keys: dict[str, Any] = {table: {} for table in _NESTED}
    for key, figure in figures.items():
        table, _, name = key.partition(".")
        if name:
            keys[table][name] = figure.given
        else:
            keys[key] = figure.given
    return ParameterTable.model_construct(**keys)


def written_key(key: str) -> str:
    """Return a flattened key as a problem file spells it: "drift.tempco" gives "tempco"."""
    term = key.removeprefix("drift.")
    return term if term in KEYED_TERMS else key


def origins_of(name: str, figures: Figures) -> list[FigureOrigin]:
    """List where the value, the tolerance and the drift of a parameter came from."""
    return [
        FigureOrigin(name, written_key(key), figure_text(figure.given), *figure[1:])
        for key, figure in figures.items()
        if key in ("tolerance", "range")
        or is_drift(key)
        or (key == "value" and figure.origin != NETLIST)
    ]


def figure_text(given: object) -> str:
    """Format a written value for messages. A pair becomes "low to high"."""
    text = " to ".join(map(str, given)) if isinstance(given, list) else str(given)
    # A centered value is stored with all its digits, which no reader of a message wants.
    return re.sub(r"\d+\.\d{8,}", lambda number: f"{float(number[0]):.7g}", text)


def tolerance_bounds(given: object) -> list[float]:
    """Parse a tolerance like "5%" or "+80/-20%" into [low, high], or raise ValueError."""
    figures = split_tolerance_sides(without_kelvin(given))
    if isinstance(figures, list):
        return sorted(map(plain_number, figures))
    size = abs(plain_number(figures))
    return [-size, size]


def plain_number(given: object) -> float:
    """Parse a quantity like "4.7 kohm" into a float, accepting any unit, or raise ValueError.

    An m directly after the number means milli here, and not metres.
    """
    value, unit = parse_quantity(given)
    is_milli = unit == "m" and re.fullmatch(r"[\d.\s]+m\d*\s*", str(given))
    return in_unit(given, "") if is_milli else value


def is_same_figure(key: str, one: Any, other: Any) -> bool:
    """Say whether two written values of a part's `key`, like "1k" and 1000, mean the same."""
    if key == "dielectric":
        return dielectric_of(one) == dielectric_of(other)
    table, _, quantity = key.partition(".")
    try:
        if table == "ratings":
            pairs = [(rating_value(quantity, one), rating_value(quantity, other))]
        elif key == "value":
            pairs = [(plain_number(one), plain_number(other))]
        else:
            pairs = list(zip(tolerance_bounds(one), tolerance_bounds(other), strict=True))
    except ValueError:
        return False
    return all(math.isclose(*pair, rel_tol=_SAME) for pair in pairs)


def is_drift(key: str) -> bool:
    """Say whether a part property's `key` is "dielectric", or a drift like "drift.tempco"."""
    return key.startswith("drift.") or key == "dielectric"


def is_description(key: str) -> bool:
    """Say whether a part property's `key` is "part", "source" or a rating.

    Those describe the part, but have no effect on its value or its tolerance.
    """
    return key in ("part", "source") or key.startswith("ratings.")
