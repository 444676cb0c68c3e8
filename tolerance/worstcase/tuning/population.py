"""The boards that one search has tuned so far."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from cluster import Backend
from design.arrays import Floats, first_rows
from design.vertices import all_vertices
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.boards import varies_between_boards
from tolerance.worstcase.tuning.pieces import TunedBoard
from tolerance.worstcase.tuning.prediction import SettingPredictor
from tolerance.worstcase.tuning.setup import TuningSetup
from tolerance.worstcase.tuning.tasks import TuningTask, run_tuning_task, tune_boards

# Boards that are tuned side by side. They take tens of milliseconds, far longer than a round trip.
_BOARDS_IN_TASK = 48


class Population:
    """The boards that a search has tuned so far, each with its best trimmer settings.

    Its methods tune further boards on the workers.
    """

    def __init__(
        self,
        problem: ToleranceProblem,
        backend: Backend,
        setup: TuningSetup,
        predictor: SettingPredictor,
    ) -> None:
        self.problem = problem
        self.setup = setup
        self.first_predictor = predictor  # knows only the board at the centre
        self.toleranced = varies_between_boards(problem)[0]
        self._backend = backend
        self._boards: dict[bytes, TunedBoard] = {}

    def __len__(self) -> int:
        return len(self._boards)

    @property
    def boards(self) -> list[TunedBoard]:
        """All the boards, in the order in which they were first tuned."""
        return list(self._boards.values())

    def has(self, place: Floats) -> bool:
        """Say whether the board with the part offsets `place` has already been tuned."""
        return _key(place) in self._boards

    def leaders(self, count: int) -> list[TunedBoard]:
        """Return the `count` worst boards by tunable error, and the `count` worst by any error."""
        by_error = sorted(self.boards, key=lambda board: -board.error)[:count]
        by_worst = sorted(self.boards, key=lambda board: -board.worst)[:count]
        return distinct_boards([*by_error, *by_worst])

    def worst_for_each_aim(self) -> list[TunedBoard]:
        """Return the worst board for each of the limits that the tuning minimises."""
        boards = self.boards
        return [boards[row] for row in np.argmax([board.aims.error for board in boards], axis=0)]

    def tune(self, places: Floats, settings: Floats | None = None) -> int:
        """Tune and store each board in `places` that is new. Return how many were new.

        Tuning starts from `settings`, or by default from predicted trimmer settings.
        """
        places = places + 0.0  # no negative zero
        rows = [row for row in first_rows(places) if not self.has(places[row])]
        if rows:
            starts = self.predict(places[rows]) if settings is None else settings[rows]
            self.keep(self.run(tune_boards, _BOARDS_IN_TASK, places[rows], starts))
        return len(rows)

    def run(
        self,
        function: Callable[..., list[Any]],
        boards_in_task: int,
        places: Floats,
        settings: Floats,
        *more: Any,
        setup: TuningSetup | None = None,
    ) -> list[Any]:
        """Run `function` on the workers, over batches of boards. Return each board's result."""
        slices = (slice(i, i + boards_in_task) for i in range(0, len(places), boards_in_task))
        tasks = [
            TuningTask(setup or self.setup, function, (places[rows], settings[rows], *more))
            for rows in slices
        ]
        return [result for part in self._backend.map(run_tuning_task, tasks) for result in part]

    def keep(self, boards: Iterable[TunedBoard]) -> None:
        """Store each board's tuning, unless an equally good one is already stored for it."""
        for board in boards:
            known = self._boards.setdefault(_key(board.place), board)
            is_as_good = not self.exceeds(board.worst, known.worst)
            if self.exceeds(known.worst, board.worst) or (
                is_as_good and self.exceeds(known.error, board.error)
            ):
                self._boards[_key(board.place)] = board

    def discard(self, boards: Iterable[TunedBoard]) -> None:
        """Remove these boards from the store."""
        for board in boards:
            del self._boards[_key(board.place)]

    def response_size(self, error: float) -> float:
        """Return the magnitude of a response with this error, as a scale for comparisons."""
        return abs(error) + max(self.problem.all_limits[index].size for index in self.setup.aims)

    def exceeds(self, error: float, other: float) -> bool:
        """Say whether `error` is larger than `other`, by more than a tuning's precision."""
        return error > other + self.setup.precision * self.response_size(other)

    def predict(self, places: Floats) -> Floats:
        """Predict trimmer settings for the boards at `places`, from those tuned so far."""
        boards = [board for board in self.boards if board.error < np.inf]
        if not boards:
            return self.first_predictor.predict(places)
        return self.first_predictor.with_boards(*places_and_settings(boards)).predict(places)

    def vertices(self) -> Floats:
        """Return the part offsets of every vertex of the tolerance box, with a row for each."""
        high = all_vertices(np.flatnonzero(self.toleranced).tolist(), len(self.toleranced))
        return np.where(high, 1.0, -1.0) * self.toleranced + 0.0

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Return the part offsets of `count` random boards, uniform within the tolerances."""
        return rng.uniform(-1, 1, (count, len(self.toleranced))) * self.toleranced


def distinct_boards(boards: Iterable[TunedBoard]) -> list[TunedBoard]:
    """Return the boards without repeats, in their order."""
    return list({_key(board.place): board for board in boards}.values())


def places_and_settings(boards: list[TunedBoard]) -> tuple[Floats, Floats]:
    """Return the boards' part offsets and their trimmer settings, as two arrays with a row each."""
    return np.array([b.place for b in boards]), np.array([b.settings for b in boards])


def _key(place: Floats) -> bytes:
    return (place + 0.0).tobytes()
