"""The text of one formula, as a list of terms.

Each quantity and name is replaced by a placeholder, and what is left is parsed by the grammar of
all expressions. Nothing in the text is ever run.
"""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections.abc import Callable, Collection
from itertools import pairwise

from design.circuits.formulas.terms import NAME, NUMBER, ParsedFormulaNode
from design.symbolic.catalogue import CATALOGUE, SHEET_FUNCTIONS
from design.symbolic.expressions import operator_name_and_operands
from tolerance.errors import did_you_mean_hint
from tolerance.problem.quantities import parse_quantity_of_any_unit
from tolerance.problem.units import ALIKE, PREFIXES, UNIT_FACTOR, parse_unit

# Both limits leave room for a sum of 200 terms, and keep parsing within Python's stack.
_LONGEST = 10_000  # characters
_DEEPEST = 250  # operations inside one another
_MOST_QUOTED = 60  # characters of a formula in a message

READING = re.compile(r"([VIP])\s*\(([^()]*)\)", re.IGNORECASE)  # V(a), V(a,b), I(R1) or P(R1)
_NUMBER = re.compile(r"\d+[fpnuμmkKMGR]\d+(?![\d.])|(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_NAME = re.compile(r"[^\W\d²³][^\W²³]*(?:\.\w+)*")
_QUOTED_NAME = re.compile(r"`([^`]+)`|'([^']+)'")
# Python's grammar reads `c ? a : b` once it is written as `c if a else b`.
_SIGNS = {
    "**": "**", "^": "**", "<=": "<=", ">=": ">=", "==": "==", "!=": "!=", "<>": "!=", "=": "==",
    "&&": " and ", "||": " or ", "?": " if ", ":": " else ", "!": "~", "≤": "<=", "≥": ">=",
    "\N{MULTIPLICATION SIGN}": "*", "·": "*", "²": "**_two", "³": "**_three",
    **{sign: sign for sign in "+-*/()[],<>"},
}  # fmt: skip
_KEYWORDS = ("if", "else", "and", "or")
# Other names of functions, which spreadsheets and other programs use.
_SYNONYMS = {
    "table": "interp", "interpolate": "interp", "power": "pow", "ceiling": "ceil", "not": "Invert",
    "and": "And", "or": "Or", "arctan": "atan", "clamp": "limit",
}  # fmt: skip


def shorten_for_message(text: str) -> str:
    """Return formula text on one line, cut to a length that an error message can quote."""
    text = " ".join(text.split())
    return text if len(text) <= _MOST_QUOTED else f"{text[: _MOST_QUOTED - 3]}..."


def parse_formula(
    text: str, defined_names: Collection[str], warn: Callable[[str], None]
) -> tuple[ParsedFormulaNode, ...]:
    """Parse a formula into a flat list of terms, with each operation after its operands.

    A ValueError gives the position of any fault. `defined_names` are the names that the problem
    defines. They decide whether a word after a number is read as a name or as a unit.
    """
    if len(text) > _LONGEST:
        raise ValueError(f"is longer than the limit of {_LONGEST} characters; split it")
    return FormulaParser(text.translate(ALIKE), defined_names, warn).parse()


class FormulaParser:
    """A parser of one formula, which rewrites it in Python's syntax and walks the tree."""

    def __init__(self, text: str, names: Collection[str], warn: Callable[[str], None]) -> None:
        self._text = text
        self._names = names
        self._warn = warn
        self._python = ""
        self._spans: list[tuple[int, int]] = []  # of the text, for each character of `_python`
        self._leaves = {
            "_two": ParsedFormulaNode(NUMBER, "²", value=2.0),
            "_three": ParsedFormulaNode(NUMBER, "³", value=3.0),
        }
        self._terms: list[ParsedFormulaNode] = []

    def parse(self) -> tuple[ParsedFormulaNode, ...]:
        """Parse the formula into a flat list of terms, with each operation after its operands."""
        self._rewrite_in_python_syntax()
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(self._python, mode="eval")
        except SyntaxError as error:
            raise self._syntax_error(error) from None
        except (RecursionError, MemoryError):
            raise ValueError("has too many operations inside one another; split it") from None
        self._add_subtree(tree.body, 0)
        return tuple(self._terms)

    def _rewrite_in_python_syntax(self) -> None:
        """Write the formula in Python's syntax, with a placeholder for each quantity and name."""
        text = self._text
        position = len(text) - len(text.lstrip().removeprefix("="))  # as a spreadsheet's cell has
        follows_operand = False
        while position < len(text):
            if text[position].isspace():
                position += 1
                continue
            python, end = self._next_token(position, follows_operand)
            is_operand = python.startswith("_")
            is_call = text[end:].lstrip().startswith("(")
            if follows_operand and (is_operand or python == "("):
                raise self._error_at_position(
                    position, "an operator is missing; write * to multiply"
                )
            follows_operand = (is_operand and not is_call) or python in (")", "]")
            follows_operand |= python.startswith("**_")
            self._python += python
            self._spans += [(position, end)] * len(python)
            position = end
        if not self._python:
            raise ValueError('is empty; write a formula like "VREF * (1 + R1 / R2)"')

    def _next_token(self, start: int, follows_operand: bool) -> tuple[str, int]:
        """Return the Python text of the token at `start`, and where the token ends."""
        text = self._text
        number = _NUMBER.match(text, start)
        if number:
            end = self._position_after_unit(number.end())
            return self._register_placeholder(self._parse_number_with_unit(start, end)), end
        reading = READING.match(text, start)
        if reading:
            name = f"{reading[1].upper()}({''.join(reading[2].split())})"
            return self._register_placeholder(ParsedFormulaNode(NAME, name)), reading.end()
        quoted = _QUOTED_NAME.match(text, start)
        if quoted:
            return self._register_placeholder(
                ParsedFormulaNode(NAME, quoted[1] or quoted[2])
            ), quoted.end()
        word = _NAME.match(text, start)
        if word and follows_operand and word[0] in _KEYWORDS:
            return f" {word[0]} ", word.end()
        if word:
            return self._register_placeholder(ParsedFormulaNode(NAME, word[0])), word.end()
        for sign, python in _SIGNS.items():
            if text.startswith(sign, start):
                return python, start + len(sign)
        raise self._error_at_position(start, f"{text[start]!r} has no meaning in a formula")

    def _position_after_unit(self, number_end: int) -> int:
        """Return the index in the formula's text just after a number's unit, as in "5 V/us".

        If the number has no unit, that is `number_end`. A unit continues across / and *, unless a
        space comes between or the next word is a name that the problem defines.
        """
        text = self._text
        start = position = len(text) - len(text[number_end:].lstrip(" \N{NO-BREAK SPACE}"))
        end = number_end
        while True:
            part = UNIT_FACTOR.match(text, position)
            if not part or re.match(r"[\w.(]", text[part.end() : part.end() + 1]):
                return end
            symbol = part["symbol"]
            if part["join"] and (position == start or symbol in self._names):
                return end
            if symbol in PREFIXES and not part["join"] and not parse_unit(symbol):
                self._warn_if_unit_is_also_a_name(symbol, start + len(symbol))
                return start + len(symbol)
            if not parse_unit(text[start : part.end()]):
                return end
            if position == start:
                if start == number_end and symbol in PREFIXES:  # 10m and 10K are bare numbers
                    return start + len(symbol)
                self._warn_if_unit_is_also_a_name(symbol, part.end())
            position = end = part.end()

    def _warn_if_unit_is_also_a_name(self, symbol: str, end: int) -> None:
        if symbol in self._names:
            self._warn(
                f"at character {end}, {symbol} after a number is read as its unit. To multiply by "
                f"the value {symbol}, write * before it."
            )

    def _parse_number_with_unit(self, start: int, end: int) -> ParsedFormulaNode:
        written = self._text[start:end]
        if "rad/s" in written:
            raise self._error_at_position(
                start, "write an angular frequency as 2 * pi times one in Hz"
            )
        try:
            value, unit = parse_quantity_of_any_unit(written)
        except ValueError as error:
            raise self._error_at_position(start, str(error)) from None
        return ParsedFormulaNode(NUMBER, written, value=value, unit=unit)

    def _register_placeholder(self, term: ParsedFormulaNode) -> str:
        name = f"_{len(self._leaves)}"
        self._leaves[name] = term
        return name

    def _add_subtree(self, node: ast.expr, depth: int) -> int:
        """Append the terms of a syntax tree's `node`, and return the index of its root term."""
        if depth > _DEEPEST:
            raise ValueError(f"has more than {_DEEPEST} operations inside one another; split it")
        start = self._spans[node.col_offset][0]
        if isinstance(node, ast.Name):
            return self._append_term(self._term_of_placeholder(node.id))
        name, operands = operator_name_and_operands(node)
        if isinstance(node, ast.Call) and name:
            if self._leaves[name].text.lower() == "pi" and not operands:
                return self._append_term(ParsedFormulaNode(NUMBER, "pi", value=math.pi))
            name = self._canonical_function_name(self._leaves[name].text, start)
        elif isinstance(node, ast.Tuple):
            raise self._error_at_position(
                start, "a comma parts a function's arguments; write a decimal point"
            )
        elif isinstance(node, ast.Compare) and not name:
            raise self._error_at_position(
                start, "compare two values at a time, as in a < x && x < b"
            )
        if name not in CATALOGUE or not CATALOGUE[name].formula:
            raise self._error_at_position(start, "this is no operation that a formula can have")
        if name == "IfExp" and "?" not in self._text:  # it is written `a if c else b`
            operands = [operands[1], operands[0], operands[2]]
        if name == "interp":
            operands = _flatten_interp_arguments(operands)
        self._check_argument_count(name, len(operands), start)
        indices = tuple([self._add_subtree(operand, depth + 1) for operand in operands])
        assert node.end_col_offset is not None
        text = shorten_for_message(self._text[start : self._spans[node.end_col_offset - 1][1]])
        if name == "interp":
            self._require_rising_interp_x_values(indices, start)
        return self._append_term(ParsedFormulaNode(name, text, indices))

    def _append_term(self, term: ParsedFormulaNode) -> int:
        self._terms.append(term)
        return len(self._terms) - 1

    def _term_of_placeholder(self, placeholder: str) -> ParsedFormulaNode:
        term = self._leaves[placeholder]
        if term.text in ("pi", "π") and term.text not in self._names:
            return ParsedFormulaNode(NUMBER, "pi", value=math.pi)
        return term

    def _canonical_function_name(self, written_name: str, start: int) -> str:
        """Return the key in `CATALOGUE` for a function's name, written in any letter case."""
        name = _SYNONYMS.get(written_name.lower(), written_name.lower())
        if name == "log" and (
            written_name != name or re.search(r"[12]0\s*\*\s*$", self._text[:start])
        ):
            raise self._error_at_position(
                start, "log may be to the base e or 10; write ln or log10 to say which is meant"
            )
        if written_name in self._names and name not in CATALOGUE:
            raise self._error_at_position(
                start, f"{written_name} is no function; write * to multiply"
            )
        if name not in SHEET_FUNCTIONS and name not in _SYNONYMS.values():
            hint = did_you_mean_hint(written_name, SHEET_FUNCTIONS)
            raise self._error_at_position(start, f"unknown function {written_name!r}; {hint}")
        return name

    def _check_argument_count(self, name: str, count: int, start: int) -> None:
        function = CATALOGUE[name]
        if name == "interp" and (count < function.arguments or count % 2 == 0):
            raise self._error_at_position(
                start, "write a table as interp(x, [x1, x2, ...], [y1, y2, ...])"
            )
        if count < function.arguments or (count > function.arguments and not function.variadic):
            wanted = f"{function.arguments} or more" if function.variadic else function.arguments
            noun = "argument" if wanted == 1 else "arguments"
            raise self._error_at_position(start, f"{name} takes {wanted} {noun}, but has {count}")

    def _require_rising_interp_x_values(self, operands: tuple[int, ...], start: int) -> None:
        places = [self._signed_number_or_nan(index) for index in operands[1::2]]
        if not all(left < right for left, right in pairwise(places)):
            raise self._error_at_position(
                start, "the x of a table must be numbers, in rising order"
            )

    def _signed_number_or_nan(self, term_index: int) -> float:
        """Return a term's value if it is a number, possibly signed, or else NaN."""
        term = self._terms[term_index]
        if term.function in ("USub", "UAdd"):
            return self._signed_number_or_nan(term.operands[0]) * (
                -1 if term.function == "USub" else 1
            )
        return term.value if term.function == NUMBER else math.nan

    def _syntax_error(self, error: SyntaxError) -> ValueError:
        if self._python.count("(") != self._python.count(")"):
            fault = "its brackets do not match"
        elif "nested" in error.msg:
            fault = "it has too many brackets inside one another"
        else:
            fault = "a value or an operator is missing"
        offset = min(error.offset or len(self._spans), len(self._spans))
        return self._error_at_position(self._spans[offset - 1][0], fault)

    def _error_at_position(self, position: int, message: str) -> ValueError:
        return ValueError(
            f"at character {position + 1}, '{shorten_for_message(self._text[position:])}': "
            f"{message}"
        )


def _flatten_interp_arguments(operands: list[ast.expr]) -> list[ast.expr]:
    """Return the arguments of `interp` as one flat list: x, x1, y1, x2, y2 and so on.

    The table may be written as two lists, as a list of pairs, or already flat.
    """
    match operands:
        case [x, ast.List(elts=places), ast.List(elts=values)]:
            pairs = zip(places, values, strict=False) if len(places) == len(values) else []
            return [x, *(number for pair in pairs for number in pair)]
        case [x, ast.List(elts=rows)]:
            rows_of_two = [row.elts for row in rows if isinstance(row, ast.List | ast.Tuple)]
            is_table = [len(row) for row in rows_of_two] == [2] * len(rows)
            return [x, *(number for row in rows_of_two for number in row)] if is_table else []
    return operands
