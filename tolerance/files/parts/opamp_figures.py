"""Reading one datasheet value of an op-amp type, such as its gain, offset or CMRR.

It is written like a parameter, or in a datasheet's own units.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from tolerance.files.drift import read_terms
from tolerance.files.parameter_entry import read_min_and_max, read_parameter_table
from tolerance.files.parts.figures import Figures, figures_at
from tolerance.files.ranges import read_deviation_range
from tolerance.files.source import ProblemSource
from tolerance.problem.quantities import Quantity, parse_quantity
from tolerance.spice.datasheet_opamp import MODEL_FIGURES

_REJECTIONS = ("cmrr", "psrr")
_NOT_FOR_A_FIGURE = ("min", "max", "fixed", "part", "series", "ratings", "dielectric")
# No op-amp has more decibels than this in any figure, so a larger bare number is a ratio.
_MOST_DECIBELS = 200
_PER_ROOT_HERTZ = re.compile(r"\s*/\s*(?:√|rt|sqrt|root)[\s(-]*Hz\)?\s*$", re.IGNORECASE)
_VOLTS_PER_VOLT = re.compile(r"(.*V)\s*/\s*([muµμ]?V)\s*")

Keys = dict[str, Any]


def read_opamp_figure(source: ProblemSource, key: str, figure: str, given: object) -> Figures:
    """Parse the op-amp property `figure`, such as "gain", into the keys of a parameter.

    `figure` is a key of `MODEL_FIGURES`. Each op-amp of the type gets such a parameter.
    """
    keys = dict(given) if isinstance(given, dict) else {"value": given}
    if isinstance(given, str) and given.startswith("±"):
        keys = {"tolerance": given}
    for unwanted in _NOT_FOR_A_FIGURE:
        if unwanted in keys:
            raise source.error(
                f"{key}.{unwanted}",
                "is not for an op-amp's figure. Give its limits as range = [least, most].",
            )
    keys = {name: _in_plain_units(source, f"{key}.{name}", value) for name, value in keys.items()}
    if figure in _REJECTIONS:
        keys = _as_error_gain(source, key, keys)
    elif figure == "gain":
        keys = _as_linear_gain(source, key, keys)
    unit, _, positive = MODEL_FIGURES[figure]
    if not keys.keys() & {"value", "range"}:
        if positive:
            raise source.error(f"{key}.value", "is missing; give a value or a range")
        keys["value"] = 0.0
    table = read_parameter_table(source, key, keys | {"fixed": True})
    # The parameter checks these too, but its messages would name an instance and not this key.
    least, value, most = _min_nominal_max(source, key, keys, unit)
    if not least <= value <= most and "range" in keys:
        raise source.error(f"{key}.value", "lies outside the range; change one of them")
    if positive and least <= 0:
        raise source.error(key, "must stay above zero; check its value and its tolerance")
    read_terms(source, key, table.drift, unit)
    return figures_at(source, key, table)


def one_signed_limit(source: ProblemSource, key: str, figures: Figures, unit: str) -> float:
    """Return the largest size of an op-amp property that never changes its sign, or else 0.

    `figures` are the property's keys, as `read_opamp_figure` returns them.
    """
    keys = {name: figure.given for name, figure in figures.items()}
    least, _, most = _min_nominal_max(source, key, keys, unit)
    return 0.0 if least < 0 < most else max(abs(least), abs(most))


def _in_plain_units(source: ProblemSource, key: str, given: Any) -> Any:
    """Turn "10 nV/√Hz" into "10 nV", and a ratio such as "100 V/mV" into a number."""
    if isinstance(given, list):
        return [_in_plain_units(source, key, entry) for entry in given]
    if not isinstance(given, str):
        return given
    ratio = _VOLTS_PER_VOLT.fullmatch(given.removeprefix("±"))
    if ratio:
        return source.quantity(key, ratio[1], "V") / source.quantity(key, f"1 {ratio[2]}", "V")
    return _PER_ROOT_HERTZ.sub("", given)


def _min_nominal_max(
    source: ProblemSource, key: str, keys: Keys, unit: str
) -> tuple[float, float, float]:
    """Return the minimum, nominal and maximum value that an op-amp property's `keys` allow."""
    if "range" in keys:
        if "tolerance" in keys:
            raise source.error(f"{key}.tolerance", "is not for a figure with a range; keep one")
        least, most = read_min_and_max(source, f"{key}.range", keys["range"], unit)
        return least, source.quantity(key, keys.get("value", (least + most) / 2), unit), most
    value = source.quantity(key, keys["value"], unit)
    below, above, relative = read_deviation_range(
        source, f"{key}.tolerance", keys.get("tolerance"), unit
    )
    size = value if relative else 1.0
    return value + below * size, value, value + above * size


def _written_quantities(source: ProblemSource, key: str, keys: Keys) -> list[Quantity]:
    """Parse an op-amp property's `value` and `range` into numbers with their stated units."""
    ends = keys.get("range", [])
    written = [keys["value"]] if "value" in keys else []
    written += ends if isinstance(ends, list) else [ends]
    with source.at(key):
        return list(map(parse_quantity, written))


def _other_keys(keys: Mapping[str, Any]) -> Keys:
    return {name: x for name, x in keys.items() if name not in ("value", "range", "tolerance")}


def _as_linear_gain(source: ProblemSource, key: str, keys: Keys) -> Keys:
    """Return an op-amp gain's `keys`, with any values in decibels converted to V/V."""
    units = {level.unit for level in _written_quantities(source, key, keys)}
    if "dB" not in units:
        return keys
    if len(units) > 1:
        raise source.error(key, "has decibels beside a ratio; write all of its figures alike")
    least, value, most = (
        _decibels_to_ratio(source, key, level)
        for level in _min_nominal_max(source, key, keys, "dB")
    )
    scatter = {"range": [least, most]} if least < most else {}
    return _other_keys(keys) | {"value": value} | scatter


def _as_error_gain(source: ProblemSource, key: str, keys: Keys) -> Keys:
    """Convert an op-amp's CMRR or PSRR into a parameter for its input error, in volts per volt.

    Return that parameter's keys. A datasheet gives only the magnitude of the error. So the
    parameter is nominally 0, with a tolerance of 1 / (the least rejection). A number below 1 is
    taken to be that error already.
    """
    levels = _written_quantities(source, key, keys)
    if all(unit != "dB" and abs(level) < 1 for level, unit in levels):
        if not levels:
            return keys
        least, _, most = _min_nominal_max(source, key, keys, "")
        return _other_keys(keys) | {"tolerance": max(abs(least), abs(most))}
    if all(unit is None and level > _MOST_DECIBELS for level, unit in levels):
        least = min(_min_nominal_max(source, key, keys, ""))
    else:
        least = _decibels_to_ratio(source, key, min(_min_nominal_max(source, key, keys, "dB")))
    if least <= 1:
        raise source.error(key, 'must be a rejection above 0 dB, like "90 dB" or "30 uV/V"')
    return _other_keys(keys) | {"tolerance": 1 / least}


def _decibels_to_ratio(source: ProblemSource, key: str, decibels: float) -> float:
    if abs(decibels) > 2 * _MOST_DECIBELS:
        raise source.error(key, f"{decibels:g} dB is no op-amp's figure; check its unit")
    return float(10 ** (decibels / 20))
