"""The tables of parameters and tolerances in a first problem file."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping

from tolerance.files.netlists.spec_drafts import format_toml_value
from tolerance.files.parts.catalog import PartCatalog
from tolerance.files.parts.figures import format_property_value
from tolerance.printable import without_control_characters
from tolerance.problem.quantities import format_quantity
from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.scopes import PartOrParamValue


def class_tolerance_toml_lines(
    main_circuit: CircuitDefinition, tolerance_by_class: Mapping[str, str]
) -> list[str]:
    """Return the TOML lines of [circuit.tolerances], for the problem file that `init` writes."""
    names = format_toml_value([block.name for block in main_circuit.nested_subcircuits()])
    subcircuits = f"# subcircuits = {names}  # whose parts are to scatter by class too"
    return [
        *([subcircuits] if main_circuit.inner else []),
        "",
        "# For every part that has no tolerance of its own, here or in the netlist.",
        "[circuit.tolerances]",
        *(
            f"{name} = {format_toml_value(tolerance)}"
            for name, tolerance in tolerance_by_class.items()
        ),
    ]


def bom_toml_lines(path: str) -> list[str]:
    """Return the TOML lines that name the BOM, for the problem file that `init` writes.

    Comments among them show how to add the range of temperature that tempcos need.
    """
    return [
        "# A part's value, tolerance and ratings come from here, unless [parameters] gives them.",
        f"bom = {format_toml_value(path)}",
        "",
        "# Tempcos and dielectric codes apply once there is a range of temperature.",
        "# [conditions]",
        "# temperature = [-40, 85]",
        "",
    ]


def parameter_toml_lines(
    main_circuit: CircuitDefinition,
    values: list[PartOrParamValue],
    port_names: set[str],
    tolerance_by_class: Mapping[str, str],
    catalog: PartCatalog,
) -> list[str]:
    """Return the TOML lines of [parameters], for the problem file that `init` writes.

    A value that the optimiser could not change is listed as a comment.
    """
    lines = [
        "# The parts that may be designed. Each starts from its value in the netlist. A part can",
        '# have its own keys, as in { tolerance = "2%", min = "1k", max = "47k", series = "E24" }.',
        "# One that is left out, or has fixed = true, keeps its value and still scatters.",
        "[parameters]",
    ]
    parts = [
        v for v in values if v.role and v.role.positive and v.block is main_circuit and v.value
    ]
    params = {v.name.lower(): v for v in values if not v.role and "." not in v.name}
    uses = Counter(named.word for named in values)
    for named in [*params.values(), *parts]:
        if named.name.lower() in port_names or (named.role and named.name.lower() in params):
            continue
        assert isinstance(named.value, float)
        scatter = tolerance_by_class.get(named.role.tolerance_class) if named.role else None
        if named.lot:
            scatter = None  # the model's, in parameters of their own
        elif named.scatter:
            amount, relative, _ = named.scatter
            scatter = f"{100 * amount:g}%" if relative else format_quantity(amount, named.unit)
        note = format_quantity(named.value, named.unit)
        in_bom = (
            catalog.properties_from_type_and_bom(named.name, unit=named.unit) if named.role else {}
        )
        if "value" in in_bom:
            note = in_bom["value"].given
        if "tolerance" in in_bom:
            scatter = f"{format_property_value(in_bom['tolerance'].given)}, from the BOM"
        if scatter:
            note += f" ±{without_control_characters(scatter)}"
        name = (
            named.name
            if re.fullmatch(r"[A-Za-z0-9_]+", named.name)
            else format_toml_value(named.name)
        )
        # A .param is designed if a part's whole value is that name; a part, unless it follows one.
        if named.role:
            designed = not _identifiers_in_value(named) & params.keys()
        else:
            designed = any(p.word.lowercase.strip("{}' ") == named.name.lower() for p in parts)
            designed = designed and not _identifiers_in_value(named) & params.keys()
        designed = designed and named.word.end > 0 and uses[named.word] == 1
        lines.append(f"{'' if designed else '# '}{name} = {{}}  # {note}")
    return lines


def _identifiers_in_value(part_or_param: PartOrParamValue) -> set[str]:
    """Return the names that a value's formula uses."""
    return set(re.findall(r"(?<![\w.])[a-z_]\w*", part_or_param.word.lowercase))
