"""Designs for rare failures, against their closed forms."""

import itertools
import os

import numpy as np
import pytest
from scipy import optimize, stats

import tolerance
from tests.examples import CASES, example
from tests.tolerance.yields.rare.problems import of_formula, tail

UNCUT = {"tolerance": "3%", "truncate": False}


def window(start, **keys):
    """A part with a sigma of 1%, between limits that are about five sigma from their middle."""
    return of_formula("x", {"x": UNCUT | {"value": start, **keys}}, lower=95, upper=105)


def window_rate(x):
    return tail((105 - x) / (0.01 * x)) + tail((x - 95) / (0.01 * x))


def optimized(problem, **options):
    return tolerance.estimate_yield(problem, optimize=True, backend="serial", **options)


@pytest.mark.parametrize(("start", "sampler"), [(101, "auto"), (80, "importance"), (99, "random")])
def test_a_rare_rate_is_lowered_to_its_least(start, sampler):
    result = optimized(window(start), sampler=sampler, samples=20_000)
    least = optimize.minimize_scalar(lambda x: np.log(window_rate(x)), bounds=(98, 102)).x
    assert result.status == "converged"
    assert window_rate(result.parameters["x"]) < 1.03 * window_rate(least)
    if sampler != "random":
        assert result.details["failure_rate"] == pytest.approx(window_rate(least), rel=0.12)
        assert result.details["start_failure_rate"] == pytest.approx(window_rate(start), rel=0.12)


def test_the_rate_decides_where_the_worst_case_would_center_elsewhere():
    """The square of w reaches far upwards in the worst case, but seldom does."""
    parts = {
        "x": {"value": 0, "tolerance": 1},
        "w": {"value": 0, "tolerance": 1, "sigma": 0.1, "fixed": True},
    }
    problem = of_formula("x + 3 * w^2", parts, lower=-1, upper=1.9)
    result = optimized(problem, samples=2000)
    assert not result.passed and abs(result.parameters["x"]) < 0.01
    assert result.details["failure_rate"] < 1e-8


def test_the_best_stock_value_is_chosen():
    result = optimized(window(102, series=[97, 99.5, 100.6, 102]), samples=2000)
    assert result.parameters["x"] == min([99.5, 100.6], key=window_rate)


@pytest.mark.skipif(not os.environ.get("RARE_SEEDS"), reason="takes 20,000 simulations")
def test_a_transistor_stage_that_is_centered_for_its_rate_stays_so():
    assert optimized(CASES / "rare" / "optimize.toml").details["failure_rate"] <= 1.2e-7


def stack_up():
    """A sum of three fixed parts, whose sigmas are a quarter of their tolerances."""
    keys = {"tolerance": "1%", "sigma": "0.25%", "truncate": False, "fixed": True}
    parts = {name: keys | {"value": value} for name, value in zip("abc", [1, 2, 5], strict=True)}
    return of_formula("a + b + c", parts, lower=7.8, upper=8.2)


def stack_up_rate(tolerances):
    return 2 * tail(0.2 / np.linalg.norm(np.multiply(tolerances, [1, 2, 5]) / 4))


def test_the_cheapest_tolerances_for_a_rate():
    result = tolerance.assign(stack_up(), max_ppm=3.4, backend="serial")
    shape = np.array([1, 2, 5]) ** (-2 / 3)  # by Lagrange's condition
    best = shape * 0.8 / stats.norm.isf(1.7e-6) / np.linalg.norm(shape * [1, 2, 5])
    assert result.status == "converged" and result.details["failure_interval"][1] <= 3.4e-6
    assert stack_up_rate(list(result.tolerances.values())) <= 3.4e-6
    assert result.details["cost"] == pytest.approx((1 / best).sum(), rel=0.015)
    saved = tolerance.load_run(result.run).design.parameters
    assert [p.sigma / p.tolerance for p in saved] == pytest.approx([0.25] * 3)


def test_the_cheapest_grades_for_a_rate():
    grades = [0.01, 0.02, 0.05, 0.1]
    result = tolerance.assign(stack_up(), max_ppm=10, grades=grades, backend="serial")
    allowed = [t for t in itertools.product(grades, repeat=3) if stack_up_rate(t) <= 1e-5]
    assert result.status == "converged"
    assert result.details["cost"] == pytest.approx(min(sum(1 / np.array(t)) for t in allowed))


def test_a_filter_of_uniform_parts_gets_cheaper_by_a_few_failures():
    result = tolerance.assign(example("lowpass3"), max_ppm=1000, backend="serial")
    counted = tolerance.estimate_yield(result, samples=400_000, backend="serial").details
    assert result.details["cost"] < 0.95 * 33.354 and not result.passed
    assert counted["sampler"] == "random" and 6e-4 < counted["failure_rate"] < 1.05e-3


def test_a_rate_that_no_tolerances_reach():
    parts = {"a": {"value": 1, "tolerance": "1%"}, "b": UNCUT | {"value": 1, "cost": 0}}
    parts = {name: keys | {"fixed": True} for name, keys in parts.items()}
    result = tolerance.assign(of_formula("a + b", parts, upper=2.03), max_ppm=1, backend="serial")
    assert (result.status, result.details["cost"]) == ("infeasible", None)


@pytest.mark.parametrize("options", [{"max_ppm": 0}, {"max_ppm": 1, "prove": True}])
def test_what_cannot_be_assigned_for_a_rate_is_refused(options):
    with pytest.raises(tolerance.InputError, match="max_ppm"):
        tolerance.assign(stack_up(), **options)
