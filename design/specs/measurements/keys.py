"""The keys that a measurement adds to its [[specs]] table."""

from __future__ import annotations

from dataclasses import MISSING, field
from typing import Any, Literal, NamedTuple

# A window is a start and an end in time. A span is the first and the last value of a sweep.
KeyForm = Literal["quantity", "flag", "window", "span", "allowance", "source", "choice"]
KeySign = Literal["any", "positive", "not negative"]


class SpecKeyDeclaration(NamedTuple):
    """The type, unit and sign of one key of a [[specs]] table.

    The reader of problem files checks the key by this description alone.
    """

    form: KeyForm = "quantity"
    unit: str = ""  # of a quantity
    sign: KeySign = "any"  # of a quantity
    required: bool = False
    # In place of `unit`: that of the response, or of the source that an earlier key has named.
    unit_of: Literal["", "response", "source"] = ""
    choices: tuple[str, ...] = ()  # of a choice


class RelativeOrAbsoluteDeviation(NamedTuple):
    """A permitted deviation, given either as a fraction (such as 1%) or as an absolute amount."""

    size: float
    is_share: bool

    def absolute_amount(self, reference_value: float) -> float:
        """Return the deviation as an absolute amount. A fraction is taken of `reference_value`."""
        return self.size * abs(reference_value) if self.is_share else self.size


def declare_quantity_spec_key(unit: str, default: Any = MISSING, sign: KeySign = "any") -> Any:
    """Declare a dataclass field for a [[specs]] key that gives a number in `unit`.

    The key is required unless there is a `default`.
    """
    key = SpecKeyDeclaration("quantity", unit, sign, required=default is MISSING)
    return field(default=default, kw_only=True, metadata={"key": key})


def declare_deviation_spec_key(default: RelativeOrAbsoluteDeviation) -> Any:
    """Declare a dataclass field for a [[specs]] key that gives a permitted deviation.

    The problem file may write it as a percentage, or as an amount in the response's unit.
    """
    key = SpecKeyDeclaration("allowance", unit_of="response")
    return field(default=default, kw_only=True, metadata={"key": key})


def declare_choice_spec_key(*choices: str) -> Any:
    """Declare a dataclass field for a [[specs]] key whose value is one of `choices`.

    The first choice is the default.
    """
    key = SpecKeyDeclaration("choice", choices=choices)
    return field(default=choices[0], kw_only=True, metadata={"key": key})


def declare_boolean_spec_key() -> Any:
    """Declare a field that a problem file gives as true or false. It is false by default."""
    return field(default=False, kw_only=True, metadata={"key": SpecKeyDeclaration("flag")})
