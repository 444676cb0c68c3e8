"""The [[specs]] tables."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

from design.circuits.formulas.model import SheetModel
from design.model import Model
from design.responses import Response
from design.specs.limits import Specification, TerminalNames, span_of
from design.specs.masks import Mask
from design.specs.measurements import Measurement
from design.specs.measurements.phase import around_limits
from tolerance.files.benches import read_bench_name
from tolerance.files.document import with_numbers_as_text
from tolerance.files.masks import read_level
from tolerance.files.measurements import choose_measurement, measurement_keys, read_measurement
from tolerance.files.schema import SpecTable
from tolerance.files.source import ProblemSource
from tolerance.formats.revisions import NAMED_BY_MEAS
from tolerance.problem.units import SHARES

Level = float | Mask | None

# Where a loop's margins are sought unless a band is given: from a heater's loop to a fast op-amp's.
_LOOP_BAND = (0.01, 1e10)
GUESSED_LIMITS = "These limits are guesses, which `init` drew around the nominal values"
_TERMINAL_KEYS = ("channel", "output", "input", "of", "bench")


def read_specs(source: ProblemSource, given: list[Any], model: Model) -> tuple[Specification, ...]:
    """Read every [[specs]] table, and give each specification a name of its own."""
    if not given and not source.stress:
        raise source.error("specs", "there are none; add a [[specs]] with a response and a limit")
    specs: list[Specification] = []
    for number, entry in enumerate(given, 1):
        key = f"specs[{number}]"
        spec = read_spec(source, key, entry, model)
        if spec.name and spec.name in (earlier.name for earlier in specs):
            raise source.error(f"{key}.name", f"{spec.name!r} is used twice; rename one")
        specs.append(spec)
    named = _with_names(specs, source.revision)
    pairs = zip(named, given, strict=True)
    guessed = [spec.name for spec, entry in pairs if entry.get("guessed") and spec.has_limit]
    if guessed:
        source.warn(
            f"{GUESSED_LIMITS}: {', '.join(guessed)}. Write the limits that the circuit must "
            "meet, and remove `guessed = true`."
        )
    return named


def _default_name(spec: Specification, revision: int) -> str:
    """Return the name for an unnamed specification: that of its measurement or its .meas line."""
    if spec.response.analysis == "measure" and revision >= NAMED_BY_MEAS:
        return spec.response.of
    return spec.measurement.name


def _with_names(specs: list[Specification], revision: int) -> tuple[Specification, ...]:
    """Name each unnamed specification after its response, adding its number where names collide."""
    wanted = [spec.name or _default_name(spec, revision) for spec in specs]
    named = []
    for number, (spec, name) in enumerate(zip(specs, wanted, strict=True), 1):
        if not spec.name and wanted.count(name) > 1:
            while name in wanted:
                name += f" #{number}"
        named.append(replace(spec, name=name))
    return tuple(named)


def read_spec(source: ProblemSource, key: str, entry: Any, model: Model) -> Specification:
    """Read one [[specs]] table. Its name is empty if the table gives none."""
    further_keys = measurement_keys()
    if isinstance(entry, dict):
        entry = with_numbers_as_text(entry, "id")
    table = source.table(key, SpecTable, entry, further_keys)
    given = {name: value for name, value in entry.items() if name in further_keys}
    formulas = model.formulas if isinstance(model, SheetModel) else {}
    if isinstance(model, SheetModel) and table.response in formulas:
        measurement = model.measurement_of(table.response)
        _refuse_keys_of_circuits(source, key, entry, measurement)
        band, frequencies = _read_domain(source, key, table, type(measurement))
    else:
        bench = read_bench_name(source, f"{key}.bench", table.bench)
        member = model.member(bench)
        kind = choose_measurement(source, key, table.response, given, member, formulas)
        band, frequencies = _read_domain(source, key, table, kind)
        measurement = read_measurement(source, key, table, given, member, kind, band)
        if bench:
            measurement = measurement.on_bench(bench)
    weight = source.quantity(f"{key}.weight", table.weight, "", positive=True)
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
        for label, known in model.tables().items():
            source.require_covered(key, span_of([spec]), label, (float(known[0]), float(known[-1])))
    upper, lower = _read_limits(source, key, table, spec)
    measurement = around_limits(measurement, upper, lower)
    terminals = _terminal_names(table, model, measurement.response)
    return replace(spec, measurement=measurement, upper=upper, lower=lower, terminals=terminals)


def _terminal_names(table: SpecTable, model: Model, response: Response) -> TerminalNames:
    """Return the names of the output and the input that a specification measures."""
    output = table.loop or table.output or table.of
    names = TerminalNames(
        *(name if isinstance(name, str) else "" for name in (output, table.input))
    )
    kind = response.type
    if kind.is_transmission and not (kind.is_impedance or response.loop):
        with suppress(ValueError):  # the input is a port
            source = model.member_for(response).resolve_source(names.input or response.input)
            return TerminalNames(names.output, names.input or source.name.upper(), source.unit)
    return names


def _refuse_keys_of_circuits(
    source: ProblemSource, key: str, entry: dict[str, Any], formula: Measurement
) -> None:
    """Raise an error if a formula's specification has a key for circuits, such as `output`."""
    for name in entry:
        if name in (*_TERMINAL_KEYS, *measurement_keys()):
            raise source.error(
                f"{key}.{name}", f"is not for the formula {formula.name}; leave it out"
            )
        if name in ("band", "frequencies") and formula.single:
            raise source.error(
                f"{key}.{name}", f"the formula {formula.name} does not use f; leave it out"
            )


def _read_limits(
    source: ProblemSource, key: str, table: SpecTable, spec: Specification
) -> tuple[Level, Level]:
    """Return a specification's (upper, lower) limits. A `target` is returned as both."""

    def level(side: str) -> Level:
        given = getattr(table, side)
        if given is None:
            return None
        is_bare = isinstance(given, int | float) or str(given).strip()[-1:].isdigit()
        if spec.measurement.unit in SHARES and is_bare and given:
            source.warn(f"{key}.{side} is a bare number, so 1 is 100%. Write it with % or ppm.")
        if spec.domain.axis != "frequency":
            return source.limit(f"{key}.{side}", given, spec.measurement.unit)
        return read_level(source, f"{key}.{side}", given, spec.measurement.unit, spec.domain.span)

    upper, lower, target = map(level, ("upper", "lower", "target"))
    if table.goal and (upper, lower, target) != (None, None, None):
        raise source.error(key, "has a goal and a limit; write them as two specs")
    if target is not None and (upper, lower) != (None, None):
        raise source.error(key, "has a target and a limit; write them as two specs")
    if isinstance(upper, float) and isinstance(lower, float) and lower > upper:
        raise source.error(key, f"lower {table.lower!r} is above upper {table.upper!r}; swap them")
    return (upper, lower) if target is None else (target, target)


def _read_domain(
    source: ProblemSource, key: str, table: SpecTable, kind: type[Measurement]
) -> tuple[tuple[float, float] | None, tuple[float, ...]]:
    """Return a specification's (band, fixed frequencies), or (None, ()) if it needs neither.

    The measurement class `kind` decides which of them is required or refused.
    """
    if not kind.single:
        return _read_frequencies(source, key, table)
    if not kind.sweeps:
        is_timed = "window" in kind.spec_keys() and kind.spec_keys()["window"].required
        why = "is read off a window of time" if is_timed else "is at DC"
        for name in ("band", "frequencies"):
            if getattr(table, name) is not None:
                raise source.error(f"{key}.{name}", f"{table.response} {why}; leave it out")
        return None, ()
    band = _read_frequencies(source, key, table)[0] if table.band else None
    if table.loop is not None and (table.band, table.frequencies) == (None, None):
        band = _LOOP_BAND
    if band is None:
        raise source.error(key, f"{table.response} needs a band = [low, high] to look in")
    return band, ()


def _read_frequencies(
    source: ProblemSource, key: str, table: SpecTable
) -> tuple[tuple[float, float] | None, tuple[float, ...]]:
    """Parse a specification's `band` or `frequencies` into (band, ()) or (None, frequencies).

    A band whose two ends are equal counts as one fixed frequency.
    """
    if (table.band is None) == (table.frequencies is None):
        raise source.error(key, "give either band = [low, high] or frequencies = [...]")
    key += ".frequencies" if table.band is None else ".band"
    given = table.band or table.frequencies or []
    values = [source.quantity(f"{key}[{i}]", entry, "Hz") for i, entry in enumerate(given, 1)]
    if not values or min(values) < 0:
        raise source.error(key, "needs frequencies, and none below zero")
    if table.band is None:
        return None, tuple(sorted(set(values)))
    if len(values) != 2:
        raise source.error(key, "must be [low, high]; use frequencies = [...] for fixed points")
    if values[0] > values[1]:
        raise source.error(key, f"is reversed; write [{given[1]!r}, {given[0]!r}]")
    return ((values[0], values[1]), ()) if values[0] < values[1] else (None, (values[0],))
