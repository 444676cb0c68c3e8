"""The functions of the catalogue that are made of several operations of a graph."""

from __future__ import annotations

import math
from functools import reduce
from itertools import pairwise

from design.symbolic.functions import (
    atan2,
    cos,
    divide_or_nan,
    exp,
    is_positive,
    log,
    maximum,
    minimum,
    sin,
    sqrt,
    value_if_positive_else_zero,
)
from design.symbolic.graph import Real

# Whole powers up to this are multiplied out, so that the base may be negative. Each factor is one
# more operation, and no formula of a circuit needs a higher power.
_LARGEST_WHOLE_POWER = 16
_FLAT_TANH = 20.0  # beyond this, tanh is 1 to the last digit, and exp could overflow


def is_small_integer_exponent(exponent: Real) -> bool:
    """Say whether `exponent` is a small constant integer, so that the base may be negative."""
    if not isinstance(exponent, float):
        return False
    return exponent % 1 == 0 and abs(exponent) <= _LARGEST_WHOLE_POWER


def power(base: Real, exponent: Real) -> Real:
    """Return `base` to the power of `exponent`."""
    if isinstance(exponent, float) and is_small_integer_exponent(exponent):
        product: Real = 1.0
        for _ in range(int(abs(exponent))):
            product = product * base
        return product if exponent >= 0 else divide_or_nan(1.0, product)
    return exp(exponent * log(base))


def log10(x: Real) -> Real:
    return log(x) / math.log(10)


def decibels(ratio: Real) -> Real:
    """Return a ratio of two amplitudes in decibels."""
    return 20.0 * log10(abs(ratio))


def tan(x: Real) -> Real:
    return divide_or_nan(sin(x), cos(x))


def atan(x: Real) -> Real:
    return atan2(x, 1.0)


def asin(x: Real) -> Real:
    return atan2(x, sqrt(1.0 - x * x))


def acos(x: Real) -> Real:
    return atan2(sqrt(1.0 - x * x), x)


def sinh(x: Real) -> Real:
    return (exp(x) - exp(-x)) * 0.5


def cosh(x: Real) -> Real:
    return (exp(x) + exp(-x)) * 0.5


def tanh(x: Real) -> Real:
    return 1.0 - 2.0 / (exp(2.0 * clamp(x, -_FLAT_TANH, _FLAT_TANH)) + 1.0)


def minimum_of_all(*values: Real) -> Real:
    return reduce(minimum, values)


def maximum_of_all(*values: Real) -> Real:
    return reduce(maximum, values)


def clamp(x: Real, one_end: Real, other_end: Real) -> Real:
    """Return `x` clamped between two limits, which may be in either order."""
    return minimum(maximum(x, minimum(one_end, other_end)), maximum(one_end, other_end))


def parallel_resistance(*values: Real) -> Real:
    """Return the resistance of the `values` in parallel, which is 0 if any one of them is 0."""
    return reduce(lambda a, b: divide_or_nan(a * b, a + b), values)


def root_sum_square(*values: Real) -> Real:
    return sqrt(sum((value * value for value in values), 0.0))


def interpolate(x: Real, *points: Real) -> Real:
    """Interpolate linearly at `x` in the table `points`, given as x1, y1, x2, y2 and so on.

    The table's x values rise. Beyond its ends, the result is constant.
    """
    pairs = list(zip(points[::2], points[1::2], strict=True))
    total = pairs[0][1]
    for (left, before), (right, after) in pairwise(pairs):
        slope = divide_or_nan(after - before, right - left)
        total = total + slope * (minimum(maximum(x, left), right) - left)
    return total


# A truth is 1 or 0, and any number but 0 counts as true.


def exceeds(a: Real, b: Real) -> Real:
    return is_positive(a - b)


def sign(x: Real) -> Real:
    return is_positive(x) - is_positive(-x)


def is_true(x: Real) -> Real:
    return is_positive(abs(x))


def is_false(x: Real) -> Real:
    return 1.0 - is_true(x)


def if_else_for_interval_bounds(condition: Real, if_true: Real, if_false: Real) -> Real:
    """Return `if_true` where `condition` is not 0, else `if_false`, for interval bounds.

    It is computed as `if_false` plus either 0 or the difference of the two, so that interval bounds
    on the result stay between the two values. It equals `if_else` in exact arithmetic. It loses
    digits where one value is far larger than the other, so it is not used for ordinary evaluation.
    """
    return if_false + value_if_positive_else_zero(is_true(condition), if_true - if_false)


def all_true(*values: Real) -> Real:
    return minimum_of_all(*map(is_true, values))


def any_true(*values: Real) -> Real:
    return maximum_of_all(*map(is_true, values))
