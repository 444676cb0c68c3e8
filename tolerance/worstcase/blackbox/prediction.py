"""What one outcome's gradients predict about other boards under the same conditions."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints, distinct_row_indices
from design.peaks.ripple import SampledErrorCurve
from tolerance.worstcase.blackbox.outcomes import (
    OutcomeErrorCurves,
    SimulatedOutcomeStore,
    interpolate_table_by_frequency,
)

# Parts that together have this share of the scatter's effect may stand anywhere. That is 1% of
# the 0.1% to which a worst case is promised, even where the scatter is as large as the response.
NEGLIGIBLE = 1e-5
_STRONG = 0.15  # of the scatter's effect, so that at most six parts count as strong
# A part's bend may be this share of its pull. A response that goes as 1/x reaches it at ±50%.
_MOST_BEND = 1.0


class VertexWithRelevanceMask(NamedTuple):
    """A vertex of the tolerance box, with a mask of the parameters that affect the error there."""

    offsets: Floats
    matters: Bools


def merge_compatible_vertices(vertices: Iterable[VertexWithRelevanceMask]) -> Floats:
    """Merge vertices that agree in every parameter that affects both of their errors.

    Return the offsets of the merged vertices. One simulation can then serve the limits of separate
    circuit stages.
    """
    merged: list[VertexWithRelevanceMask] = []
    for vertex in vertices:
        for place, other in enumerate(merged):
            if not np.any(vertex.matters & other.matters & (vertex.offsets != other.offsets)):
                offsets = np.where(vertex.matters, vertex.offsets, other.offsets)
                merged[place] = VertexWithRelevanceMask(offsets, vertex.matters | other.matters)
                break
        else:
            merged.append(vertex)
    return np.array([vertex.offsets for vertex in merged])


class LinearizedError:
    """A linearisation of one limit's error around one outcome, at each of several frequencies.

    The part values vary, and the operating conditions stay at those of the outcome.
    """

    def __init__(
        self, outcomes: SimulatedOutcomeStore, outcome: OutcomeErrorCurves, limit: int
    ) -> None:
        assert outcome.slopes is not None
        box = outcomes.box
        cases = outcome.slopes[outcome.slopes.limit == limit]
        self.outcome = outcome
        self.frequency = cases.frequency
        self.error = cases.error
        self._box = box
        self._conditions = box.tolerances.conditions
        # A mask of the parameters that it varies.
        self.parts = box.varying_parameter_mask & ~self._conditions
        # A part's range may depend on the temperature, so it is taken under these conditions.
        ends = np.where(
            self._conditions, outcome.offsets, [[-1.0], [1.0]] * box.varying_parameter_mask
        )
        low, high = box.values_at_offsets(ends)
        by_parameter = box.nominal_to_value_gradient(outcome.offsets, cases.gradient)
        self.pull = np.where(self._conditions, 0.0, by_parameter) * (high - low) / 2  # (F, n)
        self.spread = np.abs(self.pull).sum(axis=1)  # from the centre to the worst vertex
        self.ceiling = self.error + self.spread - self.pull @ outcome.offsets  # at that vertex
        # What each part adds to the linear model at its low and its high end, if that is known.
        self._bends = np.zeros((2, *self.pull.shape))
        self.is_bent = np.zeros(len(outcome.offsets), bool)

    @property
    def is_finite(self) -> bool:
        """Whether the error and all its finite-difference gradients are finite."""
        return bool(np.isfinite(self.ceiling).all())

    def predict_errors(self, offsets: Floats) -> Floats:
        """Predict the error for each row of `offsets`, with a column for each frequency."""
        moves = offsets - self.outcome.offsets
        below = np.minimum(moves, 0) ** 2 @ self._bends[0].T
        above = np.maximum(moves, 0) ** 2 @ self._bends[1].T
        return self.error + moves @ self.pull.T + below + above

    def interpolate_curves_on_grid(self, curves: Sequence[SampledErrorCurve]) -> Floats:
        """Interpolate simulated error curves at this model's frequencies, one curve to a row."""
        errors = [np.interp(self.frequency, curve.frequency, curve.error) for curve in curves]
        return np.reshape(errors, (len(curves), len(self.frequency)))

    def dominant_part_extreme_offsets(self) -> Floats:
        """Return offsets that put each dominant part, alone, at each end of its tolerance.

        The model must have been linearised at the centre of the parts' tolerances.
        """
        top = self.ceiling.argmax()
        strong = np.flatnonzero(np.abs(self.pull[top]) > _STRONG * self.spread[top])
        moves = np.eye(len(self.is_bent))[strong]
        return self.outcome.offsets + np.vstack([-moves, moves])

    @np.errstate(invalid="ignore")
    def fit_quadratic_terms(
        self, extreme_offsets: Floats, simulated_curves: Sequence[SampledErrorCurve]
    ) -> None:
        """Add a quadratic term for each dominant part, fitted to simulations at its extremes.

        `extreme_offsets` comes from `dominant_part_extreme_offsets`, and `simulated_curves` holds
        the simulated errors there.
        """
        moves = extreme_offsets - self.outcome.offsets
        rows, parts = np.nonzero(moves)
        is_high = (moves[rows, parts] > 0).astype(int)
        self._bends[is_high, :, parts] = self.interpolate_curves_on_grid(
            simulated_curves
        ) - self.predict_errors(extreme_offsets)
        self.is_bent[parts] = True
        at_low_end, at_high_end = self._bends
        self.ceiling = self.ceiling + np.where(self.pull > 0, at_high_end, at_low_end).sum(axis=1)

    @property
    def is_monotonic(self) -> bool:
        """Whether the fitted quadratic terms leave the error monotonic, at the worst frequency."""
        if not self.is_finite or not np.isfinite(self._bends).all():
            return False
        top = self.ceiling.argmax()
        return bool(np.all(np.abs(self._bends[:, top]) <= _MOST_BEND * np.abs(self.pull[top])))

    def offset_gradient_at(self, frequency: Floats) -> Floats:
        """Return the error's gradient by the parts' offsets, interpolated at these frequencies."""
        return interpolate_table_by_frequency(frequency, self.frequency, self.pull)

    def predict_gradient_at_offsets(self, offsets: Floats, frequency: Floats) -> Floats:
        """Predict the error's gradient by the part offsets, at these offsets and frequencies.

        For a linear model, it is the same at all offsets.
        """
        return self.offset_gradient_at(frequency)

    def influential_parameter_mask(self, frequency_index: int) -> Bools:
        """Return a mask of the parameters that affect the error at one frequency.

        Operating conditions always count.
        """
        sizes = np.abs(self.pull[frequency_index])
        order = np.argsort(sizes, kind="stable")
        matters = np.empty(len(sizes), bool)
        matters[order] = np.cumsum(sizes[order]) > NEGLIGIBLE * self.spread[frequency_index] / 2
        return matters | self._conditions

    def predicted_worst_vertices(
        self, frequency_mask: Bools, max_count: int
    ) -> list[VertexWithRelevanceMask]:
        """Return up to `max_count` predicted worst vertices, for the frequencies in the mask.

        Vertices for frequencies at which the predicted error has a peak come first, the highest
        first.
        """
        padded = np.pad(self.ceiling, 1, constant_values=-np.inf)
        peaks = (self.ceiling >= padded[:-2]) & (self.ceiling >= padded[2:])
        order = np.lexsort((-self.ceiling, ~peaks))
        order = order[frequency_mask[order]]
        if not len(order):
            return []
        offsets = self.outcome.offsets
        matters = np.array([self.influential_parameter_mask(row) for row in order])
        signs = np.where(matters, self._worst_vertex_directions(order), offsets)
        vertices = np.where(self._conditions, offsets, self._box.corner_offsets_from_signs(signs))
        return [
            VertexWithRelevanceMask(vertices[i], matters[i])
            for i in distinct_row_indices(vertices)[:max_count]
        ]

    def _worst_vertex_directions(self, frequency_indices: Ints) -> Floats:
        """Return a vector per frequency index, whose signs give the predicted worst vertex."""
        return self.pull[frequency_indices]
