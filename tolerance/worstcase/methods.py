"""Giving each limit to the search that suits it."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from cluster import Backend
from design.arrays import Floats, Ints
from tolerance.problem.effort import SearchKind, effort_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.analytic import AnalyticSearch
from tolerance.worstcase.blackbox.search import BlackBoxSearch
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.search import Depth, Findings, SearchRequest, WorstCaseSearch
from tolerance.worstcase.tuning.search import TunedSearch

_SEARCHES: dict[SearchKind, type[WorstCaseSearch]] = {
    "analytic": AnalyticSearch,
    "black-box": BlackBoxSearch,
    "tuned": TunedSearch,
}


class Searches(NamedTuple):
    """The searches of one run. `SearchRequest` describes the fields and the methods' arguments."""

    backend: Backend
    seed: int = 0
    vertices: str = "auto"
    tolerant: bool = False
    steers: bool = True

    def cases(
        self,
        problem: ToleranceProblem,
        nominal: Floats,
        followed: Cases,
        needed: Ints,
        depth: Depth,
    ) -> Findings:
        """Search for the worst cases of the specifications."""
        limits = tuple(range(len(problem.limits)))
        return _search(SearchRequest(problem, limits, nominal, followed, needed, depth, *self))

    def poles(
        self,
        problem: ToleranceProblem,
        nominal: Floats,
        followed: Cases,
        needed: Ints,
        depth: Depth,
    ) -> Findings:
        """Search for the least stable outcomes."""
        limits = tuple(range(len(problem.limits), len(problem.all_limits)))
        request = SearchRequest(problem, limits, nominal, followed, needed, depth, *self)
        # Poles cost far more than a response, so the user's policy for vertices does not apply.
        return _search(request._replace(vertices="auto"))


def _search(request: SearchRequest) -> Findings:
    """Run one search for each kind of limit in the request, and join their findings."""
    problem = request.problem
    if problem.tolerances.trimmers and request.depth == "thorough":
        request = request._replace(followed=Cases.join([request.followed, _untuned(request)]))
    limits_by_kind = defaultdict(list)
    for index in request.limits:
        limits_by_kind[effort_for(problem, [problem.all_limits[index]]).search].append(index)
    if len(limits_by_kind) == 1:
        [kind] = limits_by_kind
        return _SEARCHES[kind](request).run()
    parts = []
    for kind, limits in limits_by_kind.items():
        followed = request.followed[np.isin(request.followed.limit, limits)]
        share = request._replace(limits=tuple(limits), followed=followed)
        parts.append(_SEARCHES[kind](share).run())
    exact = all(part.guarantee == "all-vertices" for part in parts)
    cases = Cases.join([part.cases for part in parts])
    return Findings(cases, "all-vertices" if exact else "searched")


def _untuned(request: SearchRequest) -> Cases:
    """Return each limit's worst case on the boards as they are built.

    A tuned search starts from these, so it loses nothing on a limit that no trimmer moves.
    """
    nothing = Cases.empty(len(request.nominal))
    problem = request.problem.without_tuning()
    untuned = request._replace(problem=problem, followed=nothing, needed=nothing.key, steers=False)
    return _search(untuned).cases.leaders(request.limits)
