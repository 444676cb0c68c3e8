"""Which of a netlist's values are parameters of the problem."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from design.symbolic.expressions import (
    Expression,
    ParameterReference,
    Value,
    build_or_fold_expression,
)
from tolerance.errors import did_you_mean_hint
from tolerance.files.bom.notation import dielectrics_in
from tolerance.files.conditions import ABSOLUTE_ZERO, read_condition_range
from tolerance.files.drift import NEEDS_TEMPERATURE, is_absolute_drift
from tolerance.files.netlists.bench_values import BenchValueOverrides
from tolerance.files.netlists.bom_check import catalog_value_overriding_netlist
from tolerance.files.netlists.classes import read_part_class_tolerances
from tolerance.files.netlists.end_stops import keep_resistance_above_zero
from tolerance.files.parameters import ParameterReader
from tolerance.files.parts.figures import (
    NETLIST,
    Figures,
    is_drift_key,
    is_type_source_or_rating_key,
    merge_part_properties,
    part_properties_from_dict,
)
from tolerance.files.ranges import read_deviation_range
from tolerance.files.source import ProblemReadingContext
from tolerance.formats.revisions import DRAWS_AT_EACH_USE, NETLIST_DIELECTRICS
from tolerance.problem.drift import TEMPCO
from tolerance.problem.parameter import TEMPERATURE
from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.cards import NetlistWord
from tolerance.spice.datasheet_opamp import MODEL_FIGURES, DatasheetOpAmp
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.parts.base import NgspiceOnlyPart
from tolerance.spice.parts.controlled import BehaviouralSource
from tolerance.spice.scatter import LotTolerance, NetlistTolerance
from tolerance.spice.scopes import PartOrParamValue
from tolerance.spice.temperature import USUAL, NetlistTemperatures

# The endings of the parameters that we add, which stand for no value of the netlist.
_ADDED_ENDINGS = (".scatter", ".drift", ".shift", ".lot")
_SCATTER = ("tolerance", "distribution", "sigma", "truncate")  # the figures of an initial value
_MILLI = re.compile(r"[-+\d.]+m")
_MOST_NAMED = 12  # parts in one warning


class ParameterBinder:
    """Replaces the values in a netlist by references to the problem's parameters.

    The netlist's reader calls this object with each part value and .param. A value that has a
    tolerance, but is not listed in [parameters], becomes a parameter that the optimiser does not
    change.
    """

    def __init__(
        self,
        source: ProblemReadingContext,
        parameters: ParameterReader,
        top: CircuitDefinition,
        by_class: Mapping[str, Any],
        subcircuits: Collection[str],
        bench: BenchValueOverrides,
    ) -> None:
        self._bench = bench
        self._source = source
        self._parameters = parameters
        self._top = top
        self._by_class = read_part_class_tolerances(source, parameters.catalog, by_class)
        parameters.catalog.classes = self._by_class
        parameters.catalog.has_netlist = True
        self._subcircuits = {"", *map(str.lower, subcircuits)}
        self._listed: dict[str, str] = {}
        for name in parameters.tables:
            if self._listed.setdefault(name.lower(), name) != name:
                raise source.error(
                    parameters.dotted_key_of(name), "is there twice; SPICE ignores letter case"
                )
        self.values: list[PartOrParamValue] = []
        self.places: dict[str, NetlistWord] = {}  # of each parameter's value in the netlist
        # The numbers that the bench has in place of the netlist's.
        self.set_numbers: dict[NetlistWord, float] = {}
        self._constant: list[PartOrParamValue] = []
        self.set_temperature: float | None = None
        self._lacks_temperature = False  # it was asked for when it was no condition
        self._lots: dict[str, NetlistTolerance] = {}

    def __call__(self, named: PartOrParamValue) -> Value:
        if isinstance(named.block, DatasheetOpAmp):
            return named.value if named.role else self._bind_opamp_datasheet_value(named)
        self.values.append(named)
        value = (
            self._bind_with_lot_tolerance(named, named.lot)
            if named.lot
            else self._replace_value_by_parameter(named)
        )
        is_shadowed = named.role and named.name.lower() in self._top.params
        if not is_shadowed and not self._source.bench:  # formulas see the main circuit
            self._parameters.circuit_values[named.name.lower()] = value, named.unit
        if named.unit == "ohm":
            value = keep_resistance_above_zero(self._parameters, value)
        is_parameter = isinstance(value, ParameterReference) and value != named.value
        is_meant = is_parameter or named.word in self.set_numbers
        if (
            named.role
            and value != 0
            and not is_meant
            and not self._parameters.depends_on_toleranced_parameter(value)
        ):
            self._constant.append(named)
        return value

    def _replace_value_by_parameter(self, part_or_param: PartOrParamValue) -> Value:
        """Return what the circuit uses for a netlist value: a parameter, a formula or a number."""
        parameters = self._parameters
        key = part_or_param.name.lower()
        # In `.param R1=1k` with `R1 a b {R1}`, the name is the .param's.
        shadowed = part_or_param.role and key in self._top.params
        listed = None if shadowed else self._listed.get(key)
        value = part_or_param.value
        if not shadowed:
            is_positive = bool(part_or_param.role and part_or_param.role.positive)
            setting = self._bench.read_override_for(
                part_or_param.name, part_or_param.unit, is_positive
            )
            if setting is not None:
                return self._bind_bench_override(part_or_param, listed, setting, part_or_param.unit)
        if (
            listed
            and isinstance(value, float)
            and self._bench.depends_on_overridden_param(part_or_param)
        ):
            return self._bind_bench_override(part_or_param, listed, value, part_or_param.unit)
        if listed and not isinstance(value, float) and self._is_from_earlier_netlist(listed):
            listed = None  # another netlist has a plain number here
        figures = self._drop_bom_value_unless_overriding(
            part_or_param, self._collect_part_data(part_or_param, listed)
        )
        follows_elsewhere = not isinstance(
            self._bench.value_in_earlier_netlist(part_or_param), float | None
        )
        if listed is None and part_or_param.role and part_or_param.role.positive:
            parameters.mark_value_factors_as_positive(value, part_or_param.unit)
        if listed is None and not figures:
            return value
        if listed is None and (shadowed or follows_elsewhere or not isinstance(value, float)):
            return self._apply_tolerance_to_expression(part_or_param, figures)
        name = listed or part_or_param.name
        if listed and not isinstance(value, float) and not parameters.tables[name].has_value:
            raise self._source.error(
                parameters.dotted_key_of(name),
                f"{part_or_param.word.text} depends on another parameter; give a value, or list "
                "only one",
            )
        self._declare_parameter(
            name,
            figures if listed else figures | part_properties_from_dict({"fixed": True}, NETLIST),
        )
        self.places[name] = part_or_param.word
        default = value if isinstance(value, float) else None
        positive = bool(part_or_param.role and part_or_param.role.positive) and (
            default is None or default > 0
        )
        if not part_or_param.role:
            positive = parameters.likely_must_stay_positive(name, default)
        unit = part_or_param.unit or None
        if unit is None and _MILLI.fullmatch(str(parameters.tables[name].value)):
            # The unit is as in the netlist, so the value is no length.
            unit = parameters.unit_required_by_circuit(name) or ""
        return parameters.use_parameter_and_get_reference(
            "circuit.file", name, unit, positive, default
        )

    def _is_from_earlier_netlist(self, name: str) -> bool:
        """Say whether a parameter came from an earlier bench's netlist, not the problem file."""
        parameters = self._parameters
        return name not in parameters.catalog.entries and name not in parameters.conditions

    def _bind_bench_override(
        self,
        part_or_param: PartOrParamValue,
        parameter_name: str | None,
        override_value: float | list[float],
        unit: str,
    ) -> Value:
        """Return the number or parameter for a value that a test bench's `set` table overrides.

        A range becomes an operating condition. A part keeps its tolerance and its drift around the
        new value. It varies independently of the main circuit's part of that name, since the two
        are different physical parts.
        """
        parameters = self._parameters
        wanted = f"{self._source.bench}.{part_or_param.name}"
        name = self._listed.get(wanted.lower(), wanted)
        positive = bool(part_or_param.role and part_or_param.role.positive)
        if isinstance(override_value, list):
            parameters.add_condition(name, override_value)
        else:
            if parameter_name:
                figures = parameters.parameter_keys_with_origins(parameter_name)
            else:
                figures = self._collect_part_data(
                    part_or_param._replace(value=override_value), None
                )
            figures = {key: f for key, f in figures.items() if key in _SCATTER or is_drift_key(key)}
            if (
                not any(key == "tolerance" or is_drift_key(key) for key in figures)
                or not override_value
            ):
                self.set_numbers[part_or_param.word] = override_value
                return override_value
            stated = part_properties_from_dict(
                {"value": override_value, "fixed": True}, f"benches.{self._source.bench}"
            )
            self._declare_parameter(name, figures | stated)
        self.places[name] = part_or_param.word
        return parameters.use_parameter_and_get_reference(
            "circuit.file", name, unit or None, positive
        )

    def _bind_opamp_datasheet_value(self, part_or_param: PartOrParamValue) -> Value:
        """Return the parameter for one datasheet value of one op-amp, such as XU1.offset."""
        figure = part_or_param.name.rpartition(".")[2]
        name = self._listed.get(part_or_param.name.lower(), part_or_param.name)
        self.values.append(part_or_param)
        unit, _, positive = MODEL_FIGURES[figure]
        setting = self._bench.read_override_for(part_or_param.name, unit, positive)
        if setting is not None:
            listed = name if name in self._parameters.tables else None
            return self._bind_bench_override(part_or_param, listed, setting, unit)
        self._declare_parameter(
            name, self._parameters.catalog.opamps[part_or_param.block.name].figures[figure]
        )
        self.places[name] = part_or_param.word
        return self._parameters.use_parameter_and_get_reference(
            "circuit.file", name, unit, positive
        )

    def _collect_part_data(
        self, part_or_param: PartOrParamValue, parameter_name: str | None
    ) -> Figures:
        """Collect a part's tolerance, drift and other data from every place that gives them.

        The catalog (BOM and part types) overrides the netlist, which overrides the defaults of the
        part's class. `parameter_name` is the part's name in [parameters], if it is there.
        """
        parameters = self._parameters
        part_class = (
            part_or_param.role.tolerance_class
            if part_or_param.role and part_or_param.value != 0
            else ""
        )
        by_class: Figures = {}
        if part_or_param.block.name.lower() in self._subcircuits:
            by_class = self._by_class.get(part_class, {})
        # Where a part follows a .param that has a figure, the .param's figure is the one meant.
        followed = 0.0 if parameter_name else part_or_param.value
        if part_or_param.scatter or parameters.depends_on_toleranced_parameter(followed):
            by_class = {key: figure for key, figure in by_class.items() if is_drift_key(key)}
        by_class = {
            k: f
            for k, f in by_class.items()
            if not parameters.depends_on_parameter_with_drift(followed, k)
        }
        in_netlist = _parameter_keys_for_tolerance(
            part_or_param.scatter
        ) | self._dielectric_from_value_suffix(part_or_param)
        shared: Figures = {}
        if part_class or (parameter_name and parameter_name not in parameters.conditions):
            shared = parameters.catalog.properties_from_type_and_bom(
                part_or_param.name, unit=part_or_param.unit
            )
            parameters.catalog.queue_warnings_of_conflicting_data(
                part_or_param.name, shared, in_netlist
            )
        if isinstance(followed, ParameterReference):
            shared = parameters.drop_properties_counted_twice(followed, part_or_param.name, shared)
        figures = merge_part_properties(by_class, in_netlist, shared)
        return {
            key: figure for key, figure in figures.items() if not is_type_source_or_rating_key(key)
        }

    def _dielectric_from_value_suffix(self, part_or_param: PartOrParamValue) -> Figures:
        """Return {"dielectric": ...} for a capacitor's value like 100nF/X7R, or else {}.

        It is also {} if the problem has no range of temperature.
        """
        applies = part_or_param.unit == "F" and TEMPERATURE in self._parameters.conditions
        if not applies or self._source.revision < NETLIST_DIELECTRICS:
            return {}
        codes = dielectrics_in(" ".join(part_or_param.notes))
        return part_properties_from_dict({"dielectric": codes[0]}, NETLIST) if codes else {}

    def _drop_bom_value_unless_overriding(
        self, part_or_param: PartOrParamValue, part_properties: Figures
    ) -> Figures:
        """Return a part's properties, without the BOM's or part type's "value" if that is unused.

        The "value" entry is kept only if it is to replace the value in the netlist.
        """
        others = {key: figure for key, figure in part_properties.items() if key != "value"}
        if self._bench.depends_on_overridden_param(part_or_param):
            return others
        if part_or_param.value == 0 and part_or_param.role and part_or_param.role.tolerance_class:
            # A short or a gap stands for a part that is left out on purpose, so it stays.
            catalog = self._parameters.catalog
            shared = catalog.properties_from_type_and_bom(
                part_or_param.name, unit=part_or_param.unit
            )
            if part_or_param.name.lower() not in self._listed:
                catalog.queue_warnings_of_conflicting_data(
                    part_or_param.name, part_properties_from_dict({"value": 0}, NETLIST), shared
                )
                return others
        return others | catalog_value_overriding_netlist(
            self._parameters, part_or_param, part_properties
        )

    def _declare_parameter(self, name: str, part_properties: Figures) -> None:
        """Add the parameter `name` to the problem, with the keys in `part_properties`.

        If its tolerance is the default for a class of parts, such as all resistors, that is
        recorded for the report.
        """
        table = self._parameters.tables.get(name)
        tolerance = part_properties.get("tolerance")
        is_by_class = any(tolerance is keys.get("tolerance") for keys in self._by_class.values())
        if tolerance and is_by_class and not (table and table.has_tolerance):
            self._source.class_tolerances.append(name)
        if name not in self._parameters.conditions:
            self._parameters.declare_parameter_from_properties(name, part_properties)

    def _apply_tolerance_to_expression(
        self, part_or_param: PartOrParamValue, part_properties: Figures
    ) -> Value:
        """Apply a part's tolerance and drift to a value that is a formula of other parameters.

        Return the new expression. Relative deviations become a factor around 1, and absolute ones
        an added term around 0.
        """
        name = f"{part_or_param.name}.scatter"
        if "range" in part_properties:
            raise part_or_param.word.error(
                f"{part_or_param.name} follows a parameter, so it cannot take the range of "
                f"{part_properties['range'].origin}; give a tolerance there"
            )
        if "value" in part_properties:
            given = part_properties["value"].given
            part_or_param = part_or_param._replace(
                value=self._source.parse_si_value(name, given, part_or_param.unit)
            )
        drift = {key: figure for key, figure in part_properties.items() if is_drift_key(key)}
        initial = {key: figure for key, figure in part_properties.items() if key not in drift}
        amounts = {key: figure for key, figure in drift.items() if is_absolute_drift(figure.given)}
        shares = {key: figure for key, figure in drift.items() if key not in amounts}
        tolerance = part_properties["tolerance"].given if "tolerance" in part_properties else None
        low, high, relative = read_deviation_range(
            self._source, name, tolerance, part_or_param.unit
        )
        if relative or not (low or high):
            factor = self._declare_deviation_parameter(name, part_or_param, initial | shares)
            value = Expression("Mult", (part_or_param.value, factor))
        else:
            term = self._declare_deviation_parameter(name, part_or_param, initial, relative=False)
            value = Expression("Add", (part_or_param.value, term))
            if shares:
                factor = self._declare_deviation_parameter(
                    f"{part_or_param.name}.drift", part_or_param, shares
                )
                value = Expression("Mult", (value, factor))
        if amounts:
            term = self._declare_deviation_parameter(
                f"{part_or_param.name}.shift", part_or_param, amounts, relative=False
            )
            value = Expression("Add", (value, term))
        return value

    def _declare_deviation_parameter(
        self,
        name: str,
        part_or_param: PartOrParamValue,
        part_properties: Figures,
        relative: bool = True,
    ) -> Value:
        """Declare and return a fixed parameter that models a deviation from nominal.

        It is a factor around 1 if `relative`, and else an added term around 0.
        """
        name = self._listed.get(name.lower(), name)
        self._declare_parameter(
            name,
            part_properties
            | part_properties_from_dict({"value": float(relative), "fixed": True}, NETLIST),
        )
        return self._parameters.use_parameter_and_get_reference(
            "circuit.file", name, "" if relative else part_or_param.unit
        )

    def _bind_with_lot_tolerance(
        self, part_or_param: PartOrParamValue, lot_tolerance: LotTolerance
    ) -> Value:
        """Return value * (1 + device deviation + lot deviation), as PSpice adds DEV and LOT."""
        device = part_or_param.scatter
        amount = lot_tolerance.scatter.amount
        if not amount:
            return self._replace_value_by_parameter(part_or_param)
        factor: Value = 1.0
        if device and device.relative and device.amount:
            if amount + device.amount >= 1:
                raise part_or_param.word.error(
                    f"DEV and LOT take {part_or_param.name} through zero; reduce them"
                )
            factor = self._declare_deviation_parameter(
                f"{part_or_param.name}.scatter",
                part_or_param,
                _parameter_keys_for_tolerance(device),
            )
            device = None
        value = self._replace_value_by_parameter(
            part_or_param._replace(scatter=device or NetlistTolerance(0.0, True))
        )
        # The lot's parameter has the tolerance of its first part, and others are scaled to that.
        first = self._lots.setdefault(lot_tolerance.name, lot_tolerance.scatter)
        shared = self._declare_deviation_parameter(
            lot_tolerance.name, part_or_param, _parameter_keys_for_tolerance(first)
        )
        share = build_or_fold_expression(
            "Mult", build_or_fold_expression("Sub", shared, 1.0), amount / first.amount
        )
        return build_or_fold_expression(
            "Mult", value, build_or_fold_expression("Add", factor, share)
        )

    def do_uses_share_one_random_draw(self, name: str) -> bool:
        """Say whether all uses of the random .param `name` take the same random value.

        They do if the problem file replaces the .param's tolerance, or in an older stored run that
        was solved that way. Otherwise each use is an independent parameter.
        """
        listed = self._listed.get(name)
        is_replaced = listed is not None and self._parameters.tables[listed].has_tolerance
        return is_replaced or self._source.revision < DRAWS_AT_EACH_USE

    def bind_temperature(
        self, netlist_temperatures: list[float], is_swept: bool = False
    ) -> Value | None:
        """Return what replaces the netlist's temperature: a parameter, a number, or None.

        It is a parameter if the temperature has a range or a .meas sweeps it, and a number if the
        test bench's `set` table gives one. `netlist_temperatures` lists the temperatures that the
        netlist names.
        """
        parameters = self._parameters
        setting = self._bench.read_override_for(TEMPERATURE, "°C", must_be_positive=False)
        if setting is not None:
            if isinstance(setting, list) or is_swept or setting < ABSOLUTE_ZERO:
                raise self._source.error(
                    f"circuit.set.{TEMPERATURE}",
                    "must be one temperature in degrees Celsius, on a bench without .dc temp",
                )
            self.set_temperature = setting
            return setting
        if len(netlist_temperatures) > 1:
            parameters.add_condition(
                TEMPERATURE, [netlist_temperatures[0], netlist_temperatures[-1]]
            )
        elif is_swept:
            parameters.add_condition(TEMPERATURE, (netlist_temperatures or [USUAL]) * 2)
        if TEMPERATURE not in parameters.conditions:
            self._lacks_temperature = True
            return None
        if self._source.bench:
            self._warn_if_temperature_out_of_range(netlist_temperatures)
        nominal = netlist_temperatures[0] if len(netlist_temperatures) == 1 else None
        return parameters.use_parameter_and_get_reference(
            "circuit.file", TEMPERATURE, circuit_value=nominal
        )

    def _warn_if_temperature_out_of_range(self, netlist_temperatures: list[float]) -> None:
        """Warn if a test bench's netlist sets a temperature outside the range in [conditions]."""
        ends = self._parameters.conditions[TEMPERATURE]
        low, high = read_condition_range(self._source, TEMPERATURE, ends, "°C")
        for degrees in netlist_temperatures:
            if not low <= degrees <= high:
                self._source.warn(
                    f"The bench {self._source.bench!r} is checked from {low:g} to {high:g} °C like "
                    f"the others, and not at its netlist's {degrees:g} °C. Widen the range of "
                    "temperature under [conditions]."
                )

    @property
    def netlist_needs_rereading(self) -> bool:
        """Whether this netlist must be read again, because of another test bench's netlist.

        That is so if a bench that was read later has turned one of this netlist's constants into a
        parameter.
        """
        parameters = self._parameters
        bound = {name.lower() for name in (*self._listed, *self.places)}
        added = {name.lower() for name in parameters.tables} - bound
        if self._lacks_temperature and TEMPERATURE in parameters.conditions:
            return True
        return any(named.name.lower() in added for named in self.values)

    def use_netlist_temperatures_for_tempcos(self, temperatures: NetlistTemperatures) -> None:
        """Take the range of temperature from the netlist, if a tempco needs one.

        Nothing changes if [conditions] gives the temperature already.
        """
        source = self._source
        parameters = self._parameters
        if self.set_temperature is not None and parameters.any_drifts_with_temperature:
            raise source.error(
                f"circuit.set.{TEMPERATURE}",
                "a tempco in the problem file follows the temperature of the whole board. Write "
                "it as tc1= in the netlist, or give this bench a problem file of its own",
            )
        if not parameters.any_drifts_with_temperature or TEMPERATURE in parameters.conditions:
            return
        with source.raising_input_errors_for_key("circuit.file"):
            stated = temperatures.stated_in_netlist
        if stated:
            parameters.add_condition(TEMPERATURE, [stated[0], stated[-1]])
            if len(stated) == 1:
                source.warn(
                    f"Each tempco is checked only at the netlist's {stated[0]:g} °C. For a range, "
                    "add [conditions] with temperature = [-40, 85]."
                )
            return
        for name, figures in self._by_class.items():
            tempco = figures.get(f"drift.{TEMPCO}")
            if tempco and tempco.given and tempco.origin == f"circuit.tolerances.{name}":
                raise source.error(f"circuit.tolerances.{name}.{TEMPCO}", NEEDS_TEMPERATURE)

    def record_parts_without_tolerance(self, circuit: FlatCircuit, warn: bool) -> None:
        """Record which parts of the circuit have no tolerance, so that the result can list them.

        If `warn` is true, also warn of parts that get no default tolerance because they are inside
        a subcircuit.
        """
        constant = {named.name for named in self._constant}

        def part_of(name: str) -> str:
            """Return the part of a value. A line's values are named like T1.td."""
            owner = name.rpartition(".")[0]
            return owner if owner.lower() in circuit.parts else name

        varying = {part_of(v.name) for v in self.values if v.role and v.name not in constant}
        parts = (part_of(named.name) for named in self._constant)
        self._source.constant_parts += [name for name in parts if name not in varying]
        self._source.constant_parts += [
            part.name.removesuffix(part.word.lowercase).upper() + part.word.text
            for part in circuit.parts.values()
            if isinstance(part, BehaviouralSource | NgspiceOnlyPart)
            and not any(
                map(self._parameters.depends_on_toleranced_parameter, part.all_numeric_values)
            )
        ]
        if warn:
            self._warn_of_untoleranced_subcircuits(circuit)

    def _warn_of_untoleranced_subcircuits(self, circuit: FlatCircuit) -> None:
        """Warn of parts inside subcircuits, to which [circuit.tolerances] was not applied."""
        hidden: dict[str, list[PartOrParamValue]] = defaultdict(list)
        for named in self._constant:
            by_class = named.role and named.role.tolerance_class in self._by_class
            left_out = named.block.name.lower() not in self._subcircuits and not named.scatter
            if by_class and left_out and not named.name.startswith(tuple(circuit.amplifiers)):
                hidden[named.block.name].append(named)
        for block, values in hidden.items():
            names = ", ".join(named.name for named in values[:_MOST_NAMED])
            more = f" and {len(values) - _MOST_NAMED} more" if len(values) > _MOST_NAMED else ""
            circuit.notices.warn(
                values[0].word,
                f"no tolerance applies to {names}{more}, inside the subcircuit {block}. Add "
                f'subcircuits = ["{block}"] to [circuit], or subcircuits = [] if that is meant.',
            )

    def rewritable_tokens_by_parameter(self) -> dict[str, tuple[NetlistWord, float | None]]:
        """Map each parameter to the netlist token that holds its value, and that token's number.

        A token that several values share is left out, since it cannot be rewritten for one of them.
        """
        numbers = {
            named.word: named.value for named in self.values if isinstance(named.value, float)
        }
        uses = Counter(named.word for named in self.values)
        return {
            name: (word, numbers.get(word))
            for name, word in self.places.items()
            if uses[word] == 1 and word.end > 0
        }

    def require_parameters_exist_in_netlists(
        self, parts: Collection[str], other_bench_binders: Sequence[ParameterBinder]
    ) -> None:
        """Raise an error if an entry of [parameters] names no part or .param of any netlist.

        `other_bench_binders` holds the `ParameterBinder` of each other test bench, and `parts`
        names the parts of all netlists.
        """
        placed = {name for binder in (self, *other_bench_binders) for name in binder.places}
        for name in self._listed.values():
            if name in placed or name.lower().endswith(_ADDED_ENDINGS) or name == TEMPERATURE:
                continue
            is_part = any(f"{part}.".startswith(f"{name.lower()}.") for part in parts)
            if is_part and all(
                map(
                    is_type_source_or_rating_key,
                    self._parameters.catalog.properties_in_parameters_table(name),
                )
            ):
                self._parameters.mark_entry_as_not_a_parameter(name)
            if (
                self._parameters.is_allowed_to_be_unused(name)
                or name in self._parameters.formula_names
            ):
                continue
            known = [
                named.name for binder in (self, *other_bench_binders) for named in binder.values
            ]
            if name in self._parameters.conditions:
                known.append(TEMPERATURE)
            raise self._source.error(
                self._parameters.dotted_key_of(name),
                "is no part of the netlist, nor a .param that a part uses; "
                + did_you_mean_hint(name, known),
            )

    def require_design_variables_rewritable(self) -> None:
        """Refuse a design variable whose new value could not be written into the netlist."""
        tables = self._parameters.tables
        shared = Counter(named.word for named in self.values)
        for name, word in self.places.items():
            if not tables[name].fixed and (shared[word] > 1 or word.end < 0):
                raise self._source.error(
                    f"parameters.{name}",
                    f"cannot be designed, as its value at {word.file} line {word.line} serves "
                    "several instances, spans lines or is the middle of a range. Set fixed = true, "
                    "or give it a .param.",
                )


def _parameter_keys_for_tolerance(netlist_tolerance: NetlistTolerance | None) -> Figures:
    """Convert a tolerance written in a netlist to the keys `tolerance` and `distribution`."""
    if not (netlist_tolerance and netlist_tolerance.amount):
        return {}
    amount, relative, normal = netlist_tolerance
    keys = {"tolerance": f"{100 * amount:.14g}%" if relative else amount}
    return part_properties_from_dict(keys | ({"distribution": "normal"} if normal else {}), NETLIST)
