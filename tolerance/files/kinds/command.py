"""The reader of a [circuit] with kind = "command"."""

from __future__ import annotations

import shlex
from contextlib import suppress
from typing import Any

from tolerance.errors import did_you_mean_hint
from tolerance.external.results import FORMATS, SimulatorResultFileReader, file_format_from_suffix
from tolerance.external.simulator import SimulatorCommandModel
from tolerance.external.templates import PLACEHOLDER, InputFileTemplates
from tolerance.files.kinds.external import (
    ExternalModelTable,
    external_model_arguments,
    read_timeout,
    validated_relative_path,
)
from tolerance.files.parameters import ParameterReader, UnusedParametersError
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.parameter import TEMPERATURE

_STEP = 1e-3  # results that are printed to six digits then give derivatives to three
_SHELL = {"|", ">", ">>", "<", "&&", "||", ";", "2>&1"}


class CommandTable(ExternalModelTable):
    command: Any
    template: Any = None
    result: str
    format: str | None = None
    output: str | None = None
    input: str | None = None
    timeout: Any = 60


def read(
    problem_file: ProblemReadingContext, circuit_table: dict[str, Any], parameters: ParameterReader
) -> SimulatorCommandModel:
    """Build the model that runs the user's program, from a [circuit] of kind "command"."""
    table = problem_file.validate_table("circuit", CommandTable, circuit_table)
    command = _read_command(problem_file, table.command)
    result = validated_relative_path(problem_file, "circuit.result", table.result)
    form = problem_file.validate_choice(
        "circuit.format", table.format or file_format_from_suffix(result), FORMATS, "format"
    )
    templates = _read_templates(problem_file, table.template)
    texts = {f"circuit.template: {path}": text for path, (_, text) in templates.files.items()}
    _check_placeholders(problem_file, texts | {"circuit.command": "\n".join(command)}, parameters)

    paths = [validated_relative_path(problem_file, "circuit.files", name) for name in table.files]
    files = {path: problem_file.read_file_bytes("circuit.files", path) for path in paths}
    if result in files or result in templates.files:
        raise problem_file.error("circuit.result", "is one of the inputs too; give it another name")
    for word in command:  # a file that the command names is copied, even if it is not listed
        with suppress(OSError, ValueError):
            path = validated_relative_path(problem_file, "circuit.command", word)
            is_output = path == result or path.endswith((".log", ".out"))
            if not is_output and path not in templates.files:
                files[path] = problem_file.read_and_store_file(path)
    timeout = read_timeout(problem_file, table.timeout)
    problem_file.rewriter = templates if templates.files else None
    return SimulatorCommandModel(
        command=command,
        templates=templates,
        files=files,
        result=SimulatorResultFileReader(result, form, table.output, table.input),
        timeout=timeout,
        **external_model_arguments(problem_file, table, parameters, _STEP),
    )


def _read_command(problem_file: ProblemReadingContext, toml_value: object) -> tuple[str, ...]:
    with problem_file.raising_input_errors_for_key("circuit.command"):
        words = shlex.split(toml_value) if isinstance(toml_value, str) else toml_value
    if not (isinstance(words, list) and words and all(isinstance(w, str) for w in words)):
        raise problem_file.error(
            "circuit.command", 'must be words, like ["ngspice", "-b", "amp.cir"]'
        )
    if (isinstance(toml_value, str) and _SHELL & set(words)) or "\0" in "".join(words):
        raise problem_file.error("circuit.command", "is run with no shell; put pipes in a script")
    if PLACEHOLDER.search(words[0]):
        raise problem_file.error("circuit.command", "must start with a program's name")
    return tuple(words)


def _read_templates(problem_file: ProblemReadingContext, toml_value: object) -> InputFileTemplates:
    key = "circuit.template"
    names = [toml_value] if isinstance(toml_value, str) else toml_value or []
    if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise problem_file.error(key, "must be a file's name, or a list of them")
    paths = [validated_relative_path(problem_file, key, name) for name in names]
    return InputFileTemplates(
        {
            path: (problem_file.read_file_bytes(key, path), problem_file.read_file_text(key, path))
            for path in paths
        }
    )


def _check_placeholders(
    problem_file: ProblemReadingContext, texts: dict[str, str], parameters: ParameterReader
) -> None:
    """Raise an error unless the {{name}} placeholders in `texts` match the parameters.

    Each placeholder must name a parameter or a part of the BOM. Each parameter must have a
    placeholder, unless a formula uses it or it comes from an included file.
    """
    used = set(parameters.formula_names)
    for key, text in texts.items():
        for match in PLACEHOLDER.finditer(text):
            parameters.declare_from_bom(match[1])
            if match[1] not in parameters.tables:
                line = text.count("\n", 0, match.start()) + 1
                hint = did_you_mean_hint(match[1], parameters.tables)
                raise problem_file.error(
                    key, f"line {line}: unknown parameter {match[1]!r}; {hint}"
                )
            used.add(match[1])
    if TEMPERATURE in parameters.tables.keys() - used and parameters.any_drifts_with_temperature:
        used.add(TEMPERATURE)
        problem_file.warn(
            "No template has {{temperature}}, so it acts only through the parameters' tempco."
        )
    unused = [name for name in parameters.tables if name not in used]
    for name in unused:
        if not parameters.is_allowed_to_be_unused(name):
            raise problem_file.error(
                parameters.dotted_key_of(name),
                f"is in no template; write {{{{{name}}}}} where its value goes",
            )
    if unused:
        raise UnusedParametersError(unused)
