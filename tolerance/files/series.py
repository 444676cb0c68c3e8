"""Stock values: the E series of IEC 60063, or a list."""

from __future__ import annotations

import math

from tolerance.files.source import ProblemReadingContext

_E24 = (
    10, 11, 12, 13, 15, 16, 18, 20, 22, 24, 27, 30, 33, 36, 39, 43, 47, 51, 56, 62, 68, 75, 82, 91,
)  # fmt: skip
# From E48 on, the series are geometric to three digits. The one exception is 920 in place of 919.
_GEOMETRIC = (round(100 * 10 ** (i / 192)) for i in range(192))
_E192 = tuple(920 if digits == 919 else digits for digits in _GEOMETRIC)
_SERIES = {
    "E3": _E24[::8], "E6": _E24[::4], "E12": _E24[::2], "E24": _E24,
    "E48": _E192[::4], "E96": _E192[::2], "E192": _E192,
}  # fmt: skip
_DECADES = 6  # to each side of the start, where no bound ends a series sooner
_CATALOGUE_RANGES = {"ohm": (1e-3, 1e9), "F": (1e-13, 10.0), "H": (1e-10, 100.0)}
_MOST_LISTED = 10_000


def read_standard_value_series(
    problem_file: ProblemReadingContext,
    toml_key: str,
    toml_value: object,
    unit: str,
    initial_value: float,
    bounds: tuple[float, float],
) -> tuple[float, ...]:
    """Return the sorted standard values within `bounds`, from a list or a name like "E24"."""
    if isinstance(toml_value, list):
        if len(toml_value) > _MOST_LISTED:
            raise problem_file.error(toml_key, f"has more than the limit of {_MOST_LISTED} values")
        values = [
            problem_file.parse_si_value(f"{toml_key}[{i}]", entry, unit)
            for i, entry in enumerate(toml_value, 1)
        ]
    else:
        name = problem_file.validate_choice(
            toml_key,
            toml_value.strip().upper() if isinstance(toml_value, str) else toml_value,
            _SERIES,
            "series",
        )
        if initial_value <= 0:
            raise problem_file.error(toml_key, "needs a value above zero; list the values instead")
        decade = math.floor(math.log10(min(max(initial_value, bounds[0]), max(bounds[1], 1e-300))))
        first = decade - len(str(_SERIES[name][0])) + 1
        powers = range(first - _DECADES, first + _DECADES + 1)
        values = [float(f"{digits}e{power}") for power in powers for digits in _SERIES[name]]
        least, most = _CATALOGUE_RANGES.get(unit, (0.0, math.inf))
        # A start outside the usual catalogues shows that the user can buy such values.
        if max(least, bounds[0]) <= initial_value <= min(most, bounds[1]):
            values = [value for value in values if least <= value <= most]
    allowed = sorted({value for value in values if bounds[0] <= value <= bounds[1]})
    if not allowed:
        raise problem_file.error(
            toml_key, "has no value that the part's min, max and tolerance allow"
        )
    return tuple(allowed)
