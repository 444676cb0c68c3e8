"""Choosing and starting a backend."""

from __future__ import annotations

import os
import time
from functools import partial
from typing import TYPE_CHECKING, Any

from cluster.automatic import LocalThenPoolBackend
from cluster.backend import Backend

if TYPE_CHECKING:
    from cluster.pool import Pool

BACKENDS = ("auto", "serial", "process", "ray")
_MOST_WORKERS = 4096  # more is a slip of the hand, which would exhaust the machine


def check_backend(name: str, workers: int | None, address: str | None) -> None:
    """Raise ValueError if the backend's name, worker count or cluster address is invalid.

    These are the checks that `open_backend` makes, but nothing is started.
    """
    if name not in BACKENDS:
        raise ValueError(f"unknown backend {name!r}; choose from {', '.join(BACKENDS)}")
    if workers is not None and not (isinstance(workers, int) and 1 <= workers <= _MOST_WORKERS):
        raise ValueError(f"workers must be between 1 and {_MOST_WORKERS}, not {workers!r}")
    if address is not None and name not in ("auto", "ray"):
        raise ValueError(f"an address is for the ray backend, not for {name!r}; leave one out")


def open_backend(
    name: str, shared_task_data: Any, workers: int | None = None, address: str | None = None
) -> Backend:
    """Start a backend that runs tasks serially, in local processes or on Ray.

    `shared_task_data` is the data that all tasks share, and each worker receives it once. Use the
    backend in a `with` statement.
    """
    check_backend(name, workers, address)
    if name == "serial":
        return Backend(shared_task_data)
    if name == "ray" or address is not None:
        return _start_pool(shared_task_data, workers, address, on_ray=True)
    if name == "process":
        return _start_pool(shared_task_data, workers)
    start = partial(_start_pool, workers=workers)
    return LocalThenPoolBackend(shared_task_data, workers or _count_cores(), start)


def _start_pool(
    shared_task_data: Any, workers: int | None, address: str | None = None, on_ray: bool = False
) -> Pool:
    """Start workers on Ray or as local processes, and note how long that took."""
    began = time.perf_counter()
    pool: Pool
    if on_ray:
        from cluster.ray_pool import RayPool

        pool = RayPool(shared_task_data, workers, address)
    else:
        from cluster.processes import ProcessPool

        pool = ProcessPool(shared_task_data, workers or _count_cores())
    try:
        pool.start()
    except BaseException:
        pool.close()
        raise
    pool.startup_seconds = time.perf_counter() - began
    return pool


def _count_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
