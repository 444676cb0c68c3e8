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
    """Limit the BLAS libraries that are loaded by now, for a block or a decorated function."""
    before = _switch(ours=True)
    try:
        yield
    finally:
        _switch(before)


@contextmanager
def callers_blas_threads() -> Iterator[None]:
    """Lift that limit while the caller's own code runs."""
    before = _switch(ours=False)
    try:
        yield
    finally:
        _switch(before)


def _switch(ours: bool) -> bool:
    """Note whose code this thread now runs, and return whether it was ours before."""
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
    """Look for the libraries, which is slow. SciPy brings its own, so its import counts as news."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
