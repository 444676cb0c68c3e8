"""A netlist's parts with their ratings, and the places where each is stressed."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import combinations
from typing import NamedTuple

from tolerance.files.parts.catalog import PartCatalog, Rating
from tolerance.files.parts.figures import NETLIST, PartProperty
from tolerance.files.ratings import RATING_UNITS
from tolerance.files.stress import STRESS_CLASSES
from tolerance.problem.quantities import format_exact_quantity
from tolerance.spice.datasheet_opamp import OUTPUT_PROBE, DatasheetOpAmp, OpAmpInstance
from tolerance.spice.expansion import CircuitInstance, ExpandedNetlist
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.names import CircuitNameTable
from tolerance.spice.ratings import read_ratings_from_card

# The voltage rating of a subcircuit counts between any two of its pins, since nothing says which
# pin is which. With more pins than a transistor has, some may carry no voltage but a temperature.
_MOST_PINS = 3


class RatedPart(NamedTuple):
    """A part of a netlist, with any ratings that it has."""

    name: str  # as it is written, like "X1.R2"
    part_class: str  # a key of [stress], or ""
    ratings: dict[str, Rating]
    voltages: tuple[tuple[str, str], ...] = ()  # the pairs of nodes that its rating holds between
    metered: str = ""  # the name of the part whose current is its current, if there is one
    has_power: bool = False  # that part's power is its power, too


def collect_rateable_parts(
    catalog: PartCatalog,
    expanded_netlist: ExpandedNetlist,
    circuit: FlatCircuit,
    name_table: CircuitNameTable,
    user_subcircuits: Collection[str],
) -> list[RatedPart]:
    """Return the parts that have a power, voltage or other rating, or that should have one.

    A subcircuit counts as one purchased part, unless the user designed it. Then the parts inside it
    count instead. A subcircuit is taken as the user's design if it is listed in `user_subcircuits`,
    if a part inside it has a rating, or if it is defined in the main netlist and is no amplifier.
    """
    listed = {"", *map(str.lower, user_subcircuits)}
    parts = list(_rated_primitive_parts(catalog, expanded_netlist, name_table, listed))
    amplifiers = tuple(circuit.amplifiers)
    users = {""} | {prefix for prefix, part in parts if part.ratings}
    for instance in expanded_netlist.instances:
        block = instance.scope.block
        is_local = any(
            card[0].file == expanded_netlist.path or card[0].place for card in block.parts
        )
        if block.name.lower() in listed or (is_local and instance.scope.prefix not in amplifiers):
            users.add(instance.scope.prefix)
    rated = [
        part for prefix, part in parts if prefix in users and (part.ratings or part.part_class)
    ]
    opamps = {opamp.name: opamp for opamp in expanded_netlist.opamps}
    for instance in expanded_netlist.instances:
        name = instance.scope.prefix.removesuffix(".")
        if name in opamps:
            part = _rated_opamp(catalog, opamps[name], name_table)
        else:
            part = _rated_subcircuit(catalog, name, instance, name_table)
        caller = name[: name.rfind(".") + 1]
        if part.ratings or (caller in users and instance.scope.prefix not in users):
            rated.append(part)
    return rated


def _rated_primitive_parts(
    catalog: PartCatalog,
    expanded_netlist: ExpandedNetlist,
    name_table: CircuitNameTable,
    user_subcircuits: Collection[str],
) -> Iterator[tuple[str, RatedPart]]:
    """Yield (subcircuit prefix, part) for each basic SPICE element that carries a current."""
    present = set(name_table.parts)
    for card, instance in expanded_netlist.cards:
        scope = instance.scope
        name = scope.prefix + card[0].text
        if name.lower() not in present or isinstance(scope.block, DatasheetOpAmp):
            continue
        part_class = STRESS_CLASSES.get(card[0].lowercase[0], "")
        written, part_numbers = read_ratings_from_card(card, scope)
        ratings = catalog.ratings_of_part(
            name,
            part_class if scope.block.name.lower() in user_subcircuits else "",
            {quantity: _netlist_rating(quantity, size) for quantity, size in written.items()},
            part_numbers,
        )
        ends = name_table.across[name.lower()]
        yield scope.prefix, RatedPart(name, part_class, ratings, (ends,), name.lower(), True)


def _netlist_rating(quantity: str, rated_value: float) -> PartProperty:
    return PartProperty(format_exact_quantity(rated_value, RATING_UNITS[quantity]), NETLIST)


def _rated_opamp(
    catalog: PartCatalog, opamp: OpAmpInstance, name_table: CircuitNameTable
) -> RatedPart:
    """Return an op-amp as a rated part. Ratings apply to its supply and output current."""
    figures = catalog.types[opamp.type_name].figures
    of_type = {key.partition(".")[2]: figures[key] for key in figures if key.startswith("ratings.")}
    ratings = catalog.ratings_of_part(opamp.name, netlist_ratings=of_type)
    supplies = opamp.nodes.get("V+", ""), opamp.nodes.get("V-", "")
    voltages = (supplies,) if all(node in name_table.nodes for node in supplies) else ()
    return RatedPart(opamp.name, "", ratings, voltages, f"{opamp.name.lower()}.{OUTPUT_PROBE}")


def _rated_subcircuit(
    catalog: PartCatalog, name: str, instance: CircuitInstance, name_table: CircuitNameTable
) -> RatedPart:
    """Return a subcircuit instance as one part with ratings.

    Its name gives its class for derating: XQ1, for example, is a transistor.
    """
    ratings = catalog.ratings_of_part(name, part_numbers=[instance.scope.block.name])
    letter = name.rpartition(".")[2].lower().removeprefix("x").lstrip("_")[:1]
    pins = [node for node in instance.pins.values() if node in name_table.nodes]
    voltages = tuple(combinations(pins, 2)) if len(instance.pins) <= _MOST_PINS else ()
    return RatedPart(name, STRESS_CLASSES.get(letter, ""), ratings, voltages)
