"""The [parts.NAME] tables of kind = "opamp", each of which has one op-amp's datasheet figures."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from tolerance.errors import suggestion
from tolerance.files.parts.figures import Figures
from tolerance.files.parts.opamp_figures import one_signed_limit, read_opamp_figure
from tolerance.files.source import ProblemSource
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


def read_opamp_type(source: ProblemSource, name: str, entry: Mapping[str, Any]) -> OpAmpType:
    """Read a [parts.NAME] table of kind "opamp". It is checked even if no part uses it."""
    key = f"parts.{name}"
    source.choice(f"{key}.kind", entry["kind"], ("opamp",), "kind")
    pins = _read_pins(source, f"{key}.pins", entry.get("pins", list(USUAL_PINS)))
    for needs_supplies in ("headroom", "psrr"):
        if entry.get(needs_supplies, "ignore") != "ignore" and "V+" not in pins:
            raise source.error(f"{key}.{needs_supplies}", 'needs "V+" and "V-" among the pins')
    written = {"gain": _USUAL_GAIN} | dict(entry)
    figures = {
        figure: read_opamp_figure(source, f"{key}.{figure}", figure, written[figure])
        for figure in MODEL_FIGURES
        if figure in written
    }
    if isinstance(entry.get("source"), str):
        for figure in figures.keys() & entry.keys():
            figures[figure] = _citing(figures[figure], entry["source"])
    supply = source.quantity(f"{key}.supply", entry.get("supply", 0), "V")
    if "supply" in entry and "psrr" not in entry:
        raise source.error(f"{key}.supply", "is the reference for psrr; add that, or remove this")
    headroom = _read_headroom(source, f"{key}.headroom", entry.get("headroom", 0))
    return OpAmpType(
        DatasheetOpAmp.of(name, pins, figures, supply),
        figures,
        headroom if "V+" in pins else {},
        "headroom" in entry,
        tuple(_datasheet_warnings(source, key, entry, figures)),
    )


def _datasheet_warnings(
    source: ProblemSource, key: str, entry: Mapping[str, Any], figures: Mapping[str, Figures]
) -> Iterator[str]:
    if "gain" not in entry:
        yield f"{key} has no gain, so {_USUAL_GAIN:,.0f} is taken."
    if entry.get("headroom") == "ignore":
        yield f'{key} has headroom = "ignore", so its model may go beyond its supplies.'
    for figure in (figure for figure in _EITHER_SIGN if figure in figures):
        unit = MODEL_FIGURES[figure].unit
        size = one_signed_limit(source, f"{key}.{figure}", figures[figure], unit)
        if size:
            yield (
                f"{key}.{figure} has the same sign in every outcome. For a datasheet's limit, "
                f"which holds for both signs, write {figure} = "
                f'{{ tolerance = "{format_quantity(size, unit)}" }}.'
            )


def _read_pins(source: ProblemSource, key: str, given: object) -> list[str]:
    """Validate an op-amp's `pins`: their names in the order of the subcircuit's nodes."""
    if not isinstance(given, list) or len(given) > _MOST_PINS:
        raise source.error(key, 'must be a list like ["+", "-", "V+", "V-", "out"]')
    known = {pin.lower(): pin for pin in (*USUAL_PINS, UNUSED_PIN)}
    pins = []
    for written in map(str, given):
        if written.lower() not in known:
            raise source.error(
                key,
                f"unknown pin {written!r}; the pins are {', '.join(USUAL_PINS)}, and "
                f"{UNUSED_PIN} for any other",
            )
        pins.append(known[written.lower()])
    has_supplies = "V+" in pins or "V-" in pins
    for pin in USUAL_PINS if has_supplies else ("+", "-", "out"):
        if pins.count(pin) != 1:
            raise source.error(key, f'must have "{pin}" once')
    return pins


def _read_headroom(source: ProblemSource, key: str, given: object) -> dict[str, Headroom]:
    """Read how far an op-amp's "input" and "output" must stay from each supply.

    `given` is one voltage, a pair for the two supplies, or a table with either for each pin.
    """
    if given == "ignore":
        return {}
    if not isinstance(given, dict):
        return dict.fromkeys(("input", "output"), _read_distances(source, key, given))
    headroom = {"input": Headroom(), "output": Headroom()}
    for pin, distances in given.items():
        if pin not in headroom:
            raise source.error(f"{key}.{pin}", f"unknown key; {suggestion(pin, headroom)}")
        headroom[pin] = _read_distances(source, f"{key}.{pin}", distances)
    return headroom


def _read_distances(source: ProblemSource, key: str, given: object) -> Headroom:
    sides = given if isinstance(given, list) else [given, given]
    if len(sides) != 2:
        raise source.error(key, 'must be one voltage, or two for V- and V+, like ["0 V", "1.5 V"]')
    return Headroom(*(source.quantity(key, side, "V") for side in sides))


def _citing(figures: Figures, document: str) -> Figures:
    """Return the properties `figures`, with `document` as the source of any that cites none."""
    return {key: each._replace(source=each.source or document) for key, each in figures.items()}
