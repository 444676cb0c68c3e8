"""The reader of a [circuit] with kind = "python". The script runs only when the model is called."""

from __future__ import annotations

import ast
import posixpath
import symtable
import warnings
from contextlib import suppress
from typing import Annotated, Any

from pydantic import Field

from tolerance.errors import did_you_mean_hint
from tolerance.external.functions import PythonFunctionModel
from tolerance.external.scripts import PortableUserFunction
from tolerance.files.kinds.external import (
    ExternalModelTable,
    external_model_arguments,
    validated_relative_path,
)
from tolerance.files.parameters import ParameterReader
from tolerance.files.schema import MOST_FREQUENCIES
from tolerance.files.source import ProblemReadingContext

_STEP = 1e-6  # of finite differences: a function in double precision is smooth at this scale
_BATCH = 256  # points in one call


class PythonTable(ExternalModelTable):
    file: str | None = None
    function: str = "model"
    batched: bool = False
    derivatives: bool = False
    samples: Annotated[int, Field(ge=5, le=MOST_FREQUENCIES)] = 401


def read(
    problem_file: ProblemReadingContext, circuit_table: dict[str, Any], parameters: ParameterReader
) -> PythonFunctionModel:
    """Return the model that calls the user's function."""
    table = problem_file.validate_table("circuit", PythonTable, circuit_table)
    if table.file is not None and problem_file.function:
        raise problem_file.error("circuit.file", "a function was passed in as well; leave one out")
    return PythonFunctionModel(
        function=problem_file.function
        if table.file is None
        else _read_script(problem_file, table, table.file),
        batch=_BATCH if table.batched else 1,
        derivatives=table.derivatives,
        samples=table.samples,
        **external_model_arguments(problem_file, table, parameters, _STEP),
    )


def _read_script(
    problem_file: ProblemReadingContext, table: PythonTable, script_path: str
) -> PortableUserFunction:
    path = validated_relative_path(
        problem_file, "circuit.file", script_path, allow_parent_folders=True
    )
    text = problem_file.read_file_text("circuit.file", path)
    files = {path: problem_file.read_file_bytes("circuit.file", path)}
    try:
        with warnings.catch_warnings(action="ignore"):
            names = symtable.symtable(text, path, "exec").get_identifiers()
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise problem_file.error("circuit.file", f"{path} is not valid Python: {error}") from None
    if table.function not in names and "import *" not in text:
        hint = did_you_mean_hint(table.function, names)
        raise problem_file.error(
            "circuit.function", f"{path} defines no {table.function!r}; {hint}"
        )
    for name in table.files:
        kept = validated_relative_path(
            problem_file, "circuit.files", name, allow_parent_folders=True
        )
        files[kept] = problem_file.read_file_bytes("circuit.files", kept)
    waiting = [path]
    while waiting:
        for module in _imported_module_names(files[waiting.pop()]):
            beside = posixpath.join(posixpath.dirname(path), f"{module}.py")
            with suppress(OSError, ValueError):
                if beside not in files:
                    files[beside] = problem_file.read_and_store_file(beside)
                    waiting.append(beside)
    return PortableUserFunction(path, table.function, text, files, problem_file.folder)


def _imported_module_names(code: bytes) -> set[str]:
    """Return the names of the modules that some Python code imports."""
    names: set[str] = set()
    with suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
        for node in ast.walk(ast.parse(code)):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module:
                names.add(node.module)
    return names
