"""The [parameters] table. A parameter takes its unit from the fields that use it."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

from design.symbolic.expressions import Expression, Ref, Value, parse_expression
from tolerance.errors import suggestion
from tolerance.files.conditions import as_condition, read_condition, with_worst_temperature
from tolerance.files.drift import follows_temperature, term_key, with_drift
from tolerance.files.parameter_entry import (
    NOT_WITH_A_RANGE,
    read_ends,
    read_parameter,
    read_parameter_table,
)
from tolerance.files.ranges import read_tolerance
from tolerance.files.schema import ParameterTable
from tolerance.files.source import ProblemSource
from tolerance.problem.parameter import ROOM_TEMPERATURE, TEMPERATURE, Parameter
from tolerance.problem.quantities import parse_quantity

# An operator that is not a number's own sign, an exponent's, or the stroke of rad/s.
_ARITHMETIC = re.compile(r"[*^(]|(?<!rad)/|\S\s*(?<!\d[eE])[+-]|^\s*-\s*[^\W\d]")
_IMPEDANCE = re.compile(r"(?i)\.(z0|z_even|z_odd|slope)$")  # fields in ohms that are no resistor's
_NOT_FOR_A_CONDITION = ("tolerance", "range", "tuning", "series", "grades", "sigma")
_PART_UNITS = ("ohm", "F", "H", "m")
_BUILT_IN: dict[str, Value] = {"pi": math.pi, "f": Expression("f")}


class ParameterReader:
    """The reader of [parameters] and [conditions].

    The reader of the circuit asks it for a reference to each parameter that the circuit uses. That
    tells it the parameter's unit, so it can `build` the parameters afterwards.
    """

    def __init__(
        self, source: ProblemSource, given: dict[str, Any], conditions: dict[str, Any]
    ) -> None:
        self._source = source
        self.tables = {
            name: read_parameter_table(source, f"parameters.{name}", entry)
            for name, entry in given.items()
        }
        self._index = {name: index for index, name in enumerate(given)}
        self.conditions: dict[str, Any] = {}  # each one's range as it is written
        self._units: dict[str, tuple[str, str]] = {}  # with the key that set it
        self._used: set[str] = set()
        self._positive: set[str] = set()
        self._defaults: dict[str, float] = {}
        for name, ends in conditions.items():
            self.add_condition(TEMPERATURE if name.lower() == TEMPERATURE else name, ends)

    def __len__(self) -> int:
        return len(self.tables)

    def snapshot(self) -> Callable[[], None]:
        """Return a function that undoes whatever a circuit's reader does from here on."""
        state = {name: copy(value) for name, value in vars(self).items() if name != "_source"}
        return lambda: vars(self).update(state)

    def use(
        self,
        key: str,
        name: str,
        unit: str | None = None,
        positive: bool = False,
        default: float | None = None,
    ) -> Ref:
        """Note that `key` uses the parameter, in `unit` if it sets one.

        `default` is the circuit's own value, which serves if the parameter's table gives none.
        """
        if name not in self.tables:
            hint = suggestion(name, self.tables) if self.tables else "add it to [parameters]"
            raise self._source.error(key, f"unknown parameter {name!r}; {hint}")
        if unit is not None:
            known, first = self._units.setdefault(name, (unit, key))
            if known != unit:
                raise self._source.error(
                    key,
                    f"needs {unit or 'a plain number'}, but {name!r} is {known or 'a plain number'}"
                    f" in {first}; use two parameters",
                )
        self._used.add(name)
        if positive:
            self._positive.add(name)
        if default is not None:
            self._defaults[name] = default
        return Ref(self._index[name])

    def declare(self, key: str, name: str, given: object) -> None:
        """Add a parameter that the circuit implies. [parameters] may override any of its keys."""
        table = read_parameter_table(self._source, key, given)
        if name in self.tables:
            table = _override(table, self.tables[name])
        self.tables[name] = table
        self._index.setdefault(name, len(self._index))

    def add_condition(self, name: str, ends: object) -> None:
        """Make a parameter a condition between `ends`, unless it is one already."""
        if name in self.conditions:
            return
        table = self.tables.get(name, ParameterTable())
        key = f"parameters.{name}"
        unwanted = [f"{key}.{other}" for other in _NOT_FOR_A_CONDITION if getattr(table, other)]
        unwanted += [term_key(key, term) for term, given in table.drift.items() if given]
        if unwanted:
            raise self._source.error(
                unwanted[0], f"is not for a condition; leave it out, or widen conditions.{name}"
            )
        self.tables[name] = table.model_copy(update={"fixed": True})
        self.conditions[name] = ends
        self._index.setdefault(name, len(self._index))
        if name == TEMPERATURE:
            self._units[name] = "°C", f"conditions.{name}"

    def key_of(self, name: str) -> str:
        """Return the key of the problem file that names a parameter."""
        return f"{'conditions' if name in self.conditions else 'parameters'}.{name}"

    def looks_positive(self, name: str, default: float | None = None, part: bool = False) -> bool:
        """Guess from its unit and its tolerance whether a parameter must stay above zero."""
        table = self.tables[name]
        if name in self.conditions:
            return False  # its range is given
        try:
            if table.range is not None:
                range_unit = _stated_unit(table)
                least, _ = read_ends(self._source, name, table.range, range_unit)
                return least > 0 and (part or range_unit in _PART_UNITS)
            value, unit = parse_quantity(default if table.value is None else table.value)
            lowest = 0.0 if table.min is None else parse_quantity(table.min).value
            reach, relative = read_tolerance(self._source, name, table.tolerance, unit or "")
        except ValueError:
            return False  # `build` reports it
        like_a_part = part or relative or unit in _PART_UNITS
        return like_a_part and value > 0 and lowest >= 0 and reach < (1 if relative else value)

    def note_part_value(self, value: Value, unit: str | None) -> None:
        """Note that `value` is a part's value, so that its factors must stay above zero."""
        if isinstance(value, Expression) and value.function in ("Mult", "Div"):
            for operand in value.operands:
                self.note_part_value(operand, None)
        elif isinstance(value, Ref):
            name = list(self._index)[value.index]
            if self.looks_positive(name, self._defaults.get(name), part=True):
                self._positive.add(name)
            if unit:
                self._units.setdefault(name, (unit, "the netlist"))

    def scatters(self, value: Value) -> bool:
        """Say whether a value depends on a parameter that has a tolerance or a range."""
        return self._depends_on(value, lambda table: table.has_tolerance)

    def drifts(self, value: Value, term: str) -> bool:
        """Say whether a value depends on a parameter that has this term of drift."""
        return self._depends_on(value, lambda table: term in table.drift)

    def _depends_on(self, value: Value, test: Callable[[ParameterTable], bool]) -> bool:
        """Look for a parameter that passes the `test`, or any condition but the temperature."""
        if isinstance(value, Ref):
            name = list(self._index)[value.index]
            return name != TEMPERATURE and (name in self.conditions or test(self.tables[name]))
        if isinstance(value, Expression):
            return any(self._depends_on(operand, test) for operand in value.operands)
        return False

    @property
    def any_follows_temperature(self) -> bool:
        """Whether any parameter drifts with the temperature."""
        return any(map(follows_temperature, self.tables.values()))

    def field(self, key: str, given: object, unit: str, positive: bool = True) -> Value:
        """Read a field of the circuit: a quantity, a parameter's name or an expression."""
        if not isinstance(given, str):
            return self._source.quantity(key, given, unit, positive)
        if given in self.tables:
            return self.use(key, given, unit, positive)
        if given.strip().isidentifier():
            return self.use(key, given.strip(), unit, positive)
        if not _ARITHMETIC.search(given):
            return self._source.quantity(key, given, unit, positive)

        def lookup(name: str) -> Value:
            known = name in _BUILT_IN and name not in self.tables
            return _BUILT_IN[name] if known else self.use(key, name)

        with self._source.at(key):
            value = parse_expression(given, lookup)
        if isinstance(value, float):
            return self._source.quantity(key, value, unit, positive)
        return Expression("positive", (value,)) if positive else value

    def build(self) -> tuple[Parameter, ...]:
        """Return the parameters, once the circuit has said how it uses them."""
        source = self._source
        span = None
        for name in self.tables:
            if name not in self._used and not (name == TEMPERATURE and name in self.conditions):
                raise source.error(
                    self.key_of(name), "the circuit does not use it; use it or remove it"
                )
        if TEMPERATURE in self.conditions:
            span = read_condition(source, TEMPERATURE, self.conditions[TEMPERATURE], "°C")
        built = [
            self._build_condition(name, table)
            if name in self.conditions
            else with_drift(source, self._build_parameter(name, table), table, span)
            for name, table in self.tables.items()
        ]
        return tuple(with_worst_temperature(source, built, self._used))

    def _build_condition(self, name: str, table: ParameterTable) -> Parameter:
        """Build a condition. It is nominally at the circuit's value, or else at its middle."""
        source = self._source
        given = self.conditions[name]
        with source.at(f"conditions.{name}"):
            stated = parse_quantity(given[0] if isinstance(given, list) and given else given).unit
        unit = self._units[name][0] if name in self._units else stated or ""
        if unit == "%":
            raise source.error(f"conditions.{name}", 'must be values, like ["4.5 V", "5.5 V"]')
        low, high = ends = read_condition(source, name, given, unit)
        value = self._defaults.get(name, ROOM_TEMPERATURE if name == TEMPERATURE else math.nan)
        if table.value is not None:
            value = source.quantity(f"parameters.{name}.value", table.value, unit)
        if not low <= value <= high:
            value = (low + high) / 2
        plain = Parameter(name, value, unit=unit, positive=name in self._positive)
        return as_condition(source, plain, ends)

    def _build_parameter(self, name: str, table: ParameterTable) -> Parameter:
        unit, first_use = self._units.get(name, (_stated_unit(table), ""))
        default = self._defaults.get(name)
        parameter = read_parameter(self._source, name, table, default, unit, name in self._positive)
        is_impedance = _IMPEDANCE.search(name) or _IMPEDANCE.search(first_use)
        lumped = parameter.positive and unit in ("ohm", "F", "H") and not is_impedance
        return replace(parameter, lumped=lumped)


def _stated_unit(table: ParameterTable) -> str:
    """Return the unit in which a table writes its value or its range, or "" for none."""
    ends = table.range if isinstance(table.range, list) else []
    for given in (table.value, *ends):
        with suppress(ValueError):  # reading the parameter reports it
            unit = parse_quantity(given).unit
            if unit not in (None, "%"):
                return str(unit)
    return ""


def _override(implied: ParameterTable, listed: ParameterTable) -> ParameterTable:
    """Lay the keys from [parameters] over those that the circuit implies, and term over term."""
    keys = {name: getattr(listed, name) for name in listed.model_fields_set}
    keys["drift"] = implied.drift | listed.drift
    if listed.range is not None:
        keys |= dict.fromkeys(NOT_WITH_A_RANGE)
    elif listed.tolerance is not None:
        keys["range"] = None
    return implied.model_copy(update=keys)
