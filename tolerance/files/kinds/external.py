"""The keys that circuits of kind "python" and "command" have in common."""

from __future__ import annotations

import posixpath
from typing import Annotated, Any

from pydantic import Field

from design.responses import RATIOS, Response
from tolerance.files.parameters import ParameterReader
from tolerance.files.schema import TableSchema
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.units import SHARES, parse_unit, unit_without_prefix

_STEPS = (1e-10, 0.05)
_LONGEST_TIMEOUT = 1e6  # seconds


class ExternalModelTable(TableSchema):
    kind: str
    files: Annotated[list[str], Field(max_length=200)] = Field(default_factory=list)
    responses: list[str] | dict[str, str] = Field(default_factory=list)
    step: Any = None


def external_model_arguments(
    problem_file: ProblemReadingContext,
    table: ExternalModelTable,
    parameters: ParameterReader,
    finite_difference_step: float,
) -> dict[str, Any]:
    """Return the constructor arguments that Python and command models have in common.

    They are the parameters' names, the finite-difference step and the responses' units. Every
    parameter is also marked as used.
    """
    for name in parameters.tables:
        parameters.use_parameter_and_get_reference(
            "circuit", name, must_be_positive=parameters.likely_must_stay_positive(name)
        )
    if table.step is not None:
        finite_difference_step = problem_file.parse_si_value("circuit.step", table.step, "")
        if not _STEPS[0] <= finite_difference_step <= _STEPS[1]:
            raise problem_file.error(
                "circuit.step", "must be between {:g} and {:g}".format(*_STEPS)
            )
    written = table.responses if isinstance(table.responses, dict) else {}
    units = {name: _read_response_unit(problem_file, name, unit) for name, unit in written.items()}
    custom = [name for name in table.responses if Response(name) not in RATIOS]
    custom_units = {name: units.get(name, "") for name in custom}
    return {
        "names": tuple(parameters.tables),
        "step": finite_difference_step,
        "units": custom_units,
    }


def _read_response_unit(problem_file: ProblemReadingContext, name: str, unit_text: str) -> str:
    """Read the unit of a custom response that the user's function or program returns."""
    key = f"circuit.responses.{name}"
    with problem_file.raising_input_errors_for_key(key):
        unit = unit_without_prefix(unit_text)
    scaled = parse_unit(unit_text)
    if scaled and scaled.factor != 1 and unit not in SHARES:
        raise problem_file.error(key, f"a model gives its values in SI units; write {unit!r}")
    return unit


def read_timeout(problem_file: ProblemReadingContext, toml_value: object) -> float:
    """Parse the key `timeout`: the seconds allowed for simulating one set of part values."""
    return min(
        problem_file.parse_si_value("circuit.timeout", toml_value, "s", must_be_positive=True),
        _LONGEST_TIMEOUT,
    )


def validated_relative_path(
    problem_file: ProblemReadingContext,
    toml_key: str,
    written_path: str,
    allow_parent_folders: bool = False,
) -> str:
    """Return `written_path` as a normalised relative path, so that it can be copied elsewhere.

    An absolute path is refused. So is one that leaves the problem's folder, unless
    `allow_parent_folders`.
    """
    path = posixpath.normpath(written_path.replace("\\", "/"))
    if (
        path.startswith("/")
        or ":" in path
        or (path.partition("/")[0] == ".." and not allow_parent_folders)
    ):
        raise problem_file.error(
            toml_key, f"{written_path!r} must lie in the problem file's folder; copy it there"
        )
    return path
