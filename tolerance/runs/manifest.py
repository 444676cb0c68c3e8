"""A run's manifest: what was run, with what, and how it ended."""

from __future__ import annotations

import json
import platform
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from tolerance.errors import InputError
from tolerance.formats.paths import BOARD, MANIFEST, STUDY
from tolerance.formats.revisions import LATEST_REVISION
from tolerance.results.result import Result, with_nonfinite_as_none
from tolerance.runs.archive import has_unfinished_unpacking
from tolerance.runs.folder import Folder
from tolerance.version import __version__

FORMAT_VERSION = 2
_LIBRARIES = ("numpy", "scipy", "numba", "highspy", "daqp", "pyarrow", "ray")


def current_utc_timestamp() -> str:
    """Return the current UTC time as ISO 8601 text, to the millisecond."""
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def new_manifest(name: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Return the manifest, or JSON record of settings and status, of a run that is starting."""
    return {
        "format_version": FORMAT_VERSION,
        "revision": LATEST_REVISION,
        "name": name,
        "status": "running",
        "message": "",
        **settings,
        "started": current_utc_timestamp(),
        "finished": None,
        "versions": library_versions(),
        "result": None,
    }


@cache
def library_versions() -> dict[str, str]:
    """Return the versions of Python and of the libraries that bear on a result."""
    versions = {"python": platform.python_version(), "tolerance-design": __version__}
    for library in _LIBRARIES:
        try:
            versions[library] = version(library)
        except PackageNotFoundError:
            continue
    return versions


def encode_manifest(manifest: dict[str, Any]) -> bytes:
    """Return a manifest as strict JSON."""
    return json.dumps(with_nonfinite_as_none(manifest), indent=1, allow_nan=False).encode()


def write_manifest(folder: Folder, manifest: dict[str, Any]) -> None:
    """Store a run's manifest, in place of any that it has."""
    folder.write(MANIFEST, encode_manifest(manifest))


def read_manifest(folder: Folder) -> dict[str, Any]:
    """Return a run's manifest, or raise InputError that says why it cannot be read."""
    try:
        manifest = json.loads(folder.read(MANIFEST))
        stored = int(manifest["format_version"])
        if stored <= FORMAT_VERSION:
            _require_manifest_fields(manifest)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder.location}: {_why_no_manifest(folder)}") from None
    except OSError as error:
        raise InputError(f"{folder.location}: cannot be read: {error}") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{(folder / MANIFEST).location}: damaged. The tables still open with pandas."
        ) from None
    if stored > FORMAT_VERSION:
        raise InputError(
            f"{folder.location}: stored in format {stored}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade tolerance-design."
        )
    return dict(manifest)


def read_manifest_or_none(folder: Folder) -> dict[str, Any] | None:
    """Return the manifest, or None if the folder has none that can be read."""
    try:
        return read_manifest(folder)
    except InputError:
        return None


def run_passed_or_none(manifest: dict[str, Any] | None) -> bool | None:
    """Say whether the run of this manifest met its specifications. None if it has no result."""
    return manifest["result"]["passed"] if manifest and manifest["result"] else None


def _why_no_manifest(folder: Folder) -> str:
    if has_unfinished_unpacking(folder):
        return "this run was cut short as it was being stored. `tolerance resume` continues it."
    if (folder / BOARD).is_file():
        return "a board, not one run. Each of its analyses is a run in a folder inside it."
    if (folder / STUDY).is_file():
        return "a study, not one run. `tolerance runs` lists its runs, if it is given this folder."
    return f"not a stored run, as it has no {MANIFEST}. `tolerance runs` lists the runs."


def _require_manifest_fields(manifest: dict[str, Any]) -> None:
    """Raise KeyError, TypeError or ValueError if the manifest lacks what a reader needs."""
    if not all(isinstance(manifest[key], str) for key in ("name", "status", "command", "message")):
        raise TypeError
    datetime.fromisoformat(manifest["started"])
    if manifest["result"] is not None:
        Result.from_dict(manifest["result"])
