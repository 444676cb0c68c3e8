"""One problem file as it is being read: its errors, and the files that it refers to."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import ValidationError

from design.responses import PER_ROOT_HERTZ
from tolerance.errors import InputError, did_you_mean_hint
from tolerance.files.schema import TableSchema
from tolerance.formats.encodings import decode, require_size_within_limit
from tolerance.formats.paths import input_copy_path_in_run_folder
from tolerance.formats.revisions import LATEST_REVISION
from tolerance.problem.problem import (
    ParameterSettingProvenance,
    Rewriter,
    UnstatedVerdictAssumptions,
)
from tolerance.problem.quantities import (
    format_quantity,
    parse_quantity,
    parse_si_value_requiring_unit,
)

if TYPE_CHECKING:
    from tolerance.files.netlists.limited_parts import PartsWithAutomaticSpecs
    from tolerance.files.stress import StressRules

Reader = Callable[[str], bytes]
Function = Callable[..., Any]  # the model of kind = "python", where it is passed in
T = TypeVar("T", bound=TableSchema)

_ROUNDING = 1e-12  # of a frequency that was converted from another unit
_KINDS = {
    "dict_type": "a table", "model_type": "a table", "list_type": "a list",
    "string_type": "text in quotes", "bool_type": "true or false", "int_type": "a whole number",
    "float_type": "a number",
}  # fmt: skip


class ProblemReadingContext:
    """The state shared while a problem file is read: its files, warnings and settings.

    Its parsing methods take the dotted key of a value, and raise an InputError that names that key.
    """

    def __init__(
        self,
        label: str,
        reader: Reader,
        function: Function | None = None,
        folder: Path | None = None,
        stored: bool = False,
        revision: int = LATEST_REVISION,
        calibrates: bool = True,
    ) -> None:
        self.label = label
        self.function = function
        self._reader = reader
        self.folder = str(folder or Path(label).absolute().parent)
        self.stored = stored  # the file is a stored run's, which an earlier release accepted
        self.revision = revision  # of the rules by which it is read
        self.calibrates = calibrates  # the reading ends by trying the simulator, on this machine
        self.specs: list[Any] = []  # as they are written, for the reader of the circuit to see
        # The included file that each key stands in, or "" for the problem file.
        self.key_files: dict[str, str] = {}
        self.includers: dict[str, str] = {}  # the file that includes each of those
        self.figure_origins: list[ParameterSettingProvenance] = []
        self.benches: dict[str, Any] = {}  # the tables of [benches], likewise
        self.bench = ""  # the one whose circuit is being read
        self.stability = "check"  # that key of [circuit]
        # The reader of the circuit fills these in.
        self.files: dict[str, bytes] = {}
        self.rewriter: Rewriter | None = None
        self.constant_parts: list[str] = []
        self.class_tolerances: list[str] = []
        self.stress: StressRules | None = None
        self.unrated_parts: list[str] = []
        self.netlist_parts: dict[str, PartsWithAutomaticSpecs] = {}  # by bench
        self._warnings: list[str] = []

    @property
    def assumptions_and_warnings(self) -> UnstatedVerdictAssumptions:
        """The assumptions and warnings that were collected while parsing."""
        return UnstatedVerdictAssumptions(
            constant_parts=tuple(dict.fromkeys(self.constant_parts)),
            default_tolerances=tuple(dict.fromkeys(self.class_tolerances)),
            warnings=tuple(dict.fromkeys(self._warnings)),
            origins=tuple(self.figure_origins),
        )

    def included_file_defining(self, toml_key: str) -> str:
        """Return the path of the included file that sets `toml_key`, or "" for the problem file."""
        while toml_key and toml_key not in self.key_files:
            toml_key = toml_key[: max(toml_key.rfind("."), toml_key.rfind("["), 0)]
        return self.key_files.get(toml_key, "")

    def stability_setting_of(self, bench: str) -> str:
        """Return "check" or "ignore": a test bench's `stability`, or else that of [circuit]."""
        return str(self.benches.get(bench, {}).get("stability", self.stability))

    def warn(self, message: str) -> None:
        """Record a warning that may affect whether the circuit passes. Every result shows it."""
        self._warnings.append(message)

    def raise_or_warn_if_stored_run(self, message: str) -> None:
        """Raise ValueError with `message`, or only warn if saved results are being reopened.

        Use this for input that an earlier release accepted, since the runs that it stored must
        still open.
        """
        if not self.stored:
            raise ValueError(message)
        self.warn(message)

    def error(self, toml_key: str, message: str) -> InputError:
        """Return an error that names the file and the key, for the caller to raise."""
        if self.bench and toml_key.partition(".")[0] == "circuit":
            toml_key = f"benches.{self.bench}{toml_key.removeprefix('circuit')}"
        places = [self.label, self.included_file_defining(toml_key), toml_key]
        if not toml_key and message.startswith(f"{self.label}: "):
            places = []
        return InputError(": ".join([*filter(None, places), message]))

    @contextmanager
    def raising_input_errors_for_key(self, toml_key: str) -> Iterator[None]:
        """Within this `with` block, turn any ValueError into an InputError naming `toml_key`."""
        try:
            yield
        except InputError:
            raise
        except ValueError as error:
            raise self.error(toml_key, str(error)) from None

    @contextmanager
    def while_reading_bench(self, bench: str) -> Iterator[None]:
        """Within this `with` block, treat the test bench `bench` as the circuit being read.

        Errors then name [benches.NAME] instead of [circuit]. In `specs`, each specification of
        another bench is replaced by an empty table.
        """
        specs = self.specs
        self.bench = bench
        self.specs = [
            spec if isinstance(spec, dict) and spec.get("bench", "") == bench else {}
            for spec in specs
        ]
        try:
            yield
        finally:
            self.bench = ""
            self.specs = specs

    def parse_si_value(
        self, toml_key: str, toml_value: object, unit: str, must_be_positive: bool = False
    ) -> float:
        """Return the SI value of a number or a text that must be in `unit`."""
        with self.raising_input_errors_for_key(toml_key):
            value = parse_si_value_requiring_unit(toml_value, unit)
        if must_be_positive and value <= 0:
            raise self.error(toml_key, f"must be above zero, not {toml_value!r}")
        return value

    def limit(self, toml_key: str, toml_value: object, unit: str) -> float:
        """Return the SI value of a specification's limit, which must be in `unit`.

        A limit on a noise density needs its "/√Hz". Without that it may be meant for the total
        noise, which is far larger.
        """
        value = self.parse_si_value(toml_key, toml_value, unit)
        total_unit = unit.removesuffix(PER_ROOT_HERTZ)
        if total_unit != unit and parse_quantity(toml_value).unit == total_unit:
            raise self.error(
                toml_key, f"{toml_value!r} is in {total_unit}, but this must be in {unit}"
            )
        return value

    def validate_choice(
        self, toml_key: str, toml_value: object, choices: Iterable[str], description: str
    ) -> str:
        """Return `toml_value` if it is one of the `choices`, or raise an error that suggests one.

        `description` is the noun for a choice in that error, such as "engine".
        """
        choices = list(choices)
        if toml_value is None:
            raise self.error(toml_key, f"is missing; {did_you_mean_hint('', choices)}")
        if not isinstance(toml_value, str) or toml_value not in choices:
            raise self.error(
                toml_key,
                f"unknown {description} {toml_value!r}; "
                f"{did_you_mean_hint(str(toml_value), choices)}",
            )
        return toml_value

    def require_band_within_data(
        self,
        toml_key: str,
        frequency_range: tuple[float, float],
        description: str,
        data_range: tuple[float, float],
    ) -> None:
        """Raise an error if `frequency_range` goes beyond the `data_range` of tabulated data.

        `description` names the data in that error, such as "the mask".
        """
        if frequency_range[0] < data_range[0] * (1 - _ROUNDING) or frequency_range[1] > data_range[
            1
        ] * (1 + _ROUNDING):
            wanted, has = (
                " to ".join(format_quantity(f, "Hz") for f in r)
                for r in (frequency_range, data_range)
            )
            raise self.error(
                toml_key, f"needs {wanted}, but {description} covers {has}; narrow the band"
            )

    def validate_table(
        self,
        toml_key: str,
        schema: type[T],
        toml_value: object,
        extra_allowed_keys: Collection[str] = (),
    ) -> T:
        """Validate the TOML table `toml_value` against `schema`, and return it as that class.

        The keys in `extra_allowed_keys` are allowed but left out, since the caller reads them
        itself.
        """
        if extra_allowed_keys and isinstance(toml_value, dict):
            toml_value = {
                name: value for name, value in toml_value.items() if name not in extra_allowed_keys
            }
        try:
            return schema.model_validate(toml_value)
        except ValidationError as invalid:
            # A misspelt key also makes one missing, and is the one to name.
            first = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
        for part in first["loc"]:
            toml_key += f"[{part + 1}]" if isinstance(part, int) else f".{part}"
        raise self.error(
            toml_key.lstrip("."), _validation_error_message(first, schema, extra_allowed_keys)
        )

    def read_and_store_file(self, path: str) -> bytes:
        """Return the bytes of the file at `path`, and store a copy in the problem's files.

        Raise OSError or ValueError if it cannot be read.
        """
        name = input_copy_path_in_run_folder(path)
        if name not in self.files:
            data = self._reader(path)
            require_size_within_limit(data)
            self.files[name] = data
        return self.files[name]

    def read_file_bytes(self, toml_key: str, path: str) -> bytes:
        """Return the bytes of the file at `path`, and store a copy in the problem's files.

        If it cannot be read, raise an InputError that names `toml_key`.
        """
        try:
            return self.read_and_store_file(path)
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise self.error(
                toml_key, f"cannot read {path!r}: {reason}. Paths are relative to the problem file."
            ) from None

    def read_file_text(self, toml_key: str, path: str) -> str:
        """Return the text of the file at `path`, and store a copy in the problem's files.

        If it cannot be read, raise an InputError that names `toml_key`.
        """
        data = self.read_file_bytes(toml_key, path)
        with self.raising_input_errors_for_key(f"{toml_key}: {path}"):
            return decode(data, path)


def _validation_error_message(
    error: Any, schema: type[TableSchema], extra_allowed_keys: Collection[str]
) -> str:
    """Put one of pydantic's errors into words that say how to mend the file."""
    kind = error["type"]
    if kind == "extra_forbidden":
        keys = [field.alias or name for name, field in schema.model_fields.items()]
        hint = did_you_mean_hint(str(error["loc"][-1]), keys + sorted(extra_allowed_keys))
        return f"unknown key; {hint}"
    if kind == "missing":
        return "is missing; add it"
    if kind == "too_long":
        return f"has more than the limit of {error['ctx']['max_length']} entries"
    if kind == "list_type" and isinstance(error["input"], dict):
        return f"must be a list of tables; write [[{error['loc'][-1]}]], with double brackets"
    if kind in _KINDS:
        return f"must be {_KINDS[kind]}"
    return error["msg"].replace("Input should", "must")
