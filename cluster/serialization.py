"""Serialization of the batches and replies that pass between the driver and a worker.

Everything is packed here rather than by the transport. So all backends hand over the same writable
objects, and what cannot be packed is an error of the task, never taken for a lost worker.
"""

from __future__ import annotations

import pickle
import sys
import time
import traceback
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import cloudpickle  # type: ignore[import-untyped]

from cluster.backend import ClusterError

# A batch begins no task after this long. So a worker can soon give up its CPU, and what is left
# is divided among the workers that have joined meanwhile.
_BATCH_SECONDS = 1.0


def pickle_for_transfer(content: Any) -> bytes:
    """Pickle `content` with any functions in it, or raise ClusterError."""
    try:
        return bytes(cloudpickle.dumps(content))
    except Exception as error:
        raise ClusterError(
            f"something cannot be sent between processes ({error}). Open files, locks and "
            "connections where they are used, or use the serial backend."
        ) from None


def pack_batch(
    function: Callable[..., Any], tasks: list[Any], get_compile_seconds: Callable[[], float] = float
) -> bytes:
    """Pickle a function and its tasks for `BatchRunner.run`.

    The worker calls `get_compile_seconds` to learn how many seconds it has spent compiling.
    """
    return pickle_for_transfer((function, tasks, get_compile_seconds))


class BatchReply(NamedTuple):
    """What a worker sends back after running one batch of tasks."""

    answers: list[Any]  # to the batch's first tasks; the rest were not begun
    seconds: float  # that the tasks themselves took
    setup_seconds: float  # spent loading and compiling code


def unpack_reply_or_raise_task_error(reply: bytes) -> BatchReply:
    """Return a batch's reply, or raise what a task raised."""
    outcome = pickle.loads(reply)
    if isinstance(outcome, _TaskFailure):
        raise outcome.rebuild_exception()
    return outcome


class BatchRunner:
    """Runs batches of tasks on a worker, and keeps the data that all tasks share."""

    def __init__(self, packed_context: bytes) -> None:
        self._packed = packed_context
        self.setup_seconds = 0.0  # spent loading and compiling code so far

    @cached_property
    def _unpickled_shared_data(self) -> Any:
        return pickle.loads(self._packed)

    def run(self, batch: bytes) -> bytes:
        """Run a pickled batch of tasks, and return the pickled reply.

        It raises only if the data that all tasks share cannot be unpickled, which makes the worker
        useless.
        """
        received = time.perf_counter()
        modules = len(sys.modules)
        context = self._unpickled_shared_data
        try:
            function, tasks, setup_clock = pickle.loads(batch)
            setup_before = setup_clock()
            began = time.perf_counter()
            answers = []
            loading = began - received if len(sys.modules) > modules else 0.0
            for task in tasks:
                answers.append(function(context, task))
                if time.perf_counter() - began > _BATCH_SECONDS:
                    break
            compiling = setup_clock() - setup_before
            self.setup_seconds += loading + compiling
            seconds = time.perf_counter() - began - compiling
            return pickle_for_transfer(BatchReply(answers, seconds, loading + compiling))
        except (Exception, SystemExit) as error:
            return pickle_for_transfer(_TaskFailure(error))


class _TaskFailure:
    """A task's exception, in a form that can always be unpickled."""

    def __init__(self, error: BaseException) -> None:
        self._text = f"{type(error).__name__}: {error}"
        self._frames = "".join(traceback.format_tb(error.__traceback__))
        # An exception whose constructor takes other arguments than its `args` does not survive
        # pickling, so its parts go too.
        self._forms = []
        for form in (error, (type(error), error.args, vars(error))):
            try:
                self._forms.append(pickle_for_transfer(form))
            except ClusterError:
                continue

    def rebuild_exception(self) -> BaseException:
        """Return the exception that the task raised, with the worker's traceback attached.

        If the exception cannot be unpickled, a ClusterError with the same text is returned.
        """
        error: BaseException = ClusterError(f"a task failed with {self._text}")
        for packed in self._forms:
            try:
                error = _restore_exception(pickle.loads(packed))
            except Exception:
                continue
            if f"{type(error).__name__}: {error}" == self._text:
                break
        error.__cause__ = _WorkerTraceback(f"\n{self._frames}")
        return error


class _WorkerTraceback(Exception):
    """The traceback of an exception that was raised on a worker."""


def _restore_exception(exception_or_parts: Any) -> BaseException:
    if isinstance(exception_or_parts, BaseException):
        return exception_or_parts
    kind, args, attributes = exception_or_parts
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error
