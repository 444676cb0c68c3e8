"""The reader of a [circuit] with kind = "command"."""

from __future__ import annotations

import shlex
from contextlib import suppress
from typing import Any

from tolerance.errors import suggestion
from tolerance.external.results import FORMATS, ResultFile, format_of
from tolerance.external.simulator import Simulator
from tolerance.external.templates import PLACEHOLDER, Templates
from tolerance.files.kinds.external import ExternalTable, common_fields, read_timeout, relative_path
from tolerance.files.parameters import ParameterReader, UnusedEntriesError
from tolerance.files.source import ProblemSource
from tolerance.problem.parameter import TEMPERATURE

_STEP = 1e-3  # results that are printed to six digits then give derivatives to three
_SHELL = {"|", ">", ">>", "<", "&&", "||", ";", "2>&1"}


class CommandTable(ExternalTable):
    command: Any
    template: Any = None
    result: str
    format: str | None = None
    output: str | None = None
    input: str | None = None
    timeout: Any = 60


def read(source: ProblemSource, given: dict[str, Any], parameters: ParameterReader) -> Simulator:
    """Build the model that runs the user's program, from a [circuit] of kind "command"."""
    table = source.table("circuit", CommandTable, given)
    command = _read_command(source, table.command)
    result = relative_path(source, "circuit.result", table.result)
    form = source.choice("circuit.format", table.format or format_of(result), FORMATS, "format")
    templates = _read_templates(source, table.template)
    texts = {f"circuit.template: {path}": text for path, (_, text) in templates.files.items()}
    _check_placeholders(source, texts | {"circuit.command": "\n".join(command)}, parameters)

    paths = [relative_path(source, "circuit.files", name) for name in table.files]
    files = {path: source.data("circuit.files", path) for path in paths}
    if result in files or result in templates.files:
        raise source.error("circuit.result", "is one of the inputs too; give it another name")
    for word in command:  # a file that the command names is copied, even if it is not listed
        with suppress(OSError, ValueError):
            path = relative_path(source, "circuit.command", word)
            is_output = path == result or path.endswith((".log", ".out"))
            if not is_output and path not in templates.files:
                files[path] = source.read_and_keep(path)
    timeout = read_timeout(source, table.timeout)
    source.rewriter = templates if templates.files else None
    return Simulator(
        command=command,
        templates=templates,
        files=files,
        result=ResultFile(result, form, table.output, table.input),
        timeout=timeout,
        **common_fields(source, table, parameters, _STEP),
    )


def _read_command(source: ProblemSource, given: object) -> tuple[str, ...]:
    with source.at("circuit.command"):
        words = shlex.split(given) if isinstance(given, str) else given
    if not (isinstance(words, list) and words and all(isinstance(w, str) for w in words)):
        raise source.error("circuit.command", 'must be words, like ["ngspice", "-b", "amp.cir"]')
    if (isinstance(given, str) and _SHELL & set(words)) or "\0" in "".join(words):
        raise source.error("circuit.command", "is run with no shell; put pipes in a script")
    if PLACEHOLDER.search(words[0]):
        raise source.error("circuit.command", "must start with a program's name")
    return tuple(words)


def _read_templates(source: ProblemSource, given: object) -> Templates:
    key = "circuit.template"
    names = [given] if isinstance(given, str) else given or []
    if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise source.error(key, "must be a file's name, or a list of them")
    paths = [relative_path(source, key, name) for name in names]
    return Templates({path: (source.data(key, path), source.text(key, path)) for path in paths})


def _check_placeholders(
    source: ProblemSource, texts: dict[str, str], parameters: ParameterReader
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
                hint = suggestion(match[1], parameters.tables)
                raise source.error(key, f"line {line}: unknown parameter {match[1]!r}; {hint}")
            used.add(match[1])
    if TEMPERATURE in parameters.tables.keys() - used and parameters.any_follows_temperature:
        used.add(TEMPERATURE)
        source.warn(
            "No template has {{temperature}}, so it acts only through the parameters' tempco."
        )
    unused = [name for name in parameters.tables if name not in used]
    for name in unused:
        if not parameters.may_be_unused(name):
            raise source.error(
                parameters.key_of(name),
                f"is in no template; write {{{{{name}}}}} where its value goes",
            )
    if unused:
        raise UnusedEntriesError(unused)
