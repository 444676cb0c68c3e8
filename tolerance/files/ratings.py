"""The `ratings` of a part: the most that it may be stressed."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from tolerance.files.source import ProblemSource
from tolerance.problem.quantities import in_unit

RATING_UNITS = {
    "power": "W", "voltage": "V", "current": "A", "temperature": "°C", "thermal_resistance": "K/W",
}  # fmt: skip
_PER_WATT = re.compile(r"\s*(?:K|°?C|degC|℃)\s*/\s*W\s*$")
_FRACTION = re.compile(r"\s*(\d{1,3})\s*/\s*([1-9]\d{0,2})\s*W\s*")  # as in 1/16 W


def read_rating(source: ProblemSource, key: str, quantity: str, given: object) -> float:
    """Return the rating at `key` in the unit that `RATING_UNITS` has for its `quantity`."""
    source.choice(key, quantity, RATING_UNITS, "rating")
    with source.at(key):
        return rating_value(quantity, given)


def rating_value(quantity: str, given: object) -> float:
    """Return a rating as a number, or raise ValueError."""
    unit = RATING_UNITS[quantity]
    if isinstance(given, str) and quantity == "power":
        fraction = _FRACTION.fullmatch(given)
        given = int(fraction[1]) / int(fraction[2]) if fraction else given
    if quantity == "thermal_resistance":
        unit = ""
        given = _PER_WATT.sub("", given) if isinstance(given, str) else given
    value = in_unit(given, unit)
    if value <= 0:
        raise ValueError(f"must be above zero, not {given!r}")
    return value


def check_ratings(source: ProblemSource, key: str, ratings: Mapping[str, Any]) -> None:
    """Refuse a wrong entry in the `ratings` of the table at `key`."""
    for quantity, given in ratings.items():
        read_rating(source, f"{key}.ratings.{quantity}", quantity, given)
