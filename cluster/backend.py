"""The interface of a backend, and its serial implementation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

from cluster.hosts import Host, Programs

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


class MissingProgramError(ClusterError):
    """No node of the cluster has the outside programs that the tasks need."""


class Backend:
    """A backend maps a function over tasks. This base class runs them in the calling process."""

    name = "serial"
    workers = 1
    startup_seconds = 0.0  # spent so far in waiting for workers to start or to load code
    is_remote = False  # whether its workers may be on other machines

    def __init__(self, context: Any) -> None:
        self.context = context
        # On a worker, this gives the time spent compiling so far, which counts as start-up.
        self.setup_clock: Callable[[], float] = float

    def set_context(self, context: Any) -> None:
        """Replace the data that all tasks share, on every worker and for all later tasks."""
        self.context = context

    def require_programs(self, programs: Programs) -> None:
        """Send all later tasks only to the machines that can run these outside `programs`.

        A remote backend raises MissingProgramError if it has nodes, and none of them can. Any other
        has no machine to choose, and leaves it to the tasks to report a missing program.
        """

    def hosts(self) -> list[Host]:
        """Return each cluster node's name, with its versions of the required outside programs.

        Nodes that have left the cluster since the programs were required are included.
        """
        return []

    def require_contact(self) -> None:
        """Raise ClusterError if the whole cluster has been lost, and not just one worker."""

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
