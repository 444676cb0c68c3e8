"""Minimax problems that are solved side by side, against SciPy's SLSQP on each alone."""

import numpy as np
import pytest
from scipy.optimize import minimize

from design.solvers.side_by_side import solve_minimax_batch


def bowls(seed, count, functions, size):
    """Random convex quadratics, of which the odd problems lack the last."""
    rng = np.random.default_rng(seed)
    centres = rng.uniform(-1.5, 1.5, (count, functions, size)) + rng.normal(size=(count, 1, size))
    weights = 10 ** rng.uniform(-1, 1, centres.shape)
    levels = rng.normal(size=(count, functions))
    levels[1::2, -1] = -np.inf

    def objective(problems, x):
        apart = x[:, None] - centres[problems]
        slopes = weights[problems] * apart
        return levels[problems] + (slopes * apart).sum(axis=2), 2 * slopes

    return objective


def solved(objective, count, size):
    starts = np.zeros((count, size))
    return solve_minimax_batch(objective, starts, np.zeros((count, size, size)), 1e-9, 1e-4)


@pytest.mark.parametrize("size", [1, 3, 5])
def test_each_problem_reaches_its_optimum_with_its_multipliers(size):
    objective = bowls(size, 12, 6, size)
    solutions = solved(objective, 12, size)
    assert solutions.is_optimal.all()
    for number in range(12):

        def room(z, number=number):
            return z[-1] - objective([number], z[None, :-1])[0][0].clip(-1e3)

        peer = minimize(
            lambda z: z[-1],
            np.append(np.zeros(size), 200.0),
            method="SLSQP",
            bounds=[(-1, 1)] * size + [(None, None)],
            constraints={"type": "ineq", "fun": room},
            options={"ftol": 1e-10, "maxiter": 300},
        )
        assert solutions.values[number] == pytest.approx(peer.fun, abs=1e-5)
    _, jacobians = objective(np.arange(12), solutions.x)
    gradients = np.einsum("pm,pmn->pn", solutions.multipliers, jacobians)
    assert np.abs(gradients[np.abs(solutions.x) < 1 - 1e-8]).max() < 1e-2
    assert not solutions.multipliers[1::2, -1].any()


def test_a_problem_without_finite_values_is_left_and_spoils_no_other():
    objective = bowls(0, 4, 5, 2)

    def spoilt(problems, x):
        values, jacobians = objective(problems, x)
        values[problems == 2] = np.inf
        return values, jacobians

    solutions = solved(spoilt, 4, 2)
    assert solutions.is_optimal.tolist() == [True, True, False, True]
    assert solutions.x[[0, 1, 3]] == pytest.approx(solved(objective, 4, 2).x[[0, 1, 3]])
    assert not solutions.x[2].any()
