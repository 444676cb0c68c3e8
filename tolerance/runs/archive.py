"""A run's files as one archive, so that a folder gets all of them or none.

An archive is stored whole before it is unpacked. Whenever the process dies or the disk fills, the
folder is either empty or holds what is needed to finish the unpacking. Archives also carry runs
between machines that share no disk.
"""

from __future__ import annotations

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path, PurePosixPath, PureWindowsPath

from tolerance.formats.paths import MANIFEST
from tolerance.runs.folder import Folder

UNPACKING = ".unpacking.zip"


def zip_files(files: Mapping[str, bytes]) -> bytes:
    """Return the bytes of a ZIP archive of `files`, which maps each name to its content."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def unzip_files(data: bytes) -> dict[str, bytes]:
    """Return an archive's files by name. Raise OSError if it is damaged."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            files = {name: archive.read(name) for name in archive.namelist()}
    except zipfile.BadZipFile as error:
        raise OSError(f"the archive is damaged ({error})") from None
    if any(path.anchor or ".." in path.parts for path in map(PureWindowsPath, files)):
        raise OSError("the archive names a file outside the run")
    return files


def zip_local_run_or_study(run: Path) -> bytes:
    """Return the archive of a local run or study, without its lock and half-written files."""
    return zip_run(Folder.from_path_or_uri(run))


def zip_run(run: Folder) -> bytes:
    """Return the archive of a run on any filesystem. It is empty if there is no run yet."""
    return zip_files({name: run.read(name) for name in run.relative_file_paths_recursive()})


def unzip_into_folder(data: bytes, folder: Folder) -> None:
    """Extract a ZIP archive into `folder`, so that an interrupted extraction can be finished.

    The archive itself is stored there first, and deleted at the end.
    """
    files = unzip_files(data)
    folder.write(UNPACKING, data)
    _write_files_manifest_last(files, folder)


def has_unfinished_unpacking(folder: Folder) -> bool:
    """Say whether the folder holds a run's archive that was only partly unpacked."""
    return (folder / UNPACKING).is_file()


def finish_unpacking(folder: Folder) -> None:
    """Write out the files of an archive whose unpacking was cut short, if there is one."""
    if has_unfinished_unpacking(folder):
        _write_files_manifest_last(unzip_files(folder.read(UNPACKING)), folder)


def _write_files_manifest_last(files: Mapping[str, bytes], folder: Folder) -> None:
    """Write the files, and the manifests last, so that no reader opens half a run."""
    for name in sorted(files, key=lambda name: PurePosixPath(name).name == MANIFEST):
        folder.write(name, files[name])
    folder.delete(UNPACKING)
