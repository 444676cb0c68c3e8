"""The public `Problem`, which can be read from a file or a dict, changed, and written back."""

from __future__ import annotations

import numbers
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from tolerance.errors import InputError, suggestion
from tolerance.files.includes import tables_of
from tolerance.files.loading import file_reader_for, parse_problem, read_file
from tolerance.files.saving import ProblemDocument, parameter_keys, text_of
from tolerance.files.source import Function
from tolerance.formats.paths import stored_name
from tolerance.problem import problem as core
from tolerance.problem.parameter import Parameter

_LABEL = "problem"  # stands for the file's name, in the messages about a dict
_DEEPEST = 20  # tables and lists within one another; more is a dict that holds itself
_FIELDS = [member.name for member in fields(core.ToleranceProblem)]


@dataclass(frozen=True)
class Problem(core.ToleranceProblem):
    """A circuit with its specifications and tolerances. It is validated and immutable.

    `tolerance.load_problem` and `Problem.from_dict` make one. Its `names` are those of its
    `parameters`, and `text` is the problem file that describes it.
    """

    # What `text` describes. It differs from the problem itself only after `dataclasses.replace`.
    as_read: core.ToleranceProblem | None = field(default=None, repr=False, compare=False)

    @staticmethod
    def from_dict(
        mapping: Mapping[str, Any],
        folder: str | os.PathLike[str] = ".",
        *,
        function: Function | None = None,
    ) -> Problem:
        """Build a problem from the keys of a problem file.

        Args:
            mapping: The file's tables as dicts and lists. Tuples and NumPy values may stand in
                them, and a key whose value is None counts as left out.
            folder: The folder that its paths are relative to.
            function: The model of a circuit of kind "python" that names no file.

        Raises:
            InputError: A key is wrong. The message names it, and the fix.

        Example:
            >>> problem = Problem.from_dict({
            ...     "parameters": {"C1": {"value": "1 nF", "tolerance": "5%"}},
            ...     "circuit": {
            ...         "kind": "cascade", "source": 50, "load": 50,
            ...         "elements": [{"type": "capacitor", "connect": "shunt", "value": "C1"}],
            ...     },
            ...     "specs": [{"response": "insertion_loss", "band": [0, "1 MHz"], "upper": 0.5}],
            ... })
            >>> problem.names
            ('C1',)
        """
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"{_LABEL}: the folder must be a path, not {type(folder).__name__}")
        return _require_function(_read_dict(mapping, Path(folder), function), _LABEL)

    def to_dict(self) -> dict[str, Any]:
        """Return the problem as the keys of a problem file, which `from_dict` reads back.

        Example:
            >>> problem = tolerance.load_problem("configs/transformer3.toml")
            >>> problem.to_dict()["parameters"]["l1"]
            {'value': 0.8, 'tolerance': '5%'}
        """
        return tomllib.loads(ProblemDocument(with_current_text(self)).text)

    def with_values(self, values: Mapping[str, Any]) -> Problem:
        """Return a copy with other nominal values.

        Args:
            values: Each parameter's new value, as a number in SI units or as text like "4.7 nF".

        Example:
            >>> problem = tolerance.load_problem("configs/transformer3.toml")
            >>> problem.with_values({"Z1": "1.7 ohm"}).parameters[1].value
            1.7
        """
        return self._with("value", values)

    def with_tolerances(self, tolerances: Mapping[str, Any]) -> Problem:
        """Return a copy with other tolerances.

        Args:
            tolerances: Each parameter's new tolerance as in a problem file: "2%" is relative, a
                quantity or a bare number is absolute, and 0 is none.

        Example:
            >>> problem = tolerance.load_problem("configs/transformer3.toml")
            >>> problem.with_tolerances({"Z1": "2%"}).parameters[1].tolerance
            0.02
        """
        return self._with("tolerance", tolerances)

    def _with(self, key: str, given: Mapping[str, Any]) -> Problem:
        problem = with_current_text(self)
        document = ProblemDocument(problem)
        # A netlist ignores letter case, and may have parts that are not yet parameters.
        netlist = tables_of(problem).get("circuit", {}).get("kind") == "spice"
        spelt = {name.lower(): name for name in problem.names} if netlist else {}
        for name, entry in _dict_with_toml_types("parameters", given, keep_none=True).items():
            if not netlist and name not in problem.names:
                hint = suggestion(name, problem.names)
                raise InputError(f"{self.name}: unknown parameter {name!r}; {hint}")
            document.set_parameter(spelt.get(name.lower(), name), key, entry)
        return with_text(problem, document.text)


def load_problem(path: str | os.PathLike[str], *, function: Function | None = None) -> Problem:
    """Read and validate a problem file.

    Args:
        path: The TOML file. The paths in it are relative to its folder.
        function: The model of a circuit of kind "python" that names no file.

    Raises:
        InputError: The file is wrong. The message names the key and the fix.

    Example:
        >>> tolerance.load_problem("configs/transformer3.toml").names
        ('l1', 'Z1', 'l2', 'Z2', 'l3', 'Z3')
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"load_problem needs a path, not {type(path).__name__}; for a dict, use "
            "Problem.from_dict"
        )
    return _require_function(read_file(path, function), os.fspath(path))


def load_uncalibrated(given: Mapping[str, Any] | str | os.PathLike[str]) -> Problem:
    """Read a problem from a path or a dict, without needing or calling its simulator."""
    if isinstance(given, Mapping):
        return _require_function(_read_dict(given, Path(), None, calibrates=False), _LABEL)
    return _require_function(read_file(given, None, calibrates=False), os.fspath(given))


def _read_dict(
    mapping: Mapping[str, Any], folder: Path, function: Function | None, calibrates: bool = True
) -> core.ToleranceProblem:
    text = tomlkit.dumps(_dict_with_toml_types("", mapping))
    home = folder.absolute()
    return parse_problem(text, _LABEL, file_reader_for(home), function, home, calibrates=calibrates)


def public_problem(problem: core.ToleranceProblem) -> Problem:
    """Wrap a freshly parsed internal problem in the public `Problem` class."""
    return Problem(**{name: getattr(problem, name) for name in _FIELDS}, as_read=problem)


def with_text(problem: core.ToleranceProblem, text: str, calibrates: bool = True) -> Problem:
    """Load the TOML `text` as a new problem, using the netlists and other files of `problem`."""

    def read(path: str) -> bytes:
        if stored_name(path) not in problem.files:
            raise FileNotFoundError(path)
        return problem.files[stored_name(path)]

    folder = Path(problem.folder)
    return public_problem(
        parse_problem(text, problem.name, read, problem.function, folder, calibrates=calibrates)
    )


def with_current_text(problem: Problem) -> Problem:
    """Return the problem with its TOML `text` updated for any `dataclasses.replace` changes.

    The changes are written into the text, which is read again. So a run always stores the problem
    that it solves.
    """
    original = problem.as_read
    changed = {n for n in _FIELDS if getattr(problem, n) is not getattr(original, n, None)}
    if not changed:
        return problem
    refusal = InputError(
        f"{problem.name}: it has a change that no problem file can hold, so a run could not store "
        "it. Use with_values or with_tolerances, or change `to_dict()` and pass it to from_dict."
    )
    written = {"name", "parameters", "specs", "constraints", "stages", "correlations"}
    if not original or any(getattr(problem, n) != getattr(original, n) for n in changed - written):
        raise refusal
    if [_fields_set_by_circuit(p) for p in problem.parameters] != [
        _fields_set_by_circuit(p) for p in original.parameters
    ]:
        raise refusal
    reread = with_text(problem, text_of(problem, original))
    kept = {p.name: parameter_keys(p) for p in reread.parameters}
    for new, old in zip(problem.parameters, original.parameters, strict=True):
        # A key that the circuit itself supplies cannot be taken away in [parameters].
        removed = [key for key, given in parameter_keys(new).items() if given is None]
        if new != old and any(kept.get(new.name, {}).get(key) is not None for key in removed):
            raise refusal
    return reread


def _fields_set_by_circuit(parameter: Parameter) -> tuple[str, str, bool]:
    """Return the fields of a parameter that follow from the circuit, and so cannot be edited."""
    return parameter.name, parameter.unit, parameter.positive


def _require_function(problem: core.ToleranceProblem, label: str) -> Problem:
    """Return the problem as a public `Problem`. Refuse a Python model with no function."""
    if getattr(problem.model.member(""), "function", True) is None:
        raise InputError(
            f"{label}: circuit.file: is missing; name the Python file, or pass the function to "
            "load_problem"
        )
    return public_problem(problem)


def _dict_with_toml_types(
    key: str, given: object, depth: int = 0, keep_none: bool = False
) -> dict[str, Any]:
    """Convert the mapping `given` into a dict that can be written as TOML, or raise InputError."""
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f"{_LABEL}: {key or 'the problem'} must be a dict whose keys are text")
    return {
        str(name): _toml_value(f"{key}.{name}".lstrip("."), value, depth + 1)
        for name, value in given.items()
        if keep_none or value is not None
    }


def _toml_value(key: str, given: object, depth: int) -> Any:
    """Convert a Python or NumPy value into one that can be written as TOML, or raise InputError."""
    if isinstance(given, np.ndarray | np.generic):
        given = given.tolist()
    if depth > _DEEPEST:
        raise InputError(f"{_LABEL}: {key}: is nested more than {_DEEPEST} deep")
    if isinstance(given, Mapping):
        # Tables with headings would be written last, which would change the parameters' order.
        table: Any = tomlkit.inline_table() if "." in key else {}
        table.update(_dict_with_toml_types(key, given, depth))
        return table
    if isinstance(given, list | tuple | range):
        return [_toml_value(f"{key}[{i}]", entry, depth + 1) for i, entry in enumerate(given, 1)]
    if isinstance(given, str | os.PathLike):
        return str(os.fspath(given)).encode("utf-8", "replace").decode()
    if isinstance(given, numbers.Real):
        return given if isinstance(given, int) else float(given)
    raise InputError(
        f"{_LABEL}: {key}: must be a number, text, a list or a dict, not {type(given).__name__}"
    )
