"""The worst cases of limits whose model is cheap to evaluate and has exact derivatives."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from design.model import TooManyVertices
from design.scheduler import run_generators_in_lockstep
from tolerance.worstcase.box import LimitToleranceBox, box_for_limit
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.level_search import (
    dc_limits_to_batch,
    search_dc_limits,
    tightest_limits_within_time_budget,
)
from tolerance.worstcase.limit_search import LimitSearch, LimitSearchResult
from tolerance.worstcase.plan import plan_limit_search
from tolerance.worstcase.search import SearchRequest, WorstCaseSearchResult
from tolerance.worstcase.tasks import LazyLimitToleranceBox, LimitSearchTask, run_task
from tolerance.worstcase.tracking import reevaluate_cases_at_new_design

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

    def run(self) -> WorstCaseSearchResult:
        """Return the worst cases of the requested limits."""
        if self._request.depth in ("follow", "ripple"):
            return WorstCaseSearchResult(self._reevaluate_previous_cases(), "searched")
        shared = dc_limits_to_batch(self._request)
        return self._search_with_dc_limits_batched(shared) if shared else self._search_each_limit()

    def _search_with_dc_limits_batched(self, dc_limit_indices: list[int]) -> WorstCaseSearchResult:
        """Search the given DC limits in one quick batch, and the other limits one by one.

        In a thorough search, the batched limits with the least margin are then searched one by one
        too.
        """
        request = self._request
        cases = search_dc_limits(request, dc_limit_indices)
        tightest = (
            tightest_limits_within_time_budget(request.problem, cases)
            if request.depth == "thorough"
            else []
        )
        settled = set(dc_limit_indices) - set(tightest)
        others = tuple(index for index in request.limits if index not in settled)
        if not others:
            return WorstCaseSearchResult(cases, "searched")
        is_settled = np.isin(cases.limit, list(settled))
        followed = request.followed[~np.isin(request.followed.limit, dc_limit_indices)]
        rest = request._replace(
            limits=others, followed=WorstCaseTable.concatenate([followed, cases[~is_settled]])
        )
        in_full = AnalyticSearch(rest)._search_each_limit().cases
        return WorstCaseSearchResult(
            WorstCaseTable.concatenate([in_full, cases[is_settled]]), "searched"
        )

    @cached_property
    def _limit_boxes(self) -> list[LimitToleranceBox]:
        request = self._request
        return [box_for_limit(request.problem, index, request.nominal) for index in request.limits]

    def _search_each_limit(self) -> WorstCaseSearchResult:
        unprunable: set[int] = set()  # the limits whose vertices could not be pruned
        while True:
            searches = self._build_limit_searches(unprunable)
            try:
                results = run_generators_in_lockstep(
                    [search.run() for search in searches], self._run_tasks
                )
                break
            except TooManyVertices as failure:
                unprunable.add(failure.args[0])
        exact = all(search.plan.oracle is not None for search in searches)
        return WorstCaseSearchResult(
            self._cases_to_keep(results), "all-vertices" if exact else "searched"
        )

    def _previous_cases_for_limit(self, limit_index: int) -> WorstCaseTable:
        followed = self._request.followed
        return followed[followed.limit == limit_index]

    def _reevaluate_previous_cases(self) -> WorstCaseTable:
        """Evaluate the previous iteration's worst cases at the new design, seeking no new ones."""
        slopes = self._request.depth == "follow"
        tasks = [
            LimitSearchTask(
                LazyLimitToleranceBox(box.index, box.nominal, box.tolerances),
                reevaluate_cases_at_new_design,
                (self._previous_cases_for_limit(box.index), slopes),
            )
            for box in self._limit_boxes
        ]
        return WorstCaseTable.concatenate(self._request.backend.map(run_task, tasks))

    def _build_limit_searches(self, limits_where_pruning_failed: set[int]) -> list[LimitSearch]:
        request = self._request
        thorough = request.depth == "thorough"
        searches = []
        for box in self._limit_boxes:
            followed = self._previous_cases_for_limit(box.index)
            last_worst = followed.worst_error if len(followed) else np.inf
            plan = plan_limit_search(
                box,
                thorough,
                request.vertices,
                box.index in limits_where_pruning_failed,
                last_worst,
            )
            if plan.first_only:
                is_among_worst = (-followed.error).argsort().argsort() < _WATCHED_POLES
                followed = followed[is_among_worst | followed.mask_of_case_ids(request.needed)]
            seed = [*request.random_seed, box.index]
            searches.append(LimitSearch(box, plan, followed, seed))
        return searches

    def _run_tasks(self, batches: list[list[LimitSearchTask]]) -> list[list[Any]]:
        """Run all batches of tasks on the workers at once. Return each batch's results."""
        tasks = [task for batch in batches for task in batch]
        results = iter(self._request.backend.map(run_task, tasks))
        return [[next(results) for _ in batch] for batch in batches]

    def _cases_to_keep(self, results: list[LimitSearchResult]) -> WorstCaseTable:
        """Choose which worst-case candidates to pass on to the optimiser.

        Kept are each limit's local worst cases over frequency, the earlier cases that the request
        asks for by tracking id, and a bounded number of the worst remaining ones.
        """
        cases = WorstCaseTable.concatenate([result.cases for result in results])
        kept = np.concatenate([result.essential for result in results])
        kept |= cases.mask_of_case_ids(self._request.needed)
        others = np.flatnonzero(~kept)
        parameters = min(len(self._request.nominal), _MOST_PARAMETERS)
        room = _NEAR_ACTIVE + _NEAR_ACTIVE_PER_PARAMETER * parameters
        kept[others[np.argsort(-cases.error[others], kind="stable")[:room]]] = True
        return cases[kept]
