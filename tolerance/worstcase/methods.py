"""Choosing the worst-case search for each limit: analytic, black-box or tuned."""

from __future__ import annotations

from typing import NamedTuple

from cluster import Backend
from design.arrays import Floats, Ints
from tolerance.problem.effort import SearchKind, group_limits_by_search_method
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.analytic import AnalyticSearch
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.search import Depth, SearchRequest, WorstCaseSearch, WorstCaseSearchResult
from tolerance.worstcase.switches import start_cases_in_formula_branches

# Ten times the damping that centering keeps, so that these poles cannot hold a design back.
_WELL_DAMPED = 0.01


class WorstCaseSearcher(NamedTuple):
    """Starts a run's worst-case searches, with that run's backend and options.

    Its fields are those of `SearchRequest`. Each method takes the previous iteration's worst cases
    to start from, and the tracking ids of those that it must return again.
    """

    backend: Backend
    seed: int = 0
    vertices: str = "auto"
    tolerant: bool = False
    steers: bool = True
    assigns: bool = False

    def search_spec_limits(
        self,
        problem: ToleranceProblem,
        nominal: Floats,
        previous_cases: WorstCaseTable,
        required_case_ids: Ints,
        depth: Depth,
    ) -> WorstCaseSearchResult:
        """Search for the worst cases of the specifications."""
        limits = tuple(range(len(problem.limits)))
        return _search_by_limit_kind(
            SearchRequest(problem, limits, nominal, previous_cases, required_case_ids, depth, *self)
        )

    def search_stability_limits(
        self,
        problem: ToleranceProblem,
        nominal: Floats,
        previous_cases: WorstCaseTable,
        required_case_ids: Ints,
        depth: Depth,
    ) -> WorstCaseSearchResult:
        """Search for the least stable outcomes."""
        limits = tuple(range(len(problem.limits), len(problem.all_limits)))
        request = SearchRequest(
            problem, limits, nominal, previous_cases, required_case_ids, depth, *self
        )
        # Poles cost far more than a response, so the user's policy for vertices does not apply.
        return _search_by_limit_kind(request._replace(vertices="auto"))


def _search_by_limit_kind(request: SearchRequest) -> WorstCaseSearchResult:
    """Search each requested limit by the method that suits it, and merge the results.

    The methods are the analytic, the black-box and the tuned search.
    """
    problem = request.problem
    if problem.tolerances.trimmers and request.depth == "thorough":
        untuned = _search_untuned(request)
        followed = WorstCaseTable.concatenate(
            [request.followed, untuned.cases.worst_case_per_limit(request.limits)]
        )
        request = request._replace(followed=followed)
        if _is_stable_without_tuning(request):
            return untuned
    elif request.depth == "thorough":
        branches = start_cases_in_formula_branches(problem, request.nominal, request.limits)
        request = request._replace(
            followed=WorstCaseTable.concatenate([request.followed, branches])
        )
    shares = group_limits_by_search_method(problem, request.limits)
    parts = []
    for kind, limits in shares:
        share = request.restricted_to_limits(limits) if len(shares) > 1 else request
        if kind == "black-box":  # every parameter that varies costs calls
            share = share._replace(
                problem=problem.narrowed_to(problem.all_limits[i] for i in limits)
            )
        parts.append(_import_search_class(kind)(share).run())
    if len(parts) == 1:
        return parts[0]
    exact = all(part.guarantee == "all-vertices" for part in parts)
    cases = WorstCaseTable.concatenate([part.cases for part in parts])
    by_gradients = {limit: used for part in parts for limit, used in part.by_gradients.items()}
    return WorstCaseSearchResult(cases, "all-vertices" if exact else "searched", by_gradients)


def _import_search_class(kind: SearchKind) -> type[WorstCaseSearch]:
    """Return the class of one kind of search. Those that few jobs need are imported only now."""
    if kind == "black-box":
        from tolerance.worstcase.blackbox.search import BlackBoxSearch

        return BlackBoxSearch
    if kind == "tuned":
        from tolerance.worstcase.tuning.search import TunedSearch

        return TunedSearch
    return AnalyticSearch


def _search_untuned(request: SearchRequest) -> WorstCaseSearchResult:
    """Search for the worst cases with no trimmer adjusted.

    The search with tuning starts from these cases. So it is no less reliable for a limit that no
    trimmer affects.
    """
    nothing = WorstCaseTable.empty(len(request.nominal))
    problem = request.problem.without_tuning()
    untuned = request._replace(problem=problem, followed=nothing, needed=nothing.key, steers=False)
    return _search_by_limit_kind(untuned)


def _is_stable_without_tuning(request: SearchRequest) -> bool:
    """Say whether a stability search can skip tuning, given the untuned worst cases.

    It can if every untuned board is well damped, and each trimmer's range includes zero adjustment.
    """
    problem = request.problem
    is_for_poles = request.limits[0] >= len(problem.limits)
    can_add_nothing = all(p.tuning[0] <= 0 <= p.tuning[1] for p in problem.parameters)
    return is_for_poles and can_add_nothing and request.followed.worst_error < -_WELL_DAMPED
