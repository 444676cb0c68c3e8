"""Sharing one backend among the analyses of a board.

While there are enough analyses to fill the workers, they run side by side, each on one worker. One
that outlasts its slice of time is set aside with what it has stored. The last few then run one
after another in this process, and each has all the workers for its searches.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from cluster import Backend, ClusterError, open_backend
from cluster.backend import Answer, MissingProgramError, Task
from cluster.hosts import Programs
from tolerance.api.arguments import ExecutionOptions
from tolerance.api.jobs import run_job
from tolerance.api.programs import with_host_warnings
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
    digest: str  # of its files, its options and the versions of the libraries


class _Attempt(NamedTuple):
    """A task for a worker: continue one of a board's analyses for at most `seconds`."""

    number: int  # among the checks
    check: BoardCheck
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


def run_checks(checks: list[BoardCheck], runs: list[Folder], options: ExecutionOptions) -> None:
    """Give each check a result or a failure in its folder, going on from what that holds."""
    # Those with a simulator are the longest as a rule, so the others fill the gaps at the end.
    pending = sorted(range(len(checks)), key=lambda number: not _programs_of([checks[number]]))
    seconds = _FIRST_SLICE_SECONDS
    try:
        with open_backend(options.backend, None, options.workers, options.address) as backend:
            began = time.monotonic()
            while pending:
                if _fills_workers(len(pending), backend, options, time.monotonic() - began):
                    attempts = [
                        _Attempt(n, checks[n], pack_run(runs[n]), seconds, backend.name)
                        for n in pending
                    ]
                    pending = _run_side_by_side(backend, attempts, runs)
                    seconds *= _SLICE_GROWTH
                else:
                    number = pending.pop(0)
                    name = checks[number].problem.name
                    _progress_log.debug("checking %s, with %d more to come", name, len(pending))
                    _check_into(runs[number], checks[number], backend)
                    backend.require_contact()  # a lost cluster ends the board, and not one row
    except ClusterError as error:
        raise RunError(str(error)) from None


def _programs_of(checks: Iterable[BoardCheck]) -> Programs:
    """Return the outside programs that any of the checks needs."""
    return dict(pair for check in checks for pair in check.problem.model.programs.items())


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
    """Store what the workers make of the attempts, and return the numbers of those set aside."""
    unfinished = {attempt.number for attempt in attempts}

    def store(group: list[_Attempt], index: int, answer: tuple[bytes, bool]) -> None:
        archive, has_ended = answer
        number, check, *_ = group[index]
        run = runs[number]
        if check.problem.model.programs:
            archive = with_host_warnings(archive, backend)
        with explain_failure_to_write(run), lease(run):
            run.clear()
            unpack(archive, run)
        if has_ended:
            unfinished.remove(number)
        _progress_log.debug("%d of %d analyses have ended", len(runs) - len(unfinished), len(runs))

    def store_loss(group: list[_Attempt], index: int, error: ClusterError) -> None:
        number = group[index].number
        _store_failure(runs[number], error)
        unfinished.remove(number)

    for group in _groups_by_programs(backend, attempts):
        try:
            backend.require_programs(_programs_of(attempt.check for attempt in group))
        except MissingProgramError as error:
            for index in range(len(group)):
                store_loss(group, index, error)
        else:
            backend.each(_make_attempt, group, partial(store, group), partial(store_loss, group))
    return [attempt.number for attempt in attempts if attempt.number in unfinished]


def _groups_by_programs(backend: Backend, attempts: list[_Attempt]) -> list[list[_Attempt]]:
    """Group the analyses' tasks by the external programs, such as ngspice, that they need.

    If every node has all the programs, there is only one group. Otherwise, a node that lacks a
    program can still run the groups that do not need it.
    """
    with suppress(MissingProgramError):
        backend.require_programs(_programs_of(attempt.check for attempt in attempts))
    hosts = backend.hosts()
    # The nodes of a cluster that has none yet may turn out to lack a program.
    if not backend.is_remote or (hosts and all(host.has_all_programs for host in hosts)):
        return [attempts]
    groups: dict[frozenset[str], list[_Attempt]] = {}
    for attempt in attempts:
        groups.setdefault(frozenset(attempt.check.problem.model.programs), []).append(attempt)
    return list(groups.values())


def _make_attempt(context: object, attempt: _Attempt) -> tuple[bytes, bool]:
    """Return the run as an archive, since a worker may share no disk, and whether it has ended."""
    check = attempt.check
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
