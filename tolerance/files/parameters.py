"""The [parameters] table. A parameter takes its unit from the fields that use it."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection
from copy import copy
from dataclasses import replace
from typing import Any

from design.symbolic.expressions import (
    Expression,
    ParameterReference,
    Value,
    build_or_fold_expression,
    parse_expression,
)
from tolerance.errors import InputError, did_you_mean_hint
from tolerance.files.bom.references import is_designator, unit_implied_by_designator
from tolerance.files.conditions import (
    as_operating_condition,
    pin_temperature_at_worst_end,
    read_condition_range,
)
from tolerance.files.drift import dotted_key_of_drift_term, drifts_with_temperature, with_drift
from tolerance.files.parameter_entry import (
    read_datasheet_range,
    read_parameter,
    read_parameter_table,
    unit_of_parameter_value,
    unit_of_value_or_tolerance,
)
from tolerance.files.parts.catalog import PartCatalog
from tolerance.files.parts.figures import (
    Figures,
    PartProperty,
    as_parameter_table,
    is_drift_key,
    key_as_spelt_in_problem_file,
    list_property_origins,
    merge_part_properties,
    number_ignoring_unit,
    part_properties_from_table,
)
from tolerance.files.parts.temperature import adapt_parts_to_temperature_range
from tolerance.files.ranges import read_downward_deviation
from tolerance.files.schema import ParameterTable
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.parameter import ROOM_TEMPERATURE, TEMPERATURE, Parameter, Range
from tolerance.problem.quantities import parse_quantity

# An operator that is not a number's own sign, an exponent's, or the stroke of rad/s.
_ARITHMETIC = re.compile(r"[*^(]|(?<!rad)/|\S\s*(?<!\d[eE])[+-]|^\s*-\s*[^\W\d]")
_IMPEDANCE = re.compile(r"(?i)\.(z0|z_even|z_odd|slope)$")  # fields in ohms that are no resistor's
_NOT_FOR_A_CONDITION = ("tolerance", "range", "tuning", "series", "grades", "sigma")
_PART_UNITS = ("ohm", "F", "H", "m")
_BUILT_IN: dict[str, Value] = {"pi": math.pi, "f": Expression("f")}


class UnusedParametersError(Exception):
    """Signals that the problem must be read again without the unused parameters in `names`."""

    def __init__(self, names: list[str]) -> None:
        self.names = names


class ParameterReader:
    """Reads [parameters] and [conditions], and builds the problem's parameters.

    While the circuit is read, `use_parameter_and_get_reference` is called for each parameter that
    it refers to. That call supplies the parameter's unit, which `build_all_parameters` needs
    afterwards. The entries named in `left_out` are ignored.
    """

    def __init__(
        self,
        source: ProblemReadingContext,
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
                shared = {} if name in conditions else catalog.properties_from_type_and_bom(name)
                self._store_parameter_properties(name, merge_part_properties(shared, entry))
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
                    f"{source.included_file_defining(f'conditions.{name}')} is not applied."
                )
            else:
                self.add_condition(TEMPERATURE if name.lower() == TEMPERATURE else name, ends)

    def _store_parameter_properties(self, name: str, part_properties: Figures) -> None:
        self._figures[name] = part_properties
        self.tables[name] = as_parameter_table(part_properties)
        self._index.setdefault(name, len(self._index))

    def __len__(self) -> int:
        return len(self.tables)

    def make_state_restorer(self) -> Callable[[], None]:
        """Save this reader's state, and return a function that restores it."""
        shared = ("_source", "catalog")
        state = {name: copy(value) for name, value in vars(self).items() if name not in shared}
        return lambda: vars(self).update(state)

    def use_parameter_and_get_reference(
        self,
        toml_key: str,
        name: str,
        unit: str | None = None,
        must_be_positive: bool = False,
        circuit_value: float | None = None,
    ) -> ParameterReference:
        """Record that the circuit uses the parameter `name`, and return a reference to it.

        `toml_key` is the dotted TOML key at which it is used, and `unit` the unit that is required
        there, if any. `circuit_value` is the circuit's own value, which serves if the parameter's
        table gives none.
        """
        if name not in self.tables:
            hint = did_you_mean_hint(name, self.tables) if self.tables else "add it to [parameters]"
            raise self._source.error(toml_key, f"unknown parameter {name!r}; {hint}")
        if unit is not None:
            known, first = self._units.setdefault(name, (unit, toml_key))
            if known != unit:
                raise self._source.error(
                    toml_key,
                    f"needs {unit or 'a plain number'}, but {name!r} is {known or 'a plain number'}"
                    f" in {first}; use two parameters",
                )
            # A formula's parameter may be written without its unit, and still be the part.
            if unit or name not in self.formula_names:
                self._drop_bom_data_if_unit_differs(name, unit)
        self._used.add(name)
        self.bench_uses.add((self._source.bench, name))
        if must_be_positive:
            self._positive.add(name)
        is_settled = self._source.bench and name in self._defaults  # by an earlier netlist
        if circuit_value is not None and not is_settled:
            self._defaults[name] = circuit_value
        return ParameterReference(self._index[name])

    def _drop_bom_data_if_unit_differs(self, name: str, unit: str) -> None:
        """Drop a parameter's BOM data if its unit shows that it only shares a part's name.

        A length L1, for example, is not the inductor L1.
        """
        catalog = self.catalog
        part = catalog.find_in_bom(name) if name in catalog.entries else None
        if part and unit_implied_by_designator(part.reference) not in ("", unit):
            catalog.unlink_from_bom(name)
            if name == part.reference:
                self._source.warn(
                    f"{name} is {f'in {unit}' if unit else 'a plain number'}, so it is not the "
                    f"part in {part.file_and_row_text}, and takes no figure from there."
                )
            self._store_parameter_properties(
                name,
                merge_part_properties(
                    catalog.properties_from_type_and_bom(name),
                    catalog.properties_in_parameters_table(name),
                ),
            )

    def evaluate_at_starting_values(self, value: Value) -> float:
        """Evaluate a circuit's `value` at the parameters' starting values, or return NaN."""
        if isinstance(value, ParameterReference):
            name = list(self._index)[value.index]
            given = self.tables[name].value
            try:
                return number_ignoring_unit(self._defaults.get(name) if given is None else given)
            except ValueError:
                return math.nan
        if isinstance(value, Expression):
            operands = [self.evaluate_at_starting_values(operand) for operand in value.operands]
            try:
                value = build_or_fold_expression(value.function, *operands)
            except (ValueError, ArithmeticError):
                return math.nan
        return value if isinstance(value, float) else math.nan

    def declare_parameter_from_entry(self, toml_key: str, name: str, toml_value: object) -> None:
        """Add a parameter that is defined in the circuit. [parameters] may override its keys."""
        table = read_parameter_table(self._source, toml_key, toml_value)
        self.declare_parameter_from_properties(
            name, part_properties_from_table(self._source, toml_key, table)
        )

    def declare_parameter_from_properties(self, name: str, part_properties: Figures) -> None:
        """Add the parameter `name` with the keys in `part_properties`, such as its tolerance.

        If the parameter exists already, its present keys take precedence.
        """
        self._store_parameter_properties(
            name, merge_part_properties(part_properties, self._figures.get(name, {}))
        )

    def declare_from_bom(self, name: str) -> None:
        """Add a fixed parameter for a part that has a value in the BOM, unless it exists."""
        if name not in self.tables and self.catalog.find_in_bom(name):
            figures = self.catalog.properties_from_type_and_bom(name)
            if figures.keys() & {"value", "range"}:
                self._store_parameter_properties(
                    name, figures | {"fixed": PartProperty(True, "bom")}
                )

    def parameter_keys_with_origins(self, name: str) -> Figures:
        """Return a dict of a parameter's keys, such as its tolerance, and where each was written.

        The dict is empty for an operating condition.
        """
        return {} if name in self.conditions else self._figures[name]

    def is_allowed_to_be_unused(self, name: str) -> bool:
        """Say whether the circuit may ignore an entry of [parameters] or [conditions].

        It may if the entry is in an included file, or only gives a part's type, source or ratings.
        Any other unused entry is an error.
        """
        return name in self._descriptions or bool(
            self._source.included_file_defining(self.dotted_key_of(name))
        )

    def mark_entry_as_not_a_parameter(self, name: str) -> None:
        """Record that an entry of [parameters] only gives a part's type, source or ratings.

        Such an entry does not become a parameter.
        """
        self._descriptions.add(name)

    def add_condition(self, name: str, value_range: object) -> None:
        """Make `name` an operating condition over `value_range`, unless it already is one."""
        if name in self.conditions:
            return
        table = self.tables.get(name, ParameterTable())
        key = f"parameters.{name}"
        unwanted = [f"{key}.{other}" for other in _NOT_FOR_A_CONDITION if getattr(table, other)]
        unwanted += [
            dotted_key_of_drift_term(key, term) for term, given in table.drift.items() if given
        ]
        if unwanted:
            raise self._source.error(
                unwanted[0], f"is not for a condition; leave it out, or widen conditions.{name}"
            )
        self.tables[name] = table.model_copy(update={"fixed": True})
        self.conditions[name] = value_range
        self._index.setdefault(name, len(self._index))
        if name == TEMPERATURE:
            self._units[name] = "°C", f"conditions.{name}"

    def unit_required_by_circuit(self, name: str) -> str | None:
        """Return the unit that the circuit has required of a parameter so far, or None."""
        return self._units[name][0] if name in self._units else None

    def dotted_key_of(self, name: str) -> str:
        """Return a parameter's dotted key for messages, like "parameters.R1"."""
        return f"{'conditions' if name in self.conditions else 'parameters'}.{name}"

    def likely_must_stay_positive(
        self, name: str, circuit_value: float | None = None, is_part_value: bool = False
    ) -> bool:
        """Guess whether the parameter `name` must stay above zero, as a resistance must.

        The guess rests on the parameter's unit, value and tolerance.
        """
        table = self.tables[name]
        if name in self.conditions:
            return False  # its range is given
        try:
            if table.range is not None:
                range_unit = unit_of_parameter_value(table)
                least, _ = read_datasheet_range(self._source, name, table.range, range_unit)
                return least > 0 and (is_part_value or range_unit in _PART_UNITS)
            value, unit = parse_quantity(circuit_value if table.value is None else table.value)
            lowest = 0.0 if table.min is None else parse_quantity(table.min).value
            reach, relative = read_downward_deviation(
                self._source, name, table.tolerance, unit or ""
            )
        except ValueError:
            return False  # `build_all_parameters` reports it
        like_a_part = is_part_value or relative or unit in _PART_UNITS
        return like_a_part and value > 0 and lowest >= 0 and reach < (1 if relative else value)

    def mark_value_factors_as_positive(self, value: Value, unit: str | None) -> None:
        """Mark the parameters that are factors of a part's `value` as having to stay positive."""
        if isinstance(value, Expression) and value.function in ("Mult", "Div"):
            for operand in value.operands:
                self.mark_value_factors_as_positive(operand, None)
        elif isinstance(value, ParameterReference):
            name = list(self._index)[value.index]
            if self.likely_must_stay_positive(name, self._defaults.get(name), is_part_value=True):
                self._positive.add(name)
            if unit:
                self._units.setdefault(name, (unit, "the netlist"))

    def depends_on_toleranced_parameter(self, value: Value) -> bool:
        """Say whether a value depends on a parameter that has a tolerance or a range."""
        return self._uses_condition_or_matching_name(
            value, lambda name: self.tables[name].has_tolerance
        )

    def depends_on_parameter_with_drift(self, value: Value, drift_key: str) -> bool:
        """Say whether `value` depends on a parameter that has the drift term `drift_key`.

        The answer is false for a key that is no drift term, such as "tolerance".
        """
        return is_drift_key(drift_key) and self._uses_condition_or_matching_name(
            value, lambda name: drift_key in self._figures[name]
        )

    def drop_properties_counted_twice(
        self, value_parameter: ParameterReference, part: str, part_properties: Figures
    ) -> Figures:
        """Return a part's properties without those that its value's parameter already has.

        The part's value is the parameter `value_parameter`, so a tolerance or drift in
        `part_properties` would otherwise count twice. If that parameter is named differently from
        the part, only the keys in the parameter's entry in [parameters] are removed.
        """
        name = list(self._index)[value_parameter.index]
        if name in self.conditions:
            return part_properties
        is_same_part = name.lower() == part.lower()
        stated = set(
            self._figures[name]
            if is_same_part
            else self.catalog.properties_in_parameters_table(name)
        )
        if stated & {"tolerance", "range"}:
            stated |= {"tolerance", "range", "distribution", "sigma", "truncate"}
        for key in () if is_same_part else sorted(stated & part_properties.keys()):
            if key == "tolerance" or is_drift_key(key):
                self._source.warn(
                    f"{part} follows the parameter {name}, so it has that one's "
                    f"{key_as_spelt_in_problem_file(key)}, and not that of "
                    f"{part_properties[key].origin}."
                )
        return {key: figure for key, figure in part_properties.items() if key not in stated}

    def _uses_condition_or_matching_name(
        self, value: Value, name_predicate: Callable[[str], bool]
    ) -> bool:
        """Say whether the expression `value` uses a parameter whose name passes `name_predicate`.

        Any operating condition counts too, except the temperature.
        """
        if isinstance(value, ParameterReference):
            name = list(self._index)[value.index]
            return name != TEMPERATURE and (name in self.conditions or name_predicate(name))
        if isinstance(value, Expression):
            return any(
                self._uses_condition_or_matching_name(operand, name_predicate)
                for operand in value.operands
            )
        return False

    @property
    def any_drifts_with_temperature(self) -> bool:
        """Whether any parameter drifts with the temperature."""
        return any(map(drifts_with_temperature, self.tables.values()))

    def read_quantity_or_expression(
        self, toml_key: str, toml_value: object, unit: str, must_be_positive: bool = True
    ) -> Value:
        """Parse one value in [circuit]: a quantity, a parameter's name or an expression.

        Return a number, a reference to the parameter, or the expression.
        """
        if not isinstance(toml_value, str):
            return self._source.parse_si_value(toml_key, toml_value, unit, must_be_positive)
        if toml_value in self.tables:
            return self.use_parameter_and_get_reference(
                toml_key, toml_value, unit, must_be_positive
            )
        if toml_value.strip().isidentifier():
            self.declare_from_bom(toml_value.strip())
            return self.use_parameter_and_get_reference(
                toml_key, toml_value.strip(), unit, must_be_positive
            )
        if not _ARITHMETIC.search(toml_value):
            return self._source.parse_si_value(toml_key, toml_value, unit, must_be_positive)

        def lookup(name: str) -> Value:
            self.declare_from_bom(name)
            known = name in _BUILT_IN and name not in self.tables
            return (
                _BUILT_IN[name] if known else self.use_parameter_and_get_reference(toml_key, name)
            )

        with self._source.raising_input_errors_for_key(toml_key):
            value = parse_expression(toml_value, lookup)
        if isinstance(value, float):
            return self._source.parse_si_value(toml_key, value, unit, must_be_positive)
        return Expression("positive", (value,)) if must_be_positive else value

    def build_all_parameters(self) -> tuple[Parameter, ...]:
        """Build and return all the problem's parameters. Call this after the circuit is read."""
        source = self._source
        span = None
        self._require_all_used()
        if TEMPERATURE in self.conditions:
            span = read_condition_range(source, TEMPERATURE, self.conditions[TEMPERATURE], "°C")
        parts = {name: self._figures[name] for name in self.tables if name not in self.conditions}
        if not self.catalog.has_netlist:
            self._warn_of_parts_without_catalog_data()
        self.catalog.issue_queued_warnings()
        parts = adapt_parts_to_temperature_range(source, parts, span)
        built = [
            self._build_condition(name, table)
            if name in self.conditions
            else self._build_parameter_with_drift(name, parts[name], span)
            for name, table in self.tables.items()
        ]
        return tuple(pin_temperature_at_worst_end(source, built, self._used))

    def _warn_of_parts_without_catalog_data(self) -> None:
        """Queue warnings on parameters named like parts, such as R1, in a problem with no netlist.

        One warning is for a part that the BOM lacks. The other is for a part without a tolerance,
        to which [circuit.tolerances] cannot apply.
        """
        has_classes = bool(self._source.included_file_defining("circuit.tolerances"))
        for name, table in self.tables.items():
            unit = unit_implied_by_designator(name) if is_designator(name) else ""
            used_unit, _ = self._units.get(name, (unit, ""))
            if unit and used_unit == unit and name not in self.conditions:
                self.catalog.queue_warning_if_not_in_bom(name)
                if has_classes and not table.has_tolerance:
                    self.catalog.queue_warning(
                        name, "No tolerance applies. A class's is for netlists only."
                    )

    def _require_all_used(self) -> None:
        unused = [
            name
            for name in self.tables
            if name not in self._used and not (name == TEMPERATURE and name in self.conditions)
        ]
        users = "the formulas do not" if self.formula_names else "the circuit does not"
        for name in unused:
            if not self.is_allowed_to_be_unused(name):
                raise self._source.error(
                    self.dotted_key_of(name), f"{users} use it; use it or remove it"
                )
        if unused:
            raise UnusedParametersError(unused)

    def _build_parameter_with_drift(
        self, name: str, part_properties: Figures, temperature_range: Range | None
    ) -> Parameter:
        """Build a part's parameter with its drift. An error says where the bad key was written."""
        table = as_parameter_table(part_properties)
        origins = list_property_origins(name, part_properties)
        self._source.figure_origins += origins
        try:
            parameter = with_drift(
                self._source,
                self._build_parameter_without_drift(name, table),
                table,
                temperature_range,
            )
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
                "is no capacitor, but has a dielectric from "
                f"{part_properties['dielectric'].origin}",
            )
        return parameter

    def _build_condition(self, name: str, table: ParameterTable) -> Parameter:
        """Build the parameter of an operating condition.

        Its nominal value is the circuit's, or else the middle of its range.
        """
        source = self._source
        given = self.conditions[name]
        with source.raising_input_errors_for_key(f"conditions.{name}"):
            stated = parse_quantity(given[0] if isinstance(given, list) and given else given).unit
        unit = self._units[name][0] if name in self._units else stated or ""
        if unit == "%" and name not in self._units:
            raise source.error(f"conditions.{name}", 'must be values, like ["4.5 V", "5.5 V"]')
        low, high = ends = read_condition_range(source, name, given, unit)
        value = self._defaults.get(name, ROOM_TEMPERATURE if name == TEMPERATURE else math.nan)
        if table.value is not None:
            value = source.parse_si_value(f"parameters.{name}.value", table.value, unit)
        if not low <= value <= high:
            value = (low + high) / 2
        plain = Parameter(name, value, unit=unit, positive=name in self._positive)
        return as_operating_condition(source, plain, ends)

    def _build_parameter_without_drift(self, name: str, table: ParameterTable) -> Parameter:
        unit, first_use = self._units.get(name, (unit_of_value_or_tolerance(table), ""))
        default = self._defaults.get(name)
        parameter = read_parameter(self._source, name, table, default, unit, name in self._positive)
        is_impedance = _IMPEDANCE.search(name) or _IMPEDANCE.search(first_use)
        lumped = parameter.positive and unit in ("ohm", "F", "H") and not is_impedance
        return replace(parameter, lumped=lumped)
