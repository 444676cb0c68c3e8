"""The [[specs]] tables."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

from design.circuits.formulas.model import ModelWithUserFormulas
from design.model import Model
from design.responses import Response
from design.specs.limits import OutputAndInputNames, Specification, specified_frequency_range
from design.specs.masks import PiecewiseLinearLimit
from design.specs.measurements import Measurement
from design.specs.measurements.phase import move_phase_wrap_off_limits
from tolerance.files.benches import read_bench_name
from tolerance.files.document import with_integer_entry_as_text
from tolerance.files.masks import read_limit_or_mask
from tolerance.files.measurements import (
    all_measurement_spec_keys,
    choose_measurement_class,
    read_measurement,
)
from tolerance.files.schema import SpecTable
from tolerance.files.source import ProblemReadingContext
from tolerance.formats.revisions import NAMED_BY_MEAS
from tolerance.problem.units import SHARES

Level = float | PiecewiseLinearLimit | None

# Where a loop's margins are sought unless a band is given: from a heater's loop to a fast op-amp's.
_LOOP_BAND = (0.01, 1e10)
GUESSED_LIMITS = "These limits are guesses, which `init` drew around the nominal values"
_TERMINAL_KEYS = ("channel", "output", "input", "of", "bench")


def read_specs(
    problem_file: ProblemReadingContext, toml_tables: list[Any], model: Model
) -> tuple[Specification, ...]:
    """Read every [[specs]] table, and give each specification a name of its own."""
    if not toml_tables and not problem_file.stress:
        raise problem_file.error(
            "specs", "there are none; add a [[specs]] with a response and a limit"
        )
    specs: list[Specification] = []
    for number, entry in enumerate(toml_tables, 1):
        key = f"specs[{number}]"
        spec = read_spec(problem_file, key, entry, model)
        if spec.name and spec.name in (earlier.name for earlier in specs):
            raise problem_file.error(f"{key}.name", f"{spec.name!r} is used twice; rename one")
        specs.append(spec)
    named = _fill_in_default_names(specs, problem_file.revision)
    pairs = zip(named, toml_tables, strict=True)
    guessed = [spec.name for spec, entry in pairs if entry.get("guessed") and spec.has_limit]
    if guessed:
        problem_file.warn(
            f"{GUESSED_LIMITS}: {', '.join(guessed)}. Write the limits that the circuit must "
            "meet, and remove `guessed = true`."
        )
    return named


def _default_spec_name(spec: Specification, format_revision: int) -> str:
    """Return the name for an unnamed specification: that of its measurement or its .meas line."""
    if spec.response.analysis == "measure" and format_revision >= NAMED_BY_MEAS:
        return spec.response.of
    return spec.measurement.name


def _fill_in_default_names(
    specs: list[Specification], format_revision: int
) -> tuple[Specification, ...]:
    """Name each unnamed specification after its response, adding its number where names collide."""
    wanted = [spec.name or _default_spec_name(spec, format_revision) for spec in specs]
    named = []
    for number, (spec, name) in enumerate(zip(specs, wanted, strict=True), 1):
        if not spec.name and wanted.count(name) > 1:
            while name in wanted:
                name += f" #{number}"
        named.append(replace(spec, name=name))
    return tuple(named)


def read_spec(
    problem_file: ProblemReadingContext, toml_key: str, toml_entry: Any, model: Model
) -> Specification:
    """Read one [[specs]] table. Its name is empty if the table gives none."""
    further_keys = all_measurement_spec_keys()
    if isinstance(toml_entry, dict):
        toml_entry = with_integer_entry_as_text(toml_entry, "id")
    table = problem_file.validate_table(toml_key, SpecTable, toml_entry, further_keys)
    given = {name: value for name, value in toml_entry.items() if name in further_keys}
    formulas = model.formulas if isinstance(model, ModelWithUserFormulas) else {}
    if isinstance(model, ModelWithUserFormulas) and table.response in formulas:
        measurement = model.measurement_for_formula(table.response)
        _refuse_circuit_keys_in_formula_spec(problem_file, toml_key, toml_entry, measurement)
        band, frequencies = _read_band_needed_by_measurement(
            problem_file, toml_key, table, type(measurement)
        )
    else:
        bench = read_bench_name(problem_file, f"{toml_key}.bench", table.bench)
        member = model.model_of_bench(bench)
        kind = choose_measurement_class(
            problem_file, toml_key, table.response, given, member, formulas
        )
        band, frequencies = _read_band_needed_by_measurement(problem_file, toml_key, table, kind)
        measurement = read_measurement(problem_file, toml_key, table, given, member, kind, band)
        if bench:
            measurement = measurement.for_test_bench(bench)
    weight = problem_file.parse_si_value(
        f"{toml_key}.weight", table.weight, "", must_be_positive=True
    )
    spec = Specification(
        table.name or "",
        measurement,
        band,
        frequencies,
        weight=weight,
        goal=table.goal or "",
        id=table.id,
        note=table.note,
    )
    if measurement.curve:
        for label, known in model.measured_data_frequencies().items():
            problem_file.require_band_within_data(
                toml_key,
                specified_frequency_range([spec]),
                label,
                (float(known[0]), float(known[-1])),
            )
    upper, lower = _read_upper_and_lower_limits(problem_file, toml_key, table, spec)
    measurement = move_phase_wrap_off_limits(measurement, upper, lower)
    terminals = _output_and_input_names(table, model, measurement.response)
    return replace(spec, measurement=measurement, upper=upper, lower=lower, terminals=terminals)


def _output_and_input_names(
    table: SpecTable, model: Model, response: Response
) -> OutputAndInputNames:
    """Return the names of the output and the input that a specification measures."""
    output = table.loop or table.output or table.of
    names = OutputAndInputNames(
        *(name if isinstance(name, str) else "" for name in (output, table.input))
    )
    kind = response.type
    if kind.is_transmission and not (kind.is_impedance or response.loop):
        with suppress(ValueError):  # the input is a port
            source = model.bench_model_for_response(response).look_up_netlist_source(
                names.input or response.input
            )
            return OutputAndInputNames(
                names.output, names.input or source.name.upper(), source.unit
            )
    return names


def _refuse_circuit_keys_in_formula_spec(
    problem_file: ProblemReadingContext,
    toml_key: str,
    toml_entry: dict[str, Any],
    formula: Measurement,
) -> None:
    """Raise an error if a formula's specification has a key for circuits, such as `output`."""
    for name in toml_entry:
        if name in (*_TERMINAL_KEYS, *all_measurement_spec_keys()):
            raise problem_file.error(
                f"{toml_key}.{name}", f"is not for the formula {formula.name}; leave it out"
            )
        if name in ("band", "frequencies") and formula.single:
            raise problem_file.error(
                f"{toml_key}.{name}", f"the formula {formula.name} does not use f; leave it out"
            )


def _read_upper_and_lower_limits(
    problem_file: ProblemReadingContext, toml_key: str, table: SpecTable, spec: Specification
) -> tuple[Level, Level]:
    """Return a specification's (upper, lower) limits. A `target` is returned as both."""

    def level(side: str) -> Level:
        given = getattr(table, side)
        if given is None:
            return None
        is_bare = isinstance(given, int | float) or str(given).strip()[-1:].isdigit()
        if spec.measurement.unit in SHARES and is_bare and given:
            problem_file.warn(
                f"{toml_key}.{side} is a bare number, so 1 is 100%. Write it with % or ppm."
            )
        if spec.domain.axis != "frequency":
            return problem_file.limit(f"{toml_key}.{side}", given, spec.measurement.unit)
        return read_limit_or_mask(
            problem_file,
            f"{toml_key}.{side}",
            given,
            spec.measurement.unit,
            spec.domain.lowest_and_highest_frequency,
        )

    upper, lower, target = map(level, ("upper", "lower", "target"))
    if table.goal and (upper, lower, target) != (None, None, None):
        raise problem_file.error(toml_key, "has a goal and a limit; write them as two specs")
    if target is not None and (upper, lower) != (None, None):
        raise problem_file.error(toml_key, "has a target and a limit; write them as two specs")
    if isinstance(upper, float) and isinstance(lower, float) and lower > upper:
        raise problem_file.error(
            toml_key, f"lower {table.lower!r} is above upper {table.upper!r}; swap them"
        )
    return (upper, lower) if target is None else (target, target)


def _read_band_needed_by_measurement(
    problem_file: ProblemReadingContext,
    toml_key: str,
    table: SpecTable,
    measurement_class: type[Measurement],
) -> tuple[tuple[float, float] | None, tuple[float, ...]]:
    """Return a specification's (band, fixed frequencies), or (None, ()) if it needs neither.

    The `measurement_class` decides which of them is required or refused.
    """
    if not measurement_class.single:
        return _read_band_or_frequencies(problem_file, toml_key, table)
    if not measurement_class.sweeps:
        is_timed = (
            "window" in measurement_class.extra_spec_keys()
            and measurement_class.extra_spec_keys()["window"].required
        )
        why = "is read off a window of time" if is_timed else "is at DC"
        for name in ("band", "frequencies"):
            if getattr(table, name) is not None:
                raise problem_file.error(
                    f"{toml_key}.{name}", f"{table.response} {why}; leave it out"
                )
        return None, ()
    band = _read_band_or_frequencies(problem_file, toml_key, table)[0] if table.band else None
    if table.loop is not None and (table.band, table.frequencies) == (None, None):
        band = _LOOP_BAND
    if band is None:
        raise problem_file.error(
            toml_key, f"{table.response} needs a band = [low, high] to look in"
        )
    return band, ()


def _read_band_or_frequencies(
    problem_file: ProblemReadingContext, toml_key: str, table: SpecTable
) -> tuple[tuple[float, float] | None, tuple[float, ...]]:
    """Parse a specification's `band` or `frequencies` into (band, ()) or (None, frequencies).

    A band whose two ends are equal counts as one fixed frequency.
    """
    if (table.band is None) == (table.frequencies is None):
        raise problem_file.error(toml_key, "give either band = [low, high] or frequencies = [...]")
    toml_key += ".frequencies" if table.band is None else ".band"
    given = table.band or table.frequencies or []
    values = [
        problem_file.parse_si_value(f"{toml_key}[{i}]", entry, "Hz")
        for i, entry in enumerate(given, 1)
    ]
    if not values or min(values) < 0:
        raise problem_file.error(toml_key, "needs frequencies, and none below zero")
    if table.band is None:
        return None, tuple(sorted(set(values)))
    if len(values) != 2:
        raise problem_file.error(
            toml_key, "must be [low, high]; use frequencies = [...] for fixed points"
        )
    if values[0] > values[1]:
        raise problem_file.error(toml_key, f"is reversed; write [{given[1]!r}, {given[0]!r}]")
    return ((values[0], values[1]), ()) if values[0] < values[1] else (None, (values[0],))
