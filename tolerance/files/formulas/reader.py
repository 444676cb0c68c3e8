"""Reading the [formulas] table, and finding what each name in it stands for."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any

from design.circuits.formulas.model import MeasurementAtFrequency, ModelWithUserFormulas, NoCircuit
from design.circuits.formulas.terms import FREQUENCY, NAME, NUMBER, Formula
from design.combined import MultiBenchModel
from design.model import Model
from design.symbolic.expressions import Value
from tolerance.errors import InputError, did_you_mean_hint
from tolerance.files.formulas.dimensions import SubexpressionUnit, UnitChecker
from tolerance.files.formulas.inputs import reference_and_unit_of_parameter
from tolerance.files.formulas.syntax import READING, parse_formula
from tolerance.files.parameters import ParameterReader
from tolerance.files.schema import MOST_SPECS, FormulaTable
from tolerance.files.source import ProblemReadingContext
from tolerance.files.specs import read_spec
from tolerance.problem.parameter import TEMPERATURE
from tolerance.problem.quantities import parse_quantity_of_any_unit
from tolerance.problem.units import SHARES, parse_unit, unit_without_prefix

_LEVELS = {"V": "voltage", "I": "current", "P": "power"}
_LEAST_LIKENESS = 0.45  # Names in formulas are short, and V2 is only half like V1.
_MOST_IN_CIRCLE = 12  # formulas that a message names


class FormulaReader:
    """The reader of the [formulas] table.

    It parses the formulas before the circuit is read, since the circuit must provide the voltages
    and currents that they use. Afterwards it resolves each name, and builds the model.
    """

    def __init__(
        self,
        source: ProblemReadingContext,
        given: dict[str, Any],
        specs: list[Any],
        parameters: ParameterReader,
    ) -> None:
        self._source = source
        self._parameters = parameters
        self._specs = [spec if isinstance(spec, dict) else {} for spec in specs]
        self._tables = {
            name: self._read_formula_table(name, entry) for name, entry in given.items()
        }
        names = {*given, *parameters.tables, *self._spec_names(), FREQUENCY}
        self._formulas = {name: self._parse_named_formula(name, names) for name in given}
        self._units: dict[str, SubexpressionUnit] = {}
        self._values: dict[str, Value] = {}  # of the parameters, and of the circuit's parts
        self._readings: dict[str, MeasurementAtFrequency] = {}
        parameters.formula_names = {n for f in self._formulas.values() for n in f.referenced_names}

    @property
    def spec_tables_for_circuit(self) -> list[Any]:
        """The [[specs]] tables, adapted to show which circuit analyses the formulas need.

        A specification of a formula is replaced by an empty table. A table is added for each V(),
        I() and P() in the formulas.
        """
        specs = [{} if self._formula_name_in_spec(spec) else spec for spec in self._specs]
        names = (name for formula in self._formulas.values() for name in formula.referenced_names)
        return specs + [_dc_spec_table(name) for name in names if READING.fullmatch(name)]

    def build_model_with_formulas(self, circuit: Model) -> Model:
        """Return a model whose responses are those of `circuit` and the formulas' values."""
        if not self._formulas:
            return circuit
        for name in self._formulas:
            if name in self._parameters.tables:
                raise self._source.error(f"formulas.{name}", "is a parameter too; rename one")
        formulas = {}
        for name in self._names_in_dependency_order():
            for used in self._formulas[name].referenced_names:
                if used not in self._units:
                    self._units[used] = self._bind_name_and_get_unit(name, used, circuit)
            formulas[name] = self._check_and_attach_unit(name)
        return ModelWithUserFormulas(
            members={bench: circuit.model_of_bench(bench) for bench in circuit.bench_names},
            unchecked=circuit.unchecked if isinstance(circuit, MultiBenchModel) else frozenset(),
            formulas=formulas,
            values=self._values,
            readings=self._readings,
            size=len(self._parameters),
        )

    def _read_formula_table(self, formula_name: str, toml_entry: object) -> FormulaTable:
        key = f"formulas.{formula_name}"
        if not formula_name.isidentifier():
            raise self._source.error(key, "must be named with letters, digits and _, like V_out")
        table = toml_entry if isinstance(toml_entry, dict) else {"formula": toml_entry}
        formula = table.get("formula")
        if isinstance(formula, int | float) and not isinstance(formula, bool):
            table = table | {"formula": repr(formula)}
        return self._source.validate_table(key, FormulaTable, table)

    def _parse_named_formula(self, formula_name: str, defined_names: set[str]) -> Formula:
        text = self._tables[formula_name].formula
        with self._source.raising_input_errors_for_key(f"formulas.{formula_name}"):
            terms = parse_formula(
                text, defined_names, partial(self._warn_about_formula, formula_name)
            )
        # A formula's specification may have a name of its own, which then stands for the formula.
        aliases = {
            spec.get("name"): self._formula_name_in_spec(spec)
            for spec in self._specs
            if _spec_table_has_name(spec)
        }
        for taken in (*self._tables, *self._parameters.tables):
            aliases.pop(taken, None)
        renamed = (
            term._replace(text=aliases.get(term.text) or term.text)
            if term.function == NAME
            else term
            for term in terms
        )
        return Formula(text, tuple(renamed))

    def _warn_about_formula(self, formula_name: str, clause: str) -> None:
        self._source.warn(f"In the formula {formula_name}, {clause}")

    def _formula_name_in_spec(self, spec: dict[str, Any]) -> str:
        """Return the `response` of a [[specs]] table if that names a formula, or else ""."""
        response = spec.get("response")
        return response if isinstance(response, str) and response in self._tables else ""

    def _spec_names(self) -> list[str]:
        return [str(spec.get("name") or spec.get("response")) for spec in self._specs]

    def _names_in_dependency_order(self) -> list[str]:
        """Return the formulas' names in file order, but each after the formulas that it uses."""
        uses = {
            name: [used for used in formula.referenced_names if used in self._formulas]
            for name, formula in self._formulas.items()
        }
        try:
            TopologicalSorter(uses).prepare()
        except CycleError as error:
            circle = error.args[1][::-1]
            shown = circle if len(circle) <= _MOST_IN_CIRCLE else [*circle[:_MOST_IN_CIRCLE], "..."]
            raise self._source.error(
                f"formulas.{circle[0]}",
                f"depends on itself, in the circle {' -> '.join(shown)}; solve for one of them",
            ) from None
        order: dict[str, None] = {}
        waiting = list(reversed(uses))
        while waiting:
            missing = [used for used in uses[waiting[-1]] if used not in order]
            waiting += reversed(missing)
            if not missing:
                order[waiting.pop()] = None
        return list(order)

    def _bind_name_and_get_unit(self, formula: str, name: str, circuit: Model) -> SubexpressionUnit:
        """Look up a `name` that `formula` uses, record what it refers to, and return its unit.

        It may refer to a parameter, a part, a measurement or the frequency.
        """
        key = f"formulas.{formula}"
        parameters = self._parameters
        if isinstance(circuit, NoCircuit) and name not in self._spec_names():
            parameters.declare_from_bom(name)
        if name in parameters.tables:
            self._values[name], unit = reference_and_unit_of_parameter(
                self._source, parameters, key, name
            )
            return SubexpressionUnit.from_unit_name(unit)
        if READING.fullmatch(name):
            self._readings[name] = self._read_dc_quantity(key, name, circuit)
        elif name in self._spec_names():
            self._readings[name] = self._measurement_of_named_spec(key, name, circuit)
        elif name == FREQUENCY:
            return SubexpressionUnit.from_unit_name("Hz")
        elif name.lower() in parameters.circuit_values:
            self._values[name], part_unit = parameters.circuit_values[name.lower()]
            return SubexpressionUnit.from_unit_name(part_unit or None)
        else:
            raise self._unknown_name_error(formula, name)
        return SubexpressionUnit.from_unit_name(self._readings[name].measurement.unit or None)

    def _read_dc_quantity(self, toml_key: str, name: str, circuit: Model) -> MeasurementAtFrequency:
        if not any(response.type.is_voltage_current_or_power for response in circuit.responses):
            raise self._source.error(
                toml_key, f'{name} needs a netlist; add a [circuit] of kind "spice"'
            )
        try:
            spec = read_spec(self._source, toml_key, _dc_spec_table(name), circuit)
        except InputError as error:
            raise InputError(
                str(error).replace(f"{toml_key}.of:", f"{toml_key}: in '{name}',")
            ) from None
        return MeasurementAtFrequency(spec.measurement, 0.0)

    def _measurement_of_named_spec(
        self, toml_key: str, name: str, circuit: Model
    ) -> MeasurementAtFrequency:
        names = self._spec_names()
        if names.count(name) > 1:
            raise self._source.error(
                toml_key, f"several specifications are called {name}; name them"
            )
        index = names.index(name)
        spec = read_spec(self._source, f"specs[{index + 1}]", self._specs[index], circuit)
        places = spec.domain.sample_frequencies(2)
        if len(places) > 1:
            raise self._source.error(
                toml_key,
                f"uses the specification {name}, which is not one number. Give that a single "
                "frequency, or use a measurement such as its ripple or its average.",
            )
        return MeasurementAtFrequency(spec.measurement, float(places[0]))

    def _unknown_name_error(self, formula: str, name: str) -> InputError:
        known = [
            *self._parameters.tables,
            *self._formulas,
            *map(str.upper, self._parameters.circuit_values),
        ]
        known += [
            n
            for n, s in zip(self._spec_names(), self._specs, strict=True)
            if _spec_table_has_name(s)
        ]
        hint = did_you_mean_hint(
            name, [other for other in known if other != formula], _LEAST_LIKENESS
        )
        if name.lower() == TEMPERATURE and TEMPERATURE not in known:
            hint = "add [conditions] with temperature = [-40, 85]"
        if self._parameters.catalog.find_in_bom(name):
            hint = f"to use the BOM's part, add {name} = {{ fixed = true }} to [parameters]"
        place = self._formulas[formula].text.find(name) + 1
        return self._source.error(
            f"formulas.{formula}", f"at character {place}: unknown name {name!r}; {hint}"
        )

    def _check_and_attach_unit(self, name: str) -> Formula:
        """Check the units within the formula `name`, and return it with its result's unit.

        A unit that is declared for it, or in which its limits are written, is preferred.
        """
        key = f"formulas.{name}"
        formula = self._formulas[name]
        checker = UnitChecker(formula.terms, self._units, partial(self._warn_about_formula, name))
        with self._source.raising_input_errors_for_key(key):
            derived = checker.derive_formula_unit()
        declared = self._tables[name].unit
        with self._source.raising_input_errors_for_key(f"{key}.unit"):
            unit = None if declared is None else unit_without_prefix(declared)
        if unit is not None and not derived.is_compatible_with(unit):
            raise self._source.error(
                f"{key}.unit",
                f"is {declared or 'empty'}, but the formula is {derived.unit_phrase_for_messages}; "
                + derived.advice_on_mismatch_with(unit),
            )
        if unit is None or derived.is_temperature_difference:
            fitting = (
                stated
                for stated in self._units_of_limits(name)
                if derived.is_compatible_with(stated)
            )
            unit = next(fitting, unit)
        self._refuse_manual_unit_conversion(key, formula, declared or unit or "")
        self._units[name] = derived if unit is None else derived.with_declared_unit(unit)
        return Formula(
            formula.text, tuple(checker.terms), derived.display_symbol if unit is None else unit
        )

    def _units_of_limits(self, name: str) -> Iterator[str]:
        """Yield the units in which a formula's limits are written."""
        specs = [spec for spec in self._specs if self._formula_name_in_spec(spec) == name]
        for level in (spec.get(side) for spec in specs for side in ("upper", "lower", "target")):
            while isinstance(level, list) and level:  # a mask's last level
                level = level[-1]
            with suppress(ValueError):  # reading the specification reports it
                unit = parse_quantity_of_any_unit(level).unit
                if unit:
                    yield unit

    def _refuse_manual_unit_conversion(self, toml_key: str, formula: Formula, unit: str) -> None:
        """Raise an error if a formula multiplies by 100 to get %, by 1000 to get mV, or the like.

        Spreadsheets need such factors, but here every value is held in SI units or as a fraction.
        """
        written = parse_unit(unit) if unit else None
        if not written or written.factor == 1:
            return
        factors = [len(formula.terms) - 1]
        for index in factors:
            term = formula.terms[index]
            if term.function in ("Mult", "Div", "USub", "abs"):
                factors += term.operands if term.function == "Mult" else term.operands[:1]
            if term.function == NUMBER and not term.unit and term.value == 1 / written.factor:
                held = "a share, where 0.03 is 3%" if written.name in SHARES else "in SI units"
                raise self._source.error(
                    toml_key,
                    f"multiplies by {term.text} to get {unit}, but a value is always {held}; "
                    "leave that factor out",
                )


def default_spec_tables_for_formulas(model: Model) -> list[dict[str, Any]]:
    """Return default [[specs]] tables for a problem file that has formulas but no [[specs]].

    Each table reports the range of one formula's value, and has no limit.
    """
    if not isinstance(model, ModelWithUserFormulas):
        return []
    names = [name for name in model.formulas if model.measurement_for_formula(name).single]
    return [{"response": name} for name in names[-MOST_SPECS:]]


def _spec_table_has_name(spec: dict[str, Any]) -> bool:
    return isinstance(spec.get("name"), str)


def _dc_spec_table(name: str) -> dict[str, Any]:
    """Return a [[specs]] table that measures the DC quantity `name`: V(a), I(R1) or P(R1)."""
    return {"response": _LEVELS[name[0]], "of": name[2:-1]}
