"""The interface of a backend, and its serial implementation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

from cluster.hosts import HostProgramVersions, Programs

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

    def set_shared_task_data(self, shared_task_data: Any) -> None:
        """Replace the data that all tasks share, on every worker and for all later tasks."""
        self.context = shared_task_data

    def use_only_hosts_with_programs(self, programs: Programs) -> None:
        """Send later tasks only to machines that can run these `programs`, such as ngspice.

        A remote backend raises MissingProgramError if it has nodes, and none of them can. A local
        backend has only one machine, and leaves it to the tasks to report a missing program.
        """

    def program_versions_per_host(self) -> list[HostProgramVersions]:
        """Return each cluster node's name, with its versions of the required outside programs.

        Nodes that have left the cluster since the programs were required are included.
        """
        return []

    def require_cluster_reachable(self) -> None:
        """Raise ClusterError if the whole cluster has been lost, and not just one worker."""

    def map(self, function: Callable[[Any, Task], Answer], tasks: Sequence[Task]) -> list[Answer]:
        """Call `function` with the tasks' shared data and each task. Return the results.

        They are in the order of the tasks. A task may run more than once, as when its worker is
        lost, so it must have no side effects.
        """
        return [function(self.context, task) for task in tasks]

    def run_with_result_callback(
        self,
        function: Callable[[Any, Task], Answer],
        tasks: Sequence[Task],
        on_result: Callable[[int, Answer], None],
        on_task_lost: Callable[[int, ClusterError], None] | None = None,
    ) -> None:
        """Run long tasks, and call `on_result` with each one's index and result when it is done.

        A task that keeps crashing its worker raises ClusterError. If `on_task_lost` is given, it is
        called with the task's index and that error instead.
        """
        for index, task in enumerate(tasks):
            on_result(index, function(self.context, task))

    def close(self) -> None:
        """End the workers."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
