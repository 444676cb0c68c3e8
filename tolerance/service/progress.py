"""How far a submitted job has come, as read from its stored run on the head node."""

from __future__ import annotations

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from tolerance.errors import InputError
from tolerance.results.result import with_nonfinite_as_none
from tolerance.runs.board import is_board, load_board
from tolerance.runs.folder import Folder
from tolerance.runs.manifest import has_passed, stored_manifest
from tolerance.runs.reader import Run
from tolerance.runs.study import count_variants, is_study, variant_folder

_REPORT_SECONDS = 3.0
_FROM_SUMMARY = ("worst_error", "stable", "limiting_spec", "margin", "margin_unit")


@contextmanager
def reporting_progress(run: Folder, folder: Folder, name: str) -> Iterator[None]:
    """Write the progress of `run` to a JSON file every few seconds, and once more at the end."""
    done = threading.Event()
    verdicts: dict[int, bool | None] = {}

    def report() -> None:
        with suppress(InputError, OSError):  # the run has not been created yet
            if is_board(run):
                progress = _board_progress(run)
            elif is_study(run):
                progress = _study_progress(run, verdicts)
            else:
                progress = _run_progress(Run(run))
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


def _run_progress(run: Run) -> dict[str, Any]:
    summary = run.summary()
    count = summary["evaluations"]
    noun = "evaluation" if count == 1 else "evaluations"
    return {
        "progress": f"{count} {noun}" if count else "waiting",
        **{key: summary[key] for key in _FROM_SUMMARY},
        "passed": has_passed(run.manifest),
    }


def _board_progress(folder: Folder) -> dict[str, Any]:
    board = load_board(folder)
    count = len(board.analyses)
    ended = sum(row.result is not None or row.status == "failed" for row in board.analyses)
    passing = sum(row.passed for row in board.analyses)
    return {
        "progress": f"{ended} of {count} analyses, {passing} passing",
        "worst_error": None,
        "passed": board.passed if ended == count else None,
    }


def _study_progress(study: Folder, verdicts: dict[int, bool | None]) -> dict[str, Any]:
    """Return a dict that says how many runs of a study have finished, and how many pass.

    `verdicts` caches whether each finished run passed, and is updated.
    """
    count = count_variants(study)
    stored = set(study.names())
    for number in set(range(count)) - verdicts.keys():
        run = variant_folder(study, number)
        manifest = stored_manifest(run) if run.name in stored else None
        if manifest:
            verdicts[number] = has_passed(manifest)
    passing = sum(map(bool, verdicts.values()))
    return {
        "progress": f"{len(verdicts)} of {count} runs, {passing} passing",
        "worst_error": None,
        "passed": passing == count if len(verdicts) == count else None,
    }
