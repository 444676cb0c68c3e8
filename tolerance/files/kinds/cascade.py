"""The reader of a [circuit] with kind = "cascade"."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from design.circuits.cascade.elements import ELEMENTS
from design.circuits.cascade.elements.cavities import parse_coupling_name
from design.circuits.cascade.measured import MeasuredNetwork
from design.circuits.cascade.model import Cascade, Element, Termination, TerminationImpedance
from design.symbolic.expressions import Value, build_or_fold_expression
from tolerance.errors import did_you_mean_hint
from tolerance.files.parameters import ParameterReader
from tolerance.files.ranges import read_deviation_range
from tolerance.files.schema import MOST_ELEMENTS, TableSchema
from tolerance.files.source import ProblemReadingContext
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


def read(
    problem_file: ProblemReadingContext, circuit_table: dict[str, Any], parameters: ParameterReader
) -> Cascade:
    """Build the model of a cascade of two-ports from a [circuit] table of kind "cascade"."""
    table = problem_file.validate_table("circuit", CascadeTable, circuit_table)
    if isinstance(table.f0, str) and table.f0 in parameters.tables:
        raise problem_file.error(
            "circuit.f0", 'cannot be a parameter; give a frequency like "1 GHz"'
        )
    f0 = (
        None
        if table.f0 is None
        else problem_file.parse_si_value("circuit.f0", table.f0, "Hz", must_be_positive=True)
    )
    elements = tuple(
        _read_element(problem_file, f"circuit.elements[{number}]", entry, parameters, f0)
        for number, entry in enumerate(table.elements, 1)
    )
    problem_file.constant_parts += [
        f"{element.type} {number}"
        for number, element in enumerate(elements, 1)
        if isinstance(element, Element)
        and all(isinstance(v, float) for v in element.fields.values())
    ]
    problem_file.constant_parts += [
        element.label
        for element in elements
        if isinstance(element, MeasuredNetwork) and isinstance(element.scale, float)
    ]
    return Cascade(
        len(parameters),
        elements,
        _read_termination(problem_file, "circuit.source", table.source, parameters),
        _read_termination(problem_file, "circuit.load", table.load, parameters),
        f0,
    )


def _read_termination(
    problem_file: ProblemReadingContext, toml_key: str, toml_value: Any, parameters: ParameterReader
) -> Termination:
    if not isinstance(toml_value, dict):
        return parameters.read_quantity_or_expression(toml_key, toml_value, "ohm")
    table = problem_file.validate_table(toml_key, TerminationTable, toml_value)
    if table.file is not None and len(toml_value) == 1:
        return _load_touchstone_file(problem_file, f"{toml_key}.file", table.file, port_count=1)
    if table.file is not None or table.resistance is None:
        raise problem_file.error(toml_key, "give either file, or resistance and perhaps reactance")
    return TerminationImpedance(
        parameters.read_quantity_or_expression(
            f"{toml_key}.resistance", table.resistance, "ohm", must_be_positive=False
        ),
        parameters.read_quantity_or_expression(
            f"{toml_key}.reactance", table.reactance, "ohm", must_be_positive=False
        ),
    )


def _read_element(
    problem_file: ProblemReadingContext,
    toml_key: str,
    toml_table: dict[str, Any],
    parameters: ParameterReader,
    f0: float | None,
) -> Element | MeasuredNetwork:
    if "type" not in toml_table:
        raise problem_file.error(
            toml_key, f"needs the key 'type', and has {', '.join(toml_table) or 'no keys'}"
        )
    name = problem_file.validate_choice(
        f"{toml_key}.type", toml_table["type"], [*ELEMENTS, "touchstone"], "element type"
    )
    if name == "touchstone":
        return _read_touchstone_element(
            problem_file,
            toml_key,
            problem_file.validate_table(toml_key, TouchstoneTable, toml_table),
            parameters,
        )
    kind = ELEMENTS[name]
    couplings = [name for name in toml_table if kind.couplings and parse_coupling_name(name)]
    if kind.couplings and not couplings:
        raise problem_file.error(toml_key, "needs its coupling matrix, as in m12 = 0.9, m23 = 0.7")
    if "permittivity" in toml_table and kind.one_of and "length" not in toml_table:
        raise problem_file.error(
            f"{toml_key}.permittivity", "has no effect without length; leave it out"
        )
    allowed = ["type", "connect"] if kind.connects else ["type"]
    allowed += [field.name for field in kind.fields]
    for name in toml_table:
        if name not in allowed + couplings:
            raise problem_file.error(
                f"{toml_key}.{name}",
                f"unknown key for a {kind.name}; {did_you_mean_hint(name, allowed)}",
            )
    if kind.one_of and sum(name in toml_table for name in kind.one_of) != 1:
        raise problem_file.error(toml_key, f"give exactly one of {', '.join(kind.one_of)}")
    if f0 is None and ("quarter_waves" in toml_table or "degrees" in toml_table):
        raise problem_file.error(
            "circuit.f0", f"is missing; {toml_key} gives its length at that frequency"
        )
    fields = {
        name: parameters.read_quantity_or_expression(
            f"{toml_key}.{name}", toml_table[name], "", False
        )
        for name in couplings
    }
    for name, unit, positive, default in kind.fields:
        if name in toml_table:
            fields[name] = parameters.read_quantity_or_expression(
                f"{toml_key}.{name}", toml_table[name], unit, positive
            )
        elif default is None and name not in kind.one_of:
            raise problem_file.error(f"{toml_key}.{name}", f"is missing; a {kind.name} needs it")
    connect = None
    if kind.connects:
        ways = ("series", "shunt")
        connect = problem_file.validate_choice(
            f"{toml_key}.connect", toml_table.get("connect"), ways, "connection"
        )
    return Element(kind.name, fields, connect)


def _read_touchstone_element(
    problem_file: ProblemReadingContext,
    toml_key: str,
    table: TouchstoneTable,
    parameters: ParameterReader,
) -> MeasuredNetwork:
    """Read a Touchstone file as a two-port, or as a two-terminal part measured in series."""
    measured = _load_touchstone_file(problem_file, f"{toml_key}.file", table.file, port_count=2)
    if (table.connect, table.scale, table.tolerance) == (None, None, None):
        return measured
    connect = problem_file.validate_choice(
        f"{toml_key}.connect", table.connect, ("series", "shunt"), "connection"
    )
    s11, s21 = measured.s[:, 0, 0], measured.s[:, 1, 0]
    in_series, in_shunt = (np.median(np.abs(s21 + sign * s11 - 1)) for sign in (1, -1))
    if in_series > min(in_shunt, _FIXTURE_ERROR):
        raise problem_file.error(
            f"{toml_key}.connect",
            f"{table.file} is no part that was measured in series, where S11 + S21 = 1. Use the "
            "vendor's series-mode file, or leave out connect, scale and tolerance.",
        )
    scale: Value = (
        1.0
        if table.scale is None
        else parameters.read_quantity_or_expression(f"{toml_key}.scale", table.scale, "")
    )
    if table.tolerance is not None:
        name = f"element{toml_key[toml_key.index('[') + 1 : -1]}.scatter"
        read_deviation_range(problem_file, f"{toml_key}.tolerance", table.tolerance, "")
        parameters.declare_parameter_from_entry(
            toml_key, name, {"value": 1.0, "tolerance": table.tolerance, "fixed": True}
        )
        scale = build_or_fold_expression(
            "Mult",
            scale,
            parameters.use_parameter_and_get_reference(toml_key, name, "", must_be_positive=True),
        )
    return replace(measured, connect=connect, scale=scale)


def _load_touchstone_file(
    problem_file: ProblemReadingContext, toml_key: str, path: str, port_count: int
) -> MeasuredNetwork:
    text = problem_file.read_file_text(toml_key, path)
    with problem_file.raising_input_errors_for_key(f"{toml_key}: {path}"):
        return MeasuredNetwork(path, *parse_touchstone(text, path, port_count))
