"""Expressions: numbers, parameters, and arithmetic on them, as the values of a circuit's parts.

Text is parsed by Python's own grammar and translated node by node. Nothing in it is ever run.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from design.symbolic.catalogue import CATALOGUE, PARAMETER_FUNCTIONS
from design.symbolic.graph import Graph, Real

# Both limits are far beyond what a person writes, and keep parsing within Python's stack.
_LONGEST = 1000  # characters
_DEEPEST = 60  # operations inside one another


@dataclass(frozen=True)
class ParameterReference:
    """A reference to the parameter with this index."""

    index: int


@dataclass(frozen=True)
class Expression:
    """An operator or a function, applied to its operands."""

    function: str  # "f" for the frequency, or a key of CATALOGUE
    operands: tuple[Value, ...] = ()


Value: TypeAlias = float | ParameterReference | Expression


def parse_expression(
    text: str,
    look_up_name: Callable[[str], Value],
    apply_function: Callable[[str, tuple[Value, ...]], Value] | None = None,
    text_for_errors: str | None = None,
) -> Value:
    """Parse arithmetic `text` into a number, a parameter reference or an `Expression` tree.

    Raises a ValueError that says what is allowed. `look_up_name` returns the value of a name. Error
    messages quote `text_for_errors`, if that is given, in place of the text.

    If `apply_function` is given, it is called with a name and the operands to apply every function
    and operator. The operands come in the order in which they are written. An operator has the name
    of its node in Python's syntax tree, such as "Pow".
    """
    text_for_errors = (text_for_errors or text)[:100]
    if len(text) > _LONGEST:
        raise ValueError(f"an expression may have at most {_LONGEST} characters")
    refusal = ValueError(
        f"{text_for_errors!r} is not an expression; use plain numbers, parameters, + - * / ^, "
        f"up to {_DEEPEST} levels of brackets, and {', '.join(PARAMETER_FUNCTIONS)}"
    )

    def translate(node: ast.expr, depth: int) -> Value:
        match node:
            case _ if depth > _DEEPEST:
                raise refusal
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
                return float(number)
            case ast.Name(id=name):
                return look_up_name(name)
            case ast.Call(func=ast.Name(id=name)) if (
                not apply_function and name not in PARAMETER_FUNCTIONS
            ):
                raise refusal
        name, operands = operator_name_and_operands(node)
        if not name or not (apply_function or is_allowed_in_part_value(name, len(operands))):
            raise refusal
        values = tuple(translate(operand, depth + 1) for operand in operands)
        return (
            apply_function(name, values)
            if apply_function
            else build_or_fold_expression(name, *values)
        )

    try:
        tree = ast.parse(text.strip().replace("^", "**"), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise refusal from None
    return translate(tree.body, 0)


def operator_name_and_operands(node: ast.expr) -> tuple[str, list[ast.expr]]:
    """Return the operator or function name of a Python syntax node, and the node's operands.

    The operands come in the order in which they are written. The name is empty if the node is not
    an operation that expressions may use.
    """
    match node:
        case ast.BinOp(left=left, op=op, right=right):
            return type(op).__name__, [left, right]
        case ast.Compare(left=left, ops=[comparison], comparators=[right]):
            return type(comparison).__name__, [left, right]
        case ast.BoolOp(op=connective, values=operands):
            return type(connective).__name__, operands
        case ast.IfExp(body=first, test=second, orelse=third):
            return "IfExp", [first, second, third]
        case ast.UnaryOp(op=op, operand=operand):
            return type(op).__name__, [operand]
        case ast.Call(func=ast.Name(id=name), args=operands, keywords=[]):
            return name, operands
    return "", []


def is_allowed_in_part_value(name: str, argument_count: int) -> bool:
    """Say whether a component's value may use the function `name` with that many arguments."""
    function = CATALOGUE.get(name)
    return (
        function is not None
        and function.is_allowed_in_part_values
        and function.arguments == argument_count
    )


def build_or_fold_expression(name: str, *values: Value) -> Value:
    """Return the expression that applies the operator or function `name` to `values`.

    If all are constants, the result is computed at once, and is a number.
    """
    if not all(isinstance(value, float) for value in values):
        return Expression(name, values)
    constant = _symbolic_implementation_of(name)(*values)
    if not (isinstance(constant, float) and math.isfinite(constant)):
        raise ValueError("a part of the expression has no finite value")
    return constant


def referenced_parameters(*values: Value) -> set[ParameterReference]:
    """Return the parameters that any of these values depends on."""
    operands = (value.operands for value in values if isinstance(value, Expression))
    direct = {value for value in values if isinstance(value, ParameterReference)}
    return direct.union(*(referenced_parameters(*some) for some in operands))


def expression_to_graph_node(value: Value, graph: Graph) -> Real:
    """Convert a parsed expression `value` to a node of `graph`, or to a float if constant."""
    if isinstance(value, ParameterReference):
        return graph.parameters[value.index]
    if not isinstance(value, Expression):
        return float(value)
    if value.function == "f":
        return graph.frequency
    return _symbolic_implementation_of(value.function)(
        *(expression_to_graph_node(operand, graph) for operand in value.operands)
    )


def _symbolic_implementation_of(name: str) -> Callable[..., Real]:
    formula = CATALOGUE[name].formula
    assert formula is not None
    return formula
