"""`center`, `optimize` and `check`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from tolerance.api.arguments import (
    ExecutionOptions,
    ProblemLike,
    Progress,
    as_problem,
    choose_and_check_minimax_method,
)
from tolerance.api.jobs import run_job_in_new_folder
from tolerance.centering.settings import RunSettings
from tolerance.errors import InputError
from tolerance.files.problem import Problem
from tolerance.results.result import Result


def _as_optimizable_problem(problem_source: ProblemLike, address: str | None) -> Problem:
    """Return `problem_source` as a Problem. Refuse it if it has no limit or goal to optimize."""
    problem = as_problem(problem_source, address)
    if all(spec.is_reported_only for spec in problem.specs):
        raise InputError(
            f"{problem.name}: specs: has no limit and no goal, so no design is better than "
            "another; give one a limit, or use check"
        )
    return problem


def center(
    problem: ProblemLike,
    *,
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
    starts: int | None = None,
    options: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the nominal values whose worst case is best, and store the run.

    Args:
        problem: A problem file's path, a dict of its keys, a Problem, or a Result, which stands
            for its design.
        backend: Where the searches run: "serial", "process", "ray", or "auto", which starts
            workers once they would pay. The result does not depend on it.
        workers: The number of workers; one for each core by default.
        address: The head node of a running Ray cluster, as "HOST:PORT".
        method: The minimax method, from docs/solvers.md. "auto" chooses.
        seed: The seed of every random choice.
        out: The run's folder, which must be new or empty; a new one under runs/ by default.
        vertices: Whether to account for every vertex of the tolerance box: "auto" where that is
            affordable, "all" always, or "search" never.
        prove, gap, max_cells: As for `check`. If the proof finds a worse outcome than the search
            did, the centering goes on from it.
        max_evaluations: The most nominal points to try; by default the method's own limit.
        starts: How many starting points to run from. The best result is kept.
        options: The solver's options, from docs/solvers.md.
        progress: Called after each iteration, with an object that has `iteration`, `stage`,
            `accepted`, `worst_error` and `seconds`.

    Returns:
        The centered design with its verified worst case.

    Raises:
        InputError: The problem or an argument is wrong.
        RunError: The run failed after it had started.

    Example:
        >>> result = tolerance.center("configs/transformer3.toml")
        >>> round(result.worst_error, 6), result.status
        (0.335961, 'converged')
    """
    problem = _as_optimizable_problem(problem, address)
    method = choose_and_check_minimax_method(problem, method, options)
    settings = RunSettings(
        "center",
        method,
        seed,
        vertices,
        max_evaluations,
        dict(options or {}),
        starts=starts,
        prove=prove,
        gap=gap,
        max_cells=max_cells,
    )
    return run_job_in_new_folder(
        problem, settings, ExecutionOptions(backend, workers, address, out, progress)
    )


def optimize(
    problem: ProblemLike,
    *,
    backend: str = "auto",
    workers: int | None = None,
    address: str | None = None,
    method: str = "auto",
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    max_evaluations: int | None = None,
    starts: int | None = None,
    options: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the best nominal design, ignoring the tolerances, and store the run.

    Args:
        problem: A problem file's path, a dict of its keys, a Problem, or a Result, which stands
            for its design.
        method: The minimax method, from docs/solvers.md. "auto" chooses.
        max_evaluations: The most nominal points to try; by default the method's own limit.
        starts: How many starting points to run from. The best result is kept.
        options: The solver's options, from docs/solvers.md.
        backend, workers, address, seed, out, progress: As for `center`.

    Returns:
        The best nominal design. The saved design keeps its tolerances, so it can be centered next.

    Example:
        >>> round(tolerance.optimize("configs/transformer3.toml").worst_error, 5)
        0.19729
    """
    problem = _as_optimizable_problem(problem, address)
    method = choose_and_check_minimax_method(problem, method, options)
    settings = RunSettings(
        "optimize", method, seed, "auto", max_evaluations, dict(options or {}), starts=starts
    )
    return run_job_in_new_folder(
        problem, settings, ExecutionOptions(backend, workers, address, out, progress)
    )


def check(
    problem: ProblemLike,
    *,
    backend: str = "auto",
    workers: int | None = None,
    address: str | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    vertices: str = "auto",
    prove: bool = False,
    gap: float | None = None,
    max_cells: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the worst case of the values as they are, and store the run.

    Args:
        problem: A problem file's path, a dict of its keys, a Problem, or a Result, which stands
            for its design.
        vertices: Whether to account for every vertex of the tolerance box: "auto" where that is
            affordable, "all" always, or "search" never.
        prove: Whether to bound the worst case over the whole tolerance box and the whole bands.
            The result then has a `bound`, or says why not. See docs/proof.md.
        gap: How close the bound is to come to the worst case, in the response's unit: by default
            0.01 dB or degrees, and 1e-4 for a plain number or as a share of any other limit.
        max_cells: The most cells that the proof may bound; by default a few minutes' worth.
        backend, workers, address, seed, out, progress: As for `center`.

    Returns:
        The worst case, with the margin of each limit and the outcomes that set it.

    Example:
        >>> round(tolerance.check("configs/transformer3-paper.toml").worst_error, 6)
        0.338706
    """
    problem = as_problem(problem, address)
    settings = RunSettings(
        "check", seed=seed, vertices=vertices, prove=prove, gap=gap, max_cells=max_cells
    )
    return run_job_in_new_folder(
        problem, settings, ExecutionOptions(backend, workers, address, out, progress)
    )
