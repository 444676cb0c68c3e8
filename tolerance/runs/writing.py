"""Writing a run as it goes. Only the driver does."""

from __future__ import annotations

import os
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from typing import Any

from tolerance.errors import InputError, RunError
from tolerance.problems.problem import Problem
from tolerance.results import Step
from tolerance.runs.folder import Folder
from tolerance.runs.lease import lease
from tolerance.runs.manifest import DESIGN, MANIFEST, PROBLEM, new_manifest, now, write_manifest
from tolerance.runs.parquet import Columns, encode
from tolerance.runs.tables import TABLES, tabulate

# Steps are written at most this often, and so seldom that writing takes under this share of a run.
_FLUSH_SECONDS, _WRITING_SHARE = 0.5, 0.03
# The newest part file of each table is rewritten with more steps until it holds this many steps or
# gradient rows. A long run then has few files, and a reader never sees a row twice.
_PART_STEPS, _PART_ROWS = 250, 100_000


class RunWriter:
    """Made by `new_run` or `continued_run`."""

    def __init__(self, folder: Folder, problem: Problem, manifest: dict[str, Any], stored: int):
        self.folder, self._problem, self._manifest = folder, problem, manifest
        self._stored = stored  # steps that the tables hold
        self._part: list[Step] = []
        self._rows = 0
        self._due = time.monotonic() + _FLUSH_SECONDS
        self.seconds = 0.0  # spent on writing steps

    def append(self, step: Step) -> None:
        """Take the next step. A continued run is given its stored steps again, from the first."""
        self._part.append(step)
        self._rows += step.cases.gradient.size
        full = len(self._part) >= _PART_STEPS or self._rows >= _PART_ROWS
        if full or time.monotonic() >= self._due:
            self.flush()
        if full:
            self._part, self._rows = [], 0

    def flush(self) -> None:
        if not self._part or self._part[-1].iteration < self._stored:
            return
        began = time.monotonic()
        with self._writing():
            self._write_part(self._part)
        self._stored = self._part[-1].iteration + 1
        took = time.monotonic() - began
        self.seconds += took
        self._due = time.monotonic() + max(_FLUSH_SECONDS, took / _WRITING_SHARE)

    def _write_part(self, steps: list[Step]) -> None:
        tables, first = tabulate(self._problem, steps), steps[0].iteration if steps else 0
        for name in TABLES:
            self.folder.write(f"{name}/part-{first:08d}.parquet", encode(tables[name]))

    def add_table(self, name: str, columns: Columns) -> None:
        """Store a table besides the five."""
        with self._writing():
            self.folder.write(f"{name}/part-00000000.parquet", encode(columns))

    def finish(self, result: dict[str, Any], design: str, extras: dict[str, bytes]) -> None:
        self.flush()
        with self._writing():
            for name, content in {DESIGN: design.encode(), **extras}.items():
                self.folder.write(name, content)
            self._mark(result["status"], result["message"], result)

    def _mark(self, status: str, message: str = "", result: dict[str, Any] | None = None) -> None:
        finished = None if status == "running" else now()
        self._manifest.update(status=status, message=message, finished=finished, result=result)
        write_manifest(self.folder, self._manifest)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"{self.folder.location}: cannot write the run: {error.strerror or error}. Once "
                "that is mended, `tolerance resume` continues it."
            ) from None

    @contextmanager
    def _running(self) -> Iterator[RunWriter]:
        """Leave a truthful manifest, and every step that can still be saved, on any exception."""
        try:
            yield self
        except BaseException as error:
            with suppress(RunError):
                self.flush()
            with suppress(OSError):
                self._mark("failed" if isinstance(error, Exception) else "interrupted", str(error))
            error.run = self.folder.location  # type: ignore[attr-defined]
            raise


def folder_name(name: str) -> str:
    """A new, safe name for a run of the problem called `name`."""
    safe = re.sub(r"[^A-Za-z0-9_]+", "-", name).strip("-_")[:60] or "run"
    return f"{safe}-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"


def require_empty(folder: Folder) -> None:
    if folder.is_file():
        raise InputError(f"{folder.location}: is a file; --out needs a new or empty folder")
    if names := folder.names():
        holds = "already holds a run" if MANIFEST in names else "is not empty"
        raise InputError(f"{folder.location}: {holds}; give --out a new or empty folder")


@contextmanager
def new_run(
    out: str | os.PathLike[str] | None, problem: Problem, settings: dict[str, Any]
) -> Iterator[RunWriter]:
    folder = Folder.at("runs") / folder_name(problem.name) if out is None else Folder.at(out)
    manifest = new_manifest(problem.name, settings | {"files": sorted(problem.files)})
    writer = RunWriter(folder, problem, manifest, 0)
    with ExitStack() as stack:
        try:
            require_empty(folder)
            stack.enter_context(lease(folder))
            require_empty(folder)  # another driver may have come and gone meanwhile
            for name, content in {**problem.files, PROBLEM: problem.text.encode()}.items():
                folder.write(name, content)
            writer._write_part([])
            writer._mark("running")
        except OSError as error:
            raise InputError(
                f"{folder.location}: cannot store a run here: {error.strerror or error}. "
                "Give --out another folder."
            ) from None
        yield stack.enter_context(writer._running())


@contextmanager
def continued_run(
    folder: Folder, problem: Problem, manifest: dict[str, Any], stored: int
) -> Iterator[RunWriter]:
    """The caller holds the folder's lease."""
    writer = RunWriter(folder, problem, manifest, stored)
    with writer._running():
        with writer._writing():
            writer._mark("running")
        yield writer
