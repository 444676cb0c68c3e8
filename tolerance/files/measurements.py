"""The keys of a [[specs]] table that say what is measured."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from design.model import Model
from design.responses import RATIOS, Response
from design.specs.measurements import MEASUREMENTS, Measurement
from design.specs.measurements.keys import RelativeOrAbsoluteDeviation, SpecKeyDeclaration
from tolerance.files.schema import SpecTable
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.quantities import parse_quantity


def all_measurement_spec_keys() -> set[str]:
    """Return every key that some measurement adds to a [[specs]] table."""
    return {name for kind in MEASUREMENTS.values() for name in kind.extra_spec_keys()}


def choose_measurement_class(
    problem_file: ProblemReadingContext,
    toml_key: str,
    name: str,
    measurement_keys: Mapping[str, Any],
    model: Model,
    formulas: Iterable[str] = (),
) -> type[Measurement]:
    """Return the `Measurement` subclass for a specification's `response = name`.

    `measurement_keys` holds the specification's measurement keys, which are checked against that
    class. The names of the `formulas` serve as suggestions for a misspelt name.
    """
    responses = {response.name: response for response in model.responses}
    standard = {response.name for response in responses.values() if not response.custom}
    possible = {n: kind for n, kind in MEASUREMENTS.items() if standard >= set(kind.reads)}
    if name in MEASUREMENTS and name not in possible and name not in responses:
        needed = " and ".join(MEASUREMENTS[name].reads)
        raise problem_file.error(
            f"{toml_key}.response", f"{name} needs a circuit that gives its {needed}"
        )
    problem_file.validate_choice(
        f"{toml_key}.response", name, [*formulas, *responses | possible], "response"
    )

    kind = possible.get(name, Measurement)
    missing = [
        n
        for n, spec_key in kind.extra_spec_keys().items()
        if spec_key.required and n not in measurement_keys
    ]
    if name in responses and (responses[name].custom or missing):
        kind = Measurement
    elif missing:
        raise problem_file.error(f"{toml_key}.{missing[0]}", f"is missing; {name} needs it")
    for unwanted in measurement_keys:
        if unwanted not in kind.extra_spec_keys():
            users = [n for n, other in MEASUREMENTS.items() if unwanted in other.extra_spec_keys()]
            raise problem_file.error(
                f"{toml_key}.{unwanted}",
                f"is not for {name}; leave it out. It is for {', '.join(users)}.",
            )
    return kind


def read_measurement(
    problem_file: ProblemReadingContext,
    toml_key: str,
    table: SpecTable,
    measurement_keys: Mapping[str, Any],
    model: Model,
    measurement_class: type[Measurement],
    band: tuple[float, float] | None,
) -> Measurement:
    """Build an instance of `measurement_class` from a specification's `measurement_keys`.

    `band` is the range of frequencies in which a cutoff, a margin or a similar value is searched
    for.
    """
    response = _read_response(problem_file, toml_key, table, model, measurement_class)
    units = {"response": model.unit_of(response)}
    values: dict[str, Any] = {}
    for name, spec_key in measurement_class.extra_spec_keys().items():
        if name not in measurement_keys:
            continue
        if spec_key.form == "source":
            with problem_file.raising_input_errors_for_key(f"{toml_key}.{name}"):
                values[name] = model.look_up_netlist_source(str(measurement_keys[name]))
            units["source"] = values[name].unit
        else:
            with_unit = spec_key._replace(unit=units.get(spec_key.unit_of, spec_key.unit))
            values[name] = _read_measurement_setting(
                problem_file, f"{toml_key}.{name}", with_unit, measurement_keys[name]
            )
    if measurement_class.sweeps:
        values["band"] = band
    with problem_file.raising_input_errors_for_key(toml_key):
        return measurement_class.from_spec_keys(model, response, **values)


def _read_measurement_setting(
    problem_file: ProblemReadingContext,
    toml_key: str,
    spec_key: SpecKeyDeclaration,
    toml_value: object,
) -> Any:
    if spec_key.form == "window":
        return read_time_window(problem_file, toml_key, toml_value)
    if spec_key.form == "span":
        return _read_sweep_start_and_stop(problem_file, toml_key, spec_key.unit, toml_value)
    if spec_key.form == "allowance":
        return _read_relative_or_absolute_amount(problem_file, toml_key, spec_key.unit, toml_value)
    if spec_key.form == "choice":
        return problem_file.validate_choice(toml_key, toml_value, spec_key.choices, "choice")
    if spec_key.form == "flag":
        if not isinstance(toml_value, bool):
            raise problem_file.error(toml_key, "must be true or false")
        return toml_value
    value = problem_file.parse_si_value(
        toml_key, toml_value, spec_key.unit, must_be_positive=spec_key.sign == "positive"
    )
    if spec_key.sign == "not negative" and value < 0:
        raise problem_file.error(toml_key, f"must not be below 0 {spec_key.unit}".strip())
    return value


def _read_sweep_start_and_stop(
    problem_file: ProblemReadingContext, toml_key: str, unit: str, toml_value: object
) -> tuple[float, float]:
    if not isinstance(toml_value, list) or len(toml_value) != 2:
        example = f'["1 {unit}", "5 {unit}"]'
        raise problem_file.error(toml_key, f"must be the first and the last value, like {example}")
    first, last = (problem_file.parse_si_value(toml_key, value, unit) for value in toml_value)
    if first == last:
        raise problem_file.error(toml_key, "must have two different values")
    return first, last


def _read_relative_or_absolute_amount(
    problem_file: ProblemReadingContext, toml_key: str, unit: str, toml_value: object
) -> RelativeOrAbsoluteDeviation:
    with problem_file.raising_input_errors_for_key(toml_key):
        size, stated = parse_quantity(toml_value)
    if stated == unit:
        return RelativeOrAbsoluteDeviation(
            problem_file.parse_si_value(toml_key, toml_value, unit, must_be_positive=True),
            is_share=False,
        )
    if stated not in (None, "%") or not 0 < size < 1:
        raise problem_file.error(
            toml_key, f'must be a share below 100% like "1%", or an amount in {unit}'
        )
    return RelativeOrAbsoluteDeviation(size, is_share=True)


def read_time_window(
    problem_file: ProblemReadingContext, toml_key: str, toml_value: object
) -> tuple[float, float]:
    """Read the start and the end of a window of time."""
    if not isinstance(toml_value, list) or len(toml_value) != 2:
        raise problem_file.error(toml_key, 'must be a start and an end, like ["1 ms", "5 ms"]')
    start, stop = (problem_file.parse_si_value(toml_key, time, "s") for time in toml_value)
    if start > stop:
        raise problem_file.error(
            toml_key, f"is reversed; write [{toml_value[1]!r}, {toml_value[0]!r}]"
        )
    if not 0 <= start < stop:
        raise problem_file.error(toml_key, "must start at 0 s or later, and have a length")
    return start, stop


def _read_loop_gain_response(
    problem_file: ProblemReadingContext,
    toml_key: str,
    table: SpecTable,
    model: Model,
    measurement_class: type[Measurement],
) -> Response:
    """Return the loop-gain response, for a feedback loop cut at the source that `loop` names."""
    if not measurement_class.takes_loop:
        users = ", ".join(name for name, other in MEASUREMENTS.items() if other.takes_loop)
        raise problem_file.error(
            f"{toml_key}.loop", f"is not for {table.response}; leave it out. It is for {users}."
        )
    if table.loop is None:
        raise problem_file.error(
            f"{toml_key}.loop", 'is missing; name a source of 0 V in the loop, as in loop = "VINJ"'
        )
    for terminal in ("channel", "output", "of", "input"):
        if getattr(table, terminal) is not None:
            raise problem_file.error(
                f"{toml_key}.{terminal}",
                "has no meaning beside loop, whose source is both; leave it out",
            )
    with problem_file.raising_input_errors_for_key(f"{toml_key}.loop"):
        return model.look_up_loop_gain_response(measurement_class.reads[0], table.loop)


def _read_response(
    problem_file: ProblemReadingContext,
    toml_key: str,
    table: SpecTable,
    model: Model,
    measurement_class: type[Measurement],
) -> Response:
    """Return the circuit's response, such as a gain, from which a measurement is computed.

    The specification's `table` says at which output and input it is taken.
    """
    outputs = {"channel": table.channel, "output": table.output, "of": table.of}
    given = [name for name, value in outputs.items() if value is not None]
    if len(given) > 1:
        raise problem_file.error(
            toml_key, f"has {' and '.join(given)}, which say the same; give one"
        )
    for terminal, value in (outputs | {"input": table.input}).items():
        if isinstance(value, bool) or not isinstance(value, str | int | None):
            raise problem_file.error(
                f"{toml_key}.{terminal}", "must be a name in quotes, or a port's number"
            )

    if table.loop is not None or measurement_class.needs_loop:
        return _read_loop_gain_response(problem_file, toml_key, table, model, measurement_class)
    name = measurement_class.required_response_name(table.of or table.output) or table.response
    usual_key = "channel" if not measurement_class.reads or Response(name) in RATIOS else "of"
    output_key = given[0] if given else usual_key
    # The output is tried alone first, so that an error names the key that is at fault.
    with problem_file.raising_input_errors_for_key(f"{toml_key}.{output_key}"):
        model.look_up_response(name, outputs[output_key], None)
    with problem_file.raising_input_errors_for_key(f"{toml_key}.input"):
        return model.look_up_response(name, outputs[output_key], table.input)
