"""What one outcome's gradients predict about other boards under the same conditions."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, first_rows
from design.peaks.ripple import SampledCurve
from tolerance.worstcase.blackbox.outcomes import SweptOutcome, SweptOutcomes, interpolate_rows

# Parts that together have this share of the scatter's effect may stand anywhere. That is 1% of
# the 0.1% to which a worst case is promised, even where the scatter is as large as the response.
NEGLIGIBLE = 1e-5
_STRONG = 0.15  # of the scatter's effect, so that at most six parts count as strong
# A part's bend may be this share of its pull. A response that goes as 1/x reaches it at ±50%.
_MOST_BEND = 1.0


class PartialVertex(NamedTuple):
    """A vertex of which only some offsets matter."""

    offsets: Floats
    matters: Bools


def merge_vertices(vertices: Iterable[PartialVertex]) -> Floats:
    """Return few vertices that agree with each of these wherever it matters.

    So the limits of separate stages share their outcomes.
    """
    merged: list[PartialVertex] = []
    for vertex in vertices:
        for place, other in enumerate(merged):
            if not np.any(vertex.matters & other.matters & (vertex.offsets != other.offsets)):
                offsets = np.where(vertex.matters, vertex.offsets, other.offsets)
                merged[place] = PartialVertex(offsets, vertex.matters | other.matters)
                break
        else:
            merged.append(vertex)
    return np.array([vertex.offsets for vertex in merged])


class Tangent:
    """The linear model of one limit's error at a measured outcome, at F frequencies.

    It holds the conditions where that outcome has them.
    """

    def __init__(self, outcomes: SweptOutcomes, outcome: SweptOutcome, limit: int) -> None:
        assert outcome.slopes is not None
        box = outcomes.box
        cases = outcome.slopes[outcome.slopes.limit == limit]
        self.outcome = outcome
        self.frequency = cases.frequency
        self.error = cases.error
        self._box = box
        self._conditions = box.tolerances.conditions
        # A part's range may depend on the temperature, so it is taken under these conditions.
        ends = np.where(self._conditions, outcome.offsets, [[-1.0], [1.0]] * box.scatters)
        low, high = box.points(ends)
        by_parameter = box.by_parameter(outcome.offsets, cases.gradient)
        self.pull = np.where(self._conditions, 0.0, by_parameter) * (high - low) / 2  # (F, n)
        self.spread = np.abs(self.pull).sum(axis=1)  # from the centre to the worst vertex
        self.ceiling = self.error + self.spread - self.pull @ outcome.offsets  # at that vertex
        # What each part adds to the linear model at its low and its high end, if that is known.
        self._bends = np.zeros((2, *self.pull.shape))
        self.is_bent = np.zeros(len(outcome.offsets), bool)

    @property
    def is_finite(self) -> bool:
        """Whether the outcome and all its differences have values."""
        return bool(np.isfinite(self.ceiling).all())

    def errors(self, offsets: Floats) -> Floats:
        """Predict the errors (K, F) of K boards."""
        moves = offsets - self.outcome.offsets
        below = np.minimum(moves, 0) ** 2 @ self._bends[0].T
        above = np.maximum(moves, 0) ** 2 @ self._bends[1].T
        return self.error + moves @ self.pull.T + below + above

    def on_grid(self, curves: Sequence[SampledCurve]) -> Floats:
        """Interpolate K simulated curves, to compare them with `errors`."""
        errors = [np.interp(self.frequency, curve.frequency, curve.error) for curve in curves]
        return np.reshape(errors, (len(curves), len(self.frequency)))

    def ends_of_strong_parts(self) -> Floats:
        """Return the boards on which one strong part is at an end. The outcome must be a centre."""
        top = self.ceiling.argmax()
        strong = np.flatnonzero(np.abs(self.pull[top]) > _STRONG * self.spread[top])
        moves = np.eye(len(self.is_bent))[strong]
        return self.outcome.offsets + np.vstack([-moves, moves])

    @np.errstate(invalid="ignore")
    def learn_bends(self, boards: Floats, curves: Sequence[SampledCurve]) -> None:
        """Correct the model by the curves of the boards from `ends_of_strong_parts`."""
        moves = boards - self.outcome.offsets
        rows, parts = np.nonzero(moves)
        is_high = (moves[rows, parts] > 0).astype(int)
        self._bends[is_high, :, parts] = self.on_grid(curves) - self.errors(boards)
        self.is_bent[parts] = True
        at_low_end, at_high_end = self._bends
        self.ceiling = self.ceiling + np.where(self.pull > 0, at_high_end, at_low_end).sum(axis=1)

    @property
    def is_monotonic(self) -> bool:
        """Whether each bent part keeps its direction all the way, where the error is largest."""
        if not self.is_finite or not np.isfinite(self._bends).all():
            return False
        top = self.ceiling.argmax()
        return bool(np.all(np.abs(self._bends[:, top]) <= _MOST_BEND * np.abs(self.pull[top])))

    def pull_at(self, frequency: Floats) -> Floats:
        """Interpolate the pulls (F, n) at other frequencies."""
        return interpolate_rows(frequency, self.frequency, self.pull)

    def matters(self, row: int) -> Bools:
        """Mark the conditions, and the parts that are not negligible at one frequency."""
        sizes = np.abs(self.pull[row])
        order = np.argsort(sizes, kind="stable")
        matters = np.empty(len(sizes), bool)
        matters[order] = np.cumsum(sizes[order]) > NEGLIGIBLE * self.spread[row] / 2
        return matters | self._conditions

    def worst_vertices(self, rows: Bools, most: int) -> list[PartialVertex]:
        """Return the distinct vertices that the gradients point at, for the marked frequencies.

        Those at which the ceiling peaks over frequency come first, and the highest first of all.
        """
        padded = np.pad(self.ceiling, 1, constant_values=-np.inf)
        peaks = (self.ceiling >= padded[:-2]) & (self.ceiling >= padded[2:])
        order = np.lexsort((-self.ceiling, ~peaks))
        order = order[rows[order]]
        if not len(order):
            return []
        offsets = self.outcome.offsets
        matters = np.array([self.matters(row) for row in order])
        signs = np.where(matters, self.pull[order], offsets)
        vertices = np.where(self._conditions, offsets, self._box.vertex(signs))
        return [PartialVertex(vertices[i], matters[i]) for i in first_rows(vertices)[:most]]
