"""The settings of the solvers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any


@dataclass(frozen=True)
class Options:
    """docs/solvers.md says what each means and which methods read it."""

    maxfev: int | None = None
    ftol: float = 1e-7
    gtol: float = 1e-4
    xtol: float = 1e-10
    x_scale: Any = None
    initial_step: float | None = None
    switch_after: int = 3
    stage2: bool = True

    @staticmethod
    def of(given: Mapping[str, Any] | None) -> Options:
        known = [field.name for field in fields(Options)]
        for name, value in (given or {}).items():
            if name not in known:
                raise ValueError(f"unknown option {name!r}; the options are {', '.join(known)}")
            if name in _POSITIVE and not (isinstance(value, Real) and float(value) > 0):
                raise ValueError(f"option {name!r} must be a positive number, not {value!r}")
        return Options(**(given or {}))


_POSITIVE = ("maxfev", "ftol", "gtol", "xtol", "initial_step", "switch_after")
