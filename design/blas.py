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
def limit_blas_to_one_thread() -> Iterator[None]:
    """Limit the loaded BLAS libraries to one thread, in a `with` block or as a decorator."""
    before = _set_blas_limit_for_caller(should_limit=True)
    try:
        yield
    finally:
        _set_blas_limit_for_caller(before)


@contextmanager
def restore_user_blas_threads() -> Iterator[None]:
    """Restore the user's number of BLAS threads within a `with` block that runs their code."""
    before = _set_blas_limit_for_caller(should_limit=False)
    try:
        yield
    finally:
        _set_blas_limit_for_caller(before)


def _set_blas_limit_for_caller(should_limit: bool) -> bool:
    """Turn the calling thread's request for single-threaded BLAS on or off.

    `should_limit` is true if the thread is about to run this package's code, and false for the
    user's code. The user's BLAS settings are restored once no thread runs this package's code.
    Returns the thread's previous request.
    """
    thread = threading.get_ident()
    with _lock:
        before = thread in _in_our_code
        if should_limit:
            _in_our_code.add(thread)
            _set_libraries_to_one_thread()
        else:
            _in_our_code.discard(thread)
        while _callers_settings and not _in_our_code:
            _, (library, count) = _callers_settings.popitem()
            library.set_num_threads(count)
    return before


def _set_libraries_to_one_thread() -> None:
    for library in _loaded_blas_libraries("scipy.linalg" in sys.modules):
        if library.filepath not in _callers_settings:
            _callers_settings[library.filepath] = library, library.num_threads
            library.set_num_threads(1)


@cache
def _loaded_blas_libraries(with_scipy: bool) -> list[Any]:
    """Return the BLAS libraries that are loaded. The search is slow, so it is cached.

    `with_scipy` is only the cache's key: SciPy brings a BLAS of its own, so the search is repeated
    once it is imported.
    """
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
