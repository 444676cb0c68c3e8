"""Which of a netlist's values are parameters of the problem."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from design.symbolic.expressions import Expression, Ref, Value, operation
from tolerance.errors import suggestion
from tolerance.files.bom.notation import dielectrics_in
from tolerance.files.conditions import ABSOLUTE_ZERO, read_condition
from tolerance.files.drift import NEEDS_TEMPERATURE, is_amount
from tolerance.files.netlists.bench_values import BenchValues
from tolerance.files.netlists.bom_check import overriding_value
from tolerance.files.netlists.classes import read_classes
from tolerance.files.netlists.end_stops import with_end_stop
from tolerance.files.parameters import ParameterReader
from tolerance.files.parts.figures import (
    NETLIST,
    Figures,
    figures_of,
    is_description,
    is_drift,
    overlay,
)
from tolerance.files.ranges import read_deviation_range
from tolerance.files.source import ProblemSource
from tolerance.formats.revisions import DRAWS_AT_EACH_USE, NETLIST_DIELECTRICS
from tolerance.problem.drift import TEMPCO
from tolerance.problem.parameter import TEMPERATURE
from tolerance.spice.blocks import Definition
from tolerance.spice.cards import Word
from tolerance.spice.datasheet_opamp import MODEL_FIGURES, DatasheetOpAmp
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.parts.base import SimulatedPart
from tolerance.spice.parts.controlled import BehaviouralSource
from tolerance.spice.scatter import Lot, Scatter
from tolerance.spice.scopes import NamedValue
from tolerance.spice.temperature import USUAL, Temperatures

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
        source: ProblemSource,
        parameters: ParameterReader,
        top: Definition,
        by_class: Mapping[str, Any],
        subcircuits: Collection[str],
        bench: BenchValues,
    ) -> None:
        self._bench = bench
        self._source = source
        self._parameters = parameters
        self._top = top
        self._by_class = read_classes(source, parameters.catalog, by_class)
        parameters.catalog.classes = self._by_class
        parameters.catalog.has_netlist = True
        self._subcircuits = {"", *map(str.lower, subcircuits)}
        self._listed: dict[str, str] = {}
        for name in parameters.tables:
            if self._listed.setdefault(name.lower(), name) != name:
                raise source.error(
                    parameters.key_of(name), "is there twice; SPICE ignores letter case"
                )
        self.values: list[NamedValue] = []
        self.places: dict[str, Word] = {}  # of each parameter's value in the netlist
        self.set_numbers: dict[Word, float] = {}  # that the bench has in place of the netlist's
        self._constant: list[NamedValue] = []
        self.set_temperature: float | None = None
        self._lacks_temperature = False  # it was asked for when it was no condition
        self._lots: dict[str, Scatter] = {}

    def __call__(self, named: NamedValue) -> Value:
        if isinstance(named.block, DatasheetOpAmp):
            return named.value if named.role else self._bind_opamp_figure(named)
        self.values.append(named)
        value = self._bind_in_lot(named, named.lot) if named.lot else self._bind(named)
        is_shadowed = named.role and named.name.lower() in self._top.params
        if not is_shadowed and not self._source.bench:  # formulas see the main circuit
            self._parameters.circuit_values[named.name.lower()] = value, named.unit
        if named.unit == "ohm":
            value = with_end_stop(self._parameters, value)
        is_parameter = isinstance(value, Ref) and value != named.value
        is_meant = is_parameter or named.word in self.set_numbers
        if named.role and value != 0 and not is_meant and not self._parameters.scatters(value):
            self._constant.append(named)
        return value

    def _bind(self, named: NamedValue) -> Value:
        """Return what the circuit uses for a netlist value: a parameter, a formula or a number."""
        parameters = self._parameters
        key = named.name.lower()
        # In `.param R1=1k` with `R1 a b {R1}`, the name is the .param's.
        shadowed = named.role and key in self._top.params
        listed = None if shadowed else self._listed.get(key)
        value = named.value
        if not shadowed:
            is_positive = bool(named.role and named.role.positive)
            setting = self._bench.setting(named.name, named.unit, is_positive)
            if setting is not None:
                return self._bind_setting(named, listed, setting, named.unit)
        if listed and isinstance(value, float) and self._bench.follows_a_setting(named):
            return self._bind_setting(named, listed, value, named.unit)
        if listed and not isinstance(value, float) and self._is_from_earlier_netlist(listed):
            listed = None  # another netlist has a plain number here
        figures = self._keep_value_if_overriding(named, self._collect_part_data(named, listed))
        follows_elsewhere = not isinstance(self._bench.earlier_value(named), float | None)
        if listed is None and named.role and named.role.positive:
            parameters.note_part_value(value, named.unit)
        if listed is None and not figures:
            return value
        if listed is None and (shadowed or follows_elsewhere or not isinstance(value, float)):
            return self._add_scatter(named, figures)
        name = listed or named.name
        if listed and not isinstance(value, float) and not parameters.tables[name].has_value:
            raise self._source.error(
                parameters.key_of(name),
                f"{named.word.text} depends on another parameter; give a value, or list only one",
            )
        self._declare(name, figures if listed else figures | figures_of({"fixed": True}, NETLIST))
        self.places[name] = named.word
        default = value if isinstance(value, float) else None
        positive = bool(named.role and named.role.positive) and (default is None or default > 0)
        if not named.role:
            positive = parameters.looks_positive(name, default)
        unit = named.unit or None
        if unit is None and _MILLI.fullmatch(str(parameters.tables[name].value)):
            unit = parameters.unit_of(name) or ""  # as in the netlist, it is no length
        return parameters.use("circuit.file", name, unit, positive, default)

    def _is_from_earlier_netlist(self, name: str) -> bool:
        """Say whether a parameter was added by an earlier netlist, not by the problem file."""
        parameters = self._parameters
        return name not in parameters.catalog.entries and name not in parameters.conditions

    def _bind_setting(
        self, named: NamedValue, listed: str | None, setting: float | list[float], unit: str
    ) -> Value:
        """Return the number or parameter for a value that a test bench's `set` table overrides.

        A range becomes an operating condition. A part keeps its tolerance and its drift around the
        new value. It varies independently of the main circuit's part of that name, since the two
        are different physical parts.
        """
        parameters = self._parameters
        wanted = f"{self._source.bench}.{named.name}"
        name = self._listed.get(wanted.lower(), wanted)
        positive = bool(named.role and named.role.positive)
        if isinstance(setting, list):
            parameters.add_condition(name, setting)
        else:
            if listed:
                figures = parameters.figures_of(listed)
            else:
                figures = self._collect_part_data(named._replace(value=setting), None)
            figures = {key: f for key, f in figures.items() if key in _SCATTER or is_drift(key)}
            if not any(key == "tolerance" or is_drift(key) for key in figures) or not setting:
                self.set_numbers[named.word] = setting
                return setting
            stated = figures_of({"value": setting, "fixed": True}, f"benches.{self._source.bench}")
            self._declare(name, figures | stated)
        self.places[name] = named.word
        return parameters.use("circuit.file", name, unit or None, positive)

    def _bind_opamp_figure(self, named: NamedValue) -> Value:
        """Return the parameter for one datasheet value of one op-amp, such as XU1.offset."""
        figure = named.name.rpartition(".")[2]
        name = self._listed.get(named.name.lower(), named.name)
        self.values.append(named)
        unit, _, positive = MODEL_FIGURES[figure]
        setting = self._bench.setting(named.name, unit, positive)
        if setting is not None:
            listed = name if name in self._parameters.tables else None
            return self._bind_setting(named, listed, setting, unit)
        self._declare(name, self._parameters.catalog.opamps[named.block.name].figures[figure])
        self.places[name] = named.word
        return self._parameters.use("circuit.file", name, unit, positive)

    def _collect_part_data(self, named: NamedValue, listed: str | None) -> Figures:
        """Collect a part's tolerance, drift and other data from every place that gives them.

        The catalog (BOM and part types) overrides the netlist, which overrides the defaults of the
        part's class. `listed` is the part's name in [parameters], if it is there.
        """
        parameters = self._parameters
        part_class = named.role.tolerance_class if named.role and named.value != 0 else ""
        by_class: Figures = {}
        if named.block.name.lower() in self._subcircuits:
            by_class = self._by_class.get(part_class, {})
        # Where a part follows a .param that has a figure, the .param's figure is the one meant.
        followed = 0.0 if listed else named.value
        if named.scatter or parameters.scatters(followed):
            by_class = {key: figure for key, figure in by_class.items() if is_drift(key)}
        by_class = {k: f for k, f in by_class.items() if not parameters.has_drift(followed, k)}
        in_netlist = _tolerance_figures(named.scatter) | self._dielectric_figures(named)
        shared: Figures = {}
        if part_class or (listed and listed not in parameters.conditions):
            shared = parameters.catalog.shared_figures(named.name, unit=named.unit)
            parameters.catalog.compare(named.name, shared, in_netlist)
        if isinstance(followed, Ref):
            shared = parameters.without_figures_of(followed, named.name, shared)
        figures = overlay(by_class, in_netlist, shared)
        return {key: figure for key, figure in figures.items() if not is_description(key)}

    def _dielectric_figures(self, named: NamedValue) -> Figures:
        """Return {"dielectric": ...} for a capacitor's value like 100nF/X7R, or else {}.

        It is also {} if the problem has no range of temperature.
        """
        applies = named.unit == "F" and TEMPERATURE in self._parameters.conditions
        if not applies or self._source.revision < NETLIST_DIELECTRICS:
            return {}
        codes = dielectrics_in(" ".join(named.notes))
        return figures_of({"dielectric": codes[0]}, NETLIST) if codes else {}

    def _keep_value_if_overriding(self, named: NamedValue, figures: Figures) -> Figures:
        """Return a part's properties, without the BOM's or part type's "value" if that is unused.

        The "value" entry is kept only if it is to replace the value in the netlist.
        """
        others = {key: figure for key, figure in figures.items() if key != "value"}
        if self._bench.follows_a_setting(named):
            return others
        if named.value == 0 and named.role and named.role.tolerance_class:
            # A short or a gap stands for a part that is left out on purpose, so it stays.
            catalog = self._parameters.catalog
            shared = catalog.shared_figures(named.name, unit=named.unit)
            if named.name.lower() not in self._listed:
                catalog.compare(named.name, figures_of({"value": 0}, NETLIST), shared)
                return others
        return others | overriding_value(self._parameters, named, figures)

    def _declare(self, name: str, figures: Figures) -> None:
        """Add the parameter `name` to the problem, with the tolerance and other keys in `figures`.

        If the tolerance is the default for a class of parts, such as all resistors, that is
        recorded for the report.
        """
        table = self._parameters.tables.get(name)
        tolerance = figures.get("tolerance")
        is_by_class = any(tolerance is keys.get("tolerance") for keys in self._by_class.values())
        if tolerance and is_by_class and not (table and table.has_tolerance):
            self._source.class_tolerances.append(name)
        if name not in self._parameters.conditions:
            self._parameters.declare_figures(name, figures)

    def _add_scatter(self, named: NamedValue, figures: Figures) -> Value:
        """Apply a part's tolerance and drift to a value that is a formula of other parameters.

        Return the new expression. Relative deviations become a factor around 1, and absolute ones
        an added term around 0.
        """
        name = f"{named.name}.scatter"
        if "range" in figures:
            raise named.word.error(
                f"{named.name} follows a parameter, so it cannot take the range of "
                f"{figures['range'].origin}; give a tolerance there"
            )
        if "value" in figures:
            given = figures["value"].given
            named = named._replace(value=self._source.quantity(name, given, named.unit))
        drift = {key: figure for key, figure in figures.items() if is_drift(key)}
        initial = {key: figure for key, figure in figures.items() if key not in drift}
        amounts = {key: figure for key, figure in drift.items() if is_amount(figure.given)}
        shares = {key: figure for key, figure in drift.items() if key not in amounts}
        tolerance = figures["tolerance"].given if "tolerance" in figures else None
        low, high, relative = read_deviation_range(self._source, name, tolerance, named.unit)
        if relative or not (low or high):
            factor = self._deviation_parameter(name, named, initial | shares)
            value = Expression("Mult", (named.value, factor))
        else:
            term = self._deviation_parameter(name, named, initial, relative=False)
            value = Expression("Add", (named.value, term))
            if shares:
                factor = self._deviation_parameter(f"{named.name}.drift", named, shares)
                value = Expression("Mult", (value, factor))
        if amounts:
            term = self._deviation_parameter(f"{named.name}.shift", named, amounts, relative=False)
            value = Expression("Add", (value, term))
        return value

    def _deviation_parameter(
        self, name: str, named: NamedValue, figures: Figures, relative: bool = True
    ) -> Value:
        """Declare and return a fixed parameter that models a deviation from nominal.

        It is a factor around 1 if `relative`, and else an added term around 0.
        """
        name = self._listed.get(name.lower(), name)
        self._declare(
            name, figures | figures_of({"value": float(relative), "fixed": True}, NETLIST)
        )
        return self._parameters.use("circuit.file", name, "" if relative else named.unit)

    def _bind_in_lot(self, named: NamedValue, lot: Lot) -> Value:
        """Return value * (1 + device deviation + lot deviation), as PSpice adds DEV and LOT."""
        device = named.scatter
        amount = lot.scatter.amount
        if not amount:
            return self._bind(named)
        factor: Value = 1.0
        if device and device.relative and device.amount:
            if amount + device.amount >= 1:
                raise named.word.error(f"DEV and LOT take {named.name} through zero; reduce them")
            factor = self._deviation_parameter(
                f"{named.name}.scatter", named, _tolerance_figures(device)
            )
            device = None
        value = self._bind(named._replace(scatter=device or Scatter(0.0, True)))
        # The lot's parameter has the tolerance of its first part, and others are scaled to that.
        first = self._lots.setdefault(lot.name, lot.scatter)
        shared = self._deviation_parameter(lot.name, named, _tolerance_figures(first))
        share = operation("Mult", operation("Sub", shared, 1.0), amount / first.amount)
        return operation("Mult", value, operation("Add", factor, share))

    def shares_draw(self, name: str) -> bool:
        """Say whether all uses of the random .param `name` take the same random value.

        They do if the problem file replaces the .param's tolerance, or in an older stored run that
        was solved that way. Otherwise each use is an independent parameter.
        """
        listed = self._listed.get(name)
        is_replaced = listed is not None and self._parameters.tables[listed].has_tolerance
        return is_replaced or self._source.revision < DRAWS_AT_EACH_USE

    def temperature(self, stated: list[float], is_swept: bool = False) -> Value | None:
        """Return what replaces the netlist's temperature: a parameter, a number, or None.

        It is a parameter if the temperature has a range or a .meas sweeps it, and a number if the
        test bench's `set` table gives one. `stated` lists the temperatures that the netlist names.
        """
        parameters = self._parameters
        setting = self._bench.setting(TEMPERATURE, "°C", positive=False)
        if setting is not None:
            if isinstance(setting, list) or is_swept or setting < ABSOLUTE_ZERO:
                raise self._source.error(
                    f"circuit.set.{TEMPERATURE}",
                    "must be one temperature in degrees Celsius, on a bench without .dc temp",
                )
            self.set_temperature = setting
            return setting
        if len(stated) > 1:
            parameters.add_condition(TEMPERATURE, [stated[0], stated[-1]])
        elif is_swept:
            parameters.add_condition(TEMPERATURE, (stated or [USUAL]) * 2)
        if TEMPERATURE not in parameters.conditions:
            self._lacks_temperature = True
            return None
        if self._source.bench:
            self._warn_of_other_temperature(stated)
        nominal = stated[0] if len(stated) == 1 else None
        return parameters.use("circuit.file", TEMPERATURE, default=nominal)

    def _warn_of_other_temperature(self, stated: list[float]) -> None:
        """Warn if a test bench's netlist sets a temperature outside the range in [conditions]."""
        ends = self._parameters.conditions[TEMPERATURE]
        low, high = read_condition(self._source, TEMPERATURE, ends, "°C")
        for degrees in stated:
            if not low <= degrees <= high:
                self._source.warn(
                    f"The bench {self._source.bench!r} is checked from {low:g} to {high:g} °C like "
                    f"the others, and not at its netlist's {degrees:g} °C. Widen the range of "
                    "temperature under [conditions]."
                )

    @property
    def is_outdated(self) -> bool:
        """Whether this netlist must be read again, because of a netlist that was read later.

        That is so if the later one has turned one of this netlist's constants into a parameter.
        """
        parameters = self._parameters
        bound = {name.lower() for name in (*self._listed, *self.places)}
        added = {name.lower() for name in parameters.tables} - bound
        if self._lacks_temperature and TEMPERATURE in parameters.conditions:
            return True
        return any(named.name.lower() in added for named in self.values)

    def supply_temperature(self, temperatures: Temperatures) -> None:
        """Take the range of temperature from the netlist, if a tempco needs one.

        Nothing changes if [conditions] gives the temperature already.
        """
        source = self._source
        parameters = self._parameters
        if self.set_temperature is not None and parameters.any_follows_temperature:
            raise source.error(
                f"circuit.set.{TEMPERATURE}",
                "a tempco in the problem file follows the temperature of the whole board. Write "
                "it as tc1= in the netlist, or give this bench a problem file of its own",
            )
        if not parameters.any_follows_temperature or TEMPERATURE in parameters.conditions:
            return
        with source.at("circuit.file"):
            stated = temperatures.stated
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

    def note_constants(self, circuit: FlatCircuit, warn: bool) -> None:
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
            part.name.removesuffix(part.word.key).upper() + part.word.text
            for part in circuit.parts.values()
            if isinstance(part, BehaviouralSource | SimulatedPart)
            and not any(map(self._parameters.scatters, part.numbers))
        ]
        if warn:
            self._warn_of_subcircuits(circuit)

    def _warn_of_subcircuits(self, circuit: FlatCircuit) -> None:
        """Warn of parts inside subcircuits, to which [circuit.tolerances] was not applied."""
        hidden: dict[str, list[NamedValue]] = defaultdict(list)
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

    def rewritable(self) -> dict[str, tuple[Word, float | None]]:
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

    def require_all_found(self, parts: Collection[str], others: Sequence[ParameterBinder]) -> None:
        """Refuse an entry of [parameters] that is in no netlist.

        `others` are the binders of the other benches, and `parts` names the parts of all netlists.
        """
        placed = {name for binder in (self, *others) for name in binder.places}
        for name in self._listed.values():
            if name in placed or name.lower().endswith(_ADDED_ENDINGS) or name == TEMPERATURE:
                continue
            is_part = any(f"{part}.".startswith(f"{name.lower()}.") for part in parts)
            if is_part and all(map(is_description, self._parameters.catalog.entry(name))):
                self._parameters.note_description(name)
            if self._parameters.may_be_unused(name) or name in self._parameters.formula_names:
                continue
            known = [named.name for binder in (self, *others) for named in binder.values]
            if name in self._parameters.conditions:
                known.append(TEMPERATURE)
            raise self._source.error(
                self._parameters.key_of(name),
                "is no part of the netlist, nor a .param that a part uses; "
                + suggestion(name, known),
            )

    def require_rewritable(self) -> None:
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


def _tolerance_figures(scatter: Scatter | None) -> Figures:
    """Convert a tolerance written in a netlist to the keys `tolerance` and `distribution`."""
    if not (scatter and scatter.amount):
        return {}
    amount, relative, normal = scatter
    keys = {"tolerance": f"{100 * amount:.14g}%" if relative else amount}
    return figures_of(keys | ({"distribution": "normal"} if normal else {}), NETLIST)
