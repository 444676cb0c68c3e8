"""Stored runs as DataFrames."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from tolerance.errors import InputError
from tolerance.formats.paths import DESIGN, ENVELOPES, MANIFEST, OUTCOMES, PROBLEM, PROOF, STRESS
from tolerance.formats.revisions import FIRST_REVISION
from tolerance.results.margins import tightest_margin
from tolerance.results.result import Result
from tolerance.runs.board import is_board_folder, load_board
from tolerance.runs.folder import Folder
from tolerance.runs.lease import is_locked_by_live_process
from tolerance.runs.manifest import read_manifest
from tolerance.runs.parquet import columns_to_data_frame, parquet_to_arrow_table
from tolerance.runs.tables import error_budget_columns, margin_columns

if TYPE_CHECKING:
    from pandas import DataFrame

    from tolerance.files.problem import Problem
    from tolerance.files.source import Function

Location = str | os.PathLike[str]


class Run:
    """A stored run, with its result and its tables as pandas DataFrames.

    Each table is read on first use. All tables cover the same iterations, even if the run is still
    being written.
    """

    def __init__(self, folder: Folder, function: Function | None = None) -> None:
        self._folder = folder
        self._function = function
        self.location = folder.location
        # The lease is tested first, so that a run which ends meanwhile is not taken for dead.
        alive = is_locked_by_live_process(folder)
        self.manifest = read_manifest(folder)
        dead = (
            self.manifest["status"] == "running"
            and not alive
            and not is_locked_by_live_process(folder)
        )
        self.status: str = "interrupted" if dead else self.manifest["status"]

    def __repr__(self) -> str:
        return f"<Run {self.location!r}: {self.manifest['command']}, {self.status}>"

    @cached_property
    def result(self) -> Result | None:
        """The run's result, or None until the run has finished."""
        stored = self.manifest.get("result")
        return stored and Result.from_dict(stored | {"run": self.location})

    @cached_property
    def problem(self) -> Problem:
        """The problem that was solved."""
        return self._load_problem_file(PROBLEM)

    @cached_property
    def design(self) -> Problem:
        """The problem with the values that the run ended on."""
        return self._load_problem_file(DESIGN)

    def _load_problem_file(self, name: str) -> Problem:
        from tolerance.files.loading import read_stored_run_problem
        from tolerance.files.problem import wrap_as_public_problem

        label = (self._folder / name).location
        revision = self.manifest.get("revision", FIRST_REVISION)
        problem = read_stored_run_problem(name, self._folder.read, label, self._function, revision)
        # Not the file's stem.
        return wrap_as_public_problem(replace(problem, name=self.manifest["name"]))

    @cached_property
    def iterations(self) -> DataFrame:
        """A DataFrame with a row for each iteration: one worst-case search of one design."""
        return self._read_arrow_table("iterations").to_pandas()

    @cached_property
    def parameters(self) -> DataFrame:
        """The nominal value of each parameter in each iteration."""
        return self.table("parameters")

    @cached_property
    def frequencies(self) -> DataFrame:
        """A DataFrame of each limit's worst error by iteration and worst-case frequency."""
        return self.table("frequencies")

    @cached_property
    def worst_cases(self) -> DataFrame:
        """A DataFrame of each iteration's worst cases, with their errors and multipliers."""
        cases = self.table("worst_cases")
        return cases if "multiplier" in cases else cases.assign(multiplier=math.nan)  # format 1

    @cached_property
    def gradients(self) -> DataFrame:
        """A DataFrame of each parameter's offset (-1..1) and error gradient, in each worst case."""
        return self.table("gradients")

    @cached_property
    def margins(self) -> DataFrame | None:
        """A DataFrame of each limit's worst value and margin, or None until the run finishes."""
        # It is made from the result, because format 1 stores no such table.
        return self.result and columns_to_data_frame(margin_columns(self.result))

    @cached_property
    def stress(self) -> DataFrame | None:
        """A DataFrame of each part's stress against its ratings, or None.

        Only a finished run of a problem with a [stress] table has it.
        """
        return self.table(STRESS) if self.has_table(STRESS) else None

    @cached_property
    def budget(self) -> DataFrame | None:
        """A DataFrame of each limit's error budget, or None until the run has finished."""
        return self.result and columns_to_data_frame(error_budget_columns(self.result))

    @cached_property
    def outcomes(self) -> DataFrame | None:
        """A DataFrame of a yield run's Monte Carlo samples, or None for any other run."""
        return self._table_if_stored(OUTCOMES)

    @cached_property
    def calls(self) -> DataFrame | None:
        """A DataFrame of the simulator's stored results, or None if no simulator was called."""
        return self._table_if_stored("calls")

    @cached_property
    def envelopes(self) -> DataFrame | None:
        """A DataFrame of each response's nominal, low and high curves, or None.

        Only the run of an external model stores it, for its report.
        """
        return self._table_if_stored(ENVELOPES)

    @cached_property
    def proof(self) -> DataFrame | None:
        """A DataFrame of each limit's error and bound after each round of a proof, or None."""
        return self._table_if_stored(PROOF)

    def _table_if_stored(self, name: str) -> DataFrame | None:
        return self.table(name) if self.has_table(name) else None

    def table(self, name: str) -> DataFrame:
        """Return one of the run's tables by name."""
        stored = len(self.iterations)
        frame = self._read_arrow_table(name).to_pandas()
        return frame[frame.iteration < stored] if "iteration" in frame else frame

    def has_table(self, name: str) -> bool:
        """Say whether the run has stored a table of this name."""
        return bool((self._folder / name).list_entry_names())

    def _read_arrow_table(self, name: str) -> Any:
        table = self._folder / name
        try:
            parts = [parquet_to_arrow_table(table.read(part)) for part in table.list_entry_names()]
            # A run that a later release has resumed has more columns in its later parts.
            return pa.concat_tables(parts, promote_options="default")
        except (OSError, pa.ArrowException):
            raise InputError(f"{table.location}: this table is missing or damaged") from None

    def summary(self) -> dict[str, Any]:
        """Return the run's name, status, worst error and so on, as one row of `tolerance runs`.

        An unfinished run gives its best stored error.
        """
        result = self.manifest.get("result")
        if result is None:
            rows = self._read_arrow_table("iterations").to_pylist()
            result = {
                "worst_error": _best_error_since_verification(rows),
                "evaluations": sum(row["stage"] != "verify" for row in rows),
                "seconds": rows[-1]["seconds"] if rows else 0.0,
            }
        known = self.manifest | result | {"run": self.location, "status": self.status}
        if self.result:
            known |= _tightest_limit_columns(self.result)
        return {column: known.get(column) for column in _SUMMARY} | known.get("study", {})


def _tightest_limit_columns(result: Result) -> dict[str, Any]:
    """Return the name, margin and unit of the tightest limit, as columns for a list of runs."""
    margin = tightest_margin(result)
    if margin is None or not margin.has_limit:
        return {}
    return {"limiting_spec": margin.spec, "margin": margin.margin, "margin_unit": margin.unit}


def _best_error_since_verification(iteration_records: list[dict[str, Any]]) -> float | None:
    """Return the lowest worst-case error among the iterations since the last thorough search.

    Earlier iterations are ignored, since the thorough search may have shown their errors to be too
    low.
    """
    since = max(
        (i for i, row in enumerate(iteration_records) if row["stage"] == "verify"), default=0
    )
    errors = (row["worst_error"] for row in iteration_records[since:])
    return min(filter(math.isfinite, errors), default=None)


_SUMMARY = (
    "run", "name", "command", "method", "backend", "status", "worst_error", "guarantee",
    "evaluations", "seconds", "started", "passed", "stable", "limiting_spec", "margin",
    "margin_unit",
)  # fmt: skip


def load_run(run: Location) -> Run:
    """Open a stored run.

    Args:
        run: Its folder, as a path or as a URI that pyarrow knows.

    Raises:
        InputError: The folder holds no run, a damaged one, or one of a newer format.

    Example:
        >>> run = tolerance.load_run(tolerance.center("configs/transformer3.toml").run)
        >>> run.status, run.iterations.stage[0]
        ('converged', 'start')
    """
    return Run(Folder.from_path_or_uri(run))


def find_run_folders_under(parent: Location) -> list[Folder]:
    """Return the folders of all runs at or under `parent`, including those inside studies."""
    return _runs_under(Folder.from_path_or_uri(parent), depth=2)


def _runs_under(folder: Folder, depth: int) -> list[Folder]:
    try:
        names = [] if folder.is_file() else folder.list_entry_names()
    except OSError as error:
        raise InputError(f"{folder.location}: cannot be read: {error}") from None
    if MANIFEST in names:
        return [folder]
    if not depth:
        return []
    return [run for name in names for run in _runs_under(folder / name, depth - 1)]


def summaries_of_runs_under(parent: Location = "runs") -> list[dict[str, Any]]:
    """Return a summary of each run, oldest first. A damaged run does not hide the others."""
    folders = find_run_folders_under(parent)
    rows = _rows_for_board_analyses_without_run(
        filter(is_board_folder, [Folder.from_path_or_uri(parent)]), folders
    )
    for folder in folders:
        try:
            rows.append(Run(folder).summary())
        except InputError:
            rows.append(dict.fromkeys(_SUMMARY) | {"run": folder.location, "status": "unreadable"})
    return sorted(rows, key=lambda row: row["started"] or "")


def load_runs(runs: Location | Iterable[Location] = "runs", table: str | None = None) -> DataFrame:
    """Read many runs into one DataFrame.

    There is one row for each run, with a column for each parameter's final value. A parameter that
    is named like another column gets the prefix "parameter_".

    Args:
        runs: A list of the runs' folders, or the folder that holds them, such as a board's.
        table: The name of a table. That table of every run is then returned instead, stacked, with
            a `run` column.

    Example:
        >>> jobs = tolerance.check, tolerance.center
        >>> folders = [job("configs/transformer3.toml").run for job in jobs]
        >>> list(tolerance.load_runs(folders).command)
        ['check', 'center']
    """
    import pandas as pd

    if isinstance(runs, str) or not isinstance(runs, Iterable):
        given = [Folder.from_path_or_uri(runs)]
        folders = find_run_folders_under(runs)
    else:
        given = [Folder.from_path_or_uri(run) for run in runs]
        folders = [
            run for f in given for run in (_runs_under(f, depth=1) if is_board_folder(f) else [f])
        ]
    opened = [Run(folder) for folder in folders]
    runless = (
        []
        if table
        else _rows_for_board_analyses_without_run(filter(is_board_folder, given), folders)
    )
    if not opened and not runless:
        return pd.DataFrame(columns=["run"] if table else list(_SUMMARY))
    if table:
        frames = [run.table(table).assign(run=run.location) for run in opened]
        return pd.concat(frames, ignore_index=True)
    frame = pd.DataFrame(_summaries_with_parameter_values(opened) + runless)
    return frame.assign(started=pd.to_datetime(frame.started))


def _rows_for_board_analyses_without_run(
    boards: Iterable[Folder], runs: list[Folder]
) -> list[dict[str, Any]]:
    """Return a summary row for each analysis of the `boards` whose folder is not in `runs`."""
    stored = {run.location for run in runs}
    return [
        dict.fromkeys(_SUMMARY)
        | {"run": row.run, "name": row.name, "status": row.status, "passed": False}
        for board in boards
        for row in load_board(board).analyses
        if row.run not in stored
    ]


def _summaries_with_parameter_values(runs: list[Run]) -> list[dict[str, Any]]:
    """Return each run's summary, with a column for the final value of each parameter."""
    rows = [run.summary() for run in runs]
    taken = {column for row in rows for column in row}
    designs = [run.result.parameters if run.result else {} for run in runs]
    names = {name for design in designs for name in design}
    for row, design in zip(rows, designs, strict=True):
        for name, value in design.items():
            column = name
            while column in taken or (column != name and column in names):
                column = f"parameter_{column}"
            row[column] = value
    return rows
