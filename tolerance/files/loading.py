"""Reading a problem file."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from pathlib import Path, PurePath
from typing import Any

from tolerance.errors import InputError
from tolerance.files.constraints import read_constraint, require_feasible
from tolerance.files.correlations import read_correlations
from tolerance.files.doubts import warn_of_doubts
from tolerance.files.kinds import KINDS
from tolerance.files.parameters import ParameterReader
from tolerance.files.schema import MOST_PROBLEM_BYTES, ProblemTable
from tolerance.files.source import Function, ProblemSource, Reader
from tolerance.files.specs import read_specs
from tolerance.files.stages import read_stages
from tolerance.formats.encodings import MOST_BYTES, decode
from tolerance.formats.paths import LATER_RESERVED, stored_name
from tolerance.formats.revisions import LATEST_REVISION
from tolerance.problem.problem import ToleranceProblem


def files_in(folder: Path) -> Reader:
    """Return a reader of the files that a problem in `folder` refers to."""

    def read(name: str) -> bytes:
        kept = folder / stored_name(name)  # a run's design finds the run's own copy
        return _read(kept if kept.is_file() else folder / name.replace("\\", "/"))

    return read


def read_file(path: str | os.PathLike[str], function: Function | None) -> ToleranceProblem:
    """Read the problem file at `path`, and the files beside it that it refers to."""
    file = Path(path)
    label = os.fspath(path)
    text = _read_text(label, lambda: _read(file))
    return parse_problem(text, label, files_in(file.parent), function, file.absolute().parent)


def read_stored(
    name: str,
    read: Reader,
    label: str,
    function: Function | None = None,
    revision: int = LATEST_REVISION,
) -> ToleranceProblem:
    """Read the problem file `name` from a stored run, whose files `read` returns."""
    text = _read_text(label, lambda: read(name))

    def read_copy(path: str) -> bytes:
        try:
            return read(stored_name(path))
        except FileNotFoundError:
            if stored_name(path) == stored_name(path, LATER_RESERVED):
                raise
            return read(stored_name(path, LATER_RESERVED))

    return parse_problem(text, label, read_copy, function, stored=True, revision=revision)


def parse_problem(
    text: str,
    label: str,
    read: Reader,
    function: Function | None = None,
    folder: Path | None = None,
    stored: bool = False,
    revision: int = LATEST_REVISION,
) -> ToleranceProblem:
    """Read and validate the problem in `text`.

    `label` is the file's name in messages, and its stem is the problem's default name. `read` is
    given each path that the text refers to, as it is written there. `folder` is where
    those files lie, and by default that of `label`.
    """
    source = ProblemSource(label, read, function, folder, stored, revision)
    table = source.table("", ProblemTable, _parse_toml(source, text))
    source.specs = table.specs
    references = ParameterReader(source, table.parameters, table.conditions)
    kind = source.choice("circuit.kind", table.circuit.get("kind"), KINDS, "kind")
    if function and (kind != "python" or not callable(function)):
        raise source.error("circuit.kind", 'a function can be passed in only for kind = "python"')
    circuit = dict(table.circuit)
    stability = circuit.pop("stability", "check")
    source.choice("circuit.stability", stability, ("check", "ignore"), "choice")
    model = import_module(f"tolerance.files.kinds.{kind}").read(source, circuit, references)
    specs = read_specs(source, table.specs, model)
    parameters = references.build()
    constraints = tuple(
        read_constraint(source, f"constraints[{number}]", entry, parameters)
        for number, entry in enumerate(table.constraints, 1)
    )
    name = table.name or PurePath(label).stem
    problem = ToleranceProblem(name, parameters, model, specs, constraints, text, source.files)
    stages = read_stages(source, table.stages, list(problem.names))
    with source.at("circuit"):
        model = model.prepare_for(problem.usage)
    correlations = read_correlations(source, table.correlations, parameters)
    problem = replace(
        problem,
        model=model,
        stages=stages,
        correlations=correlations,
        rewriter=source.rewriter,
        ignores_stability=stability == "ignore",
        function=function,
        folder=source.folder,
    )
    require_feasible(source, problem)
    warn_of_doubts(source, problem)
    return replace(problem, basis=source.basis)


def _read(file: Path) -> bytes:
    """Read the file, or just enough of it to show that it is too large."""
    if file.is_dir():
        raise IsADirectoryError("it is a folder, not a file")
    with file.open("rb") as stream:
        return stream.read(MOST_BYTES + 1)


def _read_text(label: str, read: Callable[[], bytes]) -> str:
    try:
        return decode(read(), label, MOST_PROBLEM_BYTES)
    except OSError as error:
        reason = f"cannot be read: {error.strerror or error}; check the path"
    except ValueError as error:
        reason = str(error)
    raise InputError(f"{label}: {reason}")


def _parse_toml(source: ProblemSource, text: str) -> dict[str, Any]:
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise source.error("", "not valid TOML: its brackets are nested too deeply") from None
    except ValueError as error:
        last = text.rstrip().count("\n") + 1
        reason = str(error).replace("end of document", f"line {last}, the end of the file")
        raise source.error(
            "",
            f"not valid TOML: {reason}. Quantities with units need straight quotes, as in "
            '"4.7 nH", and numbers a decimal point.',
        ) from None
    if not document:
        raise source.error("", "is empty; a problem needs a [circuit] and at least one [[specs]]")
    return document
