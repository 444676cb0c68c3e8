"""The reader of a [circuit] with kind = "multiplexer"."""

from __future__ import annotations

import math
from typing import Annotated, Any, Literal

from pydantic import Field

from design.circuits.cascade.elements.cavities import coupled_cavities
from design.circuits.multiplexer import Multiplexer
from design.symbolic.expressions import Value
from tolerance.errors import suggestion
from tolerance.files.parameters import ParameterReader
from tolerance.files.schema import TableSchema
from tolerance.files.source import ProblemSource

_MOST_CHANNELS = 48
_FIELD_UNITS = {"frequency": "Hz", "bandwidth": "Hz", "q": ""}
_DESIGNED = ("n1", "n2", "spacing")  # these and the couplings become parameters


class MultiplexerTable(TableSchema):
    kind: str
    width: Any
    junction: Literal["series", "shunt"] = "series"
    susceptance: Any = 0
    reactance: Any = 0
    defaults: dict[str, Any] = Field(default_factory=dict)
    channels: Annotated[list[dict[str, Any]], Field(min_length=1, max_length=_MOST_CHANNELS)]


def read(source: ProblemSource, given: dict[str, Any], parameters: ParameterReader) -> Multiplexer:
    """Build a multiplexer's model from its [circuit] table, and declare its parameters."""
    table = source.table("circuit", MultiplexerTable, given)
    channels = tuple(
        _read_channel(source, number, channel, table.defaults, parameters)
        for number, channel in enumerate(table.channels, 1)
    )
    return Multiplexer(
        len(parameters),
        channels,
        parameters.field("circuit.width", table.width, "m"),
        table.junction == "series",
        parameters.field("circuit.susceptance", table.susceptance, "", positive=False),
        parameters.field("circuit.reactance", table.reactance, "", positive=False),
    )


def _read_channel(
    source: ProblemSource,
    number: int,
    channel: dict[str, Any],
    defaults: dict[str, Any],
    parameters: ParameterReader,
) -> dict[str, Value]:
    """Return the fields of one channel, taking those that it leaves out from the `defaults`."""
    place = f"circuit.channels[{number}]"
    fields: dict[str, Value] = {"q": math.inf}
    for name, entry in (defaults | channel).items():
        key = f"{place if name in channel else 'circuit.defaults'}.{name}"
        if name in _FIELD_UNITS:
            fields[name] = parameters.field(key, entry, _FIELD_UNITS[name])
        elif name in _DESIGNED or coupled_cavities(name):
            default = defaults.get(name)
            if isinstance(default, dict):
                entry = default | (entry if isinstance(entry, dict) else {"value": entry})
            parameters.declare(key, f"c{number}_{name}", entry)
            fields[name] = parameters.use(key, f"c{number}_{name}", "", name in _DESIGNED)
        else:
            raise source.error(
                key, f"unknown key; {suggestion(name, [*_FIELD_UNITS, *_DESIGNED, 'm12'])}"
            )
    for name in (*_FIELD_UNITS, *_DESIGNED):
        if name not in fields:
            raise source.error(f"{place}.{name}", "is missing; give it here or in circuit.defaults")
    if not any(map(coupled_cavities, fields)):
        raise source.error(place, "needs its coupling matrix, as in m12 = 0.9, m23 = 0.7")
    return fields
