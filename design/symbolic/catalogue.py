"""The operators and functions that an expression may use, each defined once.

Problem files, a netlist's values, its behavioural sources and its .meas lines all read this table.
To add a function, add one entry. A `formula` gives it exact derivatives and a proof's bounds.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from design.symbolic import composites
from design.symbolic.functions import cos, divide_or_nan, exp, floor, if_else, log, sin, sqrt
from design.symbolic.graph import Real

# How the unit of a result follows from those of the arguments.
UnitRule = Literal[
    "plain",  # plain numbers give a plain number
    "alike",  # the arguments and the result all have one unit
    "sum",  # likewise, but a temperature less another is a difference
    "product",
    "quotient",
    "power",
    "root",
    "comparison",  # arguments of one unit give a plain number
    "choice",  # a condition, and then two arguments that have the result's unit
    "table",  # x, and then pairs of x and y
    "of an angle",  # degrees or radians give a plain number
    "to an angle",  # a plain number, or two of one unit, give radians
    "to degrees",
    "to radians",
    "to decibels",
]
# Where a function has a value. Each is about its first argument, except for a divisor.
Domain = Literal[
    "", "divisor", "not negative", "positive", "not zero", "power", "within one", "sum", "cosine",
    "table",
]  # fmt: skip


class FormulaFunction(NamedTuple):
    """One operator or function of the expression language, with its implementations.

    It can be used in a part's value, a formula, a B source or a .meas line only if it has the
    implementation that this use needs.
    """

    arguments: int  # how many it takes
    formula: Callable[..., Real] | None = None  # applies it to parameters, and to constants
    constant: Callable[..., float] | None = None  # applies it to a netlist's constants
    trace: Callable[..., Any] | None = None  # applies it to simulated traces, which may be complex
    ngspice: str = ""  # its text in a B source, with {0} for the first argument and so on
    units: UnitRule = "plain"
    domain: Domain = ""
    variadic: bool = False  # [formulas] may give it further arguments
    sheet_only: bool = False  # its `formula` serves [formulas], and not the value of a part

    @property
    def is_allowed_in_part_values(self) -> bool:
        """Whether the function may be applied to parameters in a component's value."""
        return self.formula is not None and not self.sheet_only


def _define_formula_only_function(
    argument_count: int, formula: Callable[..., Real], **fields: Any
) -> FormulaFunction:
    """Return a `FormulaFunction` that only the [formulas] table may apply to parameters.

    A component's value may not apply it to a parameter.
    """
    return FormulaFunction(argument_count, formula, sheet_only=True, **fields)


def _define_comparison_operator(
    formula: Callable[..., Real], on_floats: Callable[..., float], ngspice_operator: str
) -> FormulaFunction:
    return _define_formula_only_function(
        2,
        formula,
        constant=on_floats,
        ngspice=f"({{0}}{ngspice_operator}{{1}})",
        units="comparison",
    )


def _sign(x: float) -> float:
    return (x > 0) - (x < 0)


_CHOICE = _define_formula_only_function(
    3, if_else, ngspice="ternary_fcn({0},{1},{2})", units="choice"
)
_TABLE = _define_formula_only_function(
    5, composites.interpolate, units="table", domain="table", variadic=True
)

# An operator has the name of its node in Python's syntax tree.
OPERATORS: dict[str, FormulaFunction] = {
    "Add": FormulaFunction(2, operator.add, trace=np.add, ngspice="({0}+{1})", units="sum"),
    "Sub": FormulaFunction(2, operator.sub, trace=np.subtract, ngspice="({0}-{1})", units="sum"),
    "Mult": FormulaFunction(
        2, operator.mul, trace=np.multiply, ngspice="({0}*{1})", units="product"
    ),
    "Div": FormulaFunction(
        2, divide_or_nan, trace=np.divide, ngspice="({0}/{1})", units="quotient", domain="divisor"
    ),
    "Pow": FormulaFunction(
        2, composites.power, trace=np.power, ngspice="({0}**{1})", units="power", domain="power"
    ),
    "USub": FormulaFunction(1, operator.neg, trace=np.negative, ngspice="(-{0})", units="alike"),
    "UAdd": FormulaFunction(1, lambda x: x, trace=np.positive, ngspice="{0}", units="alike"),
    "Eq": _define_comparison_operator(lambda a, b: composites.is_false(a - b), operator.eq, "=="),
    "NotEq": _define_comparison_operator(lambda a, b: composites.is_true(a - b), operator.ne, "!="),
    "Lt": _define_comparison_operator(lambda a, b: composites.exceeds(b, a), operator.lt, "<"),
    "LtE": _define_comparison_operator(
        lambda a, b: 1.0 - composites.exceeds(a, b), operator.le, "<="
    ),
    "Gt": _define_comparison_operator(composites.exceeds, operator.gt, ">"),
    "GtE": _define_comparison_operator(
        lambda a, b: 1.0 - composites.exceeds(b, a), operator.ge, ">="
    ),
    "And": _define_formula_only_function(
        2, composites.all_true, constant=lambda *x: all(x), ngspice="({0}&&{1})", variadic=True
    ),
    "Or": _define_formula_only_function(
        2, composites.any_true, constant=lambda *x: any(x), ngspice="({0}||{1})", variadic=True
    ),
    "Invert": _define_formula_only_function(
        1, composites.is_false, constant=operator.not_, ngspice="(!{0})"
    ),
    "IfExp": _CHOICE,
    # No user writes this one. It is x itself, but has no value where x is negative.
    "positive": FormulaFunction(1, lambda x: sqrt(x) * sqrt(x)),
}

FUNCTIONS: dict[str, FormulaFunction] = {
    # Functions that can follow a parameter anywhere.
    "sqrt": FormulaFunction(
        1, sqrt, trace=np.sqrt, ngspice="sqrt({0})", units="root", domain="not negative"
    ),
    "exp": FormulaFunction(1, exp, trace=np.exp, ngspice="exp({0})"),
    "log": FormulaFunction(1, log, trace=np.log, ngspice="log({0})", domain="positive"),
    "sin": FormulaFunction(1, sin, trace=np.sin, ngspice="sin({0})", units="of an angle"),
    "cos": FormulaFunction(1, cos, trace=np.cos, ngspice="cos({0})", units="of an angle"),
    "abs": FormulaFunction(1, abs, trace=np.abs, ngspice="abs({0})", units="alike"),
    "log10": FormulaFunction(
        1, composites.log10, trace=np.log10, ngspice="log10({0})", domain="positive"
    ),
    "tan": FormulaFunction(
        1, composites.tan, trace=np.tan, ngspice="tan({0})", units="of an angle", domain="cosine"
    ),
    "ln": FormulaFunction(1, log, trace=np.log, ngspice="ln({0})", domain="positive"),
    "pow": OPERATORS["Pow"]._replace(ngspice="pow({0},{1})"),
    # Functions that a netlist can work out on constants.
    "min": _define_formula_only_function(
        2, composites.minimum_of_all, constant=min, trace=np.minimum, ngspice="min({0},{1})",
        units="alike", variadic=True,
    ),
    "max": _define_formula_only_function(
        2, composites.maximum_of_all, constant=max, trace=np.maximum, ngspice="max({0},{1})",
        units="alike", variadic=True,
    ),
    "int": FormulaFunction(1, constant=math.trunc, ngspice="(sgn({0})*floor(abs({0})))"),
    "floor": _define_formula_only_function(1, floor, constant=math.floor, ngspice="floor({0})"),
    "ceil": _define_formula_only_function(
        1, lambda x: -floor(-x), constant=math.ceil, ngspice="ceil({0})"
    ),
    "sgn": _define_formula_only_function(
        1, composites.sign, constant=_sign, ngspice="sgn({0})", units="comparison"
    ),
    "atan": _define_formula_only_function(
        1, composites.atan, constant=math.atan, trace=np.arctan, ngspice="atan({0})",
        units="to an angle",
    ),
    "asin": _define_formula_only_function(
        1, composites.asin, constant=math.asin, ngspice="asin({0})", units="to an angle",
        domain="within one",
    ),
    "acos": _define_formula_only_function(
        1, composites.acos, constant=math.acos, ngspice="acos({0})", units="to an angle",
        domain="within one",
    ),
    "sinh": _define_formula_only_function(
        1, composites.sinh, constant=math.sinh, ngspice="sinh({0})"
    ),
    "cosh": _define_formula_only_function(
        1, composites.cosh, constant=math.cosh, ngspice="cosh({0})"
    ),
    "tanh": _define_formula_only_function(
        1, composites.tanh, constant=math.tanh, ngspice="tanh({0})"
    ),
    "limit": _define_formula_only_function(
        3,
        composites.clamp,
        constant=lambda x, a, b: sorted((x, a, b))[1],
        ngspice="min(max({0},min({1},{2})),max({1},{2}))",
        units="alike",
    ),
    # Functions of [formulas] alone.
    "parallel": _define_formula_only_function(
        2, composites.parallel_resistance, units="alike", domain="sum", variadic=True
    ),
    "rss": _define_formula_only_function(
        1, composites.root_sum_square, units="alike", variadic=True
    ),
    "sum": _define_formula_only_function(1, lambda *x: sum(x, 0.0), units="alike", variadic=True),
    "degrees": _define_formula_only_function(1, lambda x: x * (180 / math.pi), units="to degrees"),
    "interp": _TABLE,
    # Functions of behavioural sources, from every dialect of SPICE.
    "if": _CHOICE,
    "ternary_fcn": _CHOICE,
    "arctan": FormulaFunction(1, ngspice="atan({0})"),
    "asinh": FormulaFunction(1, ngspice="asinh({0})"),
    "acosh": FormulaFunction(1, ngspice="acosh({0})"),
    "atanh": FormulaFunction(1, ngspice="atanh({0})"),
    "hypot": _define_formula_only_function(
        2, composites.root_sum_square, ngspice="sqrt({0}*{0}+{1}*{1})", units="alike"
    ),
    # In a B source, ngspice's ** and pow drop the base's sign, and its pwr keeps it.
    "pwr": FormulaFunction(2, ngspice="pwr({0},{1})"),
    "pwrs": FormulaFunction(2, ngspice="pwr({0},{1})"),
    "sign": _define_formula_only_function(
        1, composites.sign, ngspice="sgn({0})", units="comparison"
    ),
    "nint": FormulaFunction(1, ngspice="nint({0})"),
    "round": _define_formula_only_function(1, lambda x: floor(x + 0.5), ngspice="nint({0})"),
    "u": FormulaFunction(1, ngspice="u({0})"),
    "stp": FormulaFunction(1, ngspice="u({0})"),
    "u2": FormulaFunction(1, ngspice="u2({0})"),
    "uramp": FormulaFunction(1, ngspice="uramp({0})"),
    "buf": FormulaFunction(1, ngspice="({0}>0.5)"),
    "inv": FormulaFunction(1, ngspice="({0}<=0.5)"),
    "ddt": FormulaFunction(1, ngspice="ddt({0})"),
    # Functions that take a real number from a complex trace.
    "mag": FormulaFunction(1, trace=np.abs),
    "re": FormulaFunction(1, trace=np.real),
    "im": FormulaFunction(1, trace=np.imag),
    "radians": _define_formula_only_function(
        1, lambda x: x * (math.pi / 180), trace=np.angle, units="to radians"
    ),
    "ph": FormulaFunction(1, trace=lambda z: np.angle(z, deg=True)),
    "db": _define_formula_only_function(
        1, composites.decibels, trace=lambda z: 20 * np.log10(np.abs(z)), units="to decibels",
        domain="not zero",
    ),
}  # fmt: skip

CATALOGUE = OPERATORS | FUNCTIONS
PARAMETER_FUNCTIONS = tuple(
    name for name, function in FUNCTIONS.items() if function.is_allowed_in_part_values
)
SHEET_FUNCTIONS = tuple(name for name, function in FUNCTIONS.items() if function.formula)
CONSTANT_FUNCTIONS = tuple(name for name, function in FUNCTIONS.items() if function.constant)
TRACE_FUNCTIONS = tuple(name for name, function in FUNCTIONS.items() if function.trace)
