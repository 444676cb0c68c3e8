"""Every method against known optima and SLSQP, and the promises that `Solver` makes to a driver."""

import itertools

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import design
from design.solvers.arguments import feasible_region_from_scipy
from design.solvers.feasibility import InfeasibleError, nearest_feasible_point
from design.solvers.interface import FunctionValuesAndJacobian
from design.solvers.methods import TRAITS, Solver
from tests.design.solvers.problems import (
    AT_ZERO,
    BAND_PASS,
    PROBLEMS,
    TRANSFORMER3,
    cb2,
    differentiated,
    rosen_suzuki,
    slsqp,
    toleranced_transformer3,
)

# The methods that the centering driver can hand a changing set of functions and their gradients.
every_method = pytest.mark.parametrize(
    "method", [name for name, t in TRAITS.items() if t.derivatives and t.changing_functions]
)
every_problem = pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)


@every_method
@every_problem
@pytest.mark.parametrize(
    ("units", "gain", "to_zero"),
    [([1], 1, False), ([1e-12, 1e3], 1e12, False), ([1], 1e-12, True)],
)
def test_known_optimum_in_any_units(method, problem, units, gain, to_zero):
    units, shift = np.resize(units, len(problem.start)), problem.optimum * to_zero

    def fun(x):
        f, J = problem.fun(x / units)
        return gain * (f - shift), gain * J / units

    rows = [LinearConstraint(c.A / units, c.lb, c.ub) for c in problem.constraints]
    options = {} if all(problem.start) else {"x_scale": units}  # a zero does not tell its unit
    result = design.minimax(fun, problem.start * units, True, method, None, rows, None, options)
    assert result.success
    assert result.fun / gain + shift == pytest.approx(problem.optimum, rel=1e-6, abs=1e-7)


@every_method
@pytest.mark.parametrize("unit", [1e-12, 1e3, 1e9])
def test_variables_that_start_at_zero(method, unit):
    units = np.array([1e-12, unit, 1e-9, 1e-12])

    def fun(x):
        f, J = rosen_suzuki(x / units)
        return f, J / units

    result = design.minimax(fun, np.zeros(4), True, method)
    assert result.success and result.fun == pytest.approx(-44)


@every_method
@pytest.mark.parametrize("small", [1e-4, 1e-9, 1e-15])
def test_an_ordinary_variable_that_starts_near_zero(method, small):
    result = design.minimax(rosen_suzuki, [1, small, 1, -small], True, method)
    assert result.success and result.fun == pytest.approx(-44) and result.nfev < 40


@every_method
@pytest.mark.parametrize("exact", [True, False], ids=["jacobian", "differences"])
@pytest.mark.parametrize("bounds", [None, [(0, None)] * 8 + [(None, None)]], ids=["rows", "bounds"])
def test_a_small_variable_in_a_narrow_trough_keeps_its_size(method, exact, bounds):
    fun = BAND_PASS.fun if exact else lambda x: BAND_PASS.fun(x)[0]
    result = design.minimax(fun, BAND_PASS.start, exact, method, bounds, BAND_PASS.constraints)
    assert result.success and result.nfev < (40 if exact else 400)
    assert result.fun == pytest.approx(BAND_PASS.optimum, rel=1e-3)


@pytest.mark.parametrize("exact", [True, False], ids=["jacobian", "differences"])
@pytest.mark.parametrize("problem", AT_ZERO, ids=lambda problem: problem.name)
def test_an_optimum_of_exactly_zero_is_no_stall(problem, exact):
    fun = problem.fun if exact else lambda x: problem.fun(x)[0]
    result = design.minimax(fun, problem.start, exact)
    assert result.success and abs(result.fun) < 1e-7


@every_method
def test_a_stall_at_a_start_of_zero_is_no_success(method):
    assert not design.minimax(lambda x: x - 1, [1.0], lambda x: [[-1.0]], method).success


@pytest.mark.parametrize("steepness", [1e2, 1e4, 1e6])
def test_a_curved_valley_is_followed_however_steep_its_walls(steepness):
    @differentiated
    def valley(x):
        wall = steepness * (x[0] * x[1] - 1)
        return (x[0] - 3) ** 2 + np.array([wall, -wall])

    result = design.minimax(valley, [1, 1], True)
    assert result.success and result.x == pytest.approx([3, 1 / 3], rel=1e-2)
    assert result.nfev < 60


@pytest.mark.parametrize(("problem", "most"), list(zip(TRANSFORMER3, [18, 21], strict=True)))
def test_hald_madsen_needs_no_more_evaluations_than_published(problem, most):
    assert design.minimax(problem.fun, problem.start, True, "hald-madsen").nfev <= most


@every_method
def test_centering_with_a_changing_shuffled_and_duplicated_set(method):
    rng, start = np.random.default_rng(0), np.array(TRANSFORMER3[0].start)
    calls, reports = [], []

    def objective(x):
        assert len(reports) == len(calls)
        f, J = toleranced_transformer3(x)
        rows = np.argsort(-f)[:250]
        keys = rng.permutation(np.concatenate([rows, rows + len(f)]))
        calls.append((x.tolist(), f.max()))
        return FunctionValuesAndJacobian(f[keys % len(f)], J[keys % len(f)], keys)

    solver = Solver(objective, start, feasible_region_from_scipy(6, None, ()), method)
    for iteration in solver:
        reports.append(iteration)
    found = solver.solution
    best = min(value for _, value in calls)
    assert [(report.x.tolist(), report.value) for report in reports] == calls
    assert found.status == "converged" and found.evaluations == len(calls) <= 32
    assert found.evaluation.values.max() == best
    assert best == pytest.approx(slsqp(toleranced_transformer3, start)[0], abs=1e-6)


@every_method
@pytest.mark.parametrize("seed", range(10))
def test_convex_problems_with_redundant_rows_from_infeasible_starts(method, seed):
    rng = np.random.default_rng(seed)
    A, g, c = rng.normal(size=(9, 5, 5)), rng.normal(size=(9, 5)), rng.normal(size=9)
    Q, inside, R = A @ A.transpose(0, 2, 1) / 5, rng.normal(size=5), rng.normal(size=(3, 5))
    b, bounds = R @ inside, [(x - rng.random(), x + rng.random()) for x in inside]
    rows = [LinearConstraint(R[0], b[0], b[0]), LinearConstraint(R[1:], b[1:] - 0.1, b[1:] + 0.5)]

    def fun(x):
        assert all(low <= value <= high for value, (low, high) in zip(x, bounds, strict=True))
        assert R[0] @ x == pytest.approx(b[0], abs=1e-8)
        return c + g @ x + Q @ x @ x / 2, g + Q @ x

    again = LinearConstraint(2 * R[0], 2 * b[0], 2 * b[0])
    result = design.minimax(fun, rng.normal(size=5), True, method, bounds, [*rows, again])
    assert result.success
    assert result.fun == pytest.approx(slsqp(fun, inside, bounds, rows)[0], abs=1e-5)


@every_method
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_trial_without_a_value_shrinks_the_step(method, bad):
    seen = []

    def fun(x):
        seen.append(x)
        return (np.full(3, bad), np.full((3, 2), bad)) if len(seen) in (2, 5) else cb2(x)

    result = design.minimax(fun, [2, 2], True, method)
    assert result.success and result.fun == pytest.approx(1.9522245)
    assert abs(seen[2] - seen[0]).max() < abs(seen[1] - seen[0]).max()


@every_method
def test_wrong_derivatives_are_not_called_converged(method):
    result = design.minimax(lambda x: cb2(x)[0], [2, 2], lambda x: -cb2(x)[1], method)
    assert not result.success and result.x.tolist() == [2, 2]


def test_fixed_variables_take_one_evaluation():
    result = design.minimax(cb2, [0, 0], True, bounds=[(1, 1), (2, 2)])
    assert result.success and result.nfev == 1 and result.x.tolist() == [1, 2]


def test_projection_and_conflicts_in_picofarads():
    rows = [LinearConstraint([1e12, 1e12], 6), LinearConstraint([1e12, 0], ub=50)]
    start = np.array([1e-12, 2e-12])
    assert nearest_feasible_point(
        start, feasible_region_from_scipy(2, None, rows)
    ) * 1e12 == pytest.approx([2, 4])
    with pytest.raises(InfeasibleError) as caught:
        nearest_feasible_point(
            start, feasible_region_from_scipy(2, None, [*rows, LinearConstraint([1, 1], ub=5e-12)])
        )
    assert caught.value.rows == [0, 2]


def test_a_step_far_beyond_a_narrow_dip_is_not_taken_for_a_missed_function():
    keys = itertools.count()

    def objective(x):
        """A resonance, whose function has a new key at each evaluation."""
        detuning = (x[0] - 1.01) / 0.01
        depth = 1 / (1 + detuning**2)
        slope = 200 * detuning * depth**2
        return FunctionValuesAndJacobian(
            np.array([-depth]), np.array([[slope]]), np.array([next(keys)])
        )

    solution = Solver(objective, np.ones(1), feasible_region_from_scipy(1, None, ())).solve()
    assert solution.objective_value < -0.99


def test_a_start_that_lacks_the_largest_function_ends_at_once():
    def objective(x):
        shown = slice(1 if x[0] == 1 else 2)
        f, J = np.array([x[0], x[0] ** 2 + 1]), np.array([[1], [2 * x[0]]])
        return FunctionValuesAndJacobian(f[shown], J[shown], np.arange(2)[shown])

    found = Solver(objective, np.ones(1), feasible_region_from_scipy(1, None, ())).solve()
    assert found.status == "stalled" and found.evaluations < 6
