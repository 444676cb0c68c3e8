"""The operators and functions of a netlist's expressions, and where simulators disagree on them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import pairwise

from design.symbolic.catalogue import CATALOGUE, CONSTANT_FUNCTIONS, PARAMETER_FUNCTIONS
from design.symbolic.expressions import (
    Expression,
    Value,
    build_or_fold_expression,
    is_allowed_in_part_value,
)
from tolerance.spice.cards import NetlistWarningReporter, NetlistWord
from tolerance.spice.numbers import (
    NUMBER,
    check_number_suffix,
    number_from_match,
    repair_micro_and_ohm_signs,
)

_TOKEN = re.compile(rf"{NUMBER.pattern}|([a-z_]\w*)", re.IGNORECASE)
_NAME = NUMBER.groups + 1  # the group of _TOKEN that holds a name
_QUOTED = re.compile(r"""(['"])(.*?)\1""")
_BRACKETS = str.maketrans({"{": "(", "}": ")", "'": " ", '"': " "})
# Python's grammar reads `c ? a : b` once it is written as `c if a else b`.
_SPELLINGS = {
    "&&": " and ", "&": " and ", "||": " or ", "|": " or ", "!=": "!=", "<>": "!=", "!": "~",
    "~": "$", "?": " if ", ":": " else ",
}  # fmt: skip
_SPELT = re.compile("|".join(map(re.escape, _SPELLINGS)))
_LOGIC = ("And", "Or", "Invert")  # simulators agree on these only for operands of 0 or 1
# These are matched in one level of brackets, with each number and name written as x.
_DISPUTED = {
    r"\^[-+]*x+\^": "a power of a power",
    r"[-+*/]-x+\^": "a power after an operator and a minus sign",
}


def signal_placeholder(index: int) -> Expression:
    """Return a placeholder in an expression for the signal with this `index`.

    A signal is a value that is known only during a simulation, such as a node's voltage.
    """
    return Expression("symbol", (float(index),))


def has_signal_placeholder(value: Value) -> bool:
    """Say whether an expression contains a placeholder, such as one for a node's voltage."""
    return isinstance(value, Expression) and (
        value.function == "symbol" or any(map(has_signal_placeholder, value.operands))
    )


def identifiers_in_expression(word: NetlistWord) -> set[str]:
    """Return the identifiers in a SPICE expression, in lower case.

    The name of a function keeps its opening bracket, as in "mc(".
    """
    text = re.sub(r"\s+\(", "(", repair_micro_and_ohm_signs(word.text).lower())
    names = (token for token in _TOKEN.finditer(text) if token[_NAME])
    return {f"{name[0]}(" if text.startswith("(", name.end()) else name[0] for name in names}


def translate_to_python_syntax(
    word: NetlistWord, warning_reporter: NetlistWarningReporter, is_ltspice_netlist: bool
) -> str:
    """Translate a SPICE expression into Python's syntax.

    Each name gets an underscore in front, so that none is a keyword. `is_ltspice_netlist` says
    whether LTspice wrote the netlist.
    """
    text = _QUOTED.sub(r"(\2)", repair_micro_and_ohm_signs(word.text)).translate(_BRACKETS)
    shown = word.text[:60]

    def translate_token(token: re.Match[str]) -> str:
        if token[_NAME]:
            return f" _{token[_NAME].lower()} "
        number = NUMBER.match(token[0])
        assert number is not None
        check_number_suffix(number, word, warning_reporter)
        return f" {number_from_match(number)!r} "

    for what in _simulator_dependent_constructs(word, text, is_ltspice_netlist):
        warning_reporter.refuse(
            word, f"simulators disagree on {what}, as in {shown!r}; write it another way"
        )
    if re.search(r"\d[pnuµμ]?[FH]/[\d.]+k?[VW]\b|\d[pnuµμ]/[\d.]+k?V\b", text, re.IGNORECASE):
        warning_reporter.warn(
            word, f"{shown!r} is read as a division. If it holds a rating, remove that."
        )
    if re.search(r"[-+*/^<>=]\s*-\s*[a-z_]\w*\s*\(", text, re.IGNORECASE):
        warning_reporter.warn(
            word,
            f"ngspice misreads a minus sign between an operator and a function, as in {shown!r}. "
            "Put the negated function in brackets.",
        )
    return _SPELT.sub(lambda sign: _SPELLINGS[sign[0]], _TOKEN.sub(translate_token, text))


def _simulator_dependent_constructs(
    word: NetlistWord, text: str, is_ltspice_netlist: bool
) -> Iterator[str]:
    """Yield a description of each construct in an expression that simulators read differently."""
    if "#" in text:
        yield "#"
    if re.search(r"%\s*[\w(.]", text):
        yield "%, which is a remainder or a percentage"
    if is_ltspice_netlist and "^" in text:
        yield "^, which is an exclusive or in LTspice, where ** is a power"
    if word.text.startswith(("{", "'")) and re.search(r"[\d.]mil", text, re.IGNORECASE):
        yield "mil inside an expression"
    outline = re.sub(r"\s", "", _TOKEN.sub("x", text)).replace("**", "^")
    while "^" in outline:
        yield from (what for pattern, what in _DISPUTED.items() if re.search(pattern, outline))
        outline, brackets = re.subn(r"\([^()]*\)", "x", outline)
        if not brackets:
            break


def apply_built_in_function(name: str, values: tuple[Value, ...]) -> Value:
    """Apply a built-in SPICE function or operator to `values`, or raise ValueError.

    An operator is named as in Python's syntax tree, like "Add".
    """
    if is_allowed_in_part_value(name, len(values)):
        return build_or_fold_expression(name, *values)
    if name == "pwr" and len(values) == 2:  # in a value, unlike in a B source, it drops the sign
        return build_or_fold_expression(
            "Pow", build_or_fold_expression("abs", values[0]), values[1]
        )
    if name in ("table", "tbl"):
        return _interpolate_ltspice_table(values)
    if name in ("if", "IfExp") and len(values) == 3 and values[0] in (0.0, 1.0):
        return values[1] if values[0] else values[2]
    function = CATALOGUE[name].constant if name in CATALOGUE else None
    disputed = name in _LOGIC and not all(value in (0.0, 1.0) for value in values)
    if function and not disputed and all(isinstance(value, float) for value in values):
        try:
            return float(function(*values))
        except (TypeError, ValueError, OverflowError):
            raise ValueError(f"{name} has no value for these arguments") from None
    raise ValueError(
        f"cannot work out {f'{name}(...)' if name.islower() else 'one of its operators'}; use "
        f"+ - * / **, {', '.join(PARAMETER_FUNCTIONS)}, pwr, or on constants a comparison, "
        f"if, ?:, &&, || and ! with conditions of 0 or 1, {', '.join(CONSTANT_FUNCTIONS)}"
    )


def _interpolate_ltspice_table(arguments: tuple[Value, ...]) -> Value:
    """Return LTspice's table(x, x1, y1, x2, y2, ...): straight lines, and level beyond the ends."""
    places = [place for place in arguments[1::2] if isinstance(place, float)]
    levels = arguments[2::2]
    has_pairs = len(arguments) % 2 and len(places) == len(levels) > 0
    if not has_pairs or any(low >= high for low, high in pairwise(places)):
        raise ValueError(
            "cannot work out table(...); write table(x, x1, y1, x2, y2, ...) with rising constants "
            "x1, x2"
        )
    total = levels[0]
    for (low, high), (first, last) in zip(pairwise(places), pairwise(levels), strict=True):
        distances = (
            build_or_fold_expression("abs", build_or_fold_expression("Sub", arguments[0], end))
            for end in (low, high)
        )
        # The distances differ by the whole width to either side of this stretch.
        share = build_or_fold_expression(
            "Div", build_or_fold_expression("Sub", *distances), 2 * (high - low)
        )
        rise = build_or_fold_expression(
            "Mult",
            build_or_fold_expression("Sub", last, first),
            build_or_fold_expression("Add", share, 0.5),
        )
        total = build_or_fold_expression("Add", total, rise)
    return total
