"""Keeping BLAS to one thread in our own code, and leaving it as it was in the caller's.

Our matrices are small, so further threads gain nothing. On busy cores they wait for one another,
which can make a fit of poles twenty times as slow. BLAS has one setting for the whole process, so
it stays at one thread for as long as any thread of the process is in our code.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_in_our_code: set[int] = set()  # the threads that are
_callers_settings: dict[str, tuple[Any, int]] = {}  # each limited library and its count, by file


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit the loaded BLAS libraries to one thread, in a `with` block or as a decorator."""
    before = _set_running_our_code(ours=True)
    try:
        yield
    finally:
        _set_running_our_code(before)


@contextmanager
def callers_blas_threads() -> Iterator[None]:
    """Restore the user's number of BLAS threads within a `with` block that runs their code."""
    before = _set_running_our_code(ours=False)
    try:
        yield
    finally:
        _set_running_our_code(before)


def _set_running_our_code(ours: bool) -> bool:
    """Limit BLAS to one thread if `ours` is true, or else withdraw this thread's limit.

    `ours` says whether the calling thread is about to run this package's code, as opposed to the
    user's. The user's BLAS settings are restored once no thread runs this package's code. Returns
    the previous value of `ours` for the calling thread.
    """
    thread = threading.get_ident()
    with _lock:
        before = thread in _in_our_code
        if ours:
            _in_our_code.add(thread)
            _limit_libraries()
        else:
            _in_our_code.discard(thread)
        while _callers_settings and not _in_our_code:
            _, (library, count) = _callers_settings.popitem()
            library.set_num_threads(count)
    return before


def _limit_libraries() -> None:
    for library in _loaded_libraries("scipy.linalg" in sys.modules):
        if library.filepath not in _callers_settings:
            _callers_settings[library.filepath] = library, library.num_threads
            library.set_num_threads(1)


@cache
def _loaded_libraries(with_scipy: bool) -> list[Any]:
    """Return the BLAS libraries that are loaded. The search is slow, so it is cached.

    `with_scipy` is only the cache's key: SciPy brings a BLAS of its own, so the search is repeated
    once it is imported.
    """
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
