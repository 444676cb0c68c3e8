"""Measurements that read one number off each outcome's response over a band."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats
from design.model import Derivatives, Model, Response, Values, VertexOracle
from design.specs.measurements.base import Measurement
from design.specs.measurements.sweep import ResponseCurves, Sweep
from design.vertices import ExhaustiveVertexSearch

_SWEEP_COST = 500  # plain evaluations that one outcome's scan, extremes and crossings take
_ROUGH_COST = 100  # likewise for a rough sweep
_OUTCOMES = 512  # swept at a time, which bounds the memory
# The vertices are ranked by rough sweeps, whose peaks and dips may be this many dB short. So they
# are ranked with the levels moved by that much too, and the first of each ranking are measured.
_SLACKS = (0.0, -0.3, 0.3)
_MEASURED = 12

Sweeper = Callable[[ResponseCurves], Sweep]


class Reading(NamedTuple):
    """One number for each outcome, and how it changes with the responses at a few frequencies.

    Its derivative by a parameter is the sum of weight * (the response's derivative at frequency)
    over the `terms`. A peak adds no term for its own movement, as the response is level there.
    """

    value: Floats  # (P,), NaN where there is none
    terms: list[tuple[Response, Floats, Floats]]  # each with frequencies (P,) and weights (P,)


@dataclass(frozen=True)
class SingleNumber(Measurement, ABC):
    """A subclass says how to `read` its number, and gets its gradient and a vertex search."""

    band: tuple[float, float] = field(kw_only=True)  # to look in
    single = sweeps = True
    noise = 1e-8  # that of its gradient, over a tolerance, since a peak is located to 1e-7

    @abstractmethod
    def read(self, model: Model, points: Floats, sweeper: Sweeper, slack: float = 0.0) -> Reading:
        """Read the number off sweeps of `points`. Any level of gain is moved by `slack` dB."""

    @property
    def curve(self) -> Measurement:
        return Measurement(self.response, "dB")

    def cost(self, model: Model) -> float:
        return sum(map(model.cost, self.responses)) * _SWEEP_COST

    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> Values:
        shape = len(points), frequencies.shape[-1]
        value, gradient = np.empty(len(points)), np.zeros(points.shape)
        for rows in (slice(i, i + _OUTCOMES) for i in range(0, len(points), _OUTCOMES)):
            value[rows], gradient[rows] = self._measure(model, points[rows], derivatives == "all")
        return Values(
            value[:, None].repeat(shape[1], 1),
            None if derivatives == "none" else np.zeros(shape),
            gradient[:, None].repeat(shape[1], 1) if derivatives == "all" else None,
        )

    @np.errstate(all="ignore")
    def _measure(self, model: Model, points: Floats, slopes: bool) -> tuple[Floats, Floats]:
        value, terms = self.read(model, points, lambda curves: Sweep.of(curves, points))
        gradient = np.zeros(points.shape)
        for response in dict.fromkeys(term[0] for term in terms) if slopes else ():
            at, weights = np.array([term[1:] for term in terms if term[0] == response]).T.swapaxes(
                0, 1
            )
            at = np.where(np.isfinite(at), at, self.band[1])
            found = model.evaluate(response, points, at, "all").by_parameter
            gradient += np.einsum("pk,pkn->pn", weights, np.asarray(found))
        return value, np.nan_to_num(gradient, posinf=0, neginf=0)

    def vertex_oracle(self, model: Model, sign: int, varied: Bools, sure: bool) -> VertexOracle:
        return RankedVertices(self, model, sign, varied)


class RankedVertices(ExhaustiveVertexSearch):
    """A `VertexOracle` that ranks every vertex by a rough sweep, and measures the first exactly."""

    def __init__(self, measurement: SingleNumber, model: Model, sign: int, varied: Bools) -> None:
        cost = measurement.cost(model) * _ROUGH_COST / _SWEEP_COST
        super().__init__(self._ranked, cost, sign, varied)
        self._measurement, self._model = measurement, model

    def _ranked(self, points: Floats, frequencies: Floats) -> Values:
        """Return the leading vertices' exact values, and the least bad of all for the others."""
        measurement, model, sign = self._measurement, self._model, self._sign
        scores = sign * _rough_values(measurement, _Same(model), points.tobytes(), points.shape[1])
        leading = np.unique([np.argsort(-np.fmin(score, np.inf))[:_MEASURED] for score in scores])
        value = np.full((len(points), len(frequencies)), -sign * np.inf)
        value[leading] = measurement.evaluate(model, points[leading], frequencies).value
        return Values(value)


@dataclass(frozen=True, eq=False)
class _Same:
    """A model as a key of a cache, which is equal only to that very model."""

    model: Model

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.model is self.model

    def __hash__(self) -> int:
        return id(self.model)


@lru_cache(maxsize=1)  # a specification's upper and lower limits ask one after the other
@np.errstate(all="ignore")
def _rough_values(measurement: SingleNumber, same: _Same, packed: bytes, size: int) -> Floats:
    """Return the number of each of the `packed` points by a rough sweep, for each slack."""
    points, sweeps = np.frombuffer(packed).reshape(-1, size).copy(), dict[ResponseCurves, Sweep]()

    def rough(curves: ResponseCurves) -> Sweep:
        if curves not in sweeps:
            corners = np.array([points[0], points.mean(axis=0), points[-1]])
            grid = np.unique(Sweep.of(curves, corners).frequency)
            sweeps[curves] = Sweep.rough(curves, points, grid)
        return sweeps[curves]

    return np.array([measurement.read(same.model, points, rough, slack).value for slack in _SLACKS])
