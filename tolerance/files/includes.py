"""Reading TOML, and merging in the files that a problem file names under `include`."""

from __future__ import annotations

import posixpath
import tomllib
from collections.abc import Iterator
from typing import Any

from tolerance.files.schema import MOST_PROBLEM_BYTES
from tolerance.files.source import ProblemReadingContext
from tolerance.formats.encodings import decode
from tolerance.formats.paths import input_copy_path_in_run_folder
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


def parse_toml_with_includes(problem_file: ProblemReadingContext, text: str) -> Document:
    """Parse a problem file's TOML `text`, and merge in the files that it includes.

    The file that each key came from is recorded in `problem_file`, for error messages.
    """
    with problem_file.raising_input_errors_for_key(""):
        document = parse_toml(text)
    if not document:
        raise problem_file.error(
            "", "is empty; a problem needs a [circuit] or [formulas], and at least one [[specs]]"
        )
    if "include" not in document:
        return document
    files = list(_included_files_in_merge_order(problem_file, document, [], set()))
    merged: Document = {}
    for path, tables in files:
        _IncludedFileMerger(problem_file, path).merge("", merged, tables)
    _drop_inapplicable_netlist_keys(problem_file, merged)
    return merged


def merged_toml_tables_of(problem: ToleranceProblem) -> Document:
    """Return a loaded problem's TOML as a dict, with its included files merged in."""
    source = ProblemReadingContext(
        problem.name, lambda path: problem.files[input_copy_path_in_run_folder(path)]
    )
    return parse_toml_with_includes(source, problem.text)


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


def _included_files_in_merge_order(
    problem_file: ProblemReadingContext,
    document: Document,
    include_chain: list[str],
    seen: set[str],
) -> Iterator[tuple[str, Document]]:
    """Yield (path, TOML tables) for each included file, and last for `document` itself.

    A later file overrides an earlier one. `include_chain` lists the includes that led to
    `document`, and is empty for the problem file. A file is yielded only once.
    """
    here = include_chain[-1] if include_chain else ""
    key = f"{here}: include" if here else "include"
    given = document.pop("include", [])
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise problem_file.error(key, 'must be a list of files, like ["../parts.toml"]')
    for name in names:
        path = _path_from_problem_folder(here, name)
        if path in include_chain:
            circle = " -> ".join([*include_chain[include_chain.index(path) :], path])
            raise problem_file.error(
                key, f"the files include one another in a circle: {circle}; take one include out"
            )
        if path in seen:
            continue
        seen.add(path)
        if len(seen) > MOST_INCLUDES:
            raise problem_file.error(key, f"leads to more than the limit of {MOST_INCLUDES} files")
        data = problem_file.read_file_bytes(key, path)
        with problem_file.raising_input_errors_for_key(path):
            inner = parse_toml(decode(data, path, MOST_PROBLEM_BYTES))
        inner.pop("name", None)  # It names that file, and not each problem that includes it.
        yield from _included_files_in_merge_order(problem_file, inner, [*include_chain, path], seen)
        problem_file.includers[path] = here
    yield here, document


def _path_from_problem_folder(file: str, name: str) -> str:
    """Convert the path `name`, relative to `file`, into one relative to the problem file."""
    return posixpath.normpath(posixpath.join(posixpath.dirname(file), name.replace("\\", "/")))


class _IncludedFileMerger:
    """Merges one included file into the TOML read so far, overriding keys that both have."""

    def __init__(self, source: ProblemReadingContext, path: str) -> None:
        self._source = source
        self._path = path

    def merge(
        self, toml_key: str, target_tables: Document, new_tables: Document, depth: int = 0
    ) -> None:
        """Copy the entries of `new_tables` into `target_tables` recursively.

        They replace any entries that are there already. `toml_key` is the dotted key of both tables
        within the problem file.
        """
        if depth > _DEEPEST:
            raise self._source.error(self._path, f"has tables nested more than {_DEEPEST} deep")
        for name, rival in _RIVAL_KEYS.items():
            if name in new_tables and rival not in new_tables and depth > 1:
                target_tables.pop(rival, None)
        for name, given in new_tables.items():
            inner = f"{toml_key}.{name}".lstrip(".")
            if toml_key in _SHORT_FORMS and name in target_tables:
                target_tables[name] = self._expand_short_form(toml_key, target_tables[name])
                given = self._expand_short_form(toml_key, given)
            if isinstance(given, dict):
                if not isinstance(target_tables.get(name), dict):
                    target_tables[name] = {}
                self.merge(inner, target_tables[name], given, depth + 1)
            elif not toml_key and _is_list_of_tables(given):
                target_tables[name] = self._join_table_arrays(inner, given, target_tables.get(name))
            else:
                given = self._with_rebased_paths(inner, given)
                if name in target_tables and target_tables[name] != given:
                    self._warn_of_conflict(inner)
                target_tables[name] = given
            self._source.key_files[inner] = self._path

    @staticmethod
    def _expand_short_form(toml_key: str, toml_entry: object) -> Document:
        """Expand a short entry like `R1 = "1k"` to the table `{ value = "1k" }`."""
        return toml_entry if isinstance(toml_entry, dict) else {_SHORT_FORMS[toml_key]: toml_entry}

    def _join_table_arrays(
        self, toml_key: str, new_tables: list[Document], earlier_tables: object
    ) -> list[Document]:
        """Concatenate two arrays of tables, such as [[specs]], with `new_tables` first.

        `new_tables` come from this file, and `earlier_tables` from the files merged earlier. The
        problem file is merged last, so its tables keep their numbers in messages.
        """
        earlier = earlier_tables if isinstance(earlier_tables, list) else []
        files = self._source.key_files
        paths = [self._path] * len(new_tables)
        paths += [files.get(f"{toml_key}[{number}]", "") for number in range(1, len(earlier) + 1)]
        files |= {f"{toml_key}[{number}]": path for number, path in enumerate(paths, 1)}
        return [*self._with_rebased_paths(toml_key, new_tables), *earlier]

    def _with_rebased_paths(self, toml_key: str, toml_value: Any, depth: int = 0) -> Any:
        """Return the value at `toml_key`, with any path in it made relative to the problem file."""
        if (
            not self._path
            or toml_key.partition(".")[0] in _TABLES_WITHOUT_PATHS
            or depth > _DEEPEST
        ):
            return toml_value
        if isinstance(toml_value, dict):
            return {
                n: self._with_rebased_paths(f"{toml_key}.{n}", v, depth + 1)
                for n, v in toml_value.items()
            }
        if isinstance(toml_value, list):
            return [self._with_rebased_paths(toml_key, entry, depth + 1) for entry in toml_value]
        is_path = isinstance(toml_value, str) and toml_key.rpartition(".")[2] in _PATH_KEYS
        return _path_from_problem_folder(self._path, toml_value) if is_path else toml_value

    def _warn_of_conflict(self, toml_key: str) -> None:
        """Warn if two included files set `toml_key` differently, and neither includes the other."""
        other = self._source.included_file_defining(toml_key)
        includer = other
        while includer and includer != self._path:
            includer = self._source.includers[includer]
        if includer != self._path:
            self._source.warn(f"{other} and {self._path} differ in {toml_key}. The second is used.")


def _is_list_of_tables(toml_value: object) -> bool:
    return isinstance(toml_value, list) and all(isinstance(entry, dict) for entry in toml_value)


def _drop_inapplicable_netlist_keys(
    problem_file: ProblemReadingContext, document: Document
) -> None:
    """Drop included [circuit] keys that only apply to netlists, if the kind is not "spice"."""
    circuit = document.get("circuit")
    if not isinstance(circuit, dict) or circuit.get("kind") == "spice":
        return
    for name in _NETLIST_KEYS:
        if name in circuit and problem_file.included_file_defining(f"circuit.{name}"):
            del circuit[name]
    if not circuit:
        del document["circuit"]
