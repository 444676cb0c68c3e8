"""Reading a problem file."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Callable
from importlib import import_module
from pathlib import Path, PurePosixPath

from tolerance.problems.constraints import read_constraint, require_feasible
from tolerance.problems.decoding import decode
from tolerance.problems.kinds import KINDS
from tolerance.problems.parameters import Parameters
from tolerance.problems.problem import Problem
from tolerance.problems.schema import ProblemTable
from tolerance.problems.source import MOST_BYTES, Source, stored_name
from tolerance.problems.specs import read_specs

_MOST_PROBLEM_BYTES = 2 << 20


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Read and validate a problem file. Raises InputError, naming the key and the fix."""
    file = Path(path)

    def beside(name: str) -> bytes:
        kept = file.parent / stored_name(name)  # a run's design finds the run's own copy
        return _read(kept if kept.is_file() else file.parent / name.replace("\\", "/"))

    source = Source(os.fspath(path), beside)
    return _parse(source, _text(source, lambda: _read(file)), file.stem)


def read_problem(name: str, read: Callable[[str], bytes], label: str) -> Problem:
    """The problem file `name` in a folder that is laid out like a run."""
    source = Source(label, lambda path: read(stored_name(path)))
    return _parse(source, _text(source, lambda: read(name)), PurePosixPath(name).stem)


def revised(problem: Problem, text: str) -> Problem:
    """The problem in `text`, which refers to the same files as `problem`."""
    source = Source(problem.name, lambda path: problem.files[stored_name(path)])
    return _parse(source, text, problem.name)


def _read(file: Path) -> bytes:
    with file.open("rb") as stream:
        data = stream.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise ValueError(f"it is larger than the limit of {MOST_BYTES >> 20} MB")
    return data


def _text(source: Source, read: Callable[[], bytes]) -> str:
    with source.at(""):
        try:
            data = read()
        except OSError as error:
            raise ValueError(f"cannot be read: {error.strerror or error}; check the path") from None
        if len(data) > _MOST_PROBLEM_BYTES:
            raise ValueError(f"it is larger than the limit of {_MOST_PROBLEM_BYTES >> 20} MB")
        return decode(data)


def _parse(source: Source, text: str, default_name: str) -> Problem:
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise source.error(
            "",
            f"not valid TOML: {error}. Quantities with units need straight quotes, as in "
            '"4.7 nH", and numbers a decimal point.',
        ) from None
    table = source.table("", ProblemTable, document)
    references = Parameters(source, table.parameters)
    kind = source.choice("circuit.kind", table.circuit.get("kind"), KINDS, "kind")
    model = import_module(f"tolerance.problems.kinds.{kind}").read(
        source, table.circuit, references
    )
    specs = read_specs(source, table.specs, model)
    parameters = references.build()
    constraints = tuple(
        read_constraint(source, f"constraints[{number}]", entry, parameters)
        for number, entry in enumerate(table.constraints, 1)
    )
    problem = Problem(
        table.name or default_name, parameters, model, specs, constraints, text, source.files
    )
    require_feasible(source, problem)
    return problem
