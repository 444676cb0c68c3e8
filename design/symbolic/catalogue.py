"""The operators and functions that an expression may use, each defined once.

Problem files, a netlist's values, its behavioural sources and its .meas lines all read this table.
To add a function, add one entry. A `formula` gives it exact derivatives and a proof's bounds.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from design.symbolic.functions import cos, exp, log, quotient, sin, sqrt
from design.symbolic.graph import Real

# Whole powers up to this are multiplied out, so that the base may be negative. Each factor is one
# more operation, and no formula of a circuit needs a higher power.
_LARGEST_WHOLE_POWER = 16


class FormulaFunction(NamedTuple):
    """One operator or function. It can be used only where it has the form that the use needs."""

    arguments: int  # how many it takes
    formula: Callable[..., Real] | None = None  # applies it to parameters, and to constants
    constant: Callable[..., float] | None = None  # applies it to constants, if it has no formula
    trace: Callable[..., Any] | None = None  # applies it to simulated traces, which may be complex
    ngspice: str = ""  # its text in a B source, with {0} for the first argument and so on


def _power(base: Real, exponent: Real) -> Real:
    """Return `base` to the power of `exponent`."""
    if isinstance(exponent, float) and exponent % 1 == 0 and abs(exponent) <= _LARGEST_WHOLE_POWER:
        product: Real = 1.0
        for _ in range(int(abs(exponent))):
            product = product * base
        return product if exponent >= 0 else quotient(1.0, product)
    return exp(exponent * log(base))


def _sign(x: float) -> float:
    return (x > 0) - (x < 0)


_CHOICE = FormulaFunction(3, ngspice="ternary_fcn({0},{1},{2})")

# An operator has the name of its node in Python's syntax tree.
OPERATORS: dict[str, FormulaFunction] = {
    "Add": FormulaFunction(2, operator.add, trace=np.add, ngspice="({0}+{1})"),
    "Sub": FormulaFunction(2, operator.sub, trace=np.subtract, ngspice="({0}-{1})"),
    "Mult": FormulaFunction(2, operator.mul, trace=np.multiply, ngspice="({0}*{1})"),
    "Div": FormulaFunction(2, quotient, trace=np.divide, ngspice="({0}/{1})"),
    "Pow": FormulaFunction(2, _power, trace=np.power, ngspice="({0}**{1})"),
    "USub": FormulaFunction(1, operator.neg, trace=np.negative, ngspice="(-{0})"),
    "UAdd": FormulaFunction(1, lambda x: x, trace=np.positive, ngspice="{0}"),
    "Eq": FormulaFunction(2, constant=operator.eq, ngspice="({0}=={1})"),
    "NotEq": FormulaFunction(2, constant=operator.ne, ngspice="({0}!={1})"),
    "Lt": FormulaFunction(2, constant=operator.lt, ngspice="({0}<{1})"),
    "LtE": FormulaFunction(2, constant=operator.le, ngspice="({0}<={1})"),
    "Gt": FormulaFunction(2, constant=operator.gt, ngspice="({0}>{1})"),
    "GtE": FormulaFunction(2, constant=operator.ge, ngspice="({0}>={1})"),
    "And": FormulaFunction(2, constant=lambda *truths: all(truths), ngspice="({0}&&{1})"),
    "Or": FormulaFunction(2, constant=lambda *truths: any(truths), ngspice="({0}||{1})"),
    "Invert": FormulaFunction(1, constant=operator.not_, ngspice="(!{0})"),
    "IfExp": _CHOICE,
    # No user writes this one. It is x itself, but has no value where x is negative.
    "positive": FormulaFunction(1, lambda x: sqrt(x) * sqrt(x)),
}

FUNCTIONS: dict[str, FormulaFunction] = {
    # Functions that can follow a parameter.
    "sqrt": FormulaFunction(1, sqrt, trace=np.sqrt, ngspice="sqrt({0})"),
    "exp": FormulaFunction(1, exp, trace=np.exp, ngspice="exp({0})"),
    "log": FormulaFunction(1, log, trace=np.log, ngspice="log({0})"),
    "sin": FormulaFunction(1, sin, trace=np.sin, ngspice="sin({0})"),
    "cos": FormulaFunction(1, cos, trace=np.cos, ngspice="cos({0})"),
    "abs": FormulaFunction(1, abs, trace=np.abs, ngspice="abs({0})"),
    "log10": FormulaFunction(
        1, lambda x: log(x) / math.log(10), trace=np.log10, ngspice="log10({0})"
    ),
    "tan": FormulaFunction(1, lambda x: quotient(sin(x), cos(x)), trace=np.tan, ngspice="tan({0})"),
    "ln": FormulaFunction(1, log, trace=np.log, ngspice="ln({0})"),
    "pow": FormulaFunction(2, _power, trace=np.power, ngspice="pow({0},{1})"),
    # Functions that can be worked out on constants.
    "min": FormulaFunction(2, constant=min, trace=np.minimum, ngspice="min({0},{1})"),
    "max": FormulaFunction(2, constant=max, trace=np.maximum, ngspice="max({0},{1})"),
    "int": FormulaFunction(1, constant=math.trunc, ngspice="(sgn({0})*floor(abs({0})))"),
    "floor": FormulaFunction(1, constant=math.floor, ngspice="floor({0})"),
    "ceil": FormulaFunction(1, constant=math.ceil, ngspice="ceil({0})"),
    "sgn": FormulaFunction(1, constant=_sign, ngspice="sgn({0})"),
    "atan": FormulaFunction(1, constant=math.atan, trace=np.arctan, ngspice="atan({0})"),
    "asin": FormulaFunction(1, constant=math.asin, ngspice="asin({0})"),
    "acos": FormulaFunction(1, constant=math.acos, ngspice="acos({0})"),
    "sinh": FormulaFunction(1, constant=math.sinh, ngspice="sinh({0})"),
    "cosh": FormulaFunction(1, constant=math.cosh, ngspice="cosh({0})"),
    "tanh": FormulaFunction(1, constant=math.tanh, ngspice="tanh({0})"),
    "limit": FormulaFunction(
        3,
        constant=lambda x, a, b: sorted((x, a, b))[1],
        ngspice="min(max({0},min({1},{2})),max({1},{2}))",
    ),
    # Functions of behavioural sources, from every dialect of SPICE.
    "if": _CHOICE,
    "ternary_fcn": _CHOICE,
    "arctan": FormulaFunction(1, ngspice="atan({0})"),
    "asinh": FormulaFunction(1, ngspice="asinh({0})"),
    "acosh": FormulaFunction(1, ngspice="acosh({0})"),
    "atanh": FormulaFunction(1, ngspice="atanh({0})"),
    "hypot": FormulaFunction(2, ngspice="sqrt({0}*{0}+{1}*{1})"),
    # In a B source, ngspice's ** and pow drop the base's sign, and its pwr keeps it.
    "pwr": FormulaFunction(2, ngspice="pwr({0},{1})"),
    "pwrs": FormulaFunction(2, ngspice="pwr({0},{1})"),
    "sign": FormulaFunction(1, ngspice="sgn({0})"),
    "nint": FormulaFunction(1, ngspice="nint({0})"),
    "round": FormulaFunction(1, ngspice="nint({0})"),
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
    "radians": FormulaFunction(1, trace=np.angle),
    "ph": FormulaFunction(1, trace=lambda z: np.angle(z, deg=True)),
    "db": FormulaFunction(1, trace=lambda z: 20 * np.log10(np.abs(z))),
}

CATALOGUE = OPERATORS | FUNCTIONS
PARAMETER_FUNCTIONS = tuple(name for name, function in FUNCTIONS.items() if function.formula)
CONSTANT_FUNCTIONS = tuple(name for name, function in FUNCTIONS.items() if function.constant)
TRACE_FUNCTIONS = tuple(name for name, function in FUNCTIONS.items() if function.trace)
