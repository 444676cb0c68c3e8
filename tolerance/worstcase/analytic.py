"""The worst cases of limits whose model is cheap to evaluate and has exact derivatives."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from design.model import TooManyVertices
from design.scheduler import run_together
from tolerance.worstcase.box import Box, box_of
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.level_search import batched_dc_limits, search_dc_limits, tightest_limits
from tolerance.worstcase.limit_search import LimitCases, LimitSearch
from tolerance.worstcase.plan import plan_for
from tolerance.worstcase.search import Findings, SearchRequest
from tolerance.worstcase.tasks import BoxRecipe, BoxTask, run_task
from tolerance.worstcase.tracking import track

# Beside the cases that outline the envelope, the worst of the others are kept: this many, and
# this many more for each parameter. At an optimum, up to one case per parameter ties, and the
# solver has to see a tie coming.
_NEAR_ACTIVE = 12
_NEAR_ACTIVE_PER_PARAMETER = 6
_MOST_PARAMETERS = 100  # that count there, or the stored gradients would grow as their square
_WATCHED_POLES = 4  # cases that are followed where only the least damped pole matters


class AnalyticSearch:
    """The worst-case search for models that are cheap to evaluate and have exact derivatives.

    It runs one `LimitSearch` for each limit. Their tasks go to the workers together.
    """

    def __init__(self, request: SearchRequest) -> None:
        self._request = request

    def run(self) -> Findings:
        """Return the worst cases of the requested limits."""
        if self._request.depth in ("follow", "ripple"):
            return Findings(self._reevaluate_followed_cases(), "searched")
        shared = batched_dc_limits(self._request)
        return self._search_with_dc_batch(shared) if shared else self._search_each_limit()

    def _search_with_dc_batch(self, shared: list[int]) -> Findings:
        """Search the DC limits listed in `shared` in one quick batch, and the others one by one.

        In a thorough search, the batched limits with the least margin are then searched one by one
        too.
        """
        request = self._request
        cases = search_dc_limits(request, shared)
        tightest = tightest_limits(request.problem, cases) if request.depth == "thorough" else []
        settled = set(shared) - set(tightest)
        others = tuple(index for index in request.limits if index not in settled)
        if not others:
            return Findings(cases, "searched")
        is_settled = np.isin(cases.limit, list(settled))
        followed = request.followed[~np.isin(request.followed.limit, shared)]
        rest = request._replace(limits=others, followed=Cases.join([followed, cases[~is_settled]]))
        in_full = AnalyticSearch(rest)._search_each_limit().cases
        return Findings(Cases.join([in_full, cases[is_settled]]), "searched")

    @cached_property
    def _boxes(self) -> list[Box]:
        request = self._request
        return [box_of(request.problem, index, request.nominal) for index in request.limits]

    def _search_each_limit(self) -> Findings:
        unprunable: set[int] = set()  # the limits whose vertices could not be pruned
        while True:
            searches = self._limit_searches(unprunable)
            try:
                results = run_together([search.run() for search in searches], self._run_tasks)
                break
            except TooManyVertices as failure:
                unprunable.add(failure.args[0])
        exact = all(search.plan.oracle is not None for search in searches)
        return Findings(self._cases_to_keep(results), "all-vertices" if exact else "searched")

    def _followed_cases(self, limit: int) -> Cases:
        followed = self._request.followed
        return followed[followed.limit == limit]

    def _reevaluate_followed_cases(self) -> Cases:
        """Evaluate the previous iteration's worst cases at the new design, seeking no new ones."""
        slopes = self._request.depth == "follow"
        tasks = [
            BoxTask(
                BoxRecipe(box.index, box.nominal, box.tolerances),
                track,
                (self._followed_cases(box.index), slopes),
            )
            for box in self._boxes
        ]
        return Cases.join(self._request.backend.map(run_task, tasks))

    def _limit_searches(self, unprunable: set[int]) -> list[LimitSearch]:
        request = self._request
        thorough = request.depth == "thorough"
        searches = []
        for box in self._boxes:
            followed = self._followed_cases(box.index)
            last_worst = followed.worst if len(followed) else np.inf
            plan = plan_for(box, thorough, request.vertices, box.index in unprunable, last_worst)
            if plan.first_only:
                is_among_worst = (-followed.error).argsort().argsort() < _WATCHED_POLES
                followed = followed[is_among_worst | followed.among(request.needed)]
            seed = [*request.entropy, box.index]
            searches.append(LimitSearch(box, plan, followed, seed))
        return searches

    def _run_tasks(self, batches: list[list[BoxTask]]) -> list[list[Any]]:
        """Run all batches of tasks on the workers at once. Return each batch's results."""
        tasks = [task for batch in batches for task in batch]
        results = iter(self._request.backend.map(run_task, tasks))
        return [[next(results) for _ in batch] for batch in batches]

    def _cases_to_keep(self, results: list[LimitCases]) -> Cases:
        """Choose which cases to pass on to the optimiser.

        Kept are each limit's local worst cases over frequency, the cases whose keys the request
        lists as needed, and a bounded number of the worst remaining ones.
        """
        cases = Cases.join([result.cases for result in results])
        kept = np.concatenate([result.essential for result in results])
        kept |= cases.among(self._request.needed)
        others = np.flatnonzero(~kept)
        parameters = min(len(self._request.nominal), _MOST_PARAMETERS)
        room = _NEAR_ACTIVE + _NEAR_ACTIVE_PER_PARAMETER * parameters
        kept[others[np.argsort(-cases.error[others], kind="stable")[:room]]] = True
        return cases[kept]
