"""Reading a problem file."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection
from dataclasses import replace
from importlib import import_module
from pathlib import Path, PurePath

from design.blas import one_blas_thread
from design.circuits.formulas.model import NoCircuit
from design.model import Model
from tolerance.errors import InputError
from tolerance.files.benches import any_bench_is_checked, check_benches
from tolerance.files.calibration import calibrate_problem
from tolerance.files.constraints import read_constraint, require_feasible
from tolerance.files.correlations import read_correlations
from tolerance.files.document import read_head
from tolerance.files.doubts import warn_of_doubts
from tolerance.files.formulas.reader import FormulaReader, specs_of_every_formula
from tolerance.files.includes import read_document
from tolerance.files.kinds import KINDS
from tolerance.files.parameters import ParameterReader, UnusedEntriesError
from tolerance.files.part_limits import with_part_limits
from tolerance.files.parts.catalog import PartCatalog
from tolerance.files.schema import MOST_PROBLEM_BYTES, ProblemTable
from tolerance.files.source import Function, ProblemSource, Reader
from tolerance.files.specs import read_specs
from tolerance.files.stages import read_stages
from tolerance.files.stress import read_stress
from tolerance.formats.encodings import MOST_BYTES, decode
from tolerance.formats.paths import LATER_RESERVED, stored_name
from tolerance.formats.revisions import LATEST_REVISION
from tolerance.problem.effort import effort_for
from tolerance.problem.problem import ToleranceProblem


def file_reader_for(folder: Path) -> Reader:
    """Return a function that reads a file's bytes, given its path relative to `folder`."""

    def read(name: str) -> bytes:
        kept = folder / stored_name(name)  # a run's design finds the run's own copy
        file = kept if kept.is_file() else folder / name.replace("\\", "/")
        if file.exists() and not (file.is_file() or file.is_dir()):
            raise ValueError("it is a device or a pipe, not a file")  # which may never end
        return _read(file)

    return read


def read_file(
    path: str | os.PathLike[str], function: Function | None, calibrates: bool = True
) -> ToleranceProblem:
    """Read the problem file at `path`, and the files beside it that it refers to."""
    file = Path(path)
    label = os.fspath(path)
    text = read_text(label, lambda: _read(file))
    read = file_reader_for(file.parent)
    return parse_problem(text, label, read, function, file.absolute().parent, calibrates=calibrates)


def read_stored(
    name: str,
    read: Reader,
    label: str,
    function: Function | None = None,
    revision: int = LATEST_REVISION,
) -> ToleranceProblem:
    """Load the problem file `name` of a stored run. `read` returns a file's bytes by name."""
    text = read_text(label, lambda: read(name))

    def read_copy(path: str) -> bytes:
        try:
            return read(stored_name(path))
        except FileNotFoundError:
            if stored_name(path) == stored_name(path, LATER_RESERVED):
                raise
            return read(stored_name(path, LATER_RESERVED))

    return parse_problem(
        text, label, read_copy, function, stored=True, revision=revision, calibrates=False
    )


@one_blas_thread()
def parse_problem(
    text: str,
    label: str,
    read: Reader,
    function: Function | None = None,
    folder: Path | None = None,
    stored: bool = False,
    revision: int = LATEST_REVISION,
    calibrates: bool = True,
) -> ToleranceProblem:
    """Read and validate the problem in `text`.

    `label` is the file's name in messages, and its stem is the problem's default name. `read` is
    given each path that the text refers to, as it is written there. `folder` is where
    those files lie, and by default that of `label`. If `calibrates` is false, no simulator is
    needed or called, and `calibrate_problem` is left to whoever runs the problem.
    """
    left_out: list[str] = []
    while True:
        source = ProblemSource(label, read, function, folder, stored, revision, calibrates)
        try:
            return _read_problem(source, text, left_out)
        except UnusedEntriesError as unused:
            # The circuit refers to parameters by their numbers, so it is read again.
            left_out += unused.names


def _read_problem(source: ProblemSource, text: str, left_out: Collection[str]) -> ToleranceProblem:
    """Parse and validate a problem file's `text`, and return the problem.

    The entries of [parameters] and [conditions] that are named in `left_out` are ignored.
    """
    document = read_document(source, text)
    table = source.table("", ProblemTable, document, further_keys=("bom",))
    read_head(source, table.document)  # only a report uses it, which is too late to refuse it
    catalog = PartCatalog(source, table.parameters, table.parts, document.get("bom"))
    references = ParameterReader(source, catalog, table.conditions, left_out)
    formulas = FormulaReader(source, table.formulas, table.specs, references)
    source.specs = formulas.circuit_specs
    model = formulas.with_formulas(_read_circuit(source, table, references))
    written_specs = table.specs or specs_of_every_formula(model)
    specs, part_limits = with_part_limits(source, read_specs(source, written_specs, model))
    parameters = references.build()
    constraints = tuple(
        read_constraint(source, f"constraints[{number}]", entry, parameters)
        for number, entry in enumerate(table.constraints, 1)
    )
    name = table.name or PurePath(source.label).stem
    problem = ToleranceProblem(name, parameters, model, specs, constraints, text, source.files)
    stages = read_stages(source, table.stages, list(problem.names))
    with source.at("circuit"):
        model = model.prepare_for(problem.usage)
    correlations = read_correlations(source, table.correlations, parameters)
    problem = replace(
        problem,
        model=model,
        stages=stages,
        part_limits=part_limits,
        bench_uses=frozenset(references.bench_uses if table.benches else ()),
        correlations=correlations,
        rewriter=source.rewriter,
        ignores_stability=source.stability == "ignore" and not any_bench_is_checked(table.benches),
        function=source.function,
        folder=source.folder,
        is_calibrated=effort_for(problem).spare_evaluations and not model.programs,
    )
    if problem.tuned and all(spec.is_reported_only for spec in specs):
        raise source.error("specs", "has no limit and no goal to tune for; give one a limit")
    require_feasible(source, problem)
    warn_of_doubts(source, problem)
    problem = replace(problem, basis=source.basis)
    return calibrate_problem(problem, source.label) if source.calibrates else problem


def _read_circuit(source: ProblemSource, table: ProblemTable, references: ParameterReader) -> Model:
    """Read [circuit] and [benches] into a model. A problem of formulas may have neither."""
    circuit = dict(table.circuit or {})
    if source.function and (circuit.get("kind") != "python" or not callable(source.function)):
        raise source.error("circuit.kind", 'a function can be passed in only for kind = "python"')
    if table.circuit is None:
        if not table.formulas:
            raise source.error("circuit", "is missing; add it, or a table of [formulas]")
        if table.benches:
            raise source.error("benches", 'are for a netlist; add a [circuit] of kind "spice"')
        return NoCircuit()
    kind = source.choice("circuit.kind", circuit.get("kind"), KINDS, "kind")
    stability = circuit.pop("stability", "check")
    source.stability = source.choice("circuit.stability", stability, ("check", "ignore"), "choice")
    check_benches(source, table.benches, kind)
    source.benches = table.benches
    source.stress = read_stress(source, table.stress, kind)
    model: Model = import_module(f"tolerance.files.kinds.{kind}").read(source, circuit, references)
    return model


def _read(file: Path) -> bytes:
    """Return a file's bytes, reading at most one byte more than the limit on its size."""
    if file.is_dir():
        raise IsADirectoryError("it is a folder, not a file")
    with file.open("rb") as stream:
        return stream.read(MOST_BYTES + 1)


def read_text(label: str, read: Callable[[], bytes]) -> str:
    """Call `read` for a problem file's bytes and decode them. Errors name the file `label`."""
    try:
        return decode(read(), label, MOST_PROBLEM_BYTES)
    except OSError as error:
        reason = f"cannot be read: {error.strerror or error}; check the path"
    except ValueError as error:
        reason = str(error)
    raise InputError(f"{label}: {reason}")
