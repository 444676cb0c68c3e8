"""Parameters that only formulas use, whose units come from how their values are written."""

from __future__ import annotations

import re
from contextlib import suppress

from design.symbolic.expressions import ParameterReference
from tolerance.files.parameter_entry import unit_of_tolerance_or_drift
from tolerance.files.parameters import ParameterReader
from tolerance.files.ranges import units_written_in_tolerance
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.quantities import parse_quantity, parse_quantity_of_any_unit
from tolerance.problem.units import SHARES

_KILO_OR_KELVIN = re.compile(r"[\d.]+K")


def reference_and_unit_of_parameter(
    problem_file: ProblemReadingContext, parameters: ParameterReader, toml_key: str, name: str
) -> tuple[ParameterReference, str | None]:
    """Mark the parameter `name` as used by the formula at `toml_key`.

    Return a reference to the parameter, and its unit or None.
    """
    unit = parameters.unit_required_by_circuit(name)
    if unit is not None:
        return parameters.use_parameter_and_get_reference(toml_key, name), unit or None
    figures = _nominal_and_range_as_written(parameters, name)
    unit = _unit_written_in_entry(parameters, name, figures)
    _warn_of_ambiguous_value(problem_file, parameters, name, figures, unit)
    positive = unit not in SHARES and parameters.likely_must_stay_positive(name)
    return parameters.use_parameter_and_get_reference(toml_key, name, unit or "", positive), unit


def _nominal_and_range_as_written(parameters: ParameterReader, name: str) -> list[object]:
    """Return a parameter's nominal value and the ends of its range, as they are written."""
    table = parameters.tables[name]
    ends = parameters.conditions.get(name, table.range)
    figures = [table.value, *(ends if isinstance(ends, list) else [ends])]
    return [figure for figure in figures if figure is not None]


def _unit_written_in_entry(
    parameters: ParameterReader, name: str, written_values: list[object]
) -> str | None:
    """Return the unit in which the user wrote a parameter's value or range, or None.

    If those have no unit, the unit of an absolute tolerance or drift is used.
    """
    for figure in written_values:
        with suppress(ValueError):  # building the parameter reports it
            unit = parse_quantity_of_any_unit(figure).unit
            if unit is not None:
                return unit
    return unit_of_tolerance_or_drift(parameters.tables[name]) or None


def _warn_of_ambiguous_value(
    problem_file: ProblemReadingContext,
    parameters: ParameterReader,
    name: str,
    written_values: list[object],
    unit: str | None,
) -> None:
    """Warn of a parameter's value that may be misread, such as "300K" meant as kelvin."""
    if not written_values:
        return
    written = str(written_values[0]).strip()
    is_resistor = name.startswith("R")
    if unit in ("K", "m") and is_resistor and written.endswith(f" {unit}"):
        word = "kelvin" if unit == "K" else "metres"
        problem_file.warn(
            f'{name} = "{written}" is read in {word}. For a resistor, write the unit ohm.'
        )
    if _KILO_OR_KELVIN.fullmatch(written) and not is_resistor:
        problem_file.warn(
            f'{name} = "{written}" is read as thousands. For kelvin, put a space before K.'
        )
    if "rad/s" in written:
        problem_file.warn(
            f'{name} = "{written}" is held in Hz, so a formula needs 2 * pi * {name}.'
        )
    tolerance = parameters.tables[name].tolerance
    if (
        unit in SHARES
        and "%" in units_written_in_tolerance(tolerance)
        and parse_quantity(written).value
    ):
        problem_file.warn(
            f"The tolerance of {name} is read as a share of its {written}. For percentage points, "
            "give it a range."
        )
