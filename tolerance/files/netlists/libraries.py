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
from tolerance.files.source import ProblemSource
from tolerance.formats.encodings import MOST_BYTES, decode
from tolerance.formats.paths import MANIFEST, PROBLEM, stored_name
from tolerance.spice.cards import Notices
from tolerance.spice.foreign import is_encrypted, require_netlist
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


class NetlistFiles:
    """Finds and reads the netlist at `path`, and its included files, libraries and symbols.

    All paths are relative to the problem file.
    """

    def __init__(self, source: ProblemSource, path: str, libraries: Sequence[str]) -> None:
        self._source = source
        self._path = path
        self._root = Path(source.folder)
        self._libraries = [posixpath.normpath(entry.replace("\\", "/")) for entry in libraries]
        self._record_name = f"{path}.libraries.json"
        self._defined: dict[str, set[str]] = {}  # the names in each library that has been scanned
        self.data: dict[str, bytes] = {}  # of each file that has been read
        if libraries and self._record is None:
            for entry in () if source.stored else self._libraries:
                try:
                    (self._root / entry).stat()
                except (OSError, ValueError):
                    raise source.error(
                        "circuit.libraries",
                        f"there is no file or folder {entry!r}. Paths are relative to the problem "
                        "file.",
                    ) from None
            self._store_record({})

    def read(self, path: str) -> str:
        """Return the text of a netlist or a library, and store a copy in the problem's files."""
        data = self._source.read_and_keep(path)
        require_netlist(data, path)
        text = decode(data, path)
        self.data[path] = data
        return text

    def schematic(self, notices: Notices) -> SchematicNetlist | None:
        """Convert the circuit's file to a netlist if it is an LTspice schematic, or return None."""
        return netlist_of_schematic(self._path, self, notices) if self._is_schematic else None

    def read_drawing(self, path: str) -> str:
        """Return the text of a schematic or a symbol, and store a copy in the problem's files."""
        try:
            self.data[path] = self._source.read_and_keep(path)
            has_foreign_name = _FOREIGN_NAME.search(self.data[path])
            return decode(self.data[path], path if has_foreign_name else None)
        except (OSError, ValueError) as error:
            raise ValueError(f"{path}: {getattr(error, 'strerror', None) or error}") from None

    def find_drawing(self, name: str, user: str, installed: bool) -> str | None:
        """Return the path of the symbol or sub-schematic `name` that the file `user` uses.

        It is sought beside that file, beside the main schematic, in the libraries, and at last in
        the folders of LTspice if `installed` is true. The result is None if it is not found.
        """
        beside = posixpath.normpath(posixpath.join(posixpath.dirname(user), name))
        with suppress(OSError, ValueError):
            self._source.read_and_keep(beside)
            return beside

        def search() -> Iterator[str | None]:
            yield from self._nearby_matches(name, user)
            yield _closest_match(name, self._library_files)
            if installed:
                yield _closest_match(name, self._installed_files)

        return self._look_up(f"{name} in {user}", lambda: next(filter(None, search()), None))

    def elsewhere(self, name: str, including: str) -> str | None:
        """Search for the included file `name`, which is missing from its stated path.

        Return its path, or None. `including` is the file that includes it. The search goes through
        that file's folder, the netlist's folder and the libraries, and ignores letter case. For a
        schematic, the folders of LTspice come last.
        """

        def search() -> Iterator[str | None]:
            yield from self._nearby_matches(name, including)
            wanted = posixpath.basename(posixpath.normpath(name)).lower()
            yield from (p for p in self._library_files if posixpath.basename(p).lower() == wanted)
            if self._is_schematic:
                yield _closest_match(name, self._installed_files)

        return self._look_up(
            f"{name} in {including}",
            lambda: next((p for p in search() if p and p != including), None),
        )

    def defining(self, name: str) -> str | None:
        """Return the path of the first library that defines the model or subcircuit `name`."""
        if not self._libraries:
            return None
        return self._look_up(
            name, lambda: next((p for p in self._library_files if name in self._names_in(p)), None)
        )

    def _nearby_matches(self, name: str, user: str) -> Iterator[str | None]:
        """Yield paths at which the file `name` exists, near the file `user` or the main netlist.

        Each attempt drops one more leading folder from `name`. An attempt that fails yields None.
        """
        parts = posixpath.normpath(name).strip("/").split("/")
        for folder in map(posixpath.dirname, (user, self._path)):
            yield from (self._find_ignoring_case(folder, parts[i:]) for i in range(len(parts)))

    @cached_property
    def _is_schematic(self) -> bool:
        return is_schematic(self._source.read_and_keep(self._path))

    @cached_property
    def _installed_files(self) -> list[str]:
        walks = (islice(self._files_under(folder), _MOST_FILES) for folder in ltspice_folders())
        return [path for walk in walks for path in walk]

    def _look_up(self, question: str, search: Callable[[], str | None]) -> str | None:
        """Return the cached result of a search for a file, or call `search` and cache its result.

        `question` is the key in the cache. The cache is stored with the problem, since a stored run
        cannot search folders.
        """
        record = self._record or {}
        if question in record or self._source.stored:
            return record.get(question)
        path = search()
        if path:
            self._store_record(record | {question: path})
        return path

    @cached_property
    def _record(self) -> dict[str, str] | None:
        with suppress(OSError, ValueError, AttributeError):
            record = json.loads(self._source.read_and_keep(self._record_name))
            return {question: str(path) for question, path in record.items()}
        return None

    def _store_record(self, record: dict[str, str]) -> None:
        self._record = record
        self._source.files[stored_name(self._record_name)] = json.dumps(record, indent=1).encode()

    def _find_ignoring_case(self, path: str, parts: list[str]) -> str | None:
        """Follow `parts` down from the folder `path` to a file, ignoring letter case."""
        for part in parts:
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

    def _files_under(self, entry: str) -> Iterator[str]:
        if (self._root / entry).is_file():
            yield entry
        for folder, inner, names in os.walk(self._root / entry):
            if {MANIFEST, PROBLEM} <= {*names}:  # a stored run, whose copies may be out of date
                inner.clear()
                continue
            inner[:] = sorted(name for name in inner if not name.startswith("."))
            below = Path(folder).relative_to(self._root / entry).as_posix()
            yield from (posixpath.normpath(f"{entry}/{below}/{name}") for name in sorted(names))

    def _names_in(self, path: str) -> set[str]:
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


def _closest_match(name: str, paths: Sequence[str]) -> str | None:
    """Return the one of `paths` that shares the most trailing path components with `name`.

    Return None if no path has the same file name.
    """
    parts = posixpath.normpath(name).lower().strip("/").split("/")
    endings = ["/" + "/".join(parts[first:]) for first in range(len(parts))]
    named = [path for path in paths if f"/{path.lower()}".endswith(endings[-1])]
    return next((p for ending in endings for p in named if f"/{p.lower()}".endswith(ending)), None)
