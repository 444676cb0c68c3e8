"""Manufactured boards, and where they lie in the tolerance box under given conditions.

An outcome of the tolerance box is one board at one set of conditions. A yield and a tuning both
need the board itself: its parts' initial values, and the size of each term of their drift.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceBox


class ManufacturedBoardBatch(NamedTuple):
    """A batch of manufactured samples of a circuit, each with its own values and drift.

    `places` holds each part value as a position in its range, from -1 at the low end to 1 at the
    high end. An initial value may lie beyond those ends if its normal distribution is not cut off.
    The methods take the indices of some of these boards, and a row of operating conditions from -1
    to 1 for each.
    """

    problem: ToleranceProblem
    nominal: Floats
    places: Floats  # (P, 1 + K, n): of the initial values, and then of the K terms of drift

    def offsets_under_conditions(self, board_indices: Ints, conditions: Floats) -> Floats:
        """Return where the given boards lie in the tolerance box, under these `conditions`.

        The result has a row of offsets, from -1 to 1, for each board.
        """
        tolerances = self.problem.tolerances
        if not tolerances.drift:
            offsets = self.places[:, 0].take(board_indices, axis=0)
            for column, i in enumerate(np.flatnonzero(tolerances.conditions)):
                offsets[:, i] = conditions[..., column] * (tolerances.tolerance_values[i] > 0)
            return offsets
        initial = self.values_before_drift(board_indices, conditions)
        values = tolerances.drift.factor_and_offset_at(
            initial, self.places[board_indices, 1:]
        ).apply(initial)
        reach = np.where(np.abs(self.places[board_indices, 0]) > 1, np.inf, 1.0)
        return ToleranceBox(tolerances, self.nominal).offsets_from_values(values, reach)

    def value_slopes_by_range_position(self, board_indices: Ints, conditions: Floats) -> Floats:
        """Return the derivatives of the part values by their positions (-1..1) in their ranges.

        The shape is (boards, 1 + drift terms, parameters). Along the middle axis, the initial
        tolerance comes first, and then each term of drift.
        """
        tolerances = self.problem.tolerances
        half_widths = (
            tolerances.undrifted_centres_and_half_widths(self.nominal)[1] * ~tolerances.conditions
        )
        if not tolerances.drift:
            return np.tile(half_widths, (len(board_indices), 1, 1))
        initial = self.values_before_drift(board_indices, conditions)
        places = self.places[board_indices, 1:]
        by_initial = half_widths * tolerances.drift.factor_and_offset_at(initial, places).factor
        by_drift = tolerances.drift.value_derivatives_by_term_position(initial, places)
        return np.concatenate([by_initial[:, None], by_drift], axis=1)

    def values_before_drift(self, board_indices: Ints, conditions: Floats) -> Floats:
        """Return a row of values for each board: its parts before drift, and its conditions."""
        tolerances = self.problem.tolerances
        centre, half_width = tolerances.undrifted_centres_and_half_widths(self.nominal)
        initial = centre + half_width * self.places[board_indices, 0]
        ends = [p.condition for p in self.problem.parameters if p.condition]
        low, high = np.reshape(ends, (-1, 2)).T
        initial[:, tolerances.conditions] = low + (high - low) * (conditions + 1) / 2
        return initial


def manufacturing_variation_mask(problem: ToleranceProblem) -> Bools:
    """Return a mask of the parameters that vary from board to board.

    The first row is for the initial tolerance, and each further row for one term of drift.
    """
    tolerances = problem.tolerances
    marks = [(tolerances.tolerance_values > 0) & ~tolerances.conditions]
    if tolerances.drift:
        marks.extend(tolerances.drift.random_term_mask)
    return np.array(marks)


def offsets_to_board_range_positions(
    problem: ToleranceProblem, nominal: Floats, offsets: Floats
) -> Floats:
    """Convert rows of tolerance-box `offsets` to the tolerance and drift positions of boards.

    The result suits `ManufacturedBoardBatch.places`. The conversion is exact at a vertex of the
    box, and approximate elsewhere.
    """
    places = offsets[:, None]
    drift = problem.tolerances.drift
    if drift:
        values = problem.tolerances.values_at_offsets(nominal, offsets)
        places = np.concatenate([places, places * drift.term_effect_signs(values)], axis=1)
    return places * manufacturing_variation_mask(problem) + 0.0  # no negative zero


def condition_offsets_of(problem: ToleranceProblem, offsets: Floats) -> Floats:
    """Return the operating conditions' offsets (-1..1) for each row of `offsets`."""
    conditions = offsets[:, problem.tolerances.conditions]
    for column, p in enumerate(p for p in problem.parameters if p.condition):
        if p.condition and not p.tolerance:  # the box holds it at its worse end
            conditions[:, column] = 1.0 if p.value + p.bias > np.mean(p.condition) else -1.0
    return conditions
