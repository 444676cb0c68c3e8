"""Comparing a netlist's parts with the BOM."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

from tolerance.files.parameters import ParameterReader
from tolerance.files.parts.figures import (
    NETLIST,
    Figures,
    number_ignoring_unit,
    part_properties_from_dict,
    property_values_are_equal,
)
from tolerance.problem.quantities import format_quantity
from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.datasheet_opamp import DatasheetOpAmp
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.scopes import PartOrParamValue

_PASSIVES = "rcl"
_DEVICES = "dqmjzx"  # Sources, switches and lines belong to the bench, so no BOM lists them.


def catalog_value_overriding_netlist(
    parameters: ParameterReader, part_or_param: PartOrParamValue, part_properties: Figures
) -> Figures:
    """Return {"value": ...} if the BOM or a part type overrides the netlist's value, or {}.

    A disagreement between them is queued as a warning. The netlist's value is kept in three cases:
    it is a formula of parameters, the BOM's value is 0 as for a jumper, or the two differ only by
    an SI prefix.
    """
    start = parameters.evaluate_at_starting_values(part_or_param.value)
    if "value" not in part_properties or math.isnan(start):
        return {}
    given = part_properties["value"].given
    if property_values_are_equal("value", given, start):
        return {}
    value = {"value": part_properties["value"]}
    in_netlist = part_properties_from_dict(
        {"value": format_quantity(start, part_or_param.unit, 12)}, NETLIST
    )
    if isinstance(part_or_param.value, float) and _is_credible_bom_value(
        number_ignoring_unit(given), start
    ):
        parameters.catalog.queue_warnings_of_conflicting_data(part_or_param.name, value, in_netlist)
        return value
    parameters.catalog.queue_warnings_of_conflicting_data(part_or_param.name, in_netlist, value)
    return {}


def _is_credible_bom_value(value: float, netlist_value: float) -> bool:
    """Say whether a BOM's `value` is credible enough to replace the netlist's.

    It is not if it is 0, or if it differs only by an SI prefix, as 5.1 does from 5.1k and 1m from
    1M.
    """
    slips = (netlist_value * 1000.0**power for power in (-3, -2, -1, 1, 2, 3))
    return value != 0 and not any(math.isclose(value, slip) for slip in slips)


def warn_of_parts_not_covered_by_bom(
    parameters: ParameterReader,
    main_circuit: CircuitDefinition,
    circuit: FlatCircuit,
    values: Sequence[PartOrParamValue],
    user_subcircuits: Collection[str],
) -> None:
    """Queue warnings of netlist parts that the BOM lacks, or whose BOM data cannot be applied.

    `user_subcircuits` names the subcircuits that the user designed. The parts inside those are
    looked up in the BOM too.
    """
    catalog = parameters.catalog
    if not catalog.bom:
        return
    blocks = {name.lower() for name in user_subcircuits}
    passives = (named for named in values if named.role and named.role.tolerance_class)
    inner = [named.name for named in passives if named.block.name.lower() in blocks]
    present = {_top_level_instance_name(name) for name in circuit.parts} - set(
        map(_top_level_instance_name, inner)
    )
    outer = [card[0].text for card in main_circuit.parts if card[0].lowercase in present]
    conditions = {name.lower() for name in parameters.conditions}
    opamps = {
        _top_level_instance_name(named.name): named.block.name
        for named in values
        if isinstance(named.block, DatasheetOpAmp)
    }
    for name in [*outer, *inner]:
        letter = name.rpartition(".")[2][:1].lower()
        if letter in _PASSIVES + _DEVICES and name.lower() not in conditions:
            catalog.queue_warning_if_not_in_bom(name)
        if letter in _DEVICES and catalog.find_in_bom(name):
            catalog.queue_warning_of_unused_tolerance(name, opamps.get(name.lower()))


def _top_level_instance_name(name: str) -> str:
    return name.lower().partition(".")[0]
