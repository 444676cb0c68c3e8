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
from tolerance.worstcase.boards import Boards, conditions_of, varies_between_boards
from tolerance.worstcase.conditions import ConditionRanges

# Offsets that differ by less than this differ by rounding alone.
_SAME_OFFSET = 1e-11


class Situations:
    """The operating conditions and the drift that a board can meet after it has been tuned.

    The methods convert between these and offsets in the tolerance box. They take two arrays with a
    row for each board. `places` holds the initial part values, from -1 to 1 across each tolerance.
    `situations` holds the operating conditions, followed by each part's drift.
    """

    def __init__(self, problem: ToleranceProblem, nominal: Floats) -> None:
        self._problem = problem
        self._nominal = nominal
        ranges = varies_between_boards(problem)
        self.toleranced = ranges[0]  # (n,) the parts whose initial values differ between boards
        self.drifting = ranges[1:].any(axis=0)  # (n,) the parts whose drift is not known
        self.conditions = ConditionRanges.of(problem)
        self._count = len(self.conditions.parameters)

    @property
    def vary(self) -> bool:
        """Whether anything can change after tuning: an operating condition, or a part's drift."""
        return bool(self._count or self.drifting.any())

    def first(self) -> Floats:
        """Return the first conditions to sample, with no drift: all low, and then all high."""
        ends = np.array([[-1.0], [1.0]] if self._count else [[0.0]])
        return ends * np.concatenate([np.ones(self._count), np.zeros(len(self._nominal))]) + 0.0

    def split(self, situations: Floats) -> tuple[Floats, Floats]:
        """Split each row of `situations` into its operating conditions and its parts' drift."""
        return situations[..., : self._count], situations[..., self._count :]

    def any_inside(self, situations: Floats) -> bool:
        """Say whether any condition or drift lies strictly between the ends of its range."""
        conditions, drift = self.split(np.abs(situations))
        partly_drifted = (drift > 0) & (drift < 1 - _SAME_OFFSET)
        return bool((conditions < 1 - _SAME_OFFSET).any() or partly_drifted.any())

    def offsets(self, places: Floats, situations: Floats) -> Floats:
        """Convert initial part values, conditions and drift to offsets in the tolerance box."""
        boards, rows, conditions = self._boards(places, situations)
        offsets = boards.offsets_at(rows, conditions)
        return _snap_to_ends(offsets) if self._problem.tolerances.drift else offsets

    def slopes(self, places: Floats, situations: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives of the part values by their initial offsets, and by drift."""
        boards, rows, conditions = self._boards(places, situations)
        slopes = boards.slopes_at(rows, conditions)
        return slopes[:, 0], np.abs(slopes[:, 1:]).sum(axis=1)

    def slopes_by_place(self, place: Floats, situations: Floats) -> Floats:
        """Return the first result of `slopes` for one board in several situations.

        It is a single row if it is the same in all of them.
        """
        if not self._problem.tolerances.drift:
            return self._slopes_without_drift
        return self.slopes(np.tile(place, (len(situations), 1)), situations)[0]

    @cached_property
    def _slopes_without_drift(self) -> Floats:
        return self.slopes(np.zeros((1, len(self._nominal))), self.first()[:1])[0]

    def of_outcomes(self, offsets: Floats) -> tuple[Floats, Floats]:
        """Split tolerance-box offsets into initial part offsets, and rows of conditions and drift.

        The split is not unique. Where possible, a part's initial value is put at an end of its
        tolerance, with no drift or full drift.
        """
        conditions = conditions_of(self._problem, offsets)
        places = offsets * self.toleranced
        drift = offsets * self.drifting
        both = self.toleranced & self.drifting
        for end, drifted in ((1, 0), (-1, 0), (1, -1), (-1, 1)) if both.any() else ():
            trial_places = np.where(both, end, places)
            trial_drift = np.where(both, drifted, drift)
            reached = self.offsets(trial_places, np.hstack([conditions, trial_drift]))
            fits = (np.abs(reached - offsets) < _SAME_OFFSET) & (np.abs(offsets) < 1 - _SAME_OFFSET)
            places = np.where(fits, trial_places, places)
            drift = np.where(fits, trial_drift, drift)
        return _snap_to_ends(places), _snap_to_ends(np.hstack([conditions, drift]))

    def _boards(self, places: Floats, situations: Floats) -> tuple[Boards, Ints, Floats]:
        """Return a `Boards` with this drift, and the `rows` and `conditions` to call it with."""
        conditions, drifted = self.split(situations)
        rows = np.arange(len(places))
        boards = Boards(self._problem, self._nominal, places[:, None])
        drift = self._problem.tolerances.drift
        if drift:
            terms = drifted[:, None] * drift.directions(boards.initial_values(rows, conditions))
            boards = boards._replace(places=np.concatenate([boards.places, terms], axis=1))
        return boards, rows, conditions


def _snap_to_ends(places: Floats) -> Floats:
    """Round offsets that are almost -1 or 1 to exactly that, so that equal boards compare equal."""
    return np.where(np.abs(places) > 1 - _SAME_OFFSET, np.sign(places), places) + 0.0
