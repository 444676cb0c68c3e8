"""Compiling hot loops with numba. `cache.py` keeps their machine code between runs."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

from design.arrays import Floats
from design.compiled.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger(__name__)
_FLOAT = np.dtype(np.float64)


def kernel(function: Function) -> Function:
    """Decorate `function` so that numba compiles it on first use, and caches it on disk.

    Division by zero follows NumPy: it gives inf and never raises.
    """
    if numba.config.DISABLE_JIT:
        return function
    dispatcher = numba.njit(error_model="numpy", nogil=True, no_cfunc_wrapper=True)(function)
    dispatcher._cache = KernelCache(dispatcher)
    return dispatcher


def as_contiguous_floats(array: Floats) -> Floats:
    """Return `array` as contiguous, writable floats.

    numba would compile a kernel again for each other layout that it is given.
    """
    if array.dtype == _FLOAT and array.flags.carray:
        return array
    return np.array(array, dtype=np.float64, order="C")


@kernel
def warm_up_numba(sample: Floats) -> None:
    """Do nothing. Calling this loads numba, so that a later timing does not include that."""


class _CompilationNoticeListener(event.Listener):
    """Tells the user, once, that numba is compiling functions, which takes a while."""

    announced = False

    def on_start(self, started: Any) -> None:
        if not self.announced and _is_defined_in_this_project(started.data["dispatcher"].py_func):
            self.announced = True
            _log.info("Compiling the numerical kernels. Later runs reuse them and start faster.")

    def on_end(self, ended: Any) -> None:
        pass


def _is_defined_in_this_project(function: Callable[..., Any]) -> bool:
    return function.__module__.partition(".")[0] in ("design", "tolerance")


_timer = event.TimingListener()
event.register("numba:compile", _CompilationNoticeListener())
event.register("numba:compiler_lock", _timer)


def compile_seconds() -> float:
    """Return the time that this process has spent compiling kernels or loading cached ones."""
    return _timer.duration if _timer.done else 0.0
