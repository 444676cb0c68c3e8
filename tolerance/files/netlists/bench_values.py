"""The values in which a bench differs from the netlists that were read before it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from design.symbolic.expressions import Value
from tolerance.errors import suggestion
from tolerance.files.source import ProblemSource
from tolerance.problem.parameter import TEMPERATURE
from tolerance.problem.quantities import format_quantity, parse_quantity
from tolerance.results.wording import name_list
from tolerance.spice.scopes import NamedValue


class BenchValues:
    """The values that a test bench overrides with `set`, and those of earlier benches.

    `earlier` holds the values of the netlists read so far, by their `value_key`. `is_variant` says
    that the bench uses the main netlist, so that any value that differs does so because of `set`.
    """

    def __init__(
        self,
        source: ProblemSource,
        settings: Mapping[str, Any],
        earlier: Mapping[tuple[str, bool], NamedValue],
        is_variant: bool,
    ) -> None:
        self._source = source
        self._settings: dict[str, tuple[str, Any]] = {}
        for name, given in settings.items():
            if self._settings.setdefault(name.lower(), (name, given))[0] != name:
                raise source.error(f"circuit.set.{name}", "is there twice; SPICE ignores case")
        self._earlier = earlier
        self._is_variant = is_variant
        self._applied: set[str] = set()

    @property
    def names(self) -> set[str]:
        """The names of the parts and .params in the bench's `set` table, in lower case."""
        return set(self._settings)

    def setting(self, name: str, unit: str, positive: bool) -> float | list[float] | None:
        """Return the value or [low, high] that the bench's `set` gives `name`, or None.

        A `unit` of "" allows any unit.
        """
        if name.lower() not in self._settings:
            return None
        self._applied.add(name.lower())
        written, given = self._settings[name.lower()]
        key = f"circuit.set.{written}"

        def number(entry: object) -> float:
            with self._source.at(key):
                stated = unit or parse_quantity(entry).unit or ""
            return self._source.quantity(key, entry, stated, positive)

        if not isinstance(given, list):
            return number(given)
        if len(given) != 2 or number(given[0]) > number(given[1]):
            raise self._source.error(key, 'must be a value, or a rising range like ["9 V", "10 V"]')
        return list(map(number, given))

    def earlier_value(self, named: NamedValue) -> Value | None:
        """Return the value of the same part or .param in an earlier netlist, or None."""
        earlier = self._earlier.get(value_key(named))
        return earlier and earlier.value

    def follows_a_setting(self, named: NamedValue) -> bool:
        """Say whether a value differs from the main circuit's because `set` changed a .param."""
        earlier = self.earlier_value(named)
        are_numbers = isinstance(earlier, float) and isinstance(named.value, float)
        return self._is_variant and are_numbers and earlier != named.value

    def require_all_applied(self, values: Iterable[NamedValue]) -> None:
        """Refuse a name in `set` that matches no part or .param among the netlist's `values`."""
        for key, (name, _) in self._settings.items():
            if key not in self._applied:
                hint = suggestion(name, [*(named.name for named in values), TEMPERATURE])
                raise self._source.error(
                    f"circuit.set.{name}",
                    f"is no part of the netlist, nor a .param that a part uses; {hint}",
                )

    def warn_of_differences(self, values: Iterable[NamedValue], shared: Iterable[str]) -> None:
        """Warn where a part has one value in this netlist and another in an earlier one.

        `shared` names the problem's parameters, which have one value on all benches.
        """
        if self._is_variant:
            return
        parameters = {name.lower() for name in shared}
        replaced: dict[str, str] = {}
        kept: dict[str, str] = {}
        for named in values:
            earlier = self._earlier.get(value_key(named))
            if earlier is None or earlier.value == named.value or named.name.lower() in self.names:
                continue
            texts = replaced if named.name.lower() in parameters else kept
            texts[named.name] = (
                f"{named.name} ({_value_and_file_text(named)}, but {_value_and_file_text(earlier)})"
            )
        if replaced:
            self._source.warn(
                "Parts of one name are one part, but the netlists give different values to "
                f"{name_list(list(replaced.values()))}. Every bench takes the value in "
                "[parameters], or else the main netlist's. For another value on one bench, add it "
                f"to the set of [benches.{self._source.bench}]."
            )
        if kept:
            self._source.warn(
                f"The netlists give different values to {name_list(list(kept.values()))}. Each "
                "bench keeps its own. If that is meant, rename the part, or add it to the set of "
                f"[benches.{self._source.bench}]."
            )


def value_key(named: NamedValue) -> tuple[str, bool]:
    """Return what identifies a value across netlists. A part and a .param may share a name."""
    return named.name.lower(), named.role is None


def _value_and_file_text(named: NamedValue) -> str:
    value = named.value
    text = format_quantity(value, named.unit) if isinstance(value, float) else named.word.text
    return f"{text} in {named.word.file}"
