"""The characteristic polynomial of a block of lumped parts, in exact rational arithmetic."""

from __future__ import annotations

import math
from fractions import Fraction
from itertools import zip_longest

from design.arrays import Floats, Ints

Polynomial = list[Fraction]  # by rising power


def characteristic_polynomial(
    size: int, stamp_positions: Ints, constant: Floats, reactive: Floats
) -> Polynomial:
    """Return the exact coefficients of a circuit's characteristic polynomial det(G + s C).

    They come by rising power, and the last is not zero. `constant` and `reactive` hold each stamp's
    contribution to G and to C. Each row of `stamp_positions` holds one stamp's two rows and two
    columns. These count from 1, and 0 is the ground.
    """
    pencil: list[dict[int, tuple[Fraction, Fraction]]] = [{} for _ in range(size)]
    for place, g, c in zip(
        stamp_positions.tolist(), constant.tolist(), reactive.tolist(), strict=True
    ):
        for i, j in ((0, 2), (0, 3), (1, 2), (1, 3)):
            if place[i] and place[j]:
                row = pencil[place[i] - 1]
                column = place[j] - 1
                sign = (-1) ** (i + j)
                before = row.get(column, (0, 0))
                row[column] = before[0] + sign * Fraction(g), before[1] + sign * Fraction(c)
    degree = min(size, int((reactive != 0).sum()))
    differences = [
        _determinant([{j: g + s * c for j, (g, c) in row.items()} for row in pencil])
        for s in range(degree + 1)
    ]
    # Newton's interpolation at 0, 1, 2 and so on.
    for order in range(1, degree + 1):
        for k in range(degree, order - 1, -1):
            differences[k] = (differences[k] - differences[k - 1]) / order
    polynomial: Polynomial = []
    for k in range(degree, -1, -1):
        shifted = zip([differences[k], *polynomial], [*polynomial, Fraction(0)], strict=True)
        polynomial = [lower - k * same for lower, same in shifted]
    while polynomial and not polynomial[-1]:
        polynomial.pop()
    return polynomial


def _determinant(rows: list[dict[int, Fraction]]) -> Fraction:
    """Return the exact determinant of a sparse matrix.

    The shortest row is eliminated first, which keeps a circuit's matrix sparse.
    """
    rows = [{j: x for j, x in row.items() if x} for row in rows]
    columns = list(range(len(rows)))
    product = Fraction(1)
    while rows:
        i = min(range(len(rows)), key=lambda k: len(rows[k]))
        chosen = rows.pop(i)
        if not chosen:
            return Fraction(0)
        j = min(chosen, key=lambda column: sum(column in row for row in rows))
        pivot = chosen.pop(j)
        product *= pivot * (-1) ** (i + columns.index(j))
        columns.remove(j)
        for row in rows:
            if j in row:
                share = row.pop(j) / pivot
                for column, x in chosen.items():
                    entry = row.pop(column, 0) - share * x
                    if entry:
                        row[column] = entry
    return product


def is_hurwitz(polynomial: Polynomial) -> bool:
    """Say by Routh's test whether every root has a negative real part."""
    upper = polynomial[::-2]
    lower = polynomial[-2::-2]
    while lower:
        if not lower[0] or (lower[0] > 0) != (upper[0] > 0):
            return False
        share = upper[0] / lower[0]
        pairs = zip_longest(upper[1:], lower[1:], fillvalue=0)
        upper = lower
        lower = [above - share * below for above, below in pairs]
    return True


def root_magnitude_bound(polynomial: Polynomial) -> float:
    """Return Fujiwara's bound on the magnitude of the roots."""
    logs = [math.log(abs(x.numerator)) - math.log(x.denominator) for x in reversed(polynomial)]
    return 2 * math.exp(max((log - logs[0]) / k for k, log in enumerate(logs) if k))
