"""Reading TOML, and merging in the files that a problem file names under `include`."""

from __future__ import annotations

import posixpath
import tomllib
from collections.abc import Iterator
from typing import Any

from tolerance.files.schema import MOST_PROBLEM_BYTES
from tolerance.files.source import ProblemSource
from tolerance.formats.encodings import decode
from tolerance.formats.paths import stored_name
from tolerance.problem.problem import ToleranceProblem

MOST_INCLUDES = 100  # A board shares a handful of files. More are a circle through links.
_DEEPEST = 20  # tables within one another; a problem file needs five
_PATH_KEYS = ("bom", "file", "files", "template", "libraries")
# The entries of these tables have names that the user chose, which may be like a key for a path.
_TABLES_WITHOUT_PATHS = ("parameters", "conditions", "formulas", "parts", "constraints")
# An entry of these tables may be written as this one of its keys alone.
_SHORT_FORMS = {"parameters": "value", "circuit.tolerances": "tolerance"}
_RIVAL_KEYS = {"tolerance": "range", "range": "tolerance"}
_NETLIST_KEYS = ("tolerances", "libraries", "subcircuits")

Document = dict[str, Any]


def read_document(source: ProblemSource, text: str) -> Document:
    """Parse a problem file's TOML `text`, and merge in the files that it includes.

    The file that each key came from is recorded in `source`, for error messages.
    """
    with source.at(""):
        document = parse_toml(text)
    if not document:
        raise source.error(
            "", "is empty; a problem needs a [circuit] or [formulas], and at least one [[specs]]"
        )
    if "include" not in document:
        return document
    files = list(_in_order_of_precedence(source, document, [], set()))
    merged: Document = {}
    for path, tables in files:
        _Merger(source, path).merge("", merged, tables)
    _leave_out_netlist_keys(source, merged)
    return merged


def tables_of(problem: ToleranceProblem) -> Document:
    """Return a loaded problem's TOML as a dict, with its included files merged in."""
    source = ProblemSource(problem.name, lambda path: problem.files[stored_name(path)])
    return read_document(source, problem.text)


def parse_toml(text: str) -> Document:
    """Parse TOML text into a dict, or raise ValueError with advice on the syntax."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("not valid TOML: its brackets are nested too deeply") from None
    except ValueError as error:
        last = text.rstrip().count("\n") + 1
        reason = str(error).replace("end of document", f"line {last}, the end of the file")
        raise ValueError(
            f"not valid TOML: {reason}. Quantities with units need straight quotes, as in "
            '"4.7 nH", and numbers a decimal point.'
        ) from None


def _in_order_of_precedence(
    source: ProblemSource, document: Document, chain: list[str], seen: set[str]
) -> Iterator[tuple[str, Document]]:
    """Yield (path, TOML tables) for each included file, and last for `document` itself.

    A later file overrides an earlier one. `chain` lists the includes that led to `document`, and is
    empty for the problem file. A file is yielded only once.
    """
    here = chain[-1] if chain else ""
    key = f"{here}: include" if here else "include"
    given = document.pop("include", [])
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise source.error(key, 'must be a list of files, like ["../parts.toml"]')
    for name in names:
        path = _path_from_problem_folder(here, name)
        if path in chain:
            circle = " -> ".join([*chain[chain.index(path) :], path])
            raise source.error(
                key, f"the files include one another in a circle: {circle}; take one include out"
            )
        if path in seen:
            continue
        seen.add(path)
        if len(seen) > MOST_INCLUDES:
            raise source.error(key, f"leads to more than the limit of {MOST_INCLUDES} files")
        data = source.data(key, path)
        with source.at(path):
            inner = parse_toml(decode(data, path, MOST_PROBLEM_BYTES))
        inner.pop("name", None)  # It names that file, and not each problem that includes it.
        yield from _in_order_of_precedence(source, inner, [*chain, path], seen)
        source.includers[path] = here
    yield here, document


def _path_from_problem_folder(file: str, name: str) -> str:
    """Convert the path `name`, relative to `file`, into one relative to the problem file."""
    return posixpath.normpath(posixpath.join(posixpath.dirname(file), name.replace("\\", "/")))


class _Merger:
    """Merges one included file into the TOML read so far, overriding keys that both have."""

    def __init__(self, source: ProblemSource, path: str) -> None:
        self._source = source
        self._path = path

    def merge(self, key: str, merged: Document, tables: Document, depth: int = 0) -> None:
        """Copy the entries of `tables` into `merged` recursively, replacing those that it has.

        `key` is the dotted key of both within the problem file.
        """
        if depth > _DEEPEST:
            raise self._source.error(self._path, f"has tables nested more than {_DEEPEST} deep")
        for name, rival in _RIVAL_KEYS.items():
            if name in tables and rival not in tables and depth > 1:
                merged.pop(rival, None)
        for name, given in tables.items():
            inner = f"{key}.{name}".lstrip(".")
            if key in _SHORT_FORMS and name in merged:
                merged[name] = self._expand_short_form(key, merged[name])
                given = self._expand_short_form(key, given)
            if isinstance(given, dict):
                if not isinstance(merged.get(name), dict):
                    merged[name] = {}
                self.merge(inner, merged[name], given, depth + 1)
            elif not key and _is_list_of_tables(given):
                merged[name] = self._join_table_arrays(inner, given, merged.get(name))
            else:
                given = self._with_rebased_paths(inner, given)
                if name in merged and merged[name] != given:
                    self._warn_of_conflict(inner)
                merged[name] = given
            self._source.key_files[inner] = self._path

    @staticmethod
    def _expand_short_form(key: str, entry: object) -> Document:
        """Expand a short entry like `R1 = "1k"` to the table `{ value = "1k" }`."""
        return entry if isinstance(entry, dict) else {_SHORT_FORMS[key]: entry}

    def _join_table_arrays(
        self, key: str, entries: list[Document], before: object
    ) -> list[Document]:
        """Concatenate two arrays of tables, such as [[specs]]: `entries` first, then `before`.

        `entries` come from this file, and `before` from the files merged earlier. The problem file
        is merged last, so its tables keep their numbers in messages.
        """
        earlier = before if isinstance(before, list) else []
        files = self._source.key_files
        paths = [self._path] * len(entries)
        paths += [files.get(f"{key}[{number}]", "") for number in range(1, len(earlier) + 1)]
        files |= {f"{key}[{number}]": path for number, path in enumerate(paths, 1)}
        return [*self._with_rebased_paths(key, entries), *earlier]

    def _with_rebased_paths(self, key: str, given: Any, depth: int = 0) -> Any:
        """Return the value at `key`, with any path in it made relative to the problem file."""
        if not self._path or key.partition(".")[0] in _TABLES_WITHOUT_PATHS or depth > _DEEPEST:
            return given
        if isinstance(given, dict):
            return {
                n: self._with_rebased_paths(f"{key}.{n}", v, depth + 1) for n, v in given.items()
            }
        if isinstance(given, list):
            return [self._with_rebased_paths(key, entry, depth + 1) for entry in given]
        is_path = isinstance(given, str) and key.rpartition(".")[2] in _PATH_KEYS
        return _path_from_problem_folder(self._path, given) if is_path else given

    def _warn_of_conflict(self, key: str) -> None:
        """Warn if two included files set `key` differently, and neither includes the other."""
        other = self._source.file_of(key)
        includer = other
        while includer and includer != self._path:
            includer = self._source.includers[includer]
        if includer != self._path:
            self._source.warn(f"{other} and {self._path} differ in {key}. The second is used.")


def _is_list_of_tables(given: object) -> bool:
    return isinstance(given, list) and all(isinstance(entry, dict) for entry in given)


def _leave_out_netlist_keys(source: ProblemSource, document: Document) -> None:
    """Drop included [circuit] keys that only apply to netlists, if the kind is not "spice"."""
    circuit = document.get("circuit")
    if not isinstance(circuit, dict) or circuit.get("kind") == "spice":
        return
    for name in _NETLIST_KEYS:
        if name in circuit and source.file_of(f"circuit.{name}"):
            del circuit[name]
    if not circuit:
        del document["circuit"]
