"""The [stress] table: how much of each rating may be used, and where that is judged."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from design.combined import MAIN
from tolerance.files.measurements import read_window
from tolerance.files.source import ProblemSource
from tolerance.problem.part_limits import STRESS_UNITS
from tolerance.problem.quantities import parse_quantity

# The class of each part, by the first letter of its name.
STRESS_CLASSES = {
    "r": "resistors", "c": "capacitors", "l": "inductors", "d": "diodes",
    **dict.fromkeys("qjzm", "transistors"),
}  # fmt: skip
_MAIN_NAME = "circuit"  # in the list of benches


class Derating(NamedTuple):
    """How much of a part's rating may be used: a fraction of it, and an absolute ceiling."""

    share: float = 1.0
    ceiling: float = float("inf")

    def of(self, rating: float) -> float:
        """Return the largest stress that is allowed for a part with this `rating`."""
        return min(self.share * rating, self.ceiling)


class StressRules(NamedTuple):
    """The [stress] table: the derating of each class of parts, and where stress is checked."""

    deratings: Mapping[tuple[str, str], Derating]  # by class and quantity
    window: tuple[float, float] | None  # of the transient that is judged besides the DC levels
    benches: tuple[str, ...]

    def spec_tables(self, bench: str) -> list[dict[str, Any]]:
        """Return dummy [[specs]] tables that request the analyses needed to check stress.

        The list is empty if stress is not checked on this `bench`.
        """
        if bench not in self.benches:
            return []
        at_dc = {"response": "power"}
        return [at_dc, at_dc | {"window": self.window}] if self.window else [at_dc]


def read_stress(
    source: ProblemSource, given: dict[str, Any] | None, kind: str
) -> StressRules | None:
    """Read the [stress] table of a circuit of this `kind`, or return None if it has none."""
    if given is None:
        return None
    if kind != "spice":
        if source.file_of("stress"):
            return None  # The board's shared rules are for those of its problems that have parts.
        raise source.error(
            "stress", 'needs the voltages and currents of a netlist, with kind = "spice"; remove it'
        )
    classes = dict.fromkeys(STRESS_CLASSES.values())
    deratings = {}
    for name, entry in given.items():
        key = f"stress.{name}"
        if source.choice(key, name, [*classes, "window", "benches"], "key") not in classes:
            continue
        if not isinstance(entry, dict):
            raise source.error(key, 'must be a table, like { power = "50%", voltage = "80%" }')
        for quantity, share in entry.items():
            source.choice(f"{key}.{quantity}", quantity, STRESS_UNITS, "quantity")
            deratings[name, quantity] = _read_derating(source, f"{key}.{quantity}", quantity, share)
    window = read_window(source, "stress.window", given["window"]) if "window" in given else None
    return StressRules(deratings, window, _read_benches(source, given.get("benches")))


def _read_derating(source: ProblemSource, key: str, quantity: str, given: object) -> Derating:
    with source.at(key):
        size, unit = parse_quantity(given)
    if quantity == "temperature" and unit == "°C" and size > 0:
        return Derating(ceiling=size)
    # More than the rating is allowed only if it is written in percent, as 50 may be meant as 50%.
    if size <= 0 or unit not in (None, "%") or (unit is None and size > 1):
        other = ', or a temperature like "110 °C"' if quantity == "temperature" else ""
        raise source.error(key, f'must be the share of the rating to allow, like "50%"{other}')
    if size > 1:
        source.warn(f"{key} is {given}, which allows more than the parts are rated for.")
    return Derating(size)


def _read_benches(source: ProblemSource, given: object) -> tuple[str, ...]:
    """Return the names of the test benches on which stress is checked. The default is all."""
    known = {_MAIN_NAME: MAIN} | {name: name for name in source.benches}
    if given is None:
        return (MAIN, *source.benches)
    if not isinstance(given, list) or not given:
        raise source.error("stress.benches", f'must be a list, like ["{_MAIN_NAME}", "step"]')
    return tuple(known[source.choice("stress.benches", name, known, "bench")] for name in given)
