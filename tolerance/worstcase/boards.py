"""Manufactured boards, and the operating conditions that each of them must meet.

An outcome of the tolerance box is one board at one set of conditions. A yield and a tuning both
need the board itself: its parts' initial values, and each term of their drift.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceBox

# Given some boards' rows and their offsets: each limit's largest error, and the frequency of that.
Errors = Callable[[Ints, Floats], tuple[Floats, Floats]]

_LEVELS = {1: 5, 2: 3, 3: 3}  # of each condition, by their number; more get their two ends
# A search between the levels halves its step so often, which leaves 1e-5 of a parabola's height.
_HALVINGS = 7


class WorstConditions(NamedTuple):
    """Where each of P boards is at its worst for each of L limits."""

    conditions: Floats  # (P, L, c), or (P, 1, 0) where there are none
    offsets: Floats  # (P, L, n), or (P, 1, n) likewise
    error: Floats  # (P, L)
    frequency: Floats  # (P, L)


class Boards(NamedTuple):
    """P boards that are built to one design. Like a place, a condition runs from -1 to 1."""

    problem: ToleranceProblem
    nominal: Floats
    places: Floats  # (P, *scattering(problem).shape): where each lies in each of the ranges

    def offsets_at(self, rows: Ints, conditions: Floats) -> Floats:
        """Return where some boards lie in the tolerance box under these `conditions`."""
        tolerances = self.problem.tolerances
        if not (tolerances.drift or tolerances.conditions.any()):
            return self.places[rows, 0]
        values = self._initial_values(rows, conditions)
        if tolerances.drift:
            values = tolerances.drift.effect_at(values, self.places[rows, 1:]).apply(values)
        return ToleranceBox(tolerances, self.nominal).offsets_of(values)

    def slopes_at(self, rows: Ints, conditions: Floats) -> Floats:
        """Return the derivatives of the boards' values by their own places."""
        tolerances = self.problem.tolerances
        half_widths = tolerances.initial(self.nominal)[1] * ~tolerances.conditions
        if not tolerances.drift:
            return np.tile(half_widths, (len(rows), 1, 1))
        initial = self._initial_values(rows, conditions)
        places = self.places[rows, 1:]
        by_initial = half_widths * tolerances.drift.effect_at(initial, places).factor
        by_drift = tolerances.drift.slopes_at(initial, places)
        return np.concatenate([by_initial[:, None], by_drift], axis=1)

    def _initial_values(self, rows: Ints, conditions: Floats) -> Floats:
        """Return the boards' values before any drift, with the conditions among them."""
        tolerances = self.problem.tolerances
        centre, half_width = tolerances.initial(self.nominal)
        initial = centre + half_width * self.places[rows, 0]
        ends = [p.condition for p in self.problem.parameters if p.condition]
        initial[:, tolerances.conditions] = _between(np.reshape(ends, (-1, 2)).T, conditions)
        return initial

    def at_their_worst(self, errors: Errors, exactly: bool = False) -> WorstConditions:
        """Find each board's worst conditions: `exactly`, or as far as its verdict needs."""
        grid, every = condition_grid(self.problem), np.arange(len(self.places))
        offsets = np.array([self.offsets_at(every, conditions) for conditions in grid])
        found = errors(np.tile(every, len(grid)), np.concatenate(offsets))
        if len(grid) == 1:
            return WorstConditions(np.empty((len(every), 1, 0)), offsets[0][:, None], *found)
        error, frequency = (part.reshape(len(grid), len(every), -1) for part in found)
        best, (boards, limits) = error.argmax(axis=0), np.indices(error.shape[1:])
        worst = WorstConditions(
            grid[best], offsets[best, boards], error.max(axis=0), frequency[best, boards, limits]
        )
        # Between the levels, an error is taken to rise by less than it varies among them.
        highest = worst.error.max(axis=1, keepdims=True)
        level = highest if exactly else np.where(highest <= 0, 0, np.inf)
        with np.errstate(invalid="ignore"):
            boards, limits = np.nonzero(2 * worst.error - error.min(axis=0) > level)
        self._climb(errors, boards, limits, worst)
        return worst

    def _climb(self, errors: Errors, boards: Ints, limits: Ints, worst: WorstConditions) -> None:
        """Search around the `worst` conditions of these boards and limits, and update them."""
        count = worst.conditions.shape[2]
        steps = 0.5 ** np.arange(_HALVINGS) / (_LEVELS.get(count, 2) - 1)
        for step, axis, side in product(steps, range(count), (-1, 1)):
            trial = worst.conditions[boards, limits] + side * step * np.eye(count)[axis]
            if not (inside := np.abs(trial[:, axis]) <= 1).any():
                continue
            rows, own, trial = boards[inside], limits[inside], trial[inside]
            offsets = self.offsets_at(rows, trial)
            error, frequency = (part[range(len(rows)), own] for part in errors(rows, offsets))
            better = error > worst.error[rows, own]
            for column, new in zip(worst, (trial, offsets, error, frequency), strict=True):
                column[rows[better], own[better]] = new[better]


def scattering(problem: ToleranceProblem) -> Bools:
    """Mark the ranges in which boards differ: one row of initial values, then those of drift."""
    tolerances = problem.tolerances
    marks = [(tolerances.sizes > 0) & ~tolerances.conditions]
    if drift := tolerances.drift:
        marks.extend(drift.scatters)
    return np.array(marks)


def places_near(problem: ToleranceProblem, nominal: Floats, offsets: Floats) -> Floats:
    """Return the places of boards that come near the outcomes at `offsets`, and reach a vertex."""
    places = offsets[:, None]
    if drift := problem.tolerances.drift:
        values = problem.tolerances.outcomes(nominal, offsets)
        places = np.concatenate([places, places * drift.directions(values)], axis=1)
    return places * scattering(problem) + 0.0  # no negative zero


def condition_grid(problem: ToleranceProblem) -> Floats:
    """Return the conditions (K, c) at which every board is tried."""
    count = int(problem.tolerances.conditions.sum())
    levels = np.linspace(-1, 1, _LEVELS.get(count, 2))
    return np.array(list(product(levels, repeat=count))).reshape(len(levels) ** count, count)


def _between(ends: Floats, places: Floats) -> Floats:
    return ends[0] + (ends[1] - ends[0]) * (places + 1) / 2
