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

from tolerance.errors import InputError, did_you_mean_hint
from tolerance.files.includes import merged_toml_tables_of
from tolerance.files.loading import file_reader_for, parse_problem, read_problem_file
from tolerance.files.saving import EditableProblemFile, edited_problem_text, parameter_as_toml_keys
from tolerance.files.source import Function
from tolerance.formats.paths import input_copy_path_in_run_folder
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
        return _as_public_problem_if_runnable(_read_dict(mapping, Path(folder), function), _LABEL)

    def to_dict(self) -> dict[str, Any]:
        """Return the problem as the keys of a problem file, which `from_dict` reads back.

        Example:
            >>> problem = tolerance.load_problem("configs/transformer3.toml")
            >>> problem.to_dict()["parameters"]["l1"]
            {'value': 0.8, 'tolerance': '5%'}
        """
        return tomllib.loads(EditableProblemFile(with_toml_text_updated(self)).text)

    def with_values(self, values: Mapping[str, Any]) -> Problem:
        """Return a copy with other nominal values.

        Args:
            values: Each parameter's new value, as a number in SI units or as text like "4.7 nF".

        Example:
            >>> problem = tolerance.load_problem("configs/transformer3.toml")
            >>> problem.with_values({"Z1": "1.7 ohm"}).parameters[1].value
            1.7
        """
        return self._with_parameter_key_changed("value", values)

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
        return self._with_parameter_key_changed("tolerance", tolerances)

    def _with_parameter_key_changed(self, key: str, given: Mapping[str, Any]) -> Problem:
        problem = with_toml_text_updated(self)
        document = EditableProblemFile(problem)
        # A netlist ignores letter case, and may have parts that are not yet parameters.
        netlist = merged_toml_tables_of(problem).get("circuit", {}).get("kind") == "spice"
        spelt = {name.lower(): name for name in problem.names} if netlist else {}
        for name, entry in _dict_with_toml_types("parameters", given, keep_none=True).items():
            if not netlist and name not in problem.names:
                hint = did_you_mean_hint(name, problem.names)
                raise InputError(f"{self.name}: unknown parameter {name!r}; {hint}")
            document.set_or_remove_parameter_key(spelt.get(name.lower(), name), key, entry)
        return reload_problem_from_text(problem, document.text)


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
    return _as_public_problem_if_runnable(read_problem_file(path, function), os.fspath(path))


def load_without_calling_simulator(
    path_or_dict: Mapping[str, Any] | str | os.PathLike[str],
) -> Problem:
    """Read a problem from a path or a dict, without needing or calling its simulator."""
    if isinstance(path_or_dict, Mapping):
        return _as_public_problem_if_runnable(
            _read_dict(path_or_dict, Path(), None, calibrate_simulator=False), _LABEL
        )
    return _as_public_problem_if_runnable(
        read_problem_file(path_or_dict, None, calibrate_simulator=False), os.fspath(path_or_dict)
    )


def _read_dict(
    mapping: Mapping[str, Any],
    folder: Path,
    model_function: Function | None,
    calibrate_simulator: bool = True,
) -> core.ToleranceProblem:
    text = tomlkit.dumps(_dict_with_toml_types("", mapping))
    home = folder.absolute()
    return parse_problem(
        text,
        _LABEL,
        file_reader_for(home),
        model_function,
        home,
        calibrate_simulator=calibrate_simulator,
    )


def wrap_as_public_problem(problem: core.ToleranceProblem) -> Problem:
    """Wrap a freshly parsed internal problem in the public `Problem` class."""
    return Problem(**{name: getattr(problem, name) for name in _FIELDS}, as_read=problem)


def reload_problem_from_text(
    problem: core.ToleranceProblem, text: str, calibrate_simulator: bool = True
) -> Problem:
    """Load the TOML `text` as a new problem, using the netlists and other files of `problem`."""

    def read(path: str) -> bytes:
        if input_copy_path_in_run_folder(path) not in problem.files:
            raise FileNotFoundError(path)
        return problem.files[input_copy_path_in_run_folder(path)]

    folder = Path(problem.folder)
    return wrap_as_public_problem(
        parse_problem(
            text,
            problem.name,
            read,
            problem.function,
            folder,
            calibrate_simulator=calibrate_simulator,
        )
    )


def with_toml_text_updated(problem: Problem) -> Problem:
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
    if [_parameter_fields_set_by_circuit(p) for p in problem.parameters] != [
        _parameter_fields_set_by_circuit(p) for p in original.parameters
    ]:
        raise refusal
    reread = reload_problem_from_text(problem, edited_problem_text(problem, original))
    kept = {p.name: parameter_as_toml_keys(p) for p in reread.parameters}
    for new, old in zip(problem.parameters, original.parameters, strict=True):
        # A key that the circuit itself supplies cannot be taken away in [parameters].
        removed = [key for key, given in parameter_as_toml_keys(new).items() if given is None]
        if new != old and any(kept.get(new.name, {}).get(key) is not None for key in removed):
            raise refusal
    return reread


def _parameter_fields_set_by_circuit(parameter: Parameter) -> tuple[str, str, bool]:
    """Return a parameter's name, its unit and whether it must be positive.

    These follow from the circuit, and so cannot be edited.
    """
    return parameter.name, parameter.unit, parameter.positive


def _as_public_problem_if_runnable(problem: core.ToleranceProblem, name_for_errors: str) -> Problem:
    """Return the problem as a public `Problem`. Refuse a Python model with no function."""
    if getattr(problem.model.model_of_bench(""), "function", True) is None:
        raise InputError(
            f"{name_for_errors}: circuit.file: is missing; name the Python file, or pass the "
            "function to load_problem"
        )
    return wrap_as_public_problem(problem)


def _dict_with_toml_types(
    toml_key: str, mapping: object, depth: int = 0, keep_none: bool = False
) -> dict[str, Any]:
    """Convert `mapping` into a dict that can be written as TOML, or raise InputError."""
    if not isinstance(mapping, Mapping) or not all(isinstance(name, str) for name in mapping):
        raise InputError(
            f"{_LABEL}: {toml_key or 'the problem'} must be a dict whose keys are text"
        )
    return {
        str(name): _toml_value(f"{toml_key}.{name}".lstrip("."), value, depth + 1)
        for name, value in mapping.items()
        if keep_none or value is not None
    }


def _toml_value(toml_key: str, python_value: object, depth: int) -> Any:
    """Convert a Python or NumPy value into one that can be written as TOML, or raise InputError."""
    if isinstance(python_value, np.ndarray | np.generic):
        python_value = python_value.tolist()
    if depth > _DEEPEST:
        raise InputError(f"{_LABEL}: {toml_key}: is nested more than {_DEEPEST} deep")
    if isinstance(python_value, Mapping):
        # Tables with headings would be written last, which would change the parameters' order.
        table: Any = tomlkit.inline_table() if "." in toml_key else {}
        table.update(_dict_with_toml_types(toml_key, python_value, depth))
        return table
    if isinstance(python_value, list | tuple | range):
        return [
            _toml_value(f"{toml_key}[{i}]", entry, depth + 1)
            for i, entry in enumerate(python_value, 1)
        ]
    if isinstance(python_value, str | os.PathLike):
        return str(os.fspath(python_value)).encode("utf-8", "replace").decode()
    if isinstance(python_value, numbers.Real):
        return python_value if isinstance(python_value, int) else float(python_value)
    raise InputError(
        f"{_LABEL}: {toml_key}: must be a number, text, a list or a dict, not "
        f"{type(python_value).__name__}"
    )
