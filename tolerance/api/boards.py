"""`check_board`, and finishing a stored board."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from cluster.hosts import query_local_program_versions
from cluster.installation import version_with_source_digest
from tolerance.api.arguments import ExecutionOptions
from tolerance.api.board_schedule import BoardAnalysisJob, run_board_analyses
from tolerance.centering.settings import RunSettings
from tolerance.errors import InputError, user_facing_error_message
from tolerance.files.board import read_problem_files_of_board
from tolerance.files.includes import merged_toml_tables_of
from tolerance.files.loading import read_stored_run_problem
from tolerance.formats.paths import BOARD, MANIFEST, PROBLEM, REPORT
from tolerance.problem.problem import ToleranceProblem
from tolerance.reports.junit import junit_xml
from tolerance.results.board import BoardResult
from tolerance.runs.archive import (
    finish_unpacking,
    unzip_files,
    unzip_into_folder,
    zip_files,
    zip_run,
)
from tolerance.runs.board import (
    FAILURE,
    BoardPlan,
    PlannedAnalysis,
    load_board,
    read_board_plan,
)
from tolerance.runs.folder import Folder
from tolerance.runs.lease import lock_run_folder
from tolerance.runs.manifest import (
    encode_manifest,
    library_versions,
    read_manifest,
    read_manifest_or_none,
    run_passed_or_none,
)
from tolerance.runs.reader import Location
from tolerance.runs.writer import (
    create_unique_run_folder,
    folder_safe_name,
    lock_empty_folder,
    os_errors_as_input_errors,
    os_errors_as_run_errors,
    require_empty_folder,
)

_KINDS_WITH_OUTSIDE_CODE = ("python", "command")


def check_board(
    paths: Location | Iterable[Location],
    *,
    backend: str = "auto",
    workers: int | None = None,
    address: str | None = None,
    seed: int = 0,
    out: Location | None = None,
    vertices: str = "auto",
    prove: bool = False,
    gap: float | None = None,
    max_cells: int | None = None,
    reuse: Location | BoardResult | None = None,
    junit: Location | None = None,
) -> BoardResult:
    """Check every problem file of a board, and store one folder with a run for each.

    Args:
        paths: A folder or a problem file, or a list of them. A folder is searched to any depth,
            and the files that are only included are passed over.
        reuse: An earlier board, or its folder. Each analysis whose files, options and versions are
            all unchanged is copied from there.
        junit: A file to write for a CI server, with one test for each limit.
        vertices, prove, gap, max_cells: As for `check`.
        backend, workers, address, seed, out: As for `center`.

    Returns:
        The board's `analyses` and whether it has `passed`. An analysis that cannot be read or run
        has the status "failed" and its reason as the message, and the board then does not pass.

    Raises:
        InputError: A path or an argument is wrong.
        RunError: The workers were lost, or the board cannot be written.

    Example:
        >>> files = ["configs/feedback-divider.toml", "configs/current-sense.toml"]
        >>> board = tolerance.check_board(files)
        >>> board.passed, len(board.analyses)
        (True, 2)
    """
    options = ExecutionOptions(backend, workers, address)
    settings = RunSettings(
        "check", seed=seed, vertices=vertices, prove=prove, gap=gap, max_cells=max_cells
    )
    if out is not None:
        require_empty_folder(Folder.from_path_or_uri(out))
    if junit is not None and Path(junit).is_dir():
        raise InputError(f"{junit}: is a folder; give --junit the name of a file")
    earlier = {} if reuse is None else _finished_runs_by_input_hash(reuse)
    plan, checks = plan_board(paths, settings)
    reused = {
        name: earlier[check.digest]
        for name, check in checks.items()
        if check.digest in earlier
        and _run_used_local_simulator_versions(earlier[check.digest], check.problem)
    }
    plan.warnings.extend(_stale_reuse_warnings(checks[name].problem for name in reused))
    folder = create_unique_run_folder(plan.name) if out is None else Folder.from_path_or_uri(out)
    with lock_empty_folder(folder):
        with os_errors_as_input_errors(folder):
            folder.write(BOARD, plan.to_zip_bytes())
        with _attach_folder_to_errors(folder):
            for name, run in reused.items():
                _copy_run(run, folder / name)
            _run_unfinished_analyses(folder, checks, options)
    board = load_board(folder)
    if junit is not None:
        _write_junit(board, Path(junit))
    return board


def resume_board(folder: Folder, options: ExecutionOptions) -> BoardResult:
    """Resume a stored board: run each readable analysis that has no result yet."""
    plan = read_board_plan(folder)
    with lock_run_folder(folder), _attach_folder_to_errors(folder):
        checks = {}
        for analysis in plan.analyses:
            run = folder / analysis.folder
            with os_errors_as_run_errors(run):
                finish_unpacking(run)
                if analysis.fault or _has_result(run):
                    continue
                try:
                    problem = _load_planned_problem(plan, analysis)
                    checks[analysis.folder] = _analysis_job_for(
                        problem, RunSettings(**plan.settings)
                    )
                except Exception as error:  # whatever is wrong with one analysis, the others go on
                    run.delete_contents()
                    run.write(FAILURE, user_facing_error_message(error).encode(errors="replace"))
        _run_unfinished_analyses(folder, checks, options)
    return load_board(folder)


@contextmanager
def _attach_folder_to_errors(folder: Folder) -> Iterator[None]:
    """Return a context that attaches the board's folder to any exception, for use by `resume`."""
    try:
        yield
    except BaseException as error:
        error.run = folder.location  # type: ignore[attr-defined]
        raise


def _as_paths(given: Location | Iterable[Location]) -> list[Path]:
    paths = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    is_list_of_paths = all(isinstance(path, str | os.PathLike) for path in paths)
    if not paths or not is_list_of_paths or isinstance(given, Mapping):
        raise InputError("a board is a folder or a problem file's path, or a list of them")
    return [Path(path) for path in paths]


def plan_board(
    paths: Location | Iterable[Location], settings: RunSettings
) -> tuple[BoardPlan, dict[str, BoardAnalysisJob]]:
    """Read a board's problem files, and return its `BoardPlan` and the analyses to run.

    The analyses are keyed by the names of their folders. Those that cannot be read are left out.
    """
    files = read_problem_files_of_board(_as_paths(paths))
    analyses = []
    checks = {}
    stored_files: dict[str, bytes] = {}
    taken = {BOARD, REPORT}  # in lower case, which is all that some filesystems tell apart
    for file in files.analyses:
        folder = folder_safe_name(file.name)
        while folder.lower() in taken:
            folder += f"-{len(taken)}"
        taken.add(folder.lower())
        if file.problem:
            checks[folder] = _analysis_job_for(file.problem, settings)
            inputs = _input_files(file.problem)
            stored_files |= {f"{folder}/{name}": data for name, data in inputs.items()}
        analyses.append(PlannedAnalysis(file.name, file.path.as_posix(), folder, file.fault))
    plan = BoardPlan(
        name=files.name,
        analyses=analyses,
        settings=vars(settings),
        document=files.head,
        passed_over=files.passed_over,
        warnings=list(files.warnings),
        files=stored_files,
    )
    return plan, checks


def _input_files(problem: ToleranceProblem) -> dict[str, bytes]:
    return {**problem.files, PROBLEM: problem.text.encode()}


def _analysis_job_for(problem: ToleranceProblem, settings: RunSettings) -> BoardAnalysisJob:
    """Return one problem's `BoardAnalysisJob`, with a hash of its files, settings and libraries."""
    files = {name: hashlib.sha256(data).hexdigest() for name, data in _input_files(problem).items()}
    versions = {**library_versions(), "build": version_with_source_digest()}
    inputs = json.dumps([problem.name, files, vars(settings), versions], sort_keys=True)
    return BoardAnalysisJob(problem, settings, hashlib.sha256(inputs.encode()).hexdigest())


def _load_planned_problem(plan: BoardPlan, analysis: PlannedAnalysis) -> ToleranceProblem:
    def read(name: str) -> bytes:
        path = f"{analysis.folder}/{name}"
        if path not in plan.files:
            raise FileNotFoundError(name)
        return plan.files[path]

    problem = read_stored_run_problem(PROBLEM, read, analysis.file, format_revision=plan.revision)
    return replace(problem, name=analysis.name)


def _has_result(run: Folder) -> bool:
    return run_passed_or_none(read_manifest_or_none(run)) is not None


def _run_unfinished_analyses(
    folder: Folder, analyses: dict[str, BoardAnalysisJob], options: ExecutionOptions
) -> None:
    names = [name for name in analyses if not _has_result(folder / name)]
    if names:
        run_board_analyses(
            [analyses[name] for name in names], [folder / name for name in names], options
        )


def _finished_runs_by_input_hash(board: Location | BoardResult) -> dict[str, Folder]:
    """Return the folders of an earlier board's finished runs, keyed by the hash of their inputs."""
    folder = Folder.from_path_or_uri(board.run if isinstance(board, BoardResult) else board)
    runs = {}
    for analysis in read_board_plan(folder).analyses:
        run = folder / analysis.folder
        manifest = read_manifest_or_none(run)
        if manifest and manifest["result"] and "digest" in manifest:
            runs[manifest["digest"]] = run
    return runs


def _run_used_local_simulator_versions(run: Folder, problem: ToleranceProblem) -> bool:
    """Say whether a stored run used this machine's versions of the problem's simulators.

    A program that this machine lacks cannot be compared. The user gets a separate warning about
    that.
    """
    recorded = read_manifest(run)["versions"]
    here = query_local_program_versions("", problem.model.required_external_programs).versions
    return all(recorded.get(name) == version for name, version in here.items() if version)


def _copy_run(source: Folder, target: Folder) -> None:
    """Copy a run whole, and note in its manifest where it came from."""
    with os_errors_as_run_errors(target):
        files = unzip_files(zip_run(source))
        files.pop(REPORT, None)  # it names the earlier folder
        files[MANIFEST] = encode_manifest(json.loads(files[MANIFEST]) | {"reused": source.location})
        unzip_into_folder(zip_files(files), target)


def _stale_reuse_warnings(problems: Iterable[ToleranceProblem]) -> Iterator[str]:
    for problem in problems:
        if (
            merged_toml_tables_of(problem).get("circuit", {}).get("kind")
            in _KINDS_WITH_OUTSIDE_CODE
        ):
            yield (
                f"{problem.name} is reused, though its model may use programs, modules or files "
                "that its problem file does not name. If they have changed, leave out --reuse."
            )
        elif not query_local_program_versions(
            "", problem.model.required_external_programs
        ).has_all_programs:
            yield (
                f"{problem.name} is reused without comparing the versions of its simulator, which "
                "this machine lacks. If that has changed on the cluster, leave out --reuse."
            )


def _write_junit(board: BoardResult, file: Path) -> None:
    try:
        Folder.from_path_or_uri(file.parent).write(file.name, junit_xml(board))
    except OSError as error:
        raise InputError(
            f"{file}: {error.strerror or error}; give --junit another place. The board is saved "
            f"in {board.run}, for --reuse."
        ) from None
