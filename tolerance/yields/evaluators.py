"""The errors of drawn outcomes, for cheap and for costly models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cluster import Backend
from design.arrays import Floats, Ints
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.blackbox.outcomes import Outcomes
from tolerance.worstcase.blackbox.stability import fitted_stability
from tolerance.worstcase.boards import condition_grid
from tolerance.worstcase.box import Box
from tolerance.yields.sampling import Draw, boards_of
from tolerance.yields.screening import Screen, largest_errors, screen_for

T = TypeVar("T")

_TASK_SECONDS = 0.03
WAVE = 128  # tasks at a time, which bounds the memory
_TRIALS = 96  # random outcomes on which a grid is tried


class Evaluated(NamedTuple):
    """The outcomes of one draw, with their errors."""

    draw: Draw
    offsets: Floats  # (P, limits, n), at each limit's worst conditions; or (P, 1, n) if none
    error: Floats  # (P, limits): the largest over each one's frequencies
    frequency: Floats  # (P, limits): where that is
    settings: Floats | None = None  # (P, n), where boards are tuned
    gradient: Floats | None = None  # (P, n) of each one's tuned error, by the nominal values

    def offsets_at(self, rows: Ints, limits: Ints) -> Floats:
        """Return the offsets of these outcomes, each at its worst for its own limit."""
        return self.offsets[rows, limits % self.offsets.shape[1]]

    def first(self, count: int) -> Evaluated:
        """Return the first few outcomes."""
        return Evaluated(self.draw, *(column[:count] for column in self[1:] if column is not None))

    @staticmethod
    def stacked(parts: Sequence[Evaluated]) -> Evaluated:
        """Join several parts, under the first one's draw."""
        draws, *columns = zip(*parts, strict=True)
        return Evaluated(draws[0], *(np.vstack(own) for own in columns if own[0] is not None))


class Evaluator(ABC):
    """Finds each limit's largest error for drawn outcomes."""

    piece: int  # outcomes in one draw. It does not depend on the workers, so results do not either
    gradients_afforded: int  # at one nominal point

    def __init__(self, problem: ToleranceProblem) -> None:
        self.problem = problem
        self.suspects = np.empty((0, len(problem.parameters)))  # offsets known to be bad

    @abstractmethod
    def evaluate(
        self,
        nominal: Floats,
        draws: Iterable[Draw],
        digest: Callable[[ToleranceProblem, Evaluated], T],
    ) -> Iterator[T]:
        """Yield `digest` of each draw, in order. `digest` may run on a worker."""

    @abstractmethod
    def gradients(self, nominal: Floats, evaluated: Evaluated, rows: Ints, limits: Ints) -> Floats:
        """Return the gradients (K, n) of these outcomes' errors at these limits."""


class GridEvaluator(Evaluator):
    """The evaluator of a cheap model. The workers draw the outcomes themselves."""

    gradients_afforded = 1 << 14

    def __init__(self, problem: ToleranceProblem, backend: Backend, points: int) -> None:
        super().__init__(problem)
        self._backend, self._points = backend, points
        each = outcome_cost(problem, points)
        self.piece = 1 << int(np.clip(np.log2(_TASK_SECONDS / each), 4, 13))

    def evaluate(
        self,
        nominal: Floats,
        draws: Iterable[Draw],
        digest: Callable[[ToleranceProblem, Evaluated], T],
    ) -> Iterator[T]:
        boards = boards_of(self.problem, nominal, Draw("random", (0,), 0, 0, _TRIALS))
        grid, every = condition_grid(self.problem), np.arange(_TRIALS)
        drawn = boards.offsets_at(every, grid[every % len(grid)])
        trials = np.vstack([drawn, self.suspects[:_TRIALS]])
        screens = [screen_for(box, trials, self._points) for box in _boxes(self.problem, nominal)]
        waiting = iter(draws)
        while wave := [(nominal, screens, draw, digest) for draw in islice(waiting, WAVE)]:
            yield from self._backend.map(_evaluated, wave)

    def gradients(self, nominal: Floats, evaluated: Evaluated, rows: Ints, limits: Ints) -> Floats:
        offsets, frequencies = evaluated.offsets_at(rows, limits), evaluated.frequency[rows, limits]
        found = np.empty(offsets.shape)
        for box in _boxes(self.problem, nominal):
            if (own := limits == box.index).any():
                by_parameter = box.slopes(offsets[own], frequencies[own])[2]
                found[own] = box.by_nominal(offsets[own], by_parameter)
        return found


def outcome_cost(problem: ToleranceProblem, points: int) -> float:
    """Estimate the seconds that one outcome takes."""
    return len(condition_grid(problem)) * sum(
        limit.spec.measurement.cost(problem.model)
        * (points if limit.spec.domain.interval else len(limit.spec.domain.grid(1)))
        for limit in problem.all_limits
    )


def _evaluated(
    problem: ToleranceProblem, task: tuple[Floats, list[Screen], Draw, Callable[..., Any]]
) -> Any:
    nominal, screens, draw, digest = task
    screened = list(zip(_boxes(problem, nominal), screens, strict=True))

    def errors(rows: Ints, offsets: Floats) -> tuple[Floats, Floats]:
        found = np.array([largest_errors(box, offsets, screen) for box, screen in screened])
        return found[:, 0].T, found[:, 1].T

    return digest(
        problem, Evaluated(draw, *boards_of(problem, nominal, draw).at_their_worst(errors)[1:])
    )


class BlackBoxEvaluator(Evaluator):
    """The evaluator of a costly model, which makes one call for each outcome."""

    piece, gradients_afforded = 256, 24

    def evaluate(
        self,
        nominal: Floats,
        draws: Iterable[Draw],
        digest: Callable[[ToleranceProblem, Evaluated], T],
    ) -> Iterator[T]:
        # Poles cost a call each, so the outcomes' own are found only if some corner is unstable.
        corners = fitted_stability(self.problem, nominal, self.suspects)

        def errors(rows: Ints, offsets: Floats) -> tuple[Floats, Floats]:
            outcomes = Outcomes(self.problem, nominal, False)
            swept = outcomes.sweep(offsets)
            candidates = [[curve.candidates for curve in outcome.curves] for outcome in swept]
            found = np.array(
                [
                    [(s.error.max(), s.frequency[s.error.argmax()]) for s in own]
                    for own in candidates
                ]
            )
            if corners and corners.stable is False:
                poles = self.problem.model.least_stable_poles(outcomes.box.points(offsets))
                found[~(poles.real <= 0), :, 0] = np.inf
            return found[:, :, 0], found[:, :, 1]

        for draw in draws:
            boards = boards_of(self.problem, nominal, draw)
            yield digest(self.problem, Evaluated(draw, *boards.at_their_worst(errors)[1:]))

    def gradients(self, nominal: Floats, evaluated: Evaluated, rows: Ints, limits: Ints) -> Floats:
        offsets, frequencies = evaluated.offsets_at(rows, limits), evaluated.frequency[rows, limits]
        outcomes = Outcomes(self.problem, nominal, True)
        every = range(len(self.problem.all_limits))
        grids = [
            [np.array([f] * (i == own)) for i in every]
            for own, f in zip(limits.tolist(), frequencies, strict=True)
        ]
        return np.array([c.gradient[0] for c in outcomes.cases(outcomes.sweep(offsets), grids)])


def _boxes(problem: ToleranceProblem, nominal: Floats) -> list[Box]:
    return [Box(problem, i, nominal, problem.tolerances) for i in range(len(problem.all_limits))]
