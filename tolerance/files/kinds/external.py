"""The keys that circuits of kind "python" and "command" have in common."""

from __future__ import annotations

import posixpath
from typing import Annotated, Any

from pydantic import Field

from design.responses import RATIOS, Response
from tolerance.files.parameters import ParameterReader
from tolerance.files.schema import TableSchema
from tolerance.files.source import ProblemSource

_UNITS = ("", "dB", "deg", "s", "ohm", "Hz", "V", "A", "W", "°C", "S", "F", "H", "m")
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
    """Return the arguments of an `ExternalModel`, and mark every parameter as used."""
    for name in parameters.tables:
        parameters.use("circuit", name, positive=parameters.looks_positive(name))
    if table.step is not None:
        step = source.quantity("circuit.step", table.step, "")
        if not _STEPS[0] <= step <= _STEPS[1]:
            raise source.error("circuit.step", "must be between {:g} and {:g}".format(*_STEPS))
    units = table.responses if isinstance(table.responses, dict) else {}
    for name, unit in units.items():
        source.choice(f"circuit.responses.{name}", unit, _UNITS, "unit")
    custom = [name for name in table.responses if Response(name) not in RATIOS]
    custom_units = {name: units.get(name, "") for name in custom}
    return {"names": tuple(parameters.tables), "step": step, "units": custom_units}


def read_timeout(source: ProblemSource, given: object) -> float:
    """Return the seconds that a simulator may take for one outcome."""
    return min(source.quantity("circuit.timeout", given, "s", positive=True), _LONGEST_TIMEOUT)


def relative_path(source: ProblemSource, key: str, given: str, upwards: bool = False) -> str:
    """Return a normalised path. Refuse one that a scratch folder could not hold a copy of."""
    path = posixpath.normpath(given.replace("\\", "/"))
    if path.startswith("/") or ":" in path or (path.partition("/")[0] == ".." and not upwards):
        raise source.error(key, f"{given!r} must lie in the problem file's folder; copy it there")
    return path
