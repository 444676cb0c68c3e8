"""The [circuit.tolerances] table: what each class of parts gets unless a part has its own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from tolerance.files.drift import read_drift_terms
from tolerance.files.parameter_entry import read_parameter_table
from tolerance.files.parts.catalog import PartCatalog
from tolerance.files.parts.figures import Figures, merge_part_properties, part_properties_from_table
from tolerance.files.ranges import read_deviation_range
from tolerance.files.source import ProblemReadingContext
from tolerance.spice.parts import PARTS

_UNITS = {p.role.tolerance_class: p.role.unit for p in PARTS.values() if p.role.tolerance_class}
_OF_ONE_PART = ("value", "range", "min", "max", "fixed", "series")


def read_part_class_tolerances(
    problem_file: ProblemReadingContext, catalog: PartCatalog, toml_table: Mapping[str, Any]
) -> dict[str, Figures]:
    """Return the default tolerance and drift of each class of parts, such as resistors.

    If a class names a part type, that type supplies whatever the class does not state.
    """
    classes = {}
    for name, entry in toml_table.items():
        key = f"circuit.tolerances.{name}"
        problem_file.validate_choice(key, name, _UNITS, "class")
        keys = entry if isinstance(entry, dict) else {"tolerance": entry}
        for unwanted in _OF_ONE_PART:
            if unwanted in keys:
                raise problem_file.error(
                    f"{key}.{unwanted}", "is for a single part; give it in [parameters]"
                )
        table = read_parameter_table(problem_file, key, keys)
        tolerance_key = f"{key}.tolerance" if keys is entry else key
        read_deviation_range(problem_file, tolerance_key, table.tolerance, _UNITS[name])
        read_drift_terms(problem_file, key, table.drift, _UNITS[name])
        classes[name] = part_properties_from_table(problem_file, key, table)
        if table.part is not None:
            part_type = catalog.part_type_by_name(f"{key}.part", table.part)
            if part_type.figures.keys() & set(_OF_ONE_PART):
                raise problem_file.error(
                    f"{key}.part", "has figures of a single part; name another type"
                )
            classes[name] = merge_part_properties(part_type.figures, classes[name])
    return classes
