"""The keys that a measurement adds to its [[specs]] table."""

from __future__ import annotations

from dataclasses import MISSING, field
from typing import Any, Literal, NamedTuple

KeyForm = Literal["quantity", "flag", "window"]
KeySign = Literal["any", "positive", "not negative"]


class SpecKey(NamedTuple):
    """How one key is written. The reader of problem files checks it by this description alone."""

    form: KeyForm = "quantity"  # a window is a start and an end in time
    unit: str = ""  # of a quantity
    sign: KeySign = "any"  # of a quantity
    required: bool = False


def quantity_key(unit: str, default: Any = MISSING, sign: KeySign = "any") -> Any:
    """Declare a field that a problem file gives as a quantity. With no default it is required."""
    key = SpecKey("quantity", unit, sign, required=default is MISSING)
    return field(default=default, kw_only=True, metadata={"key": key})


def flag_key() -> Any:
    """Declare a field that a problem file gives as true or false. It is false by default."""
    return field(default=False, kw_only=True, metadata={"key": SpecKey("flag")})
