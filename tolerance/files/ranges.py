"""Parsing tolerances, which may be written as "5%", "±0.1 pF", "+80/-20%" or a pair."""

from __future__ import annotations

import re

from tolerance.files.source import ProblemReadingContext
from tolerance.problem.quantities import parse_quantity, parse_si_value_requiring_unit

_SIDE = r"([+\-−]?\s*[\d.]+(?:[eE][+-]?\d+)?)\s*([^\d\s/,+\-−]*)"
_BOTH_SIDES = re.compile(rf"{_SIDE}\s*/\s*(?=[+\-−]){_SIDE}")  # as in "+80/-20%"


def read_deviation_range(
    problem_file: ProblemReadingContext, toml_key: str, toml_value: object, unit: str
) -> tuple[float, float, bool]:
    """Parse a tolerance or a drift into (low, high, whether they are relative).

    A single number means plus or minus that much. A pair is a list, or text like "+80/-20%".
    """

    def read_side(entry: object) -> tuple[float, bool]:
        with problem_file.raising_input_errors_for_key(toml_key):
            figure = parse_quantity(entry)
            if figure.unit == "%":
                return figure.value, True
            return parse_si_value_requiring_unit(entry, unit, is_difference=True), False

    if toml_value is None:
        return 0.0, 0.0, False
    figures = split_tolerance_sides(toml_value)
    if not isinstance(figures, list):
        size, relative = read_side(figures)
        if size < 0:
            raise problem_file.error(
                toml_key, f'must not be negative; write one side alone as ["{figures}", 0]'
            )
        if size and str(figures).startswith("+"):
            problem_file.warn(
                f'{toml_key} is "{figures}", which is read as ±{str(figures)[1:].strip()}. Write a '
                f'one-sided tolerance as a pair: [0, "{figures}"].'
            )
        return -size, size, relative
    if len(figures) != 2:
        raise problem_file.error(toml_key, 'must be one figure, or a pair like ["-20%", "+80%"]')
    sides = [read_side(figure) for figure in figures]
    if isinstance(toml_value, str):  # "+80/-20%" may have either side first
        sides.sort()
    (low, low_relative), (high, high_relative) = sides
    if low and high and low_relative != high_relative:
        raise problem_file.error(
            toml_key, "has a share and an absolute amount; write both sides alike"
        )
    if low > high:
        raise problem_file.error(toml_key, f"is reversed; write [{figures[1]!r}, {figures[0]!r}]")
    return low, high, low_relative if low else high_relative


def read_downward_deviation(
    problem_file: ProblemReadingContext, toml_key: str, toml_value: object, unit: str
) -> tuple[float, bool]:
    """Parse a tolerance. Return its downward deviation, and whether that is relative.

    For example, "+80/-20%" gives (0.2, True).
    """
    low, _, relative = read_deviation_range(problem_file, toml_key, toml_value, unit)
    return -low, relative


def units_written_in_tolerance(toml_value: object) -> set[str | None]:
    """Return the units of the nonzero numbers in a tolerance, with None for a bare number.

    A number that cannot be read is passed over, since `read_deviation_range` reports it.
    """
    figures = split_tolerance_sides(toml_value)
    units = set()
    for entry in figures if isinstance(figures, list) else [figures]:
        try:
            figure = parse_quantity(entry)
        except ValueError:
            continue
        if figure.value:
            units.add(figure.unit)
    return units


def split_tolerance_sides(toml_value: object) -> object:
    """Strip any ± from a written tolerance, and split one like "+80/-20%" into a list."""
    if not isinstance(toml_value, str):
        return toml_value
    text = toml_value.strip().removeprefix("±").removeprefix("+/-").removeprefix("+-")
    both = _BOTH_SIDES.fullmatch(text)
    if not both:
        return text
    first, first_unit, second, second_unit = both.groups()
    return [first + (first_unit or second_unit), second + second_unit]
