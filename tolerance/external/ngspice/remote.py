"""Letting a driver that lacks ngspice use that of its cluster.

Outcomes are always simulated on the workers. But a driver also runs a few decks itself, to
calibrate a problem and to look at its worst cases once more.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from cluster import Backend
from tolerance.external.ngspice.installation import ngspice_version_if_runnable

_cluster: ContextVar[Backend | None] = ContextVar("cluster", default=None)


@contextmanager
def fall_back_to_cluster_ngspice(backend: Backend) -> Iterator[None]:
    """Within a `with` block, simulate on a remote cluster if this machine has no ngspice."""
    before = _cluster.set(backend if backend.is_remote else None)
    try:
        yield
    finally:
        _cluster.reset(before)


def remote_backend_for_ngspice() -> Backend | None:
    """Return the cluster backend that runs this process's ngspice jobs, or None if local."""
    backend = _cluster.get()
    return None if backend is None or ngspice_version_if_runnable() else backend
