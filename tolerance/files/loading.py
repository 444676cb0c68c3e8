"""Reading a problem file."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection
from dataclasses import replace
from importlib import import_module
from pathlib import Path, PurePath

from design.blas import limit_blas_to_one_thread
from design.circuits.formulas.model import NoCircuit
from design.model import Model
from tolerance.errors import InputError
from tolerance.files.benches import any_bench_checks_stability, validate_bench_tables
from tolerance.files.calibration import calibrate_problem_simulator
from tolerance.files.constraints import read_constraint, require_feasible
from tolerance.files.correlations import read_correlations
from tolerance.files.document import read_document_table
from tolerance.files.doubts import warn_of_likely_mistakes
from tolerance.files.formulas.reader import FormulaReader, default_spec_tables_for_formulas
from tolerance.files.includes import parse_toml_with_includes
from tolerance.files.kinds import KINDS
from tolerance.files.parameters import ParameterReader, UnusedParametersError
from tolerance.files.part_limits import add_stress_and_headroom_specs
from tolerance.files.parts.catalog import PartCatalog
from tolerance.files.schema import MOST_PROBLEM_BYTES, ProblemTable
from tolerance.files.source import Function, ProblemReadingContext, Reader
from tolerance.files.specs import read_specs
from tolerance.files.stages import read_stages
from tolerance.files.stress import read_stress_rules
from tolerance.formats.encodings import MOST_BYTES, decode
from tolerance.formats.paths import LATER_RESERVED, input_copy_path_in_run_folder
from tolerance.formats.revisions import LATEST_REVISION
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem


def file_reader_for(folder: Path) -> Reader:
    """Return a function that reads a file's bytes, given its path relative to `folder`."""

    def read(name: str) -> bytes:
        # A run's design finds the run's own copy.
        kept = folder / input_copy_path_in_run_folder(name)
        file = kept if kept.is_file() else folder / name.replace("\\", "/")
        if file.exists() and not (file.is_file() or file.is_dir()):
            raise ValueError("it is a device or a pipe, not a file")  # which may never end
        return _read_bytes_up_to_limit(file)

    return read


def read_problem_file(
    path: str | os.PathLike[str], model_function: Function | None, calibrate_simulator: bool = True
) -> ToleranceProblem:
    """Read the problem file at `path`, and the files beside it that it refers to."""
    file = Path(path)
    label = os.fspath(path)
    text = read_problem_text(label, lambda: _read_bytes_up_to_limit(file))
    read = file_reader_for(file.parent)
    return parse_problem(
        text,
        label,
        read,
        model_function,
        file.absolute().parent,
        calibrate_simulator=calibrate_simulator,
    )


def read_stored_run_problem(
    name: str,
    read_file: Reader,
    name_for_errors: str,
    model_function: Function | None = None,
    format_revision: int = LATEST_REVISION,
) -> ToleranceProblem:
    """Load the problem file `name` that was saved with the results of an earlier run.

    The function `read_file` returns a file's bytes by name.
    """
    text = read_problem_text(name_for_errors, lambda: read_file(name))

    def read_copy(path: str) -> bytes:
        try:
            return read_file(input_copy_path_in_run_folder(path))
        except FileNotFoundError:
            if input_copy_path_in_run_folder(path) == input_copy_path_in_run_folder(
                path, LATER_RESERVED
            ):
                raise
            return read_file(input_copy_path_in_run_folder(path, LATER_RESERVED))

    return parse_problem(
        text,
        name_for_errors,
        read_copy,
        model_function,
        is_stored_run=True,
        format_revision=format_revision,
        calibrate_simulator=False,
    )


@limit_blas_to_one_thread()
def parse_problem(
    text: str,
    file_name: str,
    read_file: Reader,
    model_function: Function | None = None,
    folder: Path | None = None,
    is_stored_run: bool = False,
    format_revision: int = LATEST_REVISION,
    calibrate_simulator: bool = True,
) -> ToleranceProblem:
    """Parse and validate the TOML `text` of a problem file, and return the problem.

    `file_name` is the file's name in messages, and its stem is the problem's default name. The
    function `read_file` is given each path that the text refers to, as it is written there.
    `folder` is where those files lie, and by default that of `file_name`. If `calibrate_simulator`
    is false, no simulator is needed or called. Whoever runs the problem must then set the simulator
    up, with `calibrate_problem_simulator`.
    """
    left_out: list[str] = []
    while True:
        source = ProblemReadingContext(
            file_name,
            read_file,
            model_function,
            folder,
            is_stored_run,
            format_revision,
            calibrate_simulator,
        )
        try:
            return _read_problem(source, text, left_out)
        except UnusedParametersError as unused:
            # The circuit refers to parameters by their numbers, so it is read again.
            left_out += unused.names


def _read_problem(
    problem_file: ProblemReadingContext, text: str, ignored_names: Collection[str]
) -> ToleranceProblem:
    """Parse and validate a problem file's `text`, and return the problem.

    The entries of [parameters] and [conditions] that are named in `ignored_names` are ignored.
    """
    document = parse_toml_with_includes(problem_file, text)
    table = problem_file.validate_table("", ProblemTable, document, extra_allowed_keys=("bom",))
    # Only a report uses [document], which is too late to refuse it.
    read_document_table(problem_file, table.document)
    catalog = PartCatalog(problem_file, table.parameters, table.parts, document.get("bom"))
    references = ParameterReader(problem_file, catalog, table.conditions, ignored_names)
    formulas = FormulaReader(problem_file, table.formulas, table.specs, references)
    problem_file.specs = formulas.spec_tables_for_circuit
    model = formulas.build_model_with_formulas(_read_circuit(problem_file, table, references))
    written_specs = table.specs or default_spec_tables_for_formulas(model)
    specs, part_limits = add_stress_and_headroom_specs(
        problem_file, read_specs(problem_file, written_specs, model)
    )
    parameters = references.build_all_parameters()
    constraints = tuple(
        read_constraint(problem_file, f"constraints[{number}]", entry, parameters)
        for number, entry in enumerate(table.constraints, 1)
    )
    name = table.name or PurePath(problem_file.label).stem
    problem = ToleranceProblem(
        name, parameters, model, specs, constraints, text, problem_file.files
    )
    stages = read_stages(problem_file, table.stages, list(problem.names))
    with problem_file.raising_input_errors_for_key("circuit"):
        model = model.prepare_for(problem.usage)
    correlations = read_correlations(problem_file, table.correlations, parameters)
    problem = replace(
        problem,
        model=model,
        stages=stages,
        part_limits=part_limits,
        bench_uses=frozenset(references.bench_uses if table.benches else ()),
        correlations=correlations,
        rewriter=problem_file.rewriter,
        ignores_stability=problem_file.stability == "ignore"
        and not any_bench_checks_stability(table.benches),
        function=problem_file.function,
        folder=problem_file.folder,
        is_calibrated=search_method_and_budgets_for(problem).spare_evaluations
        and not model.required_external_programs,
    )
    if problem.tuned and all(spec.is_reported_only for spec in specs):
        raise problem_file.error("specs", "has no limit and no goal to tune for; give one a limit")
    require_feasible(problem_file, problem)
    warn_of_likely_mistakes(problem_file, problem)
    problem = replace(problem, basis=problem_file.assumptions_and_warnings)
    return (
        calibrate_problem_simulator(problem, problem_file.label)
        if problem_file.calibrates
        else problem
    )


def _read_circuit(
    problem_file: ProblemReadingContext, table: ProblemTable, parameter_reader: ParameterReader
) -> Model:
    """Read [circuit] and [benches] into a model. A problem of formulas may have neither."""
    circuit = dict(table.circuit or {})
    if problem_file.function and (
        circuit.get("kind") != "python" or not callable(problem_file.function)
    ):
        raise problem_file.error(
            "circuit.kind", 'a function can be passed in only for kind = "python"'
        )
    if table.circuit is None:
        if not table.formulas:
            raise problem_file.error("circuit", "is missing; add it, or a table of [formulas]")
        if table.benches:
            raise problem_file.error(
                "benches", 'are for a netlist; add a [circuit] of kind "spice"'
            )
        return NoCircuit()
    kind = problem_file.validate_choice("circuit.kind", circuit.get("kind"), KINDS, "kind")
    stability = circuit.pop("stability", "check")
    problem_file.stability = problem_file.validate_choice(
        "circuit.stability", stability, ("check", "ignore"), "choice"
    )
    validate_bench_tables(problem_file, table.benches, kind)
    problem_file.benches = table.benches
    problem_file.stress = read_stress_rules(problem_file, table.stress, kind)
    model: Model = import_module(f"tolerance.files.kinds.{kind}").read(
        problem_file, circuit, parameter_reader
    )
    return model


def _read_bytes_up_to_limit(file: Path) -> bytes:
    """Return a file's bytes, reading at most one byte more than the limit on its size."""
    if file.is_dir():
        raise IsADirectoryError("it is a folder, not a file")
    with file.open("rb") as stream:
        return stream.read(MOST_BYTES + 1)


def read_problem_text(name_for_errors: str, read_bytes: Callable[[], bytes]) -> str:
    """Call `read_bytes` for a problem file's bytes, and decode them.

    Error messages call the file `name_for_errors`.
    """
    try:
        return decode(read_bytes(), name_for_errors, MOST_PROBLEM_BYTES)
    except OSError as error:
        reason = f"cannot be read: {error.strerror or error}; check the path"
    except ValueError as error:
        reason = str(error)
    raise InputError(f"{name_for_errors}: {reason}")
