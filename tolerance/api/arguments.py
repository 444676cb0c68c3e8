"""Checking the arguments that the public functions share."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from cluster import check_backend
from design.solvers.methods import TRAITS, resolve_method_name
from design.solvers.options import Options
from tolerance.centering.step import Step
from tolerance.errors import InputError
from tolerance.files.problem import (
    Problem,
    load_problem,
    load_without_calling_simulator,
    with_toml_text_updated,
)
from tolerance.files.source import Function
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.results.result import Result
from tolerance.runs.folder import Folder
from tolerance.runs.reader import Run

ProblemLike = Problem | Result | Mapping[str, Any] | str | os.PathLike[str]

# A run cannot store a Python function that was passed in. This process keeps it under the run's
# folder, so that the run's Result can still serve as a problem.
passed_functions: dict[str, Function] = {}

Progress = Callable[[Step], None]

_OPTIONS_SET_BY_US = {"maxfev", "seed", "x_scale", "check_jacobian"}


@dataclass(frozen=True)
class ExecutionOptions:
    """The backend, workers, output folder and progress callback. None affects the result."""

    backend: str = "auto"
    workers: int | None = None
    address: str | None = None
    out: str | os.PathLike[str] | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        try:
            check_backend(self.backend, self.workers, self.address)
        except ValueError as error:
            raise InputError(str(error)) from None
        if not (self.progress is None or callable(self.progress)):
            raise InputError(f"progress must be a function, not {type(self.progress).__name__}")


def as_problem(problem_source: ProblemLike, address: str | None = None) -> Problem:
    """Return the problem that a path, a dict or a Problem describes, or the design of a Result.

    If it is to run on the cluster at `address`, this machine need not have its simulator.
    """
    if address is not None and isinstance(problem_source, Mapping | str | os.PathLike):
        return load_without_calling_simulator(problem_source)
    if isinstance(problem_source, Problem):
        return with_toml_text_updated(problem_source)
    if isinstance(problem_source, Result):
        return Run(
            Folder.from_path_or_uri(problem_source.run), passed_functions.get(problem_source.run)
        ).design
    if isinstance(problem_source, Mapping):
        return Problem.from_dict(problem_source)
    if isinstance(problem_source, str | os.PathLike):
        return load_problem(problem_source)
    raise InputError(
        "a problem is a file's path, a dict, a Problem or a Result, "
        f"not {type(problem_source).__name__}"
    )


def choose_and_check_minimax_method(
    problem: Problem, name: str, options: Mapping[str, Any] | None = None
) -> str:
    """Return the name of the minimax method to use, with "auto" resolved.

    Raise InputError if the method or its `options` do not suit the problem.
    """
    if not isinstance(options, Mapping | None):
        raise InputError(f"options must be a dict, not {type(options).__name__}")
    try:
        Options.from_mapping(options, len(problem.parameters))
        taken = sorted(_OPTIONS_SET_BY_US.intersection(options or ()))
        if taken:
            raise ValueError(f"option {taken[0]!r} is for design.minimax alone; leave it out")
        method = resolve_method_name(name, bool(problem.constraints))
        if (
            not search_method_and_budgets_for(problem).any_outcome_known
            and not TRAITS[method].changing_functions
        ):
            raise ValueError(f"method {method!r} cannot follow tuned outcomes; use 'auto'")
        return method
    except ValueError as error:
        raise InputError(f"{problem.name}: {error}") from None
