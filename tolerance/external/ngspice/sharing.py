"""Sharing the simulations of a calibration among the workers.

Each task carries its runner, since a calibration tries runners that the workers have not seen.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from cluster import Backend
from design.arrays import Floats
from design.model import Response
from tolerance.external.ngspice.runner import NgspiceRunner, SimulatedResponsesAndErrors
from tolerance.external.ngspice.states import DcStartingGuess, Solution

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def simulate_on_workers(
    backend: Backend, runner: NgspiceRunner, points: Floats, responses: tuple[Response, ...]
) -> list[SimulatedResponsesAndErrors]:
    """Simulate the `responses` for each row of `points`, sharing the rows among the workers."""
    return _map_over_workers(backend, partial(_simulate_task, runner, responses), list(points))


def find_operating_points_on_workers(
    backend: Backend, runner: NgspiceRunner, parameter_vectors: Floats
) -> list[list[Solution]]:
    """Find, on the workers, the stable DC operating points for each of `parameter_vectors`."""
    return _map_over_workers(
        backend, partial(_stable_operating_points_task, runner), list(parameter_vectors)
    )


def find_dc_solutions_on_workers(
    backend: Backend,
    runner: NgspiceRunner,
    points: Floats,
    starting_guesses: Sequence[Sequence[DcStartingGuess]],
) -> list[dict[DcStartingGuess, Solution]]:
    """Return the distinct DC solutions for each row of `points`, found on the workers.

    `starting_guesses` lists the solver's initial guesses for each row.
    """
    return _map_over_workers(
        backend,
        partial(_distinct_dc_solutions_task, runner),
        list(zip(points, starting_guesses, strict=True)),
    )


def find_unstable_poles_on_workers(
    backend: Backend, runner: NgspiceRunner, points_and_solutions: Sequence[tuple[Floats, Solution]]
) -> list[float]:
    """Return each DC solution's unstable real pole in hertz, or 0, computed on the workers.

    `points_and_solutions` holds pairs of a parameter vector and a DC solution.
    """
    return _map_over_workers(
        backend, partial(_unstable_pole_frequencies_task, runner), points_and_solutions
    )


def _map_over_workers(
    backend: Backend, function: Callable[[Sequence[Item]], list[Answer]], items: Sequence[Item]
) -> list[Answer]:
    """Split the `items` among the workers, and return `function`'s results in order."""
    count = min(backend.workers, len(items))
    answers: list[Any] = [None] * len(items)

    def receive(first: int, answered: list[Answer]) -> None:
        answers[first::count] = answered

    backend.run_with_result_callback(
        _call_task_function, [(function, items[first::count]) for first in range(count)], receive
    )
    return answers


def _call_task_function(problem: Any, task: tuple[Callable[[Any], Any], Any]) -> Any:
    function, items = task
    return function(items)


def _simulate_task(
    runner: NgspiceRunner, responses: tuple[Response, ...], points: Sequence[Floats]
) -> list[SimulatedResponsesAndErrors]:
    return runner.run(np.array(points), responses)


def _stable_operating_points_task(
    runner: NgspiceRunner, points: Sequence[Floats]
) -> list[list[Solution]]:
    return runner.stable_operating_points(np.array(points))


def _distinct_dc_solutions_task(
    runner: NgspiceRunner, points_and_guesses: Sequence[tuple[Floats, Sequence[DcStartingGuess]]]
) -> list[dict[DcStartingGuess, Solution]]:
    points, starts = zip(*points_and_guesses, strict=True)
    return runner.operating_point_finder.find_distinct_dc_solutions(np.array(points), starts)


def _unstable_pole_frequencies_task(
    runner: NgspiceRunner, points_and_solutions: Sequence[tuple[Floats, Solution]]
) -> list[float]:
    return runner.operating_point_finder.unstable_real_pole_frequencies(points_and_solutions)
