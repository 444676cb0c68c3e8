"""The `ratings` of a part: the most that it may be stressed."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from tolerance.files.source import ProblemReadingContext
from tolerance.problem.quantities import parse_si_value_requiring_unit

RATING_UNITS = {
    "power": "W", "voltage": "V", "current": "A", "temperature": "°C", "thermal_resistance": "K/W",
}  # fmt: skip
_PER_WATT = re.compile(r"\s*(?:K|°?C|degC|℃)\s*/\s*W\s*$")
_FRACTION = re.compile(r"\s*(\d{1,3})\s*/\s*([1-9]\d{0,2})\s*W\s*")  # as in 1/16 W


def read_rating(
    problem_file: ProblemReadingContext, toml_key: str, quantity: str, toml_value: object
) -> float:
    """Parse a part's rating at `toml_key` into a number, in the unit of its `quantity`.

    The `quantity` is a key of `RATING_UNITS`, such as "power".
    """
    problem_file.validate_choice(toml_key, quantity, RATING_UNITS, "rating")
    with problem_file.raising_input_errors_for_key(toml_key):
        return parse_rating_value(quantity, toml_value)


def parse_rating_value(quantity: str, toml_value: object) -> float:
    """Parse a part's rating, like "250 mW", into a number, or raise ValueError."""
    unit = RATING_UNITS[quantity]
    if isinstance(toml_value, str) and quantity == "power":
        fraction = _FRACTION.fullmatch(toml_value)
        toml_value = int(fraction[1]) / int(fraction[2]) if fraction else toml_value
    if quantity == "thermal_resistance":
        unit = ""
        toml_value = _PER_WATT.sub("", toml_value) if isinstance(toml_value, str) else toml_value
    value = parse_si_value_requiring_unit(toml_value, unit)
    if value <= 0:
        raise ValueError(f"must be above zero, not {toml_value!r}")
    return value


def validate_part_ratings(
    problem_file: ProblemReadingContext, toml_key: str, ratings: Mapping[str, Any]
) -> None:
    """Raise an error if any of a part's `ratings`, such as its power, is invalid.

    `toml_key` is the dotted key of the table that holds them.
    """
    for quantity, given in ratings.items():
        read_rating(problem_file, f"{toml_key}.ratings.{quantity}", quantity, given)
