"""Where an installed LTspice keeps its symbols and models."""

from __future__ import annotations

import os
from pathlib import Path

_IN_A_HOME = (
    "Documents/LTspice",  # the user's own files, from version 24 on
    "AppData/Local/LTspice/lib",
    "Library/Application Support/LTspice/lib",  # macOS
    "Documents/LTspiceXVII/lib",
    "My Documents/LTspiceXVII/lib",
    "OneDrive/Documents/LTspiceXVII/lib",
)
_AMONG_PROGRAMS = ("ADI/LTspice/lib", "LTC/LTspiceXVII/lib", "LTC/LTspiceIV/lib")


def ltspice_folders() -> list[str]:
    """Return LTspice's library folders that exist on this machine, the newest version first.

    The usual places on Windows, on macOS and under Wine are tried.
    """
    try:
        return [
            folder.as_posix()
            for folder in dict.fromkeys(_usual_ltspice_library_folders())
            if folder.is_dir()
        ]
    except (OSError, RuntimeError):  # There is no home folder, or it may not be read.
        return []


def _usual_ltspice_library_folders() -> list[Path]:
    home = Path.home()
    wine = Path(os.environ.get("WINEPREFIX") or home / ".wine") / "drive_c"
    homes = [home, *sorted(wine.glob("users/*"))]
    programs = [
        *_folders_from_environment("PROGRAMFILES", "PROGRAMFILES(X86)"),
        *wine.glob("Program Files*"),
    ]
    return [
        *(folder / "LTspice/lib" for folder in _folders_from_environment("LOCALAPPDATA")),
        *(folder / name for name in _IN_A_HOME for folder in homes),
        *(folder / name for name in _AMONG_PROGRAMS for folder in programs),
    ]


def _folders_from_environment(*variables: str) -> list[Path]:
    return [Path(os.environ[name]) for name in variables if os.environ.get(name)]
