"""The reader of a [circuit] with kind = "cascade"."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from design.circuits.cascade.elements import ELEMENTS
from design.circuits.cascade.elements.cavities import coupled_cavities
from design.circuits.cascade.measured import MeasuredNetwork
from design.circuits.cascade.model import Cascade, Element, Impedance, Termination
from design.symbolic.expressions import Value, operation
from tolerance.errors import suggestion
from tolerance.files.parameters import ParameterReader
from tolerance.files.ranges import read_deviation_range
from tolerance.files.schema import MOST_ELEMENTS, TableSchema
from tolerance.files.source import ProblemSource
from tolerance.formats.touchstone import parse_touchstone

# A part in series has S11 + S21 = 1. The pads of a test fixture may move that by this much.
_FIXTURE_ERROR = 0.2


class CascadeTable(TableSchema):
    kind: str
    source: Any
    load: Any
    f0: Any = None
    elements: Annotated[list[dict[str, Any]], Field(max_length=MOST_ELEMENTS)]


class TerminationTable(TableSchema):
    resistance: Any = None
    reactance: Any = 0
    file: str | None = None


class TouchstoneTable(TableSchema):
    type: str
    file: str
    connect: str | None = None
    scale: Any = None
    tolerance: Any = None


def read(source: ProblemSource, given: dict[str, Any], parameters: ParameterReader) -> Cascade:
    """Build the model of a cascade of two-ports from a [circuit] table of kind "cascade"."""
    table = source.table("circuit", CascadeTable, given)
    if isinstance(table.f0, str) and table.f0 in parameters.tables:
        raise source.error("circuit.f0", 'cannot be a parameter; give a frequency like "1 GHz"')
    f0 = None if table.f0 is None else source.quantity("circuit.f0", table.f0, "Hz", positive=True)
    elements = tuple(
        _read_element(source, f"circuit.elements[{number}]", entry, parameters, f0)
        for number, entry in enumerate(table.elements, 1)
    )
    source.constant_parts += [
        f"{element.type} {number}"
        for number, element in enumerate(elements, 1)
        if isinstance(element, Element)
        and all(isinstance(v, float) for v in element.fields.values())
    ]
    source.constant_parts += [
        element.label
        for element in elements
        if isinstance(element, MeasuredNetwork) and isinstance(element.scale, float)
    ]
    return Cascade(
        len(parameters),
        elements,
        _read_termination(source, "circuit.source", table.source, parameters),
        _read_termination(source, "circuit.load", table.load, parameters),
        f0,
    )


def _read_termination(
    source: ProblemSource, key: str, given: Any, parameters: ParameterReader
) -> Termination:
    if not isinstance(given, dict):
        return parameters.field(key, given, "ohm")
    table = source.table(key, TerminationTable, given)
    if table.file is not None and len(given) == 1:
        return _read_network_file(source, f"{key}.file", table.file, ports=1)
    if table.file is not None or table.resistance is None:
        raise source.error(key, "give either file, or resistance and perhaps reactance")
    return Impedance(
        parameters.field(f"{key}.resistance", table.resistance, "ohm", positive=False),
        parameters.field(f"{key}.reactance", table.reactance, "ohm", positive=False),
    )


def _read_element(
    source: ProblemSource,
    key: str,
    given: dict[str, Any],
    parameters: ParameterReader,
    f0: float | None,
) -> Element | MeasuredNetwork:
    if "type" not in given:
        raise source.error(key, f"needs the key 'type', and has {', '.join(given) or 'no keys'}")
    name = source.choice(f"{key}.type", given["type"], [*ELEMENTS, "touchstone"], "element type")
    if name == "touchstone":
        return _read_touchstone(source, key, source.table(key, TouchstoneTable, given), parameters)
    kind = ELEMENTS[name]
    couplings = [name for name in given if kind.couplings and coupled_cavities(name)]
    if kind.couplings and not couplings:
        raise source.error(key, "needs its coupling matrix, as in m12 = 0.9, m23 = 0.7")
    if "permittivity" in given and kind.one_of and "length" not in given:
        raise source.error(f"{key}.permittivity", "has no effect without length; leave it out")
    allowed = ["type", "connect"] if kind.connects else ["type"]
    allowed += [field.name for field in kind.fields]
    for name in given:
        if name not in allowed + couplings:
            raise source.error(
                f"{key}.{name}", f"unknown key for a {kind.name}; {suggestion(name, allowed)}"
            )
    if kind.one_of and sum(name in given for name in kind.one_of) != 1:
        raise source.error(key, f"give exactly one of {', '.join(kind.one_of)}")
    if f0 is None and ("quarter_waves" in given or "degrees" in given):
        raise source.error("circuit.f0", f"is missing; {key} gives its length at that frequency")
    fields = {name: parameters.field(f"{key}.{name}", given[name], "", False) for name in couplings}
    for name, unit, positive, default in kind.fields:
        if name in given:
            fields[name] = parameters.field(f"{key}.{name}", given[name], unit, positive)
        elif default is None and name not in kind.one_of:
            raise source.error(f"{key}.{name}", f"is missing; a {kind.name} needs it")
    connect = None
    if kind.connects:
        ways = ("series", "shunt")
        connect = source.choice(f"{key}.connect", given.get("connect"), ways, "connection")
    return Element(kind.name, fields, connect)


def _read_touchstone(
    source: ProblemSource, key: str, table: TouchstoneTable, parameters: ParameterReader
) -> MeasuredNetwork:
    """Read a Touchstone file as a two-port, or as a two-terminal part measured in series."""
    measured = _read_network_file(source, f"{key}.file", table.file, ports=2)
    if (table.connect, table.scale, table.tolerance) == (None, None, None):
        return measured
    connect = source.choice(f"{key}.connect", table.connect, ("series", "shunt"), "connection")
    s11, s21 = measured.s[:, 0, 0], measured.s[:, 1, 0]
    in_series, in_shunt = (np.median(np.abs(s21 + sign * s11 - 1)) for sign in (1, -1))
    if in_series > min(in_shunt, _FIXTURE_ERROR):
        raise source.error(
            f"{key}.connect",
            f"{table.file} is no part that was measured in series, where S11 + S21 = 1. Use the "
            "vendor's series-mode file, or leave out connect, scale and tolerance.",
        )
    scale: Value = 1.0 if table.scale is None else parameters.field(f"{key}.scale", table.scale, "")
    if table.tolerance is not None:
        name = f"element{key[key.index('[') + 1 : -1]}.scatter"
        read_deviation_range(source, f"{key}.tolerance", table.tolerance, "")
        parameters.declare(key, name, {"value": 1.0, "tolerance": table.tolerance, "fixed": True})
        scale = operation("Mult", scale, parameters.use(key, name, "", positive=True))
    return replace(measured, connect=connect, scale=scale)


def _read_network_file(source: ProblemSource, key: str, path: str, ports: int) -> MeasuredNetwork:
    text = source.text(key, path)
    with source.at(f"{key}: {path}"):
        return MeasuredNetwork(path, *parse_touchstone(text, path, ports))
