"""A formula as a list of terms, and the branches into which its conditionals divide them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from design.symbolic.catalogue import CATALOGUE
from design.symbolic.composites import maximum_of_all, minimum_of_all
from design.symbolic.graph import Real

NUMBER = "number"
NAME = "name"
FREQUENCY = "f"

Branch = tuple[tuple[int, bool], ...]  # the terms of some conditions, and the truth of each


class ParsedFormulaNode(NamedTuple):
    """One node of a parsed formula: a number, a name, or an operation on earlier nodes."""

    function: str  # NUMBER, NAME, or a key of CATALOGUE
    text: str  # as it is written. That of a name is the key by which it is looked up
    operands: tuple[int, ...] = ()
    value: float = 0.0  # of a number
    unit: str | None = None  # of a number, or None if it is bare
    scale: float = 1.0  # multiplies the result, as where a sine takes an angle in degrees


class Formula(NamedTuple):
    """One of the user's formulas: its text, its parsed terms and its unit."""

    text: str
    terms: tuple[
        ParsedFormulaNode, ...
    ]  # each after its operands, so that the last is the whole formula
    unit: str = ""

    @property
    def referenced_names(self) -> list[str]:
        """The names of the variables and other formulas that this formula uses."""
        return list(dict.fromkeys(term.text for term in self.terms if term.function == NAME))


def enclosing_branches_per_term(terms: tuple[ParsedFormulaNode, ...]) -> list[Branch]:
    """For each term of a parsed formula, return the if/else branches that enclose the term.

    A branch is a pair: the index of the condition's term, and the truth value that selects the
    branch.
    """
    branches: list[Branch] = [()] * len(terms)
    for index, term in reversed(list(enumerate(terms))):
        for operand in term.operands:
            branches[operand] = branches[index]
        if term.operands and CATALOGUE[term.function].units == "choice":
            condition, if_true, if_false = term.operands
            branches[if_true] += ((condition, True),)
            branches[if_false] += ((condition, False),)
    return branches


def branch_boundary_formulas(
    terms: tuple[ParsedFormulaNode, ...], values: list[Real]
) -> Iterator[Real]:
    """Yield continuous formulas that change sign where a conditional changes its branch.

    Each condition gives two formulas: one is positive where the condition is true, and the other
    where it is false. For `a > b` they are a - b and b - a. Inside another conditional, they are
    positive only where the enclosing branch is taken.

    An interpolation table also gives a formula for each of its peaks and dips, which may be too
    narrow to find otherwise. `values` holds the value of each of the `terms`.
    """
    margins: dict[int, Real] = {}  # each is positive where its term is true
    for index, term in enumerate(terms):
        operands = [values[operand] for operand in term.operands]
        inner = [margins[operand] for operand in term.operands if operand in margins]
        if term.function in ("Gt", "GtE"):
            margins[index] = operands[0] - operands[1]
        elif term.function in ("Lt", "LtE"):
            margins[index] = operands[1] - operands[0]
        elif term.function in ("sign", "sgn"):
            margins[index] = operands[0]
        elif term.function in ("And", "Or") and inner:
            margins[index] = (
                minimum_of_all(*inner) if term.function == "And" else maximum_of_all(*inner)
            )
        elif term.function == "Invert" and inner:
            margins[index] = -inner[0]
    branches = enclosing_branches_per_term(terms)
    for index, margin in margins.items():
        around = [
            margins[condition] if is_true else -margins[condition]
            for condition, is_true in branches[index]
            if condition in margins
        ]
        yield minimum_of_all(margin, *around)
        yield minimum_of_all(-margin, *around)
    for term in terms:
        if term.function == "interp":
            x, *points = (values[operand] for operand in term.operands)
            yield from (
                x - turning_point for turning_point in _table_peak_and_dip_positions(points)
            )


def _table_peak_and_dip_positions(xy_table: list[Real]) -> Iterator[Real]:
    """Yield each x at which the table x1, y1, x2, y2 and so on may have a peak or a dip."""
    heights = xy_table[1::2]
    for x, before, height, after in zip(
        xy_table[2::2], heights, heights[1:], heights[2:], strict=False
    ):
        if not _are_three_values_monotonic(before, height, after):
            yield x


def _are_three_values_monotonic(before: Real, middle: Real, after: Real) -> bool:
    """Say whether three successive y values of a table are sure to form no peak or dip.

    That is so if they are constants that strictly rise, strictly fall or are all equal.
    """
    if isinstance(before, float) and isinstance(middle, float) and isinstance(after, float):
        return before < middle < after or before > middle > after or before == middle == after
    return False
