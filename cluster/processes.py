"""Workers as local processes."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from loky import BrokenProcessPool, ProcessPoolExecutor

from cluster.backend import ONE_THREAD
from cluster.pool import Pool, Worker, attempt

_WATCH_SECONDS = 0.5

_context: Any = None  # in a worker


class ProcessPool(Pool):
    name = "process"

    def __init__(self, context: Any, workers: int) -> None:
        super().__init__(context)
        self.workers = workers

    def _wanted(self) -> int:
        return self.workers

    def _new_worker(self) -> Worker:
        return _Process(self.context)


class _Process(Worker):
    """An executor of its own, because one lost process breaks a whole executor."""

    def __init__(self, context: Any) -> None:
        with _interrupts_held():
            self._executor = ProcessPoolExecutor(
                1, initializer=_settle, initargs=(context, os.getpid()), env=ONE_THREAD
            )
            self.ready = self._executor.submit(os.getpid)

    def submit(self, function: Callable[..., Any], tasks: list[Any]) -> Future[Any]:
        try:
            return self._executor.submit(_run, function, tasks)
        except BrokenProcessPool as error:
            lost: Future[Any] = Future()
            lost.set_exception(error)
            return lost

    def stop(self) -> None:
        self._executor.shutdown(kill_workers=True)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """A process started here inherits the mask, so Ctrl-C is left to the driver from the first."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _settle(context: Any, driver: int) -> None:
    global _context
    _context = context
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(driver,), daemon=True).start()


def _end_with(driver: int) -> None:
    while os.getppid() == driver:
        time.sleep(_WATCH_SECONDS)
    os._exit(1)


def _run(function: Callable[..., Any], tasks: list[Any]) -> Any:
    return attempt(function, _context, tasks)
