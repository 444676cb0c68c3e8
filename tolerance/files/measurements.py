"""The keys of a [[specs]] table that say what is measured."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from design.model import Model
from design.responses import RATIOS, Response
from design.specs.measurements import MEASUREMENTS, Measurement
from design.specs.measurements.keys import Allowance, SpecKey
from tolerance.files.schema import SpecTable
from tolerance.files.source import ProblemSource
from tolerance.problem.quantities import parse_quantity


def measurement_keys() -> set[str]:
    """Return every key that some measurement adds to a [[specs]] table."""
    return {name for kind in MEASUREMENTS.values() for name in kind.spec_keys()}


def choose_measurement(
    source: ProblemSource,
    key: str,
    name: str,
    given: Mapping[str, Any],
    model: Model,
    formulas: Iterable[str] = (),
) -> type[Measurement]:
    """Return the `Measurement` subclass for a specification's `response = name`.

    `given` holds the specification's measurement keys, which are checked against that class. The
    names of the `formulas` serve as suggestions for a misspelt name.
    """
    responses = {response.name: response for response in model.responses}
    standard = {response.name for response in responses.values() if not response.custom}
    possible = {n: kind for n, kind in MEASUREMENTS.items() if standard >= set(kind.reads)}
    if name in MEASUREMENTS and name not in possible and name not in responses:
        needed = " and ".join(MEASUREMENTS[name].reads)
        raise source.error(f"{key}.response", f"{name} needs a circuit that gives its {needed}")
    source.choice(f"{key}.response", name, [*formulas, *responses | possible], "response")

    kind = possible.get(name, Measurement)
    missing = [
        n for n, spec_key in kind.spec_keys().items() if spec_key.required and n not in given
    ]
    if name in responses and (responses[name].custom or missing):
        kind = Measurement
    elif missing:
        raise source.error(f"{key}.{missing[0]}", f"is missing; {name} needs it")
    for unwanted in given:
        if unwanted not in kind.spec_keys():
            users = [n for n, other in MEASUREMENTS.items() if unwanted in other.spec_keys()]
            raise source.error(
                f"{key}.{unwanted}",
                f"is not for {name}; leave it out. It is for {', '.join(users)}.",
            )
    return kind


def read_measurement(
    source: ProblemSource,
    key: str,
    table: SpecTable,
    given: Mapping[str, Any],
    model: Model,
    kind: type[Measurement],
    band: tuple[float, float] | None,
) -> Measurement:
    """Build a measurement of the class `kind` from a specification's keys in `given`.

    `band` is the range of frequencies in which a cutoff, a margin or a similar value is searched
    for.
    """
    response = _read_response(source, key, table, model, kind)
    units = {"response": model.unit_of(response)}
    values: dict[str, Any] = {}
    for name, spec_key in kind.spec_keys().items():
        if name not in given:
            continue
        if spec_key.form == "source":
            with source.at(f"{key}.{name}"):
                values[name] = model.resolve_source(str(given[name]))
            units["source"] = values[name].unit
        else:
            with_unit = spec_key._replace(unit=units.get(spec_key.unit_of, spec_key.unit))
            values[name] = _read_key(source, f"{key}.{name}", with_unit, given[name])
    if kind.sweeps:
        values["band"] = band
    with source.at(key):
        return kind.from_keys(model, response, **values)


def _read_key(source: ProblemSource, key: str, spec_key: SpecKey, given: object) -> Any:
    if spec_key.form == "window":
        return read_window(source, key, given)
    if spec_key.form == "span":
        return _read_span(source, key, spec_key.unit, given)
    if spec_key.form == "allowance":
        return _read_allowance(source, key, spec_key.unit, given)
    if spec_key.form == "choice":
        return source.choice(key, given, spec_key.choices, "choice")
    if spec_key.form == "flag":
        if not isinstance(given, bool):
            raise source.error(key, "must be true or false")
        return given
    value = source.quantity(key, given, spec_key.unit, positive=spec_key.sign == "positive")
    if spec_key.sign == "not negative" and value < 0:
        raise source.error(key, f"must not be below 0 {spec_key.unit}".strip())
    return value


def _read_span(source: ProblemSource, key: str, unit: str, given: object) -> tuple[float, float]:
    if not isinstance(given, list) or len(given) != 2:
        example = f'["1 {unit}", "5 {unit}"]'
        raise source.error(key, f"must be the first and the last value, like {example}")
    first, last = (source.quantity(key, value, unit) for value in given)
    if first == last:
        raise source.error(key, "must have two different values")
    return first, last


def _read_allowance(source: ProblemSource, key: str, unit: str, given: object) -> Allowance:
    with source.at(key):
        size, stated = parse_quantity(given)
    if stated == unit:
        return Allowance(source.quantity(key, given, unit, positive=True), is_share=False)
    if stated not in (None, "%") or not 0 < size < 1:
        raise source.error(key, f'must be a share below 100% like "1%", or an amount in {unit}')
    return Allowance(size, is_share=True)


def read_window(source: ProblemSource, key: str, given: object) -> tuple[float, float]:
    """Read the start and the end of a window of time."""
    if not isinstance(given, list) or len(given) != 2:
        raise source.error(key, 'must be a start and an end, like ["1 ms", "5 ms"]')
    start, stop = (source.quantity(key, time, "s") for time in given)
    if start > stop:
        raise source.error(key, f"is reversed; write [{given[1]!r}, {given[0]!r}]")
    if not 0 <= start < stop:
        raise source.error(key, "must start at 0 s or later, and have a length")
    return start, stop


def _read_loop(
    source: ProblemSource, key: str, table: SpecTable, model: Model, kind: type[Measurement]
) -> Response:
    """Return the loop-gain response, for a feedback loop cut at the source that `loop` names."""
    if not kind.takes_loop:
        users = ", ".join(name for name, other in MEASUREMENTS.items() if other.takes_loop)
        raise source.error(
            f"{key}.loop", f"is not for {table.response}; leave it out. It is for {users}."
        )
    if table.loop is None:
        raise source.error(
            f"{key}.loop", 'is missing; name a source of 0 V in the loop, as in loop = "VINJ"'
        )
    for terminal in ("channel", "output", "of", "input"):
        if getattr(table, terminal) is not None:
            raise source.error(
                f"{key}.{terminal}",
                "has no meaning beside loop, whose source is both; leave it out",
            )
    with source.at(f"{key}.loop"):
        return model.resolve_loop(kind.reads[0], table.loop)


def _read_response(
    source: ProblemSource, key: str, table: SpecTable, model: Model, kind: type[Measurement]
) -> Response:
    """Return the circuit's response, such as a gain, from which a measurement is computed.

    The specification's `table` says at which output and input it is taken.
    """
    outputs = {"channel": table.channel, "output": table.output, "of": table.of}
    given = [name for name, value in outputs.items() if value is not None]
    if len(given) > 1:
        raise source.error(key, f"has {' and '.join(given)}, which say the same; give one")
    for terminal, value in (outputs | {"input": table.input}).items():
        if isinstance(value, bool) or not isinstance(value, str | int | None):
            raise source.error(f"{key}.{terminal}", "must be a name in quotes, or a port's number")

    if table.loop is not None or kind.needs_loop:
        return _read_loop(source, key, table, model, kind)
    name = kind.response_name(table.of or table.output) or table.response
    usual_key = "channel" if not kind.reads or Response(name) in RATIOS else "of"
    output_key = given[0] if given else usual_key
    # The output is tried alone first, so that an error names the key that is at fault.
    with source.at(f"{key}.{output_key}"):
        model.resolve(name, outputs[output_key], None)
    with source.at(f"{key}.input"):
        return model.resolve(name, outputs[output_key], table.input)
