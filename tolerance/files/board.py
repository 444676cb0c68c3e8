"""Finding and reading the problem files of a board."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from tolerance.errors import InputError, user_facing_error_message
from tolerance.files.document import merge_document_tables, read_document_table
from tolerance.files.includes import Document, parse_toml_with_includes
from tolerance.files.loading import file_reader_for, read_problem_text
from tolerance.files.problem import Problem, load_without_calling_simulator
from tolerance.files.schema import ProblemTable
from tolerance.files.source import ProblemReadingContext
from tolerance.formats.paths import BOARD, MANIFEST, PROBLEM, STUDY
from tolerance.results.board import DocumentMetadata

MOST_FILES = 1000  # twenty times a large board; more means that the wrong folder was given
_FILES_OF_OTHER_TOOLS = ("pyproject.toml", "ruff.toml", "Cargo.toml")


@dataclass
class BoardFile:
    """One TOML file among the problem files that together describe a circuit board."""

    path: Path
    name: str  # of its analysis
    tables: Document = field(default_factory=dict)  # with those of the files that it includes
    includes: set[Path] = field(default_factory=set)
    head: DocumentMetadata = field(default_factory=DocumentMetadata)
    problem: Problem | None = None
    fault: str = ""  # why it cannot be read

    @property
    def defines_a_circuit(self) -> bool:
        """Whether the file's [circuit] table describes an actual circuit.

        Keys that several problem files may share, such as `tolerances` and `libraries`, do not
        count.
        """
        circuit = self.tables.get("circuit", {})
        shared = {"tolerances", "libraries", "subcircuits", "stability"}
        return not isinstance(circuit, dict) or bool(circuit.keys() - shared)

    @property
    def has_specs_or_stress_rules(self) -> bool:
        """Whether the file has [[specs]], or has both a circuit and a [stress] table."""
        return bool(self.tables.get("specs")) or (
            "stress" in self.tables and self.defines_a_circuit
        )

    @property
    def holds_only_shared_tables(self) -> bool:
        """Whether the file has only tables for other files to include, and nothing to analyse.

        It is false for a file with an unknown key, since that may be a misspelt [circuit] or
        [[specs]].
        """
        is_spelt_right = self.tables.keys() <= {*ProblemTable.model_fields, "bom"}
        has_work = self.defines_a_circuit or self.tables.keys() & {"formulas", "specs", "benches"}
        return is_spelt_right and not has_work and not self.fault


@dataclass(frozen=True)
class ClassifiedBoardFiles:
    """A circuit board's TOML files, split into problems to analyse and files only included."""

    name: str
    analyses: list[BoardFile]  # each with a name that no other has
    passed_over: list[str]
    head: DocumentMetadata
    warnings: list[str]


def read_problem_files_of_board(paths: Sequence[Path]) -> ClassifiedBoardFiles:
    """Read the problem files that `paths` name, and those in and below the folders among them.

    No simulator is needed. A problem's simulator is tried and set up later, on the machine that
    checks that problem.
    """
    files = [_read_board_file(path) for path in _distinct_toml_files(paths)]
    included = {path for file in files for path in file.includes}
    analyses = []
    shared = []
    for file in files:
        is_included = file.path.resolve() in included
        if not (
            file.holds_only_shared_tables or (is_included and not file.has_specs_or_stress_rules)
        ):
            _load_problem_or_record_error(file)
        # An included file is an analysis too if it has limits and is a whole problem by itself.
        if file.problem or (file.fault and not is_included):
            analyses.append(file)
        else:
            shared.append(file)
    if not analyses:
        places = ", ".join(map(str, paths))
        raise InputError(f"{places}: has no problem file; give the folder of the .toml files")
    root = Path(os.path.commonpath([file.path.absolute().parent for file in files]))
    _make_names_unique(analyses, root)
    head, warnings = merge_document_tables(file.head for file in (*shared, *analyses))
    warnings += [
        f"{file.path} has limits, but is checked only within the files that include it. "
        f"By itself it cannot be read: {file.fault}"
        for file in shared
        if file.has_specs_or_stress_rules and file.fault
    ]
    passed_over = [file.path.as_posix() for file in shared]
    return ClassifiedBoardFiles(
        root.resolve().name or "board", analyses, passed_over, head, warnings
    )


def _distinct_toml_files(paths: Sequence[Path]) -> list[Path]:
    """Return each file once, however many of the paths lead to it."""
    by_real_path: dict[Path, Path] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: there is no such file or folder; check the path")
        for file in _toml_files_in_folder(path, set()) if path.is_dir() else [path]:
            by_real_path.setdefault(file.resolve(), file)
            if len(by_real_path) > MOST_FILES:
                raise InputError(f"{path}: leads to more than the limit of {MOST_FILES} files")
    return list(by_real_path.values())


def _toml_files_in_folder(folder: Path, visited: set[Path]) -> Iterator[Path]:
    """Yield the TOML files in and below a folder, but not hidden ones or those of stored runs."""
    visited.add(folder.resolve())
    try:
        entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror or error}") from None
    names = {entry.name for entry in entries}
    if names & {BOARD, STUDY, "pyvenv.cfg"} or names >= {MANIFEST, PROBLEM}:
        return
    for entry in entries:
        if entry.is_dir():
            if entry.resolve() not in visited:
                yield from _toml_files_in_folder(entry, visited)
        elif entry.suffix.lower() == ".toml" and entry.name not in _FILES_OF_OTHER_TOOLS:
            yield entry


def _read_board_file(path: Path) -> BoardFile:
    """Parse a TOML file and record which files it includes, without loading its circuit."""
    file = BoardFile(path, path.stem)
    read = file_reader_for(path.parent)
    source = ProblemReadingContext(str(path), read)
    try:
        file.tables = parse_toml_with_includes(
            source, read_problem_text(str(path), lambda: read(path.name))
        )
        file.head = read_document_table(source, file.tables.get("document", {}))
    except InputError as error:
        file.fault = str(error)
    file.includes = {(path.parent / name).resolve() for name in source.includers}
    name = file.tables.get("name")
    if name and isinstance(name, str):
        file.name = name
    return file


def _load_problem_or_record_error(file: BoardFile) -> None:
    if file.fault:
        return
    try:
        file.problem = load_without_calling_simulator(file.path)
    except Exception as error:  # whatever is wrong with one file, the others go on
        file.fault = user_facing_error_message(error)


def _make_names_unique(problem_files: list[BoardFile], root: Path) -> None:
    """Rename problems that share a name, giving each its file's path as its name.

    Unlike a serial number, a path stays the same when other files are added or removed.
    """
    for with_suffix in (False, True):
        counts = Counter(file.name for file in problem_files)
        for file in [file for file in problem_files if counts[file.name] > 1]:
            path = file.path.absolute().relative_to(root)
            file.name = (path if with_suffix else path.with_suffix("")).as_posix()
            if file.problem:
                file.problem = replace(file.problem, name=file.name)
