"""The [parameters] table. A parameter takes its unit from the fields that use it."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection
from copy import copy
from dataclasses import replace
from typing import Any

from design.symbolic.expressions import Expression, Ref, Value, operation, parse_expression
from tolerance.errors import InputError, suggestion
from tolerance.files.bom.references import is_designator, unit_of_reference
from tolerance.files.conditions import as_condition, read_condition, with_worst_temperature
from tolerance.files.drift import follows_temperature, term_key, with_drift
from tolerance.files.parameter_entry import (
    read_min_and_max,
    read_parameter,
    read_parameter_table,
    stated_unit,
    value_unit,
)
from tolerance.files.parts.catalog import PartCatalog
from tolerance.files.parts.figures import (
    Figures,
    PartFigure,
    as_parameter_table,
    figures_at,
    is_drift,
    origins_of,
    overlay,
    plain_number,
    written_key,
)
from tolerance.files.parts.temperature import with_temperature_drift
from tolerance.files.ranges import read_tolerance
from tolerance.files.schema import ParameterTable
from tolerance.files.source import ProblemSource
from tolerance.problem.parameter import ROOM_TEMPERATURE, TEMPERATURE, Parameter, Range
from tolerance.problem.quantities import parse_quantity

# An operator that is not a number's own sign, an exponent's, or the stroke of rad/s.
_ARITHMETIC = re.compile(r"[*^(]|(?<!rad)/|\S\s*(?<!\d[eE])[+-]|^\s*-\s*[^\W\d]")
_IMPEDANCE = re.compile(r"(?i)\.(z0|z_even|z_odd|slope)$")  # fields in ohms that are no resistor's
_NOT_FOR_A_CONDITION = ("tolerance", "range", "tuning", "series", "grades", "sigma")
_PART_UNITS = ("ohm", "F", "H", "m")
_BUILT_IN: dict[str, Value] = {"pi": math.pi, "f": Expression("f")}


class UnusedEntriesError(Exception):
    """Signals that the problem must be read again without the unused parameters in `names`."""

    def __init__(self, names: list[str]) -> None:
        self.names = names


class ParameterReader:
    """Reads [parameters] and [conditions], and builds the problem's parameters.

    While the circuit is read, `use` is called for each parameter that it refers to. That call
    supplies the parameter's unit, which `build` needs afterwards. The entries named in `left_out`
    are ignored.
    """

    def __init__(
        self,
        source: ProblemSource,
        catalog: PartCatalog,
        conditions: dict[str, Any],
        left_out: Collection[str] = (),
    ) -> None:
        self._source = source
        self.catalog = catalog
        self.tables: dict[str, ParameterTable] = {}
        self._figures: dict[str, Figures] = {}  # the keys of each table, with their origins
        self._index: dict[str, int] = {}
        self._descriptions: set[str] = set()  # the entries that only describe a part
        for name, entry in catalog.entries.items():
            if name not in left_out:
                shared = {} if name in conditions else catalog.shared_figures(name)
                self._set_figures(name, overlay(shared, entry))
        self.conditions: dict[str, Any] = {}  # each one's range as it is written
        self._units: dict[str, tuple[str, str]] = {}  # with the key that set it
        self._used: set[str] = set()
        self.formula_names: set[str] = set()  # that [formulas] use, so a circuit need not
        # The value and the unit of each of a netlist's parts and .params, by its lower-case name.
        self.circuit_values: dict[str, tuple[Value, str]] = {}
        self.bench_uses: set[tuple[str, str]] = set()  # each a bench and one of its parameters
        self._positive: set[str] = set()
        self._defaults: dict[str, float] = {}
        for name, ends in conditions.items():
            if name in left_out:
                source.warn(
                    f"The circuit has no {name}, so conditions.{name} of "
                    f"{source.file_of(f'conditions.{name}')} is not applied."
                )
            else:
                self.add_condition(TEMPERATURE if name.lower() == TEMPERATURE else name, ends)

    def _set_figures(self, name: str, figures: Figures) -> None:
        self._figures[name] = figures
        self.tables[name] = as_parameter_table(figures)
        self._index.setdefault(name, len(self._index))

    def __len__(self) -> int:
        return len(self.tables)

    def snapshot(self) -> Callable[[], None]:
        """Save this reader's state, and return a function that restores it."""
        shared = ("_source", "catalog")
        state = {name: copy(value) for name, value in vars(self).items() if name not in shared}
        return lambda: vars(self).update(state)

    def use(
        self,
        key: str,
        name: str,
        unit: str | None = None,
        positive: bool = False,
        default: float | None = None,
    ) -> Ref:
        """Mark the parameter `name` as used by the field at `key`, and return a reference to it.

        `unit` is the unit that the field requires, if any. `default` is the circuit's own value,
        which serves if the parameter's table gives none.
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
            # A formula's parameter may be written without its unit, and still be the part.
            if unit or name not in self.formula_names:
                self._drop_bom_data_if_unit_differs(name, unit)
        self._used.add(name)
        self.bench_uses.add((self._source.bench, name))
        if positive:
            self._positive.add(name)
        is_settled = self._source.bench and name in self._defaults  # by an earlier netlist
        if default is not None and not is_settled:
            self._defaults[name] = default
        return Ref(self._index[name])

    def _drop_bom_data_if_unit_differs(self, name: str, unit: str) -> None:
        """Drop a parameter's BOM data if its unit shows that it only shares a part's name.

        A length L1, for example, is not the inductor L1.
        """
        catalog = self.catalog
        part = catalog.in_bom(name) if name in catalog.entries else None
        if part and unit_of_reference(part.reference) not in ("", unit):
            catalog.unlink_from_bom(name)
            if name == part.reference:
                self._source.warn(
                    f"{name} is {f'in {unit}' if unit else 'a plain number'}, so it is not the "
                    f"part in {part.place}, and takes no figure from there."
                )
            self._set_figures(name, overlay(catalog.shared_figures(name), catalog.entry(name)))

    def start_value(self, value: Value) -> float:
        """Evaluate a circuit's `value` at the parameters' starting values, or return NaN."""
        if isinstance(value, Ref):
            name = list(self._index)[value.index]
            given = self.tables[name].value
            try:
                return plain_number(self._defaults.get(name) if given is None else given)
            except ValueError:
                return math.nan
        if isinstance(value, Expression):
            operands = [self.start_value(operand) for operand in value.operands]
            try:
                value = operation(value.function, *operands)
            except (ValueError, ArithmeticError):
                return math.nan
        return value if isinstance(value, float) else math.nan

    def declare(self, key: str, name: str, given: object) -> None:
        """Add a parameter that is defined in the circuit. [parameters] may override its keys."""
        table = read_parameter_table(self._source, key, given)
        self.declare_figures(name, figures_at(self._source, key, table))

    def declare_figures(self, name: str, figures: Figures) -> None:
        """Add the parameter `name` with the keys in `figures`, such as its tolerance.

        If the parameter exists already, its present keys take precedence.
        """
        self._set_figures(name, overlay(figures, self._figures.get(name, {})))

    def declare_from_bom(self, name: str) -> None:
        """Add a fixed parameter for a part that has a value in the BOM, unless it exists."""
        if name not in self.tables and self.catalog.in_bom(name):
            figures = self.catalog.shared_figures(name)
            if figures.keys() & {"value", "range"}:
                self._set_figures(name, figures | {"fixed": PartFigure(True, "bom")})

    def figures_of(self, name: str) -> Figures:
        """Return a dict of a parameter's keys, such as its tolerance, and where each was written.

        The dict is empty for an operating condition.
        """
        return {} if name in self.conditions else self._figures[name]

    def may_be_unused(self, name: str) -> bool:
        """Say whether the circuit may ignore an entry of [parameters] or [conditions].

        It may if the entry is in an included file, or only gives a part's type, source or ratings.
        Any other unused entry is an error.
        """
        return name in self._descriptions or bool(self._source.file_of(self.key_of(name)))

    def note_description(self, name: str) -> None:
        """Record that an entry of [parameters] only gives a part's type, source or ratings.

        Such an entry does not become a parameter.
        """
        self._descriptions.add(name)

    def add_condition(self, name: str, ends: object) -> None:
        """Make `name` an operating condition with the range `ends`, unless it already is one."""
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

    def unit_of(self, name: str) -> str | None:
        """Return the unit that the circuit has required of a parameter so far, or None."""
        return self._units[name][0] if name in self._units else None

    def key_of(self, name: str) -> str:
        """Return a parameter's dotted key for messages, like "parameters.R1"."""
        return f"{'conditions' if name in self.conditions else 'parameters'}.{name}"

    def looks_positive(self, name: str, default: float | None = None, part: bool = False) -> bool:
        """Guess whether the parameter `name` must stay above zero, as a resistance must.

        The guess rests on the parameter's unit, value and tolerance.
        """
        table = self.tables[name]
        if name in self.conditions:
            return False  # its range is given
        try:
            if table.range is not None:
                range_unit = value_unit(table)
                least, _ = read_min_and_max(self._source, name, table.range, range_unit)
                return least > 0 and (part or range_unit in _PART_UNITS)
            value, unit = parse_quantity(default if table.value is None else table.value)
            lowest = 0.0 if table.min is None else parse_quantity(table.min).value
            reach, relative = read_tolerance(self._source, name, table.tolerance, unit or "")
        except ValueError:
            return False  # `build` reports it
        like_a_part = part or relative or unit in _PART_UNITS
        return like_a_part and value > 0 and lowest >= 0 and reach < (1 if relative else value)

    def note_part_value(self, value: Value, unit: str | None) -> None:
        """Mark the parameters that are factors of a part's `value` as having to stay positive."""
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
        return self._depends_on(value, lambda name: self.tables[name].has_tolerance)

    def has_drift(self, value: Value, key: str) -> bool:
        """Say whether `value` depends on a parameter that has the drift term `key`.

        The answer is false for a key that is no drift term, such as "tolerance".
        """
        return is_drift(key) and self._depends_on(value, lambda name: key in self._figures[name])

    def without_figures_of(self, followed: Ref, part: str, figures: Figures) -> Figures:
        """Return a part's properties `figures`, without those that its parameter has already.

        The part's value is the parameter `followed`, so the same tolerance or drift would otherwise
        count twice. If that parameter is named differently from the part, only the keys in the
        parameter's entry in [parameters] are removed.
        """
        name = list(self._index)[followed.index]
        if name in self.conditions:
            return figures
        is_same_part = name.lower() == part.lower()
        stated = set(self._figures[name] if is_same_part else self.catalog.entry(name))
        if stated & {"tolerance", "range"}:
            stated |= {"tolerance", "range", "distribution", "sigma", "truncate"}
        for key in () if is_same_part else sorted(stated & figures.keys()):
            if key == "tolerance" or is_drift(key):
                self._source.warn(
                    f"{part} follows the parameter {name}, so it has that one's "
                    f"{written_key(key)}, and not that of {figures[key].origin}."
                )
        return {key: figure for key, figure in figures.items() if key not in stated}

    def _depends_on(self, value: Value, test: Callable[[str], bool]) -> bool:
        """Say whether the expression `value` uses a parameter for which `test(name)` is true.

        Any operating condition counts too, except the temperature.
        """
        if isinstance(value, Ref):
            name = list(self._index)[value.index]
            return name != TEMPERATURE and (name in self.conditions or test(name))
        if isinstance(value, Expression):
            return any(self._depends_on(operand, test) for operand in value.operands)
        return False

    @property
    def any_follows_temperature(self) -> bool:
        """Whether any parameter drifts with the temperature."""
        return any(map(follows_temperature, self.tables.values()))

    def field(self, key: str, given: object, unit: str, positive: bool = True) -> Value:
        """Parse one value in [circuit]: a quantity, a parameter's name or an expression.

        Return a number, a reference to the parameter, or the expression.
        """
        if not isinstance(given, str):
            return self._source.quantity(key, given, unit, positive)
        if given in self.tables:
            return self.use(key, given, unit, positive)
        if given.strip().isidentifier():
            self.declare_from_bom(given.strip())
            return self.use(key, given.strip(), unit, positive)
        if not _ARITHMETIC.search(given):
            return self._source.quantity(key, given, unit, positive)

        def lookup(name: str) -> Value:
            self.declare_from_bom(name)
            known = name in _BUILT_IN and name not in self.tables
            return _BUILT_IN[name] if known else self.use(key, name)

        with self._source.at(key):
            value = parse_expression(given, lookup)
        if isinstance(value, float):
            return self._source.quantity(key, value, unit, positive)
        return Expression("positive", (value,)) if positive else value

    def build(self) -> tuple[Parameter, ...]:
        """Build and return all the problem's parameters. Call this after the circuit is read."""
        source = self._source
        span = None
        self._require_all_used()
        if TEMPERATURE in self.conditions:
            span = read_condition(source, TEMPERATURE, self.conditions[TEMPERATURE], "°C")
        parts = {name: self._figures[name] for name in self.tables if name not in self.conditions}
        if not self.catalog.has_netlist:
            self._note_parts_without_shared_data()
        self.catalog.warn_of_notes()
        parts = with_temperature_drift(source, parts, span)
        built = [
            self._build_condition(name, table)
            if name in self.conditions
            else self._build_part(name, parts[name], span)
            for name, table in self.tables.items()
        ]
        return tuple(with_worst_temperature(source, built, self._used))

    def _note_parts_without_shared_data(self) -> None:
        """Queue warnings on parameters named like parts, such as R1, in a problem with no netlist.

        One warning is for a part that the BOM lacks. The other is for a part without a tolerance,
        to which [circuit.tolerances] cannot apply.
        """
        has_classes = bool(self._source.file_of("circuit.tolerances"))
        for name, table in self.tables.items():
            unit = unit_of_reference(name) if is_designator(name) else ""
            used_unit, _ = self._units.get(name, (unit, ""))
            if unit and used_unit == unit and name not in self.conditions:
                self.catalog.note_missing(name)
                if has_classes and not table.has_tolerance:
                    self.catalog.note(name, "No tolerance applies. A class's is for netlists only.")

    def _require_all_used(self) -> None:
        unused = [
            name
            for name in self.tables
            if name not in self._used and not (name == TEMPERATURE and name in self.conditions)
        ]
        users = "the formulas do not" if self.formula_names else "the circuit does not"
        for name in unused:
            if not self.may_be_unused(name):
                raise self._source.error(self.key_of(name), f"{users} use it; use it or remove it")
        if unused:
            raise UnusedEntriesError(unused)

    def _build_part(self, name: str, figures: Figures, span: Range | None) -> Parameter:
        """Build a part's parameter with its drift. An error says where the bad key was written."""
        table = as_parameter_table(figures)
        origins = origins_of(name, figures)
        self._source.figure_origins += origins
        try:
            parameter = with_drift(self._source, self._build_parameter(name, table), table, span)
        except InputError as error:
            for figure in origins:
                is_elsewhere = not figure.origin.startswith("parameters.")
                if is_elsewhere and f"parameters.{name}.{figure.key}: " in str(error):
                    message = f"{str(error).rstrip('.')}. That figure comes from {figure.origin}."
                    raise InputError(message) from None
            raise
        if table.dielectric and parameter.unit not in ("F", ""):
            raise self._source.error(
                f"parameters.{name}",
                f"is no capacitor, but has a dielectric from {figures['dielectric'].origin}",
            )
        return parameter

    def _build_condition(self, name: str, table: ParameterTable) -> Parameter:
        """Build the parameter of an operating condition.

        Its nominal value is the circuit's, or else the middle of its range.
        """
        source = self._source
        given = self.conditions[name]
        with source.at(f"conditions.{name}"):
            stated = parse_quantity(given[0] if isinstance(given, list) and given else given).unit
        unit = self._units[name][0] if name in self._units else stated or ""
        if unit == "%" and name not in self._units:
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
        unit, first_use = self._units.get(name, (stated_unit(table), ""))
        default = self._defaults.get(name)
        parameter = read_parameter(self._source, name, table, default, unit, name in self._positive)
        is_impedance = _IMPEDANCE.search(name) or _IMPEDANCE.search(first_use)
        lumped = parameter.positive and unit in ("ohm", "F", "H") and not is_impedance
        return replace(parameter, lumped=lumped)
