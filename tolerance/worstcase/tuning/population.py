"""The boards that one search has tuned so far."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from cluster import Backend
from design.arrays import Floats, distinct_row_indices
from design.vertices import all_corner_masks
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.boards import manufacturing_variation_mask
from tolerance.worstcase.tuning.pieces import TunedBoard
from tolerance.worstcase.tuning.prediction import TrimmerSettingPredictor
from tolerance.worstcase.tuning.setup import TuningSetup
from tolerance.worstcase.tuning.tasks import TuningTask, run_tuning_task, tune_boards

# Boards that are tuned side by side. They take tens of milliseconds, far longer than a round trip.
_BOARDS_IN_TASK = 48


class TunedBoardStore:
    """The boards that a search has tuned so far, each with its best trimmer settings.

    Its methods tune further boards on the workers.
    """

    def __init__(
        self,
        problem: ToleranceProblem,
        backend: Backend,
        setup: TuningSetup,
        predictor: TrimmerSettingPredictor,
    ) -> None:
        self.problem = problem
        self.setup = setup
        self.first_predictor = predictor  # knows only the board at the centre
        self.toleranced = manufacturing_variation_mask(problem)[0]
        self._backend = backend
        self._boards: dict[bytes, TunedBoard] = {}

    def __len__(self) -> int:
        return len(self._boards)

    @property
    def boards(self) -> list[TunedBoard]:
        """All the boards, in the order in which they were first tuned."""
        return list(self._boards.values())

    def is_already_tuned(self, part_offsets: Floats) -> bool:
        """Say whether the board with these `part_offsets` has already been tuned."""
        return _offsets_as_dict_key(part_offsets) in self._boards

    def worst_boards(self, count: int) -> list[TunedBoard]:
        """Return the `count` worst tuned boards by each of two measures.

        One is the largest error among the limits that a trimmer affects, and the other the largest
        of all limits.
        """
        by_error = sorted(self.boards, key=lambda board: -board.worst_tunable_error)[:count]
        by_worst = sorted(self.boards, key=lambda board: -board.worst_error_of_all_limits)[:count]
        return distinct_boards([*by_error, *by_worst])

    def worst_board_per_limit(self) -> list[TunedBoard]:
        """Return the worst board for each of the limits that the tuning minimises."""
        boards = self.boards
        return [boards[row] for row in np.argmax([board.aims.error for board in boards], axis=0)]

    def tune_new_boards(self, part_offsets: Floats, trimmer_settings: Floats | None = None) -> int:
        """Tune and store each board in `part_offsets` that is new. Return how many were new.

        Tuning starts from `trimmer_settings`, or by default from predicted trimmer settings.
        """
        part_offsets = part_offsets + 0.0  # no negative zero
        rows = [
            row
            for row in distinct_row_indices(part_offsets)
            if not self.is_already_tuned(part_offsets[row])
        ]
        if rows:
            starts = (
                self.predict_trimmer_settings(part_offsets[rows])
                if trimmer_settings is None
                else trimmer_settings[rows]
            )
            self.store_if_better_tuned(
                self.run(tune_boards, _BOARDS_IN_TASK, part_offsets[rows], starts)
            )
        return len(rows)

    def run(
        self,
        function: Callable[..., list[Any]],
        boards_in_task: int,
        part_offsets: Floats,
        trimmer_settings: Floats,
        *more: Any,
        setup: TuningSetup | None = None,
    ) -> list[Any]:
        """Run `function` on the workers, over batches of boards. Return each board's result."""
        slices = (slice(i, i + boards_in_task) for i in range(0, len(part_offsets), boards_in_task))
        tasks = [
            TuningTask(
                setup or self.setup, function, (part_offsets[rows], trimmer_settings[rows], *more)
            )
            for rows in slices
        ]
        return [result for part in self._backend.map(run_tuning_task, tasks) for result in part]

    def store_if_better_tuned(self, boards: Iterable[TunedBoard]) -> None:
        """Store each board's tuning, unless an equally good one is already stored for it."""
        for board in boards:
            known = self._boards.setdefault(_offsets_as_dict_key(board.place), board)
            is_as_good = not self.is_significantly_larger(
                board.worst_error_of_all_limits, known.worst_error_of_all_limits
            )
            if self.is_significantly_larger(
                known.worst_error_of_all_limits, board.worst_error_of_all_limits
            ) or (
                is_as_good
                and self.is_significantly_larger(
                    known.worst_tunable_error, board.worst_tunable_error
                )
            ):
                self._boards[_offsets_as_dict_key(board.place)] = board

    def discard(self, boards: Iterable[TunedBoard]) -> None:
        """Remove these boards from the store."""
        for board in boards:
            del self._boards[_offsets_as_dict_key(board.place)]

    def response_magnitude(self, error: float) -> float:
        """Return the magnitude of a response with this error, as a scale for comparisons."""
        return abs(error) + max(
            self.problem.all_limits[index].largest_weighted_level for index in self.setup.aims
        )

    def is_significantly_larger(self, error: float, other: float) -> bool:
        """Say whether `error` is larger than `other`, by more than a tuning's precision."""
        return error > other + self.setup.precision * self.response_magnitude(other)

    def predict_trimmer_settings(self, part_offsets: Floats) -> Floats:
        """Predict trimmer settings for the boards at `part_offsets`, from those tuned so far."""
        boards = [board for board in self.boards if board.worst_tunable_error < np.inf]
        if not boards:
            return self.first_predictor.predict(part_offsets)
        return self.first_predictor.updated_with_tuned_boards(
            *part_offsets_and_trimmer_settings(boards)
        ).predict(part_offsets)

    def all_vertex_offsets(self) -> Floats:
        """Return the part offsets of every vertex of the tolerance box, with a row for each."""
        high = all_corner_masks(np.flatnonzero(self.toleranced).tolist(), len(self.toleranced))
        return np.where(high, 1.0, -1.0) * self.toleranced + 0.0

    def random_part_offsets(self, rng: np.random.Generator, count: int) -> Floats:
        """Return the part offsets of `count` random boards, uniform within the tolerances."""
        return rng.uniform(-1, 1, (count, len(self.toleranced))) * self.toleranced


def distinct_boards(boards: Iterable[TunedBoard]) -> list[TunedBoard]:
    """Return the boards without repeats, in their order."""
    return list({_offsets_as_dict_key(board.place): board for board in boards}.values())


def part_offsets_and_trimmer_settings(boards: list[TunedBoard]) -> tuple[Floats, Floats]:
    """Return the boards' part offsets and their trimmer settings, as two arrays with a row each."""
    return np.array([b.place for b in boards]), np.array([b.settings for b in boards])


def _offsets_as_dict_key(part_offsets: Floats) -> bytes:
    return (part_offsets + 0.0).tobytes()
