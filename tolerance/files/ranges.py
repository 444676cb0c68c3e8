"""Parsing tolerances, which may be written as "5%", "±0.1 pF", "+80/-20%" or a pair."""

from __future__ import annotations

import re

from tolerance.files.source import ProblemSource
from tolerance.problem.quantities import in_unit, parse_quantity

_SIDE = r"([+\-−]?\s*[\d.]+(?:[eE][+-]?\d+)?)\s*([^\d\s/,+\-−]*)"
_BOTH_SIDES = re.compile(rf"{_SIDE}\s*/\s*(?=[+\-−]){_SIDE}")  # as in "+80/-20%"


def read_deviation_range(
    source: ProblemSource, key: str, given: object, unit: str
) -> tuple[float, float, bool]:
    """Parse a tolerance or a drift into (low, high, whether they are relative).

    A single number means plus or minus that much. A pair is a list, or text like "+80/-20%".
    """

    def read_side(entry: object) -> tuple[float, bool]:
        with source.at(key):
            figure = parse_quantity(entry)
            if figure.unit == "%":
                return figure.value, True
            return in_unit(entry, unit, difference=True), False

    if given is None:
        return 0.0, 0.0, False
    figures = split_tolerance_sides(given)
    if not isinstance(figures, list):
        size, relative = read_side(figures)
        if size < 0:
            raise source.error(
                key, f'must not be negative; write one side alone as ["{figures}", 0]'
            )
        if size and str(figures).startswith("+"):
            source.warn(
                f'{key} is "{figures}", which is read as ±{str(figures)[1:].strip()}. Write a '
                f'one-sided tolerance as a pair: [0, "{figures}"].'
            )
        return -size, size, relative
    if len(figures) != 2:
        raise source.error(key, 'must be one figure, or a pair like ["-20%", "+80%"]')
    sides = [read_side(figure) for figure in figures]
    if isinstance(given, str):  # "+80/-20%" may have either side first
        sides.sort()
    (low, low_relative), (high, high_relative) = sides
    if low and high and low_relative != high_relative:
        raise source.error(key, "has a share and an absolute amount; write both sides alike")
    if low > high:
        raise source.error(key, f"is reversed; write [{figures[1]!r}, {figures[0]!r}]")
    return low, high, low_relative if low else high_relative


def read_tolerance(source: ProblemSource, key: str, given: object, unit: str) -> tuple[float, bool]:
    """Parse a tolerance. Return its downward deviation, and whether that is relative.

    For example, "+80/-20%" gives (0.2, True).
    """
    low, _, relative = read_deviation_range(source, key, given, unit)
    return -low, relative


def stated_units(given: object) -> set[str | None]:
    """Return the units of the nonzero numbers in a tolerance, with None for a bare number.

    A number that cannot be read is passed over, since `read_deviation_range` reports it.
    """
    figures = split_tolerance_sides(given)
    units = set()
    for entry in figures if isinstance(figures, list) else [figures]:
        try:
            figure = parse_quantity(entry)
        except ValueError:
            continue
        if figure.value:
            units.add(figure.unit)
    return units


def split_tolerance_sides(given: object) -> object:
    """Strip any ± from a written tolerance, and split one like "+80/-20%" into a list."""
    if not isinstance(given, str):
        return given
    text = given.strip().removeprefix("±").removeprefix("+/-").removeprefix("+-")
    both = _BOTH_SIDES.fullmatch(text)
    if not both:
        return text
    first, first_unit, second, second_unit = both.groups()
    return [first + (first_unit or second_unit), second + second_unit]
