"""Resistors whose formula comes to zero, as half of a potentiometer does at its end."""

from __future__ import annotations

from contextlib import suppress
from itertools import product

from design.symbolic.expressions import (
    Expression,
    ParameterReference,
    Value,
    build_or_fold_expression,
)
from tolerance.files.parameters import ParameterReader
from tolerance.files.parts.figures import number_ignoring_unit

# This share of its largest value is left at the end. It changes no response in its first seven
# digits, and its conductance still leaves the others half of theirs in a nodal matrix.
_END_STOP = 1e-8
_MOST_RANGES = 4  # in one formula; a potentiometer has its position, and perhaps its track


def keep_resistance_above_zero(parameters: ParameterReader, value: Value) -> Value:
    """Return the resistance `value`, plus a tiny offset if it could otherwise reach zero.

    Half of a potentiometer does so at the end of its travel.
    """
    if not isinstance(value, Expression):
        return value
    ends = {
        ref: _range_ends_of_parameter(parameters, ref) for ref in _parameter_references_in(value)
    }
    if not 0 < sum(len(values) > 1 for values in ends.values()) <= _MOST_RANGES:
        return value
    try:
        corners = (dict(zip(ends, corner, strict=True)) for corner in product(*ends.values()))
        resistances = [_evaluate_at_corner(value, corner) for corner in corners]
    except (ValueError, ArithmeticError):
        return value
    least = _END_STOP * max(resistances)
    return build_or_fold_expression("Add", value, least) if abs(min(resistances)) < least else value


def _parameter_references_in(value: Value) -> set[ParameterReference]:
    if isinstance(value, Expression):
        return set().union(*map(_parameter_references_in, value.operands))
    return {value} if isinstance(value, ParameterReference) else set()


def _range_ends_of_parameter(
    parameters: ParameterReader, reference: ParameterReference
) -> list[float]:
    """Return a parameter's [low, high] if it has a range or is a condition, or else [value]."""
    name = list(parameters.tables)[reference.index]
    ends = parameters.conditions.get(name, parameters.tables[name].range)
    if isinstance(ends, list) and len(ends) == 2:
        with suppress(ValueError):  # building the parameter reports it
            return list(map(number_ignoring_unit, ends))
    return [parameters.evaluate_at_starting_values(reference)]


def _evaluate_at_corner(value: Value, corner: dict[ParameterReference, float]) -> float:
    if isinstance(value, Expression):
        value = build_or_fold_expression(
            value.function, *(_evaluate_at_corner(part, corner) for part in value.operands)
        )
    number = corner[value] if isinstance(value, ParameterReference) else value
    if not isinstance(number, float):
        raise ValueError("it is no number")
    return number
