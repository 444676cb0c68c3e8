"""The options that decide a run's result."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from tolerance.errors import InputError
from tolerance.worstcase.plan import VERTEX_POLICIES


@dataclass(frozen=True)
class RunSettings:
    """The command and the options that decide a run's result. They are stored in its manifest."""

    command: str
    method: str = ""
    seed: int = 0
    vertices: str = "auto"
    max_evaluations: int | None = None
    options: dict[str, Any] = field(default_factory=dict)  # of the solver
    job: dict[str, Any] = field(default_factory=dict)  # the options of `yield` and `assign`
    starts: int | None = None  # how many starting points `center` and `optimize` run from
    prove: bool = False
    gap: float | None = None  # how close a proof's bound is to come to the worst case
    max_cells: int | None = None  # the most cells that a proof may bound

    def __post_init__(self) -> None:
        if self.vertices not in VERTEX_POLICIES:
            raise InputError(f"vertices must be one of {', '.join(VERTEX_POLICIES)}")
        if not isinstance(self.seed, int) or self.seed < 0:
            raise InputError(f"the seed must be a whole number from 0 up, not {self.seed!r}")
        most = self.max_evaluations
        if most is not None and not (isinstance(most, int | float) and most >= 1):
            raise InputError(f"the limit on evaluations must be at least 1, not {most!r}")
        if self.starts is not None and not _is_positive_integer(self.starts):
            raise InputError(f"starts must be a whole number from 1 up, not {self.starts!r}")
        self._validate_proof_options()

    def _validate_proof_options(self) -> None:
        if not isinstance(self.prove, bool):
            raise InputError(f"prove must be True or False, not {self.prove!r}")
        if self.gap is not None and not _is_positive_number(self.gap):
            raise InputError(f"the gap must be a number above 0, such as 0.01, not {self.gap!r}")
        cells = self.max_cells
        if cells is not None and not _is_positive_integer(cells):
            raise InputError(f"the limit on cells must be a whole number from 1 up, not {cells!r}")
        if not self.prove and (self.gap or cells):
            raise InputError(
                "a gap and a limit on cells belong to a proof; add --prove (prove=True)"
            )


def _is_positive_integer(value: object) -> bool:
    return type(value) is int and value >= 1


def _is_positive_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 < value < math.inf
