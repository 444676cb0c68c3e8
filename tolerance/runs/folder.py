"""A run's folder, on the local disk or on any filesystem that pyarrow has a URI for."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit, urlunsplit

import pyarrow as pa
from pyarrow import fs

from tolerance.errors import InputError
from tolerance.formats.locations import join_path_or_uri
from tolerance.formats.paths import MANIFEST

# Windows does not replace a file while a reader or a virus scanner has it open.
_REPLACE_TRIES = 50
_REPLACE_PAUSE_SECONDS = 0.1
_PARTIAL = ".partial"


@dataclass(frozen=True)
class Folder:
    """A path on a local or remote filesystem, which need not exist yet.

    `folder / name` gives a path inside it, which may be that of a file.
    """

    system: Any  # a pyarrow filesystem
    path: str  # within that
    location: str  # for people and for `load_run`: the path or URI, without any password

    @staticmethod
    def from_path_or_uri(location: str | os.PathLike[str]) -> Folder:
        """Return the folder that a path or a URI names."""
        if not isinstance(location, str | os.PathLike):
            raise InputError(f"a run's folder is a path or a URI, not {type(location).__name__}")
        text = os.fspath(location)
        if "://" not in text:
            return Folder(fs.LocalFileSystem(), Path(text).expanduser().absolute().as_posix(), text)
        parts = urlsplit(text)
        shown = urlunsplit(parts._replace(netloc=parts.netloc.rpartition("@")[2]))
        try:
            system, path = fs.FileSystem.from_uri(text)
        except (pa.ArrowException, OSError) as error:
            reason = str(error).replace(text, shown)
            raise InputError(f"{shown}: not a place that runs can be kept in: {reason}") from None
        return Folder(system, path.rstrip("/"), text if "@" not in parts.netloc else shown)

    def __truediv__(self, name: str) -> Folder:
        return Folder(self.system, f"{self.path}/{name}", join_path_or_uri(self.location, name))

    @property
    def name(self) -> str:
        """The last part of the path."""
        return self.path.rpartition("/")[2]

    @property
    def is_local(self) -> bool:
        """Whether it is on this machine's own filesystem, and not in an object store."""
        return isinstance(self.system, fs.LocalFileSystem)

    def is_file(self) -> bool:
        """Say whether this path names a file. Return false if the path cannot be examined."""
        try:
            return bool(self.system.get_file_info(self.path).is_file)
        except OSError:
            return False

    def list_entry_names(self, hidden: bool = False) -> list[str]:
        """Return the sorted names in the folder, or none if there is no such folder."""
        entries = self.system.get_file_info(fs.FileSelector(self.path, allow_not_found=True))
        return sorted(e.base_name for e in entries if hidden or not e.base_name.startswith("."))

    def relative_file_paths_recursive(self) -> list[str]:
        """Return the path from here to each file at any depth, except for the hidden ones."""
        selector = fs.FileSelector(self.path, allow_not_found=True, recursive=True)
        entries = self.system.get_file_info(selector)
        files = (e.path for e in entries if e.is_file and not e.base_name.startswith("."))
        return sorted(path.removeprefix(self.path).lstrip("/") for path in files)

    def create_if_new(self) -> bool:
        """Create this local folder. Return false if it was there already."""
        Path(self.path).parent.mkdir(parents=True, exist_ok=True)
        try:
            Path(self.path).mkdir()
        except FileExistsError:
            return False
        return True

    def read(self, name: str) -> bytes:
        """Return the content of a file in the folder."""
        with self.system.open_input_stream(f"{self.path}/{name}", compression=None) as stream:
            return bytes(stream.read())

    def write(self, name: str, content: bytes) -> None:
        """Write a file so that it appears whole or not at all."""
        if not self.is_local:
            with self.system.open_output_stream(f"{self.path}/{name}", compression=None) as stream:
                stream.write(content)
            return
        target = Path(self.path, name)
        target.parent.mkdir(parents=True, exist_ok=True)
        hidden = target.with_name(temporary_file_name(target.name))
        try:
            hidden.write_bytes(content)
            _replace_with_retries(hidden, target)
        finally:
            hidden.unlink(missing_ok=True)

    def delete(self, name: str) -> None:
        """Delete a file in the folder."""
        self.system.delete_file(f"{self.path}/{name}")

    def delete_contents(self) -> None:
        """Delete the folder's contents. Hidden files stay, unless they are half-written.

        The manifest is deleted first, so that no reader mistakes the remains for a complete run.
        """
        names = self.list_entry_names(hidden=True)
        names = [name for name in names if not name.startswith(".") or name.endswith(_PARTIAL)]
        for name in sorted(names, key=lambda name: name != MANIFEST):
            entry = self / name
            if entry.is_file():
                self.system.delete_file(entry.path)
            else:
                self.system.delete_dir(entry.path)


def temporary_file_name(name: str) -> str:
    """Return the hidden temporary name that a local file has while it is being written."""
    return f".{name}{_PARTIAL}"


def _replace_with_retries(new: Path, target: Path) -> None:
    for _ in range(_REPLACE_TRIES):
        with suppress(PermissionError):
            new.replace(target)
            return
        time.sleep(_REPLACE_PAUSE_SECONDS)
    new.replace(target)
