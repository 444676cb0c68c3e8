"""The operators and functions of a netlist's expressions, and where simulators disagree on them."""

from __future__ import annotations

import re
from collections.abc import Iterator

from design.symbolic.catalogue import CATALOGUE, CONSTANT_FUNCTIONS, PARAMETER_FUNCTIONS
from design.symbolic.expressions import Expression, Value, has_formula, operation
from tolerance.spice.cards import Notices, Word
from tolerance.spice.numbers import NUMBER, check_suffix, number_of, repaired

_TOKEN = re.compile(rf"{NUMBER.pattern}|([a-z_]\w*)", re.IGNORECASE)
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


def symbol(index: int) -> Expression:
    """Return a stand-in for something that has no fixed value, such as a node's voltage."""
    return Expression("symbol", (float(index),))


def holds_symbol(value: Value) -> bool:
    return isinstance(value, Expression) and (
        value.function == "symbol" or any(map(holds_symbol, value.operands))
    )


def names_in(word: Word) -> set[str]:
    """Return an expression's names in lower case. A function's ends in a bracket, as in "mc("."""
    text = re.sub(r"\s+\(", "(", repaired(word.text).lower())
    tokens = (token for token in _TOKEN.finditer(text) if token[6])
    return {token[6] + "(" * text.startswith("(", token.end()) for token in tokens}


def as_python(word: Word, notices: Notices, ltspice: bool) -> str:
    """Write an expression for Python's parser, with a mark on each name so that none is a keyword.

    `ltspice` says that LTspice wrote the netlist.
    """
    text, shown = _QUOTED.sub(r"(\2)", repaired(word.text)).translate(_BRACKETS), word.text[:60]

    def translated(token: re.Match[str]) -> str:
        if token[6]:
            return f" _{token[6].lower()} "
        number = NUMBER.match(token[0])
        assert number is not None
        check_suffix(number, word, notices)
        return f" {number_of(number)!r} "

    for what in _disputes(word, text, ltspice):
        notices.refuse(
            word, f"simulators disagree on {what}, as in {shown!r}; write it another way"
        )
    if re.search(r"\d[pnuµμ]?[FH]/[\d.]+k?[VW]\b|\d[pnuµμ]/[\d.]+k?V\b", text, re.IGNORECASE):
        notices.warn(word, f"{shown!r} is read as a division. If it holds a rating, remove that.")
    if re.search(r"[-+*/^<>=]\s*-\s*[a-z_]\w*\s*\(", text, re.IGNORECASE):
        notices.warn(
            word,
            f"ngspice misreads a minus sign between an operator and a function, as in {shown!r}. "
            "Put the negated function in brackets.",
        )
    return _SPELT.sub(lambda sign: _SPELLINGS[sign[0]], _TOKEN.sub(translated, text))


def _disputes(word: Word, text: str, ltspice: bool) -> Iterator[str]:
    if "#" in text:
        yield "#"
    if re.search(r"%\s*[\w(.]", text):
        yield "%, which is a remainder or a percentage"
    if ltspice and "^" in text:
        yield "^, which is an exclusive or in LTspice, where ** is a power"
    if word.text.startswith(("{", "'")) and re.search(r"[\d.]mil", text, re.IGNORECASE):
        yield "mil inside an expression"
    outline = re.sub(r"\s", "", _TOKEN.sub("x", text)).replace("**", "^")
    while "^" in outline:
        yield from (what for pattern, what in _DISPUTED.items() if re.search(pattern, outline))
        outline, brackets = re.subn(r"\([^()]*\)", "x", outline)
        if not brackets:
            break


def built_in(name: str, values: tuple[Value, ...]) -> Value:
    """Apply a function, or an operator by the name of its node in Python's syntax tree."""
    if has_formula(name, len(values)):
        return operation(name, *values)
    if name == "pwr" and len(values) == 2:  # in a value, unlike in a B source, it drops the sign
        return operation("Pow", operation("abs", values[0]), values[1])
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
