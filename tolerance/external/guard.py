"""The guard: a small process that cleans up after one that was killed.

A killed process cannot end its children or delete its scratch folders. So it tells the guard about
each, as a line of JSON on a pipe. The system closes that pipe however the process ends, and the
guard then removes whatever is still listed. This file is run as a script, and imports nothing
from the package, so that it starts in milliseconds.
"""

from __future__ import annotations

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress

# Windows refuses to delete a folder until the killed processes have let go of it.
_DELETE_TRIES = 20
_DELETE_PAUSE_SECONDS = 0.1


def kill_process_group(pid: int) -> None:
    """Kill the process group that `pid` leads, on systems that have process groups."""
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


def kill_process_tree(pid: int) -> None:
    """Kill a process and all that it has started, including those that left its group."""
    import psutil

    family = []
    with suppress(psutil.Error):
        family = [psutil.Process(pid)]
        family += family[0].children(recursive=True)
    kill_process_group(pid)
    for member in family:
        with suppress(psutil.Error):
            member.kill()


def delete_folder(folder: str) -> None:
    """Delete a folder with all that it holds, as far as that is possible."""
    for _ in range(_DELETE_TRIES):
        shutil.rmtree(folder, ignore_errors=True)
        if not os.path.lexists(folder):
            return
        time.sleep(_DELETE_PAUSE_SECONDS)


def _clean_up_when_stdin_closes() -> None:
    """Read process ids and folders from stdin. When it closes, kill and delete those left."""
    listed: set[int | str] = set()  # process ids and folders
    for line in sys.stdin.buffer:
        is_added, item = json.loads(line)
        if is_added:
            listed.add(item)
        else:
            listed.discard(item)
    for pid in (item for item in listed if isinstance(item, int)):
        kill_process_tree(pid)
    for folder in (item for item in listed if isinstance(item, str)):
        delete_folder(folder)


if __name__ == "__main__":
    if sys.argv[1:] == ["watch"]:
        _clean_up_when_stdin_closes()
    else:
        # Pools kill a worker together with its descendants. The guard must survive that, so it is
        # started by this go-between, which then ends.
        subprocess.Popen([sys.executable, "-P", __file__, "watch"], stdin=sys.stdin)
