"""The choice of the search that suits a problem."""

from __future__ import annotations

from typing import NamedTuple

from cluster import Backend
from design.arrays import Floats, Ints
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.blackbox.search import BlackBoxSearch
from tolerance.worstcase.box import stability_boxes
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.search import Depth, Findings, Search
from tolerance.worstcase.tuning.search import TunedSearch


class Searches(NamedTuple):
    """The searches of one run. Their arguments are those of `Search`."""

    backend: Backend
    seed: int
    vertices: str
    tolerant: bool = False  # a failed call of a costly model is an outcome that fails, not an error
    steers: bool = True  # a solver steps by the gradients, which a costly model may else estimate

    def cases(
        self,
        problem: ToleranceProblem,
        nominal: Floats,
        followed: Cases,
        needed: Ints,
        depth: Depth,
    ) -> Findings:
        """Search for the worst cases of the specifications."""
        if problem.tuned:
            return self._tuned(problem, nominal, range(len(problem.limits))).run(followed, depth)
        if problem.model.capabilities.costly:
            search = BlackBoxSearch(problem, self.seed, self.vertices, self.tolerant, self.steers)
            return search(nominal, followed, needed, depth)
        return Search(problem, self.backend, self.seed, self.vertices)(
            nominal, followed, needed, depth
        )

    def poles(
        self,
        problem: ToleranceProblem,
        nominal: Floats,
        followed: Cases,
        needed: Ints,
        depth: Depth,
    ) -> Findings:
        """Search for the least stable outcomes."""
        if problem.tuned:
            limits = range(len(problem.limits), len(problem.all_limits))
            return self._tuned(problem, nominal, limits).run(followed, depth)
        # Eigenvalues cost far more than a response, so the policy for vertices is always auto.
        search = Search(problem, self.backend, self.seed, "auto", stability_boxes)
        return search(nominal, followed, needed, depth)

    def _tuned(self, problem: ToleranceProblem, nominal: Floats, limits: range) -> TunedSearch:
        return TunedSearch(problem, self.backend, self.seed, self.vertices, limits, nominal)
