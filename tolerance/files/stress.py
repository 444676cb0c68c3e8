"""The [stress] table: how much of each rating may be used, and where that is judged."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from design.combined import MAIN
from tolerance.files.measurements import read_time_window
from tolerance.files.source import ProblemReadingContext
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

    def allowed_stress(self, rating: float) -> float:
        """Return the largest stress that is allowed for a part with this `rating`."""
        return min(self.share * rating, self.ceiling)


class StressRules(NamedTuple):
    """The [stress] table: the derating of each class of parts, and where stress is checked."""

    deratings: Mapping[tuple[str, str], Derating]  # by class and quantity
    window: tuple[float, float] | None  # of the transient that is judged besides the DC levels
    benches: tuple[str, ...]

    def dummy_specs_requesting_analyses(self, bench: str) -> list[dict[str, Any]]:
        """Return dummy [[specs]] tables that request the analyses needed to check stress.

        The list is empty if stress is not checked on this `bench`.
        """
        if bench not in self.benches:
            return []
        at_dc = {"response": "power"}
        return [at_dc, at_dc | {"window": self.window}] if self.window else [at_dc]


def read_stress_rules(
    problem_file: ProblemReadingContext, toml_table: dict[str, Any] | None, circuit_kind: str
) -> StressRules | None:
    """Read the [stress] table for the given kind of circuit, or return None if there is none."""
    if toml_table is None:
        return None
    if circuit_kind != "spice":
        if problem_file.included_file_defining("stress"):
            return None  # The board's shared rules are for those of its problems that have parts.
        raise problem_file.error(
            "stress", 'needs the voltages and currents of a netlist, with kind = "spice"; remove it'
        )
    classes = dict.fromkeys(STRESS_CLASSES.values())
    deratings = {}
    for name, entry in toml_table.items():
        key = f"stress.{name}"
        if (
            problem_file.validate_choice(key, name, [*classes, "window", "benches"], "key")
            not in classes
        ):
            continue
        if not isinstance(entry, dict):
            raise problem_file.error(
                key, 'must be a table, like { power = "50%", voltage = "80%" }'
            )
        for quantity, share in entry.items():
            problem_file.validate_choice(f"{key}.{quantity}", quantity, STRESS_UNITS, "quantity")
            deratings[name, quantity] = _read_derating(
                problem_file, f"{key}.{quantity}", quantity, share
            )
    window = (
        read_time_window(problem_file, "stress.window", toml_table["window"])
        if "window" in toml_table
        else None
    )
    return StressRules(
        deratings, window, _read_stress_bench_names(problem_file, toml_table.get("benches"))
    )


def _read_derating(
    problem_file: ProblemReadingContext, toml_key: str, quantity: str, toml_value: object
) -> Derating:
    with problem_file.raising_input_errors_for_key(toml_key):
        size, unit = parse_quantity(toml_value)
    if quantity == "temperature" and unit == "°C" and size > 0:
        return Derating(ceiling=size)
    # More than the rating is allowed only if it is written in percent, as 50 may be meant as 50%.
    if size <= 0 or unit not in (None, "%") or (unit is None and size > 1):
        other = ', or a temperature like "110 °C"' if quantity == "temperature" else ""
        raise problem_file.error(
            toml_key, f'must be the share of the rating to allow, like "50%"{other}'
        )
    if size > 1:
        problem_file.warn(
            f"{toml_key} is {toml_value}, which allows more than the parts are rated for."
        )
    return Derating(size)


def _read_stress_bench_names(
    problem_file: ProblemReadingContext, toml_value: object
) -> tuple[str, ...]:
    """Return the names of the test benches on which stress is checked. The default is all."""
    known = {_MAIN_NAME: MAIN} | {name: name for name in problem_file.benches}
    if toml_value is None:
        return (MAIN, *problem_file.benches)
    if not isinstance(toml_value, list) or not toml_value:
        raise problem_file.error("stress.benches", f'must be a list, like ["{_MAIN_NAME}", "step"]')
    return tuple(
        known[problem_file.validate_choice("stress.benches", name, known, "bench")]
        for name in toml_value
    )
