"""Sharing one backend among the analyses of a board.

While there are enough analyses to fill the workers, they run side by side, each on one worker. One
that outlasts its slice of time is set aside with what it has stored. The last few then run one
after another in this process, and each has all the workers for its searches.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from cluster import Backend, ClusterError, open_backend
from cluster.backend import Answer, Task
from tolerance.api.arguments import ExecutionOptions
from tolerance.api.jobs import run_job
from tolerance.centering.settings import Settings
from tolerance.errors import RunError, reason_for
from tolerance.external.children import scratch_folder
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.proof import ProvenBound
from tolerance.runs.archive import pack_folder, pack_run, unpack
from tolerance.runs.board import FAILURE
from tolerance.runs.folder import Folder
from tolerance.runs.lease import lease
from tolerance.runs.manifest import has_passed, stored_manifest
from tolerance.runs.reader import Run
from tolerance.runs.tables import stored_steps
from tolerance.runs.writer import RunWriter, continue_run, explain_failure_to_write

_progress_log = logging.getLogger("tolerance.progress")

# An analysis that is set aside keeps its simulations, but repeats its own arithmetic. So the first
# slice is long enough for most analyses, and the slices grow so fast that little is done twice.
_FIRST_SLICE_SECONDS = 15.0
_SLICE_GROWTH = 4
_ALONE_SECONDS = 3.0  # `auto` starts workers after this, as starting them takes half as long


class BoardCheck(NamedTuple):
    """One analysis of a circuit board to run: its problem, settings and a hash of its inputs."""

    problem: ToleranceProblem
    settings: Settings
    digest: str  # of its inputs, options and versions


class _Attempt(NamedTuple):
    """A task for a worker: continue one of a board's analyses for at most `seconds`."""

    number: int  # among the checks
    stored: bytes  # the archive of its run so far
    seconds: float
    backend: str  # the name of the board's backend, which the result records


class _SliceOver(BaseException):
    """Raised when an analysis has used up its time slice. The run is paused, and has not failed."""


class _TimedBackend(Backend):
    """A serial backend that begins no task after its time is up."""

    def __init__(self, context: Any, attempt: _Attempt) -> None:
        super().__init__(context)
        self.name = attempt.backend
        self._deadline = time.monotonic() + attempt.seconds

    def _in_time(self, function: Callable[[Any, Task], Answer], context: Any, task: Task) -> Answer:
        if time.monotonic() > self._deadline:
            raise _SliceOver
        return function(context, task)

    def map(self, function: Callable[[Any, Task], Answer], tasks: Sequence[Task]) -> list[Answer]:
        return [self._in_time(function, self.context, task) for task in tasks]

    def each(
        self,
        function: Callable[[Any, Task], Answer],
        tasks: Sequence[Task],
        arrived: Callable[[int, Answer], None],
        lost: Callable[[int, ClusterError], None] | None = None,
    ) -> None:
        for index, task in enumerate(tasks):
            arrived(index, self._in_time(function, self.context, task))


class _BorrowedBackend(Backend):
    """An adapter that runs one analysis's tasks on the workers that the whole board shares.

    Each task is given that analysis's problem as its context.
    """

    def __init__(self, shared: Backend, number: int) -> None:
        super().__init__(shared.context[number].problem)
        self._shared = shared
        self._number = number
        self._copy_state()

    def _copy_state(self) -> None:
        self.name = self._shared.name
        self.workers = self._shared.workers
        self.startup_seconds = self._shared.startup_seconds

    @contextmanager
    def _borrowing(self) -> Iterator[None]:
        self._shared.setup_clock = self.setup_clock
        yield
        self._copy_state()

    def map(self, function: Callable[[Any, Task], Answer], tasks: Sequence[Task]) -> list[Answer]:
        with self._borrowing():
            return self._shared.map(partial(_call_with_problem, function, self._number), tasks)

    def each(
        self,
        function: Callable[[Any, Task], Answer],
        tasks: Sequence[Task],
        arrived: Callable[[int, Answer], None],
        lost: Callable[[int, ClusterError], None] | None = None,
    ) -> None:
        with self._borrowing():
            self._shared.each(
                partial(_call_with_problem, function, self._number), tasks, arrived, lost
            )


def _call_with_problem(
    function: Callable[[Any, Any], Any], number: int, checks: Sequence[BoardCheck], task: Any
) -> Any:
    return function(checks[number].problem, task)


def run_checks(checks: list[BoardCheck], runs: list[Folder], options: ExecutionOptions) -> None:
    """Run or resume each of `checks`, storing its result or failure in its folder in `runs`."""
    pending = list(range(len(checks)))
    seconds = _FIRST_SLICE_SECONDS
    try:
        with open_backend(options.backend, checks, options.workers, options.address) as backend:
            began = time.monotonic()
            while pending:
                if _fills_workers(len(pending), backend, options, time.monotonic() - began):
                    attempts = [
                        _Attempt(n, pack_run(runs[n]), seconds, backend.name) for n in pending
                    ]
                    pending = _run_side_by_side(backend, attempts, runs)
                    seconds *= _SLICE_GROWTH
                else:
                    number = pending.pop(0)
                    name = checks[number].problem.name
                    _progress_log.debug("checking %s, with %d more to come", name, len(pending))
                    _check_into(runs[number], checks[number], _BorrowedBackend(backend, number))
    except ClusterError as error:
        raise RunError(str(error)) from None


def _fills_workers(count: int, backend: Backend, options: ExecutionOptions, spent: float) -> bool:
    """Say whether to run the `count` remaining analyses in parallel, one on each worker.

    `spent` is the time in seconds that the board has taken so far.
    """
    if count < 2 or options.backend == "serial" or options.workers == 1:
        return False
    if backend.workers > 1:
        return 2 * count > backend.workers
    # The workers have not been started, or not been counted.
    return options.backend != "auto" or bool(options.address) or spent > _ALONE_SECONDS


def _run_side_by_side(backend: Backend, attempts: list[_Attempt], runs: list[Folder]) -> list[int]:
    """Run one time slice of each analysis on the workers, and store the runs that come back.

    Return the indices of the analyses that ran out of time before they finished.
    """
    unfinished = {attempt.number for attempt in attempts}

    def store(index: int, answer: tuple[bytes, bool]) -> None:
        archive, has_ended = answer
        number = attempts[index].number
        run = runs[number]
        with explain_failure_to_write(run), lease(run):
            run.clear()
            unpack(archive, run)
        if has_ended:
            unfinished.remove(number)
        _progress_log.debug("%d of %d analyses have ended", len(runs) - len(unfinished), len(runs))

    def store_loss(index: int, error: ClusterError) -> None:
        number = attempts[index].number
        _store_failure(runs[number], error)
        unfinished.remove(number)

    backend.each(_make_attempt, attempts, store, store_loss)
    return sorted(unfinished)


def _make_attempt(checks: Sequence[BoardCheck], attempt: _Attempt) -> tuple[bytes, bool]:
    """Run one analysis on a worker until it ends or its time slice expires.

    Return its run as a ZIP archive, since the worker may share no disk, and whether it has ended.
    """
    check = checks[attempt.number]
    with scratch_folder() as place:
        run = Folder.at(place)
        unpack(attempt.stored, run)
        try:
            _check_into(run, check, _TimedBackend(check.problem, attempt))
        except _SliceOver:
            return pack_folder(place), False
        return pack_folder(place), True


def _check_into(run: Folder, check: BoardCheck, backend: Backend) -> None:
    """Start or resume one analysis in the folder `run`. If it fails, store the reason there."""
    problem = check.problem
    options = ExecutionOptions()
    try:
        with explain_failure_to_write(run):
            manifest = stored_manifest(run)
            if not manifest or manifest.get("digest") != check.digest:
                manifest = None
                run.clear()
        if manifest:
            steps = list(stored_steps(problem, Run(run)))
            with lease(run), continue_run(run, problem, manifest, len(steps)) as writer:
                result = run_job(problem, check.settings, options, writer, steps, backend)
        else:
            settings = vars(check.settings) | {"backend": backend.name, "digest": check.digest}
            with RunWriter.create(run, problem, settings) as writer:
                result = run_job(problem, check.settings, options, writer, workers=backend)
    except Exception as error:  # whatever is wrong with one analysis, the others go on
        _store_failure(run, error)
        return
    proof = result.section(ProvenBound)
    if proof and proof.proof.stopped == "interrupted":  # Ctrl-C is meant for the whole board
        run.clear()
        raise KeyboardInterrupt


def _store_failure(run: Folder, error: Exception) -> None:
    """Store why an analysis failed, unless its run says so already."""
    manifest = stored_manifest(run)
    if manifest and (manifest["status"] == "failed" or has_passed(manifest) is not None):
        return
    with explain_failure_to_write(run):
        run.clear()
        run.write(FAILURE, reason_for(error).encode(errors="replace"))
