"""kind = "cascade"."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import Field

from design.circuits.cascade import Cascade, Element
from design.circuits.elements import ELEMENTS
from tolerance.problems.parameters import Parameters
from tolerance.problems.schema import MOST_ELEMENTS, Table
from tolerance.problems.source import Source, suggestion


class CascadeTable(Table):
    kind: str
    source: Any
    load: Any
    f0: Any = None
    elements: Annotated[list[dict[str, Any]], Field(max_length=MOST_ELEMENTS)]


def read(source: Source, given: dict[str, Any], parameters: Parameters) -> Cascade:
    table = source.table("circuit", CascadeTable, given)
    if isinstance(table.f0, str) and table.f0 in parameters.tables:
        raise source.error("circuit.f0", 'cannot be a parameter; give a frequency like "1 GHz"')
    f0 = None if table.f0 is None else source.quantity("circuit.f0", table.f0, "Hz", positive=True)
    elements = tuple(
        _element(source, f"circuit.elements[{number}]", entry, parameters, f0)
        for number, entry in enumerate(table.elements, 1)
    )
    return Cascade(
        len(parameters),
        elements,
        parameters.field("circuit.source", table.source, "ohm"),
        parameters.field("circuit.load", table.load, "ohm"),
        f0,
    )


def _element(
    source: Source, key: str, given: dict[str, Any], parameters: Parameters, f0: float | None
) -> Element:
    if "type" not in given:
        raise source.error(key, f"needs the key 'type', and has {', '.join(given) or 'no keys'}")
    kind = ELEMENTS[source.choice(f"{key}.type", given["type"], ELEMENTS, "element type")]
    allowed = ["type", *["connect"] * kind.connects, *(field.name for field in kind.fields)]
    for name in given:
        if name not in allowed:
            raise source.error(
                f"{key}.{name}", f"unknown key for a {kind.name}; {suggestion(name, allowed)}"
            )
    if kind.one_of and sum(name in given for name in kind.one_of) != 1:
        raise source.error(key, f"give exactly one of {', '.join(kind.one_of)}")
    if f0 is None and ("quarter_waves" in given or "degrees" in given):
        raise source.error("circuit.f0", f"is missing; {key} gives its length at that frequency")
    fields = {}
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
