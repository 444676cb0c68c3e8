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
    """The part and .param values that one test bench overrides in its `set` table.

    It also compares this bench's values with those of the netlists that were read before. `earlier`
    holds those, by their `value_key`. `is_variant` says that the bench uses the main netlist, so
    that only `set` can make a value differ.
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
        """Return the value that this test bench's `set` table gives the part or .param `name`.

        It is a number, a [low, high] range, or None if the table lacks the name. A `unit` of ""
        allows any unit.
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
        """Say whether a value depends on a .param that this test bench's `set` table overrides.

        That shows in a number that differs from the main circuit's.
        """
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
    """Return a dict key that identifies the same part or .param in different netlists.

    It holds the name in lower case and whether it is a .param, since a part and a .param may share
    a name.
    """
    return named.name.lower(), named.role is None


def _value_and_file_text(named: NamedValue) -> str:
    value = named.value
    text = format_quantity(value, named.unit) if isinstance(value, float) else named.word.text
    return f"{text} in {named.word.file}"
