"""The reader of a [circuit] with kind = "python". The script runs only when the model is called."""

from __future__ import annotations

import ast
import posixpath
import symtable
import warnings
from contextlib import suppress
from typing import Annotated, Any

from pydantic import Field

from tolerance.errors import suggestion
from tolerance.external.functions import FunctionModel
from tolerance.external.scripts import PythonScript
from tolerance.files.kinds.external import ExternalTable, common_fields, relative_path
from tolerance.files.parameters import ParameterReader
from tolerance.files.schema import MOST_FREQUENCIES
from tolerance.files.source import ProblemSource

_STEP = 1e-6  # of finite differences: a function in double precision is smooth at this scale
_BATCH = 256  # points in one call


class PythonTable(ExternalTable):
    file: str | None = None
    function: str = "model"
    batched: bool = False
    derivatives: bool = False
    samples: Annotated[int, Field(ge=5, le=MOST_FREQUENCIES)] = 401


def read(
    source: ProblemSource, given: dict[str, Any], parameters: ParameterReader
) -> FunctionModel:
    """Return the model that calls the user's function."""
    table = source.table("circuit", PythonTable, given)
    if table.file is not None and source.function:
        raise source.error("circuit.file", "a function was passed in as well; leave one out")
    return FunctionModel(
        function=source.function if table.file is None else _read_script(source, table, table.file),
        batch=_BATCH if table.batched else 1,
        derivatives=table.derivatives,
        samples=table.samples,
        **common_fields(source, table, parameters, _STEP),
    )


def _read_script(source: ProblemSource, table: PythonTable, given: str) -> PythonScript:
    path = relative_path(source, "circuit.file", given, upwards=True)
    text = source.text("circuit.file", path)
    files = {path: source.data("circuit.file", path)}
    try:
        with warnings.catch_warnings(action="ignore"):
            names = symtable.symtable(text, path, "exec").get_identifiers()
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise source.error("circuit.file", f"{path} is not valid Python: {error}") from None
    if table.function not in names and "import *" not in text:
        hint = suggestion(table.function, names)
        raise source.error("circuit.function", f"{path} defines no {table.function!r}; {hint}")
    for name in table.files:
        kept = relative_path(source, "circuit.files", name, upwards=True)
        files[kept] = source.data("circuit.files", kept)
    waiting = [path]
    while waiting:
        for module in _imports(files[waiting.pop()]):
            beside = posixpath.join(posixpath.dirname(path), f"{module}.py")
            with suppress(OSError, ValueError):
                if beside not in files:
                    files[beside] = source.read_and_keep(beside)
                    waiting.append(beside)
    return PythonScript(path, table.function, text, files, source.folder)


def _imports(code: bytes) -> set[str]:
    """Return the names of the modules that some Python code imports."""
    names: set[str] = set()
    with suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
        for node in ast.walk(ast.parse(code)):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module:
                names.add(node.module)
    return names
