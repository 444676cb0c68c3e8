"""How parts move away from their initial values, with temperature and in their life.

    outcome = initial value * product of (1 + share) + sum of amounts

Each term of a part's drift is either a share or an amount. A term that is given per kelvin is
first multiplied by (T - 25). Each term lies in a range, so at one temperature T all of a part's
terms together give one range too. They add no corners to the tolerance box.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Bools, Floats
from tolerance.problem.parameter import ROOM_TEMPERATURE, TEMPERATURE, Parameter, Range

TEMPCO = "tempco"  # the name of the one term that is given per kelvin
KEYED_TERMS = (TEMPCO, "aging")  # These are keys of a parameter too, and are always in the JSON.


class DriftFactorAndOffset(NamedTuple):
    """The effect of drift on each parameter: drifted value = initial value * factor + amount."""

    factor: Floats  # (..., n), or (n,) where it is the same for all outcomes
    amount: Floats | float  # likewise, or 0 where no term is an amount

    def apply(self, undrifted_values: Floats) -> Floats:
        """Return the values after drift."""
        return undrifted_values * self.factor + self.amount


@dataclass(frozen=True, eq=False)
class Drift:
    """The temperature and ageing drift of all n parameters, as arrays of K terms by n.

    A drift term is one cause of drift, such as a tempco, with a range. A parameter with fewer than
    K terms has zeros in the other rows.

    Two arguments recur in the methods. `term_positions` gives each term's position within its
    range, from -1 at the low end to 1 at the high end. `undrifted_values` (..., n) holds the
    parameter values before drift, one of which is the temperature.
    """

    low: Floats  # (K, n)
    high: Floats  # (K, n)
    relative: Bools  # (K, n) the terms that are shares
    per_kelvin: Bools  # (K, 1) the rows that follow the temperature
    temperature: int  # the index of that parameter; arbitrary where no row follows it

    @staticmethod
    def from_parameters(parameters: Sequence[Parameter]) -> Drift | None:
        """Return a `Drift` with the drift terms of all `parameters`, or None if none drifts."""
        if not any(p.drift for p in parameters):
            return None
        thermal_rows = max(sum(term.per_kelvin for term in p.drift) for p in parameters)
        other_rows = max(sum(not term.per_kelvin for term in p.drift) for p in parameters)
        shape = thermal_rows + other_rows, len(parameters)
        low, high = np.zeros((2, *shape))
        relative = np.ones(shape, bool)
        for column, parameter in enumerate(parameters):
            for per_kelvin, first_row in ((True, 0), (False, thermal_rows)):
                terms = (term for term in parameter.drift if term.per_kelvin == per_kelvin)
                for row, term in enumerate(terms, first_row):
                    low[row, column] = term.low
                    high[row, column] = term.high
                    relative[row, column] = term.relative
        conditions = [p.name if p.condition else "" for p in parameters]
        temperature = conditions.index(TEMPERATURE) if TEMPERATURE in conditions else 0
        return Drift(low, high, relative, np.arange(shape[0])[:, None] < thermal_rows, temperature)

    @property
    def depends_on_temperature(self) -> bool:
        """Whether any parameter changes with the temperature."""
        return bool((self.per_kelvin & ((self.low != 0) | (self.high != 0))).any())

    @property
    def random_term_mask(self) -> Bools:
        """A mask (terms, parameters) of the causes of drift that are random from unit to unit."""
        return self.high > self.low

    def term_indices_of_parameter(self, parameter: Parameter) -> list[int]:
        """Return the row index, in the arrays `low` and `high`, of each of a part's drift terms."""
        rows = {True: count(), False: count(int(self.per_kelvin.sum()))}
        return [next(rows[term.per_kelvin]) for term in parameter.drift]

    def restricted_to_parameters(self, kept_mask: Bools) -> Drift:
        """Return a copy in which only the parameters marked in `kept_mask` drift."""
        return replace(self, low=self.low * kept_mask, high=self.high * kept_mask)

    def factor_and_offset_at(
        self, undrifted_values: Floats, term_positions: Floats
    ) -> DriftFactorAndOffset:
        """Return the factor and the offset by which drift changes the `undrifted_values`.

        `term_positions` (..., terms, parameters) puts each drift term within its range, from -1 to
        1.
        """
        return self._combine_into_factor_and_offset(
            np.moveaxis(self._change_per_term(undrifted_values, term_positions), -2, 0)
        )

    def least_and_greatest_drift(
        self, undrifted_values: Floats
    ) -> tuple[DriftFactorAndOffset, DriftFactorAndOffset]:
        """Return the drift with every term at its minimum, and with every term at its maximum."""
        rise = undrifted_values[..., self.temperature, None] - ROOM_TEMPERATURE
        # A row that does not follow the temperature is the same for every outcome, and stays (n,).
        ends = [
            (low * rise, high * rise) if per_kelvin else (low, high)
            for low, high, per_kelvin in self._ranges_by_term_index
        ]
        least = self._combine_into_factor_and_offset(np.minimum(*pair) for pair in ends)
        largest = self._combine_into_factor_and_offset(np.maximum(*pair) for pair in ends)
        return least, largest

    def value_derivatives_by_term_position(
        self, undrifted_values: Floats, term_positions: Floats
    ) -> Floats:
        """Return the derivatives of the drifted values by each drift term's position.

        `term_positions` holds those positions, from -1 to 1. Both arrays are (..., terms,
        parameters).
        """
        changes = self._change_per_term(undrifted_values, term_positions)
        product = (
            undrifted_values * self.factor_and_offset_at(undrifted_values, term_positions).factor
        )
        by_share = product[..., None, :] / (1 + changes * self.relative)
        half_widths = (self.high - self.low) / 2 * self._temperature_multipliers(undrifted_values)
        return np.where(self.relative, by_share, 1.0) * half_widths

    def term_effect_signs(self, undrifted_values: Floats) -> Floats:
        """Return 1 for each drift term whose high end raises the part's value, and else -1.

        The array is shaped (..., terms, parameters).
        """
        by_value = np.where(self.relative & (undrifted_values[..., None, :] < 0), -1.0, 1.0)
        return np.where(self._temperature_multipliers(undrifted_values) < 0, -by_value, by_value)

    def term_middles_and_half_widths(
        self, undrifted_values: Floats, nominal: Floats
    ) -> tuple[Floats, Floats]:
        """Return the middle and the half-width of the change that each drift term alone causes.

        Both are in the parameter's unit, and shaped (terms, parameters).
        """
        sizes = np.where(self.relative, nominal, 1.0) * self._temperature_multipliers(
            undrifted_values
        )
        return sizes * (self.high + self.low) / 2, np.abs(sizes) * (self.high - self.low) / 2

    def _temperature_multipliers(self, undrifted_values: Floats) -> Floats:
        """Return the factor on each drift term: T - 25 °C for a tempco, and 1 for any other.

        T is the temperature in `undrifted_values`. The array is shaped (..., terms, 1).
        """
        rise = undrifted_values[..., self.temperature, None, None] - ROOM_TEMPERATURE
        return np.where(self.per_kelvin, rise, 1.0)

    def _change_per_term(self, undrifted_values: Floats, term_positions: Floats) -> Floats:
        """Return the change that each drift term causes, as a fraction or an absolute amount.

        `term_positions` gives each term's position within its range, from -1 at the low end to 1 at
        the high end.
        """
        terms = self.low + (self.high - self.low) * (term_positions + 1) / 2
        return terms * self._temperature_multipliers(undrifted_values)

    def _combine_into_factor_and_offset(self, changes: Iterable[Floats]) -> DriftFactorAndOffset:
        """Combine the drift terms' changes: relative ones multiply, and absolute ones add."""
        factor: Any = 1.0
        amount: Any = 0.0
        for row, change in enumerate(changes):
            if self._has_absolute_amount_per_term[row]:
                amount = amount + change * ~self.relative[row]
                change = change * self.relative[row]
            factor = factor * (1 + change)
        return DriftFactorAndOffset(factor, amount)

    @cached_property
    def _has_absolute_amount_per_term(self) -> list[bool]:
        """For each k, whether any parameter's kth drift term is an absolute amount.

        A drift term is one cause of drift, such as a tempco or ageing.
        """
        return [not shares.all() for shares in self.relative]

    @cached_property
    def _ranges_by_term_index(self) -> list[tuple[Floats, Floats, bool]]:
        """For each k, the low and high ends of every parameter's kth drift term.

        A drift term is one cause of drift, such as a tempco or ageing. A third item says whether
        the term is per kelvin.
        """
        return list(zip(self.low, self.high, self.per_kelvin[:, 0].tolist(), strict=True))


def value_needed_to_stay_positive(parameter: Parameter, temperatures: Range) -> float:
    """Return the value that a part must exceed, so that drift cannot take it down to zero.

    The worst of the `temperatures` is assumed. The result is 0 if all drift terms are relative.
    """
    if all(term.relative for term in parameter.drift):
        return 0.0
    drift = Drift.from_parameters([parameter])
    assert drift is not None
    # The drift is linear on each side of 25 °C. With one parameter, the temperature has index 0.
    kinks = np.clip([*temperatures, ROOM_TEMPERATURE], *temperatures)
    least, _ = drift.least_and_greatest_drift(kinks[:, None])
    return max(float(np.max(-least.amount / least.factor)), 0.0)
