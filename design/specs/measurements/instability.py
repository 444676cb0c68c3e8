"""Instability as a measurement, so that the search for worst cases also finds unstable outcomes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from design.arrays import Bools, Floats
from design.model import Derivatives, Model, Response, ValuesAndDerivatives
from design.specs.measurements.base import Measurement


@dataclass(frozen=True)
class Instability(Measurement):
    """A measurement of how unstable a subcircuit's poles are: about minus their damping ratio.

    `design.poles` has the exact definition. The `frequencies` argument of the methods holds pole
    indices instead of frequencies, where 0 is the least stable pole.
    """

    response: Response = Response("poles")  # noqa: RUF009
    unit: str = ""
    group: int = 0

    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> ValuesAndDerivatives:
        ranks = np.broadcast_to(frequencies, (len(points), frequencies.shape[-1])).astype(int)
        group = model.stability.groups[self.group]
        value, by_parameter = group.instability_measure(points, ranks, derivatives == "all")
        return ValuesAndDerivatives(
            value, None if derivatives == "none" else np.zeros(value.shape), by_parameter
        )

    def evaluate_at_each_operating_point(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> list[ValuesAndDerivatives]:
        """Return a list with a single result, which covers all DC operating points at once.

        The poles that are measured already include those of every operating point.
        """
        return [self.evaluate(model, points, frequencies, derivatives)]

    def seconds_per_evaluation(self, model: Model) -> float:
        return model.stability.groups[self.group].cost

    def make_worst_corner_searcher(
        self, model: Model, sign: int, toleranced_mask: Bools, must_not_give_up: bool
    ) -> None:
        return None
