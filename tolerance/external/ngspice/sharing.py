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
from tolerance.external.ngspice.runner import OutcomeRunner, SimulatedOutcome
from tolerance.external.ngspice.states import Solution, Start

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def run_outcomes(
    backend: Backend, runner: OutcomeRunner, points: Floats, responses: tuple[Response, ...]
) -> list[SimulatedOutcome]:
    """Simulate the `responses` for each row of `points`, sharing the rows among the workers."""
    return _share(backend, partial(_run, runner, responses), list(points))


def find_states(backend: Backend, runner: OutcomeRunner, points: Floats) -> list[list[Solution]]:
    """Return the stable DC operating points for each row of `points`, found on the workers."""
    return _share(backend, partial(_states, runner), list(points))


def find_solutions(
    backend: Backend, runner: OutcomeRunner, points: Floats, starts: Sequence[Sequence[Start]]
) -> list[dict[Start, Solution]]:
    """Return the distinct DC solutions for each row of `points`, found on the workers.

    `starts` lists the solver's initial guesses for each row.
    """
    return _share(backend, partial(_solutions, runner), list(zip(points, starts, strict=True)))


def find_escape_frequencies(
    backend: Backend, runner: OutcomeRunner, tested: Sequence[tuple[Floats, Solution]]
) -> list[float]:
    """Do `StateFinder.escape_frequencies` on the workers."""
    return _share(backend, partial(_escape_frequencies, runner), tested)


def _share(
    backend: Backend, function: Callable[[Sequence[Item]], list[Answer]], items: Sequence[Item]
) -> list[Answer]:
    """Deal the items out to the workers, and return the function's answer for each in order."""
    count = min(backend.workers, len(items))
    answers: list[Any] = [None] * len(items)

    def receive(first: int, answered: list[Answer]) -> None:
        answers[first::count] = answered

    backend.each(_apply, [(function, items[first::count]) for first in range(count)], receive)
    return answers


def _apply(problem: Any, task: tuple[Callable[[Any], Any], Any]) -> Any:
    function, items = task
    return function(items)


def _run(
    runner: OutcomeRunner, responses: tuple[Response, ...], points: Sequence[Floats]
) -> list[SimulatedOutcome]:
    return runner.run(np.array(points), responses)


def _states(runner: OutcomeRunner, points: Sequence[Floats]) -> list[list[Solution]]:
    return runner.states(np.array(points))


def _solutions(
    runner: OutcomeRunner, pairs: Sequence[tuple[Floats, Sequence[Start]]]
) -> list[dict[Start, Solution]]:
    points, starts = zip(*pairs, strict=True)
    return runner.finder.solutions(np.array(points), starts)


def _escape_frequencies(
    runner: OutcomeRunner, tested: Sequence[tuple[Floats, Solution]]
) -> list[float]:
    return runner.finder.escape_frequencies(tested)
