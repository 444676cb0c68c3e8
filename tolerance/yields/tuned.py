"""The errors of drawn boards that are each tuned."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from cluster import Backend
from design.arrays import Floats, Ints
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.tuning.pieces import summarised
from tolerance.worstcase.tuning.prediction import Prediction
from tolerance.worstcase.tuning.tuner import Grids, Tuner, grids_of
from tolerance.yields.evaluators import WAVE, Evaluated, Evaluator
from tolerance.yields.sampling import Draw, boards_of

T = TypeVar("T")

_PRECISION = 1e-4  # of a tuning: only a board this close to its limit could be failed by it


class TunedEvaluator(Evaluator):
    """The evaluator of boards that are tuned. Each one's errors are those at its best setting."""

    piece, gradients_afforded = 32, 1 << 14

    def __init__(self, problem: ToleranceProblem, backend: Backend) -> None:
        super().__init__(problem)
        # A costly model shares its calls among the workers, so its boards are tuned here.
        self._backend = Backend(problem) if problem.model.capabilities.costly else backend

    def evaluate(
        self,
        nominal: Floats,
        draws: Iterable[Draw],
        digest: Callable[[ToleranceProblem, Evaluated], T],
    ) -> Iterator[T]:
        problem, waiting = self.problem, iter(draws)
        grids = grids_of(problem, nominal, range(len(problem.limits)))
        tuner = Tuner(problem, nominal, grids, _PRECISION)
        rule = Prediction.from_the_centre(tuner)
        first = boards_of(problem, nominal, Draw("random", (0,), 0, 0, self.piece)).places
        rule = rule.fitted(
            first, np.array([t.settings for t in tuner.tune(first, rule.at(first), True)])
        )
        while wave := [(nominal, grids, rule, draw, digest) for draw in islice(waiting, WAVE)]:
            yield from self._backend.map(_tuned, wave)

    def gradients(self, nominal: Floats, evaluated: Evaluated, rows: Ints, limits: Ints) -> Floats:
        assert evaluated.gradient is not None
        return evaluated.gradient[rows]


def _tuned(
    problem: ToleranceProblem, task: tuple[Floats, Grids, Prediction, Draw, Callable[..., Any]]
) -> Any:
    nominal, grids, rule, draw, digest = task
    boards, tuner = (
        boards_of(problem, nominal, draw),
        Tuner(problem, nominal, grids, _PRECISION),
    )
    tunings = tuner.tune(boards.places, rule.at(boards.places), roughly=True)
    found = [summarised(tuner, tuning, further=False) for tuning in tunings]
    cases = [
        Cases.join([board.limits, *tuner.least_stable(tuning)])
        for board, tuning in zip(found, tunings, strict=True)
    ]
    columns = [
        (own.offsets, own.error, own.frequency, board.settings, own.gradient[0])
        for own, board in zip(cases, found, strict=True)
    ]
    return digest(problem, Evaluated(draw, *map(np.array, zip(*columns, strict=True))))
