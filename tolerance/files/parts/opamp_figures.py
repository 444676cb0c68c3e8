"""Reading one datasheet value of an op-amp type, such as its gain, offset or CMRR.

It is written like a parameter, or in a datasheet's own units.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from tolerance.files.drift import read_drift_terms
from tolerance.files.parameter_entry import read_datasheet_range, read_parameter_table
from tolerance.files.parts.figures import Figures, part_properties_from_table
from tolerance.files.ranges import read_deviation_range
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.quantities import Quantity, parse_quantity
from tolerance.spice.datasheet_opamp import MODEL_FIGURES

_REJECTIONS = ("cmrr", "psrr")
_NOT_FOR_A_FIGURE = ("min", "max", "fixed", "part", "series", "ratings", "dielectric")
# No op-amp has more decibels than this in any figure, so a larger bare number is a ratio.
_MOST_DECIBELS = 200
_PER_ROOT_HERTZ = re.compile(r"\s*/\s*(?:√|rt|sqrt|root)[\s(-]*Hz\)?\s*$", re.IGNORECASE)
_VOLTS_PER_VOLT = re.compile(r"(.*V)\s*/\s*([muµμ]?V)\s*")

Keys = dict[str, Any]


def read_opamp_datasheet_value(
    problem_file: ProblemReadingContext, toml_key: str, property_name: str, toml_value: object
) -> Figures:
    """Parse one property of an op-amp, such as "gain", into the keys of a parameter.

    `property_name` is a key of `MODEL_FIGURES`. Each op-amp of the type gets such a parameter.
    """
    keys = dict(toml_value) if isinstance(toml_value, dict) else {"value": toml_value}
    if isinstance(toml_value, str) and toml_value.startswith("±"):
        keys = {"tolerance": toml_value}
    for unwanted in _NOT_FOR_A_FIGURE:
        if unwanted in keys:
            raise problem_file.error(
                f"{toml_key}.{unwanted}",
                "is not for an op-amp's figure. Give its limits as range = [least, most].",
            )
    keys = {
        name: _simplify_datasheet_units(problem_file, f"{toml_key}.{name}", value)
        for name, value in keys.items()
    }
    if property_name in _REJECTIONS:
        keys = _cmrr_or_psrr_as_error_gain(problem_file, toml_key, keys)
    elif property_name == "gain":
        keys = _as_linear_gain(problem_file, toml_key, keys)
    unit, _, positive = MODEL_FIGURES[property_name]
    if not keys.keys() & {"value", "range"}:
        if positive:
            raise problem_file.error(f"{toml_key}.value", "is missing; give a value or a range")
        keys["value"] = 0.0
    table = read_parameter_table(problem_file, toml_key, keys | {"fixed": True})
    # The parameter checks these too, but its messages would name an instance and not this key.
    least, value, most = _min_nominal_max(problem_file, toml_key, keys, unit)
    if not least <= value <= most and "range" in keys:
        raise problem_file.error(f"{toml_key}.value", "lies outside the range; change one of them")
    if positive and least <= 0:
        raise problem_file.error(
            toml_key, "must stay above zero; check its value and its tolerance"
        )
    read_drift_terms(problem_file, toml_key, table.drift, unit)
    return part_properties_from_table(problem_file, toml_key, table)


def max_magnitude_or_zero_if_bipolar(
    problem_file: ProblemReadingContext, toml_key: str, datasheet_values: Figures, unit: str
) -> float:
    """Return an op-amp property's largest magnitude, or 0 if its range spans both signs.

    `datasheet_values` holds the property's value, range and tolerance, as
    `read_opamp_datasheet_value` returns them.
    """
    keys = {name: figure.given for name, figure in datasheet_values.items()}
    least, _, most = _min_nominal_max(problem_file, toml_key, keys, unit)
    return 0.0 if least < 0 < most else max(abs(least), abs(most))


def _simplify_datasheet_units(
    problem_file: ProblemReadingContext, toml_key: str, toml_value: Any
) -> Any:
    """Turn "10 nV/√Hz" into "10 nV", and a ratio such as "100 V/mV" into a number."""
    if isinstance(toml_value, list):
        return [_simplify_datasheet_units(problem_file, toml_key, entry) for entry in toml_value]
    if not isinstance(toml_value, str):
        return toml_value
    ratio = _VOLTS_PER_VOLT.fullmatch(toml_value.removeprefix("±"))
    if ratio:
        return problem_file.parse_si_value(toml_key, ratio[1], "V") / problem_file.parse_si_value(
            toml_key, f"1 {ratio[2]}", "V"
        )
    return _PER_ROOT_HERTZ.sub("", toml_value)


def _min_nominal_max(
    problem_file: ProblemReadingContext, toml_key: str, property_table: Keys, unit: str
) -> tuple[float, float, float]:
    """Return the minimum, nominal and maximum of an op-amp property, from its table."""
    if "range" in property_table:
        if "tolerance" in property_table:
            raise problem_file.error(
                f"{toml_key}.tolerance", "is not for a figure with a range; keep one"
            )
        least, most = read_datasheet_range(
            problem_file, f"{toml_key}.range", property_table["range"], unit
        )
        return (
            least,
            problem_file.parse_si_value(
                toml_key, property_table.get("value", (least + most) / 2), unit
            ),
            most,
        )
    value = problem_file.parse_si_value(toml_key, property_table["value"], unit)
    below, above, relative = read_deviation_range(
        problem_file, f"{toml_key}.tolerance", property_table.get("tolerance"), unit
    )
    size = value if relative else 1.0
    return value + below * size, value, value + above * size


def _parse_value_and_range(
    problem_file: ProblemReadingContext, toml_key: str, property_table: Keys
) -> list[Quantity]:
    """Parse an op-amp property's `value` and `range` into numbers with their stated units."""
    ends = property_table.get("range", [])
    written = [property_table["value"]] if "value" in property_table else []
    written += ends if isinstance(ends, list) else [ends]
    with problem_file.raising_input_errors_for_key(toml_key):
        return list(map(parse_quantity, written))


def _without_value_range_and_tolerance(keys: Mapping[str, Any]) -> Keys:
    return {name: x for name, x in keys.items() if name not in ("value", "range", "tolerance")}


def _as_linear_gain(
    problem_file: ProblemReadingContext, toml_key: str, property_table: Keys
) -> Keys:
    """Return the table of an op-amp's gain, with any decibels converted to V/V."""
    units = {level.unit for level in _parse_value_and_range(problem_file, toml_key, property_table)}
    if "dB" not in units:
        return property_table
    if len(units) > 1:
        raise problem_file.error(
            toml_key, "has decibels beside a ratio; write all of its figures alike"
        )
    least, value, most = (
        _decibels_to_ratio(problem_file, toml_key, level)
        for level in _min_nominal_max(problem_file, toml_key, property_table, "dB")
    )
    scatter = {"range": [least, most]} if least < most else {}
    return _without_value_range_and_tolerance(property_table) | {"value": value} | scatter


def _cmrr_or_psrr_as_error_gain(
    problem_file: ProblemReadingContext, toml_key: str, property_table: Keys
) -> Keys:
    """Convert an op-amp's CMRR or PSRR into a parameter for its input error, in volts per volt.

    Return that parameter's keys. A datasheet gives only the magnitude of the error. So the
    parameter is nominally 0, with a tolerance of 1 / (the least rejection). A number below 1 is
    taken to be that error already.
    """
    levels = _parse_value_and_range(problem_file, toml_key, property_table)
    if all(unit != "dB" and abs(level) < 1 for level, unit in levels):
        if not levels:
            return property_table
        least, _, most = _min_nominal_max(problem_file, toml_key, property_table, "")
        return _without_value_range_and_tolerance(property_table) | {
            "tolerance": max(abs(least), abs(most))
        }
    if all(unit is None and level > _MOST_DECIBELS for level, unit in levels):
        least = min(_min_nominal_max(problem_file, toml_key, property_table, ""))
    else:
        least = _decibels_to_ratio(
            problem_file,
            toml_key,
            min(_min_nominal_max(problem_file, toml_key, property_table, "dB")),
        )
    if least <= 1:
        raise problem_file.error(
            toml_key, 'must be a rejection above 0 dB, like "90 dB" or "30 uV/V"'
        )
    return _without_value_range_and_tolerance(property_table) | {"tolerance": 1 / least}


def _decibels_to_ratio(
    problem_file: ProblemReadingContext, toml_key: str, decibels: float
) -> float:
    if abs(decibels) > 2 * _MOST_DECIBELS:
        raise problem_file.error(toml_key, f"{decibels:g} dB is no op-amp's figure; check its unit")
    return float(10 ** (decibels / 20))
