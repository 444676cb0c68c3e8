"""The reader of a [circuit] with kind = "multiplexer"."""

from __future__ import annotations

import math
from typing import Annotated, Any, Literal

from pydantic import Field

from design.circuits.cascade.elements.cavities import parse_coupling_name
from design.circuits.multiplexer import WaveguideMultiplexer
from design.symbolic.expressions import Value
from tolerance.errors import did_you_mean_hint
from tolerance.files.parameters import ParameterReader
from tolerance.files.schema import TableSchema
from tolerance.files.source import ProblemReadingContext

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


def read(
    problem_file: ProblemReadingContext, circuit_table: dict[str, Any], parameters: ParameterReader
) -> WaveguideMultiplexer:
    """Build a multiplexer's model from its [circuit] table, and declare its parameters."""
    table = problem_file.validate_table("circuit", MultiplexerTable, circuit_table)
    channels = tuple(
        _read_channel(problem_file, number, channel, table.defaults, parameters)
        for number, channel in enumerate(table.channels, 1)
    )
    return WaveguideMultiplexer(
        len(parameters),
        channels,
        parameters.read_quantity_or_expression("circuit.width", table.width, "m"),
        table.junction == "series",
        parameters.read_quantity_or_expression(
            "circuit.susceptance", table.susceptance, "", must_be_positive=False
        ),
        parameters.read_quantity_or_expression(
            "circuit.reactance", table.reactance, "", must_be_positive=False
        ),
    )


def _read_channel(
    problem_file: ProblemReadingContext,
    channel_number: int,
    channel: dict[str, Any],
    defaults: dict[str, Any],
    parameters: ParameterReader,
) -> dict[str, Value]:
    """Read one channel filter of a multiplexer, and return its settings.

    Those that the channel's table leaves out are taken from the `defaults`.
    """
    place = f"circuit.channels[{channel_number}]"
    fields: dict[str, Value] = {"q": math.inf}
    for name, entry in (defaults | channel).items():
        key = f"{place if name in channel else 'circuit.defaults'}.{name}"
        if name in _FIELD_UNITS:
            fields[name] = parameters.read_quantity_or_expression(key, entry, _FIELD_UNITS[name])
        elif name in _DESIGNED or parse_coupling_name(name):
            default = defaults.get(name)
            if isinstance(default, dict):
                entry = default | (entry if isinstance(entry, dict) else {"value": entry})
            parameters.declare_parameter_from_entry(key, f"c{channel_number}_{name}", entry)
            fields[name] = parameters.use_parameter_and_get_reference(
                key, f"c{channel_number}_{name}", "", name in _DESIGNED
            )
        else:
            raise problem_file.error(
                key, f"unknown key; {did_you_mean_hint(name, [*_FIELD_UNITS, *_DESIGNED, 'm12'])}"
            )
    for name in (*_FIELD_UNITS, *_DESIGNED):
        if name not in fields:
            raise problem_file.error(
                f"{place}.{name}", "is missing; give it here or in circuit.defaults"
            )
    if not any(map(parse_coupling_name, fields)):
        raise problem_file.error(place, "needs its coupling matrix, as in m12 = 0.9, m23 = 0.7")
    return fields
