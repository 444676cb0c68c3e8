"""The settings of the solvers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from design.arrays import Floats


@dataclass(frozen=True)
class Options:
    """The solvers' settings, which docs/solvers.md describes."""

    maxfev: int | None = None
    ftol: float = 1e-7  # a digit finer than the six that a result is printed with
    gtol: float = 1e-4  # the error in a smooth minimum goes as the square of the gradient
    xtol: float = 1e-10  # the subproblems are solved no more exactly than this
    x_scale: Floats | None = None
    initial_step: float = 0.25  # a fair start is off by about this share
    switch_after: int = 3  # as in the paper
    stage2: bool = True
    p: tuple[float, ...] = ()
    margin: float = 0.0
    seed: int = 0
    least_gain: float | None = None
    check_jacobian: bool = False

    @staticmethod
    def from_mapping(given: Mapping[str, Any] | None, size: int) -> Options:
        """Return checked options for `size` variables. A value of None stands for the default."""
        known = [field.name for field in fields(Options)]
        checked = {}
        for name, value in (given or {}).items():
            if name not in known:
                raise ValueError(f"unknown option {name!r}; the options are {', '.join(known)}")
            if value is not None:
                checked[name] = _parse_option_value(name, value, size)
        return Options(**checked)


def _parse_option_value(name: str, value: Any, size: int) -> Any:
    """Return an option's value in the form that the solvers use, or raise ValueError."""
    if name == "x_scale":
        return _parse_variable_scales(value, size)
    if name == "p":
        powers = tuple(np.atleast_1d(value).tolist())
        if not (powers and all(isinstance(p, Real) and 1 < float(p) < np.inf for p in powers)):
            raise ValueError(f"option 'p' must be one or more numbers above 1, not {value!r}")
        return powers
    if name == "margin":
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise ValueError(f"option 'margin' must be a number, not {value!r}")
        return float(value)
    if name == "seed":
        if not (isinstance(value, Integral) and int(value) >= 0):
            raise ValueError(f"option 'seed' must be a whole number from 0 up, not {value!r}")
        return value
    if name in ("stage2", "check_jacobian"):
        if not isinstance(value, bool | np.bool_):
            raise ValueError(f"option {name!r} must be True or False, not {value!r}")
        return value
    if not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise ValueError(f"option {name!r} must be a positive number, not {value!r}")
    if name in ("maxfev", "switch_after") and float(value) % 1:
        raise ValueError(f"option {name!r} must be a whole number, not {value!r}")
    return value


def _parse_variable_scales(value: Any, size: int) -> Floats:
    message = f"option 'x_scale' must be a positive number, or {size} of them"
    try:
        scales = np.full(size, value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(message) from None
    if not np.all(np.isfinite(scales) & (scales > 0)):
        raise ValueError(message)
    return scales
