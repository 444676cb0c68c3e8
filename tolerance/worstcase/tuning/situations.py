"""What can happen to a board after it has been tuned.

Whoever sets a trimmer knows the board's initial values, but only the ranges of everything else. So
one setting must serve in every *situation*: any conditions, and any drift of each part.

A situation is a row of c + n numbers from -1 to 1. The first c are the offsets of the conditions.
Each of the others says how a part has drifted: at -1 all its terms lower its value as far as they
can, and at 1 they all raise it.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from design.arrays import Floats, Ints
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.boards import (
    ManufacturedBoardBatch,
    condition_offsets_of,
    manufacturing_variation_mask,
)
from tolerance.worstcase.conditions import ConditionRanges

# Offsets that differ by less than this differ by rounding alone.
_SAME_OFFSET = 1e-11


class ConditionAndDriftSpace:
    """The operating conditions and the drift that a board can meet after it has been tuned.

    The methods convert between these and offsets in the tolerance box. They take two arrays with a
    row for each board. `part_offsets` holds the initial part values, from -1 to 1 across each
    tolerance. `conditions_and_drifts` holds the operating conditions, followed by each part's
    drift.
    """

    def __init__(self, problem: ToleranceProblem, nominal: Floats) -> None:
        self._problem = problem
        self._nominal = nominal
        ranges = manufacturing_variation_mask(problem)
        self.toleranced = ranges[0]  # (n,) the parts whose initial values differ between boards
        self.drifting = ranges[1:].any(axis=0)  # (n,) the parts whose drift is not known
        self.conditions = ConditionRanges.from_problem(problem)
        self._count = len(self.conditions.parameters)

    @property
    def can_vary_after_tuning(self) -> bool:
        """Whether anything can change after tuning: an operating condition, or a part's drift."""
        return bool(self._count or self.drifting.any())

    def all_low_and_all_high_conditions(self) -> Floats:
        """Return the first conditions to sample, with no drift: all low, and then all high."""
        ends = np.array([[-1.0], [1.0]] if self._count else [[0.0]])
        return ends * np.concatenate([np.ones(self._count), np.zeros(len(self._nominal))]) + 0.0

    def split_conditions_and_drift(self, conditions_and_drifts: Floats) -> tuple[Floats, Floats]:
        """Split each row into its operating conditions and its parts' drift."""
        return conditions_and_drifts[..., : self._count], conditions_and_drifts[..., self._count :]

    def has_interior_condition_or_drift(self, conditions_and_drifts: Floats) -> bool:
        """Say whether any condition or drift lies strictly between the ends of its range."""
        conditions, drift = self.split_conditions_and_drift(np.abs(conditions_and_drifts))
        partly_drifted = (drift > 0) & (drift < 1 - _SAME_OFFSET)
        return bool((conditions < 1 - _SAME_OFFSET).any() or partly_drifted.any())

    def to_box_offsets(self, part_offsets: Floats, conditions_and_drifts: Floats) -> Floats:
        """Convert initial part values, conditions and drift to offsets in the tolerance box."""
        boards, rows, conditions = self._boards_indices_and_conditions(
            part_offsets, conditions_and_drifts
        )
        offsets = boards.offsets_under_conditions(rows, conditions)
        return _snap_to_range_ends(offsets) if self._problem.tolerances.drift else offsets

    def value_slopes_by_offset_and_drift(
        self, part_offsets: Floats, conditions_and_drifts: Floats
    ) -> tuple[Floats, Floats]:
        """Return the derivatives of the part values by their initial offsets, and by drift."""
        boards, rows, conditions = self._boards_indices_and_conditions(
            part_offsets, conditions_and_drifts
        )
        slopes = boards.value_slopes_by_range_position(rows, conditions)
        return slopes[:, 0], np.abs(slopes[:, 1:]).sum(axis=1)

    def value_slopes_by_part_offset(
        self, part_offsets: Floats, conditions_and_drifts: Floats
    ) -> Floats:
        """Return the derivatives of one board's part values by their tolerance offsets.

        There is a row for each row of operating conditions and drift in `conditions_and_drifts`, or
        a single row if it is the same for all. This is the first result of
        `value_slopes_by_offset_and_drift`.
        """
        if not self._problem.tolerances.drift:
            return self._slopes_without_drift
        return self.value_slopes_by_offset_and_drift(
            np.tile(part_offsets, (len(conditions_and_drifts), 1)), conditions_and_drifts
        )[0]

    @cached_property
    def _slopes_without_drift(self) -> Floats:
        return self.value_slopes_by_offset_and_drift(
            np.zeros((1, len(self._nominal))), self.all_low_and_all_high_conditions()[:1]
        )[0]

    def decompose_box_offsets(self, offsets: Floats) -> tuple[Floats, Floats]:
        """Split tolerance-box offsets into initial part offsets, and rows of conditions and drift.

        The split is not unique. Where possible, a part's initial value is put at an end of its
        tolerance, with no drift or full drift.
        """
        conditions = condition_offsets_of(self._problem, offsets)
        places = offsets * self.toleranced
        drift = offsets * self.drifting
        both = self.toleranced & self.drifting
        for end, drifted in ((1, 0), (-1, 0), (1, -1), (-1, 1)) if both.any() else ():
            trial_places = np.where(both, end, places)
            trial_drift = np.where(both, drifted, drift)
            reached = self.to_box_offsets(trial_places, np.hstack([conditions, trial_drift]))
            fits = (np.abs(reached - offsets) < _SAME_OFFSET) & (np.abs(offsets) < 1 - _SAME_OFFSET)
            places = np.where(fits, trial_places, places)
            drift = np.where(fits, trial_drift, drift)
        return _snap_to_range_ends(places), _snap_to_range_ends(np.hstack([conditions, drift]))

    def _boards_indices_and_conditions(
        self, part_offsets: Floats, conditions_and_drifts: Floats
    ) -> tuple[ManufacturedBoardBatch, Ints, Floats]:
        """Return a batch of boards with these part offsets and drifts, and two arguments for it.

        They are the boards' indices and their operating conditions, which its methods take.
        """
        conditions, drifted = self.split_conditions_and_drift(conditions_and_drifts)
        rows = np.arange(len(part_offsets))
        boards = ManufacturedBoardBatch(self._problem, self._nominal, part_offsets[:, None])
        drift = self._problem.tolerances.drift
        if drift:
            terms = drifted[:, None] * drift.term_effect_signs(
                boards.values_before_drift(rows, conditions)
            )
            boards = boards._replace(places=np.concatenate([boards.places, terms], axis=1))
        return boards, rows, conditions


def _snap_to_range_ends(part_offsets: Floats) -> Floats:
    """Round offsets that are almost -1 or 1 to exactly that, so that equal boards compare equal."""
    return (
        np.where(np.abs(part_offsets) > 1 - _SAME_OFFSET, np.sign(part_offsets), part_offsets) + 0.0
    )
