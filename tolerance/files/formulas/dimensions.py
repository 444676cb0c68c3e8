"""The unit of a formula, which follows from those of its inputs.

An input that has no unit is not checked, and nothing is known of a product that holds one. A bare
number takes the unit of the other terms in a sum. As a factor it is plain if it is one like 2 or
pi. Any other may stand for a value whose unit was left out, so its product is not checked.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from design.circuits.formulas.terms import NAME, NUMBER, ParsedFormulaNode
from design.symbolic.catalogue import CATALOGUE
from tolerance.problem.units import (
    CELSIUS,
    DEGREE,
    KELVIN,
    LABELS,
    PLAIN,
    Dimension,
    dimension_of,
    format_dimension,
)

_RADIANS = "rad"  # the label of a plain number that is known to be an angle
_RISE = "rise"  # the label of a difference of temperatures, which is the same in K and in °C
_LARGEST_COUNT = 12  # a whole or a half number up to this is a count, such as the 2 of 2 pi f
_PREFIXED = re.compile(r"[\d.]\s*[^\W\deE]")
_FREEZING = (273.0, 273.2)  # a number in this range that is added to °C turns it into kelvin


class SubexpressionUnit(NamedTuple):
    """What is known of the physical unit of one subexpression of a formula."""

    dimension: Dimension | None = None  # None if it is not known
    label: str = ""  # tells units of one dimension apart, such as °C and K, or % and dB
    constant: float | None = None  # its value, if it is made of bare numbers alone
    has_bare_factor: bool = False  # so its dimension holds only if that factor is a plain number
    has_pi: bool = False  # one of those factors is pi
    is_doubtful: bool = False  # one of those factors is neither pi nor a count

    @staticmethod
    def from_unit_name(unit: str | None) -> SubexpressionUnit:
        """Build an instance from a unit's name, such as "V". None gives an unknown unit."""
        if unit is None:
            return SubexpressionUnit()
        return SubexpressionUnit(dimension_of(unit), unit if unit in (*LABELS, CELSIUS) else "")

    @property
    def display_symbol(self) -> str:
        """The symbol with which the value is displayed, such as "V", or "" if there is none."""
        if self.label in (*LABELS, CELSIUS):
            return self.label
        return format_dimension(self.dimension or PLAIN)

    @property
    def is_known_for_certain(self) -> bool:
        """Whether this unit is certain, so that adding a value in another unit is an error."""
        return self.dimension is not None and self.constant is None and not self.is_doubtful

    @property
    def unit_phrase_for_messages(self) -> str:
        """The unit as a phrase for messages, such as "in V" or "a plain number"."""
        if self.label == _RADIANS:
            return "in radians"
        return f"in {self.display_symbol}" if self.display_symbol else "a plain number"

    @property
    def is_temperature_difference(self) -> bool:
        """Whether the value is a difference of temperatures, the same in K and in °C."""
        return self.label == _RISE

    def with_declared_unit(self, unit: str) -> SubexpressionUnit:
        """Return the unit of this term after the user has declared it to be `unit`.

        A difference of temperatures stays marked as one.
        """
        stated = SubexpressionUnit.from_unit_name(unit)
        return (
            stated._replace(label=_RISE)
            if self.is_temperature_difference and stated.dimension == KELVIN
            else stated
        )

    def advice_on_mismatch_with(self, unit: str) -> str:
        """Return advice for an error message on a formula whose unit is not the expected `unit`."""
        if unit == "deg" and self.dimension == PLAIN:
            return "write degrees(...) around an angle in radians"
        if dimension_of(unit) == self.dimension == KELVIN:
            return "nothing is converted, so write the temperatures in one unit"
        return "correct one of them"

    def is_compatible_with(self, unit: str) -> bool:
        """Say whether the term's value can be labelled with `unit` without any conversion."""
        wanted = dimension_of(unit)
        if self.dimension == wanted == KELVIN:
            return self.is_temperature_difference or self.display_symbol == unit
        if not self.is_known_for_certain:
            return True
        if self.has_bare_factor and (
            wanted == PLAIN or (self.dimension, wanted) == (PLAIN, DEGREE)
        ):
            return True  # as in (Vout - 3.3) / 3.3, and in atan(x) * 180 / pi
        return self.dimension == wanted


def _guess_unit_of_sum(units: list[SubexpressionUnit]) -> SubexpressionUnit:
    """Guess the unit of a sum whose terms have no certain unit. It is only for display."""
    likely = [unit for unit in units if unit.dimension is not None and unit.constant is None]
    is_factor = any(unit.constant == 1 for unit in units)  # as in 1 + R1 / R2
    if is_factor or all(unit.constant is not None for unit in units):
        return SubexpressionUnit(PLAIN, is_doubtful=True)
    if len({unit.dimension for unit in likely}) == 1:
        return likely[0]
    return SubexpressionUnit()


class UnitChecker:
    """Works out the unit of one formula. `inputs` has the unit of each name that it uses."""

    def __init__(
        self,
        terms: tuple[ParsedFormulaNode, ...],
        inputs: Mapping[str, SubexpressionUnit],
        warn: Callable[[str], None],
    ) -> None:
        self.terms = list(terms)  # afterwards, an angle in degrees is scaled where radians are due
        self._inputs = inputs
        self._warn = warn
        self._units: list[SubexpressionUnit] = []

    def derive_formula_unit(self) -> SubexpressionUnit:
        """Return the formula's unit, or raise a ValueError that names the place and both units."""
        for term in self.terms:
            if term.function == NAME:
                unit = self._inputs[term.text]
            elif term.function == NUMBER and term.unit is not None:
                unit = SubexpressionUnit.from_unit_name(term.unit)
            elif term.function == NUMBER and _PREFIXED.search(term.text):
                unit = SubexpressionUnit()  # a value like 4k7 is a part's, whose unit was left out
            elif term.function == NUMBER:
                is_pi = term.text == "pi"
                is_count = term.value % 0.5 == 0 and term.value <= _LARGEST_COUNT
                unit = SubexpressionUnit(
                    PLAIN, "", term.value, True, is_pi, not (is_pi or is_count)
                )
            else:
                unit = self._unit_of_operation(term)
            self._units.append(unit)
        return self._units[-1]

    def _unit_of_operation(self, term: ParsedFormulaNode) -> SubexpressionUnit:
        """Return the unit of an operation's result, from the units of its operands."""
        function = CATALOGUE[term.function]
        operands = term.operands
        units = [self._units[index] for index in operands]
        constants = [unit.constant for unit in units]
        if None not in constants and function.units not in ("to degrees", "to decibels"):
            assert function.formula is not None
            value = function.formula(*constants)
            assert isinstance(value, float)
            has_pi = any(unit.has_pi for unit in units)
            return SubexpressionUnit(
                PLAIN, "", value, True, has_pi, any(u.is_doubtful for u in units)
            )
        match function.units:
            case "alike":
                return self._common_unit(term, operands)
            case "sum":
                return self._unit_of_sum(term)
            case "product" | "quotient":
                return self._unit_of_product(term, 1.0 if function.units == "product" else -1.0)
            case "root":
                return self._unit_of_power(term, 0.5)
            case "power":
                self._require_dimensionless_operand(term, operands[1])
                return self._unit_of_power(term, units[1].constant)
            case "comparison":
                self._common_unit(term, operands)
                return SubexpressionUnit(PLAIN, has_bare_factor=True)
            case "choice":
                return self._common_unit(term, operands[1:])
            case "table":
                self._common_unit(term, (operands[0], *operands[1::2]))
                return self._common_unit(term, operands[2::2])
            case "to radians":
                if units[0].dimension != DEGREE:
                    self._require_dimensionless_operand(term, operands[0])
                return SubexpressionUnit(PLAIN, _RADIANS)
            case "of an angle" if units[0].dimension == DEGREE:
                self.terms[operands[0]] = self.terms[operands[0]]._replace(scale=math.pi / 180)
                return SubexpressionUnit(PLAIN)
            case "to decibels":  # of a value with a unit too, as in dBV
                return SubexpressionUnit(PLAIN, "dB")
        for index in operands:
            self._require_dimensionless_operand(term, index)
        if function.units == "to degrees":
            return SubexpressionUnit(DEGREE)
        return SubexpressionUnit(PLAIN, _RADIANS if function.units == "to an angle" else "")

    def _common_unit(
        self,
        term: ParsedFormulaNode,
        operands: tuple[int, ...],
        may_mix_celsius_kelvin: bool = False,
    ) -> SubexpressionUnit:
        """Return the one unit that all `operands` of `term` have, or raise ValueError.

        If `may_mix_celsius_kelvin` is true, one operand may be in °C and another in K. That is
        right only in a sum.
        """
        checked = [index for index in operands if self._units[index].is_known_for_certain]
        if not checked:
            return _guess_unit_of_sum([self._units[index] for index in operands])
        first = self._units[checked[0]]
        for index in checked[1:]:
            other = self._units[index]
            is_offset = {first.label, other.label} == {CELSIUS, ""} and not may_mix_celsius_kelvin
            if other.dimension != first.dimension or is_offset:
                raise self._mismatch_error(term, checked[0], index)
        units = [self._units[index] for index in checked]
        labels = [unit.label for unit in units]
        label = CELSIUS if CELSIUS in labels else min(labels, key=len)
        return SubexpressionUnit(
            first.dimension, label, None, all(unit.has_bare_factor for unit in units)
        )

    def _unit_of_sum(self, term: ParsedFormulaNode) -> SubexpressionUnit:
        total = self._common_unit(term, term.operands, may_mix_celsius_kelvin=True)
        if total.label != CELSIUS:
            return total
        second = self._units[term.operands[1]]
        if term.function == "Sub" and (second.label == CELSIUS or second.constant is not None):
            return total._replace(label=_RISE)
        numbers = [self.terms[index].value for index in term.operands]
        if term.function == "Add" and any(_FREEZING[0] <= x <= _FREEZING[1] for x in numbers):
            return total._replace(label="")
        return total

    def _unit_of_product(self, term: ParsedFormulaNode, power: float) -> SubexpressionUnit:
        first, second = (self._units[index] for index in term.operands)
        if first.dimension is None or second.dimension is None:
            return SubexpressionUnit()
        dimension = first.dimension.multiplied_by(second.dimension, power)
        has_pi = first.has_pi or second.has_pi
        if has_pi and dimension == DEGREE and DEGREE in (first.dimension, second.dimension):
            raise ValueError(
                f"in '{term.text}', an angle in degrees is converted by hand. Leave that out, "
                "since sin, cos and tan take degrees as they are, or write radians(...)."
            )
        label = _RISE if dimension == KELVIN else ""
        if second.constant is not None:
            label = first.label
        elif first.constant is not None and power > 0:
            label = second.label
        else:
            self._warn_of_celsius(term)
        if label == _RADIANS or (label == "dB" and power < 0):
            label = ""
        has_bare_factor = first.has_bare_factor or second.has_bare_factor
        is_doubtful = first.is_doubtful or second.is_doubtful
        return SubexpressionUnit(dimension, label, None, has_bare_factor, has_pi, is_doubtful)

    def _unit_of_power(self, term: ParsedFormulaNode, exponent: float | None) -> SubexpressionUnit:
        base = self._units[term.operands[0]]
        if base.dimension is None:
            return SubexpressionUnit()
        if exponent is None:
            self._require_dimensionless_operand(term, term.operands[0])
            return SubexpressionUnit(PLAIN)
        self._warn_of_celsius(term)
        dimension = PLAIN.multiplied_by(base.dimension, exponent)
        return base._replace(dimension=dimension, label=_RISE if dimension == KELVIN else "")

    def _warn_of_celsius(self, term: ParsedFormulaNode) -> None:
        """Warn if `term` multiplies a temperature in °C, where kelvin is probably meant."""
        for index in term.operands:
            operand = self.terms[index]
            if self._units[index].label == CELSIUS and operand.function != NUMBER:
                self._warn(
                    f"in '{term.text}', {operand.text} counts from 0 °C. For the absolute "
                    f"temperature, write ({operand.text} + 273.15 K)."
                )

    def _require_dimensionless_operand(self, term: ParsedFormulaNode, operand_index: int) -> None:
        unit = self._units[operand_index]
        if unit.is_known_for_certain and unit.dimension != PLAIN and not unit.has_bare_factor:
            raise ValueError(
                f"in '{term.text}', '{self.terms[operand_index].text}' is "
                f"{unit.unit_phrase_for_messages}, but must be a plain number; divide it by a "
                f"value {unit.unit_phrase_for_messages}"
            )

    def _mismatch_error(
        self, term: ParsedFormulaNode, first_term_index: int, second_term_index: int
    ) -> ValueError:
        first, second = (
            f"'{self.terms[index].text}' is {self._units[index].unit_phrase_for_messages}"
            for index in (first_term_index, second_term_index)
        )
        fix = "both need the same unit"
        if (
            self._units[first_term_index].has_bare_factor
            or self._units[second_term_index].has_bare_factor
        ):
            fix += ". If a bare number there has a unit, write that after it."
        return ValueError(f"in '{term.text}', {first} but {second}; {fix}")
