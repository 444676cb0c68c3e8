"""The search for an outcome in which a formula has no value.

The search for a limit's worst case can step over such a place. A divisor that changes its sign
inside the box leaves a finite value at every vertex. So each operand that could leave the domain of
its function is itself pushed as far as it goes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from design.model import Hazard, Model
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.problem.region import ToleranceBox

_BAND_SAMPLES = 201  # an operand is far smoother than a response, as it has no resonance yet
_RANDOM_STARTS = 24
_MOVES = 25
_COSTLY_MOVES = 2  # each takes a gradient, which is many calls
# The shares of the way to the vertex that the gradient points at, which one move tries.
_STRIDES = 0.5 ** np.arange(8)
_HALVINGS = 40  # find a zero to more digits than a message prints
_COSTLY_HALVINGS = 6
_MOST_NAMED = 12  # parameters in a message


class OperandSample(NamedTuple):
    """The value of an operand in one outcome, at one frequency."""

    offsets: Floats
    frequency: float
    value: float


def missing_value(problem: ToleranceProblem, nominal: Floats) -> str:
    """Return a message on a formula that has no value somewhere in the box, or "" if none."""
    box = ToleranceBox(problem.tolerances, nominal)
    bands: dict[str, Floats] = {}
    for spec in (spec for spec in problem.specs if spec.response.custom):
        name = spec.response.name
        bands[name] = np.union1d(bands.get(name, []), spec.domain.grid(_BAND_SAMPLES))
    for hazard in problem.model.hazards(*box.ends, bands):
        search = HazardSearch(problem.model, box, hazard)
        sample = search.run()
        if sample:
            where = _describe(problem, search, sample)
            return f"formulas.{hazard.response.name}: has no value{where}: {hazard.consequence}"
    return ""


class HazardSearch:
    """The search of the box for a place where one operand misses its requirement."""

    def __init__(self, model: Model, box: ToleranceBox, hazard: Hazard) -> None:
        self._model = model
        self.box = box
        self.hazard = hazard
        self._is_cheap = not model.member_for(hazard.response).capabilities.costly

    def run(self) -> OperandSample | None:
        """Return a place where the requirement is missed, or None if none is found."""
        requirement = self.hazard.requirement
        least = self._extreme(-1)
        if least is None or least.value > 0:
            return None
        if requirement != "not zero":
            return least if least.value < 0 or requirement == "positive" else None
        if least.value == 0:
            return least
        most = self._extreme(1)
        return self._zero_between(least, most) if most and most.value >= 0 else None

    def slopes(self, offsets: Floats, frequencies: Floats) -> Floats:
        """Return the operand's slopes by the `offsets` (K, n), each at its own frequency."""
        points = self.box.points(offsets)
        values = self._model.evaluate(self.hazard.response, points, frequencies[:, None], "all")
        assert values.by_parameter is not None
        slopes = self.box.with_drift(offsets, values.by_parameter[:, 0])
        return np.nan_to_num(self.box.by_offset(slopes))

    def _extreme(self, sign: int) -> OperandSample | None:
        """Climb to the largest value of `sign` times the operand, by conditional gradients."""
        box = self.box
        offsets = np.zeros((1, len(box.nominal)))
        strides = _STRIDES[:1]
        if self._is_cheap:
            drawn = box.inside(np.random.default_rng(0), _RANDOM_STARTS)
            offsets = np.concatenate([offsets, drawn, box.vertex(drawn)])
            strides = _STRIDES
        heights, frequencies = self._heights(offsets, sign)
        rows = np.arange(len(offsets))
        for _ in range(_MOVES if self._is_cheap else _COSTLY_MOVES):
            direction = box.vertex(sign * self.slopes(offsets, frequencies)) - offsets
            trials = offsets + strides[:, None, None] * direction
            reached, at = self._heights(np.concatenate(trials), sign)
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
        return OperandSample(offsets[top], float(frequencies[top]), sign * float(heights[top]))

    def _heights(self, offsets: Floats, sign: int) -> tuple[Floats, Floats]:
        """Return each outcome's largest `sign` times the operand, and the frequency of that."""
        frequencies = self.hazard.frequencies
        points = self.box.points(offsets)
        values = self._model.evaluate(self.hazard.response, points, frequencies).value
        heights = np.fmax(sign * values, -np.inf)
        return heights.max(axis=1), frequencies[heights.argmax(axis=1)]

    def _zero_between(self, below: OperandSample, above: OperandSample) -> OperandSample | None:
        """Bisect for the zero. There is none if a conditional passes that place over."""
        for _ in range(_HALVINGS if self._is_cheap else _COSTLY_HALVINGS):
            if above.value == 0:
                break
            offsets = (below.offsets + above.offsets) / 2
            frequency = (below.frequency + above.frequency) / 2
            points = self.box.points(offsets[None])
            values = self._model.evaluate(self.hazard.response, points, np.array([frequency]))
            middle = OperandSample(offsets, frequency, values.value.item())
            if np.isnan(middle.value):
                return None
            if middle.value < 0:
                below = middle
            else:
                above = middle
        return above


def _describe(problem: ToleranceProblem, search: HazardSearch, sample: OperandSample) -> str:
    """Say where a sample lies, by the values of the parameters that matter there."""
    box = search.box
    values = box.points(sample.offsets[None])[0]
    places = np.array([sample.offsets, 0 * sample.offsets])
    effects = np.abs(search.slopes(places, np.full(2, sample.frequency))).max(axis=0)
    named = np.sort(np.argsort(-effects, kind="stable")[: min(_MOST_NAMED, (effects > 0).sum())])
    settings = [
        f"{problem.names[i]} = {format_quantity(values[i], problem.parameters[i].unit)}"
        for i in named
    ]
    if search.hazard.frequencies.any():
        settings.append(f"f = {format_quantity(sample.frequency, 'Hz')}")
    return f" where {', '.join(settings)}" if settings else ""
