"""How far a submitted job has come, as read from its stored run on the head node."""

from __future__ import annotations

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from tolerance.errors import InputError
from tolerance.results.result import with_nonfinite_as_none
from tolerance.runs.board import is_board_folder, load_board
from tolerance.runs.folder import Folder
from tolerance.runs.manifest import read_manifest_or_none, run_passed_or_none
from tolerance.runs.reader import Run
from tolerance.runs.study import count_study_variants, is_study_folder, variant_folder

_REPORT_SECONDS = 3.0
_FROM_SUMMARY = ("worst_error", "stable", "limiting_spec", "margin", "margin_unit")


@contextmanager
def writing_progress_file_periodically(run: Folder, folder: Folder, name: str) -> Iterator[None]:
    """Write the progress of `run` to a JSON file every few seconds, and once more at the end."""
    done = threading.Event()
    verdicts: dict[int, bool | None] = {}

    def report() -> None:
        with suppress(InputError, OSError):  # the run has not been created yet
            if is_board_folder(run):
                progress = _progress_of_board_check(run)
            elif is_study_folder(run):
                progress = _study_progress(run, verdicts)
            else:
                progress = _progress_of_run(Run(run))
            folder.write(name, json.dumps(with_nonfinite_as_none(progress)).encode())

    def keep_reporting() -> None:
        while not done.wait(_REPORT_SECONDS):
            report()

    thread = threading.Thread(target=keep_reporting, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        report()


def _progress_of_run(run: Run) -> dict[str, Any]:
    summary = run.summary()
    count = summary["evaluations"]
    noun = "evaluation" if count == 1 else "evaluations"
    return {
        "progress": f"{count} {noun}" if count else "waiting",
        **{key: summary[key] for key in _FROM_SUMMARY},
        "passed": run_passed_or_none(run.manifest),
    }


def _progress_of_board_check(folder: Folder) -> dict[str, Any]:
    board = load_board(folder)
    count = len(board.analyses)
    ended = sum(row.result is not None or row.status == "failed" for row in board.analyses)
    passing = sum(row.passed for row in board.analyses)
    return {
        "progress": f"{ended} of {count} analyses, {passing} passing",
        "worst_error": None,
        "passed": board.passed if ended == count else None,
    }


def _study_progress(study: Folder, passed_by_run: dict[int, bool | None]) -> dict[str, Any]:
    """Return a dict that says how many runs of a parameter study have finished and passed.

    `passed_by_run` caches whether each finished run passed, and is updated.
    """
    count = count_study_variants(study)
    stored = set(study.list_entry_names())
    for number in set(range(count)) - passed_by_run.keys():
        run = variant_folder(study, number)
        manifest = read_manifest_or_none(run) if run.name in stored else None
        if manifest:
            passed_by_run[number] = run_passed_or_none(manifest)
    passing = sum(map(bool, passed_by_run.values()))
    return {
        "progress": f"{len(passed_by_run)} of {count} runs, {passing} passing",
        "worst_error": None,
        "passed": passing == count if len(passed_by_run) == count else None,
    }
