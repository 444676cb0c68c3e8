"""The pieces of a tuned search that workers run."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats
from design.solvers.interface import Evaluation, NotFiniteError, Region
from design.solvers.methods import Solver
from tolerance.problem.parameter import Parameter
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.boards import scattering
from tolerance.worstcase.tuning.pieces import TunedBoard, summarised
from tolerance.worstcase.tuning.tuner import Grids, Tuner

_SAME_SETTING = 0.05  # of half a trimmer's range: a solver may stop this far from a flat optimum


class Job(NamedTuple):
    """What the tasks of one search share."""

    parameters: tuple[Parameter, ...]  # whose tolerances may differ from those that workers hold
    nominal: Floats
    grids: Grids


def run_job(
    problem: ToleranceProblem, task: tuple[Job, Callable[..., Any], tuple[Any, ...]]
) -> Any:
    """Run one of the functions below on a worker, which holds the `problem`."""
    job, function, arguments = task
    if job.parameters != problem.parameters:
        problem = replace(problem, parameters=job.parameters)
    return function(Tuner(problem, job.nominal, job.grids, problem.noise / 10), *arguments)


def tuned(tuner: Tuner, places: Floats, settings: Floats) -> list[TunedBoard]:
    """Tune the boards at `places`, starting from `settings`."""
    return [summarised(tuner, tuning) for tuning in tuner.tune(places, settings)]


def errors_at(tuner: Tuner, places: Floats, settings: Floats, exact: bool) -> list[float]:
    """Return the boards' errors at `settings`, as by `Tuner.errors`."""
    return tuner.errors(places, settings, exact).tolist()


def climbed(tuner: Tuner, places: Floats, settings: Floats, steps: int) -> list[TunedBoard]:
    """Move one board towards a local maximum of its tuned error, in this many steps at most.

    A board may have several locally best settings, and its error is the least of theirs. The
    maximum then lies where two of them tie, so each is followed as a function of its own.
    """
    ranges, starts = scattering(tuner.problem), np.vstack([settings, -settings])
    branches = tuned(tuner, places.repeat(2, axis=0), starts)
    if np.abs(branches[0].settings - branches[1].settings).max() < _SAME_SETTING:
        branches = [min(branches, key=lambda board: board.error)]
    worst = branches

    def least(boards: list[TunedBoard]) -> float:
        return min(board.error for board in boards)

    def negated(x: Floats) -> Evaluation:
        nonlocal worst
        place, found = np.zeros(ranges.shape), worst
        place[ranges] = x
        if not np.array_equal(place, worst[0].place):
            found = tuned(
                tuner, np.array([place] * len(worst)), np.array([b.settings for b in worst])
            )
        worst = max(worst, found, key=least)
        errors, pulls = [b.error for b in found], [b.pulls[0][ranges] for b in found]
        return Evaluation(-np.array(errors), -np.array(pulls), np.arange(len(found)))

    ones, none, noise = np.ones(ranges.sum()), np.empty(0), tuner.problem.noise
    options = {
        "maxfev": steps,
        "x_scale": 1.0,
        "initial_step": 1.0,
        "ftol": noise,
        "gtol": 10 * noise**0.5,
    }
    box = Region(-ones, ones, np.empty((0, len(ones))), none, none)
    with suppress(NotFiniteError):
        Solver(negated, places[0][ranges], box, "sqp", options).solve()
    return [min(worst, key=lambda board: board.error)]
