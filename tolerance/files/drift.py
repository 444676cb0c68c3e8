"""A parameter's keys `tempco`, `aging` and `drift`, which together are its terms of drift."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tolerance.files.ranges import read_deviation_range, units_written_in_tolerance
from tolerance.files.schema import ParameterTable
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.drift import KEYED_TERMS, TEMPCO, value_needed_to_stay_positive
from tolerance.problem.parameter import ROOM_TEMPERATURE, DriftTerm, Parameter, Range
from tolerance.problem.units import SHARES

NEEDS_TEMPERATURE = "needs a range of temperature; add [conditions] with temperature = [-40, 85]"
_PER_KELVIN = re.compile(r"\s*/\s*(?:K|°?C|degC|℃)\b")


def collect_drift_entries(
    problem_file: ProblemReadingContext, toml_key: str, toml_entry: Mapping[str, Any]
) -> dict[str, Any]:
    """Return a parameter's `tempco`, `aging` and `drift` entries in one dict, unparsed."""
    terms = {name: toml_entry[name] for name in KEYED_TERMS if name in toml_entry}
    for name, given in toml_entry.get("drift", {}).items():
        if name in terms:
            raise problem_file.error(
                f"{toml_key}.drift.{name}", f"is given as {toml_key}.{name} too; keep one"
            )
        if not name.strip():
            raise problem_file.error(
                f"{toml_key}.drift", 'has a term with no name; write life = "0.5%"'
            )
        terms[name] = given
    return terms


def dotted_key_of_drift_term(parameter_key: str, term_name: str) -> str:
    """Return the dotted key of a drift term for messages, like "parameters.R1.tempco"."""
    return (
        f"{parameter_key}.{term_name}"
        if term_name in KEYED_TERMS
        else f"{parameter_key}.drift.{term_name}"
    )


def is_absolute_drift(toml_value: object) -> bool:
    """Say whether a drift term is absolute, like "2 mV", and not relative, like "0.5%"."""
    return bool(units_in_drift_term(toml_value) - {"%"})


def drifts_with_temperature(table: ParameterTable) -> bool:
    """Say whether a parameter's table has a dielectric code or a nonzero tempco."""
    return bool(table.dielectric or units_in_drift_term(table.drift.get(TEMPCO)))


def units_in_drift_term(toml_value: object) -> set[str | None]:
    """Return the units of the nonzero numbers in a drift term, with None for a bare number."""
    return units_written_in_tolerance(strip_per_kelvin_suffix(toml_value))


def read_drift_terms(
    problem_file: ProblemReadingContext, toml_key: str, drift_entries: Mapping[str, Any], unit: str
) -> tuple[DriftTerm, ...]:
    """Parse the drift terms of a part whose value is in `unit`, leaving out any of zero."""
    terms = (
        _read_drift_term(problem_file, dotted_key_of_drift_term(toml_key, n), n, given, unit)
        for n, given in drift_entries.items()
    )
    return tuple(term for term in terms if term.low or term.high)


def with_drift(
    problem_file: ProblemReadingContext,
    parameter: Parameter,
    table: ParameterTable,
    temperature_range: Range | None,
) -> Parameter:
    """Return the parameter with the drift terms (tempco, aging and others) of its `table`.

    `temperature_range` is the range of the operating temperature, if the problem has one.
    """
    key = f"parameters.{parameter.name}"
    terms = read_drift_terms(problem_file, key, table.drift, parameter.unit)
    if parameter.unit in SHARES and not parameter.value:  # a share of 0% can only mean points
        terms = tuple(term._replace(relative=False) for term in terms)
    for term in terms:
        _validate_drift_term(
            problem_file,
            dotted_key_of_drift_term(key, term.name),
            term,
            parameter,
            temperature_range,
        )
    parameter = replace(parameter, drift=terms)
    floor = value_needed_to_stay_positive(
        parameter, temperature_range or (ROOM_TEMPERATURE, ROOM_TEMPERATURE)
    )
    if parameter.positive and floor >= parameter.least_initial_value(parameter.value) > 0:
        amount = next(term for term in terms if not term.relative)
        raise problem_file.error(
            dotted_key_of_drift_term(key, amount.name),
            "takes the part through zero, with its tolerance and other drift; check its unit",
        )
    return replace(parameter, drift_floor=floor)


def _read_drift_term(
    problem_file: ProblemReadingContext, toml_key: str, name: str, toml_value: object, unit: str
) -> DriftTerm:
    per_kelvin = name == TEMPCO
    figures = strip_per_kelvin_suffix(toml_value)
    if figures != toml_value and not per_kelvin:
        raise problem_file.error(
            toml_key, "is given per kelvin, which only a tempco can be; write it as that"
        )
    # A bare 100e-6 is far likelier to be meant as a share than as that many ohms.
    if unit not in ("", *SHARES) and None in units_written_in_tolerance(figures):
        share, amount = ("100 ppm", f"2 u{unit}/K") if per_kelvin else ("0.5%", f"2 m{unit}")
        raise problem_file.error(
            toml_key,
            f'must be a share of the value, like "{share}", or an amount with its unit, like '
            f'"{amount}"',
        )
    low, high, relative = read_deviation_range(problem_file, toml_key, figures, unit)
    return DriftTerm(name, low + 0.0, high, relative, per_kelvin)  # no negative zero


def _validate_drift_term(
    problem_file: ProblemReadingContext,
    toml_key: str,
    term: DriftTerm,
    parameter: Parameter,
    temperature_range: Range | None,
) -> None:
    """Refuse a drift term that cannot be right, and warn of one that may be miswritten."""
    multipliers = [1.0]
    if term.per_kelvin:
        if temperature_range is None:
            raise problem_file.error(toml_key, NEEDS_TEMPERATURE)
        multipliers = [temperature - ROOM_TEMPERATURE for temperature in temperature_range]
    least = min(end * multiplier for end in (term.low, term.high) for multiplier in multipliers)
    if term.relative and least <= -1:
        raise problem_file.error(toml_key, "takes the value through zero; check its unit")
    if term.relative and not parameter.value:
        example = f"2 u{parameter.unit}/K" if term.per_kelvin else f"2 m{parameter.unit}"
        problem_file.warn(
            f"{toml_key} is a share, but {parameter.name} is 0. If it is meant as an amount, write "
            "it "
            f'like "{example}".'
        )
    if not term.relative and not parameter.unit and parameter.value:
        problem_file.warn(
            f"{toml_key} is a bare number, which is read as an amount. If it is meant as a share, "
            "write it in % or ppm."
        )


def strip_per_kelvin_suffix(toml_value: object) -> object:
    """Return a tempco, or a pair of them, without the "/K": "100 ppm/K" gives "100 ppm"."""
    if isinstance(toml_value, list):
        return [strip_per_kelvin_suffix(side) for side in toml_value]
    return _PER_KELVIN.sub("", toml_value) if isinstance(toml_value, str) else toml_value
