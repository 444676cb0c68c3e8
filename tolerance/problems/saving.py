"""A problem file with new values, its comments and layout kept."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any

import tomlkit

from tolerance.errors import InputError
from tolerance.problems.problem import Parameter, Problem
from tolerance.problems.quantities import exact_quantity
from tolerance.problems.source import suggestion

# Comments at the top of a file, if a blank line parts them from what follows.
_HEADING = re.compile(r"(?:(?:#.*\n)+\n)?")


def with_values(problem: Problem, values: Mapping[str, float]) -> str:
    """The text of `problem` with these nominal values, which read back as the same floats."""
    for name in values:
        if name not in problem.names:
            raise InputError(f"unknown parameter {name!r}; {suggestion(name, problem.names)}")
    return with_parameters(
        problem, tuple(replace(p, value=values.get(p.name, p.value)) for p in problem.parameters)
    )


def with_parameters(problem: Problem, parameters: tuple[Parameter, ...]) -> str:
    """As `with_values`, with the tolerances of `parameters` too.

    The text states the problem's name, which would otherwise change with the file's.
    """
    document: Any = tomlkit.parse(problem.text)
    for old, new in zip(problem.parameters, parameters, strict=True):
        changes: dict[str, float | str] = {}
        if new.value != old.value:
            changes["value"] = exact_quantity(new.value, new.unit)
        if (new.tolerance, new.relative) != (old.tolerance, old.relative):
            changes["tolerance"] = _tolerance(new)
        if changes:
            _change(document["parameters"], new.name, changes)
    text = tomlkit.dumps(document)
    if "name" in document:
        return text
    name = tomlkit.dumps({"name": problem.name})
    return _HEADING.sub(lambda heading: f"{heading[0]}{name}\n", text, count=1)


def _tolerance(parameter: Parameter) -> float | str:
    if parameter.relative:
        return f"{Decimal(repr(float(parameter.tolerance))).scaleb(2):f}%"
    return exact_quantity(parameter.tolerance, parameter.unit)


def _change(parameters: Any, name: str, changes: dict[str, float | str]) -> None:
    entry = parameters[name]
    if not isinstance(entry, Mapping) and "tolerance" not in changes:
        parameters[name] = changes["value"]
    elif isinstance(entry, Mapping) and changes.keys() <= entry.keys():
        for key, value in changes.items():
            parameters[name][key] = value
    else:
        table = tomlkit.inline_table()
        table.update({**(entry if isinstance(entry, Mapping) else {"value": entry}), **changes})
        parameters[name] = table
