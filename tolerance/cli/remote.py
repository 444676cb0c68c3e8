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

from cluster.installation import installed_build
from cluster.jobs import offering_folder
from tolerance.cli import main as command
from tolerance.errors import InputError
from tolerance.formats.paths import BOARD
from tolerance.runs.archive import finish_unpacking, pack_folder
from tolerance.runs.folder import Folder
from tolerance.runs.writer import claim_empty_folder, explain_failure_to_start
from tolerance.service.jobs import ARCHIVE_FILE, KEPT_RUNS, ORDERS, PROGRESS_FILE
from tolerance.service.progress import reporting_progress

_MOST_FETCHED = 200 << 20  # the archive is held in memory at both ends
_OFFER_SECONDS = 120.0  # for the download to begin, after which the file is no longer needed


def main() -> None:
    orders: dict[str, Any] = json.loads(Path(ORDERS).read_text(encoding="utf-8"))
    if orders["version"] != installed_build():
        sys.exit(
            f"Error: the job was submitted with tolerance-design {orders['version']}, but the "
            f"cluster has {installed_build()}. Install the same on both."
        )
    kept = Path.home() / KEPT_RUNS / orders["job"]
    offered = Folder.at(offering_folder())
    if orders["command"] == "send":
        _offer_archive(kept, offered, ARCHIVE_FILE.format(orders["courier"]))
        return
    out = orders["out"] or kept
    options = ["--address", os.environ["RAY_ADDRESS"], *orders["options"]]
    if orders["command"] == "board":
        _store_plan(out)
        words = ["resume", *options, "--", str(out)]
    else:
        words = [orders["command"], f"--out={out}", *options, "--", orders["file"]]
    progress = PROGRESS_FILE.format(orders["job"])
    with _in_a_copy(), reporting_progress(Folder.at(out), offered, progress):
        command(words)


def _store_plan(out: str | Path) -> None:
    """Copy the submitted list of a board's analyses into the folder `out`, for `resume` to run."""
    try:
        folder = Folder.at(out)
        with claim_empty_folder(folder), explain_failure_to_start(folder):
            folder.write(BOARD, Path(BOARD).read_bytes())
    except InputError as error:
        sys.exit(f"Error: {error}")


@contextmanager
def _in_a_copy() -> Iterator[None]:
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


def _offer_archive(run: Path, offered: Folder, name: str) -> None:
    """Put a zip archive of `run` into the folder `offered`, from which the client downloads it.

    Wait until this job is stopped or the time for the download is over, and then delete the
    archive.
    """
    finish_unpacking(Folder.at(run))
    sizes = [file.stat().st_size for file in run.rglob("[!.]*")]
    if not sizes:
        sys.exit(f"Error: the head node has no run in {run}. `--follow` shows a job's output.")
    if sum(sizes) > _MOST_FETCHED:
        sys.exit(f"Error: the run is over {_MOST_FETCHED >> 20} MB. Copy it from {run}.")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    try:
        offered.write(name, pack_folder(run))
        time.sleep(_OFFER_SECONDS)
    finally:
        Path(offered.path, name).unlink(missing_ok=True)


if __name__ == "__main__":
    main()
