"""The [conditions] table."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from tolerance.files.dielectrics import DIELECTRIC
from tolerance.files.source import ProblemSource
from tolerance.problem.parameter import ROOM_TEMPERATURE, TEMPERATURE, Parameter, Range

ABSOLUTE_ZERO = -273.15


def read_condition(source: ProblemSource, name: str, given: object, unit: str) -> Range:
    """Return the (low, high) range of an operating condition. One value gives both ends."""
    key = f"conditions.{name}"
    ends = given if isinstance(given, list) else [given, given]
    if len(ends) != 2:
        raise source.error(key, "must be a range like [-40, 85]; every value between is checked")
    low, high = (source.quantity(key, end, unit) for end in ends)
    if low > high:
        raise source.error(key, f"is reversed; write [{ends[1]!r}, {ends[0]!r}]")
    if name == TEMPERATURE and low < ABSOLUTE_ZERO:
        raise source.error(key, "is below absolute zero; give it in degrees Celsius")
    return low, high


def as_condition(source: ProblemSource, p: Parameter, ends: Range) -> Parameter:
    """Return parameter `p` as an operating condition that ranges between the two `ends`."""
    low, high = ends
    if p.positive and low <= 0:
        raise source.error(f"conditions.{p.name}", "takes the part through zero; start above 0")
    return replace(
        p, tolerance=(high - low) / 2, bias=(high + low) / 2 - p.value, relative=False,
        fixed=True, cost=0.0, condition=ends,
    )  # fmt: skip


def with_worst_temperature(
    source: ProblemSource, parameters: list[Parameter], used: Collection[str]
) -> list[Parameter]:
    """Return the parameters with the temperature pinned at its worst end, if that is known.

    It is known if the temperature acts only through symmetric tempcos, like ±100 ppm. Each part's
    range is then widest at the end furthest from 25 °C. `used` holds the names of the parameters
    that the circuit refers to directly.
    """
    temperature = next((p for p in parameters if p.name == TEMPERATURE and p.condition), None)
    terms = [term for p in parameters for term in p.drift if term.per_kelvin]
    if temperature is None or TEMPERATURE in used or any(term.low != -term.high for term in terms):
        return parameters
    if not terms and not any(t.name == DIELECTRIC for p in parameters for t in p.drift):
        source.warn("Nothing in the circuit depends on the temperature. Give its parts a tempco.")
    furthest = max(temperature.condition or (), key=lambda end: abs(end - ROOM_TEMPERATURE))
    held = replace(temperature, tolerance=0.0, bias=furthest - temperature.value)
    return [held if p is temperature else p for p in parameters]
