"""Finding the files that a netlist includes, which may not lie where it says.

A stored run cannot search folders. So what was found is recorded in a small file, which is kept
with the problem's other files and is asked first.
"""

from __future__ import annotations

import json
import os
import posixpath
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from pathlib import Path

from tolerance.files.netlists.ltspice_folders import ltspice_folders
from tolerance.files.source import ProblemReadingContext
from tolerance.formats.encodings import MOST_BYTES, decode
from tolerance.formats.paths import MANIFEST, PROBLEM, input_copy_path_in_run_folder
from tolerance.spice.cards import NetlistWarningReporter
from tolerance.spice.foreign import is_encrypted, refuse_non_netlist_file
from tolerance.spice.schematics.lines import SchematicNetlist
from tolerance.spice.schematics.netlister import netlist_of_schematic
from tolerance.spice.schematics.sheet import is_schematic

_MOST_FILES = 20_000  # in all the libraries: a simulator's own has some thousands
# LTspice saves in the system's code page. Guessing that wrongly matters only in the name of a net
# or a part, so only such a name is worth a notice.
_FOREIGN_NAME = re.compile(rb"(?m)^(?:FLAG|SYMATTR InstName) .*[\x80-\xff]")
_DEFINITION = re.compile(
    rb"^(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[ \t]*\.(?:subckt|macro|model)[ \t]+([^\s(]+)",
    re.IGNORECASE | re.MULTILINE,
)


class NetlistFileFinder:
    """Finds and reads the netlist at `path`, and its included files, libraries and symbols.

    All paths are relative to the problem file.
    """

    def __init__(self, source: ProblemReadingContext, path: str, libraries: Sequence[str]) -> None:
        self._source = source
        self._path = path
        self._root = Path(source.folder)
        self._libraries = [posixpath.normpath(entry.replace("\\", "/")) for entry in libraries]
        self._record_name = f"{path}.libraries.json"
        self._defined: dict[str, set[str]] = {}  # the names in each library that has been scanned
        self.data: dict[str, bytes] = {}  # of each file that has been read
        if libraries and self._cached_file_search_results is None:
            for entry in () if source.stored else self._libraries:
                try:
                    (self._root / entry).stat()
                except (OSError, ValueError):
                    raise source.error(
                        "circuit.libraries",
                        f"there is no file or folder {entry!r}. Paths are relative to the problem "
                        "file.",
                    ) from None
            self._store_search_results({})

    def read(self, path: str) -> str:
        """Return the text of a netlist or a library, and store a copy in the problem's files."""
        data = self._source.read_and_store_file(path)
        refuse_non_netlist_file(data, path)
        text = decode(data, path)
        self.data[path] = data
        return text

    def netlist_if_schematic(
        self, warning_reporter: NetlistWarningReporter
    ) -> SchematicNetlist | None:
        """Convert the circuit's file to a netlist if it is an LTspice schematic, or return None."""
        return (
            netlist_of_schematic(self._path, self, warning_reporter) if self._is_schematic else None
        )

    def read_schematic_or_symbol(self, path: str) -> str:
        """Return the text of a schematic or a symbol, and store a copy in the problem's files."""
        try:
            self.data[path] = self._source.read_and_store_file(path)
            has_foreign_name = _FOREIGN_NAME.search(self.data[path])
            return decode(self.data[path], path if has_foreign_name else None)
        except (OSError, ValueError) as error:
            raise ValueError(f"{path}: {getattr(error, 'strerror', None) or error}") from None

    def find_schematic_or_symbol(
        self, name: str, referring_file: str, search_ltspice_folders: bool
    ) -> str | None:
        """Return the path of the symbol or sub-schematic `name` that `referring_file` uses.

        It is sought beside that file, beside the main schematic, in the libraries, and at last in
        the folders of LTspice if `search_ltspice_folders` is true. The result is None if it is not
        found.
        """
        beside = posixpath.normpath(posixpath.join(posixpath.dirname(referring_file), name))
        with suppress(OSError, ValueError):
            self._source.read_and_store_file(beside)
            return beside

        def search() -> Iterator[str | None]:
            yield from self._matching_paths_in_project_folders(name, referring_file)
            yield _path_with_longest_shared_ending(name, self._library_files)
            if search_ltspice_folders:
                yield _path_with_longest_shared_ending(name, self._ltspice_library_files)

        return self._cached_file_search(
            f"{name} in {referring_file}", lambda: next(filter(None, search()), None)
        )

    def find_misplaced_include(self, name: str, including_file: str) -> str | None:
        """Search for the included file `name`, which is missing from its stated path.

        Return its path, or None. `including_file` is the file that includes it. The search goes
        through that file's folder, the netlist's folder and the libraries, and ignores letter case.
        For a schematic, the folders of LTspice come last.
        """

        def search() -> Iterator[str | None]:
            yield from self._matching_paths_in_project_folders(name, including_file)
            wanted = posixpath.basename(posixpath.normpath(name)).lower()
            yield from (p for p in self._library_files if posixpath.basename(p).lower() == wanted)
            if self._is_schematic:
                yield _path_with_longest_shared_ending(name, self._ltspice_library_files)

        return self._cached_file_search(
            f"{name} in {including_file}",
            lambda: next((p for p in search() if p and p != including_file), None),
        )

    def find_library_defining(self, name: str) -> str | None:
        """Return the path of the first library that defines the model or subcircuit `name`."""
        if not self._libraries:
            return None
        return self._cached_file_search(
            name,
            lambda: next(
                (p for p in self._library_files if name in self._definition_names_in_library(p)),
                None,
            ),
        )

    def _matching_paths_in_project_folders(
        self, name: str, referring_file: str
    ) -> Iterator[str | None]:
        """Search for the file `name` near `referring_file` and the main netlist.

        `referring_file` is the file that refers to it. Each attempt drops one more leading folder
        from `name`, and yields the path found or None.
        """
        parts = posixpath.normpath(name).strip("/").split("/")
        for folder in map(posixpath.dirname, (referring_file, self._path)):
            yield from (self._find_ignoring_case(folder, parts[i:]) for i in range(len(parts)))

    @cached_property
    def _is_schematic(self) -> bool:
        return is_schematic(self._source.read_and_store_file(self._path))

    @cached_property
    def _ltspice_library_files(self) -> list[str]:
        walks = (islice(self._files_under(folder), _MOST_FILES) for folder in ltspice_folders())
        return [path for walk in walks for path in walk]

    def _cached_file_search(self, search_key: str, search: Callable[[], str | None]) -> str | None:
        """Return the cached result of a search for a file, or call `search` and cache it.

        `search_key` is the key in the cache. The cache is saved with a run's results, since the
        original folders cannot be searched when those are opened again.
        """
        record = self._cached_file_search_results or {}
        if search_key in record or self._source.stored:
            return record.get(search_key)
        path = search()
        if path:
            self._store_search_results(record | {search_key: path})
        return path

    @cached_property
    def _cached_file_search_results(self) -> dict[str, str] | None:
        with suppress(OSError, ValueError, AttributeError):
            record = json.loads(self._source.read_and_store_file(self._record_name))
            return {question: str(path) for question, path in record.items()}
        return None

    def _store_search_results(self, path_by_search_key: dict[str, str]) -> None:
        self._cached_file_search_results = path_by_search_key
        self._source.files[input_copy_path_in_run_folder(self._record_name)] = json.dumps(
            path_by_search_key, indent=1
        ).encode()

    def _find_ignoring_case(self, path: str, path_components: list[str]) -> str | None:
        """Follow `path_components` down from the folder `path` to a file, ignoring letter case."""
        for part in path_components:
            try:
                names = ["..", *sorted(inner.name for inner in (self._root / path).iterdir())]
            except (OSError, ValueError):
                return None
            matches = [part] if part in names else [n for n in names if n.lower() == part.lower()]
            if not matches:
                return None
            path = posixpath.normpath(posixpath.join(path, matches[0]))
        return path if (self._root / path).is_file() else None

    @cached_property
    def _library_files(self) -> list[str]:
        walked = (path for entry in self._libraries for path in self._files_under(entry))
        files = list(islice(walked, _MOST_FILES + 1))
        if len(files) > _MOST_FILES:
            raise self._source.error(
                "circuit.libraries",
                f"hold more than the limit of {_MOST_FILES} files; name smaller folders",
            )
        return files

    def _files_under(self, file_or_folder: str) -> Iterator[str]:
        if (self._root / file_or_folder).is_file():
            yield file_or_folder
        for folder, inner, names in os.walk(self._root / file_or_folder):
            if {MANIFEST, PROBLEM} <= {*names}:  # a stored run, whose copies may be out of date
                inner.clear()
                continue
            inner[:] = sorted(name for name in inner if not name.startswith("."))
            below = Path(folder).relative_to(self._root / file_or_folder).as_posix()
            yield from (
                posixpath.normpath(f"{file_or_folder}/{below}/{name}") for name in sorted(names)
            )

    def _definition_names_in_library(self, path: str) -> set[str]:
        """Return the subcircuits and models that a library defines, in lower case."""
        if path not in self._defined:
            file = self._root / path
            data = b""
            with suppress(OSError):
                if file.is_file() and file.stat().st_size <= MOST_BYTES:
                    data = file.read_bytes()
            plain = data.replace(b"\0", b"").replace(b"\r", b"\n")  # UTF-16 then reads as ASCII
            names = _DEFINITION.findall(re.sub(rb"\xc2?\xa0", b" ", plain))  # no-break spaces
            if is_encrypted(data):  # Its names are hidden, but such a file is named for its model.
                names = [file.stem.encode()]
            self._defined[path] = {name.decode(errors="replace").lower() for name in names}
        return self._defined[path]


def _path_with_longest_shared_ending(name: str, paths: Sequence[str]) -> str | None:
    """Return the one of `paths` that shares the most trailing path components with `name`.

    Return None if no path has the same file name.
    """
    parts = posixpath.normpath(name).lower().strip("/").split("/")
    endings = ["/" + "/".join(parts[first:]) for first in range(len(parts))]
    named = [path for path in paths if f"/{path.lower()}".endswith(endings[-1])]
    return next((p for ending in endings for p in named if f"/{p.lower()}".endswith(ending)), None)
