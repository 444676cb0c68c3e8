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


def program() -> str | None:
    """Return the path of ngspice, or None if it is not installed."""
    return _program_on(os.environ.get("PATH", ""))


def working_version() -> str | None:
    """Return the version of ngspice, such as "44.2" or "unknown". None if it cannot be run."""
    path = program()
    return _version_of(path) if path else None


@cache
def _program_on(search_path: str) -> str | None:
    # On Windows, the program of the plain name opens a window.
    console = shutil.which("ngspice_con", path=search_path)
    return console or shutil.which("ngspice", path=search_path)


@cache
def _version_of(path: str) -> str | None:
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
