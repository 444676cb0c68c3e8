"""What a submitted job runs on the cluster's head node.

The command and its options are read from a file beside the problem, so that no text of a user's
passes through a shell.
"""

from __future__ import annotations

import json
import os
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cluster.installation import version_with_source_digest
from cluster.jobs import job_download_folder
from tolerance.cli import main as command
from tolerance.errors import InputError
from tolerance.formats.paths import BOARD
from tolerance.runs.archive import finish_unpacking, zip_local_run_or_study
from tolerance.runs.folder import Folder
from tolerance.runs.writer import lock_empty_folder, os_errors_as_input_errors
from tolerance.service.jobs import ARCHIVE_FILE, KEPT_RUNS, ORDERS, PROGRESS_FILE
from tolerance.service.progress import writing_progress_file_periodically

_MOST_FETCHED = 200 << 20  # the archive is held in memory at both ends
_OFFER_SECONDS = 120.0  # for the download to begin, after which the file is no longer needed


def main() -> None:
    orders: dict[str, Any] = json.loads(Path(ORDERS).read_text(encoding="utf-8"))
    if orders["version"] != version_with_source_digest():
        sys.exit(
            f"Error: the job was submitted with tolerance-design {orders['version']}, but the "
            f"cluster has {version_with_source_digest()}. Install the same on both."
        )
    kept = Path.home() / KEPT_RUNS / orders["job"]
    offered = Folder.from_path_or_uri(job_download_folder())
    if orders["command"] == "send":
        _serve_run_archive_until_stopped(kept, offered, ARCHIVE_FILE.format(orders["courier"]))
        return
    out = orders["out"] or kept
    options = ["--address", os.environ["RAY_ADDRESS"], *orders["options"]]
    if orders["command"] == "board":
        _copy_board_problem_list(out)
        words = ["resume", *options, "--", str(out)]
    else:
        words = [orders["command"], f"--out={out}", *options, "--", orders["file"]]
    progress = PROGRESS_FILE.format(orders["job"])
    with (
        _working_in_copy_of_job_folder(),
        writing_progress_file_periodically(Folder.from_path_or_uri(out), offered, progress),
    ):
        command(words)


def _copy_board_problem_list(out: str | Path) -> None:
    """Copy the list of a circuit board's problems into the results folder `out`.

    The list was submitted with the job, and the `resume` command then runs those problems.
    """
    try:
        folder = Folder.from_path_or_uri(out)
        with lock_empty_folder(folder), os_errors_as_input_errors(folder):
            folder.write(BOARD, Path(BOARD).read_bytes())
    except InputError as error:
        sys.exit(f"Error: {error}")


@contextmanager
def _working_in_copy_of_job_folder() -> Iterator[None]:
    """Within this `with` block, use a temporary copy of the job's folder as the working folder.

    Ray deletes the original and unpacks it again when the job first asks for a worker. A process
    that stayed there would have no working folder from then on, and so could not compile a kernel.
    """
    with tempfile.TemporaryDirectory(prefix="tolerance-job-") as name:
        shutil.copytree(".", name, dirs_exist_ok=True)
        os.chdir(name)
        try:
            yield
        finally:
            os.chdir(Path(name).parent)


def _serve_run_archive_until_stopped(run: Path, download_folder: Folder, name: str) -> None:
    """Put a zip archive of `run` into `download_folder`, from which the client downloads it.

    Wait until this job is stopped or the time for the download is over, and then delete the
    archive.
    """
    finish_unpacking(Folder.from_path_or_uri(run))
    sizes = [file.stat().st_size for file in run.rglob("[!.]*")]
    if not sizes:
        sys.exit(f"Error: the head node has no run in {run}. `--follow` shows a job's output.")
    if sum(sizes) > _MOST_FETCHED:
        sys.exit(f"Error: the run is over {_MOST_FETCHED >> 20} MB. Copy it from {run}.")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    try:
        download_folder.write(name, zip_local_run_or_study(run))
        time.sleep(_OFFER_SECONDS)
    finally:
        Path(download_folder.path, name).unlink(missing_ok=True)


if __name__ == "__main__":
    main()
