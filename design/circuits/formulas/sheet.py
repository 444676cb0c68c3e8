"""The user's named formulas as one expression graph, with the domain of each operation."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from design.circuits.formulas.terms import (
    FREQUENCY,
    NAME,
    NUMBER,
    Formula,
    ParsedFormulaNode,
    branch_boundary_formulas,
    enclosing_branches_per_term,
)
from design.model import Requirement
from design.symbolic import composites
from design.symbolic.catalogue import CATALOGUE
from design.symbolic.expressions import Value, expression_to_graph_node
from design.symbolic.functions import cos, if_else, value_if_positive_else_zero
from design.symbolic.graph import Graph, Node, Op, Real

# An outcome at the very end of a table may lie beyond it by rounding, which is far below this share
# of the table's width.
_TABLE_SLACK = 1e-9
_HARMLESS = 1.0  # an argument at which every function has a value and a slope


class DomainRestriction(NamedTuple):
    """An intermediate value that must stay in a domain, such as a divisor that must not be 0.

    Where it breaks its `requirement`, the formula is undefined.
    """

    formula: str
    value: Real
    requirement: Requirement
    consequence: str  # a clause that says what happens otherwise
    is_taken: Real  # 0 in the outcomes where a conditional passes the operation over, and else 1

    @property
    def value_or_nan_in_unused_branch(self) -> Real:
        """The operand's value, or NaN where it lies in a conditional's unused branch."""
        return self.value + value_if_positive_else_zero(1.0 - self.is_taken, math.nan)


class UserFormulaGraph:
    """The user's named formulas, recorded as nodes of one expression graph.

    `formulas` must be ordered so that each comes after the formulas it uses. The graph has `size`
    inputs. `inputs` maps every other name, except the frequency, to an expression in those. If
    `for_bounds` is true, conditionals are rewritten in an equivalent form that gives tighter
    interval bounds.
    """

    def __init__(
        self,
        formulas: Mapping[str, Formula],
        inputs: Mapping[str, Value],
        size: int,
        for_bounds: bool = False,
    ) -> None:
        self._choose = composites.if_else_for_interval_bounds if for_bounds else if_else
        self.graph = Graph(size)
        self.values: dict[str, Real] = {FREQUENCY: self.graph.frequency}
        self.values |= {
            name: expression_to_graph_node(value, self.graph) for name, value in inputs.items()
        }
        self.operands: list[DomainRestriction] = []
        # The switches of each formula, as `branch_boundary_formulas` gives them.
        self.switches: dict[str, list[Real]] = {}
        for name, formula in formulas.items():
            self.values[name] = self._add_formula(name, formula.terms)

    def _add_formula(self, name: str, terms: tuple[ParsedFormulaNode, ...]) -> Real:
        """Add one formula to the graph, note its domain restrictions, and return its node."""
        values: list[Real] = []
        for term, branches in zip(terms, enclosing_branches_per_term(terms), strict=True):
            if term.function in (NUMBER, NAME):
                value = term.value if term.function == NUMBER else self.values[term.text]
                values.append(value * term.scale)
                continue
            function = CATALOGUE[term.function]
            assert function.formula is not None
            arguments = [values[index] for index in term.operands]
            if function.domain:
                is_taken: Real = 1.0
                for condition, if_true in branches:
                    test = composites.is_true if if_true else composites.is_false
                    is_taken = is_taken * test(values[condition])
                texts = [terms[index].text for index in term.operands]
                for operand, requirement, clause in _domain_restrictions_of(term, arguments, texts):
                    self.operands.append(
                        DomainRestriction(name, operand, requirement, clause, is_taken)
                    )
                # A branch that is not taken must not put a NaN into the slopes.
                arguments = [
                    self._choose(is_taken, x, _HARMLESS) if isinstance(x, Node) and branches else x
                    for x in arguments
                ]
            formula = self._choose if function.units == "choice" else function.formula
            values.append(formula(*arguments) * term.scale)
        self.switches[name] = list(dict.fromkeys(branch_boundary_formulas(terms, values)))
        return values[-1]


def _domain_restrictions_of(
    term: ParsedFormulaNode, arguments: list[Real], texts: list[str]
) -> Iterator[tuple[Real, Requirement, str]]:
    """Yield the domain restrictions of one operation, such as that a divisor is not zero.

    Each is the restricted value, the requirement, and the text that describes a violation.
    """
    first = arguments[0]
    place = f"in '{term.text}',"
    domain = CATALOGUE[term.function].domain
    if domain == "divisor":
        for factor in _factors_that_may_be_zero(arguments[1]):
            yield factor, "not zero", f"{place} the divisor '{texts[1]}' is zero"
    elif domain == "not zero" or (domain == "power" and _is_negative_exponent(arguments[1])):
        for factor in _factors_that_may_be_zero(first):
            yield factor, "not zero", f"{place} '{texts[0]}' is zero"
    elif domain == "sum":
        for count in range(1, len(arguments)):
            total = composites.parallel_resistance(*arguments[:count]) + arguments[count]
            yield total, "not zero", f"{place} the values cancel"
    elif domain == "cosine":
        yield cos(first), "not zero", f"{place} '{texts[0]}' is a right angle"
    elif domain == "within one":
        yield 1.0 - first * first, "not negative", f"{place} '{texts[0]}' is outside -1 to 1"
    elif domain == "table":
        slack = _TABLE_SLACK * (arguments[-2] - arguments[1])
        clause = f"'{texts[0]}' lies outside its table, which runs from {texts[1]} to {texts[-2]}"
        yield first - arguments[1] + slack, "not negative", clause
        yield arguments[-2] - first + slack, "not negative", clause
    if domain == "positive":
        yield first, "positive", f"{place} '{texts[0]}' is not above zero"
    elif domain == "not negative" or (
        domain == "power" and not composites.is_small_integer_exponent(arguments[1])
    ):
        yield first, "not negative", f"{place} '{texts[0]}' is negative"


def _is_negative_exponent(exponent: Real) -> bool:
    return isinstance(exponent, float) and exponent < 0


def _factors_that_may_be_zero(value: Real) -> list[Real]:
    """Return the factors of the formula `value`, so that its zeros can be sought in each one.

    Wherever `value` is zero, at least one factor is. A square such as x * x only touches zero, so a
    search for a sign change would miss it. The factor x does change sign there.
    """
    factors = []
    waiting = [value]
    for x in waiting:
        if not isinstance(x, Node) or x.op not in (Op.MUL, Op.DIV, Op.NEG, Op.ABS, Op.SQRT):
            factors.append(x)
        else:
            parts = (x.a, x.b) if x.op is Op.MUL else (x.a,)
            waiting += [part for part in dict.fromkeys(parts) if part not in waiting]
    return factors
