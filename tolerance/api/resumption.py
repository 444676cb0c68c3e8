"""Continuing a stored run.

The job starts again from the beginning, and its searches are answered from the stored steps while
those last. Everything else is deterministic, so every method reaches the state where it stopped.
"""

from __future__ import annotations

import os
from dataclasses import fields
from typing import TYPE_CHECKING

from tolerance.api.arguments import ExecutionOptions, Progress
from tolerance.api.boards import resume_board
from tolerance.api.jobs import run_job
from tolerance.api.variants import center_remaining_variants
from tolerance.centering.settings import RunSettings
from tolerance.files.source import Function
from tolerance.results.board import BoardResult
from tolerance.results.result import Result
from tolerance.runs.archive import finish_unpacking, has_unfinished_unpacking
from tolerance.runs.board import is_board_folder
from tolerance.runs.folder import Folder
from tolerance.runs.lease import lock_run_folder
from tolerance.runs.reader import Run
from tolerance.runs.study import is_study_folder, read_study_plan
from tolerance.runs.tables import read_stored_steps
from tolerance.runs.writer import os_errors_as_run_errors, reopen_run_writer

if TYPE_CHECKING:
    from pandas import DataFrame


def resume(
    run: str | os.PathLike[str],
    *,
    backend: str = "auto",
    workers: int | None = None,
    address: str | None = None,
    progress: Progress | None = None,
    function: Function | None = None,
) -> Result | BoardResult | DataFrame:
    """Continue an interrupted or failed run, board or study, to the result that it would have had.

    Args:
        run: The folder of the run, board or study. What has finished is left as it is.
        function: The function that was passed to `load_problem`, if any.
        backend, workers, address, progress: As for `center`.

    Returns:
        The run's result, or what `check_board` or `study` returns.

    Example:
        >>> finished = tolerance.center("configs/transformer3.toml")
        >>> tolerance.resume(finished.run) == finished
        True
    """
    options = ExecutionOptions(backend, workers, address, progress=progress)
    folder = Folder.from_path_or_uri(run)
    if has_unfinished_unpacking(folder):
        with os_errors_as_run_errors(folder), lock_run_folder(folder):
            finish_unpacking(folder)
    if is_board_folder(folder):
        return resume_board(folder, options)
    if is_study_folder(folder):
        with lock_run_folder(folder):
            return center_remaining_variants(folder, read_study_plan(folder, function), options)
    finished = Run(folder).result
    if finished:
        return finished
    with lock_run_folder(folder):
        stored = Run(folder, function)
        if stored.result:  # another driver finished it before we had the lease
            return stored.result
        problem = stored.problem
        manifest = stored.manifest
        settings = RunSettings(
            **{f.name: manifest[f.name] for f in fields(RunSettings) if f.name in manifest}
        )
        steps = list(read_stored_steps(problem, stored))
        with reopen_run_writer(folder, problem, manifest, len(steps)) as writer:
            return run_job(problem, settings, options, writer, steps)
