"""`tolerance assign` as a function."""

from __future__ import annotations

import os
from collections.abc import Sequence
from numbers import Real
from typing import Any

from tolerance.api.arguments import (
    ExecutionOptions,
    ProblemLike,
    Progress,
    as_problem,
    choose_and_check_minimax_method,
)
from tolerance.api.jobs import run_job_in_new_folder
from tolerance.assignment.costs import assignable_parameter_indices
from tolerance.centering.settings import RunSettings
from tolerance.errors import InputError
from tolerance.files.parameter_entry import read_tolerance_grades
from tolerance.results.result import Result

_LEAST_PPM = 0.001  # one in a billion, down to which rates are estimated
_MOST_PPM = 200_000  # The search follows the tails of the errors, and knows nothing of their bulk.


def assign(
    problem: ProblemLike,
    *,
    grades: Sequence[float | str] = (),
    max_ppm: float | None = None,
    backend: str = "auto",
    workers: int | None = None,
    address: str | None = None,
    method: str = "auto",
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    vertices: str = "auto",
    prove: bool = False,
    gap: float | None = None,
    max_cells: int | None = None,
    max_evaluations: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the cheapest tolerances with which every outcome passes, and store the run.

    Args:
        problem: A problem file's path, a dict of its keys, a Problem, or a Result, which stands
            for its design.
        grades: The only tolerances allowed for a part that has no grades of its own, like
            ["1%", "5%"]. By default any tolerance is allowed.
        max_ppm: The most boards in a million that may fail. By default none may.
        method: "auto" or "sqp", which are the same here.
        vertices, prove, gap, max_cells, max_evaluations: As for `center`.
        backend, workers, address, seed, out, progress: As for `center`.

    Returns:
        The nominal values and their `tolerances`, whose cost is `details["cost"]`. The status is
        "infeasible" if no tolerances pass.

    Example:
        >>> round(tolerance.assign("configs/lowpass3.toml").details["cost"], 2)
        33.35
    """
    problem = as_problem(problem, address)
    try:
        job: dict[str, Any] = {"grades": list(read_tolerance_grades(grades))}
    except ValueError as error:
        raise InputError(f"grades: {error}") from None
    if max_ppm is not None:
        job["max_ppm"] = _validate_max_ppm(max_ppm, prove)
    if problem.goals.all():
        raise InputError(
            f"{problem.name}: specs: has only goals or ranges, which any tolerance meets; give one "
            "a limit"
        )
    if not assignable_parameter_indices(problem):
        raise InputError(
            f"{problem.name}: parameters: no tolerance is open to choice; give a part a tolerance, "
            "or cost = 1"
        )
    if choose_and_check_minimax_method(problem, method) != "sqp":
        raise InputError(f"assign solves with sqp, not {method!r}; leave the method out")
    settings = RunSettings(
        "assign",
        "sqp",
        seed,
        vertices,
        max_evaluations,
        job=job,
        prove=prove,
        gap=gap,
        max_cells=max_cells,
    )
    return run_job_in_new_folder(
        problem, settings, ExecutionOptions(backend, workers, address, out, progress)
    )


def _validate_max_ppm(max_ppm: float, prove: bool) -> float:
    if not (isinstance(max_ppm, Real) and _LEAST_PPM <= max_ppm <= _MOST_PPM):
        raise InputError(
            f"max_ppm must be a number from {_LEAST_PPM:g} to {_MOST_PPM:,}, not {max_ppm!r}; "
            "leave it out for tolerances with which no board fails"
        )
    if prove:
        raise InputError(
            "a proof shows that no board fails, so it cannot go with max_ppm; leave one of them out"
        )
    return float(max_ppm)
