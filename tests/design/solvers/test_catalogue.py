"""Every method against the papers' counts, and the default against SLSQP."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import design
from design.solvers.methods import TRAITS
from design.solvers.pth_objective import least_pth_value
from tests.design.solvers.counts import PAPERS, TRANSFORMERS, evaluations_to_reach
from tests.design.solvers.problems import HARDER, PROBLEMS, TRANSFORMER3, cb2, slsqp, wong1

GRADIENT_METHODS = [name for name, traits in TRAITS.items() if traits.derivatives]


@pytest.mark.parametrize(
    "method", ["hald-madsen", "least-pth", "xi", "p-extrapolation", "broyden", "razor"]
)
def test_the_transformers_take_at_most_half_again_the_papers_count(method):
    for problem, published in zip(TRANSFORMERS, PAPERS[method], strict=True):
        count = evaluations_to_reach(problem, method)
        assert count is not None
        assert published is None or count <= 1.5 * published


def test_razor_follows_its_seed():
    one, same, other = (
        design.minimax(lambda x: cb2(x)[0], [2, 2], method="razor", options={"seed": seed})
        for seed in (1, 1, 2)
    )
    assert (one.success, one.fun) == (True, pytest.approx(1.9522245, rel=1e-5))
    assert list(one.x) == list(same.x) != list(other.x)


def test_auto_on_the_transformer_with_and_without_derivatives():
    for problem, most in zip(TRANSFORMER3, (13, 18), strict=True):
        assert evaluations_to_reach(problem, "auto") <= most
        found = design.minimax(lambda x, fun=problem.fun: fun(x)[0], problem.start)
        assert (found.success, round(found.fun, 5)) == (True, 0.19729)
        assert found.nfev <= 150


def test_auto_solves_the_standard_problems_in_fewer_evaluations_than_slsqp():
    ours = theirs = 0
    for problem in PROBLEMS + HARDER:
        found = design.minimax(problem.fun, problem.start, True, constraints=problem.constraints)
        assert found.success, problem.name
        allowed = 1e-5 * abs(problem.optimum) or 1e-7  # an optimum of 0 has no relative error
        assert abs(found.fun - problem.optimum) <= allowed, problem.name
        ours += found.nfev
        with np.errstate(all="ignore"):
            theirs += slsqp(problem.fun, np.array(problem.start, float), None, problem.constraints)[
                1
            ]
    assert ours < theirs


@pytest.mark.parametrize("method", TRAITS)
def test_bounds_hold_and_a_hole_in_the_function_is_avoided(method):
    def fun(x):
        assert 1.3 <= x[0] <= 3
        f, J = cb2(x)
        return (f * np.nan if x[1] < 0.6 else f), J

    found = design.minimax(fun, [3, 2], True, method, bounds=[(1.3, 3), (None, None)])
    peer, _ = slsqp(cb2, np.array([3.0, 2.0]), [(1.3, 3), (None, None)])
    assert (found.success, found.fun) == (True, pytest.approx(peer, rel=1e-5))
    with pytest.raises(ValueError, match="NaN"):
        design.minimax(fun, [2, 0], True, method)


@pytest.mark.parametrize("method", TRAITS)
def test_linear_constraints_are_honoured_or_refused(method):
    arguments = (cb2, [2, 2], True, method, None, LinearConstraint([1, 1], 2.5, 2.5))
    if not TRAITS[method].constraints:
        with pytest.raises(ValueError, match="no linear constraints"):
            design.minimax(*arguments)
        return
    peer, _ = slsqp(cb2, np.array([2.0, 2.0]), None, [arguments[-1]])
    assert design.minimax(*arguments).fun == pytest.approx(peer, rel=1e-5)


@pytest.mark.parametrize("method", TRAITS)
def test_running_out_of_evaluations_is_no_success(method):
    assert not design.minimax(cb2, [2, 2], True, method, options={"maxfev": 4}).success


@pytest.mark.parametrize("method", GRADIENT_METHODS)
def test_a_wrong_jacobian_is_no_success(method):
    found = design.minimax(lambda x: (cb2(x)[0], -cb2(x)[1]), [2, 2], True, method)
    assert not found.success


@pytest.mark.parametrize("margin", [-1e3, 0.0, 1e3])
@pytest.mark.parametrize("p", [2, 1e6])
def test_the_least_pth_objective_has_its_gradient_and_no_overflow(p, margin):
    f, every = np.array([500.0, 499.9999, -20.0, 3.0]), np.ones(4, bool)
    with np.errstate(over="raise", invalid="raise"):
        found = least_pth_value(f, margin, p, every)
    above, below = (
        np.array([least_pth_value(f + step, margin, p, every).value for step in side * np.eye(4)])
        for side in (1e-6, -1e-6)
    )
    assert found.weights == pytest.approx((above - below) / 2e-6, abs=1e-5)
    assert p == 2 or found.value == pytest.approx(500 - margin, rel=1e-6)


def test_thousands_of_functions_each_given_twice():
    t = np.tile(np.linspace(-1, 1, 2001), 2)
    basis = np.vander(t, 6)
    rows = np.vstack([basis, -basis])
    found = design.minimax(lambda x: (rows @ x - np.append(t**6, -(t**6)), rows), np.zeros(6), True)
    assert (found.success, found.fun) == (True, pytest.approx(2.0**-5, rel=1e-4))  # Chebyshev


def test_the_jacobian_check_names_the_wrong_entry():
    start, options = [1, 2, 0, 4, 0, 1, 1], {"check_jacobian": True}
    assert design.minimax(wong1, start, True, options=options).success

    def slipped(x):
        f, J = wong1(x)
        J[3, 1] *= 1.01
        return f, J

    with pytest.raises(ValueError, match=r"1 wrong entries: jac\[3, 1\]"):
        design.minimax(slipped, start, True, options=options)
