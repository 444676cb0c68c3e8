"""The keys that circuits of kind "python" and "command" have in common."""

from __future__ import annotations

import posixpath
from typing import Annotated, Any

from pydantic import Field

from design.responses import RATIOS, Response
from tolerance.files.parameters import ParameterReader
from tolerance.files.schema import TableSchema
from tolerance.files.source import ProblemSource
from tolerance.problem.units import SHARES, parse_unit, unit_name

_STEPS = (1e-10, 0.05)
_LONGEST_TIMEOUT = 1e6  # seconds


class ExternalTable(TableSchema):
    kind: str
    files: Annotated[list[str], Field(max_length=200)] = Field(default_factory=list)
    responses: list[str] | dict[str, str] = Field(default_factory=list)
    step: Any = None


def common_fields(
    source: ProblemSource, table: ExternalTable, parameters: ParameterReader, step: float
) -> dict[str, Any]:
    """Return the constructor arguments that Python and command models have in common.

    They are the parameters' names, the finite-difference step and the responses' units. Every
    parameter is also marked as used.
    """
    for name in parameters.tables:
        parameters.use("circuit", name, positive=parameters.looks_positive(name))
    if table.step is not None:
        step = source.quantity("circuit.step", table.step, "")
        if not _STEPS[0] <= step <= _STEPS[1]:
            raise source.error("circuit.step", "must be between {:g} and {:g}".format(*_STEPS))
    written = table.responses if isinstance(table.responses, dict) else {}
    units = {name: _read_unit(source, name, unit) for name, unit in written.items()}
    custom = [name for name in table.responses if Response(name) not in RATIOS]
    custom_units = {name: units.get(name, "") for name in custom}
    return {"names": tuple(parameters.tables), "step": step, "units": custom_units}


def _read_unit(source: ProblemSource, name: str, given: str) -> str:
    """Read the unit of a response that the model defines."""
    key = f"circuit.responses.{name}"
    with source.at(key):
        unit = unit_name(given)
    scaled = parse_unit(given)
    if scaled and scaled.factor != 1 and unit not in SHARES:
        raise source.error(key, f"a model gives its values in SI units; write {unit!r}")
    return unit


def read_timeout(source: ProblemSource, given: object) -> float:
    """Parse the key `timeout`: the seconds allowed for simulating one set of part values."""
    return min(source.quantity("circuit.timeout", given, "s", positive=True), _LONGEST_TIMEOUT)


def relative_path(source: ProblemSource, key: str, given: str, upwards: bool = False) -> str:
    """Return `given` as a normalised relative path, so that it can be copied elsewhere.

    An absolute path is refused. So is one that leaves the problem's folder, unless `upwards`.
    """
    path = posixpath.normpath(given.replace("\\", "/"))
    if path.startswith("/") or ":" in path or (path.partition("/")[0] == ".." and not upwards):
        raise source.error(key, f"{given!r} must lie in the problem file's folder; copy it there")
    return path
