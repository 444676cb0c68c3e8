"""Sharing tasks among workers that may join late or be lost."""

from __future__ import annotations

import logging
import time
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from cluster.backend import Answer, Backend, ClusterError, Task

_log = logging.getLogger(__name__)

# A free worker takes this share of an even division of what is left. Batches shrink towards the
# end, so few round trips are made and uneven tasks still finish together.
_SHARE = 0.4
_MOST_LOSSES = 4  # a task that takes this many workers with it is the cause, not a victim
_POLL_SECONDS = 0.5
_GATHER_SECONDS = 3.0  # once one worker is up, the others get this long before work starts
_PATIENCE_SECONDS = 600.0  # without any worker; a cluster may be queueing or scaling up
_NOTICE_SECONDS = 15.0


class Worker(ABC):
    """One process that holds the context."""

    ready: Future[Any]

    @abstractmethod
    def submit(self, function: Callable[..., Any], tasks: list[Any]) -> Future[Any]:
        """The future of `attempt`. Any exception in it means that the worker is lost."""

    @abstractmethod
    def stop(self) -> None: ...


def attempt(function: Callable[..., Any], context: Any, tasks: list[Any]) -> list[Any] | Exception:
    """A batch's answers, or the exception that a task raised, which thus arrives unwrapped."""
    try:
        return [function(context, task) for task in tasks]
    except Exception as error:
        return error


class Pool(Backend, ABC):
    def __init__(self, context: Any) -> None:
        super().__init__(context)
        self._starting: dict[Future[Any], Worker] = {}
        self._busy: dict[Future[Any], tuple[Worker, list[int]]] = {}
        self._idle: list[Worker] = []
        self._failed_starts = 0

    @abstractmethod
    def _wanted(self) -> int:
        """How many workers there should be now."""

    @abstractmethod
    def _new_worker(self) -> Worker: ...

    def start(self) -> None:
        """Start the workers and wait for them."""
        self._recruit()
        if wait(self._starting, _NOTICE_SECONDS, FIRST_COMPLETED).done:
            wait(self._starting, _GATHER_SECONDS)
        else:
            _log.info("Waiting for a free processor on the cluster.")

    def map(self, function: Callable[[Any, Task], Answer], tasks: Sequence[Task]) -> list[Answer]:
        answers: list[Any] = [None] * len(tasks)
        waiting, losses = deque(range(len(tasks))), Counter[int]()
        last_worked = time.monotonic()
        try:
            while waiting or self._busy:
                self._recruit()
                while waiting and self._idle:
                    size = 1 if losses[waiting[0]] else round(_SHARE * len(waiting) / self.workers)
                    batch = [waiting.popleft() for _ in range(max(size, 1))]
                    worker = self._idle.pop()
                    self._busy[worker.submit(function, [tasks[i] for i in batch])] = worker, batch
                if self._busy:
                    last_worked = time.monotonic()
                elif time.monotonic() - last_worked > _PATIENCE_SECONDS:
                    raise ClusterError("no worker could be started: the cluster has no free CPU")
                futures = [*self._busy, *self._starting]
                for future in wait(futures, _POLL_SECONDS, FIRST_COMPLETED).done:
                    if future in self._starting:
                        self._admit(future)
                    else:
                        waiting.extend(self._collect(future, answers, losses))
        except BaseException:
            for worker, _ in self._busy.values():  # their answers must not reach a later map
                worker.stop()
            self._busy.clear()
            raise
        return answers

    def _collect(self, future: Future[Any], answers: list[Any], losses: Counter[int]) -> list[int]:
        """File a finished batch's answers, and return the tasks that must be run again."""
        worker, batch = self._busy.pop(future)
        if future.exception() is not None:
            worker.stop()
            losses.update(batch)
            if losses[batch[0]] >= _MOST_LOSSES:
                raise ClusterError(
                    f"one task ended {_MOST_LOSSES} workers in a row. It may crash or run out of "
                    f"memory; the serial backend will show how. ({_summary(future)})"
                )
            _log.info("A worker was lost. Its %d unfinished tasks are run again.", len(batch))
            return batch
        self._idle.append(worker)
        outcome = future.result()
        if isinstance(outcome, Exception):
            raise outcome
        for index, answer in zip(batch, outcome, strict=True):
            answers[index] = answer
        return []

    def _admit(self, ready: Future[Any]) -> None:
        worker = self._starting.pop(ready)
        if ready.exception() is None:
            self._idle.append(worker)
            self._failed_starts = 0
            return
        worker.stop()
        self._failed_starts += 1
        if self._failed_starts > self.workers + 1:
            raise ClusterError(
                "workers fail as they start. Every machine needs the same version of this package. "
                f"({_summary(ready)})"
            )

    def _recruit(self) -> None:
        self.workers = self._wanted()
        for _ in range(self.workers - len(self._starting) - len(self._busy) - len(self._idle)):
            worker = self._new_worker()
            self._starting[worker.ready] = worker

    def close(self) -> None:
        for worker in (*self._starting.values(), *self._idle):
            worker.stop()
        self._starting, self._idle = {}, []


def _summary(failed: Future[Any]) -> str:
    lines = str(failed.exception()).strip().splitlines()
    return lines[-1] if lines else type(failed.exception()).__name__
