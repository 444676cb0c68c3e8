"""Measurements that read one number off each outcome's response over a band."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats
from design.model import Derivatives, Model, Response, ValuesAndDerivatives, WorstCornerSearch
from design.specs.measurements.base import Measurement
from design.specs.measurements.sweep import ResponseOverBand, Sweep
from design.vertices import ExhaustiveVertexSearch

_SWEEP_COST = 500  # plain evaluations that one outcome's scan, extremes and crossings take
_ROUGH_COST = 100  # likewise for a rough sweep
_OUTCOMES = 512  # swept at a time, which bounds the memory
# Vertices are ranked by rough sweeps, which may miss a peak or a dip by 0.3 dB. So they are also
# ranked with each level moved by that much, and the leaders of every ranking are measured exactly.
_SLACKS = (0.0, -0.3, 0.3)
_LEADERS = 12

Sweeper = Callable[[ResponseOverBand], Sweep]


class ValuesWithGradientTerms(NamedTuple):
    """One measured value for each parameter vector, with the terms that give its gradient.

    Each of the `terms` is (response, frequency, weight). The gradient is the sum of weight times
    the gradient of that response at that frequency. A shift in a peak's frequency needs no term,
    because the response has zero slope at a peak.
    """

    value: Floats  # (P,), NaN where there is none
    terms: list[tuple[Response, Floats, Floats]]  # each with frequencies (P,) and weights (P,)


@dataclass(frozen=True)
class SingleNumber(Measurement, ABC):
    """The base of measurements that reduce a sweep over `band` to one number, like a cutoff.

    A subclass implements only `read`, which computes the number. This class derives the gradient
    and the worst-corner search from that method.
    """

    band: tuple[float, float] = field(kw_only=True)
    single = True
    sweeps = True
    # A peak is located to 1e-7, which leaves this much noise in a gradient times a tolerance.
    noise = 1e-8

    @abstractmethod
    def read(
        self, model: Model, points: Floats, make_sweep: Sweeper, threshold_shift_db: float = 0.0
    ) -> ValuesWithGradientTerms:
        """Compute the measurement for each row of `points`, from sweeps made by `make_sweep`.

        Any gain threshold, such as the -3 dB level, is shifted by `threshold_shift_db` dB.
        """

    @property
    def curve(self) -> Measurement:
        return Measurement(self.response, "dB")

    def seconds_per_evaluation(self, model: Model) -> float:
        return sum(map(model.seconds_per_evaluation, self.required_responses)) * _SWEEP_COST

    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> ValuesAndDerivatives:
        shape = len(points), frequencies.shape[-1]
        value = np.empty(len(points))
        gradient = np.zeros(points.shape)
        for rows in (slice(i, i + _OUTCOMES) for i in range(0, len(points), _OUTCOMES)):
            value[rows], gradient[rows] = self._values_and_gradients(
                model, points[rows], derivatives == "all"
            )
        return ValuesAndDerivatives(
            value[:, None].repeat(shape[1], 1),
            None if derivatives == "none" else np.zeros(shape),
            gradient[:, None].repeat(shape[1], 1) if derivatives == "all" else None,
        )

    @np.errstate(all="ignore")
    def _values_and_gradients(
        self, model: Model, points: Floats, with_derivatives: bool
    ) -> tuple[Floats, Floats]:
        value, terms = self.read(
            model, points, lambda curves: Sweep.sample_adaptively(curves, points)
        )
        gradient = np.zeros(points.shape)
        if not with_derivatives:
            return value, gradient
        for response in dict.fromkeys(term[0] for term in terms):
            at = np.column_stack([term[1] for term in terms if term[0] == response])
            weights = np.column_stack([term[2] for term in terms if term[0] == response])
            at = np.where(np.isfinite(at), at, self.band[1])
            by_parameter = model.evaluate(response, points, at, "all").by_parameter
            gradient += np.einsum("pk,pkn->pn", weights, np.asarray(by_parameter))
        return value, np.nan_to_num(gradient, posinf=0, neginf=0)

    def make_worst_corner_searcher(
        self, model: Model, sign: int, toleranced_mask: Bools, must_not_give_up: bool
    ) -> WorstCornerSearch:
        return CoarseRankingCornerSearch(self, model, sign, toleranced_mask)


class CoarseRankingCornerSearch(ExhaustiveVertexSearch):
    """Finds a swept measurement's worst corner, by first ranking all corners approximately.

    The ranking uses coarse sweeps, and only the worst few corners are then measured exactly. It is
    a `WorstCornerSearch`.
    """

    def __init__(self, measurement: SingleNumber, model: Model, sign: int, varied: Bools) -> None:
        cost = measurement.seconds_per_evaluation(model) * _ROUGH_COST / _SWEEP_COST
        super().__init__(self._measure_top_ranked_corners, cost, sign, varied)
        self._measurement = measurement
        self._model = model

    def _measure_top_ranked_corners(
        self, points: Floats, frequencies: Floats
    ) -> ValuesAndDerivatives:
        """Measure exactly the corners that coarse sweeps rank worst.

        The other corners get an infinite value, of the sign that cannot be the worst.
        """
        measurement = self._measurement
        model = self._model
        sign = self._sign
        scores = sign * _measure_with_coarse_sweeps(
            measurement, _ModelHashedByIdentity(model), points.tobytes(), points.shape[1]
        )
        leading = np.unique([np.argsort(-np.fmin(score, np.inf))[:_LEADERS] for score in scores])
        value = np.full((len(points), len(frequencies)), -sign * np.inf)
        value[leading] = measurement.evaluate(model, points[leading], frequencies).value
        return ValuesAndDerivatives(value)


@dataclass(frozen=True, eq=False)
class _ModelHashedByIdentity:
    """A key of a cache that compares models by identity, since they cannot be hashed."""

    model: Model

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ModelHashedByIdentity) and other.model is self.model

    def __hash__(self) -> int:
        return id(self.model)


@lru_cache(maxsize=1)  # a specification's upper and lower limits ask one after the other
@np.errstate(all="ignore")
def _measure_with_coarse_sweeps(
    measurement: SingleNumber,
    hashable_model: _ModelHashedByIdentity,
    points_as_bytes: bytes,
    parameter_count: int,
) -> Floats:
    """Return approximate values of `measurement` from coarse sweeps, to rank many corners.

    `points_as_bytes` is the bytes of the corners' parameter vectors, each of length
    `parameter_count`. A coarse sweep may miss a peak by a little. So the result has three rows:
    with any gain threshold as it is, lowered, and raised (see `_SLACKS`).
    """
    points = np.frombuffer(points_as_bytes).reshape(-1, parameter_count).copy()
    sweeps: dict[ResponseOverBand, Sweep] = {}

    def rough(curves: ResponseOverBand) -> Sweep:
        if curves not in sweeps:
            corners = np.array([points[0], points.mean(axis=0), points[-1]])
            grid = np.unique(Sweep.sample_adaptively(curves, corners).frequency)
            sweeps[curves] = Sweep.sample_on_fixed_grid(curves, points, grid)
        return sweeps[curves]

    return np.array(
        [measurement.read(hashable_model.model, points, rough, slack).value for slack in _SLACKS]
    )
