"""A transfer function in s as a ratio of polynomials, whose terms may be delayed."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from design.symbolic.expressions import Expression, Value
from design.symbolic.graph import Real
from tolerance.spice.formulas import has_signal_placeholder

_HIGHEST_ORDER = 20  # beyond it, the multiplied-out coefficients no longer fix the poles well
_MOST_TERMS = 200

Polynomial = dict[tuple[int, Real], Real]  # the coefficient for each power of s and delay
_ONE: Polynomial = {(0, 0.0): 1.0}


class TransferFunction(NamedTuple):
    """A transfer function as the ratio of two polynomials in s."""

    numerator: Polynomial
    denominator: Polynomial

    @property
    def order(self) -> int:
        return max(power for power, _ in (*self.numerator, *self.denominator))


def subexpressions_without_s(formula: Value) -> list[Value]:
    """Return the largest subexpressions of a formula that do not depend on s."""
    if not isinstance(formula, Expression) or not has_signal_placeholder(formula):
        return [formula]
    operands = () if formula.function == "symbol" else formula.operands
    return [constant for operand in operands for constant in subexpressions_without_s(operand)]


def expand_transfer_function(
    formula: Value, evaluate_constant: Callable[[Value], Real]
) -> TransferFunction:
    """Expand a Laplace expression in s into a numerator and a denominator.

    Raise ValueError if it is no ratio of polynomials with delays. The callback `evaluate_constant`
    gives the value of each subexpression that does not depend on s.
    """
    if not isinstance(formula, Expression) or not has_signal_placeholder(formula):
        return TransferFunction({(0, 0.0): evaluate_constant(formula)}, _ONE)
    if formula.function == "symbol":
        return TransferFunction({(1, 0.0): 1.0}, _ONE)
    operands = [
        expand_transfer_function(operand, evaluate_constant) for operand in formula.operands
    ]
    match formula.function, operands:
        case "UAdd", [only]:
            return only
        case "USub", [(a, b)]:
            return TransferFunction(_add_polynomials({}, a, -1.0), b)
        case (("Add" | "Sub") as name, [(a, b), (c, d)]):
            sign = 1.0 if name == "Add" else -1.0
            return _cancel_common_powers_of_s(
                _add_polynomials(_multiply_polynomials(a, d), _multiply_polynomials(c, b), sign),
                _multiply_polynomials(b, d),
            )
        case "Mult", [(a, b), (c, d)]:
            return _cancel_common_powers_of_s(
                _multiply_polynomials(a, c), _multiply_polynomials(b, d)
            )
        case "Div", [(a, b), (c, d)]:
            return _cancel_common_powers_of_s(
                _multiply_polynomials(a, d), _multiply_polynomials(b, c)
            )
        case (("Pow" | "pow"), [(a, b), _]) if _is_small_integer_exponent(formula.operands[1]):
            return _polynomial_ratio_to_power(a, b, formula.operands[1])
        case "exp", [(a, b)] if list(a) == [(1, 0.0)] and list(b) == [(0, 0.0)]:
            return TransferFunction({(0, -a[1, 0.0] / b[0, 0.0]): 1.0}, _ONE)
    raise ValueError("is no ratio of polynomials in s, with delays like exp(-s*1m)")


def _is_small_integer_exponent(exponent: Value) -> bool:
    return isinstance(exponent, float) and exponent % 1 == 0 and abs(exponent) <= _HIGHEST_ORDER


def _polynomial_ratio_to_power(
    numerator: Polynomial, denominator: Polynomial, exponent: Value
) -> TransferFunction:
    """Return the transfer function `numerator` / `denominator` to a whole power."""
    assert isinstance(exponent, float)
    above = _ONE
    below = _ONE
    for _ in range(int(abs(exponent))):
        above, below = _cancel_common_powers_of_s(
            _multiply_polynomials(above, numerator), _multiply_polynomials(below, denominator)
        )
    return TransferFunction(above, below) if exponent > 0 else TransferFunction(below, above)


def _add_polynomials(a: Polynomial, b: Polynomial, sign: float) -> Polynomial:
    """Return the polynomial a + sign * b."""
    return a | {key: a.get(key, 0.0) + sign * value for key, value in b.items()}


def _multiply_polynomials(a: Polynomial, b: Polynomial) -> Polynomial:
    product: Polynomial = {}
    for (power, delay), x in a.items():
        for (other_power, other_delay), y in b.items():
            key = power + other_power, delay + other_delay
            product[key] = product.get(key, 0.0) + x * y
    return product


def _cancel_common_powers_of_s(numerator: Polynomial, denominator: Polynomial) -> TransferFunction:
    """Return the ratio of two polynomials in s, with common powers of s cancelled.

    Those would otherwise appear as false poles at the origin.
    """
    shared = min(power for power, _ in (*numerator, *denominator))
    transfer = TransferFunction(
        *({(k - shared, t): x for (k, t), x in p.items()} for p in (numerator, denominator))
    )
    if transfer.order > _HIGHEST_ORDER or len(numerator) + len(denominator) > _MOST_TERMS:
        raise ValueError(f"passes the limit of order {_HIGHEST_ORDER} or {_MOST_TERMS} terms")
    return transfer
