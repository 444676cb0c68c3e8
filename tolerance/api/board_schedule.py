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
from tolerance.api.programs import add_version_warnings_to_run_zip
from tolerance.centering.settings import RunSettings
from tolerance.errors import RunError, user_facing_error_message
from tolerance.external.children import scratch_folder
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.proof import ProvenBound
from tolerance.runs.archive import unzip_into_folder, zip_local_run_or_study, zip_run
from tolerance.runs.board import FAILURE
from tolerance.runs.folder import Folder
from tolerance.runs.lease import lock_run_folder
from tolerance.runs.manifest import read_manifest_or_none, run_passed_or_none
from tolerance.runs.reader import Run
from tolerance.runs.tables import read_stored_steps
from tolerance.runs.writer import RunWriter, os_errors_as_run_errors, reopen_run_writer

_progress_log = logging.getLogger("tolerance.progress")

# An analysis that is set aside keeps its simulations, but repeats its own arithmetic. So the first
# slice is long enough for most analyses, and the slices grow so fast that little is done twice.
_FIRST_SLICE_SECONDS = 15.0
_SLICE_GROWTH = 4
_ALONE_SECONDS = 3.0  # `auto` starts workers after this, as starting them takes half as long


class BoardAnalysisJob(NamedTuple):
    """One analysis of a circuit board to run: its problem, settings and a hash of its inputs."""

    problem: ToleranceProblem
    settings: RunSettings
    digest: str  # of its files, its options and the versions of the libraries


class _TimeSliceTask(NamedTuple):
    """A task for a worker: continue one of a board's analyses for at most `seconds`."""

    number: int  # among the checks
    check: BoardAnalysisJob
    stored: bytes  # the archive of its run so far
    seconds: float
    backend: str  # the name of the board's backend, which the result records


class _TimeSliceExpired(BaseException):
    """Raised when an analysis has used up its time slice. The run is paused, and has not failed."""


class _DeadlineBackend(Backend):
    """A backend that runs tasks one by one, and raises rather than start one past a deadline."""

    def __init__(self, context: Any, attempt: _TimeSliceTask) -> None:
        super().__init__(context)
        self.name = attempt.backend
        self._deadline = time.monotonic() + attempt.seconds

    def _call_unless_deadline_passed(
        self, function: Callable[[Any, Task], Answer], shared_task_data: Any, task: Task
    ) -> Answer:
        if time.monotonic() > self._deadline:
            raise _TimeSliceExpired
        return function(shared_task_data, task)

    def map(self, function: Callable[[Any, Task], Answer], tasks: Sequence[Task]) -> list[Answer]:
        return [self._call_unless_deadline_passed(function, self.context, task) for task in tasks]

    def run_with_result_callback(
        self,
        function: Callable[[Any, Task], Answer],
        tasks: Sequence[Task],
        on_result: Callable[[int, Answer], None],
        on_task_lost: Callable[[int, ClusterError], None] | None = None,
    ) -> None:
        for index, task in enumerate(tasks):
            on_result(index, self._call_unless_deadline_passed(function, self.context, task))


def run_board_analyses(
    analyses: list[BoardAnalysisJob], run_folders: list[Folder], options: ExecutionOptions
) -> None:
    """Run or resume each of a circuit board's analyses, each in its own folder.

    Each folder ends up with either a result or the reason for a failure.
    """
    # Those with a simulator are the longest as a rule, so the others fill the gaps at the end.
    pending = sorted(
        range(len(analyses)),
        key=lambda number: not _external_programs_needed_by([analyses[number]]),
    )
    seconds = _FIRST_SLICE_SECONDS
    try:
        with open_backend(options.backend, None, options.workers, options.address) as backend:
            began = time.monotonic()
            while pending:
                if _should_run_in_parallel(
                    len(pending), backend, options, time.monotonic() - began
                ):
                    attempts = [
                        _TimeSliceTask(
                            n, analyses[n], zip_run(run_folders[n]), seconds, backend.name
                        )
                        for n in pending
                    ]
                    pending = _run_one_time_slice_in_parallel(backend, attempts, run_folders)
                    seconds *= _SLICE_GROWTH
                else:
                    number = pending.pop(0)
                    name = analyses[number].problem.name
                    _progress_log.debug("checking %s, with %d more to come", name, len(pending))
                    _run_analysis_in_folder(run_folders[number], analyses[number], backend)
                    # A lost cluster ends the board, and not one row.
                    backend.require_cluster_reachable()
    except ClusterError as error:
        raise RunError(str(error)) from None


def _external_programs_needed_by(analyses: Iterable[BoardAnalysisJob]) -> Programs:
    """Return the external programs, such as ngspice, that any of these analyses needs."""
    return dict(
        pair
        for check in analyses
        for pair in check.problem.model.required_external_programs.items()
    )


def _should_run_in_parallel(
    remaining_count: int, backend: Backend, options: ExecutionOptions, elapsed_seconds: float
) -> bool:
    """Say whether to run the remaining analyses in parallel, one on each worker.

    `elapsed_seconds` is the time that the board has taken so far.
    """
    if remaining_count < 2 or options.backend == "serial" or options.workers == 1:
        return False
    if backend.workers > 1:
        return 2 * remaining_count > backend.workers
    # The workers have not been started, or not been counted.
    return options.backend != "auto" or bool(options.address) or elapsed_seconds > _ALONE_SECONDS


def _run_one_time_slice_in_parallel(
    backend: Backend, tasks: list[_TimeSliceTask], runs: list[Folder]
) -> list[int]:
    """Run one time slice of each analysis on the workers, and store the runs they return.

    Return the indices of the analyses that ran out of time, and have to be continued.
    """
    unfinished = {attempt.number for attempt in tasks}

    def store(group: list[_TimeSliceTask], index: int, answer: tuple[bytes, bool]) -> None:
        archive, has_ended = answer
        number, check, *_ = group[index]
        run = runs[number]
        if check.problem.model.required_external_programs:
            archive = add_version_warnings_to_run_zip(archive, backend)
        with os_errors_as_run_errors(run), lock_run_folder(run):
            run.delete_contents()
            unzip_into_folder(archive, run)
        if has_ended:
            unfinished.remove(number)
        _progress_log.debug("%d of %d analyses have ended", len(runs) - len(unfinished), len(runs))

    def store_loss(group: list[_TimeSliceTask], index: int, error: ClusterError) -> None:
        number = group[index].number
        _store_analysis_error(runs[number], error)
        unfinished.remove(number)

    for group in _group_tasks_by_needed_programs(backend, tasks):
        try:
            backend.use_only_hosts_with_programs(
                _external_programs_needed_by(attempt.check for attempt in group)
            )
        except MissingProgramError as error:
            for index in range(len(group)):
                store_loss(group, index, error)
        else:
            backend.run_with_result_callback(
                _run_time_slice, group, partial(store, group), partial(store_loss, group)
            )
    return [attempt.number for attempt in tasks if attempt.number in unfinished]


def _group_tasks_by_needed_programs(
    backend: Backend, tasks: list[_TimeSliceTask]
) -> list[list[_TimeSliceTask]]:
    """Group the analyses' tasks by the external programs, such as ngspice, that they need.

    If every node has all the programs, there is only one group. Otherwise, a node that lacks a
    program can still run the groups that do not need it.
    """
    with suppress(MissingProgramError):
        backend.use_only_hosts_with_programs(
            _external_programs_needed_by(attempt.check for attempt in tasks)
        )
    hosts = backend.program_versions_per_host()
    # The nodes of a cluster that has none yet may turn out to lack a program.
    if not backend.is_remote or (hosts and all(host.has_all_programs for host in hosts)):
        return [tasks]
    groups: dict[frozenset[str], list[_TimeSliceTask]] = {}
    for attempt in tasks:
        groups.setdefault(
            frozenset(attempt.check.problem.model.required_external_programs), []
        ).append(attempt)
    return list(groups.values())


def _run_time_slice(shared_task_data: object, task: _TimeSliceTask) -> tuple[bytes, bool]:
    """Continue one analysis on a worker, until it ends or its time slice is used up.

    Return the run's folder as a ZIP archive, since a worker may share no disk, and whether the
    analysis has ended.
    """
    check = task.check
    with scratch_folder() as place:
        run = Folder.from_path_or_uri(place)
        unzip_into_folder(task.stored, run)
        try:
            _run_analysis_in_folder(run, check, _DeadlineBackend(check.problem, task))
        except _TimeSliceExpired:
            return zip_local_run_or_study(place), False
        return zip_local_run_or_study(place), True


def _run_analysis_in_folder(run: Folder, analysis: BoardAnalysisJob, backend: Backend) -> None:
    """Start or resume one analysis in the folder `run`. If it fails, store the reason there."""
    problem = analysis.problem
    options = ExecutionOptions()
    try:
        with os_errors_as_run_errors(run):
            manifest = read_manifest_or_none(run)
            if not manifest or manifest.get("digest") != analysis.digest:
                manifest = None
                run.delete_contents()
        if manifest:
            steps = list(read_stored_steps(problem, Run(run)))
            with (
                lock_run_folder(run),
                reopen_run_writer(run, problem, manifest, len(steps)) as writer,
            ):
                result = run_job(problem, analysis.settings, options, writer, steps, backend)
        else:
            settings = vars(analysis.settings) | {
                "backend": backend.name,
                "digest": analysis.digest,
            }
            with RunWriter.create(run, problem, settings) as writer:
                result = run_job(problem, analysis.settings, options, writer, open_workers=backend)
    except Exception as error:  # whatever is wrong with one analysis, the others go on
        _store_analysis_error(run, error)
        return
    proof = result.section(ProvenBound)
    if proof and proof.proof.stopped == "interrupted":  # Ctrl-C is meant for the whole board
        run.delete_contents()
        raise KeyboardInterrupt


def _store_analysis_error(run: Folder, error: Exception) -> None:
    """Store why an analysis failed, unless its folder already holds a failure or a result."""
    manifest = read_manifest_or_none(run)
    if manifest and (manifest["status"] == "failed" or run_passed_or_none(manifest) is not None):
        return
    with os_errors_as_run_errors(run):
        run.delete_contents()
        run.write(FAILURE, user_facing_error_message(error).encode(errors="replace"))
