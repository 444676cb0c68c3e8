"""Reading one entry of [parameters]: first its keys, then its numbers in their unit."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from tolerance.files.dielectrics import dielectric_of
from tolerance.files.drift import gather_terms, units_of_term
from tolerance.files.ranges import read_deviation_range, read_tolerance
from tolerance.files.ratings import check_ratings
from tolerance.files.schema import ParameterTable
from tolerance.files.series import read_series
from tolerance.files.source import ProblemSource
from tolerance.problem.drift import KEYED_TERMS
from tolerance.problem.parameter import Parameter, Range
from tolerance.problem.quantities import format_quantity, parse_quantity
from tolerance.problem.units import SHARES

_LENGTH = re.compile(r"[^\d.]m\b|mil\b|in\b")  # An m that touches its number is milli.
DISTRIBUTIONS = ("uniform", "normal")
# A `range` is given by a datasheet, so it has no other tolerance and none can be bought.
NOT_WITH_A_RANGE = ("tolerance", "cost", "grades")


def read_parameter_table(
    source: ProblemSource, key: str, entry: object, further_keys: Collection[str] = ()
) -> ParameterTable:
    """Validate the keys of one entry of [parameters], which may also be a bare value.

    In the table that is returned, `tempco` and `aging` have been moved under `drift`. The caller
    reads any `further_keys` itself.
    """
    written = entry if isinstance(entry, dict) else {"value": entry}
    table = source.table(key, ParameterTable, written, (*KEYED_TERMS, *further_keys))
    keys: dict[str, Any] = {name: written[name] for name in table.model_fields_set}
    check_ratings(source, key, table.ratings)
    if table.dielectric is not None:
        with source.at(f"{key}.dielectric"):
            dielectric_of(table.dielectric)
    keys["drift"] = gather_terms(source, key, written)
    if table.range is not None:
        for name in NOT_WITH_A_RANGE:
            if getattr(table, name):
                raise source.error(f"{key}.{name}", "is not for a part with a range; keep one")
        if keys.get("fixed") is False:
            raise source.error(
                f"{key}.fixed",
                "cannot be false for a part with a range. To design the value, give it a "
                "tolerance, and bound it with min and max.",
            )
        keys["fixed"] = True
    return ParameterTable.model_construct(**keys)


def value_unit(table: ParameterTable) -> str:
    """Return the unit in which a parameter's value or range is written, or "" for none."""
    ends = table.range if isinstance(table.range, list) else []
    for given in (table.value, *ends):
        with suppress(ValueError):  # reading the parameter reports it
            unit = parse_quantity(given).unit
            if unit not in (None, "%"):
                return str(unit)
    return ""


def stated_unit(table: ParameterTable) -> str:
    """Return the unit of a parameter's value, or else of its absolute tolerance or drift."""
    return value_unit(table) or scatter_unit(table)


def scatter_unit(table: ParameterTable) -> str:
    """Return the unit of a parameter's absolute tolerance or drift, or "" if it has none."""
    amounts = (table.tolerance, *table.drift.values())
    units = set().union(*map(units_of_term, amounts)) - {"%"}
    if not any(_LENGTH.search(str(amount)) for amount in amounts):
        units.discard("m")
    return min(filter(None, units), default="")


def read_min_and_max(source: ProblemSource, key: str, given: object, unit: str) -> Range:
    """Parse a part's `range` key into its (minimum, maximum) in SI units."""
    if not isinstance(given, list) or len(given) != 2:
        raise source.error(key, 'must be the least and the most value, like ["0.776 V", "0.824 V"]')
    if unit not in SHARES and any(
        isinstance(end, str) and end.rstrip().endswith(("%", "ppm")) for end in given
    ):
        raise source.error(key, f"must be values, not shares; write tolerance = {given!r}")
    low, high = (source.quantity(key, end, unit) for end in given)
    if low > high:
        raise source.error(key, f"is reversed; write [{given[1]!r}, {given[0]!r}]")
    return low, high


def read_parameter(
    source: ProblemSource,
    name: str,
    table: ParameterTable,
    default: float | None,
    unit: str,
    positive: bool,
) -> Parameter:
    """Build a `Parameter` from its table, except for its drift.

    `default` is the value in the circuit, which is used if the table has none.
    """
    key = f"parameters.{name}"
    parameter = Parameter(name, 0.0, fixed=table.fixed, unit=unit, positive=positive)
    read_scatter = _with_tolerance if table.range is None else _with_range
    parameter = read_scatter(source, key, table, parameter, default)
    for add_keys in (_with_bounds, _with_tuning, _with_distribution, _with_stock):
        parameter = add_keys(source, key, table, parameter)
    return parameter


def _with_tolerance(
    source: ProblemSource, key: str, table: ParameterTable, p: Parameter, default: float | None
) -> Parameter:
    """Return parameter `p` with the nominal value and the tolerance from its `table`."""
    given = default if table.value is None else table.value
    if given is None:
        raise source.error(f"{key}.value", "is missing; give the value to start from")
    value = source.quantity(f"{key}.value", given, p.unit, p.positive)
    below, above, relative = read_deviation_range(
        source, f"{key}.tolerance", table.tolerance, p.unit
    )
    if p.unit in SHARES and not value:  # as in a gain error of 0% with a tolerance of 1%
        relative = False
    if p.positive and -below >= (1 if relative else value):
        most = format_quantity(value, p.unit)
        hint = f'{most}. A bare number is absolute: write "5%" for a share.'
        raise source.error(
            f"{key}.tolerance",
            f"{table.tolerance!r} takes the part through zero; it must be less than "
            + ("100%" if relative else hint),
        )
    tolerance = (above - below) / 2
    return replace(p, value=value, tolerance=tolerance, relative=relative, bias=(above + below) / 2)


def _with_range(
    source: ProblemSource, key: str, table: ParameterTable, p: Parameter, default: float | None
) -> Parameter:
    """Return parameter `p` with the `range` from its table, and a nominal value within it.

    That value is the table's, or else the circuit's `default`, or else the middle of the range.
    """
    low, high = read_min_and_max(source, f"{key}.range", table.range, p.unit)
    if p.positive and low <= 0:
        raise source.error(f"{key}.range", "takes the part through zero; start above 0")
    middle = float(f"{(low + high) / 2:.15g}")  # without the rounding error of the sum
    value = middle if default is None else default
    if table.value is not None:
        value = source.quantity(f"{key}.value", table.value, p.unit)
        if not low <= value <= high:
            raise source.error(f"{key}.value", "lies outside the range; change one of them")
    elif not low <= value <= high:
        source.warn(
            f"The circuit gives {p.name} the value {format_quantity(value, p.unit)}, which lies "
            "outside its range. The middle of the range is taken as its nominal value."
        )
        value = middle
    return replace(p, value=value, tolerance=(high - low) / 2, bias=middle - value, from_range=True)


def _with_bounds(source: ProblemSource, key: str, table: ParameterTable, p: Parameter) -> Parameter:
    low = -math.inf if table.min is None else source.quantity(f"{key}.min", table.min, p.unit)
    high = math.inf if table.max is None else source.quantity(f"{key}.max", table.max, p.unit)
    if low > high:
        raise source.error(key, f"min {table.min!r} is above max {table.max!r}; swap them")
    if p.fixed and not low <= p.value <= high:
        raise source.error(key, "is fixed outside its min and max; change one of them")
    if p.positive and high <= (0 if p.relative else -p.sides[0]):
        raise source.error(f"{key}.max", "leaves no value whose outcomes stay above zero; raise it")
    return replace(p, minimum=low, maximum=high)


def _with_tuning(source: ProblemSource, key: str, table: ParameterTable, p: Parameter) -> Parameter:
    low, high, relative = read_deviation_range(source, f"{key}.tuning", table.tuning, p.unit)
    tuned = replace(p, tuning=(low + 0.0, high), relative_tuning=relative)  # no negative zero
    if p.positive and tuned.least_initial_value(p.value) <= 0:
        raise source.error(
            f"{key}.tuning",
            f"{table.tuning!r} takes the part through zero with its tolerance; narrow it, or write "
            'a range that only adds, like [0, "20%"]',
        )
    return tuned


def _with_distribution(
    source: ProblemSource, key: str, table: ParameterTable, p: Parameter
) -> Parameter:
    usual = "uniform" if table.sigma is None and table.truncate else "normal"
    shape = source.choice(
        f"{key}.distribution", table.distribution or usual, DISTRIBUTIONS, "distribution"
    )
    sigma, relative = read_tolerance(source, f"{key}.sigma", table.sigma, p.unit)
    if table.sigma is not None and not (shape == "normal" and sigma and p.tolerance):
        raise source.error(
            f"{key}.sigma",
            "must be above 0, and needs a normal distribution and a tolerance to end at",
        )
    if shape != "normal" and not table.truncate:
        raise source.error(
            f"{key}.truncate",
            'is for a normal distribution; remove it, or write distribution = "normal"',
        )
    return replace(
        p, distribution=shape, sigma=sigma, relative_sigma=relative, truncate=table.truncate
    )


def _with_stock(source: ProblemSource, key: str, table: ParameterTable, p: Parameter) -> Parameter:
    """Return parameter `p` with the keys `series`, `grades` and `cost` of its `table` applied.

    They give the standard values and the tolerances that can be bought, and the cost of a
    tolerance.
    """
    series: tuple[float, ...] = ()
    if table.series is not None:
        series = read_series(
            source, f"{key}.series", table.series, p.unit, p.value, (p.lowest, p.maximum)
        )
    cost = None if table.cost is None else source.quantity(f"{key}.cost", table.cost, "")
    if cost is not None and cost < 0:
        raise source.error(f"{key}.cost", "must not be negative; 0 keeps the tolerance as it is")
    with source.at(f"{key}.grades"):
        grades = read_grades(table.grades or ())
    return replace(p, series=series, cost=0.0 if p.from_range else cost, grades=grades)


def read_grades(given: Iterable[object]) -> tuple[float, ...]:
    """Parse allowed relative tolerances, like "5%" or 0.05, into sorted fractions.

    Raise ValueError unless each lies between 0 and 100%.
    """
    grades = [parse_quantity(grade) for grade in given]
    if not all(unit in (None, "%") and 0 < share < 1 for share, unit in grades):
        raise ValueError('must be shares between 0 and 100%, like "1%", "2%", "5%"')
    return tuple(sorted({share for share, _ in grades}))
