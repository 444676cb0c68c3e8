"""Editing the text of a problem file, with its comments and layout kept.

Every number is written so that it reads back as the same float.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from copy import deepcopy
from decimal import Decimal
from glob import escape
from typing import Any

import tomlkit

from design.specs.limits import Specification
from design.specs.masks import PiecewiseLinearLimit
from tolerance.errors import InputError
from tolerance.files.includes import merged_toml_tables_of, parse_toml
from tolerance.problem.drift import KEYED_TERMS
from tolerance.problem.parameter import Parameter
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_exact_quantity
from tolerance.problem.units import SHARES

# Comments at the top of a file, if a blank line parts them from what follows.
_HEADING = re.compile(r"(?:(?:#.*\n)+\n)?")


class EditableProblemFile:
    """A problem's file as a TOML document that can be edited."""

    def __init__(self, problem: ToleranceProblem) -> None:
        self._problem = problem
        self.content: Any = tomlkit.parse(problem.text)

    @property
    def text(self) -> str:
        """The TOML text with all edits applied.

        The problem's `name` is added if it is missing, so that the text can be saved under any file
        name.
        """
        text = tomlkit.dumps(self.content)
        if "name" in self.content:
            return text
        name = tomlkit.dumps({"name": self._problem.name})
        return _HEADING.sub(lambda heading: f"{heading[0]}{name}\n", text, count=1)

    def set_or_remove_parameter_key(self, name: str, field_name: str, toml_value: Any) -> None:
        """Set one key of a parameter, or remove it if `toml_value` is None."""
        listed = self.content.setdefault("parameters", tomlkit.table())
        # Listing a part of a netlist would release it, so it is listed as fixed.
        free = any(p.name == name and not p.fixed for p in self._problem.parameters)
        if not isinstance(listed.get(name), Mapping):
            if field_name == "value" and (name in listed or free):
                listed[name] = toml_value  # it stays in the short form, as a bare value
                return
            table = tomlkit.inline_table()
            if name in listed:
                table["value"] = listed[name]
            elif not free:
                table["fixed"] = True
            listed[name] = table
        has_range = any(p.name == name and p.from_range for p in self._problem.parameters)
        if field_name == "tolerance" and toml_value is not None and has_range:
            self._replace_range_by_value_and_fixed(name)
        _set_or_delete_key(listed[name], field_name, toml_value)

    def _replace_range_by_value_and_fixed(self, name: str) -> None:
        """Remove a parameter's `range` key, and write the `value` and `fixed` that it implied."""
        table = self.content["parameters"][name]
        parameter = self._problem.parameters[self._problem.names.index(name)]
        table.pop("range", None)  # It may stand in a part type, or in an included file.
        table.setdefault("value", format_exact_quantity(parameter.value, parameter.unit))
        table["fixed"] = True


def edited_problem_text(changed: ToleranceProblem, original: ToleranceProblem) -> str:
    """Return the TOML text of the problem `original`, edited to describe `changed`."""
    document = EditableProblemFile(original)
    content = document.content
    if changed.name != original.name:
        content["name"] = changed.name
    for new, old in zip(changed.parameters, original.parameters, strict=True):
        if new.condition != old.condition and new.condition:
            content.setdefault("conditions", tomlkit.table())[new.name] = list(new.condition)
        changes = _changed_keys(parameter_as_toml_keys, new, old)
        # The value follows a range that it is not written beside, and any term may be in `drift`.
        for together in (("range", "value"), (*KEYED_TERMS, "drift")):
            if changes.keys() & set(together) - {"value"}:
                changes |= {key: parameter_as_toml_keys(new)[key] for key in together}
        for key, given in changes.items():
            document.set_or_remove_parameter_key(new.name, key, given)
    if changed.specs != original.specs:
        refuse_editing_included_tables(original, "specs")
        _replace_array_of_tables(
            content,
            "specs",
            [_edited_spec_table(s, original, content["specs"]) for s in changed.specs],
        )
    for key, tables in _changed_keys(
        _constraint_stage_correlation_tables, changed, original
    ).items():
        refuse_editing_included_tables(original, key)
        _replace_array_of_tables(content, key, tables)
    return document.text


def refuse_editing_included_tables(problem: ToleranceProblem, array_name: str) -> None:
    """Refuse to edit an array of tables, like [[specs]], if an included file adds to it."""
    if merged_toml_tables_of(problem).get(array_name) != parse_toml(problem.text).get(array_name):
        raise InputError(
            f"{problem.name}: {array_name}: some stand in an included file, so they cannot be "
            "changed from here; move them into the problem file"
        )


def parameter_as_toml_keys(parameter: Parameter) -> dict[str, Any]:
    """Return a parameter's keys as a problem file has them, with None for those left out."""

    def amount(size: float, relative: bool) -> float | str:
        percent = f"{Decimal(repr(float(size))).scaleb(2).normalize():f}%"
        if relative:
            return percent
        # An amount of a value in % is a bare number, since with a % it would be a share.
        return (
            float(size) if parameter.unit in SHARES else format_exact_quantity(size, parameter.unit)
        )

    def pair(low: float, high: float, relative: bool) -> list[float | str]:
        # Fifteen digits drop the rounding error of the sums that gave the two ends.
        return [amount(float(f"{end:.15g}"), relative) for end in (low, high)]

    below, above = parameter.sides
    has_range = parameter.from_range and parameter.fixed and not parameter.relative
    tolerance = (
        pair(below, above, parameter.relative)
        if parameter.bias
        else amount(parameter.tolerance, parameter.relative)
    )
    terms = {
        term.name: [amount(end, term.relative) for end in (term.low, term.high)]
        for term in parameter.drift
    }
    return {
        "value": format_exact_quantity(parameter.value, parameter.unit),
        "tolerance": None if has_range else tolerance,
        "range": pair(parameter.value + below, parameter.value + above, False)
        if has_range
        else None,
        **{name: terms.get(name) for name in KEYED_TERMS},
        "drift": {name: ends for name, ends in terms.items() if name not in KEYED_TERMS} or None,
        "tuning": [amount(side, parameter.relative_tuning) for side in parameter.tuning]
        if any(parameter.tuning)
        else None,
        "min": _finite_or_none(parameter.minimum),
        "max": _finite_or_none(parameter.maximum),
        "fixed": bool(parameter.fixed),
        "series": [float(value) for value in parameter.series] or None,
        "distribution": parameter.distribution,
        "sigma": amount(parameter.sigma, parameter.relative_sigma)
        if parameter.sigma and parameter.tolerance
        else None,
        "truncate": parameter.truncate,
        "cost": None if parameter.cost is None else float(parameter.cost),
        "grades": [amount(grade, True) for grade in parameter.grades] or None,
    }


def _edited_spec_table(spec: Specification, original: ToleranceProblem, tables: Any) -> Any:
    """Return the [[specs]] table that describes `spec`, keeping the original's comments.

    It is an edited copy of the table in `tables` that has the same measurement, and if possible the
    same name.
    """
    alike = [i for i, old in enumerate(original.specs) if old.measurement == spec.measurement]
    if not alike:
        raise InputError(
            f"{original.name}: specs: {spec.name!r} has a new response; change `to_dict()` and "
            "pass it to `ToleranceProblem.from_dict`"
        )
    index = min(alike, key=lambda i: original.specs[i].name != spec.name)
    table = deepcopy(tables[index])
    changes = _changed_keys(_spec_as_toml_keys, spec, original.specs[index])
    # A target stands for both limits, and a slope is written against the ends of its band.
    splits_target = "target" in table and changes.keys() & {"upper", "lower"}
    if splits_target or changes.keys() & {"band", "frequencies"}:
        changes = _spec_as_toml_keys(spec) | {"target": None}
    for key, given in (changes | {"name": spec.name}).items():
        _set_or_delete_key(table, key, given)
    return table


def _spec_as_toml_keys(spec: Specification) -> dict[str, Any]:
    def level(given: float | PiecewiseLinearLimit | None) -> Any:
        if isinstance(given, PiecewiseLinearLimit):
            return [list(map(float, p)) for p in zip(given.frequencies, given.levels, strict=True)]
        return None if given is None else float(given)

    return {
        "band": spec.band and list(map(float, spec.band)),
        "frequencies": None if spec.band else list(map(float, spec.frequencies)) or None,
        "upper": level(spec.upper),
        "lower": level(spec.lower),
        "weight": float(spec.weight),
        "goal": spec.goal or None,
        "id": spec.id or None,
        "note": spec.note or None,
    }


def _constraint_stage_correlation_tables(problem: ToleranceProblem) -> dict[str, Any]:
    """Return a problem's constraints, optimisation stages and correlations as TOML tables."""

    def constraint(terms: Any, low: float, high: float) -> dict[str, Any]:
        limits = {key: float(x) for key, x in (("min", low), ("max", high)) if math.isfinite(x)}
        return {"terms": {name: float(factor) for name, factor in terms}, **limits}

    return {
        "constraints": [constraint(c.terms, c.minimum, c.maximum) for c in problem.constraints],
        "stages": [
            {"release": sorted(map(escape, released)), "evaluations": evaluations}
            for released, evaluations in problem.stages
        ],
        "correlations": [
            {"parameters": [problem.names[one], problem.names[other]], "coefficient": float(rank)}
            for one, other, rank in problem.correlations
        ],
    }


def _changed_keys(
    to_toml_keys: Callable[[Any], dict[str, Any]], new: Any, old: Any
) -> dict[str, Any]:
    """Convert `new` and `old` to dicts with `to_toml_keys`, and return the changed entries."""
    before = to_toml_keys(old)
    return {key: given for key, given in to_toml_keys(new).items() if given != before[key]}


def _set_or_delete_key(table: Any, key: str, toml_value: Any) -> None:
    if isinstance(toml_value, dict):
        table[key] = tomlkit.inline_table()
        table[key].update(toml_value)
    elif toml_value is not None:
        table[key] = toml_value
    elif key in table:
        del table[key]


def _replace_array_of_tables(content: Any, key: str, tables: list[Any]) -> None:
    if key not in content:
        content[key] = tables
        return
    del content[key][:]
    content[key].extend(tables)


def _finite_or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
