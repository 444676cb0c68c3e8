"""Letting a driver that lacks ngspice use that of its cluster.

Outcomes are always simulated on the workers. But a driver also runs a few decks itself, to
calibrate a problem and to look at its worst cases once more.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from cluster import Backend
from tolerance.external.ngspice.installation import working_version

_cluster: ContextVar[Backend | None] = ContextVar("cluster", default=None)


@contextmanager
def borrowing_ngspice_from(backend: Backend) -> Iterator[None]:
    """In this block, a machine without ngspice sends its decks to a remote backend's workers."""
    before = _cluster.set(backend if backend.is_remote else None)
    try:
        yield
    finally:
        _cluster.reset(before)


def backend_for_decks() -> Backend | None:
    """Return the backend that runs this process's decks, or None if they are run here."""
    backend = _cluster.get()
    return None if backend is None or working_version() else backend
