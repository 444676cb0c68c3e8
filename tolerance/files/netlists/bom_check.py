"""Comparing a netlist's parts with the BOM."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

from tolerance.files.parameters import ParameterReader
from tolerance.files.parts.figures import NETLIST, Figures, figures_of, is_same_figure, plain_number
from tolerance.problem.quantities import format_quantity
from tolerance.spice.blocks import Definition
from tolerance.spice.datasheet_opamp import DatasheetOpAmp
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.scopes import NamedValue

_PASSIVES = "rcl"
_DEVICES = "dqmjzx"  # Sources, switches and lines belong to the bench, so no BOM lists them.


def overriding_value(parameters: ParameterReader, named: NamedValue, figures: Figures) -> Figures:
    """Return {"value": ...} if the BOM or a part type overrides the netlist's value, or {}.

    A disagreement between them is queued as a warning. The netlist's value is kept in three cases:
    it is a formula of parameters, the BOM's value is 0 as for a jumper, or the two differ only by
    an SI prefix.
    """
    start = parameters.start_value(named.value)
    if "value" not in figures or math.isnan(start):
        return {}
    given = figures["value"].given
    if is_same_figure("value", given, start):
        return {}
    value = {"value": figures["value"]}
    in_netlist = figures_of({"value": format_quantity(start, named.unit, 12)}, NETLIST)
    if isinstance(named.value, float) and _may_replace(plain_number(given), start):
        parameters.catalog.compare(named.name, value, in_netlist)
        return value
    parameters.catalog.compare(named.name, in_netlist, value)
    return {}


def _may_replace(value: float, in_netlist: float) -> bool:
    """Say whether a BOM's `value` is credible enough to replace the value `in_netlist`.

    It is not if it is 0, or if it differs only by an SI prefix, as 5.1 does from 5.1k and 1m from
    1M.
    """
    slips = (in_netlist * 1000.0**power for power in (-3, -2, -1, 1, 2, 3))
    return value != 0 and not any(math.isclose(value, slip) for slip in slips)


def check_against_bom(
    parameters: ParameterReader,
    top: Definition,
    circuit: FlatCircuit,
    values: Sequence[NamedValue],
    subcircuits: Collection[str],
) -> None:
    """Queue warnings of netlist parts that the BOM lacks, or whose BOM data cannot be applied.

    `subcircuits` names the subcircuits that the user designed. The parts inside those are looked up
    in the BOM too.
    """
    catalog = parameters.catalog
    if not catalog.bom:
        return
    blocks = {name.lower() for name in subcircuits}
    passives = (named for named in values if named.role and named.role.tolerance_class)
    inner = [named.name for named in passives if named.block.name.lower() in blocks]
    present = {_top_level_name(name) for name in circuit.parts} - set(map(_top_level_name, inner))
    outer = [card[0].text for card in top.parts if card[0].key in present]
    conditions = {name.lower() for name in parameters.conditions}
    opamps = {
        _top_level_name(named.name): named.block.name
        for named in values
        if isinstance(named.block, DatasheetOpAmp)
    }
    for name in [*outer, *inner]:
        letter = name.rpartition(".")[2][:1].lower()
        if letter in _PASSIVES + _DEVICES and name.lower() not in conditions:
            catalog.note_missing(name)
        if letter in _DEVICES and catalog.in_bom(name):
            catalog.note_unapplied(name, opamps.get(name.lower()))


def _top_level_name(name: str) -> str:
    return name.lower().partition(".")[0]
