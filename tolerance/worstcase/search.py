"""The worst cases of a whole problem at one nominal point."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from cluster import Backend
from design.arrays import Floats, Ints
from design.model import TooManyVertices
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.box import Box, boxes_of
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.limit_search import Found, LimitSearch, Work
from tolerance.worstcase.plan import plan_for
from tolerance.worstcase.tasks import Task, run_task
from tolerance.worstcase.tracking import track

# Beside the cases that outline the envelope, the worst of the others are kept: this many, and
# this many more for each parameter. At an optimum, up to one case per parameter ties, and the
# solver has to see a tie coming.
_NEAR_ACTIVE, _NEAR_ACTIVE_PER_PARAMETER = 12, 6
_MOST_PARAMETERS = 100  # that count there, or the stored gradients would grow as their square

# "follow" and "ripple" only carry the followed cases over, with and without derivatives.
# "values" is "quick" for a solver that reads no derivatives.
Depth = Literal["thorough", "quick", "values", "follow", "ripple"]


class Findings(NamedTuple):
    """What one search found."""

    cases: Cases  # a case that was being followed has its key, and a new one has none
    guarantee: str  # "all-vertices" or "searched"


@dataclass(frozen=True)
class Search:
    """The search of all limits. Its findings depend on its arguments, never on the backend."""

    problem: ToleranceProblem
    backend: Backend
    seed: int = 0
    vertices: str = "auto"
    boxes_of: Callable[[ToleranceProblem, Floats], list[Box]] = (
        boxes_of  # one for each limit to search
    )

    def __call__(self, nominal: Floats, followed: Cases, needed: Ints, depth: Depth) -> Findings:
        """Search the box around `nominal`, carrying the `followed` cases over from nearby.

        Those with the `needed` keys are kept even if many others are worse.
        """
        boxes = self.boxes_of(self.problem, nominal)
        if depth in ("follow", "ripple"):
            groups = [(box, followed[followed.limit == box.index]) for box in boxes]
            batch = [
                Task(box.index, nominal, box.tolerances, track, (cases, depth == "follow"))
                for box, cases in groups
            ]
            return Findings(Cases.join(self.backend.map(run_task, batch)), "searched")
        seed = [self.seed, zlib.crc32(nominal.tobytes())]
        unprunable: set[int] = set()
        while True:
            plans = [
                plan_for(b, depth == "thorough", self.vertices, b.index in unprunable)
                for b in boxes
            ]
            searches = [
                LimitSearch(box, plan, followed[followed.limit == box.index], [*seed, box.index])
                for box, plan in zip(boxes, plans, strict=True)
            ]
            try:
                found = self._together([search.run() for search in searches])
                break
            except TooManyVertices as failure:
                unprunable.add(failure.args[0])
        cases = Cases.join([part.cases for part in found])
        kept = np.concatenate([part.essential for part in found]) | cases.among(needed)
        others = np.flatnonzero(~kept)
        room = _NEAR_ACTIVE + _NEAR_ACTIVE_PER_PARAMETER * min(len(nominal), _MOST_PARAMETERS)
        kept[others[np.argsort(-cases.error[others], kind="stable")[:room]]] = True
        exact = all(search.plan.oracle is not None for search in searches)
        return Findings(cases[kept], "all-vertices" if exact else "searched")

    def _together(self, searches: list[Work[Found]]) -> list[Found]:
        """Run the searches side by side, with one batch of tasks for each round."""
        found: dict[int, Found] = {}
        wanted: dict[int, list[Task]] = {i: next(search) for i, search in enumerate(searches)}
        while wanted:
            batch = [task for some in wanted.values() for task in some]
            results: Any = iter(self.backend.map(run_task, batch))
            for i, some in list(wanted.items()):
                try:
                    wanted[i] = searches[i].send([next(results) for _ in some])
                except StopIteration as done:
                    found[i] = done.value
                    del wanted[i]
        return [found[i] for i in range(len(searches))]
