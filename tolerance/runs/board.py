"""A stored board: one archive with its plan, and a run for each analysis that has begun."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from tolerance.errors import InputError
from tolerance.formats.paths import BOARD, MANIFEST
from tolerance.formats.revisions import LATEST_REVISION
from tolerance.results.board import BoardResult, BoardRow, DocumentMetadata, failures_first_sort_key
from tolerance.results.result import Result
from tolerance.runs.archive import unzip_files, zip_files
from tolerance.runs.folder import Folder
from tolerance.runs.lease import is_locked_by_live_process
from tolerance.runs.manifest import current_utc_timestamp, read_manifest

FAILURE = "failure.txt"  # in place of a run, for an analysis that failed before it had stored one
_LISTING = ".board.json"


class PlannedAnalysis(NamedTuple):
    """One analysis in a board's plan: its name, its problem file and the folder for its run."""

    name: str
    file: str  # as it was given
    folder: str  # of its run, within the board's
    fault: str = ""  # why it cannot be read


@dataclass(frozen=True)
class BoardPlan:
    """The analyses, input files and settings needed to check a circuit board, or to resume."""

    name: str
    analyses: list[PlannedAnalysis]
    settings: dict[str, Any]  # of every check
    document: DocumentMetadata
    passed_over: list[str]
    warnings: list[str]
    files: dict[str, bytes]  # of the problems, each under its analysis's folder
    started: str = field(default_factory=current_utc_timestamp)
    revision: int = LATEST_REVISION

    def to_zip_bytes(self) -> bytes:
        """Return the plan as the bytes of one ZIP file, which is stored whole or not at all."""
        listing = vars(self) | {"document": asdict(self.document), "files": None}
        return zip_files(self.files | {_LISTING: json.dumps(listing).encode()})


def is_board_folder(folder: Folder) -> bool:
    """Say whether the folder holds the stored analyses of a circuit board.

    A single run does not count, even if one of the user's files is named like a board's plan.
    """
    return (folder / BOARD).is_file() and not (folder / MANIFEST).is_file()


def read_board_plan(folder: Folder) -> BoardPlan:
    """Read a board's plan, or raise InputError."""
    if not is_board_folder(folder):
        raise InputError(f"{folder.location}: not a stored board, as it has no {BOARD}")
    try:
        files = unzip_files(folder.read(BOARD))
        listing = json.loads(files.pop(_LISTING))
        listing["analyses"] = [PlannedAnalysis(*analysis) for analysis in listing["analyses"]]
        listing["document"] = DocumentMetadata(**listing["document"])
        listing["files"] = files
        return BoardPlan(**listing)
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{(folder / BOARD).location}: damaged, or from a later release. The runs beside it "
            "still open."
        ) from None


def load_board(folder: Folder) -> BoardResult:
    """Read the results of a board's analyses from `folder`, even if some are unfinished."""
    plan = read_board_plan(folder)
    unfinished = "running" if is_locked_by_live_process(folder) else "interrupted"
    rows = [
        _read_analysis_result(folder / analysis.folder, analysis, unfinished)
        for analysis in plan.analyses
    ]
    rows.sort(key=failures_first_sort_key)
    return BoardResult(
        plan.name, folder.location, rows, plan.document, plan.passed_over, plan.warnings
    )


def _read_analysis_result(
    run: Folder, analysis: PlannedAnalysis, status_if_unfinished: str
) -> BoardRow:
    """Read one analysis's status and result from the folder `run`.

    `status_if_unfinished` is the status to give if the folder holds neither a result nor a failure.
    """
    identity = analysis.name, analysis.file, run.location
    if analysis.fault:
        return BoardRow(*identity, "failed", analysis.fault)
    if not (run / MANIFEST).is_file():
        with suppress(OSError):
            return BoardRow(*identity, "failed", run.read(FAILURE).decode(errors="replace"))
        return BoardRow(*identity, status_if_unfinished)
    try:
        manifest = read_manifest(run)
    except InputError as error:
        return BoardRow(*identity, "failed", str(error))
    if manifest["result"]:
        result = Result.from_dict(manifest["result"] | {"run": run.location})
        return BoardRow(*identity, result.status, result.message, result, "reused" in manifest)
    if manifest["status"] == "failed":
        return BoardRow(*identity, "failed", manifest["message"])
    return BoardRow(*identity, status_if_unfinished)
