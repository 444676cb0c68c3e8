"""The interface of a backend, and its serial implementation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

Task = TypeVar("Task")
Answer = TypeVar("Answer")

# Workers already fill the cores, so libraries must not start threads of their own.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# To two workers and back, as measured. Work that is shorter than this gains nothing from them.
ROUND_TRIP_SECONDS = 2e-3


class ClusterError(RuntimeError):
    """Workers could not be started, reached or kept alive."""


class Backend:
    """A backend maps a function over tasks. This base class runs them in the calling process."""

    name = "serial"
    workers = 1
    startup_seconds = 0.0  # spent so far in waiting for workers to start or to load code

    def __init__(self, context: Any) -> None:
        self.context = context
        # On a worker, this gives the time spent compiling so far, which counts as start-up.
        self.setup_clock: Callable[[], float] = float

    def map(self, function: Callable[[Any, Task], Answer], tasks: Sequence[Task]) -> list[Answer]:
        """Return `function(context, task)` for each task, in order.

        A task may run more than once, as when its worker is lost, so it must have no side effects.
        """
        return [function(self.context, task) for task in tasks]

    def each(
        self,
        function: Callable[[Any, Task], Answer],
        tasks: Sequence[Task],
        arrived: Callable[[int, Answer], None],
        lost: Callable[[int, ClusterError], None] | None = None,
    ) -> None:
        """Run long tasks, and call `arrived(index, answer)` as soon as each one is done.

        A task that keeps crashing its worker raises ClusterError. If `lost` is given, it is called
        with the task's index and that error instead.
        """
        for index, task in enumerate(tasks):
            arrived(index, function(self.context, task))

    def close(self) -> None:
        """End the workers."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
