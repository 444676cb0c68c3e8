"""Writing a run while it is in progress. Only the main process writes, never a worker."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from datetime import datetime
from typing import Any, Self

from design.arrays import Floats
from tolerance.centering.multipliers import lagrange_multipliers
from tolerance.centering.reach import with_bounds_near_start_values
from tolerance.centering.step import Step
from tolerance.errors import InputError, RunError
from tolerance.formats.paths import BOARD, DESIGN, MANIFEST, MARGINS, PROBLEM, STRESS, STUDY
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.result import Result
from tolerance.runs.archive import UNPACKING, finish_unpacking, zip_files
from tolerance.runs.folder import Folder, temporary_file_name
from tolerance.runs.lease import LOCK, lock_run_folder
from tolerance.runs.manifest import (
    current_utc_timestamp,
    encode_manifest,
    new_manifest,
    write_manifest,
)
from tolerance.runs.parquet import Columns, columns_to_parquet
from tolerance.runs.tables import (
    BUDGET,
    TABLES,
    error_budget_columns,
    margin_columns,
    steps_to_tables,
    stress_columns,
)

_FLUSH_SECONDS = 1.0  # Steps are written at most this often, so a killed run loses little.
_WRITING_SHARE = 0.03  # On a slow store they are written more seldom, to take this share of a run.
# The newest part file of each table is rewritten with more steps until it holds this many steps or
# gradient rows. A long run then has few files, and a reader never sees a row twice.
_PART_STEPS = 250
_PART_ROWS = 100_000
_RUNS = "runs"
_NAME_LENGTH = 60  # of a problem's name in a folder's, which filesystems limit to 255 bytes
# All that a driver leaves if it dies before its first file is whole. Such a folder counts as empty.
_LEFT_BEFORE_STORING = {
    LOCK,
    temporary_file_name(UNPACKING),
    temporary_file_name(STUDY),
    temporary_file_name(BOARD),
}


class RunWriter:
    """Writes one run's iterations, tables and result to its folder.

    Get a writer from `create` or `reopen_run_writer`, and use it as a context manager.
    """

    def __init__(
        self, folder: Folder, problem: ToleranceProblem, manifest: dict[str, Any], stored: int
    ):
        self.folder = folder
        self._problem = problem
        self._manifest = manifest
        self.location = folder.location
        self._held = ExitStack()
        self._stored = stored  # steps that the tables hold
        self._part: list[Step] = []  # the steps of the newest part files
        self._multipliers: list[Floats] = []  # of each of those that has been written
        self._rows = 0
        self._due = time.monotonic() + _FLUSH_SECONDS

    @classmethod
    def create(
        cls,
        out: str | os.PathLike[str] | Folder | None,
        problem: ToleranceProblem,
        settings: dict[str, Any],
    ) -> Self:
        """Start a run in `out`, which must be new or empty, or else in a new folder under runs/."""
        manifest = new_manifest(problem.name, settings | {"files": sorted(problem.files)})
        versions = {
            name: ask_version()
            for name, ask_version in problem.model.required_external_programs.items()
        }
        manifest["versions"] = manifest["versions"] | {n: v for n, v in versions.items() if v}
        with ExitStack() as held:
            out = create_unique_run_folder(problem.name) if out is None else out
            folder = out if isinstance(out, Folder) else Folder.from_path_or_uri(out)
            held.enter_context(lock_empty_folder(folder))
            writer = cls(folder, problem, manifest, 0)
            files = {
                **problem.files,
                PROBLEM: problem.text.encode(),
                **writer._encode_parquet_files([]),
            }
            with os_errors_as_input_errors(folder):
                folder.write(UNPACKING, zip_files(files | {MANIFEST: encode_manifest(manifest)}))
            with os_errors_as_run_errors(folder):
                finish_unpacking(folder)
            writer._held = held.pop_all()
        return writer

    @property
    def versions(self) -> dict[str, str]:
        """The versions of libraries and programs. A change to them is stored with the result."""
        return self._manifest.setdefault("versions", {})

    def append_iteration(self, step: Step) -> None:
        """Add the next iteration, and write the pending ones to disk if that is due.

        A resumed run passes its stored iterations again, from the first.
        """
        self._part.append(step)
        self._rows += step.cases.gradient.size
        full = len(self._part) >= _PART_STEPS or self._rows >= _PART_ROWS
        if full or time.monotonic() >= self._due:
            self.flush()
        if full:
            self._part = []
            self._multipliers = []
            self._rows = 0

    def flush(self) -> None:
        """Write the iterations that have been appended but are not yet stored."""
        if not self._part or self._part[-1].iteration < self._stored:
            return
        began = time.monotonic()
        with self.translating_write_errors():
            for name, content in self._encode_parquet_files(self._part).items():
                self.folder.write(name, content)
        self._stored = self._part[-1].iteration + 1
        took = time.monotonic() - began
        self._due = time.monotonic() + max(_FLUSH_SECONDS, took / _WRITING_SHARE)

    def _encode_parquet_files(self, steps: list[Step]) -> dict[str, bytes]:
        """Encode these iterations as one Parquet file for each table, by its path in the run."""
        new_steps = steps[len(self._multipliers) :]
        if new_steps:
            near_start = with_bounds_near_start_values(self._problem).region()
            for step in new_steps:
                region = near_start if near_start.contains(step.nominal) else self._problem.region()
                self._multipliers.append(lagrange_multipliers(step, region))
        assigning = self._manifest["command"] == "assign"
        tables = steps_to_tables(self._problem, steps, self._multipliers, assigning)
        first = steps[0].iteration if steps else 0
        return {
            f"{name}/part-{first:08d}.parquet": columns_to_parquet(tables[name]) for name in TABLES
        }

    def write(self, name: str, content: bytes) -> None:
        """Write `content` to the file `name` in the run's folder."""
        with self.translating_write_errors():
            self.folder.write(name, content)

    def write_table(self, name: str, columns: Columns) -> None:
        """Store a table as a single Parquet file, replacing any earlier table of that name."""
        self.write(f"{name}/part-{0:08d}.parquet", columns_to_parquet(columns))

    def store_final_result(self, result: Result, design: str) -> None:
        """Store the result, and the text of the final problem file."""
        self.flush()
        self.write_table(MARGINS, margin_columns(result))
        self.write_table(BUDGET, error_budget_columns(result))
        stress = stress_columns(result)
        if stress:
            self.write_table(STRESS, stress)
        with self.translating_write_errors():
            self.folder.write(DESIGN, design.encode())
            self._set_status(result.status, result.message, result.to_dict())

    def _set_status(
        self, status: str, message: str = "", result: dict[str, Any] | None = None
    ) -> None:
        finished = None if status == "running" else current_utc_timestamp()
        changes = {"status": status, "message": message, "finished": finished, "result": result}
        write_manifest(self.folder, self._manifest | changes)
        self._manifest |= changes

    def translating_write_errors(self) -> AbstractContextManager[None]:
        """Return a context that turns a failure to write the run into a clear error."""
        return os_errors_as_run_errors(self.folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """Save the remaining steps, and mark a run without a result as failed or interrupted."""
        with self._held:
            if error is not None:
                error.run = self.location  # type: ignore[attr-defined]
            if self._manifest["result"] is None:
                status = "failed" if isinstance(error, Exception) else "interrupted"
                with suppress(RunError):
                    self.flush()
                with suppress(OSError):
                    self._set_status(status, str(error or ""))


def folder_safe_name(name: str) -> str:
    """Return a problem's name in a form that suits the name of a folder or a job."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", name).strip("-_")[:_NAME_LENGTH] or "run"


def create_unique_run_folder(name: str) -> Folder:
    """Create a unique folder under runs/, named for the problem and the time."""
    stem = f"{folder_safe_name(name)}-{datetime.now():%Y%m%d-%H%M%S}"
    folder = Folder.from_path_or_uri(_RUNS) / stem
    number = 1
    with os_errors_as_input_errors(Folder.from_path_or_uri(_RUNS)):
        while not folder.create_if_new():
            number += 1
            folder = Folder.from_path_or_uri(_RUNS) / f"{stem}-{number}"
    return folder


@contextmanager
def lock_empty_folder(folder: Folder) -> Iterator[None]:
    """Return a context that locks a new or empty folder, and refuses any other."""
    with ExitStack() as held:
        with os_errors_as_input_errors(folder):
            require_empty_folder(folder)
            held.enter_context(lock_run_folder(folder))
            require_empty_folder(folder)  # another driver may have come and gone meanwhile
        yield


def require_empty_folder(folder: Folder) -> None:
    """Raise InputError unless a new run may be stored in the folder."""
    with os_errors_as_input_errors(folder):
        if folder.is_file():
            raise InputError(f"{folder.location}: is a file; --out needs a new or empty folder")
        names = set(folder.list_entry_names(hidden=True)) - _LEFT_BEFORE_STORING
    if names & {MANIFEST, UNPACKING, STUDY, BOARD}:
        content = "study" if STUDY in names else "board" if BOARD in names else "run"
        raise InputError(
            f"{folder.location}: already holds a {content}; give "
            "--out a new or empty folder. `tolerance resume` continues one that has not finished."
        )
    if names:
        raise InputError(f"{folder.location}: is not empty; give --out a new or empty folder")


@contextmanager
def os_errors_as_input_errors(folder: Folder) -> Iterator[None]:
    """Turn a failure to write into an InputError. Use it before anything has been stored."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{folder.location}: cannot store a run here: {error.strerror or error}. "
            "Give --out another folder."
        ) from None


@contextmanager
def os_errors_as_run_errors(folder: Folder) -> Iterator[None]:
    """Turn a failure to write into a RunError. Use it once the run can be resumed."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"{folder.location}: cannot write the run: {error.strerror or error}. Once "
            "that is mended, `tolerance resume` continues it."
        ) from None


@contextmanager
def reopen_run_writer(
    folder: Folder, problem: ToleranceProblem, manifest: dict[str, Any], stored_iteration_count: int
) -> Iterator[RunWriter]:
    """Open a writer that resumes a run with `stored_iteration_count` iterations already on disk.

    The caller must have locked the folder against other writers, with `lock_run_folder`.
    """
    with RunWriter(folder, problem, manifest, stored_iteration_count) as writer:
        with writer.translating_write_errors():
            writer._set_status("running")
        yield writer
