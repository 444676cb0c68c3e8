"""Reading one entry of [parameters]: first its keys, then its numbers in their unit."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from tolerance.files.dielectrics import parse_dielectric_code
from tolerance.files.drift import collect_drift_entries, units_in_drift_term
from tolerance.files.ranges import read_deviation_range, read_downward_deviation
from tolerance.files.ratings import validate_part_ratings
from tolerance.files.schema import ParameterTable
from tolerance.files.series import read_standard_value_series
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.drift import KEYED_TERMS
from tolerance.problem.parameter import Parameter, Range
from tolerance.problem.quantities import format_quantity, parse_quantity
from tolerance.problem.units import SHARES

_LENGTH = re.compile(r"[^\d.]m\b|mil\b|in\b")  # An m that touches its number is milli.
DISTRIBUTIONS = ("uniform", "normal")
# A `range` is given by a datasheet, so it has no other tolerance and none can be bought.
NOT_WITH_A_RANGE = ("tolerance", "cost", "grades")


def read_parameter_table(
    problem_file: ProblemReadingContext,
    toml_key: str,
    toml_entry: object,
    extra_allowed_keys: Collection[str] = (),
) -> ParameterTable:
    """Validate the keys of one entry of [parameters], which may also be a bare value.

    In the table that is returned, `tempco` and `aging` have been moved under `drift`. The caller
    reads any `extra_allowed_keys` itself.
    """
    written = toml_entry if isinstance(toml_entry, dict) else {"value": toml_entry}
    table = problem_file.validate_table(
        toml_key, ParameterTable, written, (*KEYED_TERMS, *extra_allowed_keys)
    )
    keys: dict[str, Any] = {name: written[name] for name in table.model_fields_set}
    validate_part_ratings(problem_file, toml_key, table.ratings)
    if table.dielectric is not None:
        with problem_file.raising_input_errors_for_key(f"{toml_key}.dielectric"):
            parse_dielectric_code(table.dielectric)
    keys["drift"] = collect_drift_entries(problem_file, toml_key, written)
    if table.range is not None:
        for name in NOT_WITH_A_RANGE:
            if getattr(table, name):
                raise problem_file.error(
                    f"{toml_key}.{name}", "is not for a part with a range; keep one"
                )
        if keys.get("fixed") is False:
            raise problem_file.error(
                f"{toml_key}.fixed",
                "cannot be false for a part with a range. To design the value, give it a "
                "tolerance, and bound it with min and max.",
            )
        keys["fixed"] = True
    return ParameterTable.model_construct(**keys)


def unit_of_parameter_value(table: ParameterTable) -> str:
    """Return the unit in which a parameter's value or range is written, or "" for none."""
    ends = table.range if isinstance(table.range, list) else []
    for given in (table.value, *ends):
        with suppress(ValueError):  # reading the parameter reports it
            unit = parse_quantity(given).unit
            if unit not in (None, "%"):
                return str(unit)
    return ""


def unit_of_value_or_tolerance(table: ParameterTable) -> str:
    """Return the unit of a parameter's value, or else of its absolute tolerance or drift."""
    return unit_of_parameter_value(table) or unit_of_tolerance_or_drift(table)


def unit_of_tolerance_or_drift(table: ParameterTable) -> str:
    """Return the unit of a parameter's absolute tolerance or drift, or "" if it has none."""
    amounts = (table.tolerance, *table.drift.values())
    units = set().union(*map(units_in_drift_term, amounts)) - {"%"}
    if not any(_LENGTH.search(str(amount)) for amount in amounts):
        units.discard("m")
    return min(filter(None, units), default="")


def read_datasheet_range(
    problem_file: ProblemReadingContext, toml_key: str, toml_value: object, unit: str
) -> Range:
    """Parse a part's `range` key into its (minimum, maximum) in SI units."""
    if not isinstance(toml_value, list) or len(toml_value) != 2:
        raise problem_file.error(
            toml_key, 'must be the least and the most value, like ["0.776 V", "0.824 V"]'
        )
    if unit not in SHARES and any(
        isinstance(end, str) and end.rstrip().endswith(("%", "ppm")) for end in toml_value
    ):
        raise problem_file.error(
            toml_key, f"must be values, not shares; write tolerance = {toml_value!r}"
        )
    low, high = (problem_file.parse_si_value(toml_key, end, unit) for end in toml_value)
    if low > high:
        raise problem_file.error(
            toml_key, f"is reversed; write [{toml_value[1]!r}, {toml_value[0]!r}]"
        )
    return low, high


def read_parameter(
    problem_file: ProblemReadingContext,
    name: str,
    table: ParameterTable,
    circuit_value: float | None,
    unit: str,
    must_be_positive: bool,
) -> Parameter:
    """Build a `Parameter` from its table, except for its drift.

    `circuit_value` is the value in the circuit, which is used if the table has none.
    """
    key = f"parameters.{name}"
    parameter = Parameter(name, 0.0, fixed=table.fixed, unit=unit, positive=must_be_positive)
    read_scatter = _with_tolerance if table.range is None else _with_datasheet_range
    parameter = read_scatter(problem_file, key, table, parameter, circuit_value)
    for add_keys in (
        _with_design_bounds,
        _with_tuning_range,
        _with_distribution,
        _with_series_grades_and_cost,
    ):
        parameter = add_keys(problem_file, key, table, parameter)
    return parameter


def _with_tolerance(
    problem_file: ProblemReadingContext,
    toml_key: str,
    table: ParameterTable,
    parameter: Parameter,
    circuit_value: float | None,
) -> Parameter:
    """Return `parameter` with the nominal value and the tolerance from its `table`."""
    given = circuit_value if table.value is None else table.value
    if given is None:
        raise problem_file.error(f"{toml_key}.value", "is missing; give the value to start from")
    value = problem_file.parse_si_value(
        f"{toml_key}.value", given, parameter.unit, parameter.positive
    )
    below, above, relative = read_deviation_range(
        problem_file, f"{toml_key}.tolerance", table.tolerance, parameter.unit
    )
    if parameter.unit in SHARES and not value:  # as in a gain error of 0% with a tolerance of 1%
        relative = False
    if parameter.positive and -below >= (1 if relative else value):
        most = format_quantity(value, parameter.unit)
        hint = f'{most}. A bare number is absolute: write "5%" for a share.'
        raise problem_file.error(
            f"{toml_key}.tolerance",
            f"{table.tolerance!r} takes the part through zero; it must be less than "
            + ("100%" if relative else hint),
        )
    tolerance = (above - below) / 2
    return replace(
        parameter, value=value, tolerance=tolerance, relative=relative, bias=(above + below) / 2
    )


def _with_datasheet_range(
    problem_file: ProblemReadingContext,
    toml_key: str,
    table: ParameterTable,
    parameter: Parameter,
    circuit_value: float | None,
) -> Parameter:
    """Return `parameter` with the `range` from its table, and a nominal value within it.

    That value is the table's, or else `circuit_value` from the circuit, or else the middle of the
    range.
    """
    low, high = read_datasheet_range(problem_file, f"{toml_key}.range", table.range, parameter.unit)
    if parameter.positive and low <= 0:
        raise problem_file.error(f"{toml_key}.range", "takes the part through zero; start above 0")
    middle = float(f"{(low + high) / 2:.15g}")  # without the rounding error of the sum
    value = middle if circuit_value is None else circuit_value
    if table.value is not None:
        value = problem_file.parse_si_value(f"{toml_key}.value", table.value, parameter.unit)
        if not low <= value <= high:
            raise problem_file.error(
                f"{toml_key}.value", "lies outside the range; change one of them"
            )
    elif not low <= value <= high:
        problem_file.warn(
            f"The circuit gives {parameter.name} the value "
            f"{format_quantity(value, parameter.unit)}, which lies outside its range. The middle "
            "of the range is taken as its nominal value."
        )
        value = middle
    return replace(
        parameter, value=value, tolerance=(high - low) / 2, bias=middle - value, from_range=True
    )


def _with_design_bounds(
    problem_file: ProblemReadingContext, toml_key: str, table: ParameterTable, parameter: Parameter
) -> Parameter:
    low = (
        -math.inf
        if table.min is None
        else problem_file.parse_si_value(f"{toml_key}.min", table.min, parameter.unit)
    )
    high = (
        math.inf
        if table.max is None
        else problem_file.parse_si_value(f"{toml_key}.max", table.max, parameter.unit)
    )
    if low > high:
        raise problem_file.error(
            toml_key, f"min {table.min!r} is above max {table.max!r}; swap them"
        )
    if parameter.fixed and not low <= parameter.value <= high:
        raise problem_file.error(toml_key, "is fixed outside its min and max; change one of them")
    if parameter.positive and high <= (0 if parameter.relative else -parameter.sides[0]):
        raise problem_file.error(
            f"{toml_key}.max", "leaves no value whose outcomes stay above zero; raise it"
        )
    return replace(parameter, minimum=low, maximum=high)


def _with_tuning_range(
    problem_file: ProblemReadingContext, toml_key: str, table: ParameterTable, parameter: Parameter
) -> Parameter:
    low, high, relative = read_deviation_range(
        problem_file, f"{toml_key}.tuning", table.tuning, parameter.unit
    )
    # Adding 0.0 avoids a negative zero.
    tuned = replace(parameter, tuning=(low + 0.0, high), relative_tuning=relative)
    if parameter.positive and tuned.least_initial_value(parameter.value) <= 0:
        raise problem_file.error(
            f"{toml_key}.tuning",
            f"{table.tuning!r} takes the part through zero with its tolerance; narrow it, or write "
            'a range that only adds, like [0, "20%"]',
        )
    return tuned


def _with_distribution(
    problem_file: ProblemReadingContext, toml_key: str, table: ParameterTable, parameter: Parameter
) -> Parameter:
    usual = "uniform" if table.sigma is None and table.truncate else "normal"
    shape = problem_file.validate_choice(
        f"{toml_key}.distribution", table.distribution or usual, DISTRIBUTIONS, "distribution"
    )
    sigma, relative = read_downward_deviation(
        problem_file, f"{toml_key}.sigma", table.sigma, parameter.unit
    )
    if table.sigma is not None and not (shape == "normal" and sigma and parameter.tolerance):
        raise problem_file.error(
            f"{toml_key}.sigma",
            "must be above 0, and needs a normal distribution and a tolerance to end at",
        )
    if shape != "normal" and not table.truncate:
        raise problem_file.error(
            f"{toml_key}.truncate",
            'is for a normal distribution; remove it, or write distribution = "normal"',
        )
    return replace(
        parameter, distribution=shape, sigma=sigma, relative_sigma=relative, truncate=table.truncate
    )


def _with_series_grades_and_cost(
    problem_file: ProblemReadingContext, toml_key: str, table: ParameterTable, parameter: Parameter
) -> Parameter:
    """Return `parameter` with the keys `series`, `grades` and `cost` of its `table` applied.

    They give the standard values and the tolerances that can be bought, and the cost of a
    tolerance.
    """
    series: tuple[float, ...] = ()
    if table.series is not None:
        series = read_standard_value_series(
            problem_file,
            f"{toml_key}.series",
            table.series,
            parameter.unit,
            parameter.value,
            (parameter.lowest, parameter.maximum),
        )
    cost = (
        None
        if table.cost is None
        else problem_file.parse_si_value(f"{toml_key}.cost", table.cost, "")
    )
    if cost is not None and cost < 0:
        raise problem_file.error(
            f"{toml_key}.cost", "must not be negative; 0 keeps the tolerance as it is"
        )
    with problem_file.raising_input_errors_for_key(f"{toml_key}.grades"):
        grades = read_tolerance_grades(table.grades or ())
    return replace(
        parameter, series=series, cost=0.0 if parameter.from_range else cost, grades=grades
    )


def read_tolerance_grades(written_grades: Iterable[object]) -> tuple[float, ...]:
    """Parse allowed relative tolerances, like "5%" or 0.05, into sorted fractions.

    Raise ValueError unless each lies between 0 and 100%.
    """
    grades = [parse_quantity(grade) for grade in written_grades]
    if not all(unit in (None, "%") and 0 < share < 1 for share, unit in grades):
        raise ValueError('must be shares between 0 and 100%, like "1%", "2%", "5%"')
    return tuple(sorted({share for share, _ in grades}))
