"""The [parts.NAME] tables of kind = "opamp", each of which has one op-amp's datasheet figures."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from tolerance.errors import did_you_mean_hint
from tolerance.files.parts.figures import Figures
from tolerance.files.parts.opamp_figures import (
    max_magnitude_or_zero_if_bipolar,
    read_opamp_datasheet_value,
)
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.quantities import format_quantity
from tolerance.spice.datasheet_opamp import (
    MODEL_FIGURES,
    UNUSED_PIN,
    USUAL_PINS,
    DatasheetOpAmp,
)

OPAMP_KEYS = ("kind", "pins", "headroom", "supply", *MODEL_FIGURES)
_USUAL_GAIN = 1e6
_MOST_PINS = 32
_EITHER_SIGN = ("offset", "offset_current")  # A datasheet gives only their size.


class Headroom(NamedTuple):
    """The least distance in volts that a pin must keep from each supply."""

    above_negative: float = 0.0
    below_positive: float = 0.0


class OpAmpType(NamedTuple):
    """An op-amp's datasheet values, and the linear model that is built from them.

    The model replaces any subcircuit that has the type's name.
    """

    model: DatasheetOpAmp
    figures: Mapping[str, Figures]  # of the parameter that each instance gets for each key
    headroom: Mapping[str, Headroom]  # of the "input" and the "output"; empty if it is not checked
    states_headroom: bool
    doubts: tuple[str, ...]  # warnings for a circuit that uses it


def read_opamp_type(
    problem_file: ProblemReadingContext, name: str, toml_entry: Mapping[str, Any]
) -> OpAmpType:
    """Read a [parts.NAME] table of kind "opamp". It is checked even if no part uses it."""
    key = f"parts.{name}"
    problem_file.validate_choice(f"{key}.kind", toml_entry["kind"], ("opamp",), "kind")
    pins = _read_pins(problem_file, f"{key}.pins", toml_entry.get("pins", list(USUAL_PINS)))
    for needs_supplies in ("headroom", "psrr"):
        if toml_entry.get(needs_supplies, "ignore") != "ignore" and "V+" not in pins:
            raise problem_file.error(
                f"{key}.{needs_supplies}", 'needs "V+" and "V-" among the pins'
            )
    written = {"gain": _USUAL_GAIN} | dict(toml_entry)
    figures = {
        figure: read_opamp_datasheet_value(problem_file, f"{key}.{figure}", figure, written[figure])
        for figure in MODEL_FIGURES
        if figure in written
    }
    if isinstance(toml_entry.get("source"), str):
        for figure in figures.keys() & toml_entry.keys():
            figures[figure] = _with_default_source_document(figures[figure], toml_entry["source"])
    supply = problem_file.parse_si_value(f"{key}.supply", toml_entry.get("supply", 0), "V")
    if "supply" in toml_entry and "psrr" not in toml_entry:
        raise problem_file.error(
            f"{key}.supply", "is the reference for psrr; add that, or remove this"
        )
    headroom = _read_headroom(problem_file, f"{key}.headroom", toml_entry.get("headroom", 0))
    return OpAmpType(
        DatasheetOpAmp.from_datasheet_values(name, pins, figures, supply),
        figures,
        headroom if "V+" in pins else {},
        "headroom" in toml_entry,
        tuple(_opamp_datasheet_warnings(problem_file, key, toml_entry, figures)),
    )


def _opamp_datasheet_warnings(
    problem_file: ProblemReadingContext,
    toml_key: str,
    toml_entry: Mapping[str, Any],
    datasheet_values: Mapping[str, Figures],
) -> Iterator[str]:
    if "gain" not in toml_entry:
        yield f"{toml_key} has no gain, so {_USUAL_GAIN:,.0f} is taken."
    if toml_entry.get("headroom") == "ignore":
        yield f'{toml_key} has headroom = "ignore", so its model may go beyond its supplies.'
    for figure in (figure for figure in _EITHER_SIGN if figure in datasheet_values):
        unit = MODEL_FIGURES[figure].unit
        size = max_magnitude_or_zero_if_bipolar(
            problem_file, f"{toml_key}.{figure}", datasheet_values[figure], unit
        )
        if size:
            yield (
                f"{toml_key}.{figure} has the same sign in every outcome. For a datasheet's limit, "
                f"which holds for both signs, write {figure} = "
                f'{{ tolerance = "{format_quantity(size, unit)}" }}.'
            )


def _read_pins(problem_file: ProblemReadingContext, toml_key: str, toml_value: object) -> list[str]:
    """Validate an op-amp's `pins`: their names in the order of the subcircuit's nodes."""
    if not isinstance(toml_value, list) or len(toml_value) > _MOST_PINS:
        raise problem_file.error(toml_key, 'must be a list like ["+", "-", "V+", "V-", "out"]')
    known = {pin.lower(): pin for pin in (*USUAL_PINS, UNUSED_PIN)}
    pins = []
    for written in map(str, toml_value):
        if written.lower() not in known:
            raise problem_file.error(
                toml_key,
                f"unknown pin {written!r}; the pins are {', '.join(USUAL_PINS)}, and "
                f"{UNUSED_PIN} for any other",
            )
        pins.append(known[written.lower()])
    has_supplies = "V+" in pins or "V-" in pins
    for pin in USUAL_PINS if has_supplies else ("+", "-", "out"):
        if pins.count(pin) != 1:
            raise problem_file.error(toml_key, f'must have "{pin}" once')
    return pins


def _read_headroom(
    problem_file: ProblemReadingContext, toml_key: str, toml_value: object
) -> dict[str, Headroom]:
    """Read how far an op-amp's "input" and "output" must stay from each supply.

    `toml_value` is one voltage, a pair for the two supplies, or a table with either for each pin.
    """
    if toml_value == "ignore":
        return {}
    if not isinstance(toml_value, dict):
        return dict.fromkeys(
            ("input", "output"), _read_distances_from_supplies(problem_file, toml_key, toml_value)
        )
    headroom = {"input": Headroom(), "output": Headroom()}
    for pin, distances in toml_value.items():
        if pin not in headroom:
            raise problem_file.error(
                f"{toml_key}.{pin}", f"unknown key; {did_you_mean_hint(pin, headroom)}"
            )
        headroom[pin] = _read_distances_from_supplies(problem_file, f"{toml_key}.{pin}", distances)
    return headroom


def _read_distances_from_supplies(
    problem_file: ProblemReadingContext, toml_key: str, toml_value: object
) -> Headroom:
    sides = toml_value if isinstance(toml_value, list) else [toml_value, toml_value]
    if len(sides) != 2:
        raise problem_file.error(
            toml_key, 'must be one voltage, or two for V- and V+, like ["0 V", "1.5 V"]'
        )
    return Headroom(*(problem_file.parse_si_value(toml_key, side, "V") for side in sides))


def _with_default_source_document(part_properties: Figures, document: str) -> Figures:
    """Return `part_properties`, with `document` as the source of any that cites none."""
    return {
        key: each._replace(source=each.source or document) for key, each in part_properties.items()
    }
