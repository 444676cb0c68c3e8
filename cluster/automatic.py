"""A backend that starts workers only once the measured work pays for them."""

from __future__ import annotations

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from cluster.backend import ROUND_TRIP_SECONDS, Answer, Backend, ClusterError, Task

if TYPE_CHECKING:
    from cluster.pool import Pool

_log = logging.getLogger(__name__)

# Starting local workers takes over a second, and two of them save half of the work at best.
_WORTH_SECONDS = 3.0


class LocalThenPoolBackend(Backend):
    """Runs tasks in this process until they have taken long enough to justify workers.

    It then gets a pool of workers by calling `start` with the data that all tasks share.
    """

    def __init__(self, context: Any, workers: int, start: Callable[[Any], Pool]) -> None:
        super().__init__(context)
        self._alone = workers == 1  # no workers will be started
        self._start = start
        self._pool: Pool | None = None
        self._shareable = 0.0  # seconds of past work that other workers could have taken
        self._shipper = ThreadPoolExecutor(1)

    def set_shared_task_data(self, shared_task_data: Any) -> None:
        super().set_shared_task_data(shared_task_data)
        if self._pool:
            self._pool.set_shared_task_data(shared_task_data)

    def map(self, function: Callable[[Any, Task], Answer], tasks: Sequence[Task]) -> list[Answer]:
        if self._alone or len(tasks) < 2:
            return super().map(function, tasks)
        answers: list[Answer] = []
        total = longest = 0.0
        while self._pool is None and len(answers) < len(tasks):
            # The longest task is left out: it cannot be shared, and may hold a one-off compilation.
            expected = (total - longest) * len(tasks) / max(len(answers), 1)
            if not self._alone and self._shareable + expected > _WORTH_SECONDS:
                self._start_workers()
                continue
            began = time.perf_counter()
            answers.append(function(self.context, tasks[len(answers)]))
            took = time.perf_counter() - began
            total += took
            longest = max(longest, took)
        if self._pool:
            with self._track_pool_startup_time(self._pool):
                return answers + self._run_locally_then_on_pool(
                    self._pool, function, tasks[len(answers) :]
                )
        if total - longest > ROUND_TRIP_SECONDS:
            self._shareable += total - longest
        return answers

    def run_with_result_callback(
        self,
        function: Callable[[Any, Task], Answer],
        tasks: Sequence[Task],
        on_result: Callable[[int, Answer], None],
        on_task_lost: Callable[[int, ClusterError], None] | None = None,
    ) -> None:
        """Run long tasks, starting workers at once, since such tasks repay the start-up time.

        `on_result` is called with each task's index and result. `on_task_lost`, if given, is called
        with the index and the error of a task that keeps crashing its worker.
        """
        if self._pool is None and not self._alone and len(tasks) > 1:
            self._start_workers()
        if self._pool is None:
            super().run_with_result_callback(function, tasks, on_result)
            return
        with self._track_pool_startup_time(self._pool):
            self._pool.run_with_result_callback(function, tasks, on_result, on_task_lost)

    def _start_workers(self) -> None:
        began = time.perf_counter()
        try:
            self._pool = self._start(self.context)
            self.name = self._pool.name
            self.workers = self._pool.workers
        except ClusterError as error:
            _log.info("Going on without workers: %s", error)
            self._alone = True
        self.startup_seconds = time.perf_counter() - began

    @contextmanager
    def _track_pool_startup_time(self, pool: Pool) -> Iterator[None]:
        """Add to `startup_seconds` any start-up time that `pool` spends in a `with` block."""
        pool.setup_clock = self.setup_clock
        before = pool.startup_seconds
        yield
        self.startup_seconds += pool.startup_seconds - before

    def _run_locally_then_on_pool(
        self, pool: Pool, function: Callable[[Any, Task], Answer], tasks: Sequence[Task]
    ) -> list[Answer]:
        """Start running `tasks` in this process, and send `pool` any left after about 2 ms.

        Returns the answers in order. The tasks' cost is not known beforehand, and 2 ms is the time
        of one round trip to the workers. So tasks that finish sooner never pay for a round trip. A
        second thread sends the tasks, so that the workers need not wait for a long first task.
        """
        waiting = deque(tasks)
        taking = threading.Lock()
        emptied = threading.Event()  # this process has taken every task, so none is to be shipped
        abandoned = threading.Event()  # a task has failed here, so the pool is to stop

        def take(most: int) -> list[Task]:
            with taking:
                return [waiting.popleft() for _ in range(min(most, len(waiting)))]

        def ship() -> list[Answer]:
            if emptied.wait(ROUND_TRIP_SECONDS):
                return []
            return pool.map(function, take(len(tasks)), abandoned)

        answers = []
        taken = take(1)
        shipped = self._shipper.submit(ship)
        try:
            while taken:
                answers.append(function(self.context, taken[0]))
                taken = take(1)
            emptied.set()
            return answers + shipped.result()
        except BaseException:
            emptied.set()
            abandoned.set()
            wait([shipped])
            raise

    def close(self) -> None:
        self._shipper.shutdown()
        if self._pool:
            self._pool.close()
