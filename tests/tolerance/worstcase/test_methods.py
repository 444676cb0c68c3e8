"""Each limit gets the search that suits it, and all searches find the same."""

import numpy as np
import pytest

from cluster import Backend
from tests.examples import example
from tolerance.problem import effort
from tolerance.worstcase import methods
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.peaks import largest_errors_and_their_frequencies


def worst_errors(problem):
    none = WorstCaseTable.empty(len(problem.start))
    searches = methods.WorstCaseSearcher(Backend(problem))
    cases = searches.search_spec_limits(problem, problem.start, none, none.key, "thorough").cases
    return [
        cases.error[cases.worst_case_index_of_limit(index)] for index in range(len(problem.limits))
    ]


def test_a_costly_limit_beside_a_cheap_one_gets_a_search_of_its_own(monkeypatch):
    problem = example("lowpass3")
    expected = worst_errors(problem)
    called = []

    class RecordedSearch(methods.AnalyticSearch):
        def __init__(self, request):
            called.append(request.limits)
            super().__init__(request)

    monkeypatch.setattr(
        effort, "_needs_external_model", lambda problem, limit: limit == problem.limits[1]
    )
    monkeypatch.setattr("tolerance.worstcase.blackbox.search.BlackBoxSearch", RecordedSearch)
    assert worst_errors(problem) == expected
    assert called == [(1,)]
    assert effort.search_method_and_budgets_for(problem, problem.limits[:1]).spare_evaluations
    assert not effort.search_method_and_budgets_for(problem).spare_evaluations


@pytest.mark.parametrize("name", ["transformer3", "transformer3-python"])
def test_the_peaks_of_given_outcomes_match_a_dense_sweep(name):
    problem = example(name)
    [limit] = problem.limits
    points = problem.start * np.random.default_rng(0).uniform(0.9, 1.1, (5, len(problem.start)))
    dense = np.linspace(*limit.spec.domain.continuous_range, 4001)
    errors, _ = largest_errors_and_their_frequencies(problem, problem.start, [0], points)
    expected = limit.evaluate_weighted_violations(problem.model, points, dense).value.max(axis=1)
    assert errors[:, 0] == pytest.approx(expected, rel=1e-4)
