"""Workers as local processes."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from typing import Any

import psutil
from loky import BrokenProcessPool, ProcessPoolExecutor

from cluster.backend import ONE_THREAD
from cluster.pool import Pool, Worker, failed_future
from cluster.serialization import BatchRunner

_WATCH_SECONDS = 0.5  # how long a worker may outlive a driver that was killed

_runner: BatchRunner  # only a worker has one


class ProcessPool(Pool):
    """A fixed number of worker processes on this machine."""

    name = "process"

    def __init__(self, context: Any, workers: int) -> None:
        super().__init__(context)
        self.workers = workers

    def _workers_wanted(self, usable: int) -> int:
        return self.workers

    def _new_worker(self) -> Worker:
        return _ProcessWorker(self._packed_context)

    def _send_context(self) -> None:
        for worker in (*self._starting.values(), *self._idle):
            assert isinstance(worker, _ProcessWorker)
            worker.set_context(self._packed_context)


class _ProcessWorker(Worker):
    """A worker that is a local process, run by a separate `ProcessPoolExecutor`.

    Workers do not share an executor, because one crashed process breaks the whole executor.
    """

    def __init__(self, packed_context: bytes) -> None:
        self._executor = ProcessPoolExecutor(
            1,
            initializer=_initialise_worker,
            initargs=(packed_context, os.getpid()),
            env=ONE_THREAD,
        )

    def submit(self, batch: bytes) -> Future[bytes]:
        try:
            with _hold_interrupts():  # the first batch starts the process
                return self._executor.submit(_run, batch)
        except BrokenProcessPool as error:
            return failed_future(error)

    def set_context(self, packed_context: bytes) -> None:
        """Replace the worker's context. It runs its calls in order, so nothing is awaited."""
        with suppress(BrokenProcessPool):  # the next batch finds that out
            self._executor.submit(_keep_context, packed_context)

    def stop(self) -> None:
        self._executor.shutdown(kill_workers=True)


@contextmanager
def _hold_interrupts() -> Iterator[None]:
    """Block the Ctrl-C signal within a `with` block.

    A worker process that is started in the block inherits this, so only the main process is
    interrupted.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # loky would start it later, and that lifts the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _initialise_worker(packed_context: bytes, driver: int) -> None:
    """Set up a new worker process with the pickled data that all tasks share.

    The worker ignores Ctrl-C, and exits when the main process does. `driver` is the id of the main
    process.
    """
    _keep_context(packed_context)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_driver, args=(driver,), daemon=True).start()


def _keep_context(packed_context: bytes) -> None:
    global _runner
    _runner = BatchRunner(packed_context)


def _exit_with_driver(driver: int) -> None:
    """Wait until the main process, whose id is `driver`, has ended, and then exit this worker."""
    # The driver is watched directly, since on Windows an orphan keeps its parent's id.
    with suppress(psutil.NoSuchProcess):
        watched = psutil.Process(driver)
        while watched.is_running() and watched.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_SECONDS)
    os._exit(1)


def _run(batch: bytes) -> bytes:
    return _runner.run(batch)
