"""Searching the box for where one operand of a formula is extreme, or passes through zero."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from design.responses import Response
from tolerance.problem.effort import is_response_fast_to_evaluate
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceBox

BAND_SAMPLES = 201  # an operand is far smoother than a response, as it has no resonance yet
_RANDOM_STARTS = 24
_MOVES = 25
_COSTLY_MOVES = 2  # each takes a gradient, which is many calls
# The shares of the way to the vertex that the gradient points at, which one move tries.
_STRIDES = 0.5 ** np.arange(16)
_HALVINGS = 40  # find a zero to more digits than a message prints
_COSTLY_HALVINGS = 6


class FormulaOperandSample(NamedTuple):
    """The value of a formula's operand, such as a divisor, at one outcome and frequency."""

    offsets: Floats
    frequency: float
    value: float


class FormulaOperandSearch:
    """A search of the tolerance box for the extremes and zeros of one operand of a formula."""

    def __init__(
        self, problem: ToleranceProblem, box: ToleranceBox, response: Response, frequencies: Floats
    ) -> None:
        self._model = problem.model
        self._box = box
        self._response = response
        self._frequencies = frequencies
        self._is_cheap = is_response_fast_to_evaluate(problem, response)

    def gradient_by_offset(self, offsets: Floats, frequencies: Floats) -> Floats:
        """Return the gradient of the searched subexpression by the tolerance offsets (-1..1).

        It is taken at each row of `offsets`, with the matching entry of `frequencies`.
        """
        points = self._box.values_at_offsets(offsets)
        values = self._model.evaluate(self._response, points, frequencies[:, None], "all")
        assert values.by_parameter is not None
        slopes = self._box.add_thermal_drift_to_gradient(offsets, values.by_parameter[:, 0])
        return np.nan_to_num(self._box.gradient_by_offset(slopes))

    def find_maximum_or_minimum(self, sign: int) -> FormulaOperandSample | None:
        """Search the tolerance box for an extreme of a subexpression of a user's formula.

        An example is a divisor. The extreme is the maximum if `sign` is 1, and the minimum if
        `sign` is -1. The method is conditional gradient (Frank-Wolfe). The result is None if no
        sample has a value.
        """
        box = self._box
        offsets = np.zeros((1, len(box.nominal)))
        strides = _STRIDES[:1]
        if self._is_cheap:
            drawn = box.random_offsets(np.random.default_rng(0), _RANDOM_STARTS)
            offsets = np.concatenate([offsets, drawn, box.corner_offsets_from_signs(drawn)])
            strides = _STRIDES
        heights, frequencies = self._maxima_over_frequency(offsets, sign)
        rows = np.arange(len(offsets))
        for _ in range(_MOVES if self._is_cheap else _COSTLY_MOVES):
            direction = (
                box.corner_offsets_from_signs(sign * self.gradient_by_offset(offsets, frequencies))
                - offsets
            )
            trials = offsets + strides[:, None, None] * direction
            reached, at = self._maxima_over_frequency(np.concatenate(trials), sign)
            best = reached.reshape(len(strides), -1).argmax(axis=0) * len(rows) + rows
            rises = reached[best] > heights
            if not rises.any():
                break
            offsets[rises] = np.concatenate(trials)[best[rises]]
            heights[rises] = reached[best[rises]]
            frequencies[rises] = at[best[rises]]
        top = heights.argmax()
        if heights[top] == -np.inf:
            return None
        return FormulaOperandSample(
            offsets[top], float(frequencies[top]), sign * float(heights[top])
        )

    def _maxima_over_frequency(self, offsets: Floats, sign: int) -> tuple[Floats, Floats]:
        """Maximise `sign` times the searched subexpression over frequency.

        Return the maximum for each row of `offsets`, and where it lies.
        """
        frequencies = self._frequencies
        points = self._box.values_at_offsets(offsets)
        values = self._model.evaluate(self._response, points, frequencies).value
        heights = np.fmax(sign * values, -np.inf)
        return heights.max(axis=1), frequencies[heights.argmax(axis=1)]

    def bisect_to_zero_crossing(
        self, below: FormulaOperandSample, above: FormulaOperandSample
    ) -> tuple[FormulaOperandSample, FormulaOperandSample] | None:
        """Bisect for a zero of a formula's subexpression, between two samples of it.

        Return the closest samples below zero and at or above it. The result is None if the
        subexpression has no value on the way.
        """
        for _ in range(_HALVINGS if self._is_cheap else _COSTLY_HALVINGS):
            offsets = (below.offsets + above.offsets) / 2
            frequency = (below.frequency + above.frequency) / 2
            points = self._box.values_at_offsets(offsets[None])
            values = self._model.evaluate(self._response, points, np.array([frequency]))
            middle = FormulaOperandSample(offsets, frequency, values.value.item())
            if np.isnan(middle.value):
                return None
            if middle.value < 0:
                below = middle
            else:
                above = middle
        return below, above
