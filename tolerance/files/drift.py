"""A parameter's keys `tempco`, `aging` and `drift`, which together are its terms of drift."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tolerance.files.ranges import read_deviation_range, stated_units
from tolerance.files.schema import ParameterTable
from tolerance.files.source import ProblemSource
from tolerance.problem.drift import KEYED_TERMS, TEMPCO, drift_floor
from tolerance.problem.parameter import ROOM_TEMPERATURE, DriftTerm, Parameter, Range
from tolerance.problem.units import SHARES

NEEDS_TEMPERATURE = "needs a range of temperature; add [conditions] with temperature = [-40, 85]"
_PER_KELVIN = re.compile(r"\s*/\s*(?:K|°?C|degC|℃)\b")


def gather_terms(source: ProblemSource, key: str, entry: Mapping[str, Any]) -> dict[str, Any]:
    """Return a parameter's `tempco`, `aging` and `drift` entries in one dict, unparsed."""
    terms = {name: entry[name] for name in KEYED_TERMS if name in entry}
    for name, given in entry.get("drift", {}).items():
        if name in terms:
            raise source.error(f"{key}.drift.{name}", f"is given as {key}.{name} too; keep one")
        if not name.strip():
            raise source.error(f"{key}.drift", 'has a term with no name; write life = "0.5%"')
        terms[name] = given
    return terms


def term_key(key: str, name: str) -> str:
    """Return the dotted key of a drift term for messages, like "parameters.R1.tempco"."""
    return f"{key}.{name}" if name in KEYED_TERMS else f"{key}.drift.{name}"


def is_amount(given: object) -> bool:
    """Say whether a drift term is absolute, like "2 mV", and not relative, like "0.5%"."""
    return bool(units_of_term(given) - {"%"})


def follows_temperature(table: ParameterTable) -> bool:
    """Say whether a parameter's table has a dielectric code or a nonzero tempco."""
    return bool(table.dielectric or units_of_term(table.drift.get(TEMPCO)))


def units_of_term(given: object) -> set[str | None]:
    """Return the units of the nonzero numbers in a drift term, with None for a bare number."""
    return stated_units(without_kelvin(given))


def read_terms(
    source: ProblemSource, key: str, written: Mapping[str, Any], unit: str
) -> tuple[DriftTerm, ...]:
    """Parse the drift terms of a part whose value is in `unit`, leaving out any of zero."""
    terms = (_read_term(source, term_key(key, n), n, given, unit) for n, given in written.items())
    return tuple(term for term in terms if term.low or term.high)


def with_drift(
    source: ProblemSource, parameter: Parameter, table: ParameterTable, temperatures: Range | None
) -> Parameter:
    """Return the parameter with the drift terms (tempco, aging and others) of its `table`.

    `temperatures` is the range of the operating temperature, if the problem has one.
    """
    key = f"parameters.{parameter.name}"
    terms = read_terms(source, key, table.drift, parameter.unit)
    if parameter.unit in SHARES and not parameter.value:  # a share of 0% can only mean points
        terms = tuple(term._replace(relative=False) for term in terms)
    for term in terms:
        _check_term(source, term_key(key, term.name), term, parameter, temperatures)
    parameter = replace(parameter, drift=terms)
    floor = drift_floor(parameter, temperatures or (ROOM_TEMPERATURE, ROOM_TEMPERATURE))
    if parameter.positive and floor >= parameter.least_initial_value(parameter.value) > 0:
        amount = next(term for term in terms if not term.relative)
        raise source.error(
            term_key(key, amount.name),
            "takes the part through zero, with its tolerance and other drift; check its unit",
        )
    return replace(parameter, drift_floor=floor)


def _read_term(source: ProblemSource, key: str, name: str, given: object, unit: str) -> DriftTerm:
    per_kelvin = name == TEMPCO
    figures = without_kelvin(given)
    if figures != given and not per_kelvin:
        raise source.error(key, "is given per kelvin, which only a tempco can be; write it as that")
    # A bare 100e-6 is far likelier to be meant as a share than as that many ohms.
    if unit not in ("", *SHARES) and None in stated_units(figures):
        share, amount = ("100 ppm", f"2 u{unit}/K") if per_kelvin else ("0.5%", f"2 m{unit}")
        raise source.error(
            key,
            f'must be a share of the value, like "{share}", or an amount with its unit, like '
            f'"{amount}"',
        )
    low, high, relative = read_deviation_range(source, key, figures, unit)
    return DriftTerm(name, low + 0.0, high, relative, per_kelvin)  # no negative zero


def _check_term(
    source: ProblemSource,
    key: str,
    term: DriftTerm,
    parameter: Parameter,
    temperatures: Range | None,
) -> None:
    """Refuse a drift term that cannot be right, and warn of one that may be miswritten."""
    multipliers = [1.0]
    if term.per_kelvin:
        if temperatures is None:
            raise source.error(key, NEEDS_TEMPERATURE)
        multipliers = [temperature - ROOM_TEMPERATURE for temperature in temperatures]
    least = min(end * multiplier for end in (term.low, term.high) for multiplier in multipliers)
    if term.relative and least <= -1:
        raise source.error(key, "takes the value through zero; check its unit")
    if term.relative and not parameter.value:
        example = f"2 u{parameter.unit}/K" if term.per_kelvin else f"2 m{parameter.unit}"
        source.warn(
            f"{key} is a share, but {parameter.name} is 0. If it is meant as an amount, write it "
            f'like "{example}".'
        )
    if not term.relative and not parameter.unit and parameter.value:
        source.warn(
            f"{key} is a bare number, which is read as an amount. If it is meant as a share, write "
            "it in % or ppm."
        )


def without_kelvin(given: object) -> object:
    """Return a tempco, or a pair of them, without the "/K": "100 ppm/K" gives "100 ppm"."""
    if isinstance(given, list):
        return [without_kelvin(side) for side in given]
    return _PER_KELVIN.sub("", given) if isinstance(given, str) else given
