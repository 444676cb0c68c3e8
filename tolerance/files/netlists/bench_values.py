"""The values in which a bench differs from the netlists that were read before it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from design.symbolic.expressions import Value
from tolerance.errors import did_you_mean_hint
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.parameter import TEMPERATURE
from tolerance.problem.quantities import format_quantity, parse_quantity
from tolerance.results.wording import format_name_list
from tolerance.spice.scopes import PartOrParamValue


class BenchValueOverrides:
    """The part and .param values that one test bench overrides in its `set` table.

    It also compares this bench's values with `earlier`, the values in the netlists of the benches
    that were read before. `is_variant` says that the bench uses the main netlist, so that only
    `set` can make a value differ.
    """

    def __init__(
        self,
        source: ProblemReadingContext,
        settings: Mapping[str, Any],
        earlier: Mapping[tuple[str, bool], PartOrParamValue],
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
    def overridden_names(self) -> set[str]:
        """The names of the parts and .params in the bench's `set` table, in lower case."""
        return set(self._settings)

    def read_override_for(
        self, name: str, unit: str, must_be_positive: bool
    ) -> float | list[float] | None:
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
            with self._source.raising_input_errors_for_key(key):
                stated = unit or parse_quantity(entry).unit or ""
            return self._source.parse_si_value(key, entry, stated, must_be_positive)

        if not isinstance(given, list):
            return number(given)
        if len(given) != 2 or number(given[0]) > number(given[1]):
            raise self._source.error(key, 'must be a value, or a rising range like ["9 V", "10 V"]')
        return list(map(number, given))

    def value_in_earlier_netlist(self, part_or_param: PartOrParamValue) -> Value | None:
        """Return the same part's or .param's value in a test bench read earlier, or None."""
        earlier = self._earlier.get(part_id_across_netlists(part_or_param))
        return earlier and earlier.value

    def depends_on_overridden_param(self, part_or_param: PartOrParamValue) -> bool:
        """Say whether a value depends on a .param that this test bench's `set` table overrides.

        That shows in a number that differs from the main circuit's.
        """
        earlier = self.value_in_earlier_netlist(part_or_param)
        are_numbers = isinstance(earlier, float) and isinstance(part_or_param.value, float)
        return self._is_variant and are_numbers and earlier != part_or_param.value

    def require_all_overrides_used(self, values: Iterable[PartOrParamValue]) -> None:
        """Refuse a name in `set` that matches no part or .param among the netlist's `values`."""
        for key, (name, _) in self._settings.items():
            if key not in self._applied:
                hint = did_you_mean_hint(name, [*(named.name for named in values), TEMPERATURE])
                raise self._source.error(
                    f"circuit.set.{name}",
                    f"is no part of the netlist, nor a .param that a part uses; {hint}",
                )

    def warn_of_values_differing_by_bench(
        self, values: Iterable[PartOrParamValue], shared_parameter_names: Iterable[str]
    ) -> None:
        """Warn of parts to which the netlists of two test benches give different values.

        This bench's `values` are compared with those of the benches that were read before it. A
        part in `shared_parameter_names` is a parameter of the problem, so its warning says that all
        benches will use one value. Any other part keeps its value in each netlist, and gets a
        separate warning. Parts that this bench's `set` table overrides are skipped, and so is a
        bench that uses the main netlist.
        """
        if self._is_variant:
            return
        parameters = {name.lower() for name in shared_parameter_names}
        replaced: dict[str, str] = {}
        kept: dict[str, str] = {}
        for named in values:
            earlier = self._earlier.get(part_id_across_netlists(named))
            if (
                earlier is None
                or earlier.value == named.value
                or named.name.lower() in self.overridden_names
            ):
                continue
            texts = replaced if named.name.lower() in parameters else kept
            texts[named.name] = (
                f"{named.name} ({_value_and_file_text(named)}, but {_value_and_file_text(earlier)})"
            )
        if replaced:
            self._source.warn(
                "Parts of one name are one part, but the netlists give different values to "
                f"{format_name_list(list(replaced.values()))}. Every bench takes the value in "
                "[parameters], or else the main netlist's. For another value on one bench, add it "
                f"to the set of [benches.{self._source.bench}]."
            )
        if kept:
            self._source.warn(
                f"The netlists give different values to {format_name_list(list(kept.values()))}. "
                "Each bench keeps its own. If that is meant, rename the part, or add it to the set "
                f"of [benches.{self._source.bench}]."
            )


def part_id_across_netlists(part_or_param: PartOrParamValue) -> tuple[str, bool]:
    """Return a dict key that identifies the same part or .param in different netlists.

    It holds the name in lower case and whether it is a .param, since a part and a .param may share
    a name.
    """
    return part_or_param.name.lower(), part_or_param.role is None


def _value_and_file_text(part_or_param: PartOrParamValue) -> str:
    value = part_or_param.value
    text = (
        format_quantity(value, part_or_param.unit)
        if isinstance(value, float)
        else part_or_param.word.text
    )
    return f"{text} in {part_or_param.word.file}"
