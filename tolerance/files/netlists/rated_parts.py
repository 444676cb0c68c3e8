"""A netlist's parts with their ratings, and the places where each is stressed."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import combinations
from typing import NamedTuple

from tolerance.files.parts.catalog import PartCatalog, Rating
from tolerance.files.parts.figures import NETLIST, PartFigure
from tolerance.files.ratings import RATING_UNITS
from tolerance.files.stress import STRESS_CLASSES
from tolerance.problem.quantities import format_exact_quantity
from tolerance.spice.datasheet_opamp import OUTPUT_PROBE, DatasheetOpAmp, OpAmpInstance
from tolerance.spice.expansion import ExpandedNetlist, Instance
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.names import Names
from tolerance.spice.ratings import ratings_on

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


def rated_parts(
    catalog: PartCatalog,
    expansion: ExpandedNetlist,
    circuit: FlatCircuit,
    names: Names,
    subcircuits: Collection[str],
) -> list[RatedPart]:
    """Return the parts that have a power, voltage or other rating, or that should have one.

    A subcircuit counts as one purchased part, unless the user designed it. Then the parts inside it
    count instead. A subcircuit is taken as the user's design if it is listed in `subcircuits`, if a
    part inside it has a rating, or if it is defined in the main netlist and is no amplifier.
    """
    listed = {"", *map(str.lower, subcircuits)}
    parts = list(_primitive_parts(catalog, expansion, names, listed))
    amplifiers = tuple(circuit.amplifiers)
    users = {""} | {prefix for prefix, part in parts if part.ratings}
    for instance in expansion.instances:
        block = instance.scope.block
        is_local = any(card[0].file == expansion.path or card[0].place for card in block.parts)
        if block.name.lower() in listed or (is_local and instance.scope.prefix not in amplifiers):
            users.add(instance.scope.prefix)
    rated = [
        part for prefix, part in parts if prefix in users and (part.ratings or part.part_class)
    ]
    opamps = {opamp.name: opamp for opamp in expansion.opamps}
    for instance in expansion.instances:
        name = instance.scope.prefix.removesuffix(".")
        if name in opamps:
            part = _rated_opamp(catalog, opamps[name], names)
        else:
            part = _rated_subcircuit(catalog, name, instance, names)
        caller = name[: name.rfind(".") + 1]
        if part.ratings or (caller in users and instance.scope.prefix not in users):
            rated.append(part)
    return rated


def _primitive_parts(
    catalog: PartCatalog, expansion: ExpandedNetlist, names: Names, listed: Collection[str]
) -> Iterator[tuple[str, RatedPart]]:
    """Yield (subcircuit prefix, part) for each basic SPICE element that carries a current."""
    present = set(names.parts)
    for card, instance in expansion.cards:
        scope = instance.scope
        name = scope.prefix + card[0].text
        if name.lower() not in present or isinstance(scope.block, DatasheetOpAmp):
            continue
        part_class = STRESS_CLASSES.get(card[0].key[0], "")
        written, part_numbers = ratings_on(card, scope)
        ratings = catalog.ratings(
            name,
            part_class if scope.block.name.lower() in listed else "",
            {quantity: _netlist_rating(quantity, size) for quantity, size in written.items()},
            part_numbers,
        )
        ends = names.across[name.lower()]
        yield scope.prefix, RatedPart(name, part_class, ratings, (ends,), name.lower(), True)


def _netlist_rating(quantity: str, size: float) -> PartFigure:
    return PartFigure(format_exact_quantity(size, RATING_UNITS[quantity]), NETLIST)


def _rated_opamp(catalog: PartCatalog, opamp: OpAmpInstance, names: Names) -> RatedPart:
    """Return an op-amp as a rated part. Ratings apply to its supply and output current."""
    figures = catalog.types[opamp.type_name].figures
    of_type = {key.partition(".")[2]: figures[key] for key in figures if key.startswith("ratings.")}
    ratings = catalog.ratings(opamp.name, in_netlist=of_type)
    supplies = opamp.nodes.get("V+", ""), opamp.nodes.get("V-", "")
    voltages = (supplies,) if all(node in names.nodes for node in supplies) else ()
    return RatedPart(opamp.name, "", ratings, voltages, f"{opamp.name.lower()}.{OUTPUT_PROBE}")


def _rated_subcircuit(
    catalog: PartCatalog, name: str, instance: Instance, names: Names
) -> RatedPart:
    """Return a subcircuit instance as one part with ratings.

    Its name gives its class for derating: XQ1, for example, is a transistor.
    """
    ratings = catalog.ratings(name, part_numbers=[instance.scope.block.name])
    letter = name.rpartition(".")[2].lower().removeprefix("x").lstrip("_")[:1]
    pins = [node for node in instance.pins.values() if node in names.nodes]
    voltages = tuple(combinations(pins, 2)) if len(instance.pins) <= _MOST_PINS else ()
    return RatedPart(name, STRESS_CLASSES.get(letter, ""), ratings, voltages)
