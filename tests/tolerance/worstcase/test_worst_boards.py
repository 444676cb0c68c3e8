"""Worst cases inside wide conditions, and beside limits that have no value."""

import numpy as np
import pytest

import tolerance
from cluster import Backend
from tests.examples import CASES
from tests.netlists import needs_ngspice
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.methods import WorstCaseSearcher


def function_problem(function, parameters, conditions, specs):
    problem = {
        "parameters": parameters,
        "conditions": conditions,
        "circuit": {"kind": "python", "responses": {spec["response"]: "V" for spec in specs}},
        "specs": [{"frequencies": [1], **spec} for spec in specs],
    }

    def model(values, frequencies):
        return {name: level + 0 * frequencies for name, level in function(**values).items()}

    return tolerance.Problem.from_dict(problem, function=model)


def check_function(*arguments):
    return tolerance.check(function_problem(*arguments), backend="serial")


@needs_ngspice
def test_a_foldback_regulator_dissipates_most_far_inside_its_load_range():
    result = tolerance.check(CASES / "verdicts/foldback-regulator.toml", backend="serial")
    [power] = result.margins
    assert not result.passed
    assert power.worst == pytest.approx(5.83008, rel=1e-4)  # plain ngspice with reltol=1e-6
    assert power.values["RL"] == pytest.approx(6.92, abs=0.1)


@pytest.mark.parametrize("start", [0.1, 50, 1e5])
@pytest.mark.parametrize("top", [100, 1e5])
def test_a_matched_load_is_found_whatever_its_range_and_its_given_value(start, top):
    result = check_function(
        lambda source, load: {"y": load / (source + load) ** 2},
        {"source": {"value": 7, "tolerance": "10%"}, "load": {"value": min(start, top)}},
        {"load": [0.1, top]},
        [{"response": "y", "upper": 1}],
    )
    assert result.margins[0].worst == pytest.approx(1 / (4 * 6.3), rel=1e-4)


def test_the_higher_of_two_peaks_may_belong_to_the_opposite_board():
    def humps(a, b, x):
        def hump(centre):
            return np.exp(-(np.log10(x / centre) ** 2))

        return {"y": hump(3) * (1 + 0.01 * (a + b)) + hump(3e4) * (0.95 - 0.05 * (a + b))}

    parts = {name: {"value": 0, "tolerance": 1} for name in "ab"}
    spec = {"response": "y", "upper": 2}
    result = check_function(humps, parts | {"x": {"value": 1}}, {"x": [1, 1e6]}, [spec])
    assert result.margins[0].worst == pytest.approx(1.05, rel=1e-4)


@needs_ngspice
def test_a_level_is_searched_beside_a_cutoff_that_has_no_value():
    result = tolerance.check(CASES / "verdicts/clamped-divider.toml", backend="serial")
    cutoff, upper, lower = result.margins
    assert cutoff.worst == -np.inf
    assert (lower.worst, upper.worst) == pytest.approx((4.75, 5.25), rel=1e-6)


def test_limits_that_lose_their_values_at_different_outcomes_leave_the_others_searched():
    def levels(a, b, c):
        return {
            "p": np.nan if a > 0.9 else a,
            "q": np.nan if abs(b - 0.3) < 0.05 else -((b - 0.3) ** 2),
            "r": a - b - (c - 0.4) ** 2,
        }

    parts = {name: {"value": 0, "tolerance": 1} for name in "abc"}
    specs = [{"response": name, "upper": 5} for name in "pqr"]
    problem = function_problem(levels, parts, {}, specs)
    none = WorstCaseTable.empty(3)
    cases = (
        WorstCaseSearcher(Backend(problem))
        .search_spec_limits(problem, problem.start, none, none.key, "thorough")
        .cases
    )
    p, q, r = cases.worst_case_per_limit(range(3)).error
    assert p == q == np.inf
    assert problem.limits[2].measured_value_from_error(r, 1.0) == pytest.approx(2, abs=1e-4)
