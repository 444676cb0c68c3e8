"""Sharing tasks among workers that may join late, leave or be lost."""

from __future__ import annotations

import logging
import threading
import time
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import dataclass, field
from typing import Any

from cluster.backend import ROUND_TRIP_SECONDS, Answer, Backend, ClusterError, Task
from cluster.serialization import pack_batch, pickle_for_transfer, unpack_reply_or_raise_task_error

_log = logging.getLogger(__name__)

# A free worker takes this share of an even division of what is left. Batches shrink towards the
# end, so few round trips are made and uneven tasks still finish together. While batches take less
# than their round trip, there is nothing to balance, and a worker takes a whole division.
_SHARE = 0.4
_MOST_LOSSES = 4  # a task that takes this many workers with it is the cause, not a victim
_POLL_SECONDS = 0.5  # how soon a waiting map notices new nodes, or that it is abandoned
_GATHER_SECONDS = 3.0  # once one worker is up, the others get this long before work starts
_NOTICE_SECONDS = 15.0  # longer than workers take to start where there is room for them
_HEAVY_SECONDS = 10 * ROUND_TRIP_SECONDS  # a map with less work gains little from more workers
_WARM_UP_SECONDS = 5.0  # a map that takes longer is heavy, even if no batch has come back yet


class Worker(ABC):
    """One worker process, which keeps the data that all tasks share and runs batches of them."""

    @abstractmethod
    def submit(self, batch: bytes) -> Future[Any]:
        """Send the worker a pickled batch of tasks, and return a future of the pickled reply.

        If the future raises an exception, the worker has crashed or is unreachable. If the future
        gives None, the worker had already exited normally, and did not run the batch.
        """

    @abstractmethod
    def stop(self) -> None:
        """End the worker, even in the middle of a batch."""


def failed_future(error: Exception) -> Future[Any]:
    """Return a future that has already failed with `error`, for a batch that was not sent."""
    lost: Future[Any] = Future()
    lost.set_exception(error)
    return lost


@dataclass
class _TaskListProgress:
    """The bookkeeping for one list of tasks on a pool: waiting tasks, crashes and timings."""

    function: Callable[[Any, Any], Any]
    tasks: Sequence[Any]
    arrived: Callable[[int, Any], None]
    batching: bool  # whether several tasks may be sent at once
    lost: Callable[[int, ClusterError], None] | None = None
    abandoned: threading.Event | None = None
    waiting: deque[int] = field(default_factory=deque)  # the tasks that no worker has
    losses: Counter[int] = field(default_factory=Counter)  # of workers, by the task that they had
    share: float = _SHARE  # of an even division, that the next batch gets
    staffed_seconds: float = 0.0  # during which some worker had a batch
    work_seconds: float = 0.0  # in the tasks, summed over the workers
    setup_seconds: dict[Worker, float] = field(default_factory=dict)
    width: int = 1  # the most workers that had a batch at once

    @property
    def has_run_long_enough_to_scale_up(self) -> bool:
        """Whether these tasks have taken long enough to be worth asking for more workers."""
        return self.work_seconds > _HEAVY_SECONDS or self.staffed_seconds > _WARM_UP_SECONDS

    @property
    def seconds_lost_to_code_loading(self) -> float:
        """The seconds by which these tasks were delayed while workers loaded or compiled code."""
        beyond_work = self.staffed_seconds - self.work_seconds / self.width
        return max(0.0, min(beyond_work, max(self.setup_seconds.values(), default=0.0)))


class Pool(Backend, ABC):
    """A backend that hands batches of tasks to workers, and replaces the workers that it loses."""

    def __init__(self, context: Any) -> None:
        super().__init__(context)
        self._packed_context = pickle_for_transfer(context)
        self._starting: dict[Future[Any], Worker] = {}
        self._busy: dict[Future[Any], tuple[Worker, list[int]]] = {}
        self._idle: list[Worker] = []
        self._failed_starts = 0
        self._last_was_heavy = False
        self._announced = False  # that the run is waiting in a queue

    @abstractmethod
    def _target_worker_count(self, useful_worker_count: int) -> int:
        """Return how many workers to have, if the work could keep `useful_worker_count` busy."""

    @abstractmethod
    def _new_worker(self) -> Worker:
        """Ask for one more worker, without waiting for it."""

    @abstractmethod
    def _send_shared_data_to_workers(self) -> None:
        """Make sure that the workers get the tasks' new shared data before their next batch."""

    def _wait_out_connection_loss_if_any(self, future_of_failed_call: Future[Any]) -> bool:
        """Wait for the connection to the workers to return, if its loss made a call fail.

        `future_of_failed_call` is that call's future. Return whether a lost connection was the
        cause. Raise ClusterError if the whole cluster is lost.
        """
        self.require_cluster_reachable()
        return False

    def set_shared_task_data(self, shared_task_data: Any) -> None:
        self._packed_context = pickle_for_transfer(shared_task_data)
        super().set_shared_task_data(shared_task_data)
        self._send_shared_data_to_workers()

    def start(self) -> None:
        """Start the workers and wait for them."""
        self._adjust_worker_count(1)
        if not wait(self._starting, _NOTICE_SECONDS, FIRST_COMPLETED).done:
            return
        done, pending = wait(self._starting, _GATHER_SECONDS)
        if not pending and all(ready.exception() for ready in done):
            raise worker_start_error(done.pop())
        for ready in done:
            self._admit_started_worker(ready)

    def map(
        self,
        function: Callable[[Any, Task], Answer],
        tasks: Sequence[Task],
        cancel_event: threading.Event | None = None,
    ) -> list[Answer]:
        """Return the tasks' answers in order.

        Another thread can stop this by setting `cancel_event`.
        """
        answers: list[Any] = [None] * len(tasks)
        self._run_until_done(
            _TaskListProgress(
                function, tasks, answers.__setitem__, batching=True, abandoned=cancel_event
            )
        )
        return answers

    def run_with_result_callback(
        self,
        function: Callable[[Any, Task], Answer],
        tasks: Sequence[Task],
        on_result: Callable[[int, Answer], None],
        on_task_lost: Callable[[int, ClusterError], None] | None = None,
    ) -> None:
        self._run_until_done(
            _TaskListProgress(function, tasks, on_result, batching=False, lost=on_task_lost)
        )

    def _run_until_done(self, task_progress: _TaskListProgress) -> None:
        """Hand out batches and collect their answers until every task is done."""
        task_progress.waiting.extend(range(len(task_progress.tasks)))
        queued = 0.0  # seconds for which there has been no worker at all
        try:
            while task_progress.waiting or self._busy:
                if task_progress.abandoned and task_progress.abandoned.is_set():
                    raise CancelledError
                heavy = (
                    task_progress.has_run_long_enough_to_scale_up
                    or self._last_was_heavy
                    or not task_progress.batching
                )
                self._adjust_worker_count(
                    len(task_progress.waiting) + len(self._busy) if heavy else 1
                )
                self._dispatch_batches(task_progress)
                began = time.monotonic()
                done = wait([*self._busy, *self._starting], _POLL_SECONDS, FIRST_COMPLETED).done
                waited = time.monotonic() - began
                if self._busy:
                    task_progress.staffed_seconds += waited
                    queued = 0.0
                else:
                    self.startup_seconds += waited
                    queued += waited
                if queued > _NOTICE_SECONDS and not self._announced:
                    _log.info("Waiting for a free processor on the cluster.")
                    self._announced = True
                for future in done:
                    if future in self._starting:
                        self._admit_started_worker(future)
                    else:
                        self._collect_batch_results(future, task_progress)
        except BaseException:
            for worker, _ in self._busy.values():  # their answers must not reach a later map
                worker.stop()
            self._busy.clear()
            raise
        self._last_was_heavy = task_progress.has_run_long_enough_to_scale_up
        self.startup_seconds += task_progress.seconds_lost_to_code_loading

    def _dispatch_batches(self, task_progress: _TaskListProgress) -> None:
        """Give each idle worker a batch of the waiting tasks."""
        waiting = task_progress.waiting
        present = len(self._idle) + len(self._busy)
        while waiting and self._idle:
            # A task that has lost a worker goes alone, to show whether it was the cause.
            alone = not task_progress.batching or task_progress.losses[waiting[0]] > 0
            size = 1 if alone else max(1, round(task_progress.share * len(waiting) / present))
            batch = [waiting.popleft() for _ in range(size)]
            payload = pack_batch(
                task_progress.function, [task_progress.tasks[i] for i in batch], self.setup_clock
            )
            worker = self._idle.pop()
            self._busy[worker.submit(payload)] = worker, batch
        task_progress.width = max(task_progress.width, len(self._busy))

    def _collect_batch_results(self, future: Future[Any], task_progress: _TaskListProgress) -> None:
        """Deliver a finished batch's answers, and queue again any tasks that it did not run."""
        worker, batch = self._busy.pop(future)
        if future.exception() is not None:
            worker.stop()
            self._requeue_lost_tasks(future, batch, task_progress)
            return
        if future.result() is None:
            task_progress.waiting.extendleft(reversed(batch))
            return
        self._idle.append(worker)
        reply = unpack_reply_or_raise_task_error(future.result())
        task_progress.share = 1.0 if reply.seconds < ROUND_TRIP_SECONDS else _SHARE
        task_progress.work_seconds += reply.seconds
        task_progress.setup_seconds[worker] = (
            task_progress.setup_seconds.get(worker, 0.0) + reply.setup_seconds
        )
        task_progress.waiting.extendleft(reversed(batch[len(reply.answers) :]))
        # Send more first, so that the worker does not wait while answers are stored.
        self._dispatch_batches(task_progress)
        for index, answer in zip(batch, reply.answers, strict=False):
            task_progress.arrived(index, answer)

    def _requeue_lost_tasks(
        self, crashed_future: Future[Any], batch: list[int], task_progress: _TaskListProgress
    ) -> None:
        """Queue a crashed worker's tasks again, unless one of them keeps crashing workers."""
        self._wait_out_connection_loss_if_any(crashed_future)
        task_progress.losses.update(batch)
        if task_progress.losses[batch[0]] < _MOST_LOSSES:
            _log.info("A worker was lost. Its %d unfinished tasks are run again.", len(batch))
            task_progress.waiting.extend(batch)
            return
        error = ClusterError(
            f"one task ended {_MOST_LOSSES} workers in a row. It may crash or run out of "
            f"memory; the serial backend will show how. ({_last_error_line(crashed_future)})"
        )
        if task_progress.lost is None:
            raise error
        task_progress.lost(batch[0], error)

    def _admit_started_worker(self, startup_future: Future[Any]) -> None:
        """Add a worker whose start-up has finished to the idle workers, if it succeeded.

        Raises ClusterError if too many in a row have failed to start.
        """
        worker = self._starting.pop(startup_future)
        if startup_future.exception() is None:
            if startup_future.result() is not None:
                self._idle.append(worker)
                self._failed_starts = 0
            return
        worker.stop()
        if self._wait_out_connection_loss_if_any(startup_future):
            return
        self._failed_starts += 1
        if self._failed_starts > self.workers + 1:
            raise worker_start_error(startup_future)

    def _adjust_worker_count(self, useful_worker_count: int) -> None:
        """Start more workers, or cancel some that are still starting, to reach the wanted number.

        `useful_worker_count` is how many workers the present work could keep busy.
        """
        missing = (
            self._target_worker_count(useful_worker_count)
            - len(self._starting)
            - len(self._busy)
            - len(self._idle)
        )
        for _ in range(missing):
            worker = self._new_worker()
            self._starting[worker.submit(pack_batch(print, []))] = worker  # loads the context
        for _ in range(min(-missing, len(self._starting))):
            self._starting.popitem()[1].stop()

    def close(self) -> None:
        for worker in (*self._starting.values(), *self._idle):
            worker.stop()
        self._starting = {}
        self._idle = []


def worker_start_error(startup_future: Future[Any]) -> ClusterError:
    """Return a ClusterError that says that workers fail to start, and what they need.

    It quotes the exception with which `startup_future` failed.
    """
    return ClusterError(
        "workers fail as they start. Every machine needs the same version of this package, and "
        f"any module that the problem uses. ({_last_error_line(startup_future)})"
    )


def _last_error_line(crashed_future: Future[Any]) -> str:
    lines = str(crashed_future.exception()).strip().splitlines()
    return lines[-1] if lines else type(crashed_future.exception()).__name__
