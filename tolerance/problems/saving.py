"""A problem file with new values, its comments and layout kept."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import tomlkit

from tolerance.problems.problem import Parameter, Problem
from tolerance.problems.quantities import format_quantity


def with_parameters(problem: Problem, parameters: tuple[Parameter, ...]) -> str:
    """The text of `problem` with the values and tolerances of `parameters`, to the last digit."""
    document: Any = tomlkit.parse(problem.text)
    for old, new in zip(problem.parameters, parameters, strict=True):
        entry = document["parameters"][new.name]
        changes: dict[str, Any] = {}
        if new.value != old.value:
            stated = entry.get("value", "") if isinstance(entry, Mapping) else entry
            changes["value"] = _written(new.value, new.unit if isinstance(stated, str) else "")
        if (new.tolerance, new.relative) != (old.tolerance, old.relative):
            share = f"{100 * new.tolerance:.15g}%"
            changes["tolerance"] = share if new.relative else _written(new.tolerance, new.unit)
        if not changes:
            continue
        if not isinstance(entry, Mapping) and "tolerance" not in changes:
            document["parameters"][new.name] = changes["value"]
        elif isinstance(entry, Mapping) and changes.keys() <= entry.keys():
            for key, value in changes.items():
                document["parameters"][new.name][key] = value
        else:
            table = tomlkit.inline_table()
            table.update({**(entry if isinstance(entry, Mapping) else {"value": entry}), **changes})
            document["parameters"][new.name] = table
    text = tomlkit.dumps(document)
    if "name" in document:
        return text
    return f"{tomlkit.dumps({'name': problem.name})}{text}"


def _written(value: float, unit: str) -> float | str:
    return format_quantity(value, unit, digits=17) if unit else value
