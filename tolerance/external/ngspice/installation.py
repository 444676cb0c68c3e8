"""Finding ngspice on this machine, and asking for its version."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
from functools import cache

HOW_TO_INSTALL = (
    "Install it with `sudo apt install ngspice` or `sudo dnf install ngspice` on Linux, or with "
    "`brew install ngspice` on macOS. On Windows, unpack the download from "
    "ngspice.sourceforge.io and add its Spice64\\bin folder to PATH."
)
_ANSWER_SECONDS = 20  # it prints its version in milliseconds, unless the machine is overloaded


def find_ngspice_executable() -> str | None:
    """Return the path of ngspice, or None if it is not installed."""
    return _find_ngspice_on_path(os.environ.get("PATH", ""))


def ngspice_version_if_runnable() -> str | None:
    """Return the version of ngspice, such as "44.2" or "unknown". None if it cannot be run."""
    path = find_ngspice_executable()
    return _version_of_executable(path) if path else None


@cache
def _find_ngspice_on_path(search_path: str) -> str | None:
    # On Windows, the program of the plain name opens a window.
    console = shutil.which("ngspice_con", path=search_path)
    return console or shutil.which("ngspice", path=search_path)


@cache
def _version_of_executable(path: str) -> str | None:
    try:
        printed = subprocess.check_output(
            [path, "-v"],
            stdin=subprocess.DEVNULL,
            stderr=subprocess.STDOUT,
            timeout=_ANSWER_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return "unknown"
    except (OSError, subprocess.CalledProcessError):  # as when a library of it is missing
        return None
    stated = re.search(rb"ngspice-(\d[\w.+]*)", printed)
    return stated[1].decode() if stated else "unknown"
