"""The errors of all limits at some points of a box, in as few calls as the model allows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from design.arrays import Floats
from design.differences import differenced, moved_points, step_sizes
from design.model import Derivatives, Model, Response, Values
from design.specs.limits import Limit, span_of
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceBox
from tolerance.worstcase.box import never_nan


class Evaluator:
    """Evaluates a problem's limits within one box."""

    def __init__(
        self, problem: ToleranceProblem, box: ToleranceBox, limits: Sequence[Limit]
    ) -> None:
        self._limits, self._differences = limits, _InwardDifferences(problem, box)
        self._model = cast(Model, self._differences)
        self._measurements = list(dict.fromkeys(limit.spec.measurement for limit in self._limits))
        # A single number adds no frequency, as the model may not work at the one that it stands at.
        self._sampled = np.array([not limit.spec.measurement.single for limit in self._limits])
        self._marks = [mark for m in self._measurements if not m.single for mark in m.marks]
        self._highest = np.array(span_of(problem.specs)[1:])

    def errors(
        self, points: Floats, grids: Sequence[list[Floats]], derivatives: bool = False
    ) -> list[list[Values]]:
        """Return each point's errors for each limit, on its own grid for that limit.

        All of a point's grids are asked for together, so that one call serves them.
        """
        rows = [self._frequencies(own) for own in grids]
        at = np.array([np.resize(row, max(map(len, rows))) for row in rows])  # a repeat is free
        wanted: Derivatives = "all" if derivatives else "none"
        measured = {m: m.evaluate(self._model, points, at, wanted) for m in self._measurements}

        def errors(row: int, index: int, grid: Floats) -> Values:
            limit = self._limits[index]
            value, _, slopes = measured[limit.spec.measurement]
            own = row, np.searchsorted(rows[row], grid) * self._sampled[index]
            found = limit.errors_of(
                Values(value[own], None, slopes[own] if slopes is not None else None), grid
            )
            return found._replace(value=never_nan(found.value))

        return [[errors(row, *entry) for entry in enumerate(own)] for row, own in enumerate(grids)]

    def stepped(self, points: Floats) -> Floats:
        """Return the further points that the derivatives at `points` take."""
        return moved_points(points, self._differences.steps(points))

    def _frequencies(self, grids: list[Floats]) -> Floats:
        sampled = [grid for grid, used in zip(grids, self._sampled, strict=True) if used]
        wanted = np.unique(np.concatenate([*sampled, self._marks]))
        return wanted if len(wanted) else self._highest


class _InwardDifferences:
    """The problem's model, with differences that go towards the centre of the box.

    A model may not work beyond its tolerances. A parameter that never moves costs no call.
    """

    def __init__(self, problem: ToleranceProblem, box: ToleranceBox) -> None:
        self._model, self._start, self._box = problem.model, problem.start, box
        self._moves = box.scatters | np.array([not p.fixed for p in problem.parameters], bool)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> Values:
        if derivatives != "all" or self._model.capabilities.derivatives:
            return self._model.evaluate(response, points, frequencies, derivatives)
        evaluate = partial(self._model.evaluate, response)
        return differenced(evaluate, points, frequencies, self.steps(points), response.period)

    def steps(self, points: Floats) -> Floats:
        box = self._box
        sizes = step_sizes(self._model.capabilities.step, points, self._start, box.half_widths)
        return np.where(points > box.centre, -sizes, sizes) * self._moves
