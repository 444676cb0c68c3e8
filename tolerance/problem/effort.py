"""The policy of effort: which search a limit gets, and how much work is afforded around it.

Two things make a worst case expensive. A costly model is other people's code, of which every
outcome is a call. A tuned problem solves for the trimmers' settings on every board. Callers ask for
neither. They ask `search_method_and_budgets_for` the question that they really have, about the
limits that concern them, so a cheap limit is not slowed down by a costly one beside it.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, NamedTuple

from design.responses import Response
from design.specs.limits import Limit
from tolerance.problem.problem import ToleranceProblem

SearchKind = Literal["analytic", "black-box", "tuned"]

# Samples of a band for a costly model that names no number: the usual sweep of a network analyser.
_USUAL_SAMPLES = 101
# A circuit has trimmers because a few percent matter to it. A longer first step would leave their
# reach, and the worst boards that are followed would say nothing of the new design.
_FIRST_TUNED_STEP = 0.05


class SearchMethodAndBudgets(NamedTuple):
    """The worst-case search method for some limits, and caps on the work spent on them.

    The caps cover restarts, yield samples and the like. The defaults suit a fast built-in model
    without post-production tuning.
    """

    search: SearchKind = "analytic"

    # Evaluating the model.
    spare_evaluations: bool = True  # it may be evaluated just for a warning, a plot or a report
    runs_on_workers: bool = True  # if not, the model shares its own calls among the workers
    band_samples: int = 0  # of a band's first grid; with 0, the response's slopes lay the grid

    # What is known of an outcome without searching for it.
    any_outcome_known: bool = True  # it follows from its offsets, with no trimmers to be set first
    bounds_other_designs: bool = True  # a worst case here quickly bounds that of another design

    # The work around the search.
    detours: bool = True  # centering may spend searches on trials that will probably fail
    first_step: float | None = None  # of centering, as a share of the values, if not the solver's
    restarts: int = 7  # of centering at most, unless the user names a number
    uneven_starts: int = 3  # of tolerance assignment, to leave a symmetric design
    stock_nodes: int = 150  # of branch and bound over stock values
    bounded_combinations: int = 0  # of stock values at a time; with 0, as the model's cost allows
    assignment_nodes: int = 120  # of branch and bound over stock tolerances
    yield_samples: int = 100_000  # of a yield at most, unless the user names a number
    weighted_outcomes: int = 100_000  # of importance sampling, likewise


def search_method_and_budgets_for(
    problem: ToleranceProblem, limits: Iterable[Limit] | None = None
) -> SearchMethodAndBudgets:
    """Return the search method and budgets for the most expensive of `limits` (default: all)."""
    limits = problem.limits if limits is None else limits
    effort = SearchMethodAndBudgets()
    if any(_needs_external_model(problem, limit) for limit in limits):
        effort = SearchMethodAndBudgets(
            search="black-box",
            spare_evaluations=False,
            runs_on_workers=False,
            band_samples=problem.model.capabilities.samples or _USUAL_SAMPLES,
            bounded_combinations=250,
            detours=False,
            restarts=1,
            uneven_starts=0,
            stock_nodes=30,
            assignment_nodes=30,
            yield_samples=1000,
            weighted_outcomes=10_000,
        )
    if problem.tuned:
        effort = effort._replace(
            search="tuned",
            any_outcome_known=False,
            bounds_other_designs=False,
            first_step=_FIRST_TUNED_STEP,
            detours=False,
            restarts=1,
            yield_samples=min(effort.yield_samples, 10_000),
            weighted_outcomes=10_000,
        )
    return effort


def group_limits_by_search_method(
    problem: ToleranceProblem, limits: Iterable[int]
) -> list[tuple[SearchKind, list[int]]]:
    """Group limits by the worst-case search method that they need.

    `limits` are indices into `problem.all_limits`. Return (method, indices) pairs. Each simulated
    test bench gets a separate group, so that searching one does not simulate another.
    """
    sets: dict[tuple[SearchKind, int], list[int]] = {}
    for index in limits:
        limit = problem.all_limits[index]
        kind = search_method_and_budgets_for(problem, [limit]).search
        caller = id(limit.select_test_bench_model(problem.model)) if kind == "black-box" else 0
        sets.setdefault((kind, caller), []).append(index)
    return [(kind, indices) for (kind, _), indices in sets.items()]


def is_response_fast_to_evaluate(problem: ToleranceProblem, response: Response) -> bool:
    """Say whether a fast built-in model gives `response`, so that it may be evaluated often."""
    return not problem.model.bench_model_for_response(response).capabilities.costly


def _needs_external_model(problem: ToleranceProblem, limit: Limit) -> bool:
    """Say whether evaluating `limit` needs a simulator or the user's function."""
    return limit.select_test_bench_model(problem.model).capabilities.costly
