"""The [conditions] table."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from tolerance.files.dielectrics import DIELECTRIC
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.parameter import ROOM_TEMPERATURE, TEMPERATURE, Parameter, Range

ABSOLUTE_ZERO = -273.15


def read_condition_range(
    problem_file: ProblemReadingContext, name: str, toml_value: object, unit: str
) -> Range:
    """Return the (low, high) range of an operating condition. One value gives both ends."""
    key = f"conditions.{name}"
    ends = toml_value if isinstance(toml_value, list) else [toml_value, toml_value]
    if len(ends) != 2:
        raise problem_file.error(
            key, "must be a range like [-40, 85]; every value between is checked"
        )
    low, high = (problem_file.parse_si_value(key, end, unit) for end in ends)
    if low > high:
        raise problem_file.error(key, f"is reversed; write [{ends[1]!r}, {ends[0]!r}]")
    if name == TEMPERATURE and low < ABSOLUTE_ZERO:
        raise problem_file.error(key, "is below absolute zero; give it in degrees Celsius")
    return low, high


def as_operating_condition(
    problem_file: ProblemReadingContext, parameter: Parameter, value_range: Range
) -> Parameter:
    """Return `parameter` as an operating condition that spans the (low, high) `value_range`."""
    low, high = value_range
    if parameter.positive and low <= 0:
        raise problem_file.error(
            f"conditions.{parameter.name}", "takes the part through zero; start above 0"
        )
    return replace(
        parameter, tolerance=(high - low) / 2, bias=(high + low) / 2 - parameter.value,
        relative=False, fixed=True, cost=0.0, condition=value_range,
    )  # fmt: skip


def pin_temperature_at_worst_end(
    problem_file: ProblemReadingContext,
    parameters: list[Parameter],
    directly_used_names: Collection[str],
) -> list[Parameter]:
    """Return the parameters with the temperature pinned at its worst end, if that is known.

    It is known if the temperature acts only through symmetric tempcos, like ±100 ppm. Each part's
    range is then widest at the end furthest from 25 °C. `directly_used_names` holds the names of
    the parameters that the circuit refers to directly.
    """
    temperature = next((p for p in parameters if p.name == TEMPERATURE and p.condition), None)
    terms = [term for p in parameters for term in p.drift if term.per_kelvin]
    if (
        temperature is None
        or TEMPERATURE in directly_used_names
        or any(term.low != -term.high for term in terms)
    ):
        return parameters
    if not terms and not any(t.name == DIELECTRIC for p in parameters for t in p.drift):
        problem_file.warn(
            "Nothing in the circuit depends on the temperature. Give its parts a tempco."
        )
    furthest = max(temperature.condition or (), key=lambda end: abs(end - ROOM_TEMPERATURE))
    held = replace(temperature, tolerance=0.0, bias=furthest - temperature.value)
    return [held if p is temperature else p for p in parameters]
