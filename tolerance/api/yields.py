"""`tolerance yield` as a function."""

from __future__ import annotations

import os

import numpy as np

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
from tolerance.files.schema import MOST_FREQUENCIES
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.results.result import Result
from tolerance.yields.evaluation import USUAL_POINTS, seconds_per_board
from tolerance.yields.sampling import SAMPLERS

# If one outcome is estimated to take longer than this, fewer are drawn by default. A run then takes
# a few seconds.
_QUICK_SECONDS = 30e-6
_SLOW_SAMPLES = 10_000
_MOST_SAMPLES = 10**9


def estimate_yield(
    problem: ProblemLike,
    *,
    samples: int | None = None,
    sampler: str = "auto",
    accuracy: float | None = None,
    optimize: bool = False,
    points: int = USUAL_POINTS,
    backend: str = "auto",
    workers: int | None = None,
    address: str | None = None,
    method: str = "auto",
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    vertices: str = "auto",
    max_evaluations: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimate the share of manufactured circuits that pass, or that fail, and store the run.

    Args:
        problem: A problem file's path, a dict of its keys, a Problem, or a Result, which stands
            for its design.
        samples: The number of outcomes to draw; by default as many as are quick. For
            importance sampling it is the most that may be evaluated.
        sampler: "random", "sobol" for scrambled Sobol points, or "importance" for rare failures.
            "auto" draws at random, and goes on to importance sampling if few outcomes fail.
        accuracy: The relative standard error at which importance sampling stops; 0.1 by default.
        optimize: Whether to move the nominal values to the highest yield first.
        points: The number of samples with which each band is first screened.
        method, vertices, max_evaluations: As for `center`.
        backend, workers, address, seed, out, progress: As for `center`.

    Returns:
        The worst case, with the yield in `details["yield"]` and its confidence interval in
        `details["interval"]`. `details["failure_rate"]` keeps its digits however small it is.

    Example:
        >>> round(tolerance.estimate_yield("configs/lowpass3.toml").details["yield"], 2)
        0.63
    """
    problem = as_problem(problem, address)
    if samples is None and sampler == "importance":
        samples = search_method_and_budgets_for(problem).weighted_outcomes
    elif samples is None:
        samples = search_method_and_budgets_for(problem).yield_samples
        if seconds_per_board(problem, USUAL_POINTS) >= _QUICK_SECONDS:
            samples = min(samples, _SLOW_SAMPLES)
    _require_integer_in_range("samples", samples, 1, _MOST_SAMPLES)
    _require_integer_in_range("points", points, 5, MOST_FREQUENCIES)
    if sampler not in SAMPLERS:
        raise InputError(f"unknown sampler {sampler!r}; choose from {', '.join(SAMPLERS)}")
    if accuracy is not None:
        _validate_accuracy(accuracy, sampler)
    job = {
        "samples": int(samples),
        "sampler": sampler,
        "accuracy": accuracy and float(accuracy),
        "optimize": bool(optimize),
        "points": int(points),
    }
    method = choose_and_check_minimax_method(problem, method) if optimize else ""
    settings = RunSettings("yield", method, seed, vertices, max_evaluations, job=job)
    return run_job_in_new_folder(
        problem, settings, ExecutionOptions(backend, workers, address, out, progress)
    )


def _validate_accuracy(accuracy: float, sampler: str) -> None:
    if not (isinstance(accuracy, float | np.floating) and 0 < accuracy < 1):
        raise InputError(f"accuracy must be a share between 0 and 1, like 0.1, not {accuracy!r}")
    if sampler in ("random", "sobol"):
        raise InputError(
            f"the sampler {sampler!r} draws a fixed number of outcomes, so it takes no accuracy; "
            "leave one of the two out"
        )


def _require_integer_in_range(name: str, count: float, minimum: int, maximum: int) -> None:
    is_number = isinstance(count, int | float | np.integer)
    if not (is_number and minimum <= count <= maximum and count == int(count)):
        raise InputError(
            f"{name} must be a whole number from {minimum} to {maximum:,}, not {count!r}"
        )
