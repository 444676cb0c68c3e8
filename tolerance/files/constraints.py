"""The [[constraints]] tables."""

from __future__ import annotations

import math
from typing import Any

from design.solvers.feasibility import InfeasibleError, nearest_feasible_point
from tolerance.files.schema import ConstraintTable
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.parameter import Parameter
from tolerance.problem.problem import Constraint, ToleranceProblem
from tolerance.problem.quantities import parse_quantity


def read_constraint(
    problem_file: ProblemReadingContext,
    toml_key: str,
    toml_value: Any,
    parameters: tuple[Parameter, ...],
) -> Constraint:
    """Read one [[constraints]] table: a weighted sum of nominal values, and its bounds."""
    table = problem_file.validate_table(toml_key, ConstraintTable, toml_value)
    unit_of = {parameter.name: parameter.unit for parameter in parameters}
    terms = tuple(
        (
            problem_file.validate_choice(f"{toml_key}.terms", name, unit_of, "parameter"),
            problem_file.parse_si_value(f"{toml_key}.terms.{name}", coefficient, ""),
        )
        for name, coefficient in table.terms.items()
    )
    if not terms:
        raise problem_file.error(f"{toml_key}.terms", "is empty; write it like { l1 = 1, l2 = -1 }")
    if (table.equals is None) == (table.min is None and table.max is None):
        raise problem_file.error(toml_key, "give min, max or both, or else equals alone")
    if not any(coefficient for _, coefficient in terms):
        raise problem_file.error(f"{toml_key}.terms", "every coefficient is zero; change one")
    units = [unit_of[name] for name, _ in terms]

    def limit(name: str, otherwise: float) -> float:
        name = name if table.equals is None else "equals"
        value = getattr(table, name)
        if value is None:
            return otherwise
        with problem_file.raising_input_errors_for_key(f"{toml_key}.{name}"):
            stated = parse_quantity(value).unit
        # Where the terms differ in unit, the coefficients convert them to any one of theirs.
        return problem_file.parse_si_value(
            f"{toml_key}.{name}", value, stated if stated in units else units[0]
        )

    low = limit("min", -math.inf)
    high = limit("max", math.inf)
    if low > high:
        raise problem_file.error(
            toml_key, f"min {table.min!r} is above max {table.max!r}, so it cannot be met"
        )
    return Constraint(terms, low, high)


def require_feasible(problem_file: ProblemReadingContext, problem: ToleranceProblem) -> None:
    """Refuse constraints that no nominal values can meet, and name them."""
    try:
        nearest_feasible_point(problem.start, problem.region())
    except InfeasibleError as error:
        keys = ", ".join(f"constraints[{row + 1}]" for row in error.rows)
        fault = "cannot be met together," if len(error.rows) > 1 else "cannot be met"
        raise problem_file.error(
            keys,
            f"{fault} within the parameters' min and max, with fixed ones held and parts above "
            "zero; loosen a limit",
        ) from None
