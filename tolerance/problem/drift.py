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


class DriftEffect(NamedTuple):
    """What drift does to each parameter: outcome = initial value * factor + amount."""

    factor: Floats  # (..., n), or (n,) where it is the same for all outcomes
    amount: Floats | float  # likewise, or 0 where no term is an amount

    def apply(self, initial: Floats) -> Floats:
        """Return the values after drift."""
        return initial * self.factor + self.amount


@dataclass(frozen=True, eq=False)
class Drift:
    """The terms of all n parameters, in K rows. A parameter with fewer terms has zeros in the rest.

    A *place* says where a board's term lies in its range, from -1 at the low end to 1 at the high.
    The methods read the temperature from the `initial` values (..., n) that they are given.
    """

    low: Floats  # (K, n)
    high: Floats  # (K, n)
    relative: Bools  # (K, n) the terms that are shares
    per_kelvin: Bools  # (K, 1) the rows that follow the temperature
    temperature: int  # the index of that parameter; arbitrary where no row follows it

    @staticmethod
    def of(parameters: Sequence[Parameter]) -> Drift | None:
        """Collect the parameters' drift, or return None if they have none."""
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
    def follows_temperature(self) -> bool:
        """Whether any parameter changes with the temperature."""
        return bool((self.per_kelvin & ((self.low != 0) | (self.high != 0))).any())

    @property
    def scatters(self) -> Bools:
        """Which terms (K, n) differ from board to board."""
        return self.high > self.low

    def rows_of(self, parameter: Parameter) -> list[int]:
        """Return the row of each of a parameter's terms."""
        rows = {True: count(), False: count(int(self.per_kelvin.sum()))}
        return [next(rows[term.per_kelvin]) for term in parameter.drift]

    def only(self, kept: Bools) -> Drift:
        """Return the drift in which only the `kept` parameters change."""
        return replace(self, low=self.low * kept, high=self.high * kept)

    def effect_at(self, initial: Floats, places: Floats) -> DriftEffect:
        """Return the drift of boards whose terms lie at `places` (..., K, n)."""
        return self._effect(np.moveaxis(self._changes(initial, places), -2, 0))

    def extremes(self, initial: Floats) -> tuple[DriftEffect, DriftEffect]:
        """Return the drift with every term at its least, and with every term at its largest."""
        rise = initial[..., self.temperature, None] - ROOM_TEMPERATURE
        # A row that does not follow the temperature is the same for every outcome, and stays (n,).
        ends = [
            (low * rise, high * rise) if per_kelvin else (low, high)
            for low, high, per_kelvin in self._rows
        ]
        least = self._effect(np.minimum(*pair) for pair in ends)
        largest = self._effect(np.maximum(*pair) for pair in ends)
        return least, largest

    def slopes_at(self, initial: Floats, places: Floats) -> Floats:
        """Return the derivatives (..., K, n) of the drifted values by the `places`."""
        changes = self._changes(initial, places)
        product = initial * self.effect_at(initial, places).factor
        by_share = product[..., None, :] / (1 + changes * self.relative)
        half_widths = (self.high - self.low) / 2 * self._multipliers(initial)
        return np.where(self.relative, by_share, 1.0) * half_widths

    def directions(self, initial: Floats) -> Floats:
        """Return 1 for each term (..., K, n) whose high end raises the value, and else -1."""
        by_value = np.where(self.relative & (initial[..., None, :] < 0), -1.0, 1.0)
        return np.where(self._multipliers(initial) < 0, -by_value, by_value)

    def linear_terms(self, initial: Floats, nominal: Floats) -> tuple[Floats, Floats]:
        """Return how far each term (K, n) alone moves the value: its middle, and its half-width."""
        sizes = np.where(self.relative, nominal, 1.0) * self._multipliers(initial)
        return sizes * (self.high + self.low) / 2, np.abs(sizes) * (self.high - self.low) / 2

    def _multipliers(self, initial: Floats) -> Floats:
        """Return (..., K, 1): T - 25 for the rows that follow the temperature, and else 1."""
        rise = initial[..., self.temperature, None, None] - ROOM_TEMPERATURE
        return np.where(self.per_kelvin, rise, 1.0)

    def _changes(self, initial: Floats, places: Floats) -> Floats:
        terms = self.low + (self.high - self.low) * (places + 1) / 2
        return terms * self._multipliers(initial)

    def _effect(self, changes: Iterable[Floats]) -> DriftEffect:
        """Combine the changes (..., n) of the K rows: shares multiply, and amounts add."""
        factor: Any = 1.0
        amount: Any = 0.0
        for row, change in enumerate(changes):
            if self._has_amounts[row]:
                amount = amount + change * ~self.relative[row]
                change = change * self.relative[row]
            factor = factor * (1 + change)
        return DriftEffect(factor, amount)

    @cached_property
    def _has_amounts(self) -> list[bool]:
        """For each row, whether any of its terms is an amount."""
        return [not shares.all() for shares in self.relative]

    @cached_property
    def _rows(self) -> list[tuple[Floats, Floats, bool]]:
        """Each row's low ends and high ends, and whether it follows the temperature."""
        return list(zip(self.low, self.high, self.per_kelvin[:, 0].tolist(), strict=True))


def drift_floor(parameter: Parameter, temperatures: Range) -> float:
    """Return the largest initial value that the parameter's drift can take down to zero."""
    if all(term.relative for term in parameter.drift):
        return 0.0
    drift = Drift.of([parameter])
    assert drift is not None
    # The drift is linear on each side of 25 °C. With one parameter, the temperature has index 0.
    kinks = np.clip([*temperatures, ROOM_TEMPERATURE], *temperatures)
    least, _ = drift.extremes(kinks[:, None])
    return max(float(np.max(-least.amount / least.factor)), 0.0)
