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

    def _target_worker_count(self, useful_worker_count: int) -> int:
        return self.workers

    def _new_worker(self) -> Worker:
        return _ProcessWorker(self._packed_context)

    def _send_shared_data_to_workers(self) -> None:
        for worker in (*self._starting.values(), *self._idle):
            assert isinstance(worker, _ProcessWorker)
            worker.send_shared_task_data(self._packed_context)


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
            with _block_keyboard_interrupts():  # the first batch starts the process
                return self._executor.submit(_run_batch_in_worker, batch)
        except BrokenProcessPool as error:
            return failed_future(error)

    def send_shared_task_data(self, pickled_shared_data: bytes) -> None:
        """Send the worker new pickled data for all tasks to share, without waiting.

        The worker runs its calls in order, so every later batch sees the new data.
        """
        with suppress(BrokenProcessPool):  # the next batch finds that out
            self._executor.submit(_store_shared_data_in_worker, pickled_shared_data)

    def stop(self) -> None:
        self._executor.shutdown(kill_workers=True)


@contextmanager
def _block_keyboard_interrupts() -> Iterator[None]:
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


def _initialise_worker(pickled_shared_data: bytes, driver_pid: int) -> None:
    """Set up a new worker process with the pickled data that all tasks share.

    The worker ignores Ctrl-C, and exits when the main process does. `driver_pid` is the id of the
    main process.
    """
    _store_shared_data_in_worker(pickled_shared_data)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_when_driver_ends, args=(driver_pid,), daemon=True).start()


def _store_shared_data_in_worker(pickled_shared_data: bytes) -> None:
    global _runner
    _runner = BatchRunner(pickled_shared_data)


def _exit_when_driver_ends(driver_pid: int) -> None:
    """Wait until the main process, whose id is `driver_pid`, has ended. Then exit this worker."""
    # The driver is watched directly, since on Windows an orphan keeps its parent's id.
    with suppress(psutil.NoSuchProcess):
        watched = psutil.Process(driver_pid)
        while watched.is_running() and watched.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_SECONDS)
    os._exit(1)


def _run_batch_in_worker(batch: bytes) -> bytes:
    return _runner.run(batch)
