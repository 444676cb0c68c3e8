"""The [conditions] table, and the parameters' keys for drift with temperature and age."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

from tolerance.files.parameter_entry import read_range
from tolerance.files.schema import ParameterTable
from tolerance.files.source import Source
from tolerance.problem.parameter import ROOM_TEMPERATURE, TEMPERATURE, DriftTerm, Parameter, Range

NEEDS_TEMPERATURE = "needs a range of temperature; add [conditions] with temperature = [-40, 85]"
_ABSOLUTE_ZERO = -273.15
_PER_KELVIN = re.compile(r"\s*/\s*(?:K|°?C|degC|℃)\b")


def read_condition(source: Source, name: str, given: object, unit: str) -> Range:
    """Read a condition's range. One value is a range without width."""
    key, ends = f"conditions.{name}", given if isinstance(given, list) else [given, given]
    if len(ends) != 2:
        raise source.error(key, "must be a range like [-40, 85]; every value between is checked")
    low, high = (source.quantity(key, end, unit) for end in ends)
    if low > high:
        raise source.error(key, f"is reversed; write [{ends[1]!r}, {ends[0]!r}]")
    if name == TEMPERATURE and low < _ABSOLUTE_ZERO:
        raise source.error(key, "is below absolute zero; give it in degrees Celsius")
    return low, high


def as_condition(source: Source, p: Parameter, ends: Range) -> Parameter:
    """Return the parameter as a condition that takes every value between `ends`."""
    low, high = ends
    if p.positive and low <= 0:
        raise source.error(f"conditions.{p.name}", "takes the part through zero; start above 0")
    return replace(
        p, tolerance=(high - low) / 2, bias=(high + low) / 2 - p.value, relative=False,
        fixed=True, cost=0.0, condition=ends,
    )  # fmt: skip


def with_drift(
    source: Source, p: Parameter, table: ParameterTable, span: Range | None
) -> Parameter:
    """Add the parameter's `tempco` and `aging`. `span` is the range of the temperature."""
    key = f"parameters.{p.name}"
    tempco, aging = read_drift(source, key, table)
    if any(tempco) and span is None:
        raise source.error(f"{key}.tempco", NEEDS_TEMPERATURE)
    changes = [share * (end - ROOM_TEMPERATURE) for share in tempco for end in span or ()]
    for name, least in (("tempco", min(changes, default=0)), ("aging", aging[0])):
        if least <= -1:
            raise source.error(f"{key}.{name}", "takes the value through zero; check its unit")
    terms = DriftTerm("tempco", *tempco, per_kelvin=True), DriftTerm("aging", *aging)
    return replace(p, drift=tuple(term for term in terms if term.low or term.high))


def read_drift(source: Source, key: str, table: ParameterTable) -> tuple[Range, Range]:
    """Return the ranges of a table's `tempco` and `aging`."""
    tempco = _shares(source, f"{key}.tempco", _without_kelvin(table.tempco), "100 ppm")
    return tempco, _shares(source, f"{key}.aging", table.aging, "0.5%")


def _without_kelvin(given: object) -> object:
    if isinstance(given, list):
        return [_without_kelvin(side) for side in given]
    return _PER_KELVIN.sub("", given) if isinstance(given, str) else given


def _shares(source: Source, key: str, given: object, example: str) -> Range:
    low, high, relative = read_range(source, key, given, "")
    if (low or high) and not relative:
        raise source.error(key, f'must be a share of the value, like "{example}"')
    return low + 0.0, high


def with_worst_temperature(
    source: Source, parameters: list[Parameter], used: Collection[str]
) -> list[Parameter]:
    """Hold the temperature at its end furthest from 25 °C, where no other can be worse.

    That is so if it acts only through coefficients of plus or minus some amount, since each part's
    range is then widest there.
    """
    found = [p for p in parameters if p.name == TEMPERATURE and p.condition]
    if not found or TEMPERATURE in used or any(sum(p.tempco) for p in parameters):
        return parameters
    if not any(any(p.tempco) for p in parameters):
        source.warn("Nothing in the circuit depends on the temperature. Give its parts a tempco.")
    [old] = found
    far = max(old.condition or (), key=lambda end: abs(end - ROOM_TEMPERATURE))
    new = replace(old, tolerance=0.0, bias=far - old.value)
    return [new if p is old else p for p in parameters]
