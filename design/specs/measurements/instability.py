"""Instability as a measurement, so that the search for worst cases also finds unstable outcomes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from design.arrays import Bools, Floats
from design.model import Derivatives, Model, Response, Values
from design.specs.measurements.base import Measurement


@dataclass(frozen=True)
class Instability(Measurement):
    """A measurement of how unstable a group of poles is: about minus their damping ratio.

    `design.poles` has the exact definition. The `frequencies` argument of the methods holds pole
    indices instead of frequencies, where 0 is the least stable pole.
    """

    response: Response = Response("poles")  # noqa: RUF009
    unit: str = ""
    group: int = 0

    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> Values:
        ranks = np.broadcast_to(frequencies, (len(points), frequencies.shape[-1])).astype(int)
        group = model.stability.groups[self.group]
        value, by_parameter = group.instability(points, ranks, derivatives == "all")
        return Values(value, None if derivatives == "none" else np.zeros(value.shape), by_parameter)

    def evaluate_states(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> list[Values]:
        """Return a list with a single result, which covers all DC operating points at once.

        A group of poles already includes the poles of every operating point.
        """
        return [self.evaluate(model, points, frequencies, derivatives)]

    def cost(self, model: Model) -> float:
        return model.stability.groups[self.group].cost

    def vertex_oracle(self, model: Model, sign: int, varied: Bools, sure: bool) -> None:
        return None
