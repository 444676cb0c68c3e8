"""Translating a PSpice, LTspice or ngspice formula into the syntax of ngspice's B source."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

from design.symbolic.catalogue import CATALOGUE
from design.symbolic.expressions import Expression, Value
from tolerance.spice.formulas import has_signal_placeholder

# Where another simulator means something else by a function than ngspice does.
_PSPICE = {"pwr": "(abs({0})**{1})"}
_LTSPICE = {
    **_PSPICE,
    "Invert": "({0}<=0.5)",
    "And": "(({0}>0.5)&&({1}>0.5))",
    "Or": "(({0}>0.5)||({1}>0.5))",
    "if": "ternary_fcn({0}>0.5,{1},{2})",
    "IfExp": "ternary_fcn({0}>0.5,{1},{2})",
}
_DIALECTS: dict[str, dict[str, str]] = {"ngspice": {}, "pspice": _PSPICE, "ltspice": _LTSPICE}
_LONGEST = 200_000  # letters; an argument that is written twice doubles at each level


def b_source_formula_text(
    formula: Value,
    dialect: str,
    format_constant: Callable[[Value], str],
    format_signal: Callable[[int], str],
) -> str:
    """Return a formula as the text of an ngspice B source, or raise ValueError.

    The callback `format_constant` formats each subexpression that holds no voltage or current. The
    callback `format_signal` formats the voltage or current that has a given index.
    """

    def text(value: Value) -> str:
        if not isinstance(value, Expression) or not has_signal_placeholder(value):
            return f"({format_constant(value)})"
        name = value.function
        first, *rest = value.operands
        if name == "symbol" and isinstance(first, float):
            return format_signal(int(first))
        if name in ("table", "tbl", "pwl"):
            if len(rest) < 4 or len(rest) % 2 or any(map(has_signal_placeholder, rest)):
                raise ValueError(f"{name} needs two or more pairs of constants")
            x = text(first)
            if name != "pwl":  # a table stays level beyond its ends
                x = f"min(max({x},{text(rest[0])}),{text(rest[-2])})"
            return f"pwl({x}, {', '.join(map(format_constant, rest))})"
        operands = [text(operand) for operand in value.operands]
        if sum(map(len, operands)) > _LONGEST:
            raise ValueError("the formula is too long once it is written out")
        function = CATALOGUE.get(name)
        form = _DIALECTS[dialect].get(name, function.ngspice if function else "")
        if name in ("And", "Or"):  # a chain of these is one node
            return reduce(form.format, operands)
        is_odd_power = len(rest) == 1 and isinstance(rest[0], float) and rest[0] % 2 == 1
        if (
            dialect == "ltspice" and name in ("Pow", "pow") and is_odd_power
        ):  # it keeps the base's sign
            return "pwr({},{})".format(*operands)
        if not function or not form or function.arguments != len(operands):
            raise ValueError(f"ngspice has no {name[:40]}(...) with {len(operands)} arguments")
        return form.format(*operands)

    return text(formula)
