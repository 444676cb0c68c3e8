import numpy as np
import pytest

import tolerance
from design.solvers.interface import FunctionValuesAndJacobian
from design.solvers.methods import Solver
from tests.examples import written
from tests.transformers import transformer
from tolerance.centering import recovery
from tolerance.centering.log_scaling import LogarithmicSolver, has_value_moved_far_from_start

HELD = "[[constraints]]\nterms = { l2 = 1, Z2 = 1 }\nmax = 7\n"


def valley(x):
    """Least along l1 Z1 = 2 as l1 falls, with l2 + Z2 as large as it may be."""
    l1, z1, l2, z2 = x
    miss, rest = np.log(l1 * z1 / 2), 1 + 0.01 * l1**0.5 + 1 / (l2 * z2)
    across = np.array([1 / l1, 1 / z1, 0, 0])
    along = np.array([0.005 / l1**0.5, 0, -1 / (l2**2 * z2), -1 / (l2 * z2**2)])
    values, jacobian = rest + np.array([miss, -miss]), np.array([along + across, along - across])
    return FunctionValuesAndJacobian(values, jacobian, np.arange(2))


def test_a_curved_valley_is_followed_to_its_bound_and_constraints_hold():
    problem = written(transformer(2).replace("l1 = { ", "l1 = { min = 1e-4, ") + HELD)
    solution = LogarithmicSolver(problem, valley, problem.start, {}, -np.inf).solve()
    assert solution.status == "converged"
    assert solution.x == pytest.approx([1e-4, 2e4, 3.5, 3.5], rel=1e-3)
    linear = Solver(valley, problem.start, problem.region()).solve()
    assert solution.evaluations < linear.evaluations / 2


@pytest.mark.parametrize(
    ("factors", "drifted"),
    [([2, 0.5, 1, 1], False), ([0.1, 1, 1, 1], True), ([1, 4, 1, 1], True),
     ([1e-6, 1, 1, 1], False), ([1, 1, 0.1, 1], False)],
)  # fmt: skip
def test_vanished_and_constrained_values_do_not_count_as_drifted(factors, drifted):
    problem = written(transformer(2) + HELD)
    assert has_value_moved_far_from_start(problem, problem.start * factors) == drifted


def test_a_run_that_creeps_goes_on_in_logarithms_to_a_true_worst_case(monkeypatch):
    monkeypatch.setattr("design.solvers.trials._WINDOW", 4)
    far = "Z1 = { value = 20, tolerance = '5%' } #"
    problem = written(transformer(3).replace("Z1 = {", far))
    options = {"least_gain": 0.2}
    result = tolerance.center(problem, backend="serial", options=options)
    monkeypatch.setattr(recovery, "_LOGARITHMIC_ROUNDS", 0)
    plain = tolerance.center(problem, backend="serial", options=options)
    assert plain.status == "slow-progress"
    assert result.worst_error < plain.worst_error
    again = tolerance.check(tolerance.load_run(result.run).design)
    assert again.worst_error == pytest.approx(result.worst_error, rel=1e-9)
