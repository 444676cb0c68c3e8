"""One problem file as it is being read: its errors, and the files that it refers to."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import ValidationError

from design.responses import PER_ROOT_HERTZ
from tolerance.errors import InputError, suggestion
from tolerance.files.schema import TableSchema
from tolerance.formats.encodings import decode, require_size
from tolerance.formats.paths import stored_name
from tolerance.formats.revisions import LATEST_REVISION
from tolerance.problem.problem import FigureOrigin, Rewriter, VerdictBasis
from tolerance.problem.quantities import format_quantity, in_unit, parse_quantity

if TYPE_CHECKING:
    from tolerance.files.netlists.limited_parts import NetlistParts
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


class ProblemSource:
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
        self.figure_origins: list[FigureOrigin] = []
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
        self.netlist_parts: dict[str, NetlistParts] = {}  # by bench
        self._warnings: list[str] = []

    @property
    def basis(self) -> VerdictBasis:
        """The assumptions and warnings that were collected while parsing."""
        return VerdictBasis(
            constant_parts=tuple(dict.fromkeys(self.constant_parts)),
            default_tolerances=tuple(dict.fromkeys(self.class_tolerances)),
            warnings=tuple(dict.fromkeys(self._warnings)),
            origins=tuple(self.figure_origins),
        )

    def file_of(self, key: str) -> str:
        """Return the path of the included file that sets `key`, or "" for the problem file."""
        while key and key not in self.key_files:
            key = key[: max(key.rfind("."), key.rfind("["), 0)]
        return self.key_files.get(key, "")

    def stability_of(self, bench: str) -> str:
        """Return "check" or "ignore": a test bench's `stability`, or else that of [circuit]."""
        return str(self.benches.get(bench, {}).get("stability", self.stability))

    def warn(self, message: str) -> None:
        """Record a warning that may affect whether the circuit passes. Every result shows it."""
        self._warnings.append(message)

    def refuse(self, message: str) -> None:
        """Raise ValueError with `message`, or only warn if a stored run is being opened.

        Use this for input that an earlier release accepted, since the runs that it stored must
        still open.
        """
        if not self.stored:
            raise ValueError(message)
        self.warn(message)

    def error(self, key: str, message: str) -> InputError:
        """Return an error that names the file and the key, for the caller to raise."""
        if self.bench and key.partition(".")[0] == "circuit":
            key = f"benches.{self.bench}{key.removeprefix('circuit')}"
        places = [self.label, self.file_of(key), key]
        if not key and message.startswith(f"{self.label}: "):
            places = []
        return InputError(": ".join([*filter(None, places), message]))

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Within this `with` block, turn any ValueError into an InputError that names `key`."""
        try:
            yield
        except InputError:
            raise
        except ValueError as error:
            raise self.error(key, str(error)) from None

    @contextmanager
    def on_bench(self, bench: str) -> Iterator[None]:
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

    def quantity(self, key: str, given: object, unit: str, positive: bool = False) -> float:
        """Return the SI value of a number or a text that must be in `unit`."""
        with self.at(key):
            value = in_unit(given, unit)
        if positive and value <= 0:
            raise self.error(key, f"must be above zero, not {given!r}")
        return value

    def limit(self, key: str, given: object, unit: str) -> float:
        """Return the SI value of a specification's limit, which must be in `unit`.

        A limit on a noise density needs its "/√Hz". Without that it may be meant for the total
        noise, which is far larger.
        """
        value = self.quantity(key, given, unit)
        total_unit = unit.removesuffix(PER_ROOT_HERTZ)
        if total_unit != unit and parse_quantity(given).unit == total_unit:
            raise self.error(key, f"{given!r} is in {total_unit}, but this must be in {unit}")
        return value

    def choice(self, key: str, given: object, choices: Iterable[str], what: str) -> str:
        """Return `given` if it is one of the `choices`, or raise an error that suggests one.

        `what` is the noun for a choice in that error, such as "engine".
        """
        choices = list(choices)
        if given is None:
            raise self.error(key, f"is missing; {suggestion('', choices)}")
        if not isinstance(given, str) or given not in choices:
            raise self.error(key, f"unknown {what} {given!r}; {suggestion(str(given), choices)}")
        return given

    def require_covered(
        self, key: str, span: tuple[float, float], what: str, known: tuple[float, float]
    ) -> None:
        """Raise an error if the frequencies `span` go beyond the range `known` of tabulated data.

        `what` names the data in that error, such as "the mask".
        """
        if span[0] < known[0] * (1 - _ROUNDING) or span[1] > known[1] * (1 + _ROUNDING):
            wanted, has = (" to ".join(format_quantity(f, "Hz") for f in r) for r in (span, known))
            raise self.error(key, f"needs {wanted}, but {what} covers {has}; narrow the band")

    def table(
        self, key: str, schema: type[T], given: object, further_keys: Collection[str] = ()
    ) -> T:
        """Validate the TOML table `given` against `schema`, and return it as that class.

        The keys in `further_keys` are allowed but left out, since the caller reads them itself.
        """
        if further_keys and isinstance(given, dict):
            given = {name: value for name, value in given.items() if name not in further_keys}
        try:
            return schema.model_validate(given)
        except ValidationError as invalid:
            # A misspelt key also makes one missing, and is the one to name.
            first = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
        for part in first["loc"]:
            key += f"[{part + 1}]" if isinstance(part, int) else f".{part}"
        raise self.error(key.lstrip("."), _explain(first, schema, further_keys))

    def read_and_keep(self, path: str) -> bytes:
        """Return the bytes of the file at `path`, and store a copy in the problem's files.

        Raise OSError or ValueError if it cannot be read.
        """
        name = stored_name(path)
        if name not in self.files:
            data = self._reader(path)
            require_size(data)
            self.files[name] = data
        return self.files[name]

    def data(self, key: str, path: str) -> bytes:
        """Return the bytes of the file at `path`, and store a copy in the problem's files.

        If it cannot be read, raise an InputError that names `key`.
        """
        try:
            return self.read_and_keep(path)
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise self.error(
                key, f"cannot read {path!r}: {reason}. Paths are relative to the problem file."
            ) from None

    def text(self, key: str, path: str) -> str:
        """Return the text of the file at `path`, and store a copy in the problem's files.

        If it cannot be read, raise an InputError that names `key`.
        """
        data = self.data(key, path)
        with self.at(f"{key}: {path}"):
            return decode(data, path)


def _explain(error: Any, schema: type[TableSchema], further_keys: Collection[str]) -> str:
    """Put one of pydantic's errors into words that say how to mend the file."""
    kind = error["type"]
    if kind == "extra_forbidden":
        keys = [field.alias or name for name, field in schema.model_fields.items()]
        return f"unknown key; {suggestion(str(error['loc'][-1]), keys + sorted(further_keys))}"
    if kind == "missing":
        return "is missing; add it"
    if kind == "too_long":
        return f"has more than the limit of {error['ctx']['max_length']} entries"
    if kind == "list_type" and isinstance(error["input"], dict):
        return f"must be a list of tables; write [[{error['loc'][-1]}]], with double brackets"
    if kind in _KINDS:
        return f"must be {_KINDS[kind]}"
    return error["msg"].replace("Input should", "must")
