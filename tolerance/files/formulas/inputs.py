"""Parameters that only formulas use, whose units come from how their values are written."""

from __future__ import annotations

import re
from contextlib import suppress

from design.symbolic.expressions import Ref
from tolerance.files.parameter_entry import scatter_unit
from tolerance.files.parameters import ParameterReader
from tolerance.files.ranges import stated_units
from tolerance.files.source import ProblemSource
from tolerance.problem.quantities import parse_as_written, parse_quantity
from tolerance.problem.units import SHARES

_KILO_OR_KELVIN = re.compile(r"[\d.]+K")


def use_parameter(
    source: ProblemSource, parameters: ParameterReader, key: str, name: str
) -> tuple[Ref, str | None]:
    """Mark the parameter `name` as used by the formula at `key`.

    Return a reference to the parameter, and its unit or None.
    """
    unit = parameters.unit_of(name)
    if unit is not None:
        return parameters.use(key, name), unit or None
    figures = _written_values(parameters, name)
    unit = _written_unit(parameters, name, figures)
    _warn_of_ambiguous_value(source, parameters, name, figures, unit)
    positive = unit not in SHARES and parameters.looks_positive(name)
    return parameters.use(key, name, unit or "", positive), unit


def _written_values(parameters: ParameterReader, name: str) -> list[object]:
    """Return a parameter's nominal value and the ends of its range, as they are written."""
    table = parameters.tables[name]
    ends = parameters.conditions.get(name, table.range)
    figures = [table.value, *(ends if isinstance(ends, list) else [ends])]
    return [figure for figure in figures if figure is not None]


def _written_unit(parameters: ParameterReader, name: str, figures: list[object]) -> str | None:
    """Return the unit in which the user wrote a parameter's value or range, or None.

    If those have no unit, the unit of an absolute tolerance or drift is used.
    """
    for figure in figures:
        with suppress(ValueError):  # building the parameter reports it
            unit = parse_as_written(figure).unit
            if unit is not None:
                return unit
    return scatter_unit(parameters.tables[name]) or None


def _warn_of_ambiguous_value(
    source: ProblemSource,
    parameters: ParameterReader,
    name: str,
    figures: list[object],
    unit: str | None,
) -> None:
    """Warn of a parameter's value that may be misread, such as "300K" meant as kelvin."""
    if not figures:
        return
    written = str(figures[0]).strip()
    is_resistor = name.startswith("R")
    if unit in ("K", "m") and is_resistor and written.endswith(f" {unit}"):
        word = "kelvin" if unit == "K" else "metres"
        source.warn(f'{name} = "{written}" is read in {word}. For a resistor, write the unit ohm.')
    if _KILO_OR_KELVIN.fullmatch(written) and not is_resistor:
        source.warn(f'{name} = "{written}" is read as thousands. For kelvin, put a space before K.')
    if "rad/s" in written:
        source.warn(f'{name} = "{written}" is held in Hz, so a formula needs 2 * pi * {name}.')
    tolerance = parameters.tables[name].tolerance
    if unit in SHARES and "%" in stated_units(tolerance) and parse_quantity(written).value:
        source.warn(
            f"The tolerance of {name} is read as a share of its {written}. For percentage points, "
            "give it a range."
        )
